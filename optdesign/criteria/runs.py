"""Solving, evaluating and rounding, the same for every criterion."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from scipy import sparse

from optdesign import validate
from optdesign.criteria.outcome import Outcome
from optdesign.criteria.posing import Posed
from optdesign.design.request import Request
from optdesign.design.result import Design
from optdesign.errors import InfeasibleError, InputError, NotEstimableError, unknown
from optdesign.solvers import joint, subsets
from optdesign.solvers import solve as solvers
from optdesign.solvers.objective import UnseenError, unseen
from optdesign.solvers.problem import ConflictError, Solution
from optdesign.validate import Array

if TYPE_CHECKING:
    from optdesign.criteria.base import Criterion


def solve(criterion: "Criterion", request: Request) -> Design:
    posed = Posed(criterion, request)
    with posed.explained():
        optimum = solvers.solve(posed.problem)
        chosen, proved = (
            (optimum, True)
            if request.max_patterns is None
            else _fewer(posed, optimum, request.max_patterns)
        )
    return Outcome.of(
        posed, "solved", chosen.counts, chosen.values, optimum, chosen, proved
    ).design()


def _fewer(posed: Posed, optimum: Solution, most: int) -> tuple[Solution, bool]:
    problem, ids = posed.problem, posed.pattern_ids()
    count = int(ids.max()) + 1

    def restricted(allowed: frozenset[int]) -> tuple[Solution, float, list[int]] | None:
        found = optimum
        if len(allowed) < count:
            banned = np.isin(ids, list(allowed), invert=True)
            with suppress(UnseenError, ConflictError):
                found = joint.solve(
                    posed.with_rows(sparse.csr_matrix(1.0 * banned), np.zeros(1)), optimum.counts
                )
            if found is optimum:
                return None
        spent = np.bincount(ids, found.counts * problem.cost)
        support = np.argsort(-spent, kind="stable")[: np.count_nonzero(spent)].tolist()
        return found, problem.achieved(found.counts, found.values), support

    best, proved = subsets.best_subset(restricted, count, most)
    if best is None:
        error = InfeasibleError if len(problem.bounds) else NotEstimableError
        raise error(
            f"No design with max_patterns={most} {'exists' if proved else 'was found'} that estimates the target"
            f"{' within the limits' * bool(len(problem.bounds))}. The optimum uses {len(np.unique(ids[optimum.counts > 0]))} patterns; allow more."
        )
    return best, proved


def evaluate(criterion: "Criterion", request: Request, given: Any) -> Design:
    posed = Posed(criterion, request)
    counts = _read(posed, given)
    posed.request = attrs.evolve(request, budget=float(posed.problem.cost @ counts))
    problem = posed.problem = attrs.evolve(posed.problem, budget=posed.request.budget)
    if (broken := np.flatnonzero(problem.breaks(counts))).size:
        raise InfeasibleError(f"These counts break: {posed.row_names(broken + 1)}.")
    with posed.explained(counts):
        for block, objective in enumerate(problem.objectives):
            own = counts[problem.span(block)]
            if objective.value(own) == np.inf:
                objective.refine(own) if objective.modelled(own) < np.inf else None
                raise unseen(objective, own)
    with posed.explained():
        optimum = solvers.solve(problem)
        return Outcome.of(
            posed, "given", counts, problem.values(counts), optimum, None, True
        ).design()


def _read(posed: Posed, given: Any) -> Array:
    by_stratum = validate.mapping("counts", given)
    if posed.parts[0].name is None:
        by_stratum = {None: by_stratum}
    elif not all(isinstance(own, Mapping | Design) for own in by_stratum.values()):
        raise InputError(
            "For strata, counts is a mapping of mappings, such as {name: part.counts for name, part in design.strata.items()}."
        )
    names = dict.fromkeys(part.name for part in posed.parts)
    for name in by_stratum.keys() - names.keys():
        raise unknown("stratum", name, map(str, names))
    result = []
    for name, schema, columns in zip(names, posed.schemas, posed.columns):
        own, counts = by_stratum.get(name, {}), np.zeros(len(schema.costs))
        for pattern, count in (own.counts if isinstance(own, Design) else own).items():
            t = schema.index(pattern)
            counts[t] = validate.positive(f"The count of {pattern!r}", count, zero=True)
            if count and columns is not None and t not in columns:
                raise InputError(
                    f"Pattern {pattern!r} has a count, but is not among the allowed patterns."
                )
        result.append(counts if columns is None else counts[columns])
    flat = np.concatenate(result)
    if flat.max() < validate.SMALLEST:
        raise InputError("counts is empty or all zero.")
    return flat
