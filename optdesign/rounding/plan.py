"""The best whole-number plan that can be found."""

from typing import NamedTuple

import attrs
import numpy as np

from optdesign.core.certificate import Dual, lower_bound
from optdesign.core.exchange import WorstLoss
from optdesign.core.problem import Problem, Solution
from optdesign.errors import ConvergenceError
from optdesign.rounding import enumeration, local_search, start
from optdesign.rounding.task import Task
from optdesign.solvers import subsets
from optdesign.tolerances import ACCEPTED_GAP, FEASIBILITY
from optdesign.validate import Array

NARROW, WIDE = 128, 2048  # patterns a stratum: for the first search, and if that leaves doubt
_CLOSE = 1e-3  # a gap at which a plan is not worth a longer search
_EXCHANGES = 30  # of a worst case's points


class Plan(NamedTuple):
    """Whole counts, each loss's true value there, and what is minimised."""

    counts: Array
    losses: Array
    achieved: float


def best(problem: Problem, fractional: Array, dual: Dual, allowed: Array) -> Plan:
    """Near the fractional counts, on the allowed patterns. `dual` is that of the optimum.

    Among very many patterns the promising ones are searched first. If that finds no plan, or one
    that a limit holds far from the fractional design, the search is widened.
    """
    close_enough = float(lower_bound(dual, problem.constraints)) / (1 - _CLOSE)

    def search(most: int, counts: Array | None = None) -> Plan:
        plans = []
        for _ in range(_EXCHANGES):
            task = Task(problem, fractional, dual, allowed, most)
            counts, modelled = _improved(task, counts, close_enough)
            losses = problem.values(counts) if _worst_cases(problem) else modelled
            ceilings = problem.constraints.ceilings * (1 + FEASIBILITY)
            totals = problem.totals(losses)
            if np.isfinite(totals).all() and (problem.margin_totals(losses) < ceilings).all():
                plans.append(Plan(counts, losses, problem.achieved(counts, losses)))
                if (totals <= problem.totals(modelled) * (1 + ACCEPTED_GAP)).all():
                    break
            # A worst case is known only at some points; add those that this plan exposes.
            if not sum(loss.refine(counts[span]) for loss, span in _worst_cases(problem)):
                break
        if not plans:
            raise ConvergenceError(
                "No whole-number plan could be verified: the target is barely estimable."
            )
        return _best_of(plans)

    if problem.sizes.max() <= NARROW:
        return search(NARROW)
    try:
        plan = search(NARROW)
    except start.NoPlanError:
        return search(WIDE)
    if plan.achieved <= close_enough or not len(problem.constraints.bounds):
        return plan
    return _best_of([plan, search(WIDE, plan.counts)])


def _improved(task: Task, counts: Array | None, close_enough: float) -> tuple[Array, Array]:
    """The best counts found, from these if they are feasible; and their modelled losses."""
    problem = task.problem
    first = counts if counts is not None and task.feasible(counts) else start.first_plan(task)
    counts = local_search.improve(task, first)
    achieved = problem.achieved(counts, task.losses(counts[None])[0])
    if achieved > close_enough and counts.sum() <= enumeration.UNITS:
        counts = local_search.improve(task, enumeration.best_plan(task, counts))
    losses = task.exact_losses(counts)
    if not np.isfinite(problem.totals(losses)).all():  # the screen missed a null direction
        return first, task.exact_losses(first)
    return counts, losses


def _worst_cases(problem: Problem) -> list[tuple[WorstLoss, slice]]:
    pairs = zip(problem.losses, problem.owners)
    return [(loss, problem.span(owner)) for loss, owner in pairs if isinstance(loss, WorstLoss)]


def _best_of(plans: list[Plan]) -> Plan:
    return min(plans, key=lambda plan: plan.achieved)


def on_few(problem: Problem, fractional: Array, optimum: Solution, ids: Array, most: int) -> Plan:
    """The same on at most `most` ids. On a small budget they may not be the fractional design's."""
    plans = []
    enough = []

    def attempt(counts: Array, allowed: Array) -> Plan | None:
        try:
            return best(problem, counts, optimum.dual, allowed)
        except start.NoPlanError as error:
            if error.enough is not None:
                enough.append(error.enough)
            return None

    def finish(found: Solution, allowed: Array) -> Solution | None:
        plan = attempt(found.counts, allowed)
        return None if plan is None else attrs.evolve(found, counts=plan.counts, losses=plan.losses)

    own = attempt(fractional, np.isin(ids, ids[fractional > 0]))
    if own:
        plans.append(own)
    before = problem.achieved(fractional, problem.modelled(fractional))
    if not own or own.achieved > before * (1 + _CLOSE):
        found, _ = subsets.best_subset(problem, optimum, ids, most, finish)
        if found:
            achieved = problem.achieved(found.counts, found.losses)
            plans.append(Plan(found.counts, found.losses, achieved))
    if not plans:
        raise start.NoPlanError(min(enough, default=None))
    return _best_of(plans)
