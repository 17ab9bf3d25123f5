"""Where each stratum's allowed patterns lie in the one flat vector of counts."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from optdesign import progress, validate
from optdesign.errors import InputError, unknown
from optdesign.models.candidates import ModelCandidates
from optdesign.models.schema import Schema
from optdesign.planning.assumptions import AssumptionReport, weakest
from optdesign.planning.request import Request
from optdesign.planning.sharing import Joint, sharing_of
from optdesign.planning.strata import Strata, StratumRecord
from optdesign.validate import Array


class Layout:
    """Strata go by their numbers. The request has the allowed patterns, and earlier units."""

    def __init__(self, strata: Strata, request: Request) -> None:
        self.strata = strata
        for stratum in strata:
            stratum.require_unchanged()
        allowed = {} if request.patterns is None else _allowed(strata, request.patterns)
        kinds = [(own.evaluator, own.design_effect * request.design_effect) for own in strata]
        of_kind = {
            (model, effect): ModelCandidates(model, allowed.get(model.schema), None, effect)
            for model, effect in set(kinds)
        }
        self.candidates = [of_kind[kind] for kind in kinds]
        for i, by_name in self._by_stratum("earlier", request.earlier or {}).items():
            own = self.candidates[i]
            earlier = _counts(own.schema, by_name, "earlier count")
            if earlier.any():
                self.candidates[i] = own.after(earlier)
        costs = [own.costs for own in self.candidates]
        self.costs = np.concatenate(costs)
        self.offsets = np.array([0, *accumulate(map(len, costs))])

    def span(self, stratum: int) -> slice:
        return slice(self.offsets[stratum], self.offsets[stratum + 1])

    @property
    def stratified(self) -> bool:
        return self.strata[0].name is not None

    @cached_property
    def has_known(self) -> bool:
        """Whether there are earlier units or evidence."""
        members = (candidates for _, candidates in self.members)
        return any(own.has_known for own in {*self.candidates, *members})

    @cached_property
    def joint(self) -> Joint | None:
        """None unless the strata share parameters."""
        sharing = sharing_of(self.strata) if self.stratified else None
        return sharing and Joint.of(self.strata, self.candidates, sharing)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {stratum.name: i for i, stratum in enumerate(self.strata) if stratum.name}

    def number(self, name: str) -> int:
        """That of the stratum with this name."""
        if name not in self._numbers:
            raise unknown("stratum", name, self._numbers)
        return self._numbers[name]

    def located(self, places: Array) -> Iterator[tuple[int, int]]:
        """For places in the flat vector, each one's stratum and its candidate there."""
        strata = self.offsets.searchsorted(places, side="right") - 1
        return zip(strata.tolist(), (places - self.offsets[strata]).tolist())

    @cached_property
    def members(self) -> list[tuple[StratumRecord, ModelCandidates]]:
        """Each criterion of a compromise, with its model's patterns in the order of the first's."""
        first = self.candidates[0]
        members = []
        for record in self.strata[0].members:
            schema, chosen, earlier = record.evaluator.schema, first.chosen, first.earlier
            if schema is not first.schema:
                chosen = np.array([schema.index(name) for name in first.names()])
                if np.array_equal(chosen, schema.everything):
                    chosen = None
                if earlier is not None:
                    earlier = earlier[[first.schema.index(name) for name in schema.names]]
            own = ModelCandidates(record.evaluator, chosen, earlier, first.design_effect)
            members.append((record, own))
        return members

    @progress.shown("checking assumptions")
    def assumptions(self) -> dict[str, AssumptionReport]:
        """The verdicts on A1 or A2, among the allowed patterns."""
        pairs = self.members or zip(self.strata, self.candidates)
        reports = [record.belief.assumption(candidates) for record, candidates in pairs]
        return weakest(zip(map(self.place, range(len(reports))), reports))

    def place(self, i: int) -> str | None:
        """Words for stratum i, or for criterion i of a compromise; None if there is only one."""
        if self.strata[0].members:
            return f"criterion {i + 1}"
        return f"stratum {self.strata[i].name!r}" if self.stratified else None

    def pattern_ids(self) -> Array:
        """For each count, a number that is the same for patterns of the same name."""
        if len(self.strata) == 1:
            return np.arange(len(self.costs))
        ids: dict[str, int] = {}
        names = (name for own in self.candidates for name in own.names())
        return np.array([ids.setdefault(name, len(ids)) for name in names])

    def _by_stratum(self, what: str, given: Any) -> dict[int, dict[Any, Any]]:
        """A user's counts by pattern, for each stratum that has any."""
        entries = validate.mapping(what, given)
        if not self.stratified:
            return {0: entries}
        if not all(map(validate.is_labelled, entries.values())):
            raise InputError(
                f"For strata, {what} is a mapping of mappings, such as "
                "{name: part.counts for name, part in design.strata.items()}."
            )
        return {self.number(name): validate.mapping(what, own) for name, own in entries.items()}

    def flatten(self, given: Any) -> Array:
        """A user's counts as the flat vector. There may be none, if something is known."""
        flat = np.zeros(len(self.costs))
        for stratum, by_name in self._by_stratum("counts", given).items():
            candidates = self.candidates[stratum]
            counts = _counts(candidates.schema, by_name, "count")
            if candidates.chosen is not None:
                barred = np.setdiff1d(np.flatnonzero(counts), candidates.chosen)
                if barred.size:
                    name = candidates.schema.names[barred[0]]
                    raise InputError(
                        f"{name!r} has a count, but is not among the allowed patterns."
                    )
            flat[self.span(stratum)] = candidates.select(counts)
        if flat.max() < validate.SMALLEST and (flat.any() or not self.has_known):
            raise InputError("counts is empty or all zero.")
        return flat

    def totals(self, counts: Array, whole: bool) -> tuple[dict[str, Any], dict[str, float]]:
        """The flat vector as counts and as costs, by pattern name, summed over the strata."""
        used = np.flatnonzero(counts)
        amounts = zip(counts[used].tolist(), (counts * self.costs)[used].tolist())
        units: dict[str, Any] = {}
        spent: dict[str, float] = {}
        for (stratum, t), (count, cost) in zip(self.located(used), amounts):
            name = self.candidates[stratum].name(t)
            units[name] = units.get(name, 0) + (int(count) if whole else count)
            spent[name] = spent.get(name, 0) + cost
        return units, spent


def _allowed(strata: Strata, patterns: tuple[str, ...]) -> dict[Schema, Array]:
    """For each model, the places of those patterns that it has."""
    schemas = dict.fromkeys(stratum.evaluator.schema for stratum in strata)
    found = {schema: [schema.find(name) for name in patterns] for schema in schemas}
    for name, *places in zip(patterns, *found.values()):
        if all(place is None for place in places):
            raise unknown("pattern", name, strata[0].evaluator.schema.names)
    allowed = {s: np.unique([t for t in own if t is not None]) for s, own in found.items()}
    for stratum in strata:
        if not allowed[stratum.evaluator.schema].size:
            raise InputError(f"Stratum {stratum.name!r} has none of the allowed patterns.")
    return allowed


def _counts(schema: Schema, by_name: dict[Any, Any], what: str) -> Array:
    """For each of the model's patterns."""
    counts = np.zeros(len(schema.costs))
    for pattern, count in by_name.items():
        t = schema.index(pattern)
        counts[t] = validate.positive(f"The {what} of {pattern!r}", count, zero=True)
    return counts
