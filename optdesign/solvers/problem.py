"""A design problem in arrays, and its solution with the evidence for it."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import attrs
import numpy as np
import scipy

from optdesign.solvers.objective import Dual, Objective, Optimum
from optdesign.validate import Array

REQUIRED = 1 - 1e-6  # the efficiency that every solved design must have
TOLERANCE = 1e-9  # the relative error to which a fractional design keeps its limits


@attrs.frozen(eq=False)
class Goal:
    """Σ weights * objectives[terms] is minimised, or kept at or below `ceiling`."""

    terms: Array
    weights: Array
    ceiling: float = np.inf

    def total(self, values: Array) -> float:
        return float(self.weights @ values[self.terms])


@attrs.frozen(eq=False, slots=False)
class Problem:
    """With a budget, minimise the one goal; without, meet every goal at least cost.

    Counts are one flat vector: the patterns of the first block (stratum), then of the second...
    Objective j belongs to block `blocks[j]`, and each block's own comes first, in order.
    """

    costs: Sequence[Array]
    objectives: Sequence[Objective]
    blocks: Sequence[int]
    goals: Sequence[Goal]
    budget: float | None
    limits: Any = None  # sparse; limits @ counts <= bounds. A floor is a row of negative numbers.
    bounds: Array = attrs.field(factory=lambda: np.zeros(0))

    @cached_property
    def cost(self) -> Array:
        return np.concatenate(self.costs)

    @cached_property
    def offsets(self) -> Array:
        return np.array([0, *accumulate(map(len, self.costs))])

    @cached_property
    def proved(self) -> bool:
        return all(objective.proved for objective in self.objectives)

    def span(self, block: int) -> slice:
        return slice(self.offsets[block], self.offsets[block + 1])

    @cached_property
    def rows(self) -> tuple[Any, Array]:
        """The budget, which may be infinite, and then the limits: A @ counts <= b."""
        parts = [scipy.sparse.csr_matrix(self.cost[None])] + [self.limits] * bool(len(self.bounds))
        A = scipy.sparse.vstack(parts, format="csr") if len(parts) > 1 else parts[0]
        return A, np.append(np.inf if self.budget is None else self.budget, self.bounds)

    @cached_property
    def row_of(self) -> Array:
        """The row of each stored entry of `rows`."""
        A, b = self.rows
        return np.arange(len(b)).repeat(np.diff(A.indptr))

    def charges(self, prices: Array) -> Array:
        """What a unit of each pattern is charged, given a price for each of `rows`."""
        A = self.rows[0]
        return np.bincount(A.indices, A.data * prices[self.row_of], A.shape[1])

    def with_rows(self, limits: Any, bounds: Array) -> "Problem":
        stacked = scipy.sparse.vstack(
            [self.limits] * bool(len(self.bounds)) + [limits], format="csr"
        )
        return attrs.evolve(self, limits=stacked, bounds=np.append(self.bounds, bounds))

    def wanted(self) -> Iterator[tuple[int, Objective, slice]]:
        """The objectives that some goal has a use for, each with its place and its counts' span."""
        for j in np.unique(np.concatenate([goal.terms for goal in self.goals])).tolist():
            yield j, self.objectives[j], self.span(self.blocks[j])

    def use(self, counts: Array) -> Array:
        return self.limits @ counts if len(self.bounds) else self.bounds

    def breaks(self, counts: Array, tolerance: float = TOLERANCE) -> Array:
        """Which limits these counts break."""
        return self.use(counts) > self.bounds + tolerance * np.abs(self.bounds)

    def totals(self, values: Array) -> Array:
        """Each goal's value, from each objective's."""
        return np.array([goal.total(values) for goal in self.goals])

    @cached_property
    def ceilings(self) -> Array:
        return np.array([goal.ceiling for goal in self.goals])

    def values(self, counts: Array, modelled: bool = False) -> Array:
        return np.array(
            [
                (objective.modelled if modelled else objective.value)(counts[self.span(block)])
                for objective, block in zip(self.objectives, self.blocks)
            ]
        )

    def achieved(self, counts: Array, values: Array) -> float:
        """What is minimised: the goal, or the cost."""
        return float(self.cost @ counts if self.budget is None else self.totals(values)[0])


@attrs.frozen(eq=False)
class Evidence:
    """Why no design is better than `bound`.

    By Cauchy-Schwarz, Σ weights_j objective_j(n) >= (weights @ levels)² / (gains @ n), where
    gains = Σ weights_j levels_j² duals_j.gains. And gains <= prices @ (cost, limits).
    """

    bound: float
    duals: Sequence[Dual | None]
    weights: Array
    levels: Array
    prices: Array
    goal_prices: Array


@attrs.frozen(eq=False)
class Solution:
    counts: Array
    values: Array
    evidence: Evidence
    alone: Sequence[Optimum] = ()
    """Each objective's optimum on a unit budget, without limits."""


def gains(offsets: Array, blocks: Sequence[int], evidence: Evidence) -> Array:
    total = np.zeros(offsets[-1])
    for dual, block, factor in zip(evidence.duals, blocks, evidence.weights * evidence.levels**2):
        if dual is not None:
            total[offsets[block] : offsets[block + 1]] += factor * dual.gains
    return total


@attrs.define(eq=False)
class ConflictError(Exception):
    """These rows of `Problem.rows`, and these goals, cannot all hold."""

    rows: Array
    goals: Array = attrs.field(factory=lambda: np.zeros(0, int))
    proved: bool = True
