"""Fits under convex constraints that are not linear.

The constraints enter the conic problem unchanged, and the solver proposes a point. To certify it, they are
replaced by their tangent planes near that point. The planes form a polyhedral outer approximation of the
feasible set, so a bound on the DEL over the polyhedron bounds the true maximum. The gap then has three parts:

- the usual gap over the polyhedron, from likelihood/certificate.py;
- an allowance for the error in the planes' normals, which come from numerical differentiation;
- an allowance for a slightly infeasible point, whose value is too high.

The planes and the test of feasibility come from the constraints' values, and never from the solver. If no
proposal is accepted, Kelley's cutting-plane method is the fallback: maximise over the polyhedron, add the
planes at that solution, and repeat.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np

from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.likelihood.coordinates import map_rows_to_theta
from drmcvx.likelihood.formulation import build_constraints, build_dual_problem
from drmcvx.likelihood.hessian import compute_newton_step
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.likelihood.tolerances import TINY, is_within_tolerance
from drmcvx.solving.acceptance import make_solution, maximize_likelihood
from drmcvx.solving.conic.engine import ConicEngine
from drmcvx.solving.problem import Iterate, OptimizationProblem, Solution
from drmcvx.solving.separation import find_limit_problem
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.messages import format_option

logger = logging.getLogger(__name__)

_MAX_INFEASIBILITY = 1e-9  # The largest distance from the feasible set to accept, in working coordinates.
_TARGET_DECREMENT_ON_PLANES = 1e-11  # Below this Newton decrement, more planes would not reduce the gap.
_PROBE_LENGTH = 1e-5  # Enough to leave a vertex, and about the length of the perturbation at a kink.
_MIN_FEASIBLE_ASCENT_RATIO = 10  # An increase this many times what infeasibility explains is feasible.
_NODE_LEVEL_COUNT = 2  # The levels of nodes to try. After them, cutting planes are more reliable.
_SOLVER_ATTEMPTS = (0, 0, 0, 1)  # At each level: three solves with the tightest settings, and a cautious one.
_COARSE_PROPOSAL_COUNT = 2  # Later proposals have the solver's full accuracy, so a failure needs more planes.
_MAX_USEFUL_GAP = 1e-3  # A fit with a smaller gap still gives a statistic to two decimals.
_MAX_CUTTING_PLANE_ITERATIONS = 100  # Kelley's method converges slowly, and each iteration is a whole fit.


def maximize_convex(
    problem: OptimizationProblem, hypothesis: Hypothesis, engine: ConicEngine, tol: float
) -> Solution:
    """Return the certified maximum under `hypothesis`. `problem` holds its linear constraints."""
    polyhedron = OuterApproximation(problem, hypothesis)
    source = f"{engine.solver.name}, with tangent planes"
    best: Solution | None = None
    theta = None
    for index, theta in enumerate(_generate_proposals(problem, hypothesis, engine)):
        iterate = polyhedron.certify_point(theta, source, is_exhaustive=index >= _COARSE_PROPOSAL_COUNT)
        if not iterate.certificate.is_interior and find_limit_problem(polyhedron.problem) is not None:
            continue  # The samples are separated, and the DEL has no maximiser over these planes.
        relaxed = make_solution(polyhedron.problem, iterate)
        solution = polyhedron.certify_solution(relaxed, polyhedron.compute_allowance(iterate), tol)
        if solution is None:
            if best is not None:
                break
            continue
        has_stalled = best is not None and solution.gap > best.gap / 2
        if best is None or solution.gap < best.gap:
            best = solution
        if has_stalled or iterate.certificate.decrement < _TARGET_DECREMENT_ON_PLANES:
            break
    if best is not None:
        return best
    return _run_cutting_planes(polyhedron, engine, tol, theta)


def _generate_proposals(
    problem: OptimizationProblem, hypothesis: Hypothesis, engine: ConicEngine
) -> Iterator[np.ndarray]:
    """Yield the solver's solutions under the constraints as given.

    After each solution, S is shifted so that the nodes have the gradient of the full data there.
    """
    likelihood = problem.likelihood
    shape = likelihood.sums[1:].shape
    for level in range(_NODE_LEVEL_COUNT):
        compressed = engine.get_compressed_likelihood(level)
        nodes = compressed.nodes
        mean_weight = nodes.weights.mean()  # Clarabel is most accurate with weights of about 1.
        theta = cp.Variable(shape)  # A new variable, as cvxpy cannot compile cvar once one has a value.
        scaled_sums = cp.Parameter(shape)
        conic_problem = build_dual_problem(
            theta,
            sums=scaled_sums,
            points=nodes.points,
            weights=nodes.weights / mean_weight,
            offsets=np.outer(likelihood.log_proportions, np.ones(len(nodes))),
            constraints=build_constraints(
                theta, problem.region, hypothesis, likelihood.coordinates.transform
            ),
        )

        sums = likelihood.sums[1:].ravel()
        for attempt in _SOLVER_ATTEMPTS:
            scaled_sums.value = sums.reshape(shape) / mean_weight
            proposal = engine.solver.solve(conic_problem, theta, attempt=attempt)
            if conic_problem.status == cp.INFEASIBLE:
                names = format_list(repr(constraint.name) for constraint in hypothesis.convex)
                raise DRMError(
                    f"The constraints cannot be met: no beta satisfies {names} and the others.",
                    remedy="Relax one.",
                )
            if proposal is not None:
                yield proposal
                sums = compressed.compute_fitted_sums(proposal) + likelihood.evaluate(proposal).gradient


def _run_cutting_planes(
    polyhedron: OuterApproximation, engine: ConicEngine, tol: float, theta: np.ndarray | None
) -> Solution:
    """Run Kelley's method from `theta`. Each linearly constrained fit gets half of the tolerance."""
    stall_window = (
        polyhedron.problem.likelihood.parameter_count
    )  # A finite gap must halve in this many iterations.
    gaps = [math.inf] * stall_window
    for _ in range(_MAX_CUTTING_PLANE_ITERATIONS):
        try:
            relaxed = maximize_likelihood(replace(polyhedron.problem, initial_theta=theta), engine, tol / 2)
        except SolverError:
            if polyhedron.min_gap < _MAX_USEFUL_GAP:
                break
            raise
        if relaxed.unbounded is not None:
            raise SolverError(
                "The samples are separated along a direction that the constraints do not bound, so the "
                "likelihood has no maximum, and under nonlinear constraints its limit cannot be certified.",
                remedy="Bound every beta, or use linear constraints.",
            )
        theta = relaxed.state.theta
        allowance = polyhedron.compute_allowance(polyhedron.problem.certify_point(theta, relaxed.source))
        polyhedron.add_planes(theta)
        solution = polyhedron.certify_solution(relaxed, allowance, tol)
        if solution is not None:
            return solution
        gaps.append(polyhedron.min_gap)
        if math.isfinite(gaps[-stall_window]) and not gaps[-1] < gaps[-stall_window] / 2:
            break
    raise _make_convergence_error(tol, polyhedron.min_gap)


def _make_convergence_error(tol: float, min_gap: float) -> SolverError:
    cause = "No answer under these convex constraints passed the certificate (" + format_option("tol", tol)
    if not min_gap < _MAX_USEFUL_GAP:
        return SolverError(
            cause + "), so none is returned.",
            remedy="Give the set an interior (write equalities with ==), or try a larger "
            + format_option("tol")
            + ".",
        )
    attainable_tol = float(f"1e{math.ceil(math.log10(2 * min_gap))}")
    return SolverError(
        cause + f"; the smallest gap reached was {min_gap:.1e}), so none is returned. A feasible set that is "
        "very small or thin, or very far from the data, limits the solver's accuracy.",
        remedy="To accept that gap, give " + format_option("tol", attainable_tol) + ".",
    )


class OuterApproximation:
    """A polyhedron that contains the feasible set. Each point that it certifies adds tangent planes.

    Attributes
    ----------
    problem
        The maximisation of the DEL over the current polyhedron.
    min_gap
        The smallest gap over the true feasible set of any feasible point so far.
    inequalities
        The hypothesis's linear inequality constraints, followed by the tangent planes, as rows in beta.
    normal_errors, tangent_points
        For each row, a bound on the error of each entry, and the beta at which it was computed.
    """

    def __init__(self, problem: OptimizationProblem, hypothesis: Hypothesis) -> None:
        self.problem = problem
        self.min_gap = math.inf
        self.hypothesis = hypothesis
        self.transform = problem.likelihood.coordinates.transform
        beta_size = hypothesis.equalities.matrix.shape[1]
        self.to_beta = map_rows_to_theta(np.eye(beta_size), self.transform)
        self.inequalities = hypothesis.inequalities
        self.normal_errors = np.zeros((len(self.inequalities), beta_size))
        self.tangent_points = np.zeros((len(self.inequalities), beta_size))
        self._gradient_norms = np.full(
            len(hypothesis.convex), TINY
        )  # The smallest of each one's last planes.

    def _compute_row_norms(self, rows: ConstraintRows) -> np.ndarray:
        """Return the norm of each row in working coordinates."""
        return np.linalg.norm(rows.matrix @ self.to_beta, axis=1)

    def add_planes(self, theta: np.ndarray, direction: np.ndarray | None = None) -> None:
        """Add each constraint's tangent planes at `theta` or, at a kink, slightly along `direction`."""
        beta_direction = 0.0 if direction is None else self.to_beta @ direction
        for index, constraint in enumerate(self.hypothesis.convex):
            for planes in constraint.iter_tangent_planes(self.to_beta @ theta, beta_direction):
                self._gradient_norms[index] = self._compute_row_norms(planes.rows).min()
                self.inequalities += planes.rows
                self.normal_errors = np.vstack([self.normal_errors, planes.gradient_error])
                points = np.broadcast_to(planes.point, planes.gradient_error.shape)
                self.tangent_points = np.vstack([self.tangent_points, points])
        region = LinearConstraints.from_rows(self.hypothesis.equalities, self.inequalities, self.transform)
        self.problem = replace(self.problem, region=region)

    def certify_point(self, theta: np.ndarray, source: str, *, is_exhaustive: bool = False) -> Iterate:
        """Add the planes at `theta`, and return it with its certificate over the polyhedron.

        At a vertex of the set, one plane is not enough. So planes are added along the ascent direction, until
        there is none, or `len(theta)` consecutive planes fail to halve the decrement. Unless `is_exhaustive`,
        it also stops if the ascent direction appears to be feasible.
        """
        self.add_planes(theta)
        iterate = self.problem.certify_point(theta, source)
        stall_window = len(theta)
        decrements = [math.inf] * stall_window
        while True:
            decrement = iterate.certificate.decrement
            has_stalled = not decrement < decrements[-stall_window] / 2
            decrements.append(decrement)
            direction = self._compute_ascent_direction(iterate)
            if has_stalled or decrement < _TARGET_DECREMENT_ON_PLANES:
                return iterate
            if not is_exhaustive and self._is_feasible_ascent(iterate, direction):
                return iterate
            self.add_planes(iterate.state.theta, direction)
            iterate = self.problem.certify_point(iterate.state.theta, source)

    def _compute_ascent_direction(self, iterate: Iterate) -> np.ndarray:
        """Return the constrained Newton step. It only selects planes, and never updates theta."""
        gradient = iterate.state.gradient + self.problem.region.A_ineq.T @ iterate.multipliers
        step, _ = compute_newton_step(gradient, iterate.inverse_hessian_sqrt)
        return step

    def _is_feasible_ascent(self, iterate: Iterate, direction: np.ndarray) -> bool:
        """Return whether `direction` increases the DEL within the set. More planes would then not help."""
        gradient = iterate.state.gradient
        probe = direction * min(1.0, _PROBE_LENGTH / (np.linalg.norm(direction) + TINY))
        probe_theta = iterate.state.theta + probe
        infeasible_increase = max(
            self._estimate_infeasibility(probe_theta) * np.linalg.norm(gradient),
            self._compute_violation_penalty(iterate, probe_theta),
        )
        return bool(gradient @ probe > _MIN_FEASIBLE_ASCENT_RATIO * infeasible_increase)

    def _estimate_infeasibility(self, theta: np.ndarray) -> float:
        """Return the distance from `theta`, near the last tangent point, to the set, to first order."""
        beta = self.to_beta @ theta
        violations = np.array([constraint.violation(beta) for constraint in self.hypothesis.convex])
        with np.errstate(over="ignore"):
            return float(np.nan_to_num(np.max(violations / self._gradient_norms), nan=np.inf))

    def compute_allowance(self, iterate: Iterate) -> float:
        """Return the increase of the gap from the worst errors in the normals, and from the violations.

        Those errors, times the multipliers, change the Lagrangian's gradient by at most e standard errors.
        That raises the decrement from s^2 to at most (s + e)^2. They also change each plane's slack.
        """
        beta = self.to_beta @ iterate.state.theta
        multipliers = iterate.multipliers / self._compute_row_norms(self.inequalities)  # For rows in beta.
        errors = self.normal_errors * multipliers[:, None]
        standard_errors = np.linalg.norm(self.to_beta @ iterate.inverse_hessian_sqrt, axis=1)
        gradient_error = errors.sum(axis=0) @ standard_errors
        distance = math.sqrt(iterate.certificate.decrement)

        slack_error = np.sum(errors * np.abs(beta - self.tangent_points))
        slack_error += self._compute_violation_penalty(iterate, iterate.state.theta)
        return float(gradient_error * (gradient_error + 2 * distance) + slack_error)

    def _compute_violation_penalty(self, iterate: Iterate, theta: np.ndarray) -> float:
        """Return the sum of each constraint's violation at `theta` times its multiplier at `iterate`."""
        multipliers = iterate.multipliers / self._compute_row_norms(self.inequalities)
        penalty = 0.0
        for constraint in self.hypothesis.convex:
            is_tangent = np.array([name == constraint.name for name in self.inequalities.names], dtype=bool)
            penalty += float(multipliers[is_tangent].sum()) * constraint.violation(self.to_beta @ theta)
        return penalty

    def certify_solution(self, relaxed: Solution, allowance: float, tol: float) -> Solution | None:
        """Return a solution over the polyhedron with its gap over the true set, or None if it is rejected."""
        state = relaxed.state
        infeasibility = self._estimate_infeasibility(state.theta)
        # The value of an infeasible point is too high, by its distance from the set times the gradient.
        gradient_norm = float(np.linalg.norm(self.problem.region.null_space.T @ state.gradient))
        gap = relaxed.gap + allowance + infeasibility * gradient_norm
        logger.debug(
            "%d tangent planes: loglik %.12g, gap %.1e, distance from the feasible set %.1e",
            len(self.inequalities) - len(self.hypothesis.inequalities),
            state.value,
            gap,
            infeasibility,
        )
        if not infeasibility < _MAX_INFEASIBILITY:
            return None
        self.min_gap = min(self.min_gap, gap)
        if is_within_tolerance(gap, tol, self.problem.likelihood.total_weight, state.roundoff_error):
            return replace(relaxed, gap=gap)
        return None
