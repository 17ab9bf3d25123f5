"""Long runs: their line of progress, and their executors."""

import io
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import optdesign as od
from cases import BUDGET, GUESS, UNIT, bernoulli, sero
from optdesign import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def slow(p, _):
    time.sleep(0.01)
    return p[0]


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_a_long_solve_shows_itself_to_people_alone(stream, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.001)
    monkeypatch.setattr("sys.stderr", shown := stream())
    od.COptimal(bernoulli(slow, UNIT), [0.3]).solve()
    if stream is Terminal:
        assert shown.getvalue().startswith("\rsolving 0 s")
        assert shown.getvalue().endswith(" \r")
    else:
        assert not shown.getvalue()


def test_a_short_one_is_silent(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 600)
    monkeypatch.setattr("sys.stderr", shown := Terminal())
    od.COptimal(sero(), GUESS).solve()
    assert not shown.getvalue()


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_sweep_on_an_executor(pool):
    def counts(**options):
        designs = od.sweep(lambda c: od.COptimal(sero(c), GUESS), [1600, 100], **options)
        return [(price, design.round().counts) for price, design in designs.items()]

    with pool(2) as executor:
        assert counts(budget=BUDGET, executor=executor) == counts(budget=BUDGET)
        with pytest.raises(od.NotEstimableError, match="At the value 1600"):
            counts(patterns=iter(["IgG"]), executor=executor)
