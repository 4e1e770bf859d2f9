"""Finding the header in the leading rows of a text file or a sheet.

If columns were requested, the header is the first row that has all their names. Otherwise it is the first row
that is as wide as the table, and a row that may be data is never used without confirmation.
"""

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from drmcvx.data.cell_parser import EXACT, infer_decimal_mark, is_number, parse_cell
from drmcvx.data.cell_text import format_option_and_flag, is_integer_text, normalize_text, quote_cell
from drmcvx.data.check_policy import CheckKind
from drmcvx.data.columns import ColumnRoles, describe_columns, match_name, resolve_columns, split_names
from drmcvx.data.options import DEFAULT_MISSING, TableOptions
from drmcvx.data.table import Table, factorize_column
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.notes import Note

NO_HEADER = 0
"""The value of `header_row` for a file whose columns are named 1, 2, ...."""

MAX_METADATA_ROWS = 2  # More rows of numbers directly above the header are data that were sorted with it.

_BRACKETED = re.compile(r"\[.*\]|\((?![\d.,]+\)).*\)")  # "(1.5)" is a negative amount, not a unit.
_HEADER_REMEDY = (
    "Give the row of names with "
    + format_option_and_flag("header_row", "N")
    + ", or give "
    + format_option_and_flag("no_header", True)
    + "."
)


class Row(NamedTuple):
    """A non-empty row: its `number` in the file, from 1, and its `cells`."""

    number: int
    cells: list[str]

    @property
    def filled_cells(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Header:
    """The column `names`, the number of the header's `last_row`, and a `preview` of the data below it."""

    names: list[str]
    last_row: int
    preview: list[Row]
    units: dict[int, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    @property
    def width(self) -> int:
        """The number of columns, including those to the right of the last name."""
        return max([len(self.names), *(len(row.cells) for row in self.preview)])

    def infer_decimal_mark(self, columns: Sequence[int]) -> str | None:
        """Return the decimal mark that the preview of `columns` proves, if any."""
        return infer_decimal_mark(row.cells[j] for row in self.preview for j in columns if j < len(row.cells))

    def build_table(self, body: pd.DataFrame, decimal_hint: str | None) -> Table:
        """Return the table of `body`, whose index holds the row numbers, without its empty rows."""
        empty_rows = np.arange(len(body))
        for column in np.argsort([dtype.kind != "f" for dtype in body.dtypes], kind="stable"):
            entries = body.iloc[:, column] if len(empty_rows) == len(body) else body.iloc[empty_rows, column]
            empty_rows = empty_rows[_is_blank(entries)]
            if not len(empty_rows):
                break
        if len(empty_rows):
            body = body.iloc[np.delete(np.arange(len(body)), empty_rows)]
        body.columns = pd.Index([*self.names, *[""] * (body.shape[1] - len(self.names))])
        return Table(
            body, is_file=True, is_typed=False, decimal_hint=decimal_hint, units=self.units, notes=self.notes
        )


def _is_blank(entries: pd.Series) -> np.ndarray:
    """Return whether each entry is empty, whitespace, a Markdown fence or a DOS end-of-file mark."""
    if entries.dtype.kind != "O":
        return entries.isna().to_numpy()
    factor = factorize_column(entries)
    is_blank = [
        isinstance(label, str) and not normalize_text(label).strip("`\x1a") for label in factor.labels
    ]
    return factor.expand_to_rows(is_blank, missing=True)


def count_matching_names(row: Row, requested: Sequence[Hashable]) -> tuple[int, int]:
    """Return how many of the `requested` names `row` has, and how many it lacks."""
    is_found = [bool(match_name(row.cells, name)) for name in split_names(row.cells, requested)]
    return sum(is_found), len(is_found) - sum(is_found)


def has_requested_names(rows: Sequence[Row], requested: Sequence[Hashable]) -> bool:
    """Return whether one of `rows` has all the `requested` names."""
    return any(count_matching_names(row, requested)[1] == 0 for row in rows)


def find_header(rows: list[Row], header_row: int | None, options: TableOptions) -> Header:
    """Return the header among the leading `rows`, which start at `header_row` if that is given."""
    if header_row and not (rows and rows[0].number == header_row):
        raise DRMError(
            f"Row {header_row} is empty, or past the end of the file.", remedy="Count rows from 1."
        )
    if not rows:
        raise DRMError("The file is empty.")
    if header_row == NO_HEADER:
        return Header([str(j + 1) for j in range(max(len(row.cells) for row in rows))], NO_HEADER, rows)
    if header_row is not None:
        index = 0
    elif options.names.used:
        index = _find_named_header(rows, options.names.used)
    else:
        index = _find_wide_header(rows)
    names = list(rows[index].cells)
    if names[0].startswith("# ") and not any(name.startswith("#") for name in names[1:]):  # numpy.savetxt
        names[0] = names[0].removeprefix("# ").strip()
    return Header(names, rows[index].number, rows[index + 1 :], notes=_check_rows_above(rows, index, options))


def _find_named_header(rows: list[Row], requested: Sequence[Hashable]) -> int:
    counts = []
    for index, row in enumerate(rows):
        found_count, missing_count = count_matching_names(row, requested)
        if not missing_count:
            return index
        counts.append(found_count)
    row = rows[counts.index(max(counts)) if any(counts) else _find_full_row(rows)]
    name = next(name for name in split_names(row.cells, requested) if not match_name(row.cells, name))
    remedy: str = f"Row {row.number} was read as the header. {describe_columns(row.cells)}"
    if any(map(is_number, row.cells)):
        remedy += (
            " If that row is data, give "
            + format_option_and_flag("no_header", True)
            + " and name the columns 1, 2, ...."
        )
    raise DRMError(f"There is no column {quote_cell(name)}.", remedy=remedy)


def _is_word(text: str) -> bool:
    return text not in DEFAULT_MISSING and not re.match(r"\W*\d", text)


def _find_full_row(rows: list[Row]) -> int:
    """Return the index of the first row that is as wide as the rows of numbers. A title is narrower."""
    width = max(2, *(sum(map(is_number, row.cells)) for row in rows))
    for index, row in enumerate(rows):
        has_row_numbers = not row.cells[0] and len(row.cells) == width
        if len(row.filled_cells) >= max(2, width - has_row_numbers) and not _is_metadata(rows[index:], width):
            return index
    return 0


def _is_metadata(rows: list[Row], width: int) -> bool:
    """Return whether `rows` are lines such as "Operator,JB", then an empty row, then a full row of names."""
    for row, next_row in pairwise(rows):
        if not _is_word(row.cells[0]) or len(row.filled_cells) > 2:
            return False
        if next_row.number > row.number + 1:
            return len(next_row.filled_cells) >= width and all(map(_is_word, next_row.filled_cells))
    return False


def _find_wide_header(rows: list[Row]) -> int:
    """Return the index of the header of a wide table, whose names may be numbers. Raise if ambiguous."""
    index = _find_full_row(rows)
    row = rows[index]
    if len(row.filled_cells) < 2:
        raise DRMError(
            "The file has only one column, and a comparison needs two or more.",
            remedy="If it has more, give the character between them, as in "
            + format_option_and_flag("delimiter", ";")
            + ".",
        )
    # If the rows of data have an extra cell, the header is narrower than they are, like a title.
    if index and _is_data(row) and not _has_numeric_names(row, rows[index + 1 :], years_only=True):
        previous_row = rows[index - 1]
        if len(previous_row.filled_cells) > 1 and not _is_data(previous_row):
            return index - 1
    # "5 mg" is a column name, unless the data have that unit too.
    units = {cell.unit for other in rows[index + 1 :] for cell in map(parse_cell, other.cells) if cell}
    if _is_data(row, units) and not _has_numeric_names(row, rows[index + 1 :]):
        raise DRMError(
            f"Row {row.number} ({format_list(row.filled_cells, 6)}) may be column names or data.",
            remedy=_HEADER_REMEDY,
        )
    rivals = [other for other in rows[:index] if _is_data(other)]
    if index + 2 < len(rows):
        next_row = rows[index + 1]
        is_separated = next_row.number > row.number + 1
        if _has_numeric_names(next_row, rows[index + 2 :], years_only=not is_separated):
            rivals.append(next_row)
    if rivals:
        raise DRMError(
            f"The column names may be in row {row.number} or in row {rivals[0].number}.",
            remedy=_HEADER_REMEDY,
        )
    return index


def _is_data(row: Row, units: Collection[str] = ()) -> bool:
    """Return whether `row` holds only missing values and numbers, which may have one of `units`."""
    cells = [parse_cell(text) for text in row.cells if text not in DEFAULT_MISSING]
    parsed = [cell for cell in cells if cell and (not cell.unit or cell.unit in units)]
    numbers = [cell.number for cell in parsed if cell.side == EXACT]
    if not numbers or len(parsed) < len(cells):
        return False
    # Beside 3.1 the cell <0.5 is a value. Beside 5, the cell <5 may name a class.
    return len(numbers) == len(parsed) or not all(is_integer_text(str(number)) for number in numbers)


def _has_numeric_names(row: Row, below: list[Row], *, years_only: bool = False) -> bool:
    """Return whether `row` holds years, or increasing integers, unlike the numbers `below` it."""
    names = row.filled_cells
    cells = [cell for other in below for cell in other.filled_cells]
    if len(names) < 2 or not all(re.fullmatch("-?[0-9]{1,9}", name) for name in names):
        return False
    if all(re.fullmatch("(?:19|20)[0-9]{2}", name) for name in names):
        return not any(re.fullmatch("[12][0-9]{3}(?:[.,].*)?", cell) for cell in cells)
    is_increasing = all(int(left) < int(right) for left, right in pairwise(names))
    return (
        not years_only
        and is_increasing
        and 2 * sum(cell.lstrip("-").isdigit() for cell in cells) < len(cells)
    )


def _check_rows_above(rows: list[Row], index: int, options: TableOptions) -> tuple[Note, ...]:
    """Return a note on rows of numbers above the header at `index`. Reject many directly above it."""
    header = rows[index]
    numbers = [
        row.number
        for row in rows[:index]
        if len(row.cells) == len(header.cells) and any(map(is_number, row.cells))
    ]
    if not numbers:
        return ()
    cause = f"Rows above the header hold numbers, and are not read: {format_list(numbers, 5)}."
    if numbers[-MAX_METADATA_ROWS - 1 :] == list(range(header.number - MAX_METADATA_ROWS - 1, header.number)):
        remedy = (
            "If they are data, move the header to the top. If not, give "
            + format_option_and_flag("header_row", header.number)
            + "."
        )
        options.checks.reject(CheckKind.HEADER_ROWS, cause, remedy)
    return (Note("header-rows", cause),)


def resolve_header(header: Header, options: TableOptions) -> tuple[Header, ColumnRoles[int]]:
    """Return `header`, extended by any row of units or replicate numbers, and the column roles."""
    columns = resolve_columns(header.names, options.names)
    if not header.preview or header.last_row == NO_HEADER:
        return header, columns
    row = header.preview[0]
    cells = row.cells + [""] * (header.width + 1 - len(row.cells))
    words = {j: cells[j] for j in columns.numeric if cells[j] not in DEFAULT_MISSING}
    labels = [cells[j] for j in columns.group if cells[j] not in DEFAULT_MISSING]
    is_bracketed = all(map(_BRACKETED.fullmatch, [*words.values(), *labels]))
    is_bare_unit = (
        bool(columns.group)
        and not labels
        and all(_is_word(word) and not parse_cell(word) for word in words.values())
    )
    is_units = bool(words) and (is_bracketed or is_bare_unit)
    is_replicates = not columns.group and all(_has_replicate_numbers(header, cells, j) for j in columns.value)
    if not (is_units or is_replicates):
        return header, columns
    note = Note(
        "header-rows",
        f"Row {row.number} ({format_list(row.filled_cells, 6)}) was read as part of the header.",
    )
    units = {j: word[1:-1].strip(" -") if is_bracketed else word for j, word in words.items() if is_units}
    return replace(
        header, last_row=row.number, preview=header.preview[1:], units=units, notes=(*header.notes, note)
    ), columns


def _has_replicate_numbers(header: Header, cells: list[str], column: int) -> bool:
    """Return whether `column` and an unnamed one after it have `cells` such as "rep 1" and "rep 2"."""
    match = re.fullmatch(r"(\D*)1", cells[column])
    is_next_unnamed = not any(header.names[column + 1 : column + 2])
    return match is not None and is_next_unnamed and cells[column + 1] == match[1] + "2"
