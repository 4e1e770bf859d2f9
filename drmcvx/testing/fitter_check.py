"""Run a fitting function on the test problems, and report the outcome of each."""

import math
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from drmcvx.data.check_policy import CheckKind
from drmcvx.model import DRM, analysis_of
from drmcvx.testing.problem_generators import Problem, problems
from drmcvx.utils.exceptions import DRMWarning
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    Result,
    ResultTable,
    format_count,
    truncate_text,
)
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import Seed
from drmcvx.utils.validation import check_choice, check_positive, make_argument_error
from drmcvx.verification import layouts

if TYPE_CHECKING:
    import pandas as pd

type Fitter = Callable[[list[np.ndarray], Callable[[np.ndarray], np.ndarray]], object]

PASSED = "passed"
SILENTLY_WRONG = "silently wrong"
WRONG_WITH_WARNING = "wrong with a warning"
NO_ESTIMATE = "no estimate"
OUTCOMES = (PASSED, SILENTLY_WRONG, WRONG_WITH_WARNING, NO_ESTIMATE)
"""Every problem has exactly one of these."""

MAX_ERROR_LENGTH = 200
"""The fitter's error message is truncated to this many characters."""


class _ProblemResult(NamedTuple):
    """The result of one problem. The fields are the columns of `Report.table`."""

    kind: str
    populations: int
    n: int
    basis: str
    separated: bool
    ok: bool = False
    shortfall: float = math.nan
    warned: bool = True
    verdict: str = ""
    outcome: str = NO_ESTIMATE
    causes: tuple[str, ...] = ()


@dataclass(frozen=True, repr=False, eq=False)
class Report(Result):
    """What `check_fitter` returns. It is true when every problem passed.

    Attributes
    ----------
    ok : bool
        Whether every problem passed.
    table : DataFrame
        A row for each problem. The columns `kind`, `populations`, `n`, `basis` and `separated` describe it.
        `outcome` is "passed", "silently wrong", "wrong with a warning" or "no estimate". `ok`, `shortfall`,
        `verdict` and `causes` come from `DRM.verify`, and `warned` says whether the function gave a warning
        or no estimate.
    problems : list of Problem
        The problems in the same order, so that one can be run again.

    Examples
    --------
    >>> report = check_fitter(lambda samples, q: 1 / 0, count=2)
    >>> report.ok, list(report.table["outcome"])
    (False, ['no estimate', 'no estimate'])
    """

    table: "pd.DataFrame"
    problems: list[Problem]

    @property
    def ok(self) -> bool:
        """Whether every problem passed."""
        return bool(self.table["ok"].all())

    def __bool__(self) -> bool:
        return self.ok

    def _describe(self) -> Description:
        counts = Counter(self.table["outcome"])
        title = f"{counts[PASSED]} of {format_count(len(self.table), 'problem')} passed"
        failures = [f"{counts[outcome]} {outcome}" for outcome in OUTCOMES[1:] if counts[outcome]]
        if failures:
            title += f" ({', '.join(failures)})"
        tables = [self._count_outcomes_by_kind()]
        groups = self._group_failures_by_cause()
        if groups:
            sizes = [len(indices) for indices in groups.values()]
            columns = [Column(None, list(groups), "cause of failure"), Column(None, sizes, "problems")]
            tables.append(ResultTable(None, columns))
        notes = [self._describe_smallest_problem(indices) for indices in groups.values()]
        fields = [Field("ok", self.ok), Field("problems", self.table.to_dict("records"))]
        return Description(title, fields, tables, notes)

    def _count_outcomes_by_kind(self) -> ResultTable:
        """Return a row for each kind of problem, with the number that had each outcome."""
        kinds = list(dict.fromkeys(self.table["kind"]))
        kind_tables = [self.table[self.table["kind"] == kind] for kind in kinds]
        columns = [
            Column(None, kinds, "kind"),
            Column(None, [len(kind_table) for kind_table in kind_tables], "problems"),
        ]
        for outcome in OUTCOMES:
            columns.append(
                Column(
                    None, [(kind_table["outcome"] == outcome).sum() for kind_table in kind_tables], outcome
                )
            )
        max_shortfalls = [round(kind_table["shortfall"].clip(lower=0).max(), 4) for kind_table in kind_tables]
        return ResultTable(None, [*columns, Column(None, max_shortfalls, "worst shortfall")])

    def _group_failures_by_cause(self) -> dict[str, list[int]]:
        """Return the indices of the failed problems by cause, the most frequent cause first."""
        groups: dict[str, list[int]] = {}
        for index, row in enumerate(self.table.itertuples()):
            if row.outcome == NO_ESTIMATE:
                groups.setdefault(NO_ESTIMATE, []).append(index)
            elif row.outcome != PASSED:
                groups.setdefault(" or ".join(row.causes) or "unexplained", []).append(index)
        return dict(sorted(groups.items(), key=lambda group: -len(group[1])))

    def _describe_smallest_problem(self, indices: list[int]) -> Note:
        """Return the verdict on the smallest of these problems, which is the easiest to debug."""
        index = min(indices, key=lambda candidate: self.table["n"].iloc[candidate])
        row = self.table.iloc[index]
        return Note("failed-problem", f"Problem {index} ({row['kind']}). {row['verdict']}")


def check_fitter(
    fitter: Fitter, *, order: str = "paper", count: int = 45, rng: Seed = 0, atol: float = 1e-4
) -> Report:
    """Run a fitting function on seeded test problems, and verify each of its estimates.

    Parameters
    ----------
    fitter : callable
        ``fitter(samples, q)`` returns the estimate of theta with no constraints. `samples` is a list of
        arrays, baseline first, and ``q(x)`` is the (n, d) array of basis values. An exception or a warning
        from it is recorded, and the run goes on.
    order : {"paper", "drmdel", "statsmodels", "sklearn"}, default "paper"
        How the estimate is laid out, as for `DRM.verify`.
    count : int, default 45
        The number of problems. They are those of ``problems(count, rng=rng)``.
    rng : int, Generator or None, default 0
        The seed of the problems.
    atol : float, default 1e-4
        The largest error in the DEL that passes.

    Returns
    -------
    Report
        The outcome of every problem, with the error cause that explains each wrong estimate if one does.

    Examples
    --------
    >>> import drmcvx as drm
    >>> def flipped(samples, q):
    ...     return -drm.DRM(samples, q).fit(engine="newton").theta
    >>> check_fitter(flipped, count=1).table["causes"][0]
    ('flipped-sign',)
    """
    import pandas as pd

    check_choice("order", order, layouts.ORDERS)
    check_positive("atol", atol)
    if not callable(fitter):
        raise make_argument_error("fitter", "a function of (samples, q) that returns an estimate", fitter)
    test_problems = list(problems(count, rng=rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DRMWarning)  # The table has a column for separation.
        rows = [_check_problem(fitter, problem, order, atol) for problem in test_problems]
    return Report(pd.DataFrame(rows), test_problems)


def _check_problem(fitter: Fitter, problem: Problem, order: str, atol: float) -> _ProblemResult:
    """Run `fitter` on one problem, and verify its estimate."""
    model = DRM(problem.samples, problem.basis, skip_checks=list(CheckKind))  # These data are generated.
    analysis = analysis_of(model)
    row = _ProblemResult(
        problem.kind, len(model.labels), sum(model.sizes), problem.basis, model.fit().separated
    )
    try:
        with warnings.catch_warnings(record=True) as caught_warnings:
            warnings.simplefilter("always")
            theta = fitter([sample.copy() for sample in problem.samples], analysis.basis)
        layouts.parse_parameters(analysis, theta, order)  # Raises for NaN or a wrong shape.
    except Exception as error:
        return row._replace(
            verdict=f"No estimate: {type(error).__name__}: {truncate_text(str(error), MAX_ERROR_LENGTH)}"
        )

    verification = model.verify(theta, order=order, atol=atol)
    if verification.ok:
        outcome = PASSED
    elif caught_warnings:
        outcome = WRONG_WITH_WARNING
    else:
        outcome = SILENTLY_WRONG
    return row._replace(
        ok=verification.ok,
        shortfall=verification.shortfall,
        warned=bool(caught_warnings),
        verdict=verification.verdict,
        outcome=outcome,
        causes=verification.causes,
    )
