"""The power of a test of target = null, if the guess is true.

    power = Φ((δ - z √V₀) / √V₁),  and if it is two-sided, plus Φ((-δ - z √V₀) / √V₁)

δ is the distance from the null to the target at the guess, and V₁ the variance there. V₀ is the
variance at the null point: of those in the domain where the target is the null, the one that is
nearest the guess in the Kullback-Leibler divergence of the whole survey.

θ is one vector of all the strata's parameters, in which a shared one stands once.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import scipy

from optdesign.core.information import Information
from optdesign.core.uncertainty import INWARD_STEPS
from optdesign.errors import InfiniteInformationError, InputError, SearchError
from optdesign.models import divergence, evidence
from optdesign.models.outcomes import DiscreteEvaluator
from optdesign.models.targets import LinearTarget
from optdesign.planning import finite
from optdesign.planning.beliefs import Guess
from optdesign.planning.layout import Layout
from optdesign.planning.request import Power
from optdesign.tolerances import CERTIFIED_GAP, FEASIBILITY, SMALL
from optdesign.validate import Array

MOST_PARAMETERS = 1000
_FEW_EVENTS = 5  # the usual rule for a normal approximation
_TILT = 1e-3  # of the divergence, to see how the null point moves
_STEP = 1e-6  # of a parameter's scale, for differences
_FLAT = 1e-13  # of the divergence: where the search for the null point stops
_NORMAL = NormalDist()


def require_power(layout: Layout) -> None:
    if not all(own.has_variance and isinstance(own.belief, Guess) for own in layout.strata):
        raise InputError(
            "Power needs one target at a guess, which is the alternative: use COptimal, or "
            "COptimal(model, p).evaluate(design.counts)."
        )


class Variance(NamedTuple):
    """At θ, with x = M⁻u. After θ's parameters, x has those of any clusters."""

    value: float
    theta: Array
    x: Array


class Comparison:
    """For any counts in this layout.

    Attributes:
        places: Each stratum's parameters in θ; and `columns`, the same with its clusters' too.
    """

    def __init__(self, layout: Layout, test: Power) -> None:
        require_power(layout)
        self.layout, self.test = layout, test
        self.z = -_NORMAL.inv_cdf(test.alpha / test.sides)
        self.places = _places(layout)
        size = max(own.max() for own in self.places) + 1
        if size > MOST_PARAMETERS:
            raise InputError(f"Power takes up to {MOST_PARAMETERS:,} parameters, not {size:,}.")
        ends = size + np.cumsum([0, *(own.further for own in layout.candidates)])
        self.columns = [
            np.append(own, np.arange(*ends[i : i + 2])) for i, own in enumerate(self.places)
        ]
        self.width = ends[-1]
        self.guess = np.zeros(size)
        self.low, self.high = np.full(size, -np.inf), np.full(size, np.inf)
        self.evidence, self.divergences, faces, bounds = {}, [], [], []
        for stratum, own in zip(layout.strata, self.places):
            schema, (p,) = stratum.evaluator.schema, stratum.belief.examples()
            self.guess[own] = p
            self.low[own] = np.maximum(self.low[own], schema.domain.low)
            self.high[own] = np.minimum(self.high[own], schema.domain.high)
            faces.append(schema.domain.A @ (own[:, None] == np.arange(size)))
            bounds.append(schema.domain.b)
            self.evidence |= {int(own[j]): piece for j, piece in schema.evidence.items()}
            self.divergences.append(divergence.of_patterns(stratum.evaluator, p))
        self.A, self.b = np.vstack(faces), np.concatenate(bounds)
        self._last = self.guess  # null point, from which the next search starts
        self.delta = test.null - self._target(self.guess)[0]
        if all(isinstance(own.measure.target, LinearTarget) for own in layout.strata):
            self._require_inside(self.guess)

    def _points(self, theta: Array) -> Iterator[tuple[int, Array]]:
        for i, own in enumerate(self.places):
            yield i, self.layout.candidates[i].schema.domain.clip(theta[own])

    def _target(self, theta: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros(len(theta))
        for i, p in self._points(theta):
            stratum = self.layout.strata[i]
            value += stratum.share * stratum.measure.target.values(p[None])[0]
            gradient[self.places[i]] += stratum.share * stratum.measure.target.gradients(p[None])[0]
        return value, gradient

    def _require_inside(self, theta: Array) -> None:
        """The target's tangent at θ must reach past the null, both ways."""
        value, u = self._target(theta)
        limits = np.column_stack([self.low, self.high])
        for sign in (1, -1):
            end = scipy.optimize.linprog(sign * u, self.A, self.b, bounds=limits)
            beyond = sign * (self.test.null - value + u @ theta) - (end.fun or 0)
            if end.status == 0 and beyond <= FEASIBILITY * (abs(self.delta) + abs(end.fun)):
                raise InputError(self._at_an_end("is"))

    def _at_an_end(self, verb: str) -> str:
        return (
            f"The null {self.test.null:g} {verb} at an end of the target's range, or beyond it. "
            "That is not a large-sample problem, as in showing freedom from disease: use an exact "
            "binomial calculation, or a null inside the range."
        )

    def variance(self, counts: Array, theta: Array) -> Variance:
        """Where the information is infinite on the domain's edge, its limit from inside."""
        for step in (0, *INWARD_STEPS[:-1]):
            with suppress(InfiniteInformationError):
                return self._variance(counts, theta + step * (self.guess - theta))
        return self._variance(counts, theta + INWARD_STEPS[-1] * (self.guess - theta))

    def _variance(self, counts: Array, theta: Array) -> Variance:
        blocks, u, correction = [], np.zeros(self.width), 0.0
        for i, p in self._points(theta):
            rows, gradient, less = self._stratum(i, counts, p[None])
            blocks.append(rows[0] @ (self.columns[i][:, None] == np.arange(self.width)))
            u[self.columns[i]] += gradient[0]
            correction += less[0]
        for j, piece in self.evidence.items():
            error = np.sqrt(evidence.variance(piece, theta[[j]])).clip(SMALL)
            blocks.append((np.arange(self.width) == j)[None] / error)
        rows = np.vstack(blocks)
        noise = max(getattr(own.evaluator, "noise", 0) or FEASIBILITY for own in self.layout.strata)
        M = Information(rows, np.array([0, len(rows)]), noise).matrix(np.ones(1))
        value = max(float(M.variance(u[:, None])) - correction, SMALL)
        return Variance(value, theta, M.root @ (u @ M.root))

    def _stratum(self, i: int, counts: Array, points: Array) -> tuple[Array, Array, Array]:
        """At each point: a factor of its units' information, its part of u, and any correction."""
        stratum, own = self.layout.strata[i], self.layout.candidates[i]
        n = counts[self.layout.span(i)]
        rows = [own.earlier_rows(points)]
        if (used := np.flatnonzero(n)).size:
            information = own.take(used).of_candidates(points)
            rows.append(information.rows * np.sqrt(n[used]).repeat(information.sizes)[:, None])
        less = np.zeros(len(points))
        if own.population:
            less = stratum.share**2 * finite.correction(own, stratum.measure.target)(points)
        u = stratum.share * stratum.measure.on(own)(points)[..., 0]
        return np.concatenate(rows, axis=1) / math.sqrt(own.design_effect), u, less

    def _units(self, i: int, counts: Array) -> tuple[Array, Array]:
        """Of each of the model's patterns, earlier ones too; and each one's design effect."""
        own = self.layout.candidates[i]
        units = np.zeros(len(own.schema.costs)) if own.earlier is None else own.earlier.copy()
        units[own.places] += own.units(counts[self.layout.span(i)])
        is_control = np.zeros(len(units)) if own.schema.controls is None else own.schema.controls
        return units, np.where(is_control, 1, own.design_effect)

    def _divergence(self, counts: Array, theta: Array, scale: Array) -> tuple[float, Array]:
        total, gradient = 0.0, np.zeros(len(theta))
        for i, p in self._points(theta):
            units, effects = self._units(i, counts)
            if (used := np.flatnonzero(units)).size:
                of_all = partial(self._of_units, i, used, (units / effects)[used])
                domain = self.layout.candidates[i].schema.domain
                value, slope = divergence.slopes(of_all, p, scale[self.places[i]], domain)
                total += value
                gradient[self.places[i]] += slope
        for j, piece in self.evidence.items():
            steps = scale[j] * _STEP * np.array([0, 1, -1])
            value, up, down = divergence.of_evidence(piece, self.guess[j], theta[j] + steps)
            total += value
            gradient[j] += (up - down) / (2 * steps[1])
        return total, gradient

    def _of_units(self, i: int, used: Array, weights: Array, points: Array) -> Array:
        return self.divergences[i](points, used) @ weights

    def _scale(self, counts: Array, at_guess: Variance) -> tuple[Array, float]:
        """How far each parameter may move, and the divergence that is to be expected."""
        diagonal = np.zeros(self.width)
        for i, p in self._points(self.guess):
            diagonal[self.columns[i]] += (self._stratum(i, counts, p[None])[0][0] ** 2).sum(axis=0)
        for j, piece in self.evidence.items():
            diagonal[j] += 1 / evidence.variance(piece, self.guess[[j]])[0]
        diagonal = diagonal[: len(self.guess)]
        u = self._target(self.guess)[1]
        variance = u @ at_guess.x[: len(u)]
        size = self.delta**2 / max(variance, u**2 @ (1 / np.where(diagonal > 0, diagonal, np.inf)))
        free = np.minimum(self.high - self.low, np.abs(self.guess) + 1)
        return np.minimum(np.sqrt(size / diagonal.clip(SMALL)), free), size

    def null_point(self, counts: Array, at_guess: Variance, tilt: Array | None = None) -> Array:
        """With `tilt` @ θ added to the divergence."""
        if abs(self.delta) <= FEASIBILITY * math.sqrt(at_guess.value):
            return self.guess
        scale, size = self._scale(counts, at_guess)
        tilted = 0 * scale if tilt is None else tilt * scale

        def aim(y: Array) -> tuple[float, Array]:
            value, gradient = self._divergence(counts, self.guess + scale * y, scale)
            return (value + tilted @ y) / size, (gradient * scale + tilted) / size

        def miss(y: Array) -> float:
            return (self._target(self.guess + scale * y)[0] - self.test.null) / self.delta

        def slope(y: Array) -> Array:
            return self._target(self.guess + scale * y)[1] * scale / self.delta

        rows = [scipy.optimize.NonlinearConstraint(miss, 0, 0, jac=slope)]
        if len(self.b):
            room = self.b - self.A @ self.guess
            rows.append(scipy.optimize.LinearConstraint(self.A * scale, ub=room))
        ends = (np.column_stack([self.low, self.high]) - self.guess[:, None]) / scale[:, None]
        y = (self._last - self.guess) / scale
        for _ in range(3):  # a fresh start mends a poor estimate of the curvature
            found = slsqp(aim, y, ends, rows, tolerance=_FLAT)
            y = found.x
            if found.success:
                break
        if not abs(miss(y)) < CERTIFIED_GAP:
            raise _NoNullPointError(f"No null point was found. {self._at_an_end('may be')}")
        self._last = self.guess + scale * y
        return self._last

    def variances(self, counts: Array) -> tuple[Variance, Variance]:
        """V₀ and V₁."""
        at_guess = self.variance(counts, self.guess)
        if at_guess.value == np.inf:
            return at_guess, at_guess
        return self.variance(counts, self.null_point(counts, at_guess)), at_guess

    def scores(self, null: float, guess: float) -> tuple[float, float]:
        """Φ's first argument, and the power from the other tail."""
        threshold, error = self.z * math.sqrt(null), math.sqrt(guess)
        other = _NORMAL.cdf((-abs(self.delta) - threshold) / error) if self.test.sides == 2 else 0
        return (abs(self.delta) - threshold) / error, other

    def power(self, counts: Array) -> tuple[float, list[str]]:
        """With any warning."""
        null, guess = self.variances(counts)
        if null.value == np.inf:
            raise InputError("There is no power to give: these counts cannot estimate the target.")
        if not all(isinstance(own.measure.target, LinearTarget) for own in self.layout.strata):
            self._require_inside(null.theta)
        score, other = self.scores(null.value, guess.value)
        events = min(self._events(counts, null), self._events(counts, guess))
        doubt = (
            f"The expected counts are too small for the formula for power: the estimate rests on "
            f"about {events:.2g} events. Check it with simulate(null=)."
        )
        return _NORMAL.cdf(score) + other, [doubt] if events < _FEW_EVENTS else []

    def _events(self, counts: Array, at: Variance) -> float:
        """(Σ E s²)³ / (Σ E |s|³)² over units, for s = x'∇log P: Lyapunov's ratio, inverted.

        It is the expected number of positives if those are rare. A continuous unit counts as one.
        """
        second = third = others = 0.0
        for i, p in self._points(at.theta):
            evaluator, (units, effects) = self.layout.strata[i].evaluator, self._units(i, counts)
            used = np.flatnonzero(units)
            if not isinstance(evaluator, DiscreteEvaluator):
                others += units.sum()
            elif used.size:
                (P,), starts = evaluator.table(p[None], used)
                d = evaluator.jacobian(p[None], used, P[None], starts)[0] @ at.x[self.places[i]]
                s = np.abs(d) / np.where(P > 0, P, np.inf)
                expected = (units / effects)[used].repeat(np.diff(starts)) * P
                second += expected @ s**2
                third += expected @ s**3
        return others + (second * (second / third) ** 2 if third else 0)

    def gradients(self, counts: Array, which: Array, null: Variance, guess: Variance) -> Array:
        """Of V₀ and V₁ in these counts.

        The null point moves by -H⁻ ∇KL_t for a unit of pattern t, and by -H⁻ ∇V₀ if the divergence
        is tilted by V₀. So what it adds to V₀'s gradient is the change in KL_t under that tilt.
        """
        scale, size = self._scale(counts, guess)
        slope = np.zeros(len(scale))
        for i, p in self._points(null.theta):
            own = partial(self._lagrangian, i, counts, null.x[self.columns[i]])
            domain = self.layout.candidates[i].schema.domain
            with suppress(InfiniteInformationError):
                slope[self.places[i]] += divergence.slopes(own, p, scale[self.places[i]], domain)[1]
        step = _TILT * size / (np.linalg.norm(slope * scale) or 1)
        moved = self.null_point(counts, guess, step * slope)
        result = np.zeros((2, len(counts)))
        for (i, p), (_, q) in zip(self._points(null.theta), self._points(moved)):
            span = self.layout.span(i)
            chosen = which[(span.start <= which) & (which < span.stop)]
            if not chosen.size:
                continue
            own, effects = (
                self.layout.candidates[i].take(chosen - span.start),
                self._units(i, counts)[1],
            )
            for row, at in zip(result, (null, guess)):
                point = at.theta + INWARD_STEPS[0] * (self.guess - at.theta)
                information = own.of_candidates(own.schema.domain.clip(point[None, self.places[i]]))
                x = at.x[None, self.columns[i], None]
                row[chosen] = -information.traces(x)[0] / own.design_effect
            change = np.zeros(len(effects))
            change[own.places] = np.diff(self.divergences[i](np.array([p, q]), own.places), axis=0)[
                0
            ]
            result[0, chosen] += own.select(change / effects) / step
        return result[:, which]

    def _lagrangian(self, i: int, counts: Array, x: Array, points: Array) -> Array:
        """2 u'x - x'Mx, whose gradient at x = M⁻u is that of the variance."""
        rows, u, less = self._stratum(i, counts, points)
        return 2 * u @ x - ((rows @ x) ** 2).sum(axis=1) - less


class _NoNullPointError(SearchError, InputError):
    """The search for one failed."""


def slsqp(aim: Any, start: Array, ends: Array, rows: list[Any], tolerance: float) -> Any:
    """`aim` gives its gradient too."""
    options = {"ftol": tolerance, "maxiter": 100}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        return scipy.optimize.minimize(
            aim, start, jac=True, method="SLSQP", bounds=ends, constraints=rows, options=options
        )


def _places(layout: Layout) -> list[Array]:
    sharing = layout.joint.sharing if layout.joint else None
    places, free = [], len(sharing.names) if sharing else 0
    for i, own in enumerate(layout.candidates):
        ids = sharing.ids[i].copy() if sharing else np.full(len(own.schema.domain.names), -1)
        private = np.flatnonzero(ids < 0)
        ids[private] = free + np.arange(len(private))
        free += len(private)
        places.append(ids)
    return places
