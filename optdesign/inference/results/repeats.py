"""Signs that a table of results has the same units twice, or rows that are no survey units."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from optdesign.errors import InputError
from optdesign.tables import numbers
from optdesign.tables.names import phrase
from optdesign.tables.table import Table
from optdesign.tables.words import WORDS, fold

_UNIT_ID = re.compile(
    r"((person|participant|individual|subject|patient|sample|specimen|pool|record) ?)?id|barcode"
)
_CONTROL = re.compile(r"(pos|neg)\w*[\W_]*(control|ctrl)|calibrator", re.IGNORECASE)


def check_subtotals(table: Table, amounts: Sequence[str]) -> None:
    """Refuse a level, such as the sex "All", whose counts are always the sum of the others'.

    `amounts` are the roles of the columns that hold counts.
    """
    keys = [place for role, place in table.places.items() if role not in amounts]
    named = {table.places.get(role) for role in ("stratum", "pattern")}
    counts = {role: [*map(_count, table.column(table.places[role]))] for role in amounts}
    for place in [*keys, *table.others[:20]]:
        levels = table.column(place)
        if place in named or not 3 <= len(set(levels)) <= 200:
            continue
        cells: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
        rest = [table.column(key) for key in keys if key != place]
        for role, own in counts.items():
            for level, count, *cell in zip(levels, own, *rest):
                cells[role, *cell][level] += count
        for level in sorted(set(levels)):
            if numbers.readings(level) or WORDS.get(fold(level)) is not None:
                continue
            shared = [own for own in cells.values() if own[level] and len(own) > 1]
            adds_up = all(2 * own[level] == own.total() for own in shared)
            if not adds_up or sum(len(own) > 2 and own[level] > 5 for own in shared) < 2:
                continue
            finding = (
                f"{table.name}: the rows where {table.label(place)} is {level!r} are the sums of "
                "other rows, so they look like totals"
            )
            # Two patterns of the same size can add up so, where one of them lacks an assay.
            if place not in keys or fold(level) not in WORDS:
                raise InputError(f"{finding}. Delete them.")
            table.warnings.append(f"{finding}, but were read as units with a missing cell.")


def _count(cell: str) -> int:
    """Zero for a cell that is no count, which is refused later."""
    return next((int(x) for x in numbers.readings(cell).values() if x.is_integer()), 0)


def warnings(table: Table, counted: bool) -> Iterator[str]:
    """About ids and controls. `counted` if a row may stand for several units."""
    strata = table.column(table.places["stratum"]) if "stratum" in table.places else None
    unconfirmed = "count" in table.places.keys() - table.layout.columns.keys()
    for place in table.others[:200]:
        cells, header = table.column(place), table.label(place)
        if control := min(filter(_CONTROL.search, set(cells)), default=None):
            yield f"{control!r} in {header} looks like a control, but its row was read as a unit."
        if not _UNIT_ID.fullmatch(phrase(header)):
            continue
        ids = Counter(pair for pair in zip(cells, strata or cells) if pair[0] not in ("", "NA"))
        twice = [name for (name, _), times in ids.items() if times > 1]
        if twice and not counted:
            yield (
                f"{header} has {twice[0]!r} in more than one row, but each row was read as a unit "
                "of its own."
            )
        elif counted and unconfirmed and len(ids) >= max(20, 0.9 * len(cells)):
            name = table.label(table.places["count"])
            yield (
                f"{name} was read as the number of units in each row, although {header} tells the "
                f"rows apart. To confirm, {table.layout.cure('count', name)}; if each row is one "
                "unit, give count = false there."
            )
