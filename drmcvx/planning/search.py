"""The inverses of a power function: the sample sizes, or the multiple of a shift, for a target power."""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from drmcvx.planning import specification
from drmcvx.planning.alternative import MAX_NULL_DISTANCE
from drmcvx.planning.pilot_uncertainty import RateMultipliers
from drmcvx.planning.power_function import PowerFunction
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.validation import check_probability

_POWER_TOLERANCE = 1e-11
"""A power within this tolerance of the target is accepted."""

_MAX_SCALE_RATIO = 1e4
"""A detectable shift is sought up to this multiple of Theorem 2's."""

_MAX_BRACKET_STEPS = 30
"""The search for a scale that reaches the target power doubles or bisects at most this many times."""


def check_target_power(power: float, level: float) -> float:
    """Return `power` if it is a probability above `level`, and otherwise raise."""
    if check_probability("power", power) <= level:
        raise DRMError(
            format_option("power") + " must be above the level, " + f"{level}; got {power}.",
            remedy="A test has that power with no data.",
        )
    return float(power)


def find_total(function: PowerFunction, power: float) -> int | None:
    """Return the smallest n that reaches `power` in exactly the plan's proportions, or None if none does."""
    proportions = function.plan.proportions

    def reaches_target(total: int) -> bool:
        return function.compute_power(total * proportions) >= power - _POWER_TOLERANCE

    high = function.min_total if function.approximation == "fixed" else len(proportions)
    low = high - 1
    while not reaches_target(high):
        if high >= specification.MAX_TOTAL_SIZE:
            return None
        low, high = high, min(2 * high, specification.MAX_TOTAL_SIZE)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reaches_target(middle) else (middle, high)
    return high


def require_total(function: PowerFunction, power: float) -> int:
    """Return `find_total`, and raise with the reason if no study reaches `power`."""
    alternative = function.alternative
    if function.approximation == "local" or (
        alternative.shift.any() and function.rate <= MAX_NULL_DISTANCE**2
    ):
        alternative.require_detectable()
    total = find_total(function, power)
    if total is None:
        raise DRMError(
            "The alternative is so close to the null that it needs more than "
            f"{specification.MAX_TOTAL_SIZE:.0e} observations.",
            remedy="Check its units against the basis.",
        )
    return total


def find_integer_sizes(function: PowerFunction, power: float, total: int) -> np.ndarray:
    """Return integer sample sizes that reach `power`, given the `total` that does in the exact proportions.

    Rounding the sizes can lower the power. Before the total is raised, the samples with the largest
    derivative of the noncentrality are rounded up.
    """
    proportions = function.plan.proportions
    derivatives = function.compute_rate(proportions).proportion_derivatives
    while True:
        for priority in (None, derivatives):
            sizes = function.sampling.split_total(total, proportions, priority)
            if function.compute_power(sizes) >= power - _POWER_TOLERANCE:
                return sizes
        total += 1


def find_total_range(function: PowerFunction, power: float) -> tuple[float, float] | None:
    """Return the n for each limit of the pilot's noncentrality, or None if there is no pilot.

    A limit at which no study reaches `power` gives infinity.
    """
    if function.multipliers.limits is None:
        return None
    largest, smallest = (
        find_total(replace(function, multipliers=RateMultipliers(np.array([limit]))), power) or math.inf
        for limit in function.multipliers.limits
    )
    return smallest, largest


def find_local_scale(function: PowerFunction, sizes: np.ndarray, power: float) -> float:
    """Return the multiple of the shift at which the local power `function` reaches `power`."""
    # The shift may have any units. Scaled to a norm of 1, its square cannot underflow.
    shift_norm = np.abs(function.alternative.shift).max()
    unit_noncentrality = sizes.sum() * function.scale_shift(1 / shift_norm).rate

    def compute_excess_power(log_noncentrality: float) -> float:
        return function.compute_limiting_power(math.exp(log_noncentrality), sizes) - power

    log_noncentrality = optimize.brentq(compute_excess_power, -100, 100, xtol=1e-14)
    return float(math.sqrt(math.exp(log_noncentrality) / unit_noncentrality) / shift_norm)


def find_fixed_scale(function: PowerFunction, sizes: np.ndarray, power: float, start: float) -> float:
    """Return the multiple of the shift at which `function` reaches `power`, searching from `start`."""

    def compute_excess_power(scale: float) -> float:
        return function.scale_shift(scale).compute_power(sizes) - power

    low = 0.0
    high = start
    invalid_scale = _MAX_SCALE_RATIO * start  # Lowered where the populations do not exist or do not overlap.
    for _ in range(_MAX_BRACKET_STEPS):
        try:
            with np.errstate(over="ignore"):  # A trial scale may be far too large.
                excess_power = compute_excess_power(high)
        except DRMError:
            invalid_scale = high
        else:
            if excess_power >= 0:
                return float(optimize.brentq(compute_excess_power, low, high, xtol=1e-7 * high))
            low = high
        high = min(2 * high, (low + invalid_scale) / 2)
    raise DRMError(
        f"No multiple of the direction has power {power:g} with "
        + format_option("n", round(sizes.sum()))
        + ".",
        remedy="Raise " + format_option("n") + ", or choose another direction.",
    )
