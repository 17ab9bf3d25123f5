"""A discrete model's probabilities, their Jacobian, and the information Σ ∇P ∇P' / P."""

from contextlib import suppress
from functools import partial
from typing import Any

import attrs
import numpy as np

from optdesign import validate
from optdesign.core.information import Information
from optdesign.errors import InfiniteInformationError, InputError, ModelError, listed
from optdesign.models import overrides
from optdesign.models.evaluator import Evaluator
from optdesign.models.parts import Pattern
from optdesign.numerics import derivatives, spread
from optdesign.tolerances import (
    DIFFERENCING_ERROR,
    PROBABILITY_DEFICIT,
    PROBABILITY_SUM,
    ROUNDING_ERROR,
)
from optdesign.validate import Array

# For the limit of an outcome of probability zero, which is taken from just inside the domain.
_CLEAR = 1e-6  # a probability that stands clear of rounding error
_DISTANT = 1e-3  # one so large that the point is no longer next to the zero
_DISCERNIBLE = 1e-14  # the least whose rate of growth can be read


@attrs.define(eq=False)
class DiscreteEvaluator(Evaluator):
    """For a `DiscreteModel`.

    A table has a row for each point, and a column for each outcome of each chosen pattern.
    `starts` says where each pattern's outcomes start in it.
    """

    def _is_stale(self, method: str) -> bool:
        return overrides.is_stale(self.model, method, discrete=True)

    def require_current(self, method: str) -> None:
        """Everything can be derived from the probabilities, so nothing need be refused."""

    def starts(self, chosen: Array) -> Array:
        """From the first point at which the model works."""
        domain = self.schema.domain
        try:
            with np.errstate(all="ignore"):
                return self.table(domain.centre[None], chosen)[1]
        except ModelError:
            for p in spread.points(domain):
                with suppress(ModelError), np.errstate(all="ignore"):
                    return self.table(p[None], chosen)[1]
            raise

    def labels(self, pattern: Pattern) -> list[Any]:
        labels = self.model.outcomes
        try:
            return list(labels(pattern) if callable(labels) else labels)
        except (TypeError, LookupError, AttributeError) as error:
            raise ModelError(f"{type(self.model).__name__}.outcomes failed: {error}") from error

    def position(self, pattern: Pattern, y: Any) -> int:
        """The place of an outcome that is given by its label, or by that place."""
        labels = self.labels(pattern)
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

    def table(self, points: Array, chosen: Array | None) -> tuple[Array, Array]:
        """The probabilities, checked; and the starts."""
        patterns = self.patterns(chosen)
        first = [np.atleast_1d(self.call("probabilities", points[0], t)) for t in patterns]
        for pattern, own in zip(patterns, first):
            if own.ndim > 1 or not own.size:
                where = self.where("probabilities", points[0], pattern)
                raise ModelError(f"{where} must be a flat list, not of shape {own.shape}.")
        self._require_order(points[0], patterns[0])
        starts = np.concatenate([[0], np.cumsum([len(own) for own in first])])
        others = self.unchecked_table(patterns, starts, points[1:])
        table = np.vstack([np.concatenate(first), others])
        sums = np.add.reduceat(table, starts[:-1], axis=1)
        lows = np.minimum.reduceat(table, starts[:-1], axis=1)
        sound = (np.abs(sums - 1) <= PROBABILITY_SUM) & (lows >= -PROBABILITY_DEFICIT)
        if not sound.all():
            i, t = np.argwhere(~sound)[0]
            own = self.call("probabilities", points[i], patterns[t], shape=first[t].shape)
            raise ModelError(
                f"{self.where('probabilities', points[i], patterns[t])} returned "
                f"{validate.brief(own)}, with sum {own.sum():.10g}. "
                "Probabilities must be non-negative and sum to 1."
            )
        return np.maximum(table, 0), starts

    def _require_order(self, p: Array, pattern: Pattern) -> None:
        """Probabilities go by position, so labels that say otherwise are an error."""
        given = self.run("probabilities", p, pattern)
        if validate.is_series(given) and self.overrides("outcomes"):
            found, labels = list(given.index), self.labels(pattern)
            if found != labels and set(found) == set(labels):
                where = self.where("probabilities", p, pattern)
                raise ModelError(f"{where} is in the order {found}, but `outcomes` gives {labels}.")

    def unchecked_table(self, patterns: list[Pattern], starts: Array, points: Array) -> Array:
        """The probabilities without checks, for speed; NaN where the user's code fails."""
        table = np.empty((len(points), starts[-1]))
        spans = list(zip(patterns, starts[:-1].tolist(), starts[1:].tolist()))
        for p, row in zip(points, table):
            for pattern, start, end in spans:
                try:
                    own = self.model.probabilities(p.copy(), pattern)
                    row[start:end] = own if len(own) == end - start else np.nan
                except Exception:
                    row[start:end] = np.nan
        return table

    def derived_jacobian(
        self, points: Array, chosen: Array | None, table: Array, starts: Array
    ) -> Array:
        """By finite differences, with shape (points, outcomes, k)."""
        function = partial(self.unchecked_table, self.patterns(chosen), starts)
        what = f"{type(self.model).__name__}.probabilities"
        return derivatives.jacobian(function, points, table, self.schema.domain, what)

    def jacobian(self, points: Array, chosen: Array | None, table: Array, starts: Array) -> Array:
        """The user's, if there is one."""
        if not self.overrides("jacobian"):
            return self.derived_jacobian(points, chosen, table, starts)
        patterns = self.patterns(chosen)
        shapes = [(n, points.shape[1]) for n in np.diff(starts).tolist()]
        with suppress(Exception):  # if anything is amiss, the checked calls below say what
            parts = [
                np.array([self.model.jacobian(p.copy(), pattern) for p in points], float)
                for pattern in patterns
            ]
            if [part.shape[1:] for part in parts] == shapes:
                whole = np.concatenate(parts, axis=1)
                if np.isfinite(whole).all():
                    return whole
        pairs = list(zip(patterns, shapes))
        return np.array(
            [np.vstack([self.call("jacobian", p, t, shape=s) for t, s in pairs]) for p in points]
        )

    @property
    def noise(self) -> float:
        """The relative error in the Jacobian."""
        return ROUNDING_ERROR if self.overrides("jacobian") else DIFFERENCING_ERROR

    def derived_information(self, points: Array, chosen: Array | None) -> Information:
        table, starts = self.table(points, chosen)
        rows = _factor(self.jacobian(points, chosen, table, starts), table)
        for i, t in np.argwhere(np.minimum.reduceat(table, starts[:-1], axis=1) == 0):
            own = slice(starts[t], starts[t + 1])
            zero = table[i, own] == 0
            rows[i, own][zero] = self._limit(points[i], t if chosen is None else chosen[t], zero)
        return Information(rows, starts, self.noise)

    def _limit(self, p: Array, t: int, zero: Array) -> Array:
        """The limit of ∇P / √P, from inside, for pattern t's outcomes of probability zero."""
        domain = self.schema.domain
        pattern = self.schema.patterns[t]
        inward = domain.centre - p
        if not len(domain.b):  # a parameter at its centre, or without bounds, must move too
            inward = np.where(np.isinf(domain.low) & np.isinf(domain.high), np.abs(p) + 1, inward)
            inward = np.where(inward == 0, domain.widths / 4, inward)
        # Go in just far enough for the probability to stand clear of rounding error.
        steps = 8.0 ** np.arange(-17, 10)
        steps = steps[steps < domain.room(p, inward)]
        points = p + steps[:, None] * inward
        table = self.unchecked_table([pattern], np.array([0, len(zero)]), points)
        highest = np.nan_to_num(table[:, zero].max(axis=1))
        first = int((highest >= min(_CLEAR, highest.max())).argmax())
        if not ROUNDING_ERROR < highest[first] < _DISTANT:
            return np.zeros(len(p))  # impossible throughout, or underflow in a tail

        points = p + steps[first] * np.array([[1], [0.5], [0.25]]) * inward
        table, starts = self.table(points, np.array([t]))
        rows = _factor(self.jacobian(points, np.array([t]), table, starts), table)[:, zero]
        # P rises as a power of the distance. The limit is infinite below 2, and zero above.
        with np.errstate(divide="ignore", invalid="ignore"):
            outer, inner = np.log2(table[:2, zero] / table[1:, zero])
            steady = (table[2, zero] > _DISCERNIBLE) & (np.abs(outer - inner) < 0.2)
        power = np.where(steady, inner, np.inf)
        infinite = np.flatnonzero(zero)[power < 1.9]
        if infinite.size:
            raise InfiniteInformationError(
                f"Outcome {self.labels(pattern)[infinite[0]]!r} of pattern {pattern.name!r} has "
                f"probability zero at {domain.describe(p)} but not nearby, so the Fisher "
                "information is infinite. Move the point slightly inside the domain, or give "
                "the test a sensitivity and specificity below 1."
            )
        extrapolated = (rows[0] - 6 * rows[1] + 8 * rows[2]) / 3  # Richardson's, to distance 0
        return np.where((power < 2.1)[:, None], extrapolated, 0)


def _factor(jacobian: Array, table: Array) -> Array:
    """∇P / √P, and zero where P is."""
    return jacobian * (np.where(table > 0, table, np.inf) ** -0.5)[..., None]
