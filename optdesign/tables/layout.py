"""Which columns a kind of table has, and what the user says about where they are."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from optdesign import validate
from optdesign.errors import InputError, listed, unknown
from optdesign.tables.names import key, text

STRATUM = ("strata", "district", "region", "area", "province", "state", "county", "zone")
"""Other names for the column `stratum`."""


@attrs.frozen
class Layout:
    """A column has a role, such as `stratum`, and is found by that name or by an alias."""

    roles: Mapping[str, Sequence[str]]
    section: str | None = None
    """The study file's table that takes `columns` and `sheet`, if one does."""
    columns: Mapping[str, str | None] = attrs.field(factory=dict)
    """The user's header for a role; None for a role that has no column."""
    sheets: tuple[str, ...] = ()
    weak: frozenset[str] = frozenset()
    """Roles whose names also occur as cells, and so do not mark a row as the header."""

    def told(self, columns: Any, sheet: Any) -> "Layout":
        """With the user's `columns` and `sheet`."""
        by_key = {key(alias): role for role, own in self.roles.items() for alias in own}
        by_key |= {key(role): role for role in self.roles}
        chosen: dict[str, str | None] = {}
        for name, header in validate.mapping("columns", {} if columns is None else columns).items():
            role = name if name in self.roles else by_key.get(key(name))
            if role is None:
                raise unknown("key in columns:", name, self.roles)
            if role in chosen:
                raise InputError(f"columns names a column for {role} twice.")
            if not isinstance(header, str | int | None) or header in ("", " ") or header is True:
                raise InputError(
                    f"In columns, {name} must be a header, not {validate.brief(header)}."
                )
            chosen[role] = None if header is False else text(header) or None
        if headers := [header for header in chosen.values() if header]:
            validate.distinct("the headers in columns", headers)
        given = [] if sheet is None else [sheet] if isinstance(sheet, int) else sheet
        sheets = tuple(text(name) for name in validate.several("sheet", given))
        if sheet is not None:
            validate.distinct("sheets", [name.casefold() for name in sheets])
        return attrs.evolve(self, columns=chosen, sheets=sheets)

    def find(self, header: Sequence[str]) -> dict[str, list[int]]:
        """The places that each role could have: by the user's word, its name, or an alias."""
        keys = [key(cell) or cell for cell in header]
        found: dict[str, list[int]] = {}
        for role, name in self.columns.items():
            exact = [i for i, cell in enumerate(header) if (cell or f"column {i + 1}") == name]
            found[role] = exact or [i for i, own in enumerate(keys) if name and own == key(name)]
        free = set(range(len(header))).difference(*found.values())
        for role in self.roles.keys() - found.keys():
            # A cell that is exactly another role's name is not this one's in another letter case.
            alike = (
                i for i in free if keys[i] == (key(role) or role) and header[i] not in self.roles
            )
            found[role] = sorted({*alike, *(i for i in free if header[i] == role)})
        free = free.difference(*found.values())
        for role, aliases in self.roles.items():
            if not found[role] and role not in self.columns:
                known = set(map(key, aliases))
                found[role] = sorted(i for i in free if keys[i] in known)
                free -= set(found[role])
        return {role: found[role] for role in self.roles if found[role]}

    def score(self, row: Sequence[str]) -> tuple[int, int]:
        """How well a row serves as the header: roles that are named outright, and then all."""
        found = self.find(row)
        named = [r for r, at in found.items() if key(row[at[0]]) == key(r) and r not in self.weak]
        return len({*named, *found.keys() & self.columns.keys()}), len(found)

    def advice(self, **options: Any) -> str:
        """The lines to add, as they go in a study file."""
        lines = [f"[{self.section}]", *(f"{name} = {toml(v)}" for name, v in options.items())]
        return "\n    ".join(["", *lines])

    def cure(self, role: str, header: str = "its header") -> str:
        """How to name a column, as a sentence that may be wrapped."""
        if self.section is None:
            return f"name that column {role}"
        return f"add columns = {toml({role: header})} under [{self.section}]"

    def missing(self, name: object, roles: Sequence[str], header: Sequence[str]) -> InputError:
        seen = listed(filter(None, header), 30)
        message = f"{name} has no column {listed(roles)}. Its header reads: {seen}."
        if self.section is not None:
            lines = self.advice(columns=dict.fromkeys(roles[:4], "its header"))
            message += f" If it has another name there, say so:{lines}"
        return InputError(message)


def toml(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (
            f"{name if name.isascii() and name.isidentifier() else toml(name)} = {toml(own)}"
            for name, own in value.items()
        )
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
