"""What planners ask of every stratum: a floor, or a margin within one budget."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import GUESS, THREE, sero

STUDY = """
budget = 1e6
design_effect = 1.5
model = { name = "serosurvey" }
strata = [
  { name = "North", population = 30000, guess = { active_only = 0.1, antibody_only = 0.3, both = 0.01 } },
  { name = "South", population = 12000, guess = { active_only = 0.05, antibody_only = 0.2, both = 0.01 } },
]
"""  # noqa: E501
EACH = od.Margin(0.07, per_stratum=True)


@pytest.fixture
def two():
    return od.Stratified(
        [
            od.Stratum("North", 30_000, od.COptimal(sero(), GUESS)),
            od.Stratum("South", 12_000, od.COptimal(sero(), [0.05, 0.2, 0.01])),
        ]
    )


@pytest.mark.parametrize(
    ("line", "variance"),
    [
        ("limits = [{ at_least = 500, per_stratum = true }]", 4.9845607e-4),
        ("margins = [{ width = 0.07, per_stratum = true }]", 5.0346451e-4),
    ],
)
def test_known_answers_survive_saved_json(cli, line, variance):
    Path("study.toml").write_text(STUDY + line)
    saved = cli("solve", "study.toml", "--json")
    assert json.loads(saved)["variance"] == approx(variance, rel=1e-6)
    Path("saved.json").write_text(saved)
    assert json.loads(cli("solve", "saved.json", "--json"))["counts"] == json.loads(saved)["counts"]


def test_a_plan_keeps_both(two):
    plan = two.solve(1e6, margin=EACH, design_effect=1.5).round()
    assert plan.cost <= 1e6 and all(own.margin <= 0.07 for own in plan.strata.values())


def test_margins_that_do_not_bind_change_nothing(two):
    assert two.solve(1e7, margin=EACH).counts == approx(two.solve(1e7).counts)


def test_too_small_a_budget_is_told_what_it_takes(two):
    with pytest.raises(od.InfeasibleError, match="too small for the margin") as error:
        two.solve(1e5, margin=EACH)
    needed = float(re.search(r"takes ([\d,.]+) or", str(error.value))[1].replace(",", ""))
    assert needed == approx(two.solve(margin=EACH).cost, rel=1e-5)
    assert two.solve(needed, margin=EACH).efficiency >= 1 - 1e-6


@pytest.mark.parametrize(
    "criterion", [od.DOptimal(sero(), GUESS), od.Minimax(sero(), THREE, relative=True)]
)
def test_any_aim_with_a_margin_on_a_target(criterion):
    design = criterion.solve(1e6, margin=od.Margin(0.03, target="active"))
    (margin,) = design.margins
    assert margin.achieved == approx(0.03) and design.efficiency >= 1 - 1e-6
    assert design.value > criterion.solve(1e6).value
    assert design.round().margins[0].achieved <= 0.03


def test_a_limit_per_stratum_needs_strata(local):
    with pytest.raises(od.InputError, match="Stratified"):
        local.solve(1e6, limits=[od.Limit(at_least=5, per_stratum=True)])
    with pytest.raises(od.InputError, match="not both"):
        od.Limit(at_least=5, stratum="North", per_stratum=True)


def test_with_a_cap_on_the_patterns(local):
    rows = np.vander(np.linspace(-1, 1, 5), 4)
    criterion = od.COptimal(od.LinearModel(rows, costs=[1, 4, 1, 2, 3]), target=rows[0] + rows[1])
    margin = od.Margin(0.6, target="p3")
    three = criterion.solve(42, margin=margin, patterns=["0", "1", "2"])
    assert criterion.solve(42, margin=margin, max_patterns=3).value <= three.value * (1 + 1e-6)
    with pytest.raises(od.InfeasibleError, match=r"No design with max_patterns=1 .* margins"):
        local.solve(1e6, margin=od.Margin(0.025, target="seroprevalence"), max_patterns=1)
