"""`verify` rejects suboptimal and infeasible points, and its error bounds hold."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import dual, mnlogit, slsqp

import drmcvx as drm
from drmcvx.verification import verify

NULLS = {
    "linear": (lambda b: "beta[1, 0] == 0.2", {"equal": lambda b: b[1, 0] - 0.2}),
    "inequality": (lambda b: "beta[1, 0] <= 0.2", {"above": lambda b: 0.2 - b[1, 0]}),
    "convex": (lambda b: cp.norm(b[1]) <= 0.2, {"above": lambda b: 0.04 - b[1] @ b[1]}),
    "nonlinear": (lambda b: "beta[1, 0]**3 == 0.008", {"equal": lambda b: b[1, 0] - 0.2}),
}


@given(st.integers(0, 10**6), st.floats(-3, 0))
def test_estimate_passes_iff_shortfall_is_within_atol(normals, normal_model, seed, size):
    theta = normal_model.fit().theta + 10**size * np.random.default_rng(seed).normal(size=6) / 10
    shortfall = mnlogit(normals)[1] - dual(theta, normals)[0]
    verification = normal_model.verify(theta)
    assert verification.shortfall == pytest.approx(shortfall, abs=1e-8)
    assert verification.ok == (shortfall <= 1e-4)


@pytest.mark.parametrize("name", NULLS)
def test_suboptimal_feasible_point_fails(normals, normal_model, name):
    null = NULLS[name][0](normal_model.beta)
    maximum = slsqp(normals, **NULLS[name][1])
    best = normal_model.fit(null).theta
    for step, passes in ((0.001, True), (0.003, False)):
        theta = best + np.array([0, step, 0, 0, 0, 0])
        verification = normal_model.verify(theta, null)
        assert verification.shortfall == pytest.approx(maximum - dual(theta, normals)[0], abs=1e-7)
        assert verification.ok == passes


@pytest.mark.parametrize("name", NULLS)
def test_infeasible_point_with_maximal_loglik_fails(normal_model, name):
    from scipy.optimize import brentq

    null = NULLS[name][0](normal_model.beta)
    free, maximum = normal_model.fit().theta, normal_model.fit(null).loglik
    alpha_direction = np.array([0, 1.0, 0, 0, 0, 0])
    step = brentq(lambda t: normal_model.loglik(free + t * alpha_direction) - maximum, 0, 10)
    verification = normal_model.verify(free + step * alpha_direction, null)
    assert verification.shortfall == pytest.approx(0, abs=1e-8)
    assert not verification.ok


@pytest.mark.parametrize(
    ("error", "passes"), [(1.9e-4, True), (-1.9e-4, True), (2.1e-4, False), (-2.1e-4, False)]
)
def test_statistic_tolerance_is_twice_atol(normals, normal_model, error, passes):
    assert normal_model.verify(statistic=2 * mnlogit(normals)[1] + error).ok == passes


def patch_null_fit(monkeypatch, transform):
    fit_model = verify.fit_model

    def fit_and_transform(model, hypothesis, options):
        fit = fit_model(model, hypothesis, options)
        return fit if fit.hypothesis.is_free else transform(fit, options)

    monkeypatch.setattr(verify, "fit_model", fit_and_transform)


def test_estimate_above_local_search_passes(normals, monkeypatch):
    model, null = drm.DRM(normals, "x, x**2"), "beta[1, 0]*beta[2, 0] == 1"
    best = model.test(null)
    local_solution = model.fit([null, "beta[1, 0] >= 0"], max_boxes=0)._fitted.solution
    patch_null_fit(monkeypatch, lambda fit, options: replace(fit, solution=local_solution))
    verification = model.verify(best.null_fit.theta, null, statistic=best.statistic)
    assert verification.ok
    assert "prefer it" in verification.verdict


def test_verdict_bound_includes_gap(normal_model, monkeypatch):
    null = "beta[1, 0]**3 == 0.008"
    theta = normal_model.fit(null).theta
    patch_null_fit(
        monkeypatch, lambda fit, options: replace(fit, solution=replace(fit.solution, gap=6.25e-5))
    )
    assert "to within 6.3e-05" in normal_model.verify(theta, null, atol=1e-6).verdict
