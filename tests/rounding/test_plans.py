import itertools
import re

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pytest import approx

import optdesign as od
import peers
from cases import BOX, BUDGET, GUESS, THREE, Z, one_test, sero, symptom_groups, variances
from optdesign import testing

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


def test_a_random_plan_gets_no_credit_for_overspending():
    plans = [od.COptimal(sero(), GUESS).solve(7400).round(random=True, seed=s) for s in range(20)]
    assert max(plan.cost for plan in plans) > 7400
    for plan in plans:
        assert plan.efficiency <= plan.criterion.evaluate(plan.counts).efficiency * (1 + 1e-9)
