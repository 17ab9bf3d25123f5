"""The log likelihoods of many surveys that share a model and a plan."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from optdesign.errors import InputError, ModelError, OptDesignError
from optdesign.inference import edges
from optdesign.inference.climb import Slopes
from optdesign.inference.differences import differences
from optdesign.inference.newton import newton_steps
from optdesign.information import Information, Total, transpose
from optdesign.models.base import ParametricModel
from optdesign.models.discrete import DiscreteModel
from optdesign.models.linear import LinearModel
from optdesign.models.mixture import is_mixture
from optdesign.models.parts import Pattern
from optdesign.validate import Array

_SKETCH = 60  # different observations that the search for peaks works with


class Likelihood(ABC):
    """Methods take `which`, a survey's number for each row of `points`."""

    concave = False
    constants: Array
    """By survey, what turns `values` into the log likelihood itself."""

    def __init__(self, model: ParametricModel, columns: Array, units: Array, count: int) -> None:
        self.model, self.columns, self.units, self.count = model, columns, units, count
        self.domain = model._schema.domain
        self.patterns = [model._schema.patterns[t] for t in columns]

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

    def landmarks(self, survey: int) -> Array:
        """Values that the data suggest for any parameter."""
        return np.zeros(0)

    def _information(self, points: Array) -> Information:
        return self.model._information(points, self.columns)

    def information(self, points: Array) -> Information:
        """The expected information; where the model fails on the edge, from just inside."""
        try:
            return self._information(points)
        except ModelError:
            for step in (2, 1, 0) if self.domain.on_edge(points).any() else ():
                with suppress(ModelError), np.errstate(all="ignore"):
                    return self._information(edges.just_inside(self.domain, points, step))
            raise

    def total(self, points: Array) -> Total:
        """The plan's Fisher information."""
        return self.information(points).total(self.units)


class Counts(Likelihood):
    """A discrete model. `counts` has a row for each survey and a column for each outcome."""

    def __init__(self, model: DiscreteModel, columns: Array, counts: Array) -> None:
        self.discrete, self.counts, self.concave = model, counts, is_mixture(model)
        self.starts = model._starts(columns)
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
            return self.discrete._table(points, self.model._schema, self.columns)[0]
        table, sound = self._attempt(points)
        if not sound.all():
            edge = ~sound & self.domain.on_edge(points)
            table[edge], sound[edge] = self._attempt(edges.just_inside(self.domain, points[edge]))
        return np.where(sound[:, None], np.maximum(table, 0), 0)

    def _attempt(self, points: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            table = self.discrete._probe(self.patterns, self.starts, points)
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
        schema = self.model._schema
        table = self.discrete._table(points, schema, self.columns)[0]
        return table, self.discrete._slopes(points, schema, self.columns, table, self.starts)

    def _information(self, points: Array) -> Information:
        # An impossible outcome has infinite information; the floor gives its limit, variance 0.
        table, jacobian = self._jacobian(points)
        rows = jacobian / np.sqrt(np.where(table > 0, table, 1e-14))[..., None]
        return Information(rows, self.starts, self.discrete._noise)

    def observed(self, which: Array, points: Array) -> Total:
        """A mixture's observed information, Σ count ∇P ∇P' / P²."""
        table, jacobian = self._jacobian(points)
        weights = np.sqrt(self.counts[which] / self.tested) / np.where(table > 0, table, np.inf)
        return Information(jacobian * weights[..., None], self.starts).total(self.units)


class Tally(NamedTuple):
    """A survey's different observations, each with its pattern; and how often each occurred."""

    seen: list[tuple[Pattern, Any]]
    times: Array


class Observations(Likelihood):
    """Any model, one observation at a time. `data[survey][pattern]` holds them."""

    def __init__(
        self,
        model: ParametricModel,
        columns: Array,
        data: Sequence[Sequence[Any]],
        most: float = math.inf,
    ) -> None:
        super().__init__(model, columns, np.array([len(own) for own in data[0]], float), len(data))
        self.data, self.constants = data, np.zeros(len(data))
        self.tallies = [self._tally(survey, most) for survey in data]
        self.times = np.zeros((len(data), max(len(tally.seen) for tally in self.tallies)))
        for row, tally in zip(self.times, self.tallies):
            row[: len(tally.times)] = tally.times
        self.failure: str | None = None
        self.worked = False

    def _tally(self, survey: Sequence[Any], most: float) -> Tally:
        seen, times = [], []
        for pattern, own, units in zip(self.patterns, survey, self.units):
            pairs: list[tuple[Any, float]] = [(y, 1) for y in own]
            if all(isinstance(y, int | float | np.number) for y in own):
                pairs = sorted(Counter(own).items())
            if len(pairs) > (share := max(most * units / self.units.sum(), 3)):  # take quantiles
                running = np.cumsum([n for _, n in pairs])
                picks = running.searchsorted((np.arange(int(share)) + 0.5) / int(share) * units)
                pairs = [(pairs[i][0], units / len(picks)) for i in picks]
            seen += [(pattern, y) for y, _ in pairs]
            times += [n for _, n in pairs]
        return Tally(seen, np.array(times, float))

    def sketch(self) -> Likelihood:
        if self.times.shape[1] <= _SKETCH:
            return self
        return Observations(self.model, self.columns, self.data, _SKETCH)

    def landmarks(self, survey: int) -> Array:
        """The observations' centre and spread, also for each unit of a numeric setting."""
        found = []
        for per_setting in (False, True):
            with suppress(TypeError, ValueError), np.errstate(all="ignore"):
                seen = self.tallies[survey].seen
                y = np.array([y for _, y in seen], float).reshape(len(seen), -1)[:, 0]
                if per_setting:
                    y = y / np.array([pattern.setting for pattern, _ in seen], float)
                middle, spread = np.median(y), np.std(y)
                found += [middle, spread, spread**2, 1 / middle, np.log(middle), y.min(), y.max()]
        return np.unique([value for value in found if abs(value) < edges.HORIZON])

    def _logs(self, which: Array, points: Array) -> Array:
        """The log likelihood of each different observation; NaN where the model fails."""
        log, logs = (
            self.model._method("log_likelihood"),
            np.zeros((len(which), self.times.shape[1])),
        )

        def attempt(row: Array, survey: int, p: Array) -> None:
            seen = self.tallies[survey].seen
            try:
                row[: len(seen)] = np.ravel([log(p.copy(), pattern, y) for pattern, y in seen])
                self.worked = True
            except Exception as error:
                row[:], self.failure = np.nan, f"{type(error).__name__}: {error}"

        with np.errstate(all="ignore"):
            for row, survey, p in zip(logs, which.tolist(), points):
                attempt(row, survey, p)
        for i in np.flatnonzero(~(logs < np.inf).all(axis=1) & self.domain.on_edge(points)):
            with np.errstate(all="ignore"):
                attempt(logs[i], which[i], edges.just_inside(self.domain, points[[i]])[0])
        return logs

    def values(self, which: Array, points: Array) -> Array:
        with np.errstate(all="ignore"):
            totals = (self._logs(which, points) * self.times[which]).sum(axis=1)
        return np.where(np.isfinite(totals), totals, -np.inf)

    def slopes(self, which: Array, points: Array) -> Slopes:
        first, second, reach, _ = differences(
            lambda rows, at: self._logs(which[rows], at), points, self.domain
        )
        times = self.times[which][:, None]
        with np.errstate(all="ignore"):
            gradient, bend = (times @ first)[:, 0], np.abs(times @ second)[:, 0]
            curvature = np.array([self._scoring(p, own) for p, own in zip(points, bend)])
        return Slopes(gradient, curvature, reach)

    def _scoring(self, p: Array, bend: Array) -> Array:
        """The Fisher information, scaled where it is far from the curvature that is seen."""
        try:
            each = [np.asarray(self.model.fisher(p.copy(), t), float) for t in self.patterns]
            matrix = np.tensordot(self.units, each, 1).reshape(len(p), len(p))
            own = matrix.diagonal()
            correlation = matrix / np.sqrt(np.outer(own, own))
            if np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > -1e-12:
                sizes = np.sqrt(own.clip(bend / 30, bend * 30))
                return correlation * np.outer(sizes, sizes)
        except Exception:
            pass
        return np.diag(bend)


class Means(Likelihood):
    """The Gaussian linear model, which needs only each pattern's mean response."""

    concave = True

    def __init__(self, model: LinearModel, columns: Array, data: Sequence[Sequence[Any]]) -> None:
        super().__init__(model, columns, np.array([len(own) for own in data[0]], float), len(data))
        self.rows = model.rows[columns].reshape(-1, model.rows.shape[-1])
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
        self.scatter = np.array(
            [sum(len(own) * np.var(own, axis=0).sum() for own in survey) for survey in data]
        )
        """The sum of squares within patterns."""
        self.constants = -(self.scatter + self.weights.sum() * math.log(2 * math.pi)) / 2

    def values(self, which: Array, points: Array) -> Array:
        return (self.means[which] - points @ self.rows.T) ** 2 @ self.weights / -2

    def slopes(self, which: Array, points: Array) -> Slopes:
        weighted = self.rows * self.weights[:, None]
        hessians = np.tile(self.rows.T @ weighted, (len(points), 1, 1))
        return Slopes((self.means[which] - points @ self.rows.T) @ weighted, hessians)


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
    schema, sizes = model._schema, np.ceil(units.round(6)).clip(1).astype(int).tolist()
    if isinstance(model, DiscreteModel):
        table, starts = model._table(p[None], schema, columns)
        shares = [own / own.sum() for own in np.split(table[0], starts[1:-1])]
        counts = [rng.multinomial(n, own, count) for n, own in zip(sizes, shares)]
        return Counts(model, columns, np.hstack(counts).astype(float))
    model._vouch("sample")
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
