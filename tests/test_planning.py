"""Whole numbers, limits, several margins, field losses and fewer patterns."""

import itertools
import re

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pytest import approx

import optdesign as od
import peers
from cases import BOX, BUDGET, GUESS, THREE, Z, one_test, sero, symptom_groups
from optdesign import testing

KITS = od.Limit(at_most=5000, resource="RTPCR")


def variances(information, plans, u):
    values, vectors = np.linalg.eigh(np.tensordot(plans, information, 1))
    squares, seen = (u @ vectors) ** 2, values > 1e-10
    return np.where(
        (squares * ~seen).sum(axis=1) < 1e-14,
        (squares * seen / np.where(seen, values, 1)).sum(axis=1),
        np.inf,
    )


small_models = (
    testing.mixture_models()
    | testing.linear_models(max_patterns=5)
    | testing.panel_models(max_parameters=2, max_assays=2)
)


@given(small_models, st.integers(3, 30), st.data())
def test_small_budgets_get_the_best_plan(model, units, data):
    p, u = data.draw(testing.points(model, interior=True)), data.draw(testing.targets(model))
    costs = np.array([t.cost for t in model.patterns])
    budget, criterion = units * costs.min() + 0.5, od.COptimal(model, p, u)
    assume(peers.variance(model.information(p), 1 / costs, u) < 1e5)
    best = variances(model.information(p), peers.whole_plans(costs, budget), u).min()
    if best == np.inf:
        with pytest.raises(od.InfeasibleError, match="would be enough") as caught:
            criterion.solve(budget).round()
        enough = float(re.search(r"(\S+) would be enough", str(caught.value))[1].replace(",", ""))
        assert criterion.solve(enough).round().cost == enough
        assert (
            variances(model.information(p), peers.whole_plans(costs, enough - 0.5), u).min()
            == np.inf
        )
    else:
        plan = criterion.solve(budget).round()
        assert plan.cost <= budget
        assert plan.variance == approx(best, rel=1e-3)


@pytest.mark.parametrize("rtpcr", [1600, 1000, 700, 100])
@pytest.mark.parametrize("budget", [54_321, 1_234_567, BUDGET])
def test_no_exchange_of_a_few_units_helps(rtpcr, budget):
    model = sero(rtpcr)
    design = od.COptimal(model, GUESS).solve(budget)
    plan = design.round()
    counts = np.array([plan.counts.get(t.name, 0) for t in model.patterns])
    rivals = counts + np.array(list(itertools.product(*(range(-min(n, 3), 3) for n in counts))))
    rivals = rivals[rivals @ [t.cost for t in model.patterns] <= budget]
    assert variances(model.information(GUESS), rivals, np.ones(3)).min() == approx(
        plan.variance, rel=1e-11
    )
    assert plan.efficiency == approx(design.variance / plan.variance)
    assert all(type(n) is int for n in plan.counts.values())


def test_no_exchange_between_strata_helps(model):
    rng, costs = np.random.default_rng(3), np.array([t.cost for t in model.patterns])
    points, shares = rng.uniform(BOX.low, BOX.high, (12, 3)), rng.dirichlet(np.full(12, 4))
    plan = (
        od.Stratified(
            od.Stratum(str(i), shares[i], od.COptimal(model, p)) for i, p in enumerate(points)
        )
        .solve(1e6)
        .round()
    )
    steps = np.array([a - b for a in np.eye(8)[:, :7] for b in np.eye(8)[:, :7]])
    changes = []
    for p, share, part in zip(points, shares, plan.strata.values()):
        counts = np.array([part.counts.get(t.name, 0) for t in model.patterns]) + steps
        change = share**2 * (
            variances(model.information(p), counts.clip(0), np.ones(3)) - part.variance
        )
        changes.append(np.where(counts.min(axis=1) < 0, np.inf, change))
    fits = (steps @ costs)[:, None] + steps @ costs <= 1e6 - plan.cost
    assert (
        min((a[:, None] + b)[fits].min() for a, b in itertools.combinations(changes, 2))
        > -1e-12 * plan.variance
    )


CRITERIA = [
    od.COptimal(sero(100), GUESS),
    od.Minimax(sero(100), BOX),
    od.Minimax(sero(100), THREE),
    od.Bayesian(sero(100), THREE),
    symptom_groups(),
    od.Minimax(sero(100), THREE, relative=True),
    od.AOptimal(sero(100), GUESS),
    od.DOptimal(sero(100), GUESS),
    od.LOptimal(sero(100), GUESS, ["burden", "active"]),
]
LIMITS = [
    od.Limit(at_most=40.5, resource="RTPCR"),
    od.Limit(at_least=20.5, resource="RTPCR"),
    od.Limit(at_least=7, at_most=7, pattern="RAT"),
    od.Limit(at_most=900),
]


@pytest.mark.parametrize("criterion", CRITERIA, ids=lambda c: type(c).__name__)
@pytest.mark.parametrize("goal", [{"budget": 300_001}, {"margin": 0.07}])
def test_every_criterion_keeps_its_limits(criterion, goal):
    if "margin" in goal and isinstance(criterion, od.AOptimal | od.DOptimal | od.LOptimal):
        goal = {"budget": 1e9}
    design = criterion.solve(**goal, limits=LIMITS)
    plan = design.round()
    assert design.efficiency >= 1 - 1e-6 and plan.efficiency > 0.98
    for result in (design, plan):
        assert (
            20.5 - 1e-7 <= sum(n for t, n in result.counts.items() if "RTPCR" in t) <= 40.5 + 1e-7
        )
        assert result.counts["RAT"] == approx(7) and sum(result.counts.values()) <= 900 + 1e-6
        assert (
            result.cost <= goal["budget"]
            if "budget" in goal
            else result.margin <= 0.07 * (1 + 1e-9)
        )


def test_a_margin_is_met_at_least_cost(local, model):
    plan, costs = local.solve(margin=0.4).round(), np.array([t.cost for t in model.patterns])
    assert plan.margin <= 0.4
    assert (
        variances(
            model.information(GUESS), peers.whole_plans(costs, plan.cost - 1), np.ones(3)
        ).min()
        > (0.4 / Z) ** 2
    )


def test_a_margin_that_whole_numbers_meet_exactly():
    criterion = od.COptimal(one_test(), [0.5])
    assert criterion.solve(margin=criterion.evaluate({"T": 1000}).margin).round().counts == {
        "T": 1000
    }


def test_random_rounding_keeps_the_budget_on_average(local):
    design = local.solve(100_000)
    plans = [design.round(random=True, seed=seed) for seed in range(400)]
    assert np.mean([plan.cost for plan in plans]) == approx(100_000, abs=60)  # 4 standard errors
    assert np.mean([plan.counts["IgG"] for plan in plans]) == approx(design.counts["IgG"], abs=0.08)
    assert plans[5] == design.round(random=True, seed=5)
    capped = symptom_groups(size=700).solve(1e6, limits=[od.Limit(at_most=500, resource="RAT")])
    for seed in range(20):
        assert all(
            report.used <= report.limit.at_most
            for report in capped.round(random=True, seed=seed).limits
        )


def test_rounding_a_given_design_keeps_its_mix(local):
    counts = local.evaluate({"RAT": 10.5, "RTPCR+IgG": 20.5}).round().counts
    assert counts in ({"RAT": 11, "RTPCR+IgG": 20}, {"RAT": 10, "RTPCR+IgG": 20})


@pytest.mark.parametrize("goal", [{"budget": BUDGET}, {"margin": 0.01}])
@pytest.mark.parametrize("end", ["at_most", "at_least"])
def test_the_gain_of_a_limit_is_the_derivative(goal, end):
    criterion = od.COptimal(sero(100 if end == "at_most" else 1600), GUESS)
    design, *sides = (
        criterion.solve(
            **goal, limits=[od.Limit(**{end: n}, resource="RTPCR"), od.Limit(at_most=1e6)]
        )
        for n in (5000, 4999.5, 5000.5)
    )
    kits, people = design.limits
    assert (kits.binds, kits.used, people.binds, people.gain) == (True, approx(5000), False, 0)
    assert kits.gain == approx(
        np.ptp([d.variance if "budget" in goal else d.cost for d in sides]), rel=1e-4
    )


def test_the_gain_of_a_limit_on_a_determinant(model):
    design, looser = (
        od.DOptimal(model, GUESS).solve(BUDGET, limits=[od.Limit(at_most=n)]) for n in (8000, 8001)
    )
    assert design.limits[0].gain == approx(design.value - looser.value, rel=1e-3)


def test_a_floor_of_zero_still_reports_its_use(local):
    (report,) = local.solve(BUDGET, limits=[od.Limit(at_least=0, resource="RAT")]).limits
    assert (report.used, report.binds) == (approx(13124.70, abs=0.01), False)


def test_money_that_cannot_be_used(model, local):
    design = local.solve(BUDGET, limits=[od.Limit(at_most=800)])
    assert design.counts == approx({"RAT+RTPCR+IgG": 800})
    assert design.unspent == approx(BUDGET - 800 * 2350)
    assert "the limits leave no use for it" in str(design)
    idle = od.COptimal(model, GUESS, "active").solve(
        BUDGET, patterns=["RAT", "IgG"], limits=[od.Limit(at_most=50, pattern="RAT")]
    )
    assert idle.counts == approx({"RAT": 50})


@pytest.mark.parametrize(
    ("goal", "limits", "named"),
    [
        (
            {"budget": BUDGET},
            [od.Limit(at_most=800), od.Limit(at_least=900, resource="RAT")],
            "at most 800 participants; at least 900 of RAT",
        ),
        (
            {"budget": 1000},
            [od.Limit(at_least=9, pattern="RAT")],
            "the budget of 1,000; at least 9 on pattern RAT",
        ),
        (
            {"margin": 0.01},
            [od.Limit(at_most=800)],
            "±0.01 on burden within these limits: at most 800 participants",
        ),
        ({"budget": BUDGET}, [od.Limit(at_most=0, resource="IgG")], "at most 0 of IgG"),
        (
            {"budget": 4500},
            [od.Limit(at_least=10, pattern="RAT")],
            "the budget of 4,500; at least 10 on pattern RAT",
        ),
    ],
)
def test_conflicts_are_named(local, goal, limits, named):
    with pytest.raises(od.InfeasibleError, match=named) as caught:
        local.solve(**goal, limits=[KITS, *limits])
    assert "5,000" not in str(caught.value)


def test_a_size_frees_money_for_other_strata(local):
    strata = [
        od.Stratum("small", 1, local, size=101, response_rate=0.9),
        od.Stratum("large", 1, local),
    ]
    design = od.Stratified(strata).solve(1e6, response_rate=0.8)
    assert design.cost == approx(1e6)
    assert sum(design.strata["small"].invitations.values()) == approx(101)
    plan = design.round()
    assert sum(plan.strata["small"].counts.values()) == 72
    assert sum(plan.strata["small"].invitations.values()) == 100
    with pytest.raises(od.InputError, match="tie this stratum"):
        design.strata["small"].round()


def test_response_rate_changes_only_the_invitations(local):
    design = local.solve(BUDGET, response_rate=0.8)
    assert design.counts == local.solve(BUDGET).counts
    assert design.invitations == approx({t: n / 0.8 for t, n in design.counts.items()})


def test_relative_margins(model, local):
    design = local.solve(margin=od.Margin(0.05, relative=True))
    assert design.margin == approx(0.05 * 0.41)
    assert "±5.00%, asked ±5.00% (relative)" in str(design)
    worst = od.Minimax(one_test(), od.Box([0.1], [0.5])).solve(margin=od.Margin(0.2, relative=True))
    assert worst.cost == approx(Z**2 * 0.9 / 0.1 / 0.2**2)
    assert od.Bayesian(model, THREE).solve(margin=od.Margin(0.1, relative=True)).margin == approx(
        0.1 * 0.403
    )


def test_margins_in_every_stratum_and_overall():
    margins = [
        0.012,
        od.Margin(0.02, per_stratum=True),
        od.Margin(0.1, target="active", stratum="S", relative=True),
    ]
    design = symptom_groups().solve(margin=margins)
    assert design.margin == approx(0.012) and design.efficiency >= 1 - 1e-6
    for result in (design, design.round()):
        part = result.strata["S"]
        assert result.margin <= 0.012 * (1 + 1e-9) and part.margin <= 0.02 * (1 + 1e-9)
        assert od.COptimal(part.criterion.model, GUESS, "active").evaluate(
            part.counts
        ).margin <= 0.011 * (1 + 1e-9)


@pytest.mark.parametrize("most", [1, 2])
@pytest.mark.parametrize(
    "criterion", [od.COptimal(sero(), GUESS), od.Minimax(sero(100), BOX), symptom_groups()]
)
def test_fewer_patterns_is_the_best_subset(criterion, most):
    def best_with(names):
        try:
            return criterion.solve(BUDGET, patterns=names, limits=[KITS]).variance
        except od.NotEstimableError:
            return np.inf

    design = criterion.solve(BUDGET, max_patterns=most, limits=[KITS])
    assert design.variance == approx(
        min(map(best_with, itertools.combinations([t.name for t in sero().patterns], most))),
        rel=1e-6,
    )
    assert design.efficiency == approx(best_with(None) / design.variance, rel=1e-6)
    assert len(design.counts) <= most and len(design.round().counts) <= most


def test_too_few_patterns():
    with pytest.raises(od.NotEstimableError, match="max_patterns=2"):
        od.COptimal(od.load_model("validation"), [0.015, 0.83, 0.995]).solve(max_patterns=2)


@given(
    testing.linear_models(max_parameters=2, max_patterns=4),
    st.integers(3, 12),
    st.integers(1, 2),
    st.data(),
)
def test_few_patterns_on_a_small_budget(model, units, most, data):
    u, costs = data.draw(testing.targets(model)), np.array([t.cost for t in model.patterns])
    budget, best = units * costs.min(), np.inf
    for subset in map(list, itertools.combinations(range(len(costs)), min(most, len(costs)))):
        best = min(
            best,
            variances(
                model.information()[subset], peers.whole_plans(costs[subset], budget), u
            ).min(),
        )
    assume(best < np.inf)
    plan = od.COptimal(model, target=u).solve(budget, max_patterns=most).round()
    assert plan.variance == approx(best, rel=2e-3) and len(plan.counts) <= most


def test_a_random_plan_gets_no_credit_for_overspending():
    plans = [od.COptimal(sero(), GUESS).solve(7400).round(random=True, seed=s) for s in range(20)]
    assert max(plan.cost for plan in plans) > 7400
    for plan in plans:
        assert plan.efficiency <= plan.criterion.evaluate(plan.counts).efficiency * (1 + 1e-9)


def test_a_worst_case_stratum_counts_with_its_smallest_value():
    strata = [
        od.Stratum("a", 1, od.Minimax(one_test(), od.Box([0.1], [0.5]))),
        od.Stratum("b", 1, od.COptimal(one_test(), [0.3])),
    ]
    assert od.Stratified(strata).solve(margin=od.Margin(0.1, relative=True)).margin == approx(0.02)
