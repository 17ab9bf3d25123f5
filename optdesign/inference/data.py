"""Survey results in each form that `fit` takes, as data by stratum and pattern."""

import os
import re
from collections import Counter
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
from optdesign.tables import reader
from optdesign.tables.reader import Table

Models = Mapping[Any, ParametricModel]  # by stratum; the one key None without strata

_RESULTS: dict[str, int | None] = {
    **dict.fromkeys(["1", "pos", "positive", "+"], 1),
    **dict.fromkeys(["0", "neg", "negative", "-", "\u2212"], 0),
    **dict.fromkeys(["", "na", "n/a", "invalid", "inconclusive"]),
}
_LONG = ("pattern", "outcome", "count", "y")


@attrs.define
class Results:
    """One stratum's data by pattern name, and how many rows had nothing to add."""

    data: dict[Any, Any] = attrs.field(factory=dict)
    unusable: int = 0


def read(models: Models, data: Any) -> dict[Any, Results]:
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
    return [
        x
        if x is None or type(x) is str
        else (None if x != x else 1 * x)
        if isinstance(x, int | float | np.number | np.bool_)
        else str(x)
        for x in cells
    ]


def _participants(
    table: Table, models: Models, assays: list[str], found: dict[Any, Results]
) -> None:
    table.suspect(assays)
    columns = [name for name in ("stratum", *assays) if name in table.places]
    pick = itemgetter(*(table.places[name] for name in columns * 2))
    # Where rows have other cells, such as an id, one with nothing at all is no participant.
    spare = isinstance(table.name, Path) and sum(map(bool, table.header)) > len(columns)
    tally = Counter(pick(row) for _, row in table.rows() if not spare or any(row) or 0 in row)
    stratum_of, faults = reader.finder(name for name in models if name), {}
    for cells, count in tally.items():
        row = {name: reader.text(cell) for name, cell in zip(columns, cells)}
        row |= {
            a: row[a][0]
            for a in assays
            if re.fullmatch(r"[01]([.,]0+)?([eE][+-]?0+)?", row.get(a, ""))
        }
        named: Any = row.pop("stratum", None)
        name: Any = None
        if named is not None and not any(row.values()) and not named:
            continue
        if bad := [
            (a, f"{validate.brief(cell)} is not a result")
            for a, cell in row.items()
            if cell.casefold() not in _RESULTS
        ]:
            faults[cells] = [
                (
                    a,
                    f"{cause}; use 1/0, pos/neg, positive/negative, +/-, or a blank, NA, N/A, "
                    "invalid or inconclusive",
                )
                for a, cause in bad
            ]
        elif named is not None and (name := stratum_of(named)) is None:
            faults[cells] = [("stratum", str(unknown("stratum", named, models)))]
        else:
            model = models[name]
            own = [a.name for a in model.assays] if isinstance(model, PanelModel) else []
            seen = {
                a: result
                for a, cell in row.items()
                if (result := _RESULTS[cell.casefold()]) is not None
            }
            if foreign := [a for a in seen if a not in own]:
                faults[cells] = [(foreign[0], f"is not an assay in stratum {name!r}")]
            elif seen:
                used = [a for a in own if a in seen]
                outcomes = found[name].data.setdefault("+".join(used), Counter())
                outcomes[tuple(seen[a] for a in used)] += count
            else:
                found[name].unusable += count
    if faults:
        table.problems.clear()
        for number, cells in table.rows():
            for column, cause in faults.get(pick(cells), ()):
                table.complain(number, column, cause)


def _long(table: Table, models: Models, found: dict[Any, Results]) -> None:
    discrete = all(isinstance(model, DiscreteModel) for model in models.values())
    table.require(["outcome", "count"] if discrete else ["y"])
    table.places = {
        c: i
        for c, i in table.places.items()
        if c in ("stratum", "pattern", *(_LONG[1:3] if discrete else "y"))
    }
    stratum_of, patterns = (
        reader.finder(name for name in models if name),
        {name: reader.finder(m._schema.names) for name, m in models.items()},
    )
    for number, row in table.records(["count", "y"]):
        column = "stratum"
        try:
            if (name := stratum_of(row["stratum"]) if "stratum" in row else None) not in models:
                raise unknown("stratum", row["stratum"], models)
            column, model = "pattern", models[name]
            pattern = patterns[name](row["pattern"]) or row["pattern"]
            declared = model._schema.patterns[model._schema.index(pattern)]
            if not isinstance(model, DiscreteModel):
                found[name].data.setdefault(pattern, []).append(row["y"])
                continue
            column, labels = "outcome", model._labels(declared)
            outcome = reader.finder(labels)(row["outcome"])
            if isinstance(model, PanelModel):
                words = re.split(r"[\s,;/]+", row["outcome"].casefold().strip("() ,"))
                outcome = tuple(_RESULTS.get(word, 2) for word in words)
            position = model._position(declared, outcome if outcome in labels else row["outcome"])
            column = "count"
            found[name].data.setdefault(pattern, Counter())[labels[position]] += validate.whole(
                "A count", row["count"], 0
            )
        except InputError as error:
            table.complain(number, column, str(error))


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
        return items
    what, labels = f"The counts of pattern {pattern.name!r}", model._labels(pattern)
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
