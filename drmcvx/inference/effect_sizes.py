"""The size of the difference between two populations: the probability that the second's value is larger.

This is the area under the ROC curve (AUC) of the two samples themselves, so it is valid whatever the basis.
If G_a is the CDF of sample a, with ties counting half,

    auc = E_b G_a(x),    with the influence    G_a(x) - auc in sample b,    1 - G_b(x) - auc in sample a.

The interval is Wilson's, for a proportion with the same variance: that of n = auc (1 - auc) / variance
trials. Its multiplier is Student's, with Welch's degrees of freedom. No pair of distributions has a variance
above auc (1 - auc) / min(n_a, n_b) (Birnbaum and Klose 1957). That bound serves where the samples show no
variance, as when they do not overlap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.utils.distributions.t_and_f import compute_two_sided_critical_value

ROUNDOFF_VARIANCE = 1e-24


class EffectSizes(NamedTuple):
    """The AUC of each pair, and the ends of its interval."""

    auc: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _SortedSample(NamedTuple):
    """One sample's pooled `rows` and `values` in ascending order, with each row's share of its weight."""

    rows: np.ndarray
    values: np.ndarray
    masses: np.ndarray
    unit_count: float  # Kish's effective number of clusters, or of observations.

    def compute_mid_cdf(self, x: np.ndarray) -> np.ndarray:
        cumulative = np.cumulative_sum(self.masses, include_initial=True)
        below = cumulative[np.searchsorted(self.values, x, side="left")]
        return np.asarray((below + cumulative[np.searchsorted(self.values, x, side="right")]) / 2)


def compute_effect_sizes(
    samples: Samples, pairs: Sequence[tuple[int, int]], confidence: float
) -> EffectSizes:
    """Return the AUC of each pair of sample indices, with its interval. Vector data give NaN."""
    if samples.dimension > 1:
        return EffectSizes(*np.full((3, len(pairs)), np.nan))
    sorted_samples = [_sort_sample(samples, index) for index in range(len(samples))]
    rows = [_estimate_auc(samples, sorted_samples[a], sorted_samples[b], confidence) for a, b in pairs]
    return EffectSizes(*np.array(rows).T)


def _sort_sample(samples: Samples, index: int) -> _SortedSample:
    start, stop = samples.bounds[index : index + 2]
    rows = start + np.argsort(samples.pooled[start:stop])
    weights = np.ones(len(rows)) if samples.weights is None else samples.weights[rows]
    return _SortedSample(
        rows, samples.pooled[rows], weights / weights.sum(), samples.count_effective_clusters(index)
    )


def _estimate_auc(
    samples: Samples, first: _SortedSample, second: _SortedSample, confidence: float
) -> tuple[float, float, float]:
    """Return the AUC of one pair, and the two ends of its interval."""
    placements = first.compute_mid_cdf(second.values)
    auc = float(np.clip(second.masses @ placements, 0.0, 1.0))
    influences = [
        first.masses * (1 - second.compute_mid_cdf(first.values) - auc),
        second.masses * (placements - auc),
    ]
    unit_counts = np.array([first.unit_count, second.unit_count])
    trial_count = unit_counts.min()
    critical_value = compute_two_sided_critical_value(confidence, np.inf)
    if trial_count > 1:
        # Each sample's influences are centred at its own mean, which shrinks them by this factor.
        scales = np.sqrt(unit_counts / (unit_counts - 1))
        influences = [scale * influence for scale, influence in zip(scales, influences, strict=True)]
        variance = _compute_variance(samples, np.append(first.rows, second.rows), np.concatenate(influences))
        if variance > ROUNDOFF_VARIANCE:
            trial_count = auc * (1 - auc) / variance
            critical_value = compute_two_sided_critical_value(confidence, _compute_df(samples, unit_counts))
    return auc, *_compute_wilson_interval(auc, critical_value**2 / trial_count)


def _compute_variance(samples: Samples, rows: np.ndarray, influences: np.ndarray) -> float:
    """Return the variance of a sum of weighted `influences` at these pooled `rows`, under the design."""
    strata = samples.stratum_of_unit
    if samples.cluster is None:  # A row with a count is that many observations, which share its influence.
        strata = strata[rows]
        totals = influences
        squares = totals**2 if samples.counts is None else totals**2 / samples.counts[rows]
    else:
        totals = np.bincount(samples.cluster[rows], influences, len(strata))
        squares = totals**2
    if samples.strata is None:
        return float(squares.sum())
    unit_counts = samples.stratum_clusters
    stratum_totals = np.bincount(strata, totals, samples.n_strata)
    deviations = np.bincount(strata, squares, samples.n_strata) - stratum_totals**2 / unit_counts
    return float(deviations @ (unit_counts / (unit_counts - 1)))


def _compute_df(samples: Samples, unit_counts: np.ndarray) -> float:
    """Return Welch's degrees of freedom, if a sample of g units has a part 1 / (g - 1) of the variance."""
    parts = 1 / (unit_counts - 1)
    df = float(parts.sum() ** 2 / (parts**3).sum())
    return min(df, samples.design_df) if samples.has_survey_design else df


def _compute_wilson_interval(proportion: float, ratio: float) -> tuple[float, float]:
    """Return the roots p of (proportion - p)^2 = ratio p (1 - p)."""
    centre = (proportion + ratio / 2) / (1 + ratio)
    half_width = np.sqrt(ratio * proportion * (1 - proportion) + ratio**2 / 4) / (1 + ratio)
    return max(min(centre - half_width, proportion), 0.0), min(max(centre + half_width, proportion), 1.0)
