"""Influence functions, from which every standard error follows.

The influence of a quantity is its derivative in the weight of an observation x in sample r:

    psi(x, r) = u(x) + b' H^-1 score(x, r),    score(x, r) = (e_r - P(x)) (x) Q(x)

H is the DEL's negative Hessian, b the quantity's gradient in theta, and u its direct term, at fixed theta.

    independent   cov = sum_i w_i sum_r P_ir psi psi' = sum_i w_i u_i u_i' + b' H^-1 b
    robust        cov = sum_h G_h / (G_h - 1) sum_g (t_g - mean t)(t_g - mean t)'

The first is Lemma 1 for theta, and the formula of Chen and Liu (2013, arXiv:1308.2845) for CDFs. As a sum of
squares it is never negative, and nothing cancels in the tails. The second is for clusters, strata and
sampling weights: t_g is the sum of w_i psi over cluster g, and the inner sum and the mean are over the G_h
clusters of stratum h. Without strata, all the clusters are in one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.solving.problem import Solution

type DirectTerm = Callable[[slice, np.ndarray], np.ndarray]
"""A function from a block of rows and their P_ir to u there, with a row for each of the first quantities."""

BLOCK_ELEMENT_COUNT = 200_000
"""The number of array elements in a block, chosen to fit the CPU cache."""

MIN_BLOCK_LENGTH = 256
"""With fewer rows in a block, interpreter overhead dominates."""


class Block(NamedTuple):
    """Consecutive `rows` of one `sample`, with their `probabilities` P_ir, of shape (m + 1, rows)."""

    sample: int
    rows: slice
    probabilities: np.ndarray


def get_block_length(elements_per_row: int) -> int:
    """Return the number of rows in a block that fits the cache."""
    return max(MIN_BLOCK_LENGTH, BLOCK_ELEMENT_COUNT // elements_per_row)


def make_expectation_term(
    samples: Samples, population_indices: np.ndarray, centred: Callable[[slice], np.ndarray]
) -> DirectTerm:
    """Return the direct term of E_r g(x) for each population r: u_i = P_ir (g(x_i) - E_r g) / n_r."""
    return lambda rows, probabilities: (
        probabilities[population_indices] / samples.totals[population_indices, None] * centred(rows)
    )


def iter_probability_blocks(solution: Solution, elements_per_row: int = 1) -> Iterator[Block]:
    """Yield the data in blocks that fit the cache, even if the caller adds `elements_per_row` to them."""
    likelihood = solution.likelihood
    theta = solution.state.theta
    all_equal = likelihood.term_mask is None and not theta.any()  # The usual null fit, where P_ir is rho_r.
    length = get_block_length(elements_per_row + likelihood.population_count)
    for k in range(likelihood.population_count):
        for start in range(likelihood.bounds[k], likelihood.bounds[k + 1], length):
            rows = slice(start, min(start + length, likelihood.bounds[k + 1]))
            if all_equal:
                probabilities = np.repeat(
                    np.exp(likelihood.log_proportions)[:, None], rows.stop - start, axis=1
                )
            else:
                probabilities = np.exp(likelihood.compute_log_probabilities(theta, rows))
            yield Block(k, rows, probabilities)


@dataclass(frozen=True, eq=False)
class Influence:
    """The influence functions of some quantities at a fit. They can be added, and multiplied by a number.

    Attributes
    ----------
    samples : Samples
    solution : Solution
    whitener : ndarray
        A matrix W with W W' = H^-1. Under equalities, it spans only their null space.
    gradients : ndarray
        The row b' W for each quantity.
    direct : callable or None
        The direct terms u. A function of beta alone has none.
    """

    samples: Samples
    solution: Solution
    inverse_hessian_sqrt: np.ndarray
    gradients: np.ndarray
    direct: DirectTerm | None = None

    def __add__(self, other: Influence) -> Influence:
        terms = [operand.direct for operand in (self, other) if operand.direct]

        def direct(rows: slice, probabilities: np.ndarray) -> np.ndarray:
            return np.asarray(np.sum([term(rows, probabilities) for term in terms], axis=0))

        return replace(self, gradients=self.gradients + other.gradients, direct=direct if terms else None)

    def __mul__(self, factor: float) -> Influence:
        term = self.direct
        scaled = replace(self, gradients=factor * self.gradients)
        if term is None:
            return scaled
        return replace(scaled, direct=lambda rows, probabilities: factor * term(rows, probabilities))

    def iter_blocks(self, elements_per_row: int) -> Iterator[Block]:
        """Yield the data in blocks, with their fitted probabilities."""
        return iter_probability_blocks(self.solution, elements_per_row)

    def with_expectations(
        self, population_indices: np.ndarray, centred: Callable[[slice], np.ndarray]
    ) -> Influence:
        """Return the influence of E_r g(x) = sum_i w_i P_ir g(x_i) / n_r, for each r in `population_indices`.

        `centred` gives each g less its expectation, on a block of rows. With the direct term u, the
        gradient is b = sum_i w_i u_i (e_r - P_i) (x) Q_i.
        """
        likelihood = self.solution.likelihood
        weights = self.samples.weights
        quantity_count = len(population_indices)
        direct = make_expectation_term(self.samples, population_indices, centred)
        gradients = np.zeros((quantity_count, likelihood.population_count, likelihood.column_count))
        for block in self.iter_blocks(quantity_count + likelihood.parameter_count):
            u = direct(block.rows, block.probabilities)
            if weights is not None:
                u *= weights[block.rows]
            points = likelihood.points[:, block.rows]
            expected_points = (block.probabilities[:, None] * points).reshape(-1, u.shape[1])  # P_i (x) Q_i
            gradients -= (u @ expected_points.T).reshape(gradients.shape)
            gradients[np.arange(quantity_count), population_indices] += u @ points.T
        without_baseline = gradients[:, 1:].reshape(quantity_count, -1)
        return replace(self, gradients=without_baseline @ self.inverse_hessian_sqrt, direct=direct)

    def with_alphas(self, alpha_coefficients: np.ndarray) -> Influence:
        """Return the influence when the first quantities include each alpha times `alpha_coefficients`.

        An alpha moves with the sample sizes too. A weight moves alpha_k + log(n_k / n_0) as it would move a
        logistic intercept. Subtracting the logarithm adds to psi a constant for each sample. That constant's
        mean under P is a direct term, and the rest of it is a score.
        """
        likelihood = self.solution.likelihood
        sample_offsets = (
            np.column_stack([alpha_coefficients.sum(axis=1), -alpha_coefficients]) / self.samples.totals
        )
        intercepts = (
            self.solution.state.negative_hessian[:: likelihood.column_count] @ self.inverse_hessian_sqrt
        )
        gradients = self.gradients.copy()
        gradients[: len(sample_offsets)] += (sample_offsets[:, 1:] - sample_offsets[:, :1]) @ intercepts
        return replace(
            self, gradients=gradients, direct=lambda _, probabilities: sample_offsets @ probabilities
        )

    def values(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield blocks of rows with psi there, of shape (quantities, rows). Each row is in its own sample."""
        likelihood = self.solution.likelihood
        steps = self.gradients @ self.inverse_hessian_sqrt.T  # b' H^-1
        for block in self.iter_blocks(len(steps) + likelihood.parameter_count):
            residuals = -block.probabilities
            residuals[block.sample] += 1.0
            scores = (residuals[1:, None] * likelihood.points[:, block.rows]).reshape(
                likelihood.parameter_count, -1
            )
            psi = steps @ scores
            if self.direct:
                u = self.direct(block.rows, block.probabilities)
                psi[: len(u)] += u
            yield block.rows, psi

    def iter_values_by_sample(self) -> Iterator[np.ndarray]:
        """Yield, for each sample r, psi(x, r) at every pooled row x, with shape (quantities, rows)."""
        likelihood = self.solution.likelihood
        probabilities = np.exp(likelihood.compute_log_probabilities(self.solution.state.theta))
        steps = (self.gradients @ self.inverse_hessian_sqrt.T).reshape(
            len(self.gradients), -1, likelihood.column_count
        )
        by_sample = steps.swapaxes(0, 1)  # The part of b' H^-1 for each sample after the baseline.

        in_baseline = np.zeros((len(steps), likelihood.n))
        for step, sample_probabilities in zip(by_sample, probabilities[1:], strict=True):
            in_baseline -= sample_probabilities * (step @ likelihood.points)
        if self.direct:
            u = self.direct(slice(0, likelihood.n), probabilities)
            in_baseline[: len(u)] += u
        yield in_baseline
        for step in by_sample:
            yield in_baseline + step @ likelihood.points

    def covariance(self) -> np.ndarray:
        """Return the robust covariance if there are clusters or sampling weights, and else the model's."""
        return (
            self.compute_robust_covariance()
            if self.samples.has_survey_design
            else self.compute_model_covariance()
        )

    def compute_model_covariance(self) -> np.ndarray:
        """Return the covariance for independent observations that follow the model."""
        weights = self.samples.weights
        cov = self.gradients @ self.gradients.T
        if self.direct:
            for block in self.iter_blocks(len(cov)):
                u = self.direct(block.rows, block.probabilities)
                if weights is not None:
                    u = u * np.sqrt(weights[block.rows])
                cov[: len(u), : len(u)] += u @ u.T
        return np.asarray(cov)

    def compute_robust_covariance(self) -> np.ndarray:
        """Return the sandwich covariance, from the spread of the clusters' totals of influence."""
        samples = self.samples
        if samples.cluster is None:
            return self._compute_unclustered_sandwich()
        totals = self._sum_by_cluster(samples.cluster)
        sizes = samples.stratum_clusters
        strata = samples.stratum_of_unit
        means = np.array([np.bincount(strata, row) for row in totals]).reshape(-1, len(sizes)) / sizes
        deviations = (totals - means[:, strata]) * np.sqrt(sizes / (sizes - 1))[strata]
        return np.asarray(deviations @ deviations.T)

    def _compute_unclustered_sandwich(self) -> np.ndarray:
        """Return the sandwich when each observation is a cluster of its own.

        A row with a count represents that many observations, which share its weight equally.
        """
        samples = self.samples
        weights = np.broadcast_to(1.0, len(samples.pooled)) if samples.weights is None else samples.weights
        sizes = samples.stratum_clusters
        strata = samples.stratum_of_unit
        factors = sizes / (sizes - 1)
        quantity_count = len(self.gradients)
        totals = np.zeros((quantity_count, len(sizes)))
        squares = np.zeros((quantity_count, quantity_count))
        for rows, psi in self.values():
            psi *= weights[rows]
            if samples.strata is None:
                totals[:, 0] += psi.sum(axis=1)
            else:
                np.add.at(totals.T, strata[rows], psi.T)
            scales = factors[strata[rows]]
            if samples.counts is not None:
                scales /= samples.counts[rows]
            psi *= np.sqrt(scales)
            squares += psi @ psi.T
        return np.asarray(squares - (totals * factors / sizes) @ totals.T)

    def _sum_by_cluster(self, cluster: np.ndarray) -> np.ndarray:
        """Return t_g, the sum of w_i psi over each cluster, with shape (quantities, clusters)."""
        weights = self.samples.weights
        n_clusters = self.samples.n_clusters
        totals = np.zeros((len(self.gradients), n_clusters))

        # Each `bincount` allocates `n_clusters` sums, so buffer at least that many rows.
        min_row_count = max(n_clusters, BLOCK_ELEMENT_COUNT // 4)
        buffered_blocks = []
        start = 0
        for rows, psi in self.values():
            buffered_blocks.append(psi if weights is None else psi * weights[rows])
            if rows.stop - start >= min_row_count or rows.stop == len(cluster):
                for quantity, total in enumerate(totals):
                    weighted = np.concatenate([part[quantity] for part in buffered_blocks])
                    total += np.bincount(cluster[start : rows.stop], weighted, n_clusters)
                buffered_blocks = []
                start = rows.stop
        return totals
