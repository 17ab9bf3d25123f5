"""Solving and evaluating, the same for every criterion."""

from typing import Any

import attrs
import numpy as np

from optdesign import progress
from optdesign.core.exchange import WorstLoss
from optdesign.core.problem import Problem, Solution
from optdesign.errors import InfeasibleError, InputError, NotEstimableError, SearchError, listed
from optdesign.planning import controls
from optdesign.planning.layout import Layout
from optdesign.planning.margins import MarginReport
from optdesign.planning.outcome import Outcome
from optdesign.planning.posing import Posed
from optdesign.planning.request import Request, as_margins
from optdesign.planning.strata import Strata
from optdesign.solvers import route, subsets
from optdesign.validate import Array


class _NoSubsetFoundError(SearchError, NotEstimableError):
    """No few patterns were found that estimate the target."""


def solve(strata: Strata, request: Request) -> Outcome:
    """Clusters are first arranged loosely, which is enough if their sizes come out right."""
    tight: set[int] = set()
    while True:
        outcome = _solve(Posed(Layout(strata, request, tight), request))
        loose = outcome.layout.loose(outcome.counts)
        if not loose:
            return outcome
        tight = set(range(len(strata))) if tight else loose


def _solve(posed: Posed) -> Outcome:
    request = posed.request
    with posed.explained():
        optimum = route.solve(posed.problem, posed.alone)
        if posed.layout.joint:
            optimum = controls.gathered(posed.problem, posed.layout, optimum)
        if request.max_patterns is None:
            return Outcome.of(posed, "solved", optimum.counts, optimum.losses, optimum, optimum)
        ids = posed.layout.pattern_ids()
        best, proved = subsets.best_subset(posed.problem, optimum, ids, request.max_patterns)
    if best is None:
        raise _no_subset(posed, len(np.unique(ids[optimum.counts > 0])), proved)
    outcome = Outcome.of(posed, "solved", best.counts, best.losses, optimum, best)
    return attrs.evolve(outcome, best_subset=proved)


def _no_subset(posed: Posed, needed: int, proved: bool) -> Exception:
    limited = bool(posed.limits.owners)
    what = f"design with max_patterns={posed.request.max_patterns}"
    aim = "estimates the target within the limits" if limited else "estimates the target"
    if posed.problem.margins and not posed.request.minimises_cost:
        limited, aim = True, f"{aim} and meets the margins for this budget"
    elif posed.problem.margins and posed.problem.has_known:
        limited, aim = True, f"{aim} and meets the margins"
    advice = f"The optimum uses {needed} patterns; allow more."
    if proved:
        message = f"No {what} exists that {aim}. {advice}"
        return InfeasibleError(message) if limited else NotEstimableError(message)
    message = f"The search failed: no {what} was found that {aim}, but one may exist. {advice}"
    return SearchError(message) if limited else _NoSubsetFoundError(message)


@progress.shown("solving")
def evaluate(strata: Strata, request: Request, given: Any, lenient: bool = False) -> Outcome:
    """Counts that break a limit are an error; or, if `lenient`, get figures but no efficiency."""
    layout = Layout(strata, request)
    counts = layout.flatten(given)
    if strata[0].is_ratio and not counts.any():
        raise InputError("counts is empty or all zero, so there is no ratio to an optimum.")
    posed = Posed(layout, attrs.evolve(request, budget=float(layout.costs @ counts)))
    problem = posed.problem
    warnings = _broken_limits(posed, counts)
    if warnings and not lenient:
        raise InfeasibleError(*warnings)
    with posed.explained(counts):
        _require_estimable(problem, counts)
    with posed.explained():
        if not counts.any():
            optimum = Solution.empty(problem)
        else:
            optimum = _without_limits(posed) if warnings else route.solve(problem, posed.alone)
        outcome = Outcome.of(posed, "given", counts, problem.values(counts), optimum)
    return attrs.evolve(outcome, broken=bool(warnings), warnings=warnings)


def _broken_limits(posed: Posed, counts: Array) -> tuple[str, ...]:
    constraints = posed.problem.constraints
    broken = np.flatnonzero(constraints.broken(counts)).tolist()
    if not broken:
        return ()
    used = np.abs(constraints.use(counts))
    lines = (f"{posed.limits.words([row])} (they have {used[row]:,.10g})" for row in broken)
    return (f"These counts break: {listed(lines, separator='; ')}.",)


def _require_estimable(problem: Problem, counts: Array) -> None:
    infinite = np.isinf(problem.values(counts))
    if infinite.any():
        i = int(infinite.argmax())
        loss, own = problem.losses[i], counts[problem.span(problem.owners[i])]
        if isinstance(loss, WorstLoss) and loss.modelled(own) < np.inf:
            loss.refine(own)  # takes in the point where it is infinite
        raise loss.not_estimable(own)


def _without_limits(posed: Posed) -> Solution:
    """The optimum with every limit left out, and so at a price of zero."""
    problem = posed.problem
    optimum = route.solve(problem.only(np.zeros(0, int)), posed.alone)
    dual = optimum.dual.padded(problem.constraints)
    return Solution.of(optimum.counts, optimum.losses, dual, problem.constraints, optimum.alone)


def margins_of(outcome: Outcome, margin: Any) -> tuple[MarginReport, ...]:
    """How counts stand to margins that they were not solved for."""
    request = attrs.evolve(outcome.request, margins=as_margins(margin))
    posed = Posed(outcome.layout, request)
    return posed.margins.reports(posed.problem.values(outcome.counts))
