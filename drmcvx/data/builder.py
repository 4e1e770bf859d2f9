"""`build_samples`: from a `Table` to `Samples`. Files and data frames share every step."""

from collections.abc import Sequence

import numpy as np

from drmcvx.data.cell_text import format_option_and_flag, quote_cell
from drmcvx.data.censoring import Censoring
from drmcvx.data.columns import resolve_columns
from drmcvx.data.factors import Factor, cross_factors
from drmcvx.data.input_checks import design, summaries, unused_columns, values
from drmcvx.data.label_columns import read_label_column
from drmcvx.data.layouts import read_long_table, read_wide_table
from drmcvx.data.nondetects import apply_common_limits
from drmcvx.data.observations import Observations
from drmcvx.data.options import TableOptions
from drmcvx.data.samples import Samples
from drmcvx.data.table import Table, UnnamedKey
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_count
from drmcvx.utils.notes import Note, emit_warnings


def build_samples(table: Table, options: TableOptions) -> Samples:
    """Return the samples in `table`. Incomplete rows are dropped and counted."""
    columns = resolve_columns(table.names, options.names)
    if not len(table):
        raise DRMError("The table is empty: it has no rows of data.")
    read_layout = read_long_table if columns.group else read_wide_table
    observations = read_layout(table, columns, options)
    cluster = _read_crossed_labels(observations, columns.cluster, options)
    strata = _read_crossed_labels(observations, columns.strata, options)

    _run_input_checks(observations, options)
    design_notes = design.check_design(observations, cluster, options)
    observations, censoring = apply_common_limits(observations, options)
    _check_empty_groups(observations)

    samples = _split_by_group(observations, cluster, strata, censoring, design_notes)
    emit_warnings(samples.notes)
    return samples


def _read_crossed_labels(
    observations: Observations, columns: list[int], options: TableOptions
) -> Factor | None:
    factors = [read_label_column(observations.table, column, options) for column in columns]
    return observations.align_factor(cross_factors(factors)) if factors else None


def _run_input_checks(observations: Observations, options: TableOptions) -> None:
    """Raise an `InputCheckError` if the table would be misread."""
    table, columns = observations.table, observations.columns
    summaries.check_summary_rows(observations, options)
    unused_columns.check_weight_variable(observations, options)
    unused_columns.check_survival_data(observations, options)
    unused_columns.check_unused_flags(observations, options)
    unused_columns.check_unused_counts(observations, options)

    is_measured = observations.is_complete & ~observations.sides.any(axis=1)
    for index, column_values in enumerate(observations.values.T):
        column = columns.value[index]
        values.check_missing_codes(
            column_values if is_measured.all() else np.where(is_measured, column_values, np.nan),
            f"Column {table.quote_name(column)}" if columns.group else "The table",
            lambda row: f"row {observations.get_row_name(row)}",
            exempt={*options.censoring.limits, *table.value_labels.get(column, ())},
            checks=options.checks,
        )
    if not (columns.counts or columns.cluster):
        values.check_copied_rows(observations.values_by_group, options.checks, across_samples=True)


def _check_empty_groups(observations: Observations) -> None:
    if not observations.is_complete.any():
        names = " and ".join(map(observations.table.quote_name, observations.columns.value))
        raise DRMError(
            f"No row has a number in {names}.",
            remedy="Choose the column of observations with "
            + format_option_and_flag("value", "COLUMN")
            + ".",
        )
    for label, indices in zip(observations.groups.labels, observations.indices_by_group, strict=True):
        if not len(indices):
            raise DRMError(
                f"Sample {quote_cell(label)} is empty: none of its rows has a value.",
                remedy="Exclude it with " + format_option_and_flag("omit", str(label)) + ".",
            )


def _split_by_group(
    observations: Observations,
    cluster: Factor | None,
    strata: Factor | None,
    censoring: Censoring,
    notes: Sequence[Note],
) -> Samples:
    def split(array: np.ndarray | None) -> list[np.ndarray] | None:
        return None if array is None else [array[indices] for indices in observations.indices_by_group]

    table, columns = observations.table, observations.columns
    dropped_count, dropped_notes = _count_dropped_rows(observations)
    return Samples(
        observations.groups.labels,
        observations.values_by_group,
        columns=[str(table.names[j]) for j in columns.value] if columns.group or columns.counts else [],
        group_columns=[
            str(table.names[j]) for j in columns.group if not isinstance(table.names[j], UnnamedKey)
        ],
        unit=observations.unit,
        dropped=dropped_count,
        counts=split(observations.counts),
        sampling_weights=split(observations.sampling_weights),
        cluster=split(None if cluster is None else np.where(cluster.has_label, cluster.codes, np.nan)),
        strata=split(None if strata is None else strata.to_array()),
        censoring=censoring,
        rows=[_get_row_names(observations, indices) for indices in observations.indices_by_group],
        notes=[*dropped_notes, *table.notes, *observations.notes, *notes],
    )


def _get_row_names(observations: Observations, indices: np.ndarray) -> np.ndarray:
    names = observations.table.frame.index.take(observations.get_table_rows(indices)).to_numpy()
    return names.astype(np.int32) if observations.table.is_file else names  # Row numbers, in half the memory.


def _count_dropped_rows(observations: Observations) -> tuple[int, list[Note]]:
    """Return the number of incomplete observations, and a note that gives it by group."""
    is_dropped = ~observations.is_complete
    counts = None
    if observations.counts is not None:  # A row with a missing or invalid count is counted once.
        counts = np.where(observations.counts >= 0, observations.counts, 1)[is_dropped]
    labels = observations.groups.labels
    totals = np.bincount(observations.groups.codes[is_dropped] + 1, counts, minlength=len(labels) + 1)
    ungrouped_count, *group_counts = map(int, totals)
    parts = [f"{count:,} from {label}" for label, count in zip(labels, group_counts, strict=True) if count]
    if ungrouped_count:
        parts.append(f"{ungrouped_count:,} with no group")
    total = ungrouped_count + sum(group_counts)
    cause = f"{format_count(total, 'row')} with a missing value or group dropped: {', '.join(parts)}."
    return total, [Note("dropped-rows", cause)] if total else []
