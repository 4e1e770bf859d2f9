"""Reading a path or a stream, decoding text, and the errors that all formats share."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import chardet

from drmcvx.data.cell_text import format_option_and_flag, quote_cell
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text

type Source = str | os.PathLike[str] | IO[str] | IO[bytes]
"""A path, "-" for standard input, or an open file."""

CHUNK_SIZE = 1 << 20


def read_source(source: Source) -> tuple[bytes, bool]:
    """Return the content of `source`, and whether it was opened as text. Text is encoded as UTF-8."""
    try:
        if isinstance(source, str) and source == "-":
            return _read_stream(getattr(sys.stdin, "buffer", sys.stdin))
        if isinstance(source, str | os.PathLike):
            with open(os.path.expanduser(source), "rb") as file:
                return _read_stream(file)
        return _read_stream(source)
    except DRMError:
        raise
    except UnicodeError:
        raise DRMError(
            "The file was opened with the wrong encoding.", remedy="Give its path instead."
        ) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DRMError(
            f"Cannot read {truncate_text(str(source), 200)!r}: {reason}.", remedy="Check the path."
        ) from None


def _read_stream(stream: object) -> tuple[bytes, bool]:
    read = getattr(stream, "read", None)
    if not callable(read):
        raise DRMError(
            f'The source must be a path, "-" or an open file, not {type(stream).__name__}.',
            remedy="For a DataFrame, use DRM.from_frame.",
        )
    content = io.BytesIO()
    is_text = False
    while chunk := read(CHUNK_SIZE):
        is_text = isinstance(chunk, str)
        content.write(chunk.encode() if is_text else chunk)
        if content.tell() > limits.FILE_BYTES:
            raise DRMError(
                f"The file exceeds the limit of {limits.FILE_BYTES:,} bytes.",
                remedy="Save only the columns you need.",
            )
    return content.getvalue(), is_text


def detect_encoding(content: bytes) -> str:
    """Return the name of the codec of `content`."""
    max_bytes = chardet.DEFAULT_MAX_BYTES if content.isascii() else len(content)
    detection = chardet.detect(content, max_bytes=max_bytes, compat_names=False)
    if detection["encoding"] is None:
        raise DRMError(
            f"The file has the type {detection['mime_type']}, which is neither text nor a supported format.",
            remedy="Save it as CSV or, if it is text, give "
            + format_option_and_flag("encoding", "utf-8")
            + ".",
        )
    return detection["encoding"]


@contextmanager
def open_text(content: bytes, encoding: str) -> Iterator[io.TextIOWrapper]:
    """Yield `content` as a text stream with universal newlines, and convert decoding errors to `DRMError`."""
    remedy = "Name its encoding, as in " + format_option_and_flag("encoding", "cp1252") + "."
    try:
        stream = io.TextIOWrapper(io.BytesIO(content), encoding)
    except LookupError, ValueError:
        raise DRMError(f"There is no encoding {quote_cell(encoding)}.", remedy=remedy) from None
    try:
        yield stream
    except UnicodeError:
        raise DRMError(f"The file is not valid {encoding}.", remedy=remedy) from None


def check_table_size(row_count: int, column_count: int) -> None:
    """Raise if a table exceeds `limits.COLUMNS` or `limits.CELLS`."""
    remedy = "Save only the rows and columns you need."
    if column_count > limits.COLUMNS:
        raise DRMError(
            f"The file has {column_count:,} columns, and the limit is {limits.COLUMNS:,}.", remedy=remedy
        )
    if row_count * column_count > limits.CELLS:
        raise DRMError(f"The file exceeds the limit of {limits.CELLS:,} cells.", remedy=remedy)


def get_row_limit(column_count: int) -> int:
    """Return the smallest number of rows that exceeds `limits.CELLS`. A reader need not read more."""
    return limits.CELLS // max(1, column_count) + 1


@contextmanager
def convert_library_errors(description: str) -> Iterator[None]:
    """Convert a library's exception on a corrupt file, whose type is undocumented, to a `DRMError`."""
    try:
        yield
    except DRMError, MemoryError, ImportError, KeyboardInterrupt, SystemExit:
        raise
    except BaseException as error:  # A Rust panic does not derive from Exception.
        raise DRMError(
            f"The file looks like {description}, but is damaged, encrypted or of another type "
            f"({truncate_text(str(error))}).",
            remedy="Save it again, or save it as CSV.",
        ) from None
