"""`Design.round`."""

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np
import scipy

from optdesign import validate
from optdesign.criteria.posing import Posed
from optdesign.display import number
from optdesign.errors import InfeasibleError, InputError, SearchError, listed
from optdesign.rounding import plan, sampling
from optdesign.rounding.start import NoPlanError
from optdesign.solvers.worst import Worst
from optdesign.validate import Array

if TYPE_CHECKING:
    from optdesign.criteria.outcome import Outcome

MAX_COUNT = 1e14
_GAP = 2e-6  # relative: how closely the integer programme pins the least cost


def whole_counts(
    outcome: "Outcome", posed: Posed, random: bool, seed: int | None
) -> tuple[Array, Array, tuple[str, ...]]:
    """The counts, each objective's value there, and any warnings."""
    problem, evidence, relaxed = posed.problem, outcome.optimum.evidence, outcome.counts
    if seed is not None and not random:
        raise InputError("A seed is only for round(random=True).")
    if relaxed.max() > MAX_COUNT:
        raise InputError(f"A count of {relaxed.max():.3g} is past the limit of {MAX_COUNT:g}.")
    _resume(outcome, posed)
    allowed = np.ones(len(relaxed), bool)
    if outcome.kind == "given":  # keep the user's mix: each count goes up or down
        allowed, eye = relaxed > 0, scipy.sparse.identity(len(relaxed), format="csr")
        problem = problem.with_rows(eye[allowed], np.ceil(relaxed[allowed]))
        problem = problem.with_rows(-eye[relaxed >= 1], -np.floor(relaxed[relaxed >= 1]))
        added = len(problem.bounds) - len(posed.problem.bounds)
        evidence = attrs.evolve(evidence, prices=np.pad(evidence.prices, (0, added)))
    try:
        with posed.explained():
            if random:
                return _at_random(posed, relaxed, seed)
            if most := outcome.request.max_patterns:
                ids = posed.layout.pattern_ids()
                return *plan.on_few(problem, relaxed, outcome.optimum, ids, most), ()
            return *plan.best(problem, relaxed, evidence, allowed), ()
    except NoPlanError as error:
        raise _no_plan(posed, error, outcome.kind == "given") from None


def _at_random(
    posed: Posed, relaxed: Array, seed: int | None
) -> tuple[Array, Array, tuple[str, ...]]:
    rng = np.random.default_rng(None if seed is None else validate.whole("seed", seed, 0))
    try:
        counts, means = sampling.at_random(posed.problem, relaxed, rng)
    except NoPlanError:
        raise SearchError(
            "Rounding at random failed: none of the plans that it could draw keeps the limits and "
            "the target estimable. Use round()."
        ) from None
    layout, values, moved = posed.layout, posed.problem.values(counts), []
    for column in np.flatnonzero(np.abs(means - relaxed) > 1e-6 + 1e-9 * relaxed).tolist():
        block = int(layout.offsets.searchsorted(column, side="right")) - 1
        name = layout.name(block, column - layout.offsets[block])
        if layout.stratified:
            name += f" in {layout.parts[block].name}"
        moved.append(f"{name} ({number(means[column], 3)}, not {number(relaxed[column], 3)})")
    if not moved:
        return counts, values, ()
    mean, wanted = (float(posed.problem.cost @ own) for own in (means, relaxed))
    warning = (
        f"Rounding at random cannot keep the mean count of {listed(moved)}, as every plan must "
        f"keep the limits and estimate the target. The mean cost is {number(mean, 2)}, "
        f"against {number(wanted, 2)}."
    )
    return counts, values, (warning,)


def _resume(outcome: "Outcome", posed: Posed) -> None:
    """Give worst cases their points back."""
    for objective, dual in zip(posed.problem.objectives, outcome.optimum.evidence.duals):
        if dual is not None and isinstance(objective, Worst):
            objective.adopt(np.vstack([dual.points, objective.points]))


def _no_plan(posed: Posed, error: NoPlanError, given: bool) -> InfeasibleError:
    """The refusal, which says that there is no plan only where that is proved."""
    budget, enough = posed.request.budget, error.enough
    what = "whole-number plan that can estimate the target"
    if budget is None:
        what = "whole-number plan that meets the margins"
    if given:
        what += ", with each given count rounded up or down"
    if limits := posed.limits.words(range(len(posed.limits.owners))):
        what += f" within the limits ({limits})"
    if error.needed == np.inf:
        return InfeasibleError(f"There is no {what}, at any budget.")
    failed = f"The search failed: no {what} was found, but one may exist."
    if budget is None:
        return SearchError(failed)
    advice = ""
    if enough is not None:
        step = 10.0 ** (math.floor(math.log10(enough)) - 9)  # round up, so that it is enough
        advice = f" A budget of {math.ceil(enough / step - 1e-4) * step:,.10g} would be enough"
        if enough <= error.needed * (1 + _GAP):
            advice += ", and is the least."
        else:
            advice += "; that is an upper bound, and less may do."
    if error.needed > budget * (1 + _GAP):
        return InfeasibleError(f"A budget of {number(budget)} is too small for a {what}.{advice}")
    return SearchError(failed + advice)
