"""The duality gap: a bound, from the full data, on how far the DEL at a theta lies below its maximum.

The DEL l is that of formulation.py: observation i has the weight w_i and the basis values Q_i, and S_r is the
weighted sum of Q over sample r. H is the negative Hessian of l.

Write P_ir(theta) for the fitted probability that observation i comes from sample r. A *dual point* is any
other set of probabilities P*_ir that match the moments of the data: sum_i w_i P*_ir Q_i = S_r for every r.
With KL for the Kullback-Leibler divergence, l(theta) + sum_i w_i KL(P*_i || P_i(theta)) is then the same for
every theta, as its terms in theta cancel. No divergence is negative, so that constant is at least max l (weak
duality):

    max l - l(theta) <= sum_i w_i KL(P*_i || P_i(theta)).

The Newton step gives a good dual point. Let s solve H s = gradient, and let delta_ir be the derivative of
log P_ir along s. The moments of P fall short of S by the gradient, and those of P delta are H s. So
P*_ir = P_ir (1 + delta_ir) matches the moments, and it is a probability wherever delta_ir >= -1. If no
|delta_ir| exceeds some c <= 1, then

    (1 + delta) log(1 + delta) <= delta + (1 + c) / 2 * delta^2.

As P delta sums to zero over r, the divergence is at most (1 + c) / 2 times sum w P delta^2. That sum is
s' gradient, the Newton decrement, so

    max l - l(theta) <= (1 + c) / 2 * decrement.

Equality constraints confine s to their null space. Inequality constraints G theta >= h, with any multipliers
mu >= 0, add G' mu to the gradient, and the complementary slackness mu' (G theta - h) to the bound. The step s
is used in the proof only: it never updates theta.

If every P*_ir is positive, the same construction proves that a maximiser exists. The DEL then has no
direction of recession, as it has when the basis *separates* the samples, by classifying them without error.

certificate_safeguards.py handles outliers and roundoff error.
"""

import math
from dataclasses import dataclass

import numpy as np

from drmcvx.likelihood.certificate_safeguards import (
    MAX_FEASIBLE_DELTA,
    MAX_INTERIOR_DELTA,
    DualPoint,
    find_dual_point_on_data,
    is_interior_dual_point,
)
from drmcvx.likelihood.dual import Likelihood, State
from drmcvx.likelihood.hessian import compute_newton_step, has_full_rank
from drmcvx.likelihood.tolerances import LOCAL_DECREMENT, Real


@dataclass(frozen=True)
class Certificate:
    """What is proved about one theta."""

    gap: float  # max l - l(theta) <= gap, roundoff error included. It is infinite without a dual point.
    decrement: float  # The squared distance to the maximiser in standard errors, plus the slackness.
    is_interior: bool  # Whether P* is strictly positive, which proves that a maximiser exists.


def compute_certificate(
    likelihood: Likelihood,
    state: State,
    null_space: np.ndarray,  # of the equality constraints
    inverse_hessian_sqrt: np.ndarray,  # W, with W W' the inverse of H on that null space
    *,
    constraint_gradient: Real = 0.0,  # G' mu
    slackness: float = 0.0,  # mu' |G theta - h|. Roundoff error may leave a slack negative.
) -> Certificate:
    """Return the certificate of `state`."""
    step, decrement = compute_newton_step(state.gradient + constraint_gradient, inverse_hessian_sqrt)
    max_delta = float(bound_delta(likelihood.reshape_by_population(step), likelihood.max_abs_points))

    dual_point = None
    if max_delta <= MAX_INTERIOR_DELTA and has_full_rank(inverse_hessian_sqrt, null_space):
        dual_point = DualPoint(decrement, max_delta, inverse_hessian_sqrt)
    elif decrement < LOCAL_DECREMENT:  # Close to the maximum, but the bound on delta is too loose.
        dual_point = find_dual_point_on_data(
            likelihood, state, null_space, inverse_hessian_sqrt, constraint_gradient
        )
    if dual_point is None:
        return Certificate(math.inf, decrement + slackness, is_interior=False)

    allowance = dual_point.value_increase + slackness + state.roundoff_error
    gap = float(compute_gap(dual_point.decrement, dual_point.max_delta, allowance))
    return Certificate(gap, decrement + slackness, is_interior_dual_point(dual_point, likelihood, null_space))


def compute_gap(decrement: Real, max_delta: Real, allowance: Real) -> np.ndarray:
    """Return (1 + c) / 2 * decrement + allowance, where c is `max_delta`, for one fit or a batch.

    The result is infinite where P* may not be a probability.
    """
    is_dual_feasible = np.less_equal(max_delta, MAX_FEASIBLE_DELTA)
    return np.where(is_dual_feasible, (1 + max_delta) / 2 * decrement + allowance, np.inf)


def bound_delta(
    step: np.ndarray,  # (..., populations, d + 1)
    max_abs_points: np.ndarray,  # (..., d + 1): a bound on each entry of the Q_i
) -> np.ndarray:
    """Return c, a bound on every |delta_ir|, without a pass over the data.

    Each delta_ir is a score s_r' Q_i minus an average of such scores, so it is at most twice the largest.
    """
    return 2 * (np.abs(step) @ max_abs_points[..., None]).max(axis=(-2, -1))
