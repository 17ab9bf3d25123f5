"""Limits and stratum sizes as rows of a sparse matrix, and back again as reports."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from optdesign.criteria.layout import Layout
from optdesign.errors import listed, unknown
from optdesign.models.schema import Schema
from optdesign.planning.request import Limit, Request
from optdesign.results.findings import LimitReport
from optdesign.validate import Array


class LimitRows:
    """matrix @ counts <= bounds. A floor is a row of negative numbers."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self.limits, self._given = list(request.limits), len(request.limits)
        for part in layout.parts:
            if part.size is not None:
                tested = part.size * part.response_rate * request.response_rate
                self.limits.append(Limit(at_most=tested, stratum=part.name))
        self.owners: list[int] = []  # each row's limit
        indices, data, bounds = [], [], []
        self._uses = [_row(layout, limit) for limit in self.limits]
        for owner, (limit, (start, row)) in enumerate(zip(self.limits, self._uses)):
            ends = [(-1, limit.at_least)] * bool(limit.at_least) + [(1, limit.at_most)]
            for sign, bound in ends:
                if bound is not None:
                    self.owners.append(owner)
                    indices.append(start + np.flatnonzero(row))
                    data.append(sign * row[row != 0])
                    bounds.append(sign * bound)
        self.bounds = np.array(bounds, float)
        self.matrix: Any = None
        if bounds:
            triple = np.concatenate(data), np.concatenate(indices), np.cumsum([0, *map(len, data)])
            self.matrix = scipy.sparse.csr_matrix(triple, (len(bounds), layout.offsets[-1]))

    def words(self, rows: Iterable[int]) -> str:
        owners = dict.fromkeys(self.owners[row] for row in rows if row < len(self.owners))
        names = (str(self.limits[i]) + " (its size)" * (i >= self._given) for i in owners)
        return listed(names, separator="; ")

    def _by_limit(self, by_row: Array) -> Array:
        return np.bincount(np.array(self.owners, int), by_row, len(self.limits))

    def signed(self, prices: Array) -> tuple[float, ...]:
        """Each limit's multiplier, negative for a floor."""
        return tuple(self._by_limit(np.where(self.bounds < 0, -prices, prices)).tolist())

    def reports(self, counts: Array, gains: Array, negligible: float) -> tuple[LimitReport, ...]:
        """`gains` is the worth of one unit on each row; a whole limit must be worth more than
        `negligible` to count as binding."""
        used = np.array([row @ counts[start : start + len(row)] for start, row in self._uses])
        binds = (
            self._by_limit(gains * np.where(self.bounds, np.abs(self.bounds), counts.sum()))
            > negligible
        )
        columns = used, binds, self._by_limit(gains) * binds
        return tuple(map(LimitReport, self.limits, *(column.tolist() for column in columns)))


def _row(layout: Layout, limit: Limit) -> tuple[int, Array]:
    """Where the limit starts in the flat counts, and what each unit from there counts for."""
    blocks = range(len(layout.parts)) if limit.stratum is None else [layout.block(limit.stratum)]
    uses = [_uses(layout.schemas[block], limit) for block in blocks]
    if all(use is None for use in uses):
        schema = layout.schemas[blocks[0]]
        if limit.pattern is not None:
            raise unknown("pattern", limit.pattern, schema.names)
        raise unknown("resource", limit.resource, schema.resources)
    pieces = [
        0 * layout.costs[b] if use is None else layout.select(b, use)
        for b, use in zip(blocks, uses)
    ]
    return layout.offsets[blocks[0]], np.concatenate(pieces)


def _uses(schema: Schema, limit: Limit) -> Array | None:
    """None if the model has no pattern or resource of that name."""
    if limit.resource is not None:
        return schema.resources.get(limit.resource)
    if limit.pattern is None:
        return np.ones(len(schema.costs))
    place = schema.find(limit.pattern)
    return None if place is None else 1.0 * (schema.everything == place)
