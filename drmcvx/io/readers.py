"""`read_samples`: format detection, and conversion of a file to samples."""

from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

from drmcvx.data.builder import build_samples
from drmcvx.data.cell_text import format_option_and_flag, quote_cell
from drmcvx.data.censoring import Censoring
from drmcvx.data.check_policy import CheckKind, CheckPolicy
from drmcvx.data.columns import ColumnRoles
from drmcvx.data.options import TableOptions, to_text_list
from drmcvx.data.samples import Samples
from drmcvx.data.table import Table
from drmcvx.io.datasets import detect_dataset_format, read_dataset
from drmcvx.io.delimited import read_delimited
from drmcvx.io.header import NO_HEADER
from drmcvx.io.source import Source, detect_encoding, read_source
from drmcvx.io.workbook import XLS_SIGNATURE, ZIP_SIGNATURE, read_workbook
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import emit_warnings, make_warning
from drmcvx.utils.validation import check_count, check_flag


class _FileOptions(NamedTuple):
    """The arguments of `read_samples` that apply to files only. `header_row` may be `NO_HEADER`."""

    sheet: str | None
    encoding: str | None
    delimiter: str | None
    header_row: int | None


def read_samples(
    source: Source,
    *,
    value: str | Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    only: str | Sequence[str] | None = None,
    omit: str | Sequence[str] | None = None,
    counts: str | Sequence[str] | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    sampling_weights: str | None = None,
    zeros: bool = False,
    censored: str | Sequence[str] | None = None,
    censor_below: float | None = None,
    censor_above: float | None = None,
    drop_beyond_limit: bool = False,
    levels: str | Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    no_header: bool = False,
    missing: str | Sequence[str] | None = None,
    similar_labels: Literal["merge", "keep"] | None = None,
    keep_summaries: bool = False,
    skip_checks: str | Sequence[str] = (),
) -> Samples:
    r"""Read samples from text (CSV, TSV), a workbook (xlsx, xls, ods), Parquet, Stata, SPSS or SAS.

    With `group` the table is long: one observation to a row. Without it the table is wide: one
    population to a column. The options from `sheet` on are needed only where a message asks for them.

    Parameters
    ----------
    source : path, "-" or open file
        "-" is standard input. The format is told from the content, not from the name.
    value : str or list of str, optional
        In a long table, the column of observations, or several for vector data. In a wide table, the
        columns to compare, baseline first; by default all. ``"a,b"`` is two names unless a column is
        called that. Case and stray spaces do not matter.
    group : str or list of str, optional
        The column of population labels. Several are crossed, into labels such as "kiln:I".
    only, omit : str or list of str, optional
        The populations to keep, or to leave out. One part of a crossed label stands for all that have it.
    counts : str or list of str, optional
        The column that says how often each row was observed. Without `group`, one such column for each
        population, beside the one column of `value`.
    cluster, strata : str or list of str, optional
        The columns of each row's cluster and of its stratum. Several are crossed, for ids that start
        afresh in each stratum or treatment.
    sampling_weights : str, optional
        The column of survey weights.
    censored : str or list of str, optional
        The column that flags non-detects, one for each column of `value`. ``<``, ``U``, ``ND``, TRUE or 1
        says that the true value is below the one given, and ``>`` that it is above. Unless `censor_below`
        is given, the limit is the highest value that is flagged as below; likewise above.
    zeros, censor_below, censor_above : optional
        As in `DRM`. With a limit, cells such as ``<0.5``, ``0.5 U``, ``ND`` and ``>60`` are read as censored.
    drop_beyond_limit : bool, default False
        Drop the censored rows whose own limit is not covered by `censor_below` or `censor_above`.
    levels : list of str, optional
        The words of an ordered scale in `value`, lowest first. They are scored 1, 2, ....
    sheet : str, optional
        The name of a workbook's sheet. By default, the only one that has the columns.
    encoding : str, optional
        Such as "cp1250". By default it is detected.
    delimiter : str, optional
        One character, "tab", "tabs" for any run of tabs, or "space" for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other may separate thousands.
    header_row : int, optional
        The row of column names, counted from 1.
    no_header : bool, default False
        There is no such row, and the columns are called 1, 2, ....
    missing : str or list of str, optional
        The spellings of a missing value, in place of the usual ones. An empty cell is always missing.
    similar_labels : {"merge", "keep"}, optional
        Whether labels such as "Oak" and "oak", or "7" and "7.0", are one group or two.
    keep_summaries : bool, default False
        The same as "summary-row" in `skip_checks`.
    skip_checks : str or list of str, optional
        The kinds of input check to disable, such as "missing-code". Each error names its kind.

    Returns
    -------
    Samples
        A read-only mapping from label to array, to pass to `DRM`. Labels are text as typed, sorted with
        numbers by value. ``dropped`` counts the rows left out for a missing value or group, and ``unit``
        is the unit that the cells state, or None.

    Raises
    ------
    DRMError
        If a value is not a number, the file can be read in two ways, or an input check fails.

    Examples
    --------
    >>> import io
    >>> file = io.StringIO("Year;Load\n2010;3,5\n2007;1,25\n2007;NA\n2010;4\n")
    >>> samples = read_samples(file, value="load", group="year")
    >>> samples
    {'2007': array([1.25]), '2010': array([3.5, 4. ])}
    >>> samples.dropped
    1
    """
    check_flag("no_header", no_header)
    check_flag("keep_summaries", keep_summaries)
    if header_row is not None:
        check_count(format_option("header_row") + ", counted from 1,", header_row)
        if no_header:
            raise DRMError(
                format_option("header_row") + " conflicts with " + format_option("no_header") + ".",
                remedy="Give one.",
            )
    checks = CheckPolicy.from_argument(skip_checks)
    arguments = (value, group, counts, sampling_weights, cluster, strata, censored)
    names: list[list[Hashable]] = [[*to_text_list(argument)] for argument in arguments]
    options = TableOptions.from_arguments(
        names=ColumnRoles(*names),
        censoring=Censoring(zeros, censor_below, censor_above),
        checks=CheckPolicy(checks.skipped | {CheckKind.SUMMARY_ROW}) if keep_summaries else checks,
        only=only,
        omit=omit,
        levels=levels,
        missing=missing,
        decimal=decimal,
        similar_labels=similar_labels,
        drop_beyond_limit=drop_beyond_limit,
    )
    sheet, encoding, delimiter = (
        None if each is None else str(each) for each in (sheet, encoding, delimiter)
    )
    file_options = _FileOptions(sheet, encoding, delimiter, NO_HEADER if no_header else header_row)
    table, guessed_encoding = _read_table(source, file_options, options)
    samples = build_samples(table, options)
    if guessed_encoding is not None:
        _check_guessed_encoding(guessed_encoding, samples)
    return samples


def _read_table(
    source: Source, file_options: _FileOptions, options: TableOptions
) -> tuple[Table, str | None]:
    """Return the table in `source`, and its encoding if that is a code page which was detected."""
    content, is_text_stream = read_source(source)
    sheet, encoding, delimiter, header_row = file_options
    if content.startswith((ZIP_SIGNATURE, XLS_SIGNATURE)):
        _warn_unused_options("The file is a workbook", encoding=encoding, delimiter=delimiter)
        return read_workbook(content, sheet, header_row, options), None
    if sheet is not None:
        raise DRMError(
            "The file is not a workbook, so it has no sheets.",
            remedy="Omit " + format_option_and_flag("sheet") + ".",
        )
    if dataset_format := detect_dataset_format(content):
        if header_row is not None:
            raise DRMError(
                f"A {dataset_format.name} file always names its columns.",
                remedy="Omit " + format_option_and_flag("header_row" if header_row else "no_header") + ".",
            )
        _warn_unused_options("The file is not text", encoding=encoding, delimiter=delimiter)
        return read_dataset(content, dataset_format), None
    if is_text_stream:
        _warn_unused_options("The file was opened as text", encoding=encoding)
        encoding = "utf-8"
    codec = detect_encoding(content) if encoding is None else encoding
    is_guessed = encoding is None and not codec.startswith(("utf", "ascii"))
    return read_delimited(content, codec, delimiter, header_row, options), codec if is_guessed else None


def _warn_unused_options(reason: str, **arguments: str | None) -> None:
    for name, argument in arguments.items():
        if argument is not None:
            emit_warnings(
                [
                    make_warning(
                        "unused-option",
                        f"{reason}, so " + format_option_and_flag(name, argument) + " has no effect.",
                    )
                ]
            )


def _check_guessed_encoding(encoding: str, samples: Samples) -> None:
    """Warn if a label depends on the detected `encoding`. Raise if rows in UTF-8 split a group in two."""
    labels = [str(label) for label in samples if not str(label).isascii()]
    for label in labels:
        if label.encode().decode(encoding, "replace") in labels:
            raise DRMError(
                f"The label {quote_cell(label)} is written in two encodings, {encoding} and UTF-8.",
                remedy="Save the whole file in one.",
            )
    if labels:
        label = quote_cell(labels[0])
        cause = f"The file is not UTF-8 and was read as {encoding}, which gives the label {label}."
        remedy = (
            "Confirm that with "
            + format_option_and_flag("encoding", encoding)
            + ", or name another encoding."
        )
        emit_warnings([make_warning("guessed-encoding", cause, remedy=remedy)])
