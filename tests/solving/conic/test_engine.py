import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import mnlogit, slsqp, three_normals

import drmcvx as drm
from drmcvx.solving.conic import compiled, compression
from drmcvx.solving.conic.solver import Solver
from drmcvx.solving.dispatch import _get_conic_engine
from drmcvx.solving.newton.engine import NewtonEngine
from drmcvx.solving.options import Options

N = 8_000
LARGE = {
    "gamma": (lambda rng, k: rng.gamma(4 + k, 1, N), lambda x: np.column_stack([np.log(x), x, x**2])),
    "pole": (lambda rng, k: rng.gamma(0.2 + k / 20, 1.25, N), lambda x: np.column_stack([x, np.log(x)])),
    "ties": (lambda rng, k: rng.poisson(5 + k, N), lambda x: np.column_stack([x, x**2])),
    "kink": (
        lambda rng, k: rng.laplace(0, 1 + k / 5, N),
        lambda x: np.column_stack([abs(x), np.maximum(x, 1)]),
    ),
    "step": (lambda rng, k: rng.normal(k / 5, 1, N), lambda x: np.column_stack([x > 0, abs(x) > 1, x])),
    "heavy": (lambda rng, k: rng.standard_t(3, N) + k / 3, lambda x: np.column_stack([x, x**2])),
    "vector": (lambda rng, k: rng.normal(k / 3, 1, (N, 3)), lambda x: x),
}


@pytest.mark.parametrize("kind", LARGE)
def test_compressed_problem_matches_full_data(kind):
    (draw, q), rng = LARGE[kind], np.random.default_rng(0)
    samples = [draw(rng, k).astype(float) for k in range(3)]
    model = drm.DRM(samples, q)
    result = model.test("F[1] == F[2]")
    assert result.fit.loglik == pytest.approx(mnlogit(samples, q)[1], abs=1e-8)
    merged = [samples[0], np.concatenate(samples[1:])]
    assert result.null_fit.loglik == pytest.approx(mnlogit(merged, q)[1], abs=1e-8)
    assert max(result.fit.gap, result.null_fit.gap) <= 1e-8
    assert max(map(len, _get_conic_engine(model._analysis, Options())._nodes.values())) < 600


@pytest.mark.parametrize("size", [300, 30_000])
def test_gauss_rule_preserves_moments_of_log_x(size):
    samples = np.random.default_rng(0).gamma(3, size=(2, size))
    likelihood = drm.DRM(list(samples), "log(x)")._analysis.likelihood
    nodes = compression.compress(likelihood, 20)
    assert len(nodes) == 20
    assert nodes.weights.min() > 0
    for power in range(0, 12, 2):
        expected = np.sum(likelihood.points[1] ** power)
        assert nodes.weights @ nodes.points[1] ** power == pytest.approx(expected, rel=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from(["conic", "conic-full"]))
def test_linear_inequalities(seed, count, engine):
    samples, rng = three_normals(seed, (30, 25, 20)), np.random.default_rng(seed)
    rows, b_ineq = rng.normal(size=(count, 4)), -rng.exponential(0.2, count)
    model = drm.DRM(samples, "x, x**2")
    fit = model.fit(rows[:, :2] @ model.beta[1] + rows[:, 2:] @ model.beta[2] >= b_ineq, engine=engine)
    assert fit.loglik == pytest.approx(
        slsqp(samples, above=lambda b: rows @ b[1:].ravel() - b_ineq), abs=1e-7
    )
    assert np.min(rows @ fit.theta[2:] - b_ineq) > -1e-12


@pytest.mark.parametrize("engine", ["conic", "conic-full", "newton"])
def test_null_far_from_data(normals, normal_model, engine):
    fit = normal_model.fit("beta[1, 0] == 50", engine=engine)
    assert fit.loglik == pytest.approx(slsqp(normals, lambda b: b[1, 0] - 50), abs=1e-6)


@pytest.mark.parametrize("engine", ["conic", "conic-full"])
@pytest.mark.parametrize("solver_value", [None, 0.0, 0.7])
def test_wrong_solver_output_raises(monkeypatch, normals, engine, solver_value):
    """Only the solver updates theta, so a failure or a wrong value gives no result."""

    def solve(self, problem, variable, *args, **options):
        return None if solver_value is None else np.full(variable.size, solver_value)

    monkeypatch.setattr(Solver, "solve", solve)
    with pytest.raises(drm.SolverError):
        drm.DRM(normals, "x, x**2").fit(engine=engine)


@pytest.mark.parametrize("failures", [1, 2, 5])
def test_failed_solve_is_retried(monkeypatch, normals, failures):
    original_function, calls = Solver.solve, []

    def solve(*args, **options):
        calls.append(None)
        return None if len(calls) <= failures else original_function(*args, **options)

    monkeypatch.setattr(Solver, "solve", solve)
    assert drm.DRM(normals, "x, x**2").fit().loglik == pytest.approx(mnlogit(normals)[1], abs=1e-8)


def test_engines_are_independent(monkeypatch, normals):
    model, expected = drm.DRM(normals, "x, x**2"), pytest.approx(mnlogit(normals)[1], abs=1e-8)
    with monkeypatch.context() as patch:
        patch.delattr(Solver, "solve")
        assert model.fit(engine="newton").loglik == expected
    monkeypatch.setattr(NewtonEngine, "generate_iterates", None)
    assert model.fit().loglik == expected
    assert "CLARABEL" in model.fit().summary()


def test_unconstrained_fit_and_compilation_are_cached(normals):
    model = drm.DRM(normals, "x, x**2")
    assert model.test("F[0] == F[1]").fit is model.test("F[0] == F[2]").fit is model.fit()
    compilations = compiled._build_cached_problem.cache_info().misses
    drm.DRM(three_normals(2), "x, x**2").test("F[1] == F[2]")
    assert compiled._build_cached_problem.cache_info().misses == compilations


def test_threads_share_compiled_problems_and_one_model(normals):
    data_sets, filters = [three_normals(seed) for seed in range(12)], list(warnings.filters)
    model, values = drm.DRM(normals, "x, x**2"), np.linspace(-1, 1, 6)
    jobs = [drm.DRM(samples, "x, x**2").fit for samples in data_sets]
    jobs += [partial(model.fit, f"beta[1, 0] == {value}") for value in values]
    with ThreadPoolExecutor(6) as pool:
        logliks = list(pool.map(lambda job: job().loglik, jobs))
    expected = [mnlogit(samples)[1] for samples in data_sets]
    expected += [slsqp(normals, lambda b, value=value: b[1, 0] - value) for value in values]
    assert logliks == pytest.approx(expected, abs=1e-7)
    assert warnings.filters == filters


def test_scs_interrupt_raises_keyboard_interrupt(monkeypatch, normals):
    """SCS handles the signal itself, and returns the status -5."""
    scs = pytest.importorskip("scs")
    original_function = scs.solve

    def solve_with_interrupt(*args, **options):
        result = original_function(*args, **options)
        result["info"]["status_val"] = scs.SIGINT
        return result

    monkeypatch.setattr(scs, "solve", solve_with_interrupt)
    with pytest.raises(KeyboardInterrupt):
        drm.DRM(normals, "x, x**2").fit(solver="SCS")


def test_tolerance_is_at_least_roundoff_error(normal_model):
    assert 1e-14 < normal_model.fit(tol=1e-300).gap < 1e-12


@pytest.mark.parametrize("null", [None, "beta[1, 0] == 0.2; beta[2, 1] == 0"])
def test_refinement_on_nodes_preserves_solution(monkeypatch, null):
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.gamma(shape, size=2000) for shape in (2, 2.3, 2.6)], "z, z**2, z**3")
    monkeypatch.setattr("drmcvx.solving.conic.engine._EXPENSIVE_PASS_OPERATIONS", 0)
    np.testing.assert_allclose(model.fit(null).theta, model.fit(null, engine="newton").theta, atol=1e-7)
