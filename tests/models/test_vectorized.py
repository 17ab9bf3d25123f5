"""Models that take many points at once, and the bundled ones' new options."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import optdesign as od
from cases import UNIT, bernoulli

PRIOR = od.Scenarios([[0.01], [0.03], [0.05]])


def test_p_arrives_with_the_points_last_and_constants_are_spread():
    shapes = set()

    class Three(od.DiscreteModel):
        parameters, patterns = [od.Parameter("q", 0, 1)], [od.Pattern("one", 1)]
        vectorized = True

        def probabilities(self, p, pattern):
            shapes.add(p.shape)
            return [0.5, p[0] / 2, (1 - p[0]) / 2]

        def jacobian(self, p, pattern):
            shapes.add(p.shape)
            return [[0], [0.5], [-0.5]]

    assert od.Bayesian(Three(), PRIOR).solve().variance == approx(
        2 * (0.0099 + 0.0291 + 0.0475) / 3
    )
    assert od.fit(Three(), {"one": [10, 3, 7]}).estimate() == approx(0.3)
    assert {shape[:-1] for shape in shapes} == {(1,)}
    assert (1, 3) in shapes


def test_an_override_gets_one_point_at_a_time():
    class Diluted(type(od.load_model("pooled"))):
        def probabilities(self, p, pattern):
            assert p.shape == (1,)
            return super().probabilities([math.fabs(p[0]) / 2], pattern)

    class OwnShares(type(od.load_model("catalytic"))):
        def _shares(self, p, age):
            return [math.exp(-p[0] * age), -math.expm1(-p[0] * age)]

    halved = od.Bayesian(od.load_model("pooled"), od.Scenarios(PRIOR.points / 2)).solve()
    assert od.Bayesian(Diluted(), PRIOR).solve().variance == approx(4 * halved.variance)
    plain = od.Bayesian(od.load_model("catalytic"), PRIOR, "immune_at_9").solve()
    assert od.Bayesian(OwnShares(), PRIOR, "immune_at_9").solve().variance == approx(plain.variance)


@pytest.mark.parametrize(
    ("chance", "words"),
    [
        (lambda p, _: p[0] / (1 + p.sum()), "alone, and another among others"),
        (lambda p, _: p[0] if p[0] < 0.5 else 0.5, "works for each of the points alone"),
    ],
)
def test_code_that_mixes_the_points_is_refused(chance, words):
    with pytest.raises(od.ModelError, match=words):
        od.Bayesian(bernoulli(chance, UNIT, vectorized=True), PRIOR).solve()


@pytest.mark.parametrize("name", ["pooled", "validation", "catalytic", "titre"])
def test_the_bundled_models_are_vectorized(name):
    assert od.load_model(name).vectorized is True


@pytest.mark.parametrize("p", [(0.06, 0.02, 0.01), (1e-9, 1e-8, 0), (5, 0, 3)])
def test_catalytic_bands_and_accuracy_against_the_differential_equation(p):
    model = od.load_model(
        "catalytic", ages=[[5, 20], 12], breaks=[10], waning=True, sensitivity=0.9, specificity=0.97
    )
    state = [0, 0]  # the share immune, and its integral from age 5
    for start, end in [(0, 5), (5, 10), (10, 12), (12, 20)]:

        def slope(_, y, force=p[start >= 10], counted=start >= 5):
            return [force * (1 - y[0]) - p[2] * y[0], counted * y[0]]

        state = integrate.solve_ivp(slope, (start, end), state, rtol=1e-11, atol=1e-22).y[:, -1]
        if end == 12:
            at_12 = state[0]
    for pattern, immune in zip(model.patterns, [state[1] / 15, at_12]):
        assert model.immune(p, pattern.setting) == approx(immune, rel=1e-8, abs=0)
        assert model.probabilities(p, pattern)[1] == approx(0.03 + 0.87 * immune)
    assert list(model.targets) == ["force_1", "immune_at_5_to_20", "immune_at_12"]


def test_a_table_s_bands_must_be_the_model_s():
    model = od.load_model("catalytic", ages=[[0, 5], [5, 10]])
    results = {"positive": [12, 30], "tested": [100, 100]}
    by_name = od.fit(model, {"age 0 to 5": [88, 12], "age 5 to 10": [70, 30]}).estimate()
    for ages in (["0-4", "5-9"], ["0-5", "5 to 10"]):
        assert od.fit(model, {"age": ages, **results}).estimate() == by_name
    with pytest.raises(od.InputError, match=r"add \[10, 15\] if it holds those aged 14"):
        od.fit(model, {"age": ["0-4", "10-14"], **results})


def test_a_relative_worst_case_on_its_kinks():
    """Each local optimum is a linear programme here, and is singular at the worst points."""
    from scipy.optimize import linprog

    x = np.linspace(-4, 4, 9)
    model = bernoulli(
        lambda p, x: 1 / (1 + np.exp(-p[1] * (x - p[0]))), [(), (0,)], x.tolist(), vectorized=True
    )
    design = od.Minimax(model, od.Box([-1.3, 0.5], [0.8, 2]), "p0", relative=True).solve()
    weights = [design.counts.get(t.name, 0) for t in model.patterns]

    def ratio(a, b):
        F = np.column_stack([np.full(9, -b), x - a]) / (2 * np.cosh(b * (x - a) / 2))[:, None]
        optimum = linprog(np.ones(18), A_eq=np.hstack([F.T, -F.T]), b_eq=[1, 0]).fun ** 2
        return np.linalg.inv(F.T * weights @ F)[0, 0] / optimum

    on_grid = max(ratio(a, b) for a in np.linspace(-1.3, 0.8, 43) for b in (0.5, 1, 1.5, 2))
    assert on_grid <= design.value * (1 + 1e-6)
    assert max(ratio(*p) for p in design.worst_case.points) == approx(design.value, rel=1e-5)
