"""Negligible weights: an interior-point method leaves some on every pattern."""

from collections.abc import Callable, Iterator

import numpy as np

from optdesign.tolerances import TARGET_GAP
from optdesign.validate import Array

NEGLIGIBLE = 1e-7  # of the budget: a smaller share is kept only if the design needs it
_UNNOTICED = 1e-9  # the relative rise in the loss that dropping such a share may cause
_RATIOS = (100, 1, 1e-2, 1e-4, 1e-7, 0)  # of a weight to its reduced cost, below which it goes


def supports(weights: Array, reduced_costs: Array) -> Iterator[Array]:
    """Masks of the weights to keep, from the strictest to the most cautious.

    At the optimum each weight or its reduced cost is zero, so the smaller is rounding error. But
    a tiny weight can be what makes the target estimable, so callers check each mask.
    """
    for ratio in _RATIOS:
        yield weights > ratio * (reduced_costs + TARGET_GAP)


def one_by_one(counts: Array, costs: Array, loss: Callable[[Array], float]) -> Array:
    """If some tiny counts are needed, the masks keep others too. Drop those one at a time."""
    spent = counts * costs
    tiny = np.flatnonzero((spent > 0) & (spent < NEGLIGIBLE * spent.sum()))
    if not tiny.size:
        return counts
    ceiling = loss(counts) * (1 + _UNNOTICED)
    for t in tiny[np.argsort(spent[tiny], kind="stable")]:
        trial = counts.copy()
        trial[t] = 0
        if loss(trial) <= ceiling < np.inf:
            counts = trial
    return counts
