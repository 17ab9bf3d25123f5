"""The list of cases, and how two sides are timed."""

import time
import tracemalloc

import numpy as np

CASES = []


def case(name, goal):
    """`goal` is the least speed-up; or, if negative, minus the most that ours may take."""
    return lambda function: CASES.append((name, goal, function))


def race(ours, peer, rounds=3, inner=1, rtol=1e-5):
    times, answers = [np.inf, np.inf], [None, None]
    for _ in range(rounds):
        for side, function in enumerate([ours, peer]):
            for _ in range(inner):
                start = time.perf_counter()
                answers[side] = function()
                times[side] = min(times[side], time.perf_counter() - start)
    if rtol is not None:
        np.testing.assert_allclose(*answers, rtol=rtol)
    return times


def peak(function):
    tracemalloc.start()
    function()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"peak {most / 1e6:.0f} MB"
