"""`TableOptions`: the arguments that `read_samples` and `DRM.from_frame` share."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

from drmcvx.data.cell_text import normalize_text
from drmcvx.data.censoring import Censoring
from drmcvx.data.check_policy import CheckPolicy
from drmcvx.data.columns import ColumnRoles
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.validation import check_choice, check_flag

_MISSING_WORDS = ("na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "missing", "\\n")
_MISSING_SYMBOLS = ("", ".", "?", "-", "--", "---", "\u2013", "\u2014")

DEFAULT_MISSING = frozenset(
    [
        *_MISSING_SYMBOLS,
        "NaN",
        *(convert(word) for word in _MISSING_WORDS for convert in (str.lower, str.upper, str.title)),
    ]
)
"""The spellings of a missing value, unless `missing` replaces them."""


@dataclass(frozen=True)
class TableOptions:
    """How to convert a table to samples. `read_samples` documents the fields."""

    names: ColumnRoles[Hashable]
    censoring: Censoring
    checks: CheckPolicy
    only: list[str]
    omit: list[str]
    levels: list[str]
    missing: list[str] | None
    decimal: str | None
    similar_labels: str | None
    drop_beyond_limit: bool

    @classmethod
    def from_arguments(
        cls, *, only: object, omit: object, levels: object, missing: object, **fields: Any
    ) -> Self:
        """Return the options for the public arguments, each of which takes one item or several."""
        return cls(
            only=to_text_list(only),
            omit=to_text_list(omit),
            levels=to_text_list(levels),
            missing=None if missing is None else to_text_list(missing),
            **fields,
        )

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.similar_labels is not None:
            check_choice("similar_labels", self.similar_labels, ("merge", "keep"))
        check_flag("drop_beyond_limit", self.drop_beyond_limit)
        if self.drop_beyond_limit and not self.censoring.has_limits:
            raise DRMError(
                format_option("drop_beyond_limit", True) + " requires a limit.",
                remedy="Give " + format_option("censor_below") + " or " + format_option("censor_above") + ".",
            )

    @property
    def missing_spellings(self) -> frozenset[str]:
        """The cells that are missing values. An empty cell always is."""
        return (
            DEFAULT_MISSING if self.missing is None else frozenset(["", *map(normalize_text, self.missing)])
        )


def to_text_list(argument: object) -> list[str]:
    """Return an argument that takes one item or several as a list of strings. None is the empty list."""
    if argument is None:
        return []
    if isinstance(argument, Iterable) and not isinstance(argument, str):
        return [str(item) for item in argument]
    return [str(argument)]
