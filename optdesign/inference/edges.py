"""Limits where a function cannot be evaluated: on the domain's edge, and toward infinity."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from optdesign.numerics.domain import Domain
from optdesign.validate import Array

HORIZON = 1e25  # no search goes further out; what gets this far stands for infinity
# Three steps toward a bound, evenly spaced on a log scale: absolute from zero, else relative.
_FROM_ZERO = 1e-20, 1e-30, 1e-40
_RELATIVE = 1e-7, 1e-11, 1e-15

P = ParamSpec("P")
R = TypeVar("R")


def quiet(function: Callable[P, R]) -> Callable[P, R]:
    """A search tries wild points, where overflow is expected and is dealt with."""

    @wraps(function)
    def run(*args: P.args, **options: P.kwargs) -> R:
        with np.errstate(all="ignore"):
            return function(*args, **options)

    return run


def origin(domain: Domain) -> Array:
    """What each parameter's size is measured from: its low end, else its high end, else zero."""
    return np.where(np.isfinite(domain.low), domain.low, np.nan_to_num(domain.high, posinf=0))


def within(domain: Domain, points: Array) -> Array:
    """The points, moved into the domain and this side of the horizon."""
    return domain.clip(points.clip(-HORIZON, HORIZON))


def on_horizon(points: Array) -> Array:
    return np.abs(points).max(axis=-1) >= HORIZON / 1e3


def to_horizon(domain: Domain, points: Array) -> Array:
    """The points with their open-ended parameters scaled up together, as far as they go."""
    sizes = (points - origin(domain)) * np.isinf(domain.high - domain.low)
    largest = np.abs(sizes).max(axis=1, keepdims=True)
    return within(domain, points + sizes * HORIZON / np.where(largest > 0, largest, np.inf))


def just_inside(domain: Domain, points: Array, step: int = 2) -> Array:
    """Points on the edge moved off it, by less with each `step` from 0 to 2."""
    ends = np.nan_to_num([domain.low, domain.high], posinf=0, neginf=0)
    gaps = np.where(ends == 0, _FROM_ZERO[step], _RELATIVE[step] * np.abs(ends))
    slanted = (points @ domain.A.T >= domain.b - 1e-15 * np.abs(domain.b)).any(
        axis=1, keepdims=True
    )
    points = points + _RELATIVE[step] * slanted * (domain.centre - points)
    return points.clip(domain.low + gaps[0], domain.high - gaps[1])


def limits(function: Callable[[Array], Array], domain: Domain, points: Array) -> Array:
    """A function's values. Where it fails on the edge, or at the horizon, its limit.

    The limit is infinite if the changes between three steps toward the point do not die away.
    """
    values = np.array(function(points), float)
    failed = ~np.isfinite(values)
    if failed.any():
        failed[failed] = domain.on_edge(points[failed])
        steps = [function(just_inside(domain, points[failed], step)) for step in range(3)]
        values[failed] = limit_of(*steps)
    far = on_horizon(points) & np.isfinite(values)
    if far.any():
        huge = np.abs(points[far]) > HORIZON / 1e9
        nearer = [function(points[far] * np.where(huge, factor, 1)) for factor in (1e-4, 1e-2)]
        values[far] = limit_of(nearer[0], nearer[1], values[far])
    return values


def limit_of(first: Array, second: Array, last: Array) -> Array:
    """The limit of a sequence: its last term, or infinity if its changes do not die away."""
    with np.errstate(invalid="ignore", over="ignore"):
        before, after = second - first, last - second
        growing = (before * after > 0) & (np.abs(after) > 0.9 * np.abs(before))
        return np.where(growing & (np.abs(after) > 1e-6 * np.abs(last)), after * np.inf, last)
