"""The covariance of the samples' own means, CDF values and quantiles, with its small-sample corrections.

It starts from the influence functions of estimation/empirical_fit.py, and their sandwich if there are
clusters or weights. A sample with G clusters, or G independent observations, has its part multiplied by
G / (G - 1), and known on G - 1 degrees of freedom.

A CDF value or a quantile rests on the share p of a sample that lies below a point. Its variance is taken to
be p (1 - p) / n_eff, where the effective size n_eff is n over the design effect. Few clusters carry a rare
event, and a sample that lacks them shows too small a design effect. So it has a floor: the effect that the
weights near that tail and a Gaussian copula within the clusters imply.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from drmcvx.estimation.empirical_fit import fit_empirical_distributions
from drmcvx.estimation.influence import Influence
from drmcvx.inference.working_model import compute_normal_scores
from drmcvx.language.quantities import Quantity
from drmcvx.likelihood.empirical_program import SortedSample
from drmcvx.likelihood.model import Model
from drmcvx.solving.empirical.translation import SortedSamples
from drmcvx.utils.exceptions import DRMError

MIN_RELATIVE_ERROR = 1e-9
"""A sample with one value gets this share of the largest standard error, so that matrices can be inverted."""


class QuantityCovariance:
    """The estimates of `quantities`, and how they vary. `sorted_samples` are the samples that they name.

    Attributes
    ----------
    owners : ndarray
        The index of each quantity's population.
    estimates : ndarray
    unit_counts : dict
        For each population, the number of equal clusters, or observations, that its sample is worth.
    """

    def __init__(self, model: Model, sorted_samples: SortedSamples, quantities: Sequence[Quantity]) -> None:
        self.model = model
        self.samples = model.samples
        self.sorted_samples = sorted_samples
        self.quantities = quantities
        self.owners = np.array([each.populations[0] for each in quantities])
        self.is_mean = np.array([each.kind == "mean" for each in quantities])
        self.estimates = np.array(
            [_estimate(sorted_samples[each.populations[0]], each) for each in quantities]
        )
        self.unit_counts = {k: self.samples.count_effective_clusters(k) for k in sorted_samples}
        if self.is_mean.any() or self.samples.has_survey_design:
            self._check_two_units_each()

    def _check_two_units_each(self) -> None:
        for k, count in self.unit_counts.items():
            if count <= 1:
                raise DRMError(
                    f"Sample {self.samples.labels[k]!r} has one observation, which gives no variance.",
                    remedy="Leave it out, or name a basis, which borrows from the other samples.",
                )

    @cached_property
    def matrix(self) -> np.ndarray:
        """The covariance of `estimates`."""
        covariance = self._feature_covariance
        variances = np.diag(covariance)
        # The variance of one more discordant observation keeps sparse indicators from a correlation of 1.
        padding = np.array([1 / (self.unit_counts[k] * self.samples.sizes[k]) for k in self.owners])
        scales = np.sqrt(np.where(self.is_mean, variances, variances + padding))
        scales[scales == 0] = 1.0
        correlation = covariance / np.outer(scales, scales)
        np.fill_diagonal(correlation, 1.0)

        errors = np.sqrt(variances)
        for j in np.flatnonzero(~self.is_mean):
            level = self._levels[j]
            errors[j] = self._compute_slope(j) * math.sqrt(
                level * (1 - level) / self.effective_sizes[self.owners[j]]
            )
        return np.asarray(correlation * np.outer(errors, errors))

    @cached_property
    def model_matrix(self) -> np.ndarray:
        """The covariance that the likelihood assumes, which is that of independent observations."""
        samples = self.samples
        weight_levels = np.sqrt(samples.totals / samples.sizes)[self.owners]
        slopes = np.array([self._compute_slope(j) for j in range(len(self.owners))]) * weight_levels
        covariance = self._influence.compute_model_covariance() * np.outer(slopes, slopes)
        return np.where(np.outer(np.diag(covariance), np.diag(covariance)) > 0, covariance, self.matrix)

    @cached_property
    def effective_sizes(self) -> dict[int, float]:
        """For each population, the least n_eff of its CDF values and quantiles."""
        sizes = {k: float(sample.size) for k, sample in self.sorted_samples.items()}
        if not self.samples.has_survey_design:
            return sizes
        effects: dict[int, float] = {}
        for j in np.flatnonzero(~self.is_mean):
            k = int(self.owners[j])
            share = self._feature_means[j]
            observed = (
                self._feature_covariance[j, j] * sizes[k] / (share * (1 - share)) if 0 < share < 1 else 0.0
            )
            floor = self._compute_design_effect_floor(k, self._levels[j])
            effects[k] = max(effects.get(k, 0.0), observed, floor)
        return {k: size / effects.get(k, 1.0) for k, size in sizes.items()}

    @cached_property
    def _points(self) -> np.ndarray:
        """The x at which each CDF value or quantile takes its indicator, 1[observation <= x]."""
        pairs = zip(self.quantities, self.estimates, strict=True)
        return np.array([each.argument if each.kind == "cdf" else estimate for each, estimate in pairs])

    @cached_property
    def _feature_means(self) -> np.ndarray:
        """The empirical mean of each quantity's feature, which is x or an indicator."""
        shares = [self.sorted_samples[k].get_cdf(x) for k, x in zip(self.owners, self._points, strict=True)]
        return np.where(self.is_mean, self.estimates, shares)

    @cached_property
    def _levels(self) -> np.ndarray:
        """The p of a quantile, or the estimate of a CDF value with half an observation added to each side."""
        sizes = np.array([self.sorted_samples[k].size for k in self.owners])
        smoothed = (self._feature_means * sizes + 0.5) / (sizes + 1)
        pairs = zip(self.quantities, smoothed, strict=True)
        return np.array([each.argument if each.kind == "quantile" else level for each, level in pairs])

    @cached_property
    def _influence(self) -> Influence:
        def center_features(rows: slice) -> np.ndarray:
            x = self.samples.pooled[rows]
            return (
                np.where(self.is_mean[:, None], x, x <= self._points[:, None]) - self._feature_means[:, None]
            )

        influence = fit_empirical_distributions(self.model).influence()
        return influence.with_expectations(self.owners, center_features)

    @cached_property
    def _feature_covariance(self) -> np.ndarray:
        return self._compute_unbiased_covariance(self._influence, self.owners)

    def _compute_unbiased_covariance(self, influence: Influence, owners: np.ndarray) -> np.ndarray:
        samples = self.samples
        covariance = influence.covariance()
        if samples.strata is not None:  # The sandwich has the factor of each stratum already.
            return covariance
        if samples.has_survey_design:  # Each sample's own factor replaces the sandwich's.
            covariance = covariance * (1 - 1 / samples.n_clusters)
        counts = np.array([self.unit_counts[k] for k in owners])
        factors = np.sqrt(np.divide(counts, counts - 1, out=np.ones(len(counts)), where=counts > 1))
        return np.asarray(covariance * np.outer(factors, factors))

    def _compute_slope(self, j: int) -> float:
        """Return the derivative of quantity j in its feature's mean. For a quantile that is -1 / density.

        The density is measured over two standard errors on each side. It only weighs quantiles against each
        other, so it need not be accurate.
        """
        if self.quantities[j].kind != "quantile":
            return 1.0
        sample = self.sorted_samples[self.owners[j]]
        level = self._levels[j]
        margin = 2 * math.sqrt(level * (1 - level) / sample.size)
        low, high = sample.find_quantile_ranks(np.array([level - margin, level + margin]))
        low = max(low - 1, 0)
        high = min(high + 1, len(sample.values) - 1)
        share = sample.cumulative[high + 1] - sample.cumulative[low]
        return -float(sample.values[high] - sample.values[low]) / share

    def _compute_design_effect_floor(self, k: int, level: float) -> float:
        """Return the design effect that the working model gives the indicator of a tail with this `level`."""
        samples = self.samples
        rows = slice(samples.bounds[k], samples.bounds[k + 1])
        x = samples.pooled[rows]
        counts = np.ones(len(x)) if samples.counts is None else samples.counts[rows]
        weights = counts if samples.weights is None else samples.weights[rows]
        weights = weights * samples.sizes[k] / weights.sum()
        squares = weights**2 / counts

        # The weights of each side are read from at least sqrt(n) observations.
        sample = self.sorted_samples[k]
        reach = sample.size**-0.5
        ranks = sample.find_quantile_ranks(np.array([max(level, reach), min(level, 1 - reach)]))
        is_below = x <= sample.values[ranks[0]]
        is_above = x >= sample.values[ranks[1]]
        effect = (1 - level) * squares[is_below].sum() / weights[is_below].sum()
        effect += level * squares[is_above].sum() / weights[is_above].sum()
        if samples.cluster is None:
            return float(effect)

        # The pairs within clusters add their number, per observation, times the indicator's correlation.
        pairs = (np.sum(np.bincount(samples.cluster[rows], weights) ** 2) - squares.sum()) / sample.size
        if pairs <= 0:
            return float(effect)
        scores = np.zeros(len(samples.pooled))
        scores[rows] = compute_normal_scores(x, weights)
        owners = np.array([k])
        influence = self._influence.with_expectations(owners, lambda block: scores[None, block])
        score_effect = self._compute_unbiased_covariance(influence, owners).item() * sample.size
        correlation = np.clip((score_effect - squares @ scores[rows] ** 2 / sample.size) / pairs, 0.0, 1.0)
        return float(effect + pairs * _compute_indicator_correlation(level, correlation))


def _estimate(sample: SortedSample, quantity: Quantity) -> float:
    if quantity.argument is None:
        return sample.mean
    if quantity.kind == "cdf":
        return sample.get_cdf(quantity.argument)
    return float(sample.values[sample.find_quantile_ranks(np.array(quantity.argument))])


def _compute_indicator_correlation(level: float, correlation: float) -> float:
    """Return the correlation of 1[Phi(z) <= `level`] for two normal scores with this `correlation`."""
    discordance = 2 * special.owens_t(special.ndtri(level), math.sqrt((1 - correlation) / (1 + correlation)))
    return float(1 - discordance / (level * (1 - level)))
