"""Atomic writing of HTML and CSV output, and validation of the destination."""

import contextlib
import csv
import io
import numbers
import os
import re
import shutil
import stat
import sys
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import Result

GENERATOR_COLUMN = "generator"
GENERATOR = "drmcvx"
SIGNATURE_LENGTH = 1 << 20  # Covers the header row of the widest table.


class _OutputFormat(NamedTuple):
    """A format's `name`, its file `suffixes`, and a pattern for the start of drmcvx's own output."""

    name: str
    suffixes: tuple[str, ...]
    signature: str


_FORMATS = {
    "--output": _OutputFormat(
        "an HTML page",
        (".html", ".htm"),
        rf'(?is)<!doctype html>.{{0,2000}}<meta name="generator" content="{GENERATOR}\b',
    ),
    "--csv": _OutputFormat(
        "a CSV file", (".csv", ".txt"), rf'(?:"[^"]*",)*"{GENERATOR_COLUMN}"\n(?:\Z|(?s:.*?),"{GENERATOR}"\n)'
    ),
}

_FORMULA_PATTERN = re.compile(r"[\t\r]|\s*(?!-[\d.]+(e[+-]?\d+)?\Z)[=+\-@]")
"""Matches text that a spreadsheet would evaluate as a formula. A negative number does not match."""

_BYTE_ORDER_MARK = "\ufeff"
"""Excel reads a CSV file as UTF-8 only if it starts with this."""


def resolve_destination(flag: str, output: str, sources: Iterable[str], *, force: bool) -> Path:
    """Return the path of `output`, if it may be written. `sources` are the input files, or "-".

    An existing file is replaced only if it is empty, if drmcvx wrote it, or with `force`. An input never is.
    """
    output_format = _FORMATS[flag]
    example = f"{flag} result{output_format.suffixes[0]}"
    if output in ("", "-"):
        raise DRMError(f"{flag} must name a file, as in {example}.")
    remedy = f"Choose another {flag}."
    try:
        path = Path(os.path.realpath(os.path.expanduser(output)))  # A symbolic link is followed, and kept.
        if not path.parent.is_dir():
            raise DRMError(f"The directory of {output} does not exist.", remedy=remedy)
        status = _get_file_status(path)
        if output.endswith(("/", os.sep)) or (status and not stat.S_ISREG(status.st_mode)):
            raise DRMError(f"{output} is a directory or a device.", remedy=remedy)
        if status and any(_is_source(path, source) for source in sources):
            raise DRMError(f"{output} is the data file, which would be lost.", remedy=remedy)
        if not os.access(path.parent, os.W_OK) or (status and not os.access(path, os.W_OK)):
            raise DRMError(f"{output} or its directory is read-only.", remedy=remedy)
        if Path(output).suffix.lower() not in ("", *output_format.suffixes):
            raise DRMError(
                f"{flag} writes {output_format.name}, but {output} has the suffix of another format.",
                remedy=f"Change the suffix, as in {example}.",
            )
        if status and status.st_size and not force and not _has_signature(path, output_format):
            raise DRMError(
                f"{output} exists, and is not {output_format.name} that drmcvx wrote.",
                remedy=f"Choose another {flag}, or give --force to replace it.",
            )
    except OSError as error:
        raise _make_write_error(output, error, flag) from None
    return path


def _get_file_status(path: Path) -> os.stat_result | None:
    """Return None if `path` does not exist. Unlike `Path.exists`, raise on any other error."""
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def _has_signature(path: Path, output_format: _OutputFormat) -> bool:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return bool(re.match(output_format.signature, file.read(SIGNATURE_LENGTH)))


def format_csv(result: Result, format_message: Callable[[str], str]) -> str:
    """Return ``result.to_frame()`` as CSV at full precision, with `format_message` applied to strings.

    A last column marks the file as drmcvx's own output, which a later run may replace.
    """
    frame = result.to_frame().assign(**{GENERATOR_COLUMN: GENERATOR})
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in [list(frame.columns), *rows]:
        writer.writerow(
            [_to_csv_value(format_message(value) if isinstance(value, str) else value) for value in row]
        )
    text = buffer.getvalue()
    return text if text.isascii() else _BYTE_ORDER_MARK + text


def _to_csv_value(value: object) -> object:
    """Convert `value` for the CSV writer. Text that looks like a formula gets a leading apostrophe."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        text = str(value)
        return "'" + text if _FORMULA_PATTERN.match(text) else text
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def _is_source(path: Path, source: str) -> bool:
    """Return whether `path` is the same file as `source`, which is "-" for standard input."""
    try:
        status = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(os.path.expanduser(source))
    except OSError, ValueError, AttributeError:  # The reader reports an invalid source.
        return False
    return os.path.samestat(status, path.stat())


def write_atomically(path: Path, text: str) -> None:
    """Write `text` to a temporary file and rename it to `path`. A failure leaves the old file intact."""
    temporary_path = path.with_name(f".drmcvx-{uuid.uuid4().hex}.tmp")
    try:
        with temporary_path.open("x", encoding="utf-8", errors="replace", newline="\n") as file:
            if path.exists():
                shutil.copymode(path, temporary_path)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary_path, path)
    except OSError as error:
        raise _make_write_error(str(path), error) from None
    finally:
        with contextlib.suppress(OSError):
            temporary_path.unlink()


def _make_write_error(name: str, error: OSError, argument_name: str = "file") -> DRMError:
    return DRMError(
        f"Cannot write {name}: {error.strerror or error}. Nothing was changed.",
        remedy=f"Choose another {argument_name}.",
    )
