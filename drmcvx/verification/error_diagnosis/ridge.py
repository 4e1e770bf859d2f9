"""Diagnosis of a ridge penalty, which scikit-learn applies by default.

The maximiser of l(theta) - (lambda / 2) |A theta + b|^2 is the point where

    gradient of l = lambda A' (A theta + b).

So we compute both sides at their estimate, and see whether one lambda makes them equal. Programs differ in
what they penalise, so a few forms of A and b are tried.

A free lambda can always match one component of that equation, and one often dominates the others. So a fitted
lambda must match the other components too, unless it turns out to be a round number. A fitted object of
scikit-learn declares its lambda, and then we only check that this penalty is what causes the error.
"""

from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import numpy as np

from drmcvx.utils.linear_algebra import solve_least_squares, svd
from drmcvx.utils.notes import Note
from drmcvx.verification.error_diagnosis.error_cause import ErrorCause, is_explained
from drmcvx.verification.layouts import to_user
from drmcvx.verification.target import Estimate

MAX_DECLARED_RESIDUAL_FRACTION = 0.25
"""scikit-learn's default tolerance is loose, so a declared lambda may leave this fraction of the error."""

MAX_ROUNDED_RESIDUAL_FRACTION = 1e-4
"""A lambda of one significant digit must match this closely. A false match has probability 0.001."""

MIN_LOGLIK_FRACTION = 0.01
"""An estimate with a smaller fraction of the maximum DEL may be one short gradient step from zero.

A very large lambda would give the same point.
"""


class _Penalty(NamedTuple):
    """The penalised numbers are ``matrix @ theta + shift``, for a theta in the paper's order."""

    description: str
    matrix: np.ndarray
    shift: np.ndarray | float = 0.0


class _PenaltyMatch(NamedTuple):
    """A `penalty` of this `strength`, with the unexplained gradient `residual` in standard errors."""

    residual: float
    strength: float
    penalty: _Penalty


def diagnose_ridge(estimate: Estimate, theta: object) -> list[ErrorCause]:
    """Return the ridge penalty that explains `estimate` best, if any does. It was given as `theta`."""
    if not is_explained(estimate.projection.distance, estimate.error):
        return []
    declared_lambda = get_declared_strength(theta)
    matches = [
        match
        for penalty in _iter_penalties(estimate)
        for match in _iter_matches(estimate, penalty, declared_lambda)
    ]
    if not matches:
        return []
    best = min(matches, key=lambda match: match.residual)
    note = Note(
        "ridge-penalty",
        "The estimate maximises the DEL minus lambda / 2 times the sum of the squares of "
        f"{best.penalty.description}, with lambda = {best.strength:.3g}.",
        remedy="Remove the penalty. In scikit-learn, lambda is alpha, which is 1 by default: give alpha=0.",
    )
    return [ErrorCause("a ridge penalty", note)]


def get_declared_strength(theta: object) -> float:
    """Return the lambda of a fitted LogisticRegression. It is 0 without a penalty, or for a plain array."""
    if not hasattr(theta, "coef_"):
        return 0.0
    inverse_strength = getattr(theta, "C", None)  # scikit-learn ignores alpha if C is set to a number.
    if isinstance(inverse_strength, Real):
        return 1 / float(inverse_strength)
    alpha = getattr(theta, "alpha", None)
    return float(alpha) if isinstance(alpha, Real) else 0.0


def _iter_penalties(estimate: Estimate) -> Iterator[_Penalty]:
    model = estimate.fit.model
    m = model.parameters.m
    identity = np.eye(len(estimate.theta))
    betas = identity[m:]
    yield _Penalty("the betas", betas)
    yield _Penalty("the alphas and the betas", identity)

    log_proportions = model.likelihood.log_proportions
    shift = np.concatenate([log_proportions[1:] - log_proportions[0], np.zeros(len(betas))])
    yield _Penalty("the logistic intercepts and slopes", identity, shift)

    if m > 1:  # scikit-learn gives every class its own slopes, and its penalty makes them sum to zero.
        centring = np.eye(m + 1)[:, 1:] - 1 / (m + 1)
        yield _Penalty("the betas less their mean", np.kron(centring, np.eye(model.parameters.d)) @ betas)


def _iter_matches(estimate: Estimate, penalty: _Penalty, declared_lambda: float) -> Iterator[_PenaltyMatch]:
    """Yield the strengths at which this `penalty` explains their estimate."""
    if estimate.tangents.size == 0:
        return
    # Project both sides on the constraints' tangent space, in axes that diagonalise the penalty.
    tangents = estimate.target.inverse_hessian_sqrt @ estimate.tangents
    penalty_jacobian = penalty.matrix @ to_user(estimate.fit.model, tangents)
    _, _, axes = svd(penalty_jacobian)
    penalty_jacobian = penalty_jacobian @ axes.T
    score = axes @ estimate.score
    penalty_gradient = penalty_jacobian.T @ (penalty.matrix @ estimate.theta + penalty.shift)

    if declared_lambda > 0:  # One Newton step estimates the distance to the penalised maximum.
        directions = tangents @ axes.T
        negative_hessian = (
            directions.T @ estimate.state.negative_hessian @ directions
            + declared_lambda * penalty_jacobian.T @ penalty_jacobian
        )
        scale = 1 / np.sqrt(np.maximum(np.diag(negative_hessian), np.finfo(float).tiny))
        step = scale * solve_least_squares(
            negative_hessian * np.outer(scale, scale),
            scale * (score - declared_lambda * penalty_gradient),
            None,
        )
        residual = float(np.linalg.norm(step))
        if residual <= MAX_DECLARED_RESIDUAL_FRACTION * estimate.error:
            yield _PenaltyMatch(residual, declared_lambda, penalty)
    # A penalty shrinks towards zero. The squared norm of a tiny gradient underflows.
    elif score @ penalty_gradient > 0 and penalty_gradient @ penalty_gradient > 0:
        has_moved = (
            estimate.state.value > MIN_LOGLIK_FRACTION * estimate.fit.loglik or estimate.fit.loglik < 0
        )
        yield from _iter_fitted_matches(
            score, penalty_gradient, penalty, require_round_strength=not has_moved
        )


def _iter_fitted_matches(
    score: np.ndarray, penalty_gradient: np.ndarray, penalty: _Penalty, *, require_round_strength: bool
) -> Iterator[_PenaltyMatch]:
    """Yield the lambda with ``score = lambda * penalty_gradient``, if the match cannot be coincidence."""

    def make_match(strength: float) -> _PenaltyMatch:
        return _PenaltyMatch(float(np.linalg.norm(score - strength * penalty_gradient)), strength, penalty)

    score_norm = float(np.linalg.norm(score))
    remaining_norm = float(np.linalg.norm(np.delete(score, np.argmax(np.abs(penalty_gradient)))))
    fitted = make_match(float(score @ penalty_gradient / (penalty_gradient @ penalty_gradient)))
    rounded = make_match(float(f"{fitted.strength:.0e}"))
    # A smaller remainder may be roundoff error.
    has_other_components = remaining_norm > MAX_ROUNDED_RESIDUAL_FRACTION * score_norm
    if has_other_components and not require_round_strength and is_explained(fitted.residual, remaining_norm):
        yield fitted
    elif is_explained(rounded.residual, score_norm, MAX_ROUNDED_RESIDUAL_FRACTION):
        yield rounded
