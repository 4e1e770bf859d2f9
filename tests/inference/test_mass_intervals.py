"""Likelihood intervals, and one-sided ones for beta."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import drmcvx as drm


@pytest.mark.parametrize(
    "text", ["mean[1]", "2 * mean[0] - mean[2] + 1", "cdf[2, 0]", "mean[0] - beta[1, x]"]
)
def test_endpoints_are_at_rejection_boundary(normal_model, text):
    for end in normal_model.profile_interval(text, 0.9):
        assert normal_model.test(f"{text} == {end}", engine="newton").pvalue == pytest.approx(0.1, abs=1e-7)


def test_a_proportion_has_the_binomial_likelihood_interval():
    model = drm.DRM([[0, 1], [0, 1]], "x", counts=[[30, 10], [20, 20]])

    def compute_excess(p):
        return 2 * (stats.binom.logpmf(10, 40, 0.25) - stats.binom.logpmf(10, 40, p)) - stats.chi2.isf(
            0.05, 1
        )

    expected = optimize.brentq(compute_excess, 0.01, 0.25), optimize.brentq(compute_excess, 0.25, 0.99)
    assert model.profile_interval("mean[0]") == pytest.approx(expected, abs=1e-8)
    assert model.profile_interval(model.mean[0], engine="conic") == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("digits", [9, 1])
def test_quantile_endpoints_are_outermost_accepted_observations(normals, digits):
    model = drm.DRM([sample.round(digits) for sample in normals], "x, x**2")
    x, (low, high) = np.unique(model.fit().pooled), model.profile_interval("quantile[1, 0.2]")
    values = x[x < low][-1], low - 1e-12, low, high, high + 1e-12, x[x > high][0]
    accepted = [model.test(f"quantile[1, 0.2] == {value}", engine="newton").pvalue > 0.05 for value in values]
    assert accepted == [False, False, True, True, False, False]
    table = model.fit(engine="newton").quantiles({1: 0.2}, interval="likelihood")
    assert (*table.low, *table.high) == (low, high)


@pytest.mark.parametrize("text", ["mean[0]", "cdf[0, 0]", "beta[1, 0]"])
def test_one_sided_bound_matches_two_sided_endpoint(normal_model, text):
    def interval(*arguments, **options):
        return normal_model.profile_interval(text, *arguments, engine="newton", **options)

    low, high = interval(0.5)
    assert interval(0.75, side="lower") == pytest.approx((low, math.inf))
    assert interval(0.75, side="upper") == pytest.approx((-math.inf, high))
    assert interval(0.25, side="lower") == pytest.approx((high, math.inf))
    assert interval(0.5, side="lower")[0] == pytest.approx(
        normal_model.fit().estimate(text).estimate, abs=1e-7
    )


def test_end_matches_the_test_where_the_relaxation_does_not_bind():
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.normal(0, 1, 15), rng.normal(2, 2.5, 15)], "x")
    high = model.profile_interval("mean[0]", 0.975, side="upper").high
    result = model.test(f"mean[0] == {high}")
    assert result.local
    assert result.pvalue == pytest.approx(0.05, abs=1e-6)


def test_end_at_the_outermost_observation_is_infinite(normal_model, normals):
    assert normal_model.profile_interval("quantile[0, 0.002]", side="lower").low == -math.inf
    # The sample misses this quantile with a probability between 0.025 and 0.05.
    assert 0.025 < (1 - 0.034) ** len(normals[0]) < 0.05
    shifted = drm.DRM([normals[0], normals[0] + 1], "x")
    assert shifted.profile_interval("quantile[0, 0.034]").low == -math.inf


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("quantile[0, 0.5] + quantile[1, 0.5]", {}, "fit.estimate"),
        ("mean[0] / mean[1]", {}, "fit.estimate"),
        ("gini[0]", {}, "fit.estimate"),
        ("cdf[0, 99]", {}, "no observation"),
        ("mean[0]", {"side": "left"}, "side must be"),
        ("mean[0]", {"confidence": 95}, "confidence"),
    ],
)
def test_unsupported_functions_raise(normal_model, text, options, message):
    with pytest.raises(drm.DRMError, match=message):
        normal_model.profile_interval(text, **options)
