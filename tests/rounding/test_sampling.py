import re
import warnings

import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import GUESS, sero


def test_random_rounding_names_the_mean_that_it_cannot_keep():
    model = od.load_model("validation", costs={"known_positive": 200})
    design = od.COptimal(model, [0.01, 0.9, 0.99]).solve(1000)
    with pytest.warns(od.OptDesignWarning, match=r"of known_positive \(1.000, not 0.7655"):
        plans = [design.round(random=True, seed=seed) for seed in range(400)]
    assert "known_positive (1.000" in " ".join(str(plans[0]).split())
    for name in ("field", "known_negative"):
        assert np.mean([p.counts[name] for p in plans]) == approx(design.counts[name], abs=0.08)


def test_random_rounding_under_a_limit_keeps_the_means_or_states_them():
    criterion = od.COptimal(sero(100), GUESS)
    design = criterion.solve(1e5, limits=[od.Limit(at_most=50.5, resource="RTPCR")])
    with pytest.warns(od.OptDesignWarning, match=r"RTPCR\+IgG \(50.000, not 50.500") as caught:
        plans = [design.round(random=True, seed=seed) for seed in range(400)]
    stated = dict(re.findall(r"(\S+) \(([\d.]+), not", str(caught[0].message)))
    for name, count in design.counts.items():
        mean = np.mean([p.counts.get(name, 0) for p in plans])
        assert mean == approx(float(stated.get(name, count)), abs=0.08)
    with warnings.catch_warnings(action="error"):
        criterion.solve(1e5, limits=[od.Limit(at_most=50, resource="RTPCR")]).round(random=True)


def test_a_plan_that_overspends_is_judged_at_its_own_cost_and_with_its_floor():
    criterion = od.COptimal(od.LinearModel(np.eye(3), costs=[1, 3, 1]), target=[1, 1, 0.01])
    floor = [od.Limit(pattern="2", at_least=90)]
    plan = criterion.solve(97.8, limits=floor).round(random=True, seed=3)
    assert plan.cost > 97.8
    assert plan.efficiency == approx(criterion.evaluate(plan.counts, limits=floor).efficiency, 1e-4)
