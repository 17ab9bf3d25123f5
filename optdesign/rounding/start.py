"""A first whole-number plan that is feasible, or the reason why there is none."""

import attrs
import numpy as np

from optdesign.rounding import cutting
from optdesign.rounding.task import SAME, Task
from optdesign.validate import Array

_FEW = 8  # patterns in use in a stratum: with fewer, the target may need every one


@attrs.define(eq=False)
class NoPlanError(Exception):
    """No whole-number plan was found."""

    enough: float | None = None
    """The cost of a plan that would do; None if none was found at any budget."""
    needed: float = 0
    """What is proved: every plan costs at least this, which is infinite if there is none."""


def first_plan(task: Task) -> Array:
    fractional, costs = task.fractional, task.constraints.costs
    nearest = _nearest(task, fractional)
    if task.feasible(nearest):
        return nearest
    # Give every pattern in use one unit, at the expense of the others.
    small = (fractional > 0) & (fractional < 2)
    lifted = np.where(small, 1, fractional * (1 - costs[small].sum() / (costs @ fractional)))
    if lifted.min() >= 0:
        nearest = _nearest(task, lifted)
        if task.feasible(nearest):
            return nearest
    counts, _ = cutting.plan(task, cheapest=False)
    if counts is not None:
        return counts
    counts, needed = cutting.plan(task, cheapest=True)
    if counts is not None and task.feasible(counts):
        return counts
    enough = None if counts is None else float(costs @ counts)
    raise NoPlanError(enough, needed if task.complete else 0)


def _nearest(task: Task, fractional: Array) -> Array:
    """Round down, then up by largest remainder wherever the caps allow."""
    counts = np.floor(fractional * (1 - SAME))
    remainders = fractional - counts
    in_use = np.bincount(task.stratum_of, fractional > 0)[task.stratum_of]
    priority = remainders + ((counts == 0) & (in_use < _FEW))
    open_ = np.flatnonzero(remainders > 0)

    # Plain lists, as there may be ten thousand strata to go through.
    A = task.constraints.rows[0].tocsc()
    room = (task.linear_bounds - A @ counts).tolist()
    pointers, rows, amounts = A.indptr.tolist(), A.indices.tolist(), A.data.tolist()
    for t in open_[np.argsort(-priority[open_], kind="stable")].tolist():
        entries = range(pointers[t], pointers[t + 1])
        if all(amounts[e] <= room[rows[e]] or amounts[e] < 0 for e in entries):
            counts[t] += 1
            for e in entries:
                room[rows[e]] -= amounts[e]
    return counts
