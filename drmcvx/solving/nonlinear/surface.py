"""The constraint surface g(beta) = 0 in working coordinates: its derivatives, and feasibility restoration.

Distances are in standard errors. `metric` is a whitening matrix: the step ``metric @ u`` in theta has
length |u|.
"""

import numpy as np

from drmcvx.language.nonlinear import NonlinearConstraint
from drmcvx.likelihood.coordinates import map_rows_to_theta
from drmcvx.likelihood.linear_constraints import MAX_ACTIVE_SLACK, LinearConstraints
from drmcvx.likelihood.tolerances import TINY
from drmcvx.utils.linear_algebra import compute_pseudo_inverse, solve_least_squares, svd

RANK_TOLERANCE = 1e-10
"""Rows of unit norm are treated as linearly dependent if they have a singular value below this."""

PINV_RCOND = 1e-15
"""The relative cutoff for singular values in the pseudo-inverse of a whitening matrix."""

FINITE_DIFFERENCE_STEP = 1e-5
"""The step, in standard errors, for finite differences of the Jacobian."""

MAX_RESTORATION_DISTANCE = 1e9
"""A larger distance to the surface results from roundoff in a Jacobian that should be zero."""

RESTORATION_TOLERANCE = 1e-13
"""The target distance from the surface."""

ACCEPTABLE_RESTORATION_TOLERANCE = 1e-9
"""The distance from the surface that is accepted when no step reduces it."""

MIN_SLACK = -1e-14
"""An inequality with less slack than this is violated by more than roundoff."""

JACOBIAN_CANCELLATION_TOLERANCE = 1e-12
"""A row of the Jacobian is treated as zero if its norm is below this fraction of its terms' magnitude."""

MIN_SINGULAR_VALUE = 1e-8
"""The smallest singular value of a row-normalized Jacobian that has full rank."""

MAX_RESTORATION_STEPS = 150
MAX_STEP_HALVINGS = 25


def normalize_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `matrix` with each row scaled to unit norm, and the row norms. A zero row stays zero."""
    norms = np.maximum(np.hypot.reduce(np.abs(matrix), axis=1, initial=0.0), TINY)
    return matrix / norms[:, None], norms


class ConstraintSurface:
    """The points of `region` at which g is zero. The user's stacked beta is ``to_beta @ theta``."""

    def __init__(
        self, g: NonlinearConstraint, transform: np.ndarray, region: LinearConstraints, metric: np.ndarray
    ) -> None:
        self.g = g
        self.region = region
        self.metric = metric
        self.to_beta = map_rows_to_theta(np.eye(len(g.symbols)), transform)
        self.inverse_metric = compute_pseudo_inverse(metric, rcond=PINV_RCOND)

    def evaluate(self, theta: np.ndarray) -> np.ndarray:
        """Return g, with one entry for each equation."""
        return self.g.value(self.to_beta @ theta)

    def compute_jacobian(self, theta: np.ndarray) -> np.ndarray:
        """Return the Jacobian of g with respect to theta, by the chain rule from sympy's in beta."""
        with np.errstate(all="ignore"):
            return self.g.jacobian(self.to_beta @ theta) @ self.to_beta

    def compute_distance(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return the distance between two values of theta, in standard errors."""
        return float(np.linalg.norm(self.inverse_metric @ (first - second)))

    def select_free_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return those of `rows`, linear functions of theta, that the linear equalities do not fix."""
        return rows[
            np.linalg.norm(normalize_rows(rows)[0] @ self.region.null_space, axis=1) > MAX_ACTIVE_SLACK
        ]

    def fix_constrained_entries(self, theta: np.ndarray) -> LinearConstraints:
        """Return the subset of the region where the entries of beta that occur in g are as at `theta`."""
        rows = normalize_rows(self.to_beta[self.g.columns])[0] @ self.region.null_space
        _, singular_values, right_vectors = svd(rows, full_matrices=False)
        return self.region.fix_directions(
            self.region.null_space @ right_vectors[singular_values > MAX_ACTIVE_SLACK].T, theta
        )

    def compute_hessians(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return each equation's Hessian along `directions`, by central differences of the Jacobian."""
        direction_count = directions.shape[1]
        hessians = np.empty((len(self.g), direction_count, direction_count))
        with np.errstate(all="ignore"):
            for j, step in enumerate(FINITE_DIFFERENCE_STEP * directions.T):
                change = self.compute_jacobian(theta + step) - self.compute_jacobian(theta - step)
                hessians[:, :, j] = change @ directions / (2 * FINITE_DIFFERENCE_STEP)
        return hessians

    def is_regular(self, theta: np.ndarray) -> bool:
        """Return whether the Jacobian has full rank at `theta`, and within `FINITE_DIFFERENCE_STEP`."""
        with np.errstate(all="ignore"):
            jacobian = self.compute_jacobian(theta)
            rows, norms = normalize_rows(jacobian @ self.metric)
            if not np.isfinite(rows).all() or len(rows) > rows.shape[1]:
                return False
            term_magnitudes = (np.abs(jacobian) @ np.abs(self.metric)).max(axis=1)
            if np.any(norms <= JACOBIAN_CANCELLATION_TOLERANCE * term_magnitudes):
                return False
            perturbed_jacobians = (
                self.compute_jacobian(theta + sign * FINITE_DIFFERENCE_STEP * direction)
                @ self.metric
                / norms[:, None]
                for direction in self.metric.T
                for sign in (1, -1)
            )
            change = max(np.abs(perturbed - rows).max() for perturbed in perturbed_jacobians)
        min_singular_value = np.linalg.svd(rows, compute_uv=False)[-1]
        return bool(min_singular_value > max(3 * change, MIN_SINGULAR_VALUE))

    def restore(self, theta: np.ndarray) -> np.ndarray | None:
        """Project `theta` onto the surface by the Gauss-Newton method. Return None if that fails.

        Each step is the minimum-norm solution of the linearized constraints, or their least-squares solution
        if they are inconsistent. A violated inequality joins the active set, and is then an equality.
        """
        active = np.zeros(len(self.region.b_ineq), dtype=bool)
        previous_distance = 0.0
        theta = self.region.project_on_equalities(theta)
        with np.errstate(all="ignore"):
            for _ in range(MAX_RESTORATION_STEPS):
                active |= self.region.compute_slack(theta) < MIN_SLACK
                residual = self._compute_residual(theta, active)
                if not residual.any():
                    return theta
                jacobian = np.vstack([self.compute_jacobian(theta), self.region.A_ineq[active]])
                rows, norms = normalize_rows(jacobian @ self.metric)
                distance = float(np.linalg.norm(residual / norms))
                if not (distance < MAX_RESTORATION_DISTANCE and np.isfinite(rows).all()):
                    return None
                # Near a pole of g the distance is also small, but it increases with each step.
                if distance < min(RESTORATION_TOLERANCE, previous_distance):
                    return theta
                previous_distance = distance
                step = -self.metric @ solve_least_squares(rows, residual / norms, rcond=RANK_TOLERANCE)
                for _ in range(MAX_STEP_HALVINGS):
                    trial = self.region.project_on_equalities(theta + step)
                    if np.linalg.norm(self._compute_residual(trial, active) / norms) < distance:
                        theta = trial
                        break
                    step /= 2
                else:
                    return theta if distance < ACCEPTABLE_RESTORATION_TOLERANCE else None
        return None

    def _compute_residual(self, theta: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return g, followed by the slack of the `active` inequalities."""
        return np.concatenate([self.evaluate(theta), self.region.compute_slack(theta)[active]])
