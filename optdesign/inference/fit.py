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
from optdesign.models.base import ParametricModel, TargetLike, checked, schema_of
from optdesign.models.regions import Ellipsoid
from optdesign.models.snapshot import frozen
from optdesign.numerics.domain import Point
from optdesign.tables import writer
from optdesign.validate import Array


@attrs.frozen(eq=False, repr=False)
class Fit:
    """Estimates from a survey. With strata, every figure is population-weighted.

    Standard errors and intervals take the units to be independent: there is no design effect.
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
        """The inverse Fisher information at `p`; infinite where a parameter is not identified."""
        k = len(self._shared())
        result = np.zeros((k, k))
        for group in stratum.by_peaks(self._strata):
            M, U = estimates.information(_terms(group, np.ones(k))[0]), _weights(group)
            known = np.isfinite([M.variance(u[None, :, None])[0] for u in U.T])
            result += np.where(np.outer(known, known), M.covariance(U)[0], np.inf)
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
        """From the Fisher information at the estimate; infinite where that vanishes."""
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
        shape = region.covariance([(_weights(own), own[0].peaks) for own in groups], level)
        return Ellipsoid(self.p, shape, level=level)

    def _require_identified(self, consequence: str) -> None:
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
    columns: Mapping[str, str | bool | None] | None = None,
    values: Mapping[str, Any] | None = None,
    cutoffs: Mapping[str, float] | None = None,
    sheet: str | Sequence[str] | None = None,
) -> Fit:
    """The maximum likelihood estimate within the model's domain.

    The likelihood includes any evidence on the parameters.

    Args:
        model: The model; or a `Stratified` criterion, for its strata's models and populations,
            and what they share.
        data: By pattern name, the count of each outcome, or the observations if they are
            continuous. Or a table: a file's path, a data frame, a mapping of columns or a list of
            rows. With strata, one of these by stratum name, or one table with a column
            `stratum`.
        populations: The strata's weights by name, when one model serves them all.
        start: A point to search from, besides the search's own. Among equally high peaks, the
            one that it leads to is the estimate. With strata, it serves them all.
        columns: A table's own header for an assay, or for a column such as `stratum` or `count`.
            False says that there is no such column.
        values: A table's own codes, as lists under "positive", "negative" and "missing".
        cutoffs: By assay, the reading at or above which it is positive.
        sheet: The sheet of a workbook to read, or several to read together.

    Raises:
        ConvergenceError: The likelihood keeps rising as a parameter grows.
    """
    strata: dict[Any, tuple[float, ParametricModel, Any]]
    shared = model.shared if isinstance(model, Stratified) else ()
    if isinstance(model, Stratified):
        if populations is not None:
            raise InputError(
                "A Stratified criterion has its own populations; leave that argument out."
            )
        strata = {}
        for own in strata_of(model):
            own.require_unchanged()
            strata[own.name] = own.population, own.evaluator.model, own.measure.target.given
    elif populations is None:
        strata = {None: (1, checked(model), None)}
    else:
        weights = validate.mapping("populations", populations)
        validate.distinct("strata", [validate.label("A stratum's name", name) for name in weights])
        strata = {
            n: (validate.positive(f"The population of {n!r}", w), checked(model), None)
            for n, w in weights.items()
        }
    options = sources.Options(columns=columns, values=values, cutoffs=cutoffs, sheet=sheet)
    return fit_strata(strata, data, options, start, shared)


def fit_strata(
    strata: Mapping[Any, tuple[float, ParametricModel, Any]],
    data: Any,
    options: sources.Options,
    start: Point | None,
    shared: Sequence[str],
) -> Fit:
    """`strata` gives each one's weight, model and default target."""
    models = {name: frozen(model).model for name, (_, model, _) in strata.items()}
    with progress.shown("reading"):
        results, readings = sources.read(models, data, options)
    warn(sentence for reading in readings for sentence in reading.warnings)
    total = sum(weight for weight, _, _ in strata.values())
    members = [Member(name, w / total, results[name], own) for name, (w, _, own) in strata.items()]
    groups = space.groups(list(map(schema_of, models.values())), list(strata), shared)
    fits = (
        stratum.fitted([members[s] for s in numbers], own, start, len(groups))
        for numbers, own in groups
    )
    fitted = progress.collect(fits, len(groups), "fitting")
    warn(sentence for first, *_ in fitted for sentence in first.cautions.sentences)
    return Fit(Report([own for group in fitted for own in group], readings))
