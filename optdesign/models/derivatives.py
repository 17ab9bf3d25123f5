"""Derivatives of users' code, without ever leaving the model's domain.

Complex steps fail on `math.exp` and `abs`, central differences fail on the edge, and no one step
suits every unit. So each entry is extrapolated from one-sided differences (Ridders' method),
halving the step until that entry settles.
"""

from collections.abc import Callable

import numpy as np

from optdesign.errors import ModelError
from optdesign.models.domain import Domain
from optdesign.validate import Array

_EPS = float(np.finfo(float).eps)
_ORDER = 6


def jacobian(
    function: Callable[[Array], Array], points: Array, values: Array, domain: Domain, what: str
) -> Array:
    """The derivatives, (points, outputs, k), of a function that equals `values` at `points`.

    `function` maps rows of points to rows of outputs, with NaN wherever it fails.
    """
    count, k = points.shape
    directions = _directions(points, domain)
    origins, base = points.repeat(k, axis=0), values.repeat(k, axis=0)
    flat = directions.reshape(-1, k)

    def change(rows: Array, steps: Array) -> Array:
        return function(origins[rows] + steps[:, None] * flat[rows]) - base[rows]

    with np.errstate(all="ignore"):
        size = np.abs(base).max(axis=1)
        step, first = _first_step(change, domain.room(origins, flat), size)
        reach = (np.abs(origins) / np.where(flat == 0, np.inf, np.abs(flat))).max(axis=1)
        slopes, errors = _extrapolate(change, step, first, np.abs(base), reach)
        largest = np.abs(slopes).max(axis=1, keepdims=True)
        settled = (errors <= 1e-5 * largest) | (errors * step[:, None] <= 1e-10 * size[:, None])
    if not settled.all():
        point, parameter = divmod(int(settled.all(axis=1).argmin()), k)
        raise ModelError(
            f"{what} has no finite derivative in {domain.names[parameter]!r} at "
            f"{domain.describe(points[point])}. Use a point further inside the domain."
        )
    return np.linalg.solve(directions, slopes.reshape(count, k, -1)).swapaxes(1, 2)


def _directions(points: Array, domain: Domain) -> Array:
    """For each point, k independent directions into the domain: the axes, where they fit."""
    size = np.maximum(np.abs(points), np.minimum(domain.widths, 1))
    axes = 2 ** np.floor(np.log2(size))[:, :, None] * np.eye(points.shape[1])
    up, down = (domain.room(points[:, None], sign * axes) for sign in (1, -1))
    directions = np.where(((up >= down) | (up > 1))[..., None], axes, -axes)
    cornered = np.maximum(up, down) < 1e-4
    if len(domain.b) and cornered.any():
        inward = domain.centre - points
        axes = np.where((inward >= 0)[..., None], axes, -axes)
        reach = np.minimum(domain.room(domain.centre, axes), 1)[..., None]
        directions = np.where(cornered[..., None], inward[:, None] + reach * axes, directions)
    return directions


def _first_step(
    change: Callable[[Array, Array], Array], room: Array, size: Array
) -> tuple[Array, Array]:
    """A step long enough for the change to stand clear of rounding error, and that change."""
    step = np.minimum(2.0**-6, 2 ** np.floor(np.log2(room / 2)))
    rows = np.arange(len(step))
    first = change(rows, step)
    for _ in range(8):
        faint = np.abs(first[rows]).max(axis=1) < 1e-4 * size[rows]
        rows = rows[faint & (32 * step[rows] <= room[rows])]
        if not rows.size:
            break
        longer = change(rows, 16 * step[rows])
        usable = np.abs(longer).max(axis=1) < 0.1 * size[rows]
        rows = rows[usable]
        step[rows], first[rows] = 16 * step[rows], longer[usable]
    return step, first


def _extrapolate(
    change: Callable[[Array, Array], Array], step: Array, first: Array, base: Array, reach: Array
) -> tuple[Array, Array]:
    """Neville's table for each entry: its best estimate, and the error of that."""
    best, error = np.zeros_like(first), np.full_like(first, np.inf)
    done, stale = np.zeros(first.shape, bool), np.zeros(first.shape, int)
    rows, table, size = np.arange(len(step)), [first / step[:, None]], base.max(axis=1)
    for level in range(1, 70):
        h = step[rows] / 2**level
        previous, table = table, [change(rows, h) / h[:, None]]
        for order, above in enumerate(previous[:_ORDER], 1):
            table.append(table[-1] + (table[-1] - above) / (2**order - 1))
        if level < 2:
            continue
        estimates, above = np.array(table[1:]), np.array(previous[:_ORDER])
        spread = np.nan_to_num(np.abs(estimates - above), nan=np.inf, posinf=np.inf)
        pick = spread.argmin(axis=0)[None]
        new, new_error = (np.take_along_axis(a, pick, axis=0)[0] for a in (estimates, spread))

        noise = 32 * _EPS * (size[rows] / h)[:, None]
        slope, off = best[rows], error[rows]
        rough = (off > 1e-3 * np.abs(slope)) & (off > noise)
        better = ~done[rows] & np.isfinite(new_error) & ((new_error < off) | rough)
        # A slope that rounding error alone could explain is zero, and must not add to the rank.
        faint = np.abs(new) <= np.maximum(32 * _EPS * base[rows] / h[:, None], new_error)
        faint &= np.abs(new) <= noise
        best[rows] = slope = np.where(better, np.where(faint, 0, new), slope)
        error[rows] = off = np.where(better, new_error, off)
        stale[rows] = idle = np.where(better, 0, stale[rows] + 1)
        done[rows] |= (
            (off <= 1e-11 * np.abs(slope))
            | ((idle >= 1) & (off <= noise))
            | ((idle >= 3) & (off <= 1e-6 * np.abs(slope)))
        )
        going = ~done[rows].all(axis=1) & (h > 8 * _EPS * reach[rows])
        if not going.any():
            break
        rows, table = rows[going], [column[going] for column in table]
    return best, error
