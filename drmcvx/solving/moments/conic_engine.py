"""The conic engines for moment constraints: solve the relaxation on compressed nodes, and refine.

Refinement works as in solving/conic/engine.py. Each iteration shifts S and the right-hand sides, until the
Lagrangian on the nodes has c times the gradient of that on the full data. It solves that problem, and divides
the step by the scale factor c. This corrects the error of compression, and divides the solver's own. Both
theta and the multipliers come from the conic solver alone.
"""

import math
from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from drmcvx.likelihood.formulation import Input
from drmcvx.likelihood.mass_formulation import build_moment_constraints
from drmcvx.likelihood.mass_program import MomentProgram, Nodes
from drmcvx.solving.conic.compiled import CompiledProblem, ConicProblem
from drmcvx.solving.conic.engine import check_cone_count
from drmcvx.solving.conic.solver import ROBUST_TUNING, Solver
from drmcvx.solving.moments.lagrangian import LagrangianState, compute_tilts, evaluate_lagrangian
from drmcvx.solving.moments.support import compress_nodes

NODE_BUDGETS = (22, 100, 400)  # The nodes at each level. Each has about four times as many as the one before.
NODE_MULTIPLE = 8  # Nodes come in multiples of this, so that few shapes need compiling.
MAX_ATTEMPTS = 4  # Slow iterations per level: one fast tuning, and the solver's three settings.
MIN_DECREMENT_REDUCTION = 4  # An iteration that reduces the decrement by a smaller factor is slow.
TARGET_STEP_SIZE = 1e-3  # A change in a moment that the solver resolves, and is almost linear.
MIN_DECREMENT = 1e-24  # This keeps the scale factor finite at the solution.
MAX_SLACK = 10.0  # An inequality with this much slack cannot bind, and more would spoil the scaling.
INACTIVE_MULTIPLIER_RATIO = 1e-6  # An interior-point solver's residual multiplier per unit of slack.


class MomentConicEngine:
    """The engine "conic" or, if not `compress`, the engine "conic-full", which solves on all the values."""

    def __init__(self, compress: bool, solver: str | None) -> None:
        self.compress = compress
        self.solver = Solver(solver)
        self.source = self.solver.name

    def generate_iterates(self, start: LagrangianState) -> Iterator[LagrangianState]:
        """Yield refined iterates. After slow ones, try other solver settings, and then more nodes."""
        program = start.program
        current = start
        best_decrement = math.inf
        for nodes in self._iter_node_levels(program):
            problem = _compile_relaxation(program, nodes, self.solver)
            data = "the full data" if len(nodes) == len(program.values) else f"{len(nodes)} nodes"
            self.source = f"{self.solver.name} on {data}"
            attempt = 0
            while attempt < MAX_ATTEMPTS:
                next_iterate = _refine_iterate(problem, nodes, current, attempt)
                if next_iterate is None:
                    attempt += 1
                    continue
                yield next_iterate
                decrement = next_iterate.relaxed_step.decrement
                if not decrement < best_decrement / MIN_DECREMENT_REDUCTION:
                    attempt += 1
                if decrement < best_decrement:
                    current = next_iterate
                    best_decrement = decrement

    def _iter_node_levels(self, program: MomentProgram) -> Iterator[Nodes]:
        """Yield successively finer nodes, and stop early if they reach the program's own."""
        if not self.compress:
            check_cone_count(len(program.values) * program.population_count)
            yield program.nodes
            return
        for budget in NODE_BUDGETS:
            nodes = compress_nodes(program, budget)
            yield nodes
            if nodes is program.nodes:
                return


def _refine_iterate(
    problem: CompiledProblem, nodes: Nodes, point: LagrangianState, attempt: int
) -> LagrangianState | None:
    """Return the iterate after one refinement of `point`, or None on failure."""
    program = point.program
    n = program.total_weight
    on_nodes = evaluate_lagrangian(program, point.theta, point.multipliers, nodes)
    if on_nodes is None:
        return None
    decrement = max(point.exact_step.decrement, MIN_DECREMENT)
    scale_factor = max(1.0, TARGET_STEP_SIZE * math.sqrt(n / decrement))

    slack = scale_factor * point.slack / n
    capped = np.minimum(slack, np.maximum(slack / scale_factor, MAX_SLACK))
    slack = np.where(program.is_inequality, capped, slack)
    sums = program.sums + program.null_space @ (scale_factor * point.gradient - on_nodes.gradient)
    shifted = {"sums": sums * len(nodes) / n, "rhs": program.rhs + slack - on_nodes.slack / n}
    if attempt == 0:
        solution = problem.solve_with_multipliers(shifted, tuning=ROBUST_TUNING)
    else:
        solution = problem.solve_with_multipliers(shifted, tuning=None, attempt=attempt - 1)
    if solution is None:
        return None

    proposed = solution.multipliers[: len(program.rhs)] / len(nodes)
    multipliers = point.multipliers + (proposed - point.multipliers) / scale_factor
    inactive = program.is_inequality & (proposed < INACTIVE_MULTIPLIER_RATIO * slack)
    multipliers[inactive] = 0.0
    step = program.null_space @ (program.null_space.T @ (solution.primal - point.theta)) / scale_factor
    return evaluate_lagrangian(program, point.theta + step, program.shift_into_cone(multipliers))


def _compile_relaxation(program: MomentProgram, nodes: Nodes, solver: Solver) -> CompiledProblem:
    """Return the relaxation on `nodes`, with S and the right-hand sides as parameters.

    The objective is scaled so that a typical node weighs about 1, where Clarabel does best.
    """
    # Some nodes are split in two, to bring their number up to a multiple.
    node_count = math.ceil(len(nodes) / NODE_MULTIPLE) * NODE_MULTIPLE
    node_indices = np.arange(node_count) % len(nodes)
    proportions = (nodes.weights / np.bincount(node_indices))[node_indices] / program.total_weight

    # A mass that separation excludes has zero weight, and its exponent is kept near zero.
    term_mask = (
        np.ones((program.population_count, len(nodes)), dtype=bool)
        if nodes.term_mask is None
        else nodes.term_mask
    )
    offsets = np.where(term_mask, 0.0, -compute_tilts(program.origin, nodes.points))
    rays = np.vstack(program.rays)
    heights = np.where(
        term_mask[program.ray_populations], np.maximum(rays @ nodes.evaluate_features(program.cuts), 0.0), 0.0
    )

    data = {
        "points": nodes.points[:, node_indices],
        "weights": proportions * len(nodes),
        "offsets": offsets[:, node_indices],
        "heights": heights[:, node_indices] * proportions,
        "rays": rays,
        "matrix": program.matrix,
        "slopes": program.theta_matrix,
        "fixed": program.A_eq,
        "targets": program.b_eq,
    }
    return CompiledProblem(
        _build_relaxation,
        data,
        solver,
        varying={"sums": program.sums.shape, "rhs": program.rhs.shape},
        structure=(tuple(program.ray_populations.tolist()), program.equality_count),
    )


def _build_relaxation(
    ray_owners: tuple[int, ...],
    equalities: int,
    *,
    points: Input,  # (d + 1, nodes)
    weights: Input,  # (nodes,)
    offsets: Input,  # (m + 1, nodes)
    heights: Input,  # (rays, nodes): w_i phi(x_i) / n
    rays: Input,  # (rays, moments)
    sums: Input,  # This and the rest are as in a Program.
    matrix: Input,
    slopes: Input,
    rhs: Input,
    fixed: Input,
    targets: Input,
) -> ConicProblem:
    """State the problem of likelihood/mass_formulation.py, with both sides of each link exponentiated.

    Its shape then does not depend on where a ray vanishes, so cvxpy can compile it once for all data.
    """
    m = offsets.shape[0] - 1
    theta = cp.Variable((m, points.shape[0]))
    u = cp.Variable(weights.shape)
    moments = cp.Variable(rays.shape[1])
    ratios = cp.Variable(offsets.shape)  # Upper bounds on exp(u_i + theta_r' Q_i).

    exponents = cp.vstack([u, *(u + theta[r] @ points for r in range(m))]) + offsets
    expectations = cp.sum(cp.multiply(heights, ratios[list(ray_owners)]), axis=1)
    links = [cp.exp(exponents) <= ratios, expectations <= rays @ moments]

    flat = cp.vec(theta, order="C")
    hypothesis = build_moment_constraints(
        matrix @ moments + slopes @ flat - rhs, equalities, flat, fixed, targets
    )
    problem = cp.Problem(cp.Maximize(weights @ u + sums @ flat), hypothesis + links)
    return ConicProblem(problem, theta, hypothesis)
