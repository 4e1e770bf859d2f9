"""Empirical likelihood intervals: the values t that the default test of ``function == t`` accepts.

    the function                   how an end is found
    means and CDF values           Brent's method on the calibrated statistic
    one quantile                   bisection over the order statistics, by the exact binomial tail
    several quantiles              branch and bound over their order statistics

An end that the samples are too small to support is infinite.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from drmcvx.estimation.populations import confidence_limits
from drmcvx.inference.empirical.calibration import Calibration, compute_log_binomial_tail
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.likelihood.model import Model
from drmcvx.solving.empirical.quantiles import MAX_SPLITS, minimize_divergence
from drmcvx.solving.moments.branch_and_bound import find_best_box
from drmcvx.solving.moments.quantiles import Box, QuantileRange
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option

PRECISION = 1e-9
"""The accuracy of an end, in standard errors. The certificates' tolerance of 1e-8 supports no more."""

MAX_SCORE = 1e3
"""This stands in for an infinite score, since Brent's method needs finite values."""

GROWTH = 1.5
"""The factor by which a step from the estimate grows until it passes the end."""


class IntervalEstimate(NamedTuple):
    """An estimate with the `ends` (low, high) of its interval."""

    estimate: float
    ends: tuple[float, float]


def compute_empirical_interval(
    model: Model, statement: MomentConstraints, confidence: float, side: str, options: Options
) -> IntervalEstimate:
    """Return the interval for the left side less the right side of the one equality in `statement`."""
    statement.check_kinds()
    calibration = Calibration(model, statement)
    critical = confidence_limits.compute_critical_value(confidence, side, calibration.denominator_df)

    search: _LinearSearch | _QuantileSearch
    if statement.referenced_quantities[0].kind == "quantile":
        if options.solver is not None:
            raise DRMError(
                "With no basis named, an interval for quantiles comes from order statistics.",
                remedy="Leave out " + format_option("solver") + ".",
            )
        search = _QuantileSearch(calibration, statement)
    else:
        search = _LinearSearch(calibration, statement, options)
    low = -math.inf if side == "upper" else search.find_end(-1, critical)
    high = math.inf if side == "lower" else search.find_end(1, critical)
    offset = float(statement.equalities.rhs[0])
    return IntervalEstimate(search.estimate - offset, (low - offset, high - offset))


def _get_coefficients(statement: MomentConstraints) -> np.ndarray:
    row = statement.equalities.matrix[0, statement.size :]
    return np.asarray(row[row != 0])


class _LinearSearch:
    """Finds the ends for a linear function of means and CDF values."""

    def __init__(self, calibration: Calibration, statement: MomentConstraints, options: Options) -> None:
        self.calibration = calibration
        self.linear_constraints = statement
        self.options = options
        coefficients = _get_coefficients(statement)
        self.estimate = float(coefficients @ calibration.covariance.estimates)
        self.error = math.sqrt(coefficients @ calibration.covariance.matrix @ coefficients)
        self.compute_score = cache(self._compute_score)
        self.coefficients = coefficients

    def _get_range(self, critical: float) -> tuple[float, float]:
        """Return the values beyond which the test always rejects at this `critical` score."""
        calibration = self.calibration
        if not calibration.has_mean:  # Each CDF value lies between 0 and 1.
            return float(self.coefficients.clip(max=0).sum()), float(self.coefficients.clip(min=0).sum())
        if calibration.sign_statistic <= critical**2:
            return -math.inf, math.inf
        (sample,) = calibration.sorted_samples.values()
        lowest, highest = sorted(self.coefficients[0] * sample.values[[0, -1]])
        return float(lowest), float(highest)

    def _compute_score(self, t: float) -> float:
        """Return the square root of the calibrated statistic of ``function == t``."""
        if t == self.estimate:
            return 0.0
        null = replace(
            self.linear_constraints, equalities=replace(self.linear_constraints.equalities, rhs=np.array([t]))
        )
        return min(math.sqrt(self.calibration.compute_statistic(null, self.options)), MAX_SCORE)

    def find_end(self, sign: int, critical: float) -> float:
        """Return the upper end if `sign` is 1. With a negative `critical` it lies below the estimate."""
        if critical < 0:
            return self.find_end(-sign, -critical)
        lowest, highest = self._get_range(critical)
        inner = self.estimate
        step = sign * critical * self.error
        while True:
            outer = min(max(self.estimate + step, lowest), highest)
            if outer == inner:
                return inner
            if self.calibration.has_mean and abs(outer - self.estimate) / self.error < critical - PRECISION:
                return outer  # The range has cut Wald's interval short.
            excess = self.compute_score(outer) - critical
            if abs(excess) <= PRECISION:  # Wald's statistic is the smaller one here.
                return outer
            if excess > 0:
                break
            inner = outer
            step *= GROWTH
        end = optimize.brentq(
            lambda t: self.compute_score(t) - critical, inner, outer, xtol=PRECISION * self.error
        )
        return float(end)


class _QuantileSearch:
    """Finds the ends for a linear function of quantiles. Each is a combination of order statistics."""

    def __init__(self, calibration: Calibration, statement: MomentConstraints) -> None:
        self.calibration = calibration
        self.quantiles = statement.referenced_quantities
        self.coefficients: list[float] = _get_coefficients(statement).tolist()
        self.samples = calibration.effective_samples
        self.limits = calibration.model.samples.censoring.limits
        estimates = calibration.covariance.estimates
        is_censored = np.isin(estimates, self.limits).any()
        self.estimate = math.nan if is_censored else float(self.coefficients @ estimates)

    def find_end(self, sign: int, critical: float) -> float:
        """Return the upper end if `sign` is 1, and the lower end if it is -1."""
        directions = [sign if coefficient > 0 else -sign for coefficient in self.coefficients]
        if len(self.quantiles) == 1:
            values = [self._find_order_statistic(directions[0], critical)]
        elif critical < 0:
            return self.find_end(-sign, -critical)
        else:
            values = self._search_order_statistics(directions, critical)
        return self._combine(values, directions)

    def _combine(self, values: Sequence[float], directions: Sequence[int]) -> float:
        """Return the function at these `values`. A censored one may be anywhere beyond its limit."""
        total = 0.0
        for value, direction, coefficient in zip(values, directions, self.coefficients, strict=True):
            is_censored = value == self.limits[direction > 0]
            total += coefficient * (direction * math.inf if is_censored else value)
        return total

    def _find_order_statistic(self, direction: int, critical: float) -> float:
        """Return the last observation that the exact binomial test accepts, going up if `direction` is 1."""
        (quantile,) = self.quantiles
        sample = self.samples[quantile.populations[0]]
        p = quantile.argument or 0.0
        log_level = float(special.log_ndtr(-critical)) + PRECISION  # A tail equal to the level rejects.

        def is_rejected(passed_count: int) -> bool:
            """Return whether the quantile cannot lie beyond so many distinct values, in that direction."""
            if direction > 0:
                share, expected = sample.cumulative[passed_count], p
            else:
                share, expected = 1 - sample.cumulative[-1 - passed_count], 1 - p
            return compute_log_binomial_tail(share * sample.size, sample.size, expected) <= log_level

        count = bisect.bisect_left(range(len(sample.values) + 1), True, key=is_rejected)
        if count > len(sample.values):
            return direction * math.inf
        return float(sample.values[::direction][count - 1])

    def _search_order_statistics(self, directions: Sequence[int], critical: float) -> list[float]:
        """Return the values of the quantiles, each pushed in its direction, at the end of the interval."""
        calibration = self.calibration
        budget = critical**2 * calibration.correlation_effect
        candidates = {
            each: np.union1d(self.samples[each.populations[0]].values, [direction * math.inf])
            for each, direction in zip(self.quantiles, directions, strict=True)
        }

        def get_corner(box: Box) -> list[float]:
            return [
                each.high if direction > 0 else each.low
                for each, direction in zip(box, directions, strict=True)
            ]

        def bound_box(box: Box) -> float:
            if minimize_divergence(self.samples, box, calibration.divergence) > budget:
                return -math.inf
            return sign * self._combine(get_corner(box), directions)

        def split_box(box: Box) -> list[Box] | None:
            corner = [
                QuantileRange(each.quantile, value, value)
                for each, value in zip(box, get_corner(box), strict=True)
            ]
            if bound_box(tuple(corner)) > -math.inf:
                return None
            ranks = [candidates[each.quantile].searchsorted([each.low, each.high]) for each in box]
            j = int(np.argmax([high - low for low, high in ranks]))
            middle = ranks[j].sum() // 2
            values = candidates[box[j].quantile]
            halves = [
                box[j]._replace(high=float(values[middle])),
                box[j]._replace(low=float(values[middle + 1])),
            ]
            return [(*box[:j], half, *box[j + 1 :]) for half in halves]

        sign = directions[0] if self.coefficients[0] > 0 else -directions[0]
        whole = tuple(
            QuantileRange(each, float(values[0]), float(values[-1])) for each, values in candidates.items()
        )
        box, _ = find_best_box(whole, split_box, bound_box, MAX_SPLITS)
        assert box is not None  # The estimate is always accepted.
        return get_corner(box)
