"""A short cut for one small problem: Newton's method with an active set.

It takes a third of the time of an interior-point method, but only finds an optimum that is
unique and not singular. Otherwise it declines, and callers certify whatever it returns.
"""

import numpy as np

from optdesign.core.information import Information
from optdesign.validate import Array


def suits(information: Information) -> bool:
    return len(information) <= 16 and information.shape[-2] <= 300


def saddle(
    rows: Array, sizes: Array, costs: Array, u: Array, tilt: Array
) -> tuple[Array, Array, Array] | None:
    """Minimise u'M⁻¹u over counts of cost 1, and maximise it over z in a cube.

    Row y adds count * row row' / (1 + tilt[y] @ z) to M. Returns the counts, z and M⁻¹u.
    """
    try:
        with np.errstate(all="ignore"):
            return _newton(rows, sizes, costs, u, tilt)
    except np.linalg.LinAlgError:
        return None


def _newton(
    rows: Array, sizes: Array, costs: Array, u: Array, tilt: Array
) -> tuple[Array, Array, Array] | None:
    # w is the budget fractions and then z. With a price of 1 on the fractions, their sum is free.
    T, cube = len(costs), tilt.shape[1]
    eye = np.eye(T + cube)
    price = eye[:T].sum(axis=0)
    sign, low, high = 2 * price - 1, price - 1, 1 + 1e100 * price
    w, free, push = price * (0.8 / T), low < high, price
    pinned, outward = low, high / high  # where a variable is held, and the sign of its multiplier
    rates = np.empty((T + cube, len(rows)))
    rates[:T] = owner = eye[:T, :T].repeat(sizes, axis=1) / costs[:, None]
    columns, chances, scale, damping, size = rows.T, 1.0, 0.0, 0.05, 1.0
    for _ in range(16):
        weights = w[:T] @ owner
        if cube:
            chances = 1 + tilt @ w[T:]
            weights /= chances
            rates[T:] = tilt.T * -weights
        M = columns * weights @ rows
        inverse = np.linalg.inv(M)
        if not 0 < inverse.diagonal() @ M.diagonal() < 1e5:
            return None
        x = inverse @ u
        if size < 1e-6:  # the error is now about its square
            unclear = (
                np.where(free, w, push)[:T].min() < 1e-5
            )  # a tie, or a weight that may be dust
            spent = w[:T].sum()
            return (
                None
                if unclear or np.min(chances) < 1e-6
                else (w[:T] / (spent * costs), w[T:], x * spent)
            )
        scale = scale or (1.25 / (u @ x)) ** 0.5
        scores = rows @ (x * scale)
        slopes = rates * (scores / chances)
        force, cross = sign * (slopes @ scores) - price, slopes @ rows
        hessian = cross @ (2 * inverse) @ cross.T
        if cube:
            bend = slopes * (scores / chances) @ tilt
            hessian[:, T:] += bend
            hessian[T:] = -hessian[T:] - bend.T
        hessian += damping * eye
        for _ in range(8):  # block pivoting on the linearised conditions
            step = np.linalg.solve(
                np.where(free[:, None], hessian, eye), np.where(free, force, pinned - w)
            )
            new, push = w + step, (hessian @ step - force) * outward
            wrong = np.where(free, np.minimum(new - low, high - new), push) < 0
            if True not in wrong.tolist():
                break
            pinned, free = np.where(free, np.where(new > high, high, low), pinned), free ^ wrong
            outward = np.where(pinned == low, 1, -1)
        else:
            return None
        size = max(map(abs, step.tolist()))
        w = np.where(free, new, pinned) if size < 0.2 else w + 0.8 * step
        damping = min(damping, 0.05 * size * size) + 1e-10
    return None
