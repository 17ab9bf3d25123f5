"""Many likelihoods maximised at once within a domain: Newton steps with an active set."""

from typing import Protocol

import numpy as np

from optdesign.inference.likelihood import Likelihood
from optdesign.models.domain import Domain
from optdesign.validate import Array

_BACK = (0.9, 0.999, 1 - 1e-6)  # parts of the way back from a plateau


class Surface(Protocol):
    def values(self, which: Array, points: Array) -> Array: ...

    def slopes(self, which: Array, points: Array) -> tuple[Array, Array]: ...


def climb(
    surface: Surface, domain: Domain, which: Array, start: Array, tolerance: float = 1e-15
) -> tuple[Array, Array]:
    """The maximisers, and whether each was reached."""
    points, values = start.copy(), surface.values(which, start)
    reached, rows = np.zeros(len(points), bool), np.flatnonzero(np.isfinite(values))
    for _ in range(300):
        if not rows.size:
            break
        gradient, curvature = surface.slopes(which[rows], points[rows])
        steps = newton_steps(gradient, curvature, points[rows], domain)
        # Against the edge, a steep slope times a step of rounding error is no promise.
        promised = (gradient * (domain.clip(points[rows] + steps) - points[rows])).sum(axis=1)
        noise = 1e-12 * (1 + np.abs(values[rows]))
        lengths, left = np.ones(len(rows)), np.arange(len(rows))
        for _ in range(40):
            trial = domain.clip(points[rows[left]] + lengths[left, None] * steps[left])
            found = surface.values(which[rows[left]], trial)
            good = found >= values[rows[left]] + 0.1 * lengths[left] * promised[left] - noise[left]
            points[rows[left[good]]], values[rows[left[good]]] = trial[good], found[good]
            left = left[~good]
            if not left.size:
                break
            lengths[left] /= 3
        stalled = (lengths < 1e-6) | ((promised < 100 * noise) & (lengths < 1))
        done = (promised <= tolerance) | (promised <= 1e-3 * noise) | (stalled & (promised < 1e-7))
        reached[rows[done]] = True
        done[left] = True
        rows = rows[~done]
    return points, reached


def newton_steps(gradient: Array, curvature: Array, points: Array, domain: Domain) -> Array:
    """The maximiser of each quadratic model within the domain."""
    k = points.shape[1]
    scale = np.sqrt(curvature.diagonal(axis1=1, axis2=2))
    scale = np.where(scale > 1e-100, scale, 1 / domain.widths)
    # The shift only picks a short step along directions that the data do not see.
    H = curvature / (scale[:, :, None] * scale[:, None]) + 1e-11 * np.eye(k)
    g = gradient / scale
    steps = np.linalg.solve(H, g[..., None])[..., 0]
    G, h = domain.faces
    slack = np.maximum(h - points @ G.T, 0)
    rows = np.flatnonzero((steps / scale @ G.T > slack).any(axis=1))
    if rows.size:
        normals = G / scale[rows, None]
        norms = np.linalg.norm(normals, axis=2)
        steps[rows] = _active_set(H[rows], g[rows], normals / norms[..., None], slack[rows] / norms)
    return steps / scale


def _active_set(H: Array, g: Array, G: Array, h: Array) -> Array:
    """Maximise g'd - d'Hd/2 subject to G d <= h, from d = 0."""
    count, m, k = G.shape
    d, active, rows = np.zeros((count, k)), np.zeros((count, m), bool), np.arange(count)
    for _ in range(4 * m + 4):
        held, normals = active[rows], G[rows]
        system = np.zeros((len(rows), k + m, k + m))
        system[:, :k, :k], system[:, k:, :k] = H[rows], normals * held[..., None]
        system[:, :k, k:] = system[:, k:, :k].swapaxes(1, 2)
        system[:, k:, k:] = np.eye(m) * np.where(held, -1e-30, 1)[:, None]
        pull = g[rows] - (H[rows] @ d[rows, :, None])[..., 0]
        solved = np.linalg.solve(system, np.pad(pull, ((0, 0), (0, m)))[..., None])[..., 0]
        move, prices = solved[:, :k], solved[:, k:]
        rate = (normals @ move[..., None])[..., 0]
        room = np.maximum(h[rows] - (normals @ d[rows, :, None])[..., 0], 0)
        closing = (
            ~held
            & (rate > 1e-12 * np.abs(move).max(axis=1, keepdims=True))
            & (held.sum(axis=1) < k)[:, None]
        )
        reach = np.where(closing, room / np.where(closing, rate, 1), np.inf)
        blocked = reach.min(axis=1) < 1
        d[rows] += np.minimum(reach.min(axis=1), 1)[:, None] * move
        release = ~blocked & (prices.min(axis=1) < -1e-12)
        active[rows[blocked], reach.argmin(axis=1)[blocked]] = True
        active[rows[release], prices.argmin(axis=1)[release]] = False
        rows = rows[blocked | release]
        if not rows.size:
            break
    return d


def estimate(
    likelihood: Likelihood, which: Array, hint: Array | None = None
) -> tuple[Array, Array]:
    """Maximum likelihood estimates, and whether each was found.

    Unless the likelihood is concave, it starts from the best points of a seeded spread.
    """
    domain = likelihood.domain
    start = domain.centre
    if hint is not None:  # just off the edge, where outcomes may be impossible
        start = domain.clip(hint + 1e-3 * (start - hint) * np.isfinite(domain.high - domain.low))
    if likelihood.concave:
        points, found = climb(likelihood, domain, which, np.tile(start, (len(which), 1)))
        return domain.snap(points), found
    count, tries = (150, 5) if hint is None else (15, 1)
    spread, repeated = np.vstack([start, _spread(domain, count)]), which.repeat(tries)
    ranking = np.argsort(-likelihood.grid(spread)[which], axis=1, kind="stable")
    points, found = climb(likelihood, domain, repeated, spread[ranking[:, :tries].ravel()])
    values = likelihood.values(repeated, points) + 1e-9 * found
    best = values.reshape(-1, tries).argmax(axis=1) + tries * np.arange(len(which))
    points, found = _onto_bounds(likelihood, which, points[best]), found[best]
    # A plateau may be the far end of a ridge, with the same height at finite points.
    lost = np.flatnonzero(_levels_off(likelihood, which, points))
    for back in _BACK:
        if lost.size:
            own, far = which[lost], points[lost]
            again, good = climb(
                likelihood, domain, own, domain.clip(far - back * _outward(domain, far))
            )
            good &= likelihood.values(own, again) >= likelihood.values(own, far) - 1e-7
            good &= ~_levels_off(likelihood, own, again)
            points[lost[good]], found[lost[good]], lost = again[good], True, lost[~good]
    found[lost] = False
    return domain.snap(points), found


def _onto_bounds(likelihood: Likelihood, which: Array, points: Array) -> Array:
    """A likelihood that flattens toward a bound stops the climb short of it; finish the way."""
    domain, tops = likelihood.domain, likelihood.values(which, points)
    for j in np.flatnonzero(np.isfinite(domain.high - domain.low)):
        ends = [
            domain.clip(np.where(np.arange(len(domain.low)) == j, end, points))
            for end in (domain.low, domain.high)
        ]
        low, high = (likelihood.values(which, end) >= tops - 1e-11 for end in ends)
        points = np.where(
            (low & ~high)[:, None], ends[0], np.where((high & ~low)[:, None], ends[1], points)
        )
    return points


def _outward(domain: Domain, points: Array) -> Array:
    """How far each parameter without two bounds is from its one bound, or from zero."""
    low, high = np.isfinite(domain.low), np.isfinite(domain.high)
    return (points - np.where(low, domain.low, np.where(high, domain.high, 0))) * ~(low & high)


def _levels_off(likelihood: Likelihood, which: Array, points: Array) -> Array:
    """Where the likelihood rose to a plateau on the way to infinity, and so has no maximum."""
    domain, k = likelihood.domain, points.shape[1]
    outward = _outward(domain, points)
    tops, result = likelihood.values(which, points), np.zeros(len(points), bool)
    for mask in [*np.eye(k)[outward.any(axis=0)], np.ones(k)]:
        ray = outward * mask
        rows = np.flatnonzero((domain.room(points, ray) == np.inf) & ray.any(axis=1))
        if rows.size:
            rows = rows[
                likelihood.values(which[rows], points[rows] + 0.1 * ray[rows]) >= tops[rows] - 1e-9
            ]
        for back in _BACK if rows.size else ():
            lower = likelihood.values(which[rows], domain.clip(points[rows] - back * ray[rows]))
            result[rows] |= lower < tops[rows] - 1e-3
    return result


def _spread(domain: Domain, count: int) -> Array:
    """Points inside the domain: even across a bounded range, and over many orders of magnitude."""
    rng, k = np.random.default_rng(0), len(domain.names)
    magnitude = 10 ** (rng.uniform(-6, 4, (count, 1)) + rng.uniform(-1, 1, (count, k)))
    edge = np.where(
        rng.random((count, k)) < 0.5, rng.random((count, k)), (magnitude / (1 + magnitude))
    )
    low, high = np.isfinite(domain.low), np.isfinite(domain.high)
    sign = np.where(low, 1, np.where(high, -1, rng.choice([-1, 1], (count, k))))
    origin = np.where(low, domain.low, np.where(high, domain.high, 0))
    points = origin + np.where(low & high, edge * domain.widths, sign * magnitude)
    reach = np.minimum(1, 0.999999 * domain.room(domain.centre, points - domain.centre))
    return np.where(
        reach[:, None] < 0.99,
        domain.centre + reach[:, None] * (points - domain.centre),
        domain.clip(points),
    )
