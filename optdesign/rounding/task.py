"""A rounding problem as rows: the first is minimised, and the others have bounds."""

from functools import cached_property

import numpy as np

from optdesign.rounding import screen
from optdesign.solvers import smooth
from optdesign.solvers.problem import Evidence, Problem, gains
from optdesign.validate import Array

NARROW, WIDE = 128, 2048  # patterns a stratum: for the first search, and if that leaves doubt
ROUNDING = 4e-15  # by how much a sum of costs may seem to exceed a bound that it meets


class Task:
    """Row i is Σ linear[i, t] counts[t] + Σ curved[i, j] objective_j, each given as triplets.

    The rows are the aim, the budget, the limits and the goals.
    """

    def __init__(
        self, problem: Problem, relaxed: Array, evidence: Evidence, allowed: Array, most: int
    ) -> None:
        self.problem, self.relaxed, self.evidence = problem, relaxed, evidence
        (A, b), rows = problem.rows, problem.row_of
        self.first_goal = 1 + len(b)
        self.linear = (1 + rows, A.indices, A.data)
        terms = np.concatenate([goal.terms for goal in problem.goals])
        weights = np.concatenate([goal.weights for goal in problem.goals])
        goals = np.arange(len(problem.goals)).repeat([len(goal.terms) for goal in problem.goals])
        self.bounds = np.concatenate(
            [[np.inf], b + ROUNDING * np.abs(b), problem.ceilings * (1 + 1e-12)]
        )
        self.prices = np.concatenate([[0], evidence.prices, evidence.goal_prices])
        if problem.budget is None:
            # Among plans of equal cost, prefer the more precise.
            columns = np.arange(len(relaxed))
            self.linear = tuple(map(np.append, self.linear, (0 * columns, columns, problem.cost)))  # type: ignore[assignment]
            aim = 1e-6 * evidence.goal_prices[goals] * weights
            self.prices[1:] /= self.prices[1]
        else:
            aim = weights
        self.prices[np.isinf(self.bounds)] = 0
        self.curved = (
            np.append(0 * goals, self.first_goal + goals),
            np.tile(terms, 2),
            np.append(aim, weights),
        )

        worth = gains(problem.offsets, problem.blocks, evidence)
        self.waste = np.maximum(problem.charges(evidence.prices) - worth, 0)
        """What a unit of each pattern loses against the fractional optimum."""
        self.allowed = allowed.copy()
        self.allowed[A.indices[b[rows] == 0]] = False
        self.candidates = self._candidates(most)
        self.complete = bool((self.candidates == self.allowed).all())
        self.groups = list(screen.groups(problem, self.candidates, relaxed))

    def _candidates(self, most: int) -> Array:
        problem, chosen = self.problem, self.allowed.copy()
        for block in np.flatnonzero(np.diff(problem.offsets) > most):
            span = problem.span(int(block))
            waste = np.where(chosen[span], self.waste[span], np.inf)
            cost = np.where(chosen[span], problem.cost[span], np.inf)
            few = self.relaxed[span] > 0
            few[np.argpartition(waste / problem.cost[span], most // 2)[: most // 2]] = True
            few[smooth.most_promising(-waste, -np.inf, most // 4)] = True
            few[smooth.most_promising(-cost, -np.inf, most // 4)] = True
            chosen[span] &= few
        return chosen

    def rows(self, counts: Array, values: Array) -> Array:
        (i, t, a), (g, j, w) = self.linear, self.curved
        values = np.minimum(values, 1e200)  # keeps 0 * inf out
        return np.bincount(i, a * counts[t], len(self.bounds)) + np.bincount(
            g, w * values[j], len(self.bounds)
        )

    def values(self, plans: Array) -> Array:
        """Every objective's screened value, for each row of plans."""
        result = np.empty((len(plans), len(self.problem.objectives)))
        for group in self.groups:
            which = np.tile(np.arange(len(group.blocks)), len(plans))
            values = group.values(which, plans[:, group.columns].reshape(len(which), -1))
            result[:, group.terms] = values.reshape(len(plans), *group.terms.shape)
        return result

    def tangents(self, counts: Array, goals: Array) -> tuple[Array, Array]:
        """These goals' values, and how fast each count lowers them."""
        g, j, w = self.curved
        weights = np.zeros((len(goals), len(self.problem.objectives)))
        for row, goal in zip(weights, goals):
            row[j[g == self.first_goal + goal]] = w[g == self.first_goal + goal]
        totals, slopes = np.zeros(len(goals)), np.zeros((len(goals), len(counts)))
        for group in self.groups:
            values, rates = group.tangents(np.arange(len(group.blocks)), counts[group.columns])
            totals += (weights[:, group.terms] * np.minimum(values, 1e200)).sum(axis=(1, 2))
            slopes[:, group.columns] = np.einsum("gbj,bjc->gbc", weights[:, group.terms], rates)
        return totals, slopes

    def feasible(self, counts: Array) -> bool:
        values = self.values(counts[None])[0]
        return bool(
            np.isfinite(values[self.curved[1]]).all()
            and (self.rows(counts, values) <= self.bounds).all()
        )

    def gap(self, counts: Array, values: Array) -> float:
        """The most waste that a plan at least as good as this one can have."""
        problem, evidence = self.problem, self.evidence
        level = float(evidence.weights @ evidence.levels) ** 2
        if problem.budget is None:
            spend, worth = (
                float(problem.cost @ counts),
                float(evidence.goal_prices @ problem.ceilings),
            )
        else:
            spend, worth = problem.budget, problem.totals(values)[0]
        offered = evidence.prices @ np.append(spend, problem.bounds)
        return float(offered * (1 + 1e-9) - (level / worth if level else 0))

    @cached_property
    def block_of(self) -> Array:
        return np.arange(len(self.problem.costs)).repeat(np.diff(self.problem.offsets))
