"""The best whole-number plan that can be found, and a random one."""

import numpy as np

from optdesign.errors import ConvergenceError
from optdesign.rounding import enumeration, exchange, start
from optdesign.rounding.task import NARROW, WIDE, Task
from optdesign.solvers import subsets
from optdesign.solvers.problem import TOLERANCE, Evidence, Problem, Solution
from optdesign.solvers.worst import Worst
from optdesign.validate import Array

_CLOSE = 0.999  # an efficiency at which a plan is not worth a longer search


def best(
    problem: Problem, relaxed: Array, evidence: Evidence, allowed: Array
) -> tuple[Array, Array]:
    """Whole counts, and each objective's exact value there.

    Among very many patterns the promising ones are searched first. If that finds no plan, or one
    that a limit holds far from the fractional design, the search is widened.
    """
    if np.diff(problem.offsets).max() <= NARROW:
        return _search(problem, relaxed, evidence, allowed, NARROW, None)
    try:
        counts, values = _search(problem, relaxed, evidence, allowed, NARROW, None)
    except start.NoPlanError:
        return _search(problem, relaxed, evidence, allowed, WIDE, None)
    if evidence.bound >= _CLOSE * problem.achieved(counts, values) or not len(problem.bounds):
        return counts, values
    wider = _search(problem, relaxed, evidence, allowed, WIDE, counts)
    return min((counts, values), wider, key=lambda plan: problem.achieved(*plan))


def _search(
    problem: Problem,
    relaxed: Array,
    evidence: Evidence,
    allowed: Array,
    most: int,
    counts: Array | None,
) -> tuple[Array, Array]:
    """The same on at most `most` patterns a stratum, from `counts` if they are given."""
    worst = [
        (o, problem.span(b))
        for o, b in zip(problem.objectives, problem.blocks)
        if isinstance(o, Worst)
    ]
    found: list[tuple[float, Array, Array]] = []
    for _ in range(30):  # a worst case is known only at some points; add those that a plan exposes
        task = Task(problem, relaxed, evidence, allowed, most)
        first = counts if counts is not None and task.feasible(counts) else start.first_plan(task)
        counts = exchange.improve(task, first)
        values = task.values(counts[None])[0]
        if (
            evidence.bound < _CLOSE * problem.achieved(counts, values)
            and counts.sum() <= enumeration.UNITS
        ):
            counts = exchange.improve(task, enumeration.best_plan(task, counts))
        modelled = _exact(task, counts)
        if not np.isfinite(problem.totals(modelled)).all():  # the screen missed a blind spot
            counts, modelled = first, _exact(task, first)
        values = problem.values(counts) if worst else modelled
        totals = problem.totals(values)
        if (totals < problem.ceilings * (1 + TOLERANCE)).all():
            found.append((problem.achieved(counts, values), counts, values))
            if (totals <= problem.totals(modelled) * (1 + 1e-7)).all():
                break
        if not sum(objective.refine(counts[span]) for objective, span in worst):
            break
    if not found:
        raise ConvergenceError(
            "No whole-number plan could be verified: the target is barely estimable."
        )
    return min(found, key=lambda plan: plan[0])[1:]


def on_few(
    problem: Problem, relaxed: Array, optimum: Solution, ids: Array, most: int
) -> tuple[Array, Array]:
    """The same on at most `most` patterns. On a small budget they may not be the relaxed ones."""
    evidence, plans, failures = optimum.evidence, [], []

    def finish(found: Solution, allowed: Array) -> Solution | None:
        try:
            return Solution(*best(problem, found.counts, evidence, allowed), evidence)
        except start.NoPlanError as error:
            failures.append(error)
            return None

    def achieved(found: Solution) -> float:
        return problem.achieved(found.counts, found.values)

    fractional = Solution(relaxed, problem.values(relaxed, modelled=True), evidence)
    if own := finish(fractional, np.isin(ids, ids[relaxed > 0])):
        plans.append(own)
    if not own or achieved(own) > 1.001 * achieved(fractional):
        plans += filter(None, subsets.best_subset(problem, optimum, ids, most, finish)[:1])
    if not plans:
        costs = [error.enough for error in failures if error.enough is not None]
        raise start.NoPlanError(min(costs, default=None))
    chosen = min(plans, key=achieved)
    return chosen.counts, chosen.values


def _exact(task: Task, counts: Array) -> Array:
    values = np.empty(len(task.problem.objectives))
    for group in task.groups:
        for terms, screen in zip(group.terms.T, group.screens):
            values[terms] = screen.exact(np.arange(len(terms)), counts[group.columns])
    return values
