"""One stratum's part in a population-weighted target."""

from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np

from optdesign.inference import boundary
from optdesign.inference.joint import MANY_PARAMETERS
from optdesign.inference.likelihood import Likelihood
from optdesign.inference.maximum import Peaks
from optdesign.inference.sandwich import Sandwich
from optdesign.models.targets import LinearTarget, Target
from optdesign.validate import Array


@attrs.frozen(eq=False, slots=False)
class Term:
    """The estimates of `weight` times a target, in each of the surveys of `peaks`."""

    name: str | None
    weight: float
    peaks: Peaks
    target: Target
    observed: bool = False
    """Whether standard errors come from the observed information, not the expected."""
    sandwich: Sandwich | None = None
    is_adjusted: bool = False
    """Whether a design effect, clusters, weights or a finite population are allowed for."""

    @property
    def likelihood(self) -> Likelihood:
        return self.peaks.likelihood

    @property
    def which(self) -> Array:
        return self.peaks.which

    @property
    def points(self) -> Array:
        """The estimates of the parameters, with shape (surveys, k)."""
        return self.peaks.estimates

    @property
    def concave(self) -> bool:
        """Whether the target's profile is concave, and so has just one crossing on each side."""
        return self.likelihood.concave and isinstance(self.target, LinearTarget)

    @property
    def traceable(self) -> bool:
        """Whether the profile is expected to have one crossing on each side of a lone peak."""
        is_plain = isinstance(self.target, LinearTarget) or self.points.shape[1] > MANY_PARAMETERS
        return self.concave or (self.likelihood.unimodal and is_plain)

    def take(self, rows: Array) -> "Term":
        sandwich = self.sandwich and self.sandwich.take(rows)
        return attrs.evolve(self, peaks=self.peaks.take(rows), sandwich=sandwich)

    @cached_property
    def values(self) -> Array:
        """The weighted target in each survey. On the boundary, a limit, which may be infinite."""
        values = boundary.limits(self.target.values_or_nan, self.likelihood.domain, self.points)
        if np.isnan(values).any():
            self.target.values(self.points[np.isnan(values)][:1])  # raises, with the cause
        return self.weight * values


def signed(weight: float, target: Target) -> tuple[float, Target]:
    """A term's weight is positive, so that of a contrast gives its sign to the target."""
    if weight > 0:
        return weight, target
    if isinstance(target, LinearTarget):
        return -weight, attrs.evolve(target, u=-target.u)
    negated = partial(_negated, target.function)
    vars(negated)["vectorized"] = target.is_vectorized
    return -weight, attrs.evolve(target, function=negated)


def _negated(function: Any, p: Array) -> Any:
    return np.negative(function(p))
