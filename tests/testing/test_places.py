"""Where the checks look."""

import math

import pytest
from scipy import stats

import distributions as known
import optdesign as od
from optdesign import testing
from optdesign.study.cli import main


class Weibull(od.ParametricModel):
    """Its `fisher` leaves out the censoring, which matters only at scales near 365 or above."""

    parameters = [od.Parameter("scale", low=1), od.Parameter("shape", low=0)]
    patterns = [od.Pattern("year", 1)]

    def likelihood(self, p, pattern, y):
        z = (y / p[0]) ** p[1]
        return math.exp(-z) * (1 if y == 365 else p[1] * z / y)

    def fisher(self, p, pattern):
        return known.weibull(*p)

    def sample(self, p, pattern, size, rng):
        return (p[0] * rng.weibull(p[1], size)).clip(max=365)


@pytest.mark.parametrize("at", [None, [900, 1.5], od.Box([800, 1], [1000, 2])])
def test_information_that_ignores_censoring(at):
    with pytest.raises(AssertionError, match="fisher_by_sampling"):
        testing.check_model(Weibull(), at=at)


def test_the_same_slip_on_a_distribution():
    model = known.model(lambda s, c: stats.weibull_min(c, scale=s), (1,), (0,), censoring=(0, 365))
    type(model).fisher = Weibull.fisher
    with pytest.raises(AssertionError, match="fisher_is_score_covariance"):
        testing.check_model(model, at={"p0": 900, "p1": 1.5}, examples=2)


def test_the_report_gives_the_ranges():
    report = testing.check_model(Weibull(), at=od.Box([10, 1], [20, 2]))
    assert 10 <= report.ranges["scale"][0] < report.ranges["scale"][1] <= 20
    assert "ranges drawn" in str(report)
    report = testing.check_model(od.load_model("catalytic", ages=[1, 9]))
    low, high = report["fisher_is_score_covariance"].ranges["force"]
    assert high / low > 1e4
    low, high = testing.check_theorems(od.load_model("pooled"), at=[0.01], examples=4).ranges[
        "prevalence"
    ]
    assert 0.005 <= low <= 0.01 <= high <= 0.02


def test_a_point_outside_the_domain():
    with pytest.raises(od.InputError, match="in at, scale is 0"):
        testing.check_model(Weibull(), at=[0, 1])


def test_the_command_uses_the_study_s_belief(tmp_path, capsys):
    study = tmp_path / "study.toml"
    study.write_text('[model]\nname = "pooled"\n[region]\nprevalence = [0.2, 0.21]\n')
    assert main(["check", str(study), "--examples", "3"]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if "ranges drawn" in line]
    assert [line.split()[3][:3] for line in lines] == ["0.2", "0.2"]
