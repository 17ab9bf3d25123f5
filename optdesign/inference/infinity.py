"""Whether a likelihood has its maximum at a finite point.

It may keep rising, ever more slowly, as a parameter grows: then there is no estimate. Or it may
be level along a ridge that happens to run to infinity: then any point of the ridge is one. Both
are level outward. Inward, the first falls away gradually, and the ridge stays level to its end.
"""

import numpy as np

from optdesign.inference import edges, starts
from optdesign.inference.climb import Climbed, climb
from optdesign.inference.likelihood import Likelihood
from optdesign.validate import Array

_LEVEL = 2e-9  # a fall in the log likelihood that counts as none
_FALLEN = 1e-4  # and one that is plainly real
_STEADY = 0.02  # the most that a profile which has levelled off changes over a factor of two
_BEYOND = 1.15  # a ridge is level again by this factor outward from where it has fallen


def settle(likelihood: Likelihood, which: Array, top: Climbed) -> tuple[Array, Array]:
    """The maximisers, with those on an endless ridge brought in; and whether each one exists."""
    domain, points, exists = likelihood.domain, top.points.copy(), np.isfinite(top.values)
    origin, rows = edges.origin(domain), np.flatnonzero(exists)
    open_ended = np.flatnonzero(np.isinf(domain.high - domain.low))
    if not (open_ended.size and rows.size):
        return points, exists
    variances = starts.covariance(likelihood, which[rows], points[rows]).diagonal(axis1=1, axis2=2)
    vague = (100 * variances > (points[rows] - origin) ** 2) | ~top.arrived[rows, None]
    noise = np.zeros(len(points))
    noise[rows] = likelihood.noise(which[rows], points[rows])
    level = top.values - _LEVEL * (1 + np.abs(top.values) / 1e3) - 10 * noise
    for j in open_ended.tolist():
        own = rows[vague[:, j] & exists[rows] & (points[rows, j] != origin[j])]
        outward = np.sign(points[own] - origin) * (np.arange(len(origin)) == j)
        if len(domain.b):  # a slanted face may close the way
            own = own[domain.room(points[own], outward) > np.abs(points[own, j] - origin[j]) / 2]
        further = _scaled(likelihood, which[own], points[own], j, np.full(len(own), 2.0))
        # Far out the model may overflow. A plateau is then known by being level further in.
        for factor in (0.8, 0.01):  # a wall of noise is ragged, and may fail at the first too
            lost = np.isinf(further.values)
            inner = np.full(lost.sum(), factor)
            nearer = _scaled(likelihood, which[own[lost]], points[own[lost]], j, inner)
            further.values[lost] = nearer.values + _FALLEN
        own = own[further.values >= level[own]]
        if own.size:
            points[own], exists[own] = _inward(
                likelihood, which[own], points[own], level[own], noise[own], j
            )
    return points, exists


def walls(likelihood: Likelihood, which: Array, points: Array) -> tuple[Array, Array]:
    """Where the model fails just beyond each point in an open-ended parameter, as by overflow.

    The first result says for which points it does. The second says in which parameters the
    profile has levelled off by then, so that the wall stands in for infinity.
    """
    domain, (count, k) = likelihood.domain, points.shape
    origin, walled, level = edges.origin(domain), np.zeros(count, bool), np.zeros((count, k), bool)
    for j in np.flatnonzero(np.isinf(domain.high - domain.low)).tolist():
        # A wall of noise is ragged, and is known by being near.
        noisy = likelihood.noise(which, points) > 1e-5
        step = np.where(noisy, 1e3, 1.01)[:, None]
        beyond = np.where(np.arange(k) == j, origin + step * (points - origin), points)
        rows = np.flatnonzero(likelihood.fails(which, domain.clip(beyond)))
        walled[rows] = True
        # Noise can hide that the profile is level, so there it is also looked at further in.
        for own, reach in ((rows, 1.0), (rows[noisy[rows]], 0.01)):
            here, inward = (
                _scaled(likelihood, which[own], points[own], j, np.full(len(own), factor)).values
                for factor in (reach, reach / 2)
            )
            level[own, j] |= np.abs(here - inward) < _STEADY
    return walled, level


def _inward(
    likelihood: Likelihood, which: Array, points: Array, level: Array, noise: Array, j: int
) -> tuple[Array, Array]:
    """Follow the profile of parameter j inward to where it falls, and see how it does so."""
    here, factors = points.copy(), np.full(len(points), 4.0)
    fallen, rows = np.zeros(len(points), bool), np.arange(len(points))
    origin = edges.origin(likelihood.domain)[j]
    for _ in range(40):
        trial = _scaled(likelihood, which[rows], here[rows], j, 1 / factors[rows])
        high = trial.values >= level[rows] - _FALLEN - 100 * noise[rows]
        here[rows[high]] = trial.points[high]
        longer = np.where(fallen[rows], factors[rows], np.minimum(factors[rows] ** 2, 1e4))
        factors[rows] = np.where(high, longer, np.sqrt(factors[rows]))
        fallen[rows] = ~high
        near_origin = np.abs(here[rows, j] - origin) < 1e-30 + 1e-13 * abs(origin)
        rows = rows[(factors[rows] > 1.02) & ~near_origin]
        if not rows.size:
            break
    has_end = factors <= 1.02  # otherwise it is level all the way in, and any point will do
    beyond = _scaled(likelihood, which, here, j, np.full(len(here), _BEYOND))
    ridge = has_end & (beyond.values >= level)
    return np.where(ridge[:, None], beyond.points, points), ridge | ~has_end


def _scaled(likelihood: Likelihood, which: Array, points: Array, j: int, factors: Array) -> Climbed:
    """The highest point with parameter j that many times as far from its origin."""
    domain, k = likelihood.domain, points.shape[1]
    origin, alone = edges.origin(domain), np.arange(k) == j
    # The others may stay, or need to grow with it, or to shrink as it grows.
    powers = [alone, alone | np.isinf(domain.high - domain.low)]
    powers += [alone + sign * np.eye(k)[i] for i in range(k) if i != j for sign in (1, -1)]
    options = origin + (points - origin)[:, None] * factors[:, None, None] ** np.array(powers)
    options = domain.clip(options.reshape(-1, k)).reshape(options.shape)
    values = likelihood.values(which.repeat(len(powers)), options.reshape(-1, k))
    best = options[np.arange(len(points)), values.reshape(-1, len(powers)).argmax(axis=1)]
    return climb(likelihood, which, best, 1e-12, held=j, most=30 if k > 1 else 0)
