"""A budget's one goal, or a goal for each margin, with the objectives that they are sums of."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.criteria.layout import Layout
from optdesign.errors import InputError, listed
from optdesign.models import targets
from optdesign.models.mixture import is_mixture
from optdesign.models.targets import Function, Target
from optdesign.planning.request import Margin, Request, quantile
from optdesign.results.findings import MarginReport
from optdesign.solvers.objective import Objective
from optdesign.solvers.problem import Goal
from optdesign.validate import Array


class Goals:
    """Each stratum's own objective comes first; margins on other targets add more."""

    def __init__(self, layout: Layout, request: Request, objectives: list[Objective]) -> None:
        self._layout, self._z = layout, quantile(request.confidence)
        self.objectives, self.blocks = objectives, list(range(len(objectives)))
        self.targets = [part.criterion._target for part in layout.parts]
        self._known: dict[Any, int] = {}
        effect = layout.parts[0].criterion._effect(request.design_effect)
        self._effects = np.array([part.design_effect * effect for part in layout.parts])
        self._shares = np.array([part.weight for part in layout.parts])
        self.overall = Goal(np.arange(len(objectives)), self._shares**2 * self._effects)
        self.goals: list[Goal] = []
        self.margins: list[MarginReport] = []
        if request.budget is not None:
            self.goals.append(self.overall)
            return
        for margin in request.margins:
            self._add(margin)
        covered = {self.blocks[j] for goal in self.goals for j in goal.terms}
        if bare := [part.name for block, part in enumerate(layout.parts) if block not in covered]:
            raise InputError(
                f"No margin calls for anyone in {listed(bare)}. Add one, overall or per_stratum."
            )

    def _add(self, margin: Margin) -> None:
        layout = self._layout
        if margin.per_stratum and not layout.stratified:
            raise InputError("A margin per_stratum needs a Stratified criterion.")
        if margin.per_stratum or margin.stratum is not None:
            for block in (
                range(len(layout.parts))
                if margin.stratum is None
                else [layout.block(margin.stratum)]
            ):
                self._goal(margin, [block], np.ones(1), layout.parts[block].name)
        else:
            self._goal(margin, range(len(layout.parts)), self._shares, None)

    def _goal(
        self, margin: Margin, blocks: Sequence[int], shares: Array, stratum: str | None
    ) -> None:
        terms, levels = [], []
        for block in blocks:
            criterion = self._layout.parts[block].criterion
            target, level = criterion._own, 1.0
            named = margin.target if isinstance(margin.target, str) else None
            if margin.target is not None and named != target.name:
                target = targets.resolve(criterion._model, margin.target)
            share = isinstance(target, Target) and set(target.u.tolist()) <= {0, 1}
            if share and margin.width > 1 and is_mixture(criterion._model):
                validate.proportion(f"A margin on the share {target.name}", margin.width)
            plain = target
            if margin.relative:
                target, level = criterion._relative(target, alone=len(blocks) == 1)
            terms.append(self._term(block, target, named if target is plain else None))
            levels.append(level)
        if not (size := float(shares @ levels)):
            raise InputError(
                f"A relative margin needs {target.name} to stay away from zero. Give an absolute "
                "one."
            )
        weights = shares**2 * self._effects[list(blocks)]
        self.goals.append(Goal(np.array(terms), weights, (margin.width * size / self._z) ** 2))
        self.margins.append(
            MarginReport(target.name, stratum, margin.relative, margin.width, math.inf)
        )

    def _term(self, block: int, target: Target | Function, name: str | None) -> int:
        """The place of this target's objective; a named one is built only once."""
        criterion = self._layout.parts[block].criterion
        if target is criterion._target:
            return block
        if name is None or (block, name) not in self._known:
            self._known[block, name] = len(self.objectives)
            self.objectives.append(criterion._objective(self._layout.columns[block], target))
            self.blocks.append(block)
            self.targets.append(target)
        return self._known[block, name]

    def achieved(self, values: Array) -> tuple[MarginReport, ...]:
        return tuple(
            attrs.evolve(
                report, achieved=report.wanted * math.sqrt(goal.total(values) / goal.ceiling)
            )
            for report, goal in zip(self.margins, self.goals)
        )
