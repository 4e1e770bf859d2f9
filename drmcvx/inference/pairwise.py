"""The table of `DRM.pairwise`: for each pair of populations, a test of equality and an effect size.

pair_tests.py gives the tests and effect_sizes.py the effect sizes. This file chooses the pairs, adjusts their
p-values, and merges their notes, so that a diagnostic common to many pairs is reported once.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from drmcvx.data.labels import find_label_index
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.diagnostics import check_asymptotic_assumptions
from drmcvx.inference.effect_sizes import compute_effect_sizes
from drmcvx.inference.pair_tests import Pair, PooledTests, is_pooled, run_unpooled_test
from drmcvx.inference.result import TestResult
from drmcvx.inference.settings import ASYMPTOTIC_CALIBRATIONS, Settings
from drmcvx.likelihood.model import Model
from drmcvx.utils.distributions.multiple_testing import adjust_log_pvalues, normalize_adjustment_name
from drmcvx.utils.exceptions import DRMError, SolverError, suppress_warnings
from drmcvx.utils.formatting import format_count, format_list
from drmcvx.utils.messages import join_messages
from drmcvx.utils.notes import Note, emit_warnings, make_warning
from drmcvx.utils.progress import show_progress
from drmcvx.utils.type_aliases import Label
from drmcvx.utils.validation import check_probability

if TYPE_CHECKING:
    import pandas as pd

OPTIONAL_COLUMNS = ("asymptotic_pvalue", "design_effect", "bartlett_factor", "pvalue_se")
"""The attributes of a test that get a column only where some test has them."""

MAX_LISTED_PAIRS = 6
"""A note lists at most this many other pairs to which it applies, and counts the rest."""


def run_pairwise_tests(
    model: Model,
    settings: Settings,
    *,
    adjust: str | None,
    pool: bool | None,
    control: Label,
    confidence: float,
) -> pd.DataFrame:
    """Return the table of `DRM.pairwise`, and emit each of its warnings once."""
    pool = is_pooled(model, pool)
    check_probability("confidence", confidence)
    adjust = normalize_adjustment_name(adjust)
    settings = settings.with_defaults(model)
    pairs = list_pairs(model.samples.labels, control)
    results = _PairwiseResults(model, pairs)

    shared_notes: list[Note] = []
    if pool:
        tests = PooledTests(model, pairs, settings)
        last_result = results.run(tests.test)
        if settings.calibration in ASYMPTOTIC_CALIBRATIONS:
            shared_notes = check_asymptotic_assumptions(last_result)
    else:
        last_result = results.run(partial(run_unpooled_test, model, settings))

    notes = tuple(dict.fromkeys([*results.collect_notes(), *shared_notes]))
    emit_warnings(note for note in notes if note not in model.samples.notes)  # Emitted on reading the data.
    table = results.make_table(adjust, confidence)
    engines = ", ".join(sorted(results.engines))
    calibrations = ", ".join(sorted(results.calibrations))
    table.attrs |= {"notes": notes, "calibration": calibrations, "engine": engines, "pool": pool}
    return table


def list_pairs(labels: Sequence[Label], control: Label = None) -> list[Pair]:
    """Return every pair of indices or, given the label of a `control`, only the pairs that include it."""
    if control is None:
        return list(combinations(range(len(labels)), 2))
    first = find_label_index(labels, control)
    return [(first, second) for second in range(len(labels)) if second != first]


class _PairwiseResults:
    """The values and notes of each pair. Fits are discarded, since each holds a matrix of size theta^2."""

    def __init__(self, model: Model, pairs: Sequence[Pair]) -> None:
        self.model = model
        self.pairs = pairs
        self.tests: dict[Pair, dict[str, float]] = {}
        self.errors: list[DRMError] = []
        self.engines: set[str] = set()
        self.calibrations: set[str] = set()
        self.interrupted = False
        # By the note's kind, and by its index among a pair's notes of that kind.
        self._notes: dict[tuple[str, int], dict[Pair, Note]] = {}

    def run(self, test: Callable[[Pair], TestResult[FitRecord]]) -> TestResult[FitRecord]:
        """Test the pairs until they end or Ctrl-C is pressed, and return the last test. Raise if none is."""
        last_result = None
        self.interrupted = True
        with suppress(KeyboardInterrupt), suppress_warnings():
            for pair in show_progress(self.pairs, "pairs"):
                try:
                    last_result = test(pair)
                except SolverError:
                    raise
                except DRMError as error:
                    self._add_error(pair, error)
                    continue
                self._add_test(pair, last_result)
                if any(
                    note.kind == "interrupted" for note in last_result.notes
                ):  # Ctrl-C ended its resamples.
                    break
            else:
                self.interrupted = False
        if last_result is None:
            raise KeyboardInterrupt if self.interrupted else self.errors[0]
        return last_result

    def _add_test(self, pair: Pair, result: TestResult[FitRecord]) -> None:
        self.engines.add((result.null_fit or result.fit).engine)
        self.calibrations.add(result.calibration)
        names = ("statistic", "df", "pvalue", "log_pvalue", *OPTIONAL_COLUMNS)
        values = {name: getattr(result, name) for name in names}
        self.tests[pair] = {name: value for name, value in values.items() if value is not None}
        self._add_notes(pair, [note for note in result.notes if note.kind != "interrupted"])

    def _add_error(self, pair: Pair, error: DRMError) -> None:
        self.errors.append(error.with_traceback(None))
        self._add_notes(
            pair, [make_warning("no-test", "There is no test. " + error.cause, remedy=error.remedy)]
        )

    def _add_notes(self, pair: Pair, notes: Sequence[Note]) -> None:
        kind_counts: Counter[str] = Counter()
        for note in notes:
            self._notes.setdefault((note.kind, kind_counts[note.kind]), {})[pair] = note
            kind_counts[note.kind] += 1

    def collect_notes(self) -> list[Note]:
        """Return each kind of note once."""
        notes = [self._merge_notes(by_pair) for by_pair in self._notes.values()]
        notes += _describe_effect_sizes(self.model)
        if self.interrupted:
            completed_count = len(self.tests) + len(self.errors)
            cause = f"Interrupted after {completed_count:,} of {format_count(len(self.pairs), 'pair')}."
            notes.append(make_warning("interrupted", cause))
        return notes

    def _merge_notes(self, by_pair: dict[Pair, Note]) -> Note:
        """Return the first of some notes of one kind. It names their pairs, unless all the tests share it."""
        note = next(iter(by_pair.values()))
        if by_pair.keys() == self.tests.keys() and len(set(by_pair.values())) == 1:
            return note
        labels = self.model.samples.labels
        first, *others = [f"{labels[a]} against {labels[b]}" for a, b in by_pair]
        other_pairs_text = f"Likewise for {format_list(others, MAX_LISTED_PAIRS)}." if others else ""
        cause = join_messages([f"{first}:", note.cause, other_pairs_text])
        return Note(note.kind, cause, remedy=note.remedy, severity=note.severity)

    def make_table(self, adjust: str, confidence: float) -> pd.DataFrame:
        """Return the table. A pair with no test is NaN, and still counts in the adjustment."""
        import pandas as pd

        labels = self.model.samples.labels
        table = pd.DataFrame([(labels[a], labels[b]) for a, b in self.pairs], columns=["first", "second"])
        tests = pd.DataFrame([self.tests.get(pair, {}) for pair in self.pairs])
        if "asymptotic_pvalue" in tests and np.allclose(tests["asymptotic_pvalue"], tests["pvalue"], atol=0):
            del tests["asymptotic_pvalue"]
        effects = compute_effect_sizes(self.model.samples, self.pairs, confidence)
        log_adjusted = adjust_log_pvalues(tests["log_pvalue"].to_numpy(), adjust)
        return table.assign(
            statistic=tests["statistic"],
            df=tests["df"],
            pvalue=tests["pvalue"],
            adjusted_pvalue=np.exp(log_adjusted),
            log_pvalue=tests["log_pvalue"],
            log_adjusted_pvalue=log_adjusted,
            **{name: tests[name] for name in OPTIONAL_COLUMNS if name in tests},
            auc=effects.auc,
            auc_low=effects.low,
            auc_high=effects.high,
        )


def _describe_effect_sizes(model: Model) -> list[Note]:
    """Return the notes on what the effect sizes of these data mean."""
    samples = model.samples
    if samples.dimension > 1:
        return [Note("no-effect-size", "There are no effect sizes, since they need scalar data.")]
    if samples.censoring.has_limits:
        return [Note("censored-as-ties", "In the effect sizes, values censored at one limit count as tied.")]
    return []
