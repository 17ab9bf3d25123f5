import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import optdesign as od
import peers
from cases import BOX, THREE, Z, costs_of, draw_local, identified
from optdesign import testing


@given(identified, st.lists(st.integers(1, 1000), min_size=1, max_size=5), st.data())
def test_equal_strata_get_budgets_in_proportion(model, populations, data):
    criterion = od.COptimal(model, *draw_local(data, model))
    design = od.Stratified(
        od.Stratum(str(i), n, criterion) for i, n in enumerate(populations)
    ).solve(sum(populations))
    assert [part.cost for part in design.strata.values()] == approx(populations)
    assert design.gain == approx(1)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@given(testing.mixture_models(), st.floats(1, 4), st.data())
def test_square_root_rule_is_the_joint_optimum(model, effect, data):
    from scipy.linalg import block_diag

    (p, u), q = draw_local(data, model), data.draw(testing.points(model))
    strata = [
        od.Stratum("a", 1, od.COptimal(model, p, u), design_effect=effect),
        od.Stratum("b", 3, od.COptimal(model, q, u)),
    ]
    joint = [block_diag(i / effect, 0 * i) for i in model.information(p)] + [
        block_diag(0 * i, i) for i in model.information(q)
    ]
    expected = peers.local(
        np.array(joint), np.tile(costs_of(model), 2), np.append(u / 4, 3 * u / 4)
    )
    assert od.Stratified(strata).solve().variance == approx(expected, rel=1e-6)


def test_strata_mix_criteria(model, local):
    criteria = [local, od.Minimax(model, BOX), od.Bayesian(model, THREE)]
    whole = od.Stratified(od.Stratum(str(i), i + 1, c) for i, c in enumerate(criteria))
    design = whole.solve(margin=0.01)
    shares, a = np.array([1, 2, 3]) / 6, np.array([c.solve().variance for c in criteria])
    assert design.cost == approx((shares @ a**0.5 * Z / 0.01) ** 2)
    assert [part.variance * part.cost for part in design.strata.values()] == approx(a)
    assert design.gain == approx(shares @ a / (shares @ a**0.5) ** 2)
    assert set(design.assumptions) == {"A1", "A2"}
    again = whole.evaluate({name: part.counts for name, part in design.strata.items()})
    assert (again.variance, again.efficiency) == approx((design.variance, 1))
    with pytest.raises(od.NotEstimableError, match="stratum '1'"):
        whole.evaluate({"0": {"RAT+IgG": 5}})


def test_design_effects_multiply_and_enter_the_gain(local):
    strata = [od.Stratum("a", 1, local, design_effect=4), od.Stratum("b", 1, local)]
    design = od.Stratified(strata).solve(3, design_effect=5)
    assert [part.variance for part in design.strata.values()] == approx(
        351.42546 * np.array([10, 5])
    )
    assert design.gain == approx(2.5 / 1.5**2)
