from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import BOX, BUDGET, GUESS, sero, symptom_groups
from optdesign import plots

RANGES = {"active_only": (0.01, 0.15), "antibody_only": (0.1, 0.5)}


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close("all")


def test_allocation(local, ax):
    assert plots.allocation(local.solve(BUDGET).round(), ax) is ax
    assert [bar.get_width() for bar in ax.patches] == [523, 13124]
    stacked = plots.allocation(symptom_groups().solve(BUDGET))
    assert [bar.get_width() for bar in stacked.patches] == approx(
        [1046.77, 12166.20, 300.92, 0], abs=0.05
    )


def test_names_are_not_formulas(local, ax):
    plots.allocation(od.Stratified([od.Stratum(r"$\bad$", 1, local)]).solve(), ax)
    assert ax.get_yticklabels()[0].get_text() == r"\$\bad\$"


@pytest.mark.parametrize(
    "limits", [[], [od.Limit(at_most=8000), od.Limit(at_least=50, pattern="RAT")]]
)
def test_certificate(local, ax, limits):
    design = local.solve(BUDGET, limits=limits)
    used, unused = (
        marks.get_offsets()[:, 0].tolist() for marks in plots.certificate(design, ax).collections
    )
    assert used == approx([1] * len(design.counts))
    assert len(used + unused) == 7 and max(unused) < 0.99


def test_margin(local, ax):
    curve = plots.margin(
        local.solve(BUDGET, design_effect=3), ax, budgets=[1e6, 1_619_983.7]
    ).lines[0]
    assert curve.get_ydata()[1] == approx(0.05)


def test_rat_gives_way_to_rtpcr(ax):
    designs = od.sweep(
        lambda cost: od.COptimal(sero(cost), GUESS), [100, 1000, 1600], budget=BUDGET
    )
    assert [max(d.counts, key=d.fractions.get) for d in designs.values()] == [
        "RTPCR+IgG",
        "RTPCR+IgG",
        "RAT+IgG",
    ]
    assert {text.get_text() for text in plots.mix(designs, ax).get_legend().get_texts()} == {
        "IgG",
        "RAT+IgG",
        "RTPCR+IgG",
    }


def test_region_marks_the_worst_case(local, ax):
    design = od.Minimax(sero(100), BOX).evaluate({"RTPCR+IgG": 25000})
    assert plots.region(design, RANGES, ax, show="variance").lines[0].get_xydata() == approx(
        np.array([[0.01, 0.5]])
    )
    wide = plots.region(local.solve(), {"active_only": (0, 1), "antibody_only": (0, 1)})
    worst = od.COptimal(sero(), [*wide.lines[0].get_xydata()[0], 0.01]).evaluate(
        local.solve().counts
    )
    assert f"{worst.efficiency:.2%}" in wide.get_title("right")


def test_from_the_command_line(cli):
    Path("s.toml").write_text(cli("example", "paper-5"))
    cli("solve", "s.toml", "--plot", "plan.png", "--output", "plan.tex")
    assert plt.imread("plan.png").std() > 0.1
    assert r"\toprule" in Path("plan.tex").read_text()
    assert "must end in" in cli("solve", "s.toml", "--plot", "plan.doc", fails=True)
