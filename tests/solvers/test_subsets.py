import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pytest import approx

import optdesign as od
import peers
from cases import BOX, BUDGET, GUESS, KITS, sero, symptom_groups, variances
from optdesign import testing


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


def test_fewer_patterns_than_the_rank_are_refused_with_proof():
    model = od.LinearModel(np.vander(np.linspace(-1, 1, 41), 4))
    with pytest.raises(od.NotEstimableError, match="No design with max_patterns=3 exists"):
        od.DOptimal(model).solve(20, max_patterns=3)
