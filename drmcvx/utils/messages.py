"""Messages that can name an option in two ways: as a Python argument, or as a command-line flag.

A `Message` is a string whose value is the Python form. It also records which of its pieces name options, so
that the command line formats only those as flags, and leaves text from the user unchanged.

>>> message = "To resample, give " + format_option("calibration", "bootstrap") + "."
>>> print(message)
To resample, give calibration='bootstrap'.
>>> print(format_for_command_line(message, {"--calibration"}))
To resample, give --calibration bootstrap.

Build a message with ``+`` or `joined`. An f-string makes a plain string, without the command-line form.
"""

import re
from collections.abc import Container, Iterable
from typing import NamedTuple, Self

_FLAG_NAME_OVERRIDES = {
    "n_jobs": "--jobs",
    "n_replicates": "--replicates",
    "n_resamples": "--resamples",
    "rng": "--seed",
}

_UNQUOTED_VALUE = re.compile(r"-?\w[\w.-]*")


class Segment(NamedTuple):
    """A substring of a message in both forms. `command_line` applies only to a command that has `flag`."""

    python: str
    command_line: str
    flag: str | None = None


class Message(str):
    """A user-facing string in its Python form, which stores the `pieces` that it was built from."""

    pieces: tuple[Segment, ...]

    def __new__(cls, *parts: str) -> Self:
        message = super().__new__(cls, "".join(parts))
        message.pieces = tuple(segment for part in parts for segment in _get_pieces(part))
        return message

    def __add__(self, other: str) -> Message:
        return Message(self, other)

    def __radd__(self, other: str) -> Message:
        return Message(other, self)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle and copy the text with its attributes, whatever a subclass's constructor takes."""
        return _restore_message, (type(self), str(self)), vars(self)


def _restore_message(cls: type[Message], text: str) -> Message:
    return str.__new__(cls, text)


def _get_pieces(text: str) -> tuple[Segment, ...]:
    return text.pieces if isinstance(text, Message) else (Segment(text, text),)


def make_dual_message(python: str, command_line: str, flag: str | None = None) -> Message:
    """Return text that differs between Python and the command line, such as a method and its command."""
    message = Message(python)
    message.pieces = (Segment(python, command_line, flag),)
    return message


def get_flag_name(name: str) -> str:
    """Return the flag that sets the Python argument `name`."""
    return _FLAG_NAME_OVERRIDES.get(name, "--" + name.replace("_", "-"))


def format_option(name: str, value: object = ...) -> Message:
    """Return the name of an option or, given a `value`, the option set to that value.

    >>> messages = [format_option("pool", value) for value in (..., True, False, "a b")]
    >>> [format_for_command_line(message, {"--pool"}) for message in messages]
    ['--pool', '--pool', '--no-pool', '--pool "a b"']
    """
    flag = get_flag_name(name)
    if value is ...:
        return make_dual_message(name, flag, flag)
    if value is True:
        command_line = flag
    elif value is False:
        command_line = "--no-" + flag.removeprefix("--")
    elif _UNQUOTED_VALUE.fullmatch(str(value)):
        command_line = f"{flag} {value}"
    else:
        command_line = f'{flag} "{value}"'
    return make_dual_message(f"{name}={value!r}", command_line, None if value is False else flag)


def join_messages(parts: Iterable[str], separator: str = " ") -> Message:
    """Join the parts that are not empty, as `str.join` would, but keeping both forms."""
    sequence: list[str] = []
    for part in filter(None, parts):
        sequence += [separator, part]
    return Message(*sequence[1:])


def format_for_command_line(text: str, flags: Container[str]) -> str:
    """Format `text` for a command that has these `flags`. A plain string is unchanged."""
    return "".join(
        segment.command_line if segment.flag is None or segment.flag in flags else segment.python
        for segment in _get_pieces(text)
    )
