"""Theorem 2 of the paper: the power of the DELR test against a local alternative.

The null is g(beta) = 0, with q equations. Under a local alternative the true beta lies at a distance of
order 1 / sqrt(n) from a point beta* of the null:

    beta_k = beta*_k + c_k / sqrt(n_k) = beta*_k + eta_k / sqrt(n),    with eta_k = c_k / sqrt(rho_k).

Here c_k is a fixed vector, and rho_k = n_k / n is the proportion of sample k. The statistic then tends to a
noncentral chi-square distribution with q degrees of freedom and the noncentrality delta^2, where

    delta^2 = (G eta)' (G Lambda^-1 G')^-1 (G eta),
    power   = P(chi2_q(delta^2) > the critical value of chi2_q).

G is the Jacobian of g at beta*, and Lambda is the information on beta in one observation (information.py). So
G eta is the first-order change in g, G Lambda^-1 G' is the covariance of the estimate of g, and delta^2 is
the squared Mahalanobis norm of that change.

The paper writes delta^2 = eta' (Lambda - Lambda J (J' Lambda J)^-1 J' Lambda) eta, where the columns of J
span the null space of G. Both are the minimum of b' Lambda b among the changes b of beta with G b = G eta, so
they are equal. The form above needs no J.

A given shift of beta, in a study of n observations, has eta = sqrt(n) shift. Its noncentrality is thus n
times the one computed with the shift in place of eta.

Theorem 3 says that pooling more samples never lowers delta^2. `compute_proportion_derivatives` shows why: the
derivative of delta^2 in each sample's proportion is the expectation of a square, and so is never negative.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from drmcvx.language.linear import ConstraintRows
from drmcvx.likelihood.coordinates import orthonormalize_equalities
from drmcvx.planning.information import Information


class Departure(NamedTuple):
    """The first-order departure of an alternative from the null, in the coordinates of an `Information`.

    Attributes
    ----------
    jacobian : ndarray, shape (q, m d)
        G, with respect to the working beta.
    change : ndarray, shape (q,)
        G eta.
    """

    jacobian: np.ndarray
    change: np.ndarray


def whiten_departure(information: Information, jacobian: np.ndarray, change: np.ndarray) -> Departure:
    """Transform G and G eta from the user's coordinates into those of `information`.

    The q equations are also recombined so that G has orthonormal rows. delta^2 is invariant under this.
    """
    equations = ConstraintRows(jacobian, change, ("",) * len(change))  # These equations need no names.
    return Departure(*orthonormalize_equalities(equations, information.whitening.transform))


def compute_noncentrality(information: Information, departure: Departure) -> float:
    """Return delta^2 = (G eta)' (G Lambda^-1 G')^-1 (G eta)."""
    solution = _solve_minimum_norm(information, departure)
    return float(linalg.norm(solution, check_finite=False)) ** 2


def _solve_minimum_norm(information: Information, departure: Departure) -> np.ndarray:
    """Return y = L' b, for the change b of beta that has G b = G eta and minimises b' Lambda b.

    Here Lambda = L L', so b' Lambda b = |y|^2, and the minimum is delta^2. The condition reads A y = G eta
    with A = G L'^-1. If A' = V R is the QR factorisation, the minimum-norm solution is y = V R'^-1 G eta.
    This avoids an explicit inverse, and the normal equations, which would square the condition number.
    """
    jacobian = departure.jacobian[:, information.sampled_beta_mask]
    a_transposed = linalg.solve_triangular(information.beta_cholesky, jacobian.T, lower=True)
    orthonormal, upper_triangular = np.linalg.qr(a_transposed)
    return orthonormal @ linalg.solve_triangular(upper_triangular.T, departure.change, lower=True)


def compute_proportion_derivatives(information: Information, departure: Departure) -> np.ndarray:
    """Return the derivative of delta^2 in the proportion rho_k of each sampled population.

    Let U be the information on the alphas and betas together, and theta a change in both, whose part in beta
    is b. Then delta^2 is the minimum of theta' U theta among the theta with G b = G eta. And theta' U theta
    is the minimum of sum_k rho_k E_k (theta_k' Q(x) - f(x))^2 among all functions f, where Q(x) is 1 followed
    by the basis, and E_k is the expectation in population k. The best f(x) is the mean of the theta_k' Q(x),
    each weighted by the probability that x came from population k.

    A minimum may be differentiated with its minimiser held fixed (the envelope theorem), so the derivative
    in rho_k is the k-th expectation, at the best theta and f.
    """
    # In standard coordinates, theta' U theta is a squared norm. The first m of them change only the alphas,
    # which the null does not constrain, so they are zero at the minimum. The others are the minimum-norm y.
    to_theta = information.compute_theta_transform()[:, :, information.m :]
    optimal_theta = to_theta @ _solve_minimum_norm(information, departure)
    residuals = information.compute_centred_scores(optimal_theta)
    return np.sum(information.masses * residuals**2, axis=1)
