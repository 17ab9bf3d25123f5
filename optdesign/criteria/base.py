"""What every criterion offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.criteria import assumptions, runs
from optdesign.criteria.layout import Layout, Part
from optdesign.errors import AssumptionError, InputError
from optdesign.models.base import ParametricModel, schema_of
from optdesign.models.snapshot import Watch
from optdesign.models.targets import Function, Target
from optdesign.planning.request import Limit, Margin, Request
from optdesign.results.findings import AssumptionReport
from optdesign.results.result import Design
from optdesign.solvers.objective import Objective
from optdesign.validate import Array


class Criterion(ABC):
    """What a design is judged by. It is not an extension point: use the criteria provided."""

    __slots__ = ()
    _result: type[Design] = Design

    def solve(
        self,
        budget: float | None = None,
        *,
        margin: float | Margin | Sequence[float | Margin] | None = None,
        confidence: float = 0.95,
        design_effect: float = 1,
        response_rate: float = 1,
        patterns: Iterable[str] | None = None,
        limits: Iterable[Limit] = (),
        max_patterns: int | None = None,
        strict: bool = False,
    ) -> Design:
        """The best design for a budget, or the cheapest that meets every margin.

        Args:
            budget: What may be spent; 1 if no margin is given either.
            margin: An absolute margin of error, a `Margin`, or a list of them.
            confidence: The level that margins refer to.
            design_effect: Multiplies every variance, as clustering does.
            response_rate: The share of those invited who are tested.
            patterns: The names of the only patterns allowed.
            limits: Floors and caps.
            max_patterns: Use at most this many different patterns.
            strict: Raise `AssumptionError` if A1, or A2 for `Minimax`, fails.

        Raises:
            NotEstimableError: No design can estimate the target.
            InfeasibleError: The limits conflict with each other, the budget or a margin.
            ConvergenceError: No design could be certified to an efficiency of 1 - 1e-6.
        """
        request = Request.of(
            budget, margin, confidence, design_effect, response_rate, patterns, limits, max_patterns
        )
        if validate.flag("strict", strict):
            for report in self._reports(request.patterns).values():
                if not report.holds:
                    raise AssumptionError(
                        f"{report}. It is sufficient, not necessary: use strict=False to go on."
                    )
        return self._solve(request)

    def evaluate(
        self,
        counts: Mapping[str, Any],
        *,
        confidence: float = 0.95,
        design_effect: float = 1,
        response_rate: float = 1,
        patterns: Iterable[str] | None = None,
        limits: Iterable[Limit] = (),
    ) -> Design:
        """The design with counts of your own, and its efficiency against the optimum at equal cost.

        Args:
            counts: Units by pattern name; for strata, one such mapping by stratum name.
            confidence: The level that the margin refers to.
            design_effect: Multiplies every variance.
            response_rate: The share of those invited who are tested.
            patterns: The only patterns that the optimum may use.
            limits: Floors and caps that the optimum, and these counts, must keep.
        """
        request = Request.of(
            None, None, confidence, design_effect, response_rate, patterns, limits, None
        )
        return runs.evaluate(self, request, counts)

    def verify(self) -> dict[str, AssumptionReport]:
        """The reports on the paper's assumptions by name: "A1", or "A2" for `Minimax`."""
        return self._reports(None)

    def _reports(self, patterns: tuple[str, ...] | None) -> dict[str, AssumptionReport]:
        parts = self._parts()
        columns = Layout(parts, patterns).columns
        return assumptions.weakest((p.name, p.criterion._verify(c)) for p, c in zip(parts, columns))

    def _solve(self, request: Request) -> Design:
        return runs.solve(self, request)

    def _accept(self, plan: Design) -> Design:
        """A last word on a rounded plan."""
        return plan

    def _value(self, objective: float, budget: float) -> tuple[float, float]:
        """What users see as `value`, given what the solver minimised; and its derivative."""
        return objective, 1.0

    def _variance(
        self, objective: float, request: Request, counts: Array, columns: Array | None
    ) -> float | None:
        return objective

    def _value_name(self) -> str | None:
        """What `value` is, unless it is the variance."""
        return None

    @abstractmethod
    def _parts(self) -> Sequence[Part]:
        """The strata; one without a name if there are none."""

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _inputs(self) -> dict[str, Any]:
        """This criterion in the keys of a study file, with each model still to be described."""


@attrs.frozen(eq=False)
class Single(Criterion):
    """A criterion for one population. It works on `_model`, a copy that later edits leave alone."""

    model: ParametricModel
    _model: ParametricModel = attrs.field(repr=False, alias="kept")
    _watch: Watch | None = attrs.field(repr=False)
    _target: Target | Function | None

    def _check_unchanged(self) -> None:
        if self._watch is not None:
            self._watch.check("this criterion was built")

    def _parts(self) -> Sequence[Part]:
        return [Part(None, 1.0, self)]

    @abstractmethod
    def _objective(
        self, columns: Array | None, target: Target | Function | None = None
    ) -> Objective:
        """For these patterns (None for all), and for its own target unless another is given."""

    @abstractmethod
    def _verify(self, columns: Array | None) -> AssumptionReport: ...

    @property
    def _own(self) -> Target | Function:
        if self._target is None:
            raise InputError(
                f"{type(self).__name__} has no single variance or margin. Give it a budget; or "
                "use COptimal with a Margin for each target."
            )
        return self._target

    def _effect(self, design_effect: float) -> float:
        """What a design effect multiplies the objective by."""
        return design_effect

    def _relative(self, target: Target | Function, alone: bool) -> tuple[Target | Function, float]:
        """A target, and the size that makes its margin a relative one. `alone` if not in a sum."""
        raise NotImplementedError

    def _variance(
        self, objective: float, request: Request, counts: Array, columns: Array | None
    ) -> float | None:
        return None if self._target is None else objective

    def _inputs(self) -> dict[str, Any]:
        target = {} if self._target is None else {"target": self._target.given}
        return {"model": self._model, **target}

    def _named(self, p: Array) -> dict[str, float]:
        return dict(zip(schema_of(self._model).domain.names, p.tolist()))


def watch(model: ParametricModel, points: Array, *targets: Target | Function) -> Watch | None:
    return Watch.of(model, points, *(t.function for t in targets if isinstance(t, Function)))


ONE = np.ones(1)
ONE.flags.writeable = False
