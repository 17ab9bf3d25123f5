import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import optdesign as od
from cases import BUDGET, GUESS, THREE
from optdesign.core import certificate
from optdesign.core.certificate import Dual, linearise, lower_bound
from optdesign.core.constraints import Constraints
from optdesign.core.information import Information
from optdesign.core.objectives.trace import TRACE


@given(seed=st.integers(0, 10_000), with_budget=st.booleans(), with_margin=st.booleans())
def test_no_multipliers_give_a_bound_above_a_feasible_design(seed, with_budget, with_margin):
    rng = np.random.default_rng(seed)
    rows, targets = rng.normal(size=(6, 3)), rng.normal(size=(2, 3))
    counts, costs = rng.uniform(0.1, 3, (2, 6))
    limits = rng.random((2, 6)) * [[1], [-1]]
    solved = np.linalg.solve(rows.T * counts @ rows, targets.T).T
    aim, other = (targets * solved).sum(axis=1)
    margin_prices = rng.exponential(size=1 if with_margin or not with_budget else 0)
    constraints = Constraints(
        costs=costs,
        budget=costs @ counts if with_budget else None,
        limits=scipy.sparse.csr_matrix(limits),
        bounds=limits @ counts,
        ceilings=np.full(len(margin_prices), other),
    )
    information = Information(np.tile(rows, (2, 1, 1, 1)), np.arange(7))
    x = solved + rng.choice([0, 0.1, 10]) * rng.normal(size=(2, 3))
    levels = TRACE.level(targets[..., None], x[..., None])
    _, derivatives = linearise(information, np.ones(1), x[:, None, :, None], levels)
    weights = np.array([with_budget, margin_prices.sum()])
    dual = Dual(
        derivatives=weights * levels**2 @ derivatives,
        level=weights @ levels,
        limit_prices=rng.choice([0, 0.01, 1]) * rng.exponential(size=2),
        margin_prices=margin_prices,
    )
    achieved = aim if with_budget else costs @ counts
    assert lower_bound(dual, constraints) <= achieved * (1 + 1e-9)
    assert certificate.slack(dual, constraints, achieved) >= -1e-9 * achieved


def test_a_budget_and_a_margin_are_one_inequality():
    dual = Dual(np.array([2.0, 6.0]), level=3.0)
    costs = np.array([1.0, 2.0])
    assert lower_bound(dual, Constraints(costs, budget=10.0)) == approx(9 / 30)
    dual.margin_prices = np.ones(1)
    assert lower_bound(dual, Constraints(costs, None, ceilings=np.array([9 / 30]))) == approx(10)


def test_multipliers_that_say_nothing_give_a_bound_of_zero():
    for derivatives in (np.zeros(2), np.full(2, np.nan)):
        assert lower_bound(Dual(derivatives), Constraints(np.ones(2), budget=1.0)) == 0


def test_only_rounding_error_is_forgiven():
    assert certificate.efficiency(1 + 1e-9, 1) == 1
    for bound in (1 + 1e-5, np.nan):
        with pytest.raises(od.ConvergenceError, match="contradicts"):
            certificate.efficiency(bound, 1)


@pytest.mark.parametrize("request_", [{"budget": BUDGET}, {"margin": 0.02}])
@pytest.mark.parametrize("limits", [[], [od.Limit(at_most=4000, resource="RAT")]])
def test_a_false_bound_is_an_error_and_is_not_clipped(local, monkeypatch, request_, limits):
    true_price = certificate.cost_price
    monkeypatch.setattr(certificate, "cost_price", lambda *given: 0.99 * true_price(*given))
    with pytest.raises(od.ConvergenceError, match="contradicts"):
        local.solve(**request_, limits=limits)


def test_a_plan_that_beats_its_bound_is_an_error(model):
    class Drifting(od.ParametricModel):
        """Its information grows behind the back of every check but the certificate."""

        parameters, patterns, growth = model.parameters, model.patterns, [1]

        def likelihood(self, p, pattern, y):
            raise NotImplementedError

        def fisher(self, p, pattern):
            return model.fisher(p, pattern)

        def information(self, p):
            return self.growth[0] * model.information(p)

    design = od.Minimax(Drifting(), THREE, [1, 1, 1]).solve(BUDGET)
    Drifting.growth[0] = 2
    with pytest.raises(od.ConvergenceError, match="contradicts"):
        design.round()


def test_information_from_monte_carlo_is_drawn_once_for_a_design_and_its_plan(model):
    rng = np.random.default_rng(0)

    class Noisy(od.ParametricModel):
        parameters, patterns = model.parameters, model.patterns

        def likelihood(self, p, pattern, y):
            raise NotImplementedError

        def fisher(self, p, pattern):
            return model.fisher(p, pattern) * rng.uniform(0.9, 1.1)

    for _ in range(5):
        design = od.COptimal(Noisy(), GUESS, [1, 1, 1]).solve(BUDGET)
        assert design.value <= design.round().value <= 1.001 * design.value


def test_counts_a_hair_over_a_dear_limit_are_no_contradiction():
    """The target needs the second pattern, of which there may be next to none."""
    criterion = od.COptimal(od.LinearModel([[1, 0], [1, 1]]), target=[1, 1])
    limits = [od.Limit(at_most=1), od.Limit(at_least=1 - 1e-6, pattern="0")]
    counts = {"0": 1 - 1e-6, "1": 1e-6 + 5e-10}
    assert criterion.evaluate(counts, limits=limits).efficiency == approx(1, abs=1e-6)
