"""Solving and evaluating, the same for every criterion."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from optdesign.criteria.layout import Layout
from optdesign.criteria.outcome import Outcome
from optdesign.criteria.posing import Posed
from optdesign.errors import InfeasibleError, NotEstimableError, SearchError, listed
from optdesign.planning.request import Request
from optdesign.results.findings import MarginReport
from optdesign.results.result import Design
from optdesign.solvers import solve as solvers
from optdesign.solvers import subsets
from optdesign.solvers.objective import unseen
from optdesign.solvers.problem import Problem, Solution

if TYPE_CHECKING:
    from optdesign.criteria.base import Criterion


class _UnseenSearchError(SearchError, NotEstimableError):
    """No few patterns were found that estimate the target."""


def solve(criterion: "Criterion", request: Request) -> Design:
    posed = Posed(criterion, request)
    with posed.explained():
        optimum = solvers.solve(posed.problem)
        if request.max_patterns is None:
            return Outcome.of(
                posed, "solved", optimum.counts, optimum.values, optimum, optimum
            ).design()
        ids = posed.layout.pattern_ids()
        best, proved = subsets.best_subset(posed.problem, optimum, ids, request.max_patterns)
    if best is None:
        limited, needed = bool(posed.limits.owners), len(np.unique(ids[optimum.counts > 0]))
        what = f"design with max_patterns={request.max_patterns}"
        aim = "estimates the target within the limits" if limited else "estimates the target"
        advice = f"The optimum uses {needed} patterns; allow more."
        if not proved:
            raise (SearchError if limited else _UnseenSearchError)(
                f"The search failed: no {what} was found that {aim}, but one may exist. {advice}"
            )
        kind = InfeasibleError if limited else NotEstimableError
        raise kind(f"No {what} exists that {aim}. {advice}")
    outcome = Outcome.of(posed, "solved", best.counts, best.values, optimum, best)
    return attrs.evolve(outcome, best_subset=proved).design()


def evaluate(criterion: "Criterion", request: Request, given: Any, lenient: bool = False) -> Design:
    """Counts that break a limit are an error; or, if `lenient`, get figures but no efficiency."""
    layout = Layout(criterion._parts(), request.patterns)
    counts = layout.flatten(given)
    cost = float(np.concatenate(layout.costs) @ counts)
    posed = Posed(criterion, attrs.evolve(request, budget=cost), layout)
    problem = posed.problem
    warnings: tuple[str, ...] = ()
    if (broken := np.flatnonzero(problem.breaks(counts))).size:
        used = np.abs(problem.use(counts))
        lines = (
            f"{posed.limits.words([row])} (they have {used[row]:,.10g})" for row in broken.tolist()
        )
        warnings = (f"These counts break: {listed(lines, separator='; ')}.",)
        if not lenient:
            raise InfeasibleError(*warnings)
    with posed.explained(counts):
        for block in np.flatnonzero(np.isinf(problem.values(counts))).tolist():
            objective, own = problem.objectives[block], counts[layout.span(block)]
            if objective.modelled(own) < np.inf:  # take in the point where it is not
                objective.refine(own)
            raise unseen(objective, own)
    with posed.explained():
        optimum = _without_limits(problem) if warnings else solvers.solve(problem)
        outcome = Outcome.of(posed, "given", counts, problem.values(counts), optimum)
    return attrs.evolve(outcome, broken=bool(warnings), warnings=warnings).design()


def _without_limits(problem: Problem) -> Solution:
    """The optimum with every limit left out, and so at a price of zero."""
    optimum = solvers.solve(attrs.evolve(problem, limits=None, bounds=np.zeros(0)))
    prices = np.pad(optimum.evidence.prices, (0, len(problem.bounds)))
    return attrs.evolve(optimum, evidence=attrs.evolve(optimum.evidence, prices=prices))


def margins_of(design: Design, margin: Any) -> tuple[MarginReport, ...]:
    """How a design stands to margins that it was not solved for."""
    own = design._outcome.request
    margins = Request.of(None, margin, own.confidence, 1, 1, None, (), None).margins
    posed = Posed(design.criterion, attrs.evolve(own, budget=None, margins=margins))
    return posed.goals.achieved(posed.problem.values(design._outcome.counts))
