"""A line search for a concave function, by bracketing and bisection on its directional derivative.

Backtracking converges slowly when an outlier makes the Hessian change rapidly along the step. Bracketing
locates that change within one search.
"""

import math
from collections.abc import Callable

_WOLFE_FRACTION = 0.1  # The strong Wolfe condition: |derivative| is below this fraction of the initial one.
_EXPANSION_FACTOR = 2.5  # The step length grows by this factor until it is past the maximum.
_CONTRACTION_FACTOR = 4  # The step length shrinks by this factor until it is short of the maximum.
_MIN_BRACKET_WIDTH = 1e-14  # A bracket of this relative width contains few doubles.
_MAX_TRIALS = 100  # Enough to shrink a step by sixty powers of ten.


def run_line_search(
    derivative_at: Callable[[float], float], initial_derivative: float, *, shorten: bool
) -> float:
    """Return a step length at which the function has increased and the strong Wolfe condition holds.

    The length is below 1 if `shorten`, and above 1 otherwise.
    """
    # The maximum lies between `low` and `high`. At `low` the function has increased by at least `increase`.
    low = 0.0 if shorten else 1.0
    high = 1.0 if shorten else math.inf
    increase = 0.0 if shorten else _WOLFE_FRACTION * initial_derivative
    for _ in range(_MAX_TRIALS):
        length = _choose_trial_length(low, high)
        derivative = derivative_at(length)
        min_increase = increase + derivative * (length - low)  # By concavity, the derivative only decreases.
        if derivative > 0:
            low = length
            increase = min_increase
        else:
            high = length
        satisfies_wolfe = abs(derivative) < _WOLFE_FRACTION * initial_derivative
        if (satisfies_wolfe and min_increase >= 0) or high - low < _MIN_BRACKET_WIDTH * low:
            break
    return length


def _choose_trial_length(low: float, high: float) -> float:
    if high == math.inf:
        return _EXPANSION_FACTOR * low
    if low == 0:
        return high / _CONTRACTION_FACTOR
    return (low + high) / 2
