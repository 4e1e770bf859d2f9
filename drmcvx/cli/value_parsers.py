"""Parsers for the values of the planning flags: lists of numbers, rows of them, and SciPy distributions.

The text is parsed, and never evaluated.
"""

import ast
import re
from typing import Any

from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text

type ParsedRows = Any
"""Rows of numbers in a list or by label, or None for a flag that was not given."""

_ROW_SEPARATOR = re.compile(r"[\])]\s*,\s*[\[(]")

_SCIPY_NAMES = {"normal": "norm", "exponential": "expon", "lognormal": "lognorm", "binomial": "binom"}

MAX_DISTRIBUTION_LENGTH = 200
"""No distribution needs more characters, and much longer text could nest too deeply for Python's parser."""

_DISTRIBUTION_REMEDY = (
    'Write a scipy.stats name and its numbers, as in "gamma(2, scale=0.5)" or "poisson(3)".'
)


def _parse_number(text: str, flag: str) -> float:
    """Return a decimal number, or a fraction such as 1/3."""
    numerator, slash, denominator = text.partition("/")
    try:
        return float(numerator) / float(denominator) if slash else float(numerator)
    except ValueError, ZeroDivisionError:
        raise DRMError(
            f"{flag} holds {truncate_text(text, 40)!r}.", remedy="Write a number, such as -1.5 or 1/3."
        ) from None


def parse_numbers(text: str | None, flag: str) -> list[float] | None:
    """Return the comma-separated numbers in `text`, or None if the `flag` was not given."""
    if text is None:
        return None
    return [_parse_number(part.strip(), flag) for part in text.strip("[]() ").split(",")]


def parse_rows(text: str | None, flag: str) -> ParsedRows:
    """Return rows of numbers: in a list or, if they are labelled, in a mapping.

    >>> parse_rows("1, 2; 3, 4", "--beta") == parse_rows("[[1, 2], [3, 4]]", "--beta") == [[1, 2], [3, 4]]
    True
    >>> parse_rows("B: 1, 1/2", "--shift")
    {'B': [1.0, 0.5]}
    """
    if text is None:
        return None
    lines = _ROW_SEPARATOR.sub(";", text).strip("; ").split(";")
    if ":" not in text:
        return [parse_numbers(line, flag) for line in lines]
    rows_by_label = {}
    for line in lines:
        label, _, row = line.rpartition(":")
        rows_by_label[label.strip()] = parse_numbers(row, flag)
    if "" in rows_by_label or len(rows_by_label) < len(lines):
        raise DRMError(
            f'{flag} must give every row a label of its own, as in "B: 1, 2; C: 3, 4", or label none.'
        )
    return rows_by_label


def parse_distribution(text: str) -> object:
    """Return the frozen SciPy distribution that text such as "gamma(2, scale=1/3)" names."""
    from scipy import stats

    call = _parse_call(text)
    family = None
    if call is not None and isinstance(call.func, ast.Name):
        family = vars(stats).get(_SCIPY_NAMES.get(call.func.id, call.func.id))
    if call is None or not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise DRMError(
            f"--distribution {truncate_text(text)!r} is not a distribution that SciPy has.",
            remedy=_DISTRIBUTION_REMEDY,
        )

    shapes = [_parse_number(ast.unparse(item), "--distribution") for item in call.args]
    keywords = {
        str(item.arg): _parse_number(ast.unparse(item.value), "--distribution") for item in call.keywords
    }
    optional = "loc, scale" if isinstance(family, stats.rv_continuous) else "loc"
    if family.numargs and len(shapes) > family.numargs:
        # gamma(2, 3) reads as shape and rate, yet SciPy would take the 3 for a location.
        raise DRMError(
            f"--distribution {text!r}: {family.name} takes {family.shapes} by position.",
            remedy=f"Name the rest ({optional}), as in gamma(2, scale=1/3) for shape 2 and rate 3.",
        )
    try:
        return family(*shapes, **keywords)
    except TypeError, ValueError:
        signature = f"{family.shapes}, and optionally {optional}" if family.shapes else optional
        raise DRMError(
            f"--distribution {text!r}: {family.name} takes {signature}.", remedy=_DISTRIBUTION_REMEDY
        ) from None


def _parse_call(text: str) -> ast.Call | None:
    """Return the syntax tree of `text` as a call, or None if it has none. "norm" stands for "norm()"."""
    if len(text) > MAX_DISTRIBUTION_LENGTH:
        return None
    try:
        node = ast.parse(text.strip(), mode="eval").body
    except SyntaxError, ValueError:
        return None
    return node if isinstance(node, ast.Call) else ast.Call(node, args=[], keywords=[])
