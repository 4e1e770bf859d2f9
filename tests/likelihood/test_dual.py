import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import dual, three_normals
from scipy import optimize

import drmcvx as drm


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.1, 1.0, 30.0]))
def test_value_score_and_hessian_match_formula(seed, scale):
    samples, theta = three_normals(seed, (12, 30, 7)), scale * np.random.default_rng(seed).normal(size=6)
    model, (value, gradient) = drm.DRM(samples, "x, x**2"), dual(theta, samples)
    assert model.loglik(theta) == pytest.approx(value, rel=1e-12, abs=1e-11)
    np.testing.assert_allclose(model.score(theta), gradient, rtol=1e-10, atol=1e-10)
    hessian = optimize.approx_fprime(theta, lambda t: dual(t, samples)[1], 1e-7)
    np.testing.assert_allclose(model.hessian(theta), hessian, rtol=1e-4, atol=1e-4)


def test_data_longer_than_one_block():
    samples, theta = three_normals(0, (30_000, 9_000, 1)), np.linspace(-0.5, 0.5, 6)
    model, (value, gradient) = drm.DRM(samples, "x, x**2"), dual(theta, samples)
    assert model.loglik(theta) == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(model.score(theta), gradient, rtol=1e-11)


def test_drmdel_order(normal_model):
    theta, order = np.linspace(-1, 1, 6), [0, 2, 3, 1, 4, 5]
    np.testing.assert_allclose(
        normal_model.score(theta[order], order="drmdel"), normal_model.score(theta)[order]
    )
    hessian = normal_model.hessian(theta)[np.ix_(order, order)]
    np.testing.assert_allclose(normal_model.hessian(theta[order], order="drmdel"), hessian)


def test_roundoff_error_of_basis_warns(normals):
    model = drm.DRM([sample + 1e6 for sample in normals], lambda x: np.column_stack([x, x**2]))
    with pytest.warns(drm.DRMWarning, match="almost collinear"):
        model.fit()
