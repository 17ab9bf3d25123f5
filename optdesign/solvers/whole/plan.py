"""The best whole-number plan that can be found, and a random one."""

import numpy as np

from optdesign.errors import ConvergenceError
from optdesign.solvers import subsets
from optdesign.solvers.problem import TOLERANCE, Evidence, Problem, Solution
from optdesign.solvers.whole import enumeration, exchange, start
from optdesign.solvers.whole.task import Task
from optdesign.solvers.worst import Worst
from optdesign.validate import Array


def best(
    problem: Problem, relaxed: Array, evidence: Evidence, allowed: Array
) -> tuple[Array, Array]:
    """Whole counts, and each objective's exact value there."""
    worst = [
        (o, problem.span(b))
        for o, b in zip(problem.objectives, problem.blocks)
        if isinstance(o, Worst)
    ]
    found: list[tuple[float, Array, Array]] = []
    counts = None
    for _ in range(30):  # a worst case is known only at some points; add those that a plan exposes
        task = Task(problem, relaxed, evidence, allowed)
        first = counts if counts is not None and task.feasible(counts) else start.first_plan(task)
        counts = exchange.improve(task, first)
        values = task.values(counts[None])[0]
        if (
            evidence.bound < 0.999 * problem.achieved(counts, values)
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
        raise failures[0]
    chosen = min(plans, key=achieved)
    return chosen.counts, chosen.values


def _exact(task: Task, counts: Array) -> Array:
    values = np.empty(len(task.problem.objectives))
    for group in task.groups:
        for terms, screen in zip(group.terms.T, group.screens):
            values[terms] = screen.exact(counts[group.columns])
    return values


def at_random(problem: Problem, relaxed: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Round each count up with probability equal to its fraction, by systematic sampling.

    Any run of neighbours then has its total rounded up or down, so neighbours share limits.
    """
    nearest = relaxed.round()
    relaxed = np.where(np.abs(relaxed - nearest) <= TOLERANCE * nearest, nearest, relaxed)
    floors = np.floor(relaxed)
    open_ = np.flatnonzero(relaxed > floors)
    if len(problem.bounds) and open_.size:
        members = problem.limits[:, open_].tocsc()
        tight = problem.bounds - problem.use(relaxed) < np.ravel(abs(members).sum(axis=1))
        rank = -np.bincount(members.indices, minlength=len(tight))
        keys = [
            sorted((rank[r], r) for r in rows if tight[r])
            for rows in np.split(members.indices, members.indptr[1:-1])
        ]
        open_ = open_[sorted(range(len(open_)), key=keys.__getitem__)]
    edges = np.append(0, np.cumsum((relaxed - floors)[open_]))
    for _ in range(200):
        counts = floors.copy()
        counts[open_] += np.diff(np.floor(edges + rng.random()))
        if not problem.breaks(counts).any():
            values = problem.values(counts)
            if np.isfinite(problem.totals(values)).all():
                return counts, values
    raise start.NoPlanError(None)
