"""A primal-dual Newton method for an `EmpiricalProgram`.

At the maximum, M p = b and p_j s_j = w_j, where s = M' y. Each iteration linearizes those equations, which
leaves a linear system with one row for each constraint. A point of weight 0 gets the barrier parameter in
place of w_j, and that parameter falls towards 0, as in any interior-point method.
"""

from collections.abc import Iterator

import numpy as np

from drmcvx.likelihood.empirical_program import EmpiricalProgram

MAX_ITERATIONS = 200
BOUNDARY_FRACTION = 0.9
"""A step goes at most this part of the way to p_j = 0 or s_j = 0."""

BARRIER_REDUCTION = 0.1
"""The barrier parameter is this times the mean of p_j s_j over the points of weight 0."""

INITIAL_MULTIPLIER = 0.1
"""The first multiplier of an inequality. It is small enough to leave every dual slack positive."""

CERTIFIABLE_DECREMENT = 1e-6
"""An iterate with a larger Newton decrement is not worth the cost of a certificate."""


def iter_newton_points(program: EmpiricalProgram, tol: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the iterates (p, y) that are nearly optimal, or whose y proves that the program is infeasible."""
    w = program.padded_weights
    has_no_weight = w == 0
    p, y = _make_starting_point(program)
    s = program.compute_dual_slacks(y)
    for _ in range(MAX_ITERATIONS):
        complementarity = float(p[has_no_weight] @ s[has_no_weight])
        barrier = BARRIER_REDUCTION * max(complementarity, tol) / max(has_no_weight.sum(), 1)
        target = np.where(has_no_weight, barrier, w) / s
        gradient = program.compute_residual(target)
        y_step = -program.solve_normal_equations(p / s, gradient)
        s_step = program.compute_dual_slacks(y_step)
        p_step = target - p - p / s * s_step

        dual_length = _find_step_length(s, s_step)
        y = y + dual_length * y_step
        s = s + dual_length * s_step
        p = p + _find_step_length(p, p_step) * p_step
        is_near = complementarity - gradient @ y_step <= max(CERTIFIABLE_DECREMENT, tol)
        if is_near or program.proves_infeasibility(y):
            yield p, y


def _make_starting_point(program: EmpiricalProgram) -> tuple[np.ndarray, np.ndarray]:
    """Return the empirical probabilities and their multipliers, moved into the interior."""
    sizes = [program.weights[points].sum() for points in program.point_slices]
    inequality_count = len(program.b_ineq)
    y = np.zeros(len(program.b))
    y[: len(sizes)] = sizes
    y[len(program.b_eq) :] = -INITIAL_MULTIPLIER * min(sizes) / max(inequality_count, 1)
    return np.concatenate([program.start, np.ones(inequality_count)]), y


def _find_step_length(point: np.ndarray, step: np.ndarray) -> float:
    """Return the longest step of at most 1 that keeps the positive `point` away from 0."""
    largest_decrease = float(-(step / point).min())
    return BOUNDARY_FRACTION / max(largest_decrease, BOUNDARY_FRACTION)
