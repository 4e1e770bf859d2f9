"""Likelihood intervals with no basis named."""

import math

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm

pytestmark = pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")


def make_model(seed, design="plain"):
    rng = np.random.default_rng(seed)
    samples = [rng.lognormal(size=60).round(2), rng.gamma(2, size=90).round(2)]
    designs = {
        "plain": {},
        "clusters": {"cluster": [np.arange(60) // 2, np.arange(90) // 3]},
        "weights": {"sampling_weights": [rng.uniform(1, 3, 60), rng.uniform(1, 2, 90)]},
    }
    return drm.DRM(samples, **designs[design])


@pytest.mark.parametrize("design", ["plain", "clusters", "weights"])
@pytest.mark.parametrize(
    "function",
    [
        "mean[0]",
        "mean[1] - 2 * mean[0] + 1",
        "cdf[0, 1]",
        "cdf[1, 1] - cdf[0, 1]",
        "quantile[0, 0.3]",
        "1 - 2 * quantile[0, 0.3]",
        "median[1] - median[0]",
        "quantile[1, 0.75] - quantile[1, 0.25]",
    ],
)
def test_ends_are_where_pvalue_crosses_level(function, design):
    model = make_model(0, design)
    low, high = model.profile_interval(function, 0.9)
    for end, outward in [(low, -1e-5), (high, 1e-5)]:
        inside, outside = (
            model.test(f"{function} == {end + step}", engine="newton") for step in (-outward, outward)
        )
        assert inside.pvalue >= 0.1 >= outside.pvalue


@pytest.mark.parametrize("size", [1, 5, 12, 28, 59, 300])
@pytest.mark.parametrize("p", [0.05, 0.5, 0.9])
@pytest.mark.parametrize(
    ("side", "confidence"), [("both", 0.95), ("lower", 0.75), ("upper", 0.95), ("lower", 0.3)]
)
def test_quantile_interval_matches_order_statistics(size, p, side, confidence):
    x = np.random.default_rng(size).normal(size=size)
    alternative = {"both": "two-sided", "lower": "greater", "upper": "less"}[side]
    low, high = stats.quantile_test(x, p=p, alternative=alternative).confidence_interval(confidence)
    expected = (
        np.nan_to_num(low, nan=-math.inf, neginf=-math.inf),
        np.nan_to_num(high, nan=math.inf, posinf=math.inf),
    )
    assert drm.DRM([x, [5, 6]]).profile_interval(f"quantile[0, {p}]", confidence, side=side) == expected


@pytest.mark.parametrize("count", [0, 1, 7, 20])
def test_cdf_interval_is_clopper_pearson(count):
    interval = drm.DRM([np.arange(20), np.arange(3)]).profile_interval(f"cdf[0, {count - 0.5}]")
    assert interval == pytest.approx(tuple(stats.binomtest(count, 20).proportion_ci()), abs=1e-7)


def test_mean_interval_of_three_values_is_student_interval():
    interval = drm.DRM([[1, 2, 6], [0, 9]]).profile_interval("mean[0]")
    assert interval == pytest.approx(tuple(stats.ttest_1samp([1, 2, 6], 0).confidence_interval()))


def test_outlier_stays_in_its_own_group():
    old = [11, 13, 14, 16, 17, 18, 19, 21, 22, 24, 26, 29, 33, 3000]
    new = [6, 8, 10, 12, 15, 20, 23, 27, 30, 34, 38, 42, 47, 55]
    model = drm.DRM({"old": old, "new": new})
    interval = model.profile_interval("mean[new]")
    assert interval.estimate == pytest.approx(np.mean(new))
    assert interval == pytest.approx(tuple(stats.ttest_1samp(new, 0).confidence_interval()), abs=0.6)
    assert model.profile_interval("mean[new] - mean[old]").estimate == pytest.approx(
        np.mean(new) - np.mean(old)
    )
    assert model.profile_interval("mean[old]").low == min(old)


def test_end_in_censored_range_is_infinite():
    model = drm.DRM([np.arange(1.0, 21), np.arange(1.0, 31)], censor_below=8)
    assert model.profile_interval("median[0]") == (-math.inf, 15)
    assert model.profile_interval("median[1] - median[0]").high == math.inf
