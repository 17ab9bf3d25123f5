"""A compact convex set: linear maximisation over it, and points that cover it."""

import itertools
from functools import cached_property

import attrs
import numpy as np

from optdesign.errors import ConvergenceError, InputError
from optdesign.numerics.cones import Programme
from optdesign.validate import Array

EMPTY = "The region is empty once it is cut to the model's domain."
_FLAT = 1e-8  # of the bounding box: anything thinner has no width


@attrs.frozen(eq=False, slots=False)
class ConvexSet:
    """origin + axes @ z, for z with A z <= b in the cube [-1, 1]^d, or in the unit ball."""

    origin: Array
    axes: Array
    A: Array
    b: Array
    ball: bool

    @classmethod
    def of(cls, origin: Array, axes: Array, G: Array, h: Array, ball: bool) -> "ConvexSet":
        """The cube's or the ball's image, cut by G p <= h."""
        A, b = G @ axes, h - G @ origin
        reach = np.sqrt((A * A).sum(axis=1)) if ball else np.abs(A).sum(axis=1)
        rounding = 1e-13 * (np.abs(G) @ np.abs(origin) + np.abs(h))
        if (b + rounding < -reach).any():
            raise InputError(EMPTY)
        cuts = reach > b + rounding
        return cls(
            origin, axes, A[cuts] / reach[cuts, None], np.maximum(b[cuts] / reach[cuts], -1), ball
        )

    @classmethod
    def polytope(
        cls, low: Array, high: Array, G: Array, h: Array, names: tuple[str, ...]
    ) -> "ConvexSet":
        low, high = low.copy(), high.copy()
        for j, sign in zip(*np.isinf([low, high]).T.nonzero()):
            if not len(h):
                raise InputError(
                    f"The region is unbounded in {names[j]!r}; give it two finite ends."
                )
            (high if sign else low)[j] = _furthest(
                low, high, G, h, int(j), 2 * int(sign) - 1, names[j]
            )
        if (low - high > 1e-13 * np.abs(low)).any():
            raise InputError(
                f"{EMPTY} No value of {names[int((low - high).argmax())]!r} is in both."
            )
        return cls.of((low + high) / 2, np.diag((high - low) / 2)[:, high > low], G, h, False)

    @property
    def _faces(self) -> tuple[Array, Array]:
        if self.ball:
            return self.A, self.b
        eye = np.eye(self.axes.shape[1])
        return np.vstack([self.A, eye, -eye]), np.append(self.b, np.ones(2 * len(eye)))

    def dualise(self, programme: Programme) -> tuple[Array, Array, Array, Array]:
        """Rows that make (slope) 0, and variables and costs whose total is then >= max slope'z.

        The caller adds the slope to the rows. The last array is the multipliers of A z <= b.
        """
        A, b = self._faces
        rows, y = programme.zero(A.shape[1]), programme.variables(len(b))
        programme.add(programme.nonnegative(len(b)), y)
        programme.add(rows, y[:, None], -A)
        if not self.ball:
            return rows, y, b, y[: len(self.b)]
        spoke = programme.variables(len(rows) + 1)
        programme.add(programme.cone(len(spoke)), spoke)
        programme.add(rows, spoke[1:], -1.0)
        return rows, np.append(y, spoke[0]), np.append(b, 1), y

    def ceiling(self, slope: Array, multipliers: Array) -> float:
        """An upper bound on slope'z over the set, valid for any multipliers."""
        y = np.maximum(multipliers, 0)
        rest = slope - y @ self.A
        return float(y @ self.b + (np.sqrt(rest @ rest) if self.ball else np.abs(rest).sum()))

    def _extreme(self, slope: Array) -> Array:
        if not len(self.b):
            return slope / np.linalg.norm(slope) if self.ball else np.sign(slope)
        programme = Programme()
        A, b = self._faces
        z, rows = programme.variables(len(slope)), programme.nonnegative(len(b))
        programme.add(rows[:, None], z, -A)
        programme.shift(rows, b + 1e-12)
        if self.ball:
            rows = programme.cone(len(z) + 1)
            programme.shift(rows[:1], 1)
            programme.add(rows[1:], z)
        for answer in programme.minimise(z, -slope, polish=False):
            if answer.infeasible or (A @ answer.x - b).max() > 1e-7:
                raise InputError(EMPTY)
            return answer.x
        raise ConvergenceError("The region's shape could not be worked out; rescale it.")

    @cached_property
    def frame(self) -> "Frame":
        """Coordinates in which the set is round and has an interior, even if it is flat."""
        d = self.axes.shape[1]
        centre, basis = np.zeros(d), np.eye(d)
        if len(self.b):
            ends, spans, done = [], [], np.zeros((0, d))
            while len(done) < d:
                direction = np.linalg.svd(np.vstack([done, np.zeros(d)]))[2][-1]
                ends += [self._extreme(direction), self._extreme(-direction)]
                chord = ends[-2] - ends[-1]
                wide = chord @ direction > _FLAT
                spans += [chord / 2] * bool(wide)
                done = np.vstack([done, chord / np.linalg.norm(chord) if wide else direction])
            centre, basis = np.mean(ends, axis=0), np.reshape(spans, (-1, d)).T
        A, b = self._faces
        norms = np.linalg.norm(A @ basis, axis=1)
        real = norms > _FLAT
        G, h = (A @ basis)[real] / norms[real, None], (b - A @ centre)[real] / norms[real]
        return Frame(self, centre, basis, G, np.maximum(h, 1e-9))

    @property
    def centre(self) -> Array:
        return self.origin + self.axes @ self.frame.centre if len(self.b) else self.origin

    @property
    def is_point(self) -> bool:
        return not self.axes.size or (len(self.b) > 0 and not self.frame.basis.size)

    def nearby(self, z: Array) -> Array:
        """The point for z, pulled in if z lies outside the set."""
        if not len(self.b):
            return self.origin + self.axes @ (
                z / max(1, np.linalg.norm(z)) if self.ball else z.clip(-1, 1)
            )
        frame = self.frame
        return frame.points(frame.inside(frame.coordinates(z[None])))[0]


@attrs.frozen(eq=False, slots=False)
class Frame:
    """z = centre + basis @ y, where G y <= h and, for a ball, |z| <= 1."""

    region: ConvexSet
    centre: Array
    basis: Array
    G: Array
    h: Array

    @cached_property
    def _decades(self) -> tuple[Array, Array, Array]:
        """The axes of a plain box that span orders of magnitude, their low ends and log ranges."""
        region, half = self.region, np.abs(self.region.axes).sum(axis=1)
        low, high = region.origin - half, region.origin + half
        wide = (low > 1e-15 * high) & (high > 100 * low) & (not region.ball and not len(region.b))
        return wide, low[wide], np.log(high[wide] / low[wide])

    def points(self, y: Array) -> Array:
        p = self.region.origin + (self.centre + y @ self.basis.T) @ self.region.axes.T
        wide, low, span = self._decades  # those are searched on a logarithmic scale
        p[..., wide] = low * np.exp(span * (p[..., wide] / low - 1) / np.expm1(span))
        return p

    def coordinates(self, z: Array) -> Array:
        return (z - self.centre) @ np.linalg.pinv(self.basis).T

    def locate(self, points: Array) -> Array:
        (wide, low, span), points = self._decades, points.copy()
        points[:, wide] = low * (1 + np.log(points[:, wide] / low) / span * np.expm1(span))
        scale = np.abs(self.region.axes).max(axis=1, initial=1e-100)
        inverse = np.linalg.pinv(self.region.axes / scale[:, None])
        return self.coordinates((points - self.region.origin) / scale @ inverse.T)

    def gauge(self, y: Array) -> Array:
        """0 at the centre and 1 on the boundary."""
        size = (y @ self.G.T / self.h).max(axis=-1, initial=0)
        if self.region.ball:
            z, room = y @ self.basis.T, max(1 - self.centre @ self.centre, 1e-300)
            along = z @ self.centre
            size = np.maximum(
                size, (along + np.sqrt(along**2 + (z * z).sum(axis=-1) * room)) / room
            )
        return size

    def inside(self, y: Array) -> Array:
        return y / np.maximum(self.gauge(y), 1)[..., None]

    @cached_property
    def cover(self) -> Array:
        """A seeded spread of points: inside, near the boundary, on it, and at its corners."""
        d = self.basis.shape[1]
        if d == 0:
            return np.zeros((1, 0))
        if d == 1:
            ends = np.array([[-1.0], [1.0]])
            radii = np.concatenate([np.linspace(0, 1, 101)[1:], 1 - np.logspace(-6, -2.2, 8)])
            return np.vstack([[0.0], np.kron(ends / self.gauge(ends)[:, None], radii[:, None])])
        rng, count = np.random.default_rng(0), 150 * min(d, 6)
        rays = rng.uniform(-1, 1, (count, d))
        radii = np.minimum(np.linspace(0, 1.4, count) ** (1 / d), 1)
        if d <= 8 and not len(self.region.b):
            slopes = np.array(list(itertools.product((-1.0, 1.0), repeat=d)))
        else:
            slopes = rng.standard_normal((min(12 * d, 100), self.basis.shape[0]))
        corners = self.coordinates(np.array([self.region._extreme(slope) for slope in slopes]))
        corners = corners[np.unique(corners.round(6), axis=0, return_index=True)[1]]
        pairs, mix = rng.integers(len(corners), size=(2, count // 3)), rng.random((count // 3, 1))
        chords = mix * corners[pairs[0]] + (1 - mix) * corners[pairs[1]]
        return self.inside(np.vstack([rays * (radii / self.gauge(rays))[:, None], corners, chords]))


def _furthest(low: Array, high: Array, G: Array, h: Array, j: int, sign: int, name: str) -> float:
    """A polytope's extent in one coordinate, with a little to spare."""
    from scipy.optimize import linprog

    # HiGHS has absolute tolerances, so take the units out first.
    scale = 1 / np.abs(G / np.where(h == 0, np.inf, h)[:, None]).max(axis=0).clip(1e-100)
    scale = np.where(scale < 1e99, scale, 1)
    norms = np.abs(G * scale).max(axis=1)
    bounds = np.column_stack([low, high]) / scale[:, None]
    found = linprog(
        -sign * np.eye(len(low))[j],
        G * scale / norms[:, None],
        h / norms,
        bounds=bounds,
        options={"presolve": False},
    )
    if found.status == 2:
        raise InputError(EMPTY)
    if not found.success:
        raise InputError(f"The region is unbounded in {name!r}; add a row that bounds it.")
    return float((found.x[j] + sign * 1e-6 * (1 + abs(found.x[j]))) * scale[j])
