"""Finding a table's header and rows in a CSV, TSV or xlsx file, or in a data frame."""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from optdesign import validate
from optdesign.errors import InputError, listed
from optdesign.tables import files, workbook
from optdesign.tables.layout import Layout
from optdesign.tables.names import chooser, text
from optdesign.tables.table import IN_MEMORY, Row, Table

_TOP = 50  # rows among which the header must be
MAX_COLUMNS = 16_384
_MAX_LINE = 5_000_000


def read(path: Path, layout: Layout, most: float = math.inf) -> list[Table]:
    """The file's table, or one for each sheet that `layout` names; `most` limits their rows."""
    data = files.read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or a protected Excel file. Save it as .xlsx or as CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(workbook.sheets(data, path), path, layout, most)
    if layout.sheets:
        raise InputError(f"`sheet` is given, but {path} is not a workbook.")
    content = files.decode(data, path).encode()
    del data
    tops: dict[str, list[Row]] = {mark: [] for mark in ",;\t|"}
    for mark, top in tops.items():
        with suppress(InputError):  # quotes make no sense with the wrong separator
            top.extend(
                row[: MAX_COLUMNS + 1]
                for row in itertools.islice(_delimited(content, mark, path), _TOP)
            )
    mark = max(tops, key=lambda own: _header(tops[own], layout)[0])
    if not tops[mark]:
        next(_delimited(content, mark, path), None)  # raises, if the first line is the trouble
    skip = _require_header(str(path), tops[mark], layout)

    def source() -> Iterator[tuple[int, Row]]:
        return itertools.islice(enumerate(_delimited(content, mark, path), 1), skip + 1, None)

    if content.count(b"\n") > most:
        filled = (row for _, row in source() if any(row))
        _limit(path, sum(1 for _ in itertools.islice(filled, int(most) + 1)), most)
    header = [text(cell) for cell in tops[mark][skip]]
    return [Table(str(path), header, layout, source, "." if mark == "," else None)]


def _limit(path: Path, rows: int, most: float) -> None:
    if rows > most:
        raise InputError(f"{path} has more than the limit of {most:,.0f} rows.")


def _header(top: Sequence[Row], layout: Layout) -> tuple[tuple[int, ...], int]:
    """The best score of a row as the header, and the first row that has it."""
    scores: list[tuple[int, int]] = []
    rows = [[text(cell) for cell in row[:2000]] for row in top]
    times = Counter(pair for cells in rows for pair in enumerate(cells))
    for cells in rows:
        # A name that runs down a column, as an assay's does in one of patterns, is no heading.
        once = ["" if scores and times[i, cell] > 3 else cell for i, cell in enumerate(cells)]
        named, found = layout.score(once)
        # A title may be a column's name, but then it stands alone in its row.
        scores.append((named, min(len(set(cells) - {""}), 2) if found else 0))
    best = max(scores, default=(0, 0))
    return best, scores.index(best) if scores else 0


def _require_header(name: str, top: Sequence[Row], layout: Layout) -> int:
    score, skip = _header(top, layout)
    if not any(score):
        message = f"{name} has no header row with any of the columns {listed(layout.roles)}."
        if top and layout.section is not None:
            widest = [text(cell) for cell in max(top, key=lambda row: sum(map(bool, row)))]
            lines = layout.advice(columns={next(iter(layout.roles)): "its header"})
            message += (
                f" A row reads: {listed(widest)}. If that is the header, name its columns:{lines}"
            )
        raise InputError(message)
    if len(top[skip]) > MAX_COLUMNS:
        raise InputError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns.")
    return skip


def _delimited(content: bytes, delimiter: str, path: Path) -> Iterator[Row]:
    # Spaces after a closing quote are harmless, but strict mode would refuse them.
    tidy = re.compile(f'" +(?={re.escape(delimiter)}|$)')

    def lines() -> Iterator[str]:
        for line in io.TextIOWrapper(io.BytesIO(content), encoding="utf-8"):
            if len(line) > _MAX_LINE:
                raise InputError(f"{path} has a line of over {_MAX_LINE:,} characters.")
            yield tidy.sub('"', line) if '" ' in line else line

    count = 0
    try:
        for row in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True):
            count += 1
            yield row
    except csv.Error as error:
        raise InputError(f"{path}, row {count + 1}: {error}. Check its quotation marks.") from None


def _from_workbook(
    sheets: list[workbook.Sheet], path: Path, layout: Layout, most: float
) -> list[Table]:
    by_title, notes = {sheet.title: sheet for sheet in sheets}, list[str]()
    if layout.sheets:
        choose = chooser(f"sheet of {path}:", by_title)
        chosen = [by_title[choose(name)] for name in layout.sheets]
    else:
        chosen, notes = _only_table(sheets, path, layout)
    _limit(
        path, sum(sheet.size - _header(sheet.top(_TOP), layout)[1] - 1 for sheet in chosen), most
    )
    tables = [_from_sheet(sheet, layout) for sheet in chosen]
    tables[0].warnings += notes
    tables[0].other_sheets = [
        title for title, sheet in by_title.items() if all(sheet is not own for own in chosen)
    ]
    return tables


def _only_table(
    sheets: list[workbook.Sheet], path: Path, layout: Layout
) -> tuple[list[workbook.Sheet], list[str]]:
    """The one sheet that has the table, a visible one if possible; and warnings about the rest."""
    scores = {sheet.title: _header(sheet.top(_TOP), layout)[0] for sheet in sheets}
    likely = [sheet for sheet in sheets if any(scores[sheet.title]) and sheet.size > 1]
    likely = [sheet for sheet in likely if not sheet.hidden] or likely or sheets[:1]
    best = max(likely, key=lambda sheet: scores[sheet.title])
    rivals = [sheet.title for sheet in likely if scores[sheet.title][0] == scores[best.title][0]]
    if len(rivals) > 1:
        cure = "keep one."
        if layout.section is not None:
            cure = (
                f"say which to read; the rows of several are stacked:{layout.advice(sheet=rivals)}"
            )
        raise InputError(f"{path} has such a table on the sheets {listed(rivals)}; {cure}")
    notes = [
        f"Sheet {sheet.title!r} of {path} has some of the same columns as {best.title!r}, but was "
        "not read." + (" To read both, list them in `sheet`." if layout.section else "")
        for sheet in likely
        if sheet is not best and scores[sheet.title][0]
    ]
    if best.hidden:
        notes.append(
            f"Sheet {best.title!r} of {path} is hidden, but was read: no other has a table."
        )
    return [best], notes


def _from_sheet(sheet: workbook.Sheet, layout: Layout) -> Table:
    name, (rows, down, across) = f"{sheet.path} (sheet {sheet.title!r})", sheet.content
    skip = _require_header(name, rows[:_TOP], layout)
    while (skip + 2, 0) in down and layout.score([*map(text, rows[skip + 1])]) >= layout.score(
        [*map(text, rows[skip])]
    ):
        skip += 1  # the header is two rows high
    header = ["" if (skip + 1, i) in across else text(cell) for i, cell in enumerate(rows[skip])]
    header += [""] * (max(map(len, rows)) - len(header))

    def source() -> Iterator[tuple[int, Row]]:
        return itertools.islice(enumerate(rows, 1), skip + 1, None)

    table = Table(name, header, layout, source, merged={at for at in down if at[0] > skip + 1})
    if sheet.hidden_rows:
        table.warnings.append(
            f"{name} has {sheet.hidden_rows:,} hidden or filtered rows, which were read too."
        )
    return table


def in_memory(data: Any, layout: Layout) -> Table:
    """A data frame, a mapping of columns, or a list of mappings."""
    if layout.sheets:
        raise InputError("`sheet` is given, but the table is not a workbook.")
    if validate.is_frame(data):
        named = [name for name in data.index.names if name is not None and name not in data.columns]
        data = data.reset_index(named) if named else data
        header, columns = list(data.columns), [column for _, column in data.items()]
    elif hasattr(data, "columns"):
        header, columns = list(data.columns), [data[name] for name in data.columns]
    elif isinstance(data, Mapping):
        first = next((own for own in data.values() if validate.is_series(own)), None)
        header = list(data)
        columns = [validate.beside(f"column {name}", own, first) for name, own in data.items()]
    elif isinstance(data, Sequence) and data and all(isinstance(row, Mapping) for row in data):
        header = list(dict.fromkeys(name for row in data for name in row))
        columns = [[row.get(name) for row in data] for name in header]
    else:
        raise InputError(
            f"data must be counts by pattern, a table or a file's path, not {validate.brief(data)}."
        )
    cells = [_cells(column) for column in columns]
    if len(lengths := set(map(len, cells))) > 1:
        raise InputError(f"The table's columns differ in length: {sorted(lengths)}.")
    blank = [None] * max(lengths, default=0)  # so that even one column's empty cell is a row
    names = [*map(text, header), ""]
    return Table(IN_MEMORY, names, layout, lambda: enumerate(zip(*cells, blank), 1), ".")


def _cells(column: Any) -> list[Any]:
    if hasattr(column, "isna"):  # pandas has several kinds of missing value
        column = column.astype(object).where(~column.isna(), None)
    cells = column.tolist() if hasattr(column, "tolist") else validate.several("A column", column)
    return [cell if cell is None or type(cell) is str else _cell(cell) for cell in cells]


def _cell(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, int | float):
        return None if math.isnan(value) else 1 * value
    return str(value)
