"""Acceptance criteria for the iterates of a moment problem, and the resulting bounds on the maximum.

The convex relaxation gives an upper bound, and any feasible masses give
a lower one. Usually the relaxation is tight: its optimum is feasible, the two bounds agree within the
tolerance, and that point is the global maximum. Otherwise `search_locally` looks for the best feasible
masses, and a gap remains.

The tolerance is the one that solving/acceptance.py applies to the DEL. The loop is not shared with it, since
there every point is feasible and one gap decides, while here feasibility has to be reached as well.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Protocol

import numpy as np

from drmcvx.likelihood.mass_program import MomentProgram
from drmcvx.likelihood.tolerances import compute_effective_tolerance, is_within_tolerance
from drmcvx.solving.moments.lagrangian import LagrangianState, evaluate_lagrangian
from drmcvx.solving.moments.newton_engine import MomentNewtonEngine
from drmcvx.solving.moments.support import compress_nodes

TARGET_DECREMENT_PER_WEIGHT = 1e-15  # At this decrement the moments have seven correct digits.
MIN_DECREMENT_REDUCTION = 4  # After acceptance, refine only while the decrement falls by this factor.
MAX_VIOLATION = 1e-6  # A larger violation is infeasible, however large the constraint's standard error.
RELATIVE_BOUND_TOLERANCE = 1e-7  # For a relaxation that is not tight, relative to its loglik decrease.
MIN_INFEASIBILITY_RATIO = 1e3  # Not tight if the distance to feasibility is this many times its error.
MAX_UNCOMPRESSED_VALUES = 20_000  # With more distinct values, a first solve on nodes is cheaper.
COARSE_NODE_COUNT = 100  # These are enough to leave about one step for the full data.


class Engine(Protocol):
    """Generates iterates. It never decides whether one is accepted."""

    source: str

    def generate_iterates(self, start: LagrangianState) -> Iterator[LagrangianState]: ...


@dataclass(frozen=True, eq=False)
class Maximum:
    """Bounds on a program's maximum: it lies between `loglik` and `bound`.

    Attributes
    ----------
    point
        The best feasible point, if one was found.
    source, engine
        A description of the method for display, and the name of the engine.
    relaxed
        The optimum of the relaxation, unless a local search followed it.
    """

    bound: float
    point: LagrangianState | None = None
    source: str = ""
    engine: str = "newton"
    relaxed: LagrangianState | None = None

    @property
    def loglik(self) -> float:
        """The likelihood at `point`, less what the last step to exact feasibility may cost."""
        if self.point is None:
            return -math.inf
        return self.point.value - self.point.exact_step.decrement


def _compute_allowed_gap(point: LagrangianState, tol: float) -> float:
    return float(compute_effective_tolerance(tol, point.program.total_weight, point.roundoff_error))


def is_feasible(point: LagrangianState, tol: float) -> bool:
    """Return whether the last step to feasibility costs at most `tol` / 4, and the violation is small."""
    is_close = is_within_tolerance(
        4 * point.exact_step.decrement, tol, point.program.total_weight, point.roundoff_error
    )
    return bool(is_close) and point.violation <= MAX_VIOLATION


def is_global_maximum(point: LagrangianState, tol: float) -> bool:
    """Return whether the point is feasible, and its own bound lies within `tol` of its likelihood."""
    if not is_feasible(point, tol):
        return False
    gap = point.bound - point.value + point.exact_step.decrement
    return bool(is_within_tolerance(gap, tol, point.program.total_weight, point.roundoff_error))


@dataclass(frozen=True)
class _StoppingCriterion(ABC):
    """The condition on which an engine's iteration stops."""

    tol: float

    @abstractmethod
    def decrement(self, point: LagrangianState) -> float:
        """Return the squared distance from `point` to the solution, in standard errors."""

    @abstractmethod
    def is_satisfied(self, point: LagrangianState) -> bool:
        """Return whether `point` is acceptable."""

    def run_engine(self, engine: Engine, start: LagrangianState) -> LagrangianState | None:
        """Return the best acceptable iterate, once the iterates converge or stall."""
        best = None
        for point in chain([start], engine.generate_iterates(start)):
            if (
                best is not None
                and not self.decrement(point) < self.decrement(best) / MIN_DECREMENT_REDUCTION
            ):
                break
            if self.is_satisfied(point):
                best = point
                if self._has_converged(point):
                    break
        return best

    def refine_on_full_data(
        self, engine: Engine, program: MomentProgram, coarse_point: LagrangianState
    ) -> LagrangianState | None:
        """Continue from `coarse_point` on the full `program`, if it was found on compressed nodes."""
        if len(coarse_point.program.nodes) == len(program.nodes):
            return coarse_point
        start = evaluate_lagrangian(
            program, coarse_point.theta, coarse_point.multipliers
        ) or _make_cold_start(program)
        return self.run_engine(engine, start)

    def _has_converged(self, point: LagrangianState) -> bool:
        """Return whether to stop refining. An infeasible point gives only a bound, so needs fewer digits."""
        if is_feasible(point, self.tol):
            return self.decrement(point) <= TARGET_DECREMENT_PER_WEIGHT * point.program.total_weight
        return self.decrement(point) <= self.tol / 10


class _FeasibilityCriterion(_StoppingCriterion):
    """A stationary point of the Lagrangian, where the masses meet the constraints."""

    def decrement(self, point: LagrangianState) -> float:
        return point.exact_step.decrement

    def is_satisfied(self, point: LagrangianState) -> bool:
        return is_feasible(point, self.tol)


@dataclass(frozen=True)
class _RelaxationCriterion(_StoppingCriterion):
    """The optimum of the relaxation. `ceiling` is the maximum without the moment constraints."""

    base_loglik: float

    def decrement(self, point: LagrangianState) -> float:
        return point.relaxed_step.decrement

    def is_satisfied(self, point: LagrangianState) -> bool:
        """Return whether the relaxation is solved accurately enough to decide whether it is tight."""
        error = point.relaxed_step.decrement + point.bound - point.value
        loglik_decrease = self.base_loglik - point.value
        allowed = max(RELATIVE_BOUND_TOLERANCE * (1 + loglik_decrease), _compute_allowed_gap(point, self.tol))
        if not (error <= allowed and point.mass_excess <= MAX_VIOLATION):
            return False
        return (
            is_global_maximum(point, self.tol)
            or error <= point.exact_step.decrement / MIN_INFEASIBILITY_RATIO
        )


def solve_relaxation(
    program: MomentProgram,
    engine: Engine,
    *,
    tol: float,
    base_loglik: float,
    warm_start: LagrangianState | None = None,
) -> Maximum | None:
    """Return the relaxation's bound, with a point if it is tight, or None if `engine` fails.

    `base_loglik` is the maximum without the moment constraints. `warm_start` solves a related program.
    """
    criterion = _RelaxationCriterion(tol, base_loglik)
    coarse = _coarsen_program(program)
    start = _make_warm_start(warm_start, coarse)
    coarse_point = None if start is None else criterion.run_engine(engine, start)
    if coarse_point is None:
        start = _make_cold_start(coarse)
        coarse_point = criterion.run_engine(engine, start)
    if coarse_point is None:
        return None
    point = criterion.refine_on_full_data(engine, program, coarse_point)
    if point is None:
        return None
    return Maximum(
        point.bound,
        point=point if is_global_maximum(point, tol) else None,
        source="inspection" if coarse_point is start else engine.source,
        relaxed=point,
    )


def search_locally(relaxation: Maximum, programs: Sequence[MomentProgram], tol: float) -> Maximum:
    """Return the bound of `relaxation`, with the best local maximum that is found in any of `programs`.

    This problem is not convex, so no conic solver can take it, and Newton's method always does.
    """
    if relaxation.point is not None:
        return relaxation
    best = Maximum(relaxation.bound, source=f"a local search, bounded by {relaxation.source}")
    for program in programs:
        warm_start = relaxation.relaxed if program is programs[0] else None  # The first is the one relaxed.
        point = _find_local_maximum(program, warm_start, tol)
        if point is not None and point.value > best.loglik + _compute_allowed_gap(point, tol):
            best = replace(best, point=point)
    return best


def _find_local_maximum(
    program: MomentProgram, warm_start: LagrangianState | None, tol: float
) -> LagrangianState | None:
    """Return the higher of the local maxima that are reached from `warm_start` and from the cold start."""
    criterion = _FeasibilityCriterion(tol)
    engine = MomentNewtonEngine(relaxed=False)
    coarse = _coarsen_program(program)
    starts = [_make_warm_start(warm_start, coarse), _make_cold_start(coarse)]
    points = [criterion.run_engine(engine, start) for start in starts if start is not None]
    maxima = [point for point in points if point is not None]
    if not maxima:
        return None
    return criterion.refine_on_full_data(engine, program, max(maxima, key=lambda point: point.value))


def _coarsen_program(program: MomentProgram) -> MomentProgram:
    """Return `program` on about a hundred nodes if it has very many values, and otherwise as it is."""
    if len(program.nodes) <= MAX_UNCOMPRESSED_VALUES:
        return program
    return replace(program, nodes=compress_nodes(program, COARSE_NODE_COUNT))


def _make_cold_start(program: MomentProgram) -> LagrangianState:
    """Return the point that has the masses of the DEL's own fit."""
    start = evaluate_lagrangian(program, program.origin, program.unconstrained_multipliers)
    assert start is not None  # The DEL's masses are positive.
    return start


def _make_warm_start(warm_start: LagrangianState | None, program: MomentProgram) -> LagrangianState | None:
    """Return `warm_start` as a point of `program`, if its own program has the same kinds of constraint."""
    if warm_start is None or not np.array_equal(warm_start.program.is_inequality, program.is_inequality):
        return None
    return evaluate_lagrangian(program, warm_start.theta, program.shift_into_cone(warm_start.multipliers))
