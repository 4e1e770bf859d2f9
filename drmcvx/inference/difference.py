"""Classification of the difference that a test of equality detects: level, spread or shape.

Let R_j be the statistic of degree j. The term z changes the location of a population, z**2 changes its scale,
and the higher powers change its shape. So the full statistic R_D has the parts

    level: R_1        spread: R_2 - R_1        shape: R_D - R_2,

which under the null are independent chi-squares. The kind is the part with the smallest p-value. With zeros
or censored values, R_1 begins with the G-test of their proportions, and that is a part of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from drmcvx.data.samples import Samples
from drmcvx.inference.result import DegreeTest
from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf


class _CumulativeStatistic(NamedTuple):
    """The statistic up to and including one `kind` of difference, with its df and its mean under the null."""

    kind: str
    statistic: float
    df: int
    mean: float


def classify_difference(samples: Samples, tests: Sequence[DegreeTest]) -> str:
    """Return the kind of difference with the most evidence, given the `tests` of the degrees from 1 to D."""
    cumulative_statistics = _compute_class_statistics(samples, tests[0].divisor)
    last_of_each_kind = [*tests[:2], *tests[2:][-1:]]
    for kind, test in zip(("level", "spread", "shape"), last_of_each_kind, strict=False):
        cumulative_statistics.append(
            _CumulativeStatistic(kind, test.statistic, test.df, test.divisor * test.df)
        )

    log_pvalues = {}
    previous = _CumulativeStatistic("", 0.0, 0, 0.0)
    for current in cumulative_statistics:
        df = current.df - previous.df
        increment = current.statistic - previous.statistic
        if current.mean > previous.mean:  # Clusters inflate each part by a factor of its own.
            increment *= df / (current.mean - previous.mean)
        log_pvalues[current.kind] = compute_chi_square_logsf(increment, df)
        previous = current
    return min(log_pvalues, key=log_pvalues.__getitem__)


def _compute_class_statistics(samples: Samples, divisor: float) -> list[_CumulativeStatistic]:
    """Return the G-test of the zeros, and then that of the zeros and censored values, as the data allow."""
    censoring = samples.censoring
    classes = [
        ~is_observed for is_observed in censoring.indicators(samples.pooled).values()
    ]  # The zeros come first.
    class_counts = {}
    if censoring.zeros:
        class_counts["zeros"] = 1
    if censoring.has_limits:
        class_counts["censoring"] = len(classes)
    cumulative_statistics = []
    for kind, count in class_counts.items():
        df = (len(samples) - 1) * count
        cumulative_statistics.append(
            _CumulativeStatistic(kind, _compute_g_statistic(samples, classes[:count]), df, divisor * df)
        )
    return cumulative_statistics


def _compute_g_statistic(samples: Samples, classes: list[np.ndarray]) -> float:
    """Return 2 sum observed log(observed / expected), in the table of the `classes` and the other rows."""
    is_unclassified = ~np.any(classes, axis=0)
    weights = 1.0 if samples.weights is None else samples.weights
    observed = np.array(
        [samples.sum_by_sample(np.where(rows, weights, 0.0)) for rows in [*classes, is_unclassified]]
    )
    expected = np.outer(observed.sum(axis=1), observed.sum(axis=0)) / observed.sum()
    return float(2 * special.rel_entr(observed, expected).sum())
