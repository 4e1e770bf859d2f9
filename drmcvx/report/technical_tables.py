"""The tables of the technical section: the sample statistics, and the tests beside the classical tests."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.utils.formatting import Table, count_significant_digits, format_number, format_pvalue

if TYPE_CHECKING:
    import pandas as pd


def build_sample_table(samples: Samples) -> Table:
    """Return each sample's own statistics. Vector data have a row for each of their columns."""
    is_vector = samples.dimension > 1
    variables = [f"x{j + 1}" for j in range(samples.dimension)]
    if is_vector and samples.columns:
        variables = [f"{name} ({column})" for name, column in zip(variables, samples.columns, strict=True)]

    rows = []
    for k, (label, sample) in enumerate(samples.items()):
        sample_rows = slice(samples.bounds[k], samples.bounds[k + 1])
        weights = np.ones(len(sample)) if samples.weights is None else samples.weights[sample_rows]
        for variable, x in zip(variables, sample.reshape(len(sample), -1).T, strict=True):
            names = [str(label), variable] if is_vector else [str(label)]
            statistics = _format_statistics(samples, x, weights, samples.sizes[k])
            rows.append([*names, f"{samples.sizes[k]:,}", *statistics])
    label_headings = ["population", "column"] if is_vector else ["population"]
    header = [*label_headings, "n", "mean", "std. dev.", "minimum", "median", "maximum"]
    return Table(header, rows, labels=len(label_headings))


def _format_statistics(samples: Samples, x: np.ndarray, weights: np.ndarray, size: int) -> list[str]:
    """Return the mean, standard deviation, minimum, median and maximum. Censoring hides the first two."""
    mean = math.nan if samples.censoring.has_limits else np.average(x, weights=weights)
    root_mean_square = np.hypot.reduce((x - mean) * np.sqrt(weights / weights.sum()))  # This cannot overflow.
    deviation = root_mean_square * math.sqrt(size / (size - 1)) if size > 1 else math.nan
    median = float(np.quantile(x, 0.5, weights=weights, method="inverted_cdf"))  # As in `Fit.quantile`.
    low, high = samples.censoring.limits

    def format_value(value: float) -> str:
        text = format_number(value, count_significant_digits(value, deviation))
        if value == low:
            return f"≤ {text}"
        return f"≥ {text}" if value == high else text

    return [format_value(mean), format_number(deviation), *map(format_value, (x.min(), median, x.max()))]


def build_test_table(comparison: pd.DataFrame) -> Table:
    """Return the result of `DRM.compare`, without the tests that do not apply."""
    rows = []
    for row in comparison.itertuples():
        df = ", ".join(f"{value:.10g}" for value in (row.df, row.df_denominator) if not math.isnan(value))
        pvalue = _format_pvalue_cell(row, adjusted=False)
        if pvalue != "n/a" or not math.isnan(row.statistic):
            rows.append([row.test, row.statistic, df, pvalue])
    return Table(["test", "statistic", "df", "p-value"], rows, labels=1)


def build_pvalue_table(comparison: pd.DataFrame, *, adjusted: bool) -> Table:
    """Return the p-values with a row for each pair and a column for each test, as in the paper."""
    pvalues_by_pair: dict[tuple[str, str], list[str]] = {}
    for row in comparison.itertuples():
        pair = (str(row.first), str(row.second))
        pvalues_by_pair.setdefault(pair, []).append(_format_pvalue_cell(row, adjusted=adjusted))
    header = ["first", "second", *dict.fromkeys(comparison["test"])]
    rows = [[*pair, *pvalues] for pair, pvalues in pvalues_by_pair.items()]
    return Table(header, rows, labels=2)


def build_pairwise_table(pairs: pd.DataFrame) -> Table:
    """Return the tests in the result of `DRM.pairwise`."""
    rows = []
    for row in pairs.itertuples():
        pvalue = format_pvalue(row.pvalue, row.log_pvalue)
        adjusted = format_pvalue(row.adjusted_pvalue, row.log_adjusted_pvalue)
        rows.append([str(row.first), str(row.second), row.statistic, row.df, pvalue, adjusted, row.auc])
    header = ["first", "second", "statistic", "df", "p-value", "adjusted", "AUC"]
    return Table(header, rows, labels=2)


def _format_pvalue_cell(row: Any, *, adjusted: bool) -> str:
    """Return the p-value in a row of `DRM.compare` or, if only a bound on it is known, that bound."""
    if adjusted:
        return row.adjusted_bound or format_pvalue(row.adjusted_pvalue, row.log_adjusted_pvalue)
    return row.bound or format_pvalue(row.pvalue, row.log_pvalue)


def drop_empty_columns(table: Table) -> Table:
    """Return `table` without the numeric columns that have no values."""
    indices = [
        index
        for index in range(len(table.header))
        if index < table.labels or any(format_number(row[index]) not in ("", "n/a") for row in table.rows)
    ]
    header = [table.header[index] for index in indices]
    return Table(header, [[row[index] for index in indices] for row in table.rows], table.labels)
