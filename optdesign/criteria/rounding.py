"""`Design.round`."""

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np
import scipy

from optdesign import validate
from optdesign.criteria.posing import Posed
from optdesign.display import number
from optdesign.errors import InfeasibleError, InputError
from optdesign.solvers.whole import plan
from optdesign.solvers.whole.start import NoPlanError
from optdesign.solvers.worst import Worst
from optdesign.validate import Array

if TYPE_CHECKING:
    from optdesign.criteria.outcome import Outcome

MAX_COUNT = 1e14


def whole_counts(
    outcome: "Outcome", posed: Posed, random: bool, seed: int | None
) -> tuple[Array, Array]:
    """The counts, and each objective's value there."""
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
            if not random and (most := outcome.request.max_patterns):
                return plan.on_few(
                    problem, relaxed, outcome.optimum, posed.layout.pattern_ids(), most
                )
            if not random:
                return plan.best(problem, relaxed, evidence, allowed)
            rng = np.random.default_rng(None if seed is None else validate.whole("seed", seed, 0))
            return plan.at_random(posed.problem, relaxed, rng)
    except NoPlanError as error:
        raise InfeasibleError(_no_plan(posed, error.enough, random)) from None


def _resume(outcome: "Outcome", posed: Posed) -> None:
    """Give worst cases their points back."""
    for objective, dual in zip(posed.problem.objectives, outcome.optimum.evidence.duals):
        if dual is not None and isinstance(objective, Worst):
            objective.adopt(np.vstack([dual.points, objective.points]))


def _no_plan(posed: Posed, enough: float | None, random: bool) -> str:
    if random:
        return "Rounding at random cannot keep the limits and the target estimable; use round()."
    limits = posed.limits.words(range(len(posed.limits.owners)))
    if enough is None:
        within = f" within: {limits}" * bool(limits)
        return (
            "No whole-number plan was found that estimates the target and meets any "
            f"margin{within}."
        )
    step = 10.0 ** (math.floor(math.log10(enough)) - 9)  # round up, so that the advice is enough
    return (
        f"A budget of {number(posed.request.budget or 0)} is too small for a whole-number plan "
        f"that can estimate the target{' within the limits' * bool(limits)}. "
        f"A budget of {math.ceil(enough / step - 1e-4) * step:,.10g} would be enough."
    )
