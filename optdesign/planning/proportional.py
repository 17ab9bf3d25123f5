"""The rival that a stratified design is compared with: the same money, split by population."""

import numpy as np
import scipy

from optdesign.core import allocation
from optdesign.core.constraints import Constraints
from optdesign.core.problem import ALL, Problem, WeightedSum
from optdesign.planning.outcome import Outcome
from optdesign.solvers import route


def variance(outcome: Outcome) -> float:
    """With the best patterns in each stratum, and limits aside."""
    layout = outcome.layout
    cost = float(layout.costs @ outcome.counts)
    if not cost:
        return outcome.loss
    shares = np.array([own.share for own in layout.strata])
    if layout.joint:
        spending = scipy.sparse.csr_matrix(
            (layout.costs, np.arange(len(layout.costs)), layout.offsets)
        )
        constraints = Constraints(layout.costs, cost, spending, shares * cost)
        aim = WeightedSum(np.zeros(1, int), np.ones(1))
        problem = Problem([outcome.own_loss(0)], [ALL], layout.offsets, aim, (), constraints)
        return float(route.solve(problem).losses[0]) if np.isfinite(outcome.loss) else np.inf
    optima = outcome.optimum.alone
    if layout.has_known:
        optima = route.optima(list(map(outcome.own_loss, range(len(shares)))), shares * cost)
    losses = np.array([own.loss for own in optima[: len(shares)]])
    effects = np.array([own.design_effect for own in layout.candidates])
    return float(shares**2 * effects @ allocation.scaled_loss(losses, shares * cost))
