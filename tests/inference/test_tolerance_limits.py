"""One-sided limits of quantiles, and what an interval says beside its ends."""

import copy
import math
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import drmcvx as drm
from drmcvx.estimation.populations.confidence_limits import compute_min_sample_size


def make_normal_samples(*sizes, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(0.2 * k, 1, size) for k, size in enumerate(sizes)]


@given(st.floats(0.01, 0.99), st.floats(0.51, 0.999), st.sampled_from(["lower", "upper", "both"]))
def test_min_sample_size_is_first_with_coverage(p, confidence, side):
    def compute_coverage(n):
        below = stats.binom(n, p)
        return below.cdf(n if side == "lower" else n - 1) - below.cdf(-1 if side == "upper" else 0)

    n = compute_min_sample_size(p, confidence, side)
    assert compute_coverage(n) >= confidence - 1e-9
    assert n == 1 or compute_coverage(n - 1) < confidence + 1e-9


@pytest.mark.parametrize(("p", "side"), [(0.05, "lower"), (0.95, "upper")])
@pytest.mark.parametrize("basis", ["normal", "auto"])
@pytest.mark.parametrize("interval", ["likelihood", "woodruff"])
@pytest.mark.parametrize(
    ("size", "confidence", "is_finite"),
    [(12, 0.95, False), (27, 0.75, False), (28, 0.75, True), (70, 0.95, True)],
)
def test_limit_is_infinite_below_wilks_size(*, p, side, basis, interval, size, confidence, is_finite):
    fit = drm.DRM(make_normal_samples(size, 200), basis).fit(engine="newton")
    table = fit.quantiles({0: p}, confidence=confidence, side=side, interval=interval)
    limit = table.low[0] if side == "lower" else -table.high[0]
    assert math.isfinite(limit) if is_finite else limit == -math.inf
    assert table.notes == fit.notes


@pytest.mark.parametrize("basis", ["normal", "auto"])
@pytest.mark.parametrize("interval", ["likelihood", "woodruff"])
def test_only_the_unsupported_end_is_infinite(basis, interval):
    table = (
        drm.DRM(make_normal_samples(20, 200), basis)
        .fit()
        .quantiles({0: [0.05, 0.5, 0.95]}, interval=interval)
    )
    assert np.isinf([table.low, table.high]).tolist() == [[True, False, False], [False, False, True]]


def test_clusters_can_make_a_limit_infinite():
    rng = np.random.default_rng(1)
    samples = list(np.repeat(rng.normal(size=(2, 15)), 8, axis=1) + rng.normal(0, 0.05, (2, 120)))
    cluster = list(np.arange(240).reshape(2, 120) // 8)
    arguments = {"function": "quantile[0, 0.02]", "confidence": 0.75, "side": "lower"}
    assert drm.DRM(samples, "x").profile_interval(**arguments).low > -math.inf
    assert drm.DRM(samples, "x", cluster=cluster).profile_interval(**arguments).low == -math.inf


def test_the_limit_covers_for_a_small_sample_beside_a_large_one():
    """The uncorrected limit covers 0.69 here. The standard error of this study is 0.025."""
    truth = stats.norm.ppf(0.05)
    covered = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in range(300):
            model = drm.DRM(make_normal_samples(28, 150, seed=seed), "normal")
            limit = model.profile_interval("quantile[0, 0.05]", 0.75, side="lower", engine="newton")
            covered.append(limit.low <= truth)
    assert 0.73 <= np.mean(covered) <= 0.85


def test_limits_are_symmetric_and_monotone_in_confidence():
    samples = make_normal_samples(150, 100)
    model = drm.DRM(samples, "normal")
    mirrored = drm.DRM([-sample for sample in samples], "normal")
    lows = []
    for confidence in (0.1, 0.3, 0.45, 0.5, 0.75, 0.95):
        low, high = model.profile_interval("quantile[0, 0.1]", confidence, side="lower")
        assert mirrored.profile_interval("quantile[0, 0.9]", confidence, side="upper") == (-high, -low)
        lows.append(low)
    assert lows == sorted(lows, reverse=True)
    assert lows[0] > model.fit().quantile(0, 0.1) > lows[-1]


def test_a_limit_among_zeros_is_zero_and_one_among_censored_values_is_infinite():
    samples = [np.maximum(sample + 0.5, 0) for sample in make_normal_samples(100, 100)]
    with_zeros = drm.DRM(samples, "x", zeros=True)
    assert with_zeros.profile_interval("quantile[0, 0.1]", 0.75, side="lower") == (0, math.inf)
    censored = drm.DRM(samples, "x", censor_below=0.1)
    assert censored.profile_interval("quantile[0, 0.35]", 0.99, side="lower") == (-math.inf, math.inf)


def test_default_interval_kind():
    samples = make_normal_samples(80, 80)
    named = drm.DRM(samples, "x")
    assert named.fit().quantiles(0.5).interval == "likelihood"
    assert named.fit().quantiles(0.5, side="upper").interval == "likelihood"
    assert named.fit("all equal").quantiles(0.5, side="upper").interval == "woodruff"
    assert named.fit().quantiles(0.5, side="upper", cdf_shift=0.01).interval == "woodruff"
    assert drm.DRM(samples).fit().quantiles(0.5).interval == "likelihood"


@pytest.mark.parametrize("interval", ["wald", "woodruff"])
def test_a_wald_or_woodruff_limit_is_an_end_of_a_wider_interval(interval):
    fit = drm.DRM(make_normal_samples(200, 200), "x").fit()
    both = fit.quantiles(0.3, confidence=0.9, interval=interval)
    lower = fit.quantiles(0.3, side="lower", interval=interval)
    upper = fit.quantiles(0.3, side="upper", interval=interval)
    assert [*lower.low, *upper.high] == pytest.approx([*both.low, *both.high])
    assert [*lower.high, *upper.low] == [math.inf] * 2 + [-math.inf] * 2


def test_interval_is_tuple_with_estimate():
    samples = make_normal_samples(60, 70)
    interval = drm.DRM(samples, "x").profile_interval("mean[1] - mean[0] + 2")
    assert interval.estimate == pytest.approx(samples[1].mean() - samples[0].mean() + 2)
    assert interval == (interval.low, interval.high)
    assert str(interval) == str(tuple(interval))
    assert f"{interval.estimate:.6g}" in interval.summary()
    assert interval.to_frame().loc[0, "estimate"] == interval.estimate
    for same in (copy.deepcopy(interval), pickle.loads(pickle.dumps(interval))):
        assert (same, same.to_dict()) == (interval, interval.to_dict())
