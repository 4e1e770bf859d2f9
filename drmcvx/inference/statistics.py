"""The DELR, Wald and score statistics.

Write l for the DEL, s for its gradient and H for minus its Hessian. Let the null be g(beta) = 0, with q
equations and the Jacobian G. The *free fit* is the maximum of l with no constraint.

    DELR     R = 2 (max l under the alternative - max l under the null)
    Wald     W = g' (G H^-1 G')^-1 g,     at the free fit
    score    S = s' H^-1 s,               at the null fit

Under the null, R tends to chi-square on q degrees of freedom (Theorem 1 of the paper). W and S are quadratic
approximations to R, at the free fit and at the null fit, and have the same limit.

No matrix is inverted. With K such that K K' = H^-1, S is the squared norm of K' s, and W is also a squared
norm. The *robust* forms, for clusters and sampling weights, standardise the same vector by its sandwich
covariance instead of its model covariance.

`resampling.batches` has the batched formulas, and explains why they are separate.
"""

from dataclasses import replace

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.influence import Influence
from drmcvx.inference.constraints import make_separation_error, require_inverse_hessian_sqrt
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.likelihood.coordinates import insert_intercept_columns, orthonormalize_equalities
from drmcvx.likelihood.tolerances import DEFAULT_TOLERANCE
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.linear_algebra import eigh
from drmcvx.utils.messages import format_option

MIN_RELATIVE_VARIANCE = 1e-9
"""A robust variance below this fraction of the largest, or of the model variance 1, is treated as zero."""

ROUNDOFF_MULTIPLIER = 4
"""Two DEL values that are mathematically equal may differ by this multiple of the roundoff error."""


def compute_delr_statistic(fit: FitRecord, null_fit: FitRecord) -> float:
    """Return R, where `fit` is the maximum under the alternative.

    A fit is `local` if its null is nonlinear and it was not proved to be the global maximum. Its gap then
    bounds the maximum on other branches, and is not an error bound for its own value.
    """
    # The alternative contains the null, so its maximum is at least the null's.
    if null_fit.loglik > fit.loglik + fit.gap + null_fit.solution.state.roundoff_error + DEFAULT_TOLERANCE:
        raise SolverError(
            f"The null fit ({null_fit.loglik!r}) beats the fit that contains it ({fit.loglik!r}), which its "
            "certificate rules out. No statistic is returned.",
            remedy="Please report this with the data.",
        )
    return compute_lr_statistic(fit, null_fit.loglik, gap=0.0 if null_fit.local else null_fit.gap)


def compute_lr_statistic(fit: FitRecord, loglik: float, gap: float = 0.0) -> float:
    """Return 2 (l at `fit` - `loglik`), where `loglik` is known to within `gap`.

    A difference within the gaps and the roundoff error is returned as exactly zero. That matters under an
    inequality, where R is zero with positive probability: with one inequality, the p-value is 1 at zero and
    only 1/2 just above it. The gap of a `local` fit is not counted, for the reason in
    `compute_delr_statistic`.
    """
    error_bound = gap + ROUNDOFF_MULTIPLIER * fit.solution.state.roundoff_error
    if not fit.local:
        error_bound += fit.gap
    loglik_difference = fit.loglik - loglik
    return 2 * loglik_difference if loglik_difference > error_bound else 0.0


def compute_wald_statistic(fit: FitRecord, null: Hypothesis, *, robust: bool) -> float:
    """Return W, at the free `fit`."""
    inverse_hessian_sqrt = require_inverse_hessian_sqrt(fit, fit.solution.null_space, "Wald test")
    jacobian, rhs = _linearize_null(null, fit)
    g = jacobian @ fit.solution.state.theta - rhs

    # With (G K)' = Q T, the covariance of g is G H^-1 G' = T'T. So T'^-1 g has the covariance I.
    q_factor, r_factor = np.linalg.qr((jacobian @ inverse_hessian_sqrt).T)
    standardised = np.linalg.solve(r_factor.T, g)
    if robust:
        # T'^-1 G K = Q', so the rows of Q' are the gradients of `standardised` in whitened coordinates.
        influence = replace(fit.influence(), gradients=q_factor.T)
        return _compute_robust_quadratic_form(standardised, influence.compute_robust_covariance(), fit)
    return float(standardised @ standardised)


def compute_score_statistic(null_fit: FitRecord) -> float:
    """Return S, at `null_fit`."""
    standardised = _compute_standardised_gradient(null_fit)
    return float(standardised @ standardised)


def compute_robust_score_statistic(
    null_fit: FitRecord, influence: Influence, covariance: np.ndarray
) -> float:
    """Return the robust S, given the `influence` of the null's constraints and their robust `covariance`."""
    # The gradient is orthogonal to the null set, so these q components determine it.
    return _compute_robust_quadratic_form(
        influence.gradients @ _compute_standardised_gradient(null_fit), covariance, null_fit
    )


def _compute_standardised_gradient(null_fit: FitRecord) -> np.ndarray:
    """Return K' s."""
    gradient = null_fit.solution.state.gradient
    inverse_hessian_sqrt = require_inverse_hessian_sqrt(null_fit, np.eye(len(gradient)), "score test")
    return np.asarray(inverse_hessian_sqrt.T @ gradient)


def _compute_robust_quadratic_form(standardised: np.ndarray, covariance: np.ndarray, fit: FitRecord) -> float:
    """Return z' V^-1 z, where z is `standardised` and V is its robust `covariance`."""
    samples = fit.model.samples
    variances, eigenvectors = eigh(covariance)  # In ascending order.
    too_few_clusters = len(standardised) > samples.design_df  # The rank of V is at most clusters less strata.
    is_invertible = variances[0] > MIN_RELATIVE_VARIANCE * max(variances[-1], 1.0)
    if too_few_clusters or not is_invertible:
        raise DRMError(
            f"{samples.n_clusters:,} clusters do not give {len(standardised)} constraints a robust "
            "covariance that can be inverted.",
            remedy="Use " + format_option("method", "delr") + ", which needs no inverse.",
        )
    return float(np.sum((standardised @ eigenvectors) ** 2 / variances))


def _get_estimated_beta(null: Hypothesis, fit: FitRecord) -> np.ndarray:
    """Return the stacked beta of `fit`. Raise `DRMError` if the null involves an entry that has no estimate.

    Separation leaves such entries NaN. They are set to 1 to find the entries that the Jacobian involves,
    since a 0 would cancel the other factor of a product. Those that the null does not involve are returned as
    0.
    """
    beta = fit.theta[fit.model.parameters.m :]  # The m alphas come first.
    is_involved = null.jacobian(np.nan_to_num(beta, nan=1.0)).any(axis=0)
    if np.isnan(beta[is_involved]).any():
        raise make_separation_error("Wald test")
    return np.nan_to_num(beta)


def _linearize_null(null: Hypothesis, fit: FitRecord) -> tuple[np.ndarray, np.ndarray]:
    """Return (G, c), such that near `fit` the null is G theta = c, in working coordinates."""
    model = fit.model
    beta = _get_estimated_beta(null, fit)
    rows = null.equalities
    if null.nonlinear is not None:
        jacobian = null.nonlinear.jacobian(beta)
        value = null.nonlinear.value(beta)
        if not (np.isfinite(jacobian).all() and np.isfinite(value).all()):
            raise DRMError(
                "The null's equations are not defined at the estimate.",
                remedy="Use " + format_option("method", "delr") + ".",
            )
        # Append the tangent of each nonlinear equation: value + jacobian (b - beta) = 0, as an equation in b.
        rows += ConstraintRows(jacobian, jacobian @ beta - value, null.nonlinear.names)

    rank_error = DRMError(
        "The null's equations are not independent at the estimate: their Jacobian loses rank.",
        remedy="State it with independent equations.",
    )
    try:
        matrix, rhs = orthonormalize_equalities(rows, model.coordinates.transform)
    except DRMError:  # Two of the tangents are parallel, and contradict each other.
        raise rank_error from None
    if len(rhs) < null.df:
        raise rank_error
    return insert_intercept_columns(matrix, len(model.basis)), rhs
