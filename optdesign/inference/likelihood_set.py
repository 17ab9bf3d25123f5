"""The set of points whose log likelihood is within `drop` of the maximum, whatever its shape.

A profile interval is the range of the target over this set. The set is sampled from every peak in
it, and from the best samples the target is pushed further with a log barrier. Each end is the
target's value at a point of the set, or its limit there, so an interval is never too wide.
"""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from optdesign.inference import edges, starts
from optdesign.inference.climb import Slopes, ascend
from optdesign.inference.differences import differences
from optdesign.inference.likelihood import Likelihood
from optdesign.inference.maximum import Peaks
from optdesign.models import spread
from optdesign.models.domain import Domain
from optdesign.validate import Array

_BARRIERS = 3e-2, 1e-3, 3e-5  # each leaves an end short by about this share of its distance
_STARTS = 5  # the most, for each end
_UNBOUNDED = 1e6  # times the target's usual spread: a push that never settles has no end

Scores = Callable[[Array, Array], Array]
"""From rows' numbers and points to what is to be maximised; NaN where that is undefined."""


class LikelihoodSet:
    """One set for each row of `peaks`. `samples` is (sets, m, k), and `inside` says which count."""

    def __init__(self, peaks: Peaks, drop: Array | float, rays: int = 4) -> None:
        """`rays` is how many random directions each parameter adds."""
        self.peaks, self.likelihood, self.domain = peaks, peaks.likelihood, peaks.likelihood.domain
        self.level = peaks.heights[:, 0] - drop
        held = peaks.heights > self.level[:, None]
        width = held.sum(axis=1).max()
        held, centres = held[:, :width], peaks.points[:, :width]
        sets, k = np.nonzero(held)[0], centres.shape[2]

        slack = peaks.heights[:, :width][held] - self.level[sets]
        shape = starts.covariance(self.likelihood, peaks.which[sets], centres[held])
        directions = _directions(shape, rays) * np.sqrt(2 * slack)[:, None, None]
        count = directions.shape[1]
        ends = self.toward_edge(
            sets.repeat(count),
            centres[held].repeat(count, axis=0),
            directions.reshape(-1, k),
            0.03 * slack.repeat(count),
            0.2 * slack.repeat(count),
        )
        samples = centres[:, :, None].repeat(1 + count, axis=2)
        samples[held, 1:] = ends.reshape(-1, count, k)
        self.samples = samples.reshape(len(held), -1, k)
        self.inside = held.repeat(1 + count, axis=1)

    def slack(self, sets: Array, points: Array) -> Array:
        """By how much each point's log likelihood is above its set's level."""
        return self.likelihood.values(self.peaks.which[sets], points) - self.level[sets]

    def toward_edge(
        self, sets: Array, origins: Array, directions: Array, least: Array, most: Array
    ) -> Array:
        """On each ray, a point whose slack is between `least` and `most`, or as far as it goes."""
        aim, points = (least + most) / 2, origins.copy()
        inner, outer = np.zeros(len(sets)), np.full(len(sets), np.inf)
        above, below = self.slack(sets, origins) - aim, np.full(len(sets), -np.inf)
        lengths, rows = np.ones(len(sets)), np.flatnonzero(above > 0)
        for attempt in range(70):
            if not rows.size:
                break
            trial = edges.within(
                self.domain, origins[rows] + lengths[rows, None] * directions[rows]
            )
            slack = self.slack(sets[rows], trial)
            good = slack >= least[rows]
            stopped = good & ((trial == points[rows]).all(axis=1) | edges.on_horizon(trial))
            kept, lost = rows[good], rows[~good]
            points[kept], inner[kept], above[kept] = (
                trial[good],
                lengths[kept],
                slack[good] - aim[kept],
            )
            outer[lost], below[lost] = lengths[lost], slack[~good] - aim[lost]
            closed = inner[rows] > (1 - 1e-9) * outer[rows]
            rows = rows[~(stopped | closed | (good & (slack <= most[rows])))]
            lengths[rows] = _next_length(
                inner[rows], outer[rows], above[rows], below[rows], attempt
            )
        return points

    def with_cloud(self) -> tuple[Array, Array]:
        """The samples and the points of `spread`; and 0 for those in each set, else NaN."""
        points, held = self.samples, self.inside
        if self.peaks.cloud is not None:
            cloud = spread.points(self.domain)
            points = np.concatenate([points, np.tile(cloud, (len(points), 1, 1))], axis=1)
            held = np.hstack([held, self.peaks.cloud > self.level[:, None]])
        return points, np.where(held, 0.0, np.nan)

    def range(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The least and the greatest value of a function of points over each set."""
        count = len(self.level)
        limit = partial(edges.limits, function, self.domain)
        values = np.full(self.inside.shape, np.nan)
        values[self.inside] = limit(self.samples[self.inside])
        points, spots = self.samples, [values, -values]
        if self.peaks.cloud is not None:
            cloud, drops = spread.points(self.domain), self.peaks.heights[:, 0] - self.level
            held = self.peaks.cloud > (self.level + 0.01 * drops)[:, None]
            there = np.full(len(cloud), np.nan)
            there[held.any(axis=0)] = limit(cloud[held.any(axis=0)])
            for sign in (1, -1):
                scores = np.where(held & ~np.isnan(there), sign * there, -np.inf)
                places, found = starts.highest(starts.summits(scores, cloud.shape[1]), 8)
                extra = np.where(found, there[places], np.nan)
                points = np.concatenate([points, cloud[places]], axis=1)
                spots = [np.hstack([spots[0], extra]), np.hstack([spots[1], -extra])]
        signs, sets = np.repeat([1.0, -1.0], count), np.tile(np.arange(count), 2)
        best = self.furthest(
            sets,
            np.concatenate([points, points]),
            np.vstack(spots),
            lambda rows, at: signs[rows] * limit(at),
        )[2]
        return -best[count:], best[:count]

    def furthest(
        self, sets: Array, points: Array, scores: Array, score: Scores, most: int = _STARTS
    ) -> tuple[Array, Array, Array]:
        """From rows of scored samples: the points reached, the row of each, and each row's best."""
        scores = np.where(np.isnan(scores), -np.inf, scores)
        best, usual = scores.max(axis=1), _usual_spread(scores)
        scores[best == np.inf] = -np.inf
        rows, places = self._separate(sets, points, scores, score, most)
        here, reached = points[rows, places], scores[rows, places]
        first, before = reached.copy(), here.copy()
        barrier = _Barrier(self, sets[rows], rows, score, reached - usual[rows], 1)
        everyone, arrived = np.arange(len(rows)), np.ones(len(rows), bool)
        for stage, weight in enumerate(_BARRIERS):
            # A start that is far behind another of its row after the first push stays behind.
            going = np.isfinite(best[rows])
            if stage:
                lead = 20 * _BARRIERS[stage - 1] * (best[rows] - barrier.floor)
                going &= (reached >= best[rows] - lead) | ~arrived
            own = everyone[going]
            pushed = ascend(attrs.evolve(barrier, weight=weight), own, here[own], 3e-3, most=60)
            found, arrived[own] = score(rows[own], pushed.points), pushed.arrived
            gain = found >= reached[own]
            own = own[gain]
            before[own], here[own], reached[own] = here[own], pushed.points[gain], found[gain]
            np.maximum.at(best, rows, reached)

        # The barrier's path leads on to the edge of the set.
        own = everyone[going & np.isfinite(best[rows])]
        slack = self.slack(sets[rows[own]], here[own])
        onward = (here[own] - before[own]) * _BARRIERS[2] / _BARRIERS[1]
        last = self.toward_edge(sets[rows[own]], here[own], onward, 0 * slack, 1e-4 * slack)
        found = score(rows[own], last)
        gain = found > reached[own]
        here[own[gain]], reached[own[gain]] = last[gain], found[gain]
        with np.errstate(invalid="ignore"):
            reached[~arrived & (reached - first > _UNBOUNDED * usual[rows])] = np.inf
        np.maximum.at(best, rows, reached)
        return here, rows, best

    def _separate(
        self, sets: Array, points: Array, scores: Array, score: Scores, most: int
    ) -> tuple[Array, Array]:
        """The best samples' rows and places, less any that lead straight up to a better one."""
        left, chosen = scores > -np.inf, []
        for _ in range(most):
            rows = np.flatnonzero(left.any(axis=1))
            if not rows.size:
                break
            tops = np.where(left, scores, -np.inf).argmax(axis=1)
            chosen.append(np.array([rows, tops[rows]]))
            left[rows, tops[rows]] = False
            owners, places = np.nonzero(left)
            middle = self.domain.clip((points[owners, places] + points[owners, tops[owners]]) / 2)
            own = scores[owners, places]
            joined = score(owners, middle) >= own - 1e-12 * np.abs(own)
            if not self.likelihood.concave:
                joined[joined] = self.slack(sets[owners[joined]], middle[joined]) > 0
            left[owners, places] = ~joined
        rows, places = np.hstack([np.zeros((2, 0), int), *chosen])
        return rows, places


@attrs.frozen(eq=False)
class _Barrier:
    """log(score - floor) / weight + log(slack): as the weight falls, its top nears the set's edge.

    The first logarithm makes it indifferent to the score's scale, even on the way to infinity.
    """

    within: LikelihoodSet
    sets: Array
    rows: Array
    score: Scores
    floor: Array
    weight: float

    @property
    def domain(self) -> Domain:
        return self.within.domain

    def _lift(self, which: Array, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(self.score(self.rows[which], points) - self.floor[which])

    def values(self, which: Array, points: Array) -> Array:
        slack = self.within.slack(self.sets[which], points)
        values, held = np.full(len(which), -np.inf), slack > 0
        values[held] = self._lift(which[held], points[held]) / self.weight + np.log(slack[held])
        return np.where(np.isnan(values), -np.inf, values)

    def slopes(self, which: Array, points: Array) -> Slopes:
        likelihood: Likelihood = self.within.likelihood
        sets = self.sets[which]
        slack = self.within.slack(sets, points)[:, None]
        gradient, curvature, reach = likelihood.slopes(self.within.peaks.which[sets], points)
        lift = differences(
            lambda rows, at: self._lift(which[rows], at)[:, None], points, self.domain
        )
        u = lift.first[:, 0]
        with np.errstate(all="ignore"):
            push = gradient / slack
            bend = np.maximum(-lift.second[:, 0] - u**2, 0)  # the score's own, where it is concave
            bend = np.where(bend > 1e-3 * u**2, bend, 0)
            curvature = curvature / slack[..., None] + push[:, :, None] * push[:, None]
            own = u[:, :, None] * u[:, None] + bend[..., None] * np.eye(u.shape[1])
            reach = lift.reach if reach is None else np.minimum(reach, lift.reach)
            return Slopes(u / self.weight + push, curvature + own / self.weight, reach)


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


def _next_length(inner: Array, outer: Array, above: Array, below: Array, attempt: int) -> Array:
    """Lengthen or shorten a ray ever faster until it is bracketed; then secants and bisections."""
    stride = min(1.5 * 1.5 ** (attempt**2 / 2), 1e4) if attempt < 10 else 1e4
    with np.errstate(all="ignore"):
        secant = np.nan_to_num(above / (above - below)).clip(0.02, 0.98)
        share = np.where(np.isfinite(below) & (attempt % 3 < 2), secant, 0.5)
        return np.select(
            [np.isinf(outer), inner == 0, outer > 4 * inner],
            [
                inner * stride,
                outer * np.maximum(np.sqrt(secant), 0.2) / (stride if attempt > 1 else 1),
                np.sqrt(inner * outer),
            ],
            inner + share * (outer - inner),
        )


def _usual_spread(scores: Array) -> Array:
    """For each row, the spread of its finite scores: positive, and unmoved by a few huge ones."""
    finite = np.where(np.isfinite(scores), scores, np.nan)
    gaps = np.abs(finite - _medians(finite)[:, None])
    spread = _medians(np.where(gaps > 0, gaps, np.nan))
    size = np.nan_to_num(np.abs(np.fmax.reduce(finite, axis=1)))
    return np.where(spread > 0, np.fmax(spread, 1e-9 * size), np.where(size > 0, 1e-3 * size, 1))


def _medians(rows: Array) -> Array:
    """The lower median of each row's numbers; NaN if it has none."""
    middle = (np.maximum((~np.isnan(rows)).sum(axis=1), 1) - 1) // 2
    return np.sort(rows, axis=1)[np.arange(len(rows)), middle]
