"""Interval ends for a sum over strata whose profiles need not be concave.

Each stratum's end is traced against r, the root of its own deviance. The sum's end is then the
most that Σ end(r) can be with Σ r² = z². Side 0 is the low end, and side 1 the high one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from optdesign.inference.boundary import quiet
from optdesign.inference.likelihood_set import Ends, ranges
from optdesign.inference.term import Term
from optdesign.tolerances import TINY
from optdesign.validate import Array

_INITIAL_NODES = 7  # on each stratum's profile
# The error of interpolation between nodes, as a share of the way from the estimate to the end.
_ERROR_ANYWHERE = 0.04
_ERROR_IN_USE = 0.002  # next to the r that is chosen
_LEAST_SPAN = 1e-3  # in r: three nodes that are this close are not refined, even across a jump
_LEAST_DROP = 1e-7  # in the log likelihood, so that the set at r = 0 has an inside
_MAX_REFINEMENTS = 12

_PARTS = 400  # of the deviance, to share out among strata
_MAX_ASCENT_STEPS = 40
_STRATA_AT_NODES = 10  # how many strata, those with most nodes, are also tried at each node
_LEAST_SHARE = 1e-9  # of z, so that strata which all have r = 0 can be scaled up

Curve = Any
"""A stratum's end against r / z, signed to rise outward: SciPy's monotone cubic interpolant."""


def ends(terms: Sequence[Term], z: float) -> Ends:
    """Share the deviance z² among the strata, refining their profiles where it matters."""
    profiles = [_Profile(term, z) for term in terms]
    count = len(terms[0].which)
    for _ in range(_MAX_REFINEMENTS):
        shares = [[_shares(profiles, side, i) for i in range(count)] for side in (0, 1)]
        roots = z * np.array(shares)  # (sides, surveys, strata)
        refined = [profile.refine(roots[..., s]) for s, profile in enumerate(profiles)]
        if not any(refined):
            break
    low = np.zeros(count)
    high = np.zeros(count)
    for s, profile in enumerate(profiles):
        lows, highs = profile.ends_at(np.tile(np.arange(count), 2), roots[..., s].ravel())
        low += lows[:count]
        high += highs[count:]
    return Ends(low, high, truncated=np.any([profile.truncated for profile in profiles], axis=0))


class _Profile:
    """A stratum's two ends at some nodes, which are sorted by survey and then by r.

    Attributes:
        surveys: Shape (nodes,).
        roots: Shape (nodes,). The r of each.
        ends: Shape (2, nodes).
        truncated: By survey, as in `Ends`.
    """

    def __init__(self, term: Term, z: float) -> None:
        count = len(term.which)
        self.term = term
        self.surveys = np.arange(count).repeat(_INITIAL_NODES)
        self.roots = np.tile(np.linspace(0, z, _INITIAL_NODES), count)
        self.truncated = np.zeros(count, bool)
        self.ends = self.ends_at(self.surveys, self.roots)

    def ends_at(self, surveys: Array, roots: Array) -> Array:
        """The weighted target's range where each survey's deviance is at most r²."""
        peaks, drops = self.term.peaks.take(surveys), np.maximum(roots**2 / 2, _LEAST_DROP)
        ((low, high, truncated),) = ranges(peaks, drops, [self.term.target.values_or_nan])
        self.truncated[surveys[truncated]] = True
        return self.term.weight * np.array([low, high])

    @quiet
    def refine(self, in_use: Array) -> bool:
        """Add nodes where an end jumps, as when a peak enters the set, or curves; say if any.

        `in_use` has the r that is chosen, with shape (sides, surveys).
        """
        surveys = self.surveys
        roots = self.roots
        slopes = np.diff(self.ends) / np.diff(roots)
        slopes[:, surveys[1:] != surveys[:-1]] = np.nan
        last_nodes = surveys.searchsorted(surveys, "right") - 1
        half_widths = self.ends[:, last_nodes] - self.term.values[surveys]
        spans = roots[2:] - roots[:-2]
        errors = np.abs(np.diff(slopes) * spans / half_widths[:, 1:-1])
        near = np.abs(in_use[:, surveys[1:-1]] - roots[1:-1]) <= spans
        allowed = np.where(near, _ERROR_IN_USE, _ERROR_ANYWHERE)
        curved = (errors > allowed).any(axis=0) & (spans > _LEAST_SPAN)

        # A new node goes on each side of a curved one.
        positions = np.flatnonzero(np.append(curved, False) | np.append(False, curved)) + 1
        if not positions.size:
            return False
        middles = (roots[positions - 1] + roots[positions]) / 2
        new_ends = self.ends_at(surveys[positions], middles)
        self.ends = np.insert(self.ends, positions, new_ends, axis=1)
        self.surveys = np.insert(surveys, positions, surveys[positions])
        self.roots = np.insert(roots, positions, middles)
        return True


def _shares(profiles: list[_Profile], side: int, survey: int) -> Array:
    """Each stratum's r / z, with squares that sum to 1, to take one end as far as it goes."""
    traced = []
    for profile in profiles:
        nodes = profile.surveys == survey
        roots = profile.roots[nodes]
        outward = profile.ends[side, nodes] * (1 if side else -1)
        if outward[-1] == np.inf:  # this stratum alone takes the end to infinity
            return np.array([other is profile for other in profiles], float)
        traced.append((roots / roots[-1], outward))
    curves = [_curve(shares, outward) for shares, outward in traced]
    shares, best = _best_on_grid(curves)
    shares, best = _improve_by_ascent(curves, shares, best)
    return _improve_at_nodes(curves, shares, best)


def _curve(shares: Array, outward: Array) -> Curve:
    from scipy.interpolate import PchipInterpolator

    lowest = outward[np.isfinite(outward)].min(initial=0)
    return PchipInterpolator(shares, np.maximum.accumulate(np.maximum(outward, lowest)))


def _best_on_grid(curves: list[Curve]) -> tuple[Array, float]:
    """The best shares in whole parts of the deviance, and the sum of the ends there.

    This is dynamic programming, as the ends need not be concave in r²: with n parts, the best for
    the strata up to s is best_s(n) = max over m of best_{s-1}(n - m) + end_s(m).
    """
    parts = np.arange(_PARTS + 1)
    grid = np.sqrt(parts / _PARTS)
    for_earlier = parts[:, None] - parts  # n - m
    best = curves[0](grid)
    choices = []
    for curve in curves[1:]:
        options = np.where(for_earlier >= 0, best[for_earlier] + curve(grid), -np.inf)
        best = options.max(axis=1)
        choices.append(options.argmax(axis=1))

    remaining = _PARTS
    taken = []
    for choice in reversed(choices):
        taken.append(choice[remaining])
        remaining -= taken[-1]
    return np.sqrt(np.array([remaining, *reversed(taken)]) / _PARTS), best[-1]


def _improve_by_ascent(curves: list[Curve], shares: Array, best: float) -> tuple[Array, float]:
    """The grid is coarse among many strata. At the optimum, r is in proportion to the gradient."""
    trial = np.maximum(shares, 0.3 / len(curves) ** 0.5)
    for _ in range(_MAX_ASCENT_STEPS):
        trial = trial / np.linalg.norm(trial)
        values, gradient = np.array([(curve(r), curve(r, 1)) for curve, r in zip(curves, trial)]).T
        if values.sum() > best:
            shares = trial
            best = values.sum()
        trial = trial + gradient.clip(0) / max(float(np.linalg.norm(gradient)), TINY)
    return shares, best


def _improve_at_nodes(curves: list[Curve], shares: Array, best: float) -> Array:
    """Or a stratum stops at a corner or just past a jump, and the others share what is left."""
    for s in np.argsort([-len(curve.x) for curve in curves])[:_STRATA_AT_NODES]:
        nodes = curves[s].x
        others = np.where(np.arange(len(curves)) == s, 0, shares + _LEAST_SHARE)
        trials = np.outer(others / np.linalg.norm(others), np.sqrt(1 - nodes**2))
        trials[s] = nodes
        sums = np.sum([curve(r) for curve, r in zip(curves, trials)], axis=0)
        if sums.max() > best:
            shares = trials[:, sums.argmax()]
            best = sums.max()
    return shares
