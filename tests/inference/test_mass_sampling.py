"""Counts, clusters, weights, zeros, censoring and the bootstrap, under hypotheses about quantities."""

import math

import numpy as np
import pytest
from mass_oracle import best_on_masses
from scipy import stats

import drmcvx as drm

RNG = np.random.default_rng(5)
SAMPLES = [RNG.gamma(4 + k, 0.3, 40).round(2) for k in range(2)]
NULLS = ["mean[1] == mean[0] + 0.2", "quantile[0, 0.3] == 0.8"]


@pytest.mark.parametrize("null", NULLS)
def test_counts_are_repeated_rows(null):
    counts = [np.arange(40) % 3 + 1] * 2
    models = (
        drm.DRM(SAMPLES, "gamma", counts=counts),
        drm.DRM(list(map(np.repeat, SAMPLES, counts, strict=True)), "gamma"),
    )
    first, second = (model.test(null, calibration="bootstrap", n_resamples=9, rng=0) for model in models)
    assert (first.statistic, first.pvalue) == pytest.approx((second.statistic, second.pvalue))


@pytest.mark.parametrize("null", NULLS)
def test_duplicates_within_clusters_add_no_information(null):
    ids = list(np.arange(80).reshape(2, -1))
    once = drm.DRM(SAMPLES, "gamma", cluster=ids).test(null, engine="newton")
    copies = drm.DRM(list(np.tile(SAMPLES, 5)), "gamma", cluster=list(np.tile(ids, 5))).test(null)
    assert copies.calibration == "rao-scott"
    assert (copies.design_effect, copies.pvalue) == pytest.approx((5 * once.design_effect, once.pvalue))
    assert once.pvalue == pytest.approx(stats.f.sf(once.statistic / once.design_effect, 1, 79))


def test_the_design_effect_of_a_weighted_proportion():
    x, weights = RNG.integers(2, size=(2, 50)), RNG.uniform(1, 5, (2, 50))
    proportion, scaled = np.average(x[0], weights=weights[0]), weights[0] / weights.mean()
    pulls = np.r_[scaled * (x[0] - 0.4), np.zeros(50)]
    result = drm.DRM(list(x), "x", sampling_weights=list(weights)).test("mean[0] == 0.4")
    assert result.statistic == pytest.approx(
        2 * scaled.sum() * stats.entropy([proportion, 1 - proportion], [0.4, 0.6])
    )
    assert result.design_effect == pytest.approx(100 * pulls.var(ddof=1) / (scaled.sum() * 0.24))


@pytest.mark.parametrize("text", ["mean[1] - mean[0]", "beta[1, 0]"])
def test_intervals_invert_the_robust_test(text):
    model = drm.DRM(SAMPLES, "x", cluster=[np.arange(40) // 2] * 2)
    for end in model.profile_interval(text, engine="newton"):
        assert model.test(f"{text} == {end}", engine="newton").pvalue == pytest.approx(0.05, abs=1e-7)


@pytest.mark.parametrize(("null", "far"), [("mean[0] == {}", 1.6), ("quantile[0, 0.5] == {}", 1.7)])
@pytest.mark.parametrize("cluster", [None, [np.arange(40) // 2] * 2])
def test_bootstrap_distinguishes_near_and_distant_nulls(null, far, cluster):
    model = drm.DRM(SAMPLES, "x", cluster=cluster)
    near = model.fit().estimate(null.removesuffix(" == {}")).estimate
    results = [
        model.test(null.format(value), calibration="bootstrap", n_resamples=9, rng=0) for value in (near, far)
    ]
    assert [(result.pvalue, result.n_failed) for result in results] == [(1, 0), (0.1, 0)]


@pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")
@pytest.mark.parametrize(("zeros", "mean"), [(2, 1.2), (0, 1.5), (0, 0.9)])
def test_zeros_count_in_the_mean_even_where_a_sample_has_none(zeros, mean):
    samples = [np.r_[0, 0, 0, SAMPLES[0][:8]], np.r_[np.zeros(zeros), SAMPLES[1][:8]]]

    def basis(x):
        return np.column_stack([x, x != 0])

    fall = best_on_masses(samples, basis) - best_on_masses(
        samples, basis, lambda x, p, beta: [p[1] @ x - mean]
    )
    result = drm.DRM(samples, "x", zeros=True).test(f"mean[1] == {mean}")
    assert result.statistic == pytest.approx(2 * fall, abs=1e-5)
    assert result.null_fit.mean(1) == pytest.approx(mean)


def test_censoring_leaves_only_the_range_between_the_limits():
    model, uncensored = drm.DRM(SAMPLES, "x", censor_below=0.9), drm.DRM(SAMPLES, "x")
    for null in (
        "mean[0] == 1",
        "cdf[0, 0.5] == 0.1",
        "quantile[0, 0.1] == 0.7",
        "quantile[0, 0.01] == quantile[1, 0.01]",
    ):
        with pytest.raises(drm.DRMError, match="do not identify"):
            model.test(null, engine="newton")
    censored = np.sum(SAMPLES[0] <= 0.9)  # The indicator makes this share a free binomial parameter.
    expected = 2 * 40 * stats.entropy([censored, 40 - censored], [0.2, 0.8])
    assert model.test("cdf[0, 0.9] == 0.2").statistic == pytest.approx(expected)
    low, high = model.profile_interval("quantile[0, 0.25]")
    assert low == -math.inf
    assert 0.9 < high < uncensored.fit().quantile(0, 0.6)


@pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")
def test_a_sample_without_zeros_may_have_none():
    model = drm.DRM([np.r_[0, 0, 0, SAMPLES[0]], SAMPLES[1]], "x", zeros=True)
    assert model.test("cdf[1, 0] == 0").pvalue == 1
    assert model.test("cdf[1, 0] == 0.05").statistic == pytest.approx(-2 * 40 * math.log(0.95))
    high = 1 - math.exp(-stats.chi2.isf(0.05, 1) / 80)
    assert model.profile_interval("cdf[1, 0]") == pytest.approx((0, high), abs=1e-7)


def test_too_few_clusters_give_a_wide_bound():
    model = drm.DRM(SAMPLES, "x", cluster=[np.arange(40) % 3, 3 + np.arange(40) % 2])
    with pytest.warns(drm.DRMWarning):
        low, high = model.profile_interval("mean[0]", 0.99, side="lower")
    assert high == math.inf
    assert low < drm.DRM(SAMPLES, "x").profile_interval("mean[0]", 0.999, side="lower")[0]


def test_an_infinite_statistic_needs_no_design_effect():
    result = drm.DRM(SAMPLES, "x", cluster=[np.arange(40)] * 2).test("cdf[0, 1] == 1.2")
    assert (result.pvalue, result.calibration) == (0, "rao-scott")


def test_equivalent_nulls_have_equal_design_effects():
    rng = np.random.default_rng(0)
    samples = [rng.normal(size=400), rng.normal(0, 4, 40)]
    model = drm.DRM(samples, "x", cluster=[np.arange(400) // 2, 200 + np.arange(40) // 2])
    on_means, on_beta = model.test("mean[0] == mean[1]"), model.test("F[0] == F[1]")
    assert on_beta.design_effect > 2  # From there on, the allowance for a misfit matters.
    assert (on_means.design_effect, on_means.pvalue) == pytest.approx((on_beta.design_effect, on_beta.pvalue))


@pytest.mark.parametrize("text", ["mean[0]", "mean[1] - mean[0]", "beta[1, 0]"])
def test_a_count_within_a_cluster_does_not_change_an_interval(text):
    cluster = list(np.arange(80).reshape(2, -1))
    once = drm.DRM(SAMPLES, "x", cluster=cluster)
    often = drm.DRM(SAMPLES, "x", cluster=cluster, counts=[np.full(40, 100_000)] * 2)
    assert often.profile_interval(text) == pytest.approx(once.profile_interval(text), rel=1e-6)
