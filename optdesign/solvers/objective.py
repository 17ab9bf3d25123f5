"""What is minimised within one stratum, and the witness that bounds it from below."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from optdesign.core.information import Information, transpose
from optdesign.numerics.cones import Answer, Programme
from optdesign.solvers import active
from optdesign.validate import Array


@attrs.define(eq=False)
class Dual:
    """Shows that objective(n) >= 1 / (gains @ n) for every design n."""

    points: Array
    weights: Array
    targets: Array | None
    x: Array
    gains: Array


@attrs.define(eq=False)
class Optimum:
    """A design that costs 1, its objective, and a lower bound for all such designs."""

    counts: Array
    value: float
    bound: float
    dual: Dual


@attrs.frozen(eq=False)
class Columns:
    """Some of a stratum's patterns inside a cone programme: counts = unit * x[variables]."""

    chosen: Array
    variables: Array
    unit: Array
    reference: Array
    """A guess at the counts. Scaling by it keeps every variable near 1."""


@attrs.frozen(eq=False)
class Epigraph:
    """objective <= scale * x[variable]."""

    variable: Array
    scale: float
    read: Callable[[Answer, Array], tuple[Dual, float]]
    """From an answer and the counts: the dual, and the objective's value that it implies."""


@attrs.define(eq=False)
class Objective:
    """The weighted mean over points of trace(U' M⁻ U), or det(M)^(-1/k) without targets.

    Subclasses take the worst point instead. All are convex and scale as 1 / counts.
    """

    information: Information  # rows: (points, outcomes, k)
    targets: Array | None  # (points, k, m)
    points: Array
    weights: Array

    @property
    def proved(self) -> bool:
        return True

    @property
    def shape(self) -> tuple[object, ...]:
        """Objectives of one shape can be stacked and handled together."""
        own, targets = self.information, self.targets
        return own.shape, own.starts.tobytes(), own.noise, targets is None or targets.shape

    def restricted(self, columns: Array) -> "Objective":
        """The mean over the present points, on fewer patterns."""
        return Objective(self.information.take(columns), self.targets, self.points, self.weights)

    def variances(self, counts: Array) -> Array:
        if math.prod(self.information.shape) < 500:
            return self.information.matrix(counts).variance(self.targets)
        support = np.flatnonzero(counts)
        if not support.size:
            return np.full(len(self.points), np.inf)
        return self.information.take(support).matrix(counts[support]).variance(self.targets)

    def combine(self, variances: Array) -> Array:
        return variances @ self.weights

    def modelled(self, counts: Array) -> float:
        """The objective over the present points alone: cheap, and at most `value`."""
        return float(self.combine(self.variances(counts)))

    def value(self, counts: Array) -> float:
        return self.modelled(counts)

    def refine(self, counts: Array) -> bool:
        """Take in the points where these counts do worse than modelled; say if there were any."""
        return False

    def shortcut(self, costs: Array) -> Optimum | None:
        """The optimum on a unit budget, if the problem is small and plain enough."""
        if self.targets is None or self.targets.shape[::2] != (1, 1) or type(self) is not Objective:
            return None
        if not active.suits(self.information):
            return None
        rows, u = self.information.rows[0], self.targets[0, :, 0]
        found = active.saddle(rows, self.information.sizes, costs, u, rows[:, :0])
        if found is None:
            return None
        counts, _, x = found
        # At the x that solves M x = u, 2 u'x - x'Mx is the variance, and errors in x are squared.
        value = 2 * u @ x - counts.repeat(self.information.sizes) @ (rows @ x) ** 2
        return self._optimum(counts, x, costs, float(value))

    def _optimum(self, counts: Array, x: Array, costs: Array, value: float) -> Optimum:
        dual = self.dual(slice(None), self.weights, x[None, :, None])[0]
        return Optimum(counts, value, 1 / float((dual.gains / costs).max()), dual)

    def dual(self, which: Array | slice, weights: Array, x: Array) -> tuple[Dual, float]:
        targets = None if self.targets is None else self.targets[which]
        level = float(levels(targets, weights, x))
        x = x / (level or 1)
        information = self.information
        if len(weights) < len(self.points):
            information = information.at(which)
        gains = weights @ information.traces(x)
        return Dual(self.points[which], weights, targets, x, gains), level

    def constrain(self, programme: Programme, columns: Columns) -> Epigraph:
        """u'M⁻u is the least Σ |z_t|² / n_t with Σ F_t' z_t = u; x is the multiplier."""
        information = self.information.take(columns.chosen)
        total = information.matrix(columns.reference)
        factors = information.factors() @ total.root[:, None] * np.sqrt(columns.unit)[:, None, None]
        count, patterns, height, k = factors.shape
        variances = total.variance(self.targets)
        scale = float(self.combine(variances))
        # A determinant takes a cone for each parameter; a trace can share one.
        groups, m = (k, 1) if self.targets is None else (1, self.targets.shape[-1])
        z = programme.variables(count, patterns, groups, m, height)
        shares = programme.variables(count, patterns, groups)
        programme.product(shares, columns.variables[:, None], z.reshape(*shares.shape, -1))
        balance = programme.zero(count, groups, m, k)
        programme.add(balance[:, None, :, :, None], z[..., None], factors[:, :, None, None])
        bound = programme.variables(1)
        if self.targets is None:
            _bound_determinant(programme, bound, shares[0], balance[0, :, 0])

            def read_determinant(answer: Answer, counts: Array) -> tuple[Dual, float]:
                chosen = np.maximum(counts[columns.chosen], 1e-12 * columns.reference)
                at = information.matrix(chosen)
                dual, _ = self.dual(np.arange(1), self.weights, at.root)
                return dual, 1 / float(dual.gains[columns.chosen] @ chosen)

            return Epigraph(bound, scale, read_determinant)

        sizes = np.sqrt(np.where(variances > 0, variances, scale))[:, None, None]
        programme.shift(balance[:, 0], -transpose(self.targets / sizes) @ total.root)
        weigh = self._bound(programme, bound, shares[..., 0], variances / scale)

        def read(answer: Answer, counts: Array) -> tuple[Dual, float]:
            weights = weigh(answer)
            which = np.flatnonzero(weights > 0)
            slopes = total.root @ transpose(answer.z[balance[:, 0]]) / sizes
            x = slopes[which] * (scale / 2 / weights[which])[:, None, None]
            return self.dual(which, weights[which] / weights.sum(), x)

        return Epigraph(bound, scale, read)

    def _bound(
        self, programme: Programme, bound: Array, shares: Array, sizes: Array
    ) -> Callable[[Answer], Array]:
        """Tie `bound` to the points' variances; return the reader of each point's multiplier."""
        row = programme.nonnegative(1)
        programme.add(row, bound)
        programme.add(row, shares, -(self.weights * sizes)[:, None])
        return lambda answer: self.weights * max(answer.z[row[0]], 1e-30)


def levels(targets: Array | None, weights: Array, x: Array) -> Array:
    """b, such that objective(n) >= b² / Σ weights n_t trace(x' I_t x)."""
    if targets is None:
        k = x.shape[-1]
        return np.sqrt(k) * np.exp(np.linalg.slogdet(x[..., 0, :, :])[1] / k)
    return ((targets * x).sum(axis=(-2, -1)) * weights).sum(axis=-1)


def _bound_determinant(programme: Programme, bound: Array, shares: Array, balance: Array) -> None:
    """bound >= det(M)^(-1/k), in the cone form of Sagnol and Harman (2015)."""
    k = len(balance)
    triangle = np.triu_indices(k)
    entries = programme.variables(len(triangle[0]))
    programme.add(balance[triangle], entries, -1.0)
    diagonal = entries[triangle[0] == triangle[1]]
    rows = programme.nonnegative(k)
    programme.add(rows, diagonal)
    programme.add(rows, shares, -1.0)
    # The geometric mean of the diagonal, as a binary tree padded with the mean itself.
    mean, one = programme.variables(1), programme.variables(1)
    layer = np.append(diagonal, mean.repeat(2 ** (k - 1).bit_length() - k))
    while len(layer) > 1:
        parents = programme.variables(len(layer) // 2)
        programme.product(layer[::2], layer[1::2], parents[:, None])
        layer = parents
    top, unit = programme.nonnegative(1), programme.zero(1)
    programme.add(top, np.append(layer, mean), (1.0, -1.0))
    programme.add(unit, one)
    programme.shift(unit, -1.0)
    programme.product(bound, mean, one[:, None])


@attrs.define(eq=False)
class UnseenError(Exception):
    """No design can estimate the target of this objective at this point."""

    objective: Objective
    point: Array
    direction: Array
    rows: Array | None = None
    """The limits to blame, if the patterns would do without them."""


def unseen(objective: Objective, counts: Array) -> UnseenError:
    """The error for counts under which the objective is infinite."""
    at = int(objective.variances(counts).argmax())
    total = objective.information.at(at).matrix(counts)
    direction = total.null_direction(None if objective.targets is None else objective.targets[at])
    return UnseenError(objective, objective.points[at], direction)
