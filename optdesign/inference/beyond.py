"""A check on the end of an interval: is any point just beyond it still inside the contour?

A barrier keeps to the middle of the set, and so passes by a thin or shallow arm. Here the
likelihood itself is maximised, from starts all over the domain, with the score held past the end.
"""

import attrs
import numpy as np

from optdesign.inference import edges
from optdesign.inference.barrier import Score
from optdesign.inference.climb import Slopes, ascend
from optdesign.inference.contour import Contours
from optdesign.inference.differences import differences
from optdesign.numerics.domain import Domain
from optdesign.validate import Array

_PAST = 2e-3  # of the score's scale: how far beyond the end it is held
_GIVE = 0.015  # and how far short of that it can fall for a cost of a half


@edges.quiet
def search(
    contours: Contours, starts: Array, usable: Array, score: Score, ends: Array, scales: Array
) -> tuple[Array, Array]:
    """Where the starts (contours, m, k) lead; and their scores, NaN unless they may get further."""
    owners = np.nonzero(usable)[0]
    held = _Held(contours, score, ends + _PAST * scales, scales)
    points, scores = starts.copy(), np.full(usable.shape, np.nan)
    reached, heights, _ = ascend(held, owners, starts[usable], 1e-4, window=1, most=25)
    found = score(owners, reached)
    further = (contours.slack(owners, reached) > 0) & (found > (ends + 1e-6 * scales)[owners])
    points[usable], scores[usable] = reached, np.where(further | (heights > 0), found, np.nan)
    return points, scores


@attrs.frozen(eq=False)
class _Held:
    """The log likelihood, less half the square of the score's shortfall from its aim."""

    contours: Contours
    score: Score
    aims: Array
    scales: Array

    @property
    def domain(self) -> Domain:
        return self.contours.likelihood.domain

    def _excess(self, which: Array, points: Array) -> Array:
        """On a scale that is linear nearby and logarithmic far away, where there may be poles."""
        return np.arcsinh((self.score(which, points) - self.aims[which]) / self.scales[which])

    def values(self, which: Array, points: Array) -> Array:
        shortfall = np.minimum(self._excess(which, points), 0) / _GIVE
        values = self.contours.slack(which, points) - shortfall**2 / 2
        return np.where(np.isnan(values), -np.inf, values)

    def slopes(self, which: Array, points: Array) -> Slopes:
        likelihood = self.contours.likelihood
        gradient, curvature, reach = likelihood.slopes(self.contours.which[which], points)
        excess = differences(lambda i, at: self._excess(which[i], at)[:, None], points, self.domain)
        u = excess.first[:, 0] / _GIVE * (excess.values < _PAST)
        pull = -np.minimum(excess.values, 0) / _GIVE * u
        return Slopes(gradient + pull, curvature + u[:, :, None] * u[:, None], reach)
