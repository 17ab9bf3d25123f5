"""Seeded hard problems, each with its mathematics kept apart from the product's."""

from dataclasses import dataclass

import numpy as np

import optdesign as od
import peers

KINDS = [
    "c",
    "c",
    "c",
    "L",
    "A",
    "D",
    "Bayesian",
    "scenarios",
    "relative",
    "game",
    "strata",
    "goals",
]


@dataclass
class Truth:
    """A model and its factors. The product sees parameter j in units of `units[j]`."""

    model: od.ParametricModel
    costs: np.ndarray
    units: np.ndarray
    rows: np.ndarray | None = None
    tables: list | None = None

    def factors(self, p):
        if self.tables is None:
            return self.rows
        result = np.zeros((len(self.tables), max(map(len, self.tables)), len(p)))
        for factor, table in zip(result, self.tables):
            slopes, chances = (
                table[:, :-1] - table[:, -1:],
                table @ np.append(p, max(1 - p.sum(), 0)),
            )
            slopes = np.where(np.abs(slopes) < 1e-15 * table.max(axis=1, keepdims=True), 0, slopes)
            factor[: len(table)] = slopes / np.sqrt(np.where(chances > 0, chances, 1e-300))[:, None]
        return result


def linear(rng, k):
    shape = rng.choice(["gaussian", "grid", "ties", "deficient", "responses"])
    count = int(rng.integers(k, 3 * k + 6))
    if shape == "grid":  # nearly equal neighbours
        rows = np.polynomial.chebyshev.chebvander(
            np.linspace(-1, 1, rng.choice([41, 201, 1001])), min(k, 6) - 1
        )[:, None]
    elif shape == "ties":
        rows = np.vstack([np.eye(k), rng.integers(-1, 2, (count, k))])[:, None]
    elif shape == "deficient":
        rows = (
            rng.integers(-3, 4, (count, max(k - 1, 1))) @ rng.integers(1, 5, (max(k - 1, 1), k))
        )[:, None] + 0.0
        rows[0] += 1 * (not rows.any())
    else:
        rows = rng.standard_normal((count, 1 if shape == "gaussian" else 2, k))
    if rng.random() < 0.3:  # duplicates
        rows = np.concatenate([rows, rows[rng.integers(len(rows), size=3)]])
    even = shape == "grid" or rng.random() < 0.5
    costs = np.ones(len(rows)) if even else 10 ** rng.uniform(0, rng.choice([1, 6]), len(rows))
    costs, units = costs * 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6, rows.shape[2])
    return Truth(od.LinearModel(rows * units, costs=costs), costs, units, rows=rows * 1.0)


def panel(rng, k):
    count = int(rng.integers(max(1, k - 1), 5))
    detects = rng.random((count, k + 1)) < 0.5
    detects[:, -1] = False
    detects[0, 0] = True
    se, sp = rng.uniform(0.5, 0.999, (2, count))
    for j in range(count):
        special = rng.random()
        if special < 0.1:  # perfect
            se[j] = sp[j] = 1
        elif special < 0.2 and j:  # useless
            se[j], sp[j] = 0.25, 0.75
    prices, states = (
        10 ** rng.uniform(0, rng.choice([1, 6]), count),
        np.array([f"s{i}" for i in range(k + 1)]),
    )
    assays = [
        od.Assay(
            f"T{j}",
            cost=prices[j],
            sensitivity=se[j],
            specificity=sp[j],
            detects=states[detects[j]],
        )
        for j in range(count)
    ]
    tables, costs = peers.panel_tables(np.where(detects, se[:, None], 1 - sp[:, None]), prices)
    return Truth(od.PanelModel(states, assays), costs, np.ones(k), tables=tables)


def point(rng, truth):
    k = len(truth.units)
    if truth.tables is None:
        return np.zeros(k)
    p = rng.dirichlet(np.ones(k + 1))[:k]
    if rng.random() < 0.3:
        p[rng.random(k) < 0.5] = 10 ** rng.uniform(-9, -3)
    if rng.random() < 0.15 and all(table.min() > 0 for table in truth.tables):
        p[rng.integers(k)] = 0
    return p


def target(rng, truth, p):
    """Mostly estimable; often by one or two patterns alone, or nearly so."""
    rows = truth.factors(p).reshape(-1, len(p))
    rows = rows[rows.any(axis=1)]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    dense, style = rng.standard_normal(len(rows)) @ rows / len(rows), rng.random()
    if style < 0.15:
        return np.eye(len(p))[rng.integers(len(p))]
    if style < 0.6:
        return dense
    sparse = rng.uniform(0.5, 2, 2) @ rows[rng.integers(len(rows), size=2)]
    return sparse + dense * (0 if style < 0.85 and sparse.any() else 10 ** rng.uniform(-9, -3))


@dataclass
class Term:
    """One stratum's variance: the mean or the worst over `points`, or the worst in `box`."""

    truth: Truth
    points: np.ndarray
    U: np.ndarray | None
    weights: np.ndarray | None
    box: tuple | None = None


@dataclass
class Case:
    kind: str
    criterion: od.Criterion
    terms: list  # one a stratum; for "goals", one a margin
    shares: np.ndarray
    costs: np.ndarray
    names: list  # (stratum, pattern) for each column
    example: np.ndarray  # a design that meets the limits
    limits: list
    A: np.ndarray
    b: np.ndarray


def single(rng, kind):
    if kind in ("Bayesian", "scenarios", "relative", "game") or rng.random() < 0.4:
        truth = panel(rng, int(rng.integers(1, 5)))
    else:
        truth = linear(
            rng, int(rng.integers(1, 31 if rng.random() < 0.15 and kind not in "AD" else 9))
        )
    model, units, p = truth.model, truth.units, point(rng, truth)
    u, one = target(rng, truth, p), np.ones(1)
    if kind in ("L", "goals"):
        U = np.column_stack([u, target(rng, truth, p)])
        criterion = (
            od.LOptimal(model, p, U.T * units) if kind == "L" else od.COptimal(model, p, u * units)
        )
        return criterion, Term(truth, p[None], U, one)
    if kind == "A":
        return od.AOptimal(model, p), Term(truth, p[None], np.diag(1 / units), one)
    if kind == "D":
        return od.DOptimal(model, p), Term(truth, p[None], None, one)
    if kind == "c":
        return od.COptimal(model, p, u * units), Term(truth, p[None], u[:, None], one)
    points = np.array([p, *(point(rng, truth) for _ in range(rng.integers(0, 12)))])
    if kind == "Bayesian":
        weights = rng.dirichlet(np.ones(len(points)))
        return od.Bayesian(model, od.Scenarios(points, weights), u), Term(
            truth, points, u[:, None], weights
        )
    if kind == "game":  # from one point, a box that is a single point
        box = (
            points[:2].min(axis=0) * (rng.random() < 0.8 or len(points) == 1),
            points[:2].max(axis=0),
        )
        return od.Minimax(model, od.Box(*box), u), Term(truth, points[:2], u[:, None], None, box)
    return od.Minimax(model, od.Scenarios(points), u, relative=kind == "relative"), Term(
        truth, points, u[:, None], None
    )


def limits_around(rng, example, names):
    """A few that these counts meet, some of them only just; and the same as A @ counts <= b."""
    limits, A, b = [], [], []
    for _ in range(rng.choice([0, 0, 0, 1, 2, 3])):
        stratum, pattern = names[rng.integers(len(names))]
        pattern = pattern if rng.random() < 0.6 else None
        stratum = stratum if pattern or rng.random() < 0.5 else None
        row = np.array([stratum in (None, s) and pattern in (None, t) for s, t in names], float)
        sign, spare = rng.choice([1, 1, -1]), rng.choice([0, 1e-9, 1e-4, 0.5])
        bound = row @ example * (1 + sign * spare)
        limits.append(
            od.Limit(
                **{"at_most" if sign > 0 else "at_least": bound}, pattern=pattern, stratum=stratum
            )
        )
        A.append(sign * row)
        b.append(sign * bound)
    return limits, np.reshape(A, (-1, len(example))), np.array(b)


def case(seed):
    rng = np.random.default_rng(seed)
    kind, strata, shares = KINDS[seed % len(KINDS)], [None], np.ones(1)
    if kind == "strata":
        criteria, terms = zip(
            *(
                single(rng, rng.choice(["c", "c", "Bayesian", "scenarios"]))
                for _ in range(rng.integers(2, 5))
            )
        )
        strata, shares = [f"d{i}" for i in range(len(terms))], rng.dirichlet(np.ones(len(terms)))
        criterion = od.Stratified(map(od.Stratum, strata, shares, criteria))
    else:
        criterion, term = single(rng, kind)
        terms = [term]
    names = [(s, t.name) for s, term in zip(strata, terms) for t in term.truth.model.patterns]
    costs = np.concatenate([term.truth.costs for term in terms])
    example = rng.dirichlet(np.ones(len(costs))) / costs * costs.max() * 10 ** rng.uniform(1, 5)
    limits, A, b = limits_around(rng, example, names)
    return Case(kind, criterion, list(terms), shares, costs, names, example, limits, A, b)
