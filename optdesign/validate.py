"""Checks on the plain values that users pass in.

Each check takes `what`, the subject of its message. It returns the value in a plain form, or
raises `InputError`.
"""

import copy
import math
import numbers
import reprlib
from collections import Counter
from collections.abc import Iterable, Iterator, KeysView, Mapping, Sequence, ValuesView
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from optdesign.errors import InputError, listed, unknown

Array = NDArray[Any]
T = TypeVar("T")

# Squares and products of numbers in this range neither overflow nor vanish.
SMALLEST = 1e-50
LARGEST = 1e50


def brief(value: object) -> str:
    """A repr that is short enough for a message."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def real(what: str, value: Any, *, infinite: bool = False) -> float:
    """A number, not a bool, of size at most LARGEST; or infinity, if `infinite`."""
    if type(value) in (float, int) and abs(value) <= LARGEST:
        return float(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number, not {brief(value)}.")
    number: Any = float(value) if isinstance(value, np.floating) else value
    if not (abs(number) <= LARGEST or (infinite and abs(number) == math.inf)):
        raise InputError(f"{what} must be a finite number below {LARGEST:g}, not {brief(value)}.")
    return float(value)


def positive(what: str, value: Any, *, zero: bool = False) -> float:
    """A number of at least SMALLEST; or of at least 0, if `zero`."""
    number = real(what, value)
    if number >= SMALLEST or (zero and number >= 0):
        return number
    if zero:
        need = "zero or more"
    elif number <= 0:
        need = "positive"
    else:
        need = f"above {SMALLEST:g}"
    raise InputError(f"{what} must be {need}, not {number:g}.")


def proportion(what: str, value: Any, *, zero: bool = True, one: bool = True) -> float:
    """A number between 0 and 1. `zero` and `one` say whether each end is allowed."""
    number = real(what, value)
    if not (SMALLEST < number < 1 or (zero and number == 0) or (one and number == 1)):
        opening = "[" if zero else "("
        closing = "]" if one else ")"
        hint = f" For {number:g}%, write {number / 100:g}." if 1 < number <= 100 else ""
        raise InputError(
            f"{what} must be a proportion in {opening}0, 1{closing}, not {number:g}.{hint}"
        )
    return number


def whole(what: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """A whole number from `least` to `most`; 3.0 counts as one."""
    number = real(what, value)
    if number != int(number) or not least <= number <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,.0f}"
        raise InputError(f"{what} must be a whole number {span}, not {brief(value)}.")
    return int(value)


def flag(what: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be true or false, not {brief(value)}.")
    return bool(value)


def label(what: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{what} must be text that is not empty, not {brief(value)}.")
    return str(value)


def instance(what: str, value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{what} must be of type {kind.__name__}, not {brief(value)}.")
    return value


def mapping(what: str, value: Any) -> dict[Any, Any]:
    """A new dict. A pandas Series will do, if no label is repeated."""
    if type(value) is dict:
        return value.copy()
    if not hasattr(value, "items"):  # duck-typed, to admit a pandas Series
        raise InputError(f"{what} must be a mapping by name, not {brief(value)}.")
    entries = dict(value.items())
    if hasattr(value, "index") and len(entries) < len(value.keys()):
        distinct(f"the entries of {what}", [str(key) for key in value.keys()])  # noqa: SIM118
    return entries


def named(labels: Iterable[Any]) -> bool:
    """Whether pandas labels are names, and not just the numbers of rows or columns."""
    return any(isinstance(label, str) for label in labels)


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def is_labelled(value: Any) -> bool:
    """Whether its entries go by name: a mapping, or a pandas Series with names."""
    return isinstance(value, Mapping) or (is_series(value) and named(value.index))


def order(what: str, labels: Iterable[Any], wanted: Sequence[Any]) -> list[int]:
    """Where each wanted label is among those given, which must be the same ones."""
    places = {label: i for i, label in enumerate(labels)}
    distinct(f"the labels of {what}", [str(label) for label in labels])
    known = set(wanted)
    for label in places:
        if label not in known:
            raise unknown(f"label in {what}:", label, map(str, wanted))
    if missing := [label for label in wanted if label not in places]:
        raise InputError(f"No value for {listed(missing)} in {what}.")
    return [places[label] for label in wanted]


def beside(what: str, column: Any, table: Any) -> Any:
    """A Series in the order of the pandas rows that it goes with; anything else as it is."""
    if not (is_series(column) and hasattr(table, "iloc")) or column.index.equals(table.index):
        return column
    if set(column.index) == set(table.index) or (named(column.index) and named(table.index)):
        return column.iloc[order(what, column.index, list(table.index))]
    return column


def copied(value: Any, memo: dict[int, Any] | None = None) -> Any:
    """A copy that later edits cannot reach. What cannot be copied, such as a lock, is kept.

    `memo` is as in `copy.deepcopy`.
    """
    if type(value) is dict:
        return {key: copied(item, memo) for key, item in value.items()}
    if isinstance(value, np.ndarray) and not value.flags.writeable and value.flags.owndata:
        return value
    try:
        return copy.deepcopy(value, memo)
    except Exception:
        return copied(dict(value), memo) if isinstance(value, Mapping) else value


def materialised(value: Any) -> Any:
    """A copy of an argument, with a list in place of what can be read only once."""
    return copied(list(value) if isinstance(value, Iterator | KeysView | ValuesView) else value)


def several(what: str, values: Any, kind: Any = object) -> tuple[Any, ...]:
    """A collection of `kind`; a single one counts as a collection of one."""
    if isinstance(values, str) or (kind is not object and isinstance(values, kind)):
        values = [values]
    if isinstance(values, Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list, not {brief(values)}.")
    try:
        items = tuple(values)
    except TypeError:  # a 0-d array claims to be iterable
        raise InputError(f"{what} must be a list, not {brief(values)}.") from None
    for item in items:
        instance(f"Each of {what}", item, kind)
    return items


def distinct(what: str, names: Sequence[str]) -> None:
    """Require at least one name, and none twice."""
    if not names:
        raise InputError(f"There are no {what}; give at least one.")
    if len(set(names)) < len(names):
        twice = (repr(name) for name, count in Counter(names).items() if count > 1)
        raise InputError(f"The names of {what} must be unique; repeated: {listed(twice)}.")


def _as_floats(value: Any) -> Array | None:
    """A new array of floats; None unless every entry is a real number."""
    if type(value) is np.ndarray and value.dtype == float:
        return value.copy()
    try:
        given = np.asarray(value)
        numeric = given.dtype.kind in "fiub" or (
            given.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in given.flat)
        )
        return np.array(given, dtype=float, order="C") if numeric else None
    except (TypeError, ValueError, OverflowError):
        return None


def array(what: str, value: Any, *, infinite: bool = False) -> Array:
    """A read-only copy as floats, each of which `real` would accept."""
    result = _as_floats(value)
    if result is None:
        raise InputError(f"{what} must be an array of numbers, not {brief(value)}.")
    flat = result.ravel()
    if flat.size <= 8:  # plain Python is faster on a single point
        surely_finite = sum(map(abs, flat.tolist())) <= LARGEST
    else:
        surely_finite = flat.min() >= -LARGEST and flat.max() <= LARGEST
    if not surely_finite:
        bad = flat[~((np.abs(flat) <= LARGEST) | (infinite & np.isinf(flat)))]
        if bad.size:
            raise InputError(f"{what} must hold finite numbers below {LARGEST:g}, not {bad[0]}.")
    result.setflags(write=False)
    return result
