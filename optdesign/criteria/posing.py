"""From a criterion and a request to the solvers' arrays, and from their failures to messages."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np
from scipy import sparse

from optdesign.design.findings import MarginReport
from optdesign.design.request import Limit, Margin, Request, quantile
from optdesign.display import number
from optdesign.errors import (
    InfeasibleError,
    InputError,
    NotEstimableError,
    combination,
    listed,
    unknown,
)
from optdesign.models import targets as targeting
from optdesign.models.schema import Schema
from optdesign.solvers.objective import UnseenError
from optdesign.solvers.problem import ConflictError, Goal, Problem
from optdesign.validate import Array

if TYPE_CHECKING:
    from optdesign.criteria.base import Criterion, Single


class Part(NamedTuple):
    name: str | None
    weight: float
    criterion: "Single"
    design_effect: float
    response_rate: float
    size: float | None


class _RuledOutError(InfeasibleError, NotEstimableError):
    """The limits rule out every pattern that could estimate the target."""


def allowed_columns(parts: Sequence[Part], patterns: tuple[str, ...] | None) -> list[Array | None]:
    """For each stratum, which of its model's patterns are allowed; None for all."""
    if patterns is None:
        return [None] * len(parts)
    schemas = [part.criterion.model._schema for part in parts]
    found = {
        id(s): [s.find(name) for name in patterns] for s in {id(s): s for s in schemas}.values()
    }
    for name, *places in zip(patterns, *found.values()):
        if all(place is None for place in places):
            raise unknown("pattern", name, schemas[0].names)
    columns = {
        key: np.unique([t for t in places if t is not None]) for key, places in found.items()
    }
    for part, schema in zip(parts, schemas):
        if not columns[id(schema)].size:
            raise InputError(f"Stratum {part.name!r} has none of the allowed patterns.")
    return [columns[id(schema)] for schema in schemas]


class Posed:
    """A `Problem`, with the names of everything in it."""

    def __init__(self, criterion: "Criterion", request: Request) -> None:
        self.criterion, self.request, self.parts = criterion, request, criterion._parts()
        self.schemas = [part.criterion.model._schema for part in self.parts]
        self.columns = allowed_columns(self.parts, request.patterns)
        self.objectives: list[Any] = []
        self.blocks = list(range(len(self.parts)))
        self.aims: dict[int, str] = {}  # the target's name, for objectives past the strata's own
        self.margins: list[MarginReport] = []
        self.limits: list[Limit] = []
        self.rows: list[int] = []  # for each row of the problem's limits, its place in `limits`
        self.costs = [
            s.costs if c is None else s.costs[c] for s, c in zip(self.schemas, self.columns)
        ]
        effect = 1 if getattr(criterion, "relative", False) else request.design_effect
        self.effects = np.array([part.design_effect for part in self.parts]) * effect
        self.shares = np.array([part.weight for part in self.parts])
        self.weights = self.shares**2 * self.effects

        with self.explained():
            self.objectives += [
                part.criterion._objective(c) for part, c in zip(self.parts, self.columns)
            ]
        if request.budget is None:
            self._shared: dict[Any, int] = {}
            goals = [goal for margin in request.margins for goal in self._goals(margin)]
            covered = {self.blocks[j] for goal in goals for j in goal.terms}
            if bare := [part.name for b, part in enumerate(self.parts) if b not in covered]:
                raise InputError(
                    f"No margin calls for anyone in {listed(bare)}. Add one, overall or per_stratum."
                )
        else:
            goals = [Goal(np.arange(len(self.parts)), self.weights)]
        self.problem = Problem(
            self.costs, self.objectives, self.blocks, goals, request.budget, *self._limits()
        )

    def _find(self, stratum: str) -> int:
        if not hasattr(self, "_places"):
            self._places = {part.name: i for i, part in enumerate(self.parts) if part.name}
        if stratum not in self._places:
            raise unknown("stratum", stratum, self._places)
        return self._places[stratum]

    def _goals(self, margin: Margin) -> Iterator[Goal]:
        z, everyone = quantile(self.request.confidence), range(len(self.parts))
        if margin.per_stratum and self.parts[0].name is None:
            raise InputError("A margin per_stratum needs a Stratified criterion.")
        own = margin.per_stratum or margin.stratum is not None
        scopes = (
            [[b] for b in everyone]
            if margin.per_stratum
            else [list(everyone) if margin.stratum is None else [self._find(margin.stratum)]]
        )
        for blocks in scopes:
            terms, size = [], 0.0
            for block in blocks:
                criterion = self.parts[block].criterion
                target, level = criterion._own, 1.0
                if margin.target is not None and not (
                    isinstance(margin.target, str) and margin.target == target.name
                ):
                    target = targeting.resolve(criterion.model, margin.target)
                key = (block, margin.target if isinstance(margin.target, str) else id(margin))
                if margin.relative and len(blocks) == 1:
                    given, (target, level) = target, criterion._relative(target)
                    key = key if target is given else (block, (key, "relative"))
                elif margin.relative:
                    level = criterion._level(target)
                size += level * (1 if own else self.shares[block])
                if size == 0 and block == blocks[-1]:
                    raise InputError(
                        f"A relative margin needs {target.name} to stay away from zero. Give an absolute one."
                    )
                if target is not criterion._own and key not in self._shared:
                    self._shared[key] = len(self.objectives)
                    self.aims[len(self.objectives)] = target.name
                    self.objectives.append(criterion._objective(self.columns[block], target))
                    self.blocks.append(block)
                terms.append(block if target is criterion._own else self._shared[key])
            name = self.parts[blocks[0]].name if own else None
            self.margins.append(
                MarginReport(target.name, name, margin.relative, margin.width, math.inf)
            )
            ceiling = (margin.width * (size if margin.relative else 1) / z) ** 2
            yield Goal(np.array(terms), (self.effects if own else self.weights)[blocks], ceiling)

    def _limits(self) -> tuple[Any, Array]:
        rate = self.request.response_rate
        self.limits += self.request.limits
        self.limits += [
            Limit(at_most=p.size * p.response_rate * rate, stratum=p.name)
            for p in self.parts
            if p.size is not None
        ]
        if not self.limits:
            return None, np.zeros(0)
        offsets = np.cumsum([0, *map(len, self.costs)])
        indices, data, bounds = [], [], []
        for place, limit in enumerate(self.limits):
            blocks = (
                range(len(self.parts)) if limit.stratum is None else [self._find(limit.stratum)]
            )
            uses = [_uses(self.schemas[block], limit) for block in blocks]
            if all(use is None for use in uses):
                schema = self.schemas[blocks[0]]
                raise (
                    unknown("pattern", limit.pattern, schema.names)
                    if limit.pattern
                    else unknown("resource", limit.resource, schema.resources)
                )
            row = np.concatenate(
                [
                    np.zeros(len(self.costs[b]))
                    if use is None
                    else use
                    if self.columns[b] is None
                    else use[self.columns[b]]
                    for b, use in zip(blocks, uses)
                ]
            )
            for sign, bound in ((-1, limit.at_least or None), (1, limit.at_most)):
                if bound is not None:
                    indices.append(offsets[blocks[0]] + np.flatnonzero(row))
                    data.append(sign * row[row != 0])
                    bounds.append(sign * float(bound))
                    self.rows.append(place)
        if not bounds:
            return None, np.zeros(0)
        pointers = np.cumsum([0, *map(len, data)])
        shape = (len(bounds), offsets[-1])
        return sparse.csr_matrix(
            (np.concatenate(data), np.concatenate(indices), pointers), shape
        ), np.array(bounds)

    def names(self, block: int) -> Iterator[str]:
        names, columns = self.schemas[block].names, self.columns[block]
        return iter(names) if columns is None else (names[t] for t in columns)

    def pattern_ids(self) -> Array:
        """For each column, a number that is the same for patterns of the same name."""
        if len(self.parts) == 1:
            return np.arange(len(self.costs[0]))
        ids: dict[str, int] = {}
        return np.array(
            [ids.setdefault(n, len(ids)) for b in range(len(self.parts)) for n in self.names(b)]
        )

    def row_names(self, rows: Array) -> str:
        """Rows of `Problem.rows`, in words."""
        names = [f"the budget of {number(self.request.budget or 0)}"] if 0 in rows else []
        for place in dict.fromkeys(self.rows[row - 1] for row in rows if 0 < row <= len(self.rows)):
            names.append(
                str(self.limits[place]) + " (its size)" * (place >= len(self.request.limits))
            )
        return "; ".join(names[:12]) + ("; ..." if len(names) > 12 else "")

    @contextmanager
    def explained(self, given: Array | None = None) -> Iterator[None]:
        """Turn the solvers' exceptions into errors that name their cause."""
        try:
            yield
        except UnseenError as error:
            raise self._unseen(error, given) from None
        except ConflictError as error:
            goals = [self.margins[i] for i in error.goals]
            wanted = listed(
                f"±{g.wanted:g} on {g.target}" + (f" in {g.stratum}" if g.stratum else "")
                for g in goals
            )
            problem = (
                f"No budget can meet the margin {wanted} within these limits"
                if goals
                else "These cannot all hold"
            )
            raise InfeasibleError(
                f"{problem}: {self.row_names(error.rows)}. Loosen one of them."
            ) from None

    def _unseen(self, error: UnseenError, given: Array | None) -> Exception:
        j = next((j for j, o in enumerate(self.objectives) if o is error.objective), 0)
        block = self.blocks[j]
        part, domain = self.parts[block], self.schemas[block].domain
        name = self.aims.get(j) or getattr(
            getattr(part.criterion, "_target", None), "name", "every target"
        )
        place = (f" in stratum {part.name!r}" if part.name else "") + (
            f" at {domain.describe(error.point)}" if error.point.any() else ""
        )
        blind = f"cannot see a change in the direction {combination(domain.names, error.direction)}"
        if error.rows is not None:
            return _RuledOutError(
                f"No design can estimate {name}{place} within: {self.row_names(error.rows)}. The patterns left {blind}. Loosen a limit."
            )
        names = self.names(block)
        if given is not None:
            names = (n for n, count in zip(names, given[self.problem.span(block)]) if count)
        whose = (
            "the patterns with counts"
            if given is not None
            else "the patterns"
            if self.columns[block] is None
            else "the allowed patterns"
        )
        return NotEstimableError(
            f"Cannot estimate {name}{place}: {whose} ({listed(names) or 'none'}) {blind}, which moves it. "
            "Bring in a pattern that responds to that change, or choose another target."
        )

    def with_rows(self, rows: Any, bounds: Array) -> Problem:
        """The problem with more limits, which have no names."""
        problem = self.problem
        limits = sparse.vstack([problem.limits] * bool(len(problem.bounds)) + [rows], format="csr")
        return attrs.evolve(problem, limits=limits, bounds=np.append(problem.bounds, bounds))


def _uses(schema: Schema, limit: Limit) -> Array | None:
    """What a unit of each pattern counts for in this limit; None if the model has no such name."""
    if limit.resource is not None:
        return schema.resources.get(limit.resource)
    if limit.pattern is None:
        return np.ones(len(schema.costs))
    place = schema.find(limit.pattern)
    return None if place is None else 1.0 * (schema.everything == place)
