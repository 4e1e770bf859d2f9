"""Intervals for differences of quantiles, and the default `Quantiles.pairwise` and `Quantiles.test`."""

import math

import numpy as np
import pytest

import drmcvx as drm

DIFFERENCE = "median[1] - median[0]"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_clustered", [False, True])
def test_difference_interval_is_the_hull_of_accepted_values(seed, is_clustered):
    rng = np.random.default_rng(seed)
    samples = [np.repeat(rng.poisson(mean, 30), 2) for mean in (12, 15)]
    cluster = list(np.arange(120).reshape(2, 60) // 2) if is_clustered else None
    model = drm.DRM(samples, "x", cluster=cluster, skip_checks=["copied-rows"])
    low, high = model.profile_interval(DIFFERENCE, engine="newton")
    nulls = [low - 1, low, high, high + 1]
    pvalues = [model.test(f"{DIFFERENCE} == {null}", engine="newton").pvalue for null in nulls]
    assert [pvalue > 0.05 for pvalue in pvalues] == [False, True, True, False]


def test_difference_of_continuous_data_ends_where_the_test_rejects():
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.normal(0, 1, 40), rng.normal(0.5, 1.5, 30)], "normal")
    low, high = model.profile_interval(DIFFERENCE, 0.9, engine="newton")
    nulls = [low - 1e-6, low + 1e-9, high - 1e-9, high + 1e-6]
    pvalues = [model.test(f"{DIFFERENCE} == {null!r}", engine="newton").pvalue for null in nulls]
    assert [pvalue > 0.1 for pvalue in pvalues] == [False, True, True, False]
    assert model.profile_interval("median[0] - median[1]", 0.95, side="upper") == (-math.inf, -low)


@pytest.mark.parametrize("basis", ["x", "auto"])
def test_difference_in_an_unseen_tail_is_unbounded(basis):
    model = drm.DRM(list(np.random.default_rng(0).normal(size=(2, 12))), basis)
    assert model.profile_interval("quantile[1, 0.02] - quantile[0, 0.02]") == (-math.inf, math.inf)


@pytest.mark.parametrize("basis", ["x", "auto"])
@pytest.mark.parametrize("interval", [None, "woodruff"])
def test_tied_medians_one_step_apart_are_not_significant(basis, interval):
    counts = [[100, 151, 149, 100], [100, 149, 151, 100]]
    fit = drm.DRM([[0, 1, 2, 3]] * 2, basis, counts=counts).fit(engine="newton")
    table = fit.quantiles(0.5, interval=interval)
    pair = table.pairwise().iloc[0]
    assert (pair.difference, pair.low <= 0 <= pair.high) == (1, True)
    assert min(pair.pvalue, table.test().pvalue) > 0.5


@pytest.mark.parametrize("basis", ["x", "auto"])
def test_probabilities_are_combined_by_bonferroni(basis):
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.poisson(mean, 60) for mean in (20, 21, 23)], basis)
    table = model.fit(engine="newton").quantiles([0.25, 0.5])
    nulls = [f"quantile[0, {p}] == quantile[1, {p}] == quantile[2, {p}]" for p in (0.25, 0.5)]
    expected = min((model.test(null, engine="newton") for null in nulls), key=lambda result: result.pvalue)
    result = table.test()
    assert (result.df, result.block_count) == (2, 2)
    assert (result.statistic, result.pvalue) == pytest.approx((expected.statistic, 2 * expected.pvalue))
    single = table.test([[0, -1, 0, 1, 0, 0], [0, -2, 0, 2, 0, 0]], [4, 8])
    assert single.pvalue == pytest.approx(model.test(f"{DIFFERENCE} == 4", engine="newton").pvalue)
    with pytest.raises(drm.DRMError):
        table.test([[1, 0, 0, 0, 0, 0]] * 2, [17, 18])


def test_pairs_that_the_fit_makes_equal_have_no_test(normal_model):
    table = normal_model.fit("F[1] == F[2]").quantiles(0.3)
    pairs = table.pairwise()
    assert pairs["pvalue"].isna().tolist() == [False, False, True]
    assert table.test([-1, 1, 0]).pvalue == pytest.approx(pairs["pvalue"][0])
    with pytest.raises(drm.DRMError):
        table.test([0, 1, -1])


def test_large_samples_default_to_the_studentized_difference():
    rng = np.random.default_rng(0)
    fit = drm.DRM([rng.normal(0, 1, 3000), rng.normal(0.05, 1, 3000)], "normal").fit(engine="newton")
    result = fit.estimate(DIFFERENCE)
    assert result.interval == "studentized"
    assert fit.quantiles(0.5).pairwise().attrs["interval"] == "woodruff"
    wald = fit.estimate(DIFFERENCE, interval="wald")
    assert (result.low, result.high) == pytest.approx((wald.low, wald.high), abs=wald.se)
