"""An ellipsoid about the estimate that holds the whole likelihood region."""

from collections.abc import Sequence

import numpy as np

from optdesign.errors import NotEstimableError
from optdesign.inference import edges
from optdesign.inference.likelihood_set import LikelihoodSet
from optdesign.inference.maximum import Peaks
from optdesign.inference.observations import Means
from optdesign.validate import Array

_SPARE = 1.01  # on the squared radius, for what the search may leave
_ENDLESS = (
    "The likelihood region runs to infinity, so no ellipsoid holds it. Bound the parameters, or "
    "use a Box."
)


def covariance(strata: Sequence[tuple[float, Peaks]], level: float) -> Array:
    """C, such that the weighted estimate's region at this level is inside d' C⁻¹ d <= chi-squared.

    If at each fall f of the log likelihood a stratum's set is within radius √(2 f) under C_s, then
    by Cauchy and Schwarz C = Σ w² C_s will do. A second peak breaks that, and then C = Σ w C_s.
    """
    from scipy.special import chdtri

    k = strata[0][1].points.shape[2]
    drop = float(chdtri(k, 1 - level)) / 2
    single = all((peaks.heights[0, 1:] < peaks.heights[0, 0] - drop).all() for _, peaks in strata)
    if single and len(strata) > 1:
        drops = drop / 4.0 ** np.arange(4)
        return np.sum([w**2 * _enclosing(peaks, drops) for w, peaks in strata], axis=0)
    return np.sum([w * _enclosing(peaks, np.array([drop])) for w, peaks in strata], axis=0)


def _enclosing(peaks: Peaks, drops: Array) -> Array:
    """A small C under which the set at each drop f lies within radius √(2 f) of the estimate."""
    likelihood, centre = peaks.likelihood, peaks.estimates[0]
    if isinstance(likelihood, Means) and not len(likelihood.domain.faces[1]):
        return np.linalg.inv(likelihood.slopes(peaks.which, peaks.estimates).curvature[0])
    within = LikelihoodSet(peaks.take(np.zeros(len(drops), int)), drops, rays=40)
    radii, k = np.sqrt(2 * drops), len(centre)
    owners, samples = np.nonzero(within.inside)[0], within.samples[within.inside]
    on_contour = within.contours.take(owners).along(
        samples, (samples - centre) / 20, 0 * drops[owners], 1e-4 * drops[owners]
    )
    known = (on_contour - centre) / radii[owners, None]
    for _ in range(4):  # fit an ellipsoid to the points known, and look for others outside it
        if edges.on_horizon(known).any():
            raise NotEstimableError(_ENDLESS)
        shape = _least_ellipsoid(known)
        sizes = np.sqrt(shape.diagonal())
        whiten = np.linalg.inv(np.linalg.cholesky(shape / np.outer(sizes, sizes))) / sizes

        def distance(points: Array, whiten: Array = whiten) -> Array:
            return (((points - centre) @ whiten.T) ** 2).sum(axis=1)

        points, scores = within.scored(distance)
        found, owners, best = within.furthest(
            np.arange(len(drops)), points, scores, lambda _, at: distance(at), min(4 * k, 20)
        )
        excess = max((best / radii**2).max(), 1)
        if excess == np.inf or edges.on_horizon(found).any():
            raise NotEstimableError(_ENDLESS)
        if excess < 1.02:
            break
        known = np.vstack([known, (found - centre) / radii[owners, None]])
    return shape * excess * _SPARE


def _least_ellipsoid(points: Array) -> Array:
    """C of nearly least determinant with x' C⁻¹ x <= 1 for every point x.

    It is k times the information matrix of the D-optimal design on the points, found here by
    Titterington's multiplicative algorithm.
    """
    count, k = points.shape
    sizes = np.abs(points).max(axis=0).clip(1e-100)
    scaled, weights = points / sizes, np.full(count, 1 / count)
    for _ in range(300):
        matrix = scaled.T * weights @ scaled + 1e-14 * np.eye(k)
        leverages = (scaled @ np.linalg.inv(matrix) * scaled).sum(axis=1)
        weights = weights * leverages / (weights @ leverages)
    return matrix * leverages.max() * np.outer(sizes, sizes)
