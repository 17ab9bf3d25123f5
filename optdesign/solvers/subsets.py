"""The best design on at most m patterns, by branch and bound."""

import heapq
import itertools
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
NODES = 2000


def best_subset(
    solve: Callable[[frozenset[int]], tuple[T, float, list[int]] | None], count: int, most: int
) -> tuple[T | None, bool]:
    """The best solution that uses at most `most` of `count` patterns, and whether that is proved.

    `solve(allowed)` gives a solution, its value and its patterns by falling share; or None.
    """
    best: T | None = None
    least, order = float("inf"), itertools.count()
    # A node is (its parent's value, a tie-break, the patterns excluded, those counted as used).
    heap: list[tuple[float, int, frozenset[int], frozenset[int]]] = []
    everything = frozenset(range(count))
    node: tuple[frozenset[int], frozenset[int]] | None = frozenset(), frozenset()
    for _ in range(NODES):
        if node is None:
            if not heap or heap[0][0] >= least * (1 - 1e-7):
                return best, True
            node = heapq.heappop(heap)[2:]
        (excluded, kept), node = node, None
        found = solve(kept if len(kept) == most else everything - excluded)
        if found is None or found[1] >= least * (1 - 1e-7):
            continue
        solution, value, support = found
        if len(support) <= most:
            best, least = solution, value
            continue
        # Either the first new pattern is dropped, or it is kept and the second is dropped, ...
        for pattern in [t for t in support if t not in kept][: most - len(kept)]:
            heapq.heappush(heap, (value, next(order), excluded | {pattern}, kept))
            kept |= {pattern}
        node = excluded, kept
    return best, False
