"""The notes and assumptions that qualify the conclusion, in plain language.

A note on a test is shown unless its kind is listed as technical, so a new kind is never hidden. The technical
section has every note in full, with its remedy.
"""

from collections.abc import Iterable
from typing import NamedTuple

from drmcvx.data.samples import Samples
from drmcvx.estimation.summary import get_fit_record
from drmcvx.report.analysis import Analysis
from drmcvx.report.estimates import Estimates
from drmcvx.report.wording import format_pvalue
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note

GOODNESS_OF_FIT_LEVEL = 0.05
"""The level of the goodness-of-fit test, whatever the level of the comparisons."""

TECHNICAL_KINDS = {
    "bracketed",  # The p-value is conservative.
    "censored",  # The caption of the table of groups explains it.
    "censored-as-ties",
    "global-optimum",
    "least-favourable",
    "no-effect-size",
    "outside-the-data",
    "resampling-engines",
    "terms-left-out",
}

PLAIN_TEXT_BY_KIND = {
    "small-sample": (
        "The p-values are approximate, because the tests estimate many parameters for this amount of data. "
        "Treat a close call as undecided."
    ),
}


class Diagnostic(NamedTuple):
    """One message. A warning is shown directly under the conclusion, and any other after the tables."""

    text: str
    is_warning: bool = False


def collect_diagnostics(analysis: Analysis, estimates: Estimates) -> list[Diagnostic]:
    """Return each diagnostic once, except for the notes on the data, which the page shows in full."""
    notes = [*analysis.equality_test.notes, *analysis.pairwise_table.attrs["notes"]]
    if analysis.stated_test is not None:
        notes += analysis.stated_test.notes

    diagnostics = _check_basis(analysis)
    for note in notes:
        if note.kind == "separation":
            diagnostics += _describe_separation(analysis)
        elif note.kind not in TECHNICAL_KINDS and note not in analysis.samples.notes:
            diagnostics.append(_translate_note(note))
    diagnostics += _summarize_interval_warnings(estimates.notes)
    if analysis.samples.unit is not None:
        diagnostics.append(Diagnostic(f"The values are in the unit {analysis.samples.unit}."))
    diagnostics += map(Diagnostic, _describe_sampling(analysis.samples))
    return list(dict.fromkeys(diagnostics))


def _translate_note(note: Note) -> Diagnostic:
    return Diagnostic(PLAIN_TEXT_BY_KIND.get(note.kind, note.cause), is_warning=note.severity == "warning")


def _summarize_interval_warnings(notes: Iterable[Note]) -> list[Diagnostic]:
    """Return the first warning of each kind, with a count of the others, since each cell can have one."""
    warnings_by_kind: dict[str, list[Note]] = {}
    for note in dict.fromkeys(notes):
        if note.severity == "warning":
            warnings_by_kind.setdefault(note.kind, []).append(note)
    diagnostics = []
    for first, *others in warnings_by_kind.values():
        suffix = f" The part for the specialist has {len(others):,} more like this." if others else ""
        diagnostics.append(Diagnostic(first.cause + suffix, is_warning=True))
    return diagnostics


def _describe_separation(analysis: Analysis) -> list[Diagnostic]:
    """Say what separated samples affect: an asymptotic p-value, and the intervals of a named basis."""
    if not get_fit_record(analysis.fit).is_separated:
        return []
    effects = []
    if analysis.equality_test.calibration != "permutation":
        effects.append("The p-values are then only a guide.")
    if not analysis.model.automatic:
        effects.append("Some ranges are very wide or cannot be given.")
    if not effects:
        return []
    text = " ".join(["Some groups do not overlap at all in part of their range.", *effects])
    return [Diagnostic(text, is_warning=True)]


def _check_basis(analysis: Analysis) -> list[Diagnostic]:
    """Say whether a named basis fits. No result on the page assumes that the automatic basis does."""
    if analysis.model.automatic:
        return []
    basis = truncate_text(", ".join(analysis.model.terms))
    assumption = f"The analysis assumes a formula for how the groups differ (the basis {basis})."
    selection_bias = "If it was chosen by looking at these data, the p-values are too small."
    try:
        pvalue = analysis.goodness_of_fit.pvalue
    except DRMError:  # The technical section gives the reason.
        return [Diagnostic(f"{assumption} Its fit was not tested. {selection_bias}")]

    pvalue_text = format_pvalue(pvalue, GOODNESS_OF_FIT_LEVEL)
    if pvalue > GOODNESS_OF_FIT_LEVEL:
        return [Diagnostic(f"{assumption} It shows no lack of fit ({pvalue_text}). {selection_bias}")]
    text = (
        f"{assumption} It does not fit these data ({pvalue_text}). The overall test still holds, but the "
        "estimates and the comparisons of pairs may be biased. Make the report again with "
    )
    return [
        Diagnostic(text + format_option("basis", "auto") + ", which assumes no formula.", is_warning=True)
    ]


def _describe_sampling(samples: Samples) -> list[str]:
    sentences = []
    if samples.sampling_weights is not None:
        sentences.append(
            "The estimates and tests use the sampling weights. The counts of observations do not."
        )
    if samples.strata is not None:
        sentences.append(f"The sample was drawn in {samples.n_strata:,} strata, and that is allowed for.")
    if samples.cluster is None:
        sentences.append(
            "The observations are assumed to be independent. If they come in batches, plots or patients, the "
            "evidence can be badly overstated unless that column is named with the option "
            + format_option("cluster")
            + "."
        )
    else:
        sentences.append(
            f"The observations come in {samples.n_clusters:,} clusters. Those in one cluster may resemble "
            "each other, and that is allowed for. Different clusters are assumed to be independent."
        )
    return sentences
