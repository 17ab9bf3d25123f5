"""A model as it was when it was given: later edits must not reach a criterion, a design or a fit.

The instance's attributes are copied. What cannot be copied (a global, a closure, an attribute of
the class) is watched instead: the model is evaluated at a few points now, and again before use.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from types import MemberDescriptorType
from typing import Any, TypeVar

import attrs
import numpy as np

from optdesign import validate
from optdesign.errors import ModelError
from optdesign.models import overrides
from optdesign.models.base import ParametricModel, checked, schema_of
from optdesign.models.discrete import DiscreteModel
from optdesign.validate import Array

T = TypeVar("T")

# The library's own attributes of a model, which are never edited and can be large.
_SHARED = {"_agreed", "_declared", "_layout", "_origin", "_snapshot", "_state_tables"}
_UNSET = dict.fromkeys(_SHARED)
_SAME = 1e-10  # relative: evaluations that agree this far come from the same model
_PROBED = 100  # patterns; a tenth as many where each takes a call of `fisher`


def frozen(model: ParametricModel) -> ParametricModel:
    """A private copy, which is used again for as long as the model stays equal to it."""
    kept = checked(model).__dict__.get("_snapshot")
    if kept is not None and _unchanged(model, kept):
        return kept
    kept = object.__new__(type(model))
    vars(kept).update({k: v for k, v in vars(model).items() if k in _SHARED})
    vars(kept).pop("_snapshot", None)
    seen: dict[int, Any] = {id(model): kept}  # a target may be one of the model's own methods
    for name, value in _state(model).items():
        fixed = overrides.is_built_in(model) and name != "targets"
        own = value if fixed else validate.copied(value, seen)
        if isinstance(getattr(type(model), name, None), MemberDescriptorType):
            object.__setattr__(kept, name, own)
        else:
            vars(kept)[name] = own
    model.__dict__["_snapshot"] = kept
    return kept


def _unchanged(model: ParametricModel, kept: ParametricModel) -> bool:
    if overrides.is_built_in(model):  # a short cut for ten thousand strata on one model
        with suppress(ValueError):  # arrays do not compare
            return vars(model) | _UNSET == vars(kept) | _UNSET and [*model.targets] == [
                *kept.targets
            ]
    return _equal(_state(model), _state(kept))


def _state(model: ParametricModel) -> dict[str, Any]:
    state: Any = object.__getstate__(model) or {}
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    return {k: v for k, v in {**(attributes or {}), **slots}.items() if k not in _SHARED}


def _equal(a: Any, b: Any) -> bool:
    """True only where that is certain: a needless copy costs nothing but time."""
    if type(a) is not type(b):
        return False
    if isinstance(a, dict):
        return list(a) == list(b) and _equal(list(a.values()), list(b.values()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(x is y or _equal(x, y) for x, y in zip(a, b))
    if isinstance(a, np.ndarray):
        return np.array_equal(a, b)
    return isinstance(a, int | float | str | set) and a == b


def _spaced(items: Sequence[T], most: int) -> list[T]:
    return [items[i] for i in range(0, len(items), len(items) // most + 1)]


def behaviour(
    model: ParametricModel, points: Iterable[Array], *others: Callable[[Array], Any]
) -> Array:
    """What the model's code gives at these points, as one vector; NaN where it fails."""
    schema, calls = schema_of(model), list(others)
    if isinstance(model, DiscreteModel):
        method, patterns = model.probabilities, _spaced(schema.patterns, _PROBED)
    else:
        method, patterns = model.fisher, _spaced(schema.patterns, _PROBED // 10)
    calls += [lambda p, t=pattern: method(p, t) for pattern in patterns]
    targets = model.targets.values() if isinstance(model.targets, Mapping) else ()
    for target in targets:
        if isinstance(target, Mapping):
            target = [target.get(name, 0) for name in schema.domain.names]
        calls.append(target if callable(target) else lambda p, u=target: u)  # type: ignore[misc]
    found = [schema.costs, schema.domain.faces[0].ravel(), schema.domain.faces[1]]
    with np.errstate(all="ignore"):
        for p in points:
            for call in calls:
                found.append(np.full(1, np.nan))
                with suppress(Exception):
                    found[-1] = np.array(call(p.copy()), float).ravel()
    return np.concatenate(found)


def agree(a: Array, b: Array) -> bool:
    return a.shape == b.shape and np.allclose(a, b, _SAME, 0, equal_nan=True)


@attrs.frozen(eq=False)
class Watch:
    """Notices when a copied model, or a target of the user's, no longer gives what it gave."""

    model: ParametricModel
    points: Array
    others: tuple[Callable[[Array], Any], ...]
    before: Array

    @classmethod
    def of(
        cls, model: ParametricModel, points: Array, *others: Callable[[Array], Any]
    ) -> "Watch | None":
        """None where no code of the user's is involved, so that nothing can change."""
        if overrides.is_built_in(model) and not others:  # noqa: SIM102
            if not any(map(callable, getattr(model.targets, "values", tuple)())):
                return None
        points = np.array(_spaced(list(points), 3))
        return cls(model, points, others, behaviour(model, points, *others))

    def check(self, since: str) -> None:
        now = behaviour(self.model, self.points, *self.others)
        # Code that gives a new answer on every call, as Monte Carlo does, cannot be watched.
        if not agree(self.before, now) and agree(
            now, behaviour(self.model, self.points, *self.others)
        ):
            raise ModelError(
                f"The model {type(self.model).__name__}, or its target, has changed since {since}: "
                "it depends on something outside the instance that was edited. Start again from "
                "the model as it is now."
            )
