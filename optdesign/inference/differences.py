"""Quick derivatives for a search, on whatever scale each parameter has.

The search tries wild points, so nothing here raises: where the function fails, the slope is zero.
Standard errors use the slower and more exact `models.derivatives`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optdesign.inference.edges import HORIZON, quiet
from optdesign.numerics.domain import Domain
from optdesign.validate import Array

_AIM = 1e-4  # the change that a step should make in a function of the order of 1
_FAINT, _COARSE = 1e-6, 1e-3  # less is lost in rounding error; more, in curvature

Function = Callable[[Array, Array], Array]
"""From the numbers of some rows and a point for each, to a row of outputs for each."""


class Differences(NamedTuple):
    first: Array  # (points, outputs, k)
    second: Array  # along each axis alone; the same shape
    reach: Array  # (points, k): how far each parameter can move before these say little
    values: Array  # (points, outputs)


@quiet
def differences(function: Function, points: Array, domain: Domain) -> Differences:
    """From the parabola through three points on each axis, all of them inside the domain."""
    points = _out_of_corners(points, domain)
    count, k = points.shape
    owner, axes = np.arange(count).repeat(k), np.tile(np.eye(k), (count, 1))
    centres, base = points[owner], function(np.arange(count), points)[owner]
    at = points.ravel()
    up, down = domain.room(centres, axes), domain.room(centres, -axes)

    def change(rows: Array, steps: Array) -> Array:
        return function(owner[rows], centres[rows] + steps[:, None] * axes[rows]) - base[rows]

    size = np.minimum(np.abs(points - domain.low), np.abs(points - domain.high))
    size = np.where(points == 0, 0, np.minimum(size, np.abs(points))).ravel()
    unknown = np.tile(np.minimum(domain.widths, 1) / 100, count)
    a, near = _first_steps(change, _AIM * np.where(size > 0, size, unknown), at, up, down, base)

    behind = np.where(a > 0, down, up) >= np.abs(a)
    b = (at + np.where(behind, -a, 2 * a)) - at
    far = change(np.arange(len(a)), b)
    near, far = near / a[:, None], far / b[:, None]
    second = np.nan_to_num(2 * (far - near) / (b - a)[:, None], posinf=0, neginf=0)
    first = np.nan_to_num(near - second * a[:, None] / 2, posinf=0, neginf=0)
    reach = 3 * np.maximum(size, np.abs(a) / _AIM).reshape(count, k)
    first, second = (own.reshape(count, k, -1).swapaxes(1, 2) for own in (first, second))
    return Differences(first, second, np.minimum(reach, 3 * (domain.high - domain.low)), base[::k])


def _out_of_corners(points: Array, domain: Domain) -> Array:
    """Between slanted faces an axis may have no room either way; step a little way in."""
    if not len(domain.b):
        return points
    axes = np.diag(np.minimum(domain.widths, 1))
    room = np.maximum(domain.room(points[:, None], axes), domain.room(points[:, None], -axes))
    cornered = (room < 1e-8).any(axis=1, keepdims=True)
    return points + 1e-6 * cornered * (domain.centre - points)


def _first_steps(
    change: Function, lengths: Array, at: Array, up: Array, down: Array, base: Array
) -> tuple[Array, Array]:
    """A signed step along each axis that changes the function by about `_AIM`, and that change."""
    steps, changes = np.zeros(len(at)), np.zeros_like(base)
    signs = np.where(up >= down, 1.0, -1.0)
    may_grow, rows = np.ones(len(at), bool), np.arange(len(at))
    for attempt in range(9):
        longest = np.minimum(np.where(signs > 0, up, down)[rows] / 2.5, HORIZON / 1e10)
        shortest = 1e-14 * np.abs(at[rows])
        length = np.minimum(np.maximum(lengths[rows], shortest), np.maximum(longest, shortest))
        steps[rows] = (at[rows] + signs[rows] * length) - at[rows]
        changes[rows] = change(rows, steps[rows])
        moved = (np.abs(changes[rows]) / np.maximum(np.abs(base[rows]), 1)).max(axis=1)
        failed = ~np.isfinite(moved)
        # If the first step fails, the point may be next to where the model does: turn round.
        turn = failed & (attempt == 0) & (np.minimum(up, down)[rows] > 2.5 * length)
        shrink = (failed | (moved > _COARSE)) & (length > shortest) & ~turn
        grow = (moved < _FAINT) & may_grow[rows] & (length < longest)
        lengths[rows] = length * np.where(failed, 1e-2, (_AIM / moved).clip(1e-3, 1e4))
        signs[rows[turn]] *= -1
        may_grow[rows[shrink]] = False
        rows = rows[turn | shrink | grow]
        if not rows.size:
            break
    return steps, changes
