"""A certificate under inequality constraints so far from the data that the Hessian is singular.

There, nearly every P_ir is 0 or 1 to machine precision, and the DEL is linear in some directions. Its
quadratic model then gives no multipliers for the inequality constraints. So the active ones are made
equalities, which selects a face of the feasible region, and the DEL is maximised on that face.

The face's certificate has a P* that matches the moments except for G' mu*, where G holds those rows. If mu*
is positive, the same P* bounds the DEL over the whole region. It is enough to find mu from the gradient g, by
G' mu = -g, since by Pinsker's inequality the moments of P* and P differ by at most sqrt(2 gap sum w |Q|^2).
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drmcvx.likelihood.tolerances import EPSILON
from drmcvx.solving.problem import OptimizationProblem, Solution
from drmcvx.utils.exceptions import SolverError

_MAX_RELATIVE_ACTIVE_SLACK = 1e-9  # A constraint with a smaller slack, relative to theta, may be active.
_PARALLEL_COSINE = 1 - 16 * EPSILON  # The dot product of two equal unit vectors, less its roundoff error.


def maximize_on_active_set(
    problem: OptimizationProblem, theta: np.ndarray, maximize: Callable[[OptimizationProblem], Solution]
) -> Solution | None:
    """Return the maximum of `problem`, if it can be proved to have the same active set as `theta`."""
    region = problem.region
    active = _find_active_set(problem, theta)
    if not len(active):
        return None
    rows = region.A_ineq[active] @ region.null_space
    directions, _ = np.linalg.qr(rows.T)
    pseudoinverse = np.linalg.pinv(rows)
    theta_on_face = theta - region.null_space @ pseudoinverse @ region.compute_slack(theta)[active]
    face = replace(
        region.fix_directions(region.null_space @ directions, at=theta_on_face),
        A_ineq=region.A_ineq[:0],
        b_ineq=np.empty(0),
    )
    try:
        solution = maximize(OptimizationProblem(problem.likelihood, face, theta_on_face))
    except SolverError:
        return None

    state = solution.state
    multipliers = -pseudoinverse.T @ (region.null_space.T @ state.gradient)
    # In working coordinates, each entry of Q has a mean square of 1.
    moment_error = math.sqrt(
        2 * solution.gap * problem.likelihood.total_weight * problem.likelihood.column_count
    )
    has_positive_multipliers = np.all(multipliers > moment_error * np.linalg.norm(pseudoinverse, axis=0))
    slack = region.compute_slack(state.theta)
    slack_error = 4 * EPSILON * (1 + np.abs(theta).max())
    is_violated = np.any(np.delete(slack, active) < -slack_error)
    if solution.unbounded is not None or not has_positive_multipliers or is_violated:
        return None
    slackness = float(multipliers @ np.abs(slack[active]))
    return replace(solution, gap=solution.gap + slackness, null_space=region.null_space, binding=True)


def _find_active_set(problem: OptimizationProblem, theta: np.ndarray) -> np.ndarray:
    """Return the indices of independent inequality constraints that are active with a positive multiplier."""
    from scipy.optimize import nnls

    region = problem.region
    slack = region.compute_slack(theta)
    active = np.flatnonzero(slack <= _MAX_RELATIVE_ACTIVE_SLACK * (1 + np.abs(theta).max()))
    if not len(active):
        return active
    active = active[_select_tightest_rows(region.A_ineq[active], slack[active])]
    gradient = problem.likelihood.evaluate(theta).gradient @ region.null_space
    multipliers, _ = nnls((region.A_ineq[active] @ region.null_space).T, -gradient, maxiter=100 * len(active))
    return active[multipliers > 0]


def _select_tightest_rows(rows: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return the indices of the unit vectors `rows`. Of parallel rows, keep the one with the least `slack`.

    Parallel rows balance the gradient equally well, but the face of a looser one violates the tightest.
    """
    order = np.argsort(slack)
    normals = rows[order]
    is_parallel = normals @ normals.T > _PARALLEL_COSINE
    return order[~np.tril(is_parallel, k=-1).any(axis=1)]
