"""Batched multistart Newton's method under nonlinear equality constraints g(beta) = 0.

Let W W' be the inverse negative Hessian, N the projection onto the surface's tangents, and lambda the
multipliers of g. Newton's step for the Lagrangian is then

    step = W |I + N W' (sum lambda Hessian g) W N|^-1 N W' gradient,

where |.| takes the absolute value of each eigenvalue, so that the step is an ascent direction. Each iterate
is projected onto g = 0. A resample keeps the best result over its starting points. That point must meet the
first and second order conditions of a local maximum, or the resample is solved by `drmcvx.solving.nonlinear`.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.nonlinear import NonlinearConstraint
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.likelihood.model import Model
from drmcvx.solving.newton.ascent import BatchAscent, BatchEvaluation
from drmcvx.solving.newton.batch import Batch, BatchSolution, compute_inverse_hessian_sqrts
from drmcvx.solving.nonlinear.starting_points import choose_starting_points
from drmcvx.solving.nonlinear.surface import ConstraintSurface
from drmcvx.utils.linear_algebra import eigh

# Distances are in standard errors.
MAX_KKT_RESIDUAL = 1e-7  # The DEL is then within half its square of the local maximum.
MAX_SURFACE_DISTANCE = 1e-11  # A point this close to the surface is feasible.
FINITE_DIFFERENCE_STEP = 1e-5  # For the central differences of the Jacobian.
MIN_MAXIMUM_EIGENVALUE = 1e-4  # A smaller eigenvalue of the reduced Hessian may be a ridge or a saddle.
MIN_STEP_EIGENVALUE = 0.02  # Eigenvalues are clipped to this, which bounds the step length.
TIE_TOLERANCE = 1e-9  # Two searches that reach one optimum differ by less, apart from roundoff error.
MAX_DECREASE_FRACTION = 0.1  # One step may decrease the DEL by this fraction of the tie tolerance.
MAX_PROJECTION_ITERATIONS = 20  # Convergence is quadratic, so a point that needs more is far from g = 0.
MAX_ITERATIONS = 50  # A resample that needs more is fitted individually.


class Linearization(NamedTuple):
    """g and its Jacobian in a flat working theta, after the axes of a stack."""

    value: np.ndarray
    jacobian: np.ndarray


class NewtonStep(NamedTuple):
    """For each resample: the step, the KKT residual, and the reduced negative Hessian's least eigenvalue."""

    displacement: np.ndarray
    residual: np.ndarray
    min_eigenvalue: np.ndarray


@dataclass(frozen=True, eq=False)
class BatchSurface:
    """The surface g = 0 for stacks of flat working thetas, with `starts` on each branch that was found."""

    g: NonlinearConstraint
    to_beta: np.ndarray
    starts: list[np.ndarray]

    @classmethod
    def from_null(cls, model: Model, null: Hypothesis, theta: np.ndarray) -> BatchSurface:
        """Return the surface of `null`, for resamples drawn from around its point `theta`."""
        assert null.nonlinear is not None
        region = model.region(null)
        metric = compute_inverse_hessian_sqrt(
            model.likelihood, model.likelihood.evaluate(theta), region.null_space
        )
        surface = ConstraintSurface(null.nonlinear, model.coordinates.transform, region, metric)
        return cls(null.nonlinear, surface.to_beta, choose_starting_points(surface, theta))

    def linearize(self, theta: np.ndarray) -> Linearization:
        """Return g and its Jacobian at each `theta` of a stack."""
        beta = np.moveaxis(theta @ self.to_beta.T, -1, 0)
        return Linearization(np.moveaxis(self.g.value(beta), 0, -1), self.g.jacobian(beta) @ self.to_beta)

    def project(self, theta: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Project `theta` onto the surface, or return NaN, by steps ``metric @ u`` with the shortest u."""
        theta = theta.copy()
        infeasible_rows = np.arange(len(theta))
        for _ in range(MAX_PROJECTION_ITERATIONS):
            value, jacobian = self.linearize(theta[infeasible_rows])
            normals, recombination = orthonormalize_rows(jacobian @ metric[infeasible_rows])
            distances = recombination @ value[:, :, None]
            theta[infeasible_rows] -= (metric[infeasible_rows] @ normals.mT @ distances)[:, :, 0]
            infeasible_rows = infeasible_rows[np.abs(distances).max(axis=(1, 2)) > MAX_SURFACE_DISTANCE]
            if not len(infeasible_rows):
                break
        theta[infeasible_rows] = np.nan
        return theta

    def compute_step(
        self, theta: np.ndarray, gradient: np.ndarray, inverse_hessian_sqrt: np.ndarray
    ) -> NewtonStep:
        """Return Newton's step along the surface. Internally, lengths are in standard errors."""
        identity = np.eye(inverse_hessian_sqrt.shape[2])
        whitened_gradient = gradient[:, None] @ inverse_hessian_sqrt
        normals, recombination = orthonormalize_rows(self.linearize(theta).jacobian @ inverse_hessian_sqrt)
        tangents = identity - normals.mT @ normals
        multipliers = whitened_gradient @ normals.mT @ recombination

        constraint_hessian = (
            tangents @ self._compute_constraint_hessian(theta, multipliers, inverse_hessian_sqrt) @ tangents
        )
        is_finite = np.isfinite(constraint_hessian).all(axis=(1, 2), keepdims=True)
        eigenvalues, eigenvectors = eigh(
            identity + np.where(is_finite, constraint_hessian + constraint_hessian.mT, 0.0) / 2
        )
        reduced_gradient = np.where(is_finite, whitened_gradient @ tangents @ eigenvectors, np.nan)[:, 0]
        lengths = reduced_gradient / np.maximum(np.abs(eigenvalues), MIN_STEP_EIGENVALUE)
        displacement = inverse_hessian_sqrt @ eigenvectors @ lengths[:, :, None]
        return NewtonStep(displacement[:, :, 0], np.linalg.norm(reduced_gradient, axis=1), eigenvalues[:, 0])

    def _compute_constraint_hessian(
        self, theta: np.ndarray, multipliers: np.ndarray, inverse_hessian_sqrt: np.ndarray
    ) -> np.ndarray:
        """Return W' (sum lambda Hessian g) W, by central differences of the Jacobian."""
        offsets = FINITE_DIFFERENCE_STEP * inverse_hessian_sqrt.mT
        forward_jacobian = self.linearize(theta[:, None] + offsets).jacobian
        backward_jacobian = self.linearize(theta[:, None] - offsets).jacobian
        return (
            (multipliers[:, None] @ (forward_jacobian - backward_jacobian))[:, :, 0]
            @ inverse_hessian_sqrt
            / (2 * FINITE_DIFFERENCE_STEP)
        )

    def maximise(self, batch: Batch, region: LinearConstraints, free_fit: BatchSolution) -> BatchSolution:
        """Return each resample's best local maximum on the surface, within the equalities of `region`.

        Nothing bounds the global maximum, so `gap` is only the difference within which two values tie.
        """
        metric = _compute_reduced_inverse_sqrts(region, free_fit.negative_hessian)
        tie_tolerance = TIE_TOLERANCE + 2 * np.abs(free_fit.gap)
        shared_starts = [np.broadcast_to(start, free_fit.theta.shape) for start in self.starts]
        solutions = [
            _SurfaceSearch(
                self, batch, region, start, metric=metric, tie_tolerance=tie_tolerance
            ).find_maxima()
            for start in [*shared_starts, free_fit.theta]
        ]
        # Among searches that tie, one that converged is preferred.
        merits = [
            np.where(solution.certified, solution.value + tie_tolerance, solution.value)
            for solution in solutions
        ]
        best = np.argmax(merits, axis=0)

        def select_best_field(name: str) -> np.ndarray:
            return np.array([getattr(solution, name) for solution in solutions])[best, np.arange(batch.count)]

        return BatchSolution(**{field.name: select_best_field(field.name) for field in fields(BatchSolution)})


class _SurfaceSearch(BatchAscent):
    """Local search for every resample from one start. `metric` defines the projection onto the surface."""

    def __init__(
        self,
        curve: BatchSurface,
        batch: Batch,
        region: LinearConstraints,
        start: np.ndarray,
        *,
        metric: np.ndarray,
        tie_tolerance: np.ndarray,
    ) -> None:
        projected_start = start - (start @ region.A_eq.T - region.b_eq) @ region.A_eq
        super().__init__(projected_start, noise=MAX_DECREASE_FRACTION * tie_tolerance)
        self.curve = curve
        self.batch = batch
        self.region = region
        self.metric = metric
        self.tie_tolerance = tie_tolerance
        self.is_local_maximum = np.zeros(batch.count, dtype=bool)

    def project(self, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.curve.project(theta, self.metric[rows])

    def evaluate(self, theta: np.ndarray, rows: np.ndarray) -> BatchEvaluation:
        return self.batch.evaluate(theta, rows)

    def update_step(self, rows: np.ndarray) -> None:
        inverse_hessian_sqrt = _compute_reduced_inverse_sqrts(self.region, self.negative_hessian[rows])
        step = self.curve.compute_step(self.theta[rows], self.gradient[rows], inverse_hessian_sqrt)
        self.step[rows] = step.displacement
        self.is_active[rows] = step.residual > MAX_KKT_RESIDUAL
        self.is_local_maximum[rows] = (step.residual <= MAX_KKT_RESIDUAL) & (
            step.min_eigenvalue > MIN_MAXIMUM_EIGENVALUE
        )

    def find_maxima(self) -> BatchSolution:
        """Run the local search, and return the final iterates."""
        self.run(MAX_ITERATIONS)
        value = self.batch.saturated_loglik - self.loss
        return BatchSolution(
            self.theta,
            value,
            self.gradient,
            self.negative_hessian,
            certified=self.is_local_maximum,
            gap=self.tie_tolerance,
        )


def orthonormalize_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal rows ``M @ rows`` and M, for each matrix of a stack. Dependent rows give NaN."""
    lengths = np.linalg.norm(rows, axis=2, keepdims=True)
    unit = rows / lengths
    recombination = (compute_inverse_hessian_sqrts(unit @ unit.mT) / lengths).mT
    return recombination @ rows, recombination


def _compute_reduced_inverse_sqrts(region: LinearConstraints, negative_hessian: np.ndarray) -> np.ndarray:
    return region.null_space @ compute_inverse_hessian_sqrts(
        region.null_space.T @ negative_hessian @ region.null_space
    )
