"""The weighted Gaussian kernel density estimate, f(x) = sum_i w_i phi((x - x_i) / h) / h."""

import math

import numpy as np

from drmcvx.estimation.populations.discrete_distribution import DiscreteDistribution

BLOCK_SIZE = 32_768
"""The number of kernels to evaluate at once, chosen to fit the CPU cache."""

TRUNCATION_RADIUS = 9.0
"""All the kernels that are more bandwidths away than this add less than 3e-18 to a sum."""

UNDERFLOW_RADIUS = 39.0
"""A kernel that is more bandwidths away than this underflows to zero."""

MIN_TRUNCATED_SUM = 1e-4
"""In a smaller sum, the kernels beyond `_NEAR` could affect the fourteenth digit."""


def compute_default_bandwidth(distribution: DiscreteDistribution, n: int) -> float:
    """Return 1.06 n^(-1/5) min(sd, IQR / 1.34), as in Chen and Liu (2013), or 0 for a single value."""
    if np.count_nonzero(distribution.masses) == 1:
        return 0.0
    deviations = distribution.values - distribution.masses @ distribution.values
    scale = np.abs(deviations).max()  # Dividing by it keeps the squares within the range of a float.
    spread = scale * math.sqrt(distribution.masses @ (deviations / scale) ** 2)
    low, high = distribution.quantile(np.array([0.25, 0.75]), interpolate=True)
    if high > low:
        spread = min(spread, (high - low) / 1.34)
    return float(1.06 * n**-0.2 * spread)


def compute_density(distribution: DiscreteDistribution, x: np.ndarray, bandwidth: float) -> np.ndarray:
    """Return the kernel density at `x`. It is the sum itself, with no binning."""
    points, inverse_indices = np.unique(x.ravel(), return_inverse=True)
    sums = _sum_kernels(distribution, points, bandwidth, TRUNCATION_RADIUS)
    is_small = sums < MIN_TRUNCATED_SUM
    sums[is_small] = _sum_kernels(distribution, points[is_small], bandwidth, UNDERFLOW_RADIUS)
    return (sums[inverse_indices] / (bandwidth * math.sqrt(2 * math.pi))).reshape(x.shape)


def _sum_kernels(
    distribution: DiscreteDistribution, points: np.ndarray, bandwidth: float, radius: float
) -> np.ndarray:
    """Return sum_i w_i exp(-z_i^2 / 2) at increasing `points`, over at least the |z_i| within `radius`."""
    sums = np.zeros(len(points))
    batch_size = max(1, BLOCK_SIZE // len(distribution.values))
    with np.errstate(over="ignore", under="ignore"):
        for start in range(0, len(points), batch_size):
            batch = points[start : start + batch_size]
            low = int(np.searchsorted(distribution.values, batch[0] - radius * bandwidth, side="left"))
            high = int(np.searchsorted(distribution.values, batch[-1] + radius * bandwidth, side="right"))
            for first in range(low, high, BLOCK_SIZE):
                block = slice(first, min(first + BLOCK_SIZE, high))
                z = (batch[:, None] - distribution.values[block]) / bandwidth
                sums[start : start + batch_size] += np.exp(-0.5 * z * z) @ distribution.masses[block]
    return sums
