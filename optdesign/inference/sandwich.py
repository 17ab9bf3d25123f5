"""The covariance of an estimate from clusters, from survey weights or from a finite population.

With H the information and s_c the weighted score of cluster c, a stratum of K clusters puts

    K / (K - 1) Σ (s_c - s̄)(s_c - s̄)'

in place of its participants' part of H, in the middle of H⁻¹ H H⁻¹. With weights alone, each unit
is a cluster. Evidence and controls keep their part. A finite population takes Σ / N off.

An interval then has the deviance scaled by the ratio of this variance to the model's, after Rao
and Scott, and Student's t in place of z.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from optdesign.core.clusters import root_of_covariance
from optdesign.core.information import Information, transpose
from optdesign.inference.likelihood import Counts, Likelihood
from optdesign.inference.maximum import Peaks
from optdesign.models.base import evaluator
from optdesign.validate import Array

IMPLAUSIBLE = 0.05
"""Ten clusters give so small a ratio to the model's variance once in 50,000 surveys."""


class Sampling(NamedTuple):
    """How one stratum's participants were drawn.

    Attributes:
        totals: For each survey, a matrix with each cluster's weighted units in each cell of the
            likelihood. Empty if they were drawn one by one, with equal weights.
        copies: How many clusters each row stands for.
        population: Its size, if it is finite.
    """

    totals: Sequence[Any] = ()
    copies: Array = np.zeros(0)
    population: float | None = None


class Sandwich(NamedTuple):
    """Covariances with shape (surveys, k, k).

    Attributes:
        model: H⁻.
        sampled: The part of `total` that is estimated from clusters, with so much `freedom`.
    """

    total: Array
    model: Array
    sampled: Array
    freedom: float

    def take(self, rows: Array) -> "Sandwich":
        return Sandwich(self.total[rows], self.model[rows], self.sampled[rows], self.freedom)

    def greatest_ratio(self) -> float:
        """Of any target's variance to the model's, in the first survey; at least 1."""
        scale = np.sqrt(self.model[0].diagonal())
        scales = np.outer(scale, scale) + (np.outer(scale, scale) == 0)
        ratios = np.linalg.pinv(self.model[0] / scales, hermitian=True) @ (self.total[0] / scales)
        return float(np.linalg.eigvals(ratios).real.max(initial=1))


def of(peaks: Peaks, samplings: Sequence[Sampling]) -> Sandwich | None:
    """With one of `samplings` for each of the likelihood's parts; None if there is no need."""
    if not any(len(own.totals) or own.population for own in samplings):
        return None
    likelihood, which, points = peaks.likelihood, peaks.which, peaks.estimates
    parts = likelihood.parts
    is_observed = any(len(own.totals) for own in samplings) and all(
        isinstance(part, Counts) and part.is_exact for part, _ in parts
    )

    def information(own: Likelihood, at: Array) -> Information:
        return own.observed_information(which, at) if is_observed else own.information(at)

    root = information(likelihood, points).matrix(likelihood.units).root
    inverse = root @ transpose(root)
    meat, replaced, corrections = np.zeros((3, *inverse.shape))
    freedom = 0.0
    for (part, places), sampling in zip(parts, samplings):
        at, block = points[:, places], (slice(None), places[:, None], places)
        if len(sampling.totals):
            people = part.units * [not pattern.control for pattern in part.patterns]
            replaced[block] += np.einsum("t,itjk->ijk", people, information(part, at).matrices())
            each = zip(which.tolist(), part.scores(which, at))
            meat[block] += [_between(sampling.totals[i] @ own, sampling.copies) for i, own in each]
            freedom += sampling.copies.sum() - 1
        if sampling.population:
            shares = places[: evaluator(part.model).shares]
            L = root_of_covariance(points[:, shares])
            corrections[:, shares[:, None], shares] += L @ transpose(L) / sampling.population
    sampled = inverse @ meat @ inverse
    total = inverse - inverse @ replaced @ inverse + sampled - corrections
    return Sandwich(total, inverse, sampled, freedom)


def _between(scores: Array, copies: Array) -> Array:
    count = copies.sum()
    centred = scores - copies @ scores / count
    return count / (count - 1) * centred.T * copies @ centred
