"""The cells of the summary tables: the groups, their differences, and the differences of their percentiles.

The captions are in templates/summary.html.jinja.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.populations.confidence_limits import compute_min_sample_size
from drmcvx.report.comparisons import Comparison
from drmcvx.report.estimates import Estimates, is_bounded
from drmcvx.report.rounding import IntervalEstimate, format_proportion
from drmcvx.report.wording import Names, capitalize, format_percentile, format_pvalue
from drmcvx.utils.formatting import format_number
from drmcvx.utils.progress import show_progress

VERDICT_BY_DIRECTION = {1: "Higher", -1: "Lower", 0: "Different"}

MAX_AUC_DECIMALS = 2


class Cell(NamedTuple):
    """A table cell, with a `detail` in smaller type beneath its `text`.

    `is_unbounded` says that the detail is an interval for which the data cannot give a requested end.
    """

    text: str
    detail: str = ""
    is_bold: bool = False
    is_unbounded: bool = False


class Column(NamedTuple):
    """A table column. Text is aligned left, and numbers are aligned right."""

    heading: str
    cells: Sequence[Cell]
    is_text: bool = False


def build_group_table(estimates: Estimates) -> list[Column]:
    """Return a row for each group: its size, mean, quantiles, and proportions of zeros or censored values."""
    samples = estimates.samples
    heading = capitalize(estimates.analysis.names.group_noun)
    columns = [
        Column(heading, [Cell(str(label)) for label in samples.labels], is_text=True),
        Column("Count", [Cell(f"{size:,}") for size in samples.sizes]),
    ]
    if estimates.has_means:
        columns.append(Column("Mean", [_make_cell(mean) for mean in estimates.means.values()]))
    for p in estimates.quantiles:
        cells = [_make_quantile_cell(estimates, index, p) for index in range(len(samples))]
        columns.append(Column(capitalize(format_percentile(p)), cells))
    return columns + _build_proportion_columns(samples)


def _make_cell(estimate: IntervalEstimate, *, side: str = "both", signed: bool = False) -> Cell:
    """Return an estimate with its interval beneath it. The estimate is NaN only if censoring hides it."""
    if math.isnan(estimate.value):
        return Cell("", "censored")
    is_unbounded = not is_bounded(estimate, side)
    detail = estimate.format_interval(signed=signed) or ("too few data" if is_unbounded else "no range")
    return Cell(estimate.format_value(signed=signed), detail, is_unbounded=is_unbounded)


def _make_quantile_cell(estimates: Estimates, index: int, p: float) -> Cell:
    """Return the `p` quantile of one group. For one in a censored range, return that range."""
    estimate = estimates.quantiles[p].get(index)
    if estimate is None:
        return Cell("")
    if not math.isnan(estimate.value):
        return _make_cell(estimate, side=estimates.options.side)
    samples = estimates.samples
    low, high = samples.censoring.limits
    proportion_below = _compute_proportions(samples, samples.pooled == low)[index]
    proportion_above = _compute_proportions(samples, samples.pooled == high)[index]
    is_below = math.isinf(high) or (math.isfinite(low) and p - proportion_below < 1 - proportion_above - p)
    return Cell(f"≤ {format_number(low)}" if is_below else f"≥ {format_number(high)}", "censored")


def _compute_proportions(samples: Samples, row_mask: np.ndarray) -> np.ndarray:
    """Return the weighted proportion of each sample that lies in the rows of `row_mask`."""
    weights = 1.0 if samples.weights is None else samples.weights
    return samples.sum_by_sample(np.where(row_mask, weights, 0.0)) / samples.totals


def _build_proportion_columns(samples: Samples) -> list[Column]:
    """Return the proportions of zeros and of censored values, if the data have such values."""
    x = samples.pooled
    low, high = samples.censoring.limits
    mask_by_heading = {}
    zero_count = np.count_nonzero(x == 0) if samples.counts is None else samples.counts[x == 0].sum()
    # Repeated zeros at the minimum are shown even without `zeros=True`.
    if samples.censoring.zeros or (x.min() == 0 and zero_count > 1 and low < 0):
        mask_by_heading["Zeros"] = x == 0
    if math.isfinite(low):
        mask_by_heading[f"Censored ≤\N{NO-BREAK SPACE}{format_number(low)}"] = x == low
    if math.isfinite(high):
        mask_by_heading[f"Censored ≥\N{NO-BREAK SPACE}{format_number(high)}"] = x == high
    return [
        Column(heading, [Cell(format_proportion(value)) for value in _compute_proportions(samples, mask)])
        for heading, mask in mask_by_heading.items()
    ]


def list_required_sizes(estimates: Estimates) -> list[str]:
    """Return the sample size that each quantile with an unbounded interval needs, as "72 for the ..."."""
    options = estimates.options
    # Each end of an equal-tailed interval is a one-sided limit with half the error probability.
    is_two_sided = options.side == "both"
    sides = ["lower", "upper"] if is_two_sided else [options.side]
    one_sided_confidence = (1 + options.confidence) / 2 if is_two_sided else options.confidence
    names_by_size: dict[int, list[str]] = {}
    for p, estimate_by_index in estimates.quantiles.items():
        required_size = max(compute_min_sample_size(p, one_sided_confidence, side) for side in sides)
        if any(
            not is_bounded(estimate, options.side) and estimates.samples.sizes[index] < required_size
            for index, estimate in estimate_by_index.items()
        ):
            names_by_size.setdefault(required_size, []).append(f"the {format_percentile(p)}")
    return [f"{size:,} for {' or '.join(names)}" for size, names in names_by_size.items()]


def build_difference_table(estimates: Estimates, pairs: Sequence[Comparison]) -> list[Column]:
    """Return a row for each pair: the verdict of its test, the difference of its means, and its AUC."""
    level = estimates.options.level
    columns = [
        _build_pair_column(estimates.analysis.names, pairs),
        Column("Finding", [_make_verdict_cell(pair, level) for pair in pairs], is_text=True),
    ]
    if estimates.has_means:
        cells = [_make_difference_cell(estimates, pair, None) for pair in show_progress(pairs, "differences")]
        columns.append(Column("Mean difference", cells))
    if estimates.analysis.is_scalar:
        columns.append(Column("How often higher", [_make_auc_cell(pair.auc) for pair in pairs]))
    return columns


def build_percentile_difference_table(estimates: Estimates, pairs: Sequence[Comparison]) -> list[Column]:
    """Return a row for each pair, and a column for each probability that the groups of some pair share."""
    columns = [_build_pair_column(estimates.analysis.names, pairs)]
    for p in estimates.quantiles:
        cells = [
            _make_difference_cell(estimates, pair, p)
            if p in estimates.list_shared_probabilities(pair.first, pair.second)
            else Cell("")
            for pair in show_progress(pairs, "differences")
        ]
        if any(cell != Cell("") for cell in cells):
            columns.append(Column(f"{capitalize(format_percentile(p))} difference", cells))
    return columns


def _build_pair_column(names: Names, pairs: Iterable[Comparison]) -> Column:
    cells = [Cell(str(names.labels[pair.second]), f"against {names.labels[pair.first]}") for pair in pairs]
    return Column(capitalize(names.group_noun), cells, is_text=True)


def _make_difference_cell(estimates: Estimates, pair: Comparison, p: float | None) -> Cell:
    return _make_cell(estimates.estimate_difference(pair.first, pair.second, p), signed=True)


def _make_verdict_cell(pair: Comparison, level: float) -> Cell:
    if math.isnan(pair.pvalue):
        return Cell("Not tested")
    verdict = VERDICT_BY_DIRECTION[pair.direction] if pair.is_significant else "No clear difference"
    return Cell(verdict, format_pvalue(pair.pvalue, level), is_bold=pair.is_significant)


def _make_auc_cell(auc: IntervalEstimate) -> Cell:
    if math.isnan(auc.value):
        return Cell("")
    proportions = np.round([auc.low, auc.value, auc.high, 0.5], 9)  # Roundoff must not turn 1 into ">99%".
    if math.isnan(auc.low):
        return Cell(format_proportion(proportions[1]), "no range")
    # Add decimals until the interval has a visible width, and neither end looks like "no difference".
    for decimals in range(MAX_AUC_DECIMALS + 1):
        low, value, high, half = (format_proportion(x, decimals) for x in proportions)
        if low != high and half not in (low, high):
            break
    return Cell(value, low if low == high else f"{low} to {high}")
