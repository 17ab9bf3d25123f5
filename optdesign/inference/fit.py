"""Maximum likelihood estimates from a survey's results."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.criteria.stratified import Stratified
from optdesign.design.export import FORMAT
from optdesign.display import Sheet, number
from optdesign.errors import (
    ConvergenceError,
    InputError,
    ModelError,
    NotEstimableError,
    listed,
    warn,
)
from optdesign.inference import cautions, estimates, maximum, region
from optdesign.inference import data as reading
from optdesign.inference.cautions import Cautions
from optdesign.inference.likelihood import Counts, Likelihood
from optdesign.inference.maximum import Peaks
from optdesign.inference.term import Term
from optdesign.models import targets
from optdesign.models.base import ParametricModel, TargetLike, checked
from optdesign.models.domain import Point
from optdesign.models.regions import Ellipsoid
from optdesign.models.snapshot import Watch, frozen
from optdesign.plain import plain
from optdesign.validate import Array
from optdesign.version import __version__

NO_MAXIMUM = (
    "The likelihood has no maximum that could be found; it may keep rising as a parameter grows. "
    "Bound the parameters, or add data."
)


@attrs.frozen(eq=False)
class _Piece:
    name: str | None
    weight: float
    peaks: Peaks
    cautions: Cautions
    watch: Watch | None
    unusable: int
    default: Any

    @property
    def likelihood(self) -> Likelihood:
        return self.peaks.likelihood

    @property
    def p(self) -> Array:
        return self.peaks.estimates[0]

    def check_unchanged(self) -> None:
        if self.watch is not None:
            self.watch.check("it was fitted")

    def term(self, target: TargetLike | None) -> Term:
        self.check_unchanged()
        aim = targets.resolve(self.likelihood.model, self.default if target is None else target)
        return Term(self.name, self.weight, self.peaks, aim, self.cautions.selected)


@attrs.frozen(eq=False, repr=False)
class Fit:
    """Estimates from a survey. With strata, every figure is population-weighted.

    Standard errors and intervals take the units to be independent: there is no design effect.
    """

    _pieces: tuple[_Piece, ...]

    def _shared(self) -> tuple[str, ...]:
        names = {piece.likelihood.domain.names for piece in self._pieces}
        if len(names) > 1:
            raise InputError("The strata have different parameters: read each of `strata`.")
        return names.pop()

    @property
    def p(self) -> Array:
        """The estimate. Where the data do not identify it, one of the equally likely points."""
        self._shared()
        return np.sum([piece.weight * piece.p for piece in self._pieces], axis=0)

    @property
    def covariance(self) -> Array:
        """The inverse Fisher information at `p`; infinite where a parameter is not identified."""
        k = len(self._shared())
        result = np.zeros((k, k))
        for piece in self._pieces:
            total = estimates.information(piece.term(np.ones(k)))
            known = np.isfinite([total.variance(u[None, :, None])[0] for u in np.eye(k)])
            result += np.where(
                np.outer(known, known), piece.weight**2 * total.root[0] @ total.root[0].T, np.inf
            )
        return result

    @property
    def log_likelihood(self) -> float:
        """The maximum: the sum over units of the log of each one's probability or density."""
        return float(sum(p.peaks.heights[0, 0] + p.likelihood.constants[0] for p in self._pieces))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What casts doubt on the figures, such as a second peak or a lack of fit."""
        return tuple(sentence for piece in self._pieces for sentence in piece.cautions.sentences)

    @property
    def on_boundary(self) -> bool:
        """Whether an estimate is on the domain's edge, where standard errors mislead."""
        return any(bool(piece.likelihood.domain.on_edge(piece.p)) for piece in self._pieces)

    @property
    def units(self) -> float:
        """How many units had a usable result."""
        return float(sum(piece.likelihood.units.sum() for piece in self._pieces))

    @property
    def unusable(self) -> int:
        """How many rows of a table had no usable result."""
        return sum(piece.unusable for piece in self._pieces)

    @property
    def strata(self) -> dict[str, "Fit"]:
        """Each stratum's own fit; empty without strata."""
        return {
            p.name: Fit((attrs.evolve(p, name=None, weight=1.0),)) for p in self._pieces if p.name
        }

    def _terms(self, target: TargetLike | None) -> list[Term]:
        return [piece.term(target) for piece in self._pieces]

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
        low, high = estimates.intervals(self._terms(target), confidence, method)
        for piece in self._pieces if confidence > 0.95 else ():
            further = cautions.about_rivals(piece.peaks, confidence, _where(piece.name))
            warn(sentence for sentence in further if sentence not in piece.cautions.sentences)
        return float(low[0]), float(high[0])

    def region(self, level: float = 0.95) -> Ellipsoid:
        """An ellipsoid about `p` that holds the likelihood region, for the next round's `Minimax`.

        That region has every point whose deviance is within the `level` quantile of chi-squared,
        with a degree of freedom for each parameter. The ellipsoid is fitted to it by a search; in
        large samples inside the domain, its covariance is close to `covariance`.
        """
        level = validate.proportion("level", level, zero=False, one=False)
        self._require_identified("so there is no ellipsoid. Use a Box")
        shape = region.covariance([(piece.weight, piece.peaks) for piece in self._pieces], level)
        return Ellipsoid(self.p, shape, level=level)

    def _require_identified(self, consequence: str) -> None:
        blind = []
        for name in self._shared():
            try:
                self.estimate({name: 1})
            except NotEstimableError:
                blind.append(name)
        if blind:
            raise NotEstimableError(f"The data do not identify {listed(blind)}, {consequence}.")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """So that a fit can be given as a guess."""
        self._require_identified("so the fit is no guess. Give a point")
        return self.p.astype(dtype or float)

    def _summary(self, confidence: float, method: str) -> dict[str, Any]:
        """By name of target and parameter: the figures, or why there are none."""
        models = [piece.likelihood.model for piece in self._pieces]
        names = [set(model.targets) | set(model._schema.domain.names) for model in models]
        wanted: dict[str, Any] = {
            n: n
            for n in (*models[0].targets, *models[0]._schema.domain.names)
            if all(n in own for own in names)
        }
        if self._pieces[0].default is not None:
            wanted = {self._terms(None)[0].target.name: None} | wanted
        rows: dict[str, Any] = {}
        for name, target in wanted.items():
            try:
                rows[name] = {
                    "estimate": self.estimate(target),
                    "standard_error": self.standard_error(target),
                    "interval": self.interval(target, confidence, method=method),
                }
            except NotEstimableError:
                rows[name] = {"error": "not estimable"}
            except (ModelError, ConvergenceError) as error:
                rows[name] = {"error": str(error)}
        return rows

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with every named target and parameter."""
        return self._data(0.95, "profile")

    def _data(self, confidence: float, method: str) -> dict[str, Any]:
        data = {
            "format": FORMAT,
            "version": __version__,
            "confidence": confidence,
            "method": method,
        }
        data |= {name: getattr(self, name) for name in ("units", "unusable", "on_boundary")}
        data |= {"log_likelihood": self.log_likelihood, "warnings": self.warnings}
        data["estimates"] = self._summary(confidence, method)
        if self.strata:
            data["strata"] = {
                name: own._summary(confidence, method) for name, own in self.strata.items()
            }
        return plain(data)

    def _sheet(self, confidence: float = 0.95, method: str = "profile") -> Sheet:
        rows, facts = (
            [],
            [("rows with no usable result", f"{self.unusable:,}")] * bool(self.unusable),
        )
        for name, row in self._summary(confidence, method).items():
            if "error" in row:
                blind = row["error"] == "not estimable"
                rows.append([name, row["error"] if blind else "failed", "", ""])
                facts += [(name, row["error"])] * (not blind)
            else:
                rows.append(
                    [
                        name,
                        f"{row['estimate']:.4g}",
                        f"{row['standard_error']:.4g}",
                        "{:.4g} to {:.4g}".format(*row["interval"]),
                    ]
                )
        used: Counter[str] = Counter()
        for piece in self._pieces:
            used.update(
                {t.name: n for t, n in zip(piece.likelihood.patterns, piece.likelihood.units)}
            )
        facts.insert(
            0, ("patterns", listed((f"{name} ({number(n)})" for name, n in used.items()), 8))
        )
        facts.append(("log likelihood", f"{self.log_likelihood:,.2f}"))
        if any(piece.cautions.untested for piece in self._pieces):
            facts.append(("lack of fit", "not tested, as the model has no `sample` that works"))
        if self.on_boundary:
            where = listed(
                p.name for p in self._pieces if p.name and p.likelihood.domain.on_edge(p.p)
            )
            note = f"the estimate in {where}" if where else "the estimate"
            note += " is on the boundary of the domain"
            if not any(piece.cautions.contradicted for piece in self._pieces):
                note += "; trust the profile interval, not the standard error"
            facts.append(("boundary", note))
        facts += [("warning", sentence) for sentence in self.warnings]
        title = (
            f"Maximum likelihood fit to {number(self.units)} units"
            + f" in {len(self._pieces)} strata, population-weighted" * bool(self.strata)
        )
        return Sheet(
            title,
            ["quantity", "estimate", "standard error", f"{100 * confidence:g}% {method} interval"],
            rows,
            facts,
        )

    def __str__(self) -> str:
        return self._sheet().text()

    def _repr_html_(self) -> str:
        return self._sheet().html()

    def __repr__(self) -> str:
        return f"<Fit to {number(self.units)} units, {self.unusable} rows unusable>"


def fit(
    model: ParametricModel | Stratified,
    data: Any,
    *,
    populations: Mapping[str, float] | None = None,
    start: Point | None = None,
) -> Fit:
    """The maximum likelihood estimate within the model's domain.

    Args:
        model: The model; or a `Stratified` criterion, for its strata's models and populations.
        data: By pattern name, the count of each outcome, or the observations if they are
            continuous. Or a table: a file's path, a data frame, or a list of mappings. With
            strata, one of these by stratum name, or one table with a column `stratum`.
        populations: The strata's weights by name, when one model serves them all.
        start: A point to search from, besides the search's own. Among equally high peaks, the
            one that it leads to is the estimate. With strata, it serves them all.

    Raises:
        ConvergenceError: The likelihood keeps rising as a parameter grows.
    """
    strata: dict[Any, tuple[float, ParametricModel, Any]]
    if isinstance(model, Stratified):
        if populations is not None:
            raise InputError(
                "A Stratified criterion has its own populations; leave that argument out."
            )
        for stratum in model.strata:
            stratum.criterion._check_unchanged()
        strata = {
            s.name: (s.population, s.criterion._model, s.criterion._own.given) for s in model.strata
        }
    elif populations is None:
        strata = {None: (1, checked(model), None)}
    else:
        weights = validate.mapping("populations", populations)
        validate.distinct("strata", [validate.label("A stratum's name", name) for name in weights])
        strata = {
            n: (validate.positive(f"The population of {n!r}", w), checked(model), None)
            for n, w in weights.items()
        }
    return fit_strata(strata, data, start)


def fit_strata(
    strata: Mapping[Any, tuple[float, ParametricModel, Any]], data: Any, start: Point | None = None
) -> Fit:
    """`strata` gives each one's weight, model and default target."""
    models = {name: frozen(model) for name, (_, model, _) in strata.items()}
    results = reading.read(models, data)
    total, pieces = sum(weight for weight, _, _ in strata.values()), []
    for name, (weight, _, default) in strata.items():
        own, where = results.get(name, reading.Results()), _where(name)
        likelihood = reading.likelihood(models[name], own.data, where)
        peaks = _maximised(likelihood, start, where)
        found = cautions.of(peaks, where, len(strata))
        pieces.append(
            _Piece(
                name, weight / total, peaks, found, _watch(peaks, default), own.unusable, default
            )
        )
    result = Fit(tuple(pieces))
    warn(result.warnings)
    return result


def _where(stratum: str | None) -> str:
    return "" if stratum is None else f" in stratum {stratum!r}"


def _maximised(likelihood: Likelihood, start: Point | None, where: str) -> Peaks:
    point = None if start is None else likelihood.domain.point(start, "start")
    peaks = maximum.estimate(likelihood, np.zeros(1, int), point)
    if peaks.heights[0, 0] == -np.inf:
        name, failure = type(likelihood.model).__name__, getattr(likelihood, "failure", None)
        if failure and not getattr(likelihood, "worked", True):
            raise ModelError(f"{name}.likelihood failed on the data{where}. {failure}")
        advice = ""
        if not likelihood.concave:
            advice = " If you know a point where it has not, give it as `start`."
        if not isinstance(likelihood, Counts):
            advice += " If the likelihood underflows, give the model a `log_likelihood`."
        raise InputError(
            f"The data{where} are impossible under the model: an outcome was seen that has "
            f"probability zero at every point tried.{advice}"
        )
    if not peaks.exists[0]:
        raise ConvergenceError(f"The fit{where} failed. {NO_MAXIMUM}")
    return peaks


def _watch(peaks: Peaks, default: Any) -> Watch | None:
    likelihood = peaks.likelihood
    others = [default] if callable(default) else []
    if not likelihood.concave:
        others.append(partial(_height, likelihood.sketch()))
    return Watch.of(likelihood.model, peaks.estimates, *others)


def _height(likelihood: Likelihood, p: Array) -> Array:
    return likelihood.values(np.zeros(1, int), p[None])
