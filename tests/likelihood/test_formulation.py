"""The conic engines solve the problem that likelihood/formulation.py builds."""

import numpy as np
import pytest
from oracles import mnlogit

import drmcvx as drm
from drmcvx.likelihood import formulation
from drmcvx.solving.conic import compiled, recentred


@pytest.fixture
def empty_compilation_cache():
    compiled._build_cached_problem.cache_clear()
    yield
    compiled._build_cached_problem.cache_clear()


@pytest.mark.usefixtures("empty_compilation_cache")
@pytest.mark.parametrize("engine_name", ["conic", "conic-full"])
def test_planted_fault_in_objective_fails_fit(monkeypatch, normals, engine_name):
    """With the sign of the linear term reversed, no conic solve is left that could find the maximum."""
    build_problem = formulation.build_log_sum_exp_problem

    def build_faulty_problem(linear_term, scores, *args):
        return build_problem(-linear_term, scores, *args)

    for module in (formulation, recentred):
        monkeypatch.setattr(module, "build_log_sum_exp_problem", build_faulty_problem)
    with pytest.raises(drm.SolverError):
        drm.DRM(normals, "x, x**2").fit(engine=engine_name)


def test_full_problem_prints_formula_and_attains_maximum(normals):
    model = drm.DRM(normals, "x, x**2")
    problem = model.problem("F[1] == F[2]")
    assert "w @ log_sum_exp(log_rho + Vstack(theta_0, theta) @ Q" in str(problem)
    expected = mnlogit([normals[0], np.concatenate(normals[1:])])[1]
    assert problem.solve("CLARABEL") == pytest.approx(expected, abs=1e-5)
