"""Maximum likelihood estimates from a survey's results."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from optdesign import progress, validate
from optdesign.criteria.base import strata_of
from optdesign.criteria.stratified import Stratified
from optdesign.display import number
from optdesign.errors import InputError, NotEstimableError, listed, optional, warn
from optdesign.inference import cautions, estimates, region, space, stratum
from optdesign.inference.report import Report
from optdesign.inference.results import sources
from optdesign.inference.stratum import Member, StratumFit, in_stratum
from optdesign.inference.term import Term
from optdesign.models.base import ParametricModel, TargetLike, checked, evaluator, schema_of
from optdesign.models.regions import Ellipsoid
from optdesign.models.snapshot import frozen
from optdesign.numerics.domain import Point
from optdesign.tables import review, writer
from optdesign.validate import Array


@attrs.frozen(eq=False, repr=False)
class Fit:
    """Estimates from a survey. With strata, every figure is population-weighted, or a contrast.

    Standard errors and intervals allow for any clusters, weights or design effect that were given.
    """

    _report: Report

    @property
    def _strata(self) -> Sequence[StratumFit]:
        return self._report.strata

    def _shared(self) -> tuple[str, ...]:
        names = {own.likelihood.domain.names for own in self._strata}
        if len(names) > 1:
            raise InputError("The strata have different parameters: read each of `strata`.")
        return names.pop()

    @property
    def p(self) -> Array:
        """The estimate. Where the data do not identify it, one of the equally likely points."""
        self._shared()
        return np.sum([own.weight * own.p for own in self._strata], axis=0)

    @property
    def covariance(self) -> Array:
        """That of `p`, as for `standard_error`; infinite where a parameter is not identified."""
        k = len(self._shared())
        result = np.zeros((k, k))
        for group in stratum.by_peaks(self._strata):
            M, U = estimates.information(_terms(group, np.ones(k))[0]), _weights(group)
            known = np.isfinite([M.variance(u[None, :, None])[0] for u in U.T])
            adjusted = group[0].sandwich
            covariance = U.T @ adjusted.total[0] @ U if adjusted else M.covariance(U)[0]
            result += np.where(np.outer(known, known), covariance, np.inf)
        return result

    @property
    def log_likelihood(self) -> float:
        """The maximum: the sum over units of the log of each one's probability or density.

        A `Proportion` counts as that many more units, and an `Estimate` as one normal observation.
        """
        return stratum.log_likelihood(self._strata)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What casts doubt on the figures, such as a second peak or a lack of fit."""
        return self._report.warnings

    @property
    def on_boundary(self) -> bool:
        """Whether an estimate is on the domain's edge, where standard errors mislead."""
        return any(own.on_boundary for own in self._strata)

    @property
    def units(self) -> float:
        """How many units had a usable result."""
        return sum(own.units for own in self._strata)

    @property
    def unusable(self) -> int:
        """How many units in a table had no usable result, or no setting."""
        return sum(own.unusable for own in self._strata)

    @property
    def clusters(self) -> int | None:
        """How many clusters had a usable result; None if the data have none."""
        return self._report.clusters

    @property
    def strata(self) -> dict[str, "Fit"]:
        """Each stratum's own fit; empty without strata."""
        return {
            own.name: Fit(attrs.evolve(self._report, strata=[own.alone()], readings=()))
            for own in self._strata
            if own.name
        }

    def _terms(self, target: TargetLike | None) -> list[Term]:
        return _terms(self._strata, target)

    def estimate(self, target: TargetLike | None = None) -> float:
        """The target's value. Raises `NotEstimableError` if the data do not determine it."""
        terms = self._terms(target)
        estimates.variances(terms)
        return float(estimates.values(terms)[0])

    def standard_error(self, target: TargetLike | None = None) -> float:
        """From the Fisher information, or the spread of any clusters; infinite if there is none."""
        return math.sqrt(estimates.variances(self._terms(target))[0])

    def interval(
        self, target: TargetLike | None = None, confidence: float = 0.95, *, method: str = "profile"
    ) -> tuple[float, float]:
        """A confidence interval, by "profile" likelihood or by "wald".

        The first is the target's range over every point that the data do not rule out. It stays
        in the domain, spans any rival peaks, and may end at infinity.
        """
        terms = self._terms(target)
        low, high, truncated = estimates.intervals(terms, confidence, method)
        if truncated[0]:
            warn([cautions.about_short_interval(terms[0].target.name)])
        if confidence > 0.95:  # the fit has warned of the rivals at that level
            for own, *others in stratum.by_peaks(self._strata):
                where = "" if others else in_stratum(own.name)
                further = cautions.about_rivals(own.peaks, confidence, where)
                warn(sentence for sentence in further if sentence not in own.cautions.sentences)
        return float(low[0]), float(high[0])

    @progress.shown("searching for the region")
    def region(self, level: float = 0.95) -> Ellipsoid:
        """An ellipsoid about `p` that holds the likelihood region, for the next round's `Minimax`.

        That region has every point whose deviance is within the `level` quantile of chi-squared,
        with a degree of freedom for each parameter. The ellipsoid is fitted to it by a search; in
        large samples inside the domain, its covariance is close to `covariance`.
        """
        level = validate.proportion("level", level, zero=False, one=False)
        self._require_identified("so there is no ellipsoid. Use a Box")
        groups = stratum.by_peaks(self._strata)
        shape = region.covariance(
            [(_weights(own), own[0].peaks) for own in groups], level, _widening(groups, level)
        )
        return Ellipsoid(self.p, shape, level=level)

    def _require_identified(self, consequence: str) -> None:
        if self._report.contrast and self._report.stratified:
            raise InputError("A contrast is no point of the model: read each of `strata`.")
        unidentified = []
        for name in self._shared():
            try:
                self.estimate({name: 1})
            except NotEstimableError:
                unidentified.append(name)
        if unidentified:
            raise NotEstimableError(
                f"The data do not identify {listed(unidentified)}, {consequence}."
            )

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """So that a fit can be given as a guess."""
        self._require_identified("so the fit is no guess. Give a point")
        return self.p.astype(dtype or float)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with every named target and parameter."""
        return self._report.to_dict()

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each main quantity, overall and in each stratum."""
        return optional("pandas", "frame", "to_frame()").DataFrame(self._report.records())

    def to_csv(self) -> str:
        """The same as CSV text. An overall estimate's `stratum` is empty."""
        return writer.to_csv(self._report.table())

    def to_latex(self) -> str:
        """A `tabular` that needs the booktabs package, and a second one for any strata."""
        return self._report.sheet().latex(2, ["boundary", "warning"])

    def __str__(self) -> str:
        return self._report.sheet().text()

    def _repr_html_(self) -> str:
        return self._report.sheet().html()

    def __repr__(self) -> str:
        return f"<Fit to {number(self.units)} units, {self.unusable} rows unusable>"


def _terms(strata: Sequence[StratumFit], target: TargetLike | None) -> list[Term]:
    for own in strata:
        own.require_unchanged()
    return stratum.terms(strata, target)


def _widening(groups: Sequence[Sequence[StratumFit]], level: float) -> float:
    """The greatest design effect, times what few clusters add: Hotelling's T² over chi-squared."""
    from scipy.special import chdtri, fdtri

    adjusted = [own for first, *_ in groups if (own := first.sandwich) and own.freedom]
    if not adjusted:
        return 1.0
    k, freedom = len(groups[0][0].p), sum(own.freedom for own in adjusted)
    left = max(freedom - k + 1, 1)
    few = k * freedom / left * fdtri(k, left, level) / chdtri(k, 1 - level)
    return float(few * max(own.greatest_ratio() for own in adjusted))


def _weights(group: Sequence[StratumFit]) -> Array:
    """The matrix that takes a group's parameters to its part in the population-weighted ones."""
    U = np.zeros((group[0].peaks.estimates.shape[1], len(group[0].p)))
    for own in group:
        U[own.places, np.arange(U.shape[1])] += own.weight
    return U


def report_of(fit: Fit) -> Report:
    """What is behind a fit, for the parts of the library that take one from the user."""
    return validate.instance("fit", fit, Fit)._report  # noqa: SLF001


def fit(
    model: ParametricModel | Stratified,
    data: Any,
    *,
    populations: Mapping[str, float] | None = None,
    start: Point | None = None,
    design_effect: float = 1,
    cluster: str | bool | None = None,
    weight: str | None = None,
    columns: Mapping[str, str | bool | None] | None = None,
    values: Mapping[str, Any] | None = None,
    cutoffs: Mapping[str, float] | None = None,
    sheet: str | Sequence[str] | None = None,
) -> Fit:
    """The maximum likelihood estimate within the model's domain.

    The likelihood includes any evidence on the parameters.

    Args:
        model: The model; or a `Stratified` criterion, for its strata's models and populations,
            their design effects, what they share, any contrast, and whether they are finite.
        data: By pattern name, the count of each outcome, or the observations if they are
            continuous. Or a table: a file's path, a data frame, a mapping of columns or a list of
            rows. With strata, one of these by stratum name, or one table with a column
            `stratum`.
        populations: The strata's weights by name, when one model serves them all.
        start: A point to search from, besides the search's own. Among equally high peaks, the
            one that it leads to is the estimate. With strata, it serves them all.
        design_effect: Multiplies the variance that comes from participants, on top of any
            stratum's own. Clusters take its place.
        cluster: The header of a table's column of clusters. One called `cluster` is used unless
            this is False.
        weight: The header of its column of survey weights, whose scale does not matter.
        columns: A table's own header for an assay, or for a column such as `stratum` or `count`.
            False says that there is no such column.
        values: A table's own codes, as lists under "positive", "negative" and "missing".
        cutoffs: By assay, the reading at or above which it is positive.
        sheet: The sheet of a workbook to read, or several to read together.

    Raises:
        ConvergenceError: The likelihood keeps rising as a parameter grows.
    """
    effect = validate.positive("design_effect", design_effect)
    is_planned = False
    if isinstance(model, Stratified):
        if populations is not None:
            raise InputError(
                "A Stratified criterion has its own populations; leave that argument out."
            )
        members = []
        for own in strata_of(model):
            own.require_unchanged()
            finite = own.population if own.finite else None
            default = own.measure.target.given
            members.append(
                Member(
                    own.name,
                    own.share,
                    own.evaluator.model,
                    default,
                    effect * own.design_effect,
                    finite,
                )
            )
        is_planned = any(own.clusters for own in model.strata)
    elif populations is None:
        members = [Member(None, 1.0, checked(model), design_effect=effect)]
    else:
        weights = validate.mapping("populations", populations)
        validate.distinct("strata", [validate.label("A stratum's name", name) for name in weights])
        sizes = {n: validate.positive(f"The population of {n!r}", w) for n, w in weights.items()}
        total = sum(sizes.values())
        members = [
            Member(n, w / total, checked(model), design_effect=effect) for n, w in sizes.items()
        ]
    options = sources.Options(
        columns=columns, values=values, cutoffs=cutoffs, sheet=sheet, cluster=cluster, weight=weight
    )
    shared = model.shared if isinstance(model, Stratified) else ()
    contrast = isinstance(model, Stratified) and bool(model.contrast)
    return fit_strata(members, data, options, start, shared, is_planned, contrast)


def fit_strata(
    members: Sequence[Member],
    data: Any,
    options: sources.Options,
    start: Point | None,
    shared: Sequence[str],
    in_clusters: bool,
    contrast: bool,
) -> Fit:
    """`in_clusters` says that the survey was planned in them."""
    models = {own.name: frozen(own.model).model for own in members}
    for own in members:
        if own.population and not evaluator(models[own.name]).shares:
            raise InputError("A finite population needs a mixture or a panel.")
    with progress.shown("reading"):
        results, readings = sources.read(models, data, options)
    warn(review.warnings(readings))
    groups = space.groups(list(map(schema_of, models.values())), list(models), shared)
    each = list(results.values())
    fits = (
        stratum.fitted([members[s] for s in some], [each[s] for s in some], own, start, len(groups))
        for some, own in groups
    )
    strata = [own for group in progress.collect(fits, len(groups), "fitting") for own in group]
    doubts = []
    if any(own.data.design_effect != given.design_effect for own, given in zip(strata, members)):
        doubts.append(
            "The design effect is not applied where the data have clusters, which take its place."
        )
    if in_clusters and not any(own.data.clusters for own in strata):
        doubts.append(
            "The survey was planned in clusters, but the data have no column `cluster`. Standard "
            "errors and intervals leave them out, and may be far too small."
        )
    summary = Report(strata, (), doubts=doubts, contrast=contrast)
    warn(summary.warnings)
    return Fit(attrs.evolve(summary, readings=readings))
