"""Newton's method on many data sets of one shape at once, for resampling and simulation.

Each replicate gets the certificate of likelihood/certificate.py, without the safeguards that need another
pass over the data. One that fails it, or might be separated, is marked for a single fit by an engine.

The first steps are taken in single precision, where exp is four times as fast. They only give a warm start:
every value and certificate comes from double precision.
"""

import logging
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from drmcvx.likelihood.certificate import (
    bound_delta,
    compute_gap,
)
from drmcvx.likelihood.certificate_safeguards import is_interior
from drmcvx.likelihood.dual import estimate_roundoff_error
from drmcvx.likelihood.hessian import is_well_conditioned
from drmcvx.likelihood.linear_constraints import MAX_ACTIVE_SLACK, LinearConstraints, solve_least_distance
from drmcvx.likelihood.measure import (
    ConcatenatedMeasure,
    Measure,
    SharedSupportMeasure,
    assemble_negative_hessian,
    compute_point_products,
)
from drmcvx.likelihood.tolerances import DEFAULT_TOLERANCE, LOSS_ROUNDOFF_FACTOR, is_within_tolerance
from drmcvx.solving.newton.ascent import BatchAscent, BatchEvaluation
from drmcvx.utils.linear_algebra import eigh

logger = logging.getLogger(__name__)

_FLOAT32_TARGET_DECREMENT = 1e-3  # From this Newton decrement, one more step usually reaches the tolerance.
_MAX_FLOAT32_ITERATIONS = 12  # A replicate that needs more is limited by single precision.
_MAX_FLOAT64_ITERATIONS = 60  # A replicate that needs more is left to an engine.
_MIN_LOSS_NOISE = 1e-10  # A smaller increase of the loss, far below any tolerance, never rejects a step.
_SLACKNESS_FRACTION = 0.1  # The target for the complementary slackness, as a fraction of the decrement's.
_MIN_TARGET_SLACKNESS = 1e-12  # The roundoff error of the complementary slackness.


@dataclass(frozen=True, eq=False)
class BatchSolution:
    """One row for each replicate. Only the rows marked `certified` are valid."""

    theta: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    negative_hessian: np.ndarray
    certified: np.ndarray
    gap: np.ndarray


class Batch:
    """The DELs of many replicates, in working coordinates that they all share.

    Parameters
    ----------
    points
        Shape (replicates, d + 1, n), or (d + 1, n) for one set of points that all replicates share.
    sizes
        The sizes of the samples, if the points are their concatenation.
    members
        Otherwise, the weight of each point in each sample, with shape (replicates, m + 1, n). It may be 0.
    """

    def __init__(
        self, points: np.ndarray, sizes: np.ndarray | None = None, *, members: np.ndarray | None = None
    ) -> None:
        points = points.reshape(-1, *points.shape[-2:])
        products = compute_point_products(points)
        self.column_count, self.n = points.shape[1:]
        self.max_abs_points = np.abs(points).max(axis=2)

        self._float64_measure: Measure
        if members is None:
            assert sizes is not None
            samples = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes], dtype=int))]
            self._float64_measure = ConcatenatedMeasure(points=points, products=products, samples=samples)
            self.sizes = np.tile(sizes, (len(points), 1))
            self.max_weight = np.ones(len(points))
        else:
            members = members.astype(float, copy=False)
            weights = members.sum(axis=1)
            self._float64_measure = SharedSupportMeasure(
                points=points, products=products, weights=weights, sample_weights=members.swapaxes(0, 1)
            )
            self.sizes = members.sum(axis=2)
            self.max_weight = weights.max(axis=1)

        self.count, self.population_count = self.sizes.shape
        self.total_weight = self.sizes.sum(axis=1)
        with np.errstate(all="ignore"):  # A replicate with an empty sample is NaN from here on.
            self.log_proportions = np.log(self.sizes / self.total_weight[:, None])
            self.saturated_loglik = -np.sum(self.sizes * self.log_proportions, axis=1)
            self._float32_measure = _convert_to_float32(self._float64_measure)

    def evaluate(self, theta: np.ndarray, rows: np.ndarray, precision: type = np.float64) -> BatchEvaluation:
        """Evaluate the replicates `rows`, in ascending order, each at its own flat `theta`."""
        coefficients = np.zeros((len(theta), self.population_count, self.column_count))
        coefficients[:, 1:] = theta.reshape(len(theta), -1, self.column_count)
        coefficients[:, :, 0] += self.log_proportions[rows]

        measure = self._float32_measure if precision is np.float32 else self._float64_measure
        if len(rows) < self.count:
            measure = _select_replicates(measure, rows)
        derivatives = measure.compute_derivatives(coefficients)
        gradient = derivatives.gradient[:, 1:].reshape(len(theta), -1)
        return BatchEvaluation(
            derivatives.loss,
            gradient,
            assemble_negative_hessian(derivatives.moments, self.population_count, self.column_count),
        )

    def maximise(
        self,
        region: LinearConstraints,
        start: np.ndarray | BatchSolution,
        tol: float,
        target_decrement: float | None = None,
    ) -> BatchSolution:
        """Return each replicate's maximum over `region`.

        `start` is one flat theta, one for each replicate, or the solution over a subset of `region`, whose
        derivatives are then reused for the first step. By default, `target_decrement` is just small enough
        for a gap of `tol`.
        """
        if isinstance(start, BatchSolution):
            initial_theta = start.theta
            initial_values = BatchEvaluation(
                self.saturated_loglik - start.value, start.gradient, start.negative_hessian
            )
        else:
            projected = np.array([region.project(row) for row in np.atleast_2d(start)])
            initial_theta = np.broadcast_to(projected, (self.count, len(region.null_space)))
            initial_values = None

        target_decrement = target_decrement or min(tol, DEFAULT_TOLERANCE) / 2
        with np.errstate(all="ignore"):
            coarse = _BatchNewton(
                self, region, initial_theta, precision=np.float32, target_decrement=_FLOAT32_TARGET_DECREMENT
            )
            coarse.run(_MAX_FLOAT32_ITERATIONS, initial_values)
            refined_start = coarse.theta + np.where(
                coarse.decrement[:, None] <= _FLOAT32_TARGET_DECREMENT, coarse.step, 0.0
            )
            fine = _BatchNewton(
                self, region, refined_start, precision=np.float64, target_decrement=target_decrement
            )
            fine.run(_MAX_FLOAT64_ITERATIONS)
            solution = fine.certify(tol)
        logger.info("accepted %d of a batch of %d fits", np.count_nonzero(solution.certified), self.count)
        return solution


def _convert_to_float32(measure: Measure) -> Measure:
    arrays = {name: array for name, array in vars(measure).items() if isinstance(array, np.ndarray)}
    return replace(measure, **{name: array.astype(np.float32) for name, array in arrays.items()})


def _select_replicates(measure: Measure, rows: np.ndarray) -> Measure:
    """Return the measures `rows` of a batch."""
    if len(measure.points) > 1:
        assert measure.products is not None
        measure = replace(measure, points=measure.points[rows], products=measure.products[:, rows])
    if isinstance(measure, SharedSupportMeasure):
        assert measure.weights is not None
        measure = replace(
            measure, weights=measure.weights[rows], sample_weights=measure.sample_weights[:, rows]
        )
    return measure


class _BatchNewton(BatchAscent):
    """Newton's method within `region`, until the decrement is at most `target_decrement`.

    Each step goes to the maximum of the DEL's quadratic model in the region. `decrement` is
    step' H step, with H the negative Hessian, and `slackness` is mu' |G theta - h|.
    """

    def __init__(
        self,
        batch: Batch,
        region: LinearConstraints,
        start: np.ndarray,
        *,
        precision: type,
        target_decrement: float,
    ) -> None:
        epsilon = float(np.finfo(precision).eps)
        super().__init__(
            start, noise=np.maximum(_MIN_LOSS_NOISE, LOSS_ROUNDOFF_FACTOR * epsilon * batch.total_weight)
        )
        self.batch = batch
        self.region = region
        self.precision = precision
        self.target_decrement = target_decrement
        self.decrement = np.full(batch.count, np.nan)
        self.slackness = np.full(batch.count, np.nan)

    def evaluate(self, theta: np.ndarray, rows: np.ndarray) -> BatchEvaluation:
        return self.batch.evaluate(theta, rows, self.precision)

    def update_step(self, rows: np.ndarray) -> None:
        region = self.region
        negative_hessian = region.null_space.T @ self.negative_hessian[rows] @ region.null_space
        gradient = self.gradient[rows] @ region.null_space
        step = _solve_systems(negative_hessian, gradient)
        slackness = np.zeros(len(rows))
        if len(region.b_ineq):
            A_ineq = region.A_ineq @ region.null_space
            slack = self.theta[rows] @ region.A_ineq.T - region.b_ineq
            slack_after_step = slack + step @ A_ineq.T
            for i in np.flatnonzero((slack_after_step < 0).any(axis=1)):
                multipliers = _compute_multipliers(negative_hessian[i], A_ineq, -slack_after_step[i])
                gradient[i] += multipliers @ A_ineq
                slackness[i] = multipliers @ np.abs(slack[i])
            step = _solve_systems(negative_hessian, gradient)

        decrement = np.einsum("bi,bi->b", step, gradient)
        self.step[rows] = step @ region.null_space.T
        self.decrement[rows] = decrement
        self.slackness[rows] = slackness
        target_slackness = max(_SLACKNESS_FRACTION * self.target_decrement, _MIN_TARGET_SLACKNESS)
        self.is_active[rows] = (decrement > self.target_decrement) | (slackness > target_slackness)

    def certify(self, tol: float) -> BatchSolution:
        """Return the current points. A certified one has a small gap, and a proof that a maximiser exists."""
        batch = self.batch
        region = self.region
        shape = (batch.count, batch.population_count - 1, batch.column_count)
        theta_norm = np.abs(self.theta).reshape(shape).sum(axis=2).max(axis=1)
        theta_norm -= batch.log_proportions.min(axis=1)
        roundoff_error = estimate_roundoff_error(batch.total_weight, self.loss, theta_norm, batch.max_weight)
        max_delta = bound_delta(self.step.reshape(shape), batch.max_abs_points)
        gap = compute_gap(np.abs(self.decrement), max_delta, self.slackness + roundoff_error)

        eigenvalues = np.linalg.eigvalsh(
            _zero_nonfinite_matrices(region.null_space.T @ self.negative_hessian @ region.null_space)
        )
        slack = self.theta @ region.A_ineq.T - region.b_ineq
        is_certified = (
            is_well_conditioned(eigenvalues)
            & (slack >= -MAX_ACTIVE_SLACK * theta_norm[:, None]).all(axis=1)
            & is_interior(
                max_delta, np.sum(1 / eigenvalues, axis=1), batch.max_abs_points, batch.total_weight
            )
            & is_within_tolerance(gap, tol, batch.total_weight, roundoff_error)
            & (self.decrement <= self.target_decrement)
        )
        return BatchSolution(
            self.theta,
            batch.saturated_loglik - self.loss,
            self.gradient,
            self.negative_hessian,
            certified=is_certified,
            gap=gap,
        )


def compute_inverse_hessian_sqrts(negative_hessian: np.ndarray) -> np.ndarray:
    """Return W with W W' the inverse of each negative Hessian, or NaN for an ill-conditioned one."""
    eigenvalues, eigenvectors = eigh(_zero_nonfinite_matrices(negative_hessian))
    reliable_eigenvalues = np.where(is_well_conditioned(eigenvalues)[:, None], eigenvalues, np.nan)
    return eigenvectors / np.sqrt(reliable_eigenvalues)[:, None]


def _zero_nonfinite_matrices(matrices: np.ndarray) -> np.ndarray:
    """Replace each matrix that is not finite by zeros, since LAPACK would fail on the whole batch."""
    return np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0.0)


def _compute_multipliers(negative_hessian: np.ndarray, rows: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Return the multipliers of the step u with ``rows @ u >= rhs`` that minimises u' H u, or NaN."""
    try:
        whitened_rows = np.linalg.solve(np.linalg.cholesky(negative_hessian), rows.T).T
        step, multipliers = solve_least_distance(whitened_rows, rhs)
    except np.linalg.LinAlgError, ValueError, RuntimeError:  # The last two are from SciPy's nnls.
        step = None
    return np.full(len(rows), np.nan) if step is None else multipliers


def _solve_systems(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve each system of a batch, with NaN for a singular one."""
    try:
        return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        if len(vectors) == 1:
            return np.full_like(vectors, np.nan)
        return np.vstack(
            [_solve_systems(matrices[i : i + 1], vectors[i : i + 1]) for i in range(len(vectors))]
        )
