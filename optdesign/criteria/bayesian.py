"""The mean variance over weighted scenarios."""

from typing import Any

import attrs

from optdesign import validate
from optdesign.criteria import assumptions
from optdesign.criteria.base import Single, watch
from optdesign.models import targets as targeting
from optdesign.models.base import ParametricModel, TargetLike, evaluator, schema_of
from optdesign.models.regions import Scenarios, points_of
from optdesign.models.snapshot import frozen
from optdesign.models.targets import Function, Target
from optdesign.results.findings import AssumptionReport
from optdesign.solvers.objective import Objective
from optdesign.validate import Array


@attrs.frozen(eq=False, init=False)
class Bayesian(Single):
    """The least mean variance over a prior.

    Args:
        model: What is observed.
        prior: Weighted points, such as draws from a prior or from an earlier survey's posterior.
        target: In any form that `COptimal` takes.
    """

    prior: Scenarios
    _points: Array = attrs.field(repr=False)

    def __init__(
        self, model: ParametricModel, prior: Scenarios, target: TargetLike | None = None
    ) -> None:
        kept = frozen(model)
        points = points_of(validate.instance("prior", prior, Scenarios), schema_of(kept).domain)
        aim = targeting.resolve(kept, target)
        self.__attrs_init__(model, kept, watch(kept, points, aim), aim, prior, points)

    def _objective(
        self, columns: Array | None, target: Target | Function | None = None
    ) -> Objective:
        likely = self.prior.weights > 0
        points = self._points[likely]
        u = targeting.moving(target or self._own, points)
        return Objective(
            evaluator(self._model).information(points, columns),
            u[..., None],
            points,
            self.prior.weights[likely],
        )

    def _verify(self, columns: Array | None) -> AssumptionReport:
        return assumptions.a1(self._model, self._points, columns, self.prior.weights > 0)

    def _relative(self, target: Target | Function, alone: bool) -> tuple[Target | Function, float]:
        return target, float(self.prior.weights @ target.values(self._points))

    def _title(self) -> str:
        return f"least mean variance of {self._own.name} over {len(self._points):,} scenarios"

    def _inputs(self) -> dict[str, Any]:
        prior = {"points": self._points, "weights": self.prior.weights}
        return {**super()._inputs(), "prior": prior}
