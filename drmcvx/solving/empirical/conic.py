"""Solving an `EmpiricalProgram` with cvxpy.

A large sample is compressed by aggregation. Neighbouring values are put in one bin, and keep their current
proportions within it, so the bin acts as one support point whose features are its conditional means. The
multipliers of that small problem give new probabilities w / s for all the values, and the step is repeated.
Its fixed point is the maximum, and the error falls by the share of the variance that lies within the bins.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from drmcvx.likelihood.empirical_formulation import build_empirical_problem
from drmcvx.likelihood.empirical_program import EmpiricalProgram
from drmcvx.solving.conic.solver import CENTRAL_PATH_TUNING, Solver

BIN_COUNT = 100
MAX_ROUNDS = 8
ATTEMPT_COUNT = 3
"""The number of the solver's settings to try."""


def iter_conic_points(
    program: EmpiricalProgram, solver: Solver, *, compress: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the solver's answers (p, y) for the full `program`."""
    bin_starts = [_choose_bin_starts(features, compress) for features in program.features]
    is_exact = sum(map(len, bin_starts)) == len(program.weights)
    p = program.start
    for attempt in range(ATTEMPT_COUNT):
        for _ in range(1 if is_exact else MAX_ROUNDS):
            answer = _solve_aggregated(program, p, bin_starts, solver, attempt)
            if answer is None:
                break
            p, y = answer
            yield program.append_slacks(p), y
            s = program.compute_dual_slacks(y)[: len(p)]
            p = np.divide(program.weights, s, out=program.start.copy(), where=(s > 0) & (program.weights > 0))


def _choose_bin_starts(features: np.ndarray, compress: bool) -> np.ndarray:
    """Return the first support point of each bin. Bins lie within cells, and are narrowest in the tails."""
    point_count = features.shape[1]
    if not compress or point_count <= max(BIN_COUNT, len(features)):
        return np.arange(point_count)
    outermost = -special.ndtri(1 / point_count)
    edges = np.rint(point_count * special.ndtr(np.linspace(-outermost, outermost, BIN_COUNT))).astype(int)
    cell_starts = features[:-1].argmax(axis=1)
    return np.union1d(edges, cell_starts)


def _solve_aggregated(
    program: EmpiricalProgram, p: np.ndarray, bin_starts: list[np.ndarray], solver: Solver, attempt: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the best multiple of `p` in each bin, with the multipliers y. It is None if the solver fails."""
    blocks = list(zip(program.features, program.point_slices, bin_starts, strict=True))
    starts = np.concatenate([points.start + own_starts for _, points, own_starts in blocks])
    aggregated = replace(
        program,
        features=[
            np.add.reduceat(features * p[points], own_starts, axis=1) / np.add.reduceat(p[points], own_starts)
            for features, points, own_starts in blocks
        ],
        weights=np.add.reduceat(program.weights, starts),
        start=np.add.reduceat(program.start, starts),
    )
    problem, ratios, _ = build_empirical_problem(aggregated)
    linear_constraints = problem.constraints[: 2 if len(program.b_ineq) else 1]
    answer = solver.solve_with_multipliers(
        problem, ratios, linear_constraints, attempt=attempt, tuning=CENTRAL_PATH_TUNING
    )
    if answer is None:
        return None
    y = answer.multipliers
    y[len(program.b_eq) :] *= -1  # cvxpy's multiplier of an inequality is not negative.
    multiples = answer.primal * aggregated.start / np.add.reduceat(p, starts)
    return p * multiples.repeat(np.diff(starts, append=len(p))), y
