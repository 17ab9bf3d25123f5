"""A population-weighted target in many surveys at once: its value, variance and intervals."""

from collections.abc import Sequence

import attrs
import numpy as np

from optdesign.design.request import quantile
from optdesign.errors import ConvergenceError, InputError, NotEstimableError, combination
from optdesign.inference import maximum
from optdesign.inference.likelihood import Likelihood
from optdesign.models.targets import Function, Target
from optdesign.validate import Array


@attrs.frozen(eq=False)
class Term:
    """One stratum's estimates, for the surveys `which` of its likelihood."""

    name: str | None
    weight: float
    likelihood: Likelihood
    which: Array
    points: Array
    target: Target | Function


def values(terms: Sequence[Term]) -> Array:
    return np.sum([term.weight * term.target.values(term.points) for term in terms], axis=0)


def variances(terms: Sequence[Term]) -> Array:
    """From the Fisher information at the estimates."""
    result = []
    for term in terms:
        u = term.target.gradients(term.points)[..., None]
        own = term.likelihood.total(term.points).variance(u)
        for i in np.flatnonzero(np.isinf(own))[:1]:
            spot = (
                term.likelihood.information(term.points[[i]])
                .at(0)
                .total(term.likelihood.units)
                .blind_spot(u[i])
            )
            where = f" in stratum {term.name!r}" * bool(term.name)
            raise NotEstimableError(
                f"Cannot estimate {term.target.name}{where}: the data cannot see a change in the "
                f"direction {combination(term.likelihood.domain.names, spot)}, which moves it."
            )
        result.append(term.weight**2 * own)
    return np.sum(result, axis=0)


def check_method(method: str) -> None:
    if not isinstance(method, str) or method not in ("profile", "wald"):
        raise InputError(f"The interval's method must be 'profile' or 'wald', not {method!r}.")


def intervals(terms: Sequence[Term], confidence: float, method: str) -> tuple[Array, Array]:
    check_method(method)
    z, spread = quantile(confidence), np.sqrt(variances(terms))
    if method == "wald":
        return values(terms) - z * spread, values(terms) + z * spread
    # On the edge the standard error can be 0, while the interval is about 1 / units wide.
    least = min(
        np.abs(t.target.gradients(t.points) * t.likelihood.domain.widths).max()
        * t.weight
        / t.likelihood.units.sum()
        for t in terms
    )
    scale = np.where(spread > 1e-3 * least, spread, least or 1)
    # Drop the digits that are noise, so that an end on the domain's edge is exactly there.
    grid = 10 ** (9 - np.floor(np.log10(scale)))
    low, high = (np.round(_end(terms, z, scale, side) * grid) / grid for side in (-1, 1))
    return np.minimum(low, values(terms)), np.maximum(high, values(terms))


@attrs.frozen(eq=False)
class _Tilted:
    """log-likelihood + tilt f - stiffness (f - f̂)² / 2: its maximiser lies on the profile of f."""

    term: Term
    tilt: Array
    stiffness: Array
    middle: Array

    def values(self, which: Array, points: Array) -> Array:
        change = self.term.target.attempt(points) - self.middle[which]
        with np.errstate(invalid="ignore", over="ignore"):
            pull = (self.tilt[which] - self.stiffness[which] * change / 2) * change
            return np.where(
                np.isfinite(pull),
                self.term.likelihood.values(self.term.which[which], points) + pull,
                -np.inf,
            )

    def slopes(self, which: Array, points: Array) -> tuple[Array, Array]:
        gradient, curvature = self.term.likelihood.slopes(self.term.which[which], points)
        u, stiffness = self.term.target.gradients(points), self.stiffness[which]
        pull = self.tilt[which] - stiffness * (self.term.target.values(points) - self.middle[which])
        return gradient + pull[:, None] * u, curvature + stiffness[:, None, None] * u[
            :, :, None
        ] * u[:, None]


def _end(terms: Sequence[Term], z: float, scale: Array, side: int) -> Array:
    """Where the profile log-likelihood has fallen by z² / 2: find the tilt that gives that.

    Stiffness keeps the tilt in step with f where the profile is straight or bends the wrong way.
    Across strata it would change how the fall is shared, so there it is left out.
    """
    count, middle = len(scale), values(terms)
    stiffness = (4 if len(terms) == 1 else 0) / scale**2
    tops = [term.likelihood.values(term.which, term.points) for term in terms]
    middles = [term.target.values(term.points) for term in terms]
    inner = [term.points.copy() for term in terms]
    tilt = z * (1 / scale + stiffness * scale)
    ceiling, ends, rows = 1e9 * tilt, middle.copy(), np.arange(count)
    # Rows: the tilt, and the root of the deviance minus z, just inside and just outside the end.
    below, above = np.array([np.zeros(count), np.full(count, -z)]), np.full((2, count), np.inf)
    last = np.zeros(count, bool)
    for _ in range(100):
        fall, reach, settled, found = (
            np.zeros(len(rows)),
            np.zeros(len(rows)),
            np.ones(len(rows), bool),
            [],
        )
        for term, top, own, start in zip(terms, tops, middles, inner):
            surface = _Tilted(term, side * tilt * term.weight, stiffness, own)
            points, reached = maximum.climb(
                surface, term.likelihood.domain, rows, start[rows], 1e-11
            )
            fall += top[rows] - term.likelihood.values(term.which[rows], points)
            reach += term.weight * term.target.values(points)
            settled &= reached
            found.append(points)
        excess = np.sqrt(2 * fall.clip(0)) - z
        outside, now = excess > 0, np.array([tilt[rows], excess])
        for start, points in zip(inner, found):
            start[rows[excess < 0.5]] = points[excess < 0.5]
        close = (np.abs(excess) < 1e-5) & settled
        slope = side * tilt[rows] - stiffness[rows] * (reach - middle[rows])
        ends[rows] = np.where(
            close,
            reach + (z * z / 2 - fall) / np.where(close, slope, 1),
            np.where(outside | np.isinf(above[0, rows]), reach, ends[rows]),
        )
        endless = ~outside & (np.abs(reach - middle[rows]) > 1e7 * scale[rows])
        ends[rows[endless]] = side * np.inf

        previous = below[:, rows]
        # The Illinois rule: halve the end that has stayed put.
        below[1, rows[outside & last[rows]]] /= 2
        above[1, rows[~outside & ~last[rows]]] /= 2
        below[:, rows[~outside]], above[:, rows[outside]], last[rows] = (
            now[:, ~outside],
            now[:, outside],
            outside,
        )
        low, high = below[:, rows], above[:, rows]
        bracketed = np.isfinite(high[0])
        other = np.where(bracketed, high, previous)
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = low[0] - low[1] * (other[0] - low[0]) / (other[1] - low[1])
        tilt[rows] = np.where(
            bracketed | ((secant > low[0]) & (secant < 100 * low[0])), secant, 100 * low[0]
        )
        jump = bracketed & (high[0] - low[0] < 1e-10 * low[0])  # the outer side is kept
        rows = rows[~(close | endless | jump | (tilt[rows] > ceiling[rows]))]
        if not rows.size:
            return ends
    raise ConvergenceError("The profile likelihood interval did not converge; try method='wald'.")
