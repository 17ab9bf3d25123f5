import math

import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import UNIT, bernoulli


@pytest.mark.parametrize("p", [0, 1e-9, 1e-5, 0.3, 1 - 1e-5, 1])
@pytest.mark.parametrize(
    "wrap", [lambda p: p, abs, lambda p: np.clip(p, 0, 1), lambda p: np.clip(p, 1e-13, 1)]
)
def test_numerical_information_on_and_near_the_edge(p, wrap):
    model = bernoulli(lambda q, s: 0.02 + 0.9 * (1 - math.exp(-s * wrap(q[0]))), UNIT, [1, 3])
    s = np.array([1, 3])
    chance = 0.02 + 0.9 * (1 - np.exp(-s * p))
    assert model.information([p]).ravel() == approx(
        (0.9 * s * np.exp(-s * p)) ** 2 / (chance * (1 - chance)), rel=1e-7
    )


@pytest.mark.parametrize("p", [1e-7, 1e-5, 1e-2])
def test_numerical_information_of_a_perfect_test(p):
    s = np.arange(1, 51)
    model = bernoulli(lambda q, s: 1 - (1 - q[0]) ** s, UNIT, s)
    assert model.information([p]).ravel() == approx(
        s**2 * (1 - p) ** (s - 2) / -np.expm1(s * np.log1p(-p)), rel=1e-7
    )


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1, 1e6])
@pytest.mark.parametrize("theta", [0, 0.7])
def test_numerical_information_in_any_unit(unit, theta):
    model = bernoulli(lambda q, x: 1 / (1 + math.exp(q[0] / unit - x)), [()], [-4, 0.5, 9])
    x = np.array([-4, 0.5, 9]) - theta
    assert model.information([theta * unit]).ravel() * unit**2 == approx(
        1 / (2 + 2 * np.cosh(x)), rel=1e-7
    )


def test_numerical_information_near_a_singularity():
    model = bernoulli(lambda q, _: 0.1 + 0.5 * math.sqrt(q[0]), UNIT)
    assert model.information([1e-8]).item() == approx(2500**2 / (0.10005 * 0.89995), rel=1e-7)
    with pytest.raises(od.ModelError, match="no finite derivative in 'p0'"):
        model.information([0])


def test_derivatives_stay_inside_a_corner_of_the_domain():
    def chance(p, _):
        assert min(p) >= 0 and sum(p) <= 1 + 1e-15
        return 0.1 + 0.5 * p[0] + 0.2 * math.sin(p[1])

    model = bernoulli(chance, UNIT * 2, domain=od.Polytope([[1, 1]], [1]))
    assert model.jacobian([1, 0], "None")[1] == approx([0.5, 0.2], rel=1e-8)


def test_round_numbers_do_not_fool_the_derivatives():
    seasonal = bernoulli(lambda p, _: 0.5 + 0.4 * math.sin(2 * math.pi * p[0]), [()])
    assert seasonal.jacobian([2020.1], "None")[1] == approx(
        [0.8 * math.pi * math.cos(0.2 * math.pi)], rel=1e-7
    )
    kinked = bernoulli(lambda p, _: np.clip(p[0] / 500, 0.01, 0.9), [(0, 1000)])
    assert kinked.jacobian([449.9], "None")[1] == approx([1 / 500], rel=1e-7)
