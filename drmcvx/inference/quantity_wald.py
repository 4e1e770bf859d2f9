"""Wald's statistic for a hypothesis on means, CDFs or quantiles. It needs the free fit only.

Let g be the estimates of the hypothesis's rows less their right-hand sides, and V their covariance under the
model. The squared distance from the estimates to the hypothesis is

    minimise (g - s)' V^-1 (g - s)    over the slack s, which is 0 in an equality and >= 0 in an inequality.

The statistic is that distance to the null, less the one to the alternative. It is a quadratic approximation
to R, and has the same limiting distribution.
"""

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.quantity_influence import ConstraintInfluence
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.linear_algebra import eigh

_MIN_EIGENVALUE = 1e-10
"""A smaller eigenvalue of the rows' correlation matrix means that they are linearly dependent."""


def compute_quantity_wald(
    free_fit: FitRecord, null: MomentConstraints, alternative: MomentConstraints
) -> float:
    """Return the statistic, or NaN if separation or censoring leaves a named unknown without an estimate."""
    influences = ConstraintInfluence(free_fit)
    difference = _compute_distance(influences, null) - _compute_distance(influences, alternative)
    return float(np.maximum(difference, 0.0))


def _check_means_vary(statement: MomentConstraints, residuals: np.ndarray, errors: np.ndarray) -> None:
    """Raise if the estimates violate a row that names a mean and has no standard error."""
    is_equality = np.arange(len(residuals)) < len(statement.equalities)
    is_violated = np.where(is_equality, residuals != 0, residuals < 0)
    columns = [
        statement.size + j for j, quantity in enumerate(statement.quantities) if quantity.kind == "mean"
    ]
    names_mean = statement.rows.matrix[:, columns].any(axis=1)
    if (is_violated & names_mean & (errors == 0)).any():
        raise DRMError(
            "A fitted distribution in the hypothesis has a single distinct value, so a mean has no variance.",
            remedy="Ask about a CDF value or a quantile.",
        )


def _compute_distance(influences: ConstraintInfluence, statement: MomentConstraints) -> float:
    if not len(statement.rows):
        return 0.0
    residuals = influences.compute_residuals(statement)
    if np.isnan(residuals).any():
        return np.nan
    covariance = influences.compute_influence([statement]).compute_model_covariance()
    errors = np.sqrt(np.diag(covariance))
    _check_means_vary(statement, residuals, errors)
    scales = np.divide(1.0, errors, out=np.zeros_like(errors), where=errors > 0)
    eigenvalues, eigenvectors = eigh(covariance * np.outer(scales, scales))
    is_kept = eigenvalues > _MIN_EIGENVALUE
    inverse_sqrt = (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])).T

    standardised = inverse_sqrt @ (residuals * scales)
    slack_columns = inverse_sqrt[:, len(statement.equalities) :]
    if not slack_columns.size:
        return float(standardised @ standardised)
    from scipy import optimize  # It is slow to import, and most worker processes do not need it.

    _, distance = optimize.nnls(slack_columns, standardised)
    return float(distance**2)
