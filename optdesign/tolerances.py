"""The tolerances that the parts of the library must agree on, and why they are in this order.

All are relative. Each level leaves room for the errors of those below it:

    1e-6   CERTIFIED_GAP   what users are promised
    3e-7   CONCEDED_GAP    what may be given up for a tidier answer; two fit inside the promise
    1e-7   ACCEPTED_GAP    an answer this good is not worth a slower method
    1e-8   TARGET_GAP      where an iteration stops
    1e-9   FEASIBILITY     by how much fractional counts may overstep a limit
    1e-10  CONE_ACCURACY   what the cone solver is asked for
    1e-13  ROUNDING_ERROR  what a few hundred floating-point operations lose

A gap is 1 - efficiency. A tolerance that only one algorithm knows of is named at the top of
that algorithm's module, with its reason.
"""

import sys

CERTIFIED_GAP = 1e-6
"""Every solved design is within this of its lower bound, on either side, or there is an error."""
CONCEDED_GAP = 3e-7
"""Given up to be rid of negligible counts, or to place or bound a worst case."""
ACCEPTED_GAP = 1e-7
"""For an accelerator's answer, for a searched worst case, and for a tie between two designs."""
TARGET_GAP = 1e-8
"""Below this, a difference between two losses is rounding error in an ill-conditioned M."""
FEASIBILITY = 1e-9
"""Also for a margin, and for telling a fractional count from a whole number."""
CONE_ACCURACY = 1e-10
"""About the best that an interior-point method reaches in double precision."""
ROUNDING_ERROR = 1e-13
"""Also the noise in Fisher information that comes from a formula."""
DIFFERENCING_ERROR = 1e-9
"""The noise in Fisher information that comes from finite differences."""
QUADRATURE_ERROR = 1e-6
"""The noise in Fisher information that is integrated from a distribution's density."""

PROBABILITY_SUM = 1e-8
"""By how much a model's probabilities may miss a sum of 1."""
PROBABILITY_DEFICIT = 1e-12
"""How far below zero one of them may fall, as 1 - a - b does."""

# Not tolerances, but guards that keep NaN out of a division, a logarithm or a product with zero.
EPSILON = sys.float_info.epsilon
TINY = 1e-300
"""A floor for a divisor."""
SMALL = 1e-100
"""A floor for a number that will be squared, or divided into others."""
HUGE = 1e100
"""Stands for infinity where it may be multiplied by zero, or squared."""
