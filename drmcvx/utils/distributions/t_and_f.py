"""The t and F distributions, for statistics whose variance is estimated on finitely many degrees of freedom.

That number is `residual_df`. It is infinite for independent observations, where they become the normal
and the chi-square.
"""

import math

import numpy as np
from scipy import special

from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf
from drmcvx.utils.validation import check_probability

MIN_DIRECT_TAIL = 1e-280
"""A smaller F tail probability is close to underflow, so its series is summed instead of using SciPy."""

_SERIES_DECAY = 50
"""The series is summed until its terms have fallen by exp(-50), which is far below roundoff error."""


def compute_two_sided_critical_value(confidence: float, residual_df: float = math.inf) -> float:
    """Return how many standard errors on each side of an estimate give an interval of this `confidence`.

    >>> [round(compute_two_sided_critical_value(0.95, df), 3) for df in (math.inf, 10)]
    [1.96, 2.228]
    """
    tail = (1 - check_probability("confidence", confidence)) / 2
    if residual_df == math.inf:
        return -float(special.ndtri(tail))
    return -float(special.stdtrit(residual_df, tail))


def compute_f_logsf(statistic: float, df: float, df_denominator: float) -> float:
    """Return log P(F >= `statistic`), at full precision even where the probability underflows."""
    tail = float(special.fdtrc(df, df_denominator, statistic))
    if tail > MIN_DIRECT_TAIL:
        return math.log(tail)
    if statistic == math.inf:
        return -math.inf
    x = df_denominator / (df_denominator + df * statistic)
    return _compute_log_incomplete_beta(x, df_denominator / 2, df / 2)


def _compute_log_incomplete_beta(x: float, a: float, b: float) -> float:
    """Return log I_x(a, b), for an x in the lower tail of the beta distribution, from the series

    I_x(a, b) = x^a (1 - x)^b / (a B(a, b)) * (1 + sum_{n >= 0} prod_{j <= n} x (a + b + j) / (a + 1 + j)).
    """
    largest_ratio = x * max(1.0, (a + b) / (a + 1))  # This bounds each term over the one before.
    j = np.arange(math.ceil(_SERIES_DECAY / (1 - largest_ratio)))
    series = np.cumprod((a + b + j) / (a + 1 + j) * x).sum()
    log_factor = a * math.log(x) + b * math.log1p(-x) - math.log(a) - special.betaln(a, b)
    return float(log_factor + np.log1p(series))


def compute_wald_logsf(statistic: float, df: int, residual_df: float) -> float:
    """Return the log p-value of a quadratic form in an inverse covariance, of dimension `df`.

    Its distribution is chi-square or, if the covariance is estimated on `residual_df` degrees of freedom,
    Hotelling's T^2, which is a multiple of F.
    """
    if residual_df == math.inf:
        return compute_chi_square_logsf(statistic, df)
    df_denominator = residual_df - df + 1
    return compute_f_logsf(statistic * df_denominator / (df * residual_df), df, df_denominator)
