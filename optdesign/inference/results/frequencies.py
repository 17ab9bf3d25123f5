"""Whether a table has a row for each unit, or a column that says how many units a row is."""

import math
import re
import unicodedata

from optdesign.errors import InputError, listed
from optdesign.tables import numbers
from optdesign.tables.names import phrase
from optdesign.tables.table import Table

_UNITS = (
    r"people|persons?|participants?|individuals?|subjects?|patients?|samples?|units?|pools?"
    r"|cases?|obs\w*|tested"
)
_PLAIN = re.compile(r"counts?( of .*)?|freq|frequency|frequencies")
_LIKELY = re.compile(
    rf"(n|no|nr|num|number|total|tot|count|tally)( of)?( ?({_UNITS}))?|({_UNITS})( count)?"
)
_SINGULAR = re.compile(r"person|participant|individual|subject|patient|sample|unit|pool|case|obs")
_IDENTIFIER = re.compile(r"\b(id|identifier|name|barcode|serial|specimen|code|row|index)\b")
_COVARIATE = re.compile(
    r"\b(age|years?|months?|weeks?|days?|date|sex|gender|\w*weight|wt|height|ct|od|titre|titer|visit"
    r"|round|wave|cluster|village|household|site|stratum|district|region|size|dose)\b"
)
_SHARE = re.compile(r"\b(percent\w*|pct|prop\w*|share)\b")


def find(table: Table, categorical: bool) -> dict[int, str]:
    """Give the table its column `count`, if it has one; return doubts about the other columns.

    A column of another name is the count where the table has the form of a cross-tabulation: no
    two rows are alike but for that column, and nothing identifies a person. `categorical` is false
    where the columns in use hold measurements, by which rows differ anyway.
    """
    if "count" in table.places or "count" in table.layout.columns:
        return {}
    others = table.others[:200]
    words = {place: phrase(table.header[place]) for place in others}
    numeric = {place: own for place in others if (own := _numbers(table.column(place)))}
    whole = [place for place, own in numeric.items() if all(map(_may_be_count, own))]
    if len(plain := [place for place in numeric if _PLAIN.fullmatch(words[place])]) == 1:
        table.places["count"] = plain[0]
        return {}

    serial = {place for place in whole if _is_serial(table.column(place))}
    people = any(_identifies(table.column(place), words[place], place in whole) for place in others)
    candidates = [
        place
        for place in whole
        if place not in serial
        and not (_COVARIATE.search(words[place]) or _SHARE.search(words[place]))
        and not _identifies(table.column(place), words[place], True)
    ]
    named = plain or [place for place in candidates if _LIKELY.fullmatch(words[place])]
    suspects = named or ([] if people else candidates)
    if not suspects:  # shares are not whole, and counts of ids may keep the name of the ids
        rest = [place for place in numeric.keys() - serial if not _COVARIATE.search(words[place])]
        if not (categorical and rest and len(table.head) > 2 and _is_crossed(table, [])):
            return {}
        return {
            place: _advice(table, place) if place in whole else "counts, which must be whole"
            for place in rest
        }
    crossed = _is_crossed(table, [place for place in others if place not in {*suspects, *serial}])
    header, advice = table.label(suspects[0]), _advice(table, suspects[0])
    if not (categorical or named):
        return dict.fromkeys(suspects if crossed else [], advice)
    if crossed and len(suspects) == 1 and (table.header[suspects[0]] or named):
        table.places["count"] = suspects[0]
        if not named:
            table.warnings.append(
                f"{table.name}: the column {header!r} was read as the number of units in each row, "
                f"as no two rows are alike. To confirm, {table.layout.cure('count', header)}; if "
                "each row is one unit, give count = false there."
            )
        return {}
    if crossed or (named and not people and not _is_distinct(table.column(suspects[0]), 20)):
        summed = ", after adding up any others that hold counts" if suspects[1:] else ""
        raise InputError(
            f"{table.name} may have a row for each unit, or give their number in the column "
            f"{listed((repr(table.label(place)) for place in suspects), separator=' or ')}. Name "
            f"that column{summed}; or give count = false if each row is one unit:"
            + table.layout.advice(columns={"count": header})
        )
    return dict.fromkeys(named, advice)


def _advice(table: Table, place: int) -> str:
    return f"counts: to use it, {table.layout.cure('count', table.label(place))}"


def _numbers(cells: list[str]) -> list[dict[str, float]]:
    """The readings of a column's numbers, if most cells are; the rest are refused later."""
    bare = (cell.partition("(")[0].strip() for cell in cells[:2000] if cell)  # as in "44 (5.4%)"
    written = {unicodedata.normalize("NFKC", cell) for cell in bare}
    found = [own for own in map(numbers.readings, written) if own]
    return found if 2 * len(found) >= len(written) else []


def _may_be_count(readings: dict[str, float]) -> bool:
    return any(value.is_integer() for value in readings.values())


def _is_serial(cells: list[str]) -> bool:
    """Whether a column just numbers the rows, from 0, 1, 101, 1001 and so on."""
    starts = (0, 1, *(10**power + one for power in range(2, 7) for one in (0, 1)))
    first = next((start for start in starts if str(start) == cells[0]), None)
    return first is not None and cells == [str(first + i) for i in range(len(cells))]


def _is_distinct(cells: list[str], least: int) -> bool:
    return len(set(cells)) == len(cells) >= least


def _identifies(cells: list[str], words: str, whole: bool) -> bool:
    """Whether a column tells people apart."""
    if _IDENTIFIER.search(words) or _SINGULAR.fullmatch(words):
        return _is_distinct(cells, 1)
    return not whole and _is_distinct(cells, 10) and not numbers.readings(cells[0])


def _is_crossed(table: Table, others: list[int]) -> bool:
    """Whether no two rows are alike, by the columns in use or by those and other categories."""
    used = [table.column(place) for place in table.places.values()]
    if len(set(zip(*used))) == len(table.head):
        return True
    # Any people differ in something. The cells of a cross-tabulation also fill most of its grid.
    factors = [own for own in map(table.column, others) if 2 * len(set(own)) <= len(own)]
    grid = len(set(zip(*used))) * math.prod(len(set(own)) for own in factors)
    return len(set(zip(*used, *factors))) == len(table.head) >= 0.7 * grid
