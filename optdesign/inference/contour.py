"""The points where a log likelihood is above some level, and the way to their edge along a ray."""

import attrs
import numpy as np

from optdesign.inference import edges
from optdesign.inference.likelihood import Likelihood
from optdesign.validate import Array


@attrs.frozen(eq=False)
class Contours:
    """Contour i bounds the points where survey `which[i]` is above `levels[i]`."""

    likelihood: Likelihood
    which: Array
    levels: Array

    def take(self, rows: Array) -> "Contours":
        return Contours(self.likelihood, self.which[rows], self.levels[rows])

    def slack(self, rows: Array, points: Array) -> Array:
        """By how much each point's log likelihood is above its contour's level."""
        return self.likelihood.values(self.which[rows], points) - self.levels[rows]

    @edges.quiet
    def along(self, origins: Array, directions: Array, least: Array, most: Array) -> Array:
        """On each contour's ray, a point with a slack from `least` to `most`, or the last one.

        A ray that meets the domain's edge slides along it.
        """
        domain, count = self.likelihood.domain, len(origins)
        aim, points = (least + most) / 2, origins.copy()
        # The longest length known to be inside, the shortest outside, and their slacks less aim.
        inner, above = np.zeros(count), self.slack(np.arange(count), origins) - aim
        outer, below = np.full(count, np.inf), np.full(count, -np.inf)
        lengths, rows = np.ones(count), np.flatnonzero(above > 0)
        for attempt in range(70):
            if not rows.size:
                break
            trial = edges.within(domain, origins[rows] + lengths[rows, None] * directions[rows])
            slack = self.slack(rows, trial)
            good = slack >= least[rows]
            stopped = good & ((trial == points[rows]).all(axis=1) | edges.on_horizon(trial))
            kept, lost = rows[good], rows[~good]
            points[kept] = trial[good]
            inner[kept], above[kept] = lengths[kept], slack[good] - aim[kept]
            outer[lost], below[lost] = lengths[lost], slack[~good] - aim[lost]
            closed = inner[rows] > (1 - 1e-9) * outer[rows]
            rows = rows[~(stopped | closed | (good & (slack <= most[rows])))]
            lengths[rows] = _next_length(
                inner[rows], outer[rows], above[rows], below[rows], attempt
            )
        return points


def _next_length(inner: Array, outer: Array, above: Array, below: Array, attempt: int) -> Array:
    """Lengthen or shorten a ray ever faster until it is bracketed; then secants and bisections."""
    stride = min(1.5 ** (1 + min(attempt, 10) ** 2 / 2), 1e4)
    secant = np.nan_to_num(above / (above - below)).clip(0.02, 0.98)
    shorter = outer * np.maximum(np.sqrt(secant), 0.2) / (stride if attempt > 1 else 1)
    share = np.where(np.isfinite(below) & (attempt % 3 < 2), secant, 0.5)
    return np.select(
        [np.isinf(outer), inner == 0, outer > 4 * inner],
        [inner * stride, shorter, np.sqrt(inner * outer)],
        inner + share * (outer - inner),
    )
