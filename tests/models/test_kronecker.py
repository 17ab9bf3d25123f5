import numpy as np
from pytest import approx

import optdesign as od
import peers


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
