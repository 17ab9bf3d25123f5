"""The tables that go with a study: strata, scenarios and plans."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from optdesign import validate
from optdesign.criteria.base import Criterion
from optdesign.errors import InputError
from optdesign.models.domain import Domain
from optdesign.models.regions import Box, Scenarios
from optdesign.tables import reader

_CHECKS: dict[str, Callable[[str, Any], float]] = {
    "population": validate.positive,
    "design_effect": validate.positive,
    "size": validate.whole,
    "response_rate": partial(validate.proportion, zero=False),
}


def strata(path: Path, domain: Domain, shared: bool) -> list[dict[str, Any]]:
    """Entries as in [[strata]]. If the study has a `shared` belief, the table needs none."""
    names = list(domain.names)
    ends = [f"{name}_{end}" for end in ("low", "high") for name in names]
    numeric = [*_CHECKS, *names, *ends]
    table = reader.read(path, ["stratum", *numeric])
    boxed, guessed = (any(c in table.places for c in group) for group in (ends, names))
    table.require(
        ["stratum", "population", *ends * boxed, *names * (guessed or not (boxed or shared))]
    )
    table.suspect([*_CHECKS, *names])
    rows = table.records(numeric, [*list(_CHECKS)[1:], *(names + ends) * (boxed and guessed)])
    entries, seen = [], dict[str, int]()
    for number, row in rows:
        entry = {"name": (name := row["stratum"])}
        if (first := seen.setdefault(name.casefold(), number)) != number:
            table.complain(number, "stratum", f"{name}: duplicate of row {first}")
        for column in _CHECKS.keys() & row.keys():
            with table.checking(number, column, name):
                entry[column] = _CHECKS[column](column, row[column])
        outside = (
            n for n, a, b in zip(names, domain.low, domain.high) if not a <= row.get(n, a) <= b
        )
        with table.checking(number, ", ".join(outside), name):
            entries.append(entry | (_belief(row, domain, ends) if boxed or guessed else {}))
    for number, row in rows[:: max(len(rows) - 1, 1)]:  # the first and the last
        if _is_total(row["population"], [other["population"] for _, other in rows]):
            cause = "its population is the sum of the others, so it looks like a total; delete it"
            table.complain(number, "stratum", f"{row['stratum']}: {cause}")
    table.finish()
    return entries


def _belief(row: dict[str, Any], domain: Domain, ends: list[str]) -> dict[str, Any]:
    guess = {name: row[name] for name in domain.names if name in row}
    if not any(end in row for end in ends):
        return {"guess": domain.point(guess, "the guess")}
    if guess or not all(end in row for end in ends):
        raise InputError("give either a guess, or a low and a high end, for every parameter")
    low, high = ({n: row[f"{n}_{end}"] for n in domain.names} for end in ("low", "high"))
    domain.point(Box(low, high).low, "the low ends")
    return {"region": {name: [low[name], high[name]] for name in domain.names}}


def _is_total(population: float, everyone: list[float]) -> bool:
    """Round numbers and short tables can add up like this by chance."""
    unlikely = len(everyone) > 4 and population > 1000 and population % 100 != 0
    return unlikely and abs(2 * population - sum(everyone)) < 1


def scenarios(path: Path, domain: Domain) -> Scenarios:
    columns = [*domain.names, "weight"]
    table = reader.read(path, columns)
    table.require(domain.names)
    table.suspect(["weight"])
    points, weights = [], []
    for number, row in table.records(columns):
        with table.checking(number, None):
            points.append(domain.point([row.pop(name) for name in domain.names], "this scenario"))
            weights.append(validate.positive("weight", row.get("weight", 1), zero=True))
    table.finish()
    return Scenarios(points, weights)


def plan(path: Path, criterion: Criterion) -> dict[str, Any]:
    """Counts, as `evaluate` takes them."""
    models = {part.name: part.criterion._model for part in criterion._parts()}
    amounts = list(dict.fromkeys(["participants", "count", *(m.unit for m in models.values())]))
    table = reader.read(path, ["stratum", "pattern", *amounts])
    amount = next((column for column in amounts if column in table.places), amounts[0])
    if "stratum" in table.places and None in models:
        raise InputError(f"{path} has a column stratum, but the study has no strata; add --strata.")
    table.keep(["stratum"] * (None not in models) + ["pattern", amount])
    counts: dict[Any, dict[str, float]] = {name: {} for name in models}
    patterns = {name: model._schema.names for name, model in models.items()}
    for number, row, name, pattern in table.by_pattern(patterns, amount):
        if pattern in counts[name]:
            table.complain(number, "pattern", f"{pattern} is listed twice")
        with table.checking(number, amount):
            counts[name][pattern] = validate.positive("A count", row[amount], zero=True)
    table.finish()
    return counts.get(None, counts)
