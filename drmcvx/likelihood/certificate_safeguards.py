"""Safeguards of certificate.py, in its notation: for outliers, a singular Hessian, and roundoff error."""

from typing import NamedTuple

import numpy as np

from drmcvx.likelihood.dual import Likelihood, State
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt, compute_newton_step, has_full_rank
from drmcvx.likelihood.tolerances import EPSILON, Real
from drmcvx.utils.linear_algebra import svd

MAX_FEASIBLE_DELTA = 0.9  # P* needs delta >= -1, and this leaves a margin for roundoff error.
MAX_INTERIOR_DELTA = 0.5  # With no larger |delta|, P* is at least P / 2, and so strictly positive.

_GRADIENT_ROUNDOFF = 4 * EPSILON  # The roundoff error of the gradient, for each unit of weight.
_MAX_MASKING_PASSES = 12  # Each pass masks more terms, and nearly always the second is the last.


class DualPoint(NamedTuple):
    """What the gap needs of a feasible P*. Masking terms of the DEL raises l(theta) by `value_increase`."""

    decrement: float
    max_delta: float
    inverse_hessian_sqrt: np.ndarray
    value_increase: float = 0.0


def is_interior(
    max_delta: Real, inverse_trace: Real, max_abs_points: np.ndarray, total_weight: Real
) -> np.ndarray:
    """Return whether P* stays strictly positive, even if the gradient is wrong by its roundoff error.

    An error in the gradient changes s by at most `inverse_trace`, the trace of H^-1, times as much.
    """
    step_error = inverse_trace * _GRADIENT_ROUNDOFF * total_weight
    delta_error = 2 * step_error * np.linalg.norm(max_abs_points, axis=-1)
    return np.less_equal(max_delta + delta_error, MAX_INTERIOR_DELTA)


def is_interior_dual_point(dual_point: DualPoint, likelihood: Likelihood, null_space: np.ndarray) -> bool:
    """Apply `is_interior` to one dual point. With a singular Hessian the answer is False."""
    if not has_full_rank(dual_point.inverse_hessian_sqrt, null_space):
        return False
    inverse_trace = np.sum(dual_point.inverse_hessian_sqrt**2)
    return bool(
        is_interior(dual_point.max_delta, inverse_trace, likelihood.max_abs_points, likelihood.total_weight)
    )


def find_dual_point_on_data(
    likelihood: Likelihood,
    state: State,
    null_space: np.ndarray,
    inverse_hessian_sqrt: np.ndarray,
    constraint_gradient: Real,
) -> DualPoint | None:
    """Find a feasible P* when some delta_ir may be large: at an outlier, or if the samples almost separate.

    Near the optimum, a large delta_ir belongs to a tiny P_ir. Masking that term can only raise the DEL, so a
    bound on the masked maximum is still a bound, and a proof that a maximiser exists is still a proof.
    """
    unmasked_value = state.value
    for _ in range(_MAX_MASKING_PASSES):
        gradient = state.gradient + constraint_gradient
        step, decrement = compute_newton_step(gradient, inverse_hessian_sqrt)
        deltas = _compute_deltas(likelihood, state.theta, likelihood.reshape_by_population(step))
        if deltas is None:
            return None
        if deltas.max_delta <= MAX_FEASIBLE_DELTA:
            if not _is_stationary_where_singular(
                gradient, null_space, inverse_hessian_sqrt, likelihood.total_weight
            ):
                return None
            value_increase = max(state.value - unmasked_value, 0.0)
            return DualPoint(decrement, deltas.max_delta, inverse_hessian_sqrt, value_increase)
        likelihood = likelihood.mask_terms(deltas.is_feasible)
        state = likelihood.evaluate(state.theta)
        inverse_hessian_sqrt = compute_inverse_hessian_sqrt(likelihood, state, null_space)
    return None


class _Deltas(NamedTuple):
    max_delta: float  # The largest |delta_ir|.
    is_feasible: np.ndarray  # (m + 1, n): the terms on which P* is a probability


def _compute_deltas(likelihood: Likelihood, theta: np.ndarray, step: np.ndarray) -> _Deltas | None:
    """Compute every delta_ir, and mark the terms on which it is small enough.

    Return None if it is too large where r is the sample of observation i. That term cannot be masked,
    because the DEL sums the logarithms of exactly those P_ir.
    """
    is_feasible = np.empty((likelihood.population_count, likelihood.n), dtype=bool)
    max_delta = 0.0
    for k, rows in likelihood.iter_blocks():
        probabilities = np.exp(likelihood.compute_log_probabilities(theta, rows))
        scores = step @ likelihood.points[:, rows]
        delta = scores - (probabilities * scores).sum(axis=0)
        abs_delta = np.where(probabilities > 0, np.abs(delta), 0.0)
        if abs_delta[k].max() > MAX_FEASIBLE_DELTA:
            return None
        is_feasible[:, rows] = (probabilities > 0) & (abs_delta <= MAX_FEASIBLE_DELTA)
        is_feasible[k, rows] = True
        max_delta = np.maximum(max_delta, abs_delta.max())  # Unlike max(), this propagates NaN.
    return _Deltas(float(max_delta), is_feasible)


def _is_stationary_where_singular(
    gradient: np.ndarray, null_space: np.ndarray, inverse_hessian_sqrt: np.ndarray, total_weight: float
) -> bool:
    """Return whether the gradient is zero, to roundoff error, in each direction in which H is singular.

    The step s cannot correct the moments in such a direction, so they must already match there.
    """
    if has_full_rank(inverse_hessian_sqrt, null_space):
        return True
    left_vectors, _, _ = svd(null_space.T @ inverse_hessian_sqrt)
    singular_directions = null_space @ left_vectors[:, inverse_hessian_sqrt.shape[1] :]
    return bool(np.linalg.norm(singular_directions.T @ gradient) <= EPSILON * total_weight)
