"""A problem as one cone programme, on a working set of its patterns."""

from collections.abc import Iterator

import numpy as np

from optdesign.numerics.cones import Answer, Programme
from optdesign.solvers.feasible import Face
from optdesign.solvers.objective import Columns, Dual, Epigraph
from optdesign.solvers.pricing import Pricing
from optdesign.solvers.problem import ConflictError, Evidence, Problem
from optdesign.validate import Array

_ANY_BUDGET = 1e5  # times the cost without limits: what counts as out of reach at any price


class Formulation:
    """counts = unit * variables. Every row is scaled to be near 1 at the design `reference`."""

    def __init__(
        self, problem: Problem, face: Face, working: Array, unit: Array, reference: Array
    ) -> None:
        self.problem, self.working, self.unit = problem, working, unit
        self.face, self.reference = face, reference
        self.programme = programme = Programme()
        self.variables = np.full(len(unit), -1)
        self.variables[working] = own = programme.variables(int(working.sum()))
        programme.add(programme.nonnegative(len(own)), own)

        self.epigraphs: dict[int, Epigraph] = {}
        bounds, scales = np.zeros(len(problem.objectives), int), np.zeros(len(problem.objectives))
        for j, objective, span in problem.wanted():
            chosen = np.flatnonzero(working[span])
            columns = Columns(chosen, *(a[span][chosen] for a in (self.variables, unit, reference)))
            self.epigraphs[j] = epigraph = objective.constrain(programme, columns)
            bounds[j], scales[j] = epigraph.variable[0], epigraph.scale
        self._add_limits(face)

        self.goal_rows = programme.nonnegative(0 if problem.budget else len(problem.goals))
        for row, goal in zip(self.goal_rows, problem.goals):
            programme.add(
                row, bounds[goal.terms], -goal.weights * scales[goal.terms] / goal.ceiling
            )
        # Caps stop counts from being scaled up afterwards, so leave a search some room.
        programme.shift(self.goal_rows, 1 - 1e-7 * (len(problem.bounds) and not problem.proved))
        if problem.budget:
            goal = problem.goals[0]
            self.aim, self.costs = bounds[goal.terms], goal.weights * scales[goal.terms]
            self.size = self.costs.sum() / len(problem.costs)
        else:
            self.aim, self.costs = own, (problem.cost * unit)[working]
            self.size = problem.cost[working] @ reference[working] / len(problem.costs)

    def _add_limits(self, face: Face) -> None:
        programme, (A, b) = self.programme, self.problem.rows
        self.live = live = np.isfinite(b) & (b != 0)  # caps of zero have closed their columns
        self.rows, self.norms = np.zeros(len(b), int), np.where(live, np.abs(b), np.inf)
        self.rows[live & ~face.tight] = programme.nonnegative(int((live & ~face.tight).sum()))
        self.rows[face.tight] = programme.zero(int(face.tight.sum()))
        entries = live[self.problem.row_of] & self.working[A.indices]
        row, column = self.problem.row_of[entries], A.indices[entries]
        scaled = A.data[entries] * self.unit[column] / self.norms[row]
        programme.add(self.rows[row], self.variables[column], -scaled)
        programme.shift(self.rows[live], np.sign(b[live]))

    def answers(self) -> Iterator[tuple[Array, Evidence]]:
        """Counts and multipliers, best first; neither has been checked."""
        for answer in self.programme.minimise(self.aim, self.costs / self.size):
            prices = np.where(self.live, answer.z[self.rows], 0)
            if answer.infeasible:
                self._blame(answer, prices)
                return
            counts = np.maximum(answer.x[self.variables], 0) * self.unit * self.working
            yield counts, self._draft(answer, counts, prices * self.size / self.norms)

    def _draft(self, answer: Answer, counts: Array, prices: Array) -> Evidence:
        problem, goal_prices = self.problem, np.ones(1)
        if not problem.budget:
            goal_prices = np.maximum(answer.z[self.goal_rows], 0) * self.size / problem.ceilings
            prices[0] = 1
        duals: list[Dual | None] = [None] * len(problem.objectives)
        weights, levels = np.zeros(len(duals)), np.zeros(len(duals))
        for goal, price in zip(problem.goals, goal_prices):
            weights[goal.terms] += price * goal.weights
        for j, _, span in problem.wanted():
            duals[j], levels[j] = self.epigraphs[j].read(answer, counts[span])
        return Evidence(0, duals, weights, levels, prices, goal_prices)

    def _blame(self, answer: Answer, prices: Array) -> None:
        """The limits were checked, so only caps against margins can be a true conflict.

        The solver's word is not taken. Its multipliers give a lower bound on the cost, like any
        others, and the conflict is proved if that bound is beyond any budget.
        """
        problem, goal_prices = self.problem, answer.z[self.goal_rows]
        b, least = problem.rows[1], 1e-5 * goal_prices.max(initial=0)
        blamed = np.abs(prices) > least
        if least <= 0 or not (blamed & (b > 0)).any():
            return
        draft = self._draft(answer, self.reference, prices * self.size / self.norms)
        usual = problem.cost @ self.reference
        draft.prices[0] = 0
        pricing = Pricing(problem, self.face, draft)
        shortfall = (pricing.surplus(pricing.prices) / problem.cost)[self.face.usable].max()
        rounding = 1e-15 * (draft.goal_prices @ problem.ceilings) / usual
        bound = pricing.bound(np.append(max(shortfall, rounding), pricing.prices[1:]))
        rows, goals = np.flatnonzero(blamed | (b == 0)), np.flatnonzero(goal_prices > least)
        raise ConflictError(rows, goals, proved=bound > _ANY_BUDGET * usual)
