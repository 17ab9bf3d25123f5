"""The interface that every model implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from optdesign import validate
from optdesign.core.information import NUMERICAL, Information, transpose
from optdesign.errors import InputError, ModelError, OptDesignError, listed
from optdesign.models import overrides
from optdesign.models.parts import Parameter, Pattern
from optdesign.models.regions import Box, Polytope
from optdesign.models.schema import Schema, declare
from optdesign.numerics import spread
from optdesign.numerics.domain import Point
from optdesign.validate import Array

TargetLike: TypeAlias = str | Point | Callable[[Array], float]


@overrides.built_in
class ParametricModel(ABC):
    """A family of distributions, one for each pattern, that share the parameters `p`.

    Subclasses give `parameters`, `patterns`, `likelihood` and `fisher`. The methods that you
    write get `p` as an array in the order of `parameters`, always inside the domain.

    Attributes:
        parameters: The unknowns.
        patterns: The ways to test a unit.
        domain: A `Box` or `Polytope` that narrows the parameters' own bounds. Optional.
        targets: Quantities of interest by name; the first is the default. Optional.
        unit: What reports call the things that are counted, such as "pools". Optional.
        setting_name: The column of a table of results that has each row's setting, such as "age".
            Optional.
    """

    parameters: Sequence[Parameter]
    patterns: Sequence[Pattern]
    domain: Box | Polytope | None = None
    targets: Mapping[str, TargetLike] = MappingProxyType({})
    unit: str = "participants"
    setting_name: str | None = None

    @abstractmethod
    def likelihood(self, p: Any, pattern: Pattern, y: Any) -> float:
        """The probability or density of observing `y` on one unit given `pattern`."""

    @abstractmethod
    def fisher(self, p: Any, pattern: Pattern) -> Any:
        """One unit's Fisher information: symmetric, positive semidefinite, k by k."""

    def sample(self, p: Any, pattern: Pattern, size: int, rng: np.random.Generator) -> Any:
        """`size` independent observations. Only `simulate` and `check_model` need this."""
        raise ModelError(
            f"{type(self).__name__} cannot draw observations. "
            "Give it a method `sample(self, p, pattern, size, rng)`."
        )

    def pattern_for(self, setting: Any) -> Pattern:
        """The pattern with this setting. Write it so that `fit` can take any that is not on offer.

        A setting from a table is an int, a float or a string. Raise `InputError` for a bad one.
        """
        raise InputError(
            f"No pattern has the setting {setting!r}. To fit it, add it to the model's patterns, "
            f"or give {type(self).__name__} a method `pattern_for(self, setting)`."
        )

    def log_likelihood(self, p: Any, pattern: Pattern, y: Any) -> float:
        """The logarithm of `likelihood`. Override it if the likelihood can underflow."""
        value = self.likelihood(p, pattern, y)
        return -math.inf if value == 0 else math.log(value)

    def information(self, p: Point) -> Array:
        """Every pattern's Fisher information, with shape (patterns, k, k)."""
        schema = self._schema
        point = self._guess(p)
        if self._overrides("fisher"):
            return self._matrices(point, schema, schema.everything)
        self._vouch("fisher")
        return self._factors(point[None], schema, None).matrices()[0]

    @property
    def _schema(self) -> Schema:
        """Rebuilt if the declarations change, so that an edited model is never stale."""
        declared = [getattr(self, name, None) for name in ("parameters", "patterns", "domain")]
        key = [list(x) if isinstance(x, list) else x for x in declared]
        cached: Any = self.__dict__.get("_declared")
        try:
            fresh = cached is not None and cached[0] == key
        except ValueError:  # settings that are arrays do not compare
            fresh = False
        if not fresh:
            cached = self.__dict__["_declared"] = key, declare(type(self).__name__, *declared)
        return cached[1]

    def _overrides(self, *methods: str) -> bool:
        """Whether the user's code supplies one of these methods, and it is not stale."""
        if overrides.is_built_in(self) and vars(self).keys().isdisjoint(methods):
            return False
        return any(overrides.is_users(self, name) and not self._is_stale(name) for name in methods)

    def _is_stale(self, method: str) -> bool:
        return overrides.is_stale(self, method, discrete=False)

    def _method(self, name: str) -> Callable[..., Any]:
        """The method to call: the one derived here, if the inherited one is stale."""
        if self._is_stale(name):
            return getattr(ParametricModel, name).__get__(self)
        return getattr(self, name)

    def _vouch(self, method: str) -> None:
        """Refuse an inherited `fisher` or `sample` that was written for another likelihood.

        Neither can be derived from a likelihood. An override that only computes the same
        likelihood in a better way is accepted.
        """
        if overrides.is_built_in(self) or overrides.supplier(self, method) is ParametricModel:
            return
        for name, old in overrides.replaced(self, method).items():
            if name in ("likelihood", "log_likelihood") and not self._agrees(name, old):
                owner = getattr(overrides.supplier(self, method), "__name__", "")
                raise ModelError(
                    f"{type(self).__name__} overrides `{name}` but inherits `{method}`, which "
                    f"{owner} wrote for its own. Write `{method}` too; or, if it still holds, "
                    f"add `{method} = {owner}.{method}` to the class."
                )

    def _agrees(self, name: str, old: Callable[..., float]) -> bool:
        """Whether an override is the likelihood that it replaced, up to a constant factor."""
        known = self.__dict__.setdefault("_agreed", {})
        if (key := (old, getattr(type(self), name))) not in known:
            gaps = [
                self._gaps(name, old, pattern, y)
                for pattern in (self._schema.patterns[0], self._schema.patterns[-1])
                for y in self._examples(pattern)
            ]
            spreads = [np.ptp(own) for own in gaps if len(own) > 1]
            known[key] = max(spreads, default=np.inf) < 1e-6
        return known[key]

    def _examples(self, pattern: Pattern) -> list[Any]:
        """A few values that might be observed."""
        centre, rng = self._schema.domain.centre.copy(), np.random.default_rng(0)
        with suppress(Exception):
            return [0, 1, 2, *self.sample(centre, pattern, 3, rng)]
        return [0, 1, 2]

    def _gaps(self, name: str, old: Callable[..., float], pattern: Pattern, y: Any) -> list[float]:
        """The old log likelihood of y less the new, at points where neither is near underflow."""
        gaps = []
        for p in spread.points(self._schema.domain)[20::25]:
            with suppress(Exception), np.errstate(all="ignore"):
                both = np.ravel([old(self, p, pattern, y), getattr(self, name)(p, pattern, y)])
                logs = np.log(both) if name == "likelihood" else both
                if np.abs(logs).max() < 500:
                    gaps.append(logs[0] - logs[1])
        return gaps

    def _information(self, points: Array, columns: Array | None = None) -> Information:
        """Factors at each point for the chosen patterns, honouring the user's overrides."""
        self._vouch("information" if self._overrides("information") else "fisher")
        if self._overrides("fisher", "information"):
            return ParametricModel._factors(self, points, self._schema, columns)
        return self._factors(points, self._schema, columns)

    def _factors(self, points: Array, schema: Schema, columns: Array | None) -> Information:
        chosen = schema.everything if columns is None else columns
        k = points.shape[1]
        if self._overrides("information"):
            shape = (len(schema.costs), k, k)
            matrices = np.array([self._call("information", p, shape=shape)[chosen] for p in points])
        else:
            matrices = np.array([self._matrices(p, schema, chosen) for p in points])
        scale = np.sqrt(np.abs(matrices.diagonal(axis1=2, axis2=3)).max(axis=1)).clip(1e-100)
        scaled = matrices / (scale[:, None, :, None] * scale[:, None, None, :])
        values, vectors = np.linalg.eigh(scaled)
        top = np.abs(scaled).max(axis=(2, 3))
        skew = np.abs(scaled - transpose(scaled)).max(axis=(2, 3))
        for point, column in np.argwhere(np.maximum(skew, -values[..., 0]) > 1e-8 * top):
            where = self._where("fisher", points[point], schema.patterns[chosen[column]])
            raise ModelError(f"{where} is not symmetric and positive semidefinite.")
        values[values < 2e-15 * k * values[..., -1:]] = 0
        rank = max(1, int(np.count_nonzero(values, axis=-1).max()))
        rows = transpose(vectors * np.sqrt(values)[..., None, :])[..., -rank:, :]
        rows = (rows * scale[:, None, None, :]).reshape(len(points), -1, k)
        return Information(rows, np.arange(len(chosen) + 1) * rank, NUMERICAL / 10)

    def _matrices(self, p: Array, schema: Schema, chosen: Array) -> Array:
        shape = (len(p), len(p))
        return np.array([self._call("fisher", p, schema.patterns[t], shape=shape) for t in chosen])

    def _where(self, method: str, p: Array, pattern: Pattern | None = None) -> str:
        which = "" if pattern is None else f" for pattern {pattern.name!r}"
        return f"{type(self).__name__}.{method}{which} at {self._schema.domain.describe(p)}"

    def _run(self, method: str, p: Array, *args: Any) -> Any:
        """Call the user's code, and say what was being evaluated if it fails."""
        try:
            return self._method(method)(p.copy(), *args)
        except OptDesignError:
            raise
        except Exception as error:
            where = self._where(method, p, *args[:1])
            raise ModelError(f"{where} raised {type(error).__name__}: {error}") from error

    def _call(self, method: str, p: Array, *args: Any, shape: tuple[int, ...] = ()) -> Array:
        """Call the user's code for a finite array; axes of length one may be left out."""
        given = self._run(method, p, *args)
        try:
            result = validate.array("Its result", given)
            if shape and result.squeeze().shape != tuple(n for n in shape if n != 1):
                raise InputError(f"Its result must have shape {shape}, not {result.shape}.")
        except InputError as error:
            raise ModelError(f"{self._where(method, p, *args[:1])} failed. {error}") from None
        return result.reshape(shape) if shape else result

    def _guess(self, p: Point | None) -> Array:
        domain = self._schema.domain
        if p is None:
            raise InputError(
                f"Give p, a guess at {listed(domain.names)}: the information depends on it."
            )
        return domain.point(p)

    def _description(self) -> dict[str, Any]:
        """As much of the model as data can say."""
        patterns = (
            self.patterns if len(self.patterns) <= 10_000 else f"{len(self.patterns)} patterns"
        )
        return {
            "class": type(self).__qualname__,
            "parameters": list(self.parameters),
            "patterns": patterns if isinstance(patterns, str) else list(patterns),
        }

    def _locate(self, p: Point, pattern: Pattern | str) -> tuple[Array, Schema, Array]:
        """Public arguments in the form that the batched methods take."""
        schema = self._schema
        return schema.domain.point(p)[None], schema, np.array([schema.index(pattern)])


def checked(model: object) -> ParametricModel:
    if not isinstance(model, ParametricModel):
        hint = ""
        if isinstance(model, type):
            hint = f" Create an instance: {model.__name__}()."
        elif isinstance(model, str):
            hint = f" Load it first: load_model({model!r})."
        raise InputError(f"model must be a ParametricModel, not {validate.brief(model)}.{hint}")
    return model
