"""A nonlinear null in the low-dimensional subspace on which its constraints depend.

g depends on only some entries of beta, and each linear inequality is one more linear function of theta. If
these span k dimensions, then k coordinates w determine them all, and the rest of theta is nuisance. w is
measured in standard errors from the centre, the maximum under the linear equalities alone. Near the centre
the profile likelihood is approximately -|w|^2 / 2, for any units of the data.

A function of theta equals its reduction to w only up to a roundoff error that grows with the distance from
the centre. That error is bounded within a `radius` that contains every theta, nuisance included, whose DEL
could exceed the incumbent's.
"""

from dataclasses import dataclass

import numpy as np

from drmcvx.solving.nonlinear.interval_arithmetic import Interval, round_outward
from drmcvx.solving.nonlinear.surface import PINV_RCOND, ConstraintSurface, normalize_rows
from drmcvx.utils.linear_algebra import compute_pseudo_inverse, svd

SUBSPACE_RANK_TOLERANCE = 1e-11
"""Smaller singular values of unit rows are truncated. `AffineMap.roundoff_error` bounds the effect."""

RELATIVE_ROUNDOFF = 1e-13
"""The error bound of a sum, relative to the magnitude of its terms. It covers hundreds of operations."""

RIDGE_PENALTY = 1e-12
"""Added to a Gram matrix, so that it is nonsingular when the rows are linearly dependent."""

FEASIBILITY_TOLERANCE = 1e-7
"""A point within this many standard errors of the null set counts as feasible."""

MAX_BATCH_RESTORATION_STEPS = 7


@dataclass(frozen=True, eq=False)
class AffineMap:
    """The affine functions ``offset + matrix @ w``, each accurate to its `roundoff_error`."""

    offset: np.ndarray
    matrix: np.ndarray
    roundoff_error: np.ndarray

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return the functions' values, with a row for each row of `points`."""
        return self.offset + points @ self.matrix.T

    def compute_range(self, centres: np.ndarray, half_widths: np.ndarray) -> Interval:
        """Return the functions' ranges, with a row for each box."""
        midpoint = self.evaluate(centres)
        radius = half_widths @ np.abs(self.matrix).T + self.roundoff_error
        return round_outward(midpoint - radius, midpoint + radius)


class ReducedCoordinates:
    """The coordinates ``w = rows @ (theta - centre)``. Moving theta by ``lift @ d`` adds d to w.

    `whitener` spans the steps that preserve the linear equalities, each column one standard error long.
    """

    def __init__(self, surface: ConstraintSurface, centre: np.ndarray, whitener: np.ndarray) -> None:
        self.centre = centre
        self.inverse_hessian_sqrt = whitener
        constraint_rows = surface.select_free_rows(
            np.vstack([surface.to_beta[surface.g.columns], surface.region.A_ineq])
        )
        _, singular_values, right_vectors = svd(
            normalize_rows(constraint_rows @ whitener)[0], full_matrices=False
        )
        axes = right_vectors[singular_values > SUBSPACE_RANK_TOLERANCE]
        self.lift = whitener @ axes.T
        self.rows = axes @ compute_pseudo_inverse(whitener, rcond=PINV_RCOND)

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        """Return the w of `theta`."""
        return self.rows @ (theta - self.centre)

    def reduce_affine_map(
        self, matrix: np.ndarray, constants: np.ndarray | float, radius: float
    ) -> AffineMap:
        """Return ``matrix @ theta - constants`` as a function of w, within `radius` of the centre."""
        reduced_matrix = matrix @ self.lift
        # Roundoff gives each function a small gradient along the nuisance, which w does not represent.
        nuisance_norms = np.linalg.norm(
            (matrix - reduced_matrix @ self.rows) @ self.inverse_hessian_sqrt, axis=1
        )
        offset_magnitude = np.abs(matrix) @ np.abs(self.centre) + np.abs(constants)
        gradient_magnitude = (np.abs(matrix) @ np.abs(self.inverse_hessian_sqrt)).sum(axis=1)
        roundoff_error = radius * nuisance_norms + RELATIVE_ROUNDOFF * (
            offset_magnitude + radius * gradient_magnitude
        )
        return AffineMap(matrix @ self.centre - constants, reduced_matrix, roundoff_error)


class ReducedNull:
    """The null as constraints on w: g is zero at the `entries` of beta, and the `slacks` are nonnegative.

    Both are accurate within `radius` standard errors of the centre.
    """

    def __init__(self, surface: ConstraintSurface, coordinates: ReducedCoordinates, radius: float) -> None:
        self.g = surface.g
        self.entries = coordinates.reduce_affine_map(surface.to_beta[self.g.columns], 0.0, radius)
        self.slacks = coordinates.reduce_affine_map(surface.region.A_ineq, surface.region.b_ineq, radius)
        self.is_planar = self._is_planar(surface)

    def _is_planar(self, surface: ConstraintSurface) -> bool:
        """Return whether g depends on two entries that vary independently, and w has two coordinates."""
        entry_rows = surface.to_beta[self.g.columns]
        if self.entries.matrix.shape != (2, 2) or len(surface.select_free_rows(entry_rows)) != 2:
            return False
        rows, _ = normalize_rows(self.entries.matrix)
        return bool(np.linalg.matrix_rank(rows, tol=SUBSPACE_RANK_TOLERANCE) == 2)

    def to_stacked_beta(self, points: np.ndarray) -> np.ndarray:
        """Return a column for each row of `points`. The entries that do not occur in g are zero."""
        beta = np.zeros((len(self.g.symbols), len(points)))
        beta[self.g.columns] = self.entries.evaluate(points).T
        return beta

    def restore(self, points: np.ndarray) -> np.ndarray:
        """Project `points` onto the null set by Gauss-Newton steps. Omit those that do not converge."""
        for _ in range(MAX_BATCH_RESTORATION_STEPS):
            beta = self.to_stacked_beta(points)
            slack = self.slacks.evaluate(points)
            active = slack < FEASIBILITY_TOLERANCE
            residuals = np.hstack([self.g.value(beta).T, np.where(active, slack, 0.0)])
            equation_jacobians = self.g.jacobian(beta)[:, :, self.g.columns] @ self.entries.matrix
            inequality_jacobians = np.where(active[:, :, None], self.slacks.matrix, 0.0)
            jacobians = np.concatenate([equation_jacobians, inequality_jacobians], axis=1)

            norms = np.linalg.norm(jacobians, axis=2)
            converged = (np.abs(residuals) <= FEASIBILITY_TOLERANCE * norms).all(axis=1)
            points = points - np.einsum("bke,be->bk", compute_pseudo_inverses(jacobians), residuals)
            if converged.all():
                break
        return points[converged & np.isfinite(points).all(axis=1)]


def compute_pseudo_inverses(rows: np.ndarray) -> np.ndarray:
    """Return the regularized pseudo-inverse of each matrix in a stack, which is much faster than an SVD."""
    norms = np.linalg.norm(rows, axis=2, keepdims=True)
    is_valid = np.isfinite(norms) & (norms > 0)
    scales = np.divide(1, norms, out=np.zeros_like(norms), where=is_valid)
    normalized_rows = np.where(is_valid, rows * scales, 0.0)
    gram = normalized_rows @ normalized_rows.mT + RIDGE_PENALTY * np.eye(rows.shape[1])
    return (np.linalg.solve(gram, normalized_rows) * scales).mT
