"""The criterion for reporting an error cause.

Each cause predicts the output of a program with that mistake. The prediction is compared with the actual
output, and the cause is reported only if the residual is a small fraction of the error. A cause that only
reduces the error is not reported, because a wrong diagnosis costs more time than none.
"""

from typing import NamedTuple

from drmcvx.utils.notes import Note

MAX_RESIDUAL_FRACTION = 0.02
"""Maximum ratio of residual to error. It allows for a loose solver tolerance and for rounded output."""

MAX_RESIDUAL = 0.25
"""Maximum residual in standard errors, whatever the size of the error."""


class ErrorCause(NamedTuple):
    """A diagnosed mistake: a short `name` for the verdict, and a `note` with the remedy."""

    name: str
    note: Note


def is_explained(residual: float, error: float, max_fraction: float = MAX_RESIDUAL_FRACTION) -> bool:
    """Return whether `residual` is negligible relative to `error`. Both are in standard errors."""
    return residual <= min(max_fraction * error, MAX_RESIDUAL)
