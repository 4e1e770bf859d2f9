"""The fitted log density ratio, alpha_k + beta_k' q(x), with its standard error."""

from typing import NamedTuple

import numpy as np

from drmcvx.estimation.empirical_fit import EmpiricalFitRecord
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.utils.exceptions import DRMError


class LogRatioCurve(NamedTuple):
    """log dF_k / dF_0 at the points `x`, with its standard error `se`. What does not exist is NaN."""

    x: np.ndarray
    log_ratio: np.ndarray
    se: np.ndarray


def compute_log_ratio_curve(populations: Populations, k: int, point_count: int) -> LogRatioCurve:
    """Return population k's log density ratio at up to `point_count` points across the data."""
    populations.require_scalar("a curve of the density ratio")
    fit = populations.fit
    if isinstance(fit, EmpiricalFitRecord):
        raise DRMError(
            "This fit is of each sample's own empirical likelihood, so it has no density ratios.",
            remedy="Plot the free fit, or name a basis.",
        )
    if fit.is_separated:
        raise DRMError(
            "The samples are separated, so the density ratios have no finite estimate.",
            remedy="Use a shorter basis, or look at the CDFs.",
        )
    likelihood = fit.solution.likelihood
    x, points = _make_grid(populations, point_count)
    ratio = likelihood.reshape_by_population(fit.solution.state.theta)[k] @ points
    if fit.nonnormality_reason:
        return LogRatioCurve(x, ratio, np.full(len(x), np.nan))

    theta_selector = np.eye(likelihood.parameter_count)[
        (k - 1) * likelihood.column_count : k * likelihood.column_count
    ]
    alpha_selector = np.eye(likelihood.population_count)[[k], 1:]
    cov = fit.influence(theta_selector).with_alphas(alpha_selector).covariance()
    variances = np.einsum("ai,ab,bi->i", points, cov, points)
    return LogRatioCurve(x, ratio, np.sqrt(np.maximum(variances, 0.0)))


def _make_grid(populations: Populations, point_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread values x, and the working basis Q(x) as columns. It is NaN where not defined."""
    likelihood = populations.solution.likelihood
    pooled = populations.samples.pooled
    x = np.linspace(pooled.min(), pooled.max(), point_count)
    if likelihood.coordinates.basis.expressions is None:
        # A callable may use the sample's mean or ranks, so it is known at the observations only.
        order = np.argsort(pooled)
        row_indices = order[np.unique(np.searchsorted(pooled[order], x))]
        x = pooled[row_indices]
        points = likelihood.points[:, row_indices]
    else:
        points = likelihood.coordinates.points(x, np.longdouble).astype(float)
        points[:, ~np.isfinite(points).all(axis=0)] = np.nan
    return x, np.where(populations.samples.censoring.is_observed(x), points, np.nan)
