"""The worst case over a region (Theorem 2)."""

import math
from functools import partial
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.criteria import assumptions, least_budget, runs
from optdesign.criteria.base import ONE, Single, watch
from optdesign.criteria.space import information_in, space_of
from optdesign.errors import InputError, SearchError
from optdesign.models import targets as targeting
from optdesign.models.base import ParametricModel, TargetLike, evaluator, schema_of
from optdesign.models.mixture import is_mixture
from optdesign.models.regions import (
    Box,
    Ellipsoid,
    Polytope,
    Region,
    ordered_ellipsoid,
    ordered_polytope,
)
from optdesign.models.snapshot import frozen
from optdesign.models.targets import Function, Target
from optdesign.numerics import search
from optdesign.numerics.convex import ConvexSet
from optdesign.planning.request import Request
from optdesign.results.findings import AssumptionReport
from optdesign.results.result import Design, MinimaxDesign
from optdesign.solvers.game import Game
from optdesign.solvers.objective import Objective
from optdesign.solvers.solve import optima
from optdesign.solvers.worst import Finite, Searched
from optdesign.validate import Array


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
    _space: ConvexSet | Array = attrs.field(repr=False)

    _result = MinimaxDesign

    def __init__(
        self,
        model: ParametricModel,
        region: Region,
        target: TargetLike | None = None,
        *,
        relative: bool = False,
    ) -> None:
        kept, relative = frozen(model), validate.flag("relative", relative)
        space, aim = space_of(kept, region), targeting.resolve(kept, target)
        points = space.centre[None] if isinstance(space, ConvexSet) else space
        self.__attrs_init__(model, kept, watch(kept, points, aim), aim, region, relative, space)

    def _objective(
        self, columns: Array | None, target: Target | Function | None = None
    ) -> Objective:
        # Another target is only ever wanted for its variance.
        aim, relative, space = target or self._own, self.relative and target is None, self._space
        source = (
            partial(self._ratios, aim, columns, {})
            if relative
            else partial(self._variances, aim, columns)
        )
        if not isinstance(space, ConvexSet):
            targeting.moving(aim, space)
            return Finite(source, space)
        if is_mixture(self._model) and isinstance(aim, Target) and not relative:
            return Game(source, space, *evaluator(self._model).affine(columns)[:2])  # type: ignore[index]
        searched = Searched(source, space)
        targeting.moving(aim, searched.points)
        return searched

    def _variances(
        self, target: Target | Function, columns: Array | None, points: Array, subset: Array | None
    ) -> Objective:
        chosen = columns if subset is None else subset if columns is None else columns[subset]
        information, points = information_in(self._model, self._space, points, chosen)
        return Objective(
            information,
            target.gradients(points)[..., None],
            points,
            np.full(len(points), 1 / len(points)),
        )

    def _ratios(
        self,
        target: Target | Function,
        columns: Array | None,
        known: dict[bytes, float],
        points: Array,
        subset: Array | None,
    ) -> Objective:
        """The variances over their local optima; `known` remembers those."""
        keys = [p.tobytes() for p in points]
        if new := [i for i, key in enumerate(keys) if key not in known]:
            at = self._variances(target, columns, points[new], None)
            whole, u = at.information, np.asarray(at.targets)
            moving = np.flatnonzero(u.any(axis=(1, 2)))
            locals_ = [
                Objective(
                    whole.at([i]),
                    u[[i]],
                    at.points[[i]],
                    ONE,
                )
                for i in moving
            ]
            costs = schema_of(self._model).costs[slice(None) if columns is None else columns]
            known |= dict.fromkeys((keys[i] for i in new), 1.0)
            known |= {
                keys[new[i]]: best.value
                for i, best in zip(moving, optima(locals_, [costs] * len(moving)))
            }
        if len(new) < len(points):
            at = self._variances(target, columns, points, subset)
        elif subset is not None:
            at = at.restricted(subset)
        at.targets = np.asarray(at.targets) / np.sqrt([known[key] for key in keys])[:, None, None]
        return at

    def _solve(self, request: Request) -> Design:
        if not (self.relative and request.margins):
            return runs.solve(self, request)
        margin, *others = request.margins
        if (
            others
            or margin.relative
            or margin.target is not None
            or margin.stratum
            or margin.per_stratum
        ):
            raise InputError(
                "A relative Minimax takes one absolute margin on its own target, or a budget."
            )
        # No design at all meets the margin for less than the least worst-case variance needs.
        absolute = Minimax(self._model, self.region, self._own.given)
        return least_budget.search(self, absolute, request)

    def _effect(self, design_effect: float) -> float:
        return 1.0 if self.relative else design_effect

    def _accept(self, plan: Design) -> Design:
        request = plan._outcome.request
        if self.relative and request.margins and plan.margin > request.margins[0].width:
            if plan._outcome.idle:
                raise SearchError(
                    "The search failed: no whole-number plan was found that meets the margin "
                    "within the limits, but one may exist. Try relative=False."
                )
            unit = min(
                plan.cost * plan.fractions[name] / count for name, count in plan.counts.items()
            )
            dearer = runs.solve(self, attrs.evolve(request, budget=(request.budget or 0) + unit))
            return attrs.evolve(dearer._outcome, notes=plan._outcome.notes).design().round()
        return plan

    def _value(self, objective: float, budget: float) -> tuple[float, float]:
        return (objective * budget, budget) if self.relative else (objective, 1.0)

    def _variance(
        self, objective: float, request: Request, counts: Array, columns: Array | None
    ) -> float:
        if not self.relative:
            return objective
        return request.design_effect * self._objective(columns, self._own).value(counts)

    def _value_name(self) -> str | None:
        return "worst ratio" if self.relative else None

    def _verify(self, columns: Array | None) -> AssumptionReport:
        return assumptions.a2(self._model, self._space, columns)

    def _level(self, target: Target | Function) -> float:
        """The value nearest zero."""
        space, clip = self._space, schema_of(self._model).domain.clip
        if isinstance(space, ConvexSet):
            high = search.maxima(lambda p: target.values(clip(p)), space)[0][0]
            low = -search.maxima(lambda p: -target.values(clip(p)), space)[0][0]
        else:
            low, high = target.values(space).min(), target.values(space).max()
        level = float(np.clip(0, low, high))
        return level if abs(level) > 1e-9 * (high - low) else 0.0

    def _relative(self, target: Target | Function, alone: bool) -> tuple[Target | Function, float]:
        """The variance of the logarithm is the relative variance, at each point."""
        if not alone:
            return target, self._level(target)
        logarithm = Function(
            target.name,
            None,
            lambda p: math.log(abs(target.values(p[None])[0])),
            schema_of(self._model).domain,
        )
        return logarithm, float(self._level(target) != 0)

    def _title(self) -> str:
        measure = "ratio to the local optimum for" if self.relative else "variance of"
        return f"least worst-case {measure} {self._own.name}"

    def _inputs(self) -> dict[str, Any]:
        region, domain = self.region, schema_of(self._model).domain
        belief: dict[str, Any]
        if isinstance(region, Box):
            lows = domain.vector("the box", region.low, infinite=True).clip(-validate.LARGEST)
            highs = domain.vector("the box", region.high, infinite=True)
            pairs = zip(lows.tolist(), np.minimum(highs, validate.LARGEST).tolist())
            belief = {"region": dict(zip(domain.names, pairs))}
        elif isinstance(region, Polytope):
            belief = {"polytope": {"A": ordered_polytope(region, domain).A, "b": region.b}}
        elif isinstance(region, Ellipsoid):
            shape = region if isinstance(region.center, dict) else ordered_ellipsoid(region, domain)
            keys = ("center", "covariance", "level")
            belief = {"ellipsoid": {key: getattr(shape, key) for key in keys}}
        else:
            belief = {"scenarios": {"points": region.points}}
        return {**super()._inputs(), "relative": self.relative, **belief}
