"""A seeded global search for the largest value of a smooth function on a convex set."""

from collections.abc import Callable
from typing import Any

import numpy as np

from optdesign.numerics.convex import ConvexSet, Frame
from optdesign.validate import Array

_STARTS = 10


def maxima(
    function: Callable[[Array], Array], region: ConvexSet, hints: Array | None = None
) -> tuple[Array, Array]:
    """Local maxima as (values, points), highest first. `function` takes rows of points.

    It climbs from the hints, and from the best points of a cover that top their neighbours.
    """
    frame = region.frame

    def at(y: Array) -> Array:
        chunks = (y[i : i + 128] for i in range(0, len(y), 128))
        return np.concatenate([function(frame.points(chunk)) for chunk in chunks])

    cover = frame.cover
    values = at(cover)
    if np.isposinf(values).any() or len(cover) == 1:
        top = np.argsort(-values, kind="stable")[:1]
        return values[top], frame.points(cover[top])
    starts = cover[_peaks(cover, values)[:_STARTS]]
    if hints is not None:
        starts = np.vstack([starts, frame.inside(frame.locate(hints))])
    spread = float(np.ptp(values[np.isfinite(values)]))
    ends = np.zeros((0, cover.shape[1]))
    for start in starts:
        ends = np.vstack([ends, _climb(at, frame, start, spread, ends)])
    values = at(ends)
    order: list[int] = []
    for i in np.argsort(-values, kind="stable"):
        if all(np.abs(ends[i] - ends[j]).max() > 1e-4 for j in order):
            order.append(int(i))
    return values[order], frame.points(ends[order])


def is_spike(function: Callable[[Array], Array], region: ConvexSet, point: Array) -> bool:
    """Whether a positive function has a pole here. A search only ever lands next to one."""
    frame = region.frame
    y, steps = frame.locate(point[None]), 1e-4 * np.eye(frame.basis.shape[1])
    steps = steps[(frame.gauge(y + steps) <= 1) & (frame.gauge(y - steps) <= 1)]
    values = function(frame.points(np.vstack([y, y + steps, y - steps])))
    return bool((values[1:].reshape(2, -1).max(axis=0) < 1e-3 * values[0]).any())


def _peaks(y: Array, values: Array) -> Array:
    """Points by merit: those above all their neighbours, then the best of the rest."""
    distances = (y * y).sum(axis=1) - 2 * y @ y.T
    near = np.argpartition(distances, 2 * y.shape[1] + 1, axis=1)[:, : 2 * y.shape[1] + 1]
    order = np.argsort(-values, kind="stable")
    peak = (values >= values[near].max(axis=1))[order]
    return np.append(order[peak], order[~peak][: y.shape[1] - 1])


def _climb(
    at: Callable[[Array], Array], frame: Frame, start: Array, spread: float, known: Array
) -> Array:
    """The top of the hill that `start` is on; it stops early next to a top that is known."""
    from scipy.optimize import minimize

    d = len(start)
    stencil = np.vstack([np.eye(d), -np.eye(d)]) * 1e-5
    stencil /= max(1, frame.gauge(stencil).max() / 1e-4)
    margin = float(frame.gauge(stencil).max())
    best = [-np.inf, start]

    def probe(y: Array) -> tuple[float, Array]:
        # The function may not exist outside the set, so slide the stencil in.
        inside = frame.inside(y)
        if (near := np.abs(known - inside).max(axis=1) < 1e-3).any():
            best[1] = known[near.argmax()]
            raise StopIteration
        middle = inside * min(1, (1 - margin) / max(float(frame.gauge(inside)), 1e-300))
        points = np.vstack([inside, middle + stencil])
        values = at(points)
        if not np.isfinite(values).all():
            best[:] = (np.inf, points[values.argmax()]) if np.isposinf(values).any() else best
            raise StopIteration
        if values[0] > best[0]:
            best[:] = values[0], inside
        slope = (values[1 : d + 1] - values[d + 1 :]) / (2 * stencil[0, 0])
        return float(values[0] + slope @ (y - inside)), slope

    try:
        value, slope = probe(start)
        size = max(abs(value), 1e-6 * spread) or 1.0
        # SLSQP's first step is the gradient; keep it short, so as to stay on this hill.
        step = np.sqrt(min(1e4, 0.03 * size / max(float(np.linalg.norm(slope)), 1e-300)))

        def negated(w: Array) -> tuple[float, Array]:
            value, slope = probe(start + step * w)
            return -value / size, -slope * step / size

        def room(w: Array) -> Array:
            y = start + step * w
            z = frame.centre + frame.basis @ y
            return np.append(frame.h - frame.G @ y, [1 - z @ z] * frame.region.ball)

        def room_slopes(w: Array) -> Array:
            z = frame.centre + frame.basis @ (start + step * w)
            return -step * np.vstack([frame.G, *[2 * z @ frame.basis] * frame.region.ball])

        walls: Any = {"type": "ineq", "fun": room, "jac": room_slopes}
        minimize(
            negated,
            np.zeros(d),
            jac=True,
            method="SLSQP",
            constraints=walls,
            options={"ftol": 1e-12, "maxiter": 40 + 10 * d},
        )
    except StopIteration:
        pass
    return np.asarray(best[1])
