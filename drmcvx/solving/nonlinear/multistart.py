"""The global maximum under g(beta) = 0: a multistart local search, followed by branch and bound.

The feasible set is not convex, so it may have several local maxima. This module runs the local search of
linearization.py from each starting point, and certifies the best result by branch and bound. It raises an
error if the solution violates the regularity conditions of the test.
"""

import logging
from dataclasses import replace

import numpy as np

from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.nonlinear import NonlinearConstraint
from drmcvx.likelihood.dual import State
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.solving.acceptance import maximize_likelihood
from drmcvx.solving.conic.engine import ConicEngine
from drmcvx.solving.nonlinear.branch_and_bound import (
    GLOBAL_TOLERANCE,
    BoundedSolution,
    GlobalCertificate,
    run_branch_and_bound,
)
from drmcvx.solving.nonlinear.iterate import SearchPath, SurfaceIterate
from drmcvx.solving.nonlinear.linearization import run_local_search
from drmcvx.solving.nonlinear.safeguards import LOGLIK_TOLERANCE, ROUNDOFF_FACTOR
from drmcvx.solving.nonlinear.starting_points import choose_starting_points
from drmcvx.solving.nonlinear.surface import ConstraintSurface
from drmcvx.solving.problem import Iteration, OptimizationProblem, Solution
from drmcvx.solving.separation import find_limit_problem
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.formatting import format_list

logger = logging.getLogger(__name__)

DISTINCT_OPTIMUM_TOLERANCE = 1e-7
"""Optima whose DEL differs by less are treated as points of one ridge, and are reported once."""

RESTART_GAP = 1e-6
"""The gap tolerance of a fit that is used only as a starting point."""

DIVERGENCE_THRESHOLD = 0.1
"""The local search is diverging if its next step would change a log density ratio by more than this."""


def maximise_nonlinear(
    task: OptimizationProblem,
    hypothesis: Hypothesis,
    relaxed: Solution,
    engine: ConicEngine,
    *,
    max_boxes: int,
) -> BoundedSolution:
    """Return the best local maximum, with the global upper bound that `max_boxes` boxes can certify.

    `task` holds the linear constraints of `hypothesis`, and `relaxed` is the maximum under those alone.
    """
    g = hypothesis.nonlinear
    assert g is not None
    centre = relaxed.state
    separating_directions = None
    if relaxed.unbounded is not None:
        task, separating_directions = _remove_separation(task, hypothesis, g)
        all_removed = (
            separating_directions is not None and separating_directions.shape == relaxed.unbounded.shape
        )
        theta = centre.theta if all_removed else np.zeros_like(centre.theta)
        centre = task.likelihood.evaluate(task.region.project(theta))
    metric = compute_inverse_hessian_sqrt(task.likelihood, centre, task.region.null_space)
    surface = ConstraintSurface(g, task.likelihood.coordinates.transform, task.region, metric)

    search = _MultistartSearch(task, surface, engine, centre.roundoff_error)
    starts = choose_starting_points(surface, centre.theta)
    _check_starts(starts, surface)
    for number, start in enumerate(starts, start=1):
        logger.debug("Local search %d of %d", number, len(starts))
        search.search_from(start)

    incumbent = search.best.iterate.state
    proof = run_branch_and_bound(
        task, surface, incumbent, search.improve_from, guess=centre.theta, max_boxes=max_boxes
    )
    best = search.best
    _check_optimum(best.iterate, task, surface, separated=relaxed.unbounded is not None)
    proof = _apply_relaxation_bound(proof, relaxed, best.iterate.state)
    gap = max(proof.upper_bound - best.iterate.state.value, best.iterate.state.roundoff_error)
    logger.info(
        "Nonlinear fit: loglik=%.10g, gap=%.1e, starts=%d, boxes=%d, status=%s",
        best.iterate.state.value,
        gap,
        len(starts),
        proof.box_count,
        "global" if proof.failure_reason is None else f"local ({proof.failure_reason})",
    )
    return BoundedSolution(
        task.likelihood,
        best.iterate.state,
        gap,
        np.linalg.qr(best.iterate.directions)[0],
        f"{engine.solver.name}, by sequential linearization from {len(starts)} starts",
        unbounded=separating_directions,
        binding=best.iterate.binding,
        history=tuple(best.history),
        other_optima=search.list_other_optima(),
        proof=proof,
    )


def _apply_relaxation_bound(proof: GlobalCertificate, relaxed: Solution, best: State) -> GlobalCertificate:
    """Tighten the upper bound with the maximum without g, which is also an upper bound."""
    upper = min(proof.upper_bound, relaxed.state.value + relaxed.gap)
    obstacle = None if upper <= best.value + GLOBAL_TOLERANCE else proof.failure_reason
    return replace(proof, upper_bound=upper, failure_reason=obstacle)


class _MultistartSearch:
    """The local searches on one surface, best first. `roundoff_error` is that of the DEL."""

    def __init__(
        self,
        task: OptimizationProblem,
        surface: ConstraintSurface,
        engine: ConicEngine,
        roundoff_error: float,
    ) -> None:
        self.task = task
        self.surface = surface
        self.engine = engine
        self.roundoff_error = roundoff_error
        self.paths: list[SearchPath] = []

    @property
    def best(self) -> SearchPath:
        return self.paths[0]

    def search_from(self, start: np.ndarray) -> None:
        """Run a local search from `start`, and store its path unless it approaches a known optimum."""
        path = self._run_local_search(start)
        has_stalled = path is not None and not path.iterate.is_local_maximum
        if path is not None and has_stalled and self.surface.is_regular(path.iterate.state.theta):
            path = self._restart(path)
        if path is not None:
            self.paths.append(path)
            self.paths.sort(key=self._compute_merit, reverse=True)

    def improve_from(self, theta: np.ndarray) -> State:
        """Run a local search from the projection of `theta` onto the surface. Return the incumbent."""
        start = self.surface.restore(theta)
        if start is not None:
            self.search_from(start)
        return self.best.iterate.state

    def list_other_optima(self) -> tuple[Iteration, ...]:
        """Return the last iteration of each search that found a lower local maximum, best first."""
        distinct = [self.best.history[-1]]
        for path in self.paths[1:]:
            last = path.history[-1]
            min_difference = min(abs(last.loglik - optimum.loglik) for optimum in distinct)
            if (
                path.iterate.is_local_maximum
                and min_difference > DISTINCT_OPTIMUM_TOLERANCE + ROUNDOFF_FACTOR * self.roundoff_error
            ):
                distinct.append(last)
        return tuple(distinct[1:])

    def _compute_merit(self, path: SearchPath) -> float:
        """Return the sort key: the DEL, with ties broken in favour of a converged search."""
        if path.iterate.is_local_maximum:
            return path.iterate.state.value + LOGLIK_TOLERANCE + ROUNDOFF_FACTOR * self.roundoff_error
        return path.iterate.state.value

    def _run_local_search(self, start: np.ndarray) -> SearchPath | None:
        known = [path.iterate.state for path in self.paths if path.iterate.is_local_maximum]
        return run_local_search(self.task, self.surface, start, self.engine.solver, known)

    def _restart(self, stalled: SearchPath) -> SearchPath | None:
        """Restart a search that stalled far from the data, after a convex fit of the entries not in g."""
        convex_task = OptimizationProblem(
            self.task.likelihood, self.surface.fix_constrained_entries(stalled.iterate.state.theta)
        )
        try:
            fit = maximize_likelihood(convex_task, self.engine, RESTART_GAP)
        except SolverError:
            return stalled
        if fit.unbounded is not None:
            return stalled
        start = self.surface.restore(fit.state.theta)
        return stalled if start is None else self._run_local_search(start)


def _remove_separation(
    task: OptimizationProblem, hypothesis: Hypothesis, g: NonlinearConstraint
) -> tuple[OptimizationProblem, np.ndarray | None]:
    """Take the limit along each separating direction that does not change the entries of beta in g.

    Return the limiting task and those directions, or the same task and None if there are none.
    """
    likelihood = task.likelihood
    region = task.region
    size = len(g.symbols)
    matrix = np.vstack([hypothesis.equalities.matrix, np.eye(size)[g.columns]])
    unchanged = ConstraintRows(matrix, np.zeros(len(matrix)), ("",) * len(matrix))
    cone = LinearConstraints.from_rows(
        unchanged, ConstraintRows.make_empty(size), likelihood.coordinates.transform
    )
    limit = find_limit_problem(
        OptimizationProblem(likelihood, replace(cone, A_ineq=region.A_ineq, b_ineq=region.b_ineq))
    )
    if limit is None:
        return task, None
    limiting, directions = limit
    remaining = replace(
        region.fix_directions(directions), A_ineq=limiting.region.A_ineq, b_ineq=limiting.region.b_ineq
    )
    return OptimizationProblem(limiting.likelihood, remaining), directions


def _check_starts(starts: list[np.ndarray], surface: ConstraintSurface) -> None:
    if not starts:
        raise DRMError(
            f"The null hypothesis cannot be met: no beta satisfying {_format_equations(surface)} with "
            "its other constraints was found from any start.",
            remedy="Check its constants and signs.",
        )
    if not any(map(surface.is_regular, starts)):
        raise _make_rank_error(surface)


def _check_optimum(
    best: SurfaceIterate, task: OptimizationProblem, surface: ConstraintSurface, *, separated: bool
) -> None:
    """Raise unless `best` is a finite local maximum at which the Jacobian of g has full rank."""
    if not surface.is_regular(best.state.theta):
        raise _make_rank_error(surface)
    next_step = task.likelihood.reshape_by_population(
        best.directions @ (best.directions.T @ best.state.gradient)
    )
    max_change = (np.abs(next_step) @ task.likelihood.max_abs_points).max()
    if separated and not best.binding and max_change > DIVERGENCE_THRESHOLD:
        raise SolverError(
            f"The samples are separated even under {_format_equations(surface)}, and a supremum along a "
            "curved null cannot be certified.",
            remedy="Use a linear hypothesis or a shorter basis.",
        )
    if not best.is_local_maximum:
        raise SolverError(
            f"Sequential linearization did not converge for {_format_equations(surface)} (KKT residual "
            f"{best.kkt_residual:.1e}), so no answer is returned.",
            remedy="Check the units of its constants, or write it in a smoother form.",
        )


def _make_rank_error(surface: ConstraintSurface) -> DRMError:
    return DRMError(
        f"The Jacobian of {_format_equations(surface)} loses rank, or does not exist, at the solution. "
        "The statistic is then not chi-square (the paper's Theorem 1 does not apply).",
        remedy="State the null with independent, smooth equations: beta[1, 0] == 0 in place of "
        "beta[1, 0]**2 == 0.",
    )


def _format_equations(surface: ConstraintSurface) -> str:
    """Return the equations as the user wrote them, for a message."""
    return format_list(repr(name) for name in dict.fromkeys(surface.g.names))
