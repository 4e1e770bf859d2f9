"""The chi-bar-square distribution: the squared length of a standard normal vector projected on a cone.

It is the limiting null distribution of a likelihood ratio statistic under inequality constraints:

    P(statistic >= t) = sum_j w_j P(chi-square_j >= t)

w_j is the probability that the projection lies on a face of dimension j (Kudo 1963; Shapiro 1988). The
weights have a closed form for up to three independent inequalities, and are simulated otherwise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from drmcvx.utils.linear_algebra import svd

DRAW_COUNT = 100_000
"""Simulated weights come from this many draws, so each has a standard error of at most 0.0016."""

MAX_CLOSED_FORM_DIMENSION = 3
"""The orthant probability of a normal vector has a closed form up to this dimension."""

RANK_TOLERANCE = 1e-10
"""A unit row within this distance of the span of the others is treated as linearly dependent."""

_ZERO_MULTIPLIER = RANK_TOLERANCE / 100
"""A smaller multiplier is roundoff error, and its inequality does not bind."""


class BindingWeights(NamedTuple):
    """``weights[j]`` is P(j independent inequalities bind). It is simulated unless `exact`."""

    weights: np.ndarray
    exact: bool


def compute_mixture_logsf(log_tails: np.ndarray, weights: np.ndarray) -> float:
    """Return log sum_j w_j P(part j >= t), given each part's ``log P(part j >= t)`` and its weight w_j."""
    if log_tails[0] == 0:  # Part 0 is an atom at 0, so its tail is 1 only for t = 0, where all tails are 1.
        return 0.0
    is_positive = weights > 0
    return min(float(special.logsumexp(log_tails[is_positive], b=weights[is_positive])), 0.0)


def compute_binding_weights(rows: np.ndarray, rng: np.random.Generator) -> BindingWeights:
    """Return the distribution of the number of binding rows when a standard normal u is projected on a cone.

    The cone is ``rows @ u >= 0``. In a quadrant, each of the two rows binds half of the time:

    >>> compute_binding_weights(np.eye(2), np.random.default_rng(0))
    BindingWeights(weights=array([0.25, 0.5 , 0.25]), exact=True)
    """
    unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    left, singular_values, _ = svd(unit_rows, full_matrices=False)
    rank = int(np.sum(singular_values > RANK_TOLERANCE))
    reduced_rows = (
        left[:, :rank] * singular_values[:rank]
    )  # The same rows, in `rank` orthonormal coordinates.
    irredundant_rows = _drop_implied_rows(reduced_rows)
    if len(irredundant_rows) == rank and rank <= MAX_CLOSED_FORM_DIMENSION:
        return BindingWeights(_compute_exact_weights(irredundant_rows), exact=True)
    return BindingWeights(_simulate_weights(irredundant_rows, rng), exact=False)


def _drop_implied_rows(rows: np.ndarray) -> np.ndarray:
    """Return `rows` without those that the others imply, such as a >= c beside a >= b >= c.

    By Farkas's lemma, a row is implied when it is a combination of the others with nonnegative weights.
    """
    from scipy import optimize  # It is slow to load, and most worker processes never need it.

    for i in reversed(range(len(rows))):
        others = np.delete(rows, i, axis=0)
        if len(others):
            _, residual = optimize.nnls(others.T, rows[i])
            if residual < RANK_TOLERANCE:
                rows = others
    return rows


def _compute_exact_weights(rows: np.ndarray) -> np.ndarray:
    """Return the weights for one, two or three independent unit rows.

    No row binds if ``rows @ u`` is positive, and all bind if the multipliers are, whose covariance is the
    inverse. The other weights follow, since those of even and of odd index each sum to one half.
    """
    correlation = rows @ rows.T
    none_binds = _compute_orthant_probability(correlation)
    all_bind = _compute_orthant_probability(np.linalg.inv(correlation))
    if len(rows) == 1:
        return np.array([none_binds, all_bind])
    if len(rows) == 2:
        return np.array([none_binds, 0.5, all_bind])
    return np.array([none_binds, 0.5 - all_bind, 0.5 - none_binds, all_bind])


def _compute_orthant_probability(covariance: np.ndarray) -> float:
    """Return P(every entry is positive) for a centred normal vector of k = 1, 2 or 3 dimensions.

    It is 2^-k + sum_{i<j} arcsin(correlation_ij) / (2^(k-1) pi).
    """
    k = len(covariance)
    deviations = np.sqrt(np.diag(covariance))
    correlation = np.clip(covariance / np.outer(deviations, deviations), -1, 1)
    arcsines = np.arcsin(correlation[np.triu_indices(k, 1)])
    return 0.5**k + float(arcsines.sum()) / (2 ** (k - 1) * math.pi)


def _simulate_weights(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the weights by simulation. A projection's multipliers solve a nonnegative least squares."""
    from scipy import optimize

    rank = rows.shape[1]
    counts = np.zeros(rank + 1)
    normals = np.ascontiguousarray(rows.T)
    for _ in range(DRAW_COUNT):
        multipliers, _ = optimize.nnls(normals, rng.standard_normal(rank), maxiter=100 * len(rows))
        binding = int(np.count_nonzero(multipliers > _ZERO_MULTIPLIER))
        counts[min(binding, rank)] += 1
    return counts / DRAW_COUNT
