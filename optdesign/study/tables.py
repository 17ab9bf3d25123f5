"""The tables that go with a study: strata, scenarios and plans."""

from pathlib import Path
from typing import Any

from optdesign import validate
from optdesign.criteria.base import Criterion
from optdesign.errors import InputError, unknown
from optdesign.models.domain import Domain
from optdesign.models.regions import Box, Scenarios
from optdesign.tables import reader

_OPTIONAL = ("design_effect", "size", "response_rate")


def strata(path: Path, domain: Domain, shared: bool) -> list[dict[str, Any]]:
    """Entries as in [[strata]]. If the study has a `shared` belief, the table needs none."""
    names = list(domain.names)
    lows, highs = ([f"{name}_{end}" for name in names] for end in ("low", "high"))
    numeric = ["population", *_OPTIONAL, *names, *lows, *highs]
    table = reader.read(path, ["stratum", *numeric])
    boxed, guessed = (any(c in table.places for c in group) for group in (lows + highs, names))
    table.require(
        [
            "stratum",
            "population",
            *(lows + highs) * boxed,
            *names * (guessed or not (boxed or shared)),
        ]
    )
    table.suspect([*_OPTIONAL, *names])
    rows = table.records(numeric, [*_OPTIONAL, *(names + lows + highs) * (boxed and guessed)])
    entries, seen = [], dict[str, int]()
    total = sum(row["population"] for _, row in rows)
    for number, row in rows:
        name, column = row["stratum"], "stratum"
        try:
            if (first := seen.setdefault(name.casefold(), number)) != number:
                raise InputError(f"duplicate of row {first}")
            if (
                len(rows) > 4
                and total > 2000
                and abs(2 * row["population"] - total) < 1
                and number in (rows[0][0], rows[-1][0])
                and row["population"] % 100
            ):
                raise InputError(
                    "its population is the sum of the others, so it looks like a total; delete "
                    "the row"
                )
            entry = {"name": name}
            for column in ("population", *_OPTIONAL):
                if column in row:
                    entry[column] = validate.positive(column, row[column])
            if (column := "size") in row:
                validate.whole(column, row[column])
            if (column := "response_rate") in row:
                validate.proportion(column, row[column])
            column = ", ".join(
                n for n, a, b in zip(names, domain.low, domain.high) if not a <= row.get(n, a) <= b
            )
            if any(c in row for c in lows + highs):
                if any(c in row for c in names) or not all(c in row for c in lows + highs):
                    raise InputError(
                        "give either a guess, or a low and a high end, for every parameter"
                    )
                low, high = ({n: row[c] for n, c in zip(names, end)} for end in (lows, highs))
                Box(low, high)
                domain.point(low, "the low ends")
                entry["region"] = {n: [low[n], high[n]] for n in names}
            elif guessed:
                entry["guess"] = domain.point({n: row[n] for n in names if n in row}, "the guess")
            entries.append(entry)
        except InputError as error:
            table.complain(number, column, f"{name}: {error}")
    table.finish()
    return entries


def scenarios(path: Path, domain: Domain) -> Scenarios:
    columns = [*domain.names, "weight"]
    table = reader.read(path, columns)
    table.require(domain.names)
    table.suspect(["weight"])
    points, weights = [], []
    for number, row in table.records(columns):
        try:
            points.append(domain.point([row[name] for name in domain.names], "this scenario"))
            weights.append(
                1
                if "weight" in domain.names
                else validate.positive("weight", row.get("weight", 1), zero=True)
            )
        except InputError as error:
            table.complain(number, None, str(error))
    table.finish()
    return Scenarios(points, weights)


def plan(path: Path, criterion: Criterion) -> dict[str, Any]:
    """Counts, as `evaluate` takes them."""
    schemas = {part.name: part.criterion.model._schema for part in criterion._parts()}
    units = [str(part.criterion.model.unit) for part in criterion._parts()]
    amounts = list(dict.fromkeys(["participants", "count", *units]))
    table = reader.read(path, ["stratum", "pattern", *amounts])
    amount = next((column for column in amounts if column in table.places), amounts[0])
    if "stratum" in table.places and None in schemas:
        raise InputError(f"{path} has a column stratum, but the study has no strata; add --strata.")
    columns = ["stratum"] * (None not in schemas) + ["pattern", amount]
    table.require(columns)
    table.places = {column: table.places[column] for column in columns}
    stratum_of = reader.finder(name for name in schemas if name)
    patterns = {
        key: reader.finder(s.names) for key, s in {id(s): s for s in schemas.values()}.items()
    }
    counts: dict[Any, dict[str, float]] = {name: {} for name in schemas}
    for number, row in table.records([amount]):
        column = "stratum"
        try:
            if (name := stratum_of(row["stratum"]) if "stratum" in row else None) not in schemas:
                raise unknown("stratum", row["stratum"], map(str, schemas))
            column, schema = "pattern", schemas[name]
            pattern = schema.names[
                schema.index(patterns[id(schema)](row["pattern"]) or row["pattern"])
            ]
            if pattern in counts[name]:
                raise InputError(f"{pattern} is listed twice")
            column = amount
            counts[name][pattern] = validate.positive("A count", row[amount], zero=True)
        except InputError as error:
            table.complain(number, column, str(error))
    table.finish()
    return counts.get(None, counts)
