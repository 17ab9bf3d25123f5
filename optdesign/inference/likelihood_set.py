"""The set of points whose log likelihood is within `drop` of the maximum, whatever its shape.

A profile interval is the range of the target over this set. The set is sampled along rays from
every peak in it, at each parameter's extremes, and at the points that the search began with. From
the best samples the target is then pushed as far as it will go.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from optdesign.inference import barrier, edges, starts
from optdesign.inference.contour import Contours
from optdesign.inference.maximum import Peaks
from optdesign.models import spread
from optdesign.validate import Array

_TIPS = 2  # starts for each extreme of each parameter
_SUMMITS = 8  # samples for each end from among the search's first points


class LikelihoodSet:
    """One set for each survey of `peaks`. `samples` is (sets, m, k); `inside` says which count."""

    @edges.quiet
    def __init__(self, peaks: Peaks, drop: Array | float, rays: int = 4) -> None:
        """`rays` is how many random directions each parameter adds."""
        self.peaks, self.domain = peaks, peaks.likelihood.domain
        self.contours = Contours(peaks.likelihood, peaks.which, peaks.heights[:, 0] - drop)
        self._shoot(rays)
        if self.samples.shape[2] > 1 and not peaks.likelihood.concave and not self.round.all():
            self._add_tips()

    def _shoot(self, rays: int) -> None:
        """Sample each peak in the set, and points most of the way from it to the contour."""
        peaks, levels = self.peaks, self.contours.levels
        held = peaks.heights > levels[:, None]
        width = held.sum(axis=1).max()
        held, centres, heights = held[:, :width], peaks.points[:, :width], peaks.heights[:, :width]
        sets, k = np.nonzero(held)[0], centres.shape[2]
        slack = heights[held] - levels[sets]
        shape = starts.covariance(peaks.likelihood, peaks.which[sets], centres[held])
        directions = _directions(shape, rays) * np.sqrt(2 * slack)[:, None, None]
        count = directions.shape[1]
        origins, slack = centres[held].repeat(count, axis=0), slack.repeat(count)
        ends = self.contours.take(sets.repeat(count)).along(
            origins, 0.94 * directions.reshape(-1, k), 0.03 * slack, 0.2 * slack
        )
        samples = centres[:, :, None].repeat(1 + count, axis=2)
        samples[held, 1:] = ends.reshape(-1, count, k)
        self.samples, self.inside = (
            samples.reshape(len(held), -1, k),
            held.repeat(1 + count, axis=1),
        )

        lengths = np.abs(ends - origins).sum(axis=1) / np.abs(directions).sum(axis=2).ravel()
        uneven = (np.abs(lengths - 0.94) > 0.08).reshape(-1, count).any(axis=1)
        self.round = (held.sum(axis=1) == 1) & (np.bincount(sets, uneven) == 0)
        """Whether each set is close to the ellipsoid of large samples."""
        self.outposts = self.inside & (np.arange(self.inside.shape[1]) % (1 + count) == 0)
        self.outposts &= (held.sum(axis=1) > 1)[:, None]
        """The samples that every push starts from, whatever their scores."""

    def _add_tips(self) -> None:
        """No straight ray follows a thin, curved arm of the set; pushing each parameter does."""
        k, odd = self.samples.shape[2], np.flatnonzero(~self.round)
        sets, axes = odd.repeat(2 * k), np.tile(np.vstack([np.eye(k), -np.eye(k)]), (len(odd), 1))
        contours, points = self.contours.take(sets), self.samples[sets]

        def score(rows: Array, at: Array) -> Array:
            return (at * axes[rows]).sum(axis=1)

        scores = np.where(self.inside[sets], (points * axes[:, None]).sum(axis=2), np.nan)
        chosen = barrier.separate(contours, points, scores, score, _TIPS)
        tips, owners, _ = barrier.push(contours, points, scores, score, chosen, barrier.WEIGHTS[:1])
        extra = self.samples[:, :1].repeat(2 * k * _TIPS, axis=1)
        present = np.zeros(extra.shape[:2], bool)
        for tip, own in zip(tips, sets[owners]):
            place = present[own].sum()
            extra[own, place], present[own, place] = tip, True
        self.samples = np.concatenate([self.samples, extra], axis=1)
        self.inside = np.hstack([self.inside, present])
        self.outposts = np.hstack([self.outposts, present])

    def furthest(
        self, sets: Array, points: Array, scores: Array, score: barrier.Score, most: int
    ) -> barrier.Pushed:
        """Push from the outposts, and from the `most` best of the points that `scored` gives."""
        contours = self.contours.take(sets)
        chosen = barrier.separate(contours, points, scores, score, most)
        chosen[:, : self.outposts.shape[1]] |= self.outposts[sets]
        return barrier.push(contours, points, scores, score, chosen)

    def scored(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Points of each set and a function's values there, NaN for those that do not count.

        They are the samples, and those of `spread.points` that are higher or lower than all
        their neighbours in the set.
        """
        values = np.full(self.inside.shape, np.nan)
        values[self.inside] = function(self.samples[self.inside])
        if self.peaks.cloud is None:
            return self.samples, values
        cloud, levels = spread.points(self.domain), self.contours.levels
        held = self.peaks.cloud > (0.99 * levels + 0.01 * self.peaks.heights[:, 0])[:, None]
        there = np.full(len(cloud), np.nan)
        there[held.any(axis=0)] = function(cloud[held.any(axis=0)])
        points, scores = [self.samples], [values]
        for sign in (1, -1):
            signed = np.where(held & ~np.isnan(there), sign * there, -np.inf)
            places, found = starts.highest(starts.summits(signed, cloud.shape[1]), _SUMMITS)
            points.append(cloud[places])
            scores.append(np.where(found, there[places], np.nan))
        return np.concatenate(points, axis=1), np.hstack(scores)

    def range(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The least and the greatest value of a function of points over each set."""
        limit = partial(edges.limits, function, self.domain)
        points, values = self.scored(limit)
        count, _, k = points.shape
        signs, sets = np.repeat([1.0, -1.0], count), np.tile(np.arange(count), 2)
        best = self.furthest(
            sets,
            points[sets],
            signs[:, None] * values[sets],
            lambda rows, at: signs[rows] * limit(at),
            min(3 + k, 8),
        ).best
        return -best[count:], best[:count]


def _directions(covariance: Array, rays: int) -> Array:
    """Steps of about a standard error: led by each parameter, by it alone, and at random."""
    k = covariance.shape[1]
    steps = [starts.principal_steps(covariance)]
    if k > 1:
        sizes = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
        values, vectors = np.linalg.eigh(covariance / (sizes[:, :, None] * sizes[:, None]))
        roots = sizes[..., None] * vectors * np.sqrt(values.clip(0))[:, None]
        units = np.random.default_rng(0).standard_normal((rays * k // 2, k))
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        steps += [sizes[..., None] * np.eye(k), units @ roots.swapaxes(1, 2)]
    return np.concatenate([*steps, *(-own for own in steps)], axis=1)
