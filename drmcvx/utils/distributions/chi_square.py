"""The chi-square log survival function, accurate in the far tail."""

import math

import numpy as np
from scipy import special

MIN_DIRECT_TAIL = 1e-300
"""A smaller tail probability is close to underflow, so its series is summed in logarithms instead."""


def compute_chi_square_logsf(statistic: float, df: int) -> float:
    """Return log P(chi-square with `df` degrees of freedom >= `statistic`).

    With no degrees of freedom, all the mass is at 0.

    >>> compute_chi_square_logsf(4000.0, df=2)
    -2000.0
    """
    if statistic <= 0:
        return 0.0
    if statistic == math.inf or df == 0:
        return -math.inf
    tail = float(special.chdtrc(df, statistic))
    if tail > MIN_DIRECT_TAIL:
        return math.log(tail)

    # With h half the statistic, the tail is the sum of exp(-h) h^j / j! over j = df/2 - 1, df/2 - 2, ...
    # down to 0 or 1/2. For odd df, the tail with one degree of freedom is added.
    half = statistic / 2
    powers = df / 2 - 1 - np.arange(df // 2)
    log_terms = list(powers * math.log(half) - half - special.gammaln(powers + 1))
    if df % 2 == 1:
        log_terms.append(math.log(2) + special.log_ndtr(-math.sqrt(statistic)))
    return float(np.logaddexp.reduce(log_terms))
