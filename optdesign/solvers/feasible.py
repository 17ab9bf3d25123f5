"""What the limits leave open, before any variance is looked at."""

import attrs
import numpy as np
import scipy

from optdesign.errors import ConvergenceError
from optdesign.solvers.problem import ConflictError, Problem
from optdesign.validate import Array


@attrs.frozen(eq=False)
class Face:
    """The patterns that some feasible design uses, and the rows that every one fills.

    Interior-point methods need both taken out. Each ray y >= 0 has y'A >= 0 and y'b = 0, which
    proves that the columns where y'A > 0 stay empty.
    """

    usable: Array
    tight: Array
    rays: list[tuple[Array, Array, Array]]  # rows, their multipliers, and the columns it closes
    example: Array
    """A design that meets the limits."""

    def closing(self, span: slice) -> Array:
        """The rows that close some of these columns."""
        own = [r for r, _, shut in self.rays if ((shut >= span.start) & (shut < span.stop)).any()]
        return np.unique(np.concatenate(own))


def face(problem: Problem) -> Face:
    A, b = problem.rows
    usable, tight = np.ones(A.shape[1], bool), np.zeros(len(b), bool)
    rays, example = [], np.zeros(A.shape[1])

    def close(rows: Array, y: Array, columns: Array) -> None:
        rays.append((rows, y, columns[usable[columns]]))
        usable[columns] = False

    for row in np.flatnonzero(b == 0):
        close(np.array([row]), np.ones(1), A[row].indices)
    rows = np.flatnonzero(np.isfinite(b) & (b != 0))
    while (b[~tight] < 0).any():
        from scipy.optimize import linprog

        # Find the design that leaves the most room in every row; the duals say what stops it.
        scaled = scipy.sparse.diags(1 / np.abs(b[rows])) @ A[rows][:, usable]
        unit = np.ones(0)
        if usable.any():
            unit = abs(scaled).max(axis=0).toarray().ravel()
            unit = 1 / np.where(unit > 0, unit, 1)
            scaled = scaled @ scipy.sparse.diags(unit)
        found = linprog(
            np.append(np.zeros(len(unit)), -1),
            scipy.sparse.hstack([scaled, scipy.sparse.csr_matrix(1.0 * ~tight[rows, None])]),
            np.sign(b[rows]),
            bounds=[(0, None)] * len(unit) + [(None, 0.5)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if not found.success:
            raise ConvergenceError(f"The limits could not be checked: {found.message}")
        room, y = found.x[-1], np.maximum(-found.ineqlin.marginals, 0)
        example[:], example[usable] = 0, np.maximum(found.x[:-1], 0) * unit
        if room > 2e-10:
            break
        involved, y = rows[y > 0], y[y > 0] / np.abs(b[rows[y > 0]])
        pressure, size = A[involved].T @ y, abs(A[involved]).T @ y
        if room < -2e-10:
            blamed = [r for r, _, columns in rays if (pressure[columns] < 0).any()]
            raise ConflictError(np.unique(np.concatenate([involved, *blamed])))
        close(involved, y, np.flatnonzero(pressure > 1e-9 * size))
        tight[involved] = True
    return Face(usable, tight, rays, example)
