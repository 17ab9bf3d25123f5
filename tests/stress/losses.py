"""Objectives apart from the product: each one's loss, the level of any x, and CVXPY's optimum."""

import warnings

import cvxpy as cp
import numpy as np

import optdesign as od

FORMS = ["trace", "determinant", "eigenvalue", "frobenius", "diagonal"]


class Own(od.Objective):
    """Any of the forms, as a user would write it."""

    def __init__(self, form, targets=None):
        super().__init__(targets)
        self.form = form

    def value(self, covariance):
        if self.form == "determinant":
            return np.exp(np.linalg.slogdet(covariance)[1] / len(covariance))
        if self.form == "eigenvalue":
            return np.linalg.eigvalsh(covariance)[-1]
        if self.form == "frobenius":
            return np.linalg.norm(covariance)
        return covariance.trace() if self.form == "trace" else covariance.diagonal().max()


class OwnWithGradient(Own):
    def gradient(self, covariance):
        if self.form == "determinant":
            scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
            return self.value(covariance) * np.linalg.inv(covariance / scale) / scale / len(scale)
        if self.form == "eigenvalue":
            top = np.linalg.eigh(covariance)[1][:, -1]
            return np.outer(top, top)
        if self.form == "frobenius":
            return covariance / np.linalg.norm(covariance)
        if self.form == "trace":
            return np.eye(len(covariance))
        return np.diag(np.arange(len(covariance)) == covariance.diagonal().argmax()) * 1.0


def whitened(factors, U):
    """The factors and targets where equal counts give M = I; None if a target is not estimable."""
    rows = factors.reshape(-1, factors.shape[-1])
    scale = np.linalg.norm(rows, axis=0).clip(1e-30)
    _, values, right = np.linalg.svd(rows / scale, full_matrices=False)
    keep = values > 1e-13 * values[0]
    scaled = U / scale[:, None]
    miss = np.linalg.norm(scaled - right[keep].T @ (right[keep] @ scaled), axis=0)
    basis = right[keep].T / values[keep] / scale[:, None]
    estimable = (miss <= 1e-7 * np.linalg.norm(scaled, axis=0)).all()
    return factors @ basis, basis.T @ U if estimable else None, basis


def volume(W):
    """det(W'W)^(1/s), for columns of any size."""
    return np.exp(2 * np.log(np.abs(np.linalg.qr(W, mode="r").diagonal())).mean())


def loss(form, factors, counts, U):
    W = whitened(factors * np.sqrt(counts)[:, None, None], U)[1]
    if W is None:
        return np.inf
    return volume(W[::-1]) if form == "determinant" else Own(form).value(W.T @ W)


def level(form, U, x):
    """The largest v with loss(M) >= v² / trace(x' M x) for every M, from B = U'x."""
    B = U.T @ x
    if form == "determinant":
        return np.sqrt(len(B) * volume(B.T))
    values = np.linalg.svd(B, compute_uv=False)
    if form != "diagonal":  # a Schatten norm
        return np.linalg.norm(values, {"trace": 1, "eigenvalue": 2, "frobenius": 4 / 3}[form])
    # The largest variance is at least any mean of them, so find the best weights.
    N = cp.Variable((B.shape[1],) * 2, PSD=True)
    limits = [cp.matrix_frac(b / values[0], N) <= 1 for b in B]
    if not solved(cp.Problem(cp.Minimize(cp.trace(N)), limits)):
        return None
    weights = np.array([float(np.ravel(limit.dual_value)[0]) for limit in limits]).clip(0)
    return level("trace", U * np.sqrt(weights / weights.sum()), x)


def solved(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return False
    return problem.status in ("optimal", "optimal_inaccurate")


def bounded(form, factors, U, v):
    """A CVXPY expression at least loss / size, or its logarithm for a determinant.

    Also its constraint, the size, and a function that reads an x from the multiplier.
    """
    white, W, basis = whitened(factors, U)
    k, s = W.shape
    matrices = (white.swapaxes(1, 2) @ white).reshape(len(white), -1) * len(white)
    M = cp.reshape(matrices.T @ v, (k, k), order="C")
    C = cp.Variable((s, s), symmetric=True)
    if form == "determinant":
        Q = np.linalg.qr(W)[0]
        inequality, size, bound = M - Q @ C @ Q.T >> 0, volume(W[::-1]), -cp.log_det(C) / s
    else:
        size = Own(form).value(W.T @ W)
        W = W / np.sqrt(size)
        inequality = cp.bmat([[M, W], [W.T, C]]) >> 0
        atoms = {
            "trace": cp.trace,
            "eigenvalue": cp.lambda_max,
            "frobenius": lambda C: cp.norm(C, "fro"),
        }
        bound = atoms.get(form, lambda C: cp.max(cp.diag(C)))(C)

    def x():
        values, vectors = np.linalg.eigh(inequality.dual_value[:k, :k])
        return basis @ vectors * np.sqrt(values.clip(0))

    return bound, inequality, size * len(white), x


def local_optimum(form, factors, costs, U):
    """Bounds on the least loss for a budget of 1, from CVXPY's design and its multiplier."""
    factors = factors / np.sqrt(costs)[:, None, None]
    v = cp.Variable(len(costs), nonneg=True)
    bound, inequality, _, read = bounded(form, factors, U, v)
    if not solved(cp.Problem(cp.Minimize(bound), [inequality, cp.sum(v) <= 1])):
        return 0, np.inf
    fractions, x = np.maximum(v.value, 1e-13), read()
    low = (level(form, U, x) or 0) ** 2 / ((factors @ x) ** 2).sum(axis=(1, 2)).max()
    return low, loss(form, factors, fractions / fractions.sum(), U)
