"""The result of `DRM.verify`, and its display."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from drmcvx.estimation.summary import (
    DerivedResult,
    FitLike,
    format_fit_hypothesis,
    make_data_fields,
    make_expression_field,
    serialize_fit,
)
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    ResultTable,
    format_pvalue,
    make_attribute_fields,
    make_display_field,
)
from drmcvx.utils.notes import Note
from drmcvx.verification.differences import ParameterDifference

if TYPE_CHECKING:
    import pandas as pd

MAX_DISPLAYED_ROWS = 12
"""A summary shows at most this many parameters: those with the largest differences."""


class LogPvalues(NamedTuple):
    """The logarithms of their p-value and of the certified one, which keep the digits of a tiny p-value."""

    theirs: float = math.nan
    certified: float = math.nan


@dataclass(frozen=True, repr=False, eq=False)
class Verification[F: FitLike](DerivedResult[F]):
    """What `DRM.verify` returns. It is true when `ok`. Without an estimate, its metrics are NaN.

    Attributes
    ----------
    ok : bool
        Whether everything given agrees with the certified answer.
    verdict : str
        The same in words, with the error cause that explains a disagreement if one does.
    causes : tuple of str
        The kind of each diagnosed error cause, such as "equal-shares". It is empty if all agrees, or if no
        cause is found. For each, `notes` has a note of that kind with the evidence and a remedy.
    differences : DataFrame
        A row for each parameter, in the paper's order. Its columns are `population`, `term`, `theirs`,
        `ours`, their `difference`, the free fit's standard error `se`, and `in_se`, which is difference / se.
    loglik, shortfall : float
        The DEL at their estimate, and how far that lies below the maximum, ``fit.loglik``.
    score_norm : float
        The length of the DEL's gradient along the constraints at their estimate, in standard errors.
    distance : float
        The distance from their estimate to the certified one, in standard errors.
    violation : float
        The maximum constraint violation of their estimate, in the constraint's own units.
    statistic, pvalue : float
        The test that their estimate implies or, without an estimate, the one that they claim.
    certified_statistic, certified_pvalue, df
        The certified test of the hypothesis or, without one, of the equality of all populations. Both
        p-values are asymptotic, with no correction for small samples. With clusters or sampling weights they
        are Rao and Scott's. Under inequalities, they are NaN.
    passes_as : str or None
        Another order in which the same numbers would pass.
    fit : Fit
        The certified fit.

    Examples
    --------
    >>> import drmcvx as drm
    >>> model = drm.DRM({"a": [1, 2, 3, 5, 8], "b": [2, 4, 7, 9], "c": [1, 3, 6]}, "x")
    >>> check = model.verify(-model.fit().theta)
    >>> check.ok, check.causes
    (False, ('flipped-sign',))
    >>> list(check.differences.columns)
    ['population', 'term', 'theirs', 'ours', 'difference', 'se', 'in_se']
    """

    ok: bool
    verdict: str
    causes: tuple[str, ...]
    loglik: float
    shortfall: float
    score_norm: float
    distance: float
    violation: float
    statistic: float
    pvalue: float
    certified_statistic: float
    certified_pvalue: float
    df: int
    passes_as: str | None
    fit: F
    _differences: tuple[ParameterDifference, ...]
    _mismatch: str | None
    _log_pvalues: LogPvalues
    _notes: tuple[Note, ...]

    def __bool__(self) -> bool:
        return self.ok

    @property
    def differences(self) -> pd.DataFrame:
        """Their estimate beside ours, with a row for each parameter."""
        import pandas as pd

        return pd.DataFrame(self._differences)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The diagnosis, followed by the notes of the fit."""
        return (*self._notes, *self._fitted.notes)

    def _describe(self) -> Description:
        fitted = self._fitted
        records = [row._replace(population=str(row.population))._asdict() for row in self._differences]
        fields = [
            *make_attribute_fields(self, "ok", "verdict", "causes", "loglik"),
            *make_data_fields(fitted),
            make_expression_field("hypothesis", format_fit_hypothesis(fitted), "Hypothesis"),
            _make_numeric_field("shortfall", self.shortfall, "Shortfall", _format_fixed(self.shortfall, 6)),
            _make_numeric_field(
                "score_norm", self.score_norm, "Score norm", f"{self.score_norm:.4f} standard errors"
            ),
            _make_numeric_field(
                "distance", self.distance, "Distance", f"{self.distance:.4f} standard errors"
            ),
            _make_numeric_field(
                "violation", self.violation, "Violation" if format_fit_hypothesis(fitted) else None
            ),
            make_display_field("Differs in", self._mismatch),
            *make_attribute_fields(self, "statistic", "pvalue", "certified_statistic", "certified_pvalue"),
            *make_attribute_fields(self, "df", "passes_as"),
            Field("differences", records),
            Field("fit", serialize_fit(fitted)),
        ]
        tables = [self._build_test_table()]
        if self._mismatch is not None:
            tables.append(self._build_parameter_table())
        return Description(self.verdict, fields, tables, self.notes)

    def _build_test_table(self) -> ResultTable:
        """Return the summary table of both DELs, statistics and p-values."""
        rows = []
        if not math.isnan(self.loglik):
            rows.append(["DEL", _format_fixed(self.loglik, 6), _format_fixed(self._fitted.loglik, 6)])
        rows.append(
            ["statistic", _format_fixed(self.statistic, 6), _format_fixed(self.certified_statistic, 6)]
        )
        if not math.isnan(self.pvalue):
            rows.append(
                [
                    "asymptotic p-value",
                    *(format_pvalue(math.exp(log_pvalue), log_pvalue) for log_pvalue in self._log_pvalues),
                ]
            )
        captions = ["", "theirs", "best found" if self._fitted.local else "certified"]
        columns = [Column(None, [row[j] for row in rows], caption) for j, caption in enumerate(captions)]
        return ResultTable(None, columns)

    def _build_parameter_table(self) -> ResultTable:
        """Return the summary table of parameter differences."""
        rows = list(self._differences)
        caption = "population"
        if len(rows) > MAX_DISPLAYED_ROWS:
            caption = f"population ({MAX_DISPLAYED_ROWS} of {len(rows)} rows)"
            rows.sort(key=lambda row: 0.0 if math.isnan(row.in_se) else -abs(row.in_se))
            rows = rows[:MAX_DISPLAYED_ROWS]
        columns = [
            Column(None, [str(row.population) for row in rows], caption),
            Column(None, [row.term for row in rows], "term"),
            Column(None, [row.theirs for row in rows], "theirs"),
            Column(None, [row.ours for row in rows], "ours"),
            Column(None, [_format_fixed(row.in_se, 3) for row in rows], "difference in s.e."),
        ]
        return ResultTable(None, columns, labels=2)


def _make_numeric_field(key: str, value: float, caption: str | None, text: str | None = None) -> Field:
    """Return a field that is always in the JSON, and in the summary unless `value` is NaN."""
    return Field(key, value, None if math.isnan(value) else caption, text)


def _format_fixed(value: float, decimals: int) -> str:
    """Format `value` with this many `decimals`, never as a negative zero."""
    return "n/a" if math.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"
