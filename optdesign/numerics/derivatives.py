"""Derivatives of users' code, without ever leaving the model's domain.

Complex steps fail on `math.exp` and `abs`, central differences fail on the edge, and no one step
suits every unit. So each entry is extrapolated from one-sided differences (Ridders' method),
halving the step until that entry settles.
"""

from collections.abc import Callable

import numpy as np

from optdesign.errors import ModelError
from optdesign.numerics.domain import Domain
from optdesign.validate import Array

_EPS = float(np.finfo(float).eps)
_FIRST = 2.0**-6  # of a parameter's size
_ODD = 791_543 / 2**20  # few bits, so steps are exact; not round, so they miss periods and kinks
_TAINT = np.sqrt(np.arange(2, 9))[:, None, None]  # stand-ins for failures, which never cancel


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
        step, first = _first_step(change, domain.room(origins, flat), np.abs(base))
        reach = (np.abs(origins) / np.where(flat == 0, np.inf, np.abs(flat))).max(axis=1)
        slopes, errors, steepest = _extrapolate(change, step, first, np.abs(base), reach)
        largest = steepest.reshape(count, k).max(axis=1).repeat(k)
        settled = (
            errors <= np.maximum(1e-6 * largest, 1e-10 * size / np.minimum(step, _FIRST))[:, None]
        )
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
    axes = _ODD * 2 ** np.floor(np.log2(size))[:, :, None] * np.eye(points.shape[1])
    up, down = (domain.room(points[:, None], sign * axes) for sign in (1, -1))
    directions = np.where(((up >= down) | (up > 1))[..., None], axes, -axes)
    cornered = np.maximum(up, down) < 1e-4
    if len(domain.b) and cornered.any():
        inward = domain.centre - points
        axes = np.where((inward >= 0)[..., None], axes, -axes)
        reach = np.minimum(domain.room(domain.centre, axes), 1)[..., None]
        directions = np.where(cornered[..., None], inward[:, None] + reach * axes / 2, directions)
    return directions


def _first_step(
    change: Callable[[Array, Array], Array], room: Array, base: Array
) -> tuple[Array, Array]:
    """A step long enough for the change to stand clear of rounding error, and that change."""
    step = np.minimum(_FIRST, 2 ** np.floor(np.log2(room / 2)))
    rows = np.arange(len(step))
    first = change(rows, step)
    for _ in range(8):
        faint = (np.abs(first[rows]) <= 1e-4 * base[rows]).all(axis=1)
        rows = rows[faint & (32 * step[rows] <= room[rows])]
        if not rows.size:
            break
        longer = change(rows, 16 * step[rows])
        usable = (np.abs(longer) <= 0.1 * base[rows]).all(axis=1)
        rows = rows[usable]
        step[rows], first[rows] = 16 * step[rows], longer[usable]
    return step, first


def _weights(depth: int) -> Array:
    """Neville's table on `depth` halving steps, as weights: estimates, then their errors."""
    row: list[Array] = []
    for quotient in np.eye(depth):
        above, row = row, [quotient]
        for order, entry in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - entry) / (2**order - 1))
    return np.array([row[1:], np.subtract(row[1:], above)])


_WEIGHTS = {depth: _weights(depth) for depth in (5, 7)}


def _extrapolate(
    change: Callable[[Array, Array], Array], step: Array, first: Array, base: Array, reach: Array
) -> tuple[Array, Array, Array]:
    """Each entry's best estimate and its error; and for each row, the steepest chord seen."""
    steepest = np.zeros(len(step))
    best, error = np.zeros_like(first), np.full_like(first, np.inf)
    done, stale = np.zeros(first.shape, bool), np.zeros(first.shape, int)
    rows, h, quotients = np.arange(len(step)), step, (first / step[:, None])[None]
    for more in [4] + [2] * 33:
        steps = h / 2.0 ** np.arange(1, more + 1)[:, None]
        fresh = change(np.tile(rows, more), steps.ravel()).reshape(more, len(rows), -1)
        quotients, h = np.concatenate([quotients, fresh / steps[..., None]])[-7:], steps[-1]
        finite = np.where(np.abs(quotients) < 1e250, quotients, 1e280 * _TAINT[: len(quotients)])
        steepest[rows] = np.fmax(steepest[rows], np.fmax.reduce(np.abs(quotients), axis=(0, 2)))
        estimates, spread = _WEIGHTS[len(finite)] @ finite.reshape(len(finite), -1)
        pick = np.abs(spread).argmin(axis=0), np.arange(spread.shape[1])
        new, new_error = (a[pick].reshape(len(rows), -1) for a in (estimates, np.abs(spread)))

        own = 32 * _EPS * base[rows] / h[:, None]
        noise, slope, off = own.max(axis=1, keepdims=True), best[rows], error[rows]
        rough = off > np.maximum(1e-3 * np.abs(slope), noise)
        better = ~done[rows] & (new_error < 1e250) & ((new_error < off) | rough)
        # A slope that rounding error alone could explain is zero, and must not add to the rank.
        faint = np.abs(new) <= np.minimum(np.maximum(own, new_error), noise)
        best[rows] = slope = np.where(better, np.where(faint, 0, new), slope)
        error[rows] = off = np.where(better, new_error, off)
        stale[rows] = idle = np.where(better, 0, stale[rows] + 1)
        done[rows] |= (off <= np.maximum(1e-10 * np.abs(slope), own / 4)) | np.where(
            idle > 1, off <= np.maximum(1e-6 * np.abs(slope), noise), (idle > 0) & (off <= noise)
        )
        going = ~done[rows].all(axis=1) & (h > 16 * _EPS * reach[rows])
        if not going.any():
            break
        rows, h, quotients = rows[going], h[going], quotients[:, going]
    return best, error, steepest
