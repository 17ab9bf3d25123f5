"""A problem laid out for a search among whole numbers.

Everything is a row, Σ a_t n_t + Σ w_j loss_j(n). Row 0 is minimised; then come money, the limits
and the margins, each with a bound. The certificate of the fractional optimum gives each row a
price and each pattern a reduced cost, which say where a better plan can lie.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from optdesign.core import certificate
from optdesign.core.candidates import most_promising
from optdesign.core.certificate import Dual
from optdesign.core.problem import Problem
from optdesign.rounding import screen
from optdesign.tolerances import FEASIBILITY, HUGE
from optdesign.validate import Array

SAME = 1e-12  # relative: losses, costs or counts this close are equal but for rounding error
_SUM_ERROR = 4e-15  # relative: by how much a sum of costs may seem to exceed a bound that it meets
_TIE_BREAK = 1e-6  # the weight of the margins in the aim: at equal cost, prefer the more precise


class Entries(NamedTuple):
    """Those of a sparse matrix."""

    rows: Array
    columns: Array
    values: Array

    def times(self, vector: Array, height: int) -> Array:
        return np.bincount(self.rows, self.values * vector[self.columns], height)


class Task:
    """`allowed` marks the patterns that a plan may use, and at most `most` a stratum are searched.

    Attributes:
        linear: The coefficients a, with a column for each count.
        curved: The coefficients w, with a column for each loss.
        margin_rows: Where the margins are among the rows.
        candidates: Marks the patterns that are searched.
        complete: Whether those are all that could be used.
    """

    def __init__(
        self, problem: Problem, fractional: Array, dual: Dual, allowed: Array, most: int
    ) -> None:
        self.problem = problem
        self.constraints = constraints = problem.constraints
        self.fractional = fractional
        self.dual = dual
        A, b = constraints.rows
        self.linear_bounds = b + _SUM_ERROR * np.abs(b)
        self.ceilings = constraints.ceilings * (1 + SAME)
        self.bounds = np.concatenate([[np.inf], self.linear_bounds, self.ceilings])
        self.margin_rows = np.arange(1 + len(b), len(self.bounds))
        self.linear = self._linear()
        self.curved = self._curved()

        prices = certificate.prices(dual, constraints)
        self.reduced_costs = np.maximum(constraints.charges(prices) - dual.derivatives, 0)
        self.prices = np.concatenate([[0], prices, dual.margin_prices])
        if problem.cost_weight:  # the aim is in money, so prices must be too
            self.prices /= prices[0]
        self.prices[np.isinf(self.bounds)] = 0

        usable = allowed.copy()
        usable[A.indices[b[constraints.row_of] == 0]] = False
        self.candidates = self._candidates(usable, most)
        self.complete = bool((self.candidates == usable).all())
        self.groups = list(screen.groups(problem, self.candidates, fractional))

    def _linear(self) -> Entries:
        A, costs = self.constraints.rows[0], self.constraints.costs
        entries = Entries(1 + self.constraints.row_of, A.indices, A.data)
        if not self.problem.cost_weight:
            return entries
        in_aim = Entries(np.zeros(len(costs), int), np.arange(len(costs)), costs)
        return Entries(*map(np.append, entries, in_aim))

    def _curved(self) -> Entries:
        aim, margins = self.problem.aim, self.problem.margins
        sums = [(0, aim.terms, aim.weights)]
        for margin, price in zip(margins, self.dual.margin_prices):
            sums.append((0, margin.terms, _TIE_BREAK * price * margin.weights))
        for margin, row in zip(margins, self.margin_rows.tolist()):
            sums.append((row, margin.terms, margin.weights))
        rows, terms, weights = zip(*sums)
        sizes = [len(own) for own in terms]
        return Entries(np.repeat(rows, sizes), np.concatenate(terms), np.concatenate(weights))

    def _candidates(self, usable: Array, most: int) -> Array:
        """Those in use, those with the least reduced costs, and some that are cheap."""
        chosen = usable.copy()
        for stratum in np.flatnonzero(self.problem.sizes > most).tolist():
            span = self.problem.span(stratum)
            costs = self.constraints.costs[span]
            reduced = np.where(usable[span], self.reduced_costs[span], np.inf)
            few = self.fractional[span] > 0
            few[np.argpartition(reduced / costs, most // 2)[: most // 2]] = True
            few[most_promising(-reduced, -np.inf, most // 4)] = True
            few[most_promising(np.where(usable[span], -costs, -np.inf), -np.inf, most // 4)] = True
            chosen[span] &= few
        return chosen

    @cached_property
    def stratum_of(self) -> Array:
        """For each count."""
        return np.arange(self.problem.strata).repeat(self.problem.sizes)

    def rows(self, counts: Array, losses: Array) -> Array:
        height = len(self.bounds)
        return self.linear.times(counts, height) + self.curved.times(finite(losses), height)

    def losses(self, plans: Array) -> Array:
        """Every loss, screened, for each row of plans."""
        result = np.empty((len(plans), len(self.problem.losses)))
        for group in self.groups:
            which = np.tile(np.arange(len(group.strata)), len(plans))
            values = group.values(which, plans[:, group.columns].reshape(len(which), -1))
            result[:, group.terms] = values.reshape(len(plans), *group.terms.shape)
        return result

    def exact_losses(self, counts: Array) -> Array:
        """Over the points taken in, like `Problem.modelled`, but in batches."""
        losses = np.empty(len(self.problem.losses))
        for group in self.groups:
            for terms, own in zip(group.terms.T, group.screens):
                losses[terms] = own.exact(np.arange(len(terms)), counts[group.columns])
        return losses

    def weights(self, rows: Array) -> Array:
        """w for these rows, with shape (rows, losses)."""
        weights = np.zeros((len(rows), len(self.problem.losses)))
        for own, row in zip(weights, rows):
            entries = self.curved.rows == row
            np.add.at(own, self.curved.columns[entries], self.curved.values[entries])
        return weights

    def tangents(self, counts: Array, rows: Array) -> tuple[Array, Array]:
        """These rows' sums of losses, and their directional derivatives in each count."""
        weights = self.weights(rows)
        totals = np.zeros(len(rows))
        derivatives = np.zeros((len(rows), len(counts)))
        for group in self.groups:
            losses, own = group.tangents(counts)
            totals += (weights[:, group.terms] * finite(losses)).sum(axis=(1, 2))
            derivatives[:, group.columns] = np.einsum("gbj,bjc->gbc", weights[:, group.terms], own)
        return totals, derivatives

    def feasible(self, counts: Array) -> bool:
        losses = self.losses(counts[None])[0]
        estimable = np.isfinite(losses[self.curved.columns]).all()
        return bool(estimable and (self.rows(counts, losses) <= self.bounds).all())

    def slack(self, counts: Array, losses: Array) -> float:
        """The most that the reduced costs can add up to, in a plan at least as good as this."""
        achieved = self.problem.achieved(counts, losses) * (1 + FEASIBILITY)
        return certificate.slack(self.dual, self.constraints, achieved)


def finite(losses: Array) -> Array:
    """With a huge number for infinity, which a weight of zero can multiply."""
    return np.minimum(losses, HUGE**2)
