"""The numbers behind the figures that vary the budget or the parameters."""

from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.criteria.local import COptimal, Local
from optdesign.errors import InfeasibleError, InputError, ModelError, NotEstimableError, unknown
from optdesign.models.base import schema_of
from optdesign.results.result import Design
from optdesign.validate import Array

STEPS = 25


def margins(design: Design, budgets: list[float]) -> dict[float, float]:
    """The least margin at each budget that the limits allow, with the other settings kept."""
    found: dict[float, float] = {}
    for budget in budgets:
        if found and not design.limits:  # the margin falls as the root of the budget
            found[budget] = found[budgets[0]] * (budgets[0] / budget) ** 0.5
            continue
        with suppress(InfeasibleError):
            request = attrs.evolve(design._outcome.request, budget=budget, margins=())
            found[budget] = design.criterion._solve(request).margin
    return found


def surface(
    design: Design, ranges: Any, show: str, at: Any
) -> tuple[list[str], list[Array], Array, str]:
    """The parameters' names, their grids, the values (NaN where undefined), and what is held."""
    if show not in ("efficiency", "variance"):
        raise unknown("choice for show:", show, ["efficiency", "variance"])
    if None not in design._parts():
        raise InputError("Choose one stratum: design.strata[name].")
    outcome, criterion = design._outcome, design.criterion._parts()[0].criterion
    target, domain, spans = (
        criterion._own,
        schema_of(criterion._model).domain,
        validate.mapping("ranges", ranges),
    )
    for name in spans.keys() - set(domain.names):
        raise unknown("parameter", name, domain.names)
    ends = validate.array("ranges", list(spans.values()))
    if ends.shape != (2, 2) or (ends[:, 0] >= ends[:, 1]).any():
        raise InputError(
            f"ranges needs (low, high) for exactly two parameters, not {validate.brief(ranges)}."
        )
    if at is None:
        witness = design.certificate.witnesses[0]
        at = (
            criterion.p
            if isinstance(criterion, Local)
            else np.average(witness.points, 0, witness.weights)
        )
    base, places = domain.vector("at", at), [domain.names.index(name) for name in spans]
    grids = [np.linspace(low, high, STEPS) for low, high in ends]
    values = np.full((STEPS, STEPS), np.nan)
    counts, request = outcome.counts, outcome.request
    for row, column in np.ndindex(values.shape):
        p = base.copy()
        p[places] = grids[0][column], grids[1][row]
        try:
            local = COptimal(criterion._model, p, target.given)
            variance = local._objective(outcome.layout.columns[0]).value(counts)
            if show == "variance":
                values[row, column] = variance * request.design_effect
            else:
                values[row, column] = (
                    local.solve(design.cost, patterns=request.patterns).variance / variance
                )
        except (InputError, ModelError, NotEstimableError):  # outside the domain, or on its edge
            continue
    if not np.isfinite(values).any():
        raise InputError("No point of these ranges is inside the domain with a finite variance.")
    others = ", ".join(
        f"{n} = {v:.3g}" for n, v in zip(domain.names, base.round(12)) if n not in spans
    )
    return list(spans), grids, values, others
