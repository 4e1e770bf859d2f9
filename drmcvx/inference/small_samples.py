"""Bartlett's correction of a result, and the rule for when permutation must replace it.

The correction is one term of an expansion in 1 / n_k. It holds the level unless a sample is tiny, the factor
is far from 1, or ties leave the statistic few possible values. examples/small_samples.py measures
the level that the thresholds below give. All but separation are functions of the pooled data, so the
choice does not depend on the statistic.
"""

from dataclasses import replace

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.resampling.small_permutation import (
    compute_log_pvalue_floor,
    compute_permutation_pvalue,
    count_affordable_permutations,
)
from drmcvx.inference.result import TestResult, replace_pvalue
from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf
from drmcvx.utils.type_aliases import Seed

OBSERVATIONS_PER_PARAMETER = 10  # The paper trusts the chi-square distribution from n_k = 10 q d.
MIN_SAMPLE_SIZE = 10
MIN_TOTAL_SIZE = 30
MIN_EXPECTED_COUNT = 5  # Of values other than the most frequent one, in the smallest sample.
ACCURATE_FACTORS = (0.95, 1.3)  # Outside this range, permutation is used if it is quick.
USABLE_FACTORS = (0.9, 1.4)  # Outside this range, permutation is used at any cost.
MAX_MEAN_ERROR = 0.2  # Of the corrected statistic, in standard deviations. It takes a level of 0.05 to 0.075.
MIN_QUICK_PERMUTATIONS = 1_000


def meets_size_rule(sizes: np.ndarray, df: int, term_count: int) -> bool:
    """Return whether every sample meets the paper's rule for the chi-square distribution."""
    return bool(sizes.min() >= OBSERVATIONS_PER_PARAMETER * df * term_count)


def needs_permutation(
    factors: np.ndarray, sizes: np.ndarray, value_counts: np.ndarray, term_count: int, *, separated: bool
) -> bool:
    """Return whether the test that all these samples are equal needs permutation.

    `factors` has the Bartlett factor of each degree, or NaN for none. `value_counts` has the pooled count of
    each distinct value.
    """
    # The next term of the expansion is about (factor - 1) / n_k of the mean. It matters if df is large.
    df = (len(sizes) - 1) * term_count
    mean_error = np.abs(factors - 1).max() * np.mean(1 / sizes) * np.sqrt(df / 2)
    if not _is_within(factors, USABLE_FACTORS) or mean_error > MAX_MEAN_ERROR:
        return True
    if count_affordable_permutations(len(sizes), len(value_counts), term_count) < MIN_QUICK_PERMUTATIONS:
        return False
    is_small = sizes.min() < MIN_SAMPLE_SIZE or sizes.sum() < MIN_TOTAL_SIZE or is_sparse(sizes, value_counts)
    return bool(separated or is_small or not _is_within(factors, ACCURATE_FACTORS))


def is_sparse(sizes: np.ndarray, value_counts: np.ndarray) -> bool:
    """Return whether the smallest sample expects few values other than the most frequent one."""
    if value_counts.max() == 1:
        return False
    return bool(sizes.min() * (1 - value_counts.max() / value_counts.sum()) <= MIN_EXPECTED_COUNT)


def _is_within(factors: np.ndarray, limits: tuple[float, float]) -> bool:
    return bool(np.all((limits[0] <= factors) & (factors <= limits[1])))


def apply_bartlett_factor(result: TestResult[FitRecord], factor: float) -> TestResult[FitRecord]:
    """Return `result` with the p-value of its statistic divided by `factor`."""
    description = f"chi-square, after dividing by the Bartlett factor {factor:.6g}"
    log_pvalue = compute_chi_square_logsf(result.statistic / factor, result.df)
    return replace_pvalue(drop_size_note(result), "bartlett", log_pvalue, description, bartlett_factor=factor)


def drop_size_note(result: TestResult[FitRecord]) -> TestResult[FitRecord]:
    """Return `result` without the note that its samples are small for the chi-square distribution."""
    return replace(result, _notes=tuple(note for note in result._notes if note.kind != "small-sample"))


def finish_equality_test(
    result: TestResult[FitRecord], factors: np.ndarray, rng: Seed
) -> TestResult[FitRecord]:
    """Return the default test that all the populations are equal, given `result` corrected by `factors`."""
    model = result.fit.model
    sizes = np.array(model.samples.sizes)
    value_counts = count_values(model.samples.pooled, model.samples.counts)
    term_count = max(len(model.basis), len(factors))
    if needs_permutation(factors, sizes, value_counts, term_count, separated=result.fit.separated):
        pvalue = compute_permutation_pvalue(model, rng)
        return replace_pvalue(
            drop_size_note(result),
            "permutation",
            pvalue.log_pvalue,
            pvalue.description,
            pvalue_se=pvalue.standard_error,
            n_resamples=pvalue.permutation_count,
            bartlett_factor=None,
        )
    log_floor = compute_log_pvalue_floor(sizes)
    if result.log_pvalue >= log_floor:
        return result
    description = "the smallest that permutation allows"
    return replace_pvalue(result, "permutation", log_floor, description, bartlett_factor=None)


def count_values(values: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
    """Return how often each distinct value occurs among `values`, whose rows may have `counts`."""
    axis = 0 if values.ndim > 1 else None
    if counts is None:
        return np.unique(values, return_counts=True, axis=axis)[1]
    return np.bincount(np.unique(values, return_inverse=True, axis=axis)[1], counts)
