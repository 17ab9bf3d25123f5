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
    unit = np.array([optimum.value for optimum in alone])
    budgets = [_square_root_rule(problem, goal, unit) for goal in problem.goals]
    if len(problem.goals) == 1 and len(budgets[0]) == len(alone) == len(problem.costs):
        solution = _separable(problem, alone, unit, budgets[0])
        if not problem.breaks(solution.counts, 1e-12).any():
            return solution
    guess = np.zeros(len(problem.cost))
    for goal, shares in zip(problem.goals, budgets):
        for j, share in zip(goal.terms, shares):
            guess[problem.span(problem.blocks[j])] += share * alone[j].counts
    try:
        return attrs.evolve(joint.solve(problem, guess), alone=alone)
    except ConflictError as error:
        raise _narrowed(problem, guess, error) if error.goals.size else error from None


def _narrowed(problem: Problem, guess: Array, error: ConflictError) -> ConflictError:
    """Leave out each limit that the margins would conflict without."""
    rows = error.rows
    for row in rows if 1 < len(rows) <= 12 else ():
        if (rest := rows[rows != row] - 1).size:
            try:
                joint.solve(
                    attrs.evolve(problem, limits=problem.limits[rest], bounds=problem.bounds[rest]),
                    guess,
                )
            except ConflictError:
                rows = rest + 1
            except ConvergenceError:
                continue
    return ConflictError(rows, error.goals)


def _square_root_rule(problem: Problem, goal: Goal, unit: Array) -> Array:
    """Each term's budget, for this goal alone and without limits (Theorems 3 and 4)."""
    roots = np.sqrt(goal.weights * unit[goal.terms])
    return roots * (
        roots.sum() / goal.ceiling if problem.budget is None else problem.budget / roots.sum()
    )


def _separable(problem: Problem, alone: list[Optimum], unit: Array, budgets: Array) -> Solution:
    goal = problem.goals[0]
    counts = np.concatenate([optimum.counts for optimum in alone]) * budgets.repeat(
        np.diff(problem.offsets)
    )
    floors = np.sqrt(goal.weights * [optimum.bound for optimum in alone])
    total, prices = float(floors.sum()), np.zeros(1 + len(problem.bounds))
    if problem.budget is None:
        bound = total**2 / goal.ceiling
        spend, goal_price, prices[0] = bound, bound / goal.ceiling, 1
    else:
        bound = total**2 / problem.budget
        spend, goal_price, prices[0] = problem.budget, 1, bound / problem.budget
    levels = floors / goal.weights * (total / spend)
    duals = [optimum.dual for optimum in alone]
    evidence = Evidence(
        bound, duals, goal.weights * goal_price, levels, prices, np.array([goal_price])
    )
    return Solution(counts, unit / budgets, evidence, alone)
