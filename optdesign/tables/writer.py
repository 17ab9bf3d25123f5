"""Rows as CSV text or as a workbook. A user's text stays text."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from optdesign.display import printable
from optdesign.errors import InputError, optional

Records = Sequence[Mapping[str, Any]]
_FORMULA_MARKS = ("=", "+", "-", "@", "'")


def to_csv(records: Records, delimiter: str = ",") -> str:
    def cell(value: Any) -> str:
        if value is None:
            return ""
        if isinstance(value, str):  # a leading apostrophe keeps a spreadsheet from running it
            value = printable(value)
            return "'" + value if value.lstrip().startswith(_FORMULA_MARKS) else value
        written = str(value) if isinstance(value, int) else f"{value:.12g}"
        if written[-4:-3] == "." and "e" not in written:
            written += "0"  # so that 1.234 is not mistaken for a grouped 1234
        return written

    content = io.StringIO()
    rows = [records[0], *(row.values() for row in records)]
    csv.writer(content, delimiter=delimiter, lineterminator="\n").writerows(
        map(cell, row) for row in rows
    )
    return content.getvalue()


def for_file(records: Records, path: Path) -> bytes:
    """In the form that the file's name says: a workbook, tab-separated text, or else CSV."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsm", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"Cannot write a table as {suffix}; use .xlsx, .csv or .tsv.")
    if suffix != ".xlsx":
        # The byte-order mark tells Excel that it is UTF-8.
        return to_csv(records, "\t" if suffix == ".tsv" else ",").encode("utf-8-sig")
    book = optional("openpyxl", "xlsx", f"Writing {path}").Workbook()
    sheet = book.active
    for number, row in enumerate([records[0], *(row.values() for row in records)], 1):
        for place, value in enumerate(row, 1):
            if isinstance(value, str) or (value is not None and math.isinf(value)):
                text = printable(str(value))
                # Reading drops one apostrophe from before a formula's mark.
                guard = (
                    "'"
                    if text.startswith("'") and text[1:].lstrip().startswith(_FORMULA_MARKS)
                    else ""
                )
                sheet.cell(number, place, guard + text).data_type = "s"
            else:
                sheet.cell(number, place, value)
    for column in sheet.columns:
        width = max(len(str(cell.value)) for cell in column)
        sheet.column_dimensions[column[0].column_letter].width = min(width + 2, 40)
    sheet.freeze_panes = "A2"
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
