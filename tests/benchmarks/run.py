"""Time optdesign against its peers: python tests/benchmarks/run.py [part of a case's name ...]

Each line gives the best of several runs for both sides, taken in turn. Answers must agree.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

sys.path.insert(0, str(Path(__file__).parents[1]))

import literature
import optdesign as od
import peers
from benchmarks import in_the_field, own_models  # noqa: F401
from benchmarks.racing import CASES, case, peak, race

GUESS, BURDEN, BUDGET = np.array([0.10, 0.30, 0.01]), np.ones(3), 1e7
BOX = [0.01, 0.10, 0], [0.15, 0.50, 0.02]
MODEL = od.load_model("serosurvey")
TABLES, COSTS = peers.panel_tables(peers.PAPER, [450, 1600, 300])


def guesses(count):
    return np.random.default_rng(0).uniform(*BOX, (count, 3))


def strata(points):
    return od.Stratified(od.Stratum(str(i), 1, od.COptimal(MODEL, p)) for i, p in enumerate(points))


@case("paper's first example, against a CVXPY problem that is reused", 1.5)
def _():
    solve = peers.reused(len(COSTS), BURDEN)
    return race(
        lambda: od.COptimal(MODEL, GUESS).solve(BUDGET).variance * BUDGET,
        lambda: solve(peers.mixture_information(TABLES, GUESS), COSTS),
        rounds=10,
        inner=20,
    )


@case("12 assays and 16 states, against NumPy + CVXPY", 10)
def _():
    rng = np.random.default_rng(0)
    detects, prices = rng.random((12, 16)) < 0.4, rng.uniform(100, 2000, 12)
    detects[:, -1] = False
    se, sp = rng.uniform(0.7, 0.99, 12), rng.uniform(0.9, 0.99, 12)
    p, u, states = rng.dirichlet(np.full(16, 5))[:15], np.ones(15), np.arange(16).astype(str)

    def ours():
        assays = [
            od.Assay(
                f"t{j}",
                cost=prices[j],
                sensitivity=se[j],
                specificity=sp[j],
                detects=states[detects[j]],
            )
            for j in range(12)
        ]
        return od.COptimal(od.PanelModel(states, assays), p, u).solve().variance

    def peer():
        tables, costs = peers.panel_tables(np.where(detects, se[:, None], 1 - sp[:, None]), prices)
        return peers.local(peers.mixture_information(tables, p), costs, u)

    return *race(ours, peer, inner=2, rounds=2), peak(ours)


def regression(count, k):
    rng = np.random.default_rng(0)
    rows, u = rng.standard_normal((count, k)), rng.standard_normal(k)
    return rows, u, lambda: od.COptimal(od.LinearModel(rows), target=u).solve().variance


@case("100,000 rows with k = 10, against HiGHS", 30)
def _():
    rows, u, ours = regression(100_000, 10)
    return race(ours, lambda: peers.elfving(rows, u), inner=2, rounds=2)


@case("paper's worst case, against CVXPY", 5)
def _():
    model = od.load_model("serosurvey", costs={"RTPCR": 100})
    tables, costs = peers.panel_tables(peers.PAPER, [450, 100, 300])
    return race(
        lambda: od.Minimax(model, od.Box(*BOX)).solve(BUDGET).variance * BUDGET,
        lambda: peers.game(tables, costs, BURDEN, *BOX),
        rounds=10,
        inner=10,
    )


def against_stacked(count):
    points = guesses(count)

    def ours():
        return strata(points).solve().variance

    def peer():
        return peers.stacked(peers.mixture_information(TABLES, points), COSTS, BURDEN)

    return *race(ours, peer), peak(ours)


case("2,000 strata, against one stacked cone", 5)(lambda: against_stacked(2000))
case("10,000 strata, against one stacked cone", 5)(lambda: against_stacked(10_000))


@case("printing 10,000 strata, against building and solving them", -1)
def _():
    points = guesses(10_000)
    designs = [strata(points).solve(BUDGET) for _ in range(6)]  # nothing is printed twice
    return race(lambda: str(designs.pop()), lambda: strata(points).solve(BUDGET), rtol=None)


@case("Bayesian with 2,000 scenarios, against CVXPY", 10)
def _():
    points = guesses(2000)
    return race(
        lambda: od.Bayesian(MODEL, od.Scenarios(points)).solve().variance,
        lambda: peers.bayesian(peers.mixture_information(TABLES, points), COSTS, BURDEN),
        inner=3,
    )


def in_hand(model, scenarios):
    """Its information at the scenarios, and a model that only looks that up."""
    information = np.array([model.information(p) for p in scenarios.points])
    table = {p.tobytes(): own for p, own in zip(scenarios.points, information)}
    members = {"information": lambda self, p: table[p.tobytes()]}
    looked_up = type("InHand", (literature.Curve,), members)
    return information, looked_up([own.name for own in model.parameters], model.x, model.rows)


@case("Bayesian D on 601 settings and 400 points, against CVXPY", 10)
def _():
    prior = literature.gauss_legendre(20, (-3, 3), (0.1, 2))
    information, model = in_hand(literature.two_parameter(np.linspace(-3, 3, 601)), prior)
    return race(
        lambda: od.Bayesian(model, prior, objective=od.Determinant()).solve().value,
        lambda: peers.two_by_two_determinants(information, prior.weights),
    )


@case("minimax D on 601 settings and 336 scenarios, against CVXPY", 10)
def _():
    region = od.Scenarios(literature.product(np.linspace(-6, -2, 21), np.linspace(0.5, 2, 16)))
    information, model = in_hand(literature.logistic(np.linspace(0, 6, 601)), region)
    return race(
        lambda: od.Minimax(model, region, objective=od.Determinant()).solve().value,
        lambda: peers.two_by_two_determinants(information),
    )


def rounding(criterion, rounds):
    design = criterion.solve(BUDGET)
    return race(design.round, lambda: criterion.solve(BUDGET), rounds, inner=3, rtol=None)


@case("rounding the paper's examples (the slowest), against their solve", -10)
def _():
    models = [od.load_model("serosurvey", costs={"RTPCR": cost}) for cost in (1600, 1000, 100)]
    groups = [
        od.Stratum(
            name, share, od.COptimal(od.load_model("serosurvey", sensitivity={"RAT": se}), GUESS)
        )
        for name, share, se in [("S", 0.1, 0.68), ("A", 0.9, 0.47)]
    ]
    criteria = [od.COptimal(model, GUESS) for model in models]
    criteria += [od.Minimax(models[2], od.Box(*BOX)), od.Stratified(groups)]
    return max((rounding(criterion, 10) for criterion in criteria), key=lambda t: t[0] / t[1])


@case("rounding 1,000 strata, against their solve", -20)
def _():
    return rounding(strata(guesses(1000)), 1)


def simulation(interval):
    plan = od.COptimal(MODEL, GUESS).solve(BUDGET).round()
    table, shares = np.vstack([TABLES[0], TABLES[4]]), np.append(GUESS, 1 - GUESS.sum())
    slopes, rng = table[:, :3] - table[:, 3:], np.random.default_rng(0)
    draws = [
        rng.multinomial(plan.counts[n], TABLES[t] @ shares, 1000)
        for n, t in [("IgG", 0), ("RAT+IgG", 4)]
    ]
    surveys = np.hstack(draws)

    def loss(p, counts):
        chances = np.maximum(table[:, 3] + slopes @ p, 1e-12)
        return -counts @ np.log(chances), -(counts / chances) @ slopes

    def peer():
        options = {"jac": True, "method": "L-BFGS-B", "bounds": [(0, 1)] * 3, "tol": 1e-12}
        return [
            minimize(loss, GUESS, (counts / counts.sum(),), **options).x.sum() for counts in surveys
        ]

    fits = [od.fit(MODEL, {"IgG": c[:2], "RAT+IgG": c[2:]}).estimate() for c in surveys[:50]]
    np.testing.assert_allclose(fits, peer()[:50], atol=1e-4)
    mine, theirs = race(
        lambda: od.simulate(plan, GUESS, repeats=10_000, seed=0, interval=interval), peer, rtol=None
    )
    return mine, theirs * 10


case("10,000 simulated fits, against a SciPy loop (1,000 timed)", 20)(lambda: simulation(None))
case("the same with profile intervals, against that loop", 1)(lambda: simulation("profile"))


@case("fitting a file of 1,000,000 participants, against 100,000", -12)
def _():
    rng = np.random.default_rng(0)
    warnings.filterwarnings("ignore", "The data contradict the model")  # the cells are arbitrary
    with tempfile.TemporaryDirectory() as folder:

        def fitting(count):
            path, cells = (
                Path(folder, f"{count}.csv"),
                rng.choice(["pos", "neg", "neg", "NA"], (count, 3)),
            )
            path.write_text(
                "id,RAT,RTPCR,IgG\n"
                + "".join(f"{i},{a},{b},{c}\n" for i, (a, b, c) in enumerate(cells.tolist()))
            )
            return lambda: od.fit(MODEL, path)

        large = fitting(1_000_000)
        return *race(large, fitting(100_000), rtol=None), peak(large)


@case("100,000 strata, against 10,000", -15)
def _():
    large, small = (lambda n=n: strata(guesses(n)).solve(BUDGET) for n in (100_000, 10_000))
    return *race(large, small, rounds=2, rtol=None), peak(large)


@case("1,000,000 rows with k = 20, against 100,000", -15)
def _():
    (rows, _, large), small = regression(1_000_000, 20), regression(100_000, 20)[2]
    return *race(large, small, rtol=None), f"{peak(large)} for {rows.nbytes / 1e6:.0f} MB of input"


@case("import, against numpy and scipy.linalg", -2)
def _():
    def importing(modules):
        return lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)

    return race(importing("optdesign"), importing("numpy, scipy.linalg"), rounds=7, rtol=None)


def main(wanted):
    missed = 0
    for name, goal, function in CASES:
        if wanted and not any(word in name for word in wanted):
            continue
        ours, peer, *notes = function()
        if goal > 0:
            verdict, met = f"{peer / ours:.1f}x faster (goal {goal})", peer / ours >= goal
        else:
            verdict, met = f"{ours / peer:.1f}x as long (at most {-goal})", ours / peer <= -goal
        missed += not met
        print(
            f"{name}: {ours * 1e3:.4g} ms against {peer * 1e3:.4g} ms",
            verdict,
            *notes,
            *["MISSED"] * (not met),
            sep="; ",
            flush=True,
        )
    return missed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
