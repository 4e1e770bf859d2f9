"""A solution in the user's coordinates: theta, its covariance (Lemma 1) and the DEL's derivatives.

The engines work in a centred and whitened basis, with the parameters grouped by population. The user sees
the basis as it was written, in the paper's order: the m alphas, then the m vectors beta. The map between the
two is linear, so it applies to estimates, directions and square roots of covariances alike.
"""

from dataclasses import replace

import numpy as np

from drmcvx.estimation.influence import Influence
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.coordinates import reduce_to_echelon_form
from drmcvx.likelihood.dual import Likelihood
from drmcvx.solving.problem import Solution

FACTORIZATION_TOLERANCE = 1e-9
"""A result of a matrix factorisation counts as zero below this relative size."""

PRODUCT_TOLERANCE = 1e-14
"""A result of a matrix product alone counts as zero below this relative size."""


def compute_theta(solution: Solution, hypothesis: Hypothesis, finite_term_count: int) -> np.ndarray:
    """Return theta in the paper's order. An entry that separation leaves without an estimate is NaN.

    The first `finite_term_count` terms of the basis are known to have an estimate.
    """
    likelihood = solution.likelihood
    theta = _map_to_user(likelihood, solution.state.theta)
    _impose_equalities(likelihood, hypothesis, theta, homogeneous=False)
    if solution.unbounded is not None:
        theta[_find_diverging_entries(likelihood, solution.unbounded, hypothesis, finite_term_count)] = np.nan
    return theta


def _find_diverging_entries(
    likelihood: Likelihood, unbounded: np.ndarray, hypothesis: Hypothesis, finite_term_count: int
) -> np.ndarray:
    """Return a mask of the entries of theta that change along the `unbounded` directions."""
    m = likelihood.population_count - 1
    d = likelihood.column_count - 1
    directions = _map_to_user(likelihood, unbounded)
    _impose_equalities(likelihood, hypothesis, directions, homogeneous=True)
    scales = np.linalg.norm(_map_to_user(likelihood, np.eye(likelihood.parameter_count)), axis=1)
    is_entry_diverging = np.linalg.norm(directions, axis=1) > PRODUCT_TOLERANCE * scales

    # Any entry of a diverging population may diverge, however small its own component is.
    is_population_diverging = np.abs(unbounded).reshape(m, -1).max(axis=1) > FACTORIZATION_TOLERANCE
    may_beta_diverge = np.outer(is_population_diverging, np.arange(d) >= finite_term_count).ravel()
    return np.asarray(is_entry_diverging & np.concatenate([is_population_diverging, may_beta_diverge]))


def compute_theta_covariance(influence: Influence, hypothesis: Hypothesis) -> np.ndarray:
    """Return the covariance of theta in the paper's order. `influence` is that of any quantity at the fit."""
    likelihood = influence.solution.likelihood
    m = likelihood.population_count - 1
    gradients = _map_to_user(likelihood, influence.inverse_hessian_sqrt)
    _impose_equalities(likelihood, hypothesis, gradients, homogeneous=True)
    cov = replace(influence, gradients=gradients).with_alphas(np.eye(m)).covariance()

    # When beta_k is fixed at 0, alpha_k is 0 too, and its variance is only roundoff error.
    roundoff_error = FACTORIZATION_TOLERANCE * np.sum(gradients[:m] ** 2, axis=1)
    fixed_indices = np.flatnonzero(np.diag(cov)[:m] <= roundoff_error)
    cov[fixed_indices, :] = 0.0
    cov[:, fixed_indices] = 0.0
    return cov


def map_derivatives_to_user(
    likelihood: Likelihood, gradient: np.ndarray, negative_hessian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a working `gradient` and `negative_hessian` in the user's coordinates."""
    jacobian = likelihood.coordinates.to_working(np.eye(likelihood.parameter_count)).reshape(
        likelihood.parameter_count, -1
    )
    mapped = jacobian.T @ negative_hessian @ jacobian
    return gradient @ jacobian, (mapped + mapped.T) / 2


def _map_to_user(likelihood: Likelihood, working: np.ndarray) -> np.ndarray:
    """Return a working theta, or each column of a matrix of them, in the user's coordinates."""
    shape = (likelihood.population_count - 1, likelihood.column_count, *working.shape[1:])
    return likelihood.coordinates.to_user(working.reshape(shape))


def _impose_equalities(
    likelihood: Likelihood, hypothesis: Hypothesis, theta: np.ndarray, *, homogeneous: bool
) -> None:
    """Make A beta = c hold exactly, in place, so that a beta fixed at 0 is not shown as 1e-17.

    A direction, unlike a point, satisfies the `homogeneous` equations A beta = 0.
    """
    if not len(hypothesis.equalities):
        return
    echelon = reduce_to_echelon_form(hypothesis.equalities, likelihood.coordinates.transform)
    constants = 0.0 if homogeneous else echelon.rhs
    beta = theta[likelihood.population_count - 1 :]
    beta[echelon.pivots] = 0.0
    beta[echelon.pivots] = constants - echelon.matrix @ beta
