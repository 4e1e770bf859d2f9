"""The sandwich that a fit expects, and the shortfall that robust tests add."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import drmcvx as drm
from drmcvx.data.samples import Samples
from drmcvx.inference.nested import fit_nested_models
from drmcvx.inference.rao_scott import compute_covariance_shortfall, compute_residual_df
from drmcvx.inference.working_model import WorkingModel, compute_hermite_means, integrate_exponential_moment
from drmcvx.model import analysis_of
from drmcvx.solving.options import Options


def batches(rng, count, size, correlation):
    cluster = np.repeat(np.arange(2 * count), size)
    x = correlation**0.5 * rng.normal(size=2 * count)[cluster]
    x += (1 - correlation) ** 0.5 * rng.normal(size=len(cluster))
    return np.split(x, 2), np.split(cluster, 2)


def fits_of(model, null):
    return fit_nested_models(analysis_of(model), model._constraints(null), None, Options("newton"))


@pytest.mark.parametrize(("p", "correlation"), [(0.05, 0.5), (0.5, 0.3), (0.001, 0.4)])
def test_the_series_gives_the_covariance_of_two_indicators(p, correlation):
    masses = np.array([p, 1 - p])
    coefficients = compute_hermite_means(masses, 30) @ (masses * [1 - p, -p])
    both = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf([stats.norm.ppf(p)] * 2)
    assert correlation ** np.arange(1, 31) @ coefficients**2 == pytest.approx(both - p**2, rel=1e-4)


def test_the_correlations_are_those_of_the_normal_scores():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(2000), 3)
    shared = 0.2**0.5 * rng.normal(size=2000)
    scores = [(shared + 0.3**0.5 * rng.normal(size=2000))[cluster] for _ in range(2)]
    samples = [np.exp(k + z + 0.5**0.5 * rng.normal(size=6000)) for k, z in enumerate(scores)]
    found = WorkingModel(Samples([0, 1], samples, cluster=[cluster] * 2))
    assert_allclose(found.correlations, [[0.5, 0.2], [0.2, 0.5]], atol=0.04)
    assert_allclose(found.pairs, [[2000 * 6, 2000 * 9], [2000 * 9, 2000 * 6]])


@pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")
def test_weights_of_one_change_nothing_when_no_event_was_seen():
    rng = np.random.default_rng(0)
    samples = [rng.gamma(8, size=100), rng.gamma(4, size=100)]
    model = drm.DRM(samples, "x, log(x)", censor_below=2, sampling_weights=[np.ones(100)] * 2)
    binomial = -2 * 100 * np.log1p(-0.0005)
    result = model.test("cdf[0, 2] == 0.0005")
    assert (result.statistic, result.design_effect) == pytest.approx((binomial, 1), rel=1e-3)
    assert result.pvalue == pytest.approx(stats.chi2.sf(binomial, 1), abs=1e-3)


@pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")
def test_an_unseen_event_clusters_as_the_copula_says():
    samples, cluster = batches(np.random.default_rng(0), 40, 10, 0.6)
    limit = samples[0].min() - 1e-3
    samples[1] -= 2
    model = drm.DRM(samples, "x", censor_below=limit, cluster=cluster)
    rho = WorkingModel(analysis_of(model).samples).correlations[0, 0]
    both = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([stats.norm.ppf(0.002)] * 2)
    expected = 1 + 9 * (both - 0.002**2) / (0.002 * 0.998)
    assert expected > 1.5
    assert model.test(f"cdf[0, {limit}] == 0.002").design_effect == pytest.approx(expected, rel=0.02)


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
@pytest.mark.parametrize("method", ["delr", "score"])
def test_a_true_slope_between_distant_populations_is_seldom_rejected(method):
    # The sandwich alone rejects a fifth of these at 0.05, and a tenth at 0.001.
    rng = np.random.default_rng(0)
    pvalues = []
    for _ in range(100):
        (first, second), cluster = batches(rng, 20, 5, 0.9)
        model = drm.DRM([first, second + 2], "x", cluster=cluster)
        pvalues.append(model.test("beta[1, 0] == 2", method=method, engine="newton").pvalue)
    assert np.sum(np.less(pvalues, 0.05)) <= stats.binom.isf(0.01, 100, 0.05)
    assert np.sum(np.less(pvalues, 0.001)) <= stats.binom.isf(0.01, 100, 0.001)


def test_the_shortfall_vanishes_with_many_clusters_though_the_working_model_is_wrong():
    rng = np.random.default_rng(0)
    cluster = np.arange(40_000) // 4
    x = rng.normal(size=40_000) * rng.uniform(0.2, 2, 10_000)[cluster]  # A cluster shares only its spread.
    model = drm.DRM(np.split(x, 2), "x, x**2", cluster=np.split(cluster, 2))
    assert np.trace(compute_covariance_shortfall(fits_of(model, "cdf[0, 0] == 0.5; mean[1] == 0"))) < 0.02


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), null=st.sampled_from(["beta[1, 0] == -1", "cdf[0, -1] == 0.4", "all equal"]))
def test_counts_are_repeated_rows_and_the_baseline_is_arbitrary(seed, null):
    rng = np.random.default_rng(seed)
    samples, cluster = batches(rng, 12, 4, 0.5)
    counts = list(rng.integers(1, 4, (2, 48)))
    weights = list(rng.uniform(1, 3, (2, 48)))
    design = {"cluster": cluster, "sampling_weights": weights} if seed % 2 else {"sampling_weights": weights}
    counted = drm.DRM(samples, "x", counts=counts, **design)
    written_out = {name: list(map(np.repeat, parts, counts, strict=True)) for name, parts in design.items()}
    repeated = drm.DRM(list(map(np.repeat, samples, counts, strict=True)), "x", baseline=1, **written_out)
    mirrored = null.replace("beta[1, 0]", "-beta[0, 0]")
    assert_allclose(
        compute_covariance_shortfall(fits_of(counted, null)),
        compute_covariance_shortfall(fits_of(repeated, mirrored)),
        atol=1e-5,
    )


@pytest.mark.parametrize("weight", [0.25, 4])
def test_a_tail_has_the_weight_with_which_it_was_sampled(weight):
    x = np.repeat([0.0, 1.0], [900, 100])
    model = drm.DRM([x, x], "x", sampling_weights=[np.where(x == 1, weight, 1.0)] * 2)
    mean_weight = 0.9 + 0.1 * weight
    null = 1.5 * 0.1 * weight / mean_weight
    # A weighted proportion p has the variance sum of w^2 (x - p)^2 over the observations that it expects.
    expected = (weight * (1 - null) + null) / mean_weight
    assert model.test(f"mean[0] == {null}").design_effect == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("power", [2, 4])
def test_exponential_moments_match_quadrature(power):
    masses = np.array([0.0, 0.5, 0.0, 0.3, 0.2, 0.0])
    edges = stats.expon.ppf([0, 0, 0.5, 0.5, 0.8, 1, 1])
    expected = [
        stats.expon.expect(lambda t: (t - 1) ** power, lb=lower, ub=upper) if lower < upper else 0.0
        for lower, upper in pairwise(edges)
    ]
    assert_allclose(integrate_exponential_moment(masses, power), expected, atol=1e-8)


def make_weighted_model(weights):
    """Return a model of two samples of normal quantiles, each with `weights` in ascending order of value."""
    x = stats.norm.ppf((np.arange(len(weights)) + 0.5) / len(weights))
    return drm.DRM([x, x], "x", sampling_weights=[weights, weights])


def test_equal_weights_give_the_df_of_an_exponential_sample():
    fits = fits_of(make_weighted_model(np.ones(200)), "mean[0] == mean[1] + 0.01")
    kurtosis = 3 + stats.expon.stats(moments="k")
    assert compute_residual_df(fits) == pytest.approx(2 * 400 / kurtosis, rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_df_is_lower_for_a_null_towards_the_undersampled_tail(sign):
    model = make_weighted_model(np.geomspace(1, 5, 200)[::sign])
    towards_df = compute_residual_df(fits_of(model, f"mean[1] == {0.8 * sign}"))
    away_df = compute_residual_df(fits_of(model, f"mean[1] == {0.1 * sign}"))
    assert towards_df < 2 * 200 / 9 < away_df


def test_a_true_weighted_mean_is_not_rejected_when_the_sample_lacks_its_tail():
    """The 100 draws all lie below the 88th percentile, which has the probability 0.95^100 = 0.006."""
    levels = (np.arange(100) + 0.5) / 100
    # Selection with probability 1 - 0.8 u gives the rank u the CDF (u - 0.4 u^2) / 0.6.
    ranks = (1 - np.sqrt(1 - 0.96 * 0.95 * levels)) / 0.8
    samples = [stats.gamma(2, scale=0.5).ppf(levels), stats.gamma(2).ppf(ranks)]
    model = drm.DRM(samples, "x, log(x)", sampling_weights=[np.ones(100), 1 / (1 - 0.8 * ranks)])
    assert model.test("mean[1] == 2").pvalue > 0.001
