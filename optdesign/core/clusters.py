"""People who come in K like clusters, as an ordinary design with more parameters.

A cluster's shares have the mean p and the covariance Γ = LL'. So those of the K clusters together
are p + Lη, where η has the variance 1 / K in each coordinate. Within them, a person with I_t = F'F
has the information W_t = F'(1 - FΓF')⁻¹F on p + Lη. One more cluster adds the identity to the
information on η, as one more pattern would. Eliminating η gives

    variance = u' (Σ n_t W_t)⁻ u + u'Γu / K.

This needs probabilities that are linear in the shares.
"""

from typing import NamedTuple

import numpy as np

from optdesign.core.information import Information, transpose
from optdesign.validate import Array


def root_of_covariance(shares: Array) -> Array:
    """A square root of Σ = diag(p) - pp', the covariance of one person's state, for rows p."""
    roots = np.sqrt(shares.clip(0))
    last = np.sqrt((1 - shares.sum(axis=-1)).clip(0))[..., None, None]
    identity = np.eye(shares.shape[-1])
    return roots[..., None] * (identity - roots[..., None] * roots[..., None, :] / (1 + last))


class Arrangement(NamedTuple):
    """Each candidate is `tested` units on one of the `kinds` of pattern, and `opened` clusters.

    Loosely, a cluster is a candidate of its own. That is the quicker, but lets a cluster have less
    than one person, or more than `max_size`. Tightly, each pattern comes twice: alone in a cluster,
    and in one of the greatest size. Their mixes are just the designs that keep to both.

    Attributes:
        is_person: By kind: whether it is no control, and so is in a cluster.
        fixed: How many clusters there must be; None if that is to be chosen.
    """

    kinds: Array
    tested: Array
    opened: Array
    is_person: Array
    fixed: int | None
    max_size: float

    @classmethod
    def of(cls, is_person: Array, fixed: int | None, max_size: float, tight: bool) -> "Arrangement":
        kinds = np.arange(len(is_person))
        if tight:
            people = kinds[is_person] if max_size > 1 else kinds[:0]
            kinds = np.append(kinds, people)
            opened = np.append(is_person / max_size, np.ones(len(people)))
            return cls(kinds, np.ones(len(kinds)), opened, is_person, fixed, max_size)
        opened = np.append(np.zeros(len(kinds)), 1)
        return cls(np.append(kinds, 0), 1 - opened, opened, is_person, fixed, max_size)

    @property
    def is_tight(self) -> bool:
        return bool(self.tested[-1])

    def units(self, counts: Array) -> Array:
        """By kind."""
        return np.bincount(self.kinds, counts * self.tested, len(self.is_person))

    def holds(self, clusters: Array, units: Array) -> Array:
        """Whether so many clusters can hold these units. There may be a leading axis."""
        people = units @ self.is_person
        return (clusters >= 1) & (clusters <= people) & (people / self.max_size <= clusters)

    def counts(self, clusters: Array, units: Array) -> Array:
        """The candidates' counts for them."""
        if not self.is_tight:
            return np.concatenate([units, clusters[..., None]], axis=-1)
        if self.max_size == 1:
            return units
        per_person = clusters / (units @ self.is_person)
        alone = ((per_person - 1 / self.max_size) / (1 - 1 / self.max_size)).clip(0, 1)
        apart = units * self.is_person * alone[..., None]
        return np.concatenate([units - apart, apart[..., self.is_person]], axis=-1)

    def information(self, by_kind: Information, L: Array) -> Information:
        """On (p, η), from I_t for each kind. L has shape (points, shares, shares)."""
        F = by_kind.factors()
        points, _, height, k = F.shape
        r = L.shape[-1]
        on_error = F[..., :r] @ L[:, None]
        inside = np.linalg.cholesky(np.eye(height) - on_error @ transpose(on_error))
        within = np.linalg.solve(inside, np.concatenate([F, on_error], axis=-1))
        rows = np.zeros((points, len(self.kinds), height + r, k + r))
        rows[:, :, :height] = within[:, self.kinds]
        rows[:, :, height:, k:] = np.sqrt(self.opened)[:, None, None] * np.eye(r)
        heights = np.minimum(by_kind.sizes[self.kinds], height) * self.tested
        kept = np.hstack([np.arange(height) < heights[:, None], np.tile(self.opened > 0, (r, 1)).T])
        starts = np.append(0, kept.sum(axis=1).cumsum())
        return Information(rows[:, kept], starts, by_kind.noise)

    def take(self, candidates: Array) -> "Arrangement":
        """Only for their information."""
        kinds, tested, opened = (own[candidates] for own in self[:3])
        return self._replace(kinds=kinds, tested=tested, opened=opened)
