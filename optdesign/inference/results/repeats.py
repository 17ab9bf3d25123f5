"""Signs that a table of results has the same units twice, or rows that are no survey units."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

from optdesign.errors import InputError
from optdesign.inference.results import identifiers
from optdesign.tables import numbers
from optdesign.tables.names import as_words
from optdesign.tables.table import Table
from optdesign.tables.words import WORDS, normalise

_CONTROL = re.compile(r"(pos|neg)\w*[\W_]*(control|ctrl)|calibrator", re.IGNORECASE)
_DISTINCT_IDS = 0.9  # of the rows: with so many different ids, each row is probably one unit


def check_subtotals(table: Table, amounts: Sequence[str]) -> None:
    """Refuse a factor's level, such as the sex "All", whose counts are the sums of the others'.

    `amounts` are the roles of the columns that hold counts.
    """
    factors = [
        place for role, place in (table.places | table.labels).items() if role not in amounts
    ]
    exempt = {table.places.get("stratum"), table.places.get("pattern")}
    counts = {role: [*map(_count, table.column(table.places[role]))] for role in amounts}
    for place in [*factors, *table.unused_places[:20]]:
        levels = table.column(place)
        if place in exempt or not 3 <= len(set(levels)) <= 200:
            continue
        # The counts by level, for each amount and each combination of the other factors.
        groups: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
        other_factors = [table.column(other) for other in factors if other != place]
        for role, column in counts.items():
            for level, count, *combination in zip(levels, column, *other_factors):
                groups[role, *combination][level] += count
        for level in sorted(set(levels)):
            if not _is_subtotal(level, groups.values()):
                continue
            finding = (
                f"{table.name}: the rows where {table.label(place)} is {level!r} are the sums of "
                "other rows, so they look like totals"
            )
            # Two patterns of the same size can add up so, where one of them lacks an assay.
            if place not in factors or normalise(level) not in WORDS:
                raise InputError(f"{finding}. Delete them.")
            table.warnings.append(f"{finding}, but were read as units with a missing cell.")


def _is_subtotal(level: str, groups: Collection[Counter[str]]) -> bool:
    """Whether its count is the sum of the other levels' in every group, too often for chance."""
    if numbers.is_number(level) or WORDS.get(normalise(level)) is not None:
        return False
    shared = [group for group in groups if group[level] and len(group) > 1]
    adds_up = all(2 * group[level] == group.total() for group in shared)
    return adds_up and sum(len(group) > 2 and group[level] > 5 for group in shared) >= 2


def _count(cell: str) -> int:
    """Zero for a cell that is no count, which is refused later."""
    return next((int(x) for x in numbers.interpretations(cell).values() if x.is_integer()), 0)


def warnings(table: Table, counted: bool) -> Iterator[str]:
    """About ids and controls. `counted` if a row may stand for several units."""
    strata = table.column(table.places["stratum"]) if "stratum" in table.places else None
    count_is_unconfirmed = "count" in table.places and "count" not in table.layout.columns
    for place in table.unused_places[:200]:
        cells = table.column(place)
        header = table.label(place)
        if control := min(filter(_CONTROL.search, set(cells)), default=None):
            yield f"{control!r} in {header} looks like a control, but its row was read as a unit."
        if not identifiers.is_unit_id(as_words(header)):
            continue
        with_strata = zip(cells, strata or [""] * len(cells))  # strata may use the same ids
        ids = Counter((name, stratum) for name, stratum in with_strata if name not in ("", "NA"))
        repeated = [name for (name, _), times in ids.items() if times > 1]
        if repeated and not counted:
            yield (
                f"{header} has {repeated[0]!r} in more than one row, but each row was read as a "
                "unit of its own."
            )
        elif counted and count_is_unconfirmed and len(ids) >= max(20, _DISTINCT_IDS * len(cells)):
            name = table.label(table.places["count"])
            yield (
                f"{name} was read as the number of units in each row, although {header} tells the "
                f"rows apart. To confirm, {table.layout.how_to_name('count', name)}; if each row "
                "is one unit, give count = false there."
            )
