"""The candidate patterns: what each costs, and the information that it gives at any point."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from optdesign.core.information import Information, segments
from optdesign.validate import Array

FEW_PATTERNS = 64  # with more, solvers work on some of them and only price the rest
PROMISING = 1e-10  # relative: by how much a pattern's worth must exceed its charge, to join those


class AffineProbabilities(NamedTuple):
    """Outcome y has the probability P_y(p) = q_y + d_y'p, as it does in a mixture.

    Attributes:
        jacobian: The rows d_y, with shape (outcomes, k).
        intercepts: q, with shape (outcomes,).
        starts: Where each pattern's outcomes start, with shape (patterns + 1,).
    """

    jacobian: Array
    intercepts: Array
    starts: Array

    def at(self, points: Array) -> Array:
        return points @ self.jacobian.T + self.intercepts

    def take(self, patterns: Array) -> "AffineProbabilities":
        index, starts = segments(self.starts, patterns)
        return AffineProbabilities(self.jacobian[index], self.intercepts[index], starts)


class Candidates(ABC):
    """The patterns that a design may use. This is all that the core knows of a model."""

    costs: Array
    """c_t, the cost of one unit on each pattern."""

    @abstractmethod
    def information(self, points: Array) -> Information:
        """I_t(p) for each row p of `points`."""

    @abstractmethod
    def take(self, patterns: Array) -> "Candidates":
        """Some of the patterns."""

    @abstractmethod
    def affine(self) -> AffineProbabilities | None:
        """The outcomes' probabilities, if they are affine in p."""


def most_promising(scores: Array, threshold: float, count: int) -> Array:
    """Up to `count` patterns that score above the threshold, the best of all among them.

    Each is the best of its own stretch of the list, since on a grid the top few are neighbours.
    """
    width = (len(scores) + count - 1) // count
    whole = len(scores) // width * width
    best = scores[:whole].reshape(-1, width).argmax(axis=1) + np.arange(0, whole, width)
    if whole < len(scores):
        best = np.append(best, whole + scores[whole:].argmax())
    return best[scores[best] > threshold]
