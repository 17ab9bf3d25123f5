"""A large panel's information at one point, without ever listing all its outcomes.

Split the assays in two. Each outcome is a pair of outcomes of the halves, so a sum over states
for every outcome at once is one matrix product.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from optdesign.core.information import EXACT, Information, Total
from optdesign.validate import Array

Half = tuple[Array, Array]  # P(outcome given state), and where each subset's outcomes start


class Kronecker(Information):
    """`listed` gives the rows of some patterns, or of all (None), when they are needed."""

    def __init__(
        self,
        left: Half,
        right: Half,
        p: Array,
        listed: Callable[[Array | None], Information],
        axes: int = 1,
    ) -> None:
        self.left, self.right, self.p, self.listed, self.axes = left, right, p, listed, axes
        sizes = np.outer(np.diff(left[1]), np.diff(right[1])).ravel()[1:]  # 0 is the empty set
        self.starts, self.noise = np.append(0, sizes.cumsum()), EXACT
        self._full = self._lifted(listed(np.array([len(sizes) - 1])))
        self._scale = self._full.scale

    @cached_property
    def _weights(self) -> Array:
        return 1 / self._mix(np.append(self.p, max(1 - self.p.sum(), 0)))

    def _mix(self, by_state: Array) -> Array:
        return self.left[0] * by_state @ self.right[0].T

    def _lifted(self, own: Information) -> Information:
        return attrs.evolve(own, rows=own.rows.reshape((1,) * self.axes + own.rows.shape[1:]))

    @property
    def rows(self) -> Array:  # type: ignore[override]
        return self._lifted(self.listed(None)).rows

    @property
    def shape(self) -> tuple[int, ...]:
        return (1,) * self.axes + (int(self.starts[-1]), len(self.p))

    def at(self, which: Any) -> Information:
        if which is None:
            return Kronecker(self.left, self.right, self.p, self.listed, self.axes + 1)
        return super().at(which)

    def take(self, patterns: Array) -> Information:
        return attrs.evolve(self._lifted(self.listed(patterns)), scale=self._scale)

    def gains(self, x: Array) -> Array:
        result = np.zeros((len(self.left[1]) - 1, len(self.right[1]) - 1))
        for column in x.reshape(x.shape[-2:]).T:
            terms = self._mix(np.append(column, -column.sum()))
            terms *= terms
            terms *= self._weights
            result += np.add.reduceat(
                np.add.reduceat(terms, self.right[1][:-1], 1), self.left[1][:-1]
            )
        return result.ravel()[1:].reshape(*self.shape[:-2], -1)

    def widest(self, costs: Array) -> Total:
        """Every assay together sees all that any subset does."""
        return self._full.total(1 / costs[..., -1:])

    def total(self, counts: Array) -> Total:
        return self._lifted(self.listed(None)).total(counts)
