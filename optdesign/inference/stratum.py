"""One stratum's fit. Without strata there is one, with no name."""

from functools import partial
from typing import Any

import attrs
import numpy as np

from optdesign.errors import ConvergenceError, InputError, ModelError
from optdesign.inference import cautions, maximum
from optdesign.inference.cautions import Cautions
from optdesign.inference.likelihood import Likelihood
from optdesign.inference.maximum import Peaks
from optdesign.inference.observations import Observations
from optdesign.inference.results.counts import Results
from optdesign.inference.term import Term
from optdesign.models import targets
from optdesign.models.base import TargetLike
from optdesign.models.snapshot import Watch
from optdesign.numerics.domain import Point
from optdesign.validate import Array

NO_MAXIMUM = (
    "The likelihood has no maximum that could be found; it may keep rising as a parameter grows. "
    "Bound the parameters, or add data."
)


@attrs.frozen(eq=False)
class StratumFit:
    """A stratum's maximum likelihood fit.

    Attributes:
        weight: Its share of the population.
        watch: Notices if the user's code gives other values than it did at the fit.
        unusable: How many of its units had no usable result.
        default: The target where none is given; None for the model's own.
    """

    name: str | None
    weight: float
    peaks: Peaks
    cautions: Cautions
    watch: Watch | None
    unusable: int
    default: Any

    @classmethod
    def of(
        cls,
        name: str | None,
        weight: float,
        results: Results,
        default: Any,
        start: Point | None,
        strata: int,
    ) -> "StratumFit":
        """Fit the results of one stratum, and test the fit. `strata` is how many there are."""
        likelihood = results.likelihood(in_stratum(name))
        peaks = _maximised(likelihood, start, in_stratum(name))
        watched = [default] if callable(default) else []
        if not likelihood.concave:
            watched.append(partial(_log_likelihood_at, likelihood.approximation()))
        watch = Watch.of(likelihood.model, peaks.estimates, *watched)
        return cls(
            name=name,
            weight=weight,
            peaks=peaks,
            cautions=cautions.of(peaks, in_stratum(name), strata),
            watch=watch,
            unusable=results.unusable,
            default=default,
        )

    @property
    def likelihood(self) -> Likelihood:
        return self.peaks.likelihood

    @property
    def p(self) -> Array:
        return self.peaks.estimates[0]

    @property
    def units(self) -> float:
        return float(self.likelihood.units.sum())

    @property
    def log_likelihood(self) -> float:
        return float(self.peaks.values[0, 0] + self.likelihood.constants[0])

    @property
    def on_boundary(self) -> bool:
        return bool(self.likelihood.domain.on_edge(self.p))

    def alone(self) -> "StratumFit":
        """The stratum as a whole population."""
        return attrs.evolve(self, name=None, weight=1.0)

    def require_unchanged(self) -> None:
        if self.watch is not None:
            self.watch.check("it was fitted")

    def term(self, target: TargetLike | None) -> Term:
        """This stratum's part in a population-weighted target."""
        self.require_unchanged()
        return self.unwatched_term(target)

    def unwatched_term(self, target: TargetLike | None) -> Term:
        resolved = targets.resolve(
            self.likelihood.model, self.default if target is None else target
        )
        return Term(self.name, self.weight, self.peaks, resolved, observed=self.cautions.selected)


def in_stratum(stratum: str | None) -> str:
    """The words that place a message in a stratum, with a space before them."""
    return "" if stratum is None else f" in stratum {stratum!r}"


def _maximised(likelihood: Likelihood, start: Point | None, place: str) -> Peaks:
    """The peaks of the one survey. Raises unless it has a maximum at a finite point."""
    point = None if start is None else likelihood.domain.point(start, "start")
    peaks = maximum.estimate(likelihood, np.zeros(1, int), point)
    if peaks.values[0, 0] == -np.inf:
        advice = "" if likelihood.concave else " If you know a better point, give it as `start`."
        if isinstance(likelihood, Observations):
            likelihood.values(peaks.which, likelihood.domain.centre[None])  # sets `failure`
            if likelihood.failure and not likelihood.worked:
                name = type(likelihood.model).__name__
                raise ModelError(
                    f"{name}.likelihood failed on the data{place}. {likelihood.failure}"
                )
            advice += " If the likelihood underflows, give the model a `log_likelihood`."
        raise InputError(
            f"The data{place} are impossible under the model: an outcome was seen that has "
            f"probability zero at every point tried.{advice}"
        )
    if not peaks.exists[0] and (spike := likelihood.spike(0, peaks.estimates[0])):
        raise ConvergenceError(
            f"The fit{place} failed. The likelihood rises without bound as the distribution, or a "
            f"component of it, shrinks onto {spike}, and it has no other peak that stands out. Add "
            "data that fix each component's spread, such as controls, or give that a lower bound."
        )
    if not peaks.exists[0]:
        raise ConvergenceError(f"The fit{place} failed. {NO_MAXIMUM}")
    return peaks


def _log_likelihood_at(likelihood: Likelihood, p: Array) -> Array:
    return likelihood.values(np.zeros(1, int), p[None])
