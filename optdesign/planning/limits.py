"""Limits, the strata's own among them, as rows of a sparse matrix, and back again as reports."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
import scipy

from optdesign.errors import InputError, listed, unknown
from optdesign.planning import finite
from optdesign.planning.layout import Layout
from optdesign.planning.request import CLUSTERS, Limit, Request
from optdesign.validate import Array


@attrs.frozen
class LimitReport:
    """How a design stands to one limit.

    Attributes:
        limit: The limit; one that is `per_stratum` appears once for each. A stratum's `size`
            appears as a cap on its participants.
        used: How much the design has of what is limited.
        binds: Whether the limit holds the optimum back.
        gain: How much `value` would fall, or the cost if margins were asked for, were the limit
            one unit looser. It is a derivative, so the true gain is at most this.
    """

    limit: Limit
    used: float
    binds: bool
    gain: float


class LimitRows:
    """matrix @ counts <= bounds. A floor is a row of negative numbers.

    Attributes:
        limits: Those of the request; then, by stratum, the caps of its size and its population,
            and the limit on its clusters, which counts the resource "clusters".
        owners: Each row's limit.
    """

    def __init__(self, layout: Layout, request: Request, bare: bool = False) -> None:
        """`bare` leaves them all out."""
        self.limits: list[Limit] = []
        self._uses: list[tuple[int, Array]] = []
        self._causes: dict[int, str] = {}
        for limit in request.limits:
            self._add(layout, limit)
        for i, stratum in enumerate(() if bare else layout.strata):
            if stratum.size is not None or layout.is_finite or layout.has_clusters:
                self._add_own(layout, i, stratum.response_rate * request.response_rate)

        self.owners: list[int] = []
        indices, data, bounds = [], [], []
        for owner, (limit, (start, uses)) in enumerate(zip(self.limits, self._uses)):
            for sign, bound in ((-1, limit.at_least or None), (1, limit.at_most)):
                if bound is not None:
                    self.owners.append(owner)
                    indices.append(start + np.flatnonzero(uses))
                    data.append(sign * uses[uses != 0])
                    bounds.append(sign * bound)
        self.bounds = np.array(bounds, float)
        self.matrix: Any = None
        if bounds:
            triple = np.concatenate(data), np.concatenate(indices), np.cumsum([0, *map(len, data)])
            self.matrix = scipy.sparse.csr_matrix(triple, (len(bounds), len(layout.costs)))

    def _add(self, layout: Layout, limit: Limit) -> None:
        start, uses = _uses(layout, limit)
        if not limit.per_stratum:
            self.limits.append(limit)
            self._uses.append((start, uses))
            return
        if not layout.stratified:
            raise InputError("A limit per_stratum needs a Stratified criterion.")
        for i, stratum in enumerate(layout.strata):
            self.limits.append(attrs.evolve(limit, stratum=stratum.name, per_stratum=False))
            self._uses.append((layout.offsets[i], uses[layout.span(i)]))

    def _add_own(self, layout: Layout, i: int, response_rate: float) -> None:
        stratum, candidates = layout.strata[i], layout.candidates[i]

        def add(limit: Limit, uses: Array, cause: str) -> None:
            self._causes[len(self.limits)] = cause
            self.limits.append(attrs.evolve(limit, stratum=stratum.name))
            self._uses.append((layout.offsets[i], uses))

        if stratum.size is not None:
            add(Limit(at_most=stratum.size * response_rate), candidates.participants, " (its size)")
        if candidates.population:
            left = finite.left_to_invite(candidates)
            if left < 0:
                raise InputError(
                    f"The earlier units are {-left:,.10g} more than the population of "
                    f"{candidates.population:,.10g}."
                )
            add(Limit(at_most=left * response_rate), candidates.participants, " (the population)")
        if (own := candidates.arrangement) and own.is_tight:
            add(
                Limit(at_least=own.fixed or 1, at_most=own.fixed, resource=CLUSTERS), own.opened, ""
            )

    def words(self, rows: Iterable[int]) -> str:
        owners = dict.fromkeys(self.owners[row] for row in rows if row < len(self.owners))
        names = (f"{self.limits[i]}{self._causes.get(i, '')}" for i in owners)
        return listed(names, separator="; ")

    def _by_limit(self, by_row: Array) -> Array:
        return np.bincount(np.array(self.owners, int), by_row, len(self.limits))

    def signed(self, prices: Array) -> tuple[float, ...]:
        """Each limit's multiplier, negative for a floor."""
        return tuple(self._by_limit(np.where(self.bounds < 0, -prices, prices)).tolist())

    def reports(self, counts: Array, worth: Array, negligible: float) -> tuple[LimitReport, ...]:
        """`worth` is that of one unit on each row. A limit binds if all of it is not negligible."""
        used = np.array([uses @ counts[start : start + len(uses)] for start, uses in self._uses])
        sizes = np.where(self.bounds, np.abs(self.bounds), counts.sum())
        binds = self._by_limit(worth * sizes) > negligible
        gains = np.where(binds, self._by_limit(worth), 0.0)
        return tuple(map(LimitReport, self.limits, used.tolist(), binds.tolist(), gains.tolist()))


def _uses(layout: Layout, limit: Limit) -> tuple[int, Array]:
    """Where the limit starts in the flat counts, and what each unit from there counts for."""
    first = 0
    covered = layout.candidates
    if limit.stratum is not None:
        first = layout.number(limit.stratum)
        covered = [layout.candidates[first]]
    uses = [candidates.uses(limit.pattern, limit.resource) for candidates in covered]
    if all(own is None for own in uses):
        if limit.pattern is not None:
            raise unknown("pattern", limit.pattern, covered[0].schema.names)
        raise unknown("resource", limit.resource, covered[0].schema.resources)
    pieces = [np.zeros(len(c.costs)) if own is None else own for c, own in zip(covered, uses)]
    return layout.offsets[first], np.concatenate(pieces)
