"""`Table`: the DataFrame that every file format and every in-memory table is converted to."""

import datetime
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from drmcvx.data.cell_text import quote_cell
from drmcvx.data.factors import Factor
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.notes import Note

PREVIEW_ROWS = 100
"""Number of leading rows from which the header and the layout are inferred."""

MAX_EXACT_INTEGER = 1e15  # Spreadsheets store 15 significant digits.


class UnnamedKey(str):
    """The placeholder name of a groupby key that has no name of its own."""


@dataclass(frozen=True)
class Table:
    """A DataFrame with the metadata of its source. Columns are addressed by position.

    Attributes
    ----------
    frame : DataFrame
        Its index identifies rows in messages. An unnamed column has the name "".
    is_file : bool
        Whether the source is a file. Labels are then converted to text.
    is_typed : bool
        Whether the source has column types and marks its own missing values. Text and workbooks do not.
    decimal_hint : {".", ",", None}
        The decimal mark that the delimiter or the other columns suggest.
    value_labels : mapping
        For each labelled column of a Stata or SPSS file, the label of each code.
    units : mapping
        The unit of each column, from a row of units in the header.
    weight_column : int or None
        The weight variable of an SPSS file.
    """

    frame: pd.DataFrame
    is_file: bool = False
    is_typed: bool = True
    decimal_hint: str | None = "."
    value_labels: Mapping[int, Mapping[Hashable, str]] = field(default_factory=dict)
    units: Mapping[int, str] = field(default_factory=dict)
    weight_column: int | None = None
    notes: tuple[Note, ...] = ()

    @cached_property
    def names(self) -> list[Hashable]:
        """The column names."""
        return list(self.frame.columns)

    def __len__(self) -> int:
        return len(self.frame)

    def get_column(self, column: int) -> pd.Series:
        """Return the column at this position."""
        return self.frame.iloc[:, column]

    def quote_name(self, column: int) -> str:
        """Return the name of `column`, or its number if it has none, for a message."""
        return quote_cell(self.names[column]) if self.names[column] != "" else str(column + 1)

    def describe_cell(self, column: int, row: int) -> str:
        """Return the start of a message, such as "Row 3 of column 'lead' has '<0.5'"."""
        text = format_cell(self.get_column(column).iloc[row]).strip()
        return f"Row {self.frame.index[row]} of column {self.quote_name(column)} has {quote_cell(text)}"

    def take_rows(self, rows: np.ndarray | slice) -> Table:
        """Return the rows at these positions."""
        return replace(self, frame=self.frame.iloc[rows])


def factorize_column(column: pd.Series) -> Factor:
    """Return the distinct entries of `column`, in category order or else in order of appearance."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        factor = Factor(column.cat.categories.tolist(), column.array.codes)  # type: ignore[attr-defined]
        counted_labels = zip(factor.labels, factor.count_labels(), strict=True)
        return factor.rename_labels([label if count else None for label, count in counted_labels])
    try:
        codes, distinct = pd.factorize(column)
    except TypeError, NotImplementedError:
        raise DRMError(
            f"Column {quote_cell(column.name)} holds lists or records.",
            remedy="Choose a column of numbers or text.",
        ) from None
    if column.dtype.kind == "f":  # Arrow distinguishes NaN from null. Both are missing.
        entries = list(distinct.to_numpy()) if column.dtype == np.float32 else distinct.tolist()
        return Factor(entries, codes).rename_labels([None if np.isnan(entry) else entry for entry in entries])
    factor = Factor(distinct.tolist(), codes)
    return factor.rename_labels(
        [format_cell(entry) if isinstance(entry, bytes) else entry for entry in factor.labels]
    )


def has_text_match(column: pd.Series, pattern: str) -> bool:
    """Return whether the start of any string in `column` matches the regular expression `pattern`."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories)
    if column.dtype == object:
        return any(re.match(pattern, entry) for entry in column if isinstance(entry, str))
    return pd.api.types.is_string_dtype(column.dtype) and bool(column.str.match(pattern).any())


def format_cell(entry: object) -> str:
    """Return a stored entry as a spreadsheet displays it.

    >>> [format_cell(entry) for entry in (2007.0, np.float32(0.1), True, None)]
    ['2007', '0.1', 'TRUE', '']
    """
    match entry:
        case str():
            return entry
        case bytes():
            return entry.decode("utf-8", "backslashreplace")
        case bool() | np.bool_():
            return str(entry).upper()
        case _ if pd.isna(entry) is True:  # type: ignore[call-overload]
            return ""
        case float() | np.floating() if abs(entry) < MAX_EXACT_INTEGER and entry.is_integer():
            return str(int(entry))
        case datetime.datetime():
            return str(entry).removesuffix(" 00:00:00")
    return str(entry)
