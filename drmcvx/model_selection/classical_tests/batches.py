"""The classical tests, vectorised over a batch of data sets."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from drmcvx.model_selection.classical_tests.cox import compute_cox_statistic
from drmcvx.model_selection.classical_tests.rank_statistics import (
    compute_anderson_darling,
    compute_anderson_darling_pvalue,
    compute_kruskal_wallis,
    count_frequencies,
)
from drmcvx.model_selection.classical_tests.single_dataset import CLASSICAL_TESTS, compute_anova

TITLES = {title.lower(): title for title in CLASSICAL_TESTS}
"""The title of each test, by the name that `simulate` takes."""


def run_classical_test_batch(name: str, x: np.ndarray, sizes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistic and the p-value of each row of `x`, which holds the concatenated samples.

    Both are NaN where the test does not apply. An Anderson-Darling p-value is -inf below its table, and inf
    above it.
    """
    statistic = np.full(len(x), np.nan)
    pvalue = np.full(len(x), np.nan)
    applicable = _is_applicable(name, x, sizes)
    if applicable.any():
        with np.errstate(all="ignore"):  # An overflow gives NaN, which the study counts.
            statistic[applicable], pvalue[applicable] = _compute_statistics(
                name, x[applicable], np.array(sizes)
            )
    failed = ~np.isfinite(statistic)
    statistic[failed] = np.nan
    pvalue[failed] = np.nan
    return statistic, pvalue


def _is_applicable(name: str, x: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Return whether the test applies to each row of `x`."""
    applicable = np.isfinite(x).all(axis=1) & _is_nonconstant(x)
    if name == "cox":
        applicable &= x.min(axis=1) > 0
    if name == "anova":
        samples = np.split(x, np.cumsum(sizes)[:-1], axis=1)
        applicable &= np.any([_is_nonconstant(sample) for sample in samples], axis=0)
    return applicable


def _is_nonconstant(x: np.ndarray) -> np.ndarray:
    return x.max(axis=1) > x.min(axis=1)


def _compute_statistics(name: str, x: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    df = len(sizes) - 1
    if name == "anova":
        statistic = compute_anova(x, sizes, np.ones(x.shape[1])).f_statistic
        return statistic, special.fdtrc(df, x.shape[1] - len(sizes), statistic)
    frequencies = count_frequencies(x, sizes)
    if name == "anderson-darling":
        statistic = compute_anderson_darling(frequencies)
        return statistic, compute_anderson_darling_pvalue(statistic, len(sizes))
    statistic = compute_cox_statistic(frequencies) if name == "cox" else compute_kruskal_wallis(frequencies)
    return statistic, special.chdtrc(df, statistic)
