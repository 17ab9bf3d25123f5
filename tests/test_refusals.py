"""A request is called infeasible only where that is proved."""

import itertools
import re
import warnings

import numpy as np
import pytest
from pytest import approx

import optdesign as od
import peers
from cases import GUESS, THREE, Z, sero
from optdesign.rounding import plan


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
    monkeypatch.setattr(plan, "WIDE", 128)
    with pytest.raises(od.InfeasibleError, match=r"search failed.*may exist.*upper bound") as error:
        pools(330, 150).round()
    assert isinstance(error.value, od.ConvergenceError)


def test_limits_that_no_whole_number_fits(local):
    limit = od.Limit(at_least=10.2, at_most=10.8, pattern="RAT")
    with pytest.raises(od.InfeasibleError, match="There is no whole-number plan") as error:
        local.solve(1e6, limits=[limit]).round()
    assert not isinstance(error.value, od.ConvergenceError)


@pytest.mark.parametrize("people", [10, 1000, 1e7])
@pytest.mark.parametrize("spare", [0.3, 1e-2, 1e-4])
def test_a_margin_is_out_of_reach_just_when_the_best_test_on_everyone_misses_it(
    local, people, spare
):
    tables = peers.panel_tables(peers.PAPER, [450, 1600, 300])[0]
    information = peers.mixture_information(tables, np.array(GUESS))[-1]
    least = Z * (np.linalg.inv(information).sum() / people) ** 0.5
    limits = [od.Limit(at_most=people)]
    assert local.solve(margin=least * (1 + spare), limits=limits).margin <= least * (1 + spare) * (
        1 + 1e-9
    )
    with pytest.raises(od.InfeasibleError, match="No budget can meet"):
        local.solve(margin=least * (1 - spare), limits=limits)


@pytest.mark.parametrize(
    ("margin", "limit", "enough"),
    [
        (0.05, od.Limit(at_least=1000), 230_000),
        (0.05, od.Limit(at_least=300, pattern="RAT+RTPCR+IgG"), 400_000),
        (0.0346, od.Limit(at_most=1000), 600_000),
    ],
)
def test_relative_minimax_by_margin(margin, limit, enough):
    criterion = od.Minimax(sero(100), THREE, relative=True)
    design = criterion.solve(margin=margin, limits=[limit])
    assert design.cost <= enough and design.margin <= margin
    assert "searched, not proved" in str(design)
    for share in (0.9999, 0.99, 0.95):
        assert criterion.solve(share * design.cost, limits=[limit]).margin > margin
    assert design.round().margin <= margin


def test_relative_minimax_with_a_margin_out_of_reach():
    with pytest.raises(od.InfeasibleError, match="No budget can meet"):
        od.Minimax(sero(100), THREE, relative=True).solve(
            margin=0.02, limits=[od.Limit(at_most=1000)]
        )


def test_random_rounding_names_the_mean_that_it_cannot_keep():
    model = od.load_model("validation", costs={"known_positive": 200})
    design = od.COptimal(model, [0.01, 0.9, 0.99]).solve(1000)
    with pytest.warns(od.OptDesignWarning, match=r"of known_positive \(1.000, not 0.7655"):
        plans = [design.round(random=True, seed=seed) for seed in range(400)]
    assert "known_positive (1.000" in " ".join(str(plans[0]).split())
    for name in ("field", "known_negative"):
        assert np.mean([p.counts[name] for p in plans]) == approx(design.counts[name], abs=0.08)


def test_random_rounding_under_a_limit_keeps_the_means_or_states_them():
    criterion = od.COptimal(sero(100), GUESS)
    design = criterion.solve(1e5, limits=[od.Limit(at_most=50.5, resource="RTPCR")])
    with pytest.warns(od.OptDesignWarning, match=r"RTPCR\+IgG \(50.000, not 50.500") as caught:
        plans = [design.round(random=True, seed=seed) for seed in range(400)]
    stated = dict(re.findall(r"(\S+) \(([\d.]+), not", str(caught[0].message)))
    for name, count in design.counts.items():
        mean = np.mean([p.counts.get(name, 0) for p in plans])
        assert mean == approx(float(stated.get(name, count)), abs=0.08)
    with warnings.catch_warnings(action="error"):
        criterion.solve(1e5, limits=[od.Limit(at_most=50, resource="RTPCR")]).round(random=True)
