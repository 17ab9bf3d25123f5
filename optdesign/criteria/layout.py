"""Where each stratum's allowed patterns lie in the solvers' one flat vector of counts."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from optdesign import validate
from optdesign.errors import InputError, unknown
from optdesign.models.base import schema_of
from optdesign.validate import Array

if TYPE_CHECKING:
    from optdesign.criteria.base import Single


class Part(NamedTuple):
    """A stratum, with its share of the population. Without strata there is one, with no name."""

    name: str | None
    weight: float
    criterion: "Single"
    design_effect: float = 1.0
    response_rate: float = 1.0
    size: float | None = None


class Layout:
    def __init__(self, parts: Sequence[Part], patterns: tuple[str, ...] | None) -> None:
        self.parts = parts
        for part in parts:
            part.criterion._check_unchanged()
        self.schemas = [schema_of(part.criterion._model) for part in parts]
        self.columns = [None] * len(parts) if patterns is None else self._allowed(patterns)
        """For each stratum, which of its model's patterns are allowed; None for all."""
        self.costs = [self.select(b, schema.costs) for b, schema in enumerate(self.schemas)]
        self.offsets = np.array([0, *accumulate(map(len, self.costs))])

    def _allowed(self, patterns: tuple[str, ...]) -> Sequence[Array | None]:
        found = {schema: [schema.find(name) for name in patterns] for schema in set(self.schemas)}
        for name, *places in zip(patterns, *found.values()):
            if all(place is None for place in places):
                raise unknown("pattern", name, self.schemas[0].names)
        columns = {s: np.unique([t for t in own if t is not None]) for s, own in found.items()}
        for part, schema in zip(self.parts, self.schemas):
            if not columns[schema].size:
                raise InputError(f"Stratum {part.name!r} has none of the allowed patterns.")
        return [columns[schema] for schema in self.schemas]

    def select(self, block: int, by_pattern: Array) -> Array:
        columns = self.columns[block]
        return by_pattern if columns is None else by_pattern[columns]

    def span(self, block: int) -> slice:
        return slice(self.offsets[block], self.offsets[block + 1])

    @property
    def stratified(self) -> bool:
        return self.parts[0].name is not None

    @cached_property
    def _blocks(self) -> dict[str, int]:
        return {part.name: block for block, part in enumerate(self.parts) if part.name}

    def block(self, stratum: str) -> int:
        if stratum not in self._blocks:
            raise unknown("stratum", stratum, self._blocks)
        return self._blocks[stratum]

    def name(self, block: int, place: int) -> str:
        columns = self.columns[block]
        return self.schemas[block].names[place if columns is None else columns[place]]

    def names(self, block: int) -> Iterator[str]:
        return (self.name(block, place) for place in range(len(self.costs[block])))

    def pattern_ids(self) -> Array:
        """For each column, a number that is the same for patterns of the same name."""
        if len(self.parts) == 1:
            return np.arange(self.offsets[1])
        ids: dict[str, int] = {}
        names = (name for block in range(len(self.parts)) for name in self.names(block))
        return np.array([ids.setdefault(name, len(ids)) for name in names])

    def flatten(self, given: Any) -> Array:
        """A user's counts as the flat vector."""
        entries = validate.mapping("counts", given)
        if not self.stratified:
            by_block = {0: entries}
        elif all(map(validate.is_labelled, entries.values())):
            by_block = {self.block(s): validate.mapping("counts", n) for s, n in entries.items()}
        else:
            raise InputError(
                "For strata, counts is a mapping of mappings, such as "
                "{name: part.counts for name, part in design.strata.items()}."
            )
        flat = np.zeros(self.offsets[-1])
        for block, own in by_block.items():
            schema, columns = self.schemas[block], self.columns[block]
            counts = np.zeros(len(schema.costs))
            for pattern, count in own.items():
                t = schema.index(pattern)
                counts[t] = validate.positive(f"The count of {pattern!r}", count, zero=True)
                if count and columns is not None and t not in columns:
                    raise InputError(
                        f"{pattern!r} has a count, but is not among the allowed patterns."
                    )
            flat[self.span(block)] = self.select(block, counts)
        if flat.max() < validate.SMALLEST:
            raise InputError("counts is empty or all zero.")
        return flat

    def totals(self, counts: Array, whole: bool) -> tuple[dict[str, Any], dict[str, float]]:
        """The flat vector as counts and as costs, by pattern name, summed over the strata."""
        used = np.flatnonzero(counts)
        blocks = self.offsets.searchsorted(used, side="right") - 1
        places = used - self.offsets[blocks]
        units: dict[str, Any] = {}
        spent: dict[str, float] = {}
        for block, place, count in zip(blocks.tolist(), places.tolist(), counts[used].tolist()):
            name = self.name(block, place)
            units[name] = units.get(name, 0) + (int(count) if whole else count)
            spent[name] = spent.get(name, 0) + count * self.costs[block].item(place)
        return units, spent
