"""The certified maximum of the empirical likelihood under a statement."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.likelihood.empirical_program import INFEASIBLE, MAX_RESIDUAL, CertifiedPoint, EmpiricalProgram
from drmcvx.likelihood.tolerances import compute_effective_tolerance
from drmcvx.solving.empirical.newton import iter_newton_points
from drmcvx.solving.empirical.quantiles import compute_deviance, minimize_divergence, search_ranges
from drmcvx.solving.empirical.translation import SortedSamples, Translation
from drmcvx.solving.moments.quantiles import Box, QuantileRange
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import SolverError
from drmcvx.utils.messages import format_option


@dataclass(frozen=True, eq=False)
class EmpiricalMaximum:
    """The certified `point` of the program in `translation`, whose quantiles lie in `ranges`."""

    point: CertifiedPoint
    translation: Translation | None = None
    ranges: Sequence[QuantileRange] = ()
    engine: str = "none"

    @property
    def statistic(self) -> float:
        """The likelihood ratio statistic against the free fit. It is infinite for an infeasible statement."""
        return -2 * self.point.loglik + 0.0

    def get_probabilities(self) -> dict[int, np.ndarray]:
        """Return the fitted probabilities on the support of each named population."""
        assert self.translation is not None
        assert self.translation.program is not None
        parts = [self.point.probabilities[points] for points in self.translation.program.point_slices]
        return dict(zip(self.translation.supports, parts, strict=True))


def maximize_empirical_likelihood(
    samples: SortedSamples,
    statement: MomentConstraints,
    limits: tuple[float, float],
    options: Options,
    *,
    is_search: bool = False,
) -> EmpiricalMaximum:
    """Return the maximum under `statement`. `is_search` marks one solve of many, as for an interval."""
    if options.solver is not None:  # The empirical distributions may meet `statement` without a solve.
        from drmcvx.solving.conic.solver import Solver

        Solver(options.solver)  # This raises for an unknown name.

    def bound_box(box: Box) -> float:
        if all(each.kind == "quantile" for each in statement.referenced_quantities):
            return -minimize_divergence(samples, box, compute_deviance) / 2
        return _maximize_in_ranges(samples, statement, box, options, is_search=True).point.loglik

    ranges, other_bound = search_ranges(samples, statement, limits, bound_box)
    maximum = EmpiricalMaximum(INFEASIBLE)
    if ranges is not None:
        maximum = _maximize_in_ranges(samples, statement, ranges, options, is_search=is_search)
    if other_bound > maximum.point.loglik + maximum.point.gap + options.tol:
        raise SolverError(
            "The search over the values of the quantiles ran out of its budget.",
            remedy="Compare fewer quantiles at once.",
        )
    return maximum


def _maximize_in_ranges(
    samples: SortedSamples,
    statement: MomentConstraints,
    ranges: Sequence[QuantileRange],
    options: Options,
    *,
    is_search: bool,
) -> EmpiricalMaximum:
    translation = Translation(samples, statement, ranges)
    program = translation.program
    if program is None:
        return EmpiricalMaximum(INFEASIBLE)
    for engine in options.list_engines(is_search=is_search):
        point = _find_certified_point(program, engine, options)
        if point is INFEASIBLE:
            return EmpiricalMaximum(INFEASIBLE)
        if point is not None:
            return EmpiricalMaximum(point, translation, ranges, engine)
    if not _has_interior_point(program):
        return EmpiricalMaximum(INFEASIBLE)
    raise SolverError(
        "No answer passed the certificate (" + format_option("tol", options.tol) + "), so none is returned.",
        remedy="Try another " + format_option("engine") + " or a larger " + format_option("tol") + ".",
    )


def _has_interior_point(program: EmpiricalProgram) -> bool:
    """Return whether some feasible p is positive on every observation, by a linear program."""
    from scipy import optimize, sparse

    # The unknowns are the least ratio of a probability to the empirical one, and each point's excess over it.
    G = program.feature_matrix
    G = sparse.hstack([(G @ program.empirical_probabilities)[:, None], G], format="csr")
    A_ineq = sparse.csr_array(program.A_ineq) @ G
    A_eq = sparse.csr_array(program.A_eq) @ G
    answer = optimize.linprog(-np.eye(1, G.shape[1]), -A_ineq, -program.b_ineq, A_eq, program.b_eq)
    return bool(answer.success and answer.x[0] > MAX_RESIDUAL)


@np.errstate(all="ignore")
def _find_certified_point(program: EmpiricalProgram, engine: str, options: Options) -> CertifiedPoint | None:
    """Return the first answer of `engine` whose gap is within the tolerance, or None if there is none."""
    if program.is_feasible(program.empirical_probabilities):
        return CertifiedPoint(program.empirical_probabilities, 0.0, 0.0, 0.0)
    try:
        for p, y in _iter_points(program, engine, options):
            if program.proves_infeasibility(y):
                return INFEASIBLE
            point = program.certify_point(p, y)
            if point and point.gap <= compute_effective_tolerance(
                options.tol, np.abs(y).sum(), point.roundoff_error
            ):
                return point
    except np.linalg.LinAlgError:  # The iterates have diverged.
        return None
    return None


def _iter_points(
    program: EmpiricalProgram, engine: str, options: Options
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if engine == "newton":
        return iter_newton_points(program, options.tol)
    from drmcvx.solving.conic.engine import check_cone_count  # Importing cvxpy takes a second.
    from drmcvx.solving.conic.solver import Solver
    from drmcvx.solving.empirical.conic import iter_conic_points

    if engine == "conic-full":
        check_cone_count(len(program.weights))
    return iter_conic_points(program, Solver(options.solver), compress=engine == "conic")
