"""Notes on the standard errors of quantiles, and on the Wald intervals and tests that use them."""

from typing import NamedTuple

import numpy as np

from drmcvx.estimation import diagnostics
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.utils.formatting import format_list
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note, Severity, make_warning

MIN_TAIL_COUNT = 5
"""With fewer observations expected beyond a quantile, Wald intervals cover too seldom."""

MAX_TIE_SIZE = 2.0
"""With larger ties, in standard errors, a 95% Wald interval is too short to reach the next value."""

MAX_LISTED = 6
"""A note names at most this many quantiles."""


class QuantileEstimates(NamedTuple):
    """Estimated quantiles, and the factors of their standard errors. Each array has an entry for each."""

    population_indices: np.ndarray  # The index of the population.
    p: np.ndarray
    levels: np.ndarray  # p less the shift of the CDF.
    values: np.ndarray
    cdf_se: np.ndarray  # The standard error of the CDF at the quantile.
    density: np.ndarray
    bandwidths: np.ndarray


def explain_missing_errors(populations: Populations, estimates: QuantileEstimates) -> list[Note]:
    """Return the reason for each standard error that is NaN."""
    if reason := populations.fit.nonnormality_reason:
        return [Note("no-standard-errors", f"{reason}, so the quantiles have no standard errors.")]
    notes = []
    lacks_variance = np.isnan(estimates.cdf_se)
    if names := _list_quantiles(populations, estimates, lacks_variance):
        cause = f"The variance is not positive for {names}, so there is no standard error."
        notes.append(Note("no-standard-errors", cause))
    if names := _list_quantiles(populations, estimates, np.isnan(estimates.density) & ~lacks_variance):
        cause = f"There is no density for {names}, as among zeros or in a gap, and so no standard error."
        notes.append(Note("no-standard-errors", cause))
    return notes


def check_wald_assumptions(populations: Populations, estimates: QuantileEstimates) -> list[Note]:
    """Return the notes for quantiles whose estimates are far from normal."""
    if populations.fit.nonnormality_reason:
        return []
    notes = []
    remedy = "Leave out " + format_option("interval", "wald") + "."
    tie_sizes = np.array([_compute_tie_size(populations, estimates, i) for i in range(len(estimates.p))])
    is_tied = (tie_sizes > MAX_TIE_SIZE) & ~np.isnan(estimates.density)
    if names := _list_quantiles(populations, estimates, is_tied):
        cause = f"The data are heavily tied for {names}. Wald intervals and tests assume a density."
        notes.append(make_warning("heavy-ties", cause, remedy=remedy))

    sizes = np.array(populations.samples.sizes)[estimates.population_indices]
    tail_counts = np.round(sizes * np.minimum(estimates.p, 1 - estimates.p), 9)  # 20 * (1 - 0.95) is 1.
    if names := _list_quantiles(populations, estimates, tail_counts < MIN_TAIL_COUNT):
        cause = (
            f"Fewer than {MIN_TAIL_COUNT} observations are expected in the tail for {names}. Wald intervals "
            "then cover too seldom, and Wald tests reject too often."
        )
        severity: Severity = "warning" if tail_counts.min() < 1 else "info"
        notes.append(Note("few-in-tail", cause, remedy=remedy, severity=severity))
    return [*notes, *diagnostics.check_wald_cluster_count(populations.samples)]


def _list_quantiles(populations: Populations, estimates: QuantileEstimates, mask: np.ndarray) -> str:
    """Return the names of the quantiles in `mask` that have an estimate, or "" if there are none."""
    labels = populations.samples.labels
    indices = np.flatnonzero(mask & ~np.isnan(estimates.values))
    names = [f"{labels[estimates.population_indices[i]]} at p = {estimates.p[i]:g}" for i in indices]
    return format_list(names, MAX_LISTED) if names else ""


def _compute_tie_size(populations: Populations, estimates: QuantileEstimates, i: int) -> float:
    """Return the largest mass that ties add to one value near quantile `i`, in standard errors of the CDF.

    For rounded data this is the unit of rounding over the quantile's standard error.
    """
    level = estimates.levels[i]
    cdf_se = estimates.cdf_se[i]
    if np.isnan(cdf_se):
        return 0.0
    steps = populations.get_pooled_distribution(estimates.population_indices[i])
    low, high = np.searchsorted(steps.cumulative, [level - 2 * cdf_se, level + 2 * cdf_se])
    window = slice(low, high + 1)
    tied_masses = steps.masses[window] * (1 - 1 / populations.atoms.counts[window])
    return float(tied_masses.max() / cdf_se)
