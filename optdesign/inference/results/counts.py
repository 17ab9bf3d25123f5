"""Counts or observations by pattern, and their likelihood."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.errors import InputError, listed, warn
from optdesign.inference.likelihood import Counts, Likelihood
from optdesign.inference.observations import observed
from optdesign.inference.results import outcomes
from optdesign.inference.results.settings import Catalogue
from optdesign.models.base import ParametricModel, schema_of
from optdesign.models.discrete import DiscreteModel, discrete_evaluator
from optdesign.models.linear import LinearModel
from optdesign.models.panel import PanelModel
from optdesign.models.parts import Pattern
from optdesign.tables.names import key
from optdesign.tables.words import WORDS, fold

MAX_OBSERVATIONS = 10_000_000  # on one pattern, from a table of frequencies


@attrs.define
class Results:
    """One stratum's data by pattern name, and how many units had nothing to add."""

    model: ParametricModel
    catalogue: Catalogue
    data: dict[str, Any] = attrs.field(factory=dict)
    unusable: int = 0
    _labels: dict[str, tuple[Any, ...]] = attrs.field(factory=dict)

    def labels(self, pattern: Pattern) -> tuple[Any, ...]:
        if pattern.name not in self._labels:
            model: Any = self.model
            if schema_of(model).find(pattern.name) is None:
                model = self.catalogue.model([pattern])
            self._labels[pattern.name] = tuple(discrete_evaluator(model).labels(pattern))
        return self._labels[pattern.name]

    def add(self, data: Mapping[Any, Any]) -> None:
        """Counts or observations by pattern, as they are given from Python."""
        for name, own in data.items():
            pattern = self.catalogue.by_name(name, exactly=True)
            if pattern.name in self.data:
                raise InputError(f"The data give pattern {pattern.name!r} twice.")
            self.data[pattern.name] = own

    def likelihood(self, where: str) -> Likelihood:
        model = self.catalogue.model()
        given = {schema_of(model).index(name): own for name, own in self.data.items()}
        parse: Any = _counts if isinstance(model, DiscreteModel) else _observations
        parsed = {t: parse(model, schema_of(model).patterns[t], given[t]) for t in sorted(given)}
        used = {
            t: own for t, own in parsed.items() if (own.any() if parse is _counts else len(own))
        }
        if not used:
            raise InputError(f"There are no usable results{where}.")
        if isinstance(model, DiscreteModel):
            return Counts(model, np.array(list(used)), np.concatenate(list(used.values()))[None])
        return observed(model, np.array(list(used)), [list(used.values())])


def _observations(model: ParametricModel, pattern: Pattern, given: Any) -> Any:
    what = f"The observations of pattern {pattern.name!r}"
    if validate.is_series(given) and given.name == "count":  # as `value_counts` names its result
        ranked = given.is_monotonic_decreasing and len(given) > 1
        if ranked and not _numbers_rows(given.index):
            given = validate.mapping(what, given)
        elif ranked or given.index.name is not None:
            advice = "If it holds frequencies, as from `value_counts`, pass `dict(series)`."
            warn([f"{what} were read from the values of a Series. {advice}"])
    if isinstance(given, Mapping):  # how often each was seen
        times = [validate.whole(f"A frequency in {what.lower()}", n, 0) for n in given.values()]
        validate.whole("The number of observations", sum(times), 0, MAX_OBSERVATIONS)
        given = [y for y, n in zip(given, times) for _ in range(n)]
    elif validate.is_frame(given):
        given = given.to_numpy()
    items = validate.several(what, given)
    if isinstance(model, LinearModel):
        return validate.array(what, items)
    if all(isinstance(y, int | float | np.number) for y in items):
        validate.array(what, items)
        return items
    return validate.copied(items)


def _numbers_rows(index: Any) -> bool:
    return bool(index.dtype.kind in "iu" and index.name is None and index.is_monotonic_increasing)


def _as_result(label: Any) -> Any:
    """0 or 1 for a usual word for negative or positive; anything else as it is."""
    result = WORDS.get(fold(label)) if isinstance(label, str) else None
    return label if result is None else result


def _counts(model: DiscreteModel, pattern: Pattern, given: Any) -> Any:
    what, labels = (
        f"The counts of pattern {pattern.name!r}",
        discrete_evaluator(model).labels(pattern),
    )
    if validate.is_series(given):
        if isinstance(model, PanelModel) and any(given.index.names):  # a level for each assay
            levels = [key(name) for name in given.index.names]
            if len(levels) > 1 or levels[0] in (key(assay.name) for assay in model.assays):
                places = validate.order(what.lower(), levels, [*map(key, pattern.setting)])
                given = given.reorder_levels(places) if len(places) > 1 else given
        by_row = _numbers_rows(given.index) and given.name != "count" and len(given) == len(labels)
        if not by_row or set(given.index) == set(labels):
            given = validate.mapping(what, given)
    if isinstance(given, Mapping):
        counts, pair = np.zeros(len(labels)), outcomes.binary(labels)
        for outcome, count in given.items():
            if isinstance(model, PanelModel) and isinstance(outcome, tuple):
                outcome = tuple(map(_as_result, outcome))
            elif pair and isinstance(outcome, str) and _as_result(outcome) in (0, 1):
                outcome = pair[_as_result(outcome)]
            counts[discrete_evaluator(model).position(pattern, outcome)] += validate.positive(
                what, count, zero=True
            )
        return counts
    counts = validate.array(what, given)
    if counts.shape != (len(labels),) or counts.min() < 0:
        raise InputError(
            f"{what} must be {len(labels)} numbers of zero or more, one for each of "
            f"{listed(labels)}; not {validate.brief(given)}."
        )
    return counts
