"""Likelihood intervals for one quantile, and for the difference of two, under a density ratio model.

The statistic is a step function of a quantile's value, so both searches run over the ranks of the distinct
observations.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from drmcvx.estimation.bracket import compute_bracket
from drmcvx.estimation.populations import confidence_limits
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.inference.profile_scores import MAX_SCORE, Profile
from drmcvx.inference.quantile_bounds import compute_miss_probability, get_effective_size
from drmcvx.inference.statistics import compute_lr_statistic
from drmcvx.language.hypothesis import make_linear_hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.quantities import Quantity
from drmcvx.solving.moments.support import get_support
from drmcvx.utils.progress import show_progress

MAX_SECANT_STEPS = 8
"""The number of secant guesses at the rank of an end, after which the search bisects."""

MAX_SKEWNESS = 1.0
"""The skewness of a Poisson count with mean 1. Above it, an expansion in the skewness is inaccurate."""

MAX_CALIBRATIONS = 4
"""The number of updates of the critical value of a difference, whose design effect depends on the end."""

_OFFSET = 1e-9
"""The relative distance beyond the end of a difference at which its test is calibrated."""


class RankedQuantile:
    """A quantile at the free fit, with its `rank` among the `values`, which are the distinct observations."""

    def __init__(self, profile: Profile, quantile: Quantity) -> None:
        self.model = profile.model
        (self.k,) = quantile.populations
        self.p = quantile.argument or 0.0
        self.values = get_support(self.model).x
        populations = Populations(profile.fit)
        self.steps = populations.get_pooled_distribution(self.k)
        self.rank = int(self.steps.locate(np.array(self.p))[0])
        self.estimate = float(populations.quantile(self.model.samples.labels[self.k], self.p))

    def get_tested_value(self, rank: int) -> float:
        """Return the value of that `rank`. A limit of detection is tested just inside the measured range."""
        low, high = self.model.samples.censoring.limits
        return float(np.clip(self.values[rank], np.nextafter(low, high), np.nextafter(high, low)))

    def is_supported(self, sign: int, error_rate: float) -> bool:
        """Return whether the sample is large enough for an upper bound, or a lower one if `sign` is -1."""
        return compute_miss_probability(self.model, self.k, self.p, sign) <= error_rate

    def is_unbounded_at(self, rank: int, sign: int, error_rate: float) -> bool:
        """Return whether a search that ends at `rank` stopped only because no value is measured beyond it."""
        if rank != (len(self.values) - 1 if sign > 0 else 0):
            return False
        is_censored = self.values[rank] == self.model.samples.censoring.limits[sign > 0]
        return is_censored or not self.is_supported(sign, error_rate)


class QuantileSearch:
    """Finds the ends for one quantile."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.quantile = RankedQuantile(profile, *profile.make_statement(0.0).referenced_quantities)
        self.estimate = self.quantile.estimate
        self.size = profile.model.samples.sizes[self.quantile.k]
        self.cdf_se = math.sqrt(self.quantile.p * (1 - self.quantile.p) / self.size)

    def find_end(self, sign: int, confidence: float, side: str) -> float:
        """Return the upper end if `sign` is 1, and the lower end if it is -1."""
        quantile = self.quantile
        if not quantile.is_supported(sign, 1 - confidence):
            return sign * math.inf  # The test does not reject values beyond all the observations.
        critical = confidence_limits.compute_critical_value(confidence, side)
        if side != "both":
            critical -= sign * self._estimate_skewness() / 6
        # With a confidence under about one half, a one-sided limit lies on the far side of the estimate.
        rank = self._find_last_accepted(sign if critical >= 0 else -sign, abs(critical))
        if quantile.is_unbounded_at(rank, sign, confidence_limits.get_error_rate(confidence, side)):
            return sign * math.inf
        return float(quantile.values[rank]) if side == "both" else self._correct_for_continuity(rank, sign)

    def _estimate_skewness(self) -> float:
        """Return the skewness of the count of observations below the quantile.

        It is (1 - 2p) / sqrt(n p (1 - p)), times (2D - 1) / sqrt(D) for a design effect D, as for a negative
        binomial count. It shifts the mean of the signed normal score by a sixth as much, as in
        Barndorff-Nielsen's r*. The shifts at the two ends of a two-sided interval cancel.
        """
        p = self.quantile.p
        effective_size = get_effective_size(self.profile.model, self.quantile.k, min(p, 1 - p))
        design_effect = max(self.size / effective_size, 1.0)
        skewness = (1 - 2 * p) / (self.size * self.cdf_se)
        skewness *= (2 * design_effect - 1) / math.sqrt(design_effect)
        return float(np.clip(skewness, -MAX_SKEWNESS, MAX_SKEWNESS))

    def _correct_for_continuity(self, rank: int, sign: int) -> float:
        """Return the midpoint of the last accepted observation, of that `rank`, and the first rejected."""
        values = self.quantile.values
        is_measured = self.profile.model.samples.censoring.is_observed(values[[rank]])[0]
        if not is_measured or not 0 <= rank + sign < len(values):
            return float(values[rank])
        return float(values[rank] + (values[rank + sign] - values[rank]) / 2)

    def _find_last_accepted(self, sign: int, critical: float) -> int:
        """Return the last rank with a normal score of at most `critical`, going up if `sign` is 1."""
        quantile = self.quantile
        cumulative = quantile.steps.cumulative
        inside = quantile.rank
        outside = len(cumulative) if sign > 0 else -1
        level = quantile.p + sign * critical * self.cdf_se  # A guess at the fitted CDF at the end.
        for attempt in show_progress(range(len(cumulative) + 1), "interval", total=0):
            if abs(outside - inside) == 1:
                break
            guess = cumulative.searchsorted(level) if attempt < MAX_SECANT_STEPS else (inside + outside) // 2
            rank = int(np.clip(guess, min(inside, outside) + 1, max(inside, outside) - 1))
            score = self.profile.evaluate(quantile.get_tested_value(rank)).score
            if score <= critical:
                inside = rank
            else:
                outside = rank
            # Except for extreme scores, the score is almost proportional to the fitted CDF less p.
            cdf_value = cumulative[rank - 1] if sign > 0 else cumulative[rank]
            level = quantile.p + (cdf_value - quantile.p) * critical / np.clip(score, 0.1, 10)
        return inside


class DifferenceSearch:
    """Finds the ends for the difference of two quantiles.

    Let R(i, j) be the statistic of the null ``first <= x_i and second >= x_j``. The upper end for
    ``second - first`` is the largest x_j - x_i for which R(i, j) is at most the critical value. R falls in i
    and rises in j, so one fit rules out a whole range of i, and branch and bound finds that maximum. That
    costs about as much as one test of the difference, and a root search would need many tests.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        coefficients = profile.row.matrix[0, profile.model.parameters.size :]
        self._columns = {1: int(coefficients.argmax()), -1: int(coefficients.argmin())}
        self._quantiles = {
            sign: RankedQuantile(profile, profile.quantities[column])
            for sign, column in self._columns.items()
        }
        self.values = self._quantiles[1].values
        self.estimate = self._quantiles[1].estimate - self._quantiles[-1].estimate
        self._get_statistic = cache(self._compute_statistic)

    def find_end(self, sign: int, confidence: float, side: str) -> float:
        """Return the upper end if `sign` is 1, and the lower end if it is -1."""
        critical = confidence_limits.compute_critical_value(confidence, side)
        if critical < 0:  # With a confidence under one half, a limit lies on the far side of the estimate.
            return self.find_end(-sign, 1 - confidence, side)
        error_rate = confidence_limits.get_error_rate(confidence, side)
        threshold = critical**2
        end = sign * self._maximise_difference(sign, threshold, error_rate)
        for _ in range(MAX_CALIBRATIONS):
            if math.isinf(end):
                break
            # The test just beyond the end gives the ratio of the statistic to the squared normal score.
            point = self.profile.evaluate(end + sign * _OFFSET * float(np.ptp(self.values)))
            if not 0 < point.score < MAX_SCORE or math.isinf(point.statistic):
                break
            previous_end = end
            threshold = point.statistic * (critical / point.score) ** 2
            end = sign * self._maximise_difference(sign, threshold, error_rate)
            if end == previous_end:
                break
        return end + 0.0  # Adding zero turns -0.0 into 0.0.

    def _maximise_difference(self, sign: int, threshold: float, error_rate: float) -> float:
        """Return the largest value of `sign` times the difference with a statistic of at most `threshold`."""
        x = self.values
        first, second = self._quantiles[-sign], self._quantiles[sign]

        def is_accepted(i: int, j: int) -> bool:
            return self._get_statistic(sign, i, j) <= threshold

        min_i = find_last_true(lambda i: is_accepted(i, 0), first.rank, 0)
        max_j = find_last_true(lambda j: is_accepted(len(x) - 1, j), second.rank, len(x) - 1)
        if first.is_unbounded_at(min_i, -1, error_rate) or second.is_unbounded_at(max_j, 1, error_rate):
            return math.inf

        best = x[second.rank] - x[first.rank]
        guess = (min_i + first.rank) // 2
        stack = [(guess + 1, len(x) - 1), (min_i, guess - 1), (guess, guess)]
        while stack:
            low, high = stack.pop()
            high = min(high, np.count_nonzero(x[max_j] - x > best) - 1)
            if low > high:
                continue
            j = int(np.searchsorted(x - x[low], best, side="right"))  # The first rank that improves on best.
            if not is_accepted(high, j):
                continue
            if low == high:
                best = x[find_last_true(partial(is_accepted, low), j, max_j)] - x[low]
            else:
                middle = (low + high) // 2
                halves = [(low, middle), (middle + 1, high)]
                stack += halves if high < guess else halves[::-1]  # The half nearer to guess comes first.
        return float(best)

    def _compute_statistic(self, sign: int, i: int, j: int) -> float:
        """Return the certified lower bound on R(i, j). If `sign` is -1, the two quantiles swap roles."""
        profile = self.profile
        width = profile.row.matrix.shape[1]
        first, second = (profile.model.parameters.size + self._columns[each] for each in (-sign, sign))
        matrix = np.eye(width)[[first, second]] * [[-1.0], [1.0]]
        bounds = [-self._quantiles[-sign].get_tested_value(i), self._quantiles[sign].get_tested_value(j)]
        inequalities = ConstraintRows(matrix, np.array(bounds), (profile.name,) * 2)
        null = make_linear_hypothesis(
            profile.name,
            MomentConstraints(profile.quantities, ConstraintRows.make_empty(width), inequalities),
        )
        relaxation = compute_bracket(profile.model, null, profile.options, searching=True, local=False)
        return compute_lr_statistic(profile.fit, relaxation.bound)


def find_last_true(predicate: Callable[[int], bool], start: int, stop: int) -> int:
    """Return the last integer from `start` to `stop` that meets a monotone `predicate`, which `start` meets.

    This is an exponential search, so it evaluates no integer much farther from `start` than the result.

    >>> find_last_true(lambda i: i > 3, 20, 0), find_last_true(lambda i: True, 2, 9)
    (4, 9)
    """
    direction = 1 if stop >= start else -1
    step = 1
    while step <= abs(stop - start) and predicate(start + direction * step):
        start += direction * step
        step *= 4
    remaining = range(1, min(step - 1, abs(stop - start)) + 1)
    return start + direction * bisect_left(
        remaining, True, key=lambda k: not predicate(start + direction * k)
    )
