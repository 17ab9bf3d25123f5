"""The best design on at most m patterns, by branch and bound."""

import heapq
import itertools
from collections.abc import Callable

import numpy as np
import scipy

from optdesign.solvers import joint
from optdesign.solvers.objective import UnseenError
from optdesign.solvers.problem import ConflictError, Problem, Solution
from optdesign.validate import Array

NODES = 2000
_BETTER = 1 - 1e-7


def best_subset(
    problem: Problem,
    optimum: Solution,
    ids: Array,
    most: int,
    finish: Callable[[Solution, Array], Solution | None] | None = None,
) -> tuple[Solution | None, bool]:
    """The best solution whose columns have at most `most` ids, and whether that is proved.

    `finish` may turn a solution on some allowed columns into a worse one, as rounding does.
    """
    best, least, order = None, np.inf, itertools.count()
    proved = True
    # A node is the ids ruled out and those counted as used; it waits with its parent's value.
    heap: list[tuple[float, int, list[int], list[int]]] = []
    node: tuple[list[int], list[int]] | None = [], []
    for _ in range(NODES // 10 if finish else NODES):
        if node is None:
            if not heap or heap[0][0] >= least * _BETTER:
                return best, proved
            node = heapq.heappop(heap)[2:]
        (excluded, kept), node = node, None
        banned = ~np.isin(ids, kept) if len(kept) == most else np.isin(ids, excluded)
        found = optimum
        if optimum.counts[banned].any():
            try:
                found = joint.solve(
                    problem.with_rows(scipy.sparse.csr_matrix(1.0 * banned), np.zeros(1)),
                    optimum.counts,
                )
            except UnseenError:
                continue
            except ConflictError as error:
                proved = proved and error.proved
                continue
        if finish and problem.achieved(found.counts, found.values) < least * _BETTER:
            if (finished := finish(found, ~banned)) is None:
                continue
            found = finished
        if (value := problem.achieved(found.counts, found.values)) >= least * _BETTER:
            continue
        spent = np.bincount(ids, found.counts * problem.cost)
        support = np.argsort(-spent, kind="stable")[: np.count_nonzero(spent)].tolist()
        if len(support) <= most:
            best, least = found, value
            continue
        # Either the first new pattern is dropped, or it is kept and the second is dropped, ...
        for pattern in [t for t in support if t not in kept][: most - len(kept)]:
            heapq.heappush(heap, (value, next(order), [*excluded, pattern], kept))
            kept = [*kept, pattern]
        node = excluded, kept
    return best, False
