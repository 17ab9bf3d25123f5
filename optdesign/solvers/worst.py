"""Worst cases, by exchange: design for a few points, find a worse one, add it, and repeat."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from optdesign.numerics import search
from optdesign.numerics.cones import Answer, Programme
from optdesign.numerics.convex import ConvexSet
from optdesign.solvers.objective import Dual, Objective, UnseenError
from optdesign.validate import Array

_STRADDLE = 2e-4  # of the region's radius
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

    def least_favourable(self, counts: Array, dual: Dual | None) -> tuple[Array, Array]:
        """Points and weights: the dual's if these counts are optimal, else their worst point."""
        if dual is None:
            (values, points), present = self.explore(counts), self.variances(counts)
            worst = points[0] if values[0] >= present.max() else self.points[present.argmax()]
            return worst[None], np.ones(1)
        if len(dual.points) == 1:
            return dual.points, dual.weights
        points, cluster = np.unique(self.peaks(dual, counts), axis=0, return_inverse=True)
        weights = np.bincount(cluster.ravel(), dual.weights)
        return points[weights > 1e-6], weights[weights > 1e-6]

    def peaks(self, dual: Dual, counts: Array) -> Array:
        return dual.points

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

    def refine(self, counts: Array) -> bool:
        def with_every_pattern(points: Array) -> Array:
            return self.source(points, None).variances(np.ones(len(counts)))

        values, points = self.explore(counts)
        if np.inf > values[0] > 1e3 * self.modelled(counts) and search.is_pole(
            with_every_pattern, self.region, points[0]
        ):
            at = self.source(points[:1], None)
            root = at.information.at(0).matrix(np.ones(len(counts))).root
            direction = root @ (root.T @ np.asarray(at.targets)[0, :, 0])
            raise UnseenError(self, points[0], (direction / max(direction, key=abs)).round(4))
        return super().refine(counts)

    def peaks(self, dual: Dual, counts: Array) -> Array:
        """Exchange closes in on a peak from all sides. For each point, its cluster's mean."""
        points, weights = dual.points, dual.weights
        y = self.region.frame.locate(points)
        distances = np.abs(y[:, None] - y).max(axis=2, initial=0)
        together, (i, j) = (
            distances < 0.02,
            np.nonzero(np.triu((distances >= 0.02) & (distances < 0.3))),
        )
        if i.size:  # on a flat top they lie further apart, but with no valley between them
            between = np.vstack([points[i], points[j], (points[i] + points[j]) / 2])
            a, b, middle = self.source(between, None).variances(counts).reshape(3, -1)
            together[i, j] = together[j, i] = middle >= np.minimum(a, b) * (1 - 1e-7)
        leader = together.argmax(axis=1)
        members = (leader[:, None] == leader) * weights
        means = members @ points / members.sum(axis=1, keepdims=True)
        return means[members.argmax(axis=1)].clip(points.min(axis=0), points.max(axis=0))

    def straddle(self, dual: Dual, counts: Array) -> bool:
        """Swap each peak that is free to move for points on either side; say if there was one.

        A design that treats both sides alike has its peak just there.
        """
        frame = self.region.frame
        peaks, members, points = (
            frame.locate(self.peaks(dual, counts)),
            frame.locate(dual.points),
            [],
        )
        for y in np.unique(peaks, axis=0):
            steps = _STRADDLE * np.eye(len(y))
            steps = steps[np.maximum(frame.gauge(y + steps), frame.gauge(y - steps)) <= 1 + 1e-7]
            if not len(steps):  # on a slanted or curved face, follow the cluster itself
                steps = members[(peaks == y).all(axis=1)] - y
                steps *= _STRADDLE / np.abs(steps).max(axis=1, keepdims=True).clip(1e-7)
            points += [y + steps, y - steps]
        self.adopt(frame.points(frame.inside(np.unique(np.vstack(points), axis=0))))
        return len(self.points) > len(np.unique(peaks, axis=0))
