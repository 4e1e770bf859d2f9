"""The interface of an engine: its input and its output.

An engine is given an `OptimizationProblem`: a likelihood and linear constraints. It proposes points, and the
problem certifies each on the full data, which makes it an `Iterate`. The iterate that acceptance.py accepts
becomes the `Solution`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from drmcvx.likelihood.certificate import Certificate, compute_certificate
from drmcvx.likelihood.dual import Likelihood, State
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.solving.line_search import run_line_search

# When a full step needs a line search. The derivative is the directional derivative along the step.
_ARMIJO_FRACTION = 0.05  # The value must increase by this fraction of the initial derivative.
_MIN_ARMIJO_DERIVATIVE = 1e-6  # A smaller increase may be lost to roundoff error, so none is required.
_MAX_FINAL_DERIVATIVE_RATIO = 0.3  # A step that ends with more of the initial derivative is too short.
_MIN_FINAL_DERIVATIVE = 1e-14  # A smaller derivative is too close to roundoff error to show that.
_ROUNDOFF_MARGIN = 4  # A decrease of less than this multiple of the roundoff error is ignored.


@dataclass(frozen=True, eq=False)
class Iterate:
    """A feasible point, evaluated and certified on the full data."""

    state: State
    certificate: Certificate
    inverse_hessian_sqrt: np.ndarray  # W, with W W' the inverse of the negative Hessian on the null space.
    multipliers: np.ndarray  # Those of the inequality constraints.
    source: str  # The method that proposed the point, for the summary.


@dataclass(frozen=True, eq=False)
class OptimizationProblem:
    """Maximise `likelihood` over the feasible `region`.

    `initial_theta` is a warm start, which the same engine reached on a related problem.
    """

    likelihood: Likelihood
    region: LinearConstraints
    initial_theta: np.ndarray | None = None

    def certify_initial_point(self) -> Iterate:
        """Return the first iterate. Under equal populations it is already the maximum."""
        theta = (
            np.zeros(self.likelihood.parameter_count) if self.initial_theta is None else self.initial_theta
        )
        return self.certify_point(theta, "inspection")

    def certify_point(self, theta: np.ndarray, source: str) -> Iterate:
        """Return the projection of `theta` onto the feasible region, with its certificate."""
        return self._certify_state(self._evaluate_projection(theta), source)

    def apply_step(self, current: Iterate, step: np.ndarray, source: str) -> Iterate | None:
        """Return the next iterate, with a line search if `step` is much too long or too short.

        Return None if the DEL decreases even so.
        """
        theta = current.state.theta
        derivative = float(current.state.gradient @ step)
        min_value = current.state.value - _ROUNDOFF_MARGIN * current.state.roundoff_error
        min_increase = _ARMIJO_FRACTION * derivative if derivative > _MIN_ARMIJO_DERIVATIVE else 0.0

        state = self._evaluate_projection(theta + step)
        is_too_long = not state.value >= min_value + min_increase  # True for NaN.
        can_lengthen = not len(self.region.b_ineq)  # A longer step might violate an inequality constraint.
        max_final_derivative = _MAX_FINAL_DERIVATIVE_RATIO * derivative
        is_too_short = can_lengthen and state.gradient @ step > max_final_derivative > _MIN_FINAL_DERIVATIVE
        if derivative > 0 and (is_too_long or is_too_short):
            derivative_at = self.likelihood.make_directional_derivative(theta, step)
            length = run_line_search(derivative_at, derivative, shorten=is_too_long)
            searched_state = self._evaluate_projection(theta + length * step)
            if is_too_long or searched_state.value >= state.value - state.roundoff_error:
                state = searched_state
        return self._certify_state(state, source) if state.value >= min_value else None

    def _evaluate_projection(self, theta: np.ndarray) -> State:
        return self.likelihood.evaluate(self.region.project(theta))

    def _certify_state(self, state: State, source: str) -> Iterate:
        region = self.region
        inverse_hessian_sqrt = compute_inverse_hessian_sqrt(self.likelihood, state, region.null_space)
        multipliers = region.compute_multipliers(state.theta, state.gradient, inverse_hessian_sqrt)
        certificate = compute_certificate(
            self.likelihood,
            state,
            region.null_space,
            inverse_hessian_sqrt,
            constraint_gradient=region.A_ineq.T @ multipliers,
            slackness=float(multipliers @ np.abs(region.compute_slack(state.theta))),
        )
        return Iterate(state, certificate, inverse_hessian_sqrt, multipliers, source)


class Engine(Protocol):
    """Generates a sequence of improving iterates. The stopping rule is in acceptance.py."""

    separation_check_iteration: int
    """The iteration at which to check for separation, if no certificate has excluded it yet."""

    def generate_iterates(self, problem: OptimizationProblem) -> Iterator[Iterate]: ...


@dataclass(frozen=True)
class Iteration:
    """One iteration of sequential linearization.

    Attributes
    ----------
    beta
        The stacked beta reached.
    loglik, violation, kkt_residual
        The DEL there, the largest absolute value of g, and the gradient along the null in standard errors.
    step
        The distance from the previous iteration, in standard errors.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> model = DRM([[1, 2, 4, 7], [3, 5, 6, 9], [2, 3, 8, 8]], basis="x")
    >>> last = model.fit("beta[1] * beta[2] == 0.01").history[-1]
    >>> bool(last.violation < 1e-8)
    True
    """

    beta: np.ndarray
    loglik: float
    violation: float
    kkt_residual: float
    step: float


@dataclass(frozen=True, eq=False)
class Solution:
    """An accepted iterate.

    Attributes
    ----------
    likelihood
        With separated samples, the limit of the DEL: its `term_mask` is set.
    gap
        The maximum lies between the value of `state` and that value plus `gap`.
    null_space
        An orthonormal basis of the null space of the equality constraints.
    unbounded
        With separated samples, a basis of the directions along which no estimate exists.
    binding
        Whether an inequality constraint is binding.
    history, other_optima
        Under a nonlinear null, the iterations that led to the solution, and the other local optima found.
    """

    likelihood: Likelihood
    state: State
    gap: float
    null_space: np.ndarray
    source: str
    unbounded: np.ndarray | None = None
    binding: bool = False
    history: tuple[Iteration, ...] = ()
    other_optima: tuple[Iteration, ...] = ()
