"""The log likelihoods of many surveys that share a model and a plan."""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from optdesign.core.information import Information, InformationMatrix, transpose
from optdesign.errors import ModelError
from optdesign.inference import edges
from optdesign.inference.climb import Slopes
from optdesign.inference.differences import differences
from optdesign.inference.newton import newton_steps
from optdesign.models.base import ParametricModel, evaluator, schema_of
from optdesign.models.discrete import DiscreteModel, discrete_evaluator
from optdesign.validate import Array


class Likelihood(ABC):
    """Methods take `which`, a survey's number for each row of `points`."""

    concave = False
    constants: Array
    """By survey, what turns `values` into the log likelihood itself."""

    def __init__(self, model: ParametricModel, columns: Array, units: Array, count: int) -> None:
        self.model, self.columns, self.units, self.count = model, columns, units, count
        self.domain = schema_of(model).domain
        self.patterns = [schema_of(model).patterns[t] for t in columns]

    @abstractmethod
    def values(self, which: Array, points: Array) -> Array:
        """Minus infinity where the model fails; but on the edge, the limit from inside."""

    @abstractmethod
    def slopes(self, which: Array, points: Array) -> Slopes: ...

    def grid(self, which: Array, points: Array) -> Array:
        """Each of these surveys' value at every point."""
        values = self.values(which.repeat(len(points)), np.tile(points, (len(which), 1)))
        return values.reshape(len(which), -1)

    def rough_estimates(self, which: Array) -> Array:
        """Where to climb from if the likelihood is concave."""
        return np.tile(self.domain.centre, (len(which), 1))

    def sketch(self) -> "Likelihood":
        """Much the same function, and quicker to evaluate."""
        return self

    def fails(self, which: Array, points: Array) -> Array:
        """Where the model cannot be evaluated, as distinct from giving probability zero."""
        return np.zeros(len(which), bool)

    def noise(self, which: Array, points: Array) -> Array:
        """How far rounding error in the user's code may move each value."""
        return np.zeros(len(which))

    def observations(self, survey: int) -> tuple[Array, Array]:
        """A survey's numeric observations, if it has any, and the place of each one's pattern."""
        return np.zeros(0), np.zeros(0, int)

    def _information(self, points: Array) -> Information:
        return evaluator(self.model).information(points, self.columns)

    def information(self, points: Array) -> Information:
        """The expected information; where the model fails on the edge, from just inside."""
        try:
            return self._information(points)
        except ModelError:
            for step in (2, 1, 0) if self.domain.on_edge(points).any() else ():
                with suppress(ModelError), np.errstate(all="ignore"):
                    return self._information(edges.just_inside(self.domain, points, step))
            raise

    def total(self, points: Array) -> InformationMatrix:
        """The plan's Fisher information."""
        return self.information(points).matrix(self.units)


class Counts(Likelihood):
    """A discrete model. `counts` has a row for each survey and a column for each outcome."""

    def __init__(self, model: DiscreteModel, columns: Array, counts: Array) -> None:
        self.discrete = discrete_evaluator(model)
        self.counts = counts
        self.concave = self.discrete.is_mixture
        self.starts = self.discrete.starts(columns)
        if self.starts[-1] != counts.shape[1]:
            raise ModelError(
                f"{type(model).__name__}.outcomes and .probabilities differ in their lengths."
            )
        super().__init__(model, columns, np.add.reduceat(counts[0], self.starts[:-1]), len(counts))
        self.tested = self.units.repeat(np.diff(self.starts))  # for each outcome, on its pattern
        # Measured from the saturated model, values stay small and keep their precision.
        self.saturated = np.where(counts > 0, counts, 1) / self.tested
        self.constants = (counts * np.log(self.saturated)).sum(axis=1)

    def probabilities(self, points: Array) -> Array:
        """A row for each point; zeros where the model fails."""
        if self.concave:
            return self.discrete.table(points, self.columns)[0]
        table, sound = self._attempt(points)
        if not sound.all():
            edge = ~sound & self.domain.on_edge(points)
            table[edge], sound[edge] = self._attempt(edges.just_inside(self.domain, points[edge]))
        return np.where(sound[:, None], np.maximum(table, 0), 0)

    def fails(self, which: Array, points: Array) -> Array:
        return self.probabilities(points).sum(axis=1) == 0

    def _attempt(self, points: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            table = self.discrete.unchecked_table(self.patterns, self.starts, points)
            sums = np.add.reduceat(table, self.starts[:-1], axis=1)
        return table, (np.abs(sums - 1) < 1e-8).all(axis=1) & (table > -1e-12).all(axis=1)

    def values(self, which: Array, points: Array) -> Array:
        counts = self.counts[which]
        ratios = np.where(counts > 0, self.probabilities(points) / self.saturated[which], 1)
        with np.errstate(divide="ignore"):
            return (counts * np.log(ratios)).sum(axis=1)

    def grid(self, which: Array, points: Array) -> Array:
        table, counts = self.probabilities(points), self.counts[which]
        values = counts @ np.log(np.where(table > 0, table, 1)).T - self.constants[which, None]
        return np.where(counts @ (table == 0).T > 0, -np.inf, values)

    def slopes(self, which: Array, points: Array) -> Slopes:
        counts = self.counts[which]
        if self.concave:  # the exact Hessian, and one Jacobian for all
            table, jacobian = self._jacobian(points)
            inverse, d = 1 / np.where(table > 1e-150, table, np.inf), jacobian[0]
            products = (d[:, :, None] * d[:, None]).reshape(len(d), -1)
            curvature = (counts * inverse**2) @ products
            return Slopes(counts * inverse @ d, curvature.reshape(-1, *d.shape[1:] * 2))

        def cells(rows: Array, at: Array) -> Array:
            """log P for the outcomes that were seen, and P for the others."""
            table = self.probabilities(at)
            return np.where(counts[rows] > 0, np.log(table), table)

        first, _, reach, base = differences(cells, points, self.domain)
        # Fisher scoring, except that an outcome never seen puts no curvature on its own zero.
        weights = np.where(
            counts > 0,
            np.maximum(self.tested * np.exp(base), counts / 100),
            self.tested / np.maximum(base, 1 / self.tested),
        )
        with np.errstate(all="ignore"):
            curvature = transpose(first * weights[..., None]) @ first
            return Slopes((counts[:, None] @ first)[:, 0], curvature, reach)

    def rough_estimates(self, which: Array) -> Array:
        """Weighted least squares on the observed shares, kept off the edge."""
        centre, counts = self.domain.centre, self.counts[which]
        (table,), (d,) = self._jacobian(centre[None])
        weights = self.tested * (self.tested + 1) / (counts + 0.5)
        products = (d[:, :, None] * d[:, None]).reshape(len(d), -1)
        curvature = (weights @ products).reshape(-1, len(centre), len(centre))
        gradient = weights * (counts / self.tested - table) @ d
        steps = newton_steps(gradient, curvature, np.tile(centre, (len(which), 1)), self.domain)
        return centre + (1 - 1e-3) * (self.domain.clip(centre + steps) - centre)

    def _jacobian(self, points: Array) -> tuple[Array, Array]:
        table = self.discrete.table(points, self.columns)[0]
        return table, self.discrete.jacobian(points, self.columns, table, self.starts)

    def _information(self, points: Array) -> Information:
        # An impossible outcome has infinite information; the floor gives its limit, variance 0.
        table, jacobian = self._jacobian(points)
        rows = jacobian / np.sqrt(np.where(table > 0, table, 1e-14))[..., None]
        return Information(rows, self.starts, self.discrete.noise)

    def observed(self, which: Array, points: Array) -> InformationMatrix:
        """A mixture's observed information, Σ count ∇P ∇P' / P²."""
        table, jacobian = self._jacobian(points)
        weights = np.sqrt(self.counts[which] / self.tested) / np.where(table > 0, table, np.inf)
        return Information(jacobian * weights[..., None], self.starts).matrix(self.units)
