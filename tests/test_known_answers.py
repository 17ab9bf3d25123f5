"""Figures computed apart from the product, with NumPy and CVXPY unless a source is named.

`a` is variance times budget. Counts are given to two decimals, hence the tolerance of 0.05.
"""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import BOX, BUDGET, GUESS, THREE, logistic, one_test, sero, symptom_groups

# Third-party data are not part of the project. Karnataka: derived from Adiga et al. (2021) and
# Babu et al. (2021). Hepatitis A in Bulgaria: Keiding (1991), as shipped by the R package serosv.
DATA = Path(os.environ.get("OPTDESIGN_TEST_DATA", "absent")).resolve()
needs_data = pytest.mark.skipif(not DATA.exists(), reason="OPTDESIGN_TEST_DATA is not set")


def assert_design(design, counts, a):
    assert design.counts == approx(counts, abs=0.05)
    assert design.variance * design.cost == approx(a, rel=1e-7)
    assert design.efficiency >= 1 - 1e-6
    assert design.certificate.proved


@pytest.mark.parametrize(
    ("model", "target", "counts", "a"),
    [
        (sero(), "burden", {"IgG": 521.59, "RAT+IgG": 13124.70}, 351.425460),
        (sero(1000), "burden", {"IgG": 7999.38, "RTPCR+IgG": 5846.30}, 341.376670),
        (sero(100), "burden", {"RTPCR+IgG": 25000}, 125.203330),
        (sero(), "active", {"RAT": 22222.22}, 142.169958),
        (sero(), "seroprevalence", {"IgG": 33333.33}, 78.329260),
        (
            sero(participant_cost=2000),
            None,
            {"RTPCR+IgG": 1643.52, "RAT+IgG": 1305.55},
            1195.436625,
        ),
    ],
)
def test_local(model, target, counts, a):
    assert_design(od.COptimal(model, GUESS, target).solve(BUDGET), counts, a)


def test_rat_and_rtpcr_cannot_see_antibodies(model, local):
    with pytest.raises(od.NotEstimableError, match="direction antibody_only,"):
        local.solve(BUDGET, patterns=["RAT", "RTPCR"])
    assert_design(
        od.COptimal(model, GUESS, "active").solve(BUDGET, patterns=["RAT", "RTPCR"]),
        {"RAT": 22222.22},
        142.169958,
    )


def test_all_three_tests(local):
    assert local.evaluate({"RAT+RTPCR+IgG": 100}).efficiency == approx(1 / 2.067081, rel=1e-6)


def test_margins(local):
    assert local.solve(margin=0.01).cost == approx(13_499_864.3, abs=0.1)
    assert local.solve(margin=0.05, design_effect=3).cost == approx(1_619_983.7, abs=0.1)
    several = [0.02, od.Margin(0.01, target="active"), od.Margin(0.015, target="seroprevalence")]
    assert local.solve(margin=several).cost == approx(6_790_839, abs=1)


def test_worst_case_row():
    criterion = od.Minimax(sero(100), BOX)
    design = criterion.solve(BUDGET)
    assert_design(design, {"IgG": 980.13, "RTPCR+IgG": 24264.90}, 130.512325)
    assert design.worst_case.points == approx(np.array([[0.059417, 0.454795, 0]]), abs=1e-6)
    printed = criterion.evaluate({"IgG": 838, "RTPCR+IgG": 24371})
    assert printed.variance * printed.cost == approx(130.5647, abs=2e-4)
    same = criterion.evaluate({"RTPCR+IgG": 25000})
    assert same.variance * BUDGET == approx(131.244556, rel=1e-7)
    assert same.worst_case.points == approx(np.array([[0.01, 0.5, 0]]), abs=1e-6)
    assert 1 / same.efficiency == approx(1.00561, abs=1e-5)
    assert od.Minimax(sero(1000), BOX).solve().variance == approx(376.744212, rel=1e-7)


def test_symptom_row():
    design = symptom_groups().solve(BUDGET)
    assert design.strata["S"].counts == approx({"IgG": 300.92, "RAT+IgG": 1046.77}, abs=0.05)
    assert design.strata["A"].counts == approx({"RAT+IgG": 12166.20}, abs=0.05)
    assert design.strata["S"].cost / BUDGET == approx(0.087535, abs=1e-6)
    assert design.variance * BUDGET == approx(360.315470, rel=1e-7)


def test_three_scenarios(model):
    assert od.Bayesian(model, THREE).solve().variance == approx(316.74249, rel=1e-7)
    assert od.Minimax(model, THREE).solve().variance == approx(367.32220, rel=1e-7)
    assert od.Minimax(model, THREE, relative=True).solve(BUDGET).value == approx(1.002061, abs=1e-6)


def test_limits(local):
    kits = od.COptimal(sero(100), GUESS).solve(
        BUDGET, limits=[od.Limit(at_most=5000, resource="RTPCR")]
    )
    assert kits.counts == approx({"IgG": 7443, "RTPCR+IgG": 5000, "RAT+IgG": 7690}, abs=1)
    assert kits.variance == approx(2.382050e-5, rel=1e-6)
    people = local.solve(BUDGET, limits=[od.Limit(at_most=8000)])
    assert_design(people, {"RTPCR+IgG": 3478.26, "RAT+IgG": 4521.74}, 460.8843)


@pytest.mark.parametrize(
    ("budget", "variance"),
    [(2000, 0.2016483), (3500, 0.1073684), (5000, 0.0734487), (BUDGET, 3.5142898e-5)],
)
def test_whole_numbers(local, budget, variance):
    assert local.solve(budget).round().variance == approx(variance, rel=1e-6)


def test_a_and_d(model):
    a, d = od.AOptimal(model, GUESS).solve(), od.DOptimal(model, GUESS).solve()
    assert a.fractions == d.fractions == approx({"RAT+IgG": 1})
    assert (a.value, d.value) == approx((486.50484, 14.482048), rel=1e-7)


@needs_data
def test_karnataka(model):
    rows = csv.reader((DATA / "karnataka_districts.csv").read_text().splitlines()[1:])
    strata = [
        od.Stratum(name, int(n), od.COptimal(model, list(map(float, p)))) for name, n, *p in rows
    ]
    design = od.Stratified(strata).solve(BUDGET)
    assert design.variance == approx(3.0375508e-5, rel=1e-7)
    assert [design.strata[name].cost / BUDGET for name in ("Ballari", "Belgaum")] == approx(
        [0.064653, 0.104310], abs=1e-6
    )


@needs_data
def test_karnataka_as_found(cli):
    Path("s.toml").write_text(cli("example", "serosurvey"))
    message = cli(
        "solve", "s.toml", "--strata", str(DATA / "karnataka_districts_as_found.csv"), fails=True
    )
    assert message.count("column both") == 10
    assert "row 9, column both: Hassan" in message


def test_one_test():  # epiR, epi.sssimpleestb
    design = od.COptimal(one_test(0.94, 0.88), [0.15]).solve(margin=0.03)
    assert design.counts == approx({"T": 1167.69}, abs=0.01)
    assert design.round().counts == {"T": 1168}


def test_pools():  # the tests of PoolPoweR
    information = od.load_model("pooled", sizes=[10, 1]).information([0.01])
    assert information.ravel() == approx([820.175857, 46.44747], rel=1e-7)
    design = od.COptimal(od.load_model("pooled", sensitivity=1, specificity=1), [0.01]).solve()
    assert design.fractions == approx({"pool of 19": 1})
    assert design.variance == approx(0.05998076, rel=1e-7)


def test_validation():
    design = od.COptimal(od.load_model("validation"), [0.015, 0.83, 0.995]).solve()
    assert list(design.fractions.values()) == approx([0.634988, 0.027382, 0.337631], abs=1e-6)
    assert design.variance == approx(0.0622120, rel=1e-6)
    assert not design.assumptions["A1"].holds
    assert design.efficiency >= 1 - 1e-6


def test_santa_clara():  # counts from Bendavid et al. (2020)
    data = {"field": [3280, 50], "known_positive": [19, 103], "known_negative": [399, 2]}
    fit = od.fit(od.load_model("validation"), data)
    assert (fit.estimate(), fit.standard_error()) == approx((0.011948, 0.004866), abs=1e-6)


def test_catalytic():
    design = od.COptimal(od.load_model("catalytic"), [0.05]).solve()
    assert design.fractions == approx({"age 32": 1})
    assert design.variance == approx(0.003860383, rel=1e-6)


@needs_data
def test_hepatitis_a():  # the tests of serosv
    rows = np.loadtxt(DATA / "hepatitis_a_bulgaria.tsv", skiprows=1)
    data = {f"age {age:g}": [total - positive, positive] for age, positive, total in rows}
    assert od.fit(od.load_model("catalytic", ages=rows[:, 0]), data).estimate() == approx(
        0.0505004, abs=1e-6
    )


def test_logistic_has_a_mixed_equilibrium():
    design = od.Minimax(logistic(), od.Box([-2], [2])).solve()
    assert design.variance == approx(7.48001, abs=1e-5)
    assert design.fractions["-1.7"] == approx(design.fractions["1.7"], abs=1e-4)
    assert np.average(
        [abs(float(x)) for x in design.counts], weights=list(design.counts.values())
    ) == approx(1.67, abs=0.01)
    assert design.worst_case.points.ravel() == approx([-2, 0, 2], abs=1e-3)
    assert design.assumptions["A2"].holds
    assert not design.certificate.proved
    assert "searched, not proved" in str(design)


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (0, 10_000)])
def test_slope_of_a_quadratic(low, high):
    rows = np.vander(np.linspace(low, high, 101), 3)
    design = od.COptimal(od.LinearModel(rows), target=[low + high, 1, 0]).solve()
    assert design.counts == approx({"0": 0.5, "100": 0.5}, abs=1e-8)
    assert design.variance == approx(4 / (high - low) ** 2)
