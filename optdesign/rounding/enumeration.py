"""On small budgets, go through every plan that the bounds cannot rule out."""

import numpy as np

from optdesign.rounding.task import Task
from optdesign.validate import Array

UNITS = 300  # on larger plans, there are too many others
_STATES = 100_000  # partial plans held at once; past that, only the most promising are kept
_COLUMNS = 200


def best_plan(task: Task, counts: Array) -> Array:
    """The best plan, given one that is feasible."""
    problem = task.problem
    values = task.values(counts[None])[0]
    rows, gap = task.rows(counts, values), task.gap(counts, values)
    columns = np.flatnonzero(task.candidates & (task.waste <= gap))
    if not 0 < len(columns) <= _COLUMNS or len(problem.goals) > 50:
        return counts
    columns = columns[
        np.lexsort((-problem.cost[columns], -task.waste[columns], task.relaxed[columns] > 0))
    ]
    A = problem.rows[0][:, columns].toarray()
    b = task.bounds[1 : task.first_goal].copy()
    b[0] = min(b[0], problem.cost @ counts * (1 + 1e-12) if problem.budget is None else np.inf)
    caps, room = np.vstack([A[b >= 0], task.waste[columns]]), np.append(b[b >= 0], gap)
    ceilings = problem.ceilings if problem.budget is None else rows[task.first_goal :]
    cuts = np.vstack([_cuts(task, counts, ceilings, columns), A[b < 0] / b[b < 0, None]])
    size = sum(screen.targets.size for group in task.groups for screen in group.screens)
    limit = max(2000, min(_STATES, 30 * _STATES // max(size, len(columns))))

    plans, left, reached = np.zeros((1, 0), np.float32), room[None], np.zeros((1, len(cuts)))
    for t in range(len(columns)):
        taking = caps[:, t] > 0
        most = np.floor((left[:, taking] / caps[taking, t]).min(axis=1).clip(0, 1e7)).astype(int)
        # Under a budget more is better, so the last pattern takes all that is left.
        options = np.minimum(most + 1, 1 if t == len(columns) - 1 and problem.budget else limit)
        options = options[: max(1, int(options.cumsum().searchsorted(4 * limit)))]
        parent = np.arange(len(options)).repeat(options)
        units = most[parent] - (np.arange(len(parent)) - (options.cumsum() - options)[parent])
        left, reached = (
            left[parent] - units[:, None] * caps[:, t],
            reached[parent] + units[:, None] * cuts[:, t],
        )
        rate = (cuts[:, t + 1 :] / A[0, t + 1 :]).max(axis=1, initial=0)
        promise = (reached + left[:, :1] * rate).min(axis=1, initial=2)
        keep = np.flatnonzero(promise >= 1 - 1e-9)
        keep = keep[np.argsort(-promise[keep])[:limit]]
        if not keep.size:
            return counts
        plans = np.column_stack([plans[parent[keep]], units[keep].astype(np.float32)])
        left, reached = left[keep], reached[keep]

    plans = plans[(plans @ A.T <= b).all(axis=1)]
    best, score, (g, j, w) = counts, rows[0], task.curved
    curved = np.zeros((len(problem.objectives), len(rows)))
    curved[j, g] = w
    step = max(1, 2_000_000 // len(counts))
    for start in range(0, len(plans), step):
        full = np.zeros((len(plans[start : start + step]), len(counts)))
        full[:, columns] = plans[start : start + step]
        totals = np.minimum(task.values(full), 1e200) @ curved
        aims = totals[:, 0] + (full @ problem.cost if problem.budget is None else 0)
        aims[(totals > task.bounds)[:, task.first_goal :].any(axis=1)] = np.inf
        if aims.min() < score * (1 - 1e-12):
            best, score = full[aims.argmin()], aims.min()
    return best


def _cuts(task: Task, counts: Array, ceilings: Array, columns: Array) -> Array:
    """Rows with cuts @ plan >= 1 for every plan that meets the ceilings, from tangents."""
    rng, goals = np.random.default_rng(0), np.arange(len(ceilings))
    cuts = []
    for spread in np.linspace(0, 1, max(2, 24 // len(goals))):
        near = (task.relaxed + counts) * rng.lognormal(0, spread, len(counts)) / 2
        near[columns] += spread * rng.exponential(0.3, len(columns))
        totals, slopes = task.tangents(near, goals)
        finite = totals < 1e100
        cuts.append(slopes[finite][:, columns] * (ceilings[finite] / totals[finite] ** 2)[:, None])
    return np.vstack(cuts)
