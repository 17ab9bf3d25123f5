"""From a cone solver's inexact counts to ones that meet every constraint, with none negligible."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from optdesign.core import allocation
from optdesign.core.certificate import Dual
from optdesign.core.constraints import Constraints
from optdesign.core.problem import Problem, Solution
from optdesign.solvers import prune
from optdesign.solvers.multipliers import Multipliers
from optdesign.tolerances import CONE_ACCURACY, FEASIBILITY
from optdesign.validate import Array

_BEYOND_MENDING = 1e-3  # a relative excess over a row that is no solver's error
_MOST_ENTRIES = 10_000_000  # of the dense system that mends the rows
_DEPENDENT = 1e-12  # a relative singular value at which two rows count as one


def pruned(counts: Array, unit: Array, multipliers: Multipliers) -> Iterator[Array]:
    """The counts with less and less taken out. `unit` is the scale of each."""
    constraints = multipliers.constraints
    A = constraints.rows[0]
    reduced_costs = np.abs(multipliers.relative_reduced_costs(multipliers.prices))
    supports = list(prune.supports(counts / unit, reduced_costs))
    # With money to spare, a pattern that adds nothing would still get some.
    worth = multipliers.unpriced.derivatives * counts
    useful = worth > CONE_ACCURACY * worth.sum()
    useful[A.indices[A.data < 0]] = True  # it helps to meet a floor
    tried = None
    for support in [supports[0] & useful, *supports]:
        if tried is None or (support != tried).any():
            tried = support
            kept = np.where(support, counts, 0)
            yield _onto_limits(constraints, kept) if constraints.broken(kept).any() else kept


def _onto_limits(constraints: Constraints, counts: Array) -> Array:
    """The least relative change of the counts that puts nearly full rows on their bounds."""
    A, b = constraints.rows
    live = np.flatnonzero(np.isfinite(b) & (b != 0))
    excess = ((A @ counts)[live] - b[live]) / np.abs(b[live])
    near = excess > -excess.max()
    used = np.flatnonzero(counts)
    if excess.max() > _BEYOND_MENDING or near.sum() * len(used) > _MOST_ENTRIES:
        return counts
    rows = A[live[near]][:, used].toarray() * counts[used] / np.abs(b[live[near], None])
    counts[used] *= 1 - np.linalg.lstsq(rows, excess[near], rcond=_DEPENDENT)[0].clip(-0.5, 0.5)
    return counts


def scaled_to_fit(problem: Problem, counts: Array, losses: Array, dual: Dual) -> Solution | None:
    """The counts, scaled by a hair to meet the budget, caps and margins; None if they cannot."""
    if not np.isfinite(problem.totals(losses)).all():
        return None
    constraints = problem.constraints
    A, b = constraints.rows
    caps = (b > 0) & np.isfinite(b)
    fullest = ((A @ counts)[caps] / b[caps]).max(initial=0)
    # More units lower the loss and raise the cost, so grow only if it is the loss that counts.
    within_caps = 1 / (max(fullest, 1) if problem.cost_weight else fullest)
    needed = allocation.factor_for(problem.margin_totals(losses), constraints.ceilings)
    factor = needed.max(initial=within_caps)
    is_over = factor * (constraints.costs @ counts) > b[0] * (1 + FEASIBILITY)
    if is_over or constraints.broken(counts * factor).any():
        return None
    return Solution.of(counts * factor, allocation.scaled_loss(losses, factor), dual, constraints)


def finished(problem: Problem, counts: Array, dual: Dual) -> Solution | None:
    """With no negligible count left that can be spared, and with the true losses."""
    counts = counts.copy()

    def product_of_losses(stratum: int, own: Array) -> float:
        span = problem.span(stratum)
        whole = np.concatenate([counts[: span.start], own, counts[span.stop :]])
        if problem.constraints.broken(whole, FEASIBILITY / 2).any():
            return np.inf
        pairs = zip(problem.losses, problem.owners)
        return math.prod(loss.modelled(own) for loss, owner in pairs if owner == stratum)

    for stratum in range(problem.strata):
        span = problem.span(stratum)
        costs = problem.constraints.costs[span]
        counts[span] = prune.one_by_one(counts[span], costs, partial(product_of_losses, stratum))
    return scaled_to_fit(problem, counts, problem.values(counts), dual)
