import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import optdesign as od
from cases import BOX, BUDGET, GUESS, THREE, Z, bernoulli, draw_local, logistic, one_test, sero
from optdesign import testing


@given(testing.mixture_models(), st.data())
def test_minimax_on_a_single_point_is_local(model, data):
    p, u = draw_local(data, model)
    expected = od.COptimal(model, p, u).solve().variance
    for region in (od.Box(p, p), od.Scenarios([p]), od.Ellipsoid(p, np.zeros((len(p), len(p))))):
        assert od.Minimax(model, region, u).solve().variance == approx(expected, rel=1e-6)


@given(testing.mixture_models(), st.data())
def test_minimax_is_at_least_every_local_optimum(model, data):
    (p, u), q = draw_local(data, model), data.draw(testing.points(model))
    worst = od.Minimax(model, od.Box(np.minimum(p, q), np.maximum(p, q)), u).solve().variance
    assert all(
        od.COptimal(model, r, u).solve().variance <= worst * (1 + 1e-6) for r in (p, q, (p + q) / 2)
    )


@pytest.mark.parametrize(
    "region",
    [
        od.Ellipsoid(GUESS, np.diag([1e-3, 4e-3, 1e-3])),
        od.Polytope([[1, 1, 1], [-1, -1, -1], [0, 0, 1]], [0.3, -0.3, 0.05]),  # flat
        od.Box([0, 0, 0], [0.9, 0.9, 0.9]),  # cut by the domain
    ],
)
def test_search_agrees_with_the_exact_game(region):
    model = sero(100)
    exact, searched = (
        od.Minimax(model, region).solve(),
        od.Minimax(model, region, lambda p: p.sum()).solve(),
    )
    assert (exact.certificate.proved, searched.certificate.proved) == (True, False)
    assert searched.variance == approx(exact.variance, rel=2e-6)
    assert searched.worst_case.points == approx(exact.worst_case.points, abs=0.01)


def test_the_ellipsoid_has_the_right_size():
    design = od.Minimax(one_test(), od.Ellipsoid([0.1], [[0.02**2]])).solve()
    assert design.worst_case.points.item() == approx(0.1 + Z * 0.02)


def test_a_perfect_test_on_a_region_with_its_edge():
    for model in (one_test(), bernoulli(lambda p, _: p[0], [(0, 1)])):
        design = od.Minimax(model, od.Box([0], [1])).solve()
        assert (design.variance, design.worst_case.points.item()) == approx((0.25, 0.5), rel=1e-3)
        assert design.assumptions["A2"].holds


def test_relative_minimax_on_a_box(model):
    criterion = od.Minimax(model, BOX, relative=True)
    design = criterion.solve(BUDGET, design_effect=2)
    points = np.vstack(
        [np.random.default_rng(0).uniform(BOX.low, BOX.high, (30, 3)), design.worst_case.points]
    )
    assert min(od.COptimal(model, p).evaluate(design.counts).efficiency for p in points) == approx(
        1 / design.value, rel=1e-5
    )
    assert design.variance == approx(
        od.Minimax(model, BOX).evaluate(design.counts, design_effect=2).variance
    )


def test_relative_minimax_by_margin(model):
    design = od.Minimax(model, THREE, relative=True).solve(margin=0.02)
    assert (design.margin, design.value) == approx((0.02, 1.002061), rel=1e-6)
    assert design.round().margin <= 0.02


@pytest.mark.parametrize(
    "region",
    [
        od.Box([0.6] * 3, [1] * 3),
        od.Box([-2] * 3, [-1] * 3),
        od.Polytope([[1, -1, 0], [-1, 1, 0]], [-0.1, -0.1]),
        od.Ellipsoid([2] * 3, np.eye(3) / 100),
    ],
)
def test_an_empty_region(model, region):
    with pytest.raises(od.InputError, match="empty"):
        od.Minimax(model, region)


def test_an_unbounded_region():
    with pytest.raises(od.InputError, match="unbounded in 'p0'"):
        od.Minimax(logistic(), od.Box([0], [np.inf]))


def test_a_region_that_holds_a_useless_test():
    with pytest.raises(od.NotEstimableError, match="direction prevalence"):
        od.Minimax(od.load_model("validation"), od.Box([0.1, 0.4, 0.4], [0.3, 0.9, 0.93])).solve()


def test_a_box_that_spans_decades():
    nights = np.array([1, 100, 1e4, 1e6])
    model = bernoulli(lambda p, n: -math.expm1(-p[0] * n), [(0,)], nights.tolist())
    design = od.Minimax(model, od.Box([1e-6], [1]), lambda p: math.log(p[0])).solve()
    x = np.geomspace(1e-6, 1, 100_000)[:, None] * nights
    information = x**2 * np.exp(-x) / -np.expm1(-x) @ [design.counts[str(n)] for n in nights]
    assert design.variance == approx(1 / information.min(), rel=1e-6)


def test_an_ellipsoid_by_name_has_its_covariance_in_that_order(model):
    centre = {"both": 0.01, "active_only": 0.1, "antibody_only": 0.3}
    design = od.Minimax(model, od.Ellipsoid(centre, np.diag([0, 1e-4, 0]))).solve()
    assert design.worst_case.points[0] == approx([0.1 + Z * 0.01, 0.3, 0.01])
