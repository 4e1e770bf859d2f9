"""The noncentrality against a fixed alternative: its divergence from the nearest populations of the null.

When the populations F_k are fixed and n grows, the DELR statistic divided by n tends to twice the difference
between the free maximum and the null maximum of the expected DEL. That limit is

    divergence = 2 min sum_k rho_k KL(F_k, G_k),

where the G_k run over the populations that satisfy the null, and KL is the Kullback-Leibler divergence. The
approximation "fixed" takes n times this for the noncentrality. For a small shift it agrees with Theorem 2.

Let M be the mixture sum_k rho_k F_k, and P_k = rho_k dF_k / dM. Going from the F_k to the G_k changes the log
density ratios by some s_k(x), which we centre so that sum_k P_k s_k = 0. What is minimised is then

    loss = E_M log sum_k P_k exp(s_k).

The variable y is the change of theta in standard coordinates, so near zero the loss is |y|^2 / 2.

The DEL of likelihood/measure.py, on the grid, gives this loss too, but as the difference of two numbers near
1. That has 7 correct digits at |y| = 1e-5, and only 3 at 1e-6, which is the tolerance for a design to satisfy
the null. The form here has 12 correct digits there, so it is implemented separately.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.likelihood.coordinates import orthonormalize_equalities
from drmcvx.planning.baselines.grid import log_sum_exp
from drmcvx.planning.information import Information
from drmcvx.planning.plan import Plan
from drmcvx.planning.specification import SIMULATE_COMMAND
from drmcvx.utils.exceptions import SolverError

RANDOM_START_COUNT = 7
"""A nonlinear null may have several local minima, so this many random starting points are added."""

QUADRATIC_RADIUS = 1e-7
"""Within this many standard errors of one observation, the loss is quadratic and the null is linear."""

GRADIENT_TOLERANCE = 1e-4
"""Tolerance for the scaled projected gradient. The relative error of the loss is then its square."""


class Divergence(NamedTuple):
    """The divergence, and two properties of the log ratios log(dF_k / dG_k).

    Attributes
    ----------
    value : float
    proportion_derivatives : ndarray
        The derivative in each positive proportion rho_k, which is 2 KL(F_k, G_k).
    variance_ratio : float
        sum_k rho_k Var_k log(dF_k / dG_k), over `value`. It tends to 1 as the shift vanishes.
    """

    value: float
    proportion_derivatives: np.ndarray
    variance_ratio: float


def compute_divergence(plan: Plan, hypothesis: Hypothesis, proportions: np.ndarray) -> Divergence:
    """Return the divergence from the populations of `plan`, sampled in these `proportions`, to the null.

    A population that the null does not name may have a proportion of zero.
    """
    information = plan.compute_information(proportions)
    loss = _Loss(plan, information, proportions)
    null = _NullConstraints(plan, information, hypothesis)
    with np.errstate(all="ignore"):  # A search may try points so far away that they overflow.
        scores, losses = loss.evaluate_pointwise(_minimize_over_null(loss, null))
    value = 2 * max(float(loss.mixture @ losses), 0.0)
    # log(dF_k / dG_k) = losses - s_k, so its mean under F_k is the Kullback-Leibler divergence.
    log_ratios = losses - scores
    means = np.sum(information.masses * log_ratios, axis=1)
    variances = np.sum(information.masses * (log_ratios - means[:, None]) ** 2, axis=1)
    variance = float(proportions[proportions > 0] @ variances)
    return Divergence(value, 2 * means, variance / value if value > QUADRATIC_RADIUS**2 else 1.0)


class _Loss:
    """The decrease of the expected DEL from its maximum, as a function of y."""

    def __init__(self, plan: Plan, information: Information, proportions: np.ndarray) -> None:
        self.information = information
        self.to_theta = information.compute_theta_transform()
        log_joint = plan.grid.log_masses[proportions > 0] + np.log(proportions[proportions > 0])[:, None]
        log_mixture = log_sum_exp(log_joint, axis=0)[0]
        self.mixture = np.exp(log_mixture)
        self.log_probabilities = log_joint - log_mixture

    def evaluate_pointwise(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return s_k, with shape (m + 1, points), and log sum_k P_k exp(s_k), with shape (points,)."""
        scores = self.information.compute_centred_scores(self.to_theta @ y)
        # For small scores the sum is close to 1, so log1p and expm1 avoid cancellation.
        small_score_losses = np.log1p(np.sum(self.information.probabilities * np.expm1(scores), axis=0))
        large_score_losses = log_sum_exp(self.log_probabilities + scores, axis=0)[0]
        return scores, np.where(np.abs(scores).max(axis=0) < 1, small_score_losses, large_score_losses)

    def evaluate(self, y: np.ndarray) -> float:
        _, losses = self.evaluate_pointwise(y)
        return self.mixture @ losses

    def evaluate_with_gradient(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient in y. In theta_k that is E_M (new P_k - P_k) (1, z)."""
        scores, losses = self.evaluate_pointwise(y)
        new_probabilities = np.exp(self.log_probabilities + scores - losses)
        mass_change = (new_probabilities - self.information.probabilities)[1:] * self.mixture
        theta_gradient = mass_change @ self.information.whitening.features.T
        return self.mixture @ losses, np.tensordot(theta_gradient, self.to_theta)


class _Linearization(NamedTuple):
    """The null, linearised at a point y.

    Attributes
    ----------
    offset : ndarray
        y minus its projection on the linearised null.
    normals : ndarray
        Orthonormal columns, perpendicular to the linearised null.
    orthonormaliser : ndarray
        The matrix that recombines the equations so that their Jacobian is ``normals.T``.
    """

    offset: np.ndarray
    normals: np.ndarray
    orthonormaliser: np.ndarray


class _NullConstraints:
    """The equations g = 0 of the null, as functions of y: the linear ones first, and then any others."""

    def __init__(self, plan: Plan, information: Information, hypothesis: Hypothesis) -> None:
        self.nonlinear = hypothesis.nonlinear
        self.beta = plan.beta[1:].ravel()
        transform = information.whitening.transform
        to_sampled_beta = information.compute_theta_transform()[:, 1:]
        to_working_beta = np.zeros((len(plan.beta) - 1, *to_sampled_beta.shape[1:]))
        to_working_beta[information.sampled_beta_mask[:: information.d]] = to_sampled_beta
        self.to_beta = (transform @ to_working_beta).reshape(len(self.beta), -1)
        self.variable_count = self.to_beta.shape[1]

        # A (beta + change) = c is A change = c - A beta. Transform that to the working beta, and then to y.
        linear = hypothesis.equalities
        if len(linear):
            change_equations = ConstraintRows(
                linear.matrix, linear.rhs - linear.matrix @ self.beta, linear.names
            )
            working_matrix, self.b_eq = orthonormalize_equalities(change_equations, transform)
        else:
            working_matrix = linear.matrix
            self.b_eq = linear.rhs
        self.A_eq = working_matrix @ to_working_beta.reshape(self.to_beta.shape)

    def evaluate(self, y: np.ndarray) -> np.ndarray:
        linear = self.A_eq @ y - self.b_eq
        if self.nonlinear is None:
            return linear
        return np.concatenate([linear, self.nonlinear.value(self.beta + self.to_beta @ y)])

    def compute_jacobian(self, y: np.ndarray) -> np.ndarray:
        if self.nonlinear is None:
            return self.A_eq
        beta_jacobian = self.nonlinear.jacobian(self.beta + self.to_beta @ y)
        return np.vstack([self.A_eq, beta_jacobian @ self.to_beta])

    def linearize(self, y: np.ndarray) -> _Linearization:
        """Linearise the null at y. Where it is undefined or singular, this raises a `ValueError`."""
        value = self.evaluate(y)
        normals, upper_triangular = np.linalg.qr(self.compute_jacobian(y).T)
        orthonormaliser = linalg.solve_triangular(upper_triangular.T, np.eye(len(value)), lower=True)
        return _Linearization(normals @ orthonormaliser @ value, normals, orthonormaliser)


def _minimize_over_null(loss: _Loss, null: _NullConstraints) -> np.ndarray:
    """Return the y in the null that minimises the loss. A nonlinear null uses several starting points."""
    starts = [np.zeros(null.variable_count)]
    if null.nonlinear is not None:
        # These lie about one standard error away. The seed is fixed, so that results are reproducible.
        directions = np.random.default_rng(0).normal(size=(RANDOM_START_COUNT, null.variable_count))
        starts.extend(directions / np.sqrt(null.variable_count))

    minimizers = []
    for start in starts:
        try:
            y = _run_local_search(loss, null, start - null.linearize(start).offset)
        except ValueError:
            continue  # The null's Jacobian is undefined or singular at an iterate.
        if y is not None:
            minimizers.append(y)
    if not minimizers:
        raise SolverError(
            "The populations of the null that lie nearest to this alternative were not found.",
            remedy="Restate the null, or find the power with " + SIMULATE_COMMAND + ".",
        )
    return min(minimizers, key=loss.evaluate)


def _run_local_search(loss: _Loss, null: _NullConstraints, start: np.ndarray) -> np.ndarray | None:
    """Return the minimiser of the loss over the null from `start`, or None if it is not stationary.

    SLSQP needs a well-scaled problem. So its variable is u = y / |start|, its objective is the loss over the
    loss at the start, and its equations are orthonormal at the start.
    """
    norm = float(np.linalg.norm(start))
    if norm < QUADRATIC_RADIUS:
        return start
    initial_loss = loss.evaluate(start)
    orthonormaliser = null.linearize(start).orthonormaliser

    def evaluate_objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss.evaluate_with_gradient(norm * u)
        return value / initial_loss, gradient * norm / initial_loss

    equations = {
        "type": "eq",
        "fun": lambda u: orthonormaliser @ null.evaluate(norm * u) / norm,
        "jac": lambda u: orthonormaliser @ null.compute_jacobian(norm * u),
    }
    result = optimize.minimize(
        evaluate_objective,
        start / norm,
        jac=True,
        method="SLSQP",
        constraints=equations,
        options={"ftol": 1e-15, "maxiter": 300},
    )
    y = norm * result.x
    return y if _is_stationary(loss, null, y) else None


def _is_stationary(loss: _Loss, null: _NullConstraints, y: np.ndarray) -> bool:
    """Return whether y lies in the null, and the projected gradient of the loss vanishes there."""
    value, gradient = loss.evaluate_with_gradient(y)
    linearization = null.linearize(y)
    norm = np.linalg.norm(y)
    projected_gradient = gradient - linearization.normals @ (linearization.normals.T @ gradient)
    is_feasible = np.linalg.norm(linearization.offset) <= GRADIENT_TOLERANCE**2 * norm
    is_gradient_small = np.linalg.norm(projected_gradient) * norm <= GRADIENT_TOLERANCE * value
    return bool(is_feasible and is_gradient_small)
