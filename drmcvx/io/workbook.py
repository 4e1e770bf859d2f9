"""Workbooks (xlsx, xls and ods), read by python-calamine."""

import io
import re
import zipfile
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum

from drmcvx.data.cell_parser import infer_decimal_mark, parse_cell
from drmcvx.data.cell_text import format_option_and_flag, normalize_text, quote_cell
from drmcvx.data.columns import match_name
from drmcvx.data.options import TableOptions
from drmcvx.data.table import PREVIEW_ROWS, Table, format_cell
from drmcvx.io.header import Row, find_header, has_requested_names, resolve_header
from drmcvx.io.source import check_table_size, convert_library_errors
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list

ZIP_SIGNATURE = b"PK\x03\x04"
XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
MIN_EXPANSION_CHECK_BYTES = 5_000_000

# calamine reports the stored result of a formula, and cannot tell that none was ever calculated.
_XLSX_FORMULA = re.compile(
    rb'<c r="(?P<address>\w+)"(?P<attributes>[^<>]*)>\s*<f\b[^<>]*?(?:/>|>[^<]*</f>)\s*'
    rb"(?:<v\s*/>|<v>(?P<result>[^<]*)</v>)?\s*</c>"
)
_ODS_FORMULA = re.compile(rb"<table:table-cell (?=[^<>]*table:formula=)(?![^<>]*value-type=)([^<>]*?)/>")
# Nor does it report the merged cells of an ods file.
_ODS_MERGED = re.compile(rb'<table:table-cell [^<>]*number-rows-spanned="(\d+)"[^<>]*(?<!/)>')
_SPAN_MARKER = "\ue000"


class _Sheet(NamedTuple):
    """A sheet's `cells` from A1, its leading `rows` as text, and the rows and column of each merged cell."""

    name: str
    cells: np.ndarray
    rows: list[Row]
    merged_cells: list[tuple[slice, int]]


def read_workbook(
    content: bytes, sheet_name: str | None, header_row: int | None, options: TableOptions
) -> Table:
    """Return the table in the sheet `sheet_name` or, by default, in the one visible sheet that fits."""
    with convert_library_errors("an xlsx, xls or ods workbook"):
        parts = _extract_parts(content) if content.startswith(ZIP_SIGNATURE) else {}
        workbook = _open_workbook(_mark_uncalculated_formulas(parts) or content)
        span_workbook = _open_ods_spans(parts)
        sheets = [
            _load_sheet(workbook, name, header_row, span_workbook, is_ods="content.xml" in parts)
            for name in _list_sheet_names(workbook, sheet_name)
        ]
    sheet = _select_sheet(sheets, options)
    header, columns = resolve_header(find_header(sheet.rows, header_row, options), options)
    for rows, column in sheet.merged_cells:
        if column in columns.categorical and rows.start >= header.last_row:  # A value is never repeated.
            sheet.cells[rows, column] = sheet.cells[rows.start, column]
    body = pd.DataFrame(sheet.cells[header.last_row :], dtype=object)
    body.index += header.last_row + 1
    leading_texts = (
        cell for cell in sheet.cells[: header.last_row + PREVIEW_ROWS].flat if isinstance(cell, str)
    )
    return header.build_table(body, infer_decimal_mark(leading_texts))


def _extract_parts(content: bytes) -> dict[str, bytes]:
    """Return the files in a zip archive, unless they exceed the limits."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        max_size = max(MIN_EXPANSION_CHECK_BYTES, limits.WORKBOOK_EXPANSION * len(content))
        max_size = min(max_size, limits.WORKBOOK_BYTES)
        if size > max_size:
            raise DRMError(
                f"The workbook unpacks to {size:,} bytes, and the limit for its size is {max_size:,}.",
                remedy="Save the sheet as CSV.",
            )
        return {name: archive.read(name) for name in archive.namelist()}


def _open_workbook(content: bytes | dict[str, bytes]) -> CalamineWorkbook:
    """Open a workbook from its bytes, or from the parts of its zip archive."""
    if isinstance(content, bytes):
        return CalamineWorkbook.from_filelike(io.BytesIO(content))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, part in content.items():
            archive.writestr(name, part)
    return _open_workbook(buffer.getvalue())


def _mark_uncalculated_formulas(parts: dict[str, bytes]) -> dict[str, bytes]:
    """Return `parts` with the text "=" in each formula whose result is absent or a placeholder."""
    if "content.xml" in parts:
        replacement = rb'<table:table-cell office:value-type="string" office:string-value="=" \1/>'
        return parts | {"content.xml": _ODS_FORMULA.sub(replacement, parts["content.xml"])}
    sheets = {name: part for name, part in parts.items() if name.endswith(".xml") and b"<f" in part}
    # A writer that cannot calculate stores 0 for every formula, and requests a calculation on load.
    has_placeholders = bool(
        re.search(rb'fullCalcOnLoad="(?:1|true)"', parts.get("xl/workbook.xml", b""))
    ) and all(
        match["result"] in (None, b"", b"0")
        for part in sheets.values()
        for match in _XLSX_FORMULA.finditer(part)
    )

    def mark_formula(match: re.Match[bytes]) -> bytes:
        is_calculated = b't="str"' in match["attributes"] or (match["result"] and not has_placeholders)
        return match[0] if is_calculated else b'<c r="%s" t="str"><v>=</v></c>' % match["address"]

    return parts | {name: _XLSX_FORMULA.sub(mark_formula, part) for name, part in sheets.items()}


def _open_ods_spans(parts: dict[str, bytes]) -> CalamineWorkbook | None:
    """Return a copy of an ods workbook in which each merged cell holds its row span, if it has any."""
    tag = f'<table:table-cell office:value-type="string" office:string-value="{_SPAN_MARKER}\\1">'
    content, count = _ODS_MERGED.subn(tag.encode(), parts.get("content.xml", b""))
    return _open_workbook(parts | {"content.xml": content}) if count else None


def _list_sheet_names(workbook: CalamineWorkbook, sheet_name: str | None) -> list[str]:
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if sheet_name is None:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    names = [sheet.name for sheet in sheets]
    if matches := match_name(names, sheet_name):
        return [names[matches[0]]]
    raise DRMError(
        f"There is no sheet {quote_cell(sheet_name)}.", remedy=f"The sheets are: {format_list(names, 40)}."
    )


def _load_sheet(
    workbook: CalamineWorkbook,
    name: str,
    header_row: int | None,
    span_workbook: CalamineWorkbook | None,
    *,
    is_ods: bool,
) -> _Sheet:
    try:
        sheet = workbook.get_sheet_by_name(name, load_merged_cells=not is_ods)
    except CalamineError as error:
        if "limit exceeded" in str(error):
            check_table_size(limits.CELLS + 1, 1)
        raise
    last_row, last_column = sheet.end or (-1, -1)
    check_table_size(last_row + 1, last_column + 1)
    stored = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    cells = np.array([[_convert_cell(cell) for cell in row] for row in stored], dtype=object, ndmin=2)
    merged_cells = []
    if not is_ods:
        merged_cells = [
            (slice(top, bottom + 1), left) for (top, left), (bottom, _) in sheet.merged_cell_ranges
        ]
    elif span_workbook is not None:
        spans = span_workbook.get_sheet_by_name(name, load_merged_cells=False).to_python(
            skip_empty_area=False
        )
        for (top, left), span in np.ndenumerate(np.array(spans, dtype=object, ndmin=2)):
            if isinstance(span, str) and span.startswith(_SPAN_MARKER):
                merged_cells.append((slice(top, top + int(span[1:])), left))
    first_row = header_row or 1
    rows = (Row(number, _format_row(row)) for number, row in enumerate(cells[first_row - 1 :], first_row))
    leading_rows = list(islice((row for row in rows if row.filled_cells), PREVIEW_ROWS))
    return _Sheet(name, cells, leading_rows, [each for each in merged_cells if each[0].start < len(cells)])


def _convert_cell(cell: object) -> object:
    """Return an error or a boolean as text. True would otherwise be equal to the number 1."""
    if isinstance(cell, CellError):
        return cell.value
    return format_cell(cell) if isinstance(cell, bool) else cell


def _format_row(cells: Iterable[object]) -> list[str]:
    return [normalize_text(format_cell(cell)) for cell in cells]


def _select_sheet(sheets: list[_Sheet], options: TableOptions) -> _Sheet:
    """Return the one sheet that has the requested names or, failing that, the one that has numbers."""
    filled = [sheet for sheet in sheets if sheet.rows]
    named = [
        sheet
        for sheet in filled
        if options.names.used and has_requested_names(sheet.rows, options.names.used)
    ]
    numeric = [sheet for sheet in filled if any(parse_cell(cell) for row in sheet.rows for cell in row.cells)]
    candidates = named or numeric or filled or sheets[:1]
    if not candidates:
        raise DRMError(
            "The workbook has no visible sheet.",
            remedy="Name one with " + format_option_and_flag("sheet") + ".",
        )
    if len(candidates) > 1:
        raise DRMError(
            f"Several sheets could hold the data: {format_list([sheet.name for sheet in candidates], 40)}.",
            remedy="Choose one with " + format_option_and_flag("sheet", "NAME") + ".",
        )
    return candidates[0]
