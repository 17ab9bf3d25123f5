"""Maximum likelihood estimates from a survey's results."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.criteria.stratified import Stratified
from optdesign.design.export import FORMAT
from optdesign.display import Sheet, number
from optdesign.errors import ConvergenceError, InputError, ModelError, NotEstimableError, listed
from optdesign.inference import data as reading
from optdesign.inference import estimates, maximum
from optdesign.inference.likelihood import Likelihood
from optdesign.inference.profile import Term
from optdesign.models import targets
from optdesign.models.base import ParametricModel, TargetLike, checked
from optdesign.models.regions import Ellipsoid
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
    likelihood: Likelihood
    p: Array
    unusable: int
    default: Any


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
            total = piece.likelihood.total(piece.p[None])
            known = np.isfinite([total.variance(u[None, :, None])[0] for u in np.eye(k)])
            result += np.where(
                np.outer(known, known), piece.weight**2 * total.root[0] @ total.root[0].T, np.inf
            )
        return result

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
        return [
            Term(
                p.name,
                p.weight,
                p.likelihood,
                np.zeros(1, int),
                p.p[None],
                targets.resolve(p.likelihood.model, p.default if target is None else target),
            )
            for p in self._pieces
        ]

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
        """A confidence interval: "profile" likelihood, which stays in the domain, or "wald"."""
        low, high = estimates.intervals(self._terms(target), confidence, method)
        return float(low[0]), float(high[0])

    def region(self, level: float = 0.95) -> Ellipsoid:
        """The confidence ellipsoid, for a `Minimax` design of the next round."""
        covariance = self.covariance
        if blind := [n for n, v in zip(self._shared(), covariance.diagonal()) if v == np.inf]:
            raise NotEstimableError(
                f"The data do not identify {listed(blind)}, so there is no ellipsoid. Use a Box."
            )
        return Ellipsoid(self.p, covariance, level=level)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """So that a fit can be given as a guess."""
        return self.region().center.astype(dtype or float)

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
        if self.on_boundary:
            where = listed(name for name, own in self.strata.items() if own.on_boundary)
            facts.append(
                (
                    "boundary",
                    f"the estimate{f' in {where}' * bool(where)} is on the boundary of the "
                    "domain; trust the profile interval, not the standard error",
                )
            )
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
) -> Fit:
    """The maximum likelihood estimate within the model's domain.

    Args:
        model: The model; or a `Stratified` criterion, for its strata's models and populations.
        data: By pattern name, the count of each outcome, or the observations if they are
            continuous. Or a table: a file's path, a data frame, or a list of mappings. With
            strata, one of these by stratum name, or one table with a column `stratum`.
        populations: The strata's weights by name, when one model serves them all.
    """
    strata: dict[Any, tuple[float, ParametricModel, Any]]
    if isinstance(model, Stratified):
        if populations is not None:
            raise InputError(
                "A Stratified criterion has its own populations; leave that argument out."
            )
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
    return fit_strata(strata, data)


def fit_strata(strata: Mapping[Any, tuple[float, ParametricModel, Any]], data: Any) -> Fit:
    """`strata` gives each one's weight, model and default target."""
    results = reading.read({name: model for name, (_, model, _) in strata.items()}, data)
    total, pieces = sum(weight for weight, _, _ in strata.values()), []
    for name, (weight, model, default) in strata.items():
        own, where = results.get(name, reading.Results()), f" in stratum {name!r}" * bool(name)
        likelihood, first = reading.likelihood(model, own.data, where), np.zeros(1, int)
        points, found = maximum.estimate(likelihood, first)
        if likelihood.values(first, points)[0] == -np.inf:
            if failure := getattr(likelihood, "failure", None):
                raise ModelError(
                    f"{type(model).__name__}.likelihood failed on the data{where}. {failure}"
                )
            raise InputError(
                f"The data{where} are impossible under the model: an outcome was seen that has "
                "probability zero at every point tried."
            )
        if not found[0]:
            raise ConvergenceError(f"The fit{where} failed. {NO_MAXIMUM}")
        pieces.append(_Piece(name, weight / total, likelihood, points[0], own.unusable, default))
    return Fit(tuple(pieces))
