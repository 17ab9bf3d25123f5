import numpy as np
import pytest
from pytest import approx

import optdesign as od
import peers
from cases import GUESS, THREE, Z, one_test, symptom_groups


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


def test_a_worst_case_stratum_counts_with_its_smallest_value():
    strata = [
        od.Stratum("a", 1, od.Minimax(one_test(), od.Box([0.1], [0.5]))),
        od.Stratum("b", 1, od.COptimal(one_test(), [0.3])),
    ]
    assert od.Stratified(strata).solve(margin=od.Margin(0.1, relative=True)).margin == approx(0.02)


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
