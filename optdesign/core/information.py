"""Fisher information as low-rank factors, and the variances that follow from it."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from optdesign.validate import Array

EXACT = 1e-13  # relative rounding error allowed for in factors that come from a formula
NUMERICAL = 1e-9  # and in those that come from finite differences or a matrix square root
_CHUNK = 8192  # rows at a time: temporaries stay in the cache


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def segments(starts: Array, chosen: Array) -> tuple[Array, Array]:
    """The rows of the chosen patterns, and where each starts once they are gathered."""
    sizes = starts[chosen + 1] - starts[chosen]
    gathered = np.concatenate([[0], np.cumsum(sizes)])
    return np.arange(gathered[-1]) + np.repeat(starts[chosen] - gathered[:-1], sizes), gathered


@attrs.define(eq=False)
class Information:
    """Pattern t has information F'F, where F is `rows[..., starts[t]:starts[t + 1], :]`.

    Leading axes run over points or over independent problems.
    """

    rows: Array
    starts: Array
    noise: float = EXACT
    _scale: Array | None = None

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    @property
    def sizes(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    @property
    def scale(self) -> Array:
        """The typical size of each parameter's column, over all the candidate patterns."""
        if self._scale is None:
            squares = np.einsum("...nk,...nk->...k", self.rows, self.rows)
            self._scale = np.maximum(np.sqrt(squares / len(self)), 1e-90)
        return self._scale

    def at(self, which: Any) -> "Information":
        """At some of the points; None adds an axis instead."""
        return Information(self.rows[which], self.starts, self.noise)

    def take(self, patterns: Array) -> "Information":
        index, starts = segments(self.starts, patterns)
        return Information(self.rows[..., index, :], starts, self.noise, self.scale)

    def _chunks(self) -> Iterator[slice]:
        return (slice(i, i + _CHUNK) for i in range(0, self.rows.shape[-2], _CHUNK))

    def gains(self, x: Array) -> Array:
        """trace(x' I_t x) for every pattern t; x has shape (..., k, m)."""
        squares: Array = np.empty(self.rows.shape[:-1])
        for chunk in self._chunks():
            projected = self.rows[..., chunk, :] @ x
            np.einsum("...m,...m->...", projected, projected, out=squares[..., chunk])
        if squares.shape[-1] == len(self):
            return squares
        return np.add.reduceat(squares, self.starts[:-1], axis=-1)

    def matrices(self, basis: Array | None = None) -> Array:
        """basis' I_t basis for every pattern, with shape (..., patterns, k, k)."""
        rows = self.rows if basis is None else self.rows @ basis
        if rows.shape[-2] == len(self):
            return rows[..., None] * rows[..., None, :]
        if rows.size <= 1000:
            return np.add.reduceat(rows[..., None] * rows[..., None, :], self.starts[:-1], axis=-3)
        result = np.empty((*rows.shape[:-2], len(self), rows.shape[-1], rows.shape[-1]))
        for patterns, blocks in self._by_size(rows):
            result[..., patterns, :, :] = np.ascontiguousarray(transpose(blocks)) @ blocks
        return result

    def factors(self) -> Array:
        """The factors at one common height of at most k: shape (..., patterns, height, k)."""
        k = self.rows.shape[-1]
        result = np.zeros((*self.rows.shape[:-2], len(self), min(self.sizes.max(), k), k))
        for patterns, blocks in self._by_size(self.rows):
            short: Any = np.linalg.qr(blocks, mode="r") if blocks.shape[-2] > k else blocks
            result[..., patterns, : short.shape[-2], :] = short
        return result

    def _by_size(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        sizes = self.sizes
        for size in np.unique(sizes):
            patterns = np.flatnonzero(sizes == size)
            yield patterns, rows[..., self.starts[patterns, None] + np.arange(size), :]

    def widest(self, costs: Array) -> "Total":
        """The information of a design of cost 1 that sees all that any design can."""
        return self.total(1 / (costs * len(self)))

    def total(self, counts: Array) -> "Total":
        """The information of a design, M = Σ counts_t I_t."""
        roots = np.sqrt(counts).repeat(self.sizes, axis=-1)[..., None]

        def weighted() -> Iterator[Array]:
            return (self.rows[..., c, :] * roots[..., c, :] for c in self._chunks())

        gram: Array = sum(transpose(rows) @ rows for rows in weighted())  # type: ignore[assignment]
        own = np.sqrt(gram.diagonal(axis1=-2, axis2=-1))
        usual = self.scale * np.sqrt(counts.sum(axis=-1, keepdims=True) + 1e-100)
        # Scaling the columns removes the units, but must not blow up a column of rounding error.
        scale = np.where(own > 1e-15 * usual, own, usual)
        values, vectors = np.linalg.eigh(gram / (scale[..., None] * scale[..., None, :]))
        hard = values[..., 0] <= 1e-5 * values[..., -1]
        values = np.sqrt(np.abs(values))
        if hard.any():  # forming M squares the condition number, so go back to the rows
            top = np.zeros_like(gram[hard])
            for rows in weighted():
                stacked = np.concatenate([top, rows[hard] / scale[hard][:, None, :]], axis=1)
                top = np.linalg.qr(stacked, mode="r")
            _, singular, right = np.linalg.svd(top)
            values[hard], vectors[hard] = singular[:, ::-1], transpose(right[:, ::-1])
        return Total(scale, values, vectors, self.noise)


@attrs.define(eq=False)
class Total:
    """An information matrix M = S V diag(values²) V' S, with S = diag(scale); maybe singular."""

    scale: Array
    values: Array
    vectors: Array
    noise: float
    seen: Array = attrs.field(init=False)
    root: Array = attrs.field(init=False)
    """root @ root' is a generalised inverse of M."""

    def __attrs_post_init__(self) -> None:
        self.seen = self.values > self.noise * np.maximum(self.values[..., -1:], 1)
        inverse = self.seen / np.maximum(self.values, self.noise)
        self.root = self.vectors * inverse[..., None, :] / self.scale[..., None]

    def variance(self, targets: Array | None) -> Array:
        """trace(U' M⁻ U), or det(M)^(-1/k) without targets; infinite if not estimable."""
        if targets is None:
            logs = np.log(np.maximum(self.values, self.noise) * self.scale)
            return np.where(self.seen.all(axis=-1), np.exp(-2 * logs.mean(axis=-1)), np.inf)
        squares = ((transpose(self.root) @ targets) ** 2).sum(axis=-2)
        if not self.seen.all():
            scaled = targets / self.scale[..., None]
            outside = np.linalg.norm(self._unseen(scaled), axis=-2)
            # A backward error: U is in the range of factors that differ from ours by the noise.
            allowed = 10 * self.noise * np.sqrt(squares)
            squares[outside > np.minimum(allowed, 1e-6 * np.linalg.norm(scaled, axis=-2))] = np.inf
        return squares.sum(axis=-1)

    def _unseen(self, scaled: Array) -> Array:
        return self.vectors @ (~self.seen[..., None] * (transpose(self.vectors) @ scaled))

    def blind_spot(self, targets: Array | None) -> Array:
        """A change of the parameters that moves a target but that M cannot see."""
        k = self.scale.shape[-1]
        scaled = np.eye(k) if targets is None else targets / self.scale[:, None]
        unseen = self._unseen(scaled / np.abs(scaled).max(axis=0).clip(1e-300))
        worst = unseen[:, np.linalg.norm(unseen, axis=0).argmax()]
        direction = np.where(np.abs(worst) > 1e-7 * np.abs(worst).max(), worst, 0) / self.scale
        return direction / direction[np.abs(direction).round(12).argmax()]
