"""Properties on random models. The paper's own statements are in test_kit.py."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pytest import approx

import optdesign as od
import peers
from cases import BOX, BUDGET, GUESS, THREE, Z, bernoulli, logistic, one_test, sero, symptom_groups
from optdesign import testing
from optdesign.solvers import active, newton

identified = testing.mixture_models() | testing.linear_models()


def costs_of(model):
    return np.array([pattern.cost for pattern in model.patterns])


def draw_local(data, model):
    return data.draw(testing.points(model, interior=True)), data.draw(testing.targets(model))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@given(identified, st.data())
def test_optimum_agrees_with_cvxpy(model, data):
    p, u = draw_local(data, model)
    design, information = od.COptimal(model, p, u).solve(), model.information(p)
    assert design.variance == approx(peers.local(information, costs_of(model), u), rel=1e-6)
    x = design.certificate.x
    assert (u @ x) ** 2 / (information @ x @ x / costs_of(model)).max() == approx(
        design.efficiency * design.variance
    )
    assert min(design.fractions.values()) > 1e-7


@given(testing.linear_models(), st.integers(0, 99), st.data())
def test_reparametrisation_and_currency_change_nothing(model, seed, data):
    rng, u = np.random.default_rng(seed), data.draw(testing.targets(model))
    A = np.linalg.qr(rng.normal(size=(len(u), len(u))))[0] * 10 ** rng.uniform(-6, 6, len(u))
    before = od.COptimal(model, target=u).solve(100)
    after = od.COptimal(
        od.LinearModel(model.rows @ A, costs=costs_of(model) * 1e5), target=u @ A
    ).solve(1e7)
    assert after.variance == approx(before.variance, rel=1e-7)
    assert after.counts == approx(before.counts, abs=0.01)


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


@given(identified, st.lists(st.integers(1, 1000), min_size=1, max_size=5), st.data())
def test_equal_strata_get_budgets_in_proportion(model, populations, data):
    criterion = od.COptimal(model, *draw_local(data, model))
    design = od.Stratified(
        od.Stratum(str(i), n, criterion) for i, n in enumerate(populations)
    ).solve(sum(populations))
    assert [part.cost for part in design.strata.values()] == approx(populations)
    assert design.gain == approx(1)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@given(testing.mixture_models(), st.floats(1, 4), st.data())
def test_square_root_rule_is_the_joint_optimum(model, effect, data):
    from scipy.linalg import block_diag

    (p, u), q = draw_local(data, model), data.draw(testing.points(model))
    strata = [
        od.Stratum("a", 1, od.COptimal(model, p, u), design_effect=effect),
        od.Stratum("b", 3, od.COptimal(model, q, u)),
    ]
    joint = [block_diag(i / effect, 0 * i) for i in model.information(p)] + [
        block_diag(0 * i, i) for i in model.information(q)
    ]
    expected = peers.local(
        np.array(joint), np.tile(costs_of(model), 2), np.append(u / 4, 3 * u / 4)
    )
    assert od.Stratified(strata).solve().variance == approx(expected, rel=1e-6)


@given(testing.panel_models(), st.data())
def test_evaluate_matches_the_definition(model, data):
    (p, u), counts = draw_local(data, model), data.draw(testing.designs(model))
    expected = peers.variance(
        model.information(p), [counts.get(t.name, 0) for t in model.patterns], u
    )
    assume(not 1e6 < expected < np.inf)
    criterion = od.COptimal(model, p, u)
    if expected == np.inf:
        with pytest.raises(od.NotEstimableError, match="patterns with counts"):
            criterion.evaluate(counts)
    else:
        design = criterion.evaluate(counts, design_effect=2, confidence=0.9)
        assert design.margin == approx(1.6448536 * math.sqrt(2 * expected), rel=1e-6)
        assert design.efficiency == approx(
            criterion.solve(design.cost).variance / expected, rel=1e-5
        )


@pytest.mark.parametrize("broken", [[active], [active, newton]])
def test_each_solver_falls_back_on_the_next(local, monkeypatch, broken):
    monkeypatch.setattr(
        active,
        "saddle",
        lambda rows, sizes, costs, u, tilt: (
            1 / costs / 7,
            np.zeros(tilt.shape[1]),
            np.linalg.solve(rows.T / (7 * costs).repeat(sizes) @ rows, u),
        ),
    )
    if newton in broken:
        monkeypatch.setattr(
            newton, "split_budget", lambda m, u, _: (np.full((1, 7), 1 / 7), np.zeros((1, 7)), u)
        )
    assert local.solve(BUDGET).counts == approx({"IgG": 521.59, "RAT+IgG": 13124.70}, abs=0.05)
    assert od.Minimax(sero(100), BOX).solve(BUDGET).counts == approx(
        {"IgG": 980.13, "RTPCR+IgG": 24264.90}, abs=0.05
    )


def test_an_uncertified_answer_is_an_error(local, monkeypatch):
    import clarabel

    def hasty(settings=clarabel.DefaultSettings):
        result = settings()
        result.max_iter = 1
        return result

    monkeypatch.setattr(clarabel, "DefaultSettings", hasty)
    with pytest.raises(od.ConvergenceError, match="certified"):
        local.solve(BUDGET, limits=[od.Limit(at_most=8000)])


def test_many_patterns():
    rng = np.random.default_rng(1)
    rows, u = rng.normal(size=(3000, 6)), rng.normal(size=6)
    model = od.LinearModel(rows)
    assert od.COptimal(model, target=u).solve().variance == approx(peers.elfving(rows, u))
    design = od.DOptimal(model).solve()
    inverse = np.linalg.inv(
        sum(n * np.outer(rows[int(t)], rows[int(t)]) for t, n in design.counts.items())
    )
    assert (rows @ inverse * rows).sum(axis=1).max() == approx(6)  # Kiefer and Wolfowitz
    assert design.value == approx(np.linalg.slogdet(inverse)[1])


def test_l_optimal_generalises_c_and_a(model, local):
    assert od.LOptimal(model, GUESS, ["burden"]).solve().value == approx(local.solve().value)
    design = od.LOptimal(model, GUESS, np.eye(3)).solve(design_effect=2)
    assert design.value == approx(2 * 486.50484)
    with pytest.raises(od.InputError, match="no single variance"):
        _ = design.margin
    with pytest.raises(od.InputError, match="no single variance"):
        design.criterion.solve(margin=0.1)


def test_a_function_target_uses_its_gradient(model):
    design = od.COptimal(
        model,
        dict(zip(["both", "active_only", "antibody_only"], [0.01, 0.1, 0.3])),
        lambda p: math.log(p.sum()),
    ).solve()
    assert design.variance == approx(351.425460 / 0.41**2)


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


def test_strata_mix_criteria(model, local):
    criteria = [local, od.Minimax(model, BOX), od.Bayesian(model, THREE)]
    whole = od.Stratified(od.Stratum(str(i), i + 1, c) for i, c in enumerate(criteria))
    design = whole.solve(margin=0.01)
    shares, a = np.array([1, 2, 3]) / 6, np.array([c.solve().variance for c in criteria])
    assert design.cost == approx((shares @ a**0.5 * Z / 0.01) ** 2)
    assert [part.variance * part.cost for part in design.strata.values()] == approx(a)
    assert design.gain == approx(shares @ a / (shares @ a**0.5) ** 2)
    assert set(design.assumptions) == {"A1", "A2"}
    again = whole.evaluate({name: part.counts for name, part in design.strata.items()})
    assert (again.variance, again.efficiency) == approx((design.variance, 1))
    with pytest.raises(od.NotEstimableError, match="stratum '1'"):
        whole.evaluate({"0": {"RAT+IgG": 5}})


def test_many_strata_match_their_own_solves(model):
    criteria = [
        od.COptimal(model, p, t)
        for p in np.random.default_rng(0).uniform(BOX.low, BOX.high, (200, 3))
        for t in ("burden", "active")
    ]
    design = od.Stratified(od.Stratum(str(i), 1, c) for i, c in enumerate(criteria)).solve(BUDGET)
    for criterion, part in list(zip(criteria, design.strata.values()))[::13]:
        assert part.fractions == approx(criterion.solve().fractions, abs=1e-7)


def test_designs_can_be_pickled_and_are_frozen(model, local):
    for criterion in (local, od.Minimax(model, BOX), symptom_groups(), od.DOptimal(model, GUESS)):
        design = criterion.solve(BUDGET, limits=[od.Limit(at_most=9000)])
        copy = pickle.loads(pickle.dumps(design))
        assert copy == design == criterion.solve(BUDGET, limits=[od.Limit(at_most=9000)])
        assert str(copy.round()) == str(design.round())
        with pytest.raises(AttributeError):
            design.cost = 0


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


def test_a2_is_not_failed_by_a_small_eigenvalue_on_the_edge():
    assert od.check_a2(
        bernoulli(lambda p, _: 0.1 + 0.5 * p[0] ** 3, [(0, 1)]), od.Box([1e-4], [1])
    ).holds


def test_a_large_panel_agrees_with_its_listed_outcomes():
    rng, states = np.random.default_rng(0), np.array(list("abcde"))
    detects, se, prices = (
        rng.random((9, 5)) < [0.5, 0.5, 0.5, 0.5, 0],
        rng.uniform(0.6, 0.9, 9),
        rng.uniform(1, 9, 9),
    )
    assays = [
        od.Assay(
            f"T{j}", cost=prices[j], sensitivity=se[j], specificity=0.9, detects=states[detects[j]]
        )
        for j in range(9)
    ]
    model, p, u = (
        od.PanelModel(states, assays, participant_cost=20),
        np.array([0.1, 0.2, 0.05, 0.3]),
        np.array([1, 0, 2, 1]),
    )
    tables, costs = peers.panel_tables(np.where(detects, se[:, None], 0.1), prices)
    information = peers.mixture_information(tables, p)
    assert np.allclose(model.information(p), information)
    for limits in ([], [od.Limit(at_most=1, resource="T0"), od.Limit(at_least=3, pattern="T1")]):
        for criterion in (od.DOptimal(model, p), od.COptimal(model, p, u)):
            plan = criterion.solve(1e4, limits=limits).round()
            assert plan.efficiency > 0.99
        counts = [plan.counts.get(t.name, 0) for t in model.patterns]
        assert plan.variance == approx(peers.variance(information, counts, u))
    design = criterion.solve()
    x = design.certificate.x
    assert design.variance == approx((u @ x) ** 2 / max(information @ x @ x / (costs + 20)))
    assert design.assumptions["A1"].holds


def test_an_ellipsoid_by_name_has_its_covariance_in_that_order(model):
    centre = {"both": 0.01, "active_only": 0.1, "antibody_only": 0.3}
    design = od.Minimax(model, od.Ellipsoid(centre, np.diag([0, 1e-4, 0]))).solve()
    assert design.worst_case.points[0] == approx([0.1 + Z * 0.01, 0.3, 0.01])


def test_design_effects_multiply_and_enter_the_gain(local):
    strata = [od.Stratum("a", 1, local, design_effect=4), od.Stratum("b", 1, local)]
    design = od.Stratified(strata).solve(3, design_effect=5)
    assert [part.variance for part in design.strata.values()] == approx(
        351.42546 * np.array([10, 5])
    )
    assert design.gain == approx(2.5 / 1.5**2)
