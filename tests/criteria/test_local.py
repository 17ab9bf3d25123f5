"""Properties on random models. The paper's own statements are in test_kit.py."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pytest import approx

import optdesign as od
import peers
from cases import BOX, BUDGET, GUESS, costs_of, draw_local, identified, symptom_groups
from optdesign import testing


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@given(identified, st.data())
def test_optimum_agrees_with_cvxpy(model, data):
    p, u = draw_local(data, model)
    design, information = od.COptimal(model, p, u).solve(), model.information(p)
    assert design.variance == approx(peers.local(information, costs_of(model), u), rel=1e-6)
    x = design.certificate.x
    assert (u @ x) ** 2 / (information @ x @ x / costs_of(model)).max() == approx(
        design.efficiency * design.variance
    )
    assert min(design.fractions.values()) > 1e-7


@given(testing.linear_models(), st.integers(0, 99), st.data())
def test_reparametrisation_and_currency_change_nothing(model, seed, data):
    rng, u = np.random.default_rng(seed), data.draw(testing.targets(model))
    A = np.linalg.qr(rng.normal(size=(len(u), len(u))))[0] * 10 ** rng.uniform(-6, 6, len(u))
    before = od.COptimal(model, target=u).solve(100)
    after = od.COptimal(
        od.LinearModel(model.rows @ A, costs=costs_of(model) * 1e5), target=u @ A
    ).solve(1e7)
    assert after.variance == approx(before.variance, rel=1e-7)
    assert after.counts == approx(before.counts, abs=0.01)


@given(testing.panel_models(), st.data())
def test_evaluate_matches_the_definition(model, data):
    (p, u), counts = draw_local(data, model), data.draw(testing.designs(model))
    expected = peers.variance(
        model.information(p), [counts.get(t.name, 0) for t in model.patterns], u
    )
    assume(not 1e6 < expected < np.inf)
    criterion = od.COptimal(model, p, u)
    if expected == np.inf:
        with pytest.raises(od.NotEstimableError, match="patterns with counts"):
            criterion.evaluate(counts)
    else:
        design = criterion.evaluate(counts, design_effect=2, confidence=0.9)
        assert design.margin == approx(1.6448536 * math.sqrt(2 * expected), rel=1e-6)
        assert design.efficiency == approx(
            criterion.solve(design.cost).variance / expected, rel=1e-5
        )


def test_l_optimal_generalises_c_and_a(model, local):
    assert od.LOptimal(model, GUESS, ["burden"]).solve().value == approx(local.solve().value)
    design = od.LOptimal(model, GUESS, np.eye(3)).solve(design_effect=2)
    assert design.value == approx(2 * 486.50484)
    with pytest.raises(od.InputError, match="no single variance"):
        _ = design.margin
    with pytest.raises(od.InputError, match="no single variance"):
        design.criterion.solve(margin=0.1)


def test_a_function_target_uses_its_gradient(model):
    design = od.COptimal(
        model,
        dict(zip(["both", "active_only", "antibody_only"], [0.01, 0.1, 0.3])),
        lambda p: math.log(p.sum()),
    ).solve()
    assert design.variance == approx(351.425460 / 0.41**2)


def test_designs_can_be_pickled_and_are_frozen(model, local):
    for criterion in (local, od.Minimax(model, BOX), symptom_groups(), od.DOptimal(model, GUESS)):
        design = criterion.solve(BUDGET, limits=[od.Limit(at_most=9000)])
        copy = pickle.loads(pickle.dumps(design))
        assert copy == design == criterion.solve(BUDGET, limits=[od.Limit(at_most=9000)])
        assert str(copy.round()) == str(design.round())
        with pytest.raises(AttributeError):
            design.cost = 0
