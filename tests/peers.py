"""Reference solutions that share no code with the product: NumPy, CVXPY and HiGHS."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

# P(positive) by assay (RAT, RTPCR, IgG) and state, from Athreya et al., Tables 1 and 2.
PAPER = np.array([[0.5, 0.025, 0.5, 0.025], [0.95, 0.03, 0.95, 0.03], [0.023, 0.921, 0.921, 0.023]])


def panel_tables(positive, prices):
    """Each subset's P(outcome given state), shape (outcomes, states), and its cost."""
    tables, costs = [np.ones((1, positive.shape[1]))], [0.0]
    for rate, price in zip(positive[::-1], prices[::-1]):
        tables += [np.vstack([table * (1 - rate), table * rate]) for table in tables]
        costs += [cost + price for cost in costs]
    return tables[1:], np.array(costs[1:])


def mixture_information(tables, points):
    """Shape (..., patterns, k, k), for one point or for rows of them."""
    shares = np.concatenate([points, 1 - np.sum(points, axis=-1, keepdims=True)], axis=-1)
    slopes = [table[:, :-1] - table[:, -1:] for table in tables]
    each = [(d.T / (shares @ t.T)[..., None, :]) @ d for d, t in zip(slopes, tables)]
    return np.stack(each, axis=-3)


def roots(information):
    values, vectors = np.linalg.eigh(information)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]).swapaxes(-1, -2)


def local(information, costs, u):
    """The least variance times budget: Elfving's dual, as one vectorised cone."""
    count, k, _ = information.shape
    factors = roots(information / costs[:, None, None]).reshape(-1, k)
    scale = np.abs(factors).max()
    x = cp.Variable(k)
    cone = cp.SOC(np.ones(count), cp.reshape(factors / scale @ x, (count, k), order="C"), axis=1)
    return (cp.Problem(cp.Maximize(u @ x), [cone]).solve(solver=cp.CLARABEL) / scale) ** 2


def reused(count, u):
    """`local`, compiled once with the factors as a parameter."""
    factors, x = cp.Parameter((count * len(u), len(u))), cp.Variable(len(u))
    cone = cp.SOC(np.ones(count), cp.reshape(factors @ x, (count, len(u)), order="C"), axis=1)
    problem = cp.Problem(cp.Maximize(u @ x), [cone])

    def solve(information, costs):
        rows = roots(information / costs[:, None, None]).reshape(-1, len(u))
        factors.value = rows / np.abs(rows).max()
        return (problem.solve(solver=cp.CLARABEL) / np.abs(rows).max()) ** 2

    return solve


def stacked(information, costs, u):
    """The same for equal strata, with a block for each in one cone."""
    strata, count, k, _ = information.shape
    factors = roots(information / (costs / costs.mean())[:, None, None]).reshape(strata, -1, k)
    matrix = sp.bsr_matrix((factors, np.arange(strata), np.arange(strata + 1))).tocsr()
    x = cp.Variable(strata * k)
    cone = cp.SOC(np.ones(strata * count), cp.reshape(matrix @ x, (-1, k), order="C"), axis=1)
    problem = cp.Problem(cp.Maximize(np.tile(u, strata) @ x), [cone])
    return (problem.solve(solver=cp.CLARABEL) / strata) ** 2 * costs.mean()


def bayesian(information, costs, u):
    """The least mean variance times budget over equally likely scenarios; one cone again."""
    points, count, k, _ = information.shape
    factors = roots(information / (costs / costs.mean())[:, None, None])
    i, t, r, j = np.indices(factors.shape).reshape(4, -1)
    matrix = sp.csr_matrix((factors.ravel(), ((t * points + i) * k + r, i * k + j)))
    x = cp.Variable(points * k)
    stacked = cp.reshape(matrix @ x, (count, points * k), order="C")
    problem = cp.Problem(
        cp.Maximize(np.tile(u, points) @ x), [cp.SOC(np.ones(count), stacked, axis=1)]
    )
    return problem.solve(solver=cp.CLARABEL) ** 2 / points * costs.mean()


def game(tables, costs, u, low, high):
    """The least worst-case variance times budget on a box: one cone programme in (x, p)."""
    table = np.vstack(tables)
    slopes = table[:, :-1] - table[:, -1:]
    owner = np.repeat(np.eye(len(tables)), [len(t) for t in tables], axis=1)
    x, p, s = cp.Variable(len(u)), cp.Variable(len(u)), cp.Variable(len(table))
    chances = table[:, -1] + slopes @ p
    constraints = [
        cp.SOC(s + chances, cp.vstack([2 * slopes @ x, s - chances])),
        owner @ s <= costs / costs.mean(),
        p >= low,
        p <= high,
        cp.sum(p) <= 1,
    ]
    return cp.Problem(cp.Maximize(u @ x), constraints).solve(solver=cp.CLARABEL) ** 2 * costs.mean()


def elfving(rows, u):
    """The same for single rows of unit cost, as a linear programme."""
    return linprog(np.ones(2 * len(rows)), A_eq=np.hstack([rows.T, -rows.T]), b_eq=u).fun ** 2


def variance(information, counts, u):
    """u' M⁻ u, or infinity."""
    total = np.tensordot(counts, information, 1)
    x = np.linalg.lstsq(total, u, rcond=1e-11)[0]
    return float(np.sum(u * x)) if np.allclose(total @ x, u, atol=1e-7) else np.inf


def whole_plans(costs, budget):
    """Every plan to which no unit can be added."""
    plans = np.zeros((1, 0))
    for t, cost in enumerate(costs):
        room = ((budget - plans @ costs[:t]) // cost).astype(int)
        units = list(itertools.chain.from_iterable(range(n + 1) for n in room))
        plans = np.column_stack([plans.repeat(room + 1, axis=0), units])
    return plans[budget - plans @ costs < costs.min()]


def two_by_two_determinants(information, weights=None):
    """The least mean log determinant over points, or with no weights the least worst one.

    For k = 2, t² <= det M is one small cone, which is far quicker than `log_det`.
    """
    scale = np.sqrt(information.mean(axis=(0, 1)).diagonal())
    scaled = information / np.outer(scale, scale)
    n = cp.Variable(information.shape[1], nonneg=True)
    t = cp.Variable(len(information)) if weights is not None else cp.Variable()
    a, b, c = scaled[..., 0, 0], scaled[..., 0, 1], scaled[..., 1, 1]
    sides = cp.vstack(
        [(2 * b) @ n, (a - c) @ n, 2 * t * np.ones(len(information)) if weights is None else 2 * t]
    )
    aim = t if weights is None else weights @ cp.log(t)
    problem = cp.Problem(cp.Maximize(aim), [cp.SOC((a + c) @ n, sides), cp.sum(n) == 1])
    value = problem.solve(solver=cp.CLARABEL)
    return -2 * (np.log(value) if weights is None else value) - 2 * np.log(scale).sum()
