"""Climbing from many starts at once to the nearest maximum within a domain."""

from typing import NamedTuple, Protocol

import numpy as np

from optdesign.inference import edges
from optdesign.inference.edges import quiet
from optdesign.inference.newton import newton_steps
from optdesign.numerics.domain import Domain
from optdesign.validate import Array

_FLAT = 1e-7  # a climb that can go no further has arrived if it was promised less than this


class Slopes(NamedTuple):
    gradient: Array
    curvature: Array  # a positive semidefinite stand-in for minus the Hessian
    reach: Array | None = None  # how far each parameter may step; None if the surface is concave


class Surface(Protocol):
    """Several functions of the same parameters; `which` has a function's number for each point."""

    @property
    def domain(self) -> Domain: ...

    def values(self, which: Array, points: Array) -> Array: ...

    def slopes(self, which: Array, points: Array) -> Slopes: ...


class Climbed(NamedTuple):
    points: Array
    values: Array
    arrived: Array  # whether the slope has vanished, as far as the domain lets it


@quiet
def climb(
    surface: Surface,
    which: Array,
    starts: Array,
    tolerance: float = 1e-15,
    *,
    held: int | None = None,
    window: float = np.inf,
    most: int = 300,
) -> Climbed:
    """Newton's method with a line search.

    Args:
        tolerance: It stops when a step promises a smaller rise than this.
        held: A parameter that is to keep its value.
        window: A climb is given up if it will stay this far below another of the same function.
        most: The most steps.
    """
    points, values = starts.copy(), surface.values(which, starts)
    arrived, rows = np.zeros(len(points), bool), np.flatnonzero(np.isfinite(values))
    for count in range(most):
        if not rows.size:
            break
        here, before = points[rows], values[rows]
        slopes = surface.slopes(which[rows], here)
        steps = _steps(slopes, here, surface.domain, held)
        # Against the edge, a steep slope times a step of rounding error is no promise.
        promised = (slopes.gradient * (surface.domain.clip(here + steps) - here)).sum(axis=1)
        noise = 1e-12 * (1 + np.abs(before))
        search = _backtrack if slopes.reach is None else _follow_parabola
        points[rows], values[rows], lengths = search(
            surface, which[rows], here, before - noise, steps, promised
        )
        values[rows] = np.where(lengths > 0, values[rows], before)
        rise = values[rows] - before
        stalled = (lengths < 1e-6) | ((promised < 100 * noise) & (lengths < 1))
        if slopes.reach is not None:
            stalled = rise <= np.maximum(noise, 1e-3 * np.minimum(promised, tolerance * 100))
        done = (promised <= tolerance) | (promised <= 1e-3 * noise) | (stalled & (promised < _FLAT))
        arrived[rows[done]] = True
        done |= (lengths == 0) | np.isinf(values[rows])
        if slopes.reach is not None:
            done |= stalled
        if window < np.inf and count >= 5:
            highest = np.full(which.max() + 1, -np.inf)
            np.maximum.at(highest, which, values)
            done |= values[rows] + 100 * rise < highest[which[rows]] - window
        rows = rows[~done]
    return Climbed(points, values, arrived)


@quiet
def ascend(
    surface: Surface,
    which: Array,
    starts: Array,
    tolerance: float,
    *,
    window: float = np.inf,
    most: int = 100,
) -> Climbed:
    """`climb`, and where that is stuck, as on a kink, again with each parameter held in turn."""
    points, values, arrived = climb(surface, which, starts, tolerance, window=window, most=most)
    highest = np.full(which.max(initial=0) + 1, -np.inf)
    np.maximum.at(highest, which, values)
    hopeful = np.isfinite(values) & (values >= highest[which] - window / 2)
    rows, k = np.flatnonzero(hopeful & ~arrived), points.shape[1]
    # One that is still creeping up a long valley is not stuck, and goes on only if it leads.
    creep = climb(surface, which[rows], points[rows], tolerance, most=2).values - values[rows]
    behind = highest[which[rows]] - values[rows]
    rows = rows[(creep < max(tolerance, _FLAT)) | (behind < 100 * creep)]
    for _ in range(3):
        if not rows.size or k == 1:
            break
        before = values[rows]
        for held in [*range(k), None]:
            points[rows], values[rows], arrived[rows] = climb(
                surface, which[rows], points[rows], tolerance, held=held, most=most // 3
            )
        rising = np.isfinite(values[rows]) & (values[rows] > before + max(tolerance, _FLAT))
        rows = rows[rising & ~arrived[rows]]
    return Climbed(points, values, arrived)


def _steps(slopes: Slopes, points: Array, domain: Domain, held: int | None) -> Array:
    gradient, curvature, reach = slopes
    if reach is None:
        return newton_steps(gradient, curvature, points, domain)
    # This keeps each step within its reach, and fades away with the gradient.
    damping = np.abs(gradient) / reach + 1e-30 / reach**2
    curvature = curvature + damping[..., None] * np.eye(points.shape[1])
    free = ~((np.abs(points) >= edges.HORIZON) & (gradient * points > 0))
    if held is not None:
        free[:, held] = False
    gradient = np.where(free, gradient, 0)
    curvature = np.where(free[:, :, None] & free[:, None], curvature, 0)
    curvature += 1e60 * ~free[..., None] * np.eye(free.shape[1])
    usable = np.isfinite(curvature).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
    steps = np.zeros_like(points)
    steps[usable] = newton_steps(gradient[usable], curvature[usable], points[usable], domain)
    return np.where(free & np.isfinite(steps), steps, 0)


def _backtrack(
    surface: Surface, which: Array, start: Array, floor: Array, steps: Array, promised: Array
) -> tuple[Array, Array, Array]:
    """The points reached, their values, and the share of each step taken: Armijo's rule."""
    points, values = start.copy(), floor.copy()
    lengths, left = np.ones(len(start)), np.arange(len(start))
    for _ in range(40):
        trial = surface.domain.clip(start[left] + lengths[left, None] * steps[left])
        found = surface.values(which[left], trial)
        good = found >= floor[left] + 0.1 * lengths[left] * promised[left]
        points[left[good]], values[left[good]] = trial[good], found[good]
        left = left[~good]
        if not left.size:
            break
        lengths[left] /= 3
    lengths[left] = 0
    return points, values, lengths


def _follow_parabola(
    surface: Surface, which: Array, start: Array, floor: Array, steps: Array, promised: Array
) -> tuple[Array, Array, Array]:
    """The same where the curvature is only a guess, so that the best step may be far longer.

    Each trial, with the slope at the start, fixes a parabola, whose top is the next trial.
    """
    points, values, taken = start.copy(), floor.copy(), np.zeros(len(start))
    lengths, left = np.ones(len(start)), np.arange(len(start))
    for attempt in range(16):
        linear = lengths[left] * promised[left]
        trial, found = _move(
            surface,
            which[left],
            start[left],
            lengths[left, None] * steps[left],
            floor[left] + linear / 4,
        )
        better = found > values[left]
        kept = left[better]
        points[kept], values[kept], taken[kept] = trial[better], found[better], lengths[kept]
        shortfall = linear - (found - floor[left])
        factor = np.where(shortfall > 0, linear / (2 * shortfall), np.inf)
        factor = factor.clip(0.3 ** (1 + attempt / 2), np.where(better, 4 * (1 + attempt), 0.5))
        lengths[left] *= factor
        worthwhile = better & ((factor < 0.75) | (factor > 1.4)) & np.isfinite(found)
        left = left[
            (worthwhile | (taken[left] == 0)) & (linear > 1e-11 * (1 + np.abs(floor[left])))
        ]
        if not left.size:
            break
    return points, values, taken


def _move(
    surface: Surface, which: Array, start: Array, steps: Array, hoped: Array
) -> tuple[Array, Array]:
    """The end of a straight step; or, if that disappoints, of the same step on log scales.

    Ridges such as a b = constant are straight on log scales.
    """
    domain = surface.domain
    trial = edges.within(domain, start + steps)
    for bound in (domain.low, domain.high):  # a step to a bound lands on it
        trial = np.where(np.abs(trial - bound) < 1e-12 * np.abs(steps), bound, trial)
    found = surface.values(which, trial)
    if start.shape[1] == 1:
        return trial, found
    size = start - edges.origin(domain)
    shares = steps / size
    bent = np.where(np.abs(shares) < 5, size * np.expm1(shares), steps)
    poor = np.flatnonzero((found < hoped) & (bent != steps).any(axis=1))
    if poor.size:
        other = edges.within(domain, start[poor] + bent[poor])
        there = surface.values(which[poor], other)
        better = there > found[poor]
        trial[poor[better]], found[poor[better]] = other[better], there[better]
    return trial, found
