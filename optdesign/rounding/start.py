"""A first whole-number plan that is feasible, or the reason why there is none."""

from typing import Any

import attrs
import numpy as np
import scipy

from optdesign.rounding.screen import Screen
from optdesign.rounding.task import Task
from optdesign.validate import Array

_INFEASIBLE = 2  # the status that SciPy's milp gives
_CUTTING = 25  # rounds of ruling out blind plans, before one that is not blind is insisted on


@attrs.define(eq=False)
class NoPlanError(Exception):
    """No whole-number plan was found."""

    enough: float | None = None
    """The cost of a plan that would do; None if none was found at any budget."""
    needed: float = 0
    """What is proved: every plan costs at least this, which is infinite if there is none."""


def first_plan(task: Task) -> Array:
    relaxed, cost = task.relaxed, task.problem.cost
    if task.feasible(nearest := _nearest(task, relaxed)):
        return nearest
    # Give every pattern in use one unit, at the expense of the others.
    small = (relaxed > 0) & (relaxed < 2)
    lifted = np.where(small, 1, relaxed * (1 - cost[small].sum() / (cost @ relaxed)))
    if lifted.min() >= 0 and task.feasible(nearest := _nearest(task, lifted)):
        return nearest
    counts, _ = _repair(task, cheapest=False)
    if counts is None:
        counts, needed = _repair(task, cheapest=True)
        if counts is None or not task.feasible(counts):
            enough = None if counts is None else float(cost @ counts)
            raise NoPlanError(enough, needed if task.complete else 0)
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


def _repair(task: Task, cheapest: bool) -> tuple[Array | None, float]:
    """The plan nearest the fractional design, or the cheapest at any budget, by cutting planes.

    With `cheapest`, the second result is a lower bound on the cost of any plan: that of the last
    integer programme whose cuts every plan is known to satisfy.
    """
    problem, columns = task.problem, np.flatnonzero(task.candidates)
    A, b = problem.rows[0], task.bounds[1 : task.first_goal].copy()
    if cheapest:
        b[0] = np.inf
    finite = np.isfinite(b)
    cuts, sides, margins = [A[finite]], [b[finite]], [np.zeros(finite.sum())]
    near = None if cheapest else task.relaxed[columns]
    least = np.zeros(len(task.relaxed))
    cautious = True  # whether the cuts ask for their margins too
    valid = True  # whether every plan satisfies the cuts, margins aside
    needed = 0.0
    for attempt in range(200):
        matrix = scipy.sparse.vstack(cuts, format="csr")[:, columns]
        extra = np.concatenate(margins) if cautious else np.zeros(1)
        found, bound = _integer_programme(
            matrix, np.concatenate(sides) - extra, problem.cost[columns], near, least[columns]
        )
        if valid and not extra.any():
            needed = max(needed, bound)
        if found is None:
            if not extra.any():
                break
            cautious = False
            continue
        counts = np.zeros(len(task.relaxed))
        counts[columns] = found
        values = task.values(counts[None])[0]
        if blind := [j for j in np.unique(task.curved[1]) if values[j] == np.inf]:
            if attempt >= _CUTTING:
                valid = False
                for j in blind:
                    least[_sufficient(task, j)] = 1
            new, side = _covers(task, counts, blind)
            margin = np.zeros(len(side))
        elif (over := np.flatnonzero(A @ counts > b)).size:  # by HiGHS's tolerance
            new, side = A[over], b[over] - 1e-5 * abs(A[over]).max(axis=1).toarray().ravel()
            margin, valid = 1e-12 * np.abs(side), False
        elif (
            goals := np.flatnonzero(problem.totals(values) > task.bounds[task.first_goal :])
        ).size:
            totals, slopes = task.tangents(counts, goals)
            tangent = totals**2 / problem.ceilings[goals]
            side = -np.maximum(tangent, totals + 1e-5 * slopes.max(axis=1))
            new, valid = scipy.sparse.csr_matrix(-slopes), valid and (side == -tangent).all()
            # Tangents alone close in slowly, so ask for a little more while that is possible.
            margin = (tangent - totals) * min(attempt, 8) / 2
        else:
            return counts, needed
        cuts, sides, margins = [*cuts, new], [*sides, side], [*margins, margin]
    return None, needed


def _screen_of(task: Task, j: int) -> tuple[Screen, Array, Array]:
    """Objective j's screen, its place there, and its columns."""
    group = next(group for group in task.groups if (group.terms == j).any())
    which, slot = np.argwhere(group.terms == j)[0]
    return group.screens[slot], which[None], group.columns[which]


def _sufficient(task: Task, j: int) -> Array:
    """Cheap patterns that estimate objective j's targets, of which none can be left out."""
    screen, which, columns = _screen_of(task, j)
    A, b = task.problem.rows[0][1:], task.bounds[2 : task.first_goal]
    too_large = (A[b >= 0][:, columns].toarray() > b[b >= 0, None]).any(axis=0)
    kept = np.ones(len(columns), bool)
    for t in np.lexsort((task.relaxed[columns], -task.problem.cost[columns], ~too_large)):
        kept[t] = False
        kept[t] = screen.values(which, 1.0 * kept[None])[0] == np.inf
    return columns[kept]


def _covers(task: Task, counts: Array, blind: list[int]) -> tuple[Any, Array]:
    """Two cuts, as rows @ counts <= sides, for each objective that these counts cannot estimate.

    A plan needs a unit outside any set of patterns that is blind. And the ranks of its units'
    information must add up to the rank of the targets.
    """
    cuts, sides = scipy.sparse.lil_matrix((2 * len(blind), len(counts))), []
    for row, j in enumerate(blind):
        screen, which, columns = _screen_of(task, j)
        useless = counts[columns] > 0
        for t in np.argsort(task.problem.cost[columns], kind="stable"):
            trial = useless | (np.arange(len(columns)) == t)
            if screen.values(which, 1.0 * trial[None])[0] == np.inf:
                useless = trial
        cuts[2 * row, columns[~useless]] = -1
        targets = screen.targets[which[0], 0]
        k = len(targets)
        matrices = screen.matrices[which[0], :, : k * k].reshape(-1, k, k)
        cuts[2 * row + 1, columns] = -np.linalg.matrix_rank(matrices, hermitian=True)
        sides += [-1, -np.linalg.matrix_rank(targets, 1e-6 * np.abs(targets).max())]
    return cuts.tocsr(), np.array(sides, float)


def _integer_programme(
    A: Any, b: Array, costs: Array, near: Array | None, least: Array
) -> tuple[Array | None, float]:
    """Whole counts with A @ counts <= b; and a lower bound on their cost, if `near` is None."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    sizes = abs(A).max(axis=1).toarray().ravel() if A.shape[0] else b
    if (b[sizes == 0] < 0).any():
        return None, np.inf
    unit = costs.min()
    A, b, costs = (
        scipy.sparse.diags(1 / sizes[sizes > 0]) @ A[sizes > 0],
        b[sizes > 0] / sizes[sizes > 0],
        costs / unit,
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
    if found.x is None:
        return None, np.inf if found.status == _INFEASIBLE else 0.0
    counts = base + np.array([1, 1, -1]) @ found.x.round().reshape(3, -1)
    return counts, float(found.mip_dual_bound * unit)
