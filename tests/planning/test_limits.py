"""Whole numbers, limits, several margins, field losses and fewer patterns."""

import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import BUDGET, GUESS, KITS, sero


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
