"""A model's options as columns of a strata table, such as `participant_cost` or `cost_RAT`."""

import copy
import inspect
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from optdesign.models.registry import registry
from optdesign.tables.names import key


class Column(NamedTuple):
    path: tuple[Any, ...]
    """The option's name, and the keys or places that lead to the number within it."""
    aliases: tuple[str, ...] = ()


@cache
def _defaults(factory: Any) -> dict[str, Any]:
    with suppress(ValueError):  # some built-in callables have no signature
        return {name: own.default for name, own in inspect.signature(factory).parameters.items()}
    return {}


def _with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    found = dict(_defaults(registry().find("model", options["name"])))
    for name, value in options.items():
        both = isinstance(value, Mapping) and isinstance(found.get(name), Mapping)
        found[name] = {**found[name], **value} if both else value
    return found


def columns(options: Mapping[str, Any], taken: Collection[str]) -> dict[str, Column]:
    """A column for each number among the options of the study's [model], given or by default."""
    used = set(map(key, taken))
    found = (own for name, value in _with_defaults(options).items() for own in _within(name, value))
    return {name: column for name, column in found if key(name) not in used}


def _within(option: str, value: Any) -> Iterator[tuple[str, Column]]:
    if _is_number(value) or value is None:
        yield option, Column((option,))
    elif isinstance(value, Mapping | list) and option != "targets":
        for place, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            name = item.get("name", place) if isinstance(item, Mapping) else place
            if not isinstance(name, str):
                continue
            if isinstance(item, Mapping) and "cost" in item:  # one of a panel's assays
                for field in (
                    field for field, own in item.items() if not isinstance(own, str | list)
                ):
                    yield f"{field}_{name}", Column((option, place, field), (f"{name}_{field}",))
            elif _is_number(item) or isinstance(item, Mapping):
                one = option.removesuffix("s")  # `costs` gives `cost_RAT`
                aliases = f"{option}_{name}", f"{name}_{one}", f"{name}_{option}"
                yield f"{one}_{name}", Column((option, place), aliases)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def changed(options: Mapping[str, Any], values: Mapping[Column, float]) -> dict[str, Any]:
    """The options that these values alter, each of them whole, as a stratum's `model`."""
    whole, result = _with_defaults(options), dict[str, Any]()
    for column, value in values.items():
        option, *rest = column.path
        number = int(value) if value.is_integer() else value
        if not rest:
            result[option] = number
            continue
        given = dict(whole[option]) if isinstance(whole[option], Mapping) else whole[option]
        holder = result.setdefault(option, copy.deepcopy(given))
        for step in rest[:-1]:
            holder = holder[step]
        holder[rest[-1]] = number
    return result
