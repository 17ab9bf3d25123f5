"""Linear algebra on a stack of positive definite matrices, with shape (..., k, k).

LAPACK's overhead dominates on thousands of tiny ones, so those are eliminated all together, with
the axis over them last.
"""

from collections.abc import Callable

import numpy as np
import scipy

from optdesign.validate import Array

_MANY = 30  # matrices for each of their rows
_LARGE = 30  # rows
_LEAST_PIVOT = 1e-30


def inverse_cholesky(M: Array) -> Array:
    """L⁻¹, where L L' = M."""
    k = M.shape[-1]
    if M.size < _MANY * k**3:
        return np.linalg.inv(np.linalg.cholesky(M))
    L = _cholesky(M)
    inverse = _forward(L, np.eye(k)[..., None].repeat(L.shape[-1], axis=2))
    return np.ascontiguousarray(inverse.transpose(2, 0, 1)).reshape(M.shape)


def solver(M: Array) -> Callable[[Array], Array]:
    """Gives M⁻¹ b, for M with shape (n, k, k) and b with shape (n, k)."""
    if len(M) == 1 and M.shape[-1] > _LARGE:  # worth factorising once for several b
        factor, failed = scipy.linalg.lapack.dpotrf(M[0].T)
        if not failed:
            return lambda b: scipy.linalg.lapack.dpotrs(factor, b[0])[0][None]
    if M.size < _MANY * M.shape[-1] ** 3:
        return lambda b: np.linalg.solve(M, b[..., None])[..., 0]
    L = _cholesky(M)
    reverse = L[::-1, ::-1].swapaxes(0, 1)  # L' is lower triangular when it is read backwards

    def solve(b: Array) -> Array:
        y = _forward(L, b.T[:, None].copy())
        return _forward(reverse, y[::-1])[::-1, 0].T

    return solve


def _cholesky(M: Array) -> Array:
    """Shape (k, k, matrices). What is above the diagonal means nothing."""
    k = M.shape[-1]
    L = M.reshape(-1, k, k).transpose(1, 2, 0).copy()
    for j in range(k):
        L[j:, j] -= np.einsum("ian,an->in", L[j:, :j], L[j, :j])
        L[j, j] = np.sqrt(np.maximum(L[j, j], _LEAST_PIVOT))
        L[j + 1 :, j] /= L[j, j]
    return L


def _forward(L: Array, B: Array) -> Array:
    """Overwrites B, of shape (k, columns, matrices), with L⁻¹ B."""
    for j in range(len(L)):
        if j:
            B[j] -= np.einsum("an,acn->cn", L[j, :j], B[:j])
        B[j] /= L[j, j]
    return B
