"""Interval ends for a linear target under concave likelihoods, in thousands of surveys at once.

The maximiser of log likelihood + tilt * target lies on the target's profile. One tilt serves all
strata, which shares the fall among them in the best way.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from optdesign.errors import ConvergenceError
from optdesign.inference.climb import Slopes, climb
from optdesign.inference.term import Term
from optdesign.numerics.domain import Domain
from optdesign.validate import Array


@attrs.frozen(eq=False)
class _Tilted:
    """log likelihood + tilt (f - f̂) - stiffness (f - f̂)² / 2, for the target f."""

    term: Term
    tilt: Array
    stiffness: Array
    middle: Array

    @property
    def domain(self) -> Domain:
        return self.term.likelihood.domain

    def _change(self, which: Array, points: Array) -> Array:
        return self.term.weight * self.term.target.values(points) - self.middle[which]

    def values(self, which: Array, points: Array) -> Array:
        change = self._change(which, points)
        pull = (self.tilt[which] - self.stiffness[which] * change / 2) * change
        return self.term.likelihood.values(self.term.which[which], points) + pull

    def slopes(self, which: Array, points: Array) -> Slopes:
        term, stiffness = self.term, self.stiffness[which]
        gradient, curvature, _ = term.likelihood.slopes(term.which[which], points)
        u = term.weight * term.target.gradients(points)
        pull = self.tilt[which] - stiffness * self._change(which, points)
        bend = stiffness[:, None, None] * u[:, :, None] * u[:, None]
        return Slopes(gradient + pull[:, None] * u, curvature + bend)


class _Root:
    """Where a rising function of the tilt is zero, for many at once: secants, then Illinois."""

    def __init__(self, at_zero: Array) -> None:
        # Each holds a row of tilts and a row of values.
        self.below, self.above = (
            np.array([0 * at_zero, at_zero]),
            np.full((2, len(at_zero)), np.inf),
        )
        self.was_above = np.zeros(len(at_zero), bool)

    def next(self, rows: Array, tilt: Array, value: Array) -> Array:
        over, now, previous = value > 0, np.array([tilt, value]), self.below[:, rows]
        self.below[1, rows[over & self.was_above[rows]]] /= 2
        self.above[1, rows[~over & ~self.was_above[rows]]] /= 2
        self.below[:, rows[~over]], self.above[:, rows[over]] = now[:, ~over], now[:, over]
        self.was_above[rows] = over
        low, high = self.below[:, rows], self.above[:, rows]
        bracketed = np.isfinite(high[0])
        other = np.where(bracketed, high, previous)
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = low[0] - low[1] * (other[0] - low[0]) / (other[1] - low[1])
        return np.where(
            bracketed | ((secant > low[0]) & (secant < 30 * low[0])), secant, 30 * low[0]
        )


def end(terms: Sequence[Term], scale: Array, z: float, side: int) -> Array:
    """Where the profile has fallen by z² / 2. `scale` is about the standard error, and never 0.

    Stiffness keeps the tilt in step with f where the profile is straight.
    Across strata it would change how the fall is shared, so there it is left out.
    """
    middles = [term.values for term in terms]
    middle, stiffness = np.sum(middles, axis=0), (4 if len(terms) == 1 else 0) / scale**2
    tops = [term.likelihood.values(term.which, term.points) for term in terms]
    inner = [term.points.copy() for term in terms]
    tilt = z * (1 / scale + stiffness * scale)
    ceiling, ends, rows, root = (
        1e8 / scale,
        middle.copy(),
        np.arange(len(scale)),
        _Root(np.full(len(scale), -z)),
    )
    for _ in range(100):
        fall, reach, found = np.zeros(len(rows)), np.zeros(len(rows)), []
        settled = np.ones(len(rows), bool)
        for term, top, own, start in zip(terms, tops, middles, inner):
            surface = _Tilted(term, side * tilt, stiffness, own)
            points, _, reached = climb(surface, rows, start[rows], 1e-11)
            fall += top[rows] - term.likelihood.values(term.which[rows], points)
            reach += term.weight * term.target.values(points)
            settled &= reached
            found.append(points)
        excess, moved = np.sqrt(2 * fall.clip(0)) - z, reach - middle[rows]
        for start, points in zip(inner, found):
            start[rows[excess < 0.1]] = points[excess < 0.1]
        close = (np.abs(excess) < 1e-5) & settled
        # The last step follows the profile's slope. If the profile jumps, the outer side is kept.
        slope = side * tilt[rows] - stiffness[rows] * moved
        last = np.divide(z**2 / 2 - fall, slope, out=0 * fall, where=close & (slope != 0))
        keep = close | (excess > 0) | np.isinf(root.above[0, rows])
        ends[rows[keep]] = (reach + last)[keep]

        tilt[rows] = root.next(rows, tilt[rows], excess)
        jump = root.above[0, rows] - root.below[0, rows] < 1e-9 * tilt[rows]
        rows = rows[~(close | jump | (tilt[rows] > ceiling[rows]))]
        if not rows.size:
            return ends
    raise ConvergenceError("The profile likelihood interval did not converge; try method='wald'.")
