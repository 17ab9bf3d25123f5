"""What follows if the loss falls as 1 / budget: the square-root rule (Theorems 1, 3 and 4).

M = Σ n_t I_t is proportional to the counts, and the loss is homogeneous of degree -1 in M. So
multiplying every count by a factor divides the loss by it, and without limits the best mix of
patterns does not depend on the budget. Only for that reason is an `Optimum` for a budget
of 1 good for every budget. Code that turns a loss at one scale into one at another does so here.
What is known already, M₀, ends all this, as the counts do not pay for it.

If stratum i has the loss a_i / b_i on a budget b_i, then by Cauchy-Schwarz

    Σ w_i a_i / b_i  >=  (Σ √(w_i a_i))² / Σ b_i,

with equality when b_i is proportional to √(w_i a_i).
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from optdesign.core.certificate import Dual
from optdesign.core.constraints import NONE, Constraints
from optdesign.core.problem import Optimum, Problem, Solution
from optdesign.validate import Array

Losses = TypeVar("Losses", float, Array)


def scaled_loss(loss: Losses, factor: float | Array) -> Losses:
    """The loss once every count is multiplied by the factor."""
    return loss / factor  # type: ignore[return-value]


def factor_for(loss: Losses, ceiling: float | Array) -> Losses:
    """What every count must be multiplied by, for the loss to equal the ceiling."""
    return loss / ceiling  # type: ignore[return-value]


def suits(problem: Problem) -> bool:
    """Whether the square-root rule solves it, limits aside: one sum, of one loss a stratum.

    With an M₀ it serves only where there is nothing to share out.
    """
    sums = problem.sums
    if problem.is_joint or (problem.has_known and (problem.strata > 1 or problem.cost_weight)):
        return False
    return len(sums) == 1 and len(sums[0].terms) == len(problem.losses) == problem.strata


def budgets(losses: Array, weights: Array, budget: float | None, ceiling: float) -> Array:
    """The b_i that add up to the budget; or with none, that just meet the ceiling."""
    roots = np.sqrt(weights * losses)
    return roots * (roots.sum() / ceiling if budget is None else budget / roots.sum())


def square_root_rule(
    alone: Sequence[Optimum], weights: Array, constraints: Constraints
) -> Solution:
    """The strata's own optima at those budgets. The counts may break a limit."""
    budget, ceiling = constraints.budget, constraints.ceilings.min(initial=np.inf)
    losses = np.array([optimum.loss for optimum in alone])
    sizes = [len(optimum.counts) for optimum in alone]
    money = budgets(losses, weights, budget, ceiling)
    counts = np.concatenate([optimum.counts for optimum in alone]) * money.repeat(sizes)

    # The same rule on the strata's bounds gives the levels at which money has one price in all.
    bounds = np.array([optimum.bound for optimum in alone])
    ideal = budgets(bounds, weights, budget, ceiling)
    margin_prices = NONE
    if budget is None:  # the margin's price is in money, whose own is then 1
        margin_prices = np.array([ideal.sum() / ceiling])
        weights = weights * margin_prices
    tangents = [optimum.tangent for optimum in alone]
    dual = Dual.of(tangents, weights, scaled_loss(bounds, ideal), None, constraints, margin_prices)
    return Solution.of(counts, scaled_loss(losses, money), dual, constraints, alone)
