"""`Design.round`."""

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np
from scipy import sparse

from optdesign import validate
from optdesign.criteria.posing import Posed
from optdesign.display import number
from optdesign.errors import InfeasibleError, InputError
from optdesign.solvers.problem import Solution
from optdesign.solvers.whole import plan
from optdesign.solvers.whole.start import NoPlanError
from optdesign.solvers.worst import Finite, Searched
from optdesign.validate import Array

if TYPE_CHECKING:
    from optdesign.criteria.outcome import Outcome


def whole_counts(
    outcome: "Outcome", random: bool, seed: int | None
) -> tuple[Posed, Array, Array, Solution]:
    if seed is not None and not random:
        raise InputError("A seed is only for round(random=True).")
    if outcome.counts.max() > 1e14:
        raise InputError(
            f"A count of {outcome.counts.max():.3g} is too large to round; the limit is 1e14."
        )
    posed = Posed(outcome.criterion, outcome.request)
    problem, evidence, relaxed = posed.problem, outcome.optimum.evidence, outcome.counts
    for objective, dual in zip(problem.objectives, evidence.duals):
        if dual is not None and hasattr(objective, "adopt"):
            keep = isinstance(objective, Finite | Searched)
            objective.adopt(np.vstack([dual.points, *[objective.points] * keep]))
    allowed = np.ones(len(relaxed), bool)
    if outcome.request.max_patterns is not None:
        ids = posed.pattern_ids()
        allowed = np.isin(ids, ids[relaxed > 0])
    if outcome.kind == "given":  # keep the user's mix: each count goes up or down
        allowed = relaxed > 0
        eye = sparse.identity(len(relaxed), format="csr")[allowed]
        floors = np.floor(relaxed[allowed])
        problem = posed.with_rows(
            sparse.vstack([eye, -eye[floors > 0]]),
            np.append(np.ceil(relaxed[allowed]), -floors[floors > 0]),
        )
        evidence = attrs.evolve(
            evidence,
            prices=np.pad(evidence.prices, (0, len(problem.bounds) + 1 - len(evidence.prices))),
        )
    try:
        with posed.explained():
            if random:
                rng = np.random.default_rng(
                    None if seed is None else validate.whole("seed", seed, 0)
                )
                counts, values = plan.at_random(posed.problem, relaxed, rng)
            else:
                counts, values = plan.best(problem, relaxed, evidence, allowed)
    except NoPlanError as error:
        raise _no_plan(posed, error.enough, random) from None
    return posed, counts, values, outcome.optimum


def _no_plan(posed: Posed, enough: float | None, random: bool) -> InfeasibleError:
    if random:
        return InfeasibleError(
            "Rounding at random cannot keep the limits and the target estimable here; use round()."
        )
    limits = posed.row_names(np.arange(len(posed.rows)) + 1)
    if enough is None:
        return InfeasibleError(
            "No whole-number plan was found that keeps the target estimable and any margin met"
            + f" within: {limits}" * bool(limits)
            + "."
        )
    step = 10.0 ** (math.floor(math.log10(enough)) - 9)  # round up, so the advice is enough
    return InfeasibleError(
        f"A budget of {number(posed.request.budget or 0)} is too small for a whole-number plan that can estimate the "
        f"target{' within the limits' * bool(limits)}. A budget of {math.ceil(enough / step - 1e-4) * step:,.10g} would be enough."
    )
