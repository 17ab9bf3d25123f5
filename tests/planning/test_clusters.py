"""Clusters and finite populations, in designs. The known answers were computed apart from it."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, stats

import optdesign as od
from cases import BOX, BUDGET, GUESS, one_test, sero, strata, validated

VILLAGES = od.Clusters(20_000, 0.05)
guesses = st.tuples(st.floats(0.01, 0.3), st.floats(0.01, 0.5), st.floats(0.001, 0.1))


@pytest.mark.parametrize(
    ("price", "variance", "clusters", "plan"),
    [
        (1600, 1.1599380e-4, 228.334, (228, {"IgG": 2, "RAT+IgG": 31}, 1.1603912e-4)),
        (1000, 1.1340283e-4, 230.928, (233, {"IgG": 20, "RTPCR+IgG": 13}, 1.1353566e-4)),
    ],
)
def test_the_papers_example(price, variance, clusters, plan):
    design = od.COptimal(sero(price), GUESS).solve(BUDGET, clusters=VILLAGES)
    assert (design.variance, design.clusters) == (approx(variance), approx(clusters, abs=0.01))
    whole = design.round()
    assert (whole.clusters, whole.per_cluster, whole.variance) == (*plan[:2], approx(plan[2]))


def test_the_plan_reads_as_clusters(local):
    plan = local.solve(BUDGET, clusters=VILLAGES).round()
    assert "228 clusters, each of 2 IgG and 31 RAT+IgG" in str(plan)
    assert plan.cluster_effect == approx(plan.variance / local.evaluate(plan.counts).variance)


def test_with_evidence():
    design = od.COptimal(validated(), GUESS).solve(BUDGET, clusters=VILLAGES)
    assert (design.variance, design.clusters) == (approx(2.1168864e-4), approx(215.1, abs=0.05))


def test_against_practools():
    """Its `clusOpt2`."""
    test = od.Assay("T", cost=100, sensitivity=1, specificity=1, detects=["ill"])
    criterion = od.COptimal(od.PanelModel(["ill", "well"], [test]), [0.5])
    design = criterion.solve(100_000, clusters=od.Clusters(750, 0.05))
    assert (design.clusters, design.per_cluster["T"]) == approx((51.447378, 11.937336))


@given(guesses)
def test_free_clusters_without_correlation_change_nothing(p):
    criterion = od.COptimal(sero(), p)
    design = criterion.solve(BUDGET, clusters=od.Clusters(0, 0))
    assert design.variance == approx(criterion.solve(BUDGET).variance, rel=1e-6)


@given(st.floats(0.01, 0.99), st.floats(0.001, 0.5), st.floats(2, 100))
def test_a_perfect_test_gives_kish_and_cochran(p, icc, cost):
    design = od.COptimal(one_test(), [p]).solve(1e6, clusters=od.Clusters(cost, icc))
    size = np.sqrt(cost * (1 - icc) / icc)
    assert design.per_cluster["T"] == approx(size, rel=1e-4)
    assert design.cluster_effect == approx(1 + (size - 1) * icc, rel=1e-4)


@given(
    guesses,
    st.integers(0, 90).map(lambda n: n / 100),
    st.lists(st.integers(1, 9), min_size=2, max_size=2),
)
def test_against_a_clusters_covariance_matrix(model, p, icc, each):
    """Generalised least squares on the shares of each outcome in one cluster."""
    p, patterns = np.array(p), [model.patterns[0], model.patterns[4]]
    gamma = icc * (np.diag(p) - np.outer(p, p))
    slopes, within = [], []
    for pattern, n in zip(patterns, each):
        at = [np.array(model.probabilities(q, pattern))[1:] for q in (p, np.zeros(3), *np.eye(3))]
        slopes.append(np.transpose(at[2:]) - at[1][:, None])
        between = slopes[-1] @ gamma @ slopes[-1].T
        within.append((np.diag(at[0]) - np.outer(at[0], at[0]) - between) / n)
    D = np.vstack(slopes)
    information = 50 * D.T @ np.linalg.solve(linalg.block_diag(*within) + D @ gamma @ D.T, D)
    counts = {pattern.name: 50 * n for pattern, n in zip(patterns, each)}
    design = od.COptimal(model, p).evaluate(counts, clusters=od.Clusters(5, icc, count=50))
    assert design.variance == approx(np.linalg.pinv(information, rcond=1e-10).sum(), rel=1e-6)


@pytest.mark.parametrize("budget", [3e4, 2e5, 1e6])
@pytest.mark.parametrize("options", [{}, {"max_size": 12}, {"count": 3}])
def test_the_plan_is_the_best_by_brute_force(budget, options):
    criterion, patterns = od.COptimal(sero(1000), GUESS), ["IgG", "RTPCR+IgG"]
    clusters = od.Clusters(5000, 0.05, **options)
    plan = criterion.solve(budget, clusters=clusters, patterns=patterns).round()
    p = np.array(GUESS)
    gamma = 0.05 * (np.diag(p) - np.outer(p, p))
    W = [I @ np.linalg.inv(np.eye(3) - gamma @ I) for I in criterion.model.information(p)[[0, 2]]]  # noqa: E741
    m = np.array(list(itertools.product(range(700), range(1, 260))))
    K = budget // (5000 + m @ [300, 1300])
    usable = (options.get("count", 1) <= K) & (m.sum(axis=1) <= options.get("max_size", np.inf))
    each = np.linalg.pinv(np.tensordot(m[usable], W, 1), hermitian=True).sum(axis=(1, 2))
    assert plan.variance == approx(((each + gamma.sum()) / options.get("count", K[usable])).min())


def test_given_clusters_keep_their_mix(local):
    given = local.evaluate(
        {"IgG": 1250, "RAT+RTPCR+IgG": 350}, clusters=od.Clusters(20_000, 0.05, count=100)
    )
    each = given.round().per_cluster
    assert each.keys() == {"IgG", "RAT+RTPCR+IgG"}
    assert each["IgG"] in (12, 13) and each["RAT+RTPCR+IgG"] in (3, 4)


def test_pools_in_clusters_against_poolpower():
    model = od.load_model("clustered_pools", sensitivity=1, specificity=1)
    design = od.COptimal(model, [0.01, 0.05]).solve(1, max_patterns=1)
    assert (list(design.counts), design.variance) == (["4 pools of 5"], approx(0.2513798))


def test_pools_in_clusters_against_quadrature():
    model = od.load_model("clustered_pools", pools=[6], sizes=[9])
    beta = stats.beta(0.1 * 4, 0.9 * 4)  # an icc of 1 / 5
    expected = [
        beta.expect(lambda q, j=j: stats.binom.pmf(j, 6, 0.95 - 0.94 * (1 - q) ** 9))
        for j in range(7)
    ]
    assert model.probabilities([0.1, 0.2], model.patterns[0]) == approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("accuracy", "population", "people"),
    [((1, 1), 4000, 479.033377), ((0.94, 0.88), 4000, 1027.8507), ((0.94, 0.88), 1000, 756.1757)],
)
def test_a_finite_population(accuracy, population, people):
    design = od.COptimal(one_test(*accuracy), [0.15]).solve(margin=0.03, population=population)
    assert (design.cost, design.margin) == approx((people, 0.03))


def test_the_papers_plan_in_a_finite_population(local):
    design = local.evaluate({"IgG": 523, "RAT+IgG": 13_124}, population=20_000)
    assert design.variance == approx(2.3047898e-5)


def test_a_margin_that_a_census_misses_gets_the_least():
    criterion = od.COptimal(one_test(0.94, 0.88), [0.15])
    least = 1.959964 * np.sqrt((0.15 * 0.94 * 0.06 + 0.85 * 0.88 * 0.12) / 500) / 0.82
    with pytest.raises(od.InfeasibleError, match=f"least possible is ±{least:.4g}"):
        criterion.solve(margin=0.03, population=500)
    assert criterion.solve(100, population=500).least_margin == approx(least)


def test_a_census_by_a_perfect_test():
    design = od.COptimal(one_test(), [0.5]).solve(1000, population=400, earlier={"T": 100})
    assert (design.counts, design.variance) == (approx({"T": 300}), approx(0, abs=1e-12))
    assert design.efficiency == approx(1) and json.dumps(design.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    "options", [{"population": 14_000}, {"clusters": od.Clusters(9e3, 0.2, count=90)}]
)
def test_a_worst_case_is_no_better_than_a_grid(model, options):
    design = od.Minimax(model, BOX).solve(BUDGET, **options)
    grid = itertools.product(*np.linspace(BOX.low, BOX.high, 4).T)
    worst = max(od.COptimal(model, p).evaluate(design.counts, **options).variance for p in grid)
    assert worst * (1 - 1e-6) <= design.variance <= worst * 1.03


def test_more_people_than_a_stratum_has_gets_a_note(model):
    assert "use finite=True" in str(strata(model, [GUESS] * 2, [400, 900]).solve(3e6))
    assert "finite" not in str(strata(model, [GUESS] * 2, [60, 40]).solve(3e6))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda c: od.Clusters(1, 1), "icc"),
        (
            lambda c: od.COptimal(od.load_model("pooled"), [0.1]).solve(1e4, clusters=VILLAGES),
            "clustered_pools",
        ),
        (
            lambda c: od.COptimal(od.load_model("pooled"), [0.1]).solve(1e4, population=99),
            "mixture",
        ),
        (lambda c: c.solve(BUDGET, clusters=VILLAGES, earlier={"IgG": 5}), "do not go together"),
        (lambda c: c.solve(BUDGET, clusters=VILLAGES, population=1e5), "do not go together"),
        (lambda c: c.solve(BUDGET, clusters=VILLAGES).round(random=True), "at random"),
        (lambda c: c.evaluate({"RAT+IgG": 50}, clusters=VILLAGES), "give the clusters a `count`"),
        (lambda c: c.evaluate({"RAT+IgG": 5}, clusters=od.Clusters(1, 0, count=9)), "cannot hold"),
        (lambda c: c.solve(1, population=9, earlier={"IgG": 10}), "more than the population"),
        (lambda c: od.DOptimal(c.model, GUESS).solve(1, population=9), "one variance"),
        (lambda c: strata(c.model, [GUESS] * 2).solve(1, population=9), "finite=True"),
        (lambda c: strata(c.model, [GUESS] * 2, [0.6, 0.4], finite=True), "number of people"),
    ],
)
def test_refusals(local, make, message):
    with pytest.raises(od.InputError, match=message):
        make(local)


def test_from_a_study_file(cli, tmp_path, local):
    (tmp_path / "strata.csv").write_text(
        "stratum,population,cluster_cost,icc\nn,6,9000,\ns,4,5000,.2\n"
    )
    (tmp_path / "s.toml").write_text(
        'budget = 3e6\nstrata = "strata.csv"\nguess = [0.1, 0.3, 0.01]\nclusters = { icc = 0.05 }\n'
        'model = { name = "serosurvey" }'
    )
    north = od.Stratum("n", 6, local, clusters=od.Clusters(9000, 0.05))
    design = od.Stratified([north, od.Stratum("s", 4, local)]).solve(
        3e6, clusters=od.Clusters(5000, 0.2)
    )
    (tmp_path / "d.json").write_text(saved := cli("solve", "s.toml", "--json", "--csv", "plan.csv"))
    for text in (saved, cli("solve", "d.json", "--json")):
        assert json.loads(text)["variance"] == approx(design.variance)
    given = json.loads(cli("evaluate", "s.toml", "plan.csv", "--json"))
    assert given["variance"] == approx(json.loads(saved)["plan"]["variance"])
    assert "Dirichlet" in cli("simulate", "s.toml", "--repeats", "20", "--plan", "plan.csv")
