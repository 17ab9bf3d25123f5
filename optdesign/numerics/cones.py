"""Second-order cone programmes: building them, Clarabel, and a polish of its answer."""

import math
from collections.abc import Iterator
from typing import Any

import attrs
import clarabel
import numpy as np
import scipy

from optdesign.validate import Array

_LARGE = 10_000  # rows: past this the polish costs more than the solve, so it comes second
_ZERO, _NONNEGATIVE, _CONE = range(3)


@attrs.frozen(eq=False)
class Answer:
    """Primal variables, and a multiplier for each row: the Lagrangian is q'x - z'(row values)."""

    x: Array
    z: Array
    infeasible: bool = False
    """If so, `z` weights the rows that conflict."""


class Programme:
    """Minimise a linear function while groups of affine rows lie in cones."""

    def __init__(self) -> None:
        self._width = self._height = 0
        self._blocks: list[tuple[int, int, int]] = []  # kind, number of cones, size of each
        self._entries: list[Array] = []
        self._constants: list[tuple[Array, Any]] = []

    def variables(self, *shape: int) -> Array:
        start, self._width = self._width, self._width + math.prod(shape)
        return np.arange(start, self._width).reshape(shape)

    def _rows(self, kind: int, shape: tuple[int, ...]) -> Array:
        total = math.prod(shape)
        if total:
            size = shape[-1] if kind == _CONE else total
            self._blocks.append((kind, total // size, size))
        start, self._height = self._height, self._height + total
        return np.arange(start, self._height).reshape(shape)

    def zero(self, *shape: int) -> Array:
        return self._rows(_ZERO, shape)

    def nonnegative(self, *shape: int) -> Array:
        return self._rows(_NONNEGATIVE, shape)

    def cone(self, *shape: int) -> Array:
        """Along the last axis, the first row is at least the norm of the others."""
        return self._rows(_CONE, shape)

    def add(self, rows: Any, variables: Any, coefficients: Any = 1.0) -> None:
        """Add coefficient times variable to each row; the three arguments broadcast."""
        entries = np.empty((3, *np.broadcast(rows, variables, coefficients).shape))
        entries[0], entries[1], entries[2] = rows, variables, coefficients
        self._entries.append(entries.reshape(3, -1))

    def shift(self, rows: Array, constants: Any) -> None:
        self._constants.append((rows, constants))

    def product(self, a: Array, b: Array, z: Array) -> None:
        """|z|² <= a b, with the norm along the last axis of z."""
        rows = self.cone(*z.shape[:-1], z.shape[-1] + 2)
        self.add(rows[..., :2], a[..., None])
        self.add(rows[..., :2], b[..., None], (1.0, -1.0))
        self.add(rows[..., 2:], z, 2.0)

    def minimise(
        self, variables: Any, costs: Any = 1.0, *, polish: bool = True
    ) -> Iterator[Answer]:
        """Candidate answers, best first. Their status is not to be trusted: check them."""
        rows, columns, values = np.concatenate(self._entries, axis=1)
        used = values != 0
        A = compress(rows[used], columns[used], -values[used], (self._height, self._width))
        q, b = np.zeros(self._width), np.zeros(self._height)
        q[variables] = costs
        for where, constants in self._constants:
            b[where] += constants
        kinds = (clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT)
        cones = [c for kind, count, size in self._blocks for c in [kinds[kind](size)] * count]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"  # single-threaded, so every run is the same
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
        empty = scipy.sparse.csc_matrix((self._width, self._width))
        found = clarabel.DefaultSolver(empty, q, A, b, cones, settings).solve()
        x, s, z = np.array(found.x), np.array(found.s), np.array(found.z)
        if "PrimalInfeasible" in str(found.status):
            yield Answer(x, z, infeasible=True)
        elif np.abs(np.concatenate([x, s, z])).max() < 1e50:
            large = self._height > _LARGE
            if large:
                yield Answer(x, z)
            if polish and (better := self._polish(A, b, q, x, s, z)):
                yield better
            if not large:
                yield Answer(x, z)

    def _polish(self, A: Any, b: Array, q: Array, x: Array, s: Array, z: Array) -> Answer | None:
        """Newton steps on the optimality conditions, with no barrier.

        An interior-point method leaves the variables accurate to about the square root of its
        gap, and unused patterns slightly positive. This squares both errors.
        """
        from scipy.sparse.linalg import splu

        i, j, source = self._arrow()
        height, width = A.shape
        free = np.flatnonzero(np.bincount(i, minlength=height) == 0)  # the equalities
        rows, columns = A.indices, np.arange(width).repeat(np.diff(A.indptr))
        # The entries of arrow(z) @ A: pair each entry of A with those in its row's arrow column.
        i, j = np.append(i, free), np.append(j, free)
        source = np.append(source, np.full(len(free), height))
        order = j.argsort(kind="stable")
        counts = np.bincount(j, minlength=height)
        entry = np.arange(len(rows)).repeat(counts[rows])
        offset = np.arange(len(entry)) - (counts[rows].cumsum() - counts[rows])[entry]
        partner = order[(counts.cumsum() - counts)[rows[entry]] + offset]
        diagonal = np.arange(width)
        where = (
            np.concatenate([diagonal, columns, width + i[partner], width + i]),
            np.concatenate([diagonal, width + rows, columns[entry], width + j]),
        )

        def residual(x: Array, z: Array, s: Array) -> tuple[Array, Array]:
            slack = b - A @ x
            products = np.bincount(i, np.append(z, 1)[source] * slack[j], height)
            return slack, np.append(np.bincount(columns, A.data * z[rows], width) + q, products)

        best, (_, errors) = None, residual(x, z, s)
        for _ in range(3):
            # The two small shifts only pick one step where the optimum is not unique.
            values = [
                np.full(width, 1e-14),
                A.data,
                -np.append(z, 1)[source[partner]] * A.data[entry],
                np.append(s, 1e-14)[source],
            ]
            system = compress(*where, np.concatenate(values), (width + height,) * 2)
            try:
                step = splu(system, permc_spec="COLAMD").solve(-errors)
            except RuntimeError:  # exactly singular
                break
            if not np.abs(step).max() < 1e10:
                break
            x, z, before = x + step[:width], z + step[width:], np.abs(errors).max()
            s, errors = residual(x, z, s)
            if not np.abs(errors).max() < before:
                break
            best = Answer(x, z)
            if np.abs(errors).max() < 1e-11:
                break
        return best

    def _arrow(self) -> tuple[Array, Array, Array]:
        """(i, j, source): the Jordan product of a and b is Σ a[source] b[j], in row i."""
        parts, start = [], 0
        for kind, count, size in self._blocks:
            rows = np.arange(start, start + count * size)
            start += count * size
            if kind == _NONNEGATIVE:
                parts.append((rows, rows, rows))
            elif kind == _CONE:
                tails = rows.reshape(count, size)[:, 1:].ravel()
                heads = rows[::size].repeat(size - 1)
                parts += [
                    (rows, rows, rows[::size].repeat(size)),
                    (heads, tails, tails),
                    (tails, heads, tails),
                ]
        i, j, source = (np.concatenate(part) for part in zip(*parts))
        return i, j, source


def compress(rows: Array, columns: Array, values: Array, shape: tuple[int, ...]) -> Any:
    """A CSC matrix from triplets; several times faster than SciPy's own route when small."""
    keys = (columns * shape[0] + rows).astype(np.int64)
    order = keys.argsort(kind="stable")
    keys = keys[order]
    first = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    keys = keys[first]
    pointers = keys.searchsorted(np.arange(shape[1] + 1) * shape[0]).astype(np.int32)
    indices = (keys % shape[0]).astype(np.int32)
    return scipy.sparse.csc_matrix(
        (np.add.reduceat(values[order], first), indices, pointers), shape
    )
