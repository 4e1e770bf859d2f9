"""A file of estimates, as other programs write them: JSON, CSV, or what R and Python print."""

import contextlib
import json
import re
from collections.abc import Collection

import numpy as np

from drmcvx.io.source import Source, detect_encoding, open_text, read_source
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NOT_FINITE = re.compile(r"(?<![\w\"'])(nan?|inf(inity)?|null)(?![\w\"'])", re.IGNORECASE)
_NAME = re.compile(
    r"""  "[^"]*" | '[^']*'                     # Anything in quotes.
        | [^\W\d][^\s,;=()\[]* (\[[^\]]*\])?    # A word, perhaps with a subscript: beta[1, 0].
        | \[\d*,?\d*\] (?=\s)                   # The positions that R prints: [1], [2,] and [,3].
    """,
    re.VERBOSE,
)
_HEADER_OVER_ROW_LABELS = re.compile(r'("")?[,;]')  # R and pandas leave the first name of a CSV empty.
_FIRST_CELL = re.compile(r'^("[^"]*"|[^,;]*)')


def read_vector(source: Source, sizes: Collection[int] = ()) -> np.ndarray:
    """Return the numbers in JSON, or in text with any separators. Rows of equal length make a matrix.

    Names, row labels and the ``[1]`` that R prints are passed over. The `sizes` that theta may have settle
    whether commas are decimal marks, and whether a first row 0, 1, ... is the header that pandas writes.
    """
    content, _ = read_source(source)
    with open_text(content, detect_encoding(content)) as stream:
        text = stream.read().replace("\u2212", "-").lstrip("\ufeff")
    from_json = _from_json(text)
    if from_json is not None:
        return from_json

    readings = []
    has_decimal_points = re.search(r"\d\.\d", text)
    if not has_decimal_points:
        commas_as_points = re.sub(r"(?<=\d),(?=\d)", ".", text)
        with contextlib.suppress(DRMError):
            readings.append(_from_text(commas_as_points))
    as_written = _from_text(text)
    readings.append(as_written)

    for numbers in readings:
        if numbers.size in sizes:
            return numbers
        has_numbered_header = numbers.ndim == 2 and np.array_equal(numbers[0], np.arange(numbers.shape[1]))
        if has_numbered_header and numbers[1:].size in sizes:
            return numbers[1:]
    return as_written


def _from_json(text: str) -> np.ndarray | None:
    """Return the estimates in `text`, or None if it is not JSON that holds an array of numbers."""
    try:
        parsed = json.loads(text)
    except ValueError, RecursionError:
        return None
    if isinstance(parsed, dict):
        parsed = parsed.get("theta", parsed.get("mele"))
    if parsed is None:
        raise DRMError(
            "The JSON file of estimates must be a list, or an object with the key 'theta' or 'mele'."
        )
    try:
        return np.array(parsed, dtype=float)
    except ValueError, TypeError, RecursionError, OverflowError:
        return None


def _from_text(text: str) -> np.ndarray:
    """Return a matrix if every line with numbers has equally many, and otherwise all of them in a row."""
    lines = text.splitlines()
    if lines and _HEADER_OVER_ROW_LABELS.match(lines[0]):
        # The header stays as an empty line, so that messages count lines as an editor does.
        lines = ["", *(_FIRST_CELL.sub("", line) for line in lines[1:])]
    rows = [_numbers_in(line, number) for number, line in enumerate(lines, start=1)]
    rows = [row for row in rows if row]
    if not rows:
        raise DRMError(
            "The file of estimates holds no numbers.",
            remedy="Write them with points, separated by commas or spaces.",
        )
    if len({len(row) for row in rows}) == 1:
        return np.array(rows)
    return np.concatenate(rows)


def _numbers_in(line: str, number: int) -> list[float]:
    """Return the numbers on one line, without its names."""
    has_quoted_label = line.count('"') == 2 and not line.rstrip().endswith('"')
    if has_quoted_label:
        line = re.sub(r'^\s*"[^"]*"', "", line)
    cells = [cell.strip("\"'") for cell in re.split(r"[\s,;]+", line.strip())]
    if all(_NUMBER.fullmatch(cell) for cell in cells):
        return [float(cell) for cell in cells]

    if _NOT_FINITE.search(line):
        raise DRMError(
            f"Line {number} of the estimates has a missing or infinite value.",
            remedy="Is this the right file? If so, refit first.",
        )
    without_names = _NAME.sub(_blank_unless_exponent, line)
    cells = [cell for cell in re.split(r"[\s,;()\[\]=]+", without_names) if cell]
    for cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise DRMError(
                f"Line {number} of the estimates has {truncate_text(cell)!r}, which is not a number.",
                remedy="Correct it, or remove it.",
            )
    return [float(cell) for cell in cells]


def _blank_unless_exponent(name: re.Match[str]) -> str:
    """Replace a name by a space. The e-05 that ends a number, or anything else stuck to one, stays."""
    previous_character = name.string[: name.start()][-1:]
    if previous_character.isdigit() or previous_character == ".":
        return name[0]
    return " "
