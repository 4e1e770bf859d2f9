"""An iterate of sequential linearization, with its first- and second-order optimality conditions."""

import logging
import math

import numpy as np

from drmcvx.likelihood.dual import State
from drmcvx.likelihood.linear_constraints import MAX_ACTIVE_SLACK, MIN_BINDING_DISPLACEMENT
from drmcvx.solving.nonlinear.surface import RANK_TOLERANCE, ConstraintSurface, normalize_rows
from drmcvx.solving.problem import Iteration, OptimizationProblem
from drmcvx.utils.linear_algebra import eigh, solve_least_squares, svd

logger = logging.getLogger(__name__)

KKT_TOLERANCE = 1e-8
"""The target KKT residual. The DEL is below its local maximum by about half the residual's square."""

ACCEPTABLE_KKT_TOLERANCE = 1e-5
"""The KKT residual that is accepted when no further iteration reduces it."""

SADDLE_THRESHOLD = -1e-4
"""An eigenvalue of the reduced Hessian below this is negative by more than its numerical error."""

MAX_HESSIAN_ENTRY = 1e12
"""The Hessian of g is clipped to this magnitude, so that it stays finite near a pole."""


class SurfaceIterate:
    """A point of the constraint surface, with the derivatives of the Lagrangian there.

    Parameters
    ----------
    whitener
        W, such that theta + W u lies |u| standard errors from theta.
    jacobian
        The Jacobian of g with respect to u.

    Attributes
    ----------
    unit_jacobian
        `jacobian`, with each row scaled to unit norm.
    tangent_basis
        An orthonormal basis of its null space: the steps u that satisfy the linearized constraint.
    directions
        The same steps, in theta.
    has_full_rank
        Whether the Hessian of the DEL is nonsingular. Far from the data it underflows in some directions,
        which `whitener` then omits.
    binding
        Whether a linear inequality constraint is active, with a nonzero multiplier.
    kkt_residual
        The norm of the Lagrangian's gradient in the tangent space, with the complementary slackness.
    eigenvalues, eigenvectors
        Those of the reduced Hessian, in ascending order: the negative Hessian of the Lagrangian in the
        tangent space. At a local maximum the eigenvalues are positive.
    """

    def __init__(
        self,
        task: OptimizationProblem,
        surface: ConstraintSurface,
        state: State,
        whitener: np.ndarray,
        jacobian: np.ndarray,
    ) -> None:
        region = task.region
        self.state = state
        self.inverse_hessian_sqrt = whitener
        self.has_full_rank = whitener.shape == region.null_space.shape

        with np.errstate(all="ignore"):
            self.unit_jacobian, row_norms = normalize_rows(np.nan_to_num(jacobian))
        _, singular_values, right_vectors = svd(self.unit_jacobian)
        self.tangent_basis = right_vectors[np.sum(singular_values > RANK_TOLERANCE) :].T
        self.directions = whitener @ self.tangent_basis

        # Each linear inequality adds its row to the gradient, times its multiplier mu >= 0.
        mu = region.compute_multipliers(state.theta, state.gradient, self.directions)
        gradient = whitener.T @ (state.gradient + region.A_ineq.T @ mu)
        self.binding = bool(
            np.linalg.norm(self.directions.T @ region.A_ineq.T @ mu) > MIN_BINDING_DISPLACEMENT
        )
        # An inactive inequality must have mu = 0. This term has the units of the DEL, as a squared norm does.
        complementarity = mu @ np.maximum(region.compute_slack(state.theta) - MAX_ACTIVE_SLACK, 0)
        self.kkt_residual = math.sqrt(np.sum((self.tangent_basis.T @ gradient) ** 2) + complementarity)

        # In u the negative Hessian of the DEL is the identity. Each equation of g adds its own Hessian, times
        # its Lagrange multiplier.
        with np.errstate(all="ignore"):
            multipliers = (
                solve_least_squares(self.unit_jacobian.T, gradient, rcond=RANK_TOLERANCE) / row_norms
            )
            hessian = np.einsum(
                "e,eab->ab", multipliers, surface.compute_hessians(state.theta, self.directions)
            )
        hessian = np.clip(np.nan_to_num(hessian), -MAX_HESSIAN_ENTRY, MAX_HESSIAN_ENTRY)
        self.eigenvalues, self.eigenvectors = eigh(np.eye(len(hessian)) + (hessian + hessian.T) / 2)

    @property
    def has_converged(self) -> bool:
        """Whether the KKT residual meets `KKT_TOLERANCE`, or the tangent space is empty."""
        return self.kkt_residual <= KKT_TOLERANCE or not self.directions.size

    @property
    def is_local_maximum(self) -> bool:
        """Whether the KKT conditions hold, and the iterate is not a saddle point.

        The eigenvalues are not tested where an inequality is active, as they include infeasible directions.
        """
        is_stationary = self.has_full_rank and self.kkt_residual <= ACCEPTABLE_KKT_TOLERANCE
        return is_stationary and (self.binding or self.eigenvalues[0] > SADDLE_THRESHOLD)


class SearchPath:
    """The `history` of one local search, and its last `iterate`."""

    def __init__(self, surface: ConstraintSurface, start: SurfaceIterate) -> None:
        self._surface = surface
        self.iterate = start
        self.history: list[Iteration] = []
        self.append(start)

    def append(self, iterate: SurfaceIterate) -> None:
        """Make `iterate` the last one, add it to `history`, and log it."""
        theta = iterate.state.theta
        loglik = iterate.state.value
        step_length = self._surface.compute_distance(theta, self.iterate.state.theta)
        violation = float(np.abs(self._surface.evaluate(theta)).max())
        logger.debug(
            "Linearization iteration %d: loglik=%.10g, violation=%.1e, kkt_residual=%.1e, step=%.1e",
            len(self.history),
            loglik,
            violation,
            iterate.kkt_residual,
            step_length,
        )
        beta = self._surface.to_beta @ theta
        self.history.append(Iteration(beta, loglik, violation, iterate.kkt_residual, step_length))
        self.iterate = iterate
