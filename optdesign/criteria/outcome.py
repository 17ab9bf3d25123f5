"""Everything behind a `Design`, as plain arrays, so that reports can be made on demand."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.criteria import rounding
from optdesign.criteria.layout import Layout
from optdesign.criteria.limits import LimitRows
from optdesign.criteria.posing import Posed
from optdesign.errors import InputError, warn
from optdesign.planning.request import Request, quantile
from optdesign.results.findings import Certificate, LimitReport, MarginReport, Witness
from optdesign.results.result import Design
from optdesign.solvers import solve as solvers
from optdesign.solvers.problem import Solution, gains
from optdesign.solvers.worst import Worst
from optdesign.tables.review import Reading
from optdesign.validate import Array

if TYPE_CHECKING:
    from optdesign.criteria.base import Criterion


@attrs.frozen(eq=False, kw_only=True)
class Outcome:
    criterion: "Criterion"
    request: Request
    kind: str  # "solved", "rounded" or "given"
    layout: Layout
    limits: LimitRows
    counts: Array
    values: Array  # of each objective
    blocks: Sequence[int]  # each objective's stratum
    objective: float
    variance: float | None
    optimum: Solution  # what the efficiency is measured against
    prices: Array  # of the budget and the limits, in the problem that these counts come from
    proved: bool
    worst: dict[int, tuple[Array, Array]]  # by stratum: points and weights
    margins: tuple[MarginReport, ...] = ()
    best_subset: bool = True  # whether the choice under max_patterns is proved
    tied: bool = False  # a stratum of a design with limits or margins
    notes: tuple[tuple[str, str], ...] = ()  # more facts for the report, each with its heading
    warnings: tuple[str, ...] = ()
    readings: tuple[Reading, ...] = ()  # of the tables that the study was read from
    broken: bool = False  # given counts that break a limit, and so have no efficiency

    @classmethod
    def of(
        cls,
        posed: Posed,
        kind: str,
        counts: Array,
        values: Array,
        optimum: Solution,
        source: Solution | None = None,
    ) -> "Outcome":
        """`source` is the solution that these counts are, if they are one."""
        problem, request, layout = posed.problem, posed.request, posed.layout
        objective = posed.goals.overall.total(values)
        variance = posed.criterion._variance(objective, request, counts, layout.columns[0])
        worst = {}
        for block, own in enumerate(problem.objectives[: len(layout.parts)]):
            if isinstance(own, Worst):
                dual = source.evidence.duals[block] if source and len(problem.goals) == 1 else None
                worst[block] = own.least_favourable(counts[layout.span(block)], dual)
        margins = posed.goals.achieved(values)
        if request.margins and not margins:  # met by way of a budget
            achieved = quantile(request.confidence) * math.sqrt(variance or 0)
            name = layout.parts[0].criterion._own.name
            margins = (MarginReport(name, None, False, request.margins[0].width, achieved),)
        return cls(
            criterion=posed.criterion,
            request=request,
            kind=kind,
            layout=layout,
            limits=posed.limits,
            counts=counts,
            values=values,
            blocks=problem.blocks,
            objective=objective,
            variance=variance,
            optimum=optimum,
            prices=(source or optimum).evidence.prices[: 1 + len(problem.bounds)],
            proved=problem.proved,
            worst=worst,
            margins=margins,
        )

    @property
    def whole(self) -> bool:
        return self.kind != "solved" and bool((self.counts == self.counts.round()).all())

    @property
    def unit(self) -> str:
        names = {str(part.criterion._model.unit) for part in self.layout.parts}
        return names.pop() if len(names) == 1 else "units"

    @property
    def costs(self) -> Array:
        return np.concatenate(self.layout.costs)

    @property
    def idle(self) -> bool:
        """Whether the limits leave money that even fractional counts cannot use."""
        return bool(self.costs @ self.optimum.counts < (self.request.budget or 0) * (1 - 1e-8))

    def design(self) -> Design:
        counts, spent = self.layout.totals(self.counts, self.whole)
        budget, cost, bound = self.request.budget, sum(spent.values()), self.optimum.evidence.bound
        fractions = {name: part / cost for name, part in spent.items()}
        # A random plan may overspend or miss a margin, and is judged as if scaled to fit.
        if budget is None:
            overshoot = max((margin.achieved / margin.wanted) ** 2 for margin in self.margins)
            efficiency = bound / cost / max(1, overshoot)
        else:
            cost = budget if abs(cost - budget) <= 1e-13 * budget else cost
            efficiency = bound / self.objective / max(1, cost / budget)
        value = self.criterion._value(self.objective, budget or cost)[0]
        efficiency = float(min(max(efficiency, 0), 1))
        return self.criterion._result(
            self.criterion, counts, fractions, cost, value, efficiency, self
        )

    def rounded(self, random: bool, seed: int | None) -> Design:
        if self.whole:
            return self.design()
        if self.tied:
            raise InputError(
                "Limits or margins tie this stratum to the others: use design.round().strata[name]."
            )
        posed = Posed(self.criterion, self.request)
        random = validate.flag("random", random)
        counts, values, warnings = rounding.whole_counts(self, posed, random, seed)
        warn(warnings)
        outcome = Outcome.of(posed, "rounded", counts, values, self.optimum)
        plan = attrs.evolve(
            outcome,
            prices=self.prices,
            best_subset=self.best_subset,
            notes=self.notes,
            readings=self.readings,
            warnings=self.warnings + warnings,
        ).design()
        return plan if random else self.criterion._accept(plan)

    def resources(self) -> dict[str, float]:
        layout, totals = self.layout, dict[str, float]()
        used = np.flatnonzero(self.counts)
        blocks = layout.offsets.searchsorted(used, side="right") - 1
        for block, column in zip(blocks.tolist(), used.tolist()):
            schema = layout.schemas[block]
            name = layout.name(block, column - layout.offsets[block])
            for resource, amount in schema.patterns[schema.index(name)].uses.items():
                totals[resource] = totals.get(resource, 0) + amount * self.counts.item(column)
        return totals

    def limit_reports(self) -> tuple[LimitReport, ...]:
        budget, size = self.request.budget, self.optimum.evidence.bound
        if budget is None:
            worth = self.prices[1:] / self.prices[0]
        else:
            slope = self.criterion._value(size, budget)[1]
            worth, size = self.prices[1:] * slope, size * slope
        return self.limits.reports(self.counts, worth, 1e-8 * size / len(self.layout.parts))

    def certificate(self) -> Certificate:
        evidence, budget = self.optimum.evidence, self.request.budget
        witnesses = []
        for dual, block, weight, level in zip(
            evidence.duals, self.blocks, evidence.weights, evidence.levels
        ):
            if dual is not None:
                u = np.eye(dual.x.shape[1])[None] if dual.targets is None else dual.targets
                stratum = self.layout.parts[block].name
                witnesses.append(
                    Witness(stratum, dual.points, weight * dual.weights, u, level * dual.x)
                )
        bound = (
            evidence.bound if budget is None else self.criterion._value(evidence.bound, budget)[0]
        )
        return Certificate(
            bound=float(bound),
            on="cost" if budget is None else "value",
            proved=self.proved,
            witnesses=tuple(witnesses),
            cost_price=float(evidence.prices[0]),
            limit_prices=self.limits.signed(evidence.prices[1:]),
            margin_prices=tuple(evidence.goal_prices.tolist()) if budget is None else (),
        )

    def value_for_money(self) -> list[dict[str, float]]:
        """By stratum and pattern, what a unit is worth over what it is charged; at most 1."""
        layout, limits, prices = self.layout, self.limits, self.optimum.evidence.prices
        worth = gains(layout.offsets, self.blocks, self.optimum.evidence)
        charge = prices[0] * self.costs
        if limits.owners:
            worth = worth - limits.matrix.T @ (prices[1:] * (limits.bounds < 0))
            charge = charge + limits.matrix.T @ (prices[1:] * (limits.bounds >= 0))
        ratios = np.split(worth / np.maximum(charge, 1e-300), layout.offsets[1:-1])
        return [dict(zip(layout.names(b), own.tolist())) for b, own in enumerate(ratios)]

    def proportional_variance(self) -> float:
        pairs = zip(self.layout.parts, self.optimum.alone)
        total = sum(part.weight * part.design_effect * best.value for part, best in pairs)
        return float(total * self.request.design_effect / (self.costs @ self.counts))

    def stratum(self, block: int) -> Design:
        """One stratum as a design of its own."""
        part, whole = self.layout.parts[block], self.request
        counts = self.counts[self.layout.span(block)]
        cost, effect = (
            float(self.layout.costs[block] @ counts),
            whole.design_effect * part.design_effect,
        )
        patterns = None if whole.patterns is None else tuple(self.layout.names(block))
        rate = whole.response_rate * part.response_rate
        request = Request(cost, (), whole.confidence, effect, rate, patterns, (), None)
        layout, variance = (
            Layout(part.criterion._parts(), patterns),
            effect * float(self.values[block]),
        )
        optimum = solvers.scaled([self.optimum.alone[block]], np.array([effect]), cost)
        return Outcome(
            criterion=part.criterion,
            request=request,
            kind=self.kind,
            layout=layout,
            limits=LimitRows(layout, request),
            counts=counts,
            values=self.values[[block]],
            blocks=[0],
            objective=variance,
            variance=variance,
            optimum=optimum,
            prices=optimum.evidence.prices,
            proved=self.proved or block not in self.worst,
            worst={0: self.worst[block]} if block in self.worst else {},
            broken=self.broken,
            tied=bool(self.limits.owners or whole.margins or whole.max_patterns),
        ).design()

    def inputs(self) -> dict[str, Any]:
        """The study that gives this design."""

        def given(value: Any) -> dict[str, Any]:
            return {k: v for k, v in attrs.asdict(value, recurse=False).items() if v is not None}

        settings = given(self.request) | {
            "margins": [given(margin) for margin in self.request.margins],
            "limits": [given(limit) for limit in self.request.limits],
        }
        settings.pop("budget" if self.request.margins else "margins", None)
        return settings | self.criterion._inputs()
