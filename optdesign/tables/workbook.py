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
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import attrs

from optdesign.errors import InputError, OptDesignError, optional

UNCALCULATED = "\ue000formula"  # stands in a cell whose formula has no saved value
MAX_UNPACKED = 1_000_000_000
MAX_CELLS = 100_000_000  # rows times columns, of one sheet
_MAX_ROWS = 1_048_576  # Excel's own limit
_MAX_ROW_BYTES = 20_000_000

_NS = rb"(?:\w+:)?"  # some programs give every tag a prefix
_EMPTY_CELLS = re.compile(rb"(?:<%sc\b[^>/]*+(?:/>|></%sc>)\s*+)++(</%srow>)?" % (_NS, _NS, _NS))
_FORMULA = re.compile(
    rb"<(%s)c\b([^>]*+)>\s*+<%sf\b(?:[^>/]*+/>|[^>]*+>[^<]*+</%sf>)\s*+(?:<%sv\s*/>|<%sv>([^<]*+)</%sv>)?"
    rb"\s*+</%sc>" % (_NS, _NS, _NS, _NS, _NS, _NS, _NS)
)
_MERGED = re.compile(rb'<%smergeCell\b[^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"' % _NS)
_HIDDEN_ROW = re.compile(rb'<%srow\b[^>]*?hidden="(?:1|true)"[^>/]*>\s*<%sc\b' % (_NS, _NS))
_FILLED_ROW = re.compile(rb"</%sc>\s*</%srow>" % (_NS, _NS))


@attrs.define
class _Survey:
    """What the XML of a sheet says."""

    rows: int = 0
    hidden_rows: int = 0
    merged: list[bytes] = attrs.field(factory=list)


@attrs.define(slots=False)
class Sheet:
    title: str
    hidden: bool
    path: Path
    _survey: _Survey
    _worksheet: Any

    @property
    def size(self) -> int:
        """How many rows have a value; known without reading them."""
        return self._survey.rows

    @property
    def hidden_rows(self) -> int:
        return self._survey.hidden_rows

    def top(self, count: int) -> list[list[Any]]:
        return self._read(count)[0]

    @cached_property
    def content(self) -> tuple[list[list[Any]], set[tuple[int, int]], set[tuple[int, int]]]:
        """The rows; and the cells that a merged one fills from above, and from the left."""
        return self._read(_MAX_ROWS)

    def _read(
        self, count: int
    ) -> tuple[list[list[Any]], set[tuple[int, int]], set[tuple[int, int]]]:
        from openpyxl.utils import range_boundaries

        rows, cells = list[list[Any]](), 0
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
        down, across, width = set(), set(), max(map(len, rows), default=0)
        for span in self._survey.merged:
            left, top, right, bottom = range_boundaries(span.decode())
            if top > len(rows) or left > len(rows[top - 1]):
                continue
            value, right = rows[top - 1][left - 1], min(right, width)
            for number in range(top, min(bottom, len(rows)) + 1):
                if row := rows[number - 1]:  # a row with no cell of its own stays empty
                    row += [None] * (right - len(row))
                    row[left - 1 : right] = [value] * (right - left + 1)
                    across |= {(number, place) for place in range(left, right)}
                    if number > top:
                        down |= {(number, place) for place in range(left - 1, right)}
        return rows, down, across


def sheets(data: bytes, path: Path) -> list[Sheet]:
    openpyxl = optional("openpyxl", "xlsx", f"Reading {path}")
    try:
        package = zipfile.ZipFile(io.BytesIO(data))
        if sum(item.file_size for item in package.infolist()) > MAX_UNPACKED:
            raise InputError(f"{path} unpacks to more than the limit of 1,000 MB. Save it as CSV.")
        copy = io.BytesIO()
        surveys = _prepare(package, copy, path)
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(copy, read_only=True, data_only=True)
        found = []
        for own in book.worksheets:
            own.reset_dimensions()  # some programs record a wrong extent
            survey = surveys.get(own._worksheet_path, _Survey())
            found.append(Sheet(own.title, own.sheet_state != "visible", path, survey, own))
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


def _prepare(package: zipfile.ZipFile, copy: IO[bytes], path: Path) -> dict[str, _Survey]:
    """Copy the workbook without its trailing empty cells, and with uncalculated formulas marked."""
    surveys = {}
    # A program that cannot calculate saves 0 for each formula, and asks for them to be worked out.
    books = (name for name in package.namelist() if name.endswith("workbook.xml"))
    pending = any(re.search(rb'fullCalcOnLoad="(1|true)"', package.read(name)) for name in books)
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
        for name in package.namelist():
            with package.open(name) as source, target.open(name, "w", force_zip64=True) as out:
                if not re.search(r"worksheets/[^/]+\.xml$", name):
                    shutil.copyfileobj(source, out)
                    continue
                with package.open(name) as again:
                    zeros = pending and _only_zeros(again, path)
                surveys[name] = survey = _Survey()
                for chunk in _whole_rows(source, path):
                    chunk = _EMPTY_CELLS.sub(lambda m: m[1] or m[0], chunk)
                    if b"f>" in chunk or b"f " in chunk:
                        chunk = _FORMULA.sub(lambda m, zeros=zeros: _marked(m, zeros), chunk)  # type: ignore[misc]
                    survey.rows += len(_FILLED_ROW.findall(chunk))
                    survey.hidden_rows += (
                        len(_HIDDEN_ROW.findall(chunk)) if b"hidden=" in chunk else 0
                    )
                    survey.merged += _MERGED.findall(chunk) if b"mergeCell" in chunk else []
                    out.write(chunk)
    return surveys


def _whole_rows(source: IO[bytes], path: Path) -> Iterator[bytes]:
    """The XML in pieces that end with a row."""
    rest = b""
    while block := source.read(2_000_000):
        rest += block
        if (end := rest.rfind(b"row>")) >= 0:
            yield rest[: end + 4]
            rest = rest[end + 4 :]
        if len(rest) > _MAX_ROW_BYTES:
            raise InputError(
                f"{path} has a row of over 20 MB. Delete it, or save the table as CSV."
            )
    yield rest


def _only_zeros(source: IO[bytes], path: Path) -> bool:
    chunks = (chunk for chunk in _whole_rows(source, path) if b"f>" in chunk)
    return all(m[3] in (None, b"", b"0") for chunk in chunks for m in _FORMULA.finditer(chunk))


def _marked(formula: re.Match[bytes], zeros: bool) -> bytes:
    prefix, attributes, value = formula.groups()
    is_empty_text = b't="str"' in attributes and re.search(rb"v\s*/?>", formula[0])
    if (value or is_empty_text) and not (zeros and value == b"0"):
        return formula[0]
    attributes = re.sub(rb'\st="\w*"', b"", attributes) + b' t="str"'
    return b"<%sc%s><%sv>%s</%sv></%sc>" % (
        prefix,
        attributes,
        prefix,
        UNCALCULATED.encode(),
        prefix,
        prefix,
    )
