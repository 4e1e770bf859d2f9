"""Coordinates in which the information matrix can be inverted safely.

With a basis such as (x, x^2) and data near 1,000, the terms are almost proportional, and U is singular to
working precision. So the basis q(x) is replaced by z(x), whose entries are uncorrelated, with mean 0 and
variance 1:

    q(x) = mean + factor' z(x),    beta_k' q(x) = constant + w_k' z(x),    beta_k = transform w_k.

Here w is the working beta. The model, and every power, is invariant under this change. The moments are
weighted by the overlap of the populations, as only an observation that might have come from two of them
carries information on their density ratio.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from drmcvx.planning.baselines.grid import Grid, compute_log_overlaps, log_sum_exp
from drmcvx.utils.exceptions import DRMError

COLLINEARITY_TOLERANCE = 1e-10
"""A term whose residual on the earlier terms has a smaller relative norm is within the integration error."""


class Whitening:
    """The change from q to z, for the populations on `grid` sampled in these `proportions`.

    Attributes
    ----------
    mean : ndarray, shape (d,)
    factor : ndarray, shape (d, d)
        Upper triangular: factor' factor is the covariance of q.
    transform : ndarray, shape (d, d)
        The inverse of `factor`.
    features : ndarray, shape (d + 1, points)
        (1, z(x)) at each point of the grid.
    """

    def __init__(self, grid: Grid, proportions: np.ndarray, terms: Sequence[str]) -> None:
        # A term that is redundant over all the populations is reported as an error in the basis.
        _compute_mean_and_factor(grid.values, log_sum_exp(grid.log_masses, axis=0)[0], terms)

        overlaps = compute_log_overlaps(grid.log_masses, proportions)[proportions > 0]
        try:
            mean, self.factor = _compute_mean_and_factor(grid.values, log_sum_exp(overlaps, axis=0)[0], terms)
        except DRMError:
            raise make_overlap_error() from None
        self.mean = grid.centre + mean
        self.transform = linalg.solve_triangular(self.factor, np.eye(len(mean)))
        z = self.transform.T @ (grid.values - mean[:, None])
        self.features = np.vstack([np.ones(z.shape[1]), z])


def _compute_mean_and_factor(
    values: np.ndarray, log_weights: np.ndarray, terms: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean of the basis `values`, and the triangular factor of their covariance.

    The factor comes from a QR factorisation, so its j-th diagonal entry is the standard deviation of the
    residual of term j on the earlier terms. Raise if that is negligible.
    """
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean = values @ weights
    deviations = (values - mean[:, None]) * np.sqrt(weights)
    factor = np.asarray(np.linalg.qr(deviations.T, mode="r"))
    for j, term in enumerate(terms):
        term_norm = np.sqrt(values[j] ** 2 @ weights)
        if j >= len(factor) or abs(factor[j, j]) <= COLLINEARITY_TOLERANCE * term_norm:
            raise DRMError(
                f"On this baseline, basis term {term} is constant or a linear combination of the terms "
                "before it.",
                remedy="Remove it, or centre a baseline that lies far from zero.",
            )
    return mean, factor


def make_overlap_error() -> DRMError:
    """Return the error for populations so far apart that their ratio cannot be estimated."""
    return DRMError(
        "The information matrix is singular to working precision: some populations hardly overlap the "
        "others.",
        remedy="Bring the betas closer together, or shorten the basis.",
    )
