"""Fits that are warm-started from the unconstrained fit, and use its Hessian in their certificate."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import mnlogit, three_normals
from scipy import linalg

import drmcvx as drm
from drmcvx.solving.conic.compression import compress
from drmcvx.solving.newton.warm_start import WarmStartSolver, _BatchEqualities


def prepare_solver(samples, basis="x, x**2", **sampling):
    """The warm-start solver, and the region of F[1] == F[2]."""
    model = drm.DRM(samples, basis, **sampling)
    unconstrained = model.fit(engine="newton")._record
    return WarmStartSolver(
        unconstrained.solution,
        unconstrained.inverse_hessian_sqrt,
        compress(unconstrained.model.likelihood, 60),
        1e-8,
    ), model._analysis.region(model._constraints("F[1] == F[2]"))


def compute_merged_maximum(samples, **options):
    return mnlogit([samples[0], np.concatenate(samples[1:3]), *samples[3:]], **options)[1]


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(-9, -4))
def test_warm_start_gap_bounds_shortfall(seed, exponent):
    rng = np.random.default_rng(seed)
    samples = [rng.normal(mean, 1, 80) for mean in (0, 0.3, -0.3)]
    solver, region = prepare_solver(samples, "x")
    theta = solver.maximise([region])[0].state.theta
    point = region.project_on_equalities(theta + 10.0**exponent * rng.normal(size=len(theta)))
    certificate = solver._certify_points(
        _BatchEqualities.from_regions([region], solver.inverse_hessian), point[None]
    )
    shortfall = compute_merged_maximum(samples, q=lambda x: x) - certificate.state.value[0]
    assert shortfall <= certificate.gap[0] + 1e-12 < 1e3 * max(shortfall, 1e-12)


def test_warm_start_gap_allows_for_smaller_hessian():
    """Samples 1 and 2 each overlap the baseline's rare class, and the null takes much of that away."""
    samples = [np.repeat([0.0, 1.0], counts) for counts in [(2, 200), (100, 20), (400, 1)]]
    solver, region = prepare_solver(samples, "x")
    theta = solver.maximise([region])[0].state.theta
    unconstrained_hessian = (
        region.null_space.T @ solver.unconstrained.state.negative_hessian @ region.null_space
    )
    constrained_hessian = (
        region.null_space.T @ solver.likelihood.compute_negative_hessian(theta) @ region.null_space
    )
    ratios, directions = linalg.eigh(constrained_hessian, unconstrained_hessian)
    direction = directions[:, ratios.argmin()]
    point = theta + 1e-4 * region.null_space @ direction / np.linalg.norm(direction)

    certificate = solver._certify_points(
        _BatchEqualities.from_regions([region], solver.inverse_hessian), point[None]
    )
    shortfall = compute_merged_maximum(samples, q=lambda x: x) - certificate.state.value[0]
    assert certificate.decrement[0] / 2 < 0.9 * shortfall
    assert shortfall <= certificate.gap[0] < 1e-3


def test_suboptimal_point_is_rejected(monkeypatch):
    samples = three_normals()
    solver, region = prepare_solver(samples)
    bfgs_solution = solver.maximise([region])[0]
    assert bfgs_solution.source == "BFGS from the free fit"
    assert (
        0
        <= compute_merged_maximum(samples) - bfgs_solution.state.value + 1e-12
        <= bfgs_solution.gap + 2e-12
        < 1e-8
    )

    # With no steps on the nodes and no target decrement, only the gap rejects the point.
    monkeypatch.setattr("drmcvx.solving.newton.warm_start._MAX_BFGS_ITERATIONS", 1)
    monkeypatch.setattr("drmcvx.solving.newton.warm_start._TARGET_DECREMENT_ON_DATA", np.inf)
    newton_solution = solver.maximise([region])[0]
    assert newton_solution.source == "Newton's method"
    assert newton_solution.state.value == pytest.approx(compute_merged_maximum(samples), abs=1e-8)


def test_distant_null_falls_back_to_newton():
    """The null narrows the second distribution, so its tail probability falls by a huge factor."""
    rng = np.random.default_rng(0)
    samples = [rng.normal(0, spread, size) for spread, size in [(3, 100), (0.2, 400), (2, 10)]]
    solver, region = prepare_solver(samples)
    solution = solver.maximise([region])[0]
    assert solution.source == "Newton's method"
    assert solution.state.value == pytest.approx(compute_merged_maximum(samples), abs=1e-8)


def test_coarse_nodes_are_corrected():
    """Nodes for vectors match only the means and covariances of their cells."""
    rng = np.random.default_rng(0)
    samples = [rng.normal(mean, 1, (300, 2)) for mean in (0, 0.2, 0.4)]
    solver, region = prepare_solver(samples, "x1, x2")
    solution = solver.maximise([region])[0]
    assert solution.source == "BFGS from the free fit"
    assert solution.state.value == pytest.approx(compute_merged_maximum(samples, q=lambda x: x), abs=1e-8)


def test_lazy_state_matches_full_evaluation():
    solver, region = prepare_solver(
        three_normals(), counts=[1 + np.arange(size) % 3 for size in (90, 80, 70)]
    )
    state = solver.maximise([region])[0].state
    expected = solver.likelihood.evaluate(state.theta)
    assert_allclose(state.value, expected.value, atol=1e-10)
    assert_allclose(state.gradient, expected.gradient, atol=1e-10)
    assert_allclose(state.negative_hessian, expected.negative_hessian, atol=1e-10)


def test_diverged_point_is_not_used_as_warm_start(monkeypatch):
    samples = three_normals()
    solver, region = prepare_solver(samples)
    diverged = 1e24 * region.project_on_equalities(np.arange(6.0))
    monkeypatch.setattr(_BatchEqualities, "project_points", lambda self, thetas: diverged[None])
    initial_thetas = []
    solve_by_newton = solver._solve_by_newton
    monkeypatch.setattr(
        solver, "_solve_by_newton", lambda *args: initial_thetas.append(args[1]) or solve_by_newton(*args)
    )
    assert solver.maximise([region])[0].state.value == pytest.approx(
        compute_merged_maximum(samples), abs=1e-8
    )
    assert initial_thetas == [None]
