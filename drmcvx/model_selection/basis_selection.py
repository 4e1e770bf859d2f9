"""Basis selection for ``drmcvx check``: the best named basis, compared with the automatic basis.

The named bases are ranked by AIC or BIC. Of those within `SCORE_MARGIN` of the best score, the one with the
fewest parameters is tested for goodness of fit; if it is rejected, the next is tested. The selected basis is
recommended for estimation if it is not rejected and scores no worse than the automatic basis. The test of
equality should always use the automatic basis.
"""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.degree_selection import build_model
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.estimation.summary import DerivedResult, make_data_fields
from drmcvx.inference.resampling.monte_carlo import ResamplingOptions
from drmcvx.inference.resampling.replicates import check_jobs
from drmcvx.language.automatic_basis import AUTO, is_automatic
from drmcvx.model_selection.basis_ranking import BasisScore, build_ranking_table, score_bases, score_basis
from drmcvx.model_selection.goodness_of_fit import GoodnessOfFit, goodness_of_fit
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    ResultTable,
    describe_result,
    make_display_field,
)
from drmcvx.utils.messages import join_messages
from drmcvx.utils.notes import Note, emit_warnings
from drmcvx.utils.validation import check_count, make_generator

if TYPE_CHECKING:
    import pandas as pd

SCORE_MARGIN = 2.0
"""Bases within this margin of the best score are equally supported, so the smallest is preferred."""

TIE_TOLERANCE = 1e-6
"""Bases with the same span have scores that differ by less than this."""

SIGNIFICANCE_LEVEL = 0.05
"""If the goodness-of-fit test rejects a basis at this level, the next basis is tested."""

MAX_TESTED_BASES = 3
"""After this many rejections, the remaining bases are unlikely to pass."""

MAX_ZERO_PROPORTION = 0.02
"""A larger proportion of zeros suggests a point mass at zero."""

LINE_WIDTH = 96
"""Line width of the printed recommendation."""


class _CandidateResult(NamedTuple):
    """The fit and test of one candidate. If `goodness` is None, `skip_reason` explains why."""

    basis_score: BasisScore
    fit: FitRecord
    goodness: GoodnessOfFit[FitRecord] | None
    skip_reason: str = ""

    @property
    def is_rejected(self) -> bool:
        return self.goodness is not None and self.goodness.pvalue <= SIGNIFICANCE_LEVEL


def select_basis(
    samples: Samples,
    bases: Sequence[str],
    criterion: str,
    options: Options,
    resampling: ResamplingOptions | str,
) -> BasisSelection:
    """Rank `bases` and test the fit of the best. A string `resampling` is the reason to skip the test."""
    if isinstance(resampling, ResamplingOptions):
        check_count("n_resamples", resampling.n_resamples)
        check_jobs(resampling.n_jobs)
        make_generator(resampling.rng)
    ranking = score_bases(samples, bases, criterion, options)
    if not ranking[0].is_fitted:
        raise DRMError("No basis could be fitted.", remedy=join_messages(ranking[0].notes))
    if any(note.kind == "interrupted" for entry in ranking for note in entry.notes):
        resampling = "The run was interrupted."

    results = []
    for candidate in _sort_by_preference(ranking, criterion)[:MAX_TESTED_BASES]:
        results.append(_evaluate_candidate(samples, candidate, options, resampling))
        goodness = results[-1].goodness
        interrupted = goodness is not None and any(note.kind == "interrupted" for note in goodness.notes)
        if interrupted or not results[-1].is_rejected:
            chosen = results[-1]
            break
    else:
        chosen = results[0]
    emit_warnings(chosen.fit.warning_notes)

    automatic = None
    if samples.dimension == 1 and not is_automatic(chosen.basis_score.name):
        automatic = score_basis(samples, AUTO, AUTO, options)
    pvalues = {
        entry.basis_score.name: entry.goodness.pvalue for entry in results if entry.goodness is not None
    }
    return BasisSelection(chosen.fit, chosen, ranking, automatic, pvalues, criterion)


def _sort_by_preference(ranking: Sequence[BasisScore], criterion: str) -> list[BasisScore]:
    """Return the smallest basis within `SCORE_MARGIN` of the best, then the others by rank.

    A basis that separates the samples has no finite estimate, so it is returned only if every basis does.
    """
    fitted = [entry for entry in ranking if entry.is_fitted]
    eligible = [entry for entry in fitted if not entry.separated]
    if not eligible:
        return [min(fitted, key=lambda entry: entry.parameters)]
    near_best = [
        entry
        for entry in eligible
        if entry.get_score(criterion) <= eligible[0].get_score(criterion) + SCORE_MARGIN
    ]
    shortest = min(near_best, key=lambda entry: entry.parameters)
    return list(dict.fromkeys([shortest, *eligible]))


def _evaluate_candidate(
    samples: Samples, candidate: BasisScore, options: Options, resampling: ResamplingOptions | str
) -> _CandidateResult:
    model = build_model(samples, candidate.name)
    fit = fit_model(model, None, options)
    if isinstance(resampling, str):
        return _CandidateResult(candidate, fit, None, resampling)
    try:
        goodness = goodness_of_fit(
            model,
            "ad",
            options,
            n_resamples=resampling.n_resamples,
            rng=resampling.rng,
            n_jobs=resampling.n_jobs,
        )
    except SolverError:
        raise
    except DRMError as error:  # The data are separated, or have too few distinct values.
        return _CandidateResult(candidate, fit, None, error.message)
    return _CandidateResult(candidate, fit, goodness)


@dataclass(frozen=True, repr=False, eq=False)
class BasisSelection(DerivedResult[FitRecord]):
    """The result of ``drmcvx check``. `automatic` is None if the automatic basis was not compared."""

    fit: FitRecord
    chosen: _CandidateResult
    ranking: Sequence[BasisScore]
    automatic: BasisScore | None
    goodness_pvalues: Mapping[str, float]
    criterion: str

    @property
    def score_advantage(self) -> float:
        """The automatic basis's score minus the named basis's, or NaN if they were not compared."""
        if self.automatic is None:
            return math.nan
        return self.automatic.get_score(self.criterion) - self.chosen.basis_score.get_score(self.criterion)

    @property
    def recommended(self) -> str:
        """The basis to use for estimates: the named one unless it is rejected or scores worse."""
        if not math.isnan(self.score_advantage) and (
            self.chosen.is_rejected or self.score_advantage < -TIE_TOLERANCE
        ):
            return AUTO
        return self.chosen.basis_score.name

    @property
    def notes(self) -> tuple[Note, ...]:
        """The diagnostics of the chosen basis."""
        return (self.chosen.goodness or self.fit).notes

    def to_frame(self) -> pd.DataFrame:
        """Return the ranking, with the p-value of each goodness-of-fit test that was run."""
        table = build_ranking_table(self.ranking, self.fit.model.samples)
        pvalues = [self.goodness_pvalues.get(entry.name, math.nan) for entry in self.ranking]
        table.insert(list(table).index("note"), "goodness_pvalue", pvalues)
        return table

    def _describe_rank(self) -> str:
        name = self.criterion.upper()
        score_difference = self.chosen.basis_score.get_score(self.criterion) - self.ranking[0].get_score(
            self.criterion
        )
        if sum(entry.is_fitted for entry in self.ranking) == 1:
            return "It is the only basis fitted."
        if score_difference < TIE_TOLERANCE:
            return f"It has the best {name} of those ranked."
        if len(self.goodness_pvalues) > 1 and not self.chosen.is_rejected:
            reason = "are rejected or longer"
        elif score_difference <= SCORE_MARGIN:
            reason = "are longer"
        else:
            reason = "separate the samples"
        return f"Its {name} is {score_difference:.3g} behind the best, but those ahead of it {reason}."

    def _describe_goodness(self) -> str:
        goodness = self.chosen.goodness
        if goodness is None:
            return "Caution: its goodness of fit was not tested. " + self.chosen.skip_reason
        if self.chosen.is_rejected:
            text = (
                f"Caution: its goodness of fit is rejected (p = {goodness.pvalue:.3g}), and no basis tested "
                "passed. With it, quantiles and pooled pairs may be biased."
            )
            if self.n_clusters is None:
                text += " Rows that come in batches can cause this too: see --cluster."
            return text
        if (goodness.n_resamples + 1) * SIGNIFICANCE_LEVEL < 1:
            return "Caution: so few resamples cannot reject any basis. Ask for more."
        return (
            f"The goodness-of-fit test finds no evidence against it (p = {goodness.pvalue:.3g}), which does "
            "not prove it right, least of all in the tails."
        )

    def _check_data(self) -> list[str]:
        samples = self.fit.model.samples
        warnings = []
        if self.ranking[0].get_score(self.criterion) > 0:
            warnings.append(
                "Caution: equal populations score better than every basis, so the data say little."
            )
        if samples.dimension == 1 and not samples.censoring and samples.pooled.min() == 0:
            zero_proportion = np.average(samples.pooled == 0, weights=samples.counts)
            if zero_proportion > MAX_ZERO_PROPORTION and len(np.unique(samples.pooled)) > 2:
                warnings.append(
                    f"Caution: {zero_proportion:.0%} of the values are zero. If zeros are a class "
                    "apart, as with wages or rainfall, give --zeros to every command."
                )
        return warnings

    def _compare_with_automatic(self) -> list[str]:
        """Return sentences that compare the two scores and recommend a basis for the test of equality."""
        sentences = []
        if not math.isnan(self.score_advantage):
            direction = "worse" if self.score_advantage >= 0 else "better"
            name = self.criterion.upper()
            gap = abs(self.score_advantage)
            sentences.append(f"The automatic basis's {name} is {gap:.2f} {direction} than the named one's.")
        fitted_count = sum(entry.is_fitted for entry in self.ranking)
        if fitted_count == 1 or is_automatic(self.recommended):
            return sentences
        warning = "A test of equality rejects too often with a basis that was chosen on the same data."
        if self.fit.model.samples.dimension == 1:
            return [*sentences, f"{warning} For that test, leave out --basis."]
        return [*sentences, f"{warning} To be safe, multiply its p-value by {fitted_count}, the bases tried."]

    def _describe(self) -> Description:
        name = self.chosen.basis_score.name
        named_basis_sentences = [self._describe_rank(), self._describe_goodness(), *self._check_data()]
        comparison = self._compare_with_automatic()
        recommendation = f'--basis "{name}"'
        if is_automatic(self.recommended):
            recommendation = "the automatic basis: leave out --basis"
        goodness = self.chosen.goodness
        fields = [
            *(
                field._replace(caption=None) if field.key == "terms" else field
                for field in make_data_fields(self.fit)
            ),
            Field("criterion", self.criterion, "Ranked by", self.criterion.upper()),
            Field("basis", name, "Best named", f'--basis "{name}"'),
            *_wrap_sentences(named_basis_sentences),
            Field("recommended", self.recommended, "Use", recommendation),
            *_wrap_sentences(comparison),
            Field("advice", [*named_basis_sentences, *comparison]),
            Field("ranking", self.to_frame().to_dict("records")),
            Field("automatic", self._serialize_automatic_score()),
            Field("goodness_of_fit", None if goodness is None else describe_result(goodness).to_record()),
        ]
        return Description(
            "Choice of a basis", fields, [self._build_table()], [*self.notes, *self._collect_other_notes()]
        )

    def _serialize_automatic_score(self) -> dict[str, object] | None:
        if self.automatic is None:
            return None
        return {name: getattr(self.automatic, name) for name in ("parameters", "loglik", "aic", "bic")}

    def _build_table(self) -> ResultTable:
        """Return the table of fitted bases, including the automatic one, sorted by score."""
        scores = {entry.name: entry for entry in [*self.ranking, self.automatic] if entry and entry.is_fitted}
        rows = sorted(
            scores.values(), key=lambda entry: round(entry.get_score(self.criterion) / TIE_TOLERANCE)
        )
        table = build_ranking_table(rows, self.fit.model.samples)
        captions = {"loglik": "DEL", "delta_aic": "AIC - best"}
        if "design_effect" in table:
            captions["design_effect"] = "design effect"
        else:
            captions["delta_bic"] = "BIC - best"
        columns = [Column(None, list(table[key]), key) for key in ("basis", "parameters")]
        for key, caption in captions.items():
            columns.append(Column(None, [f"{value:.2f}" for value in table[key]], caption))
        columns.append(
            Column(None, [self.goodness_pvalues.get(entry.name, "") for entry in rows], "p-value of fit")
        )
        return ResultTable(None, columns)

    def _collect_other_notes(self) -> list[Note]:
        """Return the notes of the other bases, each prefixed with the name of its basis."""
        return [
            Note(note.kind, f"{entry.name}: " + note.cause, remedy=note.remedy)
            for entry in self.ranking
            for note in entry.notes
            if note not in self.chosen.basis_score.notes
        ]


def _wrap_sentences(sentences: Sequence[str]) -> list[Field]:
    return [
        make_display_field("", text) for sentence in sentences for text in textwrap.wrap(sentence, LINE_WIDTH)
    ]
