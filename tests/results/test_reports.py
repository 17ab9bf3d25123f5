"""What a planner hands over: the printed reports, the saved files and the figures."""

import csv
import io

from pytest import approx

import optdesign as od
from cases import BUDGET, flat, symptom_groups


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
