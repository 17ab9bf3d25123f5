"""The set of points that a model allows, and the reading of points."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import attrs
import numpy as np

from optdesign import validate
from optdesign.errors import InputError, ModelError, combination, listed, unknown
from optdesign.validate import Array

Point: TypeAlias = Sequence[float] | Mapping[str, float] | Array


@attrs.frozen(eq=False, slots=False)
class Domain:
    """low <= p <= high and A p <= b."""

    names: tuple[str, ...]
    low: Array
    high: Array
    A: Array
    b: Array

    @cached_property
    def faces(self) -> tuple[Array, Array]:
        """Every finite constraint, as G p <= h."""
        eye = np.eye(len(self.names))
        G, h = np.vstack([-eye, eye, self.A]), np.concatenate([-self.low, self.high, self.b])
        return G[np.isfinite(h)], h[np.isfinite(h)]

    @cached_property
    def widths(self) -> Array:
        """Each parameter's range, or 1 where it has none."""
        return np.where(np.isfinite(self.high - self.low), self.high - self.low, 1.0)

    @cached_property
    def centre(self) -> Array:
        """A point well inside."""
        if not len(self.b):
            base = np.where(np.isfinite(self.low), self.low, np.minimum(self.high - 1, -0.5))
            return base + self.widths / 2
        from scipy.optimize import linprog

        G, h = self.faces
        norms = np.linalg.norm(G * self.widths, axis=1)
        k = len(self.names)
        ball = linprog(
            -np.eye(k + 1)[k],
            np.column_stack([G * self.widths / norms[:, None], np.ones(len(h))]),
            h / norms,
            bounds=[(None, None)] * k + [(0, 0.5)],
        )
        if not ball.success or ball.x[k] <= 0:
            raise ModelError("The model's domain has no interior. Drop a redundant parameter.")
        return ball.x[:k] * self.widths

    def vector(self, what: str, value: Any, default: Any = None, infinite: bool = False) -> Array:
        """One number for each parameter, from a sequence or a mapping by name."""
        if hasattr(value, "keys") and any(isinstance(key, str) for key in value.keys()):  # noqa: SIM118
            given = validate.mapping(what, value)
            for name in given:
                if name not in self.names:
                    raise unknown(f"parameter in {what}:", name, self.names)
            if default is None and (missing := [n for n in self.names if n not in given]):
                raise InputError(f"No value for {listed(missing)} in {what}.")
            value = [
                validate.real(f"{name!r} in {what}", given.get(name, default), infinite=infinite)
                for name in self.names
            ]
        result = validate.array(what, value, infinite=infinite)
        if result.ndim > 1 or result.size != len(self.names):
            raise InputError(
                f"Expected {len(self.names)} numbers for {what}, one for each of "
                f"{listed(self.names)}, not {validate.brief(value)}."
            )
        return result if result.ndim else result.reshape(1)

    def point(self, value: Any, what: str = "p") -> Array:
        """A point of the domain; one that misses it by rounding error is moved onto it."""
        p = self.vector(what, value)
        G, h = self.faces
        if all((G @ p <= h).tolist()):
            return p
        slack = 1e-13 * (np.abs(G) @ np.minimum(self.widths, 1) + np.abs(h))
        broken = np.flatnonzero(G @ p > h + slack)
        if not broken.size:
            return p.clip(self.low, self.high)
        row, limit = G[broken[0]], h[broken[0]]
        sign = -1 if (row <= 0).all() else 1
        percent = np.abs(p).max() > 1 and (self.widths <= 1).all() and (G @ p <= 100 * h).all()
        raise InputError(
            f"Outside the model's domain: in {what}, {combination(self.names, sign * row)} is "
            f"{sign * row @ p:.12g}, but must be at {'least' if sign < 0 else 'most'} "
            f"{sign * limit + 0:g}." + (" Give proportions, not percentages." if percent else "")
        )

    def room(self, points: Array, directions: Array) -> Array:
        """How many steps of each direction fit, from each point."""
        G, h = self.faces
        rate, slack = directions @ G.T, np.maximum(h - points @ G.T, 0)
        steps = np.where(rate > 0, slack / np.where(rate > 0, rate, 1), np.inf)
        return steps.min(axis=-1, initial=np.inf)

    def clip(self, points: Array) -> Array:
        """Points that miss the domain slightly, moved onto it."""
        points = np.minimum(np.maximum(points, self.low), self.high)
        over = points @ self.A.T > self.b
        if not over.any():
            return points
        reach = np.minimum(self.room(self.centre, points - self.centre), 1)[..., None]
        pulled = (self.centre + reach * (points - self.centre)).clip(self.low, self.high)
        return np.where(over.any(axis=-1, keepdims=True), pulled, points)

    def snap(self, points: Array) -> Array:
        """Estimates that miss a bound by rounding error, put on it."""
        near = 1e-13 * np.minimum(self.widths, 1)
        points = np.where(points - self.low < near, self.low, points)
        return np.where(self.high - points < near, self.high, points)

    def on_edge(self, points: Array) -> Array:
        G, h = self.faces
        return (h - points @ G.T <= 1e-13 * np.abs(points) @ np.abs(G).T).any(axis=-1)

    def describe(self, p: Array) -> str:
        return listed((f"{name} = {value:.6g}" for name, value in zip(self.names, p)), 30)
