"""A primal-dual Newton method for the budget alone, batched over many small problems.

It minimises f(v) + Σ v over v >= 0, where f is the objective or -log det M. As f is homogeneous,
v / Σ v is then the optimal split of any budget. Nothing here is trusted: callers certify the
result and fall back on Clarabel.
"""

import numpy as np

from optdesign.core.information import transpose
from optdesign.validate import Array


def split_budget(
    matrices: Array, targets: Array | None, unseen: Array
) -> tuple[Array, Array, Array]:
    """Budget fractions, their dual slacks, and x = M⁻¹U (or a root of M⁻¹, without targets).

    Args:
        matrices: (problems, points, patterns, k, k), per unit cost and whitened.
        targets: (problems, points, k, m).
        unseen: (problems, points, k): coordinates in which matrices and targets are all zero.
    """
    count, points, patterns, k, _ = matrices.shape
    size = 1.0 if targets is None else np.sqrt((targets**2).sum(axis=(1, 2, 3), keepdims=True))
    U = None if targets is None else targets / size
    filler = unseen[..., None] * np.eye(k) if unseen.any() else None
    state = np.empty((count, 2, patterns))  # v and its slack
    state[:, 0], state[:, 1] = (k if U is None else 1.5) / patterns, 0.5
    final, x_final = state.copy(), np.zeros((count, points, k, k if U is None else U.shape[-1]))
    best, active, eye = np.full(count, np.inf), np.arange(count), np.arange(patterns)

    for iteration in range(80):
        n, v, s = len(active), state[:, 0], state[:, 1]
        M = (v[:, None, None] @ matrices.reshape(n, points, patterns, -1)).reshape(n, points, k, k)
        try:
            root = _inverse_root(M if filler is None else M + filler)
            x = transpose(root) if U is None else transpose(root) @ (root @ U)
            Y = (matrices.reshape(n, points, -1, k) @ x).reshape(n, points, patterns, -1)
            gains = (Y @ x.reshape(n, points, -1, 1)).sum(axis=(1, 3))
            spent, products = v.sum(axis=1), (v * s).sum(axis=1)
            gap = 1 - (v * gains).sum(axis=1) / (gains.max(axis=1) * spent)
            error = np.maximum(gap * 1e-2, products / spent)
            if error.min() < 1e-6 or iteration > 30:
                better = error < best[active]
                kept = active[better]
                best[kept], final[kept], x_final[kept] = error[better], state[better], x[better]
                going = best[active] > 1e-12 * (1 if iteration < 30 else 100)
                if not going.any():
                    break
                if not going.all():
                    active, state, matrices = active[going], state[going], matrices[going]
                    U, filler = (a if a is None else a[going] for a in (U, filler))
                    root, Y, gains, products, spent = (
                        a[going] for a in (root, Y, gains, products, spent)
                    )
                    n, v, s = len(active), state[:, 0], state[:, 1]
            Y = transpose(Y.reshape(n, points, patterns, k, -1)).reshape(n, points, -1, k)
            Z = (
                (Y @ transpose(root))
                .reshape(n, points, patterns, -1)
                .swapaxes(1, 2)
                .reshape(n, patterns, -1)
            )
            hessian = (Z if U is None else 2 * Z) @ transpose(Z)
            hessian[:, eye, eye] += s / v
            state = _step(hessian, gains - 1, state, products, spent)
        except np.linalg.LinAlgError:
            break
    spent = final[:, :1].sum(axis=2)
    return final[:, 0] / spent, final[:, 1], x_final


def _step(hessian: Array, excess: Array, state: Array, products: Array, spent: Array) -> Array:
    """Mehrotra's predictor and corrector."""
    v, s = state[:, 0], state[:, 1]
    change = np.empty_like(state)  # relative to the state
    change[:, 0] = np.linalg.solve(hessian, excess[..., None])[..., 0] / v
    change[:, 1] = -1 - change[:, 0]
    length = -1 / np.minimum(change.min(axis=(1, 2)), -1)[:, None]
    both = v * s
    curve = both * change[:, 0] * change[:, 1] * length
    shrink = 1 - length[:, 0] + (curve * length).sum(axis=1) / products
    aim = np.maximum(shrink**2 * products, 2e-14 * spent)[:, None] / v.shape[1] - curve
    change[:, 0] = np.linalg.solve(hessian, (excess + aim / v)[..., None])[..., 0] / v
    change[:, 1] = aim / both - 1 - change[:, 0]
    reach = 1 - np.minimum(np.maximum(products / spent, 1e-4), 0.05)
    length = reach / np.maximum(-change.min(axis=(1, 2)), reach)
    return state * (1 + length[:, None, None] * change)


def _inverse_root(M: Array) -> Array:
    """L⁻¹, where L L' = M."""
    k = M.shape[-1]
    if M.size < 100 * k**3:
        return np.linalg.inv(np.linalg.cholesky(M))
    # LAPACK's overhead dominates on thousands of tiny matrices, so eliminate across them all.
    work = np.zeros((k, 2 * k, M.size // k**2))
    work[:, :k] = M.reshape(-1, k, k).transpose(1, 2, 0)
    work[:, k:] = np.eye(k)[..., None]
    for j in range(k):
        work[j] /= np.sqrt(np.maximum(work[j, j], 1e-30))
        work[j + 1 :] -= work[j, j + 1 : k, None] * work[j]
    return np.ascontiguousarray(work[:, k:].transpose(2, 0, 1)).reshape(M.shape)
