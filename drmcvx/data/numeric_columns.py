"""Conversion of a table's columns to floats.

A numeric column is used as stored. In any other, each distinct entry is parsed once. A table has one decimal
mark, and a column has one unit.
"""

import datetime
import decimal
import math
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drmcvx.data import cell_parser
from drmcvx.data.cell_parser import AMBIGUOUS_NUMBER, EXACT, ParsedCell, infer_decimal_mark, parse_number
from drmcvx.data.cell_text import fold_text, format_option_and_flag, normalize_text, quote_cell
from drmcvx.data.columns import ColumnRoles
from drmcvx.data.factors import Factor
from drmcvx.data.options import DEFAULT_MISSING, TableOptions
from drmcvx.data.table import Table, factorize_column, format_cell
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.notes import Note

_MISSING_CELL = ParsedCell(math.nan)

# A code labelled "Missing" or "N/A" is missing. "None" and "-" often label a zero.
_MISSING_VALUE_LABELS = {
    word for word in DEFAULT_MISSING if len(word.strip("-")) > 1 and fold_text(word) != "none"
}


class NumericColumn(NamedTuple):
    """The `values` of a column, with NaN where missing, and the side on which each is censored."""

    values: np.ndarray
    sides: np.ndarray
    unit: str = ""
    notes: tuple[Note, ...] = ()


class _ParsedColumn(NamedTuple):
    """A column's distinct entries, as `factor`, and the parsed form of each."""

    column: int
    factor: Factor
    cells: list[ParsedCell]

    def describe_entry(self, table: Table, code: int) -> str:
        return table.describe_cell(self.column, self.factor.find_first_row(code))


def read_numeric_columns(
    table: Table, columns: ColumnRoles[int], options: TableOptions
) -> dict[int, NumericColumn]:
    """Return each of the numeric `columns` by position."""
    converted = {}
    parsed = []
    for column in columns.numeric:
        entries = table.get_column(column)
        levels = _get_levels(entries, options) if column in columns.value else []
        if levels:
            converted[column] = _score_levels(table, column, levels, options)
        elif entries.dtype.kind in "biufm":
            converted[column] = _mask_missing_codes(_convert_stored(table, column), table, column, options)
        else:
            parsed.append(_parse_entries(table, column, options))
    mark = options.decimal or _select_decimal_mark(table, parsed)
    for each in parsed:
        converted[each.column] = _mask_missing_codes(
            _convert_parsed(table, each, mark), table, each.column, options
        )
    for column, numeric in converted.items():
        if np.isinf(numeric.values).any():
            cell = table.describe_cell(column, int(np.isinf(numeric.values).argmax()))
            raise DRMError(f"{cell}, which is not a finite number.", remedy="Correct it, or empty the cell.")
        converted[column] = numeric._replace(unit=numeric.unit or table.units.get(column, ""))
    return converted


def _make_exact_column(values: np.ndarray, unit: str = "", notes: tuple[Note, ...] = ()) -> NumericColumn:
    return NumericColumn(values, np.zeros(len(values), dtype=np.int8), unit, notes)


def _convert_stored(table: Table, column: int) -> NumericColumn:
    entries = table.get_column(column)
    if entries.dtype.kind == "m":
        return _make_exact_column(entries.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan), "s")
    if table.is_file and entries.dtype == np.float32:  # The shortest decimal: 0.1, not 0.10000000149.
        distinct, inverse = np.unique(entries.to_numpy(), return_inverse=True)
        return _make_exact_column(distinct.astype(str).astype(float)[inverse])
    return _make_exact_column(entries.to_numpy(dtype=float, na_value=np.nan))


def _mask_missing_codes(
    numeric: NumericColumn, table: Table, column: int, options: TableOptions
) -> NumericColumn:
    """Return `numeric` with NaN for each code that `missing` names, by its number or by its value label."""
    codes: list[Hashable] = [
        parse_number(cell_parser.normalize_cell(text), options.decimal or infer_decimal_mark([text]) or ".")
        for text in options.missing or ()
    ]
    missing_labels = _MISSING_VALUE_LABELS if options.missing is None else options.missing_spellings
    codes += [
        code
        for code, label in table.value_labels.get(column, {}).items()
        if normalize_text(label) in missing_labels
    ]
    numeric_codes = [code for code in codes if isinstance(code, numbers.Real)]
    if not numeric_codes:
        return numeric
    is_missing = np.isin(numeric.values, np.array(numeric_codes)) & (numeric.sides == EXACT)
    return numeric._replace(values=np.where(is_missing, np.nan, numeric.values))


def _get_levels(entries: pd.Series, options: TableOptions) -> list[str]:
    """Return the levels of an ordinal column, lowest first. Any other column has none."""
    if options.levels:
        return options.levels[0].split(",") if len(options.levels) == 1 else options.levels
    if not (isinstance(entries.dtype, pd.CategoricalDtype) and entries.dtype.ordered):
        return []
    levels = [format_cell(category) for category in entries.dtype.categories]
    return [] if all(map(cell_parser.is_number, levels)) else levels


def _score_levels(table: Table, column: int, levels: list[str], options: TableOptions) -> NumericColumn:
    """Return the rank of each entry among `levels`, starting at 1."""
    ranks = {fold_text(level): float(rank) for rank, level in enumerate(levels, start=1)}
    if len(ranks) < len(levels):
        raise DRMError(f"The levels are not distinct: {format_list(levels)}.", remedy="Give each level once.")
    ranks = dict.fromkeys(map(fold_text, options.missing_spellings), math.nan) | ranks
    ranks |= dict.fromkeys(map(fold_text, options.missing or ()), math.nan)
    factor = factorize_column(table.get_column(column))
    value_labels = table.value_labels.get(column, {})
    scores = []
    for code, entry in enumerate(factor.labels):
        score = ranks.get(fold_text(value_labels.get(entry, format_cell(entry))))
        if score is None:
            raise DRMError(
                f"{table.describe_cell(column, factor.find_first_row(code))}, "
                "which is not one of the levels.",
                remedy="Add it to "
                + format_option_and_flag("levels")
                + " or to "
                + format_option_and_flag("missing")
                + ".",
            )
        scores.append(score)
    scoring = format_list(f"{normalize_text(level)} = {rank}" for rank, level in enumerate(levels, start=1))
    note = Note("ordinal-scale", f"The levels are scored by their order: {scoring}.")
    return _make_exact_column(factor.expand_to_rows(scores, missing=np.nan), notes=(note,))


def _parse_entries(table: Table, column: int, options: TableOptions) -> _ParsedColumn:
    factor = factorize_column(table.get_column(column))
    missing = {cell_parser.normalize_cell(text) for text in options.missing_spellings}
    cells = [_parse_entry(entry, missing) for entry in factor.labels]
    invalid_codes = [code for code, cell in enumerate(cells) if cell is None]
    if invalid_codes:
        has_numbers = any(cell is not None and cell is not _MISSING_CELL for cell in cells)
        raise _make_entry_error(table, column, factor, invalid_codes, has_numbers=has_numbers)
    return _ParsedColumn(column, factor, [cell for cell in cells if cell is not None])


def _parse_entry(entry: object, missing: set[str]) -> ParsedCell | None:
    match entry:
        case str():
            is_missing = cell_parser.normalize_cell(entry) in missing
            return _MISSING_CELL if is_missing else cell_parser.parse_cell(entry)
        case datetime.timedelta() | np.timedelta64():
            return ParsedCell(pd.Timedelta(entry).total_seconds(), "s")
        case datetime.time():  # Workbooks and SPSS store a duration under 24 hours as a time of day.
            return cell_parser.parse_cell(entry.isoformat())
        case numbers.Real() | decimal.Decimal() | np.bool_():
            return ParsedCell(float(decimal.Decimal(entry) if isinstance(entry, int) else entry))
    return None


def _make_entry_error(
    table: Table, column: int, factor: Factor, invalid_codes: list[int], *, has_numbers: bool
) -> DRMError:
    """Return the error for the first entry that is not numeric."""
    row = int(np.isin(factor.codes, invalid_codes).argmax())
    entry = factor.get_label(row)
    text = format_cell(entry).strip()
    cell = table.describe_cell(column, row)
    if isinstance(entry, datetime.date) or re.match(r"\d+([-/.])\d+\1\d\d", text):
        return DRMError(f"{cell}, which is a date.", remedy="Convert it to a number or a duration.")
    if text.startswith("="):
        return DRMError(
            f"{cell}, a formula that was never calculated.",
            remedy="Open the file in a spreadsheet and save it again.",
        )
    if not has_numbers and isinstance(entry, str):
        words = format_list(quote_cell(factor.labels[code]) for code in invalid_codes)
        return DRMError(
            f"Column {table.quote_name(column)} holds words, not numbers: {words}.",
            remedy="If they are an ordered scale, list them from lowest to highest, as in "
            + format_option_and_flag("levels", "low,medium,high")
            + ". Otherwise choose another column.",
        )
    remedy = (
        "Correct it or, if it is a missing value, list every such spelling in "
        + format_option_and_flag("missing")
        + "."
    )
    if text.replace(" ", "").isalpha():
        remedy += " Write a non-detect as <LIMIT or ND."
    return DRMError(f"{cell}, which is not a number.", remedy=remedy)


def _select_decimal_mark(table: Table, parsed: Sequence[_ParsedColumn]) -> str:
    """Return the decimal mark of the parsed columns. Raise if a cell such as 1,234 has two readings."""
    cells = [cell for each in parsed for cell in each.cells if isinstance(cell.number, str)]
    texts = [str(cell.number) for cell in cells]
    proven_mark = infer_decimal_mark(texts)
    if proven_mark is None and any(cell.unit in ("$", "£", "¥") for cell in cells):
        return "."
    mark = proven_mark or "."
    # Beside 2,345.5 the cell 1,234 is in thousands. Beside 1.5 it may have been typed in another locale.
    suspects = [text for text in texts if cell_parser.OTHER_MARK[mark] in text]
    if proven_mark and infer_decimal_mark(suspects) == mark:
        return mark
    if proven_mark is None and table.decimal_hint != ".":
        # Every point is followed by three digits: three decimals, or thousands beside a value such as 987.
        has_hundreds = any(len(text) == 3 and text.isdigit() for text in texts)
        if has_hundreds or table.decimal_hint == ",":
            suspects = texts
    ambiguous = next(filter(AMBIGUOUS_NUMBER.fullmatch, suspects), None)
    if ambiguous is None:
        return mark
    cell = next(
        each.describe_entry(table, code)
        for each in parsed
        for code, candidate in enumerate(each.cells)
        if candidate.number == ambiguous
    )
    raise DRMError(
        f"{cell}, which may be the decimal {ambiguous.replace(',', '.')} or the number "
        f"{re.sub('[.,]', '', ambiguous)}.",
        remedy="Give the decimal mark: "
        + format_option_and_flag("decimal", ".")
        + " or "
        + format_option_and_flag("decimal", ",")
        + ".",
    )


def _convert_parsed(table: Table, parsed: _ParsedColumn, mark: str) -> NumericColumn:
    values = []
    for code, cell in enumerate(parsed.cells):
        value = parse_number(cell.number, mark) if isinstance(cell.number, str) else cell.number
        if value is None:
            raise DRMError(
                f"{parsed.describe_entry(table, code)}, but the decimal mark is {mark!r}.",
                remedy="Use one decimal mark throughout.",
            )
        values.append(value)
    sides = parsed.factor.expand_to_rows([cell.side for cell in parsed.cells], missing=EXACT).astype(np.int8)
    unit = _get_column_unit(table, parsed, values)
    return NumericColumn(parsed.factor.expand_to_rows(values, missing=np.nan), sides, unit)


def _get_column_unit(table: Table, parsed: _ParsedColumn, values: list[float]) -> str:
    """Return the one unit of a column. A zero and the limit of a censored cell may omit it."""
    first_codes: dict[str, int] = {}
    for code, (cell, value) in enumerate(zip(parsed.cells, values, strict=True)):
        if cell.unit or (cell.side == EXACT and value != 0 and not math.isnan(value)):
            first_codes.setdefault(cell.unit, code)
    if "s" in first_codes:  # Beside 1:02:11, the cell 59:30 is m:ss.
        first_codes.pop(cell_parser.TWO_FIELD_DURATION_UNIT, None)
    units = [unit for unit in first_codes if len(unit) < 3 or unit + "s" not in first_codes]  # 1 day, 2 days
    if len(units) > 1:
        first, second = (parsed.describe_entry(table, first_codes[unit]) for unit in units[:2])
        raise DRMError(
            f"The units are mixed. {first}. {second}.", remedy="Convert the column to one unit throughout."
        )
    return units[0] if units and units != [cell_parser.BOOLEAN_UNIT] else ""
