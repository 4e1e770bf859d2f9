"""How the result of the conic solver is read."""

from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from drmcvx.solving.conic.solver import Solver


@pytest.mark.parametrize(("scale", "expected"), [(1.0, pytest.approx([1, 2], abs=1e-6)), (np.nan, None)])
def test_finite_iterate_is_kept_on_numerical_error(monkeypatch, scale, expected):
    solve_via_data = CLARABEL.solve_via_data

    def solve_with_numerical_error(*args, **kwargs):
        result = solve_via_data(*args, **kwargs)
        fields = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
        fields.update(status=clarabel.SolverStatus.NumericalError, x=scale * np.array(result.x))
        return SimpleNamespace(**fields)

    monkeypatch.setattr(CLARABEL, "solve_via_data", solve_with_numerical_error)
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.log_sum_exp(x)), [x >= np.array([1, 2])])
    assert Solver(None).solve(problem, x) == expected
