"""Interval ends for a sum over strata whose profiles need not be concave.

Each stratum's end is traced against r, the root of its own deviance. The sum's end is then the
most that Σ end(r) can be with Σ r² = z².
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from optdesign.inference.edges import quiet
from optdesign.inference.likelihood_set import Ends, LikelihoodSet
from optdesign.inference.term import Term
from optdesign.validate import Array

_NODES = 7  # to begin with, on each stratum's profile
# What the nodes may leave in doubt, as a share of the end's move: anywhere, and at the chosen r.
_ROUGH, _FINE = 0.04, 0.002
_TICKS = 400  # parts of the deviance to share out among strata
_CORNERED = 10  # how many strata, those with most nodes, are also tried at each node
_LEAST = 1e-7  # the smallest fall in the log likelihood that is worked with


def ends(terms: Sequence[Term], z: float) -> Ends:
    traces = [_Trace(term, z) for term in terms]
    count = len(terms[0].which)
    for _ in range(12):
        shares = np.array([[_shares(traces, side, i) for i in range(count)] for side in (0, 1)])
        if not sum(trace.refine(z * shares[..., d]) for d, trace in enumerate(traces)):
            break
    total, surveys = np.zeros((2, count)), np.arange(count)
    for d, trace in enumerate(traces):
        low, high = trace.at(np.tile(surveys, 2), z * shares[..., d].ravel())
        total += low[:count], high[count:]
    return Ends(total[0], total[1], np.any([trace.walled for trace in traces], axis=0))


class _Trace:
    """A stratum's two ends at some r, sorted by survey and then by r."""

    def __init__(self, term: Term, z: float) -> None:
        count = len(term.which)
        self.term, self.surveys = term, np.arange(count).repeat(_NODES)
        self.roots = np.tile(np.linspace(0, z, _NODES), count)
        self.walled = np.zeros(count, bool)
        self.ends = self.at(self.surveys, self.roots)

    def at(self, surveys: Array, roots: Array) -> Array:
        within = LikelihoodSet(self.term.peaks.take(surveys), np.maximum(roots**2 / 2, _LEAST))
        low, high, walled = within.range(self.term.target.attempt)
        self.walled[surveys[walled]] = True
        return self.term.weight * np.array([low, high])

    @quiet
    def refine(self, chosen: Array) -> bool:
        """Add nodes where an end jumps, as when a peak enters the set, or bends; say if any.

        `chosen` has the r that is in use, for each side and survey.
        """
        surveys, roots = self.surveys, self.roots
        slopes = np.diff(self.ends) / np.diff(roots)
        slopes[:, surveys[1:] != surveys[:-1]] = np.nan
        moves = self.ends[:, surveys.searchsorted(surveys, "right") - 1] - self.term.values[surveys]
        spans = roots[2:] - roots[:-2]
        doubt = np.abs(np.diff(slopes) * spans / moves[:, 1:-1])
        near = np.abs(chosen[:, surveys[1:-1]] - roots[1:-1]) <= spans
        bent = (doubt > np.where(near, _FINE, _ROUGH)).any(axis=0) & (spans > 1e-3)
        after = np.flatnonzero(np.append(bent, False) | np.append(False, bent)) + 1
        if after.size:
            middles = (roots[after - 1] + roots[after]) / 2
            self.ends = np.insert(self.ends, after, self.at(surveys[after], middles), axis=1)
            self.surveys = np.insert(surveys, after, surveys[after])
            self.roots = np.insert(roots, after, middles)
        return bool(after.size)


def _shares(traces: list[_Trace], side: int, survey: int) -> Array:
    """Each stratum's r / z for the low end (side 0) or the high one."""
    profiles = []
    for trace in traces:
        own = trace.surveys == survey
        nodes, outward = trace.roots[own], trace.ends[side, own] * (1 if side else -1)
        if outward[-1] == np.inf:
            return np.array([other is trace for other in traces], float)
        profiles.append((nodes / nodes[-1], outward))
    return _best_shares(profiles)


def _best_shares(profiles: list[tuple[Array, Array]]) -> Array:
    """r, with Σ r² = 1, that maximises Σ end(r), given each stratum's ends at some r."""
    from scipy.interpolate import PchipInterpolator

    curves: list[Any] = []
    for nodes, ends in profiles:
        lowest = ends[np.isfinite(ends)].min(initial=0)
        curves.append(PchipInterpolator(nodes, np.maximum.accumulate(np.maximum(ends, lowest))))
    ticks = np.arange(_TICKS + 1)
    gone = ticks[:, None] - ticks  # what is left for the earlier strata
    best, choices = curves[0](np.sqrt(ticks / _TICKS)), list[Array]()
    for curve in curves[1:]:  # dynamic programming, as the ends need not be concave in r²
        options = np.where(gone >= 0, best[gone] + curve(np.sqrt(ticks / _TICKS)), -np.inf)
        best, choices = options.max(axis=1), [options.argmax(axis=1), *choices]
    left, shares = _TICKS, []
    for choice in choices:
        shares.append(choice[left])
        left -= shares[-1]
    roots = np.sqrt(np.array([left, *shares[::-1]]) / _TICKS)

    # The ticks are coarse among many strata. At the optimum, r is in proportion to the slopes.
    top, trial = best[-1], np.maximum(roots, 0.3 / len(curves) ** 0.5)
    for _ in range(40):
        trial = trial / np.linalg.norm(trial)
        total, slopes = np.array([(curve(r), curve(r, 1)) for curve, r in zip(curves, trial)]).T
        if total.sum() > top:
            roots, top = trial, total.sum()
        trial = trial + slopes.clip(0) / max(float(np.linalg.norm(slopes)), 1e-300)

    # Or a stratum stops at a corner or just past a jump, and the others share what is left.
    for d in np.argsort([-len(curve.x) for curve in curves])[:_CORNERED]:
        others = np.where(np.arange(len(curves)) == d, 0, roots + 1e-9)
        trials = np.outer(others / np.linalg.norm(others), np.sqrt(1 - curves[d].x ** 2))
        trials[d] = curves[d].x
        totals = np.sum([curve(own) for curve, own in zip(curves, trials)], axis=0)
        if totals.max() > top:
            roots, top = trials[:, totals.argmax()], totals.max()
    return roots
