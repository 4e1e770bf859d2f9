"""The Wald test of linear contrasts of quantiles, A xi = c.

With V the covariance of the estimates xi, the statistic is (A xi - c)' (A V A')^+ (A xi - c), on as many
degrees of freedom as A V A' has rank. All ranks are computed in standard errors, so that units do not matter.

Where the populations are equal, that rank can be lower than the estimated V suggests.
`select_informative_rows` then keeps only the contrasts that vary, since the others would add noise to
the statistic.
"""

from typing import NamedTuple

import numpy as np

from drmcvx.estimation.populations.covariance import compute_bridge_covariance
from drmcvx.likelihood.model import Model
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.linear_algebra import eigh, svd
from drmcvx.utils.messages import format_option, make_dual_message

MIN_RELATIVE_VARIANCE = 1e-9
"""A contrast whose variance is below this fraction of its terms' variance is treated as fixed by the fit."""

MIN_SIGNAL_TO_NOISE = 0.25
"""Discreteness adds about n^(-1/4) standard errors of noise. A contrast must vary by this fraction of it."""

LIKELIHOOD_TEST = make_dual_message("DRM.test", "drmcvx test")
"""The alternative that messages recommend when the Wald test is unreliable."""

ROUNDOFF_TOLERANCE = 1e-12
"""Relative singular values below this are roundoff error, and mark redundant rows."""

EQUALITY_TOLERANCE = 1e-4
"""Solver tolerance between quantiles that a fit constrains to be equal, in standard errors."""


class Contrasts(NamedTuple):
    """The hypothesis ``A @ quantiles == c``."""

    A: np.ndarray
    c: np.ndarray

    def combine_rows(self, mixing: np.ndarray) -> Contrasts:
        """Return the linear combinations of the rows that `mixing` gives."""
        return Contrasts(mixing @ self.A, mixing @ self.c)

    def standardise(self, se: np.ndarray) -> Contrasts:
        """Return the rows that are not zero, each scaled to length one in the standard errors `se`."""
        lengths = np.linalg.norm(self.A * se, axis=1)
        is_retained = lengths > 0
        if self.c[~is_retained].any():
            raise DRMError(
                "A row of A is zero and its c is not, so the hypothesis cannot hold.",
                remedy="Correct the row.",
            )
        return Contrasts(
            self.A[is_retained] / lengths[is_retained, None], self.c[is_retained] / lengths[is_retained]
        )


class WaldStatistic(NamedTuple):
    """A Wald statistic and its degrees of freedom."""

    statistic: float
    df: int


def compute_contrast_statistic(estimate: np.ndarray, cov: np.ndarray, contrasts: Contrasts) -> WaldStatistic:
    """Return the Wald statistic of the `contrasts`, leaving out those that are redundant or held fixed."""
    se = np.sqrt(np.diag(cov))
    A, c = contrasts.standardise(se)
    residual = A @ estimate - c
    roundoff_error = ROUNDOFF_TOLERANCE * np.linalg.norm(np.abs(A) @ np.abs(estimate) + np.abs(c))

    # First drop the redundant rows, which leaves orthonormal ones.
    left, singular, rows = svd(A * se, full_matrices=False)
    is_retained = singular > ROUNDOFF_TOLERANCE * singular[0]
    left = left[:, is_retained]
    singular = singular[is_retained]
    rows = rows[is_retained]
    if np.linalg.norm(residual - left @ (left.T @ residual)) > roundoff_error:
        raise DRMError(
            "The rows of A @ quantiles == c contradict each other.", remedy="Correct c, or drop a row."
        )

    # Then turn them into uncorrelated contrasts, of which the fit may hold some fixed.
    correlation = cov / se[:, None] / se
    variances, directions = eigh(rows @ correlation @ rows.T)
    scores = directions.T @ (left.T @ residual / singular)
    is_random = variances > MIN_RELATIVE_VARIANCE
    if variances[0] < -MIN_RELATIVE_VARIANCE:
        raise DRMError(
            "drmdel's formula gives this contrast a negative variance.",
            remedy="Use " + format_option("formula", "split") + ".",
        )
    if np.linalg.norm(scores[~is_random]) > EQUALITY_TOLERANCE + roundoff_error / singular[-1]:
        raise DRMError(
            "The hypothesis sets apart quantiles that this fit makes equal, so it cannot hold.",
            remedy="Use the free fit, and ask for each quantile once.",
        )
    if not is_random.any():
        raise DRMError(
            "This fit makes those quantiles equal, so there is nothing to test.", remedy="Use the free fit."
        )
    return WaldStatistic(float(np.sum(scores[is_random] ** 2 / variances[is_random])), int(is_random.sum()))


def compute_null_covariance_sqrt(
    model: Model, population_indices: np.ndarray, levels: np.ndarray, density: np.ndarray
) -> np.ndarray:
    """Return a square root of the quantiles' covariance when the populations are equal, a row for each.

    They then share the pooled quantile's error, and differ only by beta_k' cov(q(x), 1[x <= xi]) / f(xi). So
    contrasts between populations have rank at most m d, however many probabilities they are about.
    """
    totals = model.samples.totals
    distinct, level_indices = np.unique(levels, return_inverse=True)
    variances, eigenvectors = eigh(compute_bridge_covariance(distinct) / totals.sum())
    common_terms = (eigenvectors * np.sqrt(np.maximum(variances, 0)))[level_indices]

    proportions = totals / totals.sum()
    tilts = (np.eye(len(proportions))[population_indices] - proportions) / np.sqrt(totals)
    population_terms = tilts[:, :, None] * _compute_basis_covariance(model, levels)[:, None]

    mean_density = (np.bincount(level_indices, density) / np.bincount(level_indices))[level_indices]
    return np.asarray(
        np.hstack([common_terms, population_terms.reshape(len(levels), -1)]) / mean_density[:, None]
    )


def _compute_basis_covariance(model: Model, levels: np.ndarray) -> np.ndarray:
    """Return cov(q(x), 1[x <= xi]) in the pooled sample, with a row for the quantile xi at each level."""
    samples = model.samples
    order = np.argsort(samples.pooled)
    weights = np.ones(len(order)) if samples.weights is None else samples.weights[order]
    probabilities = weights / samples.totals.sum()
    basis = model.likelihood.points[1:, order]
    centred = basis - (basis @ probabilities)[:, None]
    cdf = np.r_[0, np.cumsum(probabilities)]
    return np.array([np.interp(levels, cdf, np.r_[0, np.cumsum(probabilities * term)]) for term in centred]).T


def select_informative_rows(
    contrasts: Contrasts, se: np.ndarray, levels: np.ndarray, covariance_sqrt: np.ndarray
) -> tuple[Contrasts, float]:
    """Return the combinations of `contrasts` with nonzero variance, and their smallest standard deviation.

    `covariance_sqrt` is a square root of the covariance. The standard deviation is in units of the quantiles'
    standard errors `se`. A null that equal populations cannot satisfy keeps all its rows, and its standard
    deviation is returned as infinite.
    """
    contrasts = contrasts.standardise(se)
    left, singular, _ = svd(contrasts.A * se, full_matrices=False)
    is_retained = singular > ROUNDOFF_TOLERANCE * singular[0]
    contrasts = contrasts.combine_rows((left[:, is_retained] / singular[is_retained]).T)

    # Equal populations have one quantile at each level, so they reach only these values of c.
    at_level = levels[:, None] == np.unique(levels)
    left, singular, _ = svd((contrasts.A @ at_level) * se.min(), full_matrices=False)
    reachable = left[:, singular > MIN_RELATIVE_VARIANCE]
    c = contrasts.c
    if np.linalg.norm(c - reachable @ (reachable.T @ c)) > MIN_RELATIVE_VARIANCE * np.linalg.norm(c):
        return contrasts, np.inf

    left, singular, _ = svd(contrasts.A @ covariance_sqrt, full_matrices=False)
    is_retained = singular > MIN_RELATIVE_VARIANCE
    if not is_retained.any():
        raise DRMError(
            "Under this basis those quantiles cannot move apart with a small change in beta, so there is "
            "no Wald test.",
            remedy="Use " + LIKELIHOOD_TEST + ".",
        )
    return contrasts.combine_rows(left[:, is_retained].T), float(singular[is_retained][-1])
