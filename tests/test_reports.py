"""What a planner hands over: the printed reports, the saved files and the figures."""

import csv
import io
import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import BUDGET, GUESS, bernoulli, one_test, sero, symptom_groups
from optdesign import plots
from optdesign.plots import pages

DATA = {"north": {"RAT+IgG": [640, 280, 60, 20]}, "south": {"RAT+IgG": [400, 60, 35, 5]}}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def flat(text):
    return " ".join(str(text).split())


def test_kits_overall_and_by_stratum(local):
    assert local.solve(BUDGET).round().resources == {"IgG": 13_647, "RAT": 13_124}
    plan = symptom_groups().solve(BUDGET).round()
    for name, own in plan.strata.items():
        kits = {a: sum(n for t, n in own.counts.items() if a in t) for a in ("IgG", "RAT")}
        assert own.resources == kits == plan.to_dict()["strata"][name]["resources"]
        assert f"{own.cost:,.0f} {kits['IgG']:,} {kits['RAT']:,}" in flat(plan)
    pools = od.COptimal(od.load_model("pooled"), [0.01]).evaluate({"pool of 5": 3, "pool of 7": 1})
    assert "resources tests 4; specimens 22" in flat(pools)


def test_the_words_say_what_was_done():
    cheapest = symptom_groups().solve(margin=[0.02, od.Margin(0.03, per_stratum=True)])
    text = flat(cheapest)
    assert "least cost" in text and "least variance" not in text and "budget" not in text
    assert f"margins makes the variance {1 / cheapest.gain - 1:.1%} higher" in text
    best = symptom_groups(design_effect=1).solve(BUDGET)
    assert f"variance is {1 - 1 / best.gain:.1%} lower" in flat(best)


def test_latex_has_the_margin_and_csv_no_idle_digits(local):
    design = local.solve(BUDGET)
    assert r"Margin of error: $\pm$0.01162" in design.to_latex()
    rows = list(csv.DictReader(io.StringIO(design.to_csv())))
    assert [row["share"] for row in rows] == ["0.01565", "0.9844"]
    assert float(rows[1]["participants"]) == approx(design.counts["RAT+IgG"], rel=1e-11)


def test_a_fit_prints_and_saves_each_stratum(cli):
    fit = od.fit(sero(), DATA, populations={"north": 3, "south": 1})
    south = od.fit(sero(), DATA["south"])
    line = "south 500 {:.4g} {:.4g} {:.4g} to {:.4g}".format(
        south.estimate(), south.standard_error(), *south.interval()
    )
    assert line in flat(fit)
    frame = fit.to_frame().query("quantity == 'burden'")
    assert frame.estimate.tolist() == approx(
        [fit.estimate(), fit.strata["north"].estimate(), south.estimate()]
    )

    Path("s.toml").write_text(cli("example", "serosurvey"))
    Path("d.csv").write_text("stratum,population\nnorth,3\nsouth,1")
    rows = [
        f"{s},{i // 2},{i % 2},{n}" for s, own in DATA.items() for i, n in enumerate(own["RAT+IgG"])
    ]
    Path("r.csv").write_text("\n".join(["stratum,RAT,IgG,count", *rows]))
    words = ["fit", "s.toml", "r.csv", "--strata", "d.csv"]
    assert line in flat(cli(*words, "--csv", "e.csv", "--plot", "e.png", "--output", "e.json"))
    assert Path("e.csv").read_text("utf-8-sig") == fit.to_csv()
    assert json.loads(Path("e.json").read_text()) == json.loads(cli(*words, "--json"))
    assert plt.imread("e.png").std() > 0.05
    for suffix in ("tex", "html", "txt"):
        cli(*words, "--output", f"e.{suffix}")
        assert f"{south.estimate():.4g}" in Path(f"e.{suffix}").read_text("utf-8")
    assert "one of the inputs" in cli(*words, "--csv", "r.csv", fails=True)


def test_only_the_main_targets_are_printed():
    text = str(od.fit(od.load_model("catalytic"), {"age 10": [6, 4]}))
    assert len(text.splitlines()) < 10 and "other targets 80" in flat(text)


def colours(ax):
    legend = ax.get_legend()
    return {
        t.get_text(): tuple(np.ravel(h.get_facecolor()))
        for t, h in zip(legend.get_texts(), legend.legend_handles)
    }


def test_a_pattern_keeps_its_colour(local):
    designs = od.sweep(lambda cost: od.COptimal(sero(cost), GUESS), [100, 200, 300, 1600])
    mix, stacked = colours(plots.mix(designs)), colours(plots.allocation(symptom_groups().solve()))
    bars = [bar.get_facecolor() for bar in plots.allocation(local.solve()).patches]
    assert [mix["IgG"], mix["RAT+IgG"]] == [stacked["IgG"], stacked["RAT+IgG"]] == bars
    assert len(set(mix.values())) == 3


def test_each_stratum_s_margin_is_drawn(local):
    design = symptom_groups().solve(BUDGET)
    assert plots.strata(design).lines[0].get_xdata().tolist() == [
        s.margin for s in design.strata.values()
    ]
    many = od.Stratified(od.Stratum(f"d{i}", i + 1, local) for i in range(640)).solve(BUDGET)
    for ax, first in ((plots.strata(many), "d0"), (plots.allocation(many), "d639")):
        assert ax.get_yticklabels()[0].get_text() == first and "640 strata" in ax.get_ylabel()
    with pytest.raises(od.InputError, match="Stratified"):
        plots.strata(local.solve())


def test_estimates_are_drawn_with_their_intervals():
    fit = od.fit(sero(), DATA, populations={"north": 3, "south": 1})
    drawn = [
        segment[:, 0]
        for segment in plots.estimates(fit, target="active").collections[0].get_segments()
    ]
    assert np.array(drawn) == approx(
        np.array([own.interval("active") for own in fit.strata.values()])
    )
    assert plots.estimates(od.fit(one_test(), {"T": [9, 1]})).lines[0].get_xdata() == approx([0.1])
    capped = bernoulli(lambda p, _: -0.9 * np.expm1(-p[0]), [(0,)])
    assert plots.estimates(od.fit(capped, {"None": [2, 8]})).lines[1].get_marker() == ">"


def test_the_colour_bar_has_round_ticks(local):
    ax = plots.region(local.solve(), {"active_only": (0.01, 0.15), "antibody_only": (0.1, 0.5)})
    ax.figure.canvas.draw()
    ticks = [label.get_text() for label in ax.figure.axes[1].get_yticklabels()]
    assert len(ticks) > 3 and all(re.fullmatch(r"\d+(\.5)?%", tick) for tick in ticks)
    assert ticks[-1] == "100%"


def test_letters_that_the_font_lacks_get_one_warning():
    strata = od.Stratified([od.Stratum("ಬಳ್ಳಾರಿ", 1, od.COptimal(sero(), GUESS))])
    with pytest.warns(od.OptDesignWarning, match="font lacks some letters") as caught:
        pages.saved(pages.design(strata.solve(BUDGET)), ".png")
    assert sum("font" in str(warning.message) for warning in caught) == 1
