import itertools

import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import BOX, BUDGET, GUESS, THREE, sero, symptom_groups
from literature import POOLS_GUESS, Pools


@pytest.mark.parametrize(("count", "least"), [(2, 0.9870025), (3, 0.8906999)])
def test_published_compromises(count, least):
    """The problems of Yeh, Wong and Zhou (arXiv:2508.08445)."""
    model = Pools()
    criteria = [od.DOptimal(model, POOLS_GUESS), od.AOptimal(model, POOLS_GUESS)]
    criteria += [od.COptimal(model, POOLS_GUESS, [0, 1, 1])]
    design = od.Compromise(criteria[:count]).solve(500)
    assert 1 / design.value == approx(least, abs=2e-7)
    each = [criterion.evaluate(design.counts).efficiency for criterion in criteria[:count]]
    assert design.efficiencies == approx(each, rel=1e-6) and min(each) == approx(least, rel=1e-6)
    assert all(f"{efficiency:.2%}" in str(design) for efficiency in each)


def rivals(order):
    """A line and a parabola, whose patterns may be declared in another order."""
    x, names = np.linspace(-1, 1, 5), np.array(list("abcde"))
    line = od.LinearModel(np.vander(x, 2), names=names.tolist())
    parabola = od.LinearModel(np.vander(x, 3)[order], names=names[order].tolist())
    return [od.DOptimal(line), od.Optimal(parabola, objective=od.Eigenvalue())]


@pytest.mark.parametrize("options", [{}, {"patterns": ["a", "b", "e"]}])
def test_rival_models_are_matched_by_name(options):
    criteria = rivals([3, 0, 4, 2, 1])
    design = od.Compromise(criteria).solve(**options)
    assert design.counts == approx(
        od.Compromise(rivals(range(5))).solve(**options).counts, abs=1e-6
    )
    each = [own.evaluate(design.counts, **options).efficiency for own in criteria]
    assert design.efficiencies == approx(each, rel=1e-6) and each[0] == approx(each[1], rel=1e-5)


@pytest.mark.parametrize("budget", [5, 8])
def test_the_plan_is_the_best_in_whole_numbers(budget):
    criterion, x = od.Compromise(rivals(range(5))), np.linspace(-1, 1, 5)
    best = 0
    for picks in itertools.combinations_with_replacement(x, budget):
        line, parabola = (np.vander(picks, k).T @ np.vander(picks, k) / budget for k in (2, 3))
        each = max(np.linalg.det(line), 0) ** 0.5, np.linalg.eigvalsh(parabola)[0] / 0.2
        best = max(best, min(each))
    assert 1 / criterion.solve(budget).round().value == approx(best, rel=1e-6)


def test_any_uncertainty_and_limits(model):
    criteria = [
        od.Minimax(sero(sensitivity={"RAT": 0.3}), BOX),
        od.Minimax(model, THREE, relative=True),
    ]
    criteria += [od.Bayesian(model, THREE, objective=od.Determinant())]
    limits = [od.Limit(at_most=3000, resource="RAT")]
    design = od.Compromise(criteria).solve(BUDGET, limits=limits, design_effect=3)
    for own in (design, design.round()):
        each = [c.evaluate(own.counts).efficiency * own.cost / BUDGET for c in criteria]
        assert own.efficiencies == approx(each, rel=3e-6) and own.value == approx(
            1 / min(each), 3e-6
        )
    assert design.limits[0].binds and set(design.assumptions) == {"A1", "A2"}
    assert od.Compromise(criteria).evaluate(design.counts, limits=limits).efficiency == approx(1)


def test_one_criterion_is_its_own_compromise(local):
    design = od.Compromise([local]).solve(BUDGET)
    assert design.counts == approx(local.solve(BUDGET).counts) and design.value == approx(1)


def test_the_criterion_that_cannot_be_estimated_is_named(model):
    criterion = od.Compromise([od.COptimal(model, GUESS, [0, 1, 1]), od.DOptimal(model, GUESS)])
    with pytest.raises(od.NotEstimableError, match="in criterion 2"):
        criterion.solve(patterns=["IgG"])
    with pytest.raises(od.NotEstimableError, match="in criterion 2"):
        criterion.evaluate({"IgG": 10})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: od.Compromise([]), "at least one"),
        (lambda c: od.Compromise([c, od.Trace()]), "Criterion"),
        (lambda c: od.Compromise([c, symptom_groups()]), "cannot hold a Stratified"),
        (lambda c: od.Compromise([od.Compromise([c])]), "cannot hold a Compromise"),
        (lambda c: od.Compromise([c, od.COptimal(sero(100), GUESS)]), "'RTPCR' costs 1600"),
        (lambda c: od.Compromise([c, rivals(range(5))[0]]), "only one of criteria 1 and 2"),
        (lambda c: od.Compromise([c, c]).solve(margin=0.01), "no single variance"),
        (lambda c: od.Compromise([c, c]).solve().variance, "no single variance"),
        (lambda c: od.Stratum("a", 1, od.Compromise([c])), "must give a variance"),
    ],
)
def test_slips_get_their_cause(local, call, message):
    with pytest.raises(od.InputError, match=message):
        call(local)
