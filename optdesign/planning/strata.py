"""The one record of a stratum. A criterion is a list of them; without strata, of one."""

from collections.abc import Sequence
from typing import NamedTuple

from optdesign.core import allocation
from optdesign.models.evaluator import Evaluator
from optdesign.models.snapshot import Watch
from optdesign.models.targets import NonlinearTarget
from optdesign.planning.beliefs import Belief
from optdesign.planning.measures import Measure


class StratumRecord(NamedTuple):
    """A model, a belief and a measure; and for one of several strata, its place among them.

    Attributes:
        evaluator: Of a copy of the model, which later edits leave alone.
        watch: For what a copy cannot protect; None if there is nothing.
        name: None without strata.
        share: Its population over that of all the strata.
    """

    evaluator: Evaluator
    belief: Belief
    measure: Measure
    watch: Watch | None
    name: str | None = None
    population: float = 1
    share: float = 1.0
    design_effect: float = 1.0
    response_rate: float = 1.0
    size: int | None = None

    @classmethod
    def of(cls, evaluator: Evaluator, belief: Belief, measure: Measure) -> "StratumRecord":
        functions = [
            target.function for target in measure.targets if isinstance(target, NonlinearTarget)
        ]
        watch = Watch.of(evaluator.model, belief.examples(), *functions)
        return cls(evaluator, belief, measure, watch)

    def alone(self) -> "StratumRecord":
        """As a whole population."""
        return StratumRecord(self.evaluator, self.belief, self.measure, self.watch)

    def require_unchanged(self) -> None:
        if self.watch is not None:
            self.watch.check("this criterion was built")

    @property
    def value_name(self) -> str | None:
        """What a design's `value` is, unless it is the variance."""
        return "worst ratio" if self.belief.relative else self.measure.value_name

    def value(self, loss: float, budget: float) -> tuple[float, float]:
        """What users see as a design's `value`, and its derivative in the loss."""
        if self.belief.relative:  # the local optima were for a budget of 1
            optimum = allocation.scaled_loss(1.0, budget)
            return loss / optimum, 1 / optimum
        targets = len(self.measure.targets or self.evaluator.schema.domain.names)
        return self.measure.objective.reported(loss, targets)


Strata = Sequence[StratumRecord]
