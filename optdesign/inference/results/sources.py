"""Telling counts by pattern from tables, and gathering either by stratum."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from optdesign import validate
from optdesign.errors import InputError, unknown
from optdesign.inference.results import rows
from optdesign.inference.results.counts import Results
from optdesign.inference.results.forms import Columns, Models
from optdesign.inference.results.settings import Catalogue
from optdesign.models.base import schema_of
from optdesign.models.panel import PanelModel
from optdesign.tables import reader
from optdesign.tables.names import key, text
from optdesign.tables.review import Reading
from optdesign.tables.words import Vocabulary


@attrs.frozen(kw_only=True)
class Options:
    """How a table is to be read; see `fit`."""

    columns: Any = None
    values: Any = None
    cutoffs: Any = None
    sheet: Any = None

    @property
    def given(self) -> list[str]:
        return [name for name, own in attrs.asdict(self, recurse=False).items() if own is not None]


def read(models: Models, data: Any, options: Options) -> tuple[dict[Any, Results], list[Reading]]:
    """Each stratum's results, and the account of each table."""
    found = {name: Results(model, Catalogue(model)) for name, model in models.items()}
    readings = _gather(found, data, options)
    if options.given and not readings:
        raise InputError(f"`{options.given[0]}` is for a table, but the data are given by pattern.")
    return found, readings


def _gather(found: Mapping[Any, Results], data: Any, options: Options) -> list[Reading]:
    models = {name: own.model for name, own in found.items()}
    if validate.is_series(data):
        data = _unpacked(data)
    if isinstance(data, Mapping) and not _is_columns(models, data, options):
        if None in found:
            found[None].add(data)
            return []
        for name in data.keys() - found.keys():
            raise unknown("stratum", name, found)
        each = (_gather({None: found[name]}, own, options) for name, own in data.items())
        return [reading for readings in each for reading in readings]
    columns = Columns(models)
    layout = columns.layout.told(options.columns, options.sheet)
    cutoffs = options.cutoffs
    if cutoffs is not None and not columns.assays:  # the one test is the column of results
        given = validate.mapping("cutoffs", cutoffs)
        cutoffs = {"outcome" if name == "result" else name: own for name, own in given.items()}
    vocabulary = Vocabulary.of(options.values, cutoffs, columns.assays or ["outcome"])
    if isinstance(data, str | os.PathLike):
        tables = reader.read(Path(data), layout)
    else:
        tables = [reader.in_memory(data, layout)]
    return [rows.read(table, columns, vocabulary, found) for table in tables]


def _unpacked(series: Any) -> Any:
    """Counts whose index has names are a table; else each level of the index is a mapping."""
    if all(series.index.names) and series.dtype.kind in "iuf" and series.name != "y":
        return series.reset_index(name="count")
    if series.index.nlevels == 1:
        return validate.mapping("data", series)
    return {name: own.droplevel(0) for name, own in series.groupby(level=0, sort=False)}


def _is_columns(models: Models, data: Mapping[Any, Any], options: Options) -> bool:
    """Whether a mapping holds a table column by column, and not data by pattern or by stratum."""
    if not data or not all(
        isinstance(own, list | tuple | range) or getattr(own, "ndim", 0) == 1
        for own in data.values()
    ):
        return False
    if None not in models and data.keys() <= models.keys():
        return False
    model = next(iter(models.values()))
    patterns = [name for name in data if schema_of(model).find(name) is not None]
    if None not in models or (options.given and len(patterns) < len(data)):
        return True
    if not isinstance(model, PanelModel):
        return not patterns and bool(Columns(models).layout.find([*map(text, data)]))
    # An assay's name is a pattern's too, and then has exactly two counts.
    if any("+" in str(name) for name in data):
        return False
    if "count" in data or "pattern" in data:
        return True
    assays = {key(assay.name) for assay in model.assays}
    columns = [own for name, own in data.items() if key(name) in assays]
    return any(len(c) > 2 or any(x is None or isinstance(x, str) for x in c) for c in columns)
