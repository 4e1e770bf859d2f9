"""The conic engines: solve the problem of likelihood/formulation.py, then apply iterative refinement.

The first solve is not accurate enough, for two reasons. The engine "conic" solves on quadrature nodes in
place of the data, and any conic solver stops at its own tolerance. Iterative refinement corrects both, as it
does for a linear system. Each iteration has three steps.

1. Compute the gradient g of the DEL at the current theta, on the full data.
2. Solve the problem on the nodes again, with its linear term S chosen so that its gradient at theta is c g.
   The factor c >= 1 is the *magnification*. It makes the step long enough for the solver to resolve.
3. Divide the solver's step by c, which divides the solver's error too, and take that step.

A theta with g = 0 is a fixed point, so the iteration converges to the maximiser on the full data, however
coarse the nodes are. A linear change of variable gives the nodes the Hessian of the full data, so that few
iterations are needed. If they stall, the engine tries more nodes, and then the problem of recentred.py.

The conic solver computes every step, except in directions in which the DEL is linear. The stopping rule is in
solving/acceptance.py.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.dual import Likelihood
from drmcvx.likelihood.formulation import (
    Input,
    build_constraints,
    build_dual_problem,
    build_linear_constraints,
)
from drmcvx.likelihood.hessian import has_full_rank
from drmcvx.likelihood.linear_constraints import MAX_ACTIVE_SLACK, LinearConstraints
from drmcvx.likelihood.measure import (
    assemble_negative_hessian,
    compute_pair_moments,
    compute_point_products,
    log_softmax,
)
from drmcvx.solving.conic import compression
from drmcvx.solving.conic.compiled import CompiledProblem, ConicProblem
from drmcvx.solving.conic.compression import Nodes
from drmcvx.solving.conic.recentred import RecentredLikelihood
from drmcvx.solving.conic.solver import CENTRAL_PATH_TUNING, ROBUST_TUNING, Settings, Solver
from drmcvx.solving.problem import Iterate, OptimizationProblem
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.linear_algebra import eigh
from drmcvx.utils.messages import format_option

# The nodes.
_MIN_NODE_COUNT = 20  # One Gauss rule of this order often gives full accuracy on smooth data.
_NODES_PER_TERM = 5  # A longer basis, or data with more columns, needs more nodes.
_LARGE_ROW_COUNT = 100_000  # With more rows, a pass over the data costs more than a solve on twice the nodes.
_EXPENSIVE_PASS_OPERATIONS = 4e7  # At this value of n (d + 1)^2, a pass costs as much as ten solves.
_NODE_GROWTH_FACTOR = 4  # The ratio of the node counts of consecutive levels.
_MIN_OFFSET = -30.0  # The solver cannot resolve a smaller log probability.
_MAX_HESSIAN_RATIO = 1e4  # Nodes whose Hessian is wrong by this factor in some direction are unusable.

# Refinement. The Newton decrement is the squared distance to the maximiser, in standard errors.
_RESOLVABLE_STEP = 3e-5  # A step in theta that the solver resolves, and over which the Hessian is constant.
_MIN_DECREMENT = 1e-24  # This keeps the magnification finite at the maximiser itself.
_MAX_MAGNIFIED_SLACK = 1e3  # A constraint with this slack is inactive, and more would harm the scaling.
_MIN_DECREMENT_REDUCTION = 4  # Refinement has stalled if it divides the decrement by less.

# Refinement with the recentred problem.
_MIN_STEP_LENGTH = 3e-3  # In standard errors. The solver does not resolve a shorter step.
_MAX_STEP_LENGTH = 3.0  # In standard errors. For a longer step the problem is often unbounded.
_BACKTRACKING_FACTOR = 0.3  # Each failure multiplies the step length by this.
_MIN_RECENTRED_DECREMENT_REDUCTION = 10  # An iteration fails unless it achieves this or increases the value.
_FAILURES_BEFORE_MORE_DATA = 2  # Shorter steps cost less than more data, so they are tried first.
_MAX_FAILURES = 9  # By then the step has its minimum length, and the solver has tried all its settings.
_MAX_RECENTRED_ITERATIONS = 200  # A guard: acceptance or the failures end the iteration much earlier.


class ConicEngine:
    """The engine "conic" or, if not `compress`, the engine "conic-full", which solves on all the data."""

    separation_check_iteration = 2  # One more solve costs about as much as a check for separation.

    def __init__(self, likelihood: Likelihood, compress: bool, solver: str | None) -> None:
        if not compress:
            check_cone_count(likelihood.n * likelihood.population_count)
        self.likelihood = likelihood
        self.compress = compress
        self.solver = Solver(solver)
        self._nodes: dict[int, Nodes] = {}

    def generate_iterates(self, problem: OptimizationProblem) -> Iterator[Iterate]:
        """Yield improving iterates, until the caller stops or every method has stalled."""
        likelihood = problem.likelihood
        is_separated = likelihood.term_mask is not None  # The problem is then the limit of the DEL.
        is_zero_feasible = not problem.region.project(np.zeros(likelihood.parameter_count)).any()
        current = None
        if is_separated or is_zero_feasible:
            current = problem.certify_initial_point()
            yield current

        for level, tuning in enumerate(self._select_tunings(is_separated)):
            if is_separated:
                compressed = CompressedLikelihood(likelihood, self._compute_nodes(likelihood, level))
            else:
                compressed = self.get_compressed_likelihood(level)
            if not is_separated and not _is_near_maximum(current):
                iterate = self._solve_directly(problem, compressed, tuning)
                if iterate is not None and _is_no_worse(iterate, current):
                    current = iterate
                    yield current
            if current is not None:
                current = yield from self._refine(problem, compressed, current, tuning)

        yield from self._refine_recentred(problem, current or problem.certify_initial_point())

    def get_compressed_likelihood(self, level: int) -> CompressedLikelihood:
        """Return the DEL on the nodes of `level`, from 0 for the coarsest. All hypotheses share the nodes."""
        if level not in self._nodes:
            self._nodes[level] = self._compute_nodes(self.likelihood, level)
        return CompressedLikelihood(self.likelihood, self._nodes[level])

    def _compute_nodes(self, likelihood: Likelihood, level: int) -> Nodes:
        if not self.compress:
            return compression.get_uncompressed_nodes(likelihood)
        min_node_count = _MIN_NODE_COUNT if likelihood.n < _LARGE_ROW_COUNT else 2 * _MIN_NODE_COUNT
        node_count = max(min_node_count, _NODES_PER_TERM * likelihood.column_count * likelihood.x.ndim)
        if _has_expensive_passes(likelihood):
            node_count *= 2
        return compression.compress(likelihood, node_count * _NODE_GROWTH_FACTOR**level)

    def _select_tunings(self, is_separated: bool) -> list[Settings]:
        """Return the solver's tuning for each level of nodes. The fast one is tried on easy problems."""
        if not self.compress:
            return [ROBUST_TUNING]
        if is_separated:
            return [ROBUST_TUNING, ROBUST_TUNING]
        return [CENTRAL_PATH_TUNING, ROBUST_TUNING]

    def _format_source(self, node_count: int, is_exact: bool) -> str:
        """Return the description of a solve that the summary shows."""
        data = "the full data" if is_exact else f"{node_count} nodes"
        return f"{self.solver.name} on {data}"

    def _solve_directly(
        self, problem: OptimizationProblem, compressed: CompressedLikelihood, tuning: Settings
    ) -> Iterate | None:
        """Solve the unmodified problem: with the data's own S, the optimal step from zero is theta."""
        zero = np.zeros(problem.likelihood.parameter_count)
        sums = problem.likelihood.sums[1:].ravel()
        theta = compressed.solve_for_step(zero, sums, problem.region, self.solver, tuning)
        if theta is None:
            return None
        if self.compress and _has_expensive_passes(problem.likelihood) and not len(problem.region.b_ineq):
            theta = self._refine_on_nodes(problem, compressed, theta, tuning)
        return problem.certify_point(
            theta, self._format_source(len(compressed.nodes), compressed.nodes.exact)
        )

    def _refine_on_nodes(
        self,
        problem: OptimizationProblem,
        compressed: CompressedLikelihood,
        theta: np.ndarray,
        tuning: Settings,
    ) -> np.ndarray:
        """Refine once with the nodes' own gradient, which needs no pass over the data."""
        region = problem.region
        fitted_sums = compressed.compute_fitted_sums(theta)
        gradient = region.null_space @ (
            region.null_space.T @ (problem.likelihood.sums[1:].ravel() - fitted_sums)
        )
        estimated_length = float(np.linalg.norm(gradient)) / problem.likelihood.total_weight
        if not 0 < estimated_length < _RESOLVABLE_STEP:
            return theta
        magnification = _RESOLVABLE_STEP / estimated_length
        sums = fitted_sums + magnification * gradient
        step_region = LinearConstraints(region.A_eq, np.zeros_like(region.b_eq), region.A_ineq, region.b_ineq)
        step = compressed.solve_for_step(theta, sums, step_region, self.solver, tuning)
        return theta if step is None else theta + step / magnification

    def _refine(
        self,
        problem: OptimizationProblem,
        compressed: CompressedLikelihood,
        current: Iterate,
        tuning: Settings,
    ) -> Generator[Iterate, None, Iterate]:
        """Yield the iterates of refinement until it stalls, and return the last."""
        while has_full_rank(
            current.inverse_hessian_sqrt, problem.region.null_space
        ):  # The nodes cannot match a singular Hessian.
            preconditioner = compressed.compute_preconditioner(
                current.state.theta, current.inverse_hessian_sqrt
            )
            if preconditioner is None:
                break
            iterate = self._refine_once(problem, compressed, current, preconditioner, tuning)
            is_converging = False
            if iterate is not None:
                is_converging = _reduces_decrement(current, iterate, _MIN_DECREMENT_REDUCTION)
                current = iterate
                yield current
            if not is_converging:
                if tuning is ROBUST_TUNING:
                    break
                tuning = ROBUST_TUNING
        return current

    def _refine_once(
        self,
        problem: OptimizationProblem,
        compressed: CompressedLikelihood,
        current: Iterate,
        preconditioner: np.ndarray,  # Maps a step on the nodes to a step in theta.
        tuning: Settings,
    ) -> Iterate | None:
        """Return the next iterate of refinement, or None if the solver or the step fails."""
        theta = current.state.theta
        region = problem.region
        distance = math.sqrt(max(current.certificate.decrement, _MIN_DECREMENT))
        resolvable_distance = _RESOLVABLE_STEP * math.sqrt(problem.likelihood.total_weight)
        magnification = max(1.0, resolvable_distance / distance)

        gradient = _magnify_gradient(problem, current, magnification)
        sums = compressed.compute_fitted_sums(theta) + gradient @ preconditioner
        slack = np.maximum(region.compute_slack(theta), 0.0)
        magnified_slack = np.minimum(magnification * slack, np.maximum(slack, _MAX_MAGNIFIED_SLACK))
        step_region = LinearConstraints(
            region.A_eq, np.zeros_like(region.b_eq), region.A_ineq @ preconditioner, -magnified_slack
        )

        step = compressed.solve_for_step(theta, sums, step_region, self.solver, tuning)
        if step is None:
            return None
        source = self._format_source(len(compressed.nodes), compressed.nodes.exact)
        return problem.apply_step(current, preconditioner @ step / magnification, source)

    def _refine_recentred(self, problem: OptimizationProblem, current: Iterate) -> Iterator[Iterate]:
        """Yield the iterates of refinement with the recentred problem, until too many fail in a row."""
        failure_count = 0
        for _ in range(_MAX_RECENTRED_ITERATIONS):
            iterate = _search_singular_directions(problem, current)
            if iterate is not None:
                current = iterate
                failure_count = 0
                yield current
            if not current.inverse_hessian_sqrt.size or failure_count > _MAX_FAILURES:
                return
            iterate = self._refine_recentred_once(problem, current, failure_count)
            if iterate is None:
                failure_count += 1
                continue
            yield iterate
            is_converging = _reduces_decrement(current, iterate, _MIN_RECENTRED_DECREMENT_REDUCTION)
            failure_count = 0 if is_converging or _increases_value(current, iterate) else failure_count + 1
            current = iterate

    def _refine_recentred_once(
        self, problem: OptimizationProblem, current: Iterate, failure_count: int
    ) -> Iterate | None:
        """Solve the recentred problem once. After failures it takes shorter steps, and then more data."""
        inverse_hessian_sqrt = current.inverse_hessian_sqrt
        decrement = current.certificate.decrement
        attempt = max(failure_count - _FAILURES_BEFORE_MORE_DATA, 0)
        recentred = RecentredLikelihood(
            problem.likelihood, current.state.theta, inverse_hessian_sqrt, attempt, decrement
        )

        # Far from the maximum the magnification is below 1, so the problem is solved for a partial step.
        distance = math.sqrt(decrement + _MIN_DECREMENT)
        length = (
            min(distance * recentred.solution_scale, _MAX_STEP_LENGTH) * _BACKTRACKING_FACTOR**failure_count
        )
        magnification = max(length, _MIN_STEP_LENGTH) / distance

        gradient = _magnify_gradient(problem, current, magnification) @ inverse_hessian_sqrt
        step = recentred.solve_for_step(
            gradient, problem.region, self.solver, magnification=magnification, attempt=attempt
        )
        if step is None:
            return None
        source = self._format_source(recentred.row_count, recentred.is_exact)
        return problem.apply_step(current, inverse_hessian_sqrt @ step / magnification, source)


def _search_singular_directions(problem: OptimizationProblem, current: Iterate) -> Iterate | None:
    """Take a gradient step in the directions in which the Hessian is singular, if that increases the DEL.

    The DEL is linear there until an observation's most probable population changes. The recentred problem
    omits those directions, so a line search finds that point.
    """
    null_space = problem.region.null_space
    if has_full_rank(current.inverse_hessian_sqrt, null_space):
        return None
    range_basis = current.inverse_hessian_sqrt / np.linalg.norm(current.inverse_hessian_sqrt, axis=0)
    gradient = null_space @ (null_space.T @ current.state.gradient)
    step = gradient - range_basis @ (range_basis.T @ gradient)
    iterate = problem.apply_step(current, step, current.source)
    return iterate if iterate is not None and _increases_value(current, iterate) else None


def _has_expensive_passes(likelihood: Likelihood) -> bool:
    return likelihood.n * likelihood.column_count**2 >= _EXPENSIVE_PASS_OPERATIONS


def _is_near_maximum(iterate: Iterate | None) -> bool:
    """Return whether `iterate` is nonzero, and within one standard error of the maximiser."""
    if iterate is None:
        return False
    return iterate.certificate.decrement <= 1 and bool(iterate.state.theta.any())


def _is_no_worse(iterate: Iterate, previous: Iterate | None) -> bool:
    return previous is None or iterate.state.value > previous.state.value - iterate.state.roundoff_error


def _increases_value(previous: Iterate, iterate: Iterate) -> bool:
    return iterate.state.value > previous.state.value + previous.state.roundoff_error


def _reduces_decrement(previous: Iterate, iterate: Iterate, factor: float) -> bool:
    return iterate.certificate.decrement < previous.certificate.decrement / factor


def _magnify_gradient(problem: OptimizationProblem, iterate: Iterate, magnification: float) -> np.ndarray:
    """Return the gradient, magnified except for the part that the active inequality constraints balance.

    With active rows G and multipliers mu, the gradient of the Lagrangian is g + G' mu. The rest, -G' mu, does
    not vanish at the maximum, and would dominate the problem if it were magnified.
    """
    is_active = problem.region.compute_slack(iterate.state.theta) <= MAX_ACTIVE_SLACK
    constraint_gradient = problem.region.A_ineq.T @ np.where(is_active, iterate.multipliers, 0.0)
    return magnification * iterate.state.gradient + max(magnification - 1, 0) * constraint_gradient


@dataclass(frozen=True, eq=False)
class CompressedLikelihood:
    """The DEL with its sum over the observations replaced by a sum over `nodes`."""

    likelihood: Likelihood
    nodes: Nodes

    def _compute_offsets(self, theta: np.ndarray) -> np.ndarray:
        """Return log P_ir at the nodes, with shape (m + 1, nodes), clipped from below to stay finite."""
        scores = self.likelihood.reshape_by_population(theta) @ self.nodes.points
        scores += self.likelihood.log_proportions[:, None]
        return np.maximum(log_softmax(np.where(self.nodes.term_mask, scores, -np.inf)), _MIN_OFFSET)

    def compute_fitted_sums(self, theta: np.ndarray) -> np.ndarray:
        """Return sum_i w_i P_ir Q_i, flat: the S for which the gradient on these nodes is zero at `theta`."""
        probabilities = np.exp(log_softmax(self._compute_offsets(theta)))
        sums = (probabilities * self.nodes.weights) @ self.nodes.points.T
        return sums[1:].ravel()

    def solve_for_step(
        self,
        theta: np.ndarray,
        sums: np.ndarray,
        step_region: LinearConstraints,
        solver: Solver,
        tuning: Settings,
    ) -> np.ndarray | None:
        """Return the optimal step from `theta` in `step_region` with S = `sums`, or None on failure."""
        mean_weight = self.nodes.weights.mean()  # Clarabel is most accurate with weights of about 1.
        data = {
            "sums": sums.reshape(-1, self.likelihood.column_count) / mean_weight,
            "points": self.nodes.points,
            "weights": self.nodes.weights / mean_weight,
            "offsets": self._compute_offsets(theta),
            "A_eq": step_region.A_eq,
            "b_eq": step_region.b_eq,
            "A_ineq": step_region.A_ineq,
            "b_ineq": step_region.b_ineq,
        }
        return CompiledProblem(_build_step_problem, data, solver).solve(tuning=tuning)

    def compute_preconditioner(
        self, theta: np.ndarray, inverse_hessian_sqrt: np.ndarray
    ) -> np.ndarray | None:
        """Return a map from steps on the nodes to steps on the data, under which their Hessians agree.

        The data's negative Hessian is the identity in the coordinates of `inverse_hessian_sqrt`, W. If that
        of the nodes is M there, the map is W M^(1/2) W^+. None means that M is too far from the identity.
        """
        W = inverse_hessian_sqrt
        probabilities = np.exp(self._compute_offsets(theta))
        moments = compute_pair_moments(
            probabilities, compute_point_products(self.nodes.points), self.nodes.weights
        )
        negative_hessian = assemble_negative_hessian(
            moments, self.likelihood.population_count, self.likelihood.column_count
        )
        eigenvalues, eigenvectors = eigh(W.T @ negative_hessian @ W)
        if not 1 / _MAX_HESSIAN_RATIO < eigenvalues[0] <= eigenvalues[-1] < _MAX_HESSIAN_RATIO:
            return None
        pseudoinverse = (W / np.sum(W**2, axis=0)).T  # The columns of W are orthogonal.
        return W @ (eigenvectors * np.sqrt(eigenvalues)) @ eigenvectors.T @ pseudoinverse


def _build_step_problem(
    *, sums: Input, points: Input, weights: Input, offsets: Input, **linear_constraints: Input
) -> ConicProblem:
    """Return the problem of formulation.py, with the step from the current theta as its variable."""
    step = cp.Variable(sums.shape)
    constraints = build_linear_constraints(step, **linear_constraints)
    problem = build_dual_problem(
        step, sums=sums, points=points, weights=weights, offsets=offsets, constraints=constraints
    )
    return ConicProblem(problem, step)


def build_full_problem(
    likelihood: Likelihood, theta: cp.Variable, region: LinearConstraints, hypothesis: Hypothesis
) -> cp.Problem:
    """Return the problem on the full data, with no parameters or scaling, for a user to read or extend."""
    if hypothesis.nonlinear is not None:
        raise DRMError(
            "A nonlinear equality is not convex, so no one cvxpy problem states it.",
            remedy="Use model.fit.",
        )
    check_cone_count(likelihood.n * likelihood.population_count)
    data = compression.get_uncompressed_nodes(likelihood)
    return build_dual_problem(
        theta,
        sums=likelihood.sums[1:],
        points=data.points,
        weights=data.weights,
        offsets=np.outer(likelihood.log_proportions, np.ones(len(data))),
        constraints=build_constraints(theta, region, hypothesis, likelihood.coordinates.transform),
    )


def check_cone_count(cone_count: int) -> None:
    """Raise a `DRMError` if a problem has too many exponential cones: one for each point and population."""
    if cone_count > limits.CONES:
        raise DRMError(
            f"The uncompressed problem has {cone_count:,} exponential cones "
            f"and the limit is {limits.CONES:,}.",
            remedy="Use the default engine, "
            + format_option("engine", "conic")
            + ", which compresses the data and certifies the same answer.",
        )
