"""The worst case of a mixture over a convex region, exactly.

Outcome y has probability P_y = q_y + d_y'p. Any z with Σ z_y d_y = u defines an unbiased linear
estimator, so the variance is at most Σ z_y² P_y(p) / n_y, with equality for the best z. That is
linear in p, and its maximum over the region has a conic dual: the game is one cone programme.
"""

import attrs
import numpy as np

from optdesign.core.information import Information, segments
from optdesign.errors import ConvergenceError
from optdesign.numerics.cones import Answer, Programme
from optdesign.numerics.convex import ConvexSet
from optdesign.solvers import active
from optdesign.solvers.objective import Columns, Dual, Epigraph, Objective, Optimum
from optdesign.solvers.worst import Source, Worst
from optdesign.tolerances import ROUNDING_ERROR
from optdesign.validate import Array


@attrs.frozen(eq=False)
class Estimator:
    """Coefficients z on some outcomes, and the multipliers that bound its worst variance."""

    outcomes: Array
    z: Array
    multipliers: Array  # per unit of variance
    point: Array


class Game(Worst):
    def __init__(self, source: Source, region: ConvexSet, slopes: Array, base: Array) -> None:
        self.region, self.slopes, self.base = region, slopes, base
        self.estimator: Estimator | None = None
        super().__init__(source, region.centre[None])
        self._central = Objective(self.information, self.targets, self.points, self.weights)
        assert self.targets is not None
        self.u = self.targets[0, :, 0]

    def _chances(self, outcomes: Array, point: Array) -> Array:
        return np.maximum(self.base[outcomes] + self.slopes[outcomes] @ point, 0)

    def shortcut(self, costs: Array) -> Optimum | None:
        region, information = self.region, self._central.information
        chances = self.base + self.slopes @ region.origin
        if region.ball or len(region.b) or not active.suits(information) or chances.min() <= 1e-9:
            return None
        tilt = self.slopes @ region.axes / chances[:, None]
        found = active.saddle(information.rows[0], information.sizes, costs, self.u, tilt)
        if found is None:
            return None
        counts, z, x = found
        self.adopt((region.origin + region.axes @ z)[None])
        coefficients = (
            counts.repeat(information.sizes) * (self.slopes @ x) / (chances * (1 + tilt @ z))
        )
        self.estimator = Estimator(np.arange(len(chances)), coefficients, region.b, self.points[0])
        return self._optimum(counts, x, costs, self._ceiling(counts, 0))

    def constrain(self, programme: Programme, columns: Columns) -> Epigraph:
        region, whole = self.region, self._central.information
        information = whole.take(columns.chosen)
        total = information.matrix(columns.reference)
        scale, root = float(total.variance(self._central.targets)[0]), total.root[0]
        outcomes, sizes = segments(whole.starts, columns.chosen)[0], information.sizes
        central = self._chances(outcomes, region.centre)
        possible = central > 0
        outcomes, central = outcomes[possible], central[possible]
        unit = columns.unit.repeat(sizes)[possible]

        z, shares, bound = (programme.variables(n) for n in (len(outcomes), len(outcomes), 1))
        programme.product(shares, columns.variables.repeat(sizes)[possible], z[:, None])
        balance = programme.zero(len(root))
        programme.add(
            balance, z[:, None], information.rows[0, possible] @ root * np.sqrt(unit)[:, None]
        )
        programme.shift(balance, -self.u @ root / np.sqrt(scale))
        slope, y, costs, cuts = region.maximum(programme)
        programme.add(
            slope, shares[:, None], self.slopes[outcomes] @ region.axes / central[:, None]
        )
        row = programme.nonnegative(1)
        at_origin = (self.base[outcomes] + self.slopes[outcomes] @ region.origin) / central
        programme.add(
            row, np.concatenate([bound, shares, y]), np.concatenate([[1], -at_origin, -costs])
        )

        def read(answer: Answer, counts: Array) -> tuple[Dual, float]:
            weight = max(answer.z[row[0]], 1e-30)
            point = region.nearby(-answer.z[slope] / weight)
            if (self.base + self.slopes @ point).min() < 1e-9:  # information is infinite there
                point = point + 1e-9 * (region.centre - point)
            self.adopt(point[None])
            coefficients = answer.x[z] * np.sqrt(unit * scale / central)
            multipliers = answer.x[cuts] / max(answer.x[bound[0]], 1e-30)
            self.estimator, self._explored = (
                Estimator(outcomes, coefficients, multipliers, self.points[0]),
                None,
            )
            x = root @ answer.z[balance] * (np.sqrt(scale) / 2 / weight)
            return self.dual(np.arange(1), self.weights, x[None, :, None])

        return Epigraph(bound, scale, read)

    def _ceiling(self, counts: Array, lower: float) -> float:
        """A proved bound on the worst variance, from the last estimator found."""
        assert self.estimator is not None
        region, starts = self.region, self._central.information.starts
        outcomes, z = self.estimator.outcomes, self.estimator.z
        n = counts[starts.searchsorted(outcomes, side="right") - 1]
        outcomes, z, n = outcomes[n > 0], z[n > 0], n[n > 0]
        if not len(n):
            return np.inf
        slopes = self.slopes[outcomes]
        bias = self.u - z @ slopes
        if (np.abs(bias) > ROUNDING_ERROR * (np.abs(z) @ np.abs(slopes))).any():
            spread = np.sqrt(n / self._chances(outcomes, region.centre))
            rows = slopes * spread[:, None]
            total = Information(rows, np.array([0, len(n)])).matrix(np.ones(1))
            if total.variance(self.u[:, None]) == np.inf:
                return np.inf
            z = z + spread * ((rows @ total.root) @ (bias @ total.root))
        shares = z * z / n
        slope = shares @ slopes
        level = shares @ self.base[outcomes] + slope @ region.origin
        return float(
            level + region.ceiling(slope @ region.axes, self.estimator.multipliers * lower)
        )

    def _explore(self, counts: Array) -> tuple[Array, Array]:
        if self.estimator is not None:
            lower = self.modelled(counts)
            if (upper := self._ceiling(counts, lower)) <= lower * (1 + 1e-9):
                return np.array([upper]), self.estimator.point[None]
        # Solve nature's side alone. A copy does so, as this one's points are still in use.
        other = Game(self.source, self.region, self.slopes, self.base)
        programme, support = Programme(), np.flatnonzero(counts)
        fixed, rows = programme.variables(len(support)), programme.zero(len(support))
        programme.add(rows, fixed)
        programme.shift(rows, -1.0)
        epigraph = other.constrain(
            programme, Columns(support, fixed, counts[support], counts[support])
        )
        for answer in programme.minimise(epigraph.variable):
            epigraph.read(answer, counts)
            lower = other.modelled(counts)
            if (upper := other._ceiling(counts, lower)) <= lower * (1 + 3e-7):
                return np.array([upper]), other.points
        raise ConvergenceError("The worst case of this design could not be bounded to within 1e-6.")
