"""What was read from a table and what was not; and which ignored columns could matter."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs

from optdesign.errors import InputError, listed
from optdesign.tables.names import key, phrase
from optdesign.tables.table import Table

# Words in a header, and what a column of that name would hold.
DESIGN_EFFECT = {r"deff|deft|design ?eff\w*|icc|^de$|vif|inflation": "a design effect"}
WEIGHTS = {r"\w*weights?(?! (in )?(kg|lbs?)$)|wt|wgt|wts|pw|ipw": "weights"}
COSTS = {r"costs?|prices?|fees?|tariffs?|budgets?|transport|travel|rs|inr|usd|eur|gbp": "costs"}
STRATA = {
    r"strat(um|a)|districts?|regions?|areas?|provinces?|states?|county|zones?": "strata",
}


@attrs.frozen
class Reading:
    """The account of one table that every report gives."""

    name: str
    used: dict[str, str]  # the header for each role
    ignored: list[str]
    other_sheets: list[str]
    notes: list[str]
    warnings: list[str]

    def __str__(self) -> str:
        used = (
            name if key(name) == key(role) else f"{name} (as {role})"
            for role, name in self.used.items()
        )
        account = (
            f"{self.name}: used {listed(used, 40)}; ignored {listed(self.ignored, 40) or 'none'}"
        )
        if self.other_sheets:
            account += f"; sheets not read: {listed(self.other_sheets)}"
        return "; ".join([account, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        return attrs.asdict(self, filter=lambda field, _: field.name != "warnings")


def facts(readings: Sequence[Reading]) -> list[tuple[str, str]]:
    return [("" if i else "columns", str(reading)) for i, reading in enumerate(readings)]


def account(table: Table, telling: Mapping[str, str], doubts: Mapping[int, str] = {}) -> Reading:
    """Warn of each ignored column that has a `telling` word, or is among the `doubts` by place."""
    warnings = list(table.warnings)
    for place in table.others:
        words = phrase(table.header[place])
        kinds = (kind for word, kind in telling.items() if re.search(rf"\b({word})\b", words))
        if kind := doubts.get(place) or next(kinds, None):
            warnings.append(
                f"{table.name}: the column {table.label(place)!r} was ignored, but may hold {kind}."
            )
    used = {role: table.label(place) for role, place in table.places.items()}
    return Reading(
        table.name,
        used,
        [*map(table.label, table.others)],
        table.other_sheets,
        sorted(table.notes),
        warnings,
    )


def refuse_misspelt(table: Table, optional: Iterable[str]) -> None:
    """Refuse a column that looks like a misspelling of an absent one: it would be lost."""
    for role in optional:
        if role in table.places or role in table.layout.columns:
            continue
        for place in table.others[:500]:
            wanted, seen = key(role), key(table.header[place])
            if difflib.SequenceMatcher(None, wanted, seen[:100]).ratio() > 0.86 or (
                len(seen) > 2 and wanted.endswith(seen) and 2 * len(seen) > len(wanted)
            ):
                raise InputError(
                    f"{table.name} has no column {role}, but has {table.header[place]!r}. If that "
                    f"is it, {table.layout.cure(role, table.header[place])}; if not, rename it."
                )
