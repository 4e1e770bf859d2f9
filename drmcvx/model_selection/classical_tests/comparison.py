"""The table of `DRM.compare`: DELR, Wald and the classical tests, overall or for each pair.

Every test returns an `ComparisonResult`, whose p-value is an interval, usually with equal endpoints.
The Anderson-Darling p-value comes from a table of critical values, outside which only a bound is known.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from drmcvx.data.samples import Samples
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.dispatch import compute_test
from drmcvx.inference.pair_tests import Pair, PooledTests, run_unpooled_test
from drmcvx.inference.pairwise import list_pairs
from drmcvx.inference.result import TestResult
from drmcvx.inference.settings import Settings
from drmcvx.language.hypothesis import parse_beta_hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.model_selection.classical_tests.single_dataset import (
    CLASSICAL_TESTS,
    ComparisonData,
    ComparisonResult,
)
from drmcvx.solving.options import Options
from drmcvx.utils.distributions.multiple_testing import adjust_log_pvalues, normalize_adjustment_name
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.messages import join_messages
from drmcvx.utils.notes import Note
from drmcvx.utils.progress import show_progress
from drmcvx.utils.validation import check_flag

_MODEL_TESTS = {"DELR": "delr", "Wald": "wald"}
"""The method of each test that uses the model, by its title."""


def build_comparison_table(
    model: Model, pairwise: bool, adjust: str | None, options: Options
) -> pd.DataFrame:
    """Return the table of `DRM.compare`, with the tests of one group of samples in consecutive rows."""
    check_flag("pairwise", pairwise)
    adjust = normalize_adjustment_name(adjust)
    labels = model.samples.labels
    groups: Sequence[tuple[int, ...]] = list_pairs(labels) if pairwise else [tuple(range(len(labels)))]

    model_tests = _ModelTests(model, options)
    run_tests = model_tests.run_pair_tests if pairwise else model_tests.run_overall_test
    outcomes = {title: run_tests(title) for title in _MODEL_TESTS}
    classical = [_run_classical_tests(model.samples, group) for group in show_progress(groups, "competitors")]
    for title in CLASSICAL_TESTS:
        outcomes[title] = [group_outcomes[title] for group_outcomes in classical]

    # Each part is one test, indexed by group. Sorting on that index brings a group's tests together.
    parts = [
        _make_test_rows(title, test_outcomes, adjust if pairwise else None)
        for title, test_outcomes in outcomes.items()
    ]
    table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    table["method"] = table["test"].str.lower()
    if len(groups[0]) == 2:  # The ANOVA of two samples is the t test.
        table["test"] = table["test"].replace("ANOVA", "t")
    if pairwise:
        pair_of_row = [pair for pair in groups for _ in outcomes]
        table.insert(0, "first", [labels[pair[0]] for pair in pair_of_row])
        table.insert(1, "second", [labels[pair[1]] for pair in pair_of_row])
    table.attrs |= {
        "notes": tuple(model_tests.notes.values()),
        "engine": ", ".join(sorted(model_tests.engines)),
    }
    return table


def collect_test_notes(table: pd.DataFrame) -> list[Note]:
    """Return each distinct text in the column `note` once, prefixed by the names of its tests."""
    tests_by_note: dict[str, list[str]] = {}
    for row in table.to_dict("records"):
        if row.get("note"):
            tests_by_note.setdefault(row["note"], []).append(row["test"])
    return [
        Note("about-a-test", note).about(", ".join(dict.fromkeys(tests)))
        for note, tests in tests_by_note.items()
    ]


class _ModelTests:
    """Runs the tests that use the model, and collects their `notes` and the `engines` of their null fits."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model = model
        self.options = options
        # Only the first note with each cause is kept. DELR runs first, and its notes offer more remedies.
        self.notes: dict[str, Note] = {}
        self.engines: set[str] = set()

    def run_overall_test(self, title: str) -> list[ComparisonResult]:
        """Return the one test that all the populations are equal."""
        null = parse_beta_hypothesis(None, self.model.parameters)
        return [self._run_test(partial(compute_test, self.model, null, None, self._make_settings(title)))]

    def run_pair_tests(self, title: str) -> list[ComparisonResult]:
        """Return the test of each pair."""
        model = self.model
        pairs = list_pairs(model.samples.labels)
        settings = self._make_settings(title)
        run_pair_test: Callable[[Pair], TestResult[FitRecord]] = partial(run_unpooled_test, model, settings)
        if not model.basis.automatic:
            run_pair_test = PooledTests(model, pairs, settings).test
        return [self._run_test(partial(run_pair_test, pair)) for pair in show_progress(pairs, title)]

    def _make_settings(self, title: str) -> Settings:
        return Settings(method=_MODEL_TESTS[title], options=self.options).with_defaults(self.model)

    def _collect_notes(self, notes: Sequence[Note]) -> None:
        for note in notes:
            self.notes.setdefault(note.cause, note)

    def _run_test(self, test: Callable[[], TestResult[FitRecord]]) -> ComparisonResult:
        """Run `test`. A `DRMError` becomes the note of its row, but a `SolverError` is raised."""
        try:
            result = test()
        except SolverError:
            raise
        except DRMError as error:
            return ComparisonResult(note=error.message)
        self._collect_notes(result.notes)
        if result.null_fit is not None:
            self.engines.add(result.null_fit.engine)
        return ComparisonResult.from_log_pvalue(
            result.statistic, result.df, result.log_pvalue, note=_format_pvalue_note(result)
        )


def _format_pvalue_note(result: TestResult[FitRecord]) -> str:
    """Return the note for a row if its p-value is not simply the chi-square tail of its statistic."""
    sentences = []
    if result.degrees is not None and len(result.degrees) > 1:  # The automatic basis tests several degrees.
        sentences.append(f"The p-value combines the degrees from 1 to {len(result.degrees)}.")
    elif result.bartlett_factor is not None:
        sentences.append("The p-value has Bartlett's correction.")
    if result.calibration == "permutation":
        sentences.append("The p-value comes from the permutation distribution.")
    if result.design_effect is not None:
        sentences.append("The p-value is robust.")
    if result.fit.separated:
        sentences.append(
            "The samples are separated, so the DEL has no maximum, and this uses its limit (the supremum)."
        )
    return join_messages(sentences)


def _run_classical_tests(samples: Samples, group: Sequence[int]) -> dict[str, ComparisonResult]:
    """Return each classical test of the samples at the indices `group`."""
    if samples.has_survey_design:
        if samples.cluster is not None:
            reason = "needs independent rows"
        elif samples.sampling_weights is not None:
            reason = "cannot use sampling weights"
        else:
            reason = "has no place for strata"
        return dict.fromkeys(CLASSICAL_TESTS, ComparisonResult(note=f"The test {reason}."))
    rows = [slice(samples.bounds[k], samples.bounds[k + 1]) for k in group]
    counts = None if samples.counts is None else [samples.counts[sample_rows] for sample_rows in rows]
    data = ComparisonData([samples.pooled[sample_rows] for sample_rows in rows], counts, samples.censoring)
    return {title: data.run_test(title) for title in CLASSICAL_TESTS}


def _make_test_rows(title: str, outcomes: Sequence[ComparisonResult], adjust: str | None) -> pd.DataFrame:
    """Return one test's rows, one for each group of samples.

    Raising a p-value never lowers an adjusted one. So adjusting all the low ends of the ranges, and then all
    the high ends, gives the range of each adjusted p-value.
    """
    low, high = np.array([outcome.log_pvalue_bounds for outcome in outcomes]).T
    log_ranges = {"": (low, high)}
    if adjust is not None:
        log_ranges["adjusted_"] = (adjust_log_pvalues(low, adjust), adjust_log_pvalues(high, adjust))

    table = pd.DataFrame({"test": [title] * len(outcomes)})
    for column in ("statistic", "df", "df_denominator"):
        table[column] = [float(getattr(outcome, column)) for outcome in outcomes]
    log_columns = {}
    for prefix, (low, high) in log_ranges.items():
        log_pvalues = np.where(low == high, low, np.nan)
        log_columns[f"log_{prefix}pvalue"] = log_pvalues
        table[f"{prefix}pvalue"] = np.exp(log_pvalues)
        table[f"{prefix}bound"] = list(map(_format_bound, low, high, strict=True))
    # A note also holds its command-line text, which pandas' own string type would drop.
    notes = pd.Series([outcome.note for outcome in outcomes], dtype=object)
    return table.assign(**log_columns, note=notes)


def _format_bound(low: float, high: float) -> str:
    """Format a p-value whose logarithm is known only to lie between `low` and `high`."""
    if not low < high:
        return ""
    if low == -math.inf:
        return f"< {math.exp(high):.4g}"
    if high == 0:
        return f"> {math.exp(low):.4g}"
    return f"{math.exp(low):.4g} to {math.exp(high):.4g}"
