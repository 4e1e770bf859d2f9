"""The Kruskal-Wallis and Anderson-Darling statistics, computed from frequency tables.

SciPy's take no counts, and its Anderson-Darling takes one data set at a time, too slow for a simulation.
Here every function takes a stack of data sets, whose samples have the same sizes.
"""

import math

import numpy as np
from scipy import special

ANDERSON_DARLING_RANGE = 0.001, 0.25
"""The p-values that the table of Scholz and Stephens (1987) covers."""

TABLE_LEVELS = np.array([0.25, 0.1, 0.05, 0.025, 0.01, 0.005, 0.001])
# Their table 2: the coefficients of 1, m^(-1/2) and 1/m at each level.
CRITICAL_VALUE_COEFFICIENTS = np.array(
    [
        [0.675, 1.281, 1.645, 1.96, 2.326, 2.573, 3.085],
        [-0.245, 0.25, 0.678, 1.149, 1.822, 2.364, 3.615],
        [-0.105, -0.305, -0.362, -0.391, -0.396, -0.345, -0.154],
    ]
)

MIN_OBSERVATIONS = 4  # The variance of the Anderson-Darling statistic divides by n - 3.
MIN_VARIANCE = 1e-9  # A smaller variance is roundoff error, as when every sample has one observation.


def count_frequencies(x: np.ndarray, lengths: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
    """Return the frequency of each distinct value in each sample, with shape (data sets, samples, values).

    Each row of `x` is a data set, with samples of these `lengths` concatenated. Values are in ascending
    order, and a data set with fewer of them than another ends in columns of zeros.
    """
    order = np.argsort(x, axis=1)
    ordered = np.take_along_axis(x, order, axis=1)
    is_new_value = np.diff(ordered, axis=1, prepend=ordered[:, :1]) > 0
    value_index = np.cumsum(is_new_value, axis=1)
    sample_index = np.repeat(np.arange(len(lengths)), lengths)[order]
    data_set_index = np.arange(len(x))[:, None]

    n_samples = len(lengths)
    n_values = value_index.max() + 1
    shape = (len(x), n_samples, n_values)
    flat_indices = (data_set_index * n_samples + sample_index) * n_values + value_index
    weights = np.ones(x.size) if counts is None else counts[order].ravel()
    return np.bincount(flat_indices.ravel(), weights, minlength=math.prod(shape)).reshape(shape)


def compute_kruskal_wallis(frequencies: np.ndarray) -> np.ndarray:
    """Return H: n - 1 times the ratio of the midranks' between-sample to total sum of squares."""
    sizes = frequencies[0].sum(axis=1)
    n = sizes.sum()
    tie_counts = frequencies.sum(axis=1)
    centred_ranks = np.cumsum(tie_counts, axis=1) - (tie_counts + n) / 2
    rank_sums = (frequencies @ centred_ranks[:, :, None])[:, :, 0]
    between = rank_sums**2 @ (1 / sizes)
    return np.asarray((n - 1) * between / np.sum(tie_counts * centred_ranks**2, axis=1))


def compute_anderson_darling(frequencies: np.ndarray) -> np.ndarray:
    """Return (A^2 - m) / sd(A^2), where A^2 is the midrank statistic of Scholz and Stephens."""
    sizes = frequencies[0].sum(axis=1)
    n = sizes.sum()
    tie_counts = frequencies.sum(axis=1)
    below = np.cumsum(frequencies, axis=2) - frequencies / 2  # In each sample, with ties counting half.
    pooled_below = below.sum(axis=1)
    squared_deviations = (1 / sizes) @ (n * below - sizes[:, None] * pooled_below[:, None]) ** 2
    variance = np.where(tie_counts > 0, pooled_below * (n - pooled_below) - n * tie_counts / 4, 1.0)
    statistic = (n - 1) / n**2 * np.sum(tie_counts * squared_deviations / variance, axis=1)
    return np.asarray((statistic - (len(sizes) - 1)) / _compute_anderson_darling_sd(sizes))


def _compute_anderson_darling_sd(sizes: np.ndarray) -> float:
    """Return the standard deviation of A^2, by their equation 4 with its sums h and g in closed form."""
    n = float(sizes.sum())
    if n < MIN_OBSERVATIONS:
        return math.nan
    k = len(sizes)
    inverse_size_sum = np.sum(1 / sizes)
    h = special.digamma(n) + np.euler_gamma
    g = math.pi**2 / 6 - special.zeta(2, n) - 2 * h / n
    cubic = [
        (4 * g - 6) * (k - 1) + (10 - 6 * g) * inverse_size_sum,
        (2 * g - 4) * k**2 + 8 * h * k + (2 * g - 14 * h - 4) * inverse_size_sum - 8 * h + 4 * g - 6,
        (6 * h + 2 * g - 2) * k**2 + (4 * h - 4 * g + 6) * k + (2 * h - 6) * inverse_size_sum + 4 * h,
        (2 * h + 6) * k**2 - 4 * h * k,
    ]
    variance = np.polyval(cubic, n) / ((n - 1) * (n - 2) * (n - 3))
    return math.sqrt(variance) if variance > MIN_VARIANCE else math.nan


def compute_anderson_darling_pvalue(statistic: np.ndarray, population_count: int) -> np.ndarray:
    """Return the p-value by SciPy's interpolation of the table: a parabola through the log levels.

    Past the table's ends, the result is -inf for a smaller p-value and inf for a larger.
    """
    critical_values = (population_count - 1.0) ** np.array([0, -0.5, -1]) @ CRITICAL_VALUE_COEFFICIENTS
    parabola = np.polyfit(critical_values, np.log(TABLE_LEVELS), 2)
    pvalue = np.exp(np.polyval(parabola, np.clip(statistic, critical_values[0], critical_values[-1])))
    return np.select(
        [statistic < critical_values[0], statistic > critical_values[-1]], [np.inf, -np.inf], default=pvalue
    )
