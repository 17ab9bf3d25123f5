"""The maximum likelihood estimate, and the other peaks, of many surveys at once.

Each survey's result depends on its own data alone, so `fit` and `simulate` share this estimator.
"""

from typing import Any

import attrs
import numpy as np

from optdesign.inference import edges, infinity, starts
from optdesign.inference.climb import Climbed, ascend, climb
from optdesign.inference.likelihood import Likelihood
from optdesign.numerics import spread
from optdesign.validate import Array

TIE = 1e-8  # peaks whose log likelihoods differ by less are equally high
_WINDOW = 15.0  # a peak that is lower by more cannot matter at any usual confidence
_PEAKS = 10  # the most that are kept
_EQUALS = 7  # of those, how many the points of one ridge may take from lower peaks
_TOLERANCE = 1e-13


@attrs.frozen(eq=False)
class Peaks:
    """The peaks of the surveys `which`, the highest first; missing ones have height -inf."""

    likelihood: Likelihood
    which: Array
    points: Array  # (surveys, peaks, k)
    heights: Array  # (surveys, peaks), on the scale of `likelihood.values`
    exists: Array  # whether the highest is a maximum at a finite point
    smooth: Array  # whether its slope vanishes there; if not, it is on a kink or against a wall
    cloud: Array | None = None  # (surveys, points): the values on `spread.points`, if known
    sets: dict[float, Any] = attrs.field(factory=dict, init=False)
    """Likelihood sets by their drop, kept because every target uses the same one."""

    @property
    def estimates(self) -> Array:
        return self.points[:, 0]

    def take(self, rows: Array) -> "Peaks":
        return Peaks(
            self.likelihood,
            self.which[rows],
            self.points[rows],
            self.heights[rows],
            self.exists[rows],
            self.smooth[rows],
            None if self.cloud is None else self.cloud[rows],
        )


@edges.quiet
def estimate(likelihood: Likelihood, which: Array, start: Array | None = None) -> Peaks:
    """A concave likelihood has one peak. Any other is searched; `start` is one more start."""
    domain = likelihood.domain
    if likelihood.concave:
        points, _, arrived = climb(likelihood, which, likelihood.rough_estimates(which))
        points = domain.snap(points)
        heights = likelihood.values(which, points)
        return Peaks(likelihood, which, points[:, None], heights[:, None], arrived, arrived)

    sketch = likelihood.sketch()
    cloud = sketch.grid(which, spread.points(domain))
    # A sketch exaggerates differences in height, as each observation stands for many.
    window = _WINDOW if sketch is likelihood else _WINDOW * max(1, likelihood.units.sum() / 60)
    peaks = _search(sketch, which, cloud, start, window)
    if sketch is not likelihood:
        usable = peaks.values > -np.inf
        peaks = _distinct(
            likelihood, which, _climbed(likelihood, which, peaks.points, usable, _WINDOW), _WINDOW
        )

    top = Climbed(peaks.points[:, 0], peaks.values[:, 0], peaks.arrived[:, 0])  # views
    for i in np.flatnonzero(~top.arrived & np.isfinite(top.values) & ~edges.on_horizon(top.points)):
        top.points[i], top.values[i] = _polished(likelihood, which[[i]], top.points[[i]])
    top.points[:], exists = infinity.settle(likelihood, which, top)
    top.points[:] = _onto_bounds(likelihood, which, top.points)
    top.values[:] = likelihood.values(which, top.points)
    known = cloud if sketch is likelihood else None
    return Peaks(likelihood, which, peaks.points, peaks.values, exists, top.arrived, known)


def _search(
    likelihood: Likelihood, which: Array, cloud: Array, start: Array | None, window: float
) -> Climbed:
    """Climb from a spread of starts, and then from around the best peak while that rises."""
    points, usable = starts.first(likelihood, which, cloud)
    if start is not None:  # first, so that it wins a tie
        points = np.concatenate([np.tile(start, (len(which), 1, 1)), points], axis=1)
        usable = np.column_stack([np.ones(len(which), bool), usable])
    peaks = _distinct(
        likelihood, which, _climbed(likelihood, which, points, usable, window), window
    )

    def add(rows: Array, points: Array, usable: Array) -> None:
        more = _climbed(likelihood, which[rows], points, usable, window)
        both = Climbed(*(np.concatenate([a[rows], b], axis=1) for a, b in zip(peaks, more)))
        for old, new in zip(peaks, _distinct(likelihood, which[rows], both, window)):
            old[rows] = new

    rugged = np.flatnonzero(starts.is_rugged(peaks.values))
    if rugged.size and points.shape[2] > 1:
        add(rugged, *starts.banded(likelihood, cloud[rugged], 25))
    rows = np.flatnonzero(peaks.values[:, 0] > -np.inf)
    for _ in range(6):
        if not rows.size:
            break
        before = peaks.values[rows, 0]
        add(rows, *starts.around(likelihood, which[rows], peaks.points[rows, 0]))
        rows = rows[peaks.values[rows, 0] > before + 1e-3]
    return peaks


def _climbed(
    likelihood: Likelihood, which: Array, points: Array, usable: Array, window: float
) -> Climbed:
    """Climbs from starts of shape (surveys, m, k); one that is not usable ends at -inf."""
    ends = Climbed(
        np.where(usable[..., None], points, likelihood.domain.centre),
        np.full(usable.shape, -np.inf),
        np.zeros(usable.shape, bool),
    )
    own = which[np.nonzero(usable)[0]]
    for padded, found in zip(
        ends, ascend(likelihood, own, points[usable], _TOLERANCE, window=window)
    ):
        padded[usable] = found
    return ends


def _distinct(likelihood: Likelihood, which: Array, ends: Climbed, window: float) -> Climbed:
    """The highest end, then the highest that a valley parts from it, and so on."""
    count, _, k = ends.points.shape
    surveys = np.arange(count)
    left = (ends.values > -np.inf) & (
        ends.values >= ends.values.max(axis=1, keepdims=True) - window
    )
    # Among equally high ends, such as those on one ridge, prefer ordinary sizes; then the first.
    sizes = np.abs(ends.points)
    odd = ((sizes > 1e6) | ((sizes > 0) & (sizes < 1e-6))).sum(axis=2) + ~ends.arrived
    places, present = np.zeros((count, _PEAKS), int), np.zeros((count, _PEAKS), bool)
    for peak in range(_PEAKS):
        if not left.any():
            break
        values = np.where(left, ends.values, -np.inf)
        if peak >= _EQUALS:
            lower = left & (values < ends.values.max(axis=1, keepdims=True) - 100 * TIE)
            values[lower.any(axis=1, keepdims=True) & ~lower] = -np.inf
        best = values.max(axis=1, keepdims=True)
        tied = left & (values >= best - TIE - 1e-13 * np.abs(best))
        places[:, peak], present[:, peak] = (
            np.where(tied, odd, k + 2).argmin(axis=1),
            tied.any(axis=1),
        )
        left[surveys, places[:, peak]] = False
        rows = np.nonzero(left)[0]
        summit = ends.points[rows, places[rows, peak]]
        left[left] = _valley(likelihood, which[rows], ends.points[left], ends.values[left], summit)
    points, values, arrived = (own[surveys[:, None], places] for own in ends)
    return Climbed(points, np.where(present, values, -np.inf), arrived)


def _valley(likelihood: Likelihood, which: Array, low: Array, heights: Array, high: Array) -> Array:
    """Whether the likelihood dips on the straight way from each lower point to its higher one."""
    found = np.zeros(len(which), bool)
    apart = ~np.isclose(low, high, 1e-6, 0).all(axis=1)
    noise = np.zeros(len(which))
    noise[apart] = likelihood.noise(which[apart], low[apart])
    for share in (0.5, 0.2, 0.03, 0.85):
        rows = np.flatnonzero(apart & ~found)
        between = likelihood.domain.clip(low[rows] + share * (high[rows] - low[rows]))
        floor = heights[rows] - 100 * TIE - 1e-11 * np.abs(heights[rows]) - 30 * noise[rows]
        values = likelihood.values(which[rows], between)
        # Where rounding error is large, a bump on a plateau is no peak, and a failure no valley.
        found[rows] = (values < floor) & (np.isfinite(values) | (noise[rows] < 1e-5))
    return found


def _polished(likelihood: Likelihood, which: Array, point: Array) -> tuple[Array, float]:
    """Where Newton's method is stuck, Nelder and Mead's needs no slopes."""
    from scipy.optimize import minimize

    domain, k = likelihood.domain, point.shape[1]
    shape = starts.covariance(likelihood, which, point)[0]
    sizes = np.sqrt(shape.diagonal())
    axes = np.linalg.cholesky(shape / np.outer(sizes, sizes) + 1e-12 * np.eye(k)).T * sizes

    def depth(z: Array) -> float:
        return min(
            -float(likelihood.values(which, edges.within(domain, point + z @ axes))[0]), 1e300
        )

    z = np.zeros(k)
    for size in (0.3, 0.01):
        simplex = z + size * np.vstack([np.zeros(k), np.eye(k)])
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-10}
        z = minimize(depth, z, method="Nelder-Mead", options=options).x
    return edges.within(domain, point + z @ axes)[0], -depth(z)


def _onto_bounds(likelihood: Likelihood, which: Array, points: Array) -> Array:
    """A likelihood that flattens toward a bound stops the climb short of it; finish the way."""
    domain, k = likelihood.domain, points.shape[1]
    level = likelihood.values(which, points) - 1e-11
    for j in np.flatnonzero(np.isfinite(domain.low) | np.isfinite(domain.high)):
        low, high = (
            edges.within(domain, np.where(np.arange(k) == j, end, points))
            for end in (domain.low, domain.high)
        )
        to_low, to_high = (likelihood.values(which, end) >= level for end in (low, high))
        if np.isfinite(domain.low[j]):
            points = np.where((to_low & ~to_high)[:, None], low, points)
        if np.isfinite(domain.high[j]):
            points = np.where((to_high & ~to_low)[:, None], high, points)
    return points
