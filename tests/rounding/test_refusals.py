"""A request is called infeasible only where that is proved."""

import itertools
import re

import numpy as np
import pytest
from pytest import approx

import optdesign as od
from optdesign.rounding import task


def factorial(factors, **options):
    rows = [[1, *signs] for signs in itertools.product([-1, 1], repeat=factors)]
    return od.DOptimal(od.LinearModel(rows, **options))


def test_a_half_fraction():
    assert factorial(4).solve(8).round().efficiency == approx(1)


@pytest.mark.parametrize("factors", [4, 8])
def test_as_many_runs_as_parameters_suffice(factors):
    assert factorial(factors).solve(factors + 1).round().cost == factors + 1
    with pytest.raises(od.InfeasibleError, match=f"too small.* {factors + 1} would .* the least"):
        factorial(factors).solve(factors).round()


def test_advice_that_is_not_proved_least_is_called_an_upper_bound():
    costs = np.random.default_rng(0).integers(1, 30, 64)
    with pytest.raises(od.InfeasibleError) as error:
        factorial(6, costs=costs).solve(5).round()
    advice = float(re.search(r"of (\d+) would be enough", str(error.value)).group(1))
    rows, basis = np.array([[1, *s] for s in itertools.product([-1, 1], repeat=6)]), []
    for t in costs.argsort():  # the greedy basis of a matroid is the cheapest
        if np.linalg.matrix_rank(rows[[*basis, t]]) > len(basis):
            basis.append(t)
    assert advice == costs[basis].sum() or "upper bound" in str(error.value)
    assert factorial(6, costs=costs).solve(advice).round().cost <= advice


def pools(budget, specimens):
    model = od.load_model("pooled", sizes=range(1, 201), test_cost=28, specimen_cost=2)
    limit = od.Limit(at_least=specimens, resource="specimens")
    return od.COptimal(model, [0.058]).solve(budget, limits=[limit])


def test_a_plan_on_a_pattern_that_the_fractional_design_scorns():
    assert sum(pools(330, 150).round().counts.values()) == 1
    assert pools(382, 135).round().variance == approx(0.0017972, rel=1e-4)


def test_faint_information_is_not_none():
    model = od.load_model("pooled", sizes=range(1, 201), test_cost=28, specimen_cost=2)
    limit = od.Limit(at_least=166, resource="specimens")
    counts = od.COptimal(model, [0.09]).solve(377, limits=[limit]).round().counts
    assert list(counts.values()) == [1]


def test_a_failed_search_says_so(monkeypatch):
    monkeypatch.setattr(task, "MOST_PATTERNS", 128)
    with pytest.raises(od.InfeasibleError, match=r"search failed.*may exist.*upper bound") as error:
        pools(330, 150).round()
    assert isinstance(error.value, od.ConvergenceError)


def test_limits_that_no_whole_number_fits(local):
    limit = od.Limit(at_least=10.2, at_most=10.8, pattern="RAT")
    with pytest.raises(od.InfeasibleError, match="There is no whole-number plan") as error:
        local.solve(1e6, limits=[limit]).round()
    assert not isinstance(error.value, od.ConvergenceError)
