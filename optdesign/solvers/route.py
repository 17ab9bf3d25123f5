"""The route through the solvers: an accelerator if it is certified, else the cone programme."""

from collections.abc import Sequence

import attrs
import numpy as np

from optdesign.core import allocation
from optdesign.core.constraints import ConflictError, Constraints
from optdesign.core.loss import Loss
from optdesign.core.problem import Optimum, Problem, Solution, WeightedSum
from optdesign.errors import ConvergenceError
from optdesign.solvers import active, batch, conic
from optdesign.tolerances import ACCEPTED_GAP
from optdesign.validate import Array

_UNTOUCHED = 1e-12  # relative: a limit that the optimum without limits oversteps no further holds
_MOST_NARROWED = 12  # limits in a conflict, each of which takes a solve to acquit


def solve(problem: Problem, alone: Sequence[Optimum] = ()) -> Solution:
    """One that is certified to within `CERTIFIED_GAP`. The losses' `optima` may be known."""
    alone = alone or optima(problem.losses)
    if allocation.suits(problem):
        solution = allocation.square_root_rule(alone, problem.sums[0].weights, problem.constraints)
        if not problem.constraints.broken(solution.counts, _UNTOUCHED).any():
            return solution
    guess = _guess(problem, alone)
    try:
        return attrs.evolve(conic.solve(problem, guess), alone=alone)
    except ConflictError as error:
        raise _narrowed(problem, guess, error) if error.margins.size else error from None


def optima(losses: Sequence[Loss]) -> list[Optimum]:
    """Each loss's certified optimum for a budget of 1."""
    smooth = [j for j, loss in enumerate(losses) if batch.suits(loss)]
    # The active set is quickest for one problem, and is all that there is for a game.
    singly = set(range(len(losses))).difference(smooth if len(smooth) > 1 else ())
    found = _accepted({j: active.optimum(losses[j]) for j in singly if active.suits(losses[j])})
    left = [j for j in smooth if j not in found]
    found |= _accepted(dict(zip(left, batch.optima([losses[j] for j in left]))))
    return [found.get(j) or _by_cones(loss) for j, loss in enumerate(losses)]


def _accepted(found: dict[int, Optimum | None]) -> dict[int, Optimum]:
    return {
        j: own for j, own in found.items() if own and own.bound >= (1 - ACCEPTED_GAP) * own.loss
    }


def _by_cones(loss: Loss) -> Optimum:
    costs = loss.candidates.costs
    problem = Problem(
        losses=[loss],
        owners=[0],
        offsets=np.array([0, len(costs)]),
        aim=WeightedSum(np.zeros(1, int), np.ones(1)),
        margins=(),
        constraints=Constraints(costs, budget=1.0),
    )
    solution = conic.solve(problem)
    (tangent,) = solution.dual.tangents
    assert tangent is not None
    return Optimum.of(solution.counts, float(solution.losses[0]), tangent, costs)


def _guess(problem: Problem, alone: Sequence[Optimum]) -> Array:
    """Counts of about the right size: the square-root rule for each sum on its own, added up."""
    constraints = problem.constraints
    guess = np.zeros(len(constraints.costs))
    losses = np.array([optimum.loss for optimum in alone])
    sums = [(problem.aim, constraints.budget, np.inf)]
    sums += [(own, None, ceiling) for own, ceiling in zip(problem.margins, constraints.ceilings)]
    for own, budget, ceiling in sums:
        budgets = allocation.budgets(losses[own.terms], own.weights, budget, ceiling)
        for j, money in zip(own.terms, budgets):
            guess[problem.span(problem.owners[j])] += money * alone[j].counts
    return guess


def _narrowed(problem: Problem, guess: Array, error: ConflictError) -> ConflictError:
    """Leave out each limit that the margins would conflict without."""
    rows, proved = error.rows, error.proved
    if len(rows) > _MOST_NARROWED:
        return error
    for row in error.rows:
        others = rows[rows != row]
        if not others.size:
            continue
        try:
            conic.solve(problem.only(others - 1), guess)  # row 0 is money, and is no limit
        except ConflictError as conflict:
            if conflict.proved:
                rows, proved = others, True
        except ConvergenceError:
            continue
    return ConflictError(rows, error.margins, proved)
