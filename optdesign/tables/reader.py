"""Finding a table's header and rows in a CSV, TSV or xlsx file."""

import csv
import difflib
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import attrs

from optdesign.errors import InputError, OptDesignError, listed, optional, unknown
from optdesign.tables import files, numbers
from optdesign.validate import brief

_TOTAL = re.compile(
    r"(.*\W)?(sub|grand)?totals?(\W.*)?|\W*(sum|all|overall|all (strata|districts|areas))\W*"
)
_SHOWN = 100  # problems in one message

Rows = Iterator[Sequence[Any]]


def key(name: object) -> str:
    """A name without its letter case, spacing and punctuation."""
    return re.sub(
        r"[^\w+.%]|_|(?<!\d)\.|\.(?!\d)", "", unicodedata.normalize("NFKC", str(name)).casefold()
    )


def text(cell: Any) -> str:
    """A cell as a name: trimmed, and without the apostrophe that guards a would-be formula."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    value = "" if cell is None else unicodedata.normalize("NFC", str(cell)).replace("\u200b", "")
    return " ".join(re.sub(r"^\s*'(?= *[=+\-@\t\r'])", "", value).split())


def chooser(kind: str, names: Iterable[Any]) -> Callable[[str], Any]:
    """Looks a cell up among names: exactly, or else whatever its letter case and spaces."""
    exact = {text(name): name for name in names}
    loose: dict[str, list[Any]] = {}
    for written, name in exact.items():
        loose.setdefault(written.casefold().replace(" ", ""), []).append(name)

    def choose(cell: str) -> Any:
        found = [exact[cell]] if cell in exact else loose.get(cell.casefold().replace(" ", ""), [])
        if len(found) != 1:
            raise unknown(kind, cell, exact)
        return found[0]

    return choose


@attrs.define
class Table:
    """The wanted columns of a file or a data frame. Problems are gathered and reported at once."""

    name: str | Path
    header: list[str]
    places: dict[str, int]
    source: Callable[[], Iterator[tuple[int, Sequence[Any]]]]
    mark: str | None = None
    """The decimal mark, where the kind of file suggests one."""
    problems: list[tuple[int, str]] = attrs.field(factory=list)

    def rows(self) -> Iterator[tuple[int, Sequence[Any]]]:
        """Row numbers as a spreadsheet shows them, and every cell."""
        width = len(self.header)
        for number, row in self.source():
            if len(row) > width and any(map(text, row[width:])):
                self.complain(
                    number,
                    None,
                    "has more cells than the header; quote any cell that holds the separator",
                )
            elif len(row) > 1 or (row and text(row[0])):
                yield number, row if len(row) >= width else [*row, *[""] * (width - len(row))]

    def complain(self, row: int, column: str | None, cause: str) -> None:
        self.problems.append((row, f"row {row}{f', column {column}' if column else ''}: {cause}"))

    @contextmanager
    def checking(self, row: int, column: str | None, subject: str = "") -> Iterator[None]:
        """Note an `InputError` as a problem of this cell, and go on."""
        try:
            yield
        except InputError as error:
            self.complain(row, column, f"{subject}: " * bool(subject) + str(error))

    def finish(self) -> None:
        if self.problems:
            lines = [line for _, line in sorted(self.problems, key=lambda problem: problem[0])]
            lines[_SHOWN:] = [f"and {len(lines) - _SHOWN:,} more"] * (len(lines) > _SHOWN)
            count = len(self.problems)
            raise InputError(
                "\n  ".join([f"{self.name} has {count:,} problem{'s' * (count > 1)}:", *lines])
            )

    def require(self, columns: Iterable[str]) -> None:
        if missing := [column for column in columns if column not in self.places]:
            raise InputError(
                f"{self.name} has no column {listed(missing)}. Its header reads: "
                f"{listed(self.header, 30)}."
            )

    def keep(self, columns: list[str]) -> None:
        self.require(columns)
        self.places = {column: self.places[column] for column in columns}

    def by_pattern(
        self, patterns: Mapping[Any, Sequence[str]], amount: str
    ) -> Iterator[tuple[int, dict[str, Any], Any, str]]:
        """Records with their stratum and pattern, given the patterns of each stratum or of None."""
        stratum_of = chooser("stratum", [name for name in patterns if name])
        shared = {id(names): names for names in patterns.values()}
        pattern_of = {key: chooser("pattern", names) for key, names in shared.items()}
        for number, row in self.records([amount]):
            found = None
            with self.checking(number, "stratum"):
                name = stratum_of(row["stratum"]) if "stratum" in row else None
                with self.checking(number, "pattern"):
                    found = name, pattern_of[id(patterns[name])](row["pattern"])
            if found:
                yield number, row, *found

    def suspect(self, optional: Iterable[str]) -> None:
        """Refuse a column that looks like a misspelling of an absent one: it would be lost."""
        others = [name for i, name in enumerate(self.header) if i not in self.places.values()]
        for column, other in itertools.product(optional, others):
            wanted, seen = key(column), key(other)
            alike = (
                difflib.SequenceMatcher(None, wanted, seen[:100]).ratio() > 0.86
                or (len(seen) > 2 and wanted.endswith(seen) and 2 * len(seen) > len(wanted))
                or seen in (wanted + "result", wanted + "results", wanted + "test")
                or (wanted, seen) == ("designeffect", "deff")
            )
            if alike and column not in self.places:
                raise InputError(
                    f"{self.name} has no column {column}, but has {other!r}. Rename that column."
                )

    def records(
        self, numeric: Iterable[str], optional: Iterable[str] = ()
    ) -> list[tuple[int, dict[str, Any]]]:
        """The rows that can be read, by column name. A blank optional cell is left out."""
        rows = [(n, row) for n, row in self.rows() if any(map(text, row))]
        read = {
            c: [numbers.readings(row[self.places[c]]) for _, row in rows]
            for c in numeric
            if c in self.places
        }
        marks = {column: numbers.evidence(cells) for column, cells in read.items()}
        overall = set().union(*marks.values()) or {self.mark or "?"}
        result, optional = [], set(optional)
        for i, (number, row) in enumerate(rows):
            record: dict[str, Any] = {}
            before, first = len(self.problems), text(row[next(iter(self.places.values()))])
            if _TOTAL.fullmatch(first.casefold()) or (
                not first and any(_TOTAL.fullmatch(text(c).casefold()) for c in row)
            ):
                self.complain(
                    number,
                    next(iter(self.places)),
                    f"{first or 'Total'!r} looks like a total; delete the row, or rename it",
                )
                continue
            for column, place in self.places.items():
                cell = text(row[place])
                if not cell:
                    if column not in optional:
                        self.complain(number, column, "is empty")
                elif column not in read:
                    record[column] = cell
                elif len(values := set(read[column][i].values())) == 1:
                    record[column] = values.pop()
                elif not values:
                    self.complain(number, column, f"{brief(cell)} is not a number")
                elif len(mark := marks[column] or overall) == 1 and "?" not in mark:
                    record[column] = read[column][i][min(mark)]
                else:
                    both = " or ".join(f"{value:g}" for value in sorted(values))
                    self.complain(
                        number,
                        column,
                        f"{cell!r} is ambiguous: {both}? Drop the grouping, or add a decimal",
                    )
            if len(self.problems) == before:
                result.append((number, record))
        if not rows and not self.problems:
            raise InputError(f"{self.name} has no rows below its header.")
        return result


def match(header: Sequence[Any], wanted: Sequence[str], name: str = "") -> dict[str, int]:
    """Where each wanted column is. An exact name beats one that differs in case or spacing."""
    exact, places = [text(cell) for cell in header], {}
    loose = [None if cell in wanted else key(cell) for cell in exact]
    for column in wanted:
        folded = key(column) or column
        found = [i for i in range(len(exact)) if exact[i] == column or loose[i] == folded]
        if len(found) > 1 and name:
            raise InputError(f"{name} has {len(found)} columns for {column}; keep one.")
        if found:
            places[column] = found[0]
    return places


def read(path: Path, wanted: Sequence[str]) -> Table:
    """The header is the row, under whichever separator or sheet, that has most wanted names."""
    data = files.read_bytes(path)
    sources: dict[str, Callable[[], Rows]]
    if data.startswith(b"PK\x03\x04"):
        sources = {name: partial(iter, rows) for name, rows in _sheets(data, path).items()}
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or a protected Excel file. Save it as .xlsx or as CSV.")
    else:
        content = files.decode(data, path).encode()
        sources = {mark: partial(_delimited, content, mark, path) for mark in ",;\t|"}
    best = []
    for label, source in sources.items():
        top: list[Sequence[Any]] = []
        with suppress(InputError):  # quotes make no sense with the wrong separator
            top.extend(itertools.islice(source(), 50))
        scores = [(len(match(row[:2000], wanted)), -n) for n, row in enumerate(top)]
        score, n = max(scores, default=(0, 0))
        best.append((score, label, -n, top[-n] if top else []))
    score, label, skip, header = max(best, key=lambda found: found[0])
    if not score:
        raise InputError(f"{path} has no header row with any of the columns {listed(wanted)}.")
    rivals = [found[1] for found in best if found[0] == score]
    if data.startswith(b"PK") and len(rivals) > 1:
        raise InputError(f"{path} has such a table on the sheets {listed(rivals)}; keep one.")
    names = [text(cell) for cell in header]
    source = sources[label]
    return Table(
        path,
        names,
        match(names, wanted, str(path)),
        lambda: itertools.islice(enumerate(source(), 1), skip + 1, None),
        "." if label == "," else None,
    )


def _delimited(content: bytes, delimiter: str, path: Path) -> Rows:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")
    # Spaces after a closing quote are harmless, but strict mode would refuse them.
    tidy = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    reader = csv.reader(
        (tidy.sub('"', line) if '" ' in line else line for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    count = 0
    try:
        for row in reader:
            count += 1
            yield row
    except csv.Error as error:
        raise InputError(f"{path}, row {count + 1}: {error}. Check its quotation marks.") from None


def _sheets(data: bytes, path: Path) -> dict[str, list[Sequence[Any]]]:
    openpyxl = optional("openpyxl", "xlsx", f"Reading {path}")
    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > 5 * files.MAX_BYTES
        ):
            raise InputError(f"{path} unpacks to more than the limit of 1,000 MB. Save it as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record a wrong extent
            return {
                sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets
            }
    except OptDesignError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a readable .xlsx workbook ({error}). Save it as .xlsx or as CSV."
        ) from error
