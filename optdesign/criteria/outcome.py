"""Everything behind a `Design`, as plain arrays, so that reports can be made on demand."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.criteria import rounding
from optdesign.criteria.posing import Posed
from optdesign.design.findings import (
    AssumptionReport,
    Certificate,
    LimitReport,
    MarginReport,
    Witness,
)
from optdesign.design.request import Limit, Request, quantile
from optdesign.design.result import Design
from optdesign.errors import InfeasibleError, InputError
from optdesign.models.schema import Schema
from optdesign.solvers.problem import Evidence, Solution, gains
from optdesign.solvers.worst import Searched, Worst
from optdesign.validate import Array

if TYPE_CHECKING:
    from optdesign.criteria.base import Criterion


@attrs.frozen(eq=False)
class Outcome:
    criterion: "Criterion"
    request: Request
    kind: str  # "solved", "rounded" or "given"
    schemas: Sequence[Schema]
    columns: Sequence[Array | None]
    offsets: Array
    costs: Array
    counts: Array
    values: Array  # of each objective
    blocks: Sequence[int]
    objective: float
    variance: float | None
    optimum: Solution  # what the efficiency is measured against
    proved: bool
    worst: dict[int, tuple[Array, Array]]  # by stratum: points and weights
    limits: Sequence[Limit] = ()
    rows: Sequence[int] = ()
    matrix: Any = None
    prices: Array | None = None  # of the rows, in the problem that these counts come from
    margins: Sequence[MarginReport] = ()
    best_subset: bool = True
    bound_to_others: bool = False  # a stratum of a design with limits or margins

    @classmethod
    def of(
        cls,
        posed: Posed,
        kind: str,
        counts: Array,
        values: Array,
        optimum: Solution,
        source: Solution | None,
        best_subset: bool,
    ) -> "Outcome":
        """`source` is the solution that these counts are, if they are one."""
        problem, request, criterion = posed.problem, posed.request, posed.criterion
        objective = float(posed.weights @ values[: len(posed.parts)])
        variance = criterion._variance(objective, request, counts, posed.columns[0])
        worst = {}
        for block, own in enumerate(problem.objectives[: len(posed.parts)]):
            if isinstance(own, Worst):
                dual = source.evidence.duals[block] if source and len(problem.goals) == 1 else None
                if dual is not None and len(dual.points) == 1:
                    worst[block] = dual.points, dual.weights
                elif dual is None:
                    worst[block] = own.worst_point(counts[problem.span(block)])[None], np.ones(1)
                else:
                    points = (
                        own.peaks(dual.points, dual.weights)
                        if isinstance(own, Searched)
                        else dual.points
                    )
                    points, cluster = np.unique(points, axis=0, return_inverse=True)
                    weights = np.bincount(cluster.ravel(), dual.weights)
                    clip = posed.schemas[block].domain.clip
                    worst[block] = clip(points[weights > 1e-6]), weights[weights > 1e-6]
        margins = [
            attrs.evolve(report, achieved=report.wanted * math.sqrt(total / goal.ceiling))
            for report, goal, total in zip(
                posed.margins, problem.goals, problem.totals(values) if posed.margins else ()
            )
        ]
        if request.margins and not margins:  # met by way of a budget
            achieved = quantile(request.confidence) * math.sqrt(variance or 0)
            margins = [
                MarginReport(
                    posed.parts[0].criterion._own.name,
                    None,
                    False,
                    request.margins[0].width,
                    achieved,
                )
            ]
        prices = (source or optimum).evidence.prices[: 1 + len(posed.rows)]
        return cls(
            criterion,
            request,
            kind,
            posed.schemas,
            posed.columns,
            problem.offsets,
            problem.cost,
            counts,
            values,
            posed.blocks,
            objective,
            variance,
            optimum,
            problem.proved,
            worst,
            posed.limits,
            posed.rows,
            problem.limits,
            prices,
            margins,
            best_subset,
        )

    @property
    def whole(self) -> bool:
        return self.kind != "solved" and bool((self.counts == self.counts.round()).all())

    @property
    def unit(self) -> str:
        names = {str(part.criterion.model.unit) for part in self.criterion._parts()}
        return names.pop() if len(names) == 1 else "units"

    @property
    def idle(self) -> bool:
        """Whether the limits leave money that even fractional counts cannot use."""
        return self.costs @ self.optimum.counts < (self.request.budget or 0) * (1 - 1e-8)

    def _name(self, block: int, place: int) -> str:
        columns = self.columns[block]
        return self.schemas[block].names[place if columns is None else columns[place]]

    def design(self) -> Design:
        used = np.flatnonzero(self.counts)
        blocks = self.offsets.searchsorted(used, side="right") - 1
        amounts, spent = self.counts[used], self.counts[used] * self.costs[used]
        budget, cost = self.request.budget, math.fsum(spent.tolist())
        if budget is not None and abs(cost - budget) <= 1e-14 * budget:
            cost = budget
        counts: dict[str, Any] = {}
        fractions: dict[str, float] = {}
        numbers = amounts.astype(np.int64) if self.whole and amounts.max() < 1e15 else amounts
        for block, place, count, part in zip(
            *(a.tolist() for a in (blocks, used - self.offsets[blocks], numbers, spent))
        ):
            name = self._name(block, place)
            counts[name], fractions[name] = (
                counts.get(name, 0) + count,
                fractions.get(name, 0) + part / cost,
            )
        bound = self.optimum.evidence.bound
        if budget is None:
            efficiency = (
                bound / cost / max([1, *((m.achieved / m.wanted) ** 2 for m in self.margins)])
            )
        else:  # a random plan may overspend; the optimum falls no faster than the budget grows
            efficiency = bound / self.objective / max(1, cost / budget)
        value = self.criterion._value(self.objective, budget or cost)[0]
        return self.criterion._result(
            self.criterion, counts, fractions, cost, value, min(max(efficiency, 0.0), 1.0), self
        )

    def rounded(self, random: bool, seed: int | None) -> Design:
        if self.whole:
            return self.design()
        if self.bound_to_others:
            raise InputError(
                "Limits or margins tie this stratum to the others: use design.round().strata[name]."
            )
        posed, counts, values, optimum = rounding.whole_counts(
            self, validate.flag("random", random), seed
        )
        outcome = Outcome.of(posed, "rounded", counts, values, optimum, None, self.best_subset)
        design = attrs.evolve(outcome, prices=self.prices).design()
        return design if random else self.criterion._round(self.request, design)

    def assumptions(self) -> dict[str, AssumptionReport]:
        return self.criterion._reports(self.request.patterns)

    def _by_limit(self, per_row: Array) -> Array:
        return np.bincount(np.array(self.rows, int), per_row, len(self.limits))

    def _signs(self) -> Array:
        floors = [
            bool(self.limits[place].at_least) and self.rows[i - 1 : i] != [place]
            for i, place in enumerate(self.rows)
        ]
        return np.where(floors, -1.0, 1.0)

    def limit_reports(self) -> tuple[LimitReport, ...]:
        if not self.rows or self.prices is None:
            return tuple(LimitReport(limit, 0.0, False, 0.0) for limit in self.limits)
        budget, rows = self.request.budget, np.array(self.rows)
        used = np.zeros(len(self.limits))
        used[rows] = np.abs(self.matrix @ self.counts)
        if budget is None:
            worth, size = self._by_limit(self.prices[1:]) / self.prices[0], self.costs @ self.counts
            slope = 1.0
        else:
            worth, size = self._by_limit(self.prices[1:]), self.optimum.evidence.bound
            slope = self.criterion._value(size, budget)[1]
        reach = np.array([max(limit.at_most or 0, limit.at_least or 0) for limit in self.limits])
        binds = worth * np.where(reach > 0, reach, self.counts.sum()) > 1e-8 * size / len(
            self.schemas
        )
        return tuple(
            map(
                LimitReport,
                self.limits,
                used.tolist(),
                binds.tolist(),
                (worth * slope * binds).tolist(),
            )
        )

    def margin_reports(self) -> tuple[MarginReport, ...]:
        return tuple(self.margins)

    def certificate(self) -> Certificate:
        evidence, budget, parts = (
            self.optimum.evidence,
            self.request.budget,
            self.criterion._parts(),
        )
        bound = (
            evidence.bound if budget is None else self.criterion._value(evidence.bound, budget)[0]
        )
        witnesses = tuple(
            Witness(
                parts[block].name,
                dual.points,
                weight * dual.weights,
                np.eye(dual.x.shape[1])[None] if dual.targets is None else dual.targets,
                level * dual.x,
            )
            for dual, block, weight, level in zip(
                evidence.duals, self.blocks, evidence.weights, evidence.levels
            )
            if dual is not None
        )
        return Certificate(
            float(bound),
            "cost" if budget is None else "value",
            self.proved,
            witnesses,
            float(evidence.prices[0]),
            tuple(self._by_limit(self._signs() * evidence.prices[1:]).tolist()),
            tuple(evidence.goal_prices.tolist()) if budget is None else (),
        )

    def value_for_money(self) -> list[dict[str, float]]:
        """By stratum and pattern, what a unit is worth over what it is charged; at most 1."""
        evidence = self.optimum.evidence
        worth, charge = gains(self.offsets, self.blocks, evidence), evidence.prices[0] * self.costs
        if self.rows:
            floors = self._signs() < 0
            worth = worth - self.matrix.T @ (evidence.prices[1:] * floors)
            charge = charge + self.matrix.T @ (evidence.prices[1:] * ~floors)
        ratios = np.split(worth / np.maximum(charge, 1e-300), self.offsets[1:-1])
        return [
            {self._name(b, t): r for t, r in enumerate(own.tolist())}
            for b, own in enumerate(ratios)
        ]

    def margins_at(self, budgets: Sequence[float]) -> dict[float, float]:
        """The least margin at each budget that the limits allow, with the other settings kept."""
        found: dict[float, float] = {}
        for budget in budgets:
            if found and not self.limits:  # the margin falls as the root of the budget
                found[budget] = found[budgets[0]] * math.sqrt(budgets[0] / budget)
                continue
            with suppress(InfeasibleError):
                request = attrs.evolve(self.request, budget=budget, margins=())
                found[budget] = self.criterion._solve(request).margin
        return found

    def proportional_variance(self) -> float:
        parts, alone = self.criterion._parts(), self.optimum.alone
        total = sum(
            part.weight * part.design_effect * best.value for part, best in zip(parts, alone)
        )
        return float(total * self.request.design_effect / (self.costs @ self.counts))

    def strata(self) -> dict[str, Design]:
        designs, request = {}, self.request
        for block, (part, best) in enumerate(zip(self.criterion._parts(), self.optimum.alone)):
            span = slice(self.offsets[block], self.offsets[block + 1])
            counts, costs, schema, columns = (
                self.counts[span],
                self.costs[span],
                self.schemas[block],
                self.columns[block],
            )
            cost, effect = float(costs @ counts), request.design_effect * part.design_effect
            patterns = None if columns is None else tuple(schema.names[t] for t in columns)
            own = Request(
                cost,
                (),
                request.confidence,
                effect,
                request.response_rate * part.response_rate,
                patterns,
                (),
                None,
            )
            level, variance = best.bound / cost, effect * float(self.values[block])
            evidence = Evidence(
                effect * level,
                [best.dual],
                np.array([effect]),
                np.array([level]),
                np.array([effect * level / cost]),
                np.ones(1),
            )
            optimum = Solution(best.counts * cost, np.array([best.value / cost]), evidence, [best])
            designs[str(part.name)] = Outcome(
                part.criterion,
                own,
                self.kind,
                [schema],
                [columns],
                np.array([0, len(counts)]),
                costs,
                counts,
                self.values[[block]],
                [0],
                variance,
                variance,
                optimum,
                self.proved or block not in self.worst,
                {0: self.worst[block]} if block in self.worst else {},
                bound_to_others=bool(self.limits or request.margins or request.max_patterns),
            ).design()
        return designs

    def inputs(self) -> dict[str, Any]:
        """The study that gives this design."""

        def given(value: Any) -> dict[str, Any]:
            return {k: v for k, v in attrs.asdict(value, recurse=False).items() if v is not None}

        settings = given(self.request) | {
            "margins": [given(margin) for margin in self.request.margins],
            "limits": [given(limit) for limit in self.request.limits],
        }
        settings.pop("budget" if self.request.margins else "margins", None)
        return {"format": 1, **settings, **self.criterion._inputs()}
