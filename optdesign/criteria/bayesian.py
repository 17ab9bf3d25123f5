"""The mean variance over weighted scenarios."""

import attrs

from optdesign.criteria.base import Single
from optdesign.models.base import ParametricModel, TargetLike
from optdesign.models.regions import Scenarios
from optdesign.models.snapshot import frozen
from optdesign.models.targets import resolve
from optdesign.planning.beliefs import Prior
from optdesign.planning.measures import Measure
from optdesign.planning.strata import StratumRecord


@attrs.frozen(eq=False, init=False)
class Bayesian(Single):
    """The least mean variance over a prior.

    Args:
        model: What is observed.
        prior: Weighted points, such as draws from a prior or from an earlier survey's posterior.
        target: In any form that `COptimal` takes.
    """

    prior: Scenarios

    def __init__(
        self, model: ParametricModel, prior: Scenarios, target: TargetLike | None = None
    ) -> None:
        kept = frozen(model)
        belief = Prior.of(prior, kept.schema.domain)
        measure = Measure.variance(resolve(kept.model, target))
        self.__attrs_init__(model, StratumRecord.of(kept, belief, measure), prior)
