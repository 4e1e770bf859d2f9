"""The long and the wide layout of a table, each converted to `Observations`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress, takewhile

import numpy as np

from drmcvx.data.cell_parser import EXACT
from drmcvx.data.cell_text import quote_cell
from drmcvx.data.columns import ColumnRoles
from drmcvx.data.factors import Factor, cross_factors
from drmcvx.data.input_checks import groups as group_checks
from drmcvx.data.input_checks import layout as layout_checks
from drmcvx.data.input_checks.summaries import check_summary_column
from drmcvx.data.input_checks.values import check_labelled_codes
from drmcvx.data.label_columns import read_group_column, select_populations
from drmcvx.data.labels import check_groups
from drmcvx.data.nondetects import apply_flags
from drmcvx.data.numeric_columns import NumericColumn, read_numeric_columns
from drmcvx.data.observations import Observations
from drmcvx.data.options import TableOptions
from drmcvx.data.table import Table
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.notes import Note, make_warning

MIN_OVERLAPPING_VALUES = 6  # Two replicates of this size are disjoint with probability 1/462.


def read_long_table(table: Table, columns: ColumnRoles[int], options: TableOptions) -> Observations:
    """Return the observations of a table with one observation per row, and a group column."""
    factors = [read_group_column(table, column, options) for column in columns.group]
    groups = cross_factors(factors)
    notes: list[Note] = []
    if options.only or options.omit:
        first_rows = [rows[0] for rows in groups.split_row_indices(groups.has_label)]
        aliases = {groups.get_label(row): [factor.get_label(row) for factor in factors] for row in first_rows}
        kept, notes = select_populations(aliases, options)
        is_kept = [label in kept for label in groups.labels]
        rows = np.flatnonzero(
            groups.expand_to_rows(is_kept, missing=True)
        )  # A row with no group counts as dropped.
        table = table.take_rows(rows)
        groups = groups.rename_labels(groups.labels, kept).take(rows)
    check_groups(groups.labels, ", ".join(str(table.names[column]) for column in columns.group))
    group_checks.check_commented_rows(table, columns, options)

    numeric, numeric_notes = _read_measurements(table, columns, options)
    notes += [*numeric_notes, *layout_checks.check_unnamed_columns(table, columns, options)]
    units = [numeric[column].unit for column in columns.value]
    return Observations(
        table=table,
        columns=columns,
        groups=groups,
        values=_stack_columns([numeric[column].values for column in columns.value]),
        sides=_stack_columns([numeric[column].sides for column in columns.value]),
        counts=numeric[columns.counts[0]].values if columns.counts else None,
        sampling_weights=numeric[columns.sampling_weights[0]].values if columns.sampling_weights else None,
        source_rows=None,
        unit=", ".join(unit or "none" for unit in units) if any(units) else None,
        notes=tuple(notes),
    )


def read_wide_table(table: Table, columns: ColumnRoles[int], options: TableOptions) -> Observations:
    """Return the observations of a table with one column of values, or of counts, per population."""
    is_inferred = not (options.names.value or options.names.counts or options.only)
    notes = layout_checks.check_wide_options(table, columns, options)
    columns, labels, selection_notes = _select_wide_columns(table, columns, options)
    if is_inferred:
        layout_checks.check_sample_columns(table, columns, options)
    group_checks.check_commented_rows(table, columns, options)
    numeric, numeric_notes = _read_measurements(table, columns, options)
    notes += [*selection_notes, *numeric_notes, *layout_checks.check_unnamed_columns(table, columns, options)]

    # Missing cells after the last entry pad a short column, and are not dropped observations.
    lengths = {}
    for column, label in labels.items():
        is_filled = _is_filled(numeric[column])
        if columns.counts:
            is_filled |= _is_filled(numeric[columns.value[0]])
        if is_filled.any() or not is_inferred:
            lengths[column] = np.flatnonzero(is_filled).max(initial=-1) + 1
        else:
            notes.append(
                make_warning("empty-column", f"Column {quote_cell(label)} has no values and was omitted.")
            )
    if len(lengths) < 2:
        raise DRMError("A comparison needs at least two columns with values.")
    if is_inferred:
        check_summary_column(table, {column: numeric[column].values for column in lengths}, options)

    source_rows = np.concatenate([np.arange(length) for length in lengths.values()])
    population_indices = np.arange(len(lengths)).repeat(list(lengths.values()))
    value_columns = [(numeric[columns.value[0] if columns.counts else j], n) for j, n in lengths.items()]
    weights = numeric[columns.sampling_weights[0]].values[source_rows] if columns.sampling_weights else None
    return Observations(
        table=table,
        columns=columns,
        groups=Factor(list(lengths), population_indices).rename_labels(
            [labels[column] for column in lengths]
        ),
        values=np.concatenate([each.values[:n, np.newaxis] for each, n in value_columns]),
        sides=np.concatenate([each.sides[:n, np.newaxis] for each, n in value_columns]),
        counts=np.concatenate([numeric[j].values[:n] for j, n in lengths.items()])
        if columns.counts
        else None,
        sampling_weights=weights,
        source_rows=source_rows,
        unit=_get_common_unit(table, {j: numeric[j] for j in columns.value if _is_filled(numeric[j]).any()}),
        notes=tuple(notes),
    )


def _read_measurements(
    table: Table, columns: ColumnRoles[int], options: TableOptions
) -> tuple[dict[int, NumericColumn], list[Note]]:
    """Return the numeric columns by position, with the censoring flags applied, and their notes."""
    numeric = read_numeric_columns(table, columns, options)
    for column in (*columns.counts, *columns.sampling_weights):
        if numeric[column].sides.any():
            cell = table.describe_cell(column, int(np.flatnonzero(numeric[column].sides)[0]))
            raise DRMError(f"{cell}. A count or a weight must be an exact number.", remedy="Correct it.")
    for column, flag_column in zip(columns.value, columns.censored, strict=False):
        sides = apply_flags(table, column, flag_column, numeric[column].sides)
        numeric[column] = numeric[column]._replace(sides=sides)
    notes = [note for each in numeric.values() for note in each.notes]
    for column in table.value_labels.keys() & numeric.keys():
        if not numeric[column].notes:
            subject = f"Column {table.quote_name(column)}"
            notes += check_labelled_codes(
                numeric[column].values, table.value_labels[column], subject, options.checks
            )
    return numeric, list(dict.fromkeys(notes))


def _is_filled(numeric: NumericColumn) -> np.ndarray:
    return ~np.isnan(numeric.values) | (numeric.sides != EXACT)


def _stack_columns(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return `arrays` as the columns of a matrix. A single column is not copied."""
    return arrays[0][:, np.newaxis] if len(arrays) == 1 else np.column_stack(arrays)


def _get_common_unit(table: Table, numeric: Mapping[int, NumericColumn]) -> str | None:
    """Return the unit that all the value columns of a wide table must share."""
    column_by_unit = {each.unit: j for j, each in numeric.items() if each.unit or table.names[j] != ""}
    if len(column_by_unit) > 1:
        units = [
            f"column {table.quote_name(j)} has {quote_cell(unit) if unit else 'none'}"
            for unit, j in column_by_unit.items()
        ]
        raise DRMError(f"The units are mixed: {', '.join(units)}.", remedy="Convert the columns to one unit.")
    return next(iter(column_by_unit), "") or None


def _select_wide_columns(
    table: Table, columns: ColumnRoles[int], options: TableOptions
) -> tuple[ColumnRoles[int], dict[int, Hashable], list[Note]]:
    """Apply `only` and `omit`, and add unnamed replicates. Return roles, labels by column, and notes."""
    candidates = columns.counts or columns.value
    kept, notes = select_populations({table.names[column]: () for column in candidates}, options)
    is_kept = [table.names[column] in kept for column in candidates]
    labels = {column: table.names[column] for column in compress(candidates, is_kept)}
    if columns.counts:
        return replace(columns, counts=list(labels)), labels, notes
    replicates = {column: _find_replicates(table, column) for column in labels}
    if all(replicates.values()) and not columns.censored:
        labels = {j: label for column, label in labels.items() for j in (column, *replicates[column])}
        notes.append(
            Note("unnamed-columns", "Each unnamed column was read as part of the sample to its left.")
        )
    return (
        replace(columns, value=list(labels), censored=list(compress(columns.censored, is_kept))),
        labels,
        notes,
    )


def _find_replicates(table: Table, column: int) -> list[int]:
    """Return the unnamed columns that follow `column` and whose values are similar to its own."""

    def is_replicate(other: int) -> bool:
        if table.names[other] != "":
            return False
        first, second = (layout_checks.preview_numbers(table, j) for j in (column, other))
        if not (len(first) and len(second)):
            return False
        is_counter = len(second) > 3 and len(set(np.diff(second).round(9))) == 1
        is_disjoint = second.max() < first.min() or first.max() < second.min()
        if is_counter or (is_disjoint and min(len(first), len(second)) >= MIN_OVERLAPPING_VALUES):
            return False
        return bool(abs(np.median(first) - np.median(second)) <= 2 * (np.ptp(first) + np.ptp(second)))

    return list(takewhile(is_replicate, range(column + 1, len(table.names))))
