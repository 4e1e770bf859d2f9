"""The populations that a fit estimates: F_r puts mass w_i P_ir / n_r on the pooled observation x_i.

A censored value is stored at its limit, so the masses are correct but their locations in a censored range are
unknown. Any quantity that depends on those locations is not identified, and is NaN.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.data.labels import find_label_index
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.influence import iter_probability_blocks
from drmcvx.estimation.populations import kernel, validation
from drmcvx.estimation.populations.discrete_distribution import DiscreteDistribution
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.type_aliases import Label, Numbers
from drmcvx.utils.validation import check_flag, check_positive

MAX_CACHED_ELEMENTS = 8_000_000
"""The fitted CDFs are cached until they hold this many elements, or 64 MB."""


class Atoms(NamedTuple):
    """The distinct `values` in order, the rank of each pooled row among them, and their `counts`."""

    values: np.ndarray
    row_ranks: np.ndarray
    counts: np.ndarray


class Populations:
    """The fitted populations. The methods that take a label serve `Fit`. The others take an index, k."""

    def __init__(self, fit: FitRecord) -> None:
        self.fit = fit
        self.samples = fit.model.samples
        self.solution = fit.solution
        self._cached_distributions: dict[int, DiscreteDistribution] = {}

    @property
    def are_sample_distributions(self) -> bool:
        """Whether each population is exactly the empirical distribution of its sample."""
        return False

    def require_scalar(self, operation: str) -> None:
        """Raise for vector data, for which `operation` is not defined."""
        dimension = self.samples.dimension
        if dimension > 1:
            raise DRMError(
                f"Scalar data are needed for {operation}, and these have {dimension} columns.",
                remedy=make_dual_message(
                    "Use weights, mean, var or the joint cdf, or fit one column alone.",
                    "Fit one column alone.",
                ),
            )

    def compute_row_weights(self, k: int) -> np.ndarray:
        """Return weights proportional to F_k's mass on each pooled row."""
        weights = np.empty(len(self.samples.pooled))
        for block in iter_probability_blocks(self.solution):
            weights[block.rows] = block.probabilities[k]
        weights /= weights.max()  # Equal masses become ones, whose sums are exact.
        return weights if self.samples.weights is None else weights * self.samples.weights

    @cached_property
    def atoms(self) -> Atoms:
        """The distinct values of scalar data."""
        values, ranks = np.unique(self.samples.pooled, return_inverse=True)
        return Atoms(values, ranks, np.bincount(ranks, self.samples.counts))

    @cached_property
    def _distance_to_maximizer(self) -> float:
        """How far the estimate may be from the exact maximiser, in standard errors."""
        newton_step = float(np.linalg.norm(self.fit.inverse_hessian_sqrt.T @ self.solution.state.gradient))
        return float(np.fmin(newton_step, math.sqrt(2 * self.solution.gap)))

    def get_pooled_distribution(self, k: int) -> DiscreteDistribution:
        """Return F_k for scalar data, with a mass, which may be 0, for each of the `atoms`."""
        if k not in self._cached_distributions:
            atoms = self.atoms
            if 2 * len(atoms.values) * len(self._cached_distributions) >= MAX_CACHED_ELEMENTS:
                self._cached_distributions = {}
            weights = np.bincount(atoms.row_ranks, self.compute_row_weights(k))
            self._cached_distributions[k] = DiscreteDistribution(
                atoms.values, weights, self._get_cdf_error(k)
            )
        return self._cached_distributions[k]

    def _get_cdf_error(self, k: int) -> float:
        return 2 * self._distance_to_maximizer / math.sqrt(self.samples.sizes[k])

    def get_distribution(self, k: int) -> DiscreteDistribution:
        """Return F_k on its own support, which under the density ratio model is every pooled value."""
        return self.get_pooled_distribution(k)

    def get_size(self, k: int) -> int:
        """Return the number of observations from which F_k is estimated."""
        return sum(self.samples.sizes)

    def get_unit_masses(self, rows: np.ndarray) -> np.ndarray:
        """Return P_ir / n_r, the mass of F_r on a unit of weight in these pooled `rows`."""
        log_probabilities = self.solution.likelihood.compute_log_probabilities(
            self.solution.state.theta, rows
        )
        return np.asarray(np.exp(log_probabilities) / self.samples.totals[:, None])

    def condition_on_observed(self, distribution: DiscreteDistribution) -> tuple[DiscreteDistribution, float]:
        """Return the part of `distribution` that is neither zeros nor censored, and its mass."""
        return distribution.condition_on(self.samples.censoring.is_observed(distribution.values))

    def resolve_bandwidth(self, k: int, bandwidth: object) -> float:
        """Return the validated `bandwidth`, or population k's default if that is None."""
        if bandwidth is not None:
            return check_positive("bandwidth", bandwidth, "a positive number in the data's units")
        uncensored, _ = self.condition_on_observed(self.get_distribution(k))
        return kernel.compute_default_bandwidth(uncensored, self.get_size(k))

    def compute_density(
        self, distribution: DiscreteDistribution, x: np.ndarray, bandwidth: float
    ) -> np.ndarray:
        """Return the kernel density of the values that are fully observed. It is NaN in a censored range."""
        uncensored, mass = self.condition_on_observed(distribution)
        low, high = self.samples.censoring.limits
        is_censored = ((x < low) | (x > high)) & np.isfinite(x)
        return np.where(is_censored, np.nan, mass * kernel.compute_density(uncensored, x, bandwidth))

    def compute_quantiles(self, k: int, level: np.ndarray, interpolate: bool) -> np.ndarray:
        """Return population k's quantiles, where a limit represents its whole censored range.

        Interpolation never spreads the mass of a limit, or of the zeros.
        """
        quantiles = self.get_distribution(k).quantile(level)
        if interpolate:
            is_observed = self.samples.censoring.is_observed(quantiles.ravel()).reshape(quantiles.shape)
            quantiles = np.where(
                is_observed, self.get_distribution(k).quantile(level, interpolate=True), quantiles
            )
        return self.fit.clip_quantiles(k, level, quantiles)

    def mask_censored(self, quantiles: np.ndarray) -> np.ndarray:
        """Return `quantiles` with NaN for those in a censored range."""
        return np.where(np.isin(quantiles, self.samples.censoring.limits), np.nan, quantiles)

    def _get_index(self, label: Label) -> int:
        return find_label_index(self.samples.labels, label)

    def weights(self, label: Label) -> np.ndarray:
        """Return the population's mass on each pooled row."""
        weights = self.compute_row_weights(self._get_index(label))
        return weights / weights.sum()

    def mean(self, label: Label) -> Numbers:
        """Return the population's mean."""
        weights = self.weights(label)
        x = self.samples.pooled
        # Centring on a typical observation avoids cancellation for data far from zero.
        origin = np.nan if self.samples.censoring.has_limits else x[weights.argmax()]
        return validation.unwrap_scalar(np.asarray(origin + weights @ (x - origin)))

    def var(self, label: Label) -> Numbers:
        """Return the population's variance or, for vector data, its covariance matrix."""
        scaled = (self.samples.pooled - self.mean(label)).T * np.sqrt(self.weights(label))
        return validation.unwrap_scalar(np.asarray(scaled @ scaled.T))

    def cdf(self, label: Label, x: ArrayLike, interpolate: bool = False) -> Numbers:
        """Return the population's CDF at `x`, which is the joint CDF for vector data."""
        check_flag("interpolate", interpolate)
        if interpolate:
            self.require_scalar("interpolation")
        k = self._get_index(label)
        points = validation.parse_real_array(x, "x")
        if self.samples.dimension == 1:
            return validation.unwrap_scalar(self._compute_scalar_cdf(k, points, interpolate))
        return validation.unwrap_scalar(self._compute_joint_cdf(k, points))

    def _compute_scalar_cdf(self, k: int, x: np.ndarray, interpolate: bool) -> np.ndarray:
        distribution = self.get_distribution(k)
        censoring = self.samples.censoring
        cdf_values = distribution.cdf(x, interpolate)
        if interpolate and censoring:  # Do not interpolate towards the zeros or a limit.
            next_values = distribution.values[
                np.minimum(np.searchsorted(distribution.values, x), len(distribution.values) - 1)
            ]
            cdf_values = np.where(
                censoring.is_observed(np.ravel(next_values)).reshape(x.shape), cdf_values, distribution.cdf(x)
            )
        low, high = censoring.limits
        is_censored = ((x < low) | (x >= high)) & np.isfinite(x)
        return np.where(is_censored, np.nan, cdf_values)

    def _compute_joint_cdf(self, k: int, points: np.ndarray) -> np.ndarray:
        dimension = self.samples.dimension
        if points.shape[-1:] != (dimension,):
            raise DRMError(
                f"These data have {dimension} columns, so x needs shape ({dimension},) or "
                f"(points, {dimension}), not {points.shape}."
            )
        weights = self.compute_row_weights(k)
        flat_points = points.reshape(-1, dimension)
        sums = [weights[(self.samples.pooled <= point).all(axis=1)].sum() for point in flat_points]
        return np.asarray(np.minimum(np.array(sums) / weights.sum(), 1.0).reshape(points.shape[:-1]))

    def quantile(
        self, label: Label, p: ArrayLike, interpolate: bool = False, cdf_shift: float = 0.0
    ) -> Numbers:
        """Return the smallest x at which the population's CDF plus `cdf_shift` reaches `p`."""
        self.require_scalar("quantiles")
        check_flag("interpolate", interpolate)
        level = validation.shift_levels(validation.parse_probabilities(p, ends=True), cdf_shift)
        return validation.unwrap_scalar(
            self.mask_censored(self.compute_quantiles(self._get_index(label), level, interpolate))
        )

    def pdf(self, label: Label, x: ArrayLike, bandwidth: object) -> Numbers:
        """Return the population's kernel density at `x`."""
        self.require_scalar("a kernel density")
        k = self._get_index(label)
        kernel_bandwidth = self.resolve_bandwidth(k, bandwidth)
        if kernel_bandwidth == 0:
            raise DRMError(
                f"Population {self.samples.labels[k]} has all its mass on one value, so there is no default "
                "bandwidth.",
                remedy="Give one with " + format_option("bandwidth") + ".",
            )
        return validation.unwrap_scalar(
            self.compute_density(
                self.get_distribution(k), validation.parse_real_array(x, "x"), kernel_bandwidth
            )
        )
