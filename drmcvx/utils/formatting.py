"""Formatting of results. Text, HTML, JSON and the data frame all derive from one `Description`.

A `Result` implements `_describe`, which returns a `Description`: a title, fields, tables and notes. Each
`Field` and each `Column` is declared once, with a key for serialization and a caption for display.

>>> fields = [Field("df", 2), Field("pvalue", 0.25, "p-value"), make_display_field("Engine", "conic")]
>>> description = Description("A test", fields)
>>> print(description.to_page().text())
A test
  p-value  0.25
  Engine   conic
>>> description.to_record()
{'df': 2, 'pvalue': 0.25, 'notes': (), 'note_kinds': []}
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from drmcvx.utils.notes import Note

if TYPE_CHECKING:
    import pandas as pd

MIN_FLOAT_PVALUE = 1e-300
"""Smaller p-values are close to the subnormal range, where a float loses precision."""


def format_number(value: object, digits: int = 6) -> str:
    """Return the text of a cell: a float to `digits` significant digits, and a missing value as "n/a"."""
    if value is None:
        return "n/a"
    if not isinstance(value, float | np.floating):
        return str(value)
    if math.isnan(value):
        return "n/a"
    return f"{value + 0.0:.{digits}g}"  # Adding zero turns -0.0 into 0.0.


def count_significant_digits(value: float, spread: float) -> int:
    """Return the significant digits to show: six, or more if six would hide a difference of `spread`."""
    if not 0 < 1000 * spread < abs(value) < math.inf:
        return 6
    return min(math.ceil(math.log10(abs(value) / spread)) + 3, 15)


def format_pvalue(pvalue: float, log_pvalue: float) -> str:
    """Return a p-value to six digits, from its logarithm when it is too small for a float."""
    if pvalue >= MIN_FLOAT_PVALUE or not math.isfinite(log_pvalue):
        return format_number(pvalue)
    log10 = log_pvalue / math.log(10)
    exponent = math.floor(log10)
    mantissa = 10 ** (log10 - exponent)
    return f"{mantissa:.4g}e{exponent}"


def format_list(items: Iterable[object], most: int = 12) -> str:
    """Return `items` joined by commas for a message, truncated after `most` of them."""
    names = [truncate_text(str(item)) for item in items]
    suffix = f", and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + suffix


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "2,000 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def format_sizes(labels: Iterable[object], sizes: Iterable[int]) -> str:
    """Return the samples with their sizes, such as "a (n = 10), b (n = 20)"."""
    return ", ".join(f"{label} (n = {size:,})" for label, size in zip(labels, sizes, strict=True))


def truncate_text(text: str, max_length: int = 80) -> str:
    """Return `text`, truncated to at most `max_length` characters."""
    return text if len(text) <= max_length else text[: max_length - 3] + "..."


def to_json_value(value: object, format_message: Callable[[str], str] = str) -> Any:
    """Convert `value` to strict JSON types. Keys become strings, and NaN and infinity become None.

    `format_message` is applied to strings. The command line uses it to format a note's options as flags.
    """
    if isinstance(value, Mapping):
        return {str(key): to_json_value(item, format_message) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return to_json_value(value.tolist(), format_message)
    if isinstance(value, list | tuple):
        return [to_json_value(item, format_message) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str):
        return format_message(value)
    return value


@dataclass(frozen=True)
class Table:
    """Rows under a header. The first `labels` columns are left-aligned, and the others right-aligned."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    labels: int = 1

    def text(self) -> str:
        """Return the table as lines of aligned text."""
        lines = [list(self.header), *([format_number(cell) for cell in row] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(self._format_text_row(cells, widths) for cells in lines)

    def _format_text_row(self, cells: Sequence[str], widths: Sequence[int]) -> str:
        padded = [
            cell.ljust(widths[j]) if j < self.labels else cell.rjust(widths[j])
            for j, cell in enumerate(cells)
        ]
        return "  ".join(padded).rstrip()

    def html(self) -> str:
        """Return the table as HTML, with all its text escaped."""
        head = self._format_html_row("th", self.header)
        body = "".join(self._format_html_row("td", row) for row in self.rows)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def _format_html_row(self, tag: str, cells: Sequence[object]) -> str:
        parts = []
        for j, cell in enumerate(cells):
            alignment = "left" if j < self.labels else "right"
            parts.append(f'<{tag} style="text-align:{alignment}">{escape(format_number(cell))}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"


@dataclass(frozen=True)
class Page:
    """The displayed form of a result: a title, captioned values, tables and notes."""

    title: str
    facts: Sequence[tuple[str, object]] = ()
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Return the page as plain text."""
        width = max((len(name) for name, _ in self.facts), default=0)
        head = [self.title, *(f"  {name.ljust(width)}  {format_number(fact)}" for name, fact in self.facts)]
        notes = "\n".join(f"Note: {note}" for note in self.notes)
        parts = ["\n".join(head), *(table.text() for table in self.tables), notes]
        return "\n\n".join(part for part in parts if part)

    def html(self) -> str:
        """Return the page as HTML for a notebook, with all its text escaped."""
        facts = "".join(
            f'<tr><th style="text-align:left">{escape(name)}</th>'
            f'<td style="text-align:left">{escape(format_number(fact))}</td></tr>'
            for name, fact in self.facts
        )
        tables = "".join(table.html() for table in self.tables)
        notes = "".join(f"<p><em>Note:</em> {escape(note)}</p>" for note in self.notes)
        # The classes stop a notebook from reading a dollar sign in a label as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(self.title)}</strong></p>'
            f"<table>{facts}</table>{tables}{notes}</div>"
        )


class Field(NamedTuple):
    """One value of a result.

    With a `key`, the `value` goes into the JSON and, if it is a single value, into the data frame. With a
    `caption`, it is shown on the page, as `text` if that is given. A field without a value is not shown.
    """

    key: str | None
    value: object
    caption: str | None = None
    text: str | None = None


def make_display_field(caption: str, value: object) -> Field:
    """Return a field that is only shown on the page."""
    return Field(None, value, caption)


def make_attribute_fields(result: object, *names: str) -> list[Field]:
    """Return attributes of a result as fields that are not shown on the page."""
    return [Field(name, getattr(result, name)) for name in names]


class Column(NamedTuple):
    """A `Field` with a value in each row. With a `caption` it is shown, as `texts` if those are given.

    If it `is_label`, a data frame keeps its values as they are, and JSON and the page have them as text.
    """

    key: str | None
    values: Sequence[Any] | np.ndarray
    caption: str | None = None
    texts: Sequence[object] | None = None
    is_label: bool = False

    def get_display_values(self) -> Sequence[Any] | np.ndarray:
        """Return the values, with labels as text."""
        return [str(label) for label in self.values] if self.is_label else self.values


@dataclass(frozen=True)
class ResultTable:
    """A table of a result. With a `key`, the JSON has it as a list, with an object for each row.

    The first `labels` of the columns that are displayed are text, and are left-aligned.
    """

    key: str | None
    columns: Sequence[Column]
    labels: int = 1

    def table(self) -> Table:
        """Return the columns that have a caption, as they are shown."""
        displayed = [column for column in self.columns if column.caption is not None]
        cells = [
            column.get_display_values() if column.texts is None else column.texts for column in displayed
        ]
        return Table(
            [str(column.caption) for column in displayed], list(zip(*cells, strict=True)), self.labels
        )

    def get_values_by_key(self) -> dict[str, Sequence[Any] | np.ndarray]:
        """Return the columns that have a key."""
        return {column.key: column.values for column in self.columns if column.key is not None}

    def records(self) -> list[dict[str, object]]:
        """Return a dictionary for each row."""
        columns = {
            column.key: column.get_display_values() for column in self.columns if column.key is not None
        }
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


@dataclass(frozen=True)
class Description:
    """The complete contents of a result: a title, fields, tables and notes."""

    title: str
    fields: Sequence[Field] = ()
    tables: Sequence[ResultTable] = ()
    notes: Sequence[Note] = ()

    def to_page(self) -> Page:
        """Return the fields and columns that have a caption, for display."""
        facts = [
            (field.caption, field.value if field.text is None else field.text)
            for field in self.fields
            if field.caption is not None and field.value is not None
        ]
        tables = [rows.table() for rows in self.tables]
        return Page(self.title, facts, [table for table in tables if table.header], self.notes)

    def to_record(self) -> dict[str, object]:
        """Return the fields and tables that have a key, for serialization."""
        record = {field.key: field.value for field in self.fields if field.key is not None}
        record |= {rows.key: rows.records() for rows in self.tables if rows.key is not None}
        return record | serialize_notes(self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the first table that has keys or, if there is none, one row of the single values."""
        import pandas as pd

        for rows in self.tables:
            if columns := rows.get_values_by_key():
                frame = pd.DataFrame({key: list(values) for key, values in columns.items()})
                break
        else:
            frame = pd.DataFrame([select_scalar_entries(self.to_record())])
        frame.attrs["notes"] = tuple(self.notes)
        return frame


def serialize_notes(notes: Sequence[Note]) -> dict[str, object]:
    """Return notes as JSON has them: their text, and their kinds in the same order."""
    return {"notes": notes, "note_kinds": [note.kind for note in notes]}


def select_scalar_entries(record: Mapping[str, object]) -> dict[str, object]:
    """Return the scalar entries of `record`."""
    containers = Mapping | list | tuple | np.ndarray
    return {key: value for key, value in record.items() if not isinstance(value, containers)}


class Result(ABC):
    """The base class of results, with conversion to text, a dictionary for JSON and a pandas table.

    A result prints as its `summary`, and shows as a table in a notebook.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> print(DRM([range(100), range(20, 120)], basis="x").test())  # doctest: +ELLIPSIS
    DEL ratio test
    ...
    """

    @abstractmethod
    def _describe(self) -> Description:
        """Return the result's contents. Subclasses are frozen dataclasses, without `repr` or `eq`."""

    def summary(self) -> str:
        """Return the result as readable text.

        Returns
        -------
        str
            The facts, any tables, and then the notes.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> DRM([range(100), range(20, 120)], basis="x").test().summary().splitlines()[0]
        'DEL ratio test'
        """
        return self._describe().to_page().text()

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values, ready for `json.dumps`.

        Returns
        -------
        dict
            Its keys are named as the attributes are. What does not exist is None.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> DRM([range(100), range(20, 120)], basis="x").test().to_dict()["sizes"]
        [100, 100]
        """
        return to_json_value(self._describe().to_record())

    def to_frame(self) -> "pd.DataFrame":
        """Return the result's table or, if it is a single answer, one row.

        Returns
        -------
        pandas.DataFrame
            The notes are in ``attrs["notes"]``.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> DRM([range(100), range(20, 120)], basis="x").test().to_frame()["df"].tolist()
        [1]
        """
        return self._describe().to_frame()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._describe().to_page().html()


def describe_result(result: Result) -> Description:
    """Return a result's description, to make it part of another's."""
    return result._describe()


def render_page(result: Result) -> Page:
    """Return a result's page, to show it as part of another."""
    return result._describe().to_page()
