"""Whether a test of some populations' equality may take its variance from the model of all the samples.

Under F_a == F_b, the DELR statistic compares the means of q(x) in samples a and b, and standardises them by
the covariance of q(x) in the fitted population. If the basis does not fit a third sample, that covariance is
wrong, and the statistic tends to sum_j e_j chi-square_1. The e_j are the eigenvalues of the samples' own
covariance against the fitted one. Under the null they are nearly independent of the statistic, so a test can
be chosen by them without changing its level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.influence import iter_probability_blocks
from drmcvx.inference.subsets import Group

NOMINAL_LEVEL = 0.05
MAX_ACTUAL_LEVEL = 0.075  # The pooled test is used if the e_j give it at most this level.
RELATIVE_RIDGE = 1e-12  # Added to both scatter matrices, so that a direction with no variance has e_j = 1.


class ScatterMatrices(NamedTuple):
    """Sums of w_i Q_i Q_i' in each sample and each fitted population, of shape (..., m + 1, d + 1, d + 1)."""

    observed: np.ndarray
    fitted: np.ndarray


def get_scatter_matrices(fit: FitRecord) -> ScatterMatrices:
    """Return the scatter matrices of the free `fit`. They are computed once for all its tests."""

    def compute_matrices() -> ScatterMatrices:
        likelihood = fit.solution.likelihood
        observed = np.zeros((likelihood.population_count, likelihood.column_count, likelihood.column_count))
        fitted = np.zeros_like(observed)
        for block in iter_probability_blocks(
            fit.solution, likelihood.population_count * likelihood.column_count
        ):
            points = likelihood.points[:, block.rows]
            weighted_points = likelihood.apply_weights(points, block.rows)
            observed[block.sample] += weighted_points @ points.T
            fitted += (block.probabilities[:, None] * weighted_points) @ points.T
        return ScatterMatrices(observed, fitted)

    return fit.model.get_or_compute(("scatter matrices", fit), compute_matrices)


def compute_scatter_matrices(points: np.ndarray, sizes: np.ndarray, theta: np.ndarray) -> ScatterMatrices:
    """Return the scatter matrices of a stack of unweighted data sets, given their free working `theta`."""
    data_set_count, term_count, row_count = points.shape
    scores = np.zeros((data_set_count, len(sizes), row_count))
    scores[:, 1:] = theta.reshape(data_set_count, -1, term_count) @ points
    probabilities = special.softmax(scores + np.log(sizes)[:, None], axis=1)
    membership = np.repeat(np.eye(len(sizes)), sizes, axis=1)
    products = (points[:, :, None] * points[:, None]).reshape(data_set_count, -1, row_count).mT
    shape = (data_set_count, len(sizes), term_count, term_count)
    return ScatterMatrices((membership @ products).reshape(shape), (probabilities @ products).reshape(shape))


def is_pooling_valid(matrices: ScatterMatrices, groups: Sequence[Group]) -> np.ndarray:
    """Say, for each data set, whether the pooled test of these `groups` holds its level."""
    effect_sum = 0.0
    squared_effect_sum = 0.0
    df = 0
    for group in groups:
        observed, fitted = (_compute_covariance(stack[..., group, :, :]) for stack in matrices)
        ratio = np.linalg.solve(fitted, observed)
        contrast_count = len(group) - 1
        effect_sum += contrast_count * np.linalg.trace(ratio)
        squared_effect_sum += contrast_count * np.linalg.trace(ratio @ ratio)
        df += contrast_count * ratio.shape[-1]
    # Satterthwaite's approximation to the weighted sum of chi-squares.
    scale = squared_effect_sum / effect_sum
    actual_level = special.chdtrc(effect_sum / scale, special.chdtri(df, NOMINAL_LEVEL) / scale)
    return np.asarray(actual_level <= MAX_ACTUAL_LEVEL)


def _compute_covariance(scatter: np.ndarray) -> np.ndarray:
    """Return the within-sample scatter of q(x), summed over the samples. The first entry of Q is 1."""
    sums = scatter[..., 1:, :1]
    centred = scatter[..., 1:, 1:] - sums * sums.mT / scatter[..., :1, :1]
    ridge = RELATIVE_RIDGE * np.linalg.trace(scatter)[..., None, None] * np.eye(centred.shape[-1])
    return np.asarray(np.sum(centred + ridge, axis=-3))
