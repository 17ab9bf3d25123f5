"""What a design's precision is measured by: an objective, on chosen targets."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from optdesign.core.objectives import Objective, Trace
from optdesign.errors import InputError
from optdesign.models import targets as targeting
from optdesign.models.targets import LinearTarget, NonlinearTarget, Target
from optdesign.validate import SMALLEST, Array

_TRACE = Trace()


class Measure(NamedTuple):
    """With the words that reports and saved designs have for it.

    Attributes:
        targets: Empty for all the parameters.
        words: As in "least variance of burden".
        inputs: Its keys in a study file.
        criterion: The name that messages give it.
        value_name: What a design's `value` is; None if it is the variance of the one target.
    """

    objective: Objective
    targets: tuple[Target, ...]
    words: str
    inputs: dict[str, Any]
    criterion: str = ""
    value_name: str | None = None

    @classmethod
    def variance(cls, target: Target) -> "Measure":
        return _shared_variance(target) if isinstance(target, LinearTarget) else _variance(target)

    @property
    def is_variance(self) -> bool:
        return self.value_name is None

    def require_variance(self) -> None:
        if not self.is_variance:
            raise InputError(
                f"{self.criterion} has no single variance or margin. Give it a budget; or "
                "use COptimal with a Margin for each target."
            )

    @property
    def target(self) -> Target:
        """The one whose variance it is."""
        self.require_variance()
        return self.targets[0]

    def gradients(self, points: Array) -> Array:
        """U at each point, with shape (points, k, targets)."""
        count, k = points.shape
        if not self.targets:
            return np.broadcast_to(np.eye(k), (count, k, k))
        if len(self.targets) == 1:
            return self.targets[0].gradients(points)[..., None]
        return np.stack([target.gradients(points) for target in self.targets], axis=-1)

    def require_moving(self, U: Array, points: Array) -> None:
        """Refuse a target whose gradient is zero at all these points. U has it at some of them."""
        for j, target in enumerate(self.targets):
            if isinstance(target, NonlinearTarget) and np.abs(U[..., j]).max() < SMALLEST:
                targeting.nonzero_gradients(target, points)


def _variance(target: Target) -> Measure:
    return Measure(_TRACE, (target,), f"variance of {target.name}", {"target": target.given})


_shared_variance = lru_cache(maxsize=64)(_variance)  # ten thousand strata often share one target
