"""The Jacobian of a convex function by finite differences, with an error bound.

For a convex f and any step t, every subgradient g at x obeys

    (f(x) - f(x - t e_j)) / t  <=  g_j  <=  (f(x + t e_j) - f(x)) / t.

Extrapolating each side from t and 2 t closes that bracket where f is smooth. At a kink it stays open, and
the error is reported as large: a vector taken from the middle of each bracket need not be a subgradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

STEP_FACTORS = np.geomspace(1, 1e-7, 8)
"""The step is reduced by these factors while the truncation error exceeds the roundoff error."""

RELATIVE_TOLERANCE = 1e-10
"""The step is not reduced once the error is this small relative to the derivative."""

NOISE_FACTOR = 10
"""An error within this multiple of the roundoff cannot be reduced, as a shorter step has more roundoff."""

ASYMMETRY_FACTOR = 10
"""Where f is smooth, two central differences are closer than the bracket's width by more than this factor."""

type Function = Callable[[np.ndarray], np.ndarray]


class JacobianEstimate(NamedTuple):
    """Finite-difference derivatives, each with a bound on its error."""

    derivative: np.ndarray
    error_bound: np.ndarray


def estimate_jacobian(
    function: Function, x: np.ndarray, steps: np.ndarray, roundoff_error: np.ndarray
) -> JacobianEstimate:
    """Return the Jacobian of `function` at `x` and its error, each with shape (values, len(x)).

    `steps` is the longest step along each axis, and `roundoff_error` the error of each value. The function is
    NaN outside its domain.
    """
    value = function(x)
    with np.errstate(all="ignore"):
        columns = [
            _estimate_partial_derivative(
                function, x, j, value=value, step=steps[j], roundoff_error=roundoff_error
            )
            for j in range(len(x))
        ]
    derivative = np.array([column.derivative for column in columns])
    error_bound = np.array([column.error_bound for column in columns])
    return JacobianEstimate(derivative.T, error_bound.T)


def _estimate_partial_derivative(
    function: Function, x: np.ndarray, j: int, *, value: np.ndarray, step: float, roundoff_error: np.ndarray
) -> JacobianEstimate:
    """Return the derivative in ``x[j]`` of each entry of the function, from the step with the least error."""
    axis = np.zeros(len(x))
    axis[j] = 1.0
    derivative = np.zeros(len(value), x.dtype)
    error_bound = np.full(len(value), np.inf)
    low = np.full(len(value), -np.inf)
    high = np.full(len(value), np.inf)
    for factor in STEP_FACTORS:
        t = 2.0 ** np.floor(np.log2(factor * step))  # A power of two adds to x without roundoff.
        far_left, left, right, far_right = (
            (function(x + k * t * axis) - value) / (k * t) for k in (-2, -1, 1, 2)
        )
        central = (left + right) / 2
        far_central = (far_left + far_right) / 2
        estimate = central + (central - far_central) / 3  # This is Richardson's extrapolation.
        noise = (roundoff_error + np.finfo(x.dtype).eps * np.abs(estimate * x[j])) / t
        low = np.fmax(low, left - noise)
        high = np.fmin(high, right + noise)

        # The error has three parts. The first is the width of the bracket once each side is extrapolated.
        error = np.abs((2 * right - far_right) - (2 * left - far_left))
        # A kink between the steps can close the bracket by chance, but it leaves the bracket asymmetric.
        asymmetry = np.abs(central - far_central)
        error += np.where(asymmetry > np.abs(right - left) / ASYMMETRY_FACTOR, asymmetry, 0.0)
        # Last, the estimate may lie outside the tightest bracket of all the steps so far.
        error += np.abs(estimate - np.clip(estimate, low, high))

        is_better = error + noise < error_bound
        derivative[is_better] = estimate[is_better]
        error_bound[is_better] = (error + noise)[is_better]
        converged = error_bound <= NOISE_FACTOR * noise + RELATIVE_TOLERANCE * np.abs(derivative)
        if np.all(converged | np.isnan(value)):
            break
    return JacobianEstimate(derivative, error_bound)
