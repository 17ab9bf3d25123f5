"""Criteria at a single guess: c (Theorem 1), L, A and D."""

import math
from collections.abc import Sequence
from typing import Any, cast

import attrs
import numpy as np

from optdesign import validate
from optdesign.criteria import assumptions
from optdesign.criteria.base import ONE, Single, watch
from optdesign.errors import InputError, listed
from optdesign.models import targets as targeting
from optdesign.models.base import ParametricModel, TargetLike, evaluator
from optdesign.models.snapshot import frozen
from optdesign.models.targets import Function, Target
from optdesign.numerics.domain import Point
from optdesign.results.findings import AssumptionReport
from optdesign.solvers.objective import Objective
from optdesign.validate import Array


def _guess(model: ParametricModel, p: Point | None, *targets: Target | Function) -> Array:
    if p is None and any(isinstance(target, Function) for target in targets):
        raise InputError("Give p: the gradient of a target that is a function depends on it.")
    return evaluator(model).guess(p)


@attrs.frozen(eq=False)
class Local(Single):
    p: Array

    def _at(self, columns: Array | None, targets: Array | None) -> Objective:
        points = self.p[None]
        return Objective(evaluator(self._model).information(points, columns), targets, points, ONE)

    def _verify(self, columns: Array | None) -> AssumptionReport:
        return assumptions.a1(self._model, self.p[None], columns)

    def _inputs(self) -> dict[str, Any]:
        return {**super()._inputs(), "guess": self._named(self.p)}


@attrs.frozen(eq=False, init=False)
class COptimal(Local):
    """The least variance of one target at the guess `p` (Theorem 1).

    Args:
        model: What is observed.
        p: The guess: a sequence, or a mapping by parameter name. Optional for a `LinearModel`.
        target: A vector u, a mapping by parameter name, the name of one of the model's targets or
            parameters, or a function of p. The model's first target by default.
    """

    def __init__(
        self, model: ParametricModel, p: Point | None = None, target: TargetLike | None = None
    ) -> None:
        kept = frozen(model)
        aim = targeting.resolve(kept, target)
        guess = _guess(kept, p, aim)
        self.__attrs_init__(model, kept, watch(kept, guess[None], aim), aim, guess)

    def _objective(
        self, columns: Array | None, target: Target | Function | None = None
    ) -> Objective:
        return self._at(columns, targeting.moving(target or self._own, self.p[None])[..., None])

    def _relative(self, target: Target | Function, alone: bool) -> tuple[Target | Function, float]:
        return target, float(target.values(self.p[None])[0])

    def _title(self) -> str:
        return f"least variance of {self._own.name}"


@attrs.frozen(eq=False, init=False)
class LOptimal(Local):
    """The least sum of the variances of several targets at the guess `p`.

    Args:
        model: What is observed.
        p: The guess. Optional for a `LinearModel`.
        targets: Each in any form that `COptimal` takes; a matrix has one target a row.
    """

    _targets: tuple[Target | Function, ...]

    def __init__(
        self,
        model: ParametricModel,
        p: Point | None = None,
        targets: Sequence[TargetLike] | Array = (),
    ) -> None:
        kept, given = frozen(model), cast(Any, targets)
        if validate.is_frame(given):
            given = [row for _, row in given.iterrows()]
        aims = tuple(targeting.resolve(kept, t) for t in validate.several("targets", given))
        if not aims:
            raise InputError("LOptimal needs a list of at least one target.")
        guess = _guess(kept, p, *aims)
        self.__attrs_init__(model, kept, watch(kept, guess[None], *aims), None, guess, aims)

    def _objective(
        self, columns: Array | None, target: Target | Function | None = None
    ) -> Objective:
        U = np.stack([targeting.moving(aim, self.p[None]) for aim in self._targets], axis=-1)
        return self._at(columns, U)

    def _title(self) -> str:
        return f"least summed variance of {listed(aim.name for aim in self._targets)}"

    def _value_name(self) -> str:
        return "sum of variances"

    def _inputs(self) -> dict[str, Any]:
        return {**super()._inputs(), "criterion": "L", "targets": [t.given for t in self._targets]}


@attrs.frozen(eq=False, init=False)
class AOptimal(Local):
    """The least trace of the parameters' covariance at the guess `p`."""

    def __init__(self, model: ParametricModel, p: Point | None = None) -> None:
        kept = frozen(model)
        guess = _guess(kept, p)
        self.__attrs_init__(model, kept, watch(kept, guess[None]), None, guess)

    def _objective(
        self, columns: Array | None, target: Target | Function | None = None
    ) -> Objective:
        return self._at(columns, np.eye(len(self.p))[None])

    def _title(self) -> str:
        return "least summed variance of all parameters (A-optimal)"

    def _value_name(self) -> str:
        return "sum of variances"

    def _inputs(self) -> dict[str, Any]:
        return {**super()._inputs(), "criterion": "A"}


@attrs.frozen(eq=False, init=False)
class DOptimal(Local):
    """The least determinant of the parameters' covariance at `p`; `value` is its logarithm."""

    def __init__(self, model: ParametricModel, p: Point | None = None) -> None:
        kept = frozen(model)
        guess = _guess(kept, p)
        self.__attrs_init__(model, kept, watch(kept, guess[None]), None, guess)

    def _objective(
        self, columns: Array | None, target: Target | Function | None = None
    ) -> Objective:
        return self._at(columns, None)

    def _value(self, objective: float, budget: float) -> tuple[float, float]:
        return len(self.p) * math.log(objective), len(self.p) / objective

    def _title(self) -> str:
        return "least determinant of the covariance (D-optimal)"

    def _value_name(self) -> str:
        return "log determinant"

    def _inputs(self) -> dict[str, Any]:
        return {**super()._inputs(), "criterion": "D"}
