"""Checks that a table has the layout in which it is read.

With no column named, a long table or a frequency table would be read as a wide one, and its labels, row
numbers or scores would be compared with its observations.
"""

from itertools import groupby

import numpy as np

from drmcvx.data.cell_parser import is_number, parse_cell, parse_number
from drmcvx.data.cell_text import fold_text, format_option_and_flag, is_integer_text
from drmcvx.data.check_policy import CheckKind
from drmcvx.data.columns import ColumnRoles, describe_columns, list_unused_columns
from drmcvx.data.options import TableOptions
from drmcvx.data.table import PREVIEW_ROWS, Table, factorize_column, format_cell
from drmcvx.utils.formatting import format_list
from drmcvx.utils.notes import Note, make_warning

MIN_PATTERN_ROWS = 12  # Fewer small integers form runs or cycles by chance.
MIN_SEQUENCE_ROWS = 5  # Fewer integers are equally spaced by chance.
MIN_INCREASING_ROWS = 7  # This many values are increasing by chance with probability 1/5040.
MAX_LABEL_COUNT = 10  # An unused column with more distinct values is seldom a grouping.

_LABEL_COLUMN_NAMES = frozenset(
    [
        *("group", "grade", "quality", "class", "label", "population", "sample", "treatment", "category"),
        *("year", "batch", "site", "species", "id", "index"),
    ]
)
_LAYOUT_REMEDY = (
    "If one column holds the population labels, give "
    + format_option_and_flag("group", "COLUMN")
    + " and "
    + format_option_and_flag("value", "COLUMN")
    + ". If each population has its own column, name them all with "
    + format_option_and_flag("value")
    + ". If those columns hold frequencies, name them with "
    + format_option_and_flag("counts")
    + ", and give the scores as the value."
)


def preview_cells(table: Table, column: int) -> list[str]:
    """Return the non-empty leading cells of `column` as text."""
    cells = (format_cell(entry).strip() for entry in table.get_column(column).iloc[:PREVIEW_ROWS].tolist())
    return [cell for cell in cells if cell]


def preview_numbers(table: Table, column: int) -> np.ndarray:
    """Return the leading numbers of `column`, under whichever decimal mark fits each."""
    numbers = [cell.number for cell in map(parse_cell, preview_cells(table, column)) if cell]
    values = np.array(
        [parse_number(x, ".") or parse_number(x, ",") if isinstance(x, str) else x for x in numbers],
        dtype=float,
    )
    return values[np.abs(values) < np.finfo(float).max / 8]  # Differences of these cannot overflow.


def check_sample_columns(table: Table, columns: ColumnRoles[int], options: TableOptions) -> None:
    """Reject a column of labels, row numbers or scores among the columns that were inferred to be samples."""
    numbers = {j: preview_numbers(table, j) for j in sorted(columns.value) if table.names[j] != ""}
    for column, values in numbers.items():
        others = [other for j, other in numbers.items() if j != column and len(other)]
        cells = [cell for cell in preview_cells(table, column) if cell not in options.missing_spellings]
        is_ordinal = options.levels or getattr(table.get_column(column).dtype, "ordered", False)
        is_text = not is_ordinal and 2 * sum(parse_cell(cell) is not None for cell in cells) < len(cells)
        if (
            is_text
            or fold_text(str(table.names[column])) in _LABEL_COLUMN_NAMES
            or _is_group_code(values, others)
        ):
            content = "labels"
        elif _is_row_number(values, others, is_first=column == min(numbers)):
            content = "row numbers or scores"
        else:
            continue
        options.checks.reject(
            CheckKind.DOUBTFUL_LAYOUT,
            f"Column {table.quote_name(column)} seems to hold {content}, not observations.",
            _LAYOUT_REMEDY + " " + describe_columns(table.names),
        )


def _are_integers(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def _is_group_code(values: np.ndarray, others: list[np.ndarray]) -> bool:
    """Return whether `values` repeat a few levels, in a way that the `others` columns do not."""
    level_count = len(set(values))
    if not (others and 0 < 2 * level_count <= len(values)):
        return False
    if _are_integers(values) and any(np.mean(other != other.round()) >= 0.5 for other in others):
        return True
    if _is_designed_factor(values) and not all(map(_is_designed_factor, others)):
        shares_values = any(np.isin(other, values).any() for other in others)
        return len(values) >= MIN_PATTERN_ROWS or not shares_values
    return _are_integers(values) and all(len(set(other)) > max(4 * level_count, 10) for other in others)


def _is_designed_factor(values: np.ndarray) -> bool:
    """Return whether the levels form one block each, as in 1 1 2 2 2, or cycle, as in 0 5 0 5."""
    levels = list(dict.fromkeys(values))
    run_lengths = [len(list(run)) for _, run in groupby(values)]
    if len(levels) == 1:
        return len(values) == PREVIEW_ROWS
    if len(run_lengths) == len(levels):
        return min(run_lengths[:-1]) >= 2 and (run_lengths[-1] >= 2 or len(values) == PREVIEW_ROWS)
    return bool((values == np.resize(np.repeat(levels, run_lengths[0]), len(values))).all())


def _is_row_number(values: np.ndarray, others: list[np.ndarray], *, is_first: bool) -> bool:
    """Return whether `values` are increasing integers, such as 1, 2, 3, while some of `others` are not."""
    steps = np.diff(values)
    if len(values) < 3 or steps.min() <= 0 or not _are_integers(values):
        return False
    if all(len(set(np.diff(other))) == 1 for other in others):
        return False
    is_counter = values[0] in (0, 1) and steps.max() == 1
    may_be_scores = is_first and all(map(_are_integers, others))
    if all((np.diff(other) >= 0).all() for other in others):  # The samples may all be sorted.
        return bool(is_counter and may_be_scores)
    if may_be_scores and (is_counter or len(values) >= MIN_INCREASING_ROWS):
        return True
    return bool(len(values) >= MIN_SEQUENCE_ROWS and (is_counter or (is_first and np.ptp(steps) == 0)))


def check_wide_options(table: Table, columns: ColumnRoles[int], options: TableOptions) -> list[Note]:
    """Return warnings if an option, or an unused column of labels, suggests that `group` was omitted."""
    notes = []
    if options.similar_labels is not None:
        given = format_option_and_flag("similar_labels", options.similar_labels)
        notes.append(
            make_warning("unused-option", "There is no group column, so " + given + " has no effect.")
        )
    for column in list_unused_columns(table.names, columns):
        cells = [cell for cell in preview_cells(table, column) if cell not in options.missing_spellings]
        are_labels = all(is_integer_text(cell) or not is_number(cell) for cell in cells)
        is_grouping = are_labels and 1 <= len(set(cells)) <= min(MAX_LABEL_COUNT, len(cells) / 2)
        if is_grouping and table.is_file and options.checks.is_enabled(CheckKind.DOUBTFUL_LAYOUT):
            names = format_list(table.names[j] for j in columns.counts or columns.value)
            remedy = (
                f"If column {table.quote_name(column)} holds the populations, give "
                + format_option_and_flag("group")
                + "."
            )
            cause = f"The columns {names} were read as one population each."
            return [*notes, make_warning("doubtful-layout", cause, remedy=remedy)]
    return notes


def check_unnamed_columns(table: Table, columns: ColumnRoles[int], options: TableOptions) -> list[Note]:
    """Reject numbers in an unnamed column of a wide table, and warn of them in a long one."""
    for column, name in enumerate(table.names):
        if name != "" or column in columns.value or not options.checks.is_enabled(CheckKind.UNUSED_NUMBERS):
            continue
        if column == 0 and (columns.group or _are_integers(preview_numbers(table, 0))):
            continue  # R and pandas write row numbers there.
        factor = factorize_column(table.get_column(column))
        is_numeric = factor.expand_to_rows(
            [is_number(format_cell(label)) for label in factor.labels], missing=False
        )
        if is_numeric.any():
            rows = format_list(table.frame.index[is_numeric], 5)
            cause = f"Column {column + 1} has no name, so its numbers are not used. They are in rows {rows}."
            if not columns.group:
                options.checks.reject(CheckKind.UNUSED_NUMBERS, cause, "Give the column a name.")
            return [make_warning("unused-numbers", cause, remedy="Give the column a name.")]
    return []
