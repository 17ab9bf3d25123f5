"""Profile likelihood intervals: the range of a target over the likelihood set."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from optdesign.inference import tilting
from optdesign.inference.likelihood_set import LikelihoodSet
from optdesign.inference.term import Term
from optdesign.validate import Array

_NODES = 7  # points on each stratum's profile
_TICKS = 400  # parts of the deviance to share out among strata
_LEAST = 1e-7  # the smallest fall in the log likelihood that is worked with


def ends(terms: Sequence[Term], z: float, errors: Array | None) -> tuple[Array, Array]:
    """Where the profile of the terms' sum has fallen by z² / 2.

    `errors` has each term's standard errors; only concave terms need them.
    """
    if errors is not None:
        return _concave(terms, errors, z)
    if len(terms) == 1:
        low, high = _range(terms[0], np.arange(len(terms[0].which)), z)
        return low, high
    return _shared(terms, z)


def _concave(terms: Sequence[Term], errors: Array, z: float) -> tuple[Array, Array]:
    scales = errors.copy()
    for term, scale in zip(terms, scales):
        domain = term.likelihood.domain
        across = term.weight * np.abs(term.target.gradients(term.points) * domain.widths).max(
            axis=1
        )
        # On the edge the standard error can be 0, while the interval is about 1 / units wide.
        edge = domain.on_edge(term.points) | (scale == 0)
        scale[:] = np.where(
            edge, np.maximum(scale, 0.1 * across / term.likelihood.units.sum()), scale
        )
        if np.isfinite(domain.high - domain.low).all():
            scale[:] = np.minimum(scale, across)
    # Drop the digits that are noise, so that an end on the domain's edge is exactly there.
    grid, scale = 10 ** (9 - np.floor(np.log10(scales.max(axis=0)))), np.linalg.norm(scales, axis=0)
    low, high = (np.round(tilting.end(terms, scale, z, side) * grid) / grid for side in (-1, 1))
    return low, high


def _range(term: Term, surveys: Array, roots: Array | float) -> Array:
    """The term's least and greatest value, in these surveys, within a deviance of `roots`²."""
    within = LikelihoodSet(term.peaks.take(surveys), np.maximum(np.square(roots) / 2, _LEAST))
    return term.weight * np.array(within.range(term.target.attempt))


def _shared(terms: Sequence[Term], z: float) -> tuple[Array, Array]:
    """Trace each stratum's own profile, and share the fall among them so the sum moves furthest."""
    count = len(terms[0].which)
    traces = [_trace(term, z) for term in terms]
    result = np.zeros((2, count))
    for side, sign in enumerate((-1, 1)):
        roots = np.zeros((len(terms), count))
        for survey in range(count):
            profiles = [
                (r[s == survey] / z, sign * ends[side, s == survey]) for s, r, ends in traces
            ]
            if any(own[-1] == np.inf for _, own in profiles):
                result[side, survey] = sign * np.inf
            else:
                roots[:, survey] = z * _best_shares(profiles)
        finite = np.flatnonzero(result[side] == 0)
        for term, own in zip(terms, roots) if finite.size else ():
            result[side, finite] += _range(term, finite, own[finite])[side]
    return result[0], result[1]


def _trace(term: Term, z: float) -> tuple[Array, Array, Array]:
    """Surveys, roots of the deviance, and the two ends there. Where a peak enters, ends jump."""
    surveys, roots = [], []
    for survey, heights in enumerate(term.peaks.heights):
        jumps = np.sqrt(2 * (heights[0] - heights[1:][heights[1:] > heights[0] - z**2 / 2]).clip(0))
        nodes = np.linspace(0, z, _NODES), np.add.outer(jumps, [-1e-3, 1e-3, 0.05, 0.15]).ravel()
        roots.append(np.unique(np.concatenate(nodes).clip(0, z)))
        surveys.append(np.full(len(roots[-1]), survey))
    which, at = np.concatenate(surveys), np.concatenate(roots)
    return which, at, _range(term, which, at)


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
    return roots
