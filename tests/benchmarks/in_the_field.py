"""Surveys as they are run: with evidence, in clusters, and by protocols."""

import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse

import dense
import optdesign as od
import peers
from benchmarks.racing import case, peak, race
from cases import BOX, BUDGET, GUESS, sero, strata, validated

NAMES = ["RAT", "RTPCR", "IgG"]
ACCURACY = {("sensitivity", a): v for a, v in zip(NAMES, [0.5, 0.95, 0.921])}
ACCURACY |= {("specificity", a): v for a, v in zip(NAMES, [0.975, 0.97, 0.977])}
PAPER = {
    "detects": dict(zip(NAMES, np.array([[1, 0, 1, 0], [1, 0, 1, 0], [0, 1, 1, 0]], bool))),
    "costs": dict(zip(NAMES, [450, 1600, 300])),
    "accuracy": ACCURACY,
}


def guesses(count):
    return np.random.default_rng(0).uniform(BOX.low, BOX.high, (count, 3)).tolist()


@case("30 strata that share six accuracies, against one stacked cone", 5)
def _():
    panel = dense.Panel(**PAPER, evidence=dict(zip(ACCURACY, np.repeat([200, 500], 3))))
    model, points, names = validated(), guesses(30), panel.names()
    factors = np.zeros((30, 7, 8, 9))  # the peer is given these
    for s, shares in enumerate(points):
        for t, name in enumerate(names):
            p = panel.point(shares)
            rows = panel.rows(name, p) * np.sqrt(BUDGET / panel.cost(name, p))
            factors[s, t, : len(rows)] = rows
    theta = panel.point([])
    errors = np.sqrt(theta * (1 - theta) / np.repeat([200, 500], 3))

    def peer():
        """Elfving's form, in which the evidence's part of the estimator is what is left of u."""
        z = cp.Variable((210, 8))
        flat = cp.vec(z, order="C")
        own = sparse.block_diag([F.reshape(56, 9)[:, :3].T for F in factors])
        left = errors[:, None] * factors.reshape(-1, 9)[:, 3:].T @ flat
        field = cp.Variable(1)
        rows = [own @ flat == 1 / 30, cp.sum(cp.norm(z, axis=1)) <= field]
        problem = cp.Problem(cp.Minimize(100 * cp.norm(cp.hstack([field, left]))), rows)
        return (problem.solve(solver="CLARABEL") / 100) ** 2

    return race(lambda: strata(model, points).solve(BUDGET).variance, peer, rounds=10)


@case("1,000 strata that share six accuracies, against 100", -15)
def _():
    model = validated()

    def solving(count):
        return lambda: strata(model, guesses(count)).solve(BUDGET * count / 30)

    return *race(solving(1000), solving(100), rtol=None), peak(solving(1000))


VILLAGES = od.Clusters(20_000, 0.05)


@case("a clustered solve, against the plain one", -3)
def _():
    solve = od.COptimal(sero(), GUESS).solve
    return race(lambda: solve(BUDGET, clusters=VILLAGES), lambda: solve(BUDGET), 10, 10, rtol=None)


@case("rounding clusters, against their solve", -20)
def _():
    criterion = od.COptimal(sero(1000), GUESS)
    design = criterion.solve(BUDGET, clusters=VILLAGES)
    return race(design.round, lambda: criterion.solve(BUDGET, clusters=VILLAGES), 10, 5, rtol=None)


@case("a clustered fit of 1,000,000 rows, against the plain one", -2)
def _():
    rng, model = np.random.default_rng(0), sero()
    words = np.where(rng.random((1_000_000, 2)) < [0.08, 0.3], "pos", "neg")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "results.csv")
        lines = (f"{i},v{i // 33},{a},{b}\n" for i, (a, b) in enumerate(words))
        path.write_text("id,cluster,RAT,IgG\n" + "".join(lines))
        return race(
            lambda: od.fit(model, path).estimate(),
            lambda: od.fit(model, path, cluster=False).estimate(),
        )


@case("protocols on three assays, against CVXPY on the 145 trees already listed", 1)
def _():
    panel, p = dense.Panel(**PAPER, sequential=True), np.array(GUESS)
    names, model = panel.names(), sero(sequential=True)
    information = np.array([(rows := panel.rows(name, p)).T @ rows for name in names])
    costs = np.array([panel.cost(name, p) for name in names])
    return race(
        lambda: od.COptimal(model, GUESS).solve().variance,
        lambda: peers.local(information, costs, np.ones(3)),
        rounds=10,
        inner=5,
    )


def against_subsets(count):
    """The slowest of five panels with eight states; building the model is not timed."""
    found = []
    for seed in range(5):
        rng, states = np.random.default_rng(seed), np.array(list("abcdefgh"))
        detects = np.vstack([np.arange(8) >> np.c_[:3] & 1, rng.random((count - 3, 8)) < 0.4]) > 0
        detects[3:, 0] = True
        assays = [
            od.Assay(
                f"T{j}",
                cost=rng.uniform(1, 10),
                sensitivity=rng.uniform(0.7, 0.99),
                specificity=rng.uniform(0.85, 0.99),
                detects=states[own],
            )
            for j, own in enumerate(detects)
        ]
        p, u = rng.dirichlet(np.full(8, 3))[:7], [1, 1, 1, 0, 0, 1, 0]
        trees, subsets = (
            od.COptimal(od.PanelModel(states, assays, sequential=own), p, u).solve
            for own in (True, False)
        )
        found.append((*race(trees, subsets, rtol=None), trees))
    ours, theirs, slowest = max(found, key=lambda own: own[0] / own[1])
    return ours, theirs, peak(slowest)


case("protocols on eight assays, against fixed subsets", -50)(lambda: against_subsets(8))
case("protocols on ten assays, against fixed subsets", -500)(lambda: against_subsets(10))
