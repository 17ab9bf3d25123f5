"""From a solver's inexact counts to ones without dust that keep every limit."""

import math
from collections.abc import Iterator

import numpy as np

from optdesign.solvers.pricing import Pricing
from optdesign.solvers.problem import TOLERANCE, Evidence, Problem, Solution
from optdesign.solvers.smooth import pruned, without_dust
from optdesign.validate import Array


def candidates(problem: Problem, counts: Array, unit: Array, pricing: Pricing) -> Iterator[Array]:
    """The counts with less and less taken out."""
    A, slacks = problem.rows[0], np.abs(pricing.relative_surplus(pricing.draft.prices))
    # With money to spare, a pattern that adds nothing would still get some.
    idle = pricing.gains * counts <= 1e-10 * (pricing.gains @ counts)
    idle[A.indices[A.data < 0]] = False
    masks, tried = list(without_dust(counts / unit, slacks)), None
    for keep in [masks[0] & ~idle, *masks]:
        if tried is None or (keep != tried).any():
            tried, kept = keep, np.where(keep, counts, 0)
            yield _mended(problem, kept) if problem.breaks(kept).any() else kept


def finished(problem: Problem, counts: Array, evidence: Evidence) -> Solution | None:
    """The counts without any dust left, and with exact values."""
    counts = counts.copy()
    for block, costs in enumerate(problem.costs):
        span = problem.span(block)

        def value(own: Array, block: int = block, span: slice = span) -> float:
            whole = np.concatenate([counts[: span.start], own, counts[span.stop :]])
            if problem.breaks(whole, TOLERANCE / 2).any():
                return np.inf
            pairs = zip(problem.objectives, problem.blocks)
            return math.prod(o.modelled(own) for o, b in pairs if b == block)

        counts[span] = pruned(counts[span], costs, value)
    return settled(problem, counts, problem.values(counts), evidence)


def _mended(problem: Problem, counts: Array) -> Array:
    """The least relative change of the counts that puts nearly full rows on their bounds."""
    A, b = problem.rows
    live = np.flatnonzero(np.isfinite(b) & (b != 0))
    excess = ((A @ counts)[live] - b[live]) / np.abs(b[live])
    near, used = excess > -excess.max(), np.flatnonzero(counts)
    if excess.max() > 1e-3 or near.sum() * len(used) > 1e7:
        return counts
    rows = A[live[near]][:, used].toarray() * counts[used] / np.abs(b[live[near], None])
    counts[used] *= 1 - np.linalg.lstsq(rows, excess[near], rcond=1e-12)[0].clip(-0.5, 0.5)
    return counts


def settled(problem: Problem, counts: Array, values: Array, evidence: Evidence) -> Solution | None:
    """The counts, scaled by a hair to meet the budget, caps and margins; None if they cannot."""
    totals, (A, b) = problem.totals(values), problem.rows
    if not np.isfinite(totals).all():
        return None
    use, caps = A @ counts, (b > 0) & np.isfinite(b)
    fullest = (use[caps] / b[caps]).max(initial=0)
    factor = (
        1 / fullest
        if problem.budget
        else max(1 / max(1, fullest), (totals / problem.ceilings).max())
    )
    if problem.breaks(counts * factor).any():
        return None
    return Solution(counts * factor, values / factor, evidence)
