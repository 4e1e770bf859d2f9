"""A change of variable x(t) that maps the real line onto the support of a density.

    the whole line       x = median + spread sinh(t)
    above a bound        x = low + exp(t)
    below a bound        x = high - exp(-t)
    between two bounds   x = low + (high - low) / (1 + exp(-t))

A tail that decays as a power of x, and a pole at a bound, both become exponentials in t. Quadrature in t then
reaches the end of either in a few panels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

MAX_ABS_X = 1e140
"""The integration limit in |x|, so that x squared does not overflow."""

MAX_ABS_T = 2.0**14
"""The integration limit in |t| towards a bound. It covers a pole as strong as x ** -0.998."""

_LINEARITY_TESTS = ((1.0, 1e-9), (2.0**24, 1e-6))
"""Pairs of a distance from a bound, in units of the minimum distance, and the tolerance for a slope there.

SciPy divides x by a scale, which loses a small distance to the bound in roundoff error. So the second test
uses a larger distance.
"""


@dataclass(frozen=True)
class VariableTransform:
    """The change of variable for a distribution on [low, high], with this `median` and `spread`."""

    low: float
    high: float
    median: float
    spread: float

    @property
    def is_bounded_below(self) -> bool:
        return self.low > -np.inf

    @property
    def is_bounded_above(self) -> bool:
        return self.high < np.inf

    def to_x(self, t: np.ndarray) -> np.ndarray:
        """Return x(t)."""
        if self.is_bounded_below and self.is_bounded_above:
            # Measuring from the nearer bound preserves the precision of a small distance to it.
            distance = (self.high - self.low) * expit(-np.abs(t))
            return np.where(t < 0, self.low + distance, self.high - distance)
        if self.is_bounded_below:
            return self.low + np.exp(t)
        if self.is_bounded_above:
            return self.high - np.exp(-t)
        return self.median + self.spread * np.sinh(t)

    def to_t(self, x: np.ndarray) -> np.ndarray:
        """Return t(x), the inverse of `to_x`."""
        if self.is_bounded_below and self.is_bounded_above:
            return np.log(x - self.low) - np.log(self.high - x)
        if self.is_bounded_below:
            return np.log(x - self.low)
        if self.is_bounded_above:
            return -np.log(self.high - x)
        return np.arcsinh((x - self.median) / self.spread)

    def compute_log_jacobian(self, t: np.ndarray) -> np.ndarray:
        """Return log dx/dt, which turns a log density in x into one in t."""
        if self.is_bounded_below and self.is_bounded_above:
            return np.log(self.high - self.low) + log_expit(t) + log_expit(-t)
        if self.is_bounded_below:
            return t
        if self.is_bounded_above:
            return -t
        return np.log(self.spread / 2) + np.logaddexp(t, -t)

    def compute_t_range(self) -> tuple[float, float]:
        """Return the lower and upper limits of integration in t."""
        min_t = -MAX_ABS_T if self.is_bounded_below else float(self.to_t(np.array(-MAX_ABS_X)))
        max_t = MAX_ABS_T if self.is_bounded_above else float(self.to_t(np.array(MAX_ABS_X)))
        return min_t, max_t

    def compute_interior(self) -> tuple[float, float]:
        """Return the minimum and maximum x that are distinguishable from the bounds in floating point."""
        min_x = self.low + _compute_min_distance(self.low) if self.is_bounded_below else -np.inf
        max_x = self.high - _compute_min_distance(self.high) if self.is_bounded_above else np.inf
        return min_x, max_x


def _compute_min_distance(bound: float) -> float:
    """Return a few units in the last place of `bound`. Near zero, 1 / distance must be safe to square."""
    return max(4 * np.spacing(abs(bound)), 1 / MAX_ABS_X)


class _Endpoint(NamedTuple):
    """The last `x` at which a function is called, and its `slope` in t there, if that is constant."""

    x: float
    slope: np.ndarray | None


class ExtrapolatedFunction:
    """A function of x, as a function of t that is extrapolated where x rounds to a bound.

    The largest float below 1 is 1 - 1e-16, and beta(0.5, 0.5) has 1e-8 of its mass in that gap. Near a bound
    the logarithm of a power is linear in t, so it is extrapolated linearly. A function that is not linear
    there is NaN in the gap. The result has one row for each value of the function.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], transform: VariableTransform) -> None:
        self.function = function
        self.transform = transform
        min_x, max_x = transform.compute_interior()
        self._lower = self._find_endpoint(transform.low, min_x)
        self._upper = self._find_endpoint(transform.high, max_x)

    def _find_endpoint(self, bound: float, nearest: float) -> _Endpoint:
        """Compare the slopes between three points near `bound`, of which `nearest` is the closest."""
        if np.isinf(bound):
            return _Endpoint(nearest, None)
        for distance, tolerance in _LINEARITY_TESTS:
            x = bound + (nearest - bound) * distance * np.array([1.0, 4.0, 16.0])
            with np.errstate(all="ignore"):
                slopes = np.diff(np.atleast_2d(self.function(x))) / np.diff(self.transform.to_t(x))
                near_slope, far_slope = slopes.T
                if (np.abs(near_slope - far_slope) <= tolerance * (1 + np.abs(near_slope))).all():
                    return _Endpoint(x[0], np.where(np.abs(near_slope) < tolerance, 0.0, near_slope))
        return _Endpoint(nearest, None)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        requested_x = self.transform.to_x(t)
        x = requested_x.clip(self._lower.x, self._upper.x)
        rows = np.atleast_2d(self.function(x))
        for endpoint, side_mask in (
            (self._lower, x <= self.transform.median),
            (self._upper, x > self.transform.median),
        ):
            if endpoint.slope is None:
                rows[:, side_mask & (x != requested_x)] = np.nan
            else:
                # Where x was not clipped, this only corrects its roundoff error.
                t_offsets = t[side_mask] - self.transform.to_t(x[side_mask])
                rows[:, side_mask] += np.outer(endpoint.slope, t_offsets)
        return rows
