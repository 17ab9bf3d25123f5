"""The worst case over a region (Theorem 2)."""

import attrs

from optdesign import validate
from optdesign.criteria.base import Single
from optdesign.models.base import ParametricModel, TargetLike
from optdesign.models.regions import Region
from optdesign.models.snapshot import frozen
from optdesign.models.targets import resolve
from optdesign.planning.beliefs import Anywhere
from optdesign.planning.measures import Measure
from optdesign.planning.strata import StratumRecord


@attrs.frozen(eq=False, init=False)
class Minimax(Single):
    """The least worst-case variance over a region (Theorem 2).

    The answer is proved over `Scenarios`, and for a mixture with a linear target unless
    `relative`. Otherwise the region is searched, and `certificate.proved` is false.

    Args:
        model: What is observed.
        region: A `Box`, `Polytope` or `Ellipsoid`, cut to the model's domain; or `Scenarios`.
        target: In any form that `COptimal` takes.
        relative: Minimise instead the largest ratio of the variance to that of the local optimum
            with the same budget and patterns. That ratio is the design's `value`.
    """

    region: Region
    relative: bool

    def __init__(
        self,
        model: ParametricModel,
        region: Region,
        target: TargetLike | None = None,
        *,
        relative: bool = False,
    ) -> None:
        kept = frozen(model)
        belief = Anywhere.of(region, kept.schema.domain, validate.flag("relative", relative))
        measure = Measure.variance(resolve(kept.model, target))
        self.__attrs_init__(model, StratumRecord.of(kept, belief, measure), region, belief.relative)
