"""Plans from `combinations`, simulated, against the variance and the coverage that they promise.

The promise is for large samples. It must hold where hardly an estimate is on the boundary, and
each stratum has 30 people and, if it has clusters, 10 of them. Elsewhere the result is counted.
"""

import dataclasses
import itertools
import warnings

import numpy as np

import dense
import optdesign as od
from stress.combinations import Case

REPEATS = 1000
ERRORS = 4  # Monte Carlo errors that are allowed, besides what a finite sample may add:
VARIANCE, COVERAGE = 0.05, 0.01
COVERS_LESS = "a small sample: the interval covers too little"


def first_plan(seed):
    """For one variance, and with no design effect, as that is not simulated."""
    for i in itertools.count():
        case = Case(1000 * seed + i, design_effects=False)
        if case.objective or case.relative:
            continue
        try:
            return case, case.criterion().solve(**case.options).round()
        except od.OptDesignError:
            continue


def promise(case, plan):
    """The variance at each stratum's first point, by the reference."""
    parts = [
        dataclasses.replace(
            part,
            points=part.points[:1],
            weights=np.ones(1),
            names=[name for name in part.names if name != "cluster"],
        )
        for part in case.parts
    ]
    variance = dense.Survey(parts, case.joint).loss(case.counts(plan), case.weights, case.U)
    if case.belief == "guess":
        assert np.isclose(plan.variance, variance, rtol=1e-6)
    if case.belief == "worst":
        assert plan.variance >= variance * (1 - 1e-6)
    return variance


def is_large(case, plan, found):
    designs = plan.strata.values() if case.stratified else [plan]
    return found.on_boundary < 0.02 and all(
        sum(own.counts.values()) + sum(part.earlier.values()) >= 30 and (own.clusters or 10) >= 10
        for own, part in zip(designs, case.parts)
    )


def judge(seed):
    warnings.simplefilter("ignore", od.OptDesignWarning)
    case, plan = first_plan(seed)
    truth = {f"t{s}": part.points[0] for s, part in enumerate(case.parts)}
    found = od.simulate(plan, truth if case.stratified else truth["t0"], repeats=REPEATS, seed=seed)
    variance = promise(case, plan)
    if case.sampling != "finite":  # there the truth moves to that of whole people
        assert np.isclose(found.predicted_variance, variance, rtol=1e-6)
    allowed = ERRORS * np.sqrt(0.95 * 0.05 / REPEATS) + COVERAGE
    if not is_large(case, plan, found):
        is_short = found.coverage < 0.95 - allowed
        return COVERS_LESS if is_short else "a small sample: the interval covers"
    assert not found.failures
    error = abs(found.variance - variance)
    assert error <= ERRORS * found.variance_error + VARIANCE * variance, (found, variance)
    assert abs(found.coverage - 0.95) <= allowed, found
    return "variance and coverage as promised"
