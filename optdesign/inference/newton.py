"""The Newton step within a domain: a small quadratic programme for each of many points."""

import numpy as np

from optdesign.numerics.domain import Domain
from optdesign.validate import Array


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
