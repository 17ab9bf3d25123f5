"""Small plans in field sizes, with limits and margins in every stratum, judged by brute force."""

import itertools

import cvxpy as cp
import numpy as np

import optdesign as od
import peers
from stress.judge import Z, variance
from stress.losses import solved


def draw(rng):
    """A model with three patterns, their costs, and a function from p to their factors."""
    se, sp = rng.uniform(0.6, 0.99, (2, 2))
    prices = rng.integers(2, 9, 2).astype(float)
    assays = [
        od.Assay(name, cost=prices[j], sensitivity=se[j], specificity=sp[j], detects=[name.lower()])
        for j, name in enumerate("AB")
    ]
    tables, costs = peers.panel_tables(
        np.where(np.eye(2, 3, dtype=bool), se[:, None], 1 - sp[:, None]), prices
    )
    information = lambda p: peers.mixture_information(tables, p[None])[0]  # noqa: E731
    return od.PanelModel(["a", "b", "neither"], assays), costs, information


def variances(information, plans, u):
    """Patterns A and B have rank one, so a target of both states needs M to be regular."""
    M = np.tensordot(plans, information, 1)
    regular = (plans[:, 2] > 0) | (plans[:, :2] > 0).all(axis=1)
    result = np.full(len(plans), np.inf)
    result[regular] = np.linalg.inv(M[regular]) @ u @ u
    return result


def fractional_rival(each, shares, costs, u, budget, floor, ceiling):
    """CVXPY's least variance under a budget, or least cost without one; None if it finds none."""
    n = cp.Variable((len(each), 3), nonneg=True)
    own = [cp.matrix_frac(u, sum(n[i, t] * F[t] for t in range(3))) for i, F in enumerate(each)]
    constraints = [cp.sum(n, axis=1) >= floor, *(v <= ceiling for v in own if ceiling < np.inf)]
    aim = cp.sum(n @ costs)
    if budget:
        aim, constraints = shares**2 @ cp.hstack(own), [*constraints, aim <= budget]
    problem = cp.Problem(cp.Minimize(aim), constraints)
    return problem.value if solved(problem) and problem.status == "optimal" else None


def best_whole(each, shares, costs, u, sizes, money, floor, ceiling, minimise_cost):
    """Over every plan that costs at most `money`, by dynamic programming on the whole costs."""
    step, at_least = sizes
    counts = [
        [0, *(n for n in range(step, int(money // c) + 1, step) if n >= at_least)] for c in costs
    ]
    plans = np.array(list(itertools.product(*counts)), float)
    plans = plans[(plans @ costs <= money) & (plans.sum(axis=1) >= floor)]
    least = np.append(0, np.full(int(money), np.inf))  # the least variance at each exact cost
    for information, share in zip(each, shares):
        values, own = variances(information, plans, u), np.full(len(least), np.inf)
        ok = values <= ceiling
        np.minimum.at(own, (plans[ok] @ costs).astype(int), share**2 * values[ok])
        least = np.array([(least[: c + 1] + own[c::-1]).min() for c in range(len(least))])
    return min(np.flatnonzero(least < np.inf), default=np.inf) if minimise_cost else least.min()


def judge(seed):
    """One word for how the problem went. Raises AssertionError on a wrong answer."""
    rng = np.random.default_rng(seed)
    model, costs, information = draw(rng)
    count = rng.integers(1, 4)
    points, shares = rng.dirichlet([2, 2, 5], count)[:, :2], rng.dirichlet(np.full(count, 3))
    each, u = [information(p) for p in points], rng.uniform(3, 9, 2)
    criterion = od.Stratified(
        od.Stratum(f"d{i}", shares[i], od.COptimal(model, p, u)) for i, p in enumerate(points)
    )
    sizes = int(rng.choice([1, 1, 2, 5])), int(rng.choice([1, 1, 3, 8]))
    money = float((rng.integers(2, 25) + 4 * count) * costs[2])
    floor = int(rng.choice([0, 0, rng.integers(5, 20)]))
    kind = ("budget", "margins", "both")[seed % 3]
    even = np.array([0, 0, money / count / costs[2]])
    usual = max(variance(peers.roots(own), even, u[:, None]) for own in each)
    ceiling = np.inf if kind == "budget" else usual * rng.uniform(0.7, 1.5)
    budget = None if kind == "margins" else money
    margin = None if kind == "budget" else od.Margin(Z * ceiling**0.5, per_stratum=True)
    limits = [od.Limit(at_least=floor, per_stratum=True)] if floor else []

    rival = fractional_rival(each, shares, costs, u, budget, floor, ceiling)
    try:
        design = criterion.solve(budget, margin=margin, limits=limits)
    except od.ConvergenceError:
        return "ConvergenceError"
    except od.InfeasibleError:
        assert rival is None, "refused a request that CVXPY meets"
        return "rightly refused"
    found = design.variance if budget else design.cost
    assert rival is None or np.isclose(found, rival, 1e-4, 0), f"{found}, but CVXPY has {rival}"

    def best(money):
        return best_whole(each, shares, costs, u, sizes, money, floor, ceiling, not budget)

    try:
        plan = design.round(step=sizes[0], at_least=sizes[1])
    except od.ConvergenceError:
        return "ConvergenceError"
    except od.InfeasibleError:
        assert budget and best(money) == np.inf, "refused a plan that exists"
        return "rightly refused"
    n = np.array(
        [[own.counts.get(t.name, 0) for t in model.patterns] for own in plan.strata.values()]
    )
    values = np.array([variances(own, row[None], u)[0] for own, row in zip(each, n)])
    assert (n % sizes[0] == 0).all() and ((n == 0) | (n >= sizes[1])).all(), "not in field sizes"
    assert (n.sum(axis=1) >= floor).all() and (n @ costs).sum() <= (budget or np.inf)
    assert (values <= ceiling * (1 + 1e-9)).all(), "a margin is missed"
    assert np.isclose(plan.variance, shares**2 @ values, 1e-9, 0), "the variance is wrong"
    achieved, least = (plan.variance, best(money)) if budget else (plan.cost, best(plan.cost))
    assert achieved >= least * (1 - 1e-9) and plan.efficiency <= least / achieved * (1 + 1e-9)
    if achieved <= least * (1 + 1e-9):
        return "the best plan"
    return "within 0.5% of the best" if achieved <= least * 1.005 else "further from the best"
