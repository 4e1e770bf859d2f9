"""The errors and warnings that drmcvx raises."""

import inspect
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

from drmcvx.utils.messages import join_messages


class DRMError(ValueError):
    """The input cannot be analysed. It is a `ValueError`, and its message is the cause and then the remedy.

    Attributes
    ----------
    cause : str
        What is wrong.
    remedy : str or None
        What the user can do about it.

    Examples
    --------
    >>> import drmcvx as drm
    >>> try:
    ...     drm.DRM([[1, 2, 3], [2, 3, 4]], basis="")
    ... except drm.DRMError as error:
    ...     print(error.remedy)
    Give at least one term, such as 'x'.
    """

    def __init__(self, cause: str = "", *, remedy: str | None = None) -> None:
        self.cause = cause
        self.remedy = remedy
        self.message = join_messages([cause, remedy or ""])
        super().__init__(self.message)


class LabelError(DRMError, KeyError):
    """No population has this label. A ``KeyError`` too, so that mappings by label act as mappings."""

    __str__ = DRMError.__str__


class SolverError(DRMError):
    """No attempt gave an answer that passes its certificate, so none is returned. It is a `DRMError`.

    Examples
    --------
    >>> issubclass(SolverError, DRMError)
    True
    """


class DRMWarning(UserWarning):
    """A result is returned, with a limitation that affects its use. The text is also in its `notes`.

    Examples
    --------
    To turn every such warning into an error:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DRMWarning)
    """


class SeparationWarning(DRMWarning):
    """Some samples do not overlap, so the DEL rises towards a limit that no estimate attains.

    Examples
    --------
    >>> import warnings
    >>> import drmcvx as drm
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SeparationWarning)
    ...     drm.DRM([[1, 2], [3, 4]], "x").fit(engine="newton").separated
    True
    """


class InterruptionWarning(DRMWarning):
    """Ctrl-C interrupted a long run, and the result uses the completed part."""


class _ThreadLocalCategory(type):
    """Metaclass of a warning category that matches every warning, but only in the thread `thread`."""

    thread: int

    def __subclasscheck__(cls, category: type) -> bool:
        return threading.get_ident() == cls.thread


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Ignore this thread's warnings.

    `warnings.catch_warnings` is thread-safe only if `sys.flags.context_aware_warnings` is set. Otherwise it
    would silence other threads too, and concurrent calls could restore each other's filters.
    """
    if sys.flags.context_aware_warnings:  # The active filters are per context, not in `warnings.filters`.
        with warnings.catch_warnings(action="ignore"):
            yield
        return
    category = _ThreadLocalCategory("Quiet", (Warning,), {"thread": threading.get_ident()})
    filters = cast("list[object]", warnings.filters)
    entry = ("ignore", None, category, None, 0)  # Any message, from any module and any line.
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # The filters may have been reset inside the block.
            filters.remove(entry)


def warn(message: str, category: type[DRMWarning] = DRMWarning) -> None:
    """Emit a warning whose stack level is that of the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
