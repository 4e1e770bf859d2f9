"""Running a command: printing its result, warnings and errors, and choosing the exit status.

The library's messages name Python arguments. A `Message` records which of its segments are argument names,
so only those are formatted as flags, and text from the user is unchanged.
"""

import argparse
import io
import json
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from drmcvx.cli import output_files
from drmcvx.cli.parser import make_parser
from drmcvx.utils.exceptions import DRMError, DRMWarning, InterruptionWarning
from drmcvx.utils.formatting import describe_result, to_json_value
from drmcvx.utils.messages import format_for_command_line
from drmcvx.utils.notes import emit_warnings, make_warning

EXIT_SUCCESS = 0
EXIT_VERIFICATION_FAILED = 1
EXIT_ERROR = 2
EXIT_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports after Ctrl-C.

type MessageFormatter = Callable[[str], str]


class _CommandOutput(NamedTuple):
    """An exit status, with the text for standard output or else the `error_message` for standard error."""

    status: int
    text: str = ""
    error_message: str | None = None


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    args = make_parser().parse_args(argv)
    format_message = partial(format_for_command_line, flags=args.flags)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The console's code page may lack some letters of a label.
        sys.stdout.reconfigure(errors="backslashreplace")

    with (
        warnings.catch_warnings(record=True) as caught_warnings,
        _log_to_stderr() if args.verbose else nullcontext(),
    ):
        warnings.simplefilter("always", DRMWarning)
        output = _run_and_catch_errors(args, format_message)
    for message in dict.fromkeys(format_message(_get_warning_text(warning)) for warning in caught_warnings):
        _print_to_stderr(f"warning: {message}")
    if output.error_message is not None:
        _print_to_stderr(output.error_message)
        return output.status
    if not _print_result(output.text):
        return EXIT_ERROR
    if any(warning.category is InterruptionWarning for warning in caught_warnings):
        return EXIT_INTERRUPTED
    return output.status


@contextmanager
def _log_to_stderr() -> Iterator[None]:
    """Write the package's log records to standard error, and restore the logger on exit."""
    logger = logging.getLogger("drmcvx")
    previous_level = logger.level
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("drmcvx: %(levelname)s: %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.setLevel(previous_level)
        logger.removeHandler(handler)
        handler.close()


def _run_and_catch_errors(args: argparse.Namespace, format_message: MessageFormatter) -> _CommandOutput:
    """Run the command, and convert expected exceptions to an error message without a traceback."""
    try:
        return _run_command(args, format_message)
    except DRMError as error:
        return _CommandOutput(EXIT_ERROR, error_message=f"error: {format_message(error.message)}")
    except MemoryError:
        error_message = "error: There is not enough memory. Use fewer rows, populations or basis terms."
        return _CommandOutput(EXIT_ERROR, error_message=error_message)
    except KeyboardInterrupt:
        return _CommandOutput(EXIT_INTERRUPTED, error_message="interrupted")


def _run_command(args: argparse.Namespace, format_message: MessageFormatter) -> _CommandOutput:
    """Run the command, write the --csv file if requested, and return the text to print."""
    path = None
    if args.csv is not None:  # Validate the path first, so that a long run is not wasted.
        sources = filter(None, [args.file, getattr(args, "estimates", None)])
        path = output_files.resolve_destination("--csv", args.csv, sources, force=args.force)
    elif args.force and not hasattr(args, "output"):
        emit_warnings([make_warning("unused-option", "--force has no effect without --csv.")])
    result = args.run(args)
    if path is not None:
        output_files.write_atomically(path, output_files.format_csv(result, format_message))

    description = describe_result(result)
    if args.json:
        text = json.dumps(to_json_value(description.to_record(), format_message), indent=2, allow_nan=False)
    else:
        text = replace(
            description.to_page(), notes=[format_message(note) for note in description.notes]
        ).text()
    return _CommandOutput(EXIT_SUCCESS if getattr(result, "ok", True) else EXIT_VERIFICATION_FAILED, text)


def _get_warning_text(warning: warnings.WarningMessage) -> str:
    """Return a warning's text. For a `DRMWarning` it is the note, which can be formatted with flags."""
    if isinstance(warning.message, DRMWarning):
        note: str = warning.message.args[0]
        return note
    return str(warning.message)


def _print_to_stderr(message: str) -> None:
    print(f"drmcvx: {message}", file=sys.stderr)


def _print_result(text: str) -> bool:
    """Print `text` to standard output. Return False if the write failed."""
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Prevent another flush at exit.
        if not isinstance(error, BrokenPipeError):  # A reader such as head may close the pipe early.
            _print_to_stderr(f"error: Cannot write the result: {error.strerror}. Send it somewhere else.")
            return False
    return True
