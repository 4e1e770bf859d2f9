"""Selects the solver for a hypothesis on beta, by the types of its constraints.

Linear constraints go directly to an engine. Other convex constraints are replaced by tangent planes, and a
nonlinear equality is linearized, so both reduce to a sequence of problems with linear constraints.
"""

from typing import TYPE_CHECKING

from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.solving.acceptance import log_accepted_solution, maximize_likelihood
from drmcvx.solving.newton.engine import NewtonEngine
from drmcvx.solving.options import MAX_BOXES, Options
from drmcvx.solving.problem import OptimizationProblem, Solution
from drmcvx.utils.exceptions import DRMError

if TYPE_CHECKING:
    from drmcvx.solving.conic.engine import ConicEngine


def solve(model: Model, hypothesis: Hypothesis, options: Options) -> Solution:
    """Return the maximum of the DEL under `hypothesis`. Each model caches its unconstrained maximum."""
    if hypothesis.is_free:
        key = ("free solution", options.engine or "conic", options.solver, options.tol)
        return model.get_or_compute(key, lambda: _solve_and_log(model, hypothesis, options))
    return _solve_and_log(model, hypothesis, options)


def _solve_and_log(model: Model, hypothesis: Hypothesis, options: Options) -> Solution:
    solution = _dispatch(model, hypothesis, options)
    log_accepted_solution(solution)
    return solution


def _dispatch(model: Model, hypothesis: Hypothesis, options: Options) -> Solution:
    assert hypothesis.moment_constraints is None  # Constraints on moments need the masses as variables.
    problem = OptimizationProblem(model.likelihood, model.region(hypothesis))
    options.require_suited(hypothesis)
    if options.engine == "newton":
        return maximize_likelihood(problem, NewtonEngine(), options.tol)

    engine = _get_conic_engine(model, options)
    if hypothesis.convex and hypothesis.nonlinear:
        raise DRMError(
            "A nonlinear equality can be combined with linear constraints only.",
            remedy="Leave out the convex ones.",
        )
    if hypothesis.convex:
        from drmcvx.solving.conic.tangent_planes import maximize_convex

        return maximize_convex(problem, hypothesis, engine, options.tol)
    if hypothesis.nonlinear:
        from drmcvx.solving.nonlinear.multistart import maximise_nonlinear

        linear_part = Hypothesis("", hypothesis.equalities, hypothesis.inequalities)
        relaxed = solve(model, linear_part, options)
        max_boxes = MAX_BOXES if options.max_boxes is None else options.max_boxes
        return maximise_nonlinear(problem, hypothesis, relaxed, engine, max_boxes=max_boxes)
    return maximize_likelihood(problem, engine, options.tol)


def _get_conic_engine(model: Model, options: Options) -> ConicEngine:
    """Return the model's conic engine. It is imported here, because importing cvxpy takes a second."""
    from drmcvx.solving.conic.engine import ConicEngine

    compress = options.engine != "conic-full"
    key = ("conic engine", compress, options.solver)
    return model.get_or_compute(key, lambda: ConicEngine(model.likelihood, compress, options.solver))
