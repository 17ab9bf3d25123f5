"""Objectives: how an information matrix M becomes a loss at one point p.

The targets are the s columns of U, and their estimates have the covariance C = U' M⁻ U. An
objective is a function φ(C). As a function of M, that loss must be

- convex, and never greater for a greater M;
- homogeneous of degree -1: twice the information halves it.

Then 1 / loss is one of Pukelsheim's information functions, which he writes φ and maximises.
Arrays may have leading axes, over points or over problems.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optdesign.core.information import Information, InformationMatrix, transpose
from optdesign.numerics.cones import Answer, Programme
from optdesign.validate import Array

_LEAST_COUNT = 1e-12  # of its reference: keeps M regular where a solver's count is zero


class CountVariables(NamedTuple):
    """Some of a stratum's counts inside a cone programme: n[chosen] = unit * x[variables].

    `reference` is a guess at those counts. Scaling by it keeps every variable near 1.
    """

    chosen: Array
    variables: Array
    unit: Array
    reference: Array


class ConeForm(NamedTuple):
    """At point i, loss <= sizes[i] * Σ x[terms[i]], with equality possible.

    Attributes:
        terms: Variables of the programme, with shape (points, any number).
        sizes: The loss of the reference counts at each point.
        read: From an answer, its chosen counts and the multiplier of each point's loss, gives x
            with shape (points, k, s), such that the loss has the gradient -x x' in M.
    """

    terms: Array
    sizes: Array
    read: Callable[[Answer, Array, Array], Array]


class Objective(ABC):
    """A new objective writes the four abstract methods. The others have defaults."""

    @abstractmethod
    def value(self, covariance: Array) -> Array:
        """φ(C), for C of shape (..., s, s)."""

    @abstractmethod
    def gradient(self, covariance: Array) -> Array:
        """The derivative of φ in C, with the same shape as C."""

    @abstractmethod
    def level(self, U: Array, x: Array) -> Array:
        """A number v such that loss(M) >= v² / trace(x' M x) for every M.

        This is step 1 of the certificate. It must hold for any x of shape (..., k, s), however
        wrong, and be an equality at the M where the loss has the gradient -x x'.
        """

    @abstractmethod
    def cone_form(
        self, programme: Programme, information: Information, U: Array, counts: CountVariables
    ) -> ConeForm:
        """Add variables and cones that bound the loss at each point."""

    def loss(self, M: InformationMatrix, U: Array) -> Array:
        """φ(U' M⁻ U); infinite where a target is not estimable."""
        loss = self.value(M.covariance(U))
        return loss if M.in_range.all() else np.where(np.isinf(M.variance(U)), np.inf, loss)

    def whitened(self, M: InformationMatrix, U: Array) -> Array:
        """Targets that give the same loss in the coordinates where M is the identity."""
        return transpose(M.root) @ U

    def reported(self, loss: float, s: int) -> tuple[float, float]:
        """What users see as a design's `value`, which must rise with the loss; and its slope."""
        return loss, 1.0


class Smooth(Objective):
    """An objective that Newton's method can take, which is much quicker than a cone programme.

    Some increasing function of its loss has, in the counts n_a and n_b,

        the gradient   -trace(x' I_a x),
        the Hessian    curvature * trace(x' I_a M⁻¹ I_b x).
    """

    curvature: float

    @abstractmethod
    def direction(self, root: Array, U: Array) -> Array:
        """That x, for root @ root' = M⁻¹ and for whitened targets U of norm 1."""


class Trace(Smooth):
    """φ = trace(C), the sum of the targets' variances: c-, L- and A-optimality."""

    curvature = 2

    def value(self, covariance: Array) -> Array:
        return np.einsum("...ii->...", covariance)

    def gradient(self, covariance: Array) -> Array:
        return np.broadcast_to(np.eye(covariance.shape[-1]), covariance.shape)

    def level(self, U: Array, x: Array) -> Array:
        """By Cauchy-Schwarz, trace(U'x)² <= trace(U' M⁻ U) trace(x' M x)."""
        return (U * x).sum(axis=(-2, -1))

    def loss(self, M: InformationMatrix, U: Array) -> Array:
        return M.variance(U)  # C itself is large when there are many targets

    def direction(self, root: Array, U: Array) -> Array:
        """x = M⁻¹ U."""
        return root @ (transpose(root) @ U)

    def cone_form(
        self, programme: Programme, information: Information, U: Array, counts: CountVariables
    ) -> ConeForm:
        """The Gauss-Markov theorem: the best linear estimator has the least variance,

            trace(U' M⁻ U) = min Σ |Z_t|² / n_t   subject to   Σ F_t' Z_t = U.

        Half the multiplier of that equation solves M x = U. Where M is singular there are many
        solutions, and this is one that makes the certificate tight; `root` may not give one.
        """
        M = information.matrix(counts.reference)
        sizes = self.loss(M, U)
        # Where the target does not move there is no loss to scale by.
        norms = np.sqrt(np.where(sizes > 0, sizes, sizes.max()))[:, None, None]
        terms, unbiased = _estimators(programme, information, M, counts, 1, U.shape[-1])
        programme.shift(unbiased[:, 0], -transpose(U / norms) @ M.root)

        def read(answer: Answer, chosen_counts: Array, multipliers: Array) -> Array:
            x = M.root @ transpose(answer.z[unbiased[:, 0]]) / norms
            return x / np.where(multipliers > 0, 2 * multipliers, np.inf)[:, None, None]

        return ConeForm(terms[..., 0], sizes, read)


class Determinant(Smooth):
    """φ = det(C)^(1/k), for a square U: D-optimality. Users see log det C."""

    curvature = 1

    def value(self, covariance: Array) -> Array:
        return np.exp(np.linalg.slogdet(covariance)[1] / covariance.shape[-1])

    def gradient(self, covariance: Array) -> Array:
        factor = self.value(covariance) / covariance.shape[-1]
        return np.linalg.inv(covariance) * factor[..., None, None]

    def level(self, U: Array, x: Array) -> Array:
        """The eigenvalues of x' M x have an arithmetic mean no less than their geometric mean:

        trace(x' M x) / k >= det(x' M x)^(1/k) = |det(U'x)|^(2/k) / loss(M).
        """
        k = x.shape[-1]
        return np.sqrt(k) * np.exp(np.linalg.slogdet(transpose(U) @ x)[1] / k)

    def direction(self, root: Array, U: Array) -> Array:
        """For the logarithm of the loss, whose gradient in M is -M⁻¹ / k. U is then I / √k."""
        return root @ U

    def loss(self, M: InformationMatrix, U: Array) -> Array:
        """From det C = det(U)² / det M, since C itself may be too ill-conditioned to form."""
        return np.exp((2 * np.linalg.slogdet(U)[1] - M.log_determinant()) / U.shape[-1])

    def whitened(self, M: InformationMatrix, U: Array) -> Array:
        """Only the determinant of U matters, so a multiple of the identity will do."""
        return np.sqrt(self.loss(M, U))[..., None, None] * np.eye(U.shape[-1])

    def reported(self, loss: float, s: int) -> tuple[float, float]:
        return s * math.log(loss), s / loss

    def cone_form(
        self, programme: Programme, information: Information, U: Array, counts: CountVariables
    ) -> ConeForm:
        """That of Sagnol and Harman (2015). Over triangular matrices J,

        det(M)^(1/k) = max (Π J_jj)^(1/k)
        subject to   Σ F_t' Z_t = J   and   Σ_t |column j of Z_t|² / n_t <= J_jj.
        """
        M = information.matrix(counts.reference)
        k = U.shape[-1]
        terms, unbiased = _estimators(programme, information, M, counts, k, 1)
        bounds = programme.variables(len(terms), 1)
        rows, columns = np.triu_indices(k)
        for point, bound in enumerate(bounds):
            J = programme.variables(len(rows))
            programme.add(unbiased[point, rows, 0, columns], J, -1.0)
            diagonal = J[rows == columns]
            within = programme.nonnegative(k)
            programme.add(within, diagonal)
            programme.add(within, terms[point], -1.0)
            programme.reciprocal(bound, programme.geometric_mean(diagonal))

        def read(answer: Answer, chosen_counts: Array, multipliers: Array) -> Array:
            at = information.matrix(np.maximum(chosen_counts, _LEAST_COUNT * counts.reference))
            loss = np.nan_to_num(self.loss(at, U), posinf=0)
            return at.root * np.sqrt(loss / k)[:, None, None]

        return ConeForm(bounds, self.loss(M, U), read)


def _estimators(
    programme: Programme,
    information: Information,
    M: InformationMatrix,
    counts: CountVariables,
    groups: int,
    width: int,
) -> tuple[Array, Array]:
    """Variables Z_t, the coefficients of linear estimators, with `width` columns in each group.

    Everything is whitened by M. Returns variables that are at least |Z_t|² / n_t, with shape
    (points, patterns, groups); and rows that must be zero, with shape (points, groups, width, k).
    Those hold Σ F_t' Z_t, and the caller subtracts what is estimated.
    """
    factors = information.factors() @ M.root[:, None] * np.sqrt(counts.unit)[:, None, None]
    points, patterns, height, k = factors.shape
    Z = programme.variables(points, patterns, groups, width, height)
    terms = programme.variables(points, patterns, groups)
    programme.product(terms, counts.variables[:, None], Z.reshape(*terms.shape, -1))
    unbiased = programme.zero(points, groups, width, k)
    programme.add(unbiased[:, None, :, :, None], Z[..., None], factors[:, :, None, None])
    return terms, unbiased
