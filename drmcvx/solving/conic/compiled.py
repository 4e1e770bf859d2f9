"""The cache of compiled problems.

cvxpy takes longer to compile a small problem than Clarabel takes to solve it. So a problem is written as a
function of its data, which is called with cvxpy parameters in place of the arrays. It is then compiled only
once for each combination of shapes, and all models and threads share the result.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from drmcvx.solving.conic.solver import ParameterValues, PrimalDual, Settings, Solver

_MAX_CACHED_ENTRIES = 1_500
"""A problem with more entries of data is not cached. Parameters take memory that is quadratic in their
number, and the time to solve a larger problem far exceeds the time to compile it."""

type Arrays = Mapping[str, np.ndarray]
type Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class ConicProblem(NamedTuple):
    """A `problem`, with the `variable` and the `constraints` whose primal and dual values to return."""

    problem: cp.Problem
    variable: cp.Variable
    constraints: Sequence[cp.Constraint] = ()


type Formulation = Callable[..., ConicProblem]
"""A function that builds a problem. It takes its data by keyword, as arrays or as cvxpy parameters."""


class CompiledProblem:
    """The problem that `formulation` builds from `data`, ready to be solved.

    `varying` holds the shapes of any further data that change from one solve to the next. `structure` holds
    any arguments of `formulation` that are not data, and so cannot be parameters.
    """

    def __init__(
        self,
        formulation: Formulation,
        data: Arrays,
        solver: Solver,
        *,
        varying: Mapping[str, tuple[int, ...]] | None = None,
        structure: tuple[Hashable, ...] = (),
    ) -> None:
        self._solver = solver
        self._data = data
        varying_shapes = tuple((varying or {}).items())
        if sum(array.size for array in data.values()) <= _MAX_CACHED_ENTRIES:
            shapes = tuple((name, array.shape) for name, array in data.items())
            self._conic_problem, self._parameters = _build_cached_problem(
                formulation, structure, shapes + varying_shapes, solver.name
            )
        else:
            self._parameters = {name: cp.Parameter(shape) for name, shape in varying_shapes}
            self._conic_problem = formulation(*structure, **data, **self._parameters)

    def solve(self, *, tuning: Settings, attempt: int = 0) -> np.ndarray | None:
        """Return the flat maximiser, or None if the data are not finite or the solver fails."""
        if not _is_finite(self._data):
            return None
        conic_problem = self._conic_problem
        return self._solver.solve(
            conic_problem.problem,
            conic_problem.variable,
            attempt=attempt,
            tuning=tuning,
            values=self._get_parameter_values({}),
        )

    def solve_with_multipliers(
        self, varying: Arrays, *, tuning: Settings | None, attempt: int = 0
    ) -> PrimalDual | None:
        """Return the maximiser and the multipliers, for these values of the `varying` data, or None."""
        if not (_is_finite(self._data) and _is_finite(varying)):
            return None
        return self._solver.solve_with_multipliers(
            *self._conic_problem, attempt=attempt, tuning=tuning, values=self._get_parameter_values(varying)
        )

    def _get_parameter_values(self, varying: Arrays) -> ParameterValues:
        arrays = {**self._data, **varying}
        return [(parameter, arrays[name]) for name, parameter in self._parameters.items()]


def _is_finite(arrays: Arrays) -> bool:
    return all(np.isfinite(array).all() for array in arrays.values())


@lru_cache(maxsize=96)
def _build_cached_problem(
    formulation: Formulation, structure: tuple[Hashable, ...], shapes: Shapes, solver: str
) -> tuple[ConicProblem, dict[str, cp.Parameter]]:
    """Build a problem on parameters, and return it with those parameters by name.

    `solver` is part of the key because a cvxpy problem caches its compilation for one solver only.
    """
    parameters = {name: cp.Parameter(shape) for name, shape in shapes if 0 not in shape}
    empty = {name: np.empty(shape) for name, shape in shapes if 0 in shape}  # A parameter cannot be empty.
    return formulation(*structure, **parameters, **empty), parameters
