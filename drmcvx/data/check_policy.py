"""The kinds of input check, and which of them `skip_checks` disables."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import join_messages, make_dual_message
from drmcvx.utils.validation import check_choice


class CheckKind(StrEnum):
    """The values that `skip_checks` accepts. docs/input.md describes each."""

    ARRAY_ORIENTATION = "array-orientation"
    COMMENTED_ROWS = "commented-rows"
    COPIED_ROWS = "copied-rows"
    COSTLY_LIMIT = "costly-limit"
    DOUBTFUL_LAYOUT = "doubtful-layout"
    HEADER_ROWS = "header-rows"
    MISSING_CODE = "missing-code"
    MISSING_GROUP = "missing-group"
    PAIRED_DATA = "paired-data"
    SUMMARY_ROW = "summary-row"
    SURVIVAL_DATA = "survival-data"
    UNUSED_CENSORING = "unused-censoring"
    UNUSED_COUNTS = "unused-counts"
    UNUSED_NUMBERS = "unused-numbers"
    UNUSED_WEIGHT = "unused-weight"


class InputCheckError(DRMError):
    """An input check failed. `kind` is the entry of `skip_checks` that disables it."""

    kind: CheckKind


@dataclass(frozen=True)
class CheckPolicy:
    """The checks that are `skipped`."""

    skipped: frozenset[CheckKind] = frozenset()

    @classmethod
    def from_argument(cls, skip_checks: object) -> Self:
        """Return the policy for the argument `skip_checks`: None, one kind, or a collection of kinds."""
        is_collection = isinstance(skip_checks, list | tuple | set | frozenset)
        kinds = [] if skip_checks is None else [*skip_checks] if is_collection else [skip_checks]  # type: ignore[misc]
        for kind in kinds:
            check_choice(make_dual_message("skip_checks", "--skip-check"), kind, tuple(map(str, CheckKind)))
        return cls(frozenset(CheckKind(str(kind)) for kind in kinds))

    def is_enabled(self, kind: CheckKind) -> bool:
        """Return whether the check `kind` is to be run."""
        return kind not in self.skipped

    def reject(self, kind: CheckKind, cause: str, remedy: str) -> None:
        """Raise an `InputCheckError`, unless `kind` is skipped."""
        if self.is_enabled(kind):
            skip_option = make_dual_message(f"skip_checks=['{kind}']", f"--skip-check {kind}")
            error = InputCheckError(
                cause,
                remedy=join_messages([remedy, "To use the data as they are, give " + skip_option + "."]),
            )
            error.kind = kind
            raise error
