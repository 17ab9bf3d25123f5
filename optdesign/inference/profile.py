"""The ends of profile likelihood intervals, for many surveys at once."""

from collections.abc import Sequence

import attrs
import numpy as np

from optdesign.errors import ConvergenceError
from optdesign.inference import maximum
from optdesign.inference.likelihood import Likelihood
from optdesign.models.targets import Function, Target
from optdesign.validate import Array

_ENDLESS = 1e4  # standard errors: an interval that reaches this far has no end
_TICKS = 400  # parts of the deviance to share out among strata


@attrs.frozen(eq=False)
class Term:
    """One stratum's estimates, for the surveys `which` of its likelihood."""

    name: str | None
    weight: float
    likelihood: Likelihood
    which: Array
    points: Array
    target: Target | Function

    def values(self) -> Array:
        return self.weight * self.target.values(self.points)


def end(terms: Sequence[Term], scales: Array, z: float, side: int) -> Array:
    """Where the profile log-likelihood of the terms' sum has fallen by z² / 2.

    `scales` has a row for each term: about its standard error, and never zero.
    """
    concave = all(term.likelihood.concave and isinstance(term.target, Target) for term in terms)
    if len(terms) == 1 or concave:
        return _by_tilting(terms, np.linalg.norm(scales, axis=0), np.full(scales.shape[1], z), side)
    # One tilt for all could jump past the end here. Trace each stratum's own profile instead,
    # and share the fall among them so that the sum moves furthest.
    count, nodes = scales.shape[1], np.linspace(0, z, 7)
    moves = np.zeros((len(nodes), len(terms), count))
    for d, (term, scale) in enumerate(zip(terms, scales)):
        many = attrs.evolve(term, which=np.tile(term.which, 6), points=np.tile(term.points, (6, 1)))
        ends = _by_tilting([many], np.tile(scale, 6), nodes[1:].repeat(count), side)
        moves[1:, d] = side * (ends.reshape(6, count) - term.values())
    endless = np.isinf(moves).any(axis=(0, 1))
    roots = z * _best_shares(np.where(endless, 0, moves))
    own = [_by_tilting([t], s, r.clip(1e-4), side) for t, s, r in zip(terms, scales, roots)]
    return np.where(endless, side * np.inf, np.sum(own, axis=0))


def _best_shares(moves: Array) -> Array:
    """r, with Σ r² = 1, that maximises Σ move(r). `moves` is (nodes, strata, surveys)."""
    from scipy.interpolate import PchipInterpolator

    _, strata, count = moves.shape
    curve, surveys = PchipInterpolator(np.linspace(0, 1, len(moves)), moves), np.arange(count)
    table = curve(np.sqrt(np.arange(_TICKS + 1) / _TICKS))
    best, choices = table[:, 0], list[Array]()
    for d in range(1, strata):  # dynamic programming, as the moves need not be concave
        joined, choice = best.copy(), np.zeros(best.shape, np.int16)
        for ticks in range(1, _TICKS + 1):
            option = best[:-ticks] + table[ticks, d]
            choice[ticks:][option > joined[ticks:]] = ticks
            joined[ticks:] = np.maximum(joined[ticks:], option)
        best, choices = joined, [choice, *choices]
    left, shares = np.full(count, _TICKS), []
    for choice in choices:
        shares.append(choice[left, surveys])
        left = left - shares[-1]
    roots = np.sqrt(np.array([left, *shares[::-1]]) / _TICKS)

    # The ticks are coarse among many strata. At the optimum, r is in proportion to the slopes.
    top, trial = best[-1], np.maximum(roots, 0.3 / strata**0.5)
    for _ in range(40):
        trial = trial / np.linalg.norm(trial, axis=0)
        piece = np.minimum(trial * (len(moves) - 1), len(moves) - 2).astype(int)
        a, b, c, d = np.take_along_axis(curve.c, piece[None, None], axis=1)[:, 0]
        x = trial - curve.x[piece]
        total, slopes = (((a * x + b) * x + c) * x + d).sum(axis=0), (3 * a * x + 2 * b) * x + c
        roots, top = np.where(total > top, trial, roots), np.maximum(top, total)
        trial = trial + slopes.clip(0) / np.linalg.norm(slopes, axis=0).clip(1e-300)
    return roots


@attrs.frozen(eq=False)
class _Tilted:
    """log-likelihood + tilt f - stiffness (f - f̂)² / 2: its maximiser lies on the profile of f."""

    term: Term
    tilt: Array
    stiffness: Array
    middle: Array

    def values(self, which: Array, points: Array) -> Array:
        change = self.term.weight * self.term.target.attempt(points) - self.middle[which]
        with np.errstate(invalid="ignore", over="ignore"):
            pull = (self.tilt[which] - self.stiffness[which] * change / 2) * change
            own = self.term.likelihood.values(self.term.which[which], points)
            return np.where(np.isfinite(pull), own + pull, -np.inf)

    def slopes(self, which: Array, points: Array) -> tuple[Array, Array]:
        term, stiffness = self.term, self.stiffness[which]
        gradient, curvature = term.likelihood.slopes(term.which[which], points)
        u = term.weight * term.target.gradients(points)
        pull = self.tilt[which] - stiffness * (
            term.weight * term.target.values(points) - self.middle[which]
        )
        return gradient + pull[:, None] * u, curvature + stiffness[:, None, None] * u[
            :, :, None
        ] * u[:, None]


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


def _by_tilting(terms: Sequence[Term], scale: Array, z: Array, side: int) -> Array:
    """Find the tilt at which the likelihood has fallen far enough.

    Stiffness keeps the tilt in step with f where the profile is straight or bends the wrong way.
    Across strata it would change how the fall is shared, so there it is left out.
    """
    middles = [term.values() for term in terms]
    middle, stiffness = np.sum(middles, axis=0), (4 if len(terms) == 1 else 0) / scale**2
    tops = [term.likelihood.values(term.which, term.points) for term in terms]
    inner = [term.points.copy() for term in terms]
    tilt = z * (1 / scale + stiffness * scale)
    ceiling, ends, rows, root = 1e8 / scale, middle.copy(), np.arange(len(z)), _Root(-z)
    for _ in range(100):
        fall, reach, found = np.zeros(len(rows)), np.zeros(len(rows)), []
        settled = np.ones(len(rows), bool)
        for term, top, own, start in zip(terms, tops, middles, inner):
            surface = _Tilted(term, side * tilt, stiffness, own)
            points, reached = maximum.climb(
                surface, term.likelihood.domain, rows, start[rows], 1e-11
            )
            fall += top[rows] - term.likelihood.values(term.which[rows], points)
            reach += term.weight * term.target.values(points)
            settled &= reached
            found.append(points)
        excess, moved = np.sqrt(2 * fall.clip(0)) - z[rows], reach - middle[rows]
        for start, points in zip(inner, found):
            start[rows[excess < 0.1]] = points[excess < 0.1]
        close = (np.abs(excess) < 1e-5) & settled
        # The last step follows the profile's slope. If the profile jumps, the outer side is kept.
        slope = side * tilt[rows] - stiffness[rows] * moved
        last = np.divide(z[rows] ** 2 / 2 - fall, slope, out=0 * fall, where=close & (slope != 0))
        keep = close | (excess > 0) | np.isinf(root.above[0, rows])
        ends[rows[keep]] = (reach + last)[keep]
        endless = (excess < 0) & (np.abs(moved) > _ENDLESS * scale[rows])
        ends[rows[endless]] = side * np.inf

        tilt[rows] = root.next(rows, tilt[rows], excess)
        jump = root.above[0, rows] - root.below[0, rows] < 1e-9 * tilt[rows]
        rows = rows[~(close | endless | jump | (tilt[rows] > ceiling[rows]))]
        if not rows.size:
            return ends
    raise ConvergenceError("The profile likelihood interval did not converge; try method='wald'.")
