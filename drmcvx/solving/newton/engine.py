"""Damped Newton's method on one data set, without constraints or with linear equality constraints.

Each step is H^-1 gradient within the null space of the constraints, where H is the negative Hessian.
`OptimizationProblem.apply_step` runs a line search when the step is much too long or too short.
"""

from collections.abc import Iterator

import numpy as np

from drmcvx.likelihood.hessian import compute_newton_step, has_full_rank
from drmcvx.likelihood.tolerances import TINY
from drmcvx.solving.problem import Iterate, OptimizationProblem
from drmcvx.utils.linear_algebra import eigh

NEWTON_SOURCE = "Newton's method"
_MAX_ITERATIONS = 300  # A guard: acceptance or a failed step ends the iteration much earlier.
_MAX_DECREMENT_PER_WEIGHT = 1e4  # The DEL is about 1 for each observation, so more means that H underflowed.


class NewtonEngine:
    """The engine "newton"."""

    separation_check_iteration = 12  # Twelve iterations cost about as much as a check for separation.

    def generate_iterates(self, problem: OptimizationProblem) -> Iterator[Iterate]:
        """Yield the initial point and the point after each step, until a step decreases the DEL."""
        current: Iterate | None = problem.certify_initial_point()
        for _ in range(_MAX_ITERATIONS):
            if current is None:
                return
            yield current
            current = _compute_next_iterate(problem, current)


def _compute_next_iterate(problem: OptimizationProblem, current: Iterate) -> Iterate | None:
    """Take the Newton step or, where H has underflowed, the better of that and the Levenberg step."""
    step, _ = compute_newton_step(current.state.gradient, current.inverse_hessian_sqrt)
    newton_iterate = problem.apply_step(current, step, NEWTON_SOURCE)
    has_underflowed = (
        current.certificate.decrement > _MAX_DECREMENT_PER_WEIGHT * problem.likelihood.total_weight
    )
    if has_full_rank(current.inverse_hessian_sqrt, problem.region.null_space) and not has_underflowed:
        return newton_iterate
    levenberg_iterate = problem.apply_step(current, _compute_levenberg_step(problem, current), NEWTON_SOURCE)
    iterates = [iterate for iterate in (newton_iterate, levenberg_iterate) if iterate is not None]
    return max(iterates, key=lambda iterate: iterate.state.value, default=None)


def _compute_levenberg_step(problem: OptimizationProblem, current: Iterate) -> np.ndarray:
    """Return (H + ridge I)^-1 gradient, with a ridge that keeps the step no longer than 1 + |theta|."""
    state = current.state
    null_space = problem.region.null_space
    eigenvalues, eigenvectors = eigh(null_space.T @ state.negative_hessian @ null_space)
    axes = null_space @ eigenvectors
    ridge = np.linalg.norm(null_space.T @ state.gradient) / (1 + np.linalg.norm(state.theta)) + TINY
    return axes @ (axes.T @ state.gradient / (np.maximum(eigenvalues, 0) + ridge))
