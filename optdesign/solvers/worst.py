"""Worst cases, by exchange: design for a few points, find a worse one, add it, and repeat."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from optdesign.solvers import search
from optdesign.solvers.cones import Answer, Programme
from optdesign.solvers.convex import ConvexSet
from optdesign.solvers.objective import Objective
from optdesign.validate import Array

Source = Callable[[Array, Array | None], Objective]
"""The objective at given points, on some of the patterns or on all."""


class Worst(Objective, ABC):
    """The largest variance. The inherited fields hold the points taken in so far."""

    def __init__(self, source: Source, points: Array) -> None:
        self.source = source
        self._explored: tuple[bytes, Array, Array] | None = None
        self.adopt(points)

    def adopt(self, points: Array) -> None:
        at = self.source(points, None)
        Objective.__init__(self, at.information, at.targets, at.points, at.weights)

    @abstractmethod
    def _explore(self, counts: Array) -> tuple[Array, Array]:
        """The worst points that can be found for these counts: (variances, points), worst first."""

    def explore(self, counts: Array) -> tuple[Array, Array]:
        if self._explored is None or self._explored[0] != counts.tobytes():
            self._explored = (counts.tobytes(), *self._explore(counts))
        return self._explored[1:]

    def combine(self, variances: Array) -> Array:
        return variances.max(axis=-1)

    def value(self, counts: Array) -> float:
        modelled = self.modelled(counts)
        return modelled if modelled == np.inf else max(modelled, float(self.explore(counts)[0][0]))

    def worst_point(self, counts: Array) -> Array:
        values, points = self.explore(counts)
        present = self.variances(counts)
        return points[0] if values[0] >= present.max() else self.points[present.argmax()]

    def refine(self, counts: Array) -> bool:
        values, points = self.explore(counts)
        worse = points[values > self.modelled(counts) * (1 + 1e-9)]
        worse = worse[~(worse[:, None] == self.points).all(axis=2).any(axis=1)]
        if len(worse):
            self.adopt(np.vstack([self.points, worse]))
        return bool(len(worse))

    def _bound(
        self, programme: Programme, bound: Array, shares: Array, sizes: Array
    ) -> Callable[[Answer], Array]:
        rows = programme.nonnegative(len(shares))
        programme.add(rows, bound)
        programme.add(rows[:, None], shares, -sizes[:, None])

        def weigh(answer: Answer) -> Array:
            weights = np.maximum(answer.z[rows], 1e-30)
            return np.where(weights > 1e-9 * weights.max(), weights, 0)

        return weigh


class Finite(Worst):
    """The worst of a list of points; exact."""

    def __init__(self, source: Source, points: Array) -> None:
        self._all = source(points, None)
        super().__init__(source, points[:: -(-len(points) // 8)])

    def _explore(self, counts: Array) -> tuple[Array, Array]:
        variances = self._all.variances(counts)
        order = np.argsort(-variances, kind="stable")[:5]
        return variances[order], self._all.points[order]


class Searched(Worst):
    """The worst point that a global search of a region finds."""

    def __init__(self, source: Source, region: ConvexSet) -> None:
        self.region = region
        cover = region.frame.cover
        super().__init__(source, region.frame.points(cover[:: -(-len(cover) // 6)]))

    @property
    def proved(self) -> bool:
        return False

    def _explore(self, counts: Array) -> tuple[Array, Array]:
        support = np.flatnonzero(counts)
        hints = self.points[np.argsort(-self.variances(counts), kind="stable")[:3]]
        return search.maxima(
            lambda p: self.source(p, support).variances(counts[support]), self.region, hints
        )

    def peaks(self, points: Array, weights: Array) -> Array:
        """Exchange closes in on a peak from all sides. For each point, its cluster's mean."""
        y = self.region.frame.locate(points)
        leader = (np.abs(y[:, None] - y).max(axis=2, initial=0) < 0.02).argmax(axis=1)
        members = (leader[:, None] == leader) * weights
        means = members @ points / members.sum(axis=1, keepdims=True)
        return means[leader.argsort(kind="stable")[np.sort(leader).searchsorted(leader)]]
