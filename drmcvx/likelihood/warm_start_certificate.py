"""The duality gap of certificate.py, from the Hessian at another point, the *reference*.

Let s solve (H at the reference) s = gradient at theta. Write P0 for the probabilities at the reference, and
delta0 for the derivatives of their logarithms along s. Then P* = P + P0 delta0 matches the moments, and its
delta is (P0 / P) delta0. So if no P0_ir exceeds K P_ir, the bound holds with c and the decrement multiplied
by K. That factor costs little where the gradient is tiny, and many fits can share one Hessian.
"""

import math

import numpy as np

from drmcvx.likelihood.certificate import bound_delta, compute_gap
from drmcvx.likelihood.certificate_safeguards import is_interior
from drmcvx.likelihood.dual import Likelihood

_MAX_BOUNDED_LOG_RATIO = 16.0  # A larger bound on log K is too loose, so log K is computed from the data.
_MIN_LOG_PROBABILITY = math.log(1e-20)  # A smaller probability is lost in any sum of doubles.


def compute_warm_start_gaps(
    likelihood: Likelihood,
    thetas: np.ndarray,
    reference: np.ndarray,
    *,
    steps: np.ndarray,  # s, for each theta
    decrements: np.ndarray,  # s' gradient
    roundoff_errors: np.ndarray,
    inverse_trace: float,  # The trace of H^-1 at the reference.
) -> np.ndarray:
    """Return the gap at each of a batch of `thetas`. It is infinite unless P* is strictly positive."""
    shape = (len(thetas), likelihood.population_count - 1, likelihood.column_count)
    log_ratios = bound_delta((thetas - reference).reshape(shape), likelihood.max_abs_points)
    for i in np.flatnonzero(log_ratios > _MAX_BOUNDED_LOG_RATIO):
        log_ratios[i] = _compute_max_log_ratio(likelihood, reference, thetas[i])
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = np.exp(log_ratios)
        max_deltas = ratios * bound_delta(steps.reshape(shape), likelihood.max_abs_points)
        is_positive = is_interior(
            max_deltas, ratios * inverse_trace, likelihood.max_abs_points, likelihood.total_weight
        )
        return np.where(is_positive, compute_gap(ratios * decrements, max_deltas, roundoff_errors), np.inf)


def _compute_max_log_ratio(likelihood: Likelihood, reference: np.ndarray, theta: np.ndarray) -> float:
    """Return the largest log(P0_ir / P_ir), from a pass over the data.

    A term with a negligible P0_ir is skipped. If its P_ir is smaller still, masking the term changes no digit
    of the DEL at either point, and can only raise the maximum.
    """
    max_log_ratio = 0.0
    for rows in likelihood.iter_row_slices(likelihood.population_count):
        at_reference = likelihood.compute_log_probabilities(reference, rows)
        at_theta = likelihood.compute_log_probabilities(theta, rows)
        is_significant = at_reference > _MIN_LOG_PROBABILITY
        log_ratios = np.subtract(at_reference, at_theta, out=np.zeros_like(at_theta), where=is_significant)
        max_log_ratio = np.maximum(max_log_ratio, log_ratios.max())  # Unlike max(), this propagates NaN.
    return float(max_log_ratio)
