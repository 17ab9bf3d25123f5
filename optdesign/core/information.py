"""I_t for each pattern t, and a design's information matrix M = M₀ + Σ n_t I_t.

M₀ is what is known already, from earlier units or outside evidence; often there is none.

Each I_t is kept as a factor F_t with I_t = F_t' F_t. For a discrete model F_t has a row ∇P / √P
for each outcome. M is often singular, even at the optimum, and no ridge is added: a target u is
estimable when it lies in the range of M, and its variance is then u' M⁻ u for any generalised
inverse M⁻.

Leading axes of every array run over points p, or over independent problems.
"""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from optdesign.tolerances import ROUNDING_ERROR, SMALL, TINY
from optdesign.validate import Array

_CHUNK = 8192  # rows at a time, so that temporaries stay in the cache
_FEW_ENTRIES = 1000  # up to this size, outer products are quicker than grouping by height
_LEAST_SCALE = 1e-90  # of a parameter that no pattern informs; its inverse square is finite
_EMPTY_COLUMN = 1e-15  # of a column's usual size: what is smaller is rounding error
_ILL_CONDITIONED = 1e-5  # a ratio of eigenvalues at which M has lost too many digits
_OUT_OF_RANGE = 1e-6  # of a target: a larger part in the null space is never rounding error
_NULL_NOISE = 1000  # times the noise: what it may leave in a null vector
_NEGLIGIBLE_TERM = 1e-7  # of a null direction's largest term: left out of messages


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def projected(rows: Array, basis: Array, noise: float) -> Array:
    """rows @ basis, with zero where its terms cancel but for noise."""
    result = rows @ basis
    return result * (np.abs(result) > _NULL_NOISE * noise * (np.abs(rows) @ np.abs(basis)))


def square_factor(rows: Array) -> Array:
    """R with shape (..., k, k), and R'R = rows' rows."""
    k = rows.shape[-1]
    padded = np.concatenate([rows, np.zeros((*rows.shape[:-2], k, k))], axis=-2)
    triangle: Any = np.linalg.qr(padded, mode="r")
    return np.asarray(triangle)


def support_of(counts: Array) -> Array:
    """The patterns in use; or the first, so that there is an array to work with."""
    support = np.flatnonzero(counts)
    return support if support.size else np.zeros(1, int)


def segments(starts: Array, chosen: Array) -> tuple[Array, Array]:
    """The rows of the chosen patterns, and where each starts once they are gathered."""
    sizes = starts[chosen + 1] - starts[chosen]
    gathered = np.concatenate([[0], np.cumsum(sizes)])
    return np.arange(gathered[-1]) + np.repeat(starts[chosen] - gathered[:-1], sizes), gathered


@attrs.define(eq=False)
class Information:
    """I_t for each of several patterns.

    Attributes:
        rows: Shape (..., outcomes, k). F_t is `rows[..., starts[t]:starts[t + 1], :]`.
        starts: Shape (patterns + 1,).
        noise: The relative error in `rows`, which decides what counts as singular.
        known: A factor of M₀, with shape (..., k, k); None if there is none.
    """

    rows: Array
    starts: Array
    noise: float = ROUNDING_ERROR
    _scale: Array | None = None
    known: Array | None = None

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    @property
    def sizes(self) -> Array:
        """How many rows each pattern has."""
        return self.starts[1:] - self.starts[:-1]

    @property
    def scale(self) -> Array:
        """The typical size of each parameter's column, over all the candidate patterns."""
        if self._scale is None:
            squares = np.einsum("...nk,...nk->...k", self.rows, self.rows)
            self._scale = np.maximum(np.sqrt(squares / len(self)), _LEAST_SCALE)
        return self._scale

    def at(self, which: Any) -> "Information":
        """At some of the points; None adds an axis instead."""
        known = None if self.known is None else self.known[which]
        return Information(self.rows[which], self.starts, self.noise, known=known)

    def at_each(self) -> list["Information"]:
        """At each point on its own, behind an axis of length 1."""
        known = [None] * len(self.rows) if self.known is None else self.known[:, None]
        pairs = zip(self.rows[:, None], known)
        return [Information(rows, self.starts, self.noise, known=own) for rows, own in pairs]

    def take(self, patterns: Array) -> "Information":
        """For some of the patterns."""
        index, starts = segments(self.starts, patterns)
        return Information(self.rows[..., index, :], starts, self.noise, self.scale, self.known)

    def knowing(self, rows: Array) -> "Information":
        """With M₀ = rows' rows."""
        return Information(self.rows, self.starts, self.noise, self._scale, square_factor(rows))

    def known_trace(self, x: Array) -> Array:
        """trace(x' M₀ x)."""
        if self.known is None:
            return np.zeros(x.shape[:-2])
        return ((self.known @ x) ** 2).sum(axis=(-2, -1))

    def known_matrix(self, basis: Array) -> Array:
        """basis' M₀ basis."""
        rows = 0 * basis if self.known is None else self.known @ basis
        return transpose(rows) @ rows

    def folded(self, shares: Array) -> "Information":
        """With no M₀, but I_t + shares_t M₀ for each pattern: the same if shares @ n = 1."""
        if self.known is None:
            return self
        known = self.known[..., None, :, :] * np.sqrt(shares)[:, None, None]
        factors = np.concatenate([self.factors(), known], axis=-2)
        rows = factors.reshape(*factors.shape[:-3], -1, factors.shape[-1])
        return Information(rows, np.arange(len(self) + 1) * factors.shape[-2], self.noise)

    def saturated(self, U: Array, usable: Array) -> Array:
        """The limit of trace(U' M⁻ U) as the usable counts grow: M₀ alone has their null space."""
        patterns = Information(self.rows, self.starts, self.noise)
        N = patterns.matrix(usable * 1.0).null_basis
        known = 0 * N if self.known is None else projected(self.known, N, self.noise)
        left = Information(known, np.array([0, known.shape[-2]]), self.noise).matrix(np.ones(1))
        return left.variance(transpose(projected(transpose(U), N, self.noise)))

    def _chunks(self) -> Iterator[slice]:
        return (slice(i, i + _CHUNK) for i in range(0, self.rows.shape[-2] or 1, _CHUNK))

    def traces(self, x: Array) -> Array:
        """trace(x' I_t x) for every pattern t; x has shape (..., k, s)."""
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
        if rows.size <= _FEW_ENTRIES:
            return np.add.reduceat(rows[..., None] * rows[..., None, :], self.starts[:-1], axis=-3)
        result = np.empty((*rows.shape[:-2], len(self), rows.shape[-1], rows.shape[-1]))
        for patterns, factors in self._by_size(rows):
            result[..., patterns, :, :] = np.ascontiguousarray(transpose(factors)) @ factors
        return result

    def factors(self) -> Array:
        """F_t at one common height of at most k: shape (..., patterns, height, k)."""
        k = self.rows.shape[-1]
        result = np.zeros((*self.rows.shape[:-2], len(self), min(self.sizes.max(initial=0), k), k))
        for patterns, factors in self._by_size(self.rows):
            short: Any = np.linalg.qr(factors, mode="r") if factors.shape[-2] > k else factors
            result[..., patterns, : short.shape[-2], :] = short
        return result

    def _by_size(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        sizes = self.sizes
        for size in np.unique(sizes):
            patterns = np.flatnonzero(sizes == size)
            yield patterns, rows[..., self.starts[patterns, None] + np.arange(size), :]

    def uniform(self, costs: Array) -> "InformationMatrix":
        """M for a budget of 1 spread evenly. Its range holds that of every other design."""
        return self.matrix(1 / (costs * len(self)))

    def matrix(self, counts: Array) -> "InformationMatrix":
        """M = M₀ + Σ counts_t I_t."""
        roots = np.sqrt(counts).repeat(self.sizes, axis=-1)[..., None]

        def weighted() -> Iterator[Array]:
            for c in self._chunks():
                rows = self.rows[..., c, :] * roots[..., c, :]
                yield rows
            if self.known is not None:
                yield np.broadcast_to(self.known, (*rows.shape[:-2], *self.known.shape[-2:]))

        M: Any = sum(transpose(rows) @ rows for rows in weighted())
        own = np.sqrt(M.diagonal(axis1=-2, axis2=-1))
        usual = self.scale * np.sqrt(counts.sum(axis=-1, keepdims=True) + SMALL)
        # Scaling the columns removes the units, but must not blow up a column of rounding error.
        scale = np.where(own > _EMPTY_COLUMN * usual, own, usual)
        eigenvalues, vectors = np.linalg.eigh(M / (scale[..., None] * scale[..., None, :]))
        values = np.sqrt(np.abs(eigenvalues))
        hard = eigenvalues[..., 0] <= _ILL_CONDITIONED * eigenvalues[..., -1]
        if hard.any():  # forming M squares the condition number, so go back to the rows
            triangle = np.zeros_like(M[hard])
            for rows in weighted():
                stacked = np.concatenate([triangle, rows[hard] / scale[hard][:, None, :]], axis=1)
                triangle = np.linalg.qr(stacked, mode="r")
            _, singular, right = np.linalg.svd(triangle)
            values[hard] = singular[:, ::-1]
            vectors[hard] = transpose(right[:, ::-1])
        return InformationMatrix(scale, values, vectors, self.noise)


@attrs.define(eq=False)
class InformationMatrix:
    """M = S V diag(values²) V' S, with S = diag(scale) and V = vectors. It may be singular.

    Targets are the columns of U, which has shape (..., k, s).

    Attributes:
        values: The singular values of the scaled factors, least first.
        in_range: Which are not zero. Those columns of S V span the range of M, and the other
            columns of S⁻¹ V its null space.
        root: R with R R' = M⁻. On the range, R' M R is the identity: R whitens M.
    """

    scale: Array
    values: Array
    vectors: Array
    noise: float
    in_range: Array = attrs.field(init=False)
    root: Array = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.in_range = self.values > self.noise * np.maximum(self.values[..., -1:], 1)
        inverse = self.in_range / np.maximum(self.values, self.noise)
        self.root = self.vectors * inverse[..., None, :] / self.scale[..., None]

    @property
    def unwhitening(self) -> Array:
        """root' M, which takes an x = root @ w back to w."""
        return transpose(
            self.vectors * (self.in_range * self.values)[..., None, :] * self.scale[..., None]
        )

    @property
    def null_basis(self) -> Array:
        """Shape (..., k, k), with a column of zeros for each dimension of the range."""
        vectors = self.vectors * ~self.in_range[..., None, :]
        return vectors * (np.abs(vectors) > _NULL_NOISE * self.noise) / self.scale[..., None]

    def covariance(self, U: Array) -> Array:
        """U' M⁻ U, which has a meaning only where the targets are estimable."""
        whitened = transpose(self.root) @ U
        return transpose(whitened) @ whitened

    def variance(self, U: Array) -> Array:
        """trace(U' M⁻ U), the sum of the targets' variances; infinite if one is not estimable."""
        variances = ((transpose(self.root) @ U) ** 2).sum(axis=-2)
        if not self.in_range.all():
            scaled = U / self.scale[..., None]
            outside = np.linalg.norm(self._null_part(scaled), axis=-2)
            # A backward error: U is in the range of factors that differ from ours by the noise.
            backward = 10 * self.noise * np.sqrt(variances)
            allowed = np.minimum(backward, _OUT_OF_RANGE * np.linalg.norm(scaled, axis=-2))
            variances[outside > allowed] = np.inf
        return variances.sum(axis=-1)

    def log_determinant(self) -> Array:
        """log det M; minus infinity if M is singular."""
        logs = np.log(np.maximum(self.values, self.noise) * self.scale)
        return np.where(self.in_range.all(axis=-1), 2 * logs.sum(axis=-1), -np.inf)

    def _null_part(self, scaled: Array) -> Array:
        return self.vectors @ (~self.in_range[..., None] * (transpose(self.vectors) @ scaled))

    def null_direction(self, U: Array) -> Array:
        """A change of the parameters that moves a target, and of which M has no information."""
        scaled = U / self.scale[:, None]
        parts = self._null_part(scaled / np.abs(scaled).max(axis=0).clip(TINY))
        part = parts[:, np.linalg.norm(parts, axis=0).argmax()]
        part = np.where(np.abs(part) > _NEGLIGIBLE_TERM * np.abs(part).max(), part, 0)
        direction = part / self.scale
        return direction / direction[np.abs(direction).round(12).argmax()]
