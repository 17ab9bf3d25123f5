"""A problem's losses: each stratum's own, and then any that margins need for other targets."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from optdesign.core.candidates import FEW_PATTERNS
from optdesign.core.loss import Local, Loss, at_each_point
from optdesign.models.candidates import ModelCandidates
from optdesign.models.targets import LinearTarget, Target
from optdesign.planning.beliefs import Belief, Guess
from optdesign.planning.layout import Layout
from optdesign.planning.measures import Measure


class Losses:
    """`known` has some of them already, in the same order, and None for the rest."""

    def __init__(self, layout: Layout, known: Sequence[Loss | None]) -> None:
        self._layout = layout
        self._known = dict(enumerate(known)) if known else _alike_strata(layout)
        self._named: dict[tuple[int, str | None], int] = {}
        self.losses: list[Loss] = []
        self.owners: list[int] = []
        self.measures: list[Measure] = []

    def add_own(self) -> None:
        """Each stratum's, or each criterion's in a compromise."""
        for record, candidates in self._layout.members:
            self._add(0, record.belief, candidates, record.measure)
        if not self.losses:
            for i, stratum in enumerate(self._layout.strata):
                self._add(i, stratum.belief, self._layout.candidates[i], stratum.measure)

    def _add(
        self, stratum: int, belief: Belief, candidates: ModelCandidates, measure: Measure
    ) -> int:
        j = len(self.losses)
        self.owners.append(stratum)
        self.measures.append(measure)
        self.losses.append(self._known.get(j) or belief.loss(candidates, measure))
        return j

    def variance(self, stratum: int, target: Target, name: str | None) -> int:
        """The number of the loss that is this target's variance; a named one is built once."""
        record = self._layout.strata[stratum]
        if record.has_variance and not record.is_ratio and target is record.measure.target:
            return stratum
        if name is None or (stratum, name) not in self._named:
            belief, candidates = record.belief.absolute(), self._layout.candidates[stratum]
            self._named[stratum, name] = self._add(
                stratum, belief, candidates, Measure.variance(target)
            )
        return self._named[stratum, name]


def _alike_strata(layout: Layout) -> dict[int, Loss]:
    """A short cut for strata on one small mixture that differ only in their guesses."""
    if not layout.stratified:
        return {}
    alike = defaultdict(list)
    for i, (stratum, candidates) in enumerate(zip(layout.strata, layout.candidates)):
        if isinstance(stratum.belief, Guess):
            alike[candidates, stratum.measure.targets].append((i, stratum.belief.p))
    losses: dict[int, Loss] = {}
    for (candidates, (target,)), members in alike.items():
        is_small = candidates.evaluator.is_mixture and len(candidates.costs) <= FEW_PATTERNS
        if is_small and isinstance(target, LinearTarget) and len(members) > 1:
            numbers, guesses = zip(*members)
            points, measure = np.array(guesses), layout.strata[numbers[0]].measure
            local = Local(points, candidates.information(points), measure.gradients(points))
            each = at_each_point(candidates, measure.objective, measure.gradients, local)
            losses.update(zip(numbers, each))
    return losses
