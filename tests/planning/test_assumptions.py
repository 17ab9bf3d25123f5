import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import BOX, GUESS, bernoulli


def test_a1(model):
    report = od.check_a1(model, GUESS)
    assert (report.holds, report.proved, report.pattern) == (True, True, "RAT+RTPCR+IgG")
    assert report.min_eigenvalue == approx(np.linalg.eigvalsh(model.information(GUESS)[-1])[0])
    assert od.check_a1(od.LinearModel([[[1e-7, 0], [0, 1e7]]])).holds  # units do not matter
    with pytest.raises(od.AssumptionError, match="A1 fails"):
        od.COptimal(model, GUESS).solve(patterns=["RAT", "IgG"], strict=True)


def test_a2_is_proved_for_a_mixture(model):
    report = od.check_a2(model, BOX)
    points = np.random.default_rng(0).uniform(BOX.low, BOX.high, (200, 3))
    least = [np.linalg.eigvalsh(model.information(p)[-1])[0] for p in [report.witness, *points]]
    assert report.holds and report.proved
    assert 0 < report.lower_bound <= report.min_eigenvalue == approx(least[0])
    assert least[0] == min(least)


def test_a2_search_finds_an_isolated_zero():
    model = bernoulli(lambda p, _: 0.2 + (p[0] - 0.3137) ** 2, [(0, 1)])
    report = od.check_a2(model, od.Box([0], [0.8]))
    assert not report.holds
    assert report.witness == approx([0.3137], abs=1e-4)
    elsewhere = od.check_a2(model, od.Box([0.4], [0.8]))
    assert elsewhere.holds and not elsewhere.proved
    with pytest.raises(od.AssumptionError, match="A2 fails"):
        od.Minimax(model, od.Box([0], [0.8])).solve(strict=True)


def test_an_assumption_names_where_it_fails(local):
    controls = od.COptimal(od.load_model("validation"), [0.015, 0.83, 0.995])
    report = od.Stratified([od.Stratum("fine", 1, local), od.Stratum("odd", 1, controls)]).verify()[
        "A1"
    ]
    assert not report.holds
    assert "'odd'" in str(report)


def test_a2_is_not_failed_by_a_small_eigenvalue_on_the_edge():
    assert od.check_a2(
        bernoulli(lambda p, _: 0.1 + 0.5 * p[0] ** 3, [(0, 1)]), od.Box([1e-4], [1])
    ).holds
