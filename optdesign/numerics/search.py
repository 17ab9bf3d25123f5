"""A seeded global search for the largest value of a smooth function on a convex set."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from optdesign.numerics.convex import ConvexSet, Frame
from optdesign.tolerances import ACCEPTED_GAP, TINY
from optdesign.validate import Array

_STARTS = 10
_BATCH = 128  # points at a time
# Lengths are in the coordinates y, where the set has a radius near 1.
_DIFFERENCE = 1e-5  # the step of a central difference
_APART = 1e-4  # tops closer than this are one; also the most that a stencil reaches, and a pole's
_ARRIVED = 1e-3  # a climb this near a known top would end there
_STRADDLE = 2e-4  # on either side of a peak
_ON_FACE = 1e-7  # a point this far outside is on the boundary
_CLUSTER = 0.02, 0.3  # points closer than the first share a peak; up to the second, they may
_POLE = 1e-3  # of its value: what a function falls to, one step from a pole
_LEAST_SIZE = 1e-6  # of a function's range: its scale where its value is near zero
_LONGEST_STRIDE = 100  # by which the coordinates of a climb are stretched
_CLIMBED = 1e-12  # the relative rise at which a climb stops


def maxima(
    function: Callable[[Array], Array], region: ConvexSet, hints: Array | None = None
) -> tuple[Array, Array]:
    """Local maxima as (values, points), highest first. `function` takes rows of points.

    It climbs from the hints, and from the best points of a cover that top their neighbours.
    """
    frame = region.frame

    def at(y: Array) -> Array:
        chunks = (y[i : i + _BATCH] for i in range(0, len(y), _BATCH))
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
        if all(np.abs(ends[i] - ends[j]).max() > _APART for j in order):
            order.append(int(i))
    return values[order], frame.points(ends[order])


def is_pole(function: Callable[[Array], Array], region: ConvexSet, point: Array) -> bool:
    """Whether a positive function has a pole here. A search only ever lands next to one."""
    frame = region.frame
    y = frame.locate(point[None])
    steps = _APART * np.eye(frame.basis.shape[1])
    steps = steps[(frame.gauge(y + steps) <= 1) & (frame.gauge(y - steps) <= 1)]
    values = function(frame.points(np.vstack([y, y + steps, y - steps])))
    return bool((values[1:].reshape(2, -1).max(axis=0) < _POLE * values[0]).any())


def merged(
    function: Callable[[Array], Array], region: ConvexSet, points: Array, weights: Array
) -> Array:
    """For points that close in on a few peaks from all sides, the mean of each one's cluster."""
    y = region.frame.locate(points)
    distances = np.abs(y[:, None] - y).max(axis=2, initial=0)
    together = distances < _CLUSTER[0]
    i, j = np.nonzero(np.triu(~together & (distances < _CLUSTER[1])))
    if i.size:  # on a flat top they lie further apart, but with no valley between them
        between = np.vstack([points[i], points[j], (points[i] + points[j]) / 2])
        a, b, middle = function(between).reshape(3, -1)
        together[i, j] = together[j, i] = middle >= np.minimum(a, b) * (1 - ACCEPTED_GAP)
    leader = together.argmax(axis=1)
    members = (leader[:, None] == leader) * weights
    means = members @ points / members.sum(axis=1, keepdims=True)
    return means[members.argmax(axis=1)].clip(points.min(axis=0), points.max(axis=0))


def straddling(region: ConvexSet, peaks: Array, points: Array) -> Array:
    """Points on either side of each peak that is free to move. `peaks` is `merged` of `points`."""
    frame = region.frame
    peaks, points = frame.locate(peaks), frame.locate(points)
    found = []
    for y in np.unique(peaks, axis=0):
        steps = _STRADDLE * np.eye(len(y))
        steps = steps[np.maximum(frame.gauge(y + steps), frame.gauge(y - steps)) <= 1 + _ON_FACE]
        if not len(steps):  # on a slanted or curved face, follow the cluster itself
            steps = points[(peaks == y).all(axis=1)] - y
            steps *= _STRADDLE / np.abs(steps).max(axis=1, keepdims=True).clip(_ON_FACE)
        found += [y + steps, y - steps]
    return frame.points(frame.inside(np.unique(np.vstack(found), axis=0)))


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
    stencil = np.vstack([np.eye(d), -np.eye(d)]) * _DIFFERENCE
    stencil /= max(1, frame.gauge(stencil).max() / _APART)
    reach = float(frame.gauge(stencil).max())
    highest, top = -np.inf, start

    def probe(y: Array) -> tuple[float, Array]:
        """The value and the gradient. The function may not exist outside, so slide them in."""
        nonlocal highest, top
        inside = frame.inside(y)
        near = np.abs(known - inside).max(axis=1) < _ARRIVED
        if near.any():
            top = known[near.argmax()]
            raise StopIteration
        middle = inside * min(1, (1 - reach) / max(float(frame.gauge(inside)), TINY))
        points = np.vstack([inside, middle + stencil])
        values = at(points)
        if np.isposinf(values).any():
            top = points[values.argmax()]
        if not np.isfinite(values).all():
            raise StopIteration
        if values[0] > highest:
            highest, top = values[0], inside
        gradient = (values[1 : d + 1] - values[d + 1 :]) / (2 * stencil[0, 0])
        return float(values[0] + gradient @ (y - inside)), gradient

    with suppress(StopIteration):
        value, gradient = probe(start)
        size = max(abs(value), _LEAST_SIZE * spread) or 1.0
        # SLSQP's first step is the gradient; keep it short, so as to stay on this hill.
        steepness = max(float(np.linalg.norm(gradient)), TINY)
        stride = np.sqrt(min(_LONGEST_STRIDE**2, 0.03 * size / steepness))

        def negated(w: Array) -> tuple[float, Array]:
            value, gradient = probe(start + stride * w)
            return -value / size, -gradient * stride / size

        faces: Any = {
            "type": "ineq",
            "fun": lambda w: _room(frame, start + stride * w)[0],
            "jac": lambda w: stride * _room(frame, start + stride * w)[1],
        }
        options = {"ftol": _CLIMBED, "maxiter": 40 + 10 * d}
        minimize(negated, np.zeros(d), jac=True, method="SLSQP", constraints=faces, options=options)
    return top


def _room(frame: Frame, y: Array) -> tuple[Array, Array]:
    """What is left of each of the set's constraints, and the Jacobian of that."""
    room, jacobian = frame.h - frame.G @ y, -frame.G
    if not frame.region.ball:
        return room, jacobian
    z = frame.centre + frame.basis @ y
    return np.append(room, 1 - z @ z), np.vstack([jacobian, -2 * z @ frame.basis])
