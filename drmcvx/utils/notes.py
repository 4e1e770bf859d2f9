"""Notes: the diagnostic messages attached to a result.

Every result has a tuple of them, `notes`. Code identifies a note by its `kind`, never by its text.
"""

from collections.abc import Iterable
from typing import Literal, Self

from drmcvx.utils import exceptions
from drmcvx.utils.messages import Message, join_messages

type Severity = Literal["info", "warning"]

_WARNING_CATEGORIES = {
    "separation": exceptions.SeparationWarning,
    "interrupted": exceptions.InterruptionWarning,
}


class Note(Message):
    """A diagnostic message on a result. It is a string: the `cause`, then the `remedy` if there is one.

    Attributes
    ----------
    kind : str
        A stable identifier, independent of the wording. The manual lists the kinds.
    severity : {"info", "warning"}
        A note of severity "warning" is also issued as a `DRMWarning`.
    cause : str
        What was found.
    remedy : str or None
        What the user can do about it.

    Examples
    --------
    >>> note = Note("few-clusters", "There are only 4 clusters.", remedy="Collect more.")
    >>> note, note.kind, note.severity
    ('There are only 4 clusters. Collect more.', 'few-clusters', 'info')
    """

    kind: str
    severity: Severity
    cause: str
    remedy: str | None

    def __new__(
        cls, kind: str, cause: str, *, remedy: str | None = None, severity: Severity = "info"
    ) -> Self:
        note = super().__new__(cls, join_messages([cause, remedy or ""]))
        note.kind = kind
        note.severity = severity
        note.cause = cause
        note.remedy = remedy
        return note

    def about(self, subject: str) -> Note:
        """Return the same note after its `subject` and a colon, for a result that has several parts.

        Parameters
        ----------
        subject : str
            The part that the note concerns.

        Returns
        -------
        Note
            A note of the same kind and severity.

        Examples
        --------
        >>> Note("few-clusters", "There are only 4 clusters.").about("Site A")
        'Site A: There are only 4 clusters.'
        """
        return Note(self.kind, subject + ": " + self.cause, remedy=self.remedy, severity=self.severity)


def make_warning(kind: str, cause: str, *, remedy: str | None = None) -> Note:
    """Return a note of severity "warning"."""
    return Note(kind, cause, remedy=remedy, severity="warning")


def emit_warnings(notes: Iterable[Note]) -> None:
    """Issue each note of severity "warning" once, as a Python warning whose `args[0]` is the note."""
    for note in dict.fromkeys(notes):
        if note.severity == "warning":
            exceptions.warn(note, _WARNING_CATEGORIES.get(note.kind, exceptions.DRMWarning))
