"""On small budgets, go through every plan that the bounds cannot rule out.

Plans are built one pattern at a time. A partial plan is dropped if it oversteps a cap, if its
reduced costs add up to more than the certificate's slack, or if it could not satisfy every
tangent even with the rest of the money spent in the best way.
"""

import numpy as np

from optdesign.core import allocation
from optdesign.rounding.task import SAME, Task, finite
from optdesign.tolerances import FEASIBILITY, HUGE
from optdesign.validate import Array

UNITS = 300  # on larger plans, there are too many others
_MOST_PATTERNS, _MOST_MARGINS = 200, 50
_STATES = 2000, 100_000  # partial plans held at once, by their size; the most promising are kept
_MOST_UNITS = 10_000_000  # on one pattern, which single precision still counts exactly
_BRANCHING = 4  # times as many may be made in one step, before the least promising are dropped
_TANGENTS = 24
_ENTRIES = 2_000_000  # of whole plans, evaluated at a time


def best_plan(task: Task, counts: Array) -> Array:
    """The best plan, given one that is feasible."""
    problem, costs = task.problem, task.constraints.costs
    losses = task.losses(counts[None])[0]
    slack = task.slack(counts, losses)
    columns = np.flatnonzero(task.candidates & (task.reduced_costs <= slack))
    if not 0 < len(columns) <= _MOST_PATTERNS or len(problem.margins) > _MOST_MARGINS:
        return counts
    # Those with the fewest choices come first: not in use, a high reduced cost, dear.
    keys = -costs[columns], -task.reduced_costs[columns], task.fractional[columns] > 0
    columns = columns[np.lexsort(keys)]

    # A plan that is at least as good has what is minimised as one more bound.
    A, b = task.constraints.rows[0][:, columns].toarray(), task.linear_bounds.copy()
    if problem.cost_weight:
        b[0] = costs @ counts * (1 + SAME)
        rows, ceilings = task.margin_rows, task.constraints.ceilings
    else:
        rows, ceilings = np.zeros(1, int), np.array([problem.aim.of(losses)])
    plans = _breadth_first(
        caps=np.vstack([A[b >= 0], task.reduced_costs[columns]]),
        room=np.append(b[b >= 0], slack),
        cuts=np.vstack([_cuts(task, counts, rows, ceilings, columns), A[b < 0] / b[b < 0, None]]),
        most_states=_most_states(task, len(columns)),
        spend_all=not problem.cost_weight,
    )
    return _best_among(task, counts, losses, columns, plans[(plans @ A.T <= b).all(axis=1)])


def _most_states(task: Task, patterns: int) -> int:
    entries = sum(screen.whitened.size for group in task.groups for screen in group.screens)
    least, most = _STATES
    return max(least, min(most, 30 * most // max(entries, patterns)))


def _cuts(task: Task, counts: Array, rows: Array, ceilings: Array, columns: Array) -> Array:
    """cuts @ plan >= 1 for every plan that meets the ceilings, from tangents at designs nearby."""
    rng = np.random.default_rng(0)
    cuts = []
    for spread in np.linspace(0, 1, max(2, _TANGENTS // len(rows))):
        near = (task.fractional + counts) * rng.lognormal(0, spread, len(counts)) / 2
        near[columns] += spread * rng.exponential(0.3, len(columns))
        totals, derivatives = task.tangents(near, rows)
        estimable = totals < HUGE
        needed = allocation.least_derivative_sum(totals[estimable], ceilings[estimable])
        cuts.append(derivatives[estimable][:, columns] / needed[:, None])
    return np.vstack(cuts)


def _breadth_first(
    caps: Array, room: Array, cuts: Array, most_states: int, spend_all: bool
) -> Array:
    """Whole plans with caps @ plan <= room and cuts @ plan >= 1. The first cap is money.

    With `spend_all`, more is better, so the last pattern takes all that is left.
    """
    patterns = caps.shape[1]
    plans = np.zeros((1, 0), np.float32)
    left = room[None]
    reached = np.zeros((1, len(cuts)))
    for t in range(patterns):
        taking = caps[:, t] > 0
        fitting = (left[:, taking] / caps[taking, t]).min(axis=1)
        most = np.floor(fitting.clip(0, _MOST_UNITS)).astype(int)
        choices = np.minimum(most + 1, 1 if spend_all and t == patterns - 1 else most_states)
        choices = choices[: max(1, int(choices.cumsum().searchsorted(_BRANCHING * most_states)))]
        parent = np.arange(len(choices)).repeat(choices)
        nth = np.arange(len(parent)) - (choices.cumsum() - choices)[parent]
        units = most[parent] - nth
        left = left[parent] - units[:, None] * caps[:, t]
        reached = reached[parent] + units[:, None] * cuts[:, t]

        best_rate = (cuts[:, t + 1 :] / caps[0, t + 1 :]).max(axis=1, initial=0)
        reachable = (reached + left[:, :1] * best_rate).min(axis=1, initial=2)  # 2 is ample
        keep = np.flatnonzero(reachable >= 1 - FEASIBILITY)
        keep = keep[np.argsort(-reachable[keep])[:most_states]]
        if not keep.size:
            return np.zeros((0, patterns))
        plans = np.column_stack([plans[parent[keep]], units[keep].astype(np.float32)])
        left, reached = left[keep], reached[keep]
    return plans


def _best_among(task: Task, counts: Array, losses: Array, columns: Array, plans: Array) -> Array:
    """The best of the plans that meets the margins, if it is better than `counts`."""
    best, least = counts, task.rows(counts, losses)[0]
    weights = task.weights(np.append(0, task.margin_rows))
    step = max(1, _ENTRIES // len(counts))
    for start in range(0, len(plans), step):
        part = plans[start : start + step]
        whole = np.zeros((len(part), len(counts)))
        whole[:, columns] = part
        totals = finite(task.losses(whole)) @ weights.T
        aims = totals[:, 0] + task.problem.cost_weight * (whole @ task.constraints.costs)
        aims[(totals[:, 1:] > task.ceilings).any(axis=1)] = np.inf
        if aims.min() < least * (1 - SAME):
            best, least = whole[aims.argmin()], aims.min()
    return best
