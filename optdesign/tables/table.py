"""A table's rows by role. Problems are gathered, and reported all at once."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from operator import itemgetter
from typing import Any

import attrs

from optdesign.errors import InputError, listed
from optdesign.tables import numbers
from optdesign.tables.layout import Layout
from optdesign.tables.names import text
from optdesign.tables.workbook import UNCALCULATED
from optdesign.validate import brief

_TOTAL = re.compile(
    r"(.*\W)?(sub|grand)?totals?(\W.*)?|\W*(sum|all|overall|all (strata|districts|areas))\W*"
)
_SHOWN = 100  # problems in one message
HEAD = 20_000  # rows by which a column's kind is judged
IN_MEMORY = "The table"  # the name of one that is not from a file

Row = Sequence[Any]


@attrs.define(slots=False)
class Table:
    name: str
    header: list[str]
    layout: Layout
    source: Callable[[], Iterator[tuple[int, Row]]]
    mark: str | None = None
    """The decimal mark, where the kind of file suggests one."""
    merged: Collection[tuple[int, int]] = ()
    """The rows and places of cells that have their value from a merged cell in a row above."""
    warnings: list[str] = attrs.field(factory=list)
    notes: list[str] = attrs.field(factory=list)
    other_sheets: list[str] = attrs.field(factory=list)
    places: dict[str, int] = attrs.field(init=False)
    _rivals: dict[str, list[int]] = attrs.field(init=False)
    _problems: list[tuple[int, str]] = attrs.field(factory=list, init=False)
    _count: int = attrs.field(default=0, init=False)

    def __attrs_post_init__(self) -> None:
        self._rivals = self.layout.find(self.header)
        self.places = {role: found[0] for role, found in self._rivals.items()}
        for role, name in self.layout.columns.items():
            if name is not None and role not in self.places:
                raise InputError(
                    f"{self.name} has no column {name!r}, which `columns` gives for {role}. Its "
                    f"header reads: {listed(filter(None, self.header), 30)}."
                )

    def keep(self, needed: Iterable[str], optional: Iterable[str] = ()) -> None:
        """Use these roles and no others. Each must have at most one column."""
        needed = list(needed)
        if missing := [role for role in needed if role not in self.places]:
            raise self.layout.missing(self.name, missing, self.header)
        kept = {role: self.places[role] for role in (*needed, *optional) if role in self.places}
        for role in self.places.keys() - kept.keys():
            if role in self.layout.columns:
                raise InputError(
                    f"`columns` gives a column for {role}, but {self.name} is read by its columns "
                    f"for {listed(kept)}, and has no use for that one."
                )
        self.places = kept
        for role in kept:
            if len(found := self._rivals.get(role, [])) > 1:
                names = [self.header[i] for i in found]
                cure = "keep one"
                if len(set(names)) > 1 and self.layout.section:
                    cure += f", or {self.layout.cure(role, names[0])}"
                raise InputError(
                    f"{self.name} has {len(found)} columns for {role} ({listed(names)}); {cure}."
                )

    @property
    def others(self) -> list[int]:
        """The places of the columns that are not used, less any without a name or a cell."""
        unused = (i for i in range(len(self.header)) if i not in self.places.values())
        return [i for i in unused if self.header[i] or any(self.column(i))]

    def label(self, place: int) -> str:
        return self.header[place] or f"column {place + 1}"

    @cached_property
    def head(self) -> list[Row]:
        """The first rows that are not empty."""
        filled = (row for _, row in self.source() if any(map(text, row)))
        return list(itertools.islice(filled, min(HEAD, 2_000_000 // len(self.header))))

    @cached_property
    def _columns(self) -> dict[int, list[str]]:
        return {}

    def column(self, place: int) -> list[str]:
        """A column's cells in `head`."""
        if place not in self._columns:
            cells = [row[place] if place < len(row) else "" for row in self.head]
            written = {cell: text(cell) for cell in set(cells)}
            self._columns[place] = [written[cell] for cell in cells]
        return self._columns[place]

    def rows(self) -> Iterator[tuple[int, Row]]:
        """Row numbers as a spreadsheet shows them, and at least the cells in use."""
        width, needed = len(self.header), max(self.places.values()) + 1
        for number, row in self.source():
            if len(row) > width and any(map(text, row[width:])):
                cause = "has more cells than the header; quote any cell that holds the separator"
                self.complain(number, None, cause)
            elif len(row) > 1 or (row and text(row[0])):
                yield number, row if len(row) >= needed else [*row, *[""] * (needed - len(row))]

    def complain(self, row: int, role: str | None, cause: str) -> None:
        column = self.header[self.places[role]] if role in self.places else role
        where = f"row {row}, column {column}" if column else f"row {row}"
        self._count += 1
        if len(self._problems) < 100 * _SHOWN:
            self._problems.append((row, f"{where}: {cause}"))

    @contextmanager
    def checking(self, row: int, role: str | None, subject: str = "") -> Iterator[None]:
        """Note an `InputError` as a problem of this cell, and go on."""
        try:
            yield
        except InputError as error:
            self.complain(row, role, f"{subject}: {error}" if subject else str(error))

    def finish(self, advice: str = "") -> None:
        if not self._count:
            return
        lines = [line for _, line in sorted(self._problems, key=itemgetter(0))[:_SHOWN]]
        if self._count > _SHOWN:
            lines.append(f"and {self._count - _SHOWN:,} more")
        problems = "1 problem" if self._count == 1 else f"{self._count:,} problems"
        raise InputError("\n  ".join([f"{self.name} has {problems}:", *lines]) + advice)

    def _is_total(self, number: int, row: Row, role: str | None) -> bool:
        """A total is named in the first column in use; failing that, in one that is not used."""
        first = text(row[self.places[role]]) if role else ""
        for cell in [first] if first else map(text, row):
            if _TOTAL.fullmatch(cell.casefold()):
                cause = f"{cell!r} looks like a total; delete the row, or rename it"
                self.complain(number, role, cause)
                return True
        return False

    def _refuse_unusable_cells(self, amounts: Iterable[str], cells: Iterable[Any]) -> None:
        for role in self.places.keys() & amounts:
            for number in sorted(n for n, place in self.merged if place == self.places[role]):
                cause = "is merged with the cell above, but each row needs an amount of its own"
                self.complain(number, role, cause)
        if UNCALCULATED in self.header or UNCALCULATED in cells:
            raise InputError(
                f"{self.name} has formulas with no saved value in the columns that are read. Open "
                "and save the workbook in a spreadsheet program, which works them out."
            )

    def tally(self, amounts: Iterable[str] = (), names: Collection[str] = ()) -> Counter[Row]:
        """How often each different row occurs, as cells in the order of `places`.

        `amounts` are the roles that add up. `names` are cells that are known not to be totals.
        """
        pick = self._picker()
        # Where rows have other cells, such as an id, one with nothing at all is no participant.
        spare = sum(map(bool, self.header)) > len(self.places) and self.name != IN_MEMORY
        found: Counter[Row] = Counter()
        last: tuple[int, Row] | None = None
        for number, row in self.rows():
            if not spare or any(row) or 0 in row:
                found[pick(row)] += 1
                if (
                    isinstance(row[0], str)
                    and "total" in row[0].lower()
                    and text(row[0]) not in names
                ):
                    self._is_total(number, row[:1], None)
                    last = None
                elif any(row):
                    last = number, row
        if last is not None:  # a total that is named in another column can only be the last row
            above = {text(cell) for row in self.head[:-1][:500] for cell in row}.union(names)
            self._is_total(last[0], [cell for cell in last[1] if text(cell) not in above], None)
        self._refuse_unusable_cells(amounts, {cell for row in found for cell in row})
        self.finish()
        return found

    def _picker(self) -> Callable[[Row], Row]:
        places = list(self.places.values())
        return itemgetter(*places) if len(places) > 1 else lambda row: (row[places[0]],)

    def blame(self, faults: Mapping[Row, list[tuple[str, str]]]) -> None:
        """Complain once for each cause in these rows of `tally`, at the first row that has it."""
        pick, first, times = self._picker(), dict[str, tuple[int, str]](), Counter[str]()
        for number, row in self.rows():
            own = faults.get(pick(row), [])
            for role, cause in own:
                first.setdefault(cause, (number, role))
            times.update({cause for _, cause in own})
        for cause, (number, role) in first.items():
            again = f" ({times[cause]:,} rows in all)" if times[cause] > 1 else ""
            self.complain(number, role, cause + again)

    def number_reader(self, columns: Mapping[str, Iterable[Any]]) -> Callable[[str, Any], float]:
        """Reads a role's cell as a number, with the decimal mark that these cells show."""
        read = {
            role: {cell: numbers.readings(cell) for cell in own} for role, own in columns.items()
        }
        marks = {role: numbers.evidence(list(cells.values())) for role, cells in read.items()}
        overall = set().union(*marks.values()) or {self.mark or "?"}

        def number(role: str, cell: Any) -> float:
            readings = read[role].get(cell) or numbers.readings(cell)
            if len(values := set(readings.values())) == 1:
                return values.pop()
            if not values:
                raise InputError(
                    f"{brief(text(cell))} is not a number" if text(cell) else "is empty"
                )
            if len(mark := marks[role] or overall) == 1 and "?" not in mark:
                return readings[min(mark)]
            both = " or ".join(f"{value:g}" for value in sorted(values))
            raise InputError(
                f"{text(cell)!r} is ambiguous: {both}? Drop the grouping, or add a decimal"
            )

        return number

    def records(
        self, numeric: Iterable[str], optional: Iterable[str] = (), amounts: Iterable[str] = ()
    ) -> list[tuple[int, dict[str, Any]]]:
        """The rows that can be read, by role. A blank optional cell is left out."""
        rows = [(n, row) for n, row in self.rows() if any(map(text, row))]
        cells = {role: {row[place] for _, row in rows} for role, place in self.places.items()}
        self._refuse_unusable_cells(amounts, set().union(*cells.values()))
        numeric, optional = set(numeric) & self.places.keys(), set(optional)
        read, result = self.number_reader({role: cells[role] for role in numeric}), []
        for number, row in rows:
            if self._is_total(number, row, next(iter(self.places))):
                continue
            record: dict[str, Any] = {}
            before = self._count
            for role, place in self.places.items():
                if cell := text(row[place]):
                    with self.checking(number, role):
                        record[role] = read(role, row[place]) if role in numeric else cell
                elif role not in optional:
                    self.complain(number, role, "is empty")
            if self._count == before:
                result.append((number, record))
        if not rows and not self._count:
            raise InputError(f"{self.name} has no rows below its header.")
        return result
