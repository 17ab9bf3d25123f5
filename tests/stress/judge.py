"""Judging a design without the product: its value and certificate recomputed, and a CVXPY rival."""

import itertools

import cvxpy as cp
import numpy as np

import optdesign as od
from stress import losses, problems

Z = 1.959963984540054


def variance(factors, counts, U, tolerance=1e-7):
    """trace(U' M⁻ U) as a least-norm problem, or det(M)^(-1/k)."""
    rows = (factors * np.sqrt(counts)[:, None, None]).reshape(-1, factors.shape[2])
    scale = np.linalg.norm(rows, axis=0).clip(1e-30)
    if U is None:
        values = np.linalg.svd(rows / scale, compute_uv=False)
        return (
            np.exp(-2 * np.log(values * scale).mean())
            if len(values) == len(scale) and values[-1] > 1e-13
            else np.inf
        )
    z = np.linalg.lstsq((rows / scale).T, U / scale[:, None], rcond=1e-13)[0]
    miss = np.linalg.norm(rows.T @ z - U, axis=0)
    return (z**2).sum() if (miss <= tolerance * np.linalg.norm(U, axis=0)).all() else np.inf


def spans(case):
    ends = np.cumsum([len(term.truth.costs) for term in case.terms])
    return [slice(end - len(term.truth.costs), end) for end, term in zip(ends, case.terms)]


def objective(case, counts, scales=None, tolerance=1e-7):
    total = 0
    for term, share, span in zip(case.terms, case.shares, spans(case)):
        each = np.array(
            [variance(term.truth.factors(p), counts[span], term.U, tolerance) for p in term.points]
        )
        each = each / (1 if scales is None else scales)
        total += share**2 * (each.max() if term.weights is None else each @ term.weights)
    return total


def rival(case, budget, scales=None, ceilings=None):
    """CVXPY's design, or None if it has no accurate one."""
    unit = budget / case.costs
    v, constraints, total = cp.Variable(len(unit), nonneg=True), [], 0
    for term, share, span in zip(case.terms, case.shares, spans(case)):
        groups = [term.U] if ceilings is None else [term.U[:, [j]] for j in range(2)]
        bounds = []
        for i, (p, U) in enumerate((p, U) for p in term.points for U in groups):
            factors = term.truth.factors(p) * np.sqrt(unit[span])[:, None, None]
            count, height, k = factors.shape
            _, values, right = np.linalg.svd(factors.reshape(-1, k), full_matrices=False)
            basis = (right.T / values.clip(1e-300))[:, values > 1e-12 * values[0]]
            white = factors @ basis
            if U is None:
                matrices = (white.swapaxes(1, 2) @ white).reshape(count, -1)
                bounds.append(-cp.log_det(cp.reshape(matrices.T @ v, (k, k), order="C")))
                continue
            size = np.linalg.norm(basis.T @ U)
            z, tau = cp.Variable((count * height, U.shape[1])), cp.Variable(count)
            sides = cp.hstack(
                [
                    2 * cp.reshape(z, (count, -1), order="C"),
                    cp.reshape(tau - v[span], (count, 1), order="C"),
                ]
            )
            constraints += [
                white.reshape(count * height, -1).T @ z == basis.T @ U / size,
                cp.SOC(tau + v[span], sides, axis=1),
            ]
            bounds.append(cp.sum(tau) * size**2 / (1 if scales is None else scales[i]))
        if ceilings is None:
            total += share**2 * (
                cp.max(cp.hstack(bounds))
                if term.weights is None
                else term.weights @ cp.hstack(bounds)
            )
    if len(case.b):
        constraints.append(case.A * unit / np.abs(case.b)[:, None] @ v <= np.sign(case.b))
    if ceilings is None:
        size = 1 if case.kind == "D" else objective(case, unit, scales)
        problem = cp.Problem(cp.Minimize(total / size), [*constraints, cp.sum(v) <= 1])
    else:
        problem = cp.Problem(
            cp.Minimize(cp.sum(v)), constraints + [b / c <= 1 for b, c in zip(bounds, ceilings)]
        )
    losses.solved(problem)
    if v.value is None:
        return None
    counts = np.maximum(v.value, 1e-13) * unit
    return counts if (case.A @ counts <= case.b + 1e-7 * np.abs(case.b)).all() else None


def recomputed_bound(case, design, budget, ceilings):
    """The recipe of docs/mathematics.md, on our own factors."""
    certificate, level, gains = design.certificate, 0, np.zeros(len(case.costs))
    for witness in certificate.witnesses:
        i = int((witness.stratum or "d0")[1:])
        truth = case.terms[i].truth
        for p, weight, u, x in zip(witness.points, witness.weights, witness.u, witness.x):
            x = x * truth.units[:, None]
            gains[spans(case)[i]] += weight * ((truth.factors(p) @ x) ** 2).sum(axis=(1, 2))
            if case.kind == "D":
                level += weight * np.sqrt(len(x)) * np.exp(np.linalg.slogdet(x)[1] / len(x))
            else:
                level += weight * (u / truth.units[:, None] * x).sum()
    y = np.abs(certificate.limit_prices)
    charge = certificate.cost_price * case.costs + y @ case.A
    size = certificate.cost_price * case.costs + y @ np.abs(case.A)
    assert (gains <= charge + 1e-7 * size + 1e-12 * (gains @ case.example) / case.example).all(), (
        "a pattern is worth more than it is charged"
    )
    if ceilings is None:
        return level**2 / (certificate.cost_price * budget + y @ case.b)
    needed = level**2 / (np.array(certificate.margin_prices) @ ceilings * 4) if level else 0
    return (needed - y @ case.b) / certificate.cost_price


def flat(case, design):
    parts = design.strata if case.kind == "strata" else {None: design}
    return np.array(
        [parts[stratum].counts.get(pattern, 0) for stratum, pattern in case.names], float
    )


def judge(seed):
    """One word for how the problem went. Raises AssertionError on a wrong answer."""
    case = problems.case(seed)
    budget, term = case.costs @ case.example, case.terms[0]
    request, ceilings, scales = {"budget": budget}, None, None
    estimable = objective(case, case.example) < np.inf

    def each(counts):
        return np.array(
            [variance(term.truth.factors(term.points[0]), counts, u[:, None]) for u in term.U.T]
        )

    if case.kind == "goals":
        ceilings = each(case.example) * 1.01 if estimable else np.ones(2)
        # Doubled, as a margin above 1 on a plain share is taken for a percentage.
        request = {
            "margin": [
                od.Margin(2 * Z * c**0.5, target=2 * u * term.truth.units)
                for c, u in zip(ceilings, term.U.T)
            ]
        }
    try:
        design = case.criterion.solve(**request, limits=case.limits)
    except od.NotEstimableError:
        assert not estimable, "refused a target that can be estimated"
        return "not estimable"
    except od.ConvergenceError:
        return "ConvergenceError"
    assert estimable, "solved for a target that cannot be estimated"

    if case.kind == "relative":
        each_point = (term.truth.factors(p) for p in term.points)
        low, high = (
            np.array([losses.local_optimum("trace", f, case.costs, term.U) for f in each_point]).T
            / budget
        )
        counts = flat(case, design)
        assert objective(case, counts, high) <= design.value * (1 + 1e-6), "the ratio is too low"
        assert not low.all() or design.value <= objective(case, counts, low) * (1 + 1e-6)
        if (high > low * (1 + 3e-7)).any():
            return "certified; CVXPY's local optima were too rough to say more"
        scales = high
    if term.box is not None:  # the worst point must be in the box, and no other may be worse
        others = np.random.default_rng(0).uniform(*term.box, (20, len(term.box[0])))
        worst = design.worst_case.points
        assert ((term.box[0] - 1e-12 <= worst) & (worst <= term.box[1] + 1e-12)).all()
        others = np.vstack([others, list(itertools.product(*zip(*term.box)))])
        others = others[others.sum(axis=1) < 1]
        for p in others:
            there = variance(term.truth.factors(np.maximum(p, 1e-12)), flat(case, design), term.U)
            assert there <= design.value * (1 + 1e-6), "the worst case is understated"
        term.points = np.vstack([worst, others[:3]])

    def measure(counts):
        return objective(case, counts, scales) if ceilings is None else case.costs @ counts

    def reported(result):
        if case.kind == "D":
            return np.exp(
                result.value / len(term.truth.units) + 2 * np.log(term.truth.units).mean()
            )
        return result.value if ceilings is None else result.cost

    def check_feasible(counts, tolerance):
        assert counts.min() >= 0
        assert (case.A @ counts <= case.b + tolerance * np.abs(case.b)).all(), "a limit is broken"
        if ceilings is None:
            assert case.costs @ counts <= budget * (1 + tolerance), "over the budget"
        else:
            assert (each(counts) <= ceilings * (1 + 1e-7)).all(), "a margin is missed"

    counts = flat(case, design)
    check_feasible(counts, 2e-9)
    value = measure(counts)
    assert np.isclose(reported(design), value, 1e-6, 0), f"value {reported(design)}, truly {value}"
    bound = recomputed_bound(case, design, budget, ceilings) * (
        budget if case.kind == "relative" else 1
    )
    assert design.efficiency >= 1 - 1e-6
    dust = (counts > 0) & (counts * case.costs < 1e-9 * design.cost) & ~(case.A < 0).any(axis=0)
    for t in np.flatnonzero(dust) if ceilings is None else ():  # each must be needed
        without = objective(case, counts * (np.arange(len(counts)) != t), scales, tolerance=1e-14)
        assert without > value * (1 + 1e-12), "the design has dust"
    assert bound >= value * (design.efficiency - 5e-7), (
        f"the certificate shows only {bound / value}"
    )

    try:
        plan = design.round()
    except od.InfeasibleError:
        assert case.limits or budget < case.costs.sum(), "found no plan on an ample budget"
    else:
        whole = flat(case, plan)
        check_feasible(whole, 1e-13)
        assert (whole == whole.round()).all()
        assert measure(whole) <= reported(plan) * (1 + 1e-6), "the plan's value is understated"

    other = rival(case, budget, scales, ceilings)
    if other is None or (ceilings is not None and (each(other) > ceilings * (1 + 1e-7)).any()):
        return "certified; CVXPY failed"
    # CVXPY oversteps the budget and the limits slightly; charge it for that, to first order.
    prices = np.abs([design.certificate.cost_price, *design.certificate.limit_prices])
    over = np.append(
        case.costs @ other - budget if ceilings is None else 0, case.A @ other - case.b
    )
    ratio = measure(other) / value + prices @ over.clip(0) / (
        prices[0] * value if ceilings is not None else prices @ np.append(budget, case.b)
    )
    assert ratio >= 1 - 1e-5, f"CVXPY does better, by a factor {ratio}"
    return "certified; CVXPY agrees" if ratio <= 1 + 1e-4 else "certified; CVXPY did worse"
