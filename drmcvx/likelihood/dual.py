"""The DEL of one data set in working coordinates: its value, gradient, Hessian and roundoff error.

    l(theta) = sum_i w_i log P_{i, k(i)} - sum_k n_k log rho_k,    P_ir = softmax_r(log rho_r + theta_r' Q_i)

Row i has weight w_i and belongs to sample k(i), n_k is the weight of sample k, and rho_k = n_k / n. This is
the function of formulation.py, written as a constant (the saturated log likelihood) minus a sum of positive
terms (the loss), so that there is no cancellation.

The sums themselves are in measure.py. This module passes it the data in blocks that fit the CPU cache,
switches to extended precision when the scores would cancel, and estimates the roundoff error of the value.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from drmcvx.likelihood.coordinates import ILL_CONDITIONED, apply_weights, compute_r_factor, standardise
from drmcvx.likelihood.measure import (
    SingleSampleMeasure,
    assemble_negative_hessian,
    compute_pair_products,
    compute_point_products,
    compute_shifted_scores,
    get_pair_indices,
    log_softmax,
)
from drmcvx.likelihood.tolerances import EPSILON, EXTENDED_EPSILON, LOSS_ROUNDOFF_FACTOR, Real

if TYPE_CHECKING:
    from drmcvx.data.samples import Samples
    from drmcvx.language.basis import Basis

type RowIndex = slice | np.ndarray
"""An index into the rows of the data."""

_MAX_CANCELLATION_ERROR = 2e-9  # A larger roundoff error would exhaust the default tolerance.
_BLOCK_ELEMENT_COUNT = 120_000  # The arrays of one block have about this many elements, to fit the CPU cache.
_MIN_BLOCK_ROWS = 256  # In shorter blocks, the overhead of NumPy calls exceeds the arithmetic.
_MAX_LINE_SEARCH_CACHE_ROWS = 20_000  # A line search on more rows recomputes its arrays for each trial.


@dataclass(eq=False)
class State:
    """The DEL and its derivatives at one flat working theta, with the roundoff error of `value`."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    negative_hessian: np.ndarray
    roundoff_error: float


class BatchState(NamedTuple):
    """A `State` with a row for each theta of a batch, and without the Hessian."""

    value: np.ndarray
    gradient: np.ndarray
    roundoff_error: np.ndarray


class _LineTerms(NamedTuple):
    """The terms of some rows in the DEL along theta + t step. Each array has shape (m + 1, rows)."""

    initial_log_probabilities: np.ndarray  # At t = 0.
    score_derivatives: np.ndarray  # (step_r - step_k(i))' Q_i
    weighted_score_derivatives: np.ndarray

    def compute_derivative(self, t: float) -> float:
        probabilities = np.exp(log_softmax(self.initial_log_probabilities + t * self.score_derivatives))
        return -float(np.sum(probabilities * self.weighted_score_derivatives))


class Likelihood:
    """The DEL of a data set.

    Attributes
    ----------
    points
        Q_i = (1, z(x_i)), with shape (d + 1, n), or (`column_count`, `n`). The samples are concatenated, and
        sample k has the rows from ``bounds[k]`` up to ``bounds[k + 1]``.
    weights
        The w_i, or None if all are 1. The largest is `max_weight`.
    sizes, total_weight
        The weight of each sample, n_k, and of all of them.
    parameter_count
        The length of a flat theta, m (d + 1).
    saturated_loglik
        -sum_k n_k log rho_k, which the DEL approaches only if the samples are completely separated.
    term_mask
        The terms of each log-sum-exp that are included, with shape (m + 1, n), or None for all. Masking terms
        can only raise the DEL, and gives its limit along a direction that separates samples.
    """

    def __init__(self, samples: Samples, basis: Basis) -> None:
        self.x = samples.pooled
        self.censoring = samples.censoring
        self.coordinates, self.points = standardise(samples, basis)
        self.column_count, self.n = self.points.shape
        self.bounds = samples.bounds.tolist()
        self.term_mask: np.ndarray | None = None

        self.weights = samples.weights
        self.max_weight = 1.0 if self.weights is None else float(self.weights.max())
        self.sizes = np.array(samples.sizes) if self.weights is None else samples.totals
        self.total_weight = float(self.sizes.sum())
        self.population_count = len(self.sizes)
        self.parameter_count = (self.population_count - 1) * self.column_count
        self.log_proportions = np.log(self.sizes / self.total_weight)
        self.saturated_loglik = -float(self.sizes @ self.log_proportions)

    def mask_terms(self, term_mask: np.ndarray) -> Likelihood:
        """Return this DEL with only the terms of each log-sum-exp where `term_mask` is True."""
        likelihood = copy.copy(self)
        likelihood.term_mask = term_mask
        return likelihood

    # The data.

    def apply_weights(self, values: np.ndarray, rows: RowIndex = slice(None)) -> np.ndarray:
        """Return w_i times `values`, whose last axis runs over `rows`."""
        return apply_weights(values, self.weights, rows)

    def iter_blocks(self) -> Iterator[tuple[int, slice]]:
        """Yield a sample's index and a slice of its rows, short enough to fit the CPU cache."""
        elements_per_row = self.population_count * (self.population_count + 3) // 2 + self.column_count**2
        length = max(_MIN_BLOCK_ROWS, _BLOCK_ELEMENT_COUNT // elements_per_row)
        for k, (first, end) in enumerate(pairwise(self.bounds)):
            for start in range(first, end, length):
                yield k, slice(start, min(start + length, end))

    def iter_row_slices(self, elements_per_row: int) -> Iterator[slice]:
        """Yield slices of rows that ignore the samples' bounds, and so are fewer than the blocks."""
        length = max(_MIN_BLOCK_ROWS, _BLOCK_ELEMENT_COUNT // elements_per_row)
        for start in range(0, self.n, length):
            yield slice(start, start + length)

    @cached_property
    def sums(self) -> np.ndarray:
        """S_k, the sum of w_i Q_i over sample k, in a row for each population."""
        samples = [slice(*ends) for ends in pairwise(self.bounds)]
        return np.array([self.apply_weights(self.points[:, rows], rows).sum(axis=1) for rows in samples])

    @cached_property
    def gram(self) -> np.ndarray:
        """sum_i w_i Q_i Q_i'."""
        return self.apply_weights(self.points) @ self.points.T

    @cached_property
    def max_abs_points(self) -> np.ndarray:
        """The largest absolute value in each row of the points."""
        return np.maximum(self.points.max(axis=1), -self.points.min(axis=1))

    @cached_property
    def _extended_points(self) -> np.ndarray:
        return self.coordinates.points(self.x, np.longdouble)

    # The value and the derivatives.

    def reshape_by_population(self, theta: np.ndarray) -> np.ndarray:
        """Return a flat theta as m + 1 rows, the baseline's being zero. Further axes of `theta` are kept."""
        rows = theta.reshape(self.population_count - 1, self.column_count, *theta.shape[1:])
        return np.concatenate([np.zeros_like(rows[:1], dtype=float), rows])

    def evaluate(self, theta: np.ndarray) -> State:
        """Return the value, the gradient and the negative Hessian, from one pass over the data."""
        if self.term_mask is None and not theta.any():
            return self._state_at_zero
        coefficients, points = self._get_score_factors(theta)
        losses = []
        gradient = np.zeros_like(coefficients)
        moments = np.zeros((math.comb(self.population_count, 2), math.comb(self.column_count + 1, 2)))
        for k, rows in self.iter_blocks():
            block = SingleSampleMeasure(
                sample_index=k,
                points=points[:, rows],
                products=compute_point_products(self.points[:, rows]),
                weights=None if self.weights is None else self.weights[rows],
                term_mask=self._get_term_mask(rows),
            )
            derivatives = block.compute_derivatives(coefficients)
            losses.append(float(derivatives.loss))
            gradient += derivatives.gradient
            moments += derivatives.moments

        loss = math.fsum(losses)
        if points is self.points:
            roundoff_error = self._estimate_roundoff(loss, np.abs(coefficients).sum(axis=1).max())
        else:
            roundoff_error = self._estimate_roundoff(loss, 0.0)
            roundoff_error += self._estimate_extended_roundoff(theta, coefficients)
        negative_hessian = assemble_negative_hessian(moments, self.population_count, self.column_count)
        flat_gradient = gradient[1:].ravel().astype(float)
        return State(theta, self.saturated_loglik - loss, flat_gradient, negative_hessian, roundoff_error)

    def evaluate_batch(self, thetas: np.ndarray) -> BatchState:
        """Return the value and the gradient at each of a batch of flat `thetas`, without the Hessian.

        The scores are in double precision throughout, and the roundoff error allows for that.
        """
        coefficients = self.compute_batch_coefficients(thetas)
        losses = []
        gradient = np.zeros_like(coefficients)
        for k, rows in self.iter_blocks():
            block = SingleSampleMeasure(
                sample_index=k,
                points=self.points[:, rows],
                weights=None if self.weights is None else self.weights[rows],
                term_mask=None if self.term_mask is None else self.term_mask[:, None, rows],
            )
            loss = np.empty(len(thetas))
            chunk_size = max(1, _BLOCK_ELEMENT_COUNT // (self.population_count * block.points.shape[1]))
            for start in range(0, len(thetas), chunk_size):
                chunk = slice(start, start + chunk_size)
                derivatives = block.compute_derivatives(coefficients[chunk])
                loss[chunk] = derivatives.loss
                gradient[chunk] += derivatives.gradient
            losses.append(loss)

        loss = np.array([math.fsum(terms) for terms in np.transpose(losses)])
        theta_norm = np.abs(coefficients).sum(axis=2).max(axis=1) * self.coordinates.error_amplification
        roundoff_error = estimate_roundoff_error(self.total_weight, loss, theta_norm, self.max_weight)
        return BatchState(self.saturated_loglik - loss, gradient[:, 1:].reshape(thetas.shape), roundoff_error)

    def compute_batch_coefficients(self, thetas: np.ndarray) -> np.ndarray:
        """Return the coefficients of the scores, (count, m + 1, d + 1), for a batch of flat `thetas`."""
        coefficients = np.zeros((len(thetas), self.population_count, self.column_count))
        coefficients[:, 1:] = thetas.reshape(len(thetas), -1, self.column_count)
        coefficients[:, :, 0] += self.log_proportions
        return coefficients

    def compute_negative_hessian(self, theta: np.ndarray) -> np.ndarray:
        """Return the negative Hessian alone. With many small samples this is faster than `evaluate`.

        Each M_rt is a block of the one product V V', where V has the column sqrt(w_i) P_i (x) Q_i for each i.
        """
        order = self.population_count * self.column_count
        product = np.zeros((order, order))
        for rows in self.iter_row_slices(order):
            points = self.points[:, rows] * np.sqrt(self.apply_weights(np.ones(1), rows))
            columns = (np.exp(self.compute_log_probabilities(theta, rows))[:, None] * points).reshape(
                order, -1
            )
            product += columns @ columns.T
        r, t = get_pair_indices(self.population_count, 1)
        a, b = get_pair_indices(self.column_count, 0)
        blocks = product.reshape(
            self.population_count, self.column_count, self.population_count, self.column_count
        )
        return assemble_negative_hessian(
            blocks[r[:, None], a, t[:, None], b], self.population_count, self.column_count
        )

    @cached_property
    def _state_at_zero(self) -> State:
        """The state at theta = 0, which has a closed form because P_ir = rho_r for every i."""
        proportions = self.sizes[1:] / self.total_weight
        gradient = self.sums[1:] - np.outer(proportions, self.sums.sum(axis=0))
        negative_hessian = np.kron(np.diag(proportions) - np.outer(proportions, proportions), self.gram)
        roundoff_error = self._estimate_roundoff(self.saturated_loglik, 0.0)
        return State(np.zeros(self.parameter_count), 0.0, gradient.ravel(), negative_hessian, roundoff_error)

    def compute_log_probabilities(self, theta: np.ndarray, rows: RowIndex = slice(None)) -> np.ndarray:
        """Return log P_ir on `rows`, with shape (m + 1, rows)."""
        coefficients, points = self._get_score_factors(theta)
        scores = compute_shifted_scores(coefficients, points[:, rows], self._get_term_mask(rows))
        scores -= np.log(np.exp(scores).sum(axis=0))
        return scores

    def _get_term_mask(self, rows: RowIndex) -> np.ndarray | None:
        return None if self.term_mask is None else self.term_mask[:, rows]

    def _get_score_factors(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients and the points whose product is the scores, log rho_r + theta_r' Q_i.

        A large theta (extreme outliers, samples that almost separate) or a nearly collinear basis causes
        cancellation in the scores. Both factors are then in extended precision.
        """
        coefficients = self.reshape_by_population(theta)
        points = self.points
        theta_norm = np.abs(coefficients).sum(axis=1).max() * self.coordinates.error_amplification
        cancellation_error = estimate_roundoff_error(0, self.total_weight, float(theta_norm), self.max_weight)
        # Extended precision gains nothing below the roundoff error of the sum itself.
        if cancellation_error > max(
            _MAX_CANCELLATION_ERROR, LOSS_ROUNDOFF_FACTOR * EPSILON * self.total_weight
        ):
            coefficients = coefficients.astype(np.longdouble)
            points = self._extended_points
        coefficients[:, 0] += self.log_proportions
        return coefficients, points

    def make_directional_derivative(self, theta: np.ndarray, step: np.ndarray) -> Callable[[float], float]:
        """Return the derivative of l(theta + t step) as a function of t, for a line search."""
        direction = self.reshape_by_population(step)

        def iter_terms() -> Iterator[_LineTerms]:
            for k, rows in self.iter_blocks():
                derivatives = direction @ self.points[:, rows]
                derivatives -= derivatives[k]
                yield _LineTerms(
                    self.compute_log_probabilities(theta, rows),
                    derivatives,
                    self.apply_weights(derivatives, rows),
                )

        if self.n > _MAX_LINE_SEARCH_CACHE_ROWS:
            return lambda t: sum(terms.compute_derivative(t) for terms in iter_terms())
        all_terms = _LineTerms(*(np.hstack(arrays) for arrays in zip(*iter_terms(), strict=True)))
        return all_terms.compute_derivative

    # Other forms of the negative Hessian, H.

    def compute_hessian_sqrt(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return R with R'R = directions' H directions.

        It comes from QR factorisations, which never form H and so keep twice as many digits.
        """
        first, second = get_pair_indices(self.population_count, 1)
        moment_factors = np.zeros(
            (len(first), self.column_count, self.column_count)
        )  # A square root of each M_rt.
        for _, rows in self.iter_blocks():
            scales = compute_pair_products(np.exp(self.compute_log_probabilities(theta, rows) / 2), 1)
            points = self.points[:, rows] * np.sqrt(self.apply_weights(np.ones(1), rows))
            columns = np.concatenate([moment_factors.mT, scales[:, None] * points], axis=2)
            moment_factors = compute_r_factor(columns.mT)

        directions = self.reshape_by_population(directions)
        factor = np.zeros((directions.shape[2], directions.shape[2]))
        for pairs in np.array_split(
            np.arange(len(first)), self.population_count // 2
        ):  # To bound the memory.
            differences = directions[first[pairs]] - directions[second[pairs]]
            factor = compute_r_factor(np.vstack([factor, *(moment_factors[pairs] @ differences)]))
        return factor

    def compute_leverages(self, theta: np.ndarray, inverse_hessian_sqrt: np.ndarray) -> np.ndarray:
        """Return each observation's contribution to the trace of W' H W, with W = `inverse_hessian_sqrt`."""
        first, second = get_pair_indices(self.population_count, 1)
        directions = self.reshape_by_population(inverse_hessian_sqrt)
        factors = compute_r_factor((directions[first] - directions[second]).swapaxes(1, 2))
        leverages = np.empty(self.n)
        for _, rows in self.iter_blocks():
            weights = compute_pair_products(np.exp(self.compute_log_probabilities(theta, rows)), 1)
            whitened_points = factors @ self.points[:, rows]
            leverages[rows] = np.einsum("pi,pji,pji->i", weights, whitened_points, whitened_points)
        return self.apply_weights(leverages)

    # Roundoff error.

    def _estimate_roundoff(self, loss: float, theta_norm: float) -> float:
        return float(estimate_roundoff_error(self.total_weight, loss, theta_norm, self.max_weight))

    def _estimate_extended_roundoff(self, theta: np.ndarray, coefficients: np.ndarray) -> float:
        """Return the roundoff error that scores in extended precision cause in the value.

        A score's error is in proportion to the terms that cancel in it, and enters the value through its
        residual, w_i |P_ir - [r = k(i)]|. The errors are independent, so their squares add.
        """
        abs_coefficients = np.abs(coefficients.astype(float))
        sum_of_squares = 0.0
        for k, rows in self.iter_blocks():
            residuals = self.apply_weights(np.exp(self.compute_log_probabilities(theta, rows)), rows)
            residuals[k] = 0.0
            residuals[k] = residuals.sum(axis=0)
            term_magnitudes = abs_coefficients @ np.abs(self.points[:, rows])
            sum_of_squares += np.sum((residuals * term_magnitudes) ** 2)
        return EXTENDED_EPSILON / 2 * math.sqrt(sum_of_squares)

    def estimate_basis_error(self, state: State) -> float:
        """Estimate the error in the value that roundoff in a nearly collinear basis causes."""
        if self.coordinates.error_amplification < ILL_CONDITIONED:
            return 0.0
        epsilon = EPSILON if self.coordinates.basis.expressions is None else EXTENDED_EPSILON
        max_working_beta = np.abs(self.reshape_by_population(state.theta)[:, 1:]).max()
        loss = max(self.saturated_loglik - state.value, 0.0) * self.max_weight
        return epsilon / 2 * self.coordinates.error_amplification * max_working_beta * math.sqrt(loss)


def estimate_roundoff_error(total_weight: Real, loss: Real, theta_norm: Real, max_weight: Real) -> np.ndarray:
    """Return the roundoff error to allow in a value of the DEL.

    Each term is rounded, and so is their sum, `loss` = -sum w_i log P_{i, k(i)}. A score's error is about
    epsilon times `theta_norm`, the largest 1-norm of a row of theta. It enters the value through the weighted
    residuals, whose squares sum to at most 2 * loss * max_weight.
    """
    sum_error = 2 * (total_weight + loss)
    score_error = 4 * theta_norm * np.sqrt(2 * np.abs(loss) * max_weight)
    return EPSILON * (sum_error + score_error)


def compute_log_probability_gradients(
    points: np.ndarray, probabilities: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return the derivative of log P_ir along each column of `directions`, with shape (m + 1, n, columns)."""
    column_count, point_count = points.shape
    scores = np.zeros((len(probabilities), point_count, directions.shape[1]))
    scores[1:] = points.T @ directions.reshape(len(probabilities) - 1, column_count, -1)
    # Subtracting the score of the most probable population first makes the mean below small and accurate.
    scores -= scores[probabilities.argmax(axis=0), np.arange(point_count)]
    return scores - np.einsum("ri,ric->ic", probabilities, scores)


def group_equal_columns(matrix: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the indices of each group of equal columns. With few groups, this is faster than sorting."""
    is_ungrouped = np.ones(matrix.shape[1], dtype=bool)
    while is_ungrouped.any():
        is_equal = (matrix == matrix[:, [is_ungrouped.argmax()]]).all(axis=0)
        is_ungrouped &= ~is_equal
        yield np.flatnonzero(is_equal)
