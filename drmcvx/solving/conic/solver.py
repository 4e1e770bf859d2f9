"""The call to the conic solver: its settings, and the extraction of its solution.

A solution is returned whatever its status. A stalled solve often ends at an accurate point, and no point is
accepted without a certificate from the full data.
"""

import logging
import threading
from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from drmcvx.utils.exceptions import DRMError, suppress_warnings

logger = logging.getLogger(__name__)

_SOLVER_INFINITY = 1e30  # Solvers report divergence by values this large.
_SCS_INTERRUPTED = -5  # SCS catches Ctrl-C itself, and reports it by this status.
_COMPILATION_LOCK = threading.Lock()  # Threads share compiled problems, and cvxpy's counter of variables.

type Settings = Mapping[str, object]

type ParameterValues = Iterable[tuple[cp.Parameter, np.ndarray]]
"""The parameters of a problem, each with its value."""


def _make_tolerance_settings(value: float) -> Settings:
    return {"tol_gap_abs": value, "tol_gap_rel": value, "tol_feas": value}


_SETTINGS_BY_ATTEMPT: dict[str, list[Settings]] = {
    "CLARABEL": [
        _make_tolerance_settings(1e-12),
        {**_make_tolerance_settings(1e-10), "max_step_fraction": 0.8},
        {**_make_tolerance_settings(1e-9), "max_step_fraction": 0.6, "equilibrate_enable": False},
    ],
    "SCS": [{"eps": 1e-7, "max_iters": 20_000}, {"eps": 1e-9, "max_iters": 50_000}],
}
"""The settings of each solver's successive attempts at one problem. Later attempts are more cautious."""

# A tuning overrides the settings of Clarabel's first attempt, if refinement will correct the solution.

ROBUST_TUNING: Settings = {
    **_make_tolerance_settings(1e-10),
    "max_iter": 100,
    "iterative_refinement_enable": False,
}
"""The tuning that seldom fails."""

CENTRAL_PATH_TUNING: Settings = {**ROBUST_TUNING, "max_iter": 40, "min_switch_step_length": 0.999}
"""This stays near the central path. It reaches full accuracy in half the iterations, but may stall."""

COARSE_TUNING: Settings = {**ROBUST_TUNING, **_make_tolerance_settings(1e-7)}
"""The tuning for a long step, which needs only a few digits."""


class PrimalDual(NamedTuple):
    """The flat value of a variable, and the multipliers of some constraints, concatenated."""

    primal: np.ndarray
    multipliers: np.ndarray


class Solver:
    """A cvxpy solver that handles exponential cones. It is Clarabel, unless another is named."""

    def __init__(self, name: str | None) -> None:
        self.name = "CLARABEL" if name is None else str(name).upper()
        if self.name != "CLARABEL" and not _supports_exponential_cones(self.name):
            raise DRMError(
                f"The solver {name!r} is not installed, or does not handle exponential cones.",
                remedy="Use CLARABEL (the default), SCS, or another such solver that cvxpy finds.",
            )

    def solve(
        self,
        problem: cp.Problem,
        variable: cp.Variable,
        *,
        attempt: int = 0,
        tuning: Settings | None = None,
        values: ParameterValues | None = None,
    ) -> np.ndarray | None:
        """Return the flat value of `variable` at the optimum, or None if the solver gives none.

        Each `attempt` uses other settings. A problem that threads share must get the `values` of its
        parameters here, where a lock guards them. Only a problem without `values` stores its solution.
        """
        solution = self._run_solver(problem, self._get_settings(attempt, tuning), values)
        return None if solution is None else _get_primal_value(variable, solution)

    def solve_with_multipliers(
        self,
        problem: cp.Problem,
        variable: cp.Variable,
        constraints: Sequence[cp.Constraint],
        *,
        attempt: int = 0,
        tuning: Settings | None = None,
        values: ParameterValues | None = None,
    ) -> PrimalDual | None:
        """Solve as `solve` does, and also return the multipliers of `constraints`."""
        solution = self._run_solver(problem, self._get_settings(attempt, tuning), values)
        if solution is None:
            return None
        primal = _get_primal_value(variable, solution)
        if primal is None:
            return None
        multipliers = [np.ravel(solution.dual_vars[constraint.id]) for constraint in constraints]
        return PrimalDual(primal, np.concatenate(multipliers))

    def _get_settings(self, attempt: int, tuning: Settings | None) -> Settings:
        attempts = _SETTINGS_BY_ATTEMPT.get(self.name, [{}])
        settings = dict(attempts[attempt % len(attempts)])
        if self.name == "CLARABEL":
            if tuning is not None and attempt == 0:
                settings.update(tuning)
            settings.update(accept_unknown=True, max_threads=1)
        return settings

    def _run_solver(
        self, problem: cp.Problem, settings: Settings, values: ParameterValues | None
    ) -> Solution | None:
        """Run the stages of ``problem.solve`` separately, since that call would hide a KeyboardInterrupt."""
        try:
            with suppress_warnings(), np.errstate(all="ignore"):
                with _COMPILATION_LOCK:
                    for parameter, value in values or ():
                        parameter.value = value
                    data, chain, inverse_data = problem.get_problem_data(self.name, solver_opts=settings)
                raw_result = chain.solver.solve_via_data(
                    data, warm_start=False, verbose=False, solver_opts=settings
                )
                if self.name == "SCS" and raw_result["info"]["status_val"] == _SCS_INTERRUPTED:
                    raise KeyboardInterrupt
                if self.name == "CLARABEL":
                    raw_result = _keep_last_iterate(raw_result)
                solution = chain.invert(raw_result, inverse_data)
                if values is None and solution.status not in cp.settings.ERROR:
                    problem.unpack(solution)
        except cp.SolverError as error:
            logger.debug("%s failed: %s", self.name, error)
            return None
        except BaseException as error:
            if type(error).__name__ == "PanicException":  # A failed assertion in Clarabel's Rust code.
                logger.debug("%s failed: %s", self.name, error)
                return None
            raise
        logger.debug("%s returned status %s", self.name, solution.status)
        return solution


def _keep_last_iterate(result: Any) -> Any:
    """Return Clarabel's `result`, with a status under which cvxpy keeps its last iterate if that is finite.

    cvxpy discards the iterate on NumericalError, but keeps it on InsufficientProgress.
    """
    if str(result.status) != "NumericalError" or not np.isfinite([*result.x, *result.z]).all():
        return result
    fields = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    return SimpleNamespace(**fields | {"status": "InsufficientProgress"})


def _supports_exponential_cones(name: str) -> bool:
    """Return whether cvxpy can compile a small log-sum-exp problem for the solver of this name."""
    try:
        with _COMPILATION_LOCK:
            x = cp.Variable(2)
            cp.Problem(cp.Minimize(cp.log_sum_exp(x)), [x >= 0]).get_problem_data(name)
    except cp.SolverError:
        return False
    return True


def _get_primal_value(variable: cp.Variable, solution: Solution) -> np.ndarray | None:
    value = solution.primal_vars.get(variable.id)
    if value is None or not np.all(np.abs(value) < _SOLVER_INFINITY):
        return None
    return np.ravel(value)
