"""Delimited text. The header is found in the leading lines, and `pandas.read_csv` reads the rows below it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drmcvx.data.cell_text import format_option_and_flag, normalize_text, quote_cell
from drmcvx.data.columns import ColumnRoles
from drmcvx.data.options import TableOptions
from drmcvx.data.table import PREVIEW_ROWS, Table, factorize_column, has_text_match
from drmcvx.io.header import Header, Row, find_header, has_requested_names, resolve_header
from drmcvx.io.source import check_table_size, get_row_limit, open_text
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError, suppress_warnings

SPACES = " "
TAB_RUNS = "\t+"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "tabs": TAB_RUNS, "space": SPACES}
_CANDIDATE_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # Ties go to the earliest.
_EXCEL_DELIMITER_LINE = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
_SPLIT_NUMBER = re.compile(r"[+-]?\d+,\d+(?:\.\d+)?")
_WORD = re.compile(r"(?!(?:true|false|nan|inf|infinity)$)[^\W\d_].*", re.IGNORECASE)

MAX_PREVIEW_LINES = 4 * PREVIEW_ROWS  # Empty lines and line breaks within cells count too.


class _Text(NamedTuple):
    """The `content` of a file, its `encoding`, its `delimiter`, and the result of `_count_columns`."""

    content: bytes
    encoding: str
    delimiter: str
    counted_width: int


def read_delimited(
    content: bytes, encoding: str, delimiter: str | None, header_row: int | None, options: TableOptions
) -> Table:
    """Return the table in a text file."""
    if content.find(b"\r", 0, 10_000) >= 0:  # The csv module writes this line end on Windows.
        content = content.replace(b"\r\r\n", b"\n")
    first_line = header_row or 1
    with open_text(content, encoding) as stream:
        lines = list(islice(stream, first_line - 1, first_line - 1 + MAX_PREVIEW_LINES))
    lines = [line.removeprefix("\ufeff") for line in lines]
    if lines and (declaration := _EXCEL_DELIMITER_LINE.fullmatch(lines[0])):
        lines[0], delimiter = "\n", delimiter or declaration[1]
    delimiter = (
        _select_delimiter(lines, first_line, options) if delimiter is None else _parse_delimiter(delimiter)
    )
    rows, last_lines = _split_lines(lines, first_line, delimiter)
    check_table_size(1, max((len(row.cells) for row in rows), default=0))

    header = _align_names(
        find_header(rows, header_row, options), delimiter, dict(enumerate(lines, first_line))
    )
    header, columns = resolve_header(header, options)
    _check_preview(header, columns, delimiter)
    skipped_line_count = last_lines.get(header.last_row, 0)
    if header.preview and header.last_row == 0:
        skipped_line_count = header.preview[0].number - 1
    text = _Text(content, encoding, delimiter, _count_columns(content, header, columns))
    body = _read_body(text, skipped_line_count, header, columns, options)
    if b'"' in content:
        body.index += _count_line_breaks(body, header, delimiter)
    decimal_hint = header.infer_decimal_mark(range(header.width)) or {";": ","}.get(delimiter)
    table = header.build_table(body, "." if delimiter == "," else decimal_hint)
    _check_row_widths(table, header, columns, delimiter)
    return table


def _count_columns(content: bytes, header: Header, columns: ColumnRoles[int]) -> int:
    """Return the number of columns that count towards `limits.CELLS`, which is usually the used ones.

    Short rows are padded to the header's width. So that they cannot exhaust the memory, all the columns
    together may have no more cells than the limit, or than the file has bytes.
    """
    padded_width = header.width * limits.CELLS // max(len(content), limits.CELLS)
    return max(len(columns.used), padded_width)


def _parse_delimiter(delimiter: str) -> str:
    if delimiter.lower() in _DELIMITER_NAMES:
        return _DELIMITER_NAMES[delimiter.lower()]
    if len(delimiter) != 1 or delimiter in '"\r\n\0':
        raise DRMError(
            format_option_and_flag("delimiter")
            + f" must be one character, tab, tabs or space, not {quote_cell(delimiter)}."
        )
    return delimiter


def _split_lines(lines: Sequence[str], first_line: int, delimiter: str) -> tuple[list[Row], dict[int, int]]:
    """Return the leading non-empty rows, and for the first line number of each its last line number."""
    if delimiter == SPACES:
        lines = [re.sub("[ \t]+", " ", line).strip(" \n") + "\n" for line in lines]
    elif delimiter == TAB_RUNS:
        lines = [re.sub("\t+", "\t", line.strip("\t\n")) + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter[0], skipinitialspace=True)
    rows: list[Row] = []
    last_lines = {}
    number = first_line
    try:
        for cells in reader:
            row = Row(number, [normalize_text(cell) for cell in cells])
            number = first_line + reader.line_num
            if row.filled_cells and not row.cells[0].startswith("```"):
                rows.append(row)
                last_lines[row.number] = number - 1
            if len(rows) == PREVIEW_ROWS:
                break
    except csv.Error:
        pass  # A cell exceeds the module's size limit, so this is the wrong delimiter or not a header.
    return rows, last_lines


def _select_delimiter(lines: Sequence[str], first_line: int, options: TableOptions) -> str:
    """Return the delimiter that yields the requested names and, second, the most rows of equal width."""
    # Spaces beside another delimiter are padding.
    is_padded = 2 * sum(bool(re.search(r"[,;|] | [,;|]|\t", line)) for line in lines) > len(lines)
    candidates = [each for each in _CANDIDATE_DELIMITERS if any(each in line for line in lines)] or [","]
    if len(candidates) == 1:
        return candidates[0]

    def score_delimiter(delimiter: str) -> tuple[bool, bool, int]:
        rows, _ = _split_lines(lines, first_line, delimiter)
        width_counts = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        has_names = has_requested_names([row for row in rows if len(row.cells) > 1], options.names.used)
        return has_names, not (delimiter == SPACES and is_padded), max(width_counts.values(), default=0)

    return max(candidates, key=score_delimiter)


def _align_names(header: Header, delimiter: str, lines: dict[int, str]) -> Header:
    """Return `header` without the # that numpy.savetxt writes, or with a column for R's row names."""
    names, widths = header.names, {len(row.cells) for row in header.preview}
    if delimiter == SPACES and names[0] == "#" and len(names) not in widths:
        return replace(header, names=names[1:])
    if widths != {len(names) + 1} or not any(row.cells[-1] for row in header.preview):
        return header
    row_names = [row.cells[0] for row in header.preview]
    is_counter = row_names == [str(index + 1) for index in range(len(row_names))]
    is_quoted = all(lines[row.number].startswith('"') for row in header.preview)
    is_from_r = is_quoted and (lines[header.last_row].startswith('"') or all(map(str.isdecimal, row_names)))
    if (is_counter and delimiter == SPACES) or (is_from_r and len(set(row_names)) == len(row_names)):
        return replace(header, names=["", *names])
    return header


def _check_preview(header: Header, columns: ColumnRoles[int], delimiter: str) -> None:
    """Raise if the cells of a leading row may be under the wrong names."""
    name_count = len(header.names)
    widths = {len(row.cells) for row in header.preview}
    is_padded = len(widths) == 1 and name_count - 1 in columns.used  # Every row ends with a delimiter.
    filled_name_count = name_count - header.names.count("")
    may_be_aligned = delimiter == "\t" and all(
        len(row.filled_cells) == filled_name_count for row in header.preview
    )
    for row in header.preview:
        is_under_name = [bool(name) for name in header.names] + [False] * (len(row.cells) - name_count)
        if may_be_aligned and any(
            cell and not is_named for cell, is_named in zip(row.cells, is_under_name, strict=False)
        ):
            raise DRMError(
                f"The cells of row {row.number} are not under the column names.",
                remedy="If the columns are aligned with runs of tabs, give "
                + format_option_and_flag("delimiter", "tabs")
                + ".",
            )
        may_be_split = len(row.cells) > name_count and delimiter == "," and not is_padded
        if may_be_split and any(_SPLIT_NUMBER.fullmatch(",".join(pair)) for pair in pairwise(row.cells)):
            raise _make_width_error(row.number, header, delimiter)


def _make_width_error(row_number: object, header: Header, delimiter: str) -> DRMError:
    if delimiter in (SPACES, TAB_RUNS):
        remedy = (
            "Between spaces or runs of tabs, write NA for an empty cell, and quote text that has a space."
        )
    else:
        remedy = (
            f"Quote each cell that contains {delimiter!r}, or name every column. If each row starts with its "
            f"own name, start the header with {delimiter!r}."
        )
    return DRMError(
        f"Row {row_number} does not have the {len(header.names)} cells of the header.", remedy=remedy
    )


def _read_body(
    text: _Text, skipped_line_count: int, header: Header, columns: ColumnRoles[int], options: TableOptions
) -> pd.DataFrame:
    """Return the rows below the header. Labels, and numbers that are not plain, are kept as text."""
    decimal = options.decimal or header.infer_decimal_mark(columns.numeric) or {",": "."}.get(text.delimiter)
    unnamed = [j for j in range(1, header.width) if not any(header.names[j : j + 1])]
    text_dtypes = {j: _select_text_dtype(header, j) for j in (*columns.used, *unnamed)}
    if decimal and decimal != text.delimiter and not options.levels:
        # An empty cell must stay distinct from NA where it indicates a short row, or an empty one.
        missing = options.missing_spellings if columns.group else {""}
        if text.delimiter in (SPACES, TAB_RUNS):
            missing = options.missing_spellings - {""}
        numeric = [j for j in columns.numeric if j not in columns.categorical]
        body = _call_read_csv(
            text,
            skipped_line_count,
            header,
            decimal=decimal,
            dtype={j: dtype for j, dtype in text_dtypes.items() if j not in numeric},
            na_values=dict.fromkeys(range(header.width), ("",)) | dict.fromkeys(numeric, tuple(missing)),
        )
        if all(body[j].dtype.kind in "biuf" for j in numeric):
            return body
        del body  # Some cell is not a plain number, so `numeric_columns` parses the text.
    return _call_read_csv(text, skipped_line_count, header, dtype=text_dtypes, na_values=[""])


def _select_text_dtype(header: Header, column: int) -> str:
    """Return a dtype that preserves text. "category" is faster, but reads 007 as 7 if no cell is a word."""
    cells = (cell for row in header.preview for cell in row.cells[column : column + 1])
    has_word = any(_WORD.fullmatch(cell) for cell in cells)
    return "category" if has_word else "object"


def _call_read_csv(text: _Text, skipped_line_count: int, header: Header, **arguments: Any) -> pd.DataFrame:
    stream: io.TextIOBase
    separator = text.delimiter[0] if text.delimiter.isascii() else "\t"
    # pandas warns of an unused column with mixed types.
    with open_text(text.content, text.encoding) as stream, suppress_warnings():
        for _ in range(skipped_line_count):
            stream.readline()
        if text.delimiter == TAB_RUNS or not text.delimiter.isascii():
            stream = io.StringIO(re.sub(text.delimiter, "\t", re.sub("(?m)^\t+", "", stream.read())))
        try:
            body: pd.DataFrame = pd.read_csv(
                stream,
                sep=r"\s+" if text.delimiter == SPACES else separator,
                header=None,
                names=range(header.width),
                index_col=False,
                nrows=get_row_limit(text.counted_width),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                **arguments,
            )
        except pd.errors.ParserError as error:
            if match := re.search(r"line (\d+), saw (\d+)", str(error)):
                check_table_size(1, int(match[2]))
                raise _make_width_error(skipped_line_count + int(match[1]), header, text.delimiter) from None
            match = re.search(r"row (\d+)", str(error))
            raise _make_quote_error(skipped_line_count + 1 + int(match[1] if match else 0)) from None
    check_table_size(len(body), text.counted_width)
    body.index = pd.RangeIndex(skipped_line_count + 1, skipped_line_count + 1 + len(body))
    return body


def _make_quote_error(row_number: object) -> DRMError:
    return DRMError(
        f"Row {row_number} has a quotation mark that is not closed in its cell.",
        remedy="Close it, or remove it.",
    )


def _count_line_breaks(body: pd.DataFrame, header: Header, delimiter: str) -> np.ndarray | int:
    """Return the number of line breaks within cells above each row. Raise if a cell contains a row."""
    break_counts = np.zeros(0, dtype=int)
    for _, entries in body.items():
        if not has_text_match(entries, r"[^\n]*\n"):
            continue
        factor = factorize_column(entries)
        texts = [str(label) for label in factor.labels]
        for code, cell in enumerate(texts):
            if (
                "\n" in cell
                and delimiter != SPACES
                and cell.count(delimiter[0]) >= (len(header.names) - 1) * cell.count("\n")
            ):
                raise _make_quote_error(body.index[factor.find_first_row(code)])
        counts = factor.expand_to_rows([cell.count("\n") for cell in texts], missing=0)
        break_counts = break_counts + counts if len(break_counts) else counts
    return break_counts.cumsum() - break_counts if len(break_counts) else 0


def _check_row_widths(table: Table, header: Header, columns: ColumnRoles[int], delimiter: str) -> None:
    """Raise if a row has a cell beyond the last name or, between aligned columns, too few cells."""
    name_count = len(header.names)
    is_invalid = np.zeros(len(table), dtype=bool)
    for column in range(name_count, header.width):
        is_invalid |= factorize_column(table.get_column(column)).normalize_labels().has_label
    last_column = table.get_column(name_count - 1)
    # A numeric column is parsed as floats only if it has no empty cell. Its NaN then stands for NA.
    is_parsed = name_count - 1 in columns.numeric and last_column.dtype.kind == "f"
    if delimiter in (SPACES, TAB_RUNS) and not is_parsed:
        is_invalid |= last_column.isna().to_numpy()
    if is_invalid.any():
        raise _make_width_error(table.frame.index[is_invalid.argmax()], header, delimiter)
