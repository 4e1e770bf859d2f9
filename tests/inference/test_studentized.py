"""The studentized intervals of `Fit.estimate`."""

import math

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm

EXPRESSIONS = [
    "var[1] / var[0]",
    "gini[1] - gini[0]",
    "auc[0, 1]",
    "youden[0, 1]",
    "cutoff[0, 1]",
    "median[1] / median[0]",
]


@pytest.fixture(scope="module")
def samples():
    rng = np.random.default_rng(0)
    return [rng.gamma(4, size=60), rng.gamma(7, size=80)]


def test_variance_matches_the_closed_form(samples):
    x = samples[0]
    psi = ((x - x.mean()) ** 2 - x.var()) / len(x)
    distribution = stats.t(
        np.sum(psi**2) ** 2 / np.sum(psi**4), np.log(x.var()), np.linalg.norm(psi) / x.var()
    )
    result = drm.DRM(samples).fit().estimate("var[0]", null=7)
    assert result.interval == "studentized"
    log_low = stats.t.ppf(0.025, len(x) - 1, np.log(x.var()), np.linalg.norm(psi) / x.var())
    assert [result.low, result.high] == pytest.approx(np.exp([log_low, distribution.ppf(0.975)]))
    assert result.pvalue == pytest.approx(2 * distribution.sf(np.log(7)), rel=1e-6)


def test_outlier_does_not_reduce_df_of_lower_end_of_variance():
    x = np.random.default_rng(3).lognormal(0, 1, 40)
    log_error = np.std((x - x.mean()) ** 2) / math.sqrt(len(x)) / x.var()
    result = drm.DRM([x, x + 1]).fit(engine="newton").estimate("var[0]", null=0.001)
    assert 2 < result.low < 5  # The lower end of SciPy's BCa interval is 2.0.
    expected = 2 * stats.t.cdf(np.log(0.001 / x.var()) / log_error, len(x) - 1)
    assert result.log_pvalue == pytest.approx(np.log(expected))


@pytest.mark.parametrize("basis", ["gamma", "auto"])
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_pvalue_crosses_the_level_at_the_ends(samples, basis, expression):
    fit = drm.DRM(samples, basis).fit(engine="newton")
    result = fit.estimate(expression)
    assert result.low < result.estimate < result.high
    assert result.notes == fit.notes
    margin = 1e-3 * (result.high - result.low)
    nulls = [result.low - margin, result.low + margin, result.high - margin, result.high + margin]
    assert [fit.estimate(expression, null=null).pvalue > 0.05 for null in nulls] == [False, True, True, False]
    assert fit.estimate(expression, confidence=0.975, null=1, alternative="greater").low == pytest.approx(
        result.low
    )


@pytest.mark.parametrize("basis", ["gamma", "auto"])
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_counts_equal_repeated_rows(samples, basis, expression):
    counts = [1 + np.arange(len(sample)) % 3 for sample in samples]
    rows = list(map(np.repeat, samples, counts, strict=True))
    repeated = drm.DRM(rows, basis).fit(engine="newton").estimate(expression)
    counted = drm.DRM(samples, basis, counts=counts).fit(engine="newton").estimate(expression)
    assert (counted.low, counted.high) == pytest.approx((repeated.low, repeated.high), rel=1e-5)


@pytest.mark.parametrize("expression", ["var[1] / var[0]", "gini[0]", "youden[0, 1]"])
@pytest.mark.parametrize("has_strata", [False, True])
def test_copies_within_a_cluster_add_no_information(samples, expression, has_strata):
    ids = [np.arange(60), 60 + np.arange(80)]

    def find_interval(copy_count):
        cluster = [np.repeat(each, copy_count) for each in ids]
        strata = [each % 4 for each in cluster] if has_strata else None
        model = drm.DRM([np.repeat(sample, copy_count) for sample in samples], cluster=cluster, strata=strata)
        result = model.fit(engine="newton").estimate(expression)
        return result.low, result.high

    assert find_interval(4) == pytest.approx(find_interval(2), rel=1e-5)


def test_poles_and_domain_limits_give_infinite_ends():
    fit = drm.DRM([np.linspace(-1, 1.1, 30), np.linspace(0, 2, 30)]).fit()
    ratio = fit.estimate("var[1] / mean[0]")
    assert (ratio.low, ratio.high) == (-math.inf, math.inf)
    logarithm = fit.estimate("log(mean[0])", interval="studentized")
    assert -math.inf == logarithm.low < logarithm.high < 0


def test_variance_covers_more_often_than_bca():
    rng = np.random.default_rng(0)
    true_variance = stats.lognorm(1).var()
    intervals = []
    for samples in rng.lognormal(size=(100, 2, 30)):
        result = drm.DRM(list(samples)).fit(engine="newton").estimate("var[0]")
        bca = stats.bootstrap([samples[0]], np.var, n_resamples=499, rng=rng).confidence_interval
        intervals.append([(result.low, result.high), bca])
    low, high = np.transpose(intervals)
    coverage, bca_coverage = np.mean((low <= true_variance) & (true_variance <= high), axis=1)
    assert coverage > bca_coverage + 0.1


def test_youden_index_of_equal_populations_is_rarely_significant():
    """Without the correction for bias, about a quarter of these tests reject."""
    replicates = np.random.default_rng(0).normal(size=(60, 2, 50))
    results = [drm.DRM(list(pair)).fit(engine="newton").estimate("youden[0, 1]") for pair in replicates]
    assert np.mean([result.pvalue < 0.05 for result in results]) < 0.1


@pytest.mark.parametrize("constant", [[2.5], [2.5] * 3])
def test_constant_sample_gives_no_interval(constant):
    result = drm.DRM([constant, [1, 2, 4, 3, 7]]).fit(engine="newton").estimate("gini[1] - gini[0]")
    assert np.isnan([result.low, result.high, result.pvalue]).all()
    assert result.notes[-1].kind == "no-standard-errors"
