"""Survey results in each form that `fit` takes, as data by stratum and pattern."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.errors import InputError, listed, unknown
from optdesign.inference.likelihood import Counts, Likelihood, observed
from optdesign.models.base import ParametricModel
from optdesign.models.discrete import DiscreteModel
from optdesign.models.linear import LinearModel
from optdesign.models.panel import PanelModel
from optdesign.models.parts import Pattern
from optdesign.tables import reader
from optdesign.tables.reader import Table

Models = Mapping[Any, ParametricModel]  # by stratum; the one key None without strata

_RESULTS: dict[str, int | None] = {
    **dict.fromkeys(["pos", "positive", "+"], 1),
    **dict.fromkeys(["neg", "negative", "-", "\u2212"], 0),
    **dict.fromkeys(["", "na", "n/a", "invalid", "inconclusive"]),
}
_LONG = ("pattern", "outcome", "count", "y")


@attrs.define
class Results:
    """One stratum's data by pattern name, and how many rows had nothing to add."""

    data: dict[Any, Any] = attrs.field(factory=dict)
    unusable: int = 0


def read(models: Models, data: Any) -> dict[Any, Results]:
    if validate.is_series(data):
        data = _nested(data)
    if isinstance(data, Mapping) and not _is_columns(models, data):
        if None in models:
            return {None: Results(dict(data))}
        for name in data.keys() - models.keys():
            raise unknown("stratum", name, models)
        return {name: read({None: models[name]}, own)[None] for name, own in data.items()}
    assays = list(
        dict.fromkeys(
            a.name for m in models.values() if isinstance(m, PanelModel) for a in m.assays
        )
    )
    table = _table(data, [*["stratum"] * (None not in models), *assays, *_LONG])
    table.require(["stratum"] * (None not in models))
    found = {name: Results() for name in models}
    if any(name in table.places for name in assays):
        _participants(table, models, assays, found)
    elif "pattern" in table.places:
        _long(table, models, found)
    else:
        forms = f"a column for each assay ({listed(assays)}), or " * bool(assays)
        raise InputError(f"{table.name} needs {forms}the columns pattern, outcome and count.")
    table.finish()
    return found


def _nested(series: Any) -> dict[Any, Any]:
    """A Series by pattern as a mapping, with one level of mappings for each level of its index."""
    if series.index.nlevels == 1:
        return validate.mapping("data", series)
    return {name: own.droplevel(0) for name, own in series.groupby(level=0, sort=False)}


def _is_columns(models: Models, data: Mapping[Any, Any]) -> bool:
    """Whether a mapping holds a panel's results column by column, and not counts by pattern."""
    assays = [a.name for m in models.values() if isinstance(m, PanelModel) for a in m.assays]
    columns = [c for name, c in data.items() if reader.key(name) in map(reader.key, assays)]
    if (
        not columns
        or any("+" in str(name) for name in data)
        or not all(isinstance(c, list | tuple) or getattr(c, "ndim", 0) == 1 for c in columns)
    ):
        return False
    return any(len(c) > 2 or any(x is None or isinstance(x, str) for x in c) for c in columns)


def _table(data: Any, wanted: list[str]) -> Table:
    if isinstance(data, str | os.PathLike):
        return reader.read(Path(data), wanted)
    if hasattr(data, "columns"):
        header = list(data.columns)
        column: Callable[[Any], Any] = data.__getitem__
    elif isinstance(data, Mapping):
        first = next((own for own in data.values() if validate.is_series(own)), None)
        data = {name: validate.beside(f"column {name}", own, first) for name, own in data.items()}
        header, column = list(data), data.__getitem__
    elif isinstance(data, Sequence) and data and all(isinstance(row, Mapping) for row in data):
        header = list(dict.fromkeys(name for row in data for name in row))
        column = lambda name: [row.get(name) for row in data]  # noqa: E731
    else:
        raise InputError(
            f"data must be counts by pattern, a table or a file's path, not {validate.brief(data)}."
        )
    places = reader.match(header, wanted, "The table")
    cells = [
        _cells(column(name)) if i in places.values() else None for i, name in enumerate(header)
    ]
    lengths = {len(own) for own in cells if own is not None}
    if len(lengths) > 1:
        raise InputError(f"The table's columns differ in length: {sorted(lengths)}.")
    blank = [None] * max(lengths, default=0)
    columns = [blank if own is None else own for own in cells] + [blank]
    return Table(
        "The table", [*map(str, header), ""], places, lambda: enumerate(zip(*columns), 1), "."
    )


def _cells(column: Any) -> list[Any]:
    if hasattr(column, "isna"):  # pandas has several kinds of missing value
        column = column.astype(object).where(~column.isna(), None)
    cells = column.tolist() if hasattr(column, "tolist") else validate.several("A column", column)
    return [cell if cell is None or type(cell) is str else _cell(cell) for cell in cells]


def _cell(value: Any) -> Any:
    if isinstance(value, int | float | np.number | np.bool_):
        return None if value != value else 1 * value
    return str(value)


def _result(cell: str) -> int | None:
    """1 for positive, 0 for negative, None for no usable result."""
    if re.fullmatch(r"[01]([.,]0+)?([eE][+-]?0+)?", cell):
        return int(cell[0])
    if cell.casefold() not in _RESULTS:
        raise InputError(
            f"{validate.brief(cell)} is not a result; use 1/0, pos/neg, positive/negative, +/-, "
            "or a blank, NA, N/A, invalid or inconclusive"
        )
    return _RESULTS[cell.casefold()]


def _participants(
    table: Table, models: Models, assays: list[str], found: dict[Any, Results]
) -> None:
    """A row for each person. There are few different rows, so each is read only once."""
    table.suspect(assays)
    if "count" in table.places and "count" not in assays:
        raise InputError(
            f"{table.name} has a column count, but each row is read as one participant. "
            "Rename it, or use the columns pattern, outcome and count."
        )
    columns = [name for name in ("stratum", *assays) if name in table.places]
    pick = itemgetter(*(table.places[name] for name in columns * 2))  # a tuple even for one
    # Where rows have other cells, such as an id, one with nothing at all is no participant.
    spare = isinstance(table.name, Path) and sum(map(bool, table.header)) > len(columns)
    tally = Counter(pick(row) for _, row in table.rows() if not spare or any(row) or 0 in row)
    stratum_of = reader.chooser("stratum", [name for name in models if name])
    faults: dict[Any, list[tuple[str, str]]] = defaultdict(list)
    for cells, count in tally.items():
        row, person = dict(zip(columns, map(reader.text, cells))), {}
        if "stratum" in row and not any(row.values()):
            continue
        for column, cell in row.items():
            try:
                person[column] = stratum_of(cell) if column == "stratum" else _result(cell)
            except InputError as error:
                faults[cells].append((column, str(error)))
        if cells in faults:
            continue
        name = person.pop("stratum", None)
        own = [assay.name for assay in getattr(models[name], "assays", ())]
        seen = [assay for assay, result in person.items() if result is not None]
        if foreign := [assay for assay in seen if assay not in own]:
            faults[cells].append((foreign[0], f"is not an assay in stratum {name!r}"))
        elif used := sorted(seen, key=own.index):
            outcomes = found[name].data.setdefault("+".join(used), Counter())
            outcomes[tuple(person[assay] for assay in used)] += count
        else:
            found[name].unusable += count
    if faults:
        table.problems.clear()
        for number, cells in table.rows():
            for column, cause in faults.get(pick(cells), ()):
                table.complain(number, column, cause)


def _long(table: Table, models: Models, found: dict[Any, Results]) -> None:
    """A row for each count, or for each observation."""
    discrete = all(isinstance(model, DiscreteModel) for model in models.values())
    amounts = ["outcome", "count"] if discrete else ["y"]
    table.keep(["stratum"] * (None not in models) + ["pattern", *amounts])
    patterns = {name: model._schema.names for name, model in models.items()}
    for number, row, name, pattern in table.by_pattern(patterns, amounts[-1]):
        model, data = models[name], found[name].data
        if not discrete:
            data.setdefault(pattern, []).append(row["y"])
            continue
        with table.checking(number, "outcome"):
            outcome = _outcome(model, pattern, row["outcome"])
            with table.checking(number, "count"):
                count = validate.whole("A count", row["count"], 0)
                data.setdefault(pattern, Counter())[outcome] += count


def _outcome(model: Any, pattern: str, cell: str) -> Any:
    declared = model._schema.patterns[model._schema.index(pattern)]
    labels = model._labels(declared)
    if not isinstance(model, PanelModel):
        return reader.chooser("outcome", labels)(cell)
    return labels[
        model._position(declared, tuple(map(_result, re.split(r"[\s,;/]+", cell.strip("() ,")))))
    ]


def likelihood(model: ParametricModel, data: Mapping[Any, Any], where: str) -> Likelihood:
    schema = model._schema
    given = {schema.index(name): own for name, own in data.items()}
    parsed = {t: _parse(model, t, own) for t, own in sorted(given.items())}
    parsed = {
        t: own
        for t, own in parsed.items()
        if (own.any() if isinstance(model, DiscreteModel) else len(own))
    }
    if not parsed:
        raise InputError(f"There are no usable results{where}.")
    if isinstance(model, DiscreteModel):
        return Counts(model, np.array(list(parsed)), np.concatenate(list(parsed.values()))[None])
    return observed(model, np.array(list(parsed)), [list(parsed.values())])


def _is_in_order(model: DiscreteModel, pattern: Pattern, counts: Any) -> bool:
    """Whether a Series is indexed by the numbers of its rows, and not by outcomes."""
    index, labels = counts.index, model._labels(pattern)
    numbered = index.dtype.kind in "iu" and index.name is None and counts.name != "count"
    return (
        numbered
        and index.is_monotonic_increasing
        and len(index) == len(labels)
        and set(index) != set(labels)
    )


def _parse(model: ParametricModel, t: int, given: Any) -> Any:
    pattern = model._schema.patterns[t]
    if not isinstance(model, DiscreteModel):
        what = f"The observations of pattern {pattern.name!r}"
        items = validate.several(what, given)
        if isinstance(model, LinearModel) or all(
            isinstance(y, int | float | np.number) for y in items
        ):
            checked = validate.array(what, items)
            return checked if isinstance(model, LinearModel) else items
        return validate.copied(items)
    what, labels = f"The counts of pattern {pattern.name!r}", model._labels(pattern)
    if validate.is_series(given) and not _is_in_order(model, pattern, given):
        given = validate.mapping(what, given)
    if isinstance(given, Mapping):
        counts = np.zeros(len(labels))
        for outcome, count in given.items():
            counts[model._position(pattern, outcome)] += validate.positive(what, count, zero=True)
        return counts
    counts = validate.array(what, given)
    if counts.shape != (len(labels),) or counts.min() < 0:
        raise InputError(
            f"{what} must be {len(labels)} numbers of zero or more, one for each of "
            f"{listed(labels)}; not {validate.brief(given)}."
        )
    return counts
