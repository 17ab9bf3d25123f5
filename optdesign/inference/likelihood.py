"""The log-likelihoods of many surveys that share a model and a plan."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from optdesign.errors import InputError, ModelError, OptDesignError
from optdesign.information import Information, Total, transpose
from optdesign.models import derivatives
from optdesign.models.base import ParametricModel
from optdesign.models.discrete import DiscreteModel
from optdesign.models.linear import LinearModel
from optdesign.models.mixture import is_mixture
from optdesign.validate import Array


class Likelihood(ABC):
    """Methods take `which`, a survey's number for each row of `points`."""

    concave = False

    def __init__(self, model: ParametricModel, columns: Array, units: Array, count: int) -> None:
        self.model, self.columns, self.units, self.count = model, columns, units, count
        self.domain = model._schema.domain
        self.patterns = [model._schema.patterns[t] for t in columns]

    @abstractmethod
    def values(self, which: Array, points: Array) -> Array:
        """Up to a constant; minus infinity where the model fails."""

    @abstractmethod
    def slopes(self, which: Array, points: Array) -> tuple[Array, Array]:
        """The gradient, and a positive semidefinite stand-in for minus the Hessian."""

    def grid(self, points: Array) -> Array:
        """Every survey's value at every point."""
        which = np.arange(self.count).repeat(len(points))
        return self.values(which, np.tile(points, (self.count, 1))).reshape(self.count, -1)

    def information(self, points: Array) -> Information:
        return self.model._information(points, self.columns)

    def total(self, points: Array) -> Total:
        """The plan's Fisher information."""
        return self.information(points).total(self.units)


class Counts(Likelihood):
    def __init__(self, model: DiscreteModel, columns: Array, counts: Array) -> None:
        self.discrete, self.counts, self.concave = model, counts, is_mixture(model)
        self.starts = model._table(model._schema.domain.centre[None], model._schema, columns)[1]
        super().__init__(model, columns, np.add.reduceat(counts[0], self.starts[:-1]), len(counts))
        self.expected = self.units.repeat(np.diff(self.starts))
        # Measured from the saturated model, values stay small and keep their precision.
        self.saturated = np.where(counts > 0, counts, 1) / self.expected

    def _chances(self, points: Array) -> Array:
        if self.concave:
            return self.discrete._table(points, self.model._schema, self.columns)[0]
        table = self.discrete._probe(self.patterns, self.starts, points)
        sound = (np.abs(table.sum(axis=1) - len(self.patterns)) < 1e-6) & (
            table.min(axis=1) > -1e-12
        )
        return np.where(sound[:, None], table.clip(0), 0)

    def values(self, which: Array, points: Array) -> Array:
        counts = self.counts[which]
        with np.errstate(divide="ignore"):
            logs = np.log(np.where(counts > 0, self._chances(points) / self.saturated[which], 1))
        return (counts * logs).sum(axis=1)

    def grid(self, points: Array) -> Array:
        return self.counts @ np.log(self._chances(points).clip(1e-300)).T

    def _jacobian(self, points: Array) -> tuple[Array, Array]:
        schema = self.model._schema
        table = self.discrete._table(points, schema, self.columns)[0]
        return table, self.discrete._slopes(points, schema, self.columns, table, self.starts)

    def slopes(self, which: Array, points: Array) -> tuple[Array, Array]:
        table, jacobian = self._jacobian(points)
        inverse = 1 / np.where(table > 1e-150, table, np.inf)
        ratios = self.counts[which] * inverse
        if self.concave:  # the exact Hessian, and one Jacobian for all
            d = jacobian[0]
            return ratios @ d, (
                (ratios * inverse) @ (d[:, :, None] * d[:, None]).reshape(len(d), -1)
            ).reshape(-1, *d.shape[1:] * 2)
        # Fisher scoring, except that an outcome never seen puts no curvature on its own zero.
        weights = np.where(
            ratios > 0,
            self.expected * inverse,
            self.expected / np.maximum(table, 1 / self.expected),
        )
        return (ratios[:, None] @ jacobian)[:, 0], transpose(
            jacobian * weights[..., None]
        ) @ jacobian

    def information(self, points: Array) -> Information:
        # An impossible outcome has infinite information; the floor gives its limit, variance 0.
        table, jacobian = self._jacobian(points)
        rows = jacobian / np.sqrt(np.where(table > 0, table, 1e-14))[..., None]
        return Information(rows, self.starts, self.discrete._noise)


class Observations(Likelihood):
    """Any model, one observation at a time. `data[survey][pattern]` holds them."""

    def __init__(
        self, model: ParametricModel, columns: Array, data: Sequence[Sequence[Any]]
    ) -> None:
        super().__init__(model, columns, np.array([len(own) for own in data[0]], float), len(data))
        self.data = data
        self.failure: str | None = None

    def _value(self, survey: int, p: Array) -> float:
        log = self.model.log_likelihood
        try:
            with np.errstate(all="ignore"):
                terms = [
                    log(p.copy(), t, y)
                    for t, own in zip(self.patterns, self.data[survey])
                    for y in own
                ]
                total = float(np.sum(terms))
        except Exception as error:
            self.failure = f"{type(error).__name__}: {error}"
            return -np.inf
        return total if np.isfinite(total) else -np.inf

    def values(self, which: Array, points: Array) -> Array:
        return np.array([self._value(survey, p) for survey, p in zip(which, points)])

    def slopes(self, which: Array, points: Array) -> tuple[Array, Array]:
        what, gradients = f"{type(self.model).__name__}.likelihood", []
        for survey, p in zip(which, points[:, None]):

            def function(at: Array, survey: int = survey) -> Array:
                return self.values(np.full(len(at), survey), at)[:, None]

            gradients.append(
                derivatives.jacobian(function, p, function(p), self.domain, what)[0, 0]
            )
        matrices = self.information(points).matrices()
        return np.array(gradients), np.einsum("t,btij->bij", self.units, matrices)


class Means(Likelihood):
    """The Gaussian linear model, which needs only each pattern's mean response."""

    concave = True

    def __init__(self, model: LinearModel, columns: Array, data: Sequence[Sequence[Any]]) -> None:
        super().__init__(model, columns, np.array([len(own) for own in data[0]], float), len(data))
        self.rows = model._information(self.domain.centre[None], columns).rows[0]
        responses = len(self.rows) // len(columns)
        for pattern, own in zip(self.patterns, data[0]):
            if np.size(own) != len(own) * responses:
                raise InputError(
                    f"Each observation of pattern {pattern.name!r} needs {responses} responses."
                )
        self.means = np.array(
            [np.concatenate([np.mean(own, axis=0).ravel() for own in survey]) for survey in data]
        )
        self.weights = self.units.repeat(responses)

    def values(self, which: Array, points: Array) -> Array:
        return (self.means[which] - points @ self.rows.T) ** 2 @ self.weights / -2

    def slopes(self, which: Array, points: Array) -> tuple[Array, Array]:
        weighted = self.rows * self.weights[:, None]
        hessians = np.tile(self.rows.T @ weighted, (len(points), 1, 1))
        return (self.means[which] - points @ self.rows.T) @ weighted, hessians


def observed(model: ParametricModel, columns: Array, data: Sequence[Sequence[Any]]) -> Likelihood:
    if isinstance(model, LinearModel) and not model._overrides("likelihood", "log_likelihood"):
        return Means(model, columns, data)
    return Observations(model, columns, data)


def drawn(
    model: ParametricModel,
    columns: Array,
    units: Array,
    p: Array,
    count: int,
    rng: np.random.Generator,
) -> Likelihood:
    """`count` surveys drawn at p."""
    schema, sizes = model._schema, units.astype(int).tolist()
    if isinstance(model, DiscreteModel):
        table, starts = model._table(p[None], schema, columns)
        chances = np.split(table[0], starts[1:-1])
        return Counts(
            model,
            columns,
            np.hstack([rng.multinomial(n, c / c.sum(), count) for n, c in zip(sizes, chances)])
            * 1.0,
        )
    data = [
        [model._run("sample", p, schema.patterns[t], n, rng) for t, n in zip(columns, sizes)]
        for _ in range(count)
    ]
    try:
        if [len(own) for own in data[0]] != sizes:
            raise TypeError("it has the wrong length")
        return observed(model, columns, data)
    except OptDesignError:
        raise
    except TypeError as error:
        raise ModelError(
            f"{type(model).__name__}.sample must return `size` observations: {error}"
        ) from error
