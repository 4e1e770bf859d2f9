"""The tolerances that several modules share, and the comparison of a duality gap with the user's `tol`."""

import numpy as np

type Real = float | np.ndarray
"""A scalar, or an array with one entry for each problem of a batch."""

EPSILON = float(np.finfo(float).eps)
EXTENDED_EPSILON = float(np.finfo(np.longdouble).eps)

TINY = 1e-300
"""Added to a denominator that may be zero."""

DEFAULT_TOLERANCE = 1e-8
"""The default of `tol`: the largest duality gap to accept."""

LOCAL_DECREMENT = 1e-4
"""Below this Newton decrement, an iterate is close enough to the maximum to justify a costly check."""

LOSS_ROUNDOFF_FACTOR = 20
"""The roundoff error of a sum over the data, in machine epsilons for each unit of weight."""

_MAX_TOLERANCE_PER_WEIGHT = 100 * EPSILON


def is_within_tolerance(gap: Real, tol: float, total_weight: Real, roundoff_error: Real) -> np.ndarray:
    """Return whether each duality `gap` is small enough to accept. A NaN is not."""
    return np.less_equal(gap, compute_effective_tolerance(tol, total_weight, roundoff_error))


def compute_effective_tolerance(tol: float, total_weight: Real, roundoff_error: Real) -> np.ndarray:
    """Return the largest gap to accept: `tol`, unless the DEL's `roundoff_error` makes that unattainable.

    Every gap includes the roundoff error, so twice that error is then accepted, up to a limit in proportion
    to the `total_weight` of the data.
    """
    return np.maximum(tol, np.minimum(2 * roundoff_error, _MAX_TOLERANCE_PER_WEIGHT * total_weight))
