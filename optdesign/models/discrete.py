"""Models with finitely many outcomes."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from optdesign import validate
from optdesign.core.information import EXACT, NUMERICAL, Information
from optdesign.errors import InfiniteInformationError, InputError, ModelError, listed
from optdesign.models import overrides
from optdesign.models.base import ParametricModel
from optdesign.models.parts import Pattern
from optdesign.models.schema import Schema
from optdesign.numerics import derivatives, spread
from optdesign.validate import Array


@overrides.built_in
class DiscreteModel(ParametricModel):
    """A model given by the probability of each outcome.

    Subclasses give `parameters`, `patterns` and `probabilities`. The likelihood, the Fisher
    information and sampling follow.
    """

    @abstractmethod
    def probabilities(self, p: Any, pattern: Pattern) -> Any:
        """The probability of each outcome, in a fixed order: non-negative, with sum 1."""

    def outcomes(self, pattern: Pattern) -> Sequence[Any]:
        """The outcomes' labels, in the order of `probabilities`; 0, 1, ... by default."""
        return range(self._starts(np.array([self._schema.index(pattern)]))[1])

    def jacobian(self, p: Any, pattern: Pattern) -> Any:
        """The derivatives of `probabilities`, shape (outcomes, k); numerical by default."""
        points, schema, columns = self._locate(p, pattern)
        return self._derive(points, schema, columns, *self._table(points, schema, columns))[0]

    def likelihood(self, p: Any, pattern: Pattern, y: Any) -> float:
        """The probability of `y`, which is one of `outcomes(pattern)` or its position there."""
        points, schema, columns = self._locate(p, pattern)
        position = self._position(schema.patterns[columns[0]], y)
        return float(self._table(points, schema, columns)[0][0, position])

    def fisher(self, p: Any, pattern: Pattern) -> Any:
        """Σ ∇P ∇P' / P over the outcomes."""
        return self._factors(*self._locate(p, pattern)).matrices()[0, 0]

    def sample(self, p: Any, pattern: Pattern, size: int, rng: np.random.Generator) -> Any:
        """`size` outcomes, drawn independently."""
        points, schema, columns = self._locate(p, pattern)
        chances = self._table(points, schema, columns)[0][0]
        labels, size = self._labels(schema.patterns[columns[0]]), validate.whole("size", size, 0)
        rng = validate.instance("rng", rng, np.random.Generator)
        return [labels[i] for i in rng.choice(len(chances), size, p=chances / chances.sum())]

    def _is_stale(self, method: str) -> bool:
        return overrides.is_stale(self, method, discrete=True)

    def _method(self, name: str) -> Callable[..., Any]:
        if self._is_stale(name):
            return getattr(DiscreteModel, name).__get__(self)
        return getattr(self, name)

    def _vouch(self, method: str) -> None:
        """Everything can be derived from the probabilities, so nothing need be refused."""

    def _starts(self, columns: Array) -> Array:
        """Where each pattern's outcomes start, from the first point at which the model works."""
        schema = self._schema
        try:
            with np.errstate(all="ignore"):
                return self._table(schema.domain.centre[None], schema, columns)[1]
        except ModelError:
            for p in spread.points(schema.domain):
                with suppress(ModelError), np.errstate(all="ignore"):
                    return self._table(p[None], schema, columns)[1]
            raise

    def _labels(self, pattern: Pattern) -> list[Any]:
        labels: Any = self.outcomes
        try:
            return list(labels(pattern) if callable(labels) else labels)
        except (TypeError, LookupError, AttributeError) as error:
            raise ModelError(f"{type(self).__name__}.outcomes failed: {error}") from error

    def _position(self, pattern: Pattern, y: Any) -> int:
        labels = self._labels(pattern)
        label = y.tolist() if isinstance(y, np.ndarray | np.generic) else y
        label = tuple(label) if isinstance(label, list) else label
        if label in labels:
            return labels.index(label)
        numbered = any(isinstance(x, int | np.integer) for x in labels)
        if isinstance(label, int | float) and label in range(len(labels)) and not numbered:
            return int(label)
        raise InputError(
            f"{validate.brief(y)} is not an outcome of pattern {pattern.name!r}; "
            f"its outcomes are {listed(map(repr, labels))}."
        )

    def _table(self, points: Array, schema: Schema, columns: Array | None) -> tuple[Array, Array]:
        """All outcomes' probabilities, one row a point, and where each pattern's start."""
        patterns = _chosen(schema, columns)
        first = [np.atleast_1d(self._call("probabilities", points[0], t)) for t in patterns]
        for pattern, chances in zip(patterns, first):
            if chances.ndim > 1 or not chances.size:
                where = self._where("probabilities", points[0], pattern)
                raise ModelError(f"{where} must be a flat list, not of shape {chances.shape}.")
        self._require_order(points[0], patterns[0])
        starts = np.concatenate([[0], np.cumsum([len(chances) for chances in first])])
        table = np.vstack([np.concatenate(first), self._probe(patterns, starts, points[1:])])
        sums = np.add.reduceat(table, starts[:-1], axis=1)
        lows = np.minimum.reduceat(table, starts[:-1], axis=1)
        for i, t in np.argwhere(~((np.abs(sums - 1) <= 1e-8) & (lows >= -1e-12))):
            chances = self._call("probabilities", points[i], patterns[t], shape=first[t].shape)
            raise ModelError(
                f"{self._where('probabilities', points[i], patterns[t])} returned "
                f"{validate.brief(chances)}, with sum {chances.sum():.10g}. "
                "Probabilities must be non-negative and sum to 1."
            )
        return np.maximum(table, 0), starts

    def _require_order(self, p: Array, pattern: Pattern) -> None:
        """Probabilities go by position, so labels that say otherwise are an error."""
        given = self._run("probabilities", p, pattern)
        if validate.is_series(given) and self._overrides("outcomes"):
            found, labels = list(given.index), self._labels(pattern)
            if found != labels and set(found) == set(labels):
                where = self._where("probabilities", p, pattern)
                raise ModelError(f"{where} is in the order {found}, but `outcomes` gives {labels}.")

    def _probe(self, patterns: list[Pattern], starts: Array, points: Array) -> Array:
        """The same without checks, for speed; NaN where the user's code fails."""
        table = np.empty((len(points), starts[-1]))
        spans = list(zip(patterns, starts[:-1].tolist(), starts[1:].tolist()))
        for p, row in zip(points, table):
            for pattern, start, end in spans:
                try:
                    chances = self.probabilities(p.copy(), pattern)
                    row[start:end] = chances if len(chances) == end - start else np.nan
                except Exception:
                    row[start:end] = np.nan
        return table

    def _derive(
        self, points: Array, schema: Schema, columns: Array | None, table: Array, starts: Array
    ) -> Array:
        probe = partial(self._probe, _chosen(schema, columns), starts)
        what = f"{type(self).__name__}.probabilities"
        return derivatives.jacobian(probe, points, table, schema.domain, what)

    def _slopes(
        self, points: Array, schema: Schema, columns: Array | None, table: Array, starts: Array
    ) -> Array:
        """The Jacobian of `_table`: the user's, if there is one."""
        if not self._overrides("jacobian"):
            return self._derive(points, schema, columns, table, starts)
        shapes = [
            (t, (n, points.shape[1]))
            for t, n in zip(_chosen(schema, columns), np.diff(starts).tolist())
        ]
        with suppress(Exception):  # if anything is amiss, the checked calls below say what
            blocks = [
                np.array([self.jacobian(p.copy(), t) for p in points], float) for t, _ in shapes
            ]
            if all(b.shape[1:] == s and np.isfinite(b).all() for b, (_, s) in zip(blocks, shapes)):
                return np.concatenate(blocks, axis=1)
        return np.array(
            [np.vstack([self._call("jacobian", p, t, shape=s) for t, s in shapes]) for p in points]
        )

    @property
    def _noise(self) -> float:
        return EXACT if self._overrides("jacobian") else NUMERICAL

    def _factors(self, points: Array, schema: Schema, columns: Array | None) -> Information:
        table, starts = self._table(points, schema, columns)
        rows = _scores(self._slopes(points, schema, columns, table, starts), table)
        for i, t in zip(*np.nonzero(np.minimum.reduceat(table, starts[:-1], axis=1) == 0)):
            own, column = slice(starts[t], starts[t + 1]), t if columns is None else columns[t]
            zero = table[i, own] == 0
            rows[i, own][zero] = self._limit(points[i], schema, int(column), zero)
        return Information(rows, starts, self._noise)

    def _limit(self, p: Array, schema: Schema, t: int, zero: Array) -> Array:
        """The limit of ∇P / √P, from inside, for a pattern's outcomes of probability zero."""
        domain, pattern, column = schema.domain, schema.patterns[t], np.array([t])
        inward = domain.centre - p
        if not len(domain.b):  # a parameter at its centre, or without bounds, must move too
            inward = np.where(np.isinf(domain.low) & np.isinf(domain.high), np.abs(p) + 1, inward)
            inward = np.where(inward == 0, domain.widths / 4, inward)
        # Go in just far enough for the probability to stand clear of rounding error.
        steps = 8.0 ** np.arange(-17, 10)
        steps = steps[steps < domain.room(p, inward)]
        table = self._probe([pattern], np.array([0, len(zero)]), p + steps[:, None] * inward)
        highest = np.nan_to_num(table[:, zero].max(axis=1))
        first = int((highest >= min(1e-6, highest.max())).argmax())
        if not 1e-13 < highest[first] < 1e-3:  # impossible throughout, or underflow in a tail
            return np.zeros(len(p))
        points = p + steps[first] * np.array([[1], [0.5], [0.25]]) * inward
        table, starts = self._table(points, schema, column)
        rows = _scores(self._slopes(points, schema, column, table, starts), table)[:, zero]
        # P rises as a power of the distance: the information is infinite if that is below 2.
        with np.errstate(divide="ignore", invalid="ignore"):
            outer, inner = np.log2(table[:2, zero] / table[1:, zero])
            power = np.where(
                (table[2, zero] > 1e-14) & (np.abs(outer - inner) < 0.2), inner, np.inf
            )
        for outcome in np.flatnonzero(zero)[power < 1.9]:
            raise InfiniteInformationError(
                f"Outcome {self._labels(pattern)[outcome]!r} of pattern {pattern.name!r} has "
                f"probability zero at {domain.describe(p)} but not nearby, so the Fisher "
                "information is infinite. Move the point slightly inside the domain, or give "
                "the test a sensitivity and specificity below 1."
            )
        return (power < 2.1)[:, None] * (rows[0] - 6 * rows[1] + 8 * rows[2]) / 3


def _chosen(schema: Schema, columns: Array | None) -> list[Pattern]:
    return list(schema.patterns) if columns is None else [schema.patterns[t] for t in columns]


def _scores(slopes: Array, table: Array) -> Array:
    """∇P / √P, and zero where P is."""
    return slopes * (np.where(table > 0, table, np.inf) ** -0.5)[..., None]
