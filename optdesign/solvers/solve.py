"""The route through the solvers: the quick ones where they certify, Clarabel otherwise."""

from collections.abc import Sequence
from typing import TypeGuard

import attrs
import numpy as np

from optdesign.errors import ConvergenceError
from optdesign.solvers import joint, smooth
from optdesign.solvers.objective import Objective, Optimum
from optdesign.solvers.problem import ConflictError, Evidence, Goal, Problem, Solution
from optdesign.validate import Array


def optima(objectives: Sequence[Objective], costs: Sequence[Array]) -> list[Optimum]:
    """Each objective's certified optimum on a unit budget."""
    means = [j for j, objective in enumerate(objectives) if type(objective) is Objective]
    found: dict[int, Optimum | None] = {}
    if len(means) == 1:
        found[means[0]] = objectives[means[0]].shortcut(costs[means[0]])
    if means and not _certified(found.get(means[0])):
        found = dict(
            zip(means, smooth.optimise([objectives[j] for j in means], [costs[j] for j in means]))
        )
    result = []
    for j, objective in enumerate(objectives):
        quick = found.get(j) or objective.shortcut(costs[j])
        result.append(quick if _certified(quick) else _by_cones(objective, costs[j]))
    return result


def _certified(optimum: Optimum | None) -> TypeGuard[Optimum]:
    return optimum is not None and optimum.bound >= (1 - 1e-7) * optimum.value


def _by_cones(objective: Objective, costs: Array) -> Optimum:
    solution = joint.solve(
        Problem([costs], [objective], [0], [Goal(np.zeros(1, int), np.ones(1))], 1.0)
    )
    dual = solution.evidence.duals[0]
    assert dual is not None
    return Optimum(solution.counts, float(solution.values[0]), solution.evidence.bound, dual)


def solve(problem: Problem) -> Solution:
    alone = optima(problem.objectives, [problem.costs[block] for block in problem.blocks])
    first = problem.goals[0]
    if len(problem.goals) == 1 and len(first.terms) == len(alone) == len(problem.costs):
        solution = scaled(alone, first.weights, problem.budget, first.ceiling, len(problem.bounds))
        if not problem.breaks(solution.counts, 1e-12).any():
            return solution
    guess = np.zeros(len(problem.cost))
    for goal in problem.goals:
        own = [alone[j] for j in goal.terms]
        budgets = _square_root_rule(own, goal.weights, problem.budget, goal.ceiling)
        for j, optimum, budget in zip(goal.terms, own, budgets):
            guess[problem.span(problem.blocks[j])] += budget * optimum.counts
    try:
        return attrs.evolve(joint.solve(problem, guess), alone=alone)
    except ConflictError as error:
        raise _narrowed(problem, guess, error) if error.goals.size else error from None


def _narrowed(problem: Problem, guess: Array, error: ConflictError) -> ConflictError:
    """Leave out each limit that the margins would conflict without."""
    rows, proved = error.rows, error.proved
    for row in rows if 1 < len(rows) <= 12 else ():
        if (rest := rows[rows != row] - 1).size:
            try:
                joint.solve(
                    attrs.evolve(problem, limits=problem.limits[rest], bounds=problem.bounds[rest]),
                    guess,
                )
            except ConflictError as conflict:
                if conflict.proved:
                    rows, proved = rest + 1, True
            except ConvergenceError:
                continue
    return ConflictError(rows, error.goals, proved)


def _square_root_rule(
    alone: Sequence[Optimum], weights: Array, budget: float | None, ceiling: float
) -> Array:
    """Each stratum's budget, for one goal and no limits (Theorems 3 and 4)."""
    roots = np.sqrt(weights * [optimum.value for optimum in alone])
    return roots * (roots.sum() / ceiling if budget is None else budget / roots.sum())


def scaled(
    alone: Sequence[Optimum],
    weights: Array,
    budget: float | None,
    ceiling: float = np.inf,
    limits: int = 0,
) -> Solution:
    """The strata's own optima at those budgets. Their bounds combine by the same rule."""
    budgets = _square_root_rule(alone, weights, budget, ceiling)
    counts = np.concatenate([optimum.counts for optimum in alone])
    counts *= budgets.repeat([len(optimum.counts) for optimum in alone])
    roots = np.sqrt(weights * [optimum.bound for optimum in alone])
    total, prices = float(roots.sum()), np.zeros(1 + limits)
    if budget is None:
        bound = total**2 / ceiling
        spend, goal_price, prices[0] = bound, bound / ceiling, 1
    else:
        bound = total**2 / budget
        spend, goal_price, prices[0] = budget, 1, bound / budget
    duals, levels = [optimum.dual for optimum in alone], roots / weights * (total / spend)
    evidence = Evidence(bound, duals, weights * goal_price, levels, prices, np.array([goal_price]))
    return Solution(counts, [optimum.value for optimum in alone] / budgets, evidence, alone)
