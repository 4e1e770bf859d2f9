"""Newton's method for a saddle point of the Lagrangian L(theta, y) of `lagrangian`.

It first steps in theta and y together. If that stalls, it switches to the method of multipliers:

    maximise over theta    min over y of    L(theta, y) + n |y - centre|^2 / (2 penalty_parameter)

It then moves `centre` to that y, increases the penalty parameter, and repeats. The inner problem is convex
and always has a solution, so every step has a merit value.

For the relaxation, y is restricted to the program's cone, and the outer problem is concave. Otherwise y only
keeps its signs, and what is found is a local maximum of the likelihood under the hypothesis itself.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from drmcvx.solving.moments.active_set import compute_inverse_sqrt, minimize_quadratic
from drmcvx.solving.moments.lagrangian import LagrangianState, Step, evaluate_lagrangian

DECREMENT_TOLERANCE = 1e-7  # A smaller increase may be lost in roundoff error, so none is required.
ARMIJO_FRACTION = 1e-3  # A step must achieve this fraction of the increase that its slope predicts.
_STEP_SIZES = 0.5 ** np.arange(30)  # The line search fails below 1e-9 of the full step.
_JOINT_STEP_SIZES = _STEP_SIZES[:6]  # Beyond this, the method of multipliers is faster.
PENALTY_PARAMETERS = np.minimum(10.0 ** np.arange(12), 1e7)  # Larger values would lose precision in y.

# These only guard against infinite loops. Newton's method needs a dozen steps where it converges at all.
MAX_JOINT_STEPS = 60
MAX_OUTER_STEPS = 40
MAX_INNER_STEPS = 100


class _Penalty(NamedTuple):
    """The function ``weight * |y - centre|^2 / 2``."""

    centre: np.ndarray
    weight: float

    def compute_penalized_value(self, point: LagrangianState) -> float:
        offset = point.multipliers - self.centre
        return point.value + self.weight * float(offset @ offset) / 2


class _InnerMinimum(NamedTuple):
    """The minimum over y at one theta: its `point`, penalised `value` and inverse Hessian square root."""

    point: LagrangianState
    value: float
    inverse_hessian_sqrt: np.ndarray


class MomentNewtonEngine:
    """The engine for the relaxation or, if not `relaxed`, for a local maximum under the hypothesis itself."""

    source = "Newton's method"

    def __init__(self, relaxed: bool = True) -> None:
        self.relaxed = relaxed

    def generate_iterates(self, start: LagrangianState) -> Iterator[LagrangianState]:
        """Yield the joint steps from `start`, and then the iterates of the method of multipliers."""
        yield from self._iter_joint_steps(start)
        point = start
        for penalty_parameter in PENALTY_PARAMETERS:
            penalty = _Penalty(point.multipliers, weight=point.program.total_weight / penalty_parameter)
            point = self._maximize_over_theta(point, penalty)
            yield point

    def _get_step(self, point: LagrangianState) -> Step:
        return point.relaxed_step if self.relaxed else point.exact_step

    def _apply_step(
        self, point: LagrangianState, theta_step: np.ndarray | float, multiplier_step: np.ndarray
    ) -> LagrangianState | None:
        """Return the point after a step, with its multipliers projected on their feasible set."""
        program = point.program
        multipliers = point.multipliers + multiplier_step
        projected = (
            program.shift_into_cone(multipliers) if self.relaxed else program.clip_multipliers(multipliers)
        )
        return evaluate_lagrangian(program, point.theta + theta_step, projected)

    def _iter_joint_steps(self, point: LagrangianState) -> Iterator[LagrangianState]:
        for _ in range(MAX_JOINT_STEPS):
            next_iterate = self._take_joint_step(point)
            if next_iterate is None:
                return
            point = next_iterate
            yield point

    def _take_joint_step(self, point: LagrangianState) -> LagrangianState | None:
        """Take Newton's step in theta and y, halved until it comes nearer to a saddle point."""
        step = self._get_step(point)
        for size in _JOINT_STEP_SIZES:
            trial = self._apply_step(point, size * step.theta, size * step.multipliers)
            # Where a mass diverges, so do the standard errors, and the decrement alone would mislead.
            if trial is None or not trial.violation < 1 + point.violation:
                continue
            if self._get_step(trial).decrement < step.decrement and trial.is_concave:
                return trial
        return None

    def _maximize_over_theta(self, start: LagrangianState, penalty: _Penalty) -> LagrangianState:
        """Solve the outer problem by Newton's method, with a line search."""
        current = self._minimize_over_multipliers(start, penalty)
        for _ in range(MAX_OUTER_STEPS):
            step = _compute_outer_step(current)
            next_iterate = self._line_search(current, step, penalty)
            if next_iterate is None:
                break
            current = next_iterate
            if step.decrement < DECREMENT_TOLERANCE:
                break
        return current.point

    def _line_search(self, current: _InnerMinimum, step: Step, penalty: _Penalty) -> _InnerMinimum | None:
        """Halve `step` until the inner minimum increases enough. The first trial at most doubles |theta|."""
        point = current.point
        relative_length = np.abs(step.theta).max(initial=0.0) / (1 + np.abs(point.theta).max())
        for size in _STEP_SIZES / max(1.0, relative_length):
            trial = self._apply_step(point, size * step.theta, size * step.multipliers)
            if trial is None:  # Some mass is negative. With the DEL's multipliers, none can be.
                reset = point.program.unconstrained_multipliers - point.multipliers
                trial = self._apply_step(point, size * step.theta, reset)
            if trial is None:
                continue
            next_iterate = self._minimize_over_multipliers(trial, penalty)
            required_value = current.value + ARMIJO_FRACTION * size * step.decrement
            if step.decrement < DECREMENT_TOLERANCE or next_iterate.value > required_value:
                return next_iterate
        return None

    def _minimize_over_multipliers(self, point: LagrangianState, penalty: _Penalty) -> _InnerMinimum:
        """Solve the inner problem at the theta of `point`, by a sequence of quadratic programs."""
        rows = point.program.cone if self.relaxed else point.program.signs
        penalty_hessian = penalty.weight * np.eye(len(point.multipliers))
        for _ in range(MAX_INNER_STEPS):
            gradient = point.slack + penalty.weight * (point.multipliers - penalty.centre)
            hessian = point.slack_hessian + penalty_hessian
            minimum = minimize_quadratic(gradient, hessian, rows, point.multipliers)
            converged = minimum.decrement < DECREMENT_TOLERANCE
            next_iterate = self._backtrack_multipliers(
                point, minimum.displacement, penalty, require_decrease=not converged
            )
            if next_iterate is None:
                break
            point = next_iterate
            if converged:
                break
        return _InnerMinimum(point, penalty.compute_penalized_value(point), minimum.inverse_hessian_sqrt)

    def _backtrack_multipliers(
        self, point: LagrangianState, step: np.ndarray, penalty: _Penalty, *, require_decrease: bool
    ) -> LagrangianState | None:
        """Halve `step` until the masses are positive and, if required, the penalized value decreases."""
        for size in _STEP_SIZES:
            trial = self._apply_step(point, 0.0, size * step)
            if trial is not None and (
                not require_decrease
                or penalty.compute_penalized_value(trial) < penalty.compute_penalized_value(point)
            ):
                return trial
        return None


def _compute_outer_step(inner: _InnerMinimum) -> Step:
    """Return Newton's step in theta for the outer problem, with the change in y that follows it."""
    point = inner.point
    mixed = point.mixed @ inner.inverse_hessian_sqrt
    root = compute_inverse_sqrt(
        point.negative_hessian + mixed @ mixed.T
    )  # Minimising over y adds the second term.
    score = root.T @ point.gradient
    return Step(
        theta=point.program.null_space @ root @ score,
        multipliers=-inner.inverse_hessian_sqrt @ (score @ root.T @ mixed),
        decrement=float(score @ score),
    )
