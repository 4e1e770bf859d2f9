"""Checks for means, totals and targets among the observations.

A summary is recognised by its label, or by its value: it equals a statistic of other rows to the last
written digit. A match counts only if it is precise, that is, if that digit is small relative to the spread of
the rows. The precision of independent matches multiplies, and bounds the rate of false rejections.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from drmcvx.data.cell_text import fold_text, format_option_and_flag, quote_cell
from drmcvx.data.check_policy import CheckKind
from drmcvx.data.columns import list_unused_columns
from drmcvx.data.observations import Observations
from drmcvx.data.options import TableOptions
from drmcvx.data.table import PREVIEW_ROWS, Table, format_cell

MIN_SUMMARIZED_ROWS = 3
MAX_FOOTER_ROWS = 6
MAX_RELATIVE_PRECISION = 1e-3  # For a footer under every sample.
MAX_GROUP_RELATIVE_PRECISION = 1e-2  # For a small group, which few clean tables have.
MAX_SINGLE_RELATIVE_PRECISION = 1e-5  # For a footer under some samples only.
MIN_MARGIN_COUNT = 20  # Smaller counts add up by chance.

_SUMMARY_WORDS = frozenset(
    [
        *("total", "totals", "grand total", "subtotal", "sum", "mean", "average", "avg", "median"),
        *("std", "stdev", "std dev", "summe", "gesamt", "mittelwert", "moyenne"),
    ]
)


def check_summary_rows(observations: Observations, options: TableOptions) -> None:
    """Reject a row or a group that summarizes other rows."""
    if not options.checks.is_enabled(CheckKind.SUMMARY_ROW):
        return
    with np.errstate(all="ignore"):
        _check_summary_groups(observations, options)
        _check_row_labels(observations, options)
        if observations.counts is None:
            _check_footers(observations, options)
        else:
            _check_count_margin(observations, observations.counts, options)


@np.errstate(all="ignore")
def check_summary_column(table: Table, samples: Mapping[int, np.ndarray], options: TableOptions) -> None:
    """Reject a wide table whose last column is the mean or the sum of the others."""
    *other_columns, last_column = sorted(samples)
    last = samples[last_column][:PREVIEW_ROWS]
    others = np.column_stack([samples[column][:PREVIEW_ROWS] for column in other_columns])
    is_complete = ~np.isnan(last + others.sum(axis=1))
    last, others = last[is_complete], others[is_complete]
    if len(other_columns) < 2 or len(last) < MIN_SUMMARIZED_ROWS:
        return
    step = _get_resolution(np.append(last, others))
    is_precise = min(1.0, step / np.ptp(others)) ** len(last) < MAX_SINGLE_RELATIVE_PRECISION
    errors = [np.abs(last - summary).max() for summary in (others.mean(axis=1), others.sum(axis=1))]
    if is_precise and min(errors) <= 0.501 * step:
        options.checks.reject(
            CheckKind.SUMMARY_ROW,
            f"Column {table.quote_name(last_column)} is the mean or the total of the others.",
            _format_omit_remedy(table.names[last_column]),
        )


def _format_omit_remedy(label: object) -> str:
    return "Exclude it with " + format_option_and_flag("omit", str(label)) + "."


def _is_summary_word(text: str) -> bool:
    return fold_text(text).rstrip(":.") in _SUMMARY_WORDS


def _get_resolution(values: np.ndarray) -> float:
    """Return the unit of the last decimal digit that any of `values` has, up to 12 significant digits."""
    digit_counts = [
        len(np.format_float_positional(x, 12, fractional=False, trim="-").partition(".")[2]) for x in values
    ]
    return 10.0 ** -max(digit_counts)


class _Statistics(NamedTuple):
    """The statistics of a block of values that a summary row may hold."""

    size: int
    total: float
    deviation: float
    resolution: float
    order_statistics: tuple[float, ...]

    @classmethod
    def from_values(cls, values: np.ndarray) -> _Statistics:
        quantiles = tuple(np.quantile(values, [0, 0.5, 1]))
        return cls(len(values), values.sum(), values.std(ddof=1), _get_resolution(values[:20]), quantiles)

    def match_value(self, value: float) -> float:
        """Return the relative precision with which `value` equals a statistic. It is infinite for none."""
        step = min(self.resolution, _get_resolution(np.array([value])))
        spreads = [self.deviation * factor for factor in (1, (1 - 1 / self.size) ** 0.5, self.size**-0.5)]
        if any(abs(value - statistic) <= 0.501 * step for statistic in (self.total / self.size, *spreads)):
            return min(1.0, step / self.deviation)
        if abs(value - self.total) <= 0.501 * step and value not in self.order_statistics:
            return min(1.0, step / max(self.deviation, self.size * abs(value) / 2))
        is_other = any(
            abs(value - statistic) <= 0.501 * step for statistic in (self.size, *self.order_statistics)
        )
        return 1.0 if is_other else math.inf


def _check_footers(observations: Observations, options: TableOptions) -> None:
    """Reject samples that end in their own mean or sum, possibly with other statistics."""
    samples = [
        (values, indices)
        for matrix, indices in zip(observations.values_by_group, observations.indices_by_group, strict=True)
        for values in matrix.T
        if len(values) > MIN_SUMMARIZED_ROWS
    ]
    if not samples:
        return
    matches = [_match_footers(values) for values, _ in samples]
    for length in range(MAX_FOOTER_ROWS, 0, -1):
        precisions = [match.get(length, math.inf) for match in matches]
        is_under_all = len(samples) > 1 and math.prod(set(precisions)) < MAX_RELATIVE_PRECISION
        if is_under_all or min(precisions) * len(samples) < MAX_SINGLE_RELATIVE_PRECISION:
            row = observations.get_row_name(samples[int(np.argmin(precisions))][1][-length])
            cause = f"Row {row} equals the mean, the total or another summary of the rows above it."
            options.checks.reject(CheckKind.SUMMARY_ROW, cause, "Remove every such row.")


def _match_footers(values: np.ndarray) -> dict[int, float]:
    """Return, by length, the relative precision of each footer that contains the mean or the sum."""
    precisions = {}
    max_length = min(MAX_FOOTER_ROWS, len(values) - MIN_SUMMARIZED_ROWS)
    total = values[:-max_length].sum()
    tolerance = 0.501 * _get_resolution(values[: min(20, len(values) - max_length)])
    for length in range(max_length, 0, -1):
        block, footer = values[:-length], values[-length:]
        if np.abs(footer - [[total], [total / len(block)]]).min() <= tolerance:
            statistics = _Statistics.from_values(block)
            precisions[length] = math.prod(map(statistics.match_value, set(footer)))
        total += footer[0]
    return precisions


def _check_summary_groups(observations: Observations, options: TableOptions) -> None:
    """Reject a small group that is labelled "Total", or whose values are statistics of other rows."""
    labels, group_indices = observations.groups.labels, observations.indices_by_group
    sizes = [len(indices) for indices in group_indices]
    small = [
        k for k, size in enumerate(sizes) if size <= 1 or (size <= PREVIEW_ROWS and 2 * size <= max(sizes))
    ]
    if not (small and observations.columns.group):
        return
    values = observations.values[:, 0]
    large = [k for k, size in enumerate(sizes) if k not in small and size >= MIN_SUMMARIZED_ROWS]
    statistics = {str(labels[k]): _Statistics.from_values(values[group_indices[k]]) for k in large}
    candidates = list(statistics.values())
    if large:
        candidates.append(_Statistics.from_values(values[np.concatenate([group_indices[k] for k in large])]))
    for k in small:
        label, indices = str(labels[k]), group_indices[k]
        is_summary = sizes[k] <= len(labels) and _is_summary_word(label)
        if observations.counts is None and sizes[k]:
            precision = _match_group(observations, indices, candidates)
            is_summary |= precision * len(small) < MAX_GROUP_RELATIVE_PRECISION
            # A label such as "kiln, mean" names the group that it summarizes.
            named = [statistics[word] for word in re.findall(r"\w+", label) if word in statistics]
            is_summary |= sizes[k] == 1 and any(each.match_value(values[indices[0]]) < 0.1 for each in named)
        if is_summary:
            row = observations.get_row_name(observations.groups.find_first_row(k))
            cause = (
                f"The group {quote_cell(label)}, first in row {row}, seems to be a mean or another summary."
            )
            options.checks.reject(CheckKind.SUMMARY_ROW, cause, _format_omit_remedy(label))


def _match_group(observations: Observations, indices: np.ndarray, candidates: list[_Statistics]) -> float:
    """Return the relative precision with which each row summarizes a candidate, or the run above it."""
    values, codes = observations.values[:, 0], observations.groups.codes
    precisions = {}
    for index in indices.tolist():
        run_start = np.flatnonzero(codes[:index] != codes[index - 1]).max(initial=-1) + 1
        run = values[run_start:index]
        is_run = len(run) >= MIN_SUMMARIZED_ROWS and codes[index - 1] != codes[index]
        blocks = [*candidates, _Statistics.from_values(run)] if is_run else candidates
        precision = min((block.match_value(values[index]) for block in blocks), default=math.inf)
        if precision == math.inf:
            return math.inf
        precisions[values[index]] = precision * len(blocks)  # A repeated value is no further evidence.
    return math.prod(precisions.values())


def _check_row_labels(observations: Observations, options: TableOptions) -> None:
    """Reject a row with a word, such as "Mean" or "Target", in an unused column that identifies the rows."""
    table, columns = observations.table, observations.columns
    rows = np.unique(
        np.r_[: min(len(table), PREVIEW_ROWS), max(0, len(table) - MAX_FOOTER_ROWS) : len(table)]
    )
    is_used = np.zeros(len(table), dtype=bool)
    is_used[observations.is_complete if observations.source_rows is None else observations.source_rows] = True
    rows = rows[is_used[rows]]
    for column in sorted({0, *list_unused_columns(table.names, columns)} - set(columns.used)):
        if table.get_column(column).dtype.kind != "O":
            continue
        cells = [format_cell(entry).strip() for entry in table.get_column(column).iloc[rows].tolist()]
        filled = [cell for cell in cells if cell not in options.missing_spellings]
        words = [cell for cell in filled if not re.search(r"\d", cell)]
        ids = [cell for cell in filled if re.search(r"\d", cell)]
        # Ids such as 1, 2, 3 or P01, P02, P03 differ in their digits only.
        is_numbered = (
            len({re.sub(r"\d+", "", cell) for cell in ids}) == 1 and len(set(ids)) > MIN_SUMMARIZED_ROWS
        )
        if not (column == 0 and is_numbered and len(words) < len(ids)):
            is_identifier = column < min(columns.value) and len(set(words)) == len(words)
            is_marker = len(filled) <= MAX_FOOTER_ROWS < len(cells)
            words = [cell for cell in words if _is_summary_word(cell) and (is_identifier or is_marker)]
        if words:
            cell = table.describe_cell(column, rows[cells.index(words[0])])
            cause = f"{cell}, so it seems to be a summary or a target, not an observation."
            options.checks.reject(CheckKind.SUMMARY_ROW, cause, "Remove every such row.")


def _check_count_margin(observations: Observations, counts: np.ndarray, options: TableOptions) -> None:
    """Reject a population whose counts are, for each value, the sum of those of the others."""
    group_indices = observations.indices_by_group
    indices = np.concatenate(group_indices)
    half_total = counts[indices].sum() / 2
    if len(group_indices) < 3 or half_total < MIN_MARGIN_COUNT:
        return
    for k, label in enumerate(observations.groups.labels):
        if counts[group_indices[k]].sum() != half_total:
            continue
        _, value_codes = np.unique(observations.values[indices], axis=0, return_inverse=True)
        signed_counts = np.where(observations.groups.codes == k, counts, -counts)[indices]
        if not np.bincount(value_codes.ravel(), weights=signed_counts).any():
            cause = f"The counts of {quote_cell(label)} are the totals of the other populations."
            options.checks.reject(CheckKind.SUMMARY_ROW, cause, _format_omit_remedy(label))
