"""Parsing of one cell of text: its number, decimal mark, unit and censoring marker."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from drmcvx.data.cell_text import normalize_text

BELOW = -1
EXACT = 0
ABOVE = 1

BOOLEAN_UNIT = "TRUE or FALSE"
TWO_FIELD_DURATION_UNIT = "s (min if the cells are h:mm)"
OTHER_MARK = {".": ",", ",": "."}

AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}(?:[eE][+-]?\d+)?", re.ASCII)
"""A number such as 1,234, whose separator is either a decimal mark or a thousands separator."""

# Typographic minus signs, spaces, apostrophe and full-width forms. NFKC would also convert 10² to 102.
_TO_ASCII = str.maketrans("\u2212\u2013\u00a0\u2009\u202f\u2019", "--   '") | {
    code: code - 0xFEE0 for code in (0xFF04, 0xFF05, *range(0xFF0B, 0xFF1B))
}

_CURRENCY = r"[A-Z]{0,2}[$¢£¥\u20a0-\u20bf]|(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD)"
_QUANTITY = re.compile(
    rf"(?P<sign>[+-]?)(?:(?P<prefix>{_CURRENCY}) ?)?"
    r"(?P<number>[+-]?[.,]?[0-9](?:[0-9.,]|[ '](?=[0-9]))*+(?:[eE][+-]?[0-9]+)?+)"
    rf" *(?P<suffix>{_CURRENCY}|(?:(?![²³¹\u2070-\u209f])[^\W\d_]|[%‰°℃℉/])[\w%°/^·.-]{{0,15}})?"
)
_DURATION = re.compile(
    r"(?P<sign>-?)(?:(?P<days>\d{1,9}) days?,? \+?)?(?:(?P<hours>\d{1,9}):(?=[0-5]\d:))?"
    r"(?P<minutes>\d{1,9}):(?P<seconds>[0-5]\d(?P<fraction>[.,]\d+)?)",
    re.ASCII,
)

_NOT_DETECTED = (
    r"(?:n[./]?d\.?|b\.?d\.?l\.?|bql|blo?q|blod|uj?|no[nt][ -]?detect(?:ed)?|undetected"
    r"|below (?:the )?(?:detection(?: limit)?|lod|loq))"
)
_LIMIT = rf"(?P<limit>(?:{_CURRENCY})?[-+.,]*\d.*?)"
_CENSORING_PATTERNS = [
    (BELOW, re.compile(rf"{_NOT_DETECTED}(?:\s*(?:<|\(<?)\s*{_LIMIT}\)?)?", re.IGNORECASE)),  # ND, ND<0.5
    (BELOW, re.compile(r"<?\s*(?P<limit>[-+.,]*\d[\d.,]*(?:[eE][-+]?\d+)?)\s*(?:UJ?|ND)")),  # 0.5 U
    (BELOW, re.compile(rf"[<≤]=?\s*(?:[^\W\d_][^\d<>]*|{_LIMIT})")),  # <0.5, <LOD
    (ABOVE, re.compile(rf"[>≥]=?\s*(?:[^\W\d_][^\d<>]*|{_LIMIT})")),
]


def _compile_number_pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with the decimal `mark`. Its group "separator" divides thousands."""
    grouped = rf"[1-9]\d{{0,2}}(?P<separator>[{OTHER_MARK[mark]} '])\d{{3}}(?:(?P=separator)\d{{3}})*"
    mantissa = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:{mantissa})(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER_PATTERNS = {mark: _compile_number_pattern(mark) for mark in ".,"}


class ParsedCell(NamedTuple):
    """A cell's `number`, its `unit` ("" for none), and the `side` on which it is censored.

    `number` is a string while its decimal mark is undetermined. For a censored cell it is the limit, or NaN
    if the cell states none.
    """

    number: float | str
    unit: str = ""
    side: int = EXACT


def normalize_cell(cell: str) -> str:
    """Return `cell` without surrounding whitespace, and with ASCII signs and digits."""
    return cell.strip() if cell.isascii() and "\0" not in cell else normalize_text(cell).translate(_TO_ASCII)


def parse_cell(cell: str) -> ParsedCell | None:
    """Return the parts of a cell, or None if it is not numeric.

    >>> [tuple(parse_cell(cell)) for cell in ("$3,314.43", "<0,5 mg/L", "2:17:21")]
    [('3,314.43', '$', 0), ('0,5', 'mg/L', -1), (8241.0, 's', 0)]
    """
    text = normalize_cell(cell)
    if _NUMBER_PATTERNS["."].fullmatch(text):
        return ParsedCell(text)
    if text.lower() in ("true", "false"):
        return ParsedCell(float(text.lower() == "true"), BOOLEAN_UNIT)
    side, text = split_censoring_marker(text)
    if side != EXACT and not text:
        return ParsedCell(float("nan"), side=side)
    if duration := _DURATION.fullmatch(text):
        return _convert_duration(duration)._replace(side=side)
    quantity = _QUANTITY.fullmatch(text)
    if quantity is None or not is_number(number := quantity["sign"] + quantity["number"]):
        return None
    return ParsedCell(number, (quantity["prefix"] or "") + (quantity["suffix"] or ""), side)


def _convert_duration(duration: re.Match[str]) -> ParsedCell:
    days, hours, minutes = (int(duration[name] or 0) for name in ("days", "hours", "minutes"))
    seconds = ((days * 24 + hours) * 60 + minutes) * 60 + float(duration["seconds"].replace(",", "."))
    if duration["sign"]:  # In "-1 day, 23:00:00", as Python prints it, the sign applies to the days only.
        seconds = seconds - 2 * days * 86_400 if days else -seconds
    return ParsedCell(seconds, "s" if duration["hours"] or duration["fraction"] else TWO_FIELD_DURATION_UNIT)


def split_censoring_marker(text: str) -> tuple[int, str]:
    """Return the side and the limit of a censored cell. Any other cell is `EXACT`, and is returned whole.

    >>> [split_censoring_marker(text) for text in (">60", "0.5 U", "n.d.", "7")]
    [(1, '60'), (-1, '0.5'), (-1, ''), (0, '7')]
    """
    for side, pattern in _CENSORING_PATTERNS:
        if match := pattern.fullmatch(text):
            return side, match["limit"] or ""
    return EXACT, text


def parse_number(text: str, mark: str) -> float | None:
    """Return the value of `text` with the decimal `mark`, or None if it is then not a number."""
    match = _NUMBER_PATTERNS[mark].fullmatch(text)
    if match is None:
        return None
    if match["separator"]:
        text = text.replace(match["separator"], "")
    return float(text.replace(",", "."))


def is_number(cell: str) -> bool:
    """Return whether `cell` is a number, without a unit, under either decimal mark."""
    text = normalize_cell(cell)
    return any(pattern.fullmatch(text) for pattern in _NUMBER_PATTERNS.values())


def infer_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that is a number under one mark only, such as 1.5."""
    for text in cells:
        if ("." in text or "," in text) and not AMBIGUOUS_NUMBER.fullmatch(text):
            for mark, pattern in _NUMBER_PATTERNS.items():
                if pattern.fullmatch(text):
                    return mark
    return None
