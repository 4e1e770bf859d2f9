"""The stopping rule of every engine: a solution is accepted by its duality gap, or not at all.

An engine only generates iterates. Each has a certificate (likelihood/certificate.py), and is accepted on two
conditions:

1. Its gap is within the tolerance, so its value is that close to the supremum of the DEL.
2. A maximiser exists. When samples are separated the DEL only approaches its supremum, and a point of large
   norm has a small gap although its theta estimates nothing.

Usually a certificate proves the second condition too. If none has done so when the engine is close to the
supremum, linear programs decide (separation.py). For separated samples they give the limit of the DEL, which
does have a maximiser, and the same rule is applied to that.

A gap of 1e-8 still leaves theta 1e-4 standard errors from the maximiser. So iteration continues after the
first accepted iterate while the Newton decrement decreases, and the iterate with the smallest is returned.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from drmcvx.likelihood.linear_constraints import MIN_BINDING_DISPLACEMENT
from drmcvx.likelihood.tolerances import LOCAL_DECREMENT, is_within_tolerance
from drmcvx.solving.active_set import maximize_on_active_set
from drmcvx.solving.problem import Engine, Iterate, OptimizationProblem, Solution
from drmcvx.solving.separation import find_limit_problem
from drmcvx.utils.exceptions import SolverError
from drmcvx.utils.messages import format_option

logger = logging.getLogger(__name__)

_TARGET_DECREMENT = 1e-14  # At this Newton decrement, theta is 1e-7 standard errors from the maximiser.
_MAX_STALLED_ITERATIONS = 3  # Stop after this many iterates that roundoff error keeps from improving.


def maximize_likelihood(problem: OptimizationProblem, engine: Engine, tol: float) -> Solution:
    """Return the certified maximum or, for separated samples, the supremum. Raise `SolverError` otherwise."""
    if not problem.region.null_space.size:  # The feasible region is a single point.
        iterate = problem.certify_point(np.zeros(problem.likelihood.parameter_count), "complete separation")
        return make_solution(problem, iterate)

    # The limit of the DEL, which has a term mask, always has a maximiser.
    maximizer_exists = problem.likelihood.term_mask is not None
    monitor = _ConvergenceMonitor(tol, problem.likelihood.total_weight)
    for iteration, iterate in enumerate(engine.generate_iterates(problem)):
        certificate = iterate.certificate
        logger.debug(
            "iteration %d: loglik %.12g, gap %.1e, Newton decrement %.1e (%s)",
            iteration,
            iterate.state.value,
            certificate.gap,
            certificate.decrement,
            iterate.source,
        )
        if certificate.is_interior:
            maximizer_exists = True
        is_check_due = (
            certificate.decrement < LOCAL_DECREMENT or iteration >= engine.separation_check_iteration
        )
        if not maximizer_exists and is_check_due:
            supremum = _find_supremum(problem, engine, tol, iterate.state.theta)
            if supremum is not None:
                return supremum
            maximizer_exists = True

        monitor.record(iterate, maximizer_exists)
        if monitor.should_stop():
            break

    if monitor.best is not None:
        return make_solution(problem, monitor.best)
    if not maximizer_exists:  # The engine stopped early, possibly because of separation.
        supremum = _find_supremum(problem, engine, tol, monitor.last_theta)
        if supremum is not None:
            return supremum
    return _retry_on_active_set(problem, engine, monitor)


class _ConvergenceMonitor:
    """Tracks an engine's iterates. `best` is the accepted one with the smallest Newton decrement."""

    def __init__(self, tol: float, total_weight: float) -> None:
        self.tol = tol
        self.total_weight = total_weight
        self.best: Iterate | None = None
        self.last_theta: np.ndarray | None = None
        self.min_gap = math.inf
        self.stalled_iteration_count = 0

    def record(self, iterate: Iterate, maximizer_exists: bool) -> None:
        """Accept `iterate` if it meets both conditions and has the smallest decrement so far."""
        gap = iterate.certificate.gap
        roundoff_error = iterate.state.roundoff_error
        self.last_theta = iterate.state.theta
        self.min_gap = min(self.min_gap, gap)

        has_small_gap = is_within_tolerance(gap, self.tol, self.total_weight, roundoff_error)
        is_improvement = self.best is None or iterate.certificate.decrement < self.best.certificate.decrement
        is_limited_by_roundoff = not has_small_gap and gap < 2 * roundoff_error
        if has_small_gap and maximizer_exists and is_improvement:
            self.best = iterate
        elif self.best is not None or is_limited_by_roundoff:
            self.stalled_iteration_count += 1

    def should_stop(self) -> bool:
        """Return whether the best iterate has reached the target decrement, or the engine has stalled."""
        if self.stalled_iteration_count >= _MAX_STALLED_ITERATIONS:
            return True
        if self.best is None:
            return False
        # The decrement includes the complementary slackness, which has a roundoff error of its own.
        theta_scale = 1 + np.abs(self.best.state.theta).max()
        slackness_error = _TARGET_DECREMENT * self.best.multipliers.sum() * theta_scale
        return bool(self.best.certificate.decrement <= _TARGET_DECREMENT + slackness_error)


def _find_supremum(
    problem: OptimizationProblem, engine: Engine, tol: float, initial_theta: np.ndarray | None
) -> Solution | None:
    """Return the maximum of the DEL's limit if the samples are separated, and None if they are not."""
    limit = find_limit_problem(problem)
    if limit is None:
        return None
    logger.debug("the samples are separated: maximising the limit of the likelihood")
    solution = maximize_likelihood(replace(limit.problem, initial_theta=initial_theta), engine, tol)
    return replace(solution, unbounded=limit.unbounded)


def _retry_on_active_set(
    problem: OptimizationProblem, engine: Engine, monitor: _ConvergenceMonitor
) -> Solution:
    """Maximise with the active inequality constraints as equalities. Raise `SolverError` if that fails."""
    tol = monitor.tol
    if monitor.last_theta is not None:
        logger.debug("no iterate is within tol=%g: fixing the active inequality constraints", tol)
        # The subproblem gets half of the tolerance. The rest is for the roundoff error of its constraints.
        solution = maximize_on_active_set(
            problem, monitor.last_theta, lambda subproblem: maximize_likelihood(subproblem, engine, tol / 2)
        )
        if solution and is_within_tolerance(
            solution.gap, tol, monitor.total_weight, solution.state.roundoff_error
        ):
            return solution
    raise _make_convergence_error(tol, monitor.min_gap)


def make_solution(problem: OptimizationProblem, iterate: Iterate) -> Solution:
    """Return an accepted iterate as a solution."""
    # G' mu in standard errors: how far theta would move without the inequality constraints.
    displacement = iterate.inverse_hessian_sqrt.T @ (problem.region.A_ineq.T @ iterate.multipliers)
    return Solution(
        likelihood=problem.likelihood,
        state=iterate.state,
        gap=iterate.certificate.gap,
        null_space=problem.region.null_space,
        source=iterate.source,
        binding=bool(np.linalg.norm(displacement) > MIN_BINDING_DISPLACEMENT),
    )


def log_accepted_solution(solution: Solution) -> None:
    """Log the final result of a fit. The solutions of its subproblems are not logged."""
    logger.info("accepted: loglik %.12g, gap %.1e (%s)", solution.state.value, solution.gap, solution.source)


def _make_convergence_error(tol: float, min_gap: float) -> SolverError:
    if math.isfinite(min_gap):
        gap_description = f"the smallest gap reached was {min_gap:.1e}"
    else:
        gap_description = "none had a finite gap"
    return SolverError(
        "No answer passed the certificate ("
        + format_option("tol", tol)
        + f"; {gap_description}), so none is "
        "returned. Extreme outliers, or a hypothesis very far from the data, can cause this.",
        remedy=(
            "Check the hypothesis's units, use a basis that grows more slowly (log(x) in place of x**2), "
            "or try another "
        )
        + format_option("engine")
        + " or a larger "
        + format_option("tol")
        + ".",
    )
