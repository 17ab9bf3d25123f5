"""The small values that a model is declared with."""

import math
from collections.abc import Mapping
from typing import Any, Self

import attrs

from optdesign import validate
from optdesign.errors import InputError
from optdesign.models.evidence import Evidence, from_table, planning_value


class _Immutable:
    """Is shared, and not copied, when a model is copied."""

    __slots__ = ()

    def __deepcopy__(self, memo: Any) -> Self:
        return self


@attrs.frozen
class Parameter(_Immutable):
    """An unknown of a model, with the closed interval that it lies in.

    Attributes:
        evidence: An `Estimate` or a `Proportion` of it, from outside the survey. Optional.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    evidence: Evidence | None = attrs.field(default=None, kw_only=True, converter=from_table)

    def __attrs_post_init__(self) -> None:
        validate.label("A parameter's name", self.name)
        low = validate.real(f"The low end of {self.name!r}", self.low, infinite=True)
        high = validate.real(f"The high end of {self.name!r}", self.high, infinite=True)
        if not low < high:
            raise InputError(f"Parameter {self.name!r} needs low < high, not {low:g} and {high:g}.")
        if self.evidence is None:
            return
        if not isinstance(self.evidence, Evidence):
            raise InputError(
                f"The evidence on {self.name!r} must be an Estimate or a Proportion, not "
                f"{validate.brief(self.evidence)}."
            )
        if not low <= planning_value(self.evidence) <= high:
            raise InputError(
                f"The evidence on {self.name!r}, {self.evidence}, is outside its range of {low:g} "
                f"to {high:g}."
            )


def _uses(value: Mapping[str, float]) -> dict[str, float]:
    return validate.mapping("A pattern's `uses`", value)


def _setting(value: Any) -> Any:
    """Data is copied, so that later edits cannot reach it; other objects keep their identity."""
    is_data = isinstance(value, list | tuple | dict | set) or hasattr(value, "__array__")
    return validate.copied(value) if is_data else value


@attrs.frozen
class Pattern(_Immutable):
    """One way to test a unit (a person, a pool, a control sample).

    Attributes:
        name: Unique within the model.
        cost: The cost of one unit, in any currency.
        setting: The model's own data, such as a pool size or an age.
        uses: How much of each resource one unit takes, for `Limit(resource=...)`.
        control: Whether the unit is a sample of known status, and so no participant: design
            effects, response rates and limits on participants pass it by.
    """

    name: str
    cost: float
    setting: Any = attrs.field(default=None, kw_only=True, hash=False, converter=_setting)
    uses: Mapping[str, float] = attrs.field(factory=dict, kw_only=True, hash=False, converter=_uses)
    control: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        validate.label("A pattern's name", self.name)
        validate.positive(f"The cost of pattern {self.name!r}", self.cost)
        validate.flag("A pattern's control", self.control)
        for resource, amount in self.uses.items():
            validate.label("A resource's name", resource)
            validate.positive(f"The use of {resource!r} by {self.name!r}", amount, zero=True)
