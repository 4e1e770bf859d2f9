"""The DEL's log-sum-exp problem, recentred at a point, for data on which the original problem fails.

Write theta = theta_0 + W u, where W makes the negative Hessian at theta_0 the identity. Then

    l(theta) - l(theta_0) = gradient' W u - sum_i w_i log_sum_exp_r(log P_ir + a_ir' u)

where P_ir is taken at theta_0, and a_ir is the gradient of log P_ir in u. No term is large here, however
extreme an observation is. The gradient of l is that of the full data. So at the maximiser the optimal u is
zero, even if the sum runs over a subsample, or its terms are rescaled for the solver.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from drmcvx.likelihood.dual import Likelihood, compute_log_probability_gradients
from drmcvx.likelihood.formulation import Input, build_linear_constraints, build_log_sum_exp_problem
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.likelihood.tolerances import TINY
from drmcvx.solving.conic.compiled import Arrays, CompiledProblem, ConicProblem, Formulation
from drmcvx.solving.conic.solver import COARSE_TUNING, ROBUST_TUNING, Solver
from drmcvx.utils import limits
from drmcvx.utils.linear_algebra import eigh

_MIN_PROBABILITY = 3e-3  # The smallest term of a log-sum-exp that a solver resolves well.
_MAX_WEIGHT = 1e3  # The largest weight that a solver resolves together with a weight of 1.
_RETAINED_HESSIAN_FRACTION = 0.99  # The fraction of the Hessian's trace that the retained terms must have.
_MIN_SUBSAMPLE_EIGENVALUE = 0.01  # A subsample with less of the Hessian in some direction is too small.
_MAX_SLACK = 1e6  # No step is this long, and a larger bound would only harm the solver's scaling.
_MIN_RELATIVE_LEVERAGE = 1e-6  # Observations below this fraction of the mean leverage change no step.
_MIN_ROW_COUNT = 30  # The solver's fixed costs outweigh any saving from fewer observations.
_MAX_GRADIENT_ENTRIES = 10 * limits.CONES  # This many entries of the a_ir take the largest problem's memory.
_CLIPPING_PASSES = 5  # Enough for inclusion probabilities clipped at 1 to sum to about the row count.


class _Terms(NamedTuple):
    """The terms of the sum above, for some of the observations."""

    probabilities: np.ndarray  # (terms, rows): P_ir
    score_gradients: np.ndarray  # (terms, rows, len(u)): a_ir
    weights: np.ndarray  # (rows,): w_i


class _Subsample(NamedTuple):
    """Some `rows`, their inverse inclusion probabilities, and whether only negligible rows are omitted."""

    rows: np.ndarray
    weights: np.ndarray
    is_exact: bool


class RecentredLikelihood:
    """The problem above, on few enough observations to solve quickly.

    It uses each observation of high leverage and a systematic sample of the rest, with the a_ir
    rescaled so that together they have the Hessian of the full data. With a `refinement` of 0, it also
    drops the small terms of each log-sum-exp. Each refinement past 1 doubles the number of observations.

    Attributes
    ----------
    row_count, is_exact
        The number of observations used, and whether only negligible ones are omitted.
    solution_scale
        With large weights the maximum is many standard errors away: the square root of `decrement`. The
        problem is then divided by the mean weight, and its solution is this factor times u. For rows of
        weight 1 it is 1.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        theta: np.ndarray,
        inverse_hessian_sqrt: np.ndarray,
        refinement: int,
        decrement: float,
    ) -> None:
        self.theta = theta
        self.inverse_hessian_sqrt = inverse_hessian_sqrt
        mean_weight = likelihood.total_weight / likelihood.n
        self.solution_scale = max(1.0, min(decrement, mean_weight)) ** -0.5
        terms, self.is_exact = _select_terms(likelihood, theta, inverse_hessian_sqrt, refinement)
        self.row_count = len(terms.weights)
        self._terms = _clip_terms(terms, likelihood.population_count, self.solution_scale)

    def solve_for_step(
        self,
        gradient: np.ndarray,
        region: LinearConstraints,
        solver: Solver,
        *,
        magnification: float,
        attempt: int,
        formulation: Formulation | None = None,
        extra_data: Arrays | None = None,
    ) -> np.ndarray | None:
        """Return the optimal u for this `gradient` in u, or None if the solver fails.

        The point theta_0 + W u / magnification satisfies the inequality constraints of `region`. Sequential
        linearization passes a `formulation` that extends `build_recentred_problem` with `extra_data`.
        """
        dimension = self.inverse_hessian_sqrt.shape[1]
        rows = region.A_ineq @ self.inverse_hessian_sqrt
        norms = np.linalg.norm(rows, axis=1) + TINY  # A row may vanish along W.
        slack = magnification * np.maximum(region.compute_slack(self.theta), 0.0) / norms
        data = {
            "gradient": gradient,
            "score_gradients": self._terms.score_gradients.reshape(-1, dimension),
            "offsets": np.log(self._terms.probabilities),
            "weights": self._terms.weights,
            "A_eq": np.empty((0, dimension)),
            "b_eq": np.empty(0),
            "A_ineq": rows / norms[:, None],
            "b_ineq": -np.minimum(slack, _MAX_SLACK),
            **(extra_data or {}),
        }
        tuning = ROBUST_TUNING if magnification > 1 else COARSE_TUNING
        problem = CompiledProblem(formulation or build_recentred_problem, data, solver)
        return problem.solve(tuning=tuning, attempt=attempt)


def build_recentred_problem(
    *,
    gradient: Input,  # (len(u),)
    score_gradients: Input,  # (terms * rows, len(u))
    offsets: Input,  # (terms, rows): log P_ir
    weights: Input,  # (rows,)
    **linear_constraints: Input,
) -> ConicProblem:
    u = cp.Variable(gradient.size)
    scores = cp.reshape(score_gradients @ u, offsets.shape, order="C")
    constraints = build_linear_constraints(u, **linear_constraints)
    return ConicProblem(build_log_sum_exp_problem(gradient @ u, scores, weights, offsets, constraints), u)


def _select_terms(
    likelihood: Likelihood, theta: np.ndarray, inverse_hessian_sqrt: np.ndarray, refinement: int
) -> tuple[_Terms, bool]:
    """Return the terms of a subsample with the full data's Hessian, and whether the subsample is exact.

    The subsample is doubled until its negative Hessian is well conditioned. The a_ir are then multiplied by
    the inverse square root of that matrix, which makes it the identity.
    """
    leverages = likelihood.compute_leverages(theta, inverse_hessian_sqrt)
    dimension = inverse_hessian_sqrt.shape[1]
    min_row_count = max(_MIN_ROW_COUNT, dimension)
    max_row_count = _MAX_GRADIENT_ENTRIES // (likelihood.population_count * dimension)
    row_count = max(min_row_count, min(max_row_count, min_row_count * 2 ** max(refinement - 1, 0)))
    while True:
        subsample = _draw_subsample(likelihood, leverages, row_count)
        probabilities = np.exp(likelihood.compute_log_probabilities(theta, subsample.rows))
        score_gradients = compute_log_probability_gradients(
            likelihood.points[:, subsample.rows], probabilities, inverse_hessian_sqrt
        )
        terms = _Terms(
            probabilities, score_gradients, likelihood.apply_weights(subsample.weights, subsample.rows)
        )
        if refinement == 0:
            terms = _drop_small_terms(terms)
        factor = (terms.score_gradients * np.sqrt(terms.probabilities * terms.weights)[:, :, None]).reshape(
            -1, dimension
        )
        eigenvalues, eigenvectors = eigh(factor.T @ factor)
        if subsample.is_exact or eigenvalues[0] > _MIN_SUBSAMPLE_EIGENVALUE or row_count > max_row_count:
            break
        row_count *= 2
    inverse_sqrt = eigenvectors / np.sqrt(np.maximum(eigenvalues, _MIN_SUBSAMPLE_EIGENVALUE)) @ eigenvectors.T
    return terms._replace(score_gradients=terms.score_gradients @ inverse_sqrt), subsample.is_exact


def _draw_subsample(likelihood: Likelihood, leverages: np.ndarray, row_count: int) -> _Subsample:
    """Draw a systematic sample of about `row_count` rows along x, in proportion to their leverages."""
    relevant = np.flatnonzero(leverages >= _MIN_RELATIVE_LEVERAGE * leverages.mean())
    if len(relevant) <= row_count:
        return _Subsample(relevant, np.ones(len(relevant)), is_exact=True)
    first_column = likelihood.x.reshape(likelihood.n, -1)[relevant, 0]
    order = relevant[np.argsort(first_column, kind="stable")]
    probabilities = leverages[order]
    for _ in range(_CLIPPING_PASSES):
        probabilities = np.minimum(probabilities * row_count / probabilities.sum(), 1.0)
    is_certain = probabilities == 1
    # Of the other rows, one is selected each time that their rounded cumulative probability increases.
    cumulative = np.floor(np.cumsum(np.where(is_certain, 0.0, probabilities)) + 0.5)
    is_selected = is_certain | (np.diff(cumulative, prepend=0.0) > 0)
    return _Subsample(order[is_selected], 1 / probabilities[is_selected], is_exact=False)


def _drop_small_terms(terms: _Terms) -> _Terms:
    """Keep the fewest terms of each log-sum-exp that have nearly all of the Hessian's trace."""
    probabilities, score_gradients, weights = terms
    hessian_traces = probabilities * weights * np.sum(score_gradients**2, axis=2)
    # The most probable population comes first in each column, and then the others by their trace.
    is_most_probable = probabilities == probabilities.max(axis=0)
    order = np.argsort(np.where(is_most_probable, -np.inf, -hessian_traces), axis=0)
    cumulative = np.cumsum(np.take_along_axis(hessian_traces, order, axis=0).sum(axis=1))
    term_count = max(2, 1 + np.searchsorted(cumulative, _RETAINED_HESSIAN_FRACTION * cumulative[-1]))
    index = (order[:term_count], np.arange(len(weights)))
    proportions = probabilities[index] / probabilities[index].sum(axis=0)
    return _Terms(probabilities[index], _center_gradients(score_gradients[index], proportions), weights)


def _clip_terms(terms: _Terms, population_count: int, scale: float) -> _Terms:
    """Bring the probabilities and the weights into the range that a solver resolves.

    A solver cannot resolve a term of size 1e-12. It is clipped from below, and its a_ir is rescaled so that
    its negative Hessian, w P a a', is unchanged. An extreme weight is clipped in the same way.
    """
    clipped = np.maximum(terms.probabilities, _MIN_PROBABILITY / population_count)
    clipped_weights = np.clip(terms.weights * scale**2, 1.0, _MAX_WEIGHT)
    score_gradients = (
        terms.score_gradients
        * np.sqrt(terms.probabilities / clipped * terms.weights / clipped_weights)[:, :, None]
    )
    totals = clipped.sum(axis=0)
    probabilities = clipped / totals
    return _Terms(probabilities, _center_gradients(score_gradients, probabilities), clipped_weights * totals)


def _center_gradients(score_gradients: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Subtract each observation's mean a_ir, so that its log-sum-exp adds nothing to the gradient."""
    return score_gradients - np.einsum("ri,ric->ic", probabilities, score_gradients)
