import math

import numpy as np
import pytest
from oracles import mnlogit, slsqp
from scipy import special, stats

import drmcvx as drm


@pytest.mark.parametrize(("engine", "confidence"), [("conic", 0.95), ("newton", 0.5), ("conic", 0.9999)])
def test_endpoints_are_at_rejection_boundary(normals, normal_model, engine, confidence):
    ends = normal_model.profile_interval("beta[2, 0] - 2*beta[1, 1] + 1", confidence, engine=engine)
    assert ends[0] < ends[1]
    for end in ends:
        profile = slsqp(normals, lambda b, end=end: b[2, 0] - 2 * b[1, 1] + 1 - end)
        assert 2 * (mnlogit(normals)[1] - profile) == pytest.approx(stats.chi2.ppf(confidence, 1), abs=1e-6)


def test_function_input_types(normal_model):
    b, s = normal_model.beta, normal_model.symbols
    expected = normal_model.profile_interval("beta[2, 0] - beta[1, 0]")
    for function in (b[2][0] - b[1][0], s[2][0] - s[1][0], [-1, 0, 1, 0]):
        assert normal_model.profile_interval(function) == pytest.approx(expected)


def test_unbounded_endpoint_is_infinite():
    model = drm.DRM([[-2, -1], [1, 2]], "x")
    with pytest.warns(drm.SeparationWarning):
        (low, high), mirrored = (model.profile_interval(text) for text in ("beta[1, 0]", "-beta[1, 0]"))
    assert high == math.inf
    with pytest.warns(drm.SeparationWarning):
        bartlett_factor = model.test(f"beta[1, 0] == {low}").bartlett_factor
    deviance = -4 * special.log_expit(low * np.array([1, 2])).sum()  # By symmetry alpha is 0.
    assert deviance / bartlett_factor == pytest.approx(stats.chi2.ppf(0.95, 1))
    assert mirrored == pytest.approx((-math.inf, -low))


def test_separation_elsewhere_leaves_the_interval_finite(normals):
    with pytest.warns(drm.SeparationWarning):
        ends = drm.DRM([*normals[:2], normals[2] + 30], "x").profile_interval("beta[1, 0]")
    assert ends == pytest.approx(drm.DRM(normals[:2], "x").profile_interval("beta[1, 0]"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["beta[1]"], "one linear function"),
        (["beta[1, 0]**2"], "one linear function"),
        ([[1, 0]], "4 coefficients"),
        (["beta[0, 0]"], "constant"),
        (["beta[1, 0]", 95], "between 0 and 1"),
    ],
)
def test_invalid_arguments_raise(normal_model, arguments, message):
    with pytest.raises(drm.DRMError, match=message):
        normal_model.profile_interval(*arguments)


@pytest.mark.parametrize(
    ("basis", "function"), [("auto", "beta[1, 0]"), ("x", "beta[1, 0]"), ("x, x**2", "mean[1] - mean[0]")]
)
def test_ends_match_the_default_test_in_small_samples(basis, function):
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.normal(0, 1, 9), rng.normal(0.5, 1, 12)], basis)
    for end in model.profile_interval(function):
        assert model.test(f"{function} == {end!r}").pvalue == pytest.approx(0.05, abs=1e-5)
