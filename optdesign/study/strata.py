"""A table of strata, with each one's belief and model options."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from optdesign import validate
from optdesign.criteria.stratified import MAX_STRATA
from optdesign.errors import InputError
from optdesign.models.base import ParametricModel, schema_of
from optdesign.models.regions import Box
from optdesign.numerics.domain import Domain
from optdesign.study import options as model_options
from optdesign.tables import numbers, reader, review
from optdesign.tables.layout import STRATUM, Layout
from optdesign.tables.names import key, phrase
from optdesign.tables.table import Table

_CHECKS: dict[str, Callable[[str, Any], float]] = {
    "population": validate.positive,
    "design_effect": validate.positive,
    "size": validate.whole,
    "response_rate": partial(validate.proportion, zero=False),
}
_ALIASES = {
    "stratum": (*STRATUM, *(f"{word} name" for word in ("stratum", *STRATUM))),
    "population": ("pop", "total population", "population size", "inhabitants"),
    "design_effect": ("deff", "design effect deff", "deff design effect"),
}
_TELLING = {
    **review.DESIGN_EFFECT,
    **review.WEIGHTS,
    **review.COSTS,
    r"sensitivity|specificity|sens|spec|se|sp": "a test's accuracy",
    r"response|nonresponse|refusals?|participation": "a response rate",
    r"\w*prevalence|guess|positivity": "a guess",
    r"size|margin|precision|sample|n|limit|cap": "a size, a limit or a margin",
    r"target": "a target",
}


def read(
    path: Path,
    model: ParametricModel,
    options: Mapping[str, Any],
    shared: bool,
    how: Mapping[str, Any],
) -> tuple[list[dict[str, Any]], list[review.Reading]]:
    """Entries as in [[strata]], and the account of each sheet.

    Args:
        model: The study's model, built from `options`.
        shared: Whether the study has a belief of its own, so that the table needs none.
        how: The study's [strata_table].
    """
    domain = schema_of(model).domain
    ends = [f"{name}_{end}" for end in ("low", "high") for name in domain.names]
    roles = ["stratum", *_CHECKS, *domain.names, *ends]
    columns = model_options.columns(options, taken=roles)
    aliases = {role: _ALIASES.get(role, ()) for role in roles}
    aliases |= {name: column.aliases for name, column in columns.items()}
    layout = Layout(aliases, "strata_table").told(how.get("columns"), how.get("sheet"))
    entries, readings, seen = [], [], dict[str, str]()
    for table in reader.read(path, layout, MAX_STRATA):
        believed = _keep(table, domain, ends, shared)
        optional = table.places.keys() - {"stratum", "population", *believed}
        rows = table.records(table.places.keys() - {"stratum"}, optional, ["population", "size"])
        for number, row in rows:
            entry = _entry(table, number, row, domain, ends)
            here = f"row {number}" + (f" of {table.name}" if layout.sheets[1:] else "")
            if (first := seen.setdefault(entry["name"].casefold(), here)) != here:
                table.complain(number, "stratum", f"{entry['name']}: duplicate of {first}")
            if own := {columns[name]: row[name] for name in columns if name in row}:
                entry["model"] = model_options.changed(options, own)
            entries.append(entry)
        _refuse_total(table, rows)
        table.finish()
        readings.append(review.account(table, _TELLING, _doubts(table, model)))
    return entries, readings


def _keep(table: Table, domain: Domain, ends: list[str], shared: bool) -> list[str]:
    """Settle the columns, and return those of the belief that every row must fill in."""
    names = list(domain.names)
    boxed, guessed = (any(c in table.places for c in group) for group in (ends, names))
    for place in table.others:
        words, _, last = phrase(table.header[place]).rpartition(" ")
        if re.fullmatch(r"min\w*|max\w*|lo|hi|lower|upper|lb|ub|from|to", last):
            for name in (name for name in names if key(name) == key(words) and not boxed):
                raise InputError(
                    f"{table.name} has the column {table.header[place]!r}, but the ends of a range "
                    f"are named {name}_low and {name}_high. Rename them for every parameter, or "
                    f"{table.layout.cure(f'{name}_low', table.header[place])}, and so on."
                )
    needed = ends if boxed else []
    if guessed or not (boxed or shared):
        needed = [*needed, *names]
    table.keep(["stratum", "population", *needed], table.layout.roles)
    review.refuse_misspelt(table, _CHECKS if boxed else [*_CHECKS, *names])
    return [] if boxed and guessed else needed


def _entry(
    table: Table, number: int, row: dict[str, Any], domain: Domain, ends: list[str]
) -> dict[str, Any]:
    entry = {"name": (name := row["stratum"])}
    for column in _CHECKS.keys() & row.keys():
        with table.checking(number, column, name):
            entry[column] = _CHECKS[column](column, row[column])
    if table.places.keys() & {*domain.names, *ends}:
        bounds = zip(domain.names, domain.low, domain.high)
        outside = (n for n, low, high in bounds if not low <= row.get(n, low) <= high)
        with table.checking(number, ", ".join(outside), name):
            entry |= _belief(row, domain, ends)
    return entry


def _belief(row: dict[str, Any], domain: Domain, ends: list[str]) -> dict[str, Any]:
    guess = {name: row[name] for name in domain.names if name in row}
    if not any(end in row for end in ends):
        return {"guess": domain.point(guess, "the guess")}
    if guess or not all(end in row for end in ends):
        raise InputError("give either a guess, or a low and a high end, for every parameter")
    low, high = ({n: row[f"{n}_{end}"] for n in domain.names} for end in ("low", "high"))
    domain.point(Box(low, high).low, "the low ends")
    return {"region": {name: [low[name], high[name]] for name in domain.names}}


def _refuse_total(table: Table, rows: list[tuple[int, dict[str, Any]]]) -> None:
    """The first or the last row may be a total under another name."""
    everyone = sum(row["population"] for _, row in rows)
    for number, row in rows[:: max(len(rows) - 1, 1)]:
        # Round numbers and short tables can add up like this by chance.
        is_round = row["population"] % (100 if len(rows) > 4 else 10) == 0
        unlikely = len(rows) > 2 and row["population"] > 1000 and not is_round
        if unlikely and abs(2 * row["population"] - everyone) < 1:
            cause = "its population is the sum of the others, so it looks like a total; delete it"
            table.complain(number, "stratum", f"{row['stratum']}: {cause}")


def _doubts(table: Table, model: ParametricModel) -> dict[int, str]:
    """Ignored columns that look like guesses, where the table gives none."""
    names, found = schema_of(model).domain.names, {}
    if any(role.removesuffix("_low") in names for role in table.places):
        return {}
    targets = {key(name) for name in model.targets}
    for place in table.others[:500]:
        cells = [numbers.readings(cell).values() for cell in set(table.column(place)[:200]) if cell]
        shares = bool(cells) and all(any(0 <= x <= 1 for x in own) for own in cells)
        shares = shares and any(x % 1 for own in cells for x in own)
        told = any(re.search(rf"\b({word})\b", phrase(table.header[place])) for word in _TELLING)
        if key(table.header[place]) in targets or (shares and not told):
            found[place] = f"guesses: those need a column for each of {', '.join(names)}"
    return found
