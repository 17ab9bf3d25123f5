"""The counts that a team can field."""

import math
from typing import NamedTuple

import numpy as np

from optdesign.validate import Array


class Sizes(NamedTuple):
    """A count is a multiple of `step`; and it is zero, or at least `at_least`."""

    step: int = 1
    at_least: int = 1

    @property
    def least(self) -> int:
        """The least count above zero."""
        return math.ceil(self.at_least / self.step) * self.step

    def down(self, counts: Array) -> Array:
        counts = np.floor(counts / self.step) * self.step
        return np.where(counts < self.least, 0, counts)

    def up(self, counts: Array) -> Array:
        counts = np.ceil(counts / self.step) * self.step
        return np.where(counts > 0, np.maximum(counts, self.least), 0)


ANY_SIZE = Sizes()
