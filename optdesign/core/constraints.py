"""What a design must keep to.

    money      costs @ n <= budget
    limits     limits @ n <= bounds           a floor is a row of negative numbers
    margins    a weighted sum of losses <= its ceiling

Counts n are one flat vector: the patterns of the first stratum, then of the second, and so on.
"""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
import scipy

from optdesign.tolerances import FEASIBILITY
from optdesign.validate import Array

NONE = np.zeros(0)
NONE.flags.writeable = False


@attrs.frozen(eq=False, slots=False)
class Constraints:
    """With no budget, the cost is what is minimised.

    Attributes:
        costs: Shape (patterns,).
        limits: A sparse matrix of shape (limits, patterns), or None if there are none.
        ceilings: One for each margin; the sums themselves are in `Problem`.
    """

    costs: Array
    budget: float | None
    limits: Any = None
    bounds: Array = NONE
    ceilings: Array = NONE

    @cached_property
    def rows(self) -> tuple[Any, Array]:
        """Money, with a bound that may be infinite, and then the limits, as A @ n <= b."""
        A = scipy.sparse.csr_matrix(self.costs[None])
        if self.limits is not None:
            A = scipy.sparse.vstack([A, self.limits], format="csr")
        return A, np.append(np.inf if self.budget is None else self.budget, self.bounds)

    @cached_property
    def row_of(self) -> Array:
        """The row of each entry that A stores."""
        A, b = self.rows
        return np.arange(len(b)).repeat(np.diff(A.indptr))

    def charges(self, prices: Array) -> Array:
        """prices @ A: what a unit of each pattern is charged, given a price for each row."""
        A = self.rows[0]
        return np.bincount(A.indices, A.data * prices[self.row_of], A.shape[1])

    def use(self, counts: Array) -> Array:
        """limits @ counts."""
        return NONE if self.limits is None else self.limits @ counts

    def broken(self, counts: Array, tolerance: float = FEASIBILITY) -> Array:
        """Which limits these counts break."""
        return self.use(counts) > self.bounds + tolerance * np.abs(self.bounds)

    def with_limits(self, limits: Any, bounds: Array) -> "Constraints":
        """With these after the present ones."""
        parts = [limits] if self.limits is None else [self.limits, limits]
        stacked = scipy.sparse.vstack(parts, format="csr")
        return attrs.evolve(self, limits=stacked, bounds=np.append(self.bounds, bounds))

    def only(self, which: Array) -> "Constraints":
        """With just these of the limits."""
        limits = self.limits[which] if len(which) else None
        return attrs.evolve(self, limits=limits, bounds=self.bounds[which])

    def loosened(self, counts: Array, margins: Array) -> "Constraints":
        """Just wide enough for these counts, at which the margins' sums are `margins`."""
        return attrs.evolve(
            self,
            budget=self.budget and max(self.budget, float(self.costs @ counts)),
            bounds=np.maximum(self.bounds, self.use(counts)),
            ceilings=np.maximum(self.ceilings, margins),
        )


@attrs.define(eq=False)
class ConflictError(Exception):
    """These rows of `Constraints.rows`, and these margins, cannot all hold.

    `needed` is what the margins cost at least, if it is the budget that is too small. `floors` are
    the least that their sums can be, if no budget would do.
    """

    rows: Array
    margins: Array = attrs.field(factory=lambda: np.zeros(0, int))
    proved: bool = True
    needed: float | None = None
    floors: Array | None = None
