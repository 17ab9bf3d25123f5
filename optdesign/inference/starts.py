"""Where the search for a likelihood's peaks starts from. Nothing here depends on a guess."""

import itertools
from functools import lru_cache

import numpy as np

from optdesign.inference import edges, landmarks
from optdesign.inference.likelihood import Likelihood
from optdesign.numerics import spread
from optdesign.numerics.domain import Domain
from optdesign.validate import Array

_NEARBY = np.sinh(np.linspace(-5, 5, 41))  # standard errors from a peak


@lru_cache(maxsize=16)
def _neighbours(k: int) -> Array:
    from scipy.spatial import KDTree

    ranks = spread.ranks(k)
    return KDTree(ranks).query(ranks, min(2 * k, 12) + 1)[1][:, 1:]


def highest(values: Array, count: int) -> tuple[Array, Array]:
    """In each row, the places of the `count` highest values; and whether each is above -inf."""
    places = np.argsort(-values, axis=1, kind="stable")[:, :count]
    return places, np.take_along_axis(values, places, 1) > -np.inf


def summits(values: Array, k: int) -> Array:
    """Values at the points of `spread`, with -inf for those that a neighbour beats."""
    result, places = values.copy(), np.arange(values.shape[1])
    for other in _neighbours(k).T:
        beside = values[:, other]
        result[(beside > values) | ((beside == values) & (other < places))] = -np.inf
    return result


def first(likelihood: Likelihood, which: Array, cloud: Array) -> tuple[Array, Array]:
    """Starts (surveys, m, k) and whether each is usable, given the values on `spread.points`.

    They are the points that top their neighbours, the best in each sixth of each parameter's
    range, and the best that the data suggest.
    """
    k = len(likelihood.domain.names)
    places, found = highest(summits(cloud, k), min(6 + 3 * k, 24))
    others = cloud.copy()
    np.put_along_axis(others, places, -np.inf, 1)
    spaced, usable = banded(likelihood, others, 6 if k > 1 else 0)
    suggested, known = _suggested(likelihood, which)
    starts = np.concatenate([spread.points(likelihood.domain)[places], spaced, suggested], axis=1)
    return starts, np.hstack([found, usable, known])


def is_rugged(heights: Array) -> Array:
    """Where a survey's likelihood has three high peaks, there may be more."""
    return heights[:, 2] > heights[:, 0] - 10


def banded(likelihood: Likelihood, cloud: Array, count: int) -> tuple[Array, Array]:
    """The best point in each of `count` bands of each parameter, as `first` gives its starts."""
    k = len(likelihood.domain.names)
    bands, places = (spread.ranks(k) * count).astype(int), np.zeros((len(cloud), 0), int)
    for j, band in itertools.product(range(min(k, 8)), range(count)):
        best = np.where(bands[:, j] == band, cloud, -np.inf).argmax(axis=1)
        places = np.column_stack([places, best])
    repeated = np.tril(places[:, :, None] == places[:, None], -1).any(axis=2)
    usable = (np.take_along_axis(cloud, places, 1) > -np.inf) & ~repeated
    return spread.points(likelihood.domain)[places], usable


def _suggested(likelihood: Likelihood, which: Array) -> tuple[Array, Array]:
    """The best of the points that each survey's data suggest."""
    k = len(likelihood.domain.names)
    most = 1 if k == 1 else min(3 * k, 15)
    starts, usable = np.zeros((len(which), most, k)), np.zeros((len(which), most), bool)
    everyone = np.arange(len(which))
    # Where there are no observations to go by, all surveys have the same points.
    for rows in everyone[:, None] if likelihood.observations(which[0])[0].size else [everyone]:
        if len(points := landmarks.points(likelihood, which[rows[0]])):
            places, found = highest(likelihood.grid(which[rows], points), most)
            starts[rows, : places.shape[1]], usable[rows, : places.shape[1]] = points[places], found
    return starts, usable


def around(likelihood: Likelihood, which: Array, points: Array) -> tuple[Array, Array]:
    """More starts, from each survey's best peak so far.

    Each parameter is moved alone, over all its ticks and closely around the peak, which finds its
    scale and any other summit on that line. And it is moved a few standard errors, with the others
    following, which steps over a kink. And parameters change places, as labels can.
    """
    domain, (count, k) = likelihood.domain, points.shape
    steps = principal_steps(covariance(likelihood, which, points))
    starts, usable = [], []
    marks = _marks(likelihood, which) if k > 1 else np.zeros((count, 0))
    for j in range(k):
        far: Array = (
            np.unique(spread.ticks(domain.low[j], domain.high[j]))[::2] if k > 1 else np.zeros(0)
        )
        near = points[:, [j]] + steps[:, j, [j]] * _NEARBY
        ticks = np.sort(np.hstack([np.tile(far, (count, 1)), near, marks]), axis=1)
        line = np.where(np.arange(k) == j, ticks[..., None], points[:, None])
        line = edges.within(domain, line.reshape(-1, k)).reshape(line.shape)
        values = likelihood.values(which.repeat(ticks.shape[1]), line.reshape(-1, k))
        values = values.reshape(count, -1)
        beside = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
        tops = (values > beside[:, :-2] + 1e-9) & (values >= beside[:, 2:] - 1e-9)
        tops &= line[..., j] != points[:, [j]]
        places, found = highest(np.where(tops, values, -np.inf), 4)
        starts.append(np.take_along_axis(line, places[..., None], 1))
        usable.append(found)
    if k > 1:
        hops = points[:, None] + 3 * np.concatenate([steps, -steps], axis=1)
        hops = np.concatenate([hops, _mirrored(domain, points)], axis=1)
        starts.append(edges.within(domain, hops.reshape(-1, k)).reshape(hops.shape))
        usable.append(np.ones(hops.shape[:2], bool))
    return np.concatenate(starts, axis=1), np.hstack(usable)


def _marks(likelihood: Likelihood, which: Array) -> Array:
    """Each survey's landmarks, repeated to one length."""
    each = [np.concatenate(landmarks.marks(likelihood, survey)) for survey in which.tolist()]
    width = max(map(len, each))
    return np.array([np.resize(own, width) for own in each])


def _mirrored(domain: Domain, points: Array) -> Array:
    """The points with bounded ranges reversed, and with two like parameters swapped as well."""
    k, bounded = points.shape[1], np.isfinite(domain.high - domain.low)
    reflected = np.where(bounded, np.where(bounded, domain.low + domain.high, 0) - points, points)
    found = [reflected] if bounded.any() else []
    for i, j in itertools.combinations(range(k), 2):
        if (domain.low[i], domain.high[i]) == (domain.low[j], domain.high[j]) and domain.high[
            i
        ] - domain.low[i] > 1:
            order = np.arange(k)
            order[[i, j]] = j, i
            found.append(reflected[:, order])
    return np.array(found[:12]).reshape(-1, *points.shape).swapaxes(0, 1)


def covariance(likelihood: Likelihood, which: Array, points: Array) -> Array:
    """The rough shape of a peak: the inverse curvature, kept finite on edges and ridges."""
    gradient, curvature, reach = likelihood.slopes(which, points)
    reach = likelihood.domain.widths if reach is None else reach
    with np.errstate(all="ignore"):
        floor = gradient**2 + 1 / reach**2
        if likelihood.concave:  # its curvature is exact, and zero only where it is flat
            floor = np.where(curvature.diagonal(axis1=1, axis2=2) > 0, gradient**2, floor)
        curvature = np.nan_to_num(curvature + floor[..., None] * np.eye(points.shape[1]))
        sizes = np.sqrt(curvature.diagonal(axis1=1, axis2=2)).clip(1e-100, 1e100)
    scales = sizes[:, :, None] * sizes[:, None]
    values, vectors = np.linalg.eigh(curvature / scales)
    return (vectors / values.clip(1e-10)[:, None]) @ vectors.swapaxes(1, 2) / scales


def principal_steps(covariance: Array) -> Array:
    """Row j moves parameter j by one standard error, and the others as is most likely with it."""
    return covariance / np.sqrt(covariance.diagonal(axis1=1, axis2=2))[..., None]
