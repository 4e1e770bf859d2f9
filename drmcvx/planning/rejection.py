"""The probability that a test rejects, given the noncentrality of its statistic.

For independent observations and a local alternative, the statistic R is noncentral chi-square (Theorem 2).
Two things change that.

* With design effects e_j, Rao and Scott's test refers R / sum e to F(nu, nu f), where f is the residual
  degrees of freedom and nu = (sum e)^2 / sum e^2. Under the alternative that ratio is noncentral F.
* Under a fixed alternative, the variance of R is v times the 4 lambda of a noncentral chi-square with
  noncentrality lambda. v exceeds 1 if, for example, the smaller sample has the longer tail. R is then taken
  to be v times a noncentral chi-square, with the noncentrality that leaves its mean unchanged.
"""

import numpy as np

from drmcvx.inference.rao_scott import compute_numerator_df

_MAX_DENOMINATOR_DF = 1e6
"""Above this, the F distribution equals its chi-square limit to six digits."""

_MIN_NONCENTRALITY = 1e-100
"""Lower bound on the noncentrality that is passed to SciPy. It is equivalent to zero."""

_MAX_STANDARD_DEVIATIONS = 10
"""A normal mean this far past the critical value gives a power of 1. SciPy's series is slow beyond it."""


def compute_rejection_probability(
    noncentrality: float | np.ndarray,
    effects: np.ndarray,
    level: float,
    residual_df: float,
    variance_ratio: float = 1.0,
) -> np.ndarray:
    """Return the power at each `noncentrality`, which is already divided by the mean of the `effects`."""
    from scipy import stats  # Slow to import.

    df = compute_numerator_df(effects)
    denominator_df = df * residual_df
    noncentrality = noncentrality * df / len(effects)
    scale = np.clip(variance_ratio, 1, 1 + noncentrality / df)
    rescaled = np.maximum((noncentrality + df) / scale - df, _MIN_NONCENTRALITY)

    if denominator_df > _MAX_DENOMINATOR_DF:
        critical_value = stats.chi2.isf(level, df)
        rescaled = np.minimum(rescaled, (np.sqrt(critical_value) + _MAX_STANDARD_DEVIATIONS) ** 2)
        power = stats.ncx2.sf(critical_value / scale, df, rescaled)
    else:
        critical_value = stats.f.isf(level, df, denominator_df)
        rescaled = np.minimum(rescaled, df * critical_value * _MAX_STANDARD_DEVIATIONS**2)
        power = stats.ncf.sf(critical_value / scale, df, denominator_df, rescaled)
    return np.where(noncentrality > 0, power, level)
