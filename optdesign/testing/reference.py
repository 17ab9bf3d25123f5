"""Variances and optima from `model.information` alone, to judge the solver by."""

import numpy as np

from optdesign.models.base import ParametricModel, evaluator, schema_of
from optdesign.numerics.cones import Programme
from optdesign.testing.running import PremiseError
from optdesign.validate import Array

_UNCLEAR = "the information is too ill-conditioned to judge in double precision"


class Reference:
    """The design problem at one point, whitened so that the even design has unit information."""

    def __init__(self, model: ParametricModel, p: Array, u: Array) -> None:
        self.schema = schema_of(model)
        matrices = evaluator(model).call(
            "information", p, shape=(len(self.schema.costs), len(p), len(p))
        )
        matrices = matrices / self.schema.costs[:, None, None]
        mean = matrices.mean(axis=0)
        scale = np.sqrt(np.where(mean.diagonal() > 0, mean.diagonal(), 1e-100))
        values, vectors = np.linalg.eigh(mean / np.outer(scale, scale))
        if ((values > 1e-14) & (values < 1e-6)).any():
            raise PremiseError(_UNCLEAR)
        if np.linalg.norm(u / scale @ vectors[:, values < 1e-6]) > 1e-9 * np.linalg.norm(u / scale):
            raise PremiseError("no design can estimate the target", self.schema.domain.describe(p))
        basis = (vectors / np.sqrt(np.abs(values)) / scale[:, None])[:, values >= 1e-6]
        self.matrices, self.u = basis.T @ matrices @ basis, u @ basis

    def fractions(self, counts: dict[str, float]) -> Array:
        spent = np.zeros(len(self.schema.costs))
        spent[[self.schema.index(name) for name in counts]] = list(counts.values())
        return spent * self.schema.costs / (spent @ self.schema.costs)

    def total(self, fractions: Array) -> Array:
        return np.tensordot(fractions, self.matrices, 1)

    def a(self, fractions: Array) -> float:
        """The paper's a(v; p): variance times budget."""
        values, vectors = np.linalg.eigh(self.total(fractions))
        squares, seen = (self.u @ vectors) ** 2, values > 1e-6 * values[-1]
        if values[-1] < 1e-8:
            raise PremiseError(_UNCLEAR)
        if squares[~seen].sum() > 1e-15 * squares.sum():
            if (values[~seen] > 1e-14).any() or squares[~seen].sum() < 1e-6 * squares.sum():
                raise PremiseError(_UNCLEAR)
            return np.inf
        return float((squares[seen] / values[seen]).sum())

    def multiplier(self) -> Array:
        """The x of the KKT conditions, from Elfving's dual problem."""
        values, vectors = np.linalg.eigh(self.matrices)
        factors = (vectors * np.sqrt(values.clip(0))[:, None]).swapaxes(1, 2)
        programme, size = Programme(), np.linalg.norm(self.u)
        x, rows = programme.variables(len(self.u)), programme.cone(len(factors), len(self.u) + 1)
        programme.shift(rows[:, 0], 1.0)
        programme.add(rows[:, 1:, None], x, factors)
        for answer in programme.minimise(x, -self.u / size):
            return answer.x * (self.u @ answer.x) / self.gains(answer.x).max()
        raise PremiseError(_UNCLEAR)

    def gains(self, x: Array) -> Array:
        return self.matrices @ x @ x

    def optimum(self) -> float:
        """A lower bound on a(v; p), by weak duality, that is tight."""
        return float(self.u @ self.multiplier())
