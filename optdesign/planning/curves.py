"""The numbers behind the figures that vary the budget or the parameters."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import attrs
import numpy as np

from optdesign import validate
from optdesign.core import allocation
from optdesign.errors import InfeasibleError, InputError, ModelError, NotEstimableError, unknown
from optdesign.planning import runs
from optdesign.planning.beliefs import Guess
from optdesign.planning.outcome import Outcome
from optdesign.planning.request import Request
from optdesign.validate import Array

STEPS = 25


def margins(outcome: Outcome, budgets: list[float]) -> dict[float, float]:
    """The least margin at each budget that the limits allow, with the other settings kept."""
    kept = () if outcome.request.minimises_cost else outcome.request.margins
    found: dict[float, float] = {}
    for budget in budgets:
        if found and not outcome.limits.limits and not kept:  # the mix is the same at any budget
            square = allocation.scaled_loss(found[budgets[0]] ** 2, budget / budgets[0])
            found[budget] = math.sqrt(square)
            continue
        with suppress(InfeasibleError):
            request = attrs.evolve(
                outcome.request, budget=budget, margins=kept, budget_is_sought=False
            )
            found[budget] = runs.solve(outcome.layout.strata, request).margin
    return found


class Surface(NamedTuple):
    """Values over a grid of two parameters, with NaN where undefined; and what the others are."""

    names: list[str]
    grids: list[Array]
    values: Array
    held: str


def surface(outcome: Outcome, ranges: Any, show: str, at: Any) -> Surface:
    """The efficiency or the variance of the counts, if the truth is each point of the grid."""
    if show not in ("efficiency", "variance"):
        raise unknown("choice for show:", show, ["efficiency", "variance"])
    if outcome.layout.stratified:
        raise InputError("Choose one stratum: design.strata[name].")
    (stratum,) = outcome.layout.strata
    if stratum.members:
        raise InputError("Choose one of the criteria: criterion.evaluate(design.counts).")
    if show == "variance":
        stratum.require_variance()
    stratum.require_unchanged()
    domain = stratum.evaluator.schema.domain
    spans = validate.mapping("ranges", ranges)
    for name in spans:
        if name not in domain.names:
            raise unknown("parameter", name, domain.names)
    ends = validate.array("ranges", list(spans.values()))
    if ends.shape != (2, 2) or (ends[:, 0] >= ends[:, 1]).any():
        raise InputError(
            f"ranges needs (low, high) for exactly two parameters, not {validate.brief(ranges)}."
        )
    if at is None:
        tangent = next(own for own in outcome.optimum.dual.tangents if own is not None)
        at = np.average(tangent.points, axis=0, weights=tangent.weights)
    base = domain.vector("at", at)
    places = [domain.names.index(name) for name in spans]
    grids = [np.linspace(low, high, STEPS) for low, high in ends]
    values = np.full((STEPS, STEPS), np.nan)
    for row, column in np.ndindex(values.shape):
        p = base.copy()
        p[places] = grids[0][column], grids[1][row]
        with suppress(InputError, ModelError, NotEstimableError):  # off the domain, or on its edge
            values[row, column] = _at(outcome, Guess(domain.point(p)), show)
    if not np.isfinite(values).any():
        raise InputError("No point of these ranges is inside the domain with a finite variance.")
    held = (f"{n} = {v:.3g}" for n, v in zip(domain.names, base.round(12)) if n not in spans)
    return Surface(list(spans), grids, values, ", ".join(held))


def _at(outcome: Outcome, truth: Guess, show: str) -> float:
    (stratum,), request = outcome.layout.strata, outcome.request
    loss = truth.loss(outcome.layout.candidates[0], stratum.measure).value(outcome.counts)
    if show == "variance":
        return loss * request.design_effect
    local = stratum._replace(belief=truth, watch=None)
    return runs.solve([local], Request(outcome.cost, patterns=request.patterns)).loss / loss
