"""Every objective under every uncertainty, and compromises, judged without the product."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import literature
import optdesign as od
from stress import losses, problems

BUILT_IN = {"trace": od.Trace, "determinant": od.Determinant, "eigenvalue": od.Eigenvalue}
WRITTEN = [*((form, None) for form in BUILT_IN), *((form, losses.Own) for form in losses.FORMS)]
WRITTEN += [(form, losses.OwnWithGradient) for form in ("frobenius", "eigenvalue")]
BELIEFS = ["guess", "prior", "scenarios", "relative", "box", "compromise", "guess", "prior"]
COMBINATIONS = list(itertools.product(BELIEFS, WRITTEN))


@dataclass
class Regression:
    """Logistic regression on random rows, or on a polynomial over a grid."""

    model: od.ParametricModel
    costs: np.ndarray
    units: np.ndarray
    rows: np.ndarray
    tables = None

    def factors(self, p):
        return (self.rows / (2 * np.cosh(self.rows @ p / 2))[:, None])[:, None]


def regression(rng, k):
    rows = rng.standard_normal((int(rng.integers(k, 3 * k + 6)), k))
    if rng.random() < 0.4:
        rows = np.vander(np.linspace(-1, 1, rng.choice([9, 41, 201])), k)
    model = literature.Curve(
        [f"b{j}" for j in range(k)],
        range(len(rows)),
        lambda p, _: literature.binary(rows @ p, *rows.T),
    )
    model.fisher = lambda p, pattern: model.information(p)[pattern.setting]
    return Regression(model, np.ones(len(rows)), np.ones(k), rows)


@dataclass
class Member:
    """One criterion. `weights` is None for a worst case."""

    criterion: od.Criterion
    truth: object
    form: str
    logarithmic: bool
    U: np.ndarray
    points: np.ndarray
    weights: np.ndarray | None
    box: tuple | None = None

    def each(self, counts, points=None):
        points = self.points if points is None else points
        return np.array(
            [losses.loss(self.form, self.truth.factors(p), counts, self.U) for p in points]
        )

    def combine(self, each):
        if self.weights is None:
            return each.max()
        each = each.clip(1e-300)  # zero where CVXPY found no local optimum to divide by
        return np.exp(self.weights @ np.log(each)) if self.logarithmic else self.weights @ each


def member(rng, truth, belief, form, written):
    k = len(truth.units)

    def point():
        return rng.normal(size=k) if isinstance(truth, Regression) else problems.point(rng, truth)

    points = np.array([point() for _ in range(1 if belief == "guess" else rng.integers(2, 7))])
    U, targets = np.diag(1 / truth.units), None
    if rng.random() < 0.6:  # often a few parameters, which makes for a singular optimum
        s = int(rng.integers(1, k + 1 + (form != "determinant")))
        U = np.eye(k)[:, rng.permutation(k)[:s]] if rng.random() < 0.5 else rng.normal(size=(k, s))
        targets = U.T * truth.units
    objective = written(form, targets) if written else BUILT_IN[form](targets)
    model, weights, box = truth.model, None, None
    if belief == "guess":
        criterion, weights = od.Optimal(model, points[0], objective=objective), np.ones(1)
    elif belief == "prior":
        weights = rng.dirichlet(np.ones(len(points)))
        criterion = od.Bayesian(model, od.Scenarios(points, weights), objective=objective)
    elif belief == "box":
        box = points[0] * 0.8 + 0.02 / k, points[0] * 0.8 + 0.15 / k
        criterion, points = od.Minimax(model, od.Box(*box), objective=objective), np.array(box)
    else:
        region, relative = od.Scenarios(points), belief == "relative"
        criterion = od.Minimax(model, region, objective=objective, relative=relative)
    logarithmic = form == "determinant" and not written
    return Member(criterion, truth, form, logarithmic, U, points, weights, box)


def case(seed):
    rng = np.random.default_rng([seed, 1])
    belief, (form, written) = COMBINATIONS[seed % len(COMBINATIONS)]
    k = int(rng.integers(1, 3 if belief == "box" else 5))
    makers = [problems.panel, regression] + [problems.linear] * (belief in ("guess", "compromise"))
    truth = makers[rng.integers(len(makers))](rng, k)
    members = [member(rng, truth, "guess" if belief == "compromise" else belief, form, written)]
    criterion = members[0].criterion
    if belief == "compromise":
        for _ in range(rng.integers(1, 3)):
            members.append(member(rng, truth, "guess", *WRITTEN[rng.integers(len(WRITTEN))]))
        criterion = od.Compromise(own.criterion for own in members)
    costs, names = truth.costs, [pattern.name for pattern in truth.model.patterns]
    example = rng.dirichlet(np.ones(len(costs))) / costs * costs.max() * 10 ** rng.uniform(1, 4)
    limits, A, b = problems.limits_around(rng, example, [(None, name) for name in names])
    return belief, criterion, members, names, example, limits, A, b


def rival(members, scales, budget, A, b):
    """CVXPY's design. `scales` has, for each member, what each point's loss is divided by."""
    costs = members[0].truth.costs
    unit = budget / costs
    v, worst = cp.Variable(len(costs), nonneg=True), cp.Variable()
    constraints = [cp.sum(v) <= 1]
    usual = max(
        own.combine(own.each(unit / len(unit)) / scale) for own, scale in zip(members, scales)
    )
    for own, scale in zip(members, scales):
        bounds = []
        for p, divisor in zip(own.points, scale):
            factors = own.truth.factors(p) * np.sqrt(unit)[:, None, None]
            bound, inequality, size, _ = losses.bounded(own.form, factors, own.U, v)
            size /= divisor * usual
            bounds.append(bound + np.log(size) if own.form == "determinant" else bound * size)
            constraints.append(inequality)
        bounds = cp.hstack(bounds)
        if own.form == "determinant":
            bounds = cp.exp(
                own.weights @ bounds if own.logarithmic and own.weights is not None else bounds
            )
        if own.weights is not None and not own.logarithmic:
            bounds = own.weights @ bounds
        constraints.append(bounds <= worst)
    if len(b):
        constraints.append(A * unit / np.abs(b)[:, None] @ v <= np.sign(b))
    if not losses.solved(cp.Problem(cp.Minimize(worst), constraints)):
        return None
    counts = np.maximum(v.value, 1e-13) * unit
    return counts if (A @ counts <= b + 1e-7 * np.abs(b)).all() else None


def recomputed_bound(design, members, budget, example, A, b):
    """The recipe of docs/mathematics.md, on our own factors; None if a level is not to be had."""
    certificate, costs = design.certificate, members[0].truth.costs
    level, derivatives = 0, np.zeros(len(costs))
    for own, witness in zip(members, certificate.witnesses):
        units, levels = own.truth.units[:, None], []
        for p, weight, u, x in zip(witness.points, witness.weights, witness.u, witness.x):
            derivatives += weight * ((own.truth.factors(p) @ (x * units)) ** 2).sum(axis=(1, 2))
            levels.append(losses.level(own.form, u, x) if x.any() else 0)
        if None in levels:
            return None
        total = witness.weights.sum()
        if own.logarithmic and own.weights is not None:
            level += total * np.exp(witness.weights @ np.log(levels) / total)
        else:
            level += witness.weights @ levels
    y = np.abs(certificate.limit_prices)
    charges = certificate.cost_price * costs + y @ A
    size = certificate.cost_price * costs + y @ np.abs(A)
    allowed = charges + 1e-7 * size + 1e-12 * (derivatives @ example) / example
    assert (derivatives <= allowed).all(), "a pattern is worth more than it is charged"
    return level**2 / (certificate.cost_price * budget + y @ b)


def judge(seed):
    """One word for how the problem went. Raises AssertionError on a wrong answer."""
    belief, criterion, members, names, example, limits, A, b = case(seed)
    first, costs = members[0], members[0].truth.costs
    budget = costs @ example
    estimable = all(np.isfinite(own.each(example)).all() for own in members)
    try:
        design = criterion.solve(budget, limits=limits)
    except od.NotEstimableError:
        assert not estimable, "refused targets that can be estimated"
        return "not estimable"
    except od.ConvergenceError:
        return "ConvergenceError"
    assert estimable, "solved for targets that cannot be estimated"
    assert design.efficiency >= 1 - 1e-6

    is_ratio = belief in ("relative", "compromise")
    lows = highs = [np.ones(len(own.points)) for own in members]
    if is_ratio:
        optima = [
            np.array(
                [
                    losses.local_optimum(own.form, own.truth.factors(p), costs, own.U)
                    for p in own.points
                ]
            )
            for own in members
        ]
        lows, highs = ([own[:, end] / budget for own in optima] for end in (0, 1))
    if first.box is not None:
        worst = design.worst_case.points
        assert ((first.box[0] - 1e-12 <= worst) & (worst <= first.box[1] + 1e-12)).all()
        others = np.random.default_rng(0).uniform(*first.box, (20, len(worst[0])))
        first.points = np.vstack([worst, list(itertools.product(*zip(*first.box))), others])
        lows = highs = [np.ones(len(first.points))]

    def measure(counts, scales):
        return max(
            own.combine(own.each(counts) / s.clip(1e-200)) for own, s in zip(members, scales)
        )

    def checked(result, tolerance):
        counts = np.array([result.counts.get(name, 0) for name in names], float)
        assert counts.min() >= 0 and costs @ counts <= budget * (1 + tolerance), "over the budget"
        assert (A @ counts <= b + tolerance * np.abs(b)).all(), "a limit is broken"
        value = result.value
        if first.logarithmic and not is_ratio:
            value = np.exp(value / first.U.shape[1])
        assert measure(counts, highs) <= value * (1 + 1e-6), f"{value} is understated"
        return counts, value

    counts, value = checked(design, 2e-9)
    assert value <= measure(counts, lows) * (1 + 1e-6), f"{value} is overstated"
    bound = recomputed_bound(design, members, budget, example, A, b)
    if bound is not None:
        shown = bound * (budget if is_ratio else 1) / value
        # The level for the largest variance is itself only as exact as CVXPY.
        rough = any(own.form == "diagonal" for own in members)
        assert shown >= design.efficiency - (1e-5 if rough else 5e-7), f"it shows only {shown}"
    try:
        whole, _ = checked(design.round(), 1e-13)
        assert (whole == whole.round()).all()
    except od.InfeasibleError:
        assert limits or budget < costs.sum(), "found no plan on an ample budget"

    if any((high > low * (1 + 1e-5)).any() for low, high in zip(lows, highs)):
        return "certified; CVXPY's local optima were too rough to say more"
    if first.box is not None:
        first.points, highs = first.points[:8], [highs[0][:8]]
    other = rival(members, highs, budget, A, b)
    if other is None:
        return "certified; CVXPY failed"
    # CVXPY oversteps the budget and the limits slightly; charge it for that, to first order.
    prices = np.abs([design.certificate.cost_price, *design.certificate.limit_prices])
    over = np.append(costs @ other - budget, A @ other - b).clip(0)
    ratio = measure(other, highs) / measure(counts, highs) + prices @ over / (
        prices @ np.append(budget, b)
    )
    assert ratio >= 1 - (1e-3 if first.box else 2e-5), f"CVXPY does better, by a factor {ratio}"
    return "certified; CVXPY agrees" if ratio <= 1 + 1e-4 else "certified; CVXPY did worse"
