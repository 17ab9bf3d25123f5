"""The sheets of an xlsx workbook, as a person sees them.

openpyxl reads the values. Its fast mode knows nothing of merged cells or of formulas without a
value, and takes minutes over cells that are only formatted, so each sheet's XML is gone over first.
"""

import io
import itertools
import re
import shutil
import warnings
import zipfile
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import attrs

from optdesign.errors import InputError, OptDesignError, optional

UNCALCULATED = "\ue000formula"  # stands in a cell whose formula has no saved value
MAX_UNPACKED = 1_000_000_000
MAX_CELLS = 100_000_000  # rows times columns, of one sheet
_MAX_ROWS = 1_048_576  # Excel's own limit
_MAX_ROW_BYTES = 20_000_000

_NS = rb"(?:\w+:)?"  # some programs give every tag a prefix
# A run of empty cells. The group is the end of the row, if they reach it.
_EMPTY_CELLS = re.compile(rb"(?:<%sc\b[^>/]*+(?:/>|></%sc>)\s*+)++(</%srow>)?" % (_NS, _NS, _NS))
# A cell with a formula. The groups are the tags' prefix, the cell's attributes, and its value.
_FORMULA = re.compile(
    rb"<(%s)c\b([^>]*+)>\s*+<%sf\b(?:[^>/]*+/>|[^>]*+>[^<]*+</%sf>)\s*+(?:<%sv\s*/>|<%sv>([^<]*+)</%sv>)?"
    rb"\s*+</%sc>" % (_NS, _NS, _NS, _NS, _NS, _NS, _NS)
)
_MERGED = re.compile(rb'<%smergeCell\b[^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"' % _NS)
_HIDDEN_ROW = re.compile(rb'<%srow\b[^>]*?hidden="(?:1|true)"[^>/]*>\s*<%sc\b' % (_NS, _NS))
_FILLED_ROW = re.compile(rb"</%sc>\s*</%srow>" % (_NS, _NS))


@attrs.define
class _Outline:
    """What the XML of a sheet says: its rows that have a value, and its merged ranges."""

    rows: int = 0
    hidden_rows: int = 0
    merged: list[bytes] = attrs.field(factory=list)

    def add(self, xml: bytes) -> None:
        """Take in some whole rows. A plain search first saves running a regular expression."""
        self.rows += len(_FILLED_ROW.findall(xml))
        if b"hidden=" in xml:
            self.hidden_rows += len(_HIDDEN_ROW.findall(xml))
        if b"mergeCell" in xml:
            self.merged += _MERGED.findall(xml)


class Content(NamedTuple):
    """A sheet's rows, in which a merged cell's value fills its whole range.

    The cells so filled are given by their row's number, from 1, and their place, from 0.
    """

    rows: list[list[Any]]
    filled_from_above: set[tuple[int, int]]
    filled_from_left: set[tuple[int, int]]


@attrs.define(slots=False)
class Sheet:
    """One sheet, whose cells are read only on demand."""

    title: str
    hidden: bool
    path: Path
    _outline: _Outline
    _worksheet: Any

    @property
    def size(self) -> int:
        """How many rows have a value; known without reading them."""
        return self._outline.rows

    @property
    def hidden_rows(self) -> int:
        return self._outline.hidden_rows

    def top(self, count: int) -> list[list[Any]]:
        """The first rows."""
        return _fill_merged(self._read(count), self._outline.merged).rows

    @cached_property
    def content(self) -> Content:
        return _fill_merged(self._read(_MAX_ROWS), self._outline.merged)

    def _read(self, count: int) -> list[list[Any]]:
        rows = []
        cells = 0
        try:
            with warnings.catch_warnings(action="ignore"):
                for row in itertools.islice(self._worksheet.iter_rows(values_only=True), count):
                    rows.append(list(row))
                    cells += len(row)
                    if len(row) * self.size > 10 * MAX_CELLS or cells > MAX_CELLS:
                        raise InputError(
                            f"Sheet {self.title!r} of {self.path} spans more than {MAX_CELLS:,} "
                            f"cells; row {len(rows):,} reaches column {len(row):,}. Delete what "
                            "lies outside the table, or save it as CSV."
                        )
        except (OptDesignError, MemoryError):
            raise
        except Exception as error:
            raise _unreadable(self.path, error) from error
        return rows


def _fill_merged(rows: list[list[Any]], merged: list[bytes]) -> Content:
    """Copy the top left cell of each range, such as b"A1:B3", over the rest of it, in place."""
    from openpyxl.utils import range_boundaries

    from_above: set[tuple[int, int]] = set()
    from_left: set[tuple[int, int]] = set()
    width = max(map(len, rows), default=0)
    for span in merged:
        left, top, right, bottom = range_boundaries(span.decode())  # from 1, ends included
        if top > len(rows) or left > len(rows[top - 1]):
            continue
        value = rows[top - 1][left - 1]
        right = min(right, width)
        for number in range(top, min(bottom, len(rows)) + 1):
            row = rows[number - 1]
            if not row:  # a row with no cell of its own stays empty
                continue
            row += [None] * (right - len(row))
            row[left - 1 : right] = [value] * (right - left + 1)
            from_left |= {(number, place) for place in range(left, right)}
            if number > top:
                from_above |= {(number, place) for place in range(left - 1, right)}
    return Content(rows, from_above, from_left)


def sheets(data: bytes, path: Path) -> list[Sheet]:
    """The sheets of the workbook whose bytes these are. `path` is for messages."""
    openpyxl = optional("openpyxl", "xlsx", f"Reading {path}")
    try:
        package = zipfile.ZipFile(io.BytesIO(data))
        if sum(item.file_size for item in package.infolist()) > MAX_UNPACKED:
            raise InputError(f"{path} unpacks to more than the limit of 1,000 MB. Save it as CSV.")
        copy = io.BytesIO()
        outlines = _copy_cleaned(package, copy, path)
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(copy, read_only=True, data_only=True)
        found = []
        for worksheet in book.worksheets:
            worksheet.reset_dimensions()  # some programs record a wrong extent
            # openpyxl has no public name for the file that a sheet comes from.
            outline = outlines.get(worksheet._worksheet_path, _Outline())  # noqa: SLF001
            hidden = worksheet.sheet_state != "visible"
            found.append(Sheet(worksheet.title, hidden, path, outline, worksheet))
        return found
    except (OptDesignError, MemoryError):
        raise
    except Exception as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: Exception) -> InputError:
    cause = str(error) or type(error).__name__
    return InputError(
        f"{path} is not a readable .xlsx workbook ({cause}). Save it as .xlsx or as CSV."
    )


def _copy_cleaned(package: zipfile.ZipFile, copy: IO[bytes], path: Path) -> dict[str, _Outline]:
    """Copy the workbook with its sheets cleaned, and return each one's outline by its file."""
    outlines = {}
    # A program that cannot calculate saves 0 for each formula, and asks for them to be worked out.
    books = (package.read(name) for name in package.namelist() if name.endswith("workbook.xml"))
    asks_to_calculate = any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
        for name in package.namelist():
            with package.open(name) as source, target.open(name, "w", force_zip64=True) as out:
                if not re.search(r"worksheets/[^/]+\.xml$", name):
                    shutil.copyfileobj(source, out)
                    continue
                with package.open(name) as again:
                    zero_is_unset = asks_to_calculate and _all_formulas_zero(again, path)
                outlines[name] = _Outline()
                for chunk in _whole_rows(source, path):
                    chunk = _cleaned(chunk, zero_is_unset)
                    outlines[name].add(chunk)
                    out.write(chunk)
    return outlines


def _cleaned(xml: bytes, zero_is_unset: bool) -> bytes:
    """Whole rows without their trailing empty cells, and with uncalculated formulas marked."""
    xml = _EMPTY_CELLS.sub(lambda run: run[1] or run[0], xml)
    if b"f>" in xml or b"f " in xml:
        xml = _FORMULA.sub(partial(_mark_uncalculated, zero_is_unset=zero_is_unset), xml)
    return xml


def _whole_rows(source: IO[bytes], path: Path) -> Iterator[bytes]:
    """The XML in pieces that end with a row."""
    rest = b""
    while block := source.read(2_000_000):
        rest += block
        start = rest.rfind(b"row>")
        if start >= 0:
            end = start + len(b"row>")
            yield rest[:end]
            rest = rest[end:]
        if len(rest) > _MAX_ROW_BYTES:
            raise InputError(
                f"{path} has a row of over 20 MB. Delete it, or save the table as CSV."
            )
    yield rest


def _all_formulas_zero(source: IO[bytes], path: Path) -> bool:
    """Whether no formula of a sheet has a saved value other than 0."""
    chunks = (chunk for chunk in _whole_rows(source, path) if b"f>" in chunk)
    values = (formula[3] for chunk in chunks for formula in _FORMULA.finditer(chunk))
    return all(value in (None, b"", b"0") for value in values)


def _mark_uncalculated(formula: re.Match[bytes], zero_is_unset: bool) -> bytes:
    """A formula's cell as it is if it has a saved value; else a cell of the text UNCALCULATED."""
    prefix, attributes, value = formula.groups()
    is_empty_text = b't="str"' in attributes and re.search(rb"v\s*/?>", formula[0])
    is_unset = zero_is_unset and value == b"0"
    if (value or is_empty_text) and not is_unset:
        return formula[0]
    attributes = re.sub(rb'\st="\w*"', b"", attributes) + b' t="str"'
    content = b"<%sv>%s</%sv>" % (prefix, UNCALCULATED.encode(), prefix)
    return b"<%sc%s>%s</%sc>" % (prefix, attributes, content, prefix)
