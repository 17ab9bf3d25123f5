"""The highest score inside a likelihood contour, by a log barrier from several starts.

Every point visited is inside, so a result can fall short but can never overshoot.
"""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from optdesign.inference import edges
from optdesign.inference.climb import Slopes, ascend
from optdesign.inference.contour import Contours
from optdesign.inference.differences import differences
from optdesign.numerics.domain import Domain
from optdesign.validate import Array

WEIGHTS = 3e-2, 1e-3, 3e-5  # of the barrier; each leaves a score short by about this share
_UNBOUNDED = 1e6  # times the scores' usual spread: a push that goes so far and on has no end

Score = Callable[[Array, Array], Array]
"""From contours' numbers and points to what is to be maximised; NaN where that is undefined."""


class Pushed(NamedTuple):
    points: Array  # where each start ended
    owners: Array  # the contour of each
    best: Array  # by contour, the highest score


@edges.quiet
def push(
    contours: Contours,
    samples: Array,
    scores: Array,
    score: Score,
    chosen: Array,
    weights: tuple[float, ...] = WEIGHTS,
) -> Pushed:
    """Push from the `chosen` samples (contours, m, k), of which the first is the highest peak.

    A sample whose score is NaN does not count.
    """
    domain = contours.likelihood.domain
    scores = np.where(np.isnan(scores), -np.inf, scores)
    best = scores.max(axis=1)
    owners, places = np.nonzero(chosen & np.isfinite(scores) & np.isfinite(best)[:, None])
    here, first = samples[owners, places], scores[owners, places]
    # A start's own scale is how its score changes on the way from the peak.
    usual, halfway = _usual_spread(scores)[owners], domain.clip((here + samples[owners, 0]) / 2)
    change = 2 * np.abs(first - score(owners, halfway))
    scale = np.where(change > 1e-9 * np.abs(first), np.minimum(change, 10 * usual), usual)
    before, reached, floor = here.copy(), first.copy(), first - scale
    endless = _UNBOUNDED * np.fmax(usual, np.where(np.isfinite(change), change, 0))
    own, arrived = np.arange(len(owners)), np.ones(len(owners), bool)

    def advance(rows: Array, points: Array) -> None:
        found = score(owners[rows], points)
        gain = found >= reached[rows]
        rows = rows[gain]
        before[rows], here[rows], reached[rows] = here[rows], points[gain], found[gain]
        np.maximum.at(best, owners, reached)

    for weight in weights:
        barrier = _Barrier(contours, owners, score, floor, first + endless**2 / usual, weight)
        points, heights, arrived[own] = ascend(barrier, own, here[own], 3e-3, most=60)
        advance(own, points)
        best[owners[own[heights == np.inf]]] = np.inf
        if np.isinf(domain.high - domain.low).any():  # one that is still going may never stop
            rows = own[~arrived[own]]
            far = edges.to_horizon(domain, here[rows])
            inside = contours.slack(owners[rows], far) > 0
            advance(rows[inside], far[inside])
        # A start that has settled far behind another stays behind, and one of two twins will do.
        lead = 20 * weight * np.maximum(best[owners] - floor, usual)
        hopeful = np.isfinite(best[owners]) & (~arrived | (reached >= best[owners] - lead))
        own = own[hopeful[own]]
        own = own[~_twins(owners[own], here[own], samples[owners[own], 0])]
    if len(weights) > 1:  # the barrier's path leads on to the contour
        slack = contours.slack(owners[own], here[own])
        onward = (here[own] - before[own]) * weights[-1] / weights[-2]
        advance(own, contours.take(owners[own]).along(here[own], onward, 0 * slack, 1e-4 * slack))
    best[owners[~arrived & (reached - first > endless)]] = np.inf
    return Pushed(here, owners, best)


def _twins(owners: Array, points: Array, peaks: Array) -> Array:
    """Which points are all but the same as an earlier one of their contour. `owners` is sorted."""
    found = np.zeros(len(owners), bool)
    for gap in range(1, np.bincount(owners).max(initial=0)):
        near = np.abs(points[gap:] - points[:-gap]) <= 0.03 * np.abs(points - peaks)[gap:]
        found[gap:] |= (owners[gap:] == owners[:-gap]) & near.all(axis=1)
    return found


@edges.quiet
def separate(contours: Contours, samples: Array, scores: Array, score: Score, most: int) -> Array:
    """Which samples are among the `most` best, less any on the same hill as a better one.

    That is, halfway between the two, neither the score nor the likelihood is lower than at both.
    """
    left, chosen = np.isfinite(scores), np.zeros(scores.shape, bool)
    slack = np.zeros(scores.shape)
    if not contours.likelihood.concave:
        slack[left] = contours.slack(np.nonzero(left)[0], samples[left])
    for _ in range(most):
        rows = np.flatnonzero(left.any(axis=1))
        if not rows.size:
            break
        tops = np.where(left, scores, -np.inf).argmax(axis=1)
        chosen[rows, tops[rows]], left[rows, tops[rows]] = True, False
        owners, places = np.nonzero(left)
        halfway = (samples[owners, places] + samples[owners, tops[owners]]) / 2
        halfway, own = contours.likelihood.domain.clip(halfway), scores[owners, places]
        joined = score(owners, halfway) >= own - 1e-12 * np.abs(own)
        if not contours.likelihood.concave:
            lower = np.minimum(slack[owners, places], slack[owners, tops[owners]])[joined]
            joined[joined] = contours.slack(owners[joined], halfway[joined]) >= lower - 1e-9
        left[owners, places] = ~joined
    return chosen


@attrs.frozen(eq=False)
class _Barrier:
    """log(score - floor) / weight + log(slack): as the weight falls, its top nears the contour.

    The first logarithm makes it indifferent to the score's scale, even on the way to infinity.
    """

    contours: Contours
    owners: Array
    score: Score
    floor: Array
    ceiling: Array  # a score beyond which it counts as infinite
    weight: float

    @property
    def domain(self) -> Domain:
        return self.contours.likelihood.domain

    def _lift(self, which: Array, points: Array) -> Array:
        return np.log(self.score(self.owners[which], points) - self.floor[which])

    def values(self, which: Array, points: Array) -> Array:
        slack = self.contours.slack(self.owners[which], points)
        values, held = np.full(len(which), -np.inf), slack > 0
        lift, own = self._lift(which[held], points[held]), which[held]
        lift[lift > np.log(self.ceiling[own] - self.floor[own])] = np.inf
        values[held] = lift / self.weight + np.log(slack[held])
        return np.where(np.isnan(values), -np.inf, values)

    def slopes(self, which: Array, points: Array) -> Slopes:
        contours, owners = self.contours, self.owners[which]
        slack = contours.slack(owners, points)[:, None]
        gradient, curvature, reach = contours.likelihood.slopes(contours.which[owners], points)
        back = gradient / slack
        curvature = curvature / slack[..., None] + back[:, :, None] * back[:, None]

        lift = differences(lambda i, at: self._lift(which[i], at)[:, None], points, self.domain)
        u = lift.first[:, 0]
        bend = -lift.second[:, 0] - u**2  # the score's own curvature, used where it is concave
        bend = np.where(bend > 1e-3 * u**2, bend, 0)
        own = u[:, :, None] * u[:, None] + bend[..., None] * np.eye(u.shape[1])
        reach = lift.reach if reach is None else np.minimum(reach, lift.reach)
        return Slopes(u / self.weight + back, curvature + own / self.weight, reach)


def _usual_spread(scores: Array) -> Array:
    """For each row, the spread of its finite scores: positive, and unmoved by a few huge ones."""
    finite = np.where(np.isfinite(scores), scores, np.nan)
    gaps = np.abs(finite - medians(finite)[:, None])
    spread = medians(np.where(gaps > 0, gaps, np.nan))
    size = np.nan_to_num(np.abs(np.fmax.reduce(finite, axis=1)))
    return np.where(spread > 0, np.fmax(spread, 1e-9 * size), np.where(size > 0, 1e-3 * size, 1))


def medians(rows: Array) -> Array:
    """The lower median of each row's numbers; NaN if it has none."""
    middle = (np.maximum((~np.isnan(rows)).sum(axis=1), 1) - 1) // 2
    return np.sort(rows, axis=1)[np.arange(len(rows)), middle]
