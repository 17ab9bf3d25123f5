"""Roots of many rising functions at once, where each trial is the caller's to make."""

import numpy as np

from optdesign.validate import Array

_GREATEST_GROWTH = 30  # the factor on x from one trial to the next, until the root is bracketed


class Bracket:
    """Where a rising function of x >= 0 is zero, for many at once: secants, then Illinois.

    Attributes:
        low: The last x at which the function was not positive, and `low_value` its value.
        high: The last at which it was, and `high_value` its value; infinite until there is one.
    """

    def __init__(self, at_zero: Array) -> None:
        count = len(at_zero)
        self.low = np.zeros(count)
        self.low_value = at_zero.copy()
        self.high = np.full(count, np.inf)
        self.high_value = np.full(count, np.inf)
        self.was_positive = np.zeros(count, bool)

    def next(self, rows: Array, x: Array, value: Array) -> Array:
        """Record a trial for each of `rows`, and give the x to try next."""
        positive = value > 0
        previous = self.low[rows]
        previous_value = self.low_value[rows]
        # The Illinois rule: an end that is kept twice running has its value halved.
        self.low_value[rows[positive & self.was_positive[rows]]] /= 2
        self.high_value[rows[~positive & ~self.was_positive[rows]]] /= 2
        self.low[rows[~positive]] = x[~positive]
        self.low_value[rows[~positive]] = value[~positive]
        self.high[rows[positive]] = x[positive]
        self.high_value[rows[positive]] = value[positive]
        self.was_positive[rows] = positive

        low = self.low[rows]
        low_value = self.low_value[rows]
        bracketed = np.isfinite(self.high[rows])
        other = np.where(bracketed, self.high[rows], previous)
        other_value = np.where(bracketed, self.high_value[rows], previous_value)
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = low - low_value * (other - low) / (other_value - low_value)
        greatest = _GREATEST_GROWTH * low
        return np.where(bracketed | ((secant > low) & (secant < greatest)), secant, greatest)
