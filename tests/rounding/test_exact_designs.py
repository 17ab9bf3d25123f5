"""Few runs on many patterns, against the best that the specialists' exchanges find."""

import numpy as np
import pytest
from pytest import approx

import optdesign as od
from literature import BEST_KNOWN, exact_design, quadratic


@pytest.mark.parametrize("letter", "DA")
@pytest.mark.parametrize("name", BEST_KNOWN)
def test_the_best_known_value(name, letter):
    rows, runs, best = BEST_KNOWN[name]
    assert exact_design(rows, runs, letter) >= 0.995 * best[letter]


def test_the_search_is_seeded():
    design = od.AOptimal(od.LinearModel(quadratic(3, 3))).solve(11)
    assert design.round().counts == design.round().counts


def test_an_objective_without_a_formula_for_the_exchange():
    """E for the 2³ design's half fraction is 1/4, and nothing on four runs is better."""
    rows = quadratic(3, 3)[:, :4]
    plan = od.Optimal(od.LinearModel(rows), objective=od.Eigenvalue()).solve(4).round()
    assert plan.value == approx(0.25)


def test_a_design_that_just_misses_estimability_is_told_so():
    x = np.array([-1, -0.58, 0, 3**-0.5, 1])
    model = od.LinearModel(np.vander(x, 3, increasing=True))
    criterion = od.COptimal(model, None, [1, -(3**-0.5), 1 / 3])
    with pytest.raises(od.NotEstimableError, match="only just misses"):
        criterion.evaluate({"1": 10})
    with pytest.raises(od.NotEstimableError, match="Bring in a pattern"):
        criterion.evaluate({"4": 10})
