"""The set of points whose log likelihood is within `drop` of the maximum, whatever its shape.

A profile interval is the range of the target over this set. The set is sampled along rays from
every peak in it, and at the points that the search began with. From the best samples the target is
pushed as far as it will go. Unless the set is nearly an ellipsoid, a search beyond the end follows.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from optdesign.inference import barrier, beyond, edges, infinity, starts
from optdesign.inference.contour import Contours
from optdesign.inference.maximum import Peaks
from optdesign.numerics import spread
from optdesign.validate import Array

# Distortions from which the ends are checked: by starts near the set, and from all over the domain.
_ROUND, _ODD = 0.08, 0.35
_SUMMITS = 8  # samples for each end from among the search's first points


class Ends(NamedTuple):
    low: Array
    high: Array
    walled: Array
    """Where an end may be too short, as the model could not be evaluated any further."""


class LikelihoodSet:
    """One set for each survey of `peaks`. `samples` is (sets, m, k); `inside` says which count."""

    @edges.quiet
    def __init__(self, peaks: Peaks, drop: Array | float, rays: int = 4) -> None:
        """`rays` is how many random directions each parameter adds."""
        self.peaks, self.domain = peaks, peaks.likelihood.domain
        self.contours = Contours(peaks.likelihood, peaks.which, peaks.heights[:, 0] - drop)
        self._shoot(rays)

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
        self.distortion = np.where(held.sum(axis=1) > 1, np.inf, 0)
        """How far each set is from the ellipsoid of large samples, as a share of its radius."""
        np.maximum.at(self.distortion, sets.repeat(count), np.abs(lengths - 0.94))

    @edges.quiet
    def furthest(
        self, sets: Array, points: Array, scores: Array, score: barrier.Score, most: int
    ) -> barrier.Pushed:
        """The highest score in each of `sets`, from the `most` best of what `scored` gives."""
        contours = self.contours.take(sets)
        chosen = barrier.separate(contours, points, scores, score, most)
        found, owners, best = barrier.push(contours, points, scores, score, chosen)
        if points.shape[2] == 1 or self.peaks.likelihood.concave:
            return barrier.Pushed(found, owners, best)
        doubted, (seeds, usable) = self.distortion[sets] > _ROUND, self._seeds
        scales = best - barrier.medians(np.where(np.isfinite(scores), scores, np.nan))
        rise = best - scores[:, 0]  # from the estimate
        scales = np.where(rise > 0, np.fmin(scales, rise), scales)
        for _ in range(4):
            doubted &= np.isfinite(best) & (scales > 0)
            if not doubted.any():
                break
            tried = usable[sets] & doubted[:, None]
            more, theirs = beyond.search(contours, seeds[sets], tried, score, best, scales)
            chosen = barrier.separate(contours, more, theirs, score, 2)
            further = barrier.push(
                contours,
                np.concatenate([points, more], axis=1),
                np.hstack([scores, theirs]),
                score,
                np.hstack([np.zeros(scores.shape, bool), chosen]),
                barrier.WEIGHTS[1:],
            )
            found, owners = np.vstack([found, further.points]), np.append(owners, further.owners)
            doubted &= further.best > best + 1e-4 * scales
            best = np.maximum(best, further.best)
        return barrier.Pushed(found, owners, best)

    @cached_property
    def _seeds(self) -> tuple[Array, Array]:
        """Starts from all over the domain, and which are usable: more on a rugged likelihood."""
        peaks = self.peaks
        # Each parameter's rays from the best peak, and points as far again.
        k, best = peaks.points.shape[2], peaks.estimates[:, None]
        led = self.samples[:, 1 : 1 + 2 * k]
        further = edges.within(self.domain, (2 * led - best).reshape(-1, k)).reshape(led.shape)
        seeds = [peaks.points, led, further]
        usable = [peaks.heights > -np.inf, np.ones((len(led), 4 * k), bool)]
        if peaks.cloud is not None:
            few, some = starts.banded(peaks.likelihood, peaks.cloud, 6)
            many, more = starts.banded(peaks.likelihood, peaks.cloud, 25)
            odd = (self.distortion > _ODD) | (peaks.heights[:, 1] > peaks.heights[:, 0] - 10)
            seeds += [few, many]
            usable += [some & odd[:, None], more & starts.is_rugged(peaks.heights)[:, None]]
        return np.concatenate(seeds, axis=1), np.hstack(usable)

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

    def range(self, function: Callable[[Array], Array]) -> Ends:
        """The least and the greatest value of a function of points over each set."""
        limit = partial(edges.limits, function, self.domain)
        points, values = self.scored(limit)
        count, _, k = points.shape
        signs, sets = np.repeat([1.0, -1.0], count), np.tile(np.arange(count), 2)

        def score(rows: Array, at: Array) -> Array:
            return signs[rows] * limit(at)

        pushed = self.furthest(
            sets, points[sets], signs[:, None] * values[sets], score, min(3 + k, 8)
        )
        best, walled = self._past_walls(sets, pushed, score)
        return Ends(-best[count:], best[:count], walled[count:] | walled[:count])

    @edges.quiet
    def _past_walls(
        self, sets: Array, pushed: barrier.Pushed, score: barrier.Score
    ) -> tuple[Array, Array]:
        """The ends, and which were stopped by the model's failure while still inside the set.

        If the likelihood had levelled off there and the score had not, the end is infinite.
        """
        found, owners, best = pushed
        walled, likelihood = np.zeros(len(best), bool), self.peaks.likelihood
        if likelihood.concave or np.isfinite(self.domain.high - self.domain.low).all():
            return best, walled
        leading = score(owners, found) >= best[owners] - 0.5 * np.abs(best[owners])
        found, owners = (
            found[leading & np.isfinite(best[owners])],
            owners[leading & np.isfinite(best[owners])],
        )
        stopped, level = infinity.walls(likelihood, self.peaks.which[sets[owners]], found)
        origin = edges.origin(self.domain)
        steps = [
            score(owners, origin + (found - origin) * np.where(level, f, 1)) for f in (0.25, 0.5, 1)
        ]
        best[owners[edges.limit_of(*steps) == np.inf]] = np.inf
        inside = self.contours.slack(sets[owners], found) > 1e-2
        at_end = steps[2] >= best[owners] - 1e-6 * np.abs(best[owners])
        walled[owners[stopped & inside & at_end & ~level.any(axis=1)]] = True
        return best, walled & np.isfinite(best)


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
    return np.concatenate([sign * own for own in steps for sign in (1, -1)], axis=1)
