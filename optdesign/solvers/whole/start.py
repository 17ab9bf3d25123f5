"""A first whole-number plan that is feasible, or the reason why there is none."""

from typing import Any

import attrs
import numpy as np
import scipy

from optdesign.solvers.whole.task import Task
from optdesign.validate import Array


@attrs.define(eq=False)
class NoPlanError(Exception):
    enough: float | None
    """A budget that would do, or None if the limits are the obstacle."""


def first_plan(task: Task) -> Array:
    relaxed, cost = task.relaxed, task.problem.cost
    if task.feasible(nearest := _nearest(task, relaxed)):
        return nearest
    # Give every pattern in use one unit, at the expense of the others.
    small = (relaxed > 0) & (relaxed < 2)
    lifted = np.where(small, 1, relaxed * (1 - cost[small].sum() / (cost @ relaxed)))
    if lifted.min() >= 0 and task.feasible(nearest := _nearest(task, lifted)):
        return nearest
    counts = _repair(task, cheapest=False)
    if counts is None:
        counts = _repair(task, cheapest=True)
        if counts is None or not task.feasible(counts):
            raise NoPlanError(None if counts is None else float(task.problem.cost @ counts))
    return counts


def _nearest(task: Task, relaxed: Array) -> Array:
    """Round down, then up by largest remainder wherever the caps allow."""
    counts = np.floor(relaxed * (1 - 1e-12))
    A, b = task.problem.rows[0].tocsc(), task.bounds[1 : task.first_goal]
    room, remainders = (b - A @ counts).tolist(), relaxed - counts
    pointers, rows, amounts = A.indptr.tolist(), A.indices.tolist(), A.data.tolist()
    used = np.flatnonzero(remainders > 0)
    # In a stratum with many patterns the remainders decide; in one with few, each may be vital.
    vital = (counts == 0) & (np.bincount(task.block_of, relaxed > 0)[task.block_of] < 8)
    for t in used[np.argsort(-(remainders + vital)[used], kind="stable")].tolist():
        entries = range(pointers[t], pointers[t + 1])
        if all(amounts[e] <= room[rows[e]] or amounts[e] < 0 for e in entries):
            counts[t] += 1
            for e in entries:
                room[rows[e]] -= amounts[e]
    return counts


def _repair(task: Task, cheapest: bool) -> Array | None:
    """The plan nearest the fractional design, or the cheapest at any budget, by cutting planes."""
    problem, columns = task.problem, np.flatnonzero(task.candidates)
    A, b = problem.rows[0], task.bounds[1 : task.first_goal].copy()
    b[0] = np.inf if cheapest else b[0]
    cuts, sides, margins = (
        [A[np.isfinite(b)]],
        [b[np.isfinite(b)]],
        [np.zeros(np.isfinite(b).sum())],
    )
    least, cautious = np.zeros(len(columns)), True
    for attempt in range(200):
        matrix = scipy.sparse.vstack(cuts, format="csr")[:, columns]
        side = np.concatenate(sides) - cautious * np.concatenate(margins)
        found = _integer_programme(
            matrix, side, problem.cost[columns], None if cheapest else task.relaxed[columns], least
        )
        if found is None:
            if not (cautious and np.concatenate(margins).any()):
                return None
            cautious = False
            continue
        counts = np.zeros(len(task.relaxed))
        counts[columns] = found
        values = task.values(counts[None])[0]
        if blind := [j for j in np.unique(task.curved[1]) if values[j] == np.inf]:
            if attempt >= 25:  # too many subsets to rule out: insist on the fractional design's
                least[
                    np.isin(task.block_of[columns], np.take(problem.blocks, blind))
                    & (task.relaxed[columns] > 0)
                ] = 1
            new, side, margin = (
                _covers(task, counts, blind),
                -np.ones(len(blind)),
                np.zeros(len(blind)),
            )
        elif (over := np.flatnonzero(A @ counts > b)).size:  # by HiGHS's tolerance
            new, side = A[over], b[over] - 1e-5 * abs(A[over]).max(axis=1).toarray().ravel()
            margin = 1e-12 * np.abs(side)
        elif (
            goals := np.flatnonzero(problem.totals(values) > task.bounds[task.first_goal :])
        ).size:
            totals, slopes = task.tangents(counts, goals)
            needed = totals**2 / problem.ceilings[goals]
            # Tangents alone close in slowly, so ask for a little more while that is possible.
            new, side = (
                scipy.sparse.csr_matrix(-slopes),
                -np.maximum(needed, totals + 1e-5 * slopes.max(axis=1)),
            )
            margin = (needed - totals) * min(attempt, 8) / 2
        else:
            return counts
        cuts, sides, margins = [*cuts, new], [*sides, side], [*margins, margin]
    return None


def _covers(task: Task, counts: Array, blind: list[int]) -> Any:
    """Minus the patterns that each blind objective needs at least one unit of."""
    cuts = scipy.sparse.lil_matrix((len(blind), len(counts)))
    for row, j in enumerate(blind):
        group = next(group for group in task.groups if (group.terms == j).any())
        which, slot = np.argwhere(group.terms == j)[0]
        columns = group.columns[which]
        useless = counts[columns] > 0
        for t in np.argsort(task.problem.cost[columns], kind="stable"):
            trial = useless | (np.arange(len(columns)) == t)
            if group.screens[slot].values(which[None], 1.0 * trial[None])[0] == np.inf:
                useless = trial
        cuts[row, columns[~useless]] = -1
    return cuts.tocsr()


def _integer_programme(
    A: Any, b: Array, costs: Array, near: Array | None, least: Array
) -> Array | None:
    from scipy.optimize import Bounds, LinearConstraint, milp

    sizes = abs(A).max(axis=1).toarray().ravel() if A.shape[0] else b
    if (b[sizes == 0] < 0).any():
        return None
    A, b, costs = (
        scipy.sparse.diags(1 / sizes[sizes > 0]) @ A[sizes > 0],
        b[sizes > 0] / sizes[sizes > 0],
        costs / costs.min(),
    )
    # counts = base + up + first - down, which makes the distance from `near` linear.
    base = np.maximum(least, 0 if near is None else np.floor(near))
    first = np.zeros(len(base)) if near is None else np.maximum(near - base, 0)
    found = milp(
        np.concatenate([costs, costs * (1 - 2 * first), costs]),
        integrality=np.ones(3 * len(base)),
        bounds=Bounds(0, np.concatenate([np.full(len(base), np.inf), first > 0, base - least])),
        constraints=[LinearConstraint(scipy.sparse.hstack([A, A, -A]), ub=b - A @ base)]
        if len(b)
        else [],
        options={
            "mip_rel_gap": 1e-6 if near is None else 0.3,
            "node_limit": 2000,
            "presolve": False,
        },
    )
    return None if found.x is None else base + np.array([1, 1, -1]) @ found.x.round().reshape(3, -1)
