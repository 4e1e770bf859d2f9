"""The linear equality and inequality constraints of a hypothesis, in working coordinates.

They define the *feasible region*, a polyhedron. Each computation with the inequality constraints is a least
distance problem: find the shortest step that satisfies them. That gives the projection onto the region, the
proof that it is empty, and the Lagrange multipliers that the certificate needs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drmcvx.language.linear import ConstraintRows, make_contradiction_error
from drmcvx.likelihood.coordinates import (
    insert_intercept_columns,
    map_rows_to_working_beta,
    orthonormalize_equalities,
)
from drmcvx.likelihood.tolerances import TINY
from drmcvx.utils.linear_algebra import solve_least_squares

MAX_ACTIVE_SLACK = 1e-13  # A smaller slack is roundoff error: the inequality constraint is active.
MIN_BINDING_DISPLACEMENT = (
    1e-6  # A constraint that shifts the estimate by fewer standard errors is not binding.
)

_MAX_RELATIVE_SLACK = 1e9  # A row with this multiple of the worst violation as slack only costs accuracy.
_INFEASIBLE_RESIDUAL = 1e-11  # Lawson and Hanson's residual is zero, to roundoff, if the rows are infeasible.
_MIN_CONFLICT_MULTIPLIER = 1e-9  # A row with a smaller relative multiplier is not part of a conflict.
_ACTIVE_ROW_RCOND = 1e-14  # Active rows with a smaller singular value are linearly dependent.
_SLACK_ROUNDOFF = 4e-16  # The roundoff error of a slack, relative to the magnitude of its terms.


class LeastDistance(NamedTuple):
    """The shortest `step`, and its `multipliers`. If there is no step, they mark the conflicting rows."""

    step: np.ndarray | None
    multipliers: np.ndarray


def solve_least_distance(matrix: np.ndarray, rhs: np.ndarray) -> LeastDistance:
    """Return the shortest u with ``matrix @ u >= rhs``, and multipliers with ``u = matrix.T @ multipliers``.

    This is Lawson and Hanson's reduction to nonnegative least squares: fit the vector (0, ..., 0, 1) by a
    nonnegative combination of the rows of [matrix, rhs]. A zero residual proves that the rows are infeasible.
    """
    from scipy.optimize import nnls

    if not np.any(rhs > 0):
        return LeastDistance(np.zeros(matrix.shape[1]), np.zeros(len(rhs)))
    norms = np.maximum(np.linalg.norm(matrix, axis=1), TINY)
    violations = rhs / norms
    max_violation = np.max(violations)
    relevant = np.flatnonzero(violations > -_MAX_RELATIVE_SLACK * max_violation)

    system = np.vstack([(matrix[relevant] / norms[relevant, None]).T, violations[relevant] / max_violation])
    max_iterations = 100 + 30 * len(relevant)  # Nearly parallel rows can exhaust SciPy's default, a tenth.
    weights = np.zeros(len(rhs))
    weights[relevant], residual = nnls(system, np.eye(len(system))[-1], maxiter=max_iterations)
    if residual < _INFEASIBLE_RESIDUAL:
        return LeastDistance(None, weights)

    # Solving again on the active rows restores the digits lost when they are almost parallel.
    active = weights > 0
    step = solve_least_squares(
        matrix[active] / norms[active, None], violations[active], rcond=_ACTIVE_ROW_RCOND
    )
    return LeastDistance(step, weights / norms * max_violation / residual**2)


def compute_null_space(rows: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the null space of linearly independent `rows`.

    A coordinate that is zero in every row gets its own unit vector, so it is never mixed with the others.
    """
    row_count, column_count = rows.shape
    is_constrained = rows.any(axis=0)
    unconstrained = np.flatnonzero(~is_constrained)
    basis = np.zeros((column_count, column_count - row_count))
    basis[unconstrained, np.arange(len(unconstrained))] = 1.0
    if len(unconstrained) < column_count - row_count:
        orthogonal = np.linalg.qr(rows[:, is_constrained].T, mode="complete").Q
        basis[is_constrained, len(unconstrained) :] = orthogonal[:, row_count:]
    return basis


@dataclass(frozen=True, eq=False)
class LinearConstraints:
    """The constraints ``A_eq @ theta == b_eq`` and ``A_ineq @ theta >= b_ineq`` on a flat working theta.

    The rows of `A_eq` are orthonormal, and those of `A_ineq` have unit length. The inequality constraints
    are lower bounds, unlike the `A_ub` of scipy.optimize.linprog.
    """

    A_eq: np.ndarray
    b_eq: np.ndarray
    A_ineq: np.ndarray
    b_ineq: np.ndarray

    @classmethod
    def from_rows(
        cls, equalities: ConstraintRows, inequalities: ConstraintRows, transform: np.ndarray
    ) -> LinearConstraints:
        """Convert constraints on the user's beta. Raise a `DRMError` if they are infeasible."""
        if len(equalities):
            A_eq, b_eq = orthonormalize_equalities(equalities, transform)
        else:
            A_eq = equalities.matrix
            b_eq = np.empty(0)
        A_ineq = map_rows_to_working_beta(inequalities.matrix, transform)
        norms = np.linalg.norm(A_ineq, axis=1)
        region = cls(
            A_eq=insert_intercept_columns(A_eq, len(transform)),
            b_eq=b_eq,
            A_ineq=insert_intercept_columns(A_ineq / norms[:, None], len(transform)),
            b_ineq=inequalities.rhs / norms,
        )
        if len(inequalities):
            region._check_feasibility(equalities, inequalities)
        return region

    def _check_feasibility(self, equalities: ConstraintRows, inequalities: ConstraintRows) -> None:
        """Raise an error that names the conflicting constraints, if the region is empty."""
        step, multipliers = self._find_feasible_step(self.A_eq.T @ self.b_eq)
        if step is not None:
            return
        threshold = _MIN_CONFLICT_MULTIPLIER * multipliers.max()
        names = [inequalities.names[i] for i in np.flatnonzero(multipliers > threshold)]
        if np.any(np.abs(self.A_eq @ self.A_ineq.T @ multipliers) > threshold):
            names = [*equalities.names, *names]
        raise make_contradiction_error(names)

    @cached_property
    def null_space(self) -> np.ndarray:
        """An orthonormal basis of the null space of the equality constraints."""
        return compute_null_space(self.A_eq)

    def fix_directions(self, directions: np.ndarray, at: np.ndarray | None = None) -> LinearConstraints:
        """Add the equality constraints that theta agrees with `at`, by default 0, along `directions`.

        The `directions` are orthonormal columns in the null space.
        """
        values = np.zeros(directions.shape[1]) if at is None else at @ directions
        return replace(self, A_eq=np.vstack([self.A_eq, directions.T]), b_eq=np.append(self.b_eq, values))

    def compute_slack(self, theta: np.ndarray) -> np.ndarray:
        """Return the slack of each inequality constraint at `theta`. A violated one has a negative slack."""
        return self.A_ineq @ theta - self.b_ineq

    def project_on_equalities(self, theta: np.ndarray) -> np.ndarray:
        """Return the nearest point that satisfies the equality constraints."""
        return theta - self.A_eq.T @ (self.A_eq @ theta - self.b_eq)

    def project(self, theta: np.ndarray) -> np.ndarray:
        """Return the nearest feasible point. This removes the violation that a solver's tolerance allows."""
        theta = self.project_on_equalities(theta)
        if not len(self.b_ineq):
            return theta
        step = self._find_feasible_step(theta).step
        return theta if step is None else theta + self.null_space @ step

    def _find_feasible_step(self, theta: np.ndarray) -> LeastDistance:
        roundoff_error = _SLACK_ROUNDOFF * (np.abs(self.A_ineq) @ np.abs(theta) + np.abs(self.b_ineq))
        return solve_least_distance(
            self.A_ineq @ self.null_space, -self.compute_slack(theta) - roundoff_error
        )

    def compute_multipliers(
        self, theta: np.ndarray, gradient: np.ndarray, inverse_hessian_sqrt: np.ndarray
    ) -> np.ndarray:
        """Return the multipliers of the inequality constraints in the DEL's quadratic model at `theta`.

        In the coordinates of `inverse_hessian_sqrt`, that model is a squared distance from the end of the
        Newton step, so its constrained maximum solves a least distance problem.
        """
        if not len(self.b_ineq):
            return np.empty(0)
        rows = self.A_ineq @ inverse_hessian_sqrt
        slack_after_step = np.maximum(self.compute_slack(theta), 0) + rows @ (
            inverse_hessian_sqrt.T @ gradient
        )
        step, multipliers = solve_least_distance(rows, -slack_after_step)
        return np.zeros(len(rows)) if step is None else multipliers
