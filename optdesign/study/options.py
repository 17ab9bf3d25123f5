"""A model's options as columns of a strata table, such as `participant_cost` or `cost_RAT`."""

import copy
import inspect
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from optdesign.models.registry import registry
from optdesign.tables.names import name_key


class Column(NamedTuple):
    """A number among a model's options that a stratum may set."""

    path: tuple[Any, ...]
    """The option's name, and the keys or places that lead to the number within it."""
    aliases: tuple[str, ...] = ()


@cache
def _defaults(factory: Any) -> dict[str, Any]:
    with suppress(ValueError):  # some built-in callables have no signature
        parameters = inspect.signature(factory).parameters
        return {name: parameter.default for name, parameter in parameters.items()}
    return {}


def _with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options laid over the model's defaults; a mapping is laid over entry by entry."""
    found = dict(_defaults(registry().find("model", options["name"])))
    for name, value in options.items():
        if isinstance(value, Mapping) and isinstance(found.get(name), Mapping):
            value = {**found[name], **value}
        found[name] = value
    return found


def columns(options: Mapping[str, Any], taken: Collection[str]) -> dict[str, Column]:
    """A column for each number among the options of the study's [model], given or by default."""
    taken_keys = set(map(name_key, taken))
    found = {}
    for option, value in _with_defaults(options).items():
        for name, column in _columns_within(option, value):
            if name_key(name) not in taken_keys:
                found[name] = column
    return found


def _columns_within(option: str, value: Any) -> Iterator[tuple[str, Column]]:
    """The name and the column for the option itself, or for each of its named entries."""
    if _is_number(value) or value is None:
        yield option, Column((option,))
    elif isinstance(value, Mapping | list) and option != "targets":
        entries = value.items() if isinstance(value, Mapping) else enumerate(value)
        for place, item in entries:
            name = item.get("name", place) if isinstance(item, Mapping) else place
            if not isinstance(name, str):
                continue
            if isinstance(item, Mapping) and "cost" in item:  # one of a panel's assays
                for field, setting in item.items():
                    if not isinstance(setting, str | list):
                        path = (option, place, field)
                        yield f"{field}_{name}", Column(path, (f"{name}_{field}",))
            elif _is_number(item) or isinstance(item, Mapping):
                singular = option.removesuffix("s")  # `costs` gives `cost_RAT`
                aliases = (f"{option}_{name}", f"{name}_{singular}", f"{name}_{option}")
                yield f"{singular}_{name}", Column((option, place), aliases)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def changed(options: Mapping[str, Any], values: Mapping[Column, float]) -> dict[str, Any]:
    """The options that these values alter, each of them whole, as a stratum's `model`."""
    whole = _with_defaults(options)
    result: dict[str, Any] = {}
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
