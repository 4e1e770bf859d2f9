"""The result of the test of equality and of the pairwise tests, as a headline and a few sentences.

The headline claims no more than the tests show. In particular, a test that does not reject is never reported
as evidence of equality.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from drmcvx.inference.result import DIFFERENCES
from drmcvx.report.analysis import Analysis
from drmcvx.report.comparisons import Comparison
from drmcvx.report.estimates import Estimates
from drmcvx.report.wording import Names, capitalize, format_list, format_percent, format_pvalue

MAX_LISTED_PAIRS = 3

SPREAD_TAIL_PROBABILITIES = (0.25, 0.1, 0.05)
"""A group is said to vary most or least only if the ranges between all these pairs of quantiles agree."""

DIFFERENCE_EXPLANATIONS = {
    "level": ", that is, in how high their values lie",
    "spread": ", that is, in how much their values vary",
    "shape": ", for example in the length of one tail",
}


def format_headline(analysis: Analysis, pairs: Sequence[Comparison], *, has_other_evidence: bool) -> str:
    """Return the conclusion in one sentence, such as "Quality 1 has the highest MOR, and 3 the lowest".

    `has_other_evidence` says that an interval on the page, or the stated test, indicates a difference. A
    negative conclusion is then attributed to its test, and not to the data.
    """
    names = analysis.names
    if analysis.control_index is not None:
        return _format_control_headline(names, analysis.control_index, pairs, has_other_evidence)
    if not analysis.is_equality_rejected:
        subject = "The overall test does" if has_other_evidence else "The data do"
        return f"{subject} not show that {names.difference_clause}."
    if ranking := _format_ranking(names, [pair for pair in pairs if pair.direction]):
        return capitalize(ranking)
    kind = analysis.equality_test.difference
    qualifier = "" if kind is None else f", mainly {DIFFERENCES[kind]}"
    return capitalize(f"{names.difference_clause}{qualifier}.")


def _format_ranking(names: Names, ordered_pairs: Sequence[Comparison]) -> str | None:
    """Name the highest and the lowest group, or the only ordered pair. Otherwise return None."""
    other_count = len(names.labels) - 1
    if other_count > 1:
        highest = _find_with_count([pair.higher for pair in ordered_pairs], other_count)
        lowest = _find_with_count([pair.lower for pair in ordered_pairs], other_count)
        if highest is not None:
            suffix = "" if lowest is None else f", and {names.format_label(lowest)} the lowest"
            return f"{names.format_group(highest)} has the highest {names.measurement}{suffix}."
        if lowest is not None:
            return f"{names.format_group(lowest)} has the lowest {names.measurement}."
    if len(ordered_pairs) != 1:
        return None
    (pair,) = ordered_pairs
    comparative = names.format_comparative("higher")
    return f"{names.format_group(pair.higher)} has {comparative} than {names.format_label(pair.lower)}."


def _find_with_count(indices: Sequence[int], count: int) -> int | None:
    """Return the index that occurs `count` times, if there is one."""
    return next((index for index, frequency in Counter(indices).items() if frequency == count), None)


def _format_control_headline(
    names: Names, control_index: int, pairs: Sequence[Comparison], has_other_evidence: bool
) -> str:
    control = f"the control, {names.format_label(control_index)}"
    outcome_by_direction = {
        1: names.format_comparative("higher"),
        -1: names.format_comparative("lower"),
        0: f"another distribution of {names.measurement}",
    }
    clauses = []
    for direction, outcome in outcome_by_direction.items():
        indices = [pair.second for pair in pairs if pair.is_significant and pair.direction == direction]
        if indices:
            verb = "has" if len(indices) == 1 else "have"
            clauses.append(f"{names.format_groups(indices)} {verb} {outcome}")
    if clauses:
        return f"Compared with {control}, {format_list(clauses)}."
    subject = "The tests of whole distributions" if has_other_evidence else "The data"
    return f"{subject} do not show that any group differs from {control}, in its {names.measurement}."


def format_evidence(analysis: Analysis, estimates: Estimates, pairs: Sequence[Comparison]) -> str:
    """Return the sentences under the headline: the size of the difference, its p-value and its kind."""
    sentences = []
    if estimates.has_means and any(pair.direction for pair in pairs):
        sentences.append(_describe_extreme_means(analysis.names, estimates))
    # Comparisons with a control are not post hoc tests, and can reject when the test of equality does not.
    if analysis.is_equality_rejected or not any(pair.is_significant for pair in pairs):
        sentences.append(_describe_equality_test(analysis))
    kind = analysis.equality_test.difference  # It is None with a named basis.
    if analysis.is_equality_rejected and kind is not None:
        explanation = DIFFERENCE_EXPLANATIONS.get(kind, "")
        sentences.append(f"The groups differ mainly {DIFFERENCES[kind]}{explanation}.")
        if kind == "spread":
            sentences += _describe_spreads(analysis)
    if len(analysis.samples) > 2 and (analysis.is_equality_rejected or analysis.control_index is not None):
        sentences.append(_describe_pairs(analysis, pairs))
    return " ".join(sentences)


def _describe_extreme_means(names: Names, estimates: Estimates) -> str:
    means = estimates.means
    indices = sorted(means, key=lambda index: means[index].value)
    smallest, largest = (
        f"{means[index].format_value()} for {names.format_group(index)}"
        for index in (indices[0], indices[-1])
    )
    if len(means) == 2:
        return f"The mean is {largest}, and {smallest}."
    return f"The means range from {smallest} to {largest}."


def _describe_equality_test(analysis: Analysis) -> str:
    level = analysis.options.level
    pvalue = format_pvalue(analysis.equality_test.pvalue, level)
    group_count = len(analysis.samples)
    groups = "between the two groups" if group_count == 2 else f"among the {group_count:,} groups"
    test = f"A test at the {format_percent(level)} level"
    if analysis.is_equality_rejected:
        return f"{test} finds more difference {groups} than chance would explain ({pvalue})."
    return (
        f"{test} finds no more difference {groups} than chance could explain ({pvalue}). That does not rule "
        "out a real difference."
    )


def _describe_spreads(analysis: Analysis) -> list[str]:
    """Name the groups with the largest and the smallest spread, if several measures of spread agree."""
    fit = analysis.fit
    spreads = [
        [np.ptp(fit.quantile(label, [tail, 1 - tail])) for label in fit.labels]
        for tail in SPREAD_TAIL_PROBABILITIES
    ]
    widest = set(np.argmax(spreads, axis=1).tolist())
    narrowest = set(np.argmin(spreads, axis=1).tolist())
    if np.isnan(spreads).any() or len(widest) > 1 or widest & narrowest:
        return []
    names = analysis.names
    subject = f"In these data, {names.format_group(widest.pop())} varies"
    if len(fit.labels) == 2:
        return [f"{subject} more than {names.format_label(narrowest.pop())}."]
    if len(narrowest) > 1:
        return [f"{subject} the most."]
    return [f"{subject} the most, and {names.format_label(narrowest.pop())} the least."]


def _describe_pairs(analysis: Analysis, pairs: Sequence[Comparison]) -> str:
    names = analysis.names
    undecided = [pair for pair in pairs if not pair.is_significant]
    significant_count = len(pairs) - len(undecided)
    count_clause = {0: "none shows", 1: "one shows"}.get(significant_count, f"{significant_count:,} show")
    if analysis.control_index is not None:
        level = format_percent(analysis.options.level)
        comparisons = f"{len(pairs):,} comparisons with the control"
        return f"Of the {comparisons}, {count_clause} a difference at the {level} level."
    if not undecided:
        return "Every group differs from every other."
    if significant_count == 0:
        return "The tests of pairs do not show which groups differ."
    if len(undecided) > MAX_LISTED_PAIRS:
        return f"Of the {len(pairs):,} pairs of groups, {count_clause} a clear difference."
    clauses = [
        f"between {names.format_label(pair.first)} and {names.format_label(pair.second)}"
        for pair in undecided
    ]
    return f"There is no clear difference {', or '.join(clauses)}."
