"""Running one property under Hypothesis, and reporting on it."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from hypothesis import HealthCheck, Phase, Verbosity, given, settings
from hypothesis import strategies as st

from optdesign.display import Sheet
from optdesign.errors import OptDesignError

Draw = Callable[..., Any]
Property = Callable[[Any, Draw], None]


@attrs.define(eq=False)
class PremiseError(Exception):
    """The statement says nothing about this example."""

    premise: str
    counterexample: str | None = None
    decisive: bool = False
    """Whether it then says nothing about the whole model."""


@attrs.frozen
class Verdict:
    """The result for one check or statement.

    Attributes:
        name: What was checked.
        examples: On how many examples it held; 0 if it does not apply.
        premise: If it does not apply, the premise that fails.
        counterexample: Where that premise fails, if a place can be given.
    """

    name: str
    examples: int
    premise: str | None = None
    counterexample: str | None = None

    @property
    def held(self) -> bool:
        return self.premise is None

    def __str__(self) -> str:
        if self.held:
            noun = "example" if self.examples == 1 else "examples"
            return f"held on {self.examples} {noun}"
        text = f"not applicable: {self.premise}"
        if self.counterexample:
            text += f"; counterexample: {self.counterexample}"
        return text


@attrs.frozen(repr=False)
class Report(Mapping[str, Verdict]):
    """A `Verdict` by name. Print it."""

    title: str
    verdicts: tuple[Verdict, ...]

    def __getitem__(self, name: str) -> Verdict:
        return {verdict.name: verdict for verdict in self.verdicts}[name]

    def __iter__(self) -> Iterator[str]:
        return (verdict.name for verdict in self.verdicts)

    def __len__(self) -> int:
        return len(self.verdicts)

    def __repr__(self) -> str:
        return Sheet(self.title, [], [(v.name, str(v)) for v in self.verdicts]).text()


def require(condition: Any, message: str) -> None:
    """Not `assert`, which python -O removes."""
    if not condition:
        raise AssertionError(message)


def run(name: str, check: Property, subject: Any, examples: int) -> Verdict:
    """On a model or an objective. Raises AssertionError with the shrunk counterexample."""
    held = 0
    skipped: list[PremiseError] = []

    @settings(
        max_examples=examples,
        deadline=None,
        database=None,
        derandomize=True,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate, Phase.shrink],
        verbosity=Verbosity.quiet,
    )
    @given(st.data())
    def trial(data: st.DataObject) -> None:
        nonlocal held
        try:
            with np.errstate(all="ignore"):
                check(subject, data.draw)
            held += 1
        except PremiseError as error:
            skipped.append(error)

    try:
        trial()
    except (AssertionError, OptDesignError) as error:
        message = f"Check {name!r} failed for {type(subject).__name__}: {error}"
        raise AssertionError(message) from (error.__cause__ or error)
    decisive = [error for error in skipped if error.decisive]
    if held and not decisive:
        return Verdict(name, held)
    with_counterexample = [error for error in skipped if error.counterexample]
    first = (decisive or with_counterexample or skipped)[0]
    return Verdict(name, 0, first.premise, first.counterexample)
