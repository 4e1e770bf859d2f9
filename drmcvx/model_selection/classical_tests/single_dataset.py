"""The classical tests of equal populations that the paper compares with DELR, on one data set.

Each test returns its result, or raises a `DRMError` with the reason why it does not apply. That error is
converted to a result of NaNs with a note, so that a table has a row for every test.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drmcvx.data.censoring import Censoring
from drmcvx.model_selection.classical_tests import rank_statistics
from drmcvx.model_selection.classical_tests.cox import compute_cox_statistic
from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf
from drmcvx.utils.distributions.t_and_f import compute_f_logsf
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import join_messages


@dataclass(frozen=True)
class ComparisonResult:
    """The result of one test. The two bounds on the log p-value are equal if it is exact."""

    statistic: float = math.nan
    df: float = math.nan
    log_pvalue_bounds: tuple[float, float] = (math.nan, math.nan)
    df_denominator: float = math.nan
    note: str = ""

    @classmethod
    def from_log_pvalue(
        cls,
        statistic: float,
        df: float,
        log_pvalue: float,
        *,
        df_denominator: float = math.nan,
        note: str = "",
    ) -> ComparisonResult:
        """Return the outcome of a test whose p-value is a single number, not a range."""
        return cls(statistic, df, (log_pvalue, log_pvalue), df_denominator, note)


class ComparisonData:
    """The samples to compare, with the `counts` of their rows and the censoring limits that they reach."""

    def __init__(
        self,
        samples: Sequence[np.ndarray],
        counts: Sequence[np.ndarray] | None = None,
        censoring: Censoring | None = None,
    ) -> None:
        self.samples = samples
        self.x = np.concatenate(samples)
        self.lengths = np.array([len(sample) for sample in samples])
        self.counts = np.ones(len(self.x)) if counts is None else np.concatenate(counts)
        self.censoring = (censoring or Censoring()).select_applicable(self.x)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The frequency of each distinct value in each sample, as a batch of size 1."""
        return rank_statistics.count_frequencies(self.x[None], self.lengths, self.counts)

    def run_test(self, title: str) -> ComparisonResult:
        """Run the test named `title`. If it does not apply, the outcome's note has the reason."""
        if self.x.ndim > 1:
            return ComparisonResult(note="The test is for scalar data, and these are vectors.")
        if self.x.min() == self.x.max():
            return ComparisonResult(note="All the values are the same.")
        try:
            with np.errstate(all="ignore"):  # An overflow is reported in the outcome.
                return CLASSICAL_TESTS[title](self)
        except DRMError as error:
            return ComparisonResult(note=error.message)


class AnovaResult(NamedTuple):
    """For each data set, the F statistic, and the sample `means` minus the grand mean."""

    f_statistic: np.ndarray
    means: np.ndarray


def compute_anova(x: np.ndarray, lengths: np.ndarray, counts: np.ndarray) -> AnovaResult:
    """Return the one-way analysis of variance of each row of `x`, which holds the concatenated samples."""
    x = x - x[:, :1]  # Shift the data to avoid cancellation in the means.
    starts = np.cumsum(lengths) - lengths
    sizes = np.add.reduceat(counts, starts)
    means = np.add.reduceat(x * counts, starts, axis=1) / sizes
    within = (x - np.repeat(means, lengths, axis=1)) ** 2 @ counts / (sizes.sum() - len(sizes))
    means -= means @ sizes[:, None] / sizes.sum()
    between = means**2 @ sizes / (len(sizes) - 1)
    return AnovaResult(np.where(np.isfinite(within), between / within, np.nan), means)


def _run_anova(data: ComparisonData) -> ComparisonResult:
    """Return the F test or, for two samples, the t test, whose statistic is the signed root of F."""
    if data.censoring.has_limits:
        raise DRMError("Some values are censored, so the means are not known.")
    if not any(np.ptp(sample) for sample in data.samples):
        raise DRMError("No sample varies, so there is no variance to compare the means with.")
    result = compute_anova(data.x[None], data.lengths, data.counts)
    f_statistic = result.f_statistic[0]
    if not math.isfinite(f_statistic):
        raise DRMError("The sums of squares overflow or vanish.", remedy="Rescale the data.")

    df_between = len(data.samples) - 1
    df_within = data.counts.sum() - len(data.samples)
    log_pvalue = compute_f_logsf(f_statistic, df_between, df_within)
    if df_between == 1:
        first, second = result.means[0]
        return ComparisonResult.from_log_pvalue(
            math.copysign(math.sqrt(f_statistic), first - second), df_within, log_pvalue
        )
    return ComparisonResult.from_log_pvalue(f_statistic, df_between, log_pvalue, df_denominator=df_within)


def _make_chi_square_result(statistic: float, data: ComparisonData, note: str) -> ComparisonResult:
    df = len(data.samples) - 1
    return ComparisonResult.from_log_pvalue(statistic, df, compute_chi_square_logsf(statistic, df), note=note)


def _run_kruskal_wallis(data: ComparisonData) -> ComparisonResult:
    note = "The values censored at a limit count as tied." if data.censoring.has_limits else ""
    return _make_chi_square_result(rank_statistics.compute_kruskal_wallis(data.frequencies)[0], data, note)


def _run_anderson_darling(data: ComparisonData) -> ComparisonResult:
    if data.censoring.has_limits:
        raise DRMError("Some values are censored, and the test's table is for complete samples.")
    if data.counts.sum() < max(rank_statistics.MIN_OBSERVATIONS, len(data.samples) + 1):
        raise DRMError("The test needs at least four observations, and a sample with more than one.")
    statistic = rank_statistics.compute_anderson_darling(data.frequencies)
    pvalue = rank_statistics.compute_anderson_darling_pvalue(statistic, len(data.samples))[0]
    if not math.isinf(pvalue):
        return ComparisonResult.from_log_pvalue(statistic[0], math.nan, math.log(pvalue))

    lowest, highest = rank_statistics.ANDERSON_DARLING_RANGE
    log_range = (-math.inf, math.log(lowest)) if pvalue < 0 else (math.log(highest), 0.0)
    note = f"The test's table gives p-values from {lowest} to {highest} only."
    return ComparisonResult(statistic[0], log_pvalue_bounds=log_range, note=note)


def _run_cox(data: ComparisonData) -> ComparisonResult:
    if data.x.min() <= 0:
        raise DRMError("The Cox model is for positive data, and some values are zero or negative.")
    statistic = compute_cox_statistic(data.frequencies, censored=data.censoring.above is not None)[0]
    if math.isnan(statistic):
        raise DRMError("The maximisation of the partial likelihood did not converge.")
    notes = []
    if data.censoring.below is not None:
        notes.append("The values censored below count as tied.")
    if _has_monotone_likelihood(data):
        notes.append("Some samples end before others begin, so this uses the partial likelihood's supremum.")
    return _make_chi_square_result(statistic, data, join_messages(notes))


def _has_monotone_likelihood(data: ComparisonData) -> bool:
    """Return whether some samples have all failed before others begin to, or one never fails."""
    ranges = sorted((sample.min(), sample.max()) for sample in data.samples)
    starts, ends = np.array(ranges).T
    _, upper_limit = data.censoring.limits
    return bool(starts[-1] == upper_limit or np.any(np.maximum.accumulate(ends)[:-1] < starts[1:]))


CLASSICAL_TESTS: dict[str, Callable[[ComparisonData], ComparisonResult]] = {
    "ANOVA": _run_anova,
    "Kruskal-Wallis": _run_kruskal_wallis,
    "Anderson-Darling": _run_anderson_darling,
    "Cox": _run_cox,
}


def run_classical_test(title: str, samples: Sequence[np.ndarray]) -> ComparisonResult:
    """Run the test named `title` on unweighted, uncensored samples."""
    return ComparisonData(samples).run_test(title)
