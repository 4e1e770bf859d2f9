"""Normalization of cell text for comparison, and its quoting in messages."""

import re
import unicodedata
from decimal import Decimal

from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.messages import (
    Message,
    format_for_command_line,
    format_option,
    get_flag_name,
    make_dual_message,
)

# NUL, soft hyphen, zero-width space, direction marks, word joiner, byte-order mark.
_INVISIBLE_CHARACTERS = dict.fromkeys([0x00, 0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])

MAX_QUOTED_LENGTH = 60  # Long enough to identify a cell, and short enough for a readable message.


def normalize_text(cell: str) -> str:
    """Strip outer whitespace and invisible characters from `cell`, and normalize it to NFC."""
    if cell.isascii() and "\0" not in cell:
        return cell.strip()
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE_CHARACTERS)).strip()


def fold_text(cell: str) -> str:
    """Return a key under which spellings that differ only in case or spacing are equal."""
    words = unicodedata.normalize("NFKC", normalize_text(cell)).casefold().split()
    return " ".join(words)


def make_similarity_key(label: str) -> str | Decimal:
    """Return a key that ignores case, spacing, trailing punctuation and number format.

    >>> make_similarity_key("Red oak.") == make_similarity_key("redoak")
    True
    >>> make_similarity_key("7") == make_similarity_key("7,0")
    True
    """
    if re.fullmatch(r"[+-]?[0-9]+(?:[.,][0-9]*)?", label):
        return Decimal(label.replace(",", "."))
    return fold_text(label).replace(" ", "").rstrip(".,;")


def is_integer_text(text: str) -> bool:
    """Return whether `text` is an integer, written as 7, -7 or 7.0."""
    return text.removeprefix("-").removesuffix(".0").isdecimal()


def quote_cell(cell: object) -> str:
    """Return a cell as a message shows it: in quotes, truncated, and with control characters escaped."""
    return repr(truncate_text(str(cell), MAX_QUOTED_LENGTH))


def format_option_and_flag(name: str, value: object = ...) -> Message:
    """Return an `option` whose Python spelling is followed by its flag.

    A table that needs an option in Python needs it on the command line too, so the message gives both.

    >>> print(format_option_and_flag("decimal", ","))
    decimal=',' (--decimal ",")
    """
    argument = format_option(name, value)
    flag = get_flag_name(name)
    command_line = format_for_command_line(argument, {flag})
    return make_dual_message(f"{argument} ({command_line})", command_line, flag)
