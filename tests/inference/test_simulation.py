import io
import math
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from pytest import approx

import optdesign as od
from cases import BUDGET, GUESS, Poisson, symptom_groups


def test_the_paper_s_first_example_does_what_it_predicts(local):
    result = od.simulate(local.solve(BUDGET), GUESS, repeats=10_000, seed=1)
    assert result.predicted_variance == approx(3.5142898e-5)
    assert result.variance == approx(result.predicted_variance, rel=0.05)
    assert 0.94 < result.coverage < 0.96
    assert (
        abs(result.bias)
        < 4 * result.bias_error
        == approx(4 * result.estimates.std() / 100, rel=1e-3)
    )
    assert result.variance_error == approx(result.variance * math.sqrt(2e-4), rel=0.1)
    assert result.coverage_error == approx(0.0022, abs=2e-4)


def test_strata_at_other_points_than_the_guess():
    truth = {"S": [0.3, 0.2, 0.1], "A": [0.05, 0.2, 0.05]}
    result = od.simulate(symptom_groups().solve(BUDGET), truth, repeats=1500, seed=1)
    assert result.truth == approx(0.33)
    assert abs(result.variance - result.predicted_variance) < 4 * result.variance_error
    assert abs(result.coverage - 0.95) < 4 * result.coverage_error


def test_failed_fits_are_counted():
    design = od.COptimal(od.load_model("catalytic", ages=[40]), [0.05]).solve(5)
    result = od.simulate(design, [0.05], repeats=200, seed=0)
    assert result.failures == approx(200 * (1 - math.exp(-2)) ** 5, abs=25)  # all five immune
    assert len(result.estimates) == 200 - result.failures and np.isfinite(result.estimates).all()
    assert f"{result.failures}, left out" in str(result)


def test_models_that_sample_for_themselves():
    for design, p in [
        (od.COptimal(Poisson(), [4]).solve(30), [4]),
        (od.COptimal(od.LinearModel([[1, 0], [1, 1]]), target="p1").solve(20), [1, 2]),
    ]:
        result = od.simulate(design, p, repeats=150, seed=0, interval="wald")
        assert abs(result.variance - design.variance) < 4 * result.variance_error


@pytest.mark.slow
def test_one_seed_one_result_on_any_executor(local):
    from distributed import Client

    def run(executor, seed=7):
        result = od.simulate(local.solve(1e6), GUESS, repeats=4500, seed=seed, executor=executor)
        return result.estimates.tolist(), result.coverage

    expected = run(None)
    assert run(None, 8) != expected
    with (
        ThreadPoolExecutor(3) as threads,
        ProcessPoolExecutor(2, get_context("spawn")) as processes,
    ):
        assert run(threads) == run(processes) == expected
        with pytest.raises(od.InputError, match="cannot be sent"):
            od.simulate(
                local.solve(1e6),
                GUESS,
                repeats=2,
                seed=0,
                executor=processes,
                target=lambda p: p[0],
            )
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        assert run(client.get_executor()) == expected


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_for_people(local, monkeypatch, terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    od.simulate(local.solve(1e6), GUESS, repeats=4000, seed=0)
    assert ("100%" in stream.getvalue()) == terminal == bool(stream.getvalue())
