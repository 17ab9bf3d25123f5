"""A short cut for one small problem: Newton's method with an active set.

It takes a third of the time of an interior-point method, but only finds an optimum that is
unique and not singular. Otherwise it declines, and callers certify whatever it returns.
"""

import numpy as np

from optdesign.validate import Array

PATTERNS, OUTCOMES = 16, 300


def saddle(
    rows: Array, sizes: Array, costs: Array, u: Array, tilt: Array
) -> tuple[Array, Array, Array] | None:
    """Minimise over counts of cost 1, and maximise over z in a cube, u'M⁻¹u.

    Row y adds count * row row' / (1 + tilt[y] @ z) to M. Returns the counts, z and M⁻¹u.
    """
    T, cube = len(costs), tilt.shape[1]
    if T > PATTERNS or len(rows) > OUTCOMES:
        return None
    # w is the budget fractions and then z. With a price of 1 on the fractions, their sum is free.
    eye = np.eye(T + cube)
    price = eye[:T].sum(axis=0)
    sign, low, high = 2 * price - 1, price - 1, 1 + 1e100 * price
    w, free, pinned, damping = price * (0.8 / T), low < high, low, 0.05
    rates = np.empty((T + cube, len(rows)))
    rates[:T] = owner = eye[:T, :T].repeat(sizes, axis=1) / costs[:, None]
    columns, scale, chances = rows.T, 0.0, 1.0
    for _ in range(16):
        weights = w[:T] @ owner
        if cube:
            chances = 1 + tilt @ w[T:]
            if not chances.min() > 1e-6:
                return None
            weights /= chances
            rates[T:] = tilt.T * -weights
        M = columns * weights @ rows
        try:
            inverse = np.linalg.inv(M)
            if not 0 < inverse.diagonal() @ M.diagonal() < 1e7:
                return None
            x = inverse @ u
            scale = scale or (1.25 / (u @ x)) ** 0.5
            scores = rows @ x * scale
            ratios = scores / chances
            slopes = rates * ratios
            force, cross = price - sign * (slopes @ scores), slopes @ rows
            hessian = 2 * cross @ inverse @ cross.T
            if cube:
                bend = slopes * ratios @ tilt
                hessian[:, T:] += bend
                hessian[T:] += bend.T
                hessian[T:] *= -1
            hessian += damping * eye
            for _ in range(8):  # block pivoting on the linearised conditions
                step = np.linalg.solve(
                    np.where(free[:, None], hessian, eye), np.where(free, -force, pinned - w)
                )
                new, push = w + step, (force + hessian @ step) * np.where(pinned == low, 1, -1)
                wrong = np.where(free, (new < low) | (new > high), push < 0)
                if True not in wrong.tolist():
                    break
                pinned, free = np.where(free, np.where(new > high, high, low), pinned), free ^ wrong
            else:
                return None
        except np.linalg.LinAlgError:
            return None
        size = max(map(abs, step.tolist()))
        w = np.where(free, new, pinned) if size < 0.2 else w + 0.8 * step
        if size < 1e-9:
            if np.where(free, w, push)[:T].min() < 1e-5:  # a tie, or a weight that may be dust
                return None
            spent = w[:T].sum()
            return w[:T] / (spent * costs), w[T:], x * spent
        damping = min(damping, 0.05 * size * size) + 1e-10
    return None
