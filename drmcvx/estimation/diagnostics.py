"""Diagnostics of a fit: cluster counts, separation, roundoff error, censoring and global optimality."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.solving.nonlinear.branch_and_bound import GlobalCertificate
from drmcvx.solving.options import MAX_BOXES
from drmcvx.solving.problem import Solution
from drmcvx.utils.formatting import format_count, format_list
from drmcvx.utils.messages import format_option, join_messages, make_dual_message
from drmcvx.utils.notes import Note, make_warning

MIN_CLUSTERS = 20
"""With fewer clusters than this in all, a robust standard error is itself uncertain by 16% or more."""

MIN_CLUSTERS_PER_SAMPLE = 5
"""A robust standard error is also imprecise if one sample has fewer clusters than this."""

MIN_EFFECTIVE_CLUSTERS = 3
"""With fewer effective clusters than this, the between-cluster variance is barely estimable."""

MAX_BASIS_ERROR = 1e-6
"""The last digit of the DEL that a summary prints."""


def check_cluster_count(samples: Samples) -> list[Note]:
    """Return a warning if there are too few clusters."""
    if samples.cluster is None:
        return []
    counts = zip(samples.labels, samples.sample_clusters, strict=True)
    small_labels = [label for label, count in counts if count < MIN_CLUSTERS_PER_SAMPLE]
    if samples.n_clusters < MIN_CLUSTERS:
        clause = f"There are only {samples.n_clusters} clusters"
    elif small_labels:
        clause = f"There are fewer than {MIN_CLUSTERS_PER_SAMPLE} clusters for {format_list(small_labels)}"
    else:
        return []
    return [
        make_warning(
            "few-clusters", f"{clause}, so tests have little power and standard errors are imprecise."
        )
    ]


def check_separation(samples: Samples, solution: Solution, *, at_boundary: bool) -> list[Note]:
    """Return a warning if the samples are separated.

    `at_boundary` says that the only cause is a sample without zeros, or without censored values.
    """
    if solution.unbounded is None:
        return []
    term_mask = (
        solution.likelihood.term_mask
    )  # (m + 1, n): whether each population keeps any mass on each row.
    assert term_mask is not None
    labels = samples.labels
    if at_boundary:
        empty_labels = format_list(labels[k] for k in np.flatnonzero(~term_mask.all(axis=1)))
        cause = (
            f"A class of zeros or censored values is empty in {empty_labels}, though other samples have such "
            "values. So alpha, and the beta of the term that marks that class, have no finite estimate, "
            "and the p-value is rough for a null that includes that beta. The other results are not "
            "affected."
        )
        return [make_warning("separation", cause)]

    # Entry (a, b) says whether population a has no mass on some row of sample b.
    excluded = ~np.logical_and.reduceat(term_mask, samples.bounds[:-1], axis=1)
    pairs = [(a, b) for a, b in combinations(range(len(labels)), 2) if excluded[a, b] or excluded[b, a]]
    pairs_text = format_list(f"{labels[a]} from {labels[b]}" for a, b in pairs)
    cause = (
        f"The samples are separated ({pairs_text}): they overlap so little that the likelihood keeps "
        "rising as beta grows, and no finite estimate exists. The DELR statistic uses the limit of that rise "
        "(the supremum). Beta has no standard errors and no Wald test."
    )
    return [
        make_warning("separation", cause, remedy="A shorter basis or more data may give finite estimates.")
    ]


def check_basis_roundoff(solution: Solution) -> list[Note]:
    """Return a warning if roundoff error in the basis could change a printed digit of the DEL."""
    error = solution.likelihood.estimate_basis_error(solution.state)
    if not error > MAX_BASIS_ERROR:
        return []
    cause = (
        "The basis is almost collinear on these data, so rounding in its values may move the DEL by "
        f"{error:.0e}. The certified gap does not include that error."
    )
    return [make_warning("collinear-basis", cause, remedy="Centre the data, or drop a term.")]


def check_sample_data(samples: Samples) -> list[Note]:
    """Return the notes on censored values and uneven weights."""
    notes = []
    if samples.censoring.has_limits:
        censored = np.isin(samples.pooled, samples.censoring.limits)
        count = int(censored.sum() if samples.counts is None else samples.counts @ censored)
        cause = (
            f"{format_count(count, 'value')} censored. "
            "Means and variances, and CDFs and quantiles in a censored "
            "range, are not identified: they are NaN."
        )
        notes.append(Note("censored", cause))
    notes += _check_single_row_clusters(samples)
    return notes + _check_uneven_weights(samples)


def _check_single_row_clusters(samples: Samples) -> list[Note]:
    """Return a note if every cluster is one observation, so that clustering has no effect."""
    if samples.cluster is None or samples.n_clusters < sum(samples.sizes):
        return []
    cause = (
        "Every cluster holds a single row, so the clusters allow for nothing: the rows are taken to be "
        "independent."
    )
    remedy = (
        "Check that "
        + format_option("cluster")
        + " names the batch, school or subject that rows share, and not an "
        "identifier of each row."
    )
    return [Note("single-row-clusters", cause, remedy=remedy)]


def _check_uneven_weights(samples: Samples) -> list[Note]:
    if not samples.has_survey_design or check_cluster_count(samples):
        return []
    clause = _describe_small_effective_sizes(samples, MIN_EFFECTIVE_CLUSTERS)
    if not clause:
        return []
    return [Note("uneven-weights", f"{clause}, as a few carry most of the weight. Tests have little power.")]


def check_wald_cluster_count(samples: Samples) -> list[Note]:
    """Return the note for a result that uses the robust covariance at the free fit."""
    if not samples.has_survey_design:
        return []
    clause = _describe_small_effective_sizes(samples, MIN_CLUSTERS)
    if not clause:
        return []
    cause = (
        f"{clause}. Robust Wald intervals then cover too seldom, and Wald tests reject up to four times too "
        "often."
    )
    interval = make_dual_message("profile_interval", "drmcvx interval")
    remedy = "The default DELR test, and " + interval + ", hold their level better."
    return [Note("few-clusters-for-wald", cause, remedy=remedy)]


def _describe_small_effective_sizes(samples: Samples, min_count: int) -> str | None:
    """Return a clause that names the samples with fewer than `min_count` effective clusters, if any."""
    small_labels = [
        label for k, label in enumerate(samples.labels) if samples.count_effective_clusters(k) < min_count
    ]
    if not small_labels:
        return None
    unit = "rows" if samples.cluster is None else "clusters"
    return f"The data for {format_list(small_labels)} are worth fewer than {min_count} equal {unit}"


_FAILURE_REASONS = {
    "budget": "the proof ran out of boxes",
    "function": "the proof cannot put bounds on one of the null's functions, which has no interval rule",
    "separation": "the samples are separated, or nearly so, without the nonlinear equation",
    "contradiction": "the proof's bound fell below this very optimum, so the proof is void",
}
_REMEDIES = {
    "budget": "A larger "
    + format_option("max_boxes")
    + f" may finish the proof. The default is {MAX_BOXES:,}.",
    "function": "For a proof, use only powers, exp, log, sin, cos, atan, tanh, abs, min and max.",
    "separation": "A shorter basis may allow a proof.",
    "contradiction": "Try another way to write the null, and please report this one.",
}


def describe_global_search(
    proof: GlobalCertificate, verb: str, *, limit: float, others: Sequence[float]
) -> list[Note]:
    """Return the notes on a fit under a nonlinear null.

    Its other local optima `verb` the numbers `others`, and no point of the null can go beyond `limit`.
    """
    other_optima_text = ""
    if others:
        other_optima_text = (
            f"Other local optima {verb} " + format_list(f"{other:.6f}" for other in others) + "."
        )
    if proof.failure_reason is None:
        cause = (
            "The null is not convex, but a complete search (branch and bound) has proved that this optimum "
            "is the global one."
        )
        return [Note("global-optimum", join_messages([cause, other_optima_text]))]

    cause = (
        "The null is not convex, and its optimum is local: it is the best from several starts, but "
        f"{_FAILURE_REASONS[proof.failure_reason]}. A better one could at the very most {verb} {limit:.6f}."
    )
    return [
        Note(
            "unproved-optimum",
            join_messages([cause, other_optima_text]),
            remedy=_REMEDIES[proof.failure_reason],
        )
    ]
