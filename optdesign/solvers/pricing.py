"""From a solver's inexact multipliers to a bound that is valid."""

import attrs
import numpy as np

from optdesign.solvers.feasible import Face
from optdesign.solvers.problem import Evidence, Problem, gains
from optdesign.validate import Array


class Pricing:
    def __init__(self, problem: Problem, face: Face, draft: Evidence) -> None:
        self.problem, self.draft = problem, draft
        self.gains = gains(problem.offsets, problem.blocks, draft)
        prices = np.where(face.tight, draft.prices, np.maximum(draft.prices, 0))
        for rows, ray, closed in reversed(face.rays):  # moving along a ray costs nothing
            short = self.surplus(prices)[closed] / (problem.rows[0][rows].T @ ray)[closed]
            prices[rows] += max(short.max(initial=-np.inf), (-prices[rows] / ray).max()) * ray
        self.prices = np.maximum(prices, 0)

    def surplus(self, prices: Array) -> Array:
        """What a unit of each pattern gains beyond what it is charged."""
        return self.gains - self.problem.charges(prices)

    def relative_surplus(self, prices: Array) -> Array:
        gross = self.problem.charges(np.where(self.problem.rows[1] < 0, -1, 1) * np.abs(prices))
        return self.surplus(prices) / np.maximum(gross, self.gains).clip(1e-300)

    def evidence(self, among: Array) -> Evidence:
        """Raise the prices until they cover these patterns' gains."""
        problem, prices, b = self.problem, self.prices, self.problem.rows[1]
        short = np.where(among, self.surplus(prices), -np.inf)
        options = [prices.copy()]
        options[0][0] = max(prices[0] + (short / problem.cost).max(), 0)
        with np.errstate(over="ignore", invalid="ignore"):
            if problem.budget and prices[0] * problem.budget < 1e-3 * (prices @ b):
                # With money to spare, charging the budget for rounding error ruins the bound.
                caps = np.where(b >= 0, prices, 0)
                factor = (short / problem.charges(caps).clip(1e-300)).max()
                options.append(prices + caps * max(factor, 0))
            chosen = max(options, key=self.bound)
            return attrs.evolve(self.draft, bound=self.bound(chosen), prices=chosen)

    def bound(self, prices: Array) -> float:
        problem, draft = self.problem, self.draft
        level, held = float(draft.weights @ draft.levels) ** 2, prices[1:] @ problem.bounds
        if problem.budget:
            offered = float(prices[0] * problem.budget + held)
            return level / offered if offered > 0 else 0.0
        needed = level / (draft.goal_prices @ problem.ceilings) if level else 0.0
        return float((needed - held) / prices[0]) if prices[0] > 0 else 0.0
