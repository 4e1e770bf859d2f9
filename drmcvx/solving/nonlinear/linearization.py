"""Sequential linearization: a local maximum of the DEL under g(beta) = 0.

A nonlinear equality is not convex, so cvxpy rejects it. Its linearization at a point b is affine, and each
iteration solves the convex subproblem

    maximise l(theta) - (proximal term)    subject to    g(b) + J(b) (beta - b) = 0,

where J is the Jacobian of g, which sympy derives. The solution is projected back onto the surface g = 0 and
becomes the next b, so g(b) = 0 in every subproblem. The iteration stops where the Karush-Kuhn-Tucker (KKT)
conditions hold: the gradient of the DEL has no component tangent to the surface.

The variable is the step u in whitened coordinates, theta = theta_b + W u, so |u| is in standard errors.
iterate.py evaluates the KKT conditions. safeguards.py has the proximal term, the line search and the scaling.
"""

import logging
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from drmcvx.likelihood.dual import State
from drmcvx.likelihood.formulation import Input
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.solving.conic.compiled import ConicProblem
from drmcvx.solving.conic.recentred import RecentredLikelihood, build_recentred_problem
from drmcvx.solving.conic.solver import Solver
from drmcvx.solving.nonlinear import safeguards
from drmcvx.solving.nonlinear.iterate import SearchPath, SurfaceIterate
from drmcvx.solving.nonlinear.surface import ConstraintSurface
from drmcvx.solving.problem import OptimizationProblem

logger = logging.getLogger(__name__)


def run_local_search(
    task: OptimizationProblem,
    surface: ConstraintSurface,
    start: np.ndarray,
    solver: Solver,
    known_optima: Sequence[State] = (),
) -> SearchPath | None:
    """Iterate from `start`, a point of `surface`. Return None on approaching one of the `known_optima`."""
    iterate = linearize_at(task, surface, task.likelihood.evaluate(start))
    path = SearchPath(surface, iterate)
    proximal_weight = 0.0
    failure_count = 0
    for _ in range(safeguards.MAX_ITERATIONS):
        if any(safeguards.is_near_optimum(iterate.state, optimum, surface) for optimum in known_optima):
            logger.debug("Local search stopped near a known optimum")
            return None
        if iterate.has_converged or failure_count == safeguards.MAX_ATTEMPTS:
            break

        step = solve_subproblem(task, iterate, proximal_weight, solver, attempt=failure_count)
        trial = None if step is None else safeguards.run_line_search(task, surface, iterate, step)
        candidate = None if trial is None else linearize_at(task, surface, trial.state)
        if trial is None or candidate is None or not safeguards.has_improved(iterate, candidate):
            failure_count += 1
            logger.debug("Linearization step rejected on attempt %d", failure_count)
            continue

        iterate = candidate
        path.append(iterate)
        proximal_weight = safeguards.update_proximal_weight(proximal_weight, trial)
        failure_count = 0
    return path


def linearize_at(task: OptimizationProblem, surface: ConstraintSurface, state: State) -> SurfaceIterate:
    """Return the iterate at `state`, with the Jacobian of g with respect to u."""
    W = compute_inverse_hessian_sqrt(task.likelihood, state, task.region.null_space)
    b = surface.to_beta @ state.theta
    J = surface.g.jacobian(b)  # Evaluates the sympy matrix `g.symbolic_jacobian` at b.
    with np.errstate(all="ignore"):
        jacobian = J @ surface.to_beta @ W  # The chain rule, from beta to theta to u.
    return SurfaceIterate(task, surface, state, W, jacobian)


def build_subproblem(*, jacobian: Input, penalty: Input, **likelihood_data: Input) -> ConicProblem:
    """Add the proximal term and the linearized constraint to the DEL's log-sum-exp problem in u."""
    base = build_recentred_problem(**likelihood_data)
    u = base.variable
    objective = cp.Maximize(base.problem.objective.expr - cp.sum_squares(penalty @ u) / 2)
    constraints = [jacobian @ u == 0, *base.problem.constraints]  # The latter hold any linear inequalities.
    return ConicProblem(cp.Problem(objective, constraints), u)


def solve_subproblem(
    task: OptimizationProblem, iterate: SurfaceIterate, proximal_weight: float, solver: Solver, attempt: int
) -> np.ndarray | None:
    """Solve the subproblem at `iterate`, and return the step in theta, or None if the solver fails."""
    theta = iterate.state.theta
    likelihood = RecentredLikelihood(
        task.likelihood, theta, iterate.inverse_hessian_sqrt, attempt, iterate.kkt_residual**2
    )
    scaled = safeguards.scale_subproblem(iterate, proximal_weight, likelihood.solution_scale, attempt)
    u = likelihood.solve_for_step(
        scaled.gradient,
        task.region,
        solver,
        magnification=scaled.step_scale,
        attempt=attempt,
        formulation=build_subproblem,
        extra_data={"jacobian": iterate.unit_jacobian, "penalty": scaled.penalty},
    )
    if u is None:
        return None
    return iterate.directions @ (iterate.tangent_basis.T @ u) / scaled.step_scale
