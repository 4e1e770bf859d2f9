"""The DEL and its derivatives on a weighted measure, for one data set or for a batch of them.

A measure puts a weight w_ir on the point Q_i in each sample r, and w_i = sum_r w_ir in all. With the scores
c_r' Q_i, where c_r is theta_r with log rho_r added to its intercept, and P_ir = softmax_r(c_r' Q_i):

    loss        - sum_i sum_r w_ir log P_ir                      the DEL is a constant minus the loss
    gradient    sum_i (w_ir - w_i P_ir) Q_i                      for each population r
    -Hessian    sum_{r<t} (e_r - e_t)(e_r - e_t)' (x) M_rt       M_rt = sum_i w_i P_ir P_it Q_i Q_i'

Only `Measure.compute_derivatives` computes them. Its three subclasses differ in how they assign the points
to samples.

In the shapes, "..." stands for the batch axis, if there is one. Arrays with an entry for each population
and point, such as P, have the shape (m + 1, ..., n), because sums over the first axis are the fastest.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

_MIN_FLOAT32_SCORE = -30.0  # In single precision, products of smaller terms are subnormal, and very slow.


class Derivatives(NamedTuple):
    """The sums over a measure. Those of the parts of a measure add up to those of the whole."""

    loss: np.ndarray  # (...)
    gradient: np.ndarray  # (..., m + 1, d + 1): the baseline's row is included
    moments: np.ndarray  # (..., pairs r < t, pairs a <= b): the upper triangle of each M_rt


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure(ABC):
    """Weighted points. The problems of a batch may share an array, whose batch axis then has length 1.

    The moments cost (m + 1)^2 terms at each point, where the rest costs m + 1. So they are computed only for
    the `products` that are given, and are empty without them.
    """

    points: np.ndarray  # (..., d + 1, n)
    products: np.ndarray | None = None  # (pairs a <= b, ..., n): the upper triangle of each Q_i Q_i'
    weights: np.ndarray | None = None  # (..., n): w_i, or None if all are 1
    term_mask: np.ndarray | None = None  # (m + 1, ..., n): the terms of each log-sum-exp to include, or None

    def compute_derivatives(self, coefficients: np.ndarray) -> Derivatives:
        """Return the loss, the gradient and the moments at `coefficients`, of shape (..., m + 1, d + 1)."""
        scores = compute_shifted_scores(coefficients, self.points, self.term_mask)
        observed_score_sum = self._sum_observed_scores(scores)
        if scores.dtype == np.float32:
            np.maximum(scores, _MIN_FLOAT32_SCORE, out=scores)

        probabilities = np.exp(scores, out=scores)
        normalisers = probabilities.sum(axis=0)
        loss = self._apply_weights(np.log(normalisers)).sum(axis=-1) - observed_score_sum
        probabilities *= np.reciprocal(normalisers, out=normalisers)

        if self.products is None:
            moments = np.empty(0)
        else:
            moments = compute_pair_moments(probabilities, self.products, self.weights)
        if self.weights is not None:
            probabilities *= self.weights
        return Derivatives(loss, self._compute_gradient(probabilities), moments)

    def _apply_weights(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else values * self.weights

    def _sum_points(self, weights: np.ndarray) -> np.ndarray:
        """Return sum_i weights_ri Q_i, with shape (..., m + 1, d + 1)."""
        return weights.swapaxes(0, -2) @ self.points.mT

    @abstractmethod
    def _sum_observed_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return sum_i sum_r w_ir scores_ri."""

    @abstractmethod
    def _compute_gradient(self, fitted_weights: np.ndarray) -> np.ndarray:
        """Return the gradient from `fitted_weights`, w_i P_ir, which it may overwrite."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SingleSampleMeasure(Measure):
    """Points that all belong to the sample `sample_index`."""

    sample_index: int

    def _sum_observed_scores(self, scores: np.ndarray) -> np.ndarray:
        return self._apply_weights(scores[self.sample_index]).sum(axis=-1)

    def _compute_gradient(self, fitted_weights: np.ndarray) -> np.ndarray:
        # 1 - P_ik is taken as the sum of the other probabilities, which keeps its digits when P_ik is near 1.
        fitted_weights[self.sample_index] = 0.0
        gradient = -self._sum_points(fitted_weights)
        gradient[..., self.sample_index, :] = -gradient.sum(axis=-2)
        return gradient


@dataclass(frozen=True, eq=False, kw_only=True)
class ConcatenatedMeasure(Measure):
    """Points of weight 1 that are the concatenation of the `samples`."""

    samples: list[slice]
    weights: None = field(default=None, init=False)

    def _sum_observed_scores(self, scores: np.ndarray) -> np.ndarray:
        return np.sum([scores[k, ..., rows].sum(axis=-1) for k, rows in enumerate(self.samples)], axis=0)

    def _compute_gradient(self, fitted_weights: np.ndarray) -> np.ndarray:
        for k, rows in enumerate(self.samples):
            fitted_weights[k, ..., rows] -= 1.0
        return -self._sum_points(fitted_weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedSupportMeasure(Measure):
    """Points that have a weight in every sample, such as the distinct values of a resample, or a grid."""

    sample_weights: np.ndarray  # (m + 1, ..., n): w_ir, whose sum over r is `weights`

    def _sum_observed_scores(self, scores: np.ndarray) -> np.ndarray:
        if self.term_mask is not None:  # No sample has weight on a masked term.
            scores = np.where(self.term_mask, scores, 0.0)
        return np.sum(self.sample_weights * scores, axis=-1).sum(axis=0)

    def _compute_gradient(self, fitted_weights: np.ndarray) -> np.ndarray:
        fitted_weights -= self.sample_weights
        return -self._sum_points(fitted_weights)


def compute_shifted_scores(
    coefficients: np.ndarray, points: np.ndarray, term_mask: np.ndarray | None
) -> np.ndarray:
    """Return the scores c_r' Q_i minus the largest at each point, so that exp cannot overflow.

    Scores in extended precision are rounded to doubles once the shift has cancelled their common part.
    """
    *batch_shape, population_count, _ = coefficients.shape
    scores = np.empty((population_count, *batch_shape, points.shape[-1]), dtype=points.dtype)
    np.matmul(coefficients.astype(points.dtype, copy=False), points, out=scores.swapaxes(0, -2))
    if term_mask is not None:
        np.copyto(scores, -np.inf, where=~term_mask)
    scores -= scores.max(axis=0)
    return scores.astype(float) if scores.dtype == np.longdouble else scores


def log_softmax(scores: np.ndarray) -> np.ndarray:
    """Return the logarithms of the probabilities that `scores` give along their first axis."""
    shifted = scores - scores.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))


@cache
def get_pair_indices(count: int, offset: int) -> tuple[np.ndarray, ...]:
    """Return the indices a and b of the pairs with a + offset <= b < count."""
    return np.triu_indices(count, offset)


def compute_pair_products(rows: np.ndarray, offset: int) -> np.ndarray:
    """Return rows[a] * rows[b] for each pair of `get_pair_indices`, along the first axis."""
    count = len(rows)
    first, _ = get_pair_indices(count, offset)
    products = np.empty((len(first), *rows.shape[1:]), dtype=rows.dtype)
    start = 0
    for a in range(count - offset):
        stop = start + count - a - offset
        np.multiply(rows[a], rows[a + offset :], out=products[start:stop])
        start = stop
    return products


def compute_point_products(points: np.ndarray) -> np.ndarray:
    """Return the upper triangle of each Q_i Q_i', with shape (pairs a <= b, ..., n)."""
    return compute_pair_products(points.swapaxes(0, -2), 0)


def compute_pair_moments(
    probabilities: np.ndarray, products: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return sum_i w_i P_ir P_it products_ci, with a row for each pair r < t and a column for each c."""
    population_count = len(probabilities)
    if probabilities.ndim == 2 and population_count > 2 * len(products):
        # With many populations, the rows P_ir products_ci are fewer than the rows P_ir P_it.
        if weights is not None:
            products = products * weights
        scaled_products = (products[:, None] * probabilities).reshape(-1, probabilities.shape[1])
        moments = (probabilities @ scaled_products.T).reshape(
            population_count, len(products), population_count
        )
        return moments.swapaxes(1, 2)[get_pair_indices(population_count, 1)]

    pairs = compute_pair_products(probabilities, 1)
    if weights is not None:
        pairs *= weights
    return pairs.swapaxes(0, -2) @ products.swapaxes(0, -2).mT


def assemble_negative_hessian(moments: np.ndarray, population_count: int, column_count: int) -> np.ndarray:
    """Return the negative Hessian from the `moments` M_rt, without the baseline's rows and columns.

    The block (r, t) is -M_rt, and the block (r, r) is the sum of M_rt over the other t. Unlike the usual
    form, diag(P) - P P', this loses no digits when a probability is near 1.
    """
    r, t = get_pair_indices(population_count, 1)
    a, b = get_pair_indices(column_count, 0)
    batch_shape = moments.shape[:-2]
    moment_matrices = np.empty((*batch_shape, len(r), column_count, column_count))
    entries = -moments
    moment_matrices[..., a, b] = entries
    moment_matrices[..., b, a] = entries

    blocks = np.zeros((*batch_shape, population_count, population_count, column_count, column_count))
    blocks[..., r, t, :, :] = moment_matrices
    blocks[..., t, r, :, :] = moment_matrices
    diagonal = np.arange(population_count)
    blocks[..., diagonal, diagonal, :, :] = -blocks.sum(axis=-3)
    parameter_count = (population_count - 1) * column_count
    return blocks[..., 1:, 1:, :, :].swapaxes(-3, -2).reshape(*batch_shape, parameter_count, parameter_count)
