"""The log likelihood of observations that are not counts of a few outcomes."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from optdesign.errors import InputError
from optdesign.inference import edges
from optdesign.inference.climb import Slopes
from optdesign.inference.differences import differences
from optdesign.inference.likelihood import Likelihood
from optdesign.models.base import ParametricModel, evaluator
from optdesign.models.linear import LinearModel
from optdesign.models.parts import Pattern
from optdesign.validate import Array

_SKETCH = 60  # different observations that the search for peaks works with
_LARGE, _NOISY = 1e5, 3e-3  # beyond that size, a log likelihood with this much noise has failed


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

    def observations(self, survey: int) -> tuple[Array, Array]:
        with suppress(TypeError, ValueError):
            each = [np.array(own, float).reshape(len(own), -1)[:, 0] for own in self.data[survey]]
            return np.concatenate(each), np.arange(len(each)).repeat([*map(len, each)])
        return super().observations(survey)

    def _logs(self, which: Array, points: Array) -> Array:
        """The log likelihood of each different observation; NaN where the model fails."""
        log, logs = (
            evaluator(self.model).method("log_likelihood"),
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
            logs = self._logs(which, points)
            totals = (logs * self.times[which]).sum(axis=1)
            # Far out, a difference such as lgamma(k + y) - lgamma(k) is all rounding error.
            far = np.isfinite(totals) & (np.abs(points) > _LARGE).any(axis=1)
            noise = self._noise(which[far], points[far], logs[far])
            totals[far] = np.where(noise > _NOISY + 1e-9 * np.abs(totals[far]), np.nan, totals[far])
        return np.where(np.isfinite(totals), totals, -np.inf)

    def fails(self, which: Array, points: Array) -> Array:
        impossible = np.isneginf(self._logs(which, points)).any(axis=1)
        return np.isinf(self.values(which, points)) & ~impossible

    def noise(self, which: Array, points: Array) -> Array:
        return self._noise(which, points, self._logs(which, points))

    def _noise(self, which: Array, points: Array, logs: Array) -> Array:
        """From second differences over steps so short that a smooth function has none."""
        steps = -1e-11 * points * np.isinf(self.domain.high - self.domain.low)
        near, far = (self._logs(which, self.domain.clip(points + n * steps)) for n in (1, 3))
        with np.errstate(all="ignore"):
            rough = np.abs(3 * near - 2 * logs - far) * self.times[which]
        return np.nan_to_num(rough, posinf=0).sum(axis=1) / 3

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
    if isinstance(model, LinearModel) and not evaluator(model).overrides(
        "likelihood", "log_likelihood"
    ):
        return Means(model, columns, data)
    return Observations(model, columns, data)
