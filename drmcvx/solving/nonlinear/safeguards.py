"""The safeguards and tuning constants of sequential linearization.

The linearized constraint omits the Hessian of g, so the unmodified iteration need not converge.

- A proximal term, a quadratic penalty on the step, is subtracted from the DEL. It supplies the omitted
  Hessian, and its weight increases after a step that the line search had to shorten.
- Feasibility restoration projects each trial point onto the surface g = 0.
- A backtracking line search shortens the step until the DEL at the restored point does not decrease.

Each subproblem is also scaled, so that its solution has a norm at which the conic solver is accurate.
Lengths are in standard errors.
"""

from typing import NamedTuple

import numpy as np

from drmcvx.likelihood.dual import State
from drmcvx.solving.nonlinear.iterate import SurfaceIterate
from drmcvx.solving.nonlinear.surface import ConstraintSurface
from drmcvx.solving.problem import OptimizationProblem

MAX_ITERATIONS = 80  # For one local search, including rejected steps.
MAX_ATTEMPTS = 3  # From one iterate, each with different solver settings.
MAX_BACKTRACKS = 12  # The number of step lengths that the line search tries.
BACKTRACK_FACTOR = 3  # Each is the previous one divided by this.

MIN_EIGENVALUE = 0.02
"""The lower bound on the eigenvalues of the subproblem's reduced Hessian, which bounds the step length."""

MIN_PENALTY = 1e-6
"""Added to each eigenvalue of the proximal term, so that no row of the penalty matrix is zero."""

MIN_PROXIMAL_WEIGHT = 0.5
PROXIMAL_GROWTH = 4
PROXIMAL_DECAY = 10
"""The proximal weight grows to at least the minimum after a shortened step, and decays after a full step."""

MIN_SOLUTION_NORM = 0.03
MAX_SOLUTION_NORM = 10.0
"""The conic solver is accurate for solutions whose norm is in this range."""

RESTORATION_ERROR = 1e-12
"""The typical distance of a restored point from the surface. Shorter lengths are not resolved."""

SAME_POINT_DISTANCE = 1e-2
"""A local search within this distance of a known optimum will converge to it."""

LOGLIK_TOLERANCE = 1e-9
"""Two local searches that converge to one optimum may differ by this much in the DEL."""

ROUNDOFF_FACTOR = 4
"""Two values of the DEL that are equal in exact arithmetic may differ by this many roundoff errors."""

SUFFICIENT_DECREASE = 0.9
"""The KKT residual has decreased significantly if at most this fraction of it remains."""


class ScaledSubproblem(NamedTuple):
    """The DEL's `gradient` in u, and the proximal term ``|penalty @ u|**2 / 2``, after scaling.

    The solution of the scaled subproblem is the step times `step_scale`.
    """

    gradient: np.ndarray
    penalty: np.ndarray
    step_scale: float


class TrialPoint(NamedTuple):
    """The `state` that the line search accepted, and whether it had to shorten the step."""

    state: State
    was_shortened: bool


def scale_subproblem(
    iterate: SurfaceIterate, proximal_weight: float, min_scale: float, attempt: int
) -> ScaledSubproblem:
    """Return the scaled data of the subproblem. `min_scale` is 1, or less if the rows have large weights."""
    # The target Hessian is the Lagrangian's, made definite so that the step is an ascent direction.
    eigenvalues = np.maximum(np.abs(iterate.eigenvalues), MIN_EIGENVALUE) + proximal_weight

    # The DEL contributes the identity, and a penalty can only add to it. So if an eigenvalue is below 1, all
    # are divided by the smallest, which multiplies the solution by `hessian_scale`.
    hessian_scale = min(1.0, eigenvalues.min())
    penalty_eigenvalues = eigenvalues / hessian_scale - 1 + MIN_PENALTY
    penalty = (iterate.tangent_basis @ iterate.eigenvectors * np.sqrt(penalty_eigenvalues)).T

    # Scaling the gradient scales the solution. Each failed attempt divides the maximum norm by 10.
    expected_norm = iterate.kkt_residual + RESTORATION_ERROR
    gradient_scale = max(min_scale, MIN_SOLUTION_NORM / expected_norm)
    gradient_scale = min(gradient_scale, MAX_SOLUTION_NORM * 0.1**attempt / expected_norm)
    gradient = gradient_scale * iterate.tangent_basis @ (iterate.directions.T @ iterate.state.gradient)
    return ScaledSubproblem(gradient, penalty, gradient_scale * hessian_scale)


def run_line_search(
    task: OptimizationProblem, surface: ConstraintSurface, iterate: SurfaceIterate, step: np.ndarray
) -> TrialPoint | None:
    """Backtrack along `step` until the DEL at the restored point does not decrease, or return None."""
    state = iterate.state
    # The restoration error changes the DEL by that distance times the norm of the gradient.
    gradient_norm = np.linalg.norm(iterate.inverse_hessian_sqrt.T @ state.gradient)
    min_value = state.value - ROUNDOFF_FACTOR * state.roundoff_error - RESTORATION_ERROR * gradient_norm
    for backtrack_count in range(MAX_BACKTRACKS):
        restored = surface.restore(state.theta + step / BACKTRACK_FACTOR**backtrack_count)
        if restored is None:
            continue
        trial_state = task.likelihood.evaluate(restored)
        if trial_state.value >= min_value:
            return TrialPoint(trial_state, was_shortened=backtrack_count > 0)
    return None


def update_proximal_weight(weight: float, trial: TrialPoint) -> float:
    """Return the weight of the proximal term for the iteration after `trial`."""
    if trial.was_shortened:
        return max(PROXIMAL_GROWTH * weight, MIN_PROXIMAL_WEIGHT)
    return weight / PROXIMAL_DECAY


def has_improved(iterate: SurfaceIterate, candidate: SurfaceIterate) -> bool:
    """Return whether the DEL increased or, where roundoff hides the increase, the KKT residual decreased."""
    has_increased = candidate.state.value > iterate.state.value + candidate.state.roundoff_error
    return has_increased or candidate.kkt_residual < SUFFICIENT_DECREASE * iterate.kkt_residual


def is_near_optimum(state: State, optimum: State, surface: ConstraintSurface) -> bool:
    """Return whether `state` is close to `optimum` and has no larger DEL, so that it would converge there."""
    is_dominated = optimum.value >= state.value - LOGLIK_TOLERANCE - ROUNDOFF_FACTOR * optimum.roundoff_error
    return is_dominated and surface.compute_distance(state.theta, optimum.theta) < SAME_POINT_DISTANCE
