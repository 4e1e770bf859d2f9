"""Validation of the scalar arguments of public functions.

Each check takes the argument's `name` and its `value`, and raises a `DRMError` that names the argument. On
the command line the error names the flag in its place. In place of a name, a check also takes a phrase, such
as ``option("header_row") + ", counted from 1,"``.
"""

import math
import numbers

import numpy as np

from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.messages import Message, format_option, get_flag_name, make_dual_message
from drmcvx.utils.type_aliases import Seed


def format_value(value: object) -> str:
    """Return the `repr` of `value`, truncated for use in an error message."""
    return truncate_text(repr(value))


def make_argument_error(name: str, requirement: str, value: object) -> DRMError:
    """Return the error for an argument whose `value` does not meet the `requirement`.

    >>> print(make_argument_error("level", "below 1", 5))
    level must be below 1, not 5.
    """
    is_phrase = isinstance(name, Message) or not name.isidentifier()
    subject = name if is_phrase else format_option(name)
    return DRMError(subject + " must be " + requirement + f", not {format_value(value)}.")


def is_finite_number(value: object) -> bool:
    """Return whether `value` is a finite real number. True and False do not count as numbers."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise `DRMError` unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise make_argument_error(name, "one of " + ", ".join(map(repr, choices)), value)


def check_flag(name: str, value: object) -> None:
    """Raise `DRMError` unless `value` is a bool. The string "no", for example, would be truthy."""
    if not isinstance(value, bool | np.bool_):
        raise make_argument_error(name, "True or False", value)


def check_count(name: str, value: object, *, least: int = 1) -> None:
    """Raise `DRMError` unless `value` is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise make_argument_error(name, f"a whole number of at least {least}", value)


def check_probability(name: str, value: object) -> float:
    """Return `value` as a float, if it lies strictly between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise make_argument_error(name, "a number strictly between 0 and 1", value)
    return float(value)


def check_positive(name: str, value: object, requirement: str = "a positive number") -> float:
    """Return `value` as a float, if it is positive and finite. The error states the `requirement`."""
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise make_argument_error(name, requirement, value)
    return float(value)


def make_generator(rng: Seed) -> np.random.Generator:
    """Return a NumPy generator for `rng`, which is a seed, a generator or None."""
    try:
        return np.random.default_rng(rng)
    except TypeError, ValueError:
        python_only = make_dual_message(", a numpy Generator or None", "", get_flag_name("rng"))
        raise make_argument_error("rng", "a seed (a whole number, 0 or more)" + python_only, rng) from None
