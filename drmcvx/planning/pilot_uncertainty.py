"""The sampling error of a pilot study, as a distribution of the true noncentrality over the estimated one.

A pilot's statistic has a mean of about q + lambda, where lambda is its true noncentrality. A plan that treats
the fitted populations as exact thus overestimates lambda by q. Subtracting q is not enough: the result is
often negative, and the power lost to an overestimate exceeds that gained from an underestimate.

So the power is averaged over the lambda that are consistent with the pilot. Their density is the noncentral F
likelihood of the pilot's statistic, with a flat prior on sqrt(lambda). For q = 1 this is the usual predictive
power, or assurance. The denominator of F carries the error of the pilot's variances and design effect.

If the user states the shift, only that denominator is uncertain.
"""

import math
from typing import NamedTuple

import numpy as np

from drmcvx.inference.rao_scott import compute_numerator_df

RANGE_CONFIDENCE = 0.9
"""The probability that the range of a sample size contains the size for the true populations."""

_QUANTILE_COUNT = 256
_GRID_SIZE = 1_000
_TAIL_PROBABILITY = 1e-6
_GRID_MARGIN = 6.0
"""The grid of sqrt(lambda) extends this many standard deviations past the values that could be the mode."""

_MAX_PARAMETER = 1e6
"""Cap on the statistic and on the degrees of freedom. There the error changes a size by less than 0.5%, and
beyond it SciPy's noncentral F density is slow."""

_RANGE_TAIL_PROBABILITY = (1 - RANGE_CONFIDENCE) / 2
_PROBABILITIES = (np.arange(_QUANTILE_COUNT) + 0.5) / _QUANTILE_COUNT


class RateMultipliers(NamedTuple):
    """The distribution of the true noncentrality divided by that of the plan's populations.

    Attributes
    ----------
    values : ndarray
        Equally probable values, in ascending order.
    limits : tuple of float, or None
        The interval with probability `RANGE_CONFIDENCE`. None if the populations are not estimated.
    """

    values: np.ndarray
    limits: tuple[float, float] | None = None


EXACT = RateMultipliers(np.ones(1))


def compute_variance_multipliers(residual_df: float) -> RateMultipliers:
    """Return the multipliers for a stated shift, whose variance the pilot estimates on `residual_df`."""
    from scipy import stats  # Slow to import.

    distribution = stats.chi2(residual_df, scale=1 / residual_df)
    low, high = distribution.ppf([_RANGE_TAIL_PROBABILITY, 1 - _RANGE_TAIL_PROBABILITY])
    return RateMultipliers(distribution.ppf(_PROBABILITIES), (float(low), float(high)))


def compute_effect_multipliers(
    statistic: float, effects: np.ndarray, residual_df: float, planned_statistic: float
) -> RateMultipliers:
    """Return the multipliers for an alternative that the pilot estimates.

    Parameters
    ----------
    statistic : float
        The pilot's DELR statistic for the null.
    effects : ndarray, shape (q,)
        Its design effects, which are estimated on `residual_df` degrees of freedom.
    planned_statistic : float
        The noncentrality of the plan's alternative at the pilot's sizes, which the result multiplies.
    """
    from scipy import stats  # Slow to import.

    df = compute_numerator_df(effects)
    denominator_df = min(df * residual_df, _MAX_PARAMETER)
    observed = min(df * statistic / effects.sum(), _MAX_PARAMETER)

    variance_limits = stats.chi2.ppf([_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY], denominator_df)
    low, high = np.sqrt(observed * variance_limits / denominator_df)
    edges = np.linspace(
        max(low - math.sqrt(df) - _GRID_MARGIN, 0), high + math.sqrt(df) + _GRID_MARGIN, _GRID_SIZE + 1
    )
    midpoints = (edges[:-1] + edges[1:]) / 2
    # Far below its degrees of freedom the statistic's density underflows, and the posterior barely changes.
    ratio = max(observed / df, stats.f.ppf(_TAIL_PROBABILITY, df, denominator_df))
    cumulative = np.append(0, np.cumsum(stats.ncf.pdf(ratio, df, denominator_df, midpoints**2)))

    def compute_quantiles(probabilities: np.ndarray) -> np.ndarray:
        noncentralities = np.interp(probabilities * cumulative[-1], cumulative, edges) ** 2
        return np.asarray(noncentralities / observed * statistic / planned_statistic)

    low, high = compute_quantiles(np.array([_RANGE_TAIL_PROBABILITY, 1 - _RANGE_TAIL_PROBABILITY]))
    # The lower limit is zero if the pilot does not exclude lambda = 0.
    if stats.f.sf(ratio, df, denominator_df) > _RANGE_TAIL_PROBABILITY:
        low = 0.0
    return RateMultipliers(compute_quantiles(_PROBABILITIES), (float(low), float(high)))
