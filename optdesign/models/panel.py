"""A panel of assays, any subset of which can be run on a participant."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.errors import InputError, unknown
from optdesign.models import overrides
from optdesign.models.base import TargetLike
from optdesign.models.kronecker import PanelTables
from optdesign.models.mixture import MixtureModel, state_names
from optdesign.models.parts import Pattern
from optdesign.models.schema import Lazy
from optdesign.validate import Array

MAX_CELLS = 200_000_000  # outcomes times states, at 8 bytes each


def _names(value: Sequence[str]) -> tuple[str, ...]:
    return validate.several("`detects`", value, str)


def _copied(value: float | Mapping[str, float]) -> float | Mapping[str, float]:
    return validate.mapping("An accuracy", value) if validate.is_labelled(value) else value


@attrs.frozen
class Assay:
    """A test with a positive or a negative result.

    Attributes:
        name: Pattern names join these with "+".
        cost: The cost of running it once.
        sensitivity: P(positive) in the states that it detects: one number, or one by state.
        specificity: P(negative) in the other states: one number, or one by state.
        detects: The states in which it is nominally positive.
    """

    name: str
    cost: float = attrs.field(kw_only=True)
    sensitivity: float | Mapping[str, float] = attrs.field(
        kw_only=True, hash=False, converter=_copied
    )
    specificity: float | Mapping[str, float] = attrs.field(
        kw_only=True, hash=False, converter=_copied
    )
    detects: tuple[str, ...] = attrs.field(kw_only=True, converter=_names)

    def __attrs_post_init__(self) -> None:
        if "+" in validate.label("An assay's name", self.name):
            raise InputError(f"Assay {self.name!r} needs a name without '+', which joins assays.")
        validate.positive(f"The cost of assay {self.name!r}", self.cost)
        for kind in ("sensitivity", "specificity"):
            given = getattr(self, kind)
            for value in given.values() if isinstance(given, Mapping) else [given]:
                validate.proportion(f"The {kind} of assay {self.name!r}", value)


def _by_state(assay: Assay, states: tuple[str, ...]) -> Array:
    """P(negative) and P(positive), with a column for each state."""
    for state in assay.detects:
        if state not in states:
            raise unknown(f"state for assay {assay.name!r}:", state, states)
    rates: dict[str, float] = {}
    others = [state for state in states if state not in assay.detects]
    for kind, group in (("sensitivity", assay.detects), ("specificity", others)):
        given = getattr(assay, kind)
        by_state = given if isinstance(given, Mapping) else dict.fromkeys(group, given)
        if by_state.keys() != set(group):
            raise InputError(
                f"The {kind} of assay {assay.name!r} needs a value for exactly the states "
                f"{list(group)}, not {list(by_state)}."
            )
        rates.update(by_state)
    right = np.array([rates[state] for state in states], dtype=float)
    detected = [state in assay.detects for state in states]
    return np.where(detected, [1 - right, right], [right, 1 - right])


@overrides.built_in
class PanelModel(MixtureModel):
    """A mixture over every non-empty subset of assays that are independent given the state.

    A pattern's outcomes are tuples of 0 (negative) and 1, in binary order, with the last assay
    changing fastest.

    Args:
        states: The states' names. Each but the last is a parameter.
        assays: The tests on offer.
        participant_cost: What each participant costs, whatever the tests.
        targets: Quantities of interest by name; the first is the default.
    """

    assays: tuple[Assay, ...]
    participant_cost: float

    def __init__(
        self,
        states: Sequence[str],
        assays: Sequence[Assay],
        *,
        participant_cost: float = 0,
        targets: Mapping[str, TargetLike] | None = None,
    ) -> None:
        states = state_names(states)
        self.assays = validate.several("assays", assays, Assay)
        self.participant_cost = validate.positive("participant_cost", participant_cost, zero=True)
        validate.distinct("assays", [assay.name for assay in self.assays])
        most = max(n for n in range(17) if 3**n * len(states) <= MAX_CELLS)
        if len(self.assays) > most:
            raise InputError(
                f"A panel of {len(self.assays)} assays has too many patterns: with {len(states)} "
                f"states the limit is {most} assays. Drop some, or list the patterns of interest "
                "in a MixtureModel."
            )
        self._state_tables = PanelTables([_by_state(assay, states) for assay in self.assays])
        names, costs = [""], [self.participant_cost]
        for assay in reversed(self.assays):
            names += [f"{assay.name}+{name}" if name else assay.name for name in names]
            costs += [assay.cost + cost for cost in costs]
        patterns = Lazy(len(names) - 1, partial(_pattern, names[1:], costs[1:]))
        self._declare(
            states,
            tuple(patterns) if len(patterns) < 64 else patterns,
            names[1:],
            costs[1:],
            targets,
        )

    def __repr__(self) -> str:
        assays = [assay.name for assay in self.assays]
        return f"<{type(self).__name__}: states {list(self.states)}, assays {assays}>"

    def _description(self) -> dict[str, Any]:
        fields = ("states", "assays", "participant_cost", "targets")
        own = {"name": "panel"} if type(self) is PanelModel else {"class": type(self).__qualname__}
        return own | {name: getattr(self, name) for name in fields}

    def outcomes(self, pattern: Pattern) -> Sequence[Any]:
        """Tuples with a 0 or a 1 for each assay in the pattern."""
        size = (self._layout.index(pattern) + 1).bit_count()
        return list(itertools.product((0, 1), repeat=size))


def _pattern(names: list[str], costs: list[float], index: int) -> Pattern:
    assays = tuple(names[index].split("+"))
    return Pattern(names[index], costs[index], setting=assays, uses=dict.fromkeys(assays, 1))
