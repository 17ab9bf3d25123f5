"""A feasible whole-number plan by cutting planes.

Solve an integer programme on the linear rows. If its plan cannot estimate a target, or misses a
margin, add a linear row that rules it out, and repeat. While every such cut holds for all feasible
plans, the programme's own bound is a proof.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from optdesign.core import allocation
from optdesign.rounding.screen import Screen
from optdesign.rounding.task import SAME, Task
from optdesign.validate import Array

PROGRAMME_GAP = 1e-6  # relative: how closely the integer programme pins the least cost
_INFEASIBLE = 2  # the status that SciPy's milp gives
_ROUNDS = 200
_PATIENCE = 25  # rounds, after which patterns that estimate the target are insisted on
_HIGHS_ERROR = 1e-5  # of a row's largest entry: safely more than HiGHS lets a plan overstep it
_NEAREST_GAP = 0.3  # the nearest plan is only a start, so it need not be quite the nearest
_MOST_EXTRA = 4  # times its own shortfall: how much more a tangent may ask for
_RANK = 1e-6  # of the targets' largest entry: a smaller singular value is zero


class _Cuts(NamedTuple):
    """rows @ counts <= bounds.

    `extra` is taken off the bounds for as long as that leaves a plan. `valid` says that every
    feasible plan satisfies them, extra aside.
    """

    rows: Any
    bounds: Array
    extra: Array
    valid: bool


def plan(task: Task, cheapest: bool) -> tuple[Array | None, float]:
    """The plan nearest the fractional design, or the cheapest at any budget.

    With `cheapest`, the second result is a lower bound on the cost of any plan.
    """
    columns = np.flatnonzero(task.candidates)
    costs = task.constraints.costs[columns]
    A, b = task.constraints.rows[0], task.linear_bounds.copy()
    if cheapest:
        b[0] = np.inf
    bounded = np.isfinite(b)
    cuts = [_Cuts(A[bounded], b[bounded], np.zeros(bounded.sum()), valid=True)]
    near = None if cheapest else task.fractional[columns]
    least = np.zeros(len(task.fractional))
    with_extra = True
    needed = 0.0
    for attempt in range(_ROUNDS):
        rows = scipy.sparse.vstack([own.rows for own in cuts], format="csr")[:, columns]
        bounds = np.concatenate([own.bounds for own in cuts])
        extra = np.concatenate([own.extra for own in cuts]) if with_extra else np.zeros(1)
        found, bound = _integer_programme(rows, bounds - extra, costs, near, least[columns])
        if all(own.valid for own in cuts) and not extra.any() and not least.any():
            needed = max(needed, bound)
        if found is None:
            if not extra.any():
                break
            with_extra = False
            continue

        counts = np.zeros(len(task.fractional))
        counts[columns] = found
        losses = task.losses(counts[None])[0]
        infinite = [j for j in np.unique(task.curved.columns) if losses[j] == np.inf]
        over = np.flatnonzero(A @ counts > b)
        if infinite:
            cuts.append(_for_estimability(task, counts, infinite))
            if attempt >= _PATIENCE:
                least[np.concatenate([_sufficient(task, j) for j in infinite])] = 1
        elif over.size:
            tighter = b[over] - _HIGHS_ERROR * abs(A[over]).max(axis=1).toarray().ravel()
            cuts.append(_Cuts(A[over], tighter, SAME * np.abs(tighter), valid=False))
        else:
            missed = np.flatnonzero(task.problem.margin_totals(losses) > task.ceilings)
            if not missed.size:
                return counts, needed
            cuts.append(_for_margins(task, counts, missed, attempt))
    return None, needed


def _for_margins(task: Task, counts: Array, missed: Array, attempt: int) -> _Cuts:
    """Tangents. Alone they close in slowly, so ask for more as the attempts go by."""
    totals, derivatives = task.tangents(counts, task.margin_rows[missed])
    tangent = allocation.least_derivative_sum(totals, task.constraints.ceilings[missed])
    asked = np.maximum(tangent, totals + _HIGHS_ERROR * derivatives.max(axis=1))
    extra = (tangent - totals) * min(attempt / 2, _MOST_EXTRA)
    return _Cuts(scipy.sparse.csr_matrix(-derivatives), -asked, extra, (asked == tangent).all())


def _for_estimability(task: Task, counts: Array, infinite: list[int]) -> _Cuts:
    """Two cuts for each loss that is infinite at these counts.

    A plan needs a unit outside any set of patterns that cannot estimate the targets. And the
    ranks of its units' information must add up to the rank of the targets.
    """
    rows = scipy.sparse.lil_matrix((2 * len(infinite), len(counts)))
    bounds = []
    for i, j in enumerate(infinite):
        screen, which, columns = _screen_of(task, j)
        useless = counts[columns] > 0
        for t in np.argsort(task.constraints.costs[columns], kind="stable"):
            trial = useless | (np.arange(len(columns)) == t)
            if not _estimates(screen, which, trial):
                useless = trial
        rows[2 * i, columns[~useless]] = -1
        U = screen.whitened[which, 0]
        matrices = screen.matrices[which, :, : len(U) ** 2].reshape(-1, len(U), len(U))
        rows[2 * i + 1, columns] = -np.linalg.matrix_rank(matrices, hermitian=True)
        bounds += [-1, -np.linalg.matrix_rank(U, _RANK * np.abs(U).max())]
    return _Cuts(rows.tocsr(), np.array(bounds, float), np.zeros(len(bounds)), valid=True)


def _sufficient(task: Task, j: int) -> Array:
    """Cheap patterns that estimate loss j's targets, of which none can be left out."""
    screen, which, columns = _screen_of(task, j)
    A, b = task.constraints.rows[0][1:], task.linear_bounds[1:]
    too_large = (A[b >= 0][:, columns].toarray() > b[b >= 0, None]).any(axis=0)
    kept = np.ones(len(columns), bool)
    for t in np.lexsort((task.fractional[columns], -task.constraints.costs[columns], ~too_large)):
        kept[t] = False
        if not _estimates(screen, which, kept):
            kept[t] = True
    return columns[kept]


def _screen_of(task: Task, j: int) -> tuple[Screen, int, Array]:
    """Loss j's screen, its stratum's place there, and its columns."""
    group = next(group for group in task.groups if (group.terms == j).any())
    which, place = np.argwhere(group.terms == j)[0]
    return group.screens[place], which, group.columns[which]


def _estimates(screen: Screen, which: int, support: Array) -> bool:
    return bool(screen.values(np.array([which]), support[None].astype(float))[0] < np.inf)


def _integer_programme(
    A: Any, b: Array, costs: Array, near: Array | None, least: Array
) -> tuple[Array | None, float]:
    """Whole counts of at least `least` with A @ counts <= b, at the least cost of change.

    The change is from `near`; if that is None, from nothing, and the second result is then a
    lower bound on the cost.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    sizes = abs(A).max(axis=1).toarray().ravel() if A.shape[0] else b
    if (b[sizes == 0] < 0).any():
        return None, np.inf
    A = scipy.sparse.diags(1 / sizes[sizes > 0]) @ A[sizes > 0]
    b = b[sizes > 0] / sizes[sizes > 0]
    unit = costs.min()
    costs = costs / unit
    # counts = base + up + first - down, which makes the distance from `near` linear.
    base = np.maximum(least, 0 if near is None else np.floor(near))
    remainders = np.zeros(len(base)) if near is None else np.maximum(near - base, 0)
    most = np.concatenate([np.full(len(base), np.inf), remainders > 0, base - least])
    rows = [LinearConstraint(scipy.sparse.hstack([A, A, -A]), ub=b - A @ base)] if len(b) else []
    found = milp(
        np.concatenate([costs, costs * (1 - 2 * remainders), costs]),
        integrality=np.ones(3 * len(base)),
        bounds=Bounds(0, most),
        constraints=rows,
        options={
            "mip_rel_gap": PROGRAMME_GAP if near is None else _NEAREST_GAP,
            "node_limit": 2000,
            "presolve": False,
        },
    )
    if found.x is None:
        return None, np.inf if found.status == _INFEASIBLE else 0.0
    up, first, down = found.x.round().reshape(3, -1)
    return base + up + first - down, float(found.mip_dual_bound * unit)
