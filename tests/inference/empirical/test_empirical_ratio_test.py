"""The default p-values with no basis named, against SciPy's classical tests."""

import math

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm

pytestmark = pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")

NULLS = ["mean[0] == mean[1]", "median[0] == median[1]", "cdf[0, 2] == cdf[1, 2]", "quantile[1, 0.9] == 3"]


def draw_samples(seed, sizes=(12, 30)):
    rng = np.random.default_rng(seed)
    return [rng.gamma(2 + k / 2, size=size) for k, size in enumerate(sizes)]


def test_distant_group_leaves_comparison_its_power():
    rng = np.random.default_rng(0)
    samples = [rng.lognormal(mean, size=300) for mean in (0, -0.7, 3.5)]
    welch = stats.ttest_ind(*samples[:2], equal_var=False).pvalue
    assert welch * (1 - 1e-9) <= drm.DRM(samples).test("mean[0] == mean[1]").pvalue < 1e-8


@pytest.mark.parametrize("design", ["plain", "cluster", "sampling_weights"])
@pytest.mark.parametrize("null", NULLS)
def test_unnamed_population_has_no_effect(null, design):
    samples = [*draw_samples(1, (24, 30)), np.arange(500.0, 512)]
    rng = np.random.default_rng(0)
    columns = {
        "cluster": [100 * k + np.arange(len(x)) // 2 for k, x in enumerate(samples)],
        "sampling_weights": [rng.uniform(1, 3, len(x)) * (1 + 99 * (k == 2)) for k, x in enumerate(samples)],
    }
    results = [
        drm.DRM(samples[:count], **({design: columns[design][:count]} if design in columns else {})).test(
            null
        )
        for count in (2, 3)
    ]
    assert results[0].statistic == pytest.approx(results[1].statistic, abs=1e-7)
    assert results[0].pvalue == pytest.approx(results[1].pvalue, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_equal_means_never_reject_before_welch(seed):
    samples = draw_samples(seed, np.random.default_rng(seed).integers(2, 12, 2 + seed % 3))
    result = drm.DRM(samples).test(" == ".join(f"mean[{k}]" for k in range(len(samples))))
    assert result.pvalue >= stats.f_oneway(*samples, equal_var=False).pvalue * (1 - 1e-9)


def test_separated_means_get_welch_pvalue():
    samples = [[1, 2, 3], [4, 5, 7], [10, 12, 19, 20]]
    result = drm.DRM(samples).test("mean[0] == mean[1] == mean[2]")
    assert result.statistic == math.inf
    assert result.pvalue == pytest.approx(stats.f_oneway(*samples, equal_var=False).pvalue)


def test_separated_pairs_get_paired_t_pvalue():
    before, after = np.array([1.0, 2, 3, 5, 4]), np.array([7.0, 9, 8, 13, 10])
    result = drm.DRM([before, after], cluster=[range(5), range(5)]).test("mean[0] == mean[1]")
    assert result.pvalue == pytest.approx(stats.ttest_rel(before, after).pvalue)


def test_separated_clusters_get_welch_pvalue_of_cluster_means():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(5, 3)), rng.normal(20, 2, size=(8, 3))
    model = drm.DRM([first.ravel(), second.ravel()], cluster=[np.arange(15) // 3, 5 + np.arange(24) // 3])
    expected = stats.ttest_ind(first.mean(axis=1), second.mean(axis=1), equal_var=False)
    assert model.test("mean[0] == mean[1]").log_pvalue == pytest.approx(math.log(expected.pvalue))


def test_one_sided_means():
    samples = [[1, 2, 3], [4, 5, 7]]
    model = drm.DRM(samples)
    expected = stats.ttest_ind(*samples, equal_var=False, alternative="less").pvalue
    assert model.test("mean[0] == mean[1]", alternative="mean[0] <= mean[1]").pvalue == pytest.approx(
        expected
    )
    assert model.test("mean[0] >= mean[1]").pvalue == pytest.approx(expected)
    assert model.test("mean[0] == mean[1]", alternative="mean[0] >= mean[1]").pvalue == 1


@pytest.mark.parametrize(("p", "value"), [(0.05, -1), (0.05, 1), (0.5, 1), (0.5, 4), (0.9, 2), (0.9, 50)])
def test_one_quantile_gets_exact_pvalue(p, value):
    x = draw_samples(0, [20])[0]
    result = drm.DRM([x, x + 1]).test(f"quantile[0, {p}] == {value}")
    assert result.pvalue == pytest.approx(stats.quantile_test(x, q=value, p=p).pvalue)


def test_one_cdf_value_gets_exact_one_sided_pvalue():
    model = drm.DRM([np.arange(20), np.arange(5)])
    expected = stats.binomtest(3, 20, 0.4, alternative="less").pvalue
    assert model.test("cdf[0, 2] >= 0.4").pvalue == pytest.approx(expected)


def test_sparse_table_gets_pearson_pvalue():
    result = drm.DRM([np.arange(30), np.arange(3, 33)]).test("cdf[0, 2] == cdf[1, 2]")
    assert result.pvalue == pytest.approx(stats.chi2_contingency([[3, 27], [0, 30]], correction=False).pvalue)


@pytest.mark.parametrize("null", NULLS)
def test_asymptotic_calibration_uses_chi_square(null):
    result = drm.DRM(draw_samples(2)).test(null, calibration="asymptotic")
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 1))


@pytest.mark.parametrize("null", NULLS)
def test_counts_equal_repeated_rows(null):
    samples = draw_samples(3)
    counts = [np.arange(len(x)) % 3 + 1 for x in samples]
    counted = drm.DRM(samples, counts=counts).test(null)
    repeated = drm.DRM(list(map(np.repeat, samples, counts, strict=True))).test(null)
    assert (counted.statistic, counted.pvalue) == pytest.approx(
        (repeated.statistic, repeated.pvalue), abs=1e-7
    )


def test_zeros_and_censoring():
    samples = [np.maximum(x - 1, 0) for x in draw_samples(4, (30, 40))]
    for null, options in [
        ("mean[0] == mean[1]", {"zeros": True}),
        ("median[0] == median[1]", {"censor_below": 0.2}),
    ]:
        assert drm.DRM(samples, **options).test(null).pvalue == pytest.approx(
            drm.DRM(samples).test(null).pvalue
        )
    for null in ["mean[0] == mean[1]", "quantile[0, 0.01] == quantile[1, 0.01]"]:
        with pytest.raises(drm.DRMError):
            drm.DRM(samples, censor_below=0.2).test(null)


@pytest.mark.parametrize("null", NULLS[:2])
def test_bootstrap_agrees_with_default(null):
    model = drm.DRM(draw_samples(5, (60, 80)))
    result = model.test(null, calibration="bootstrap", n_resamples=199, rng=0)
    assert result.calibration == "bootstrap"
    assert result.pvalue == pytest.approx(model.test(null).pvalue, abs=0.12)


@pytest.mark.parametrize(
    ("samples", "null", "options"),
    [
        ([[1], [2, 3, 4]], "mean[0] == mean[1]", {}),
        ([[1, 1], [2, 2], [1, 5]], "mean[0] == mean[1]", {}),
        ([[1, 2, 5], [2, 3, 4], [1, 5]], "F[0] == F[1]; mean[0] == mean[2]", {}),
        ([[1, 2, 5], [2, 3, 4]], "mean[0] == mean[1]", {"method": "wald"}),
        ([[1, 2, 5], [2, 3, 4]], "median[0] == median[1]", {"solver": "unknown"}),
        ([[1, 2, 5], [2, 3, 4]], "mean[0] == mean[1]", {"alternative": "cdf[0, 2] >= cdf[1, 2]"}),
    ],
)
def test_refusals(samples, null, options):
    with pytest.raises(drm.DRMError):
        drm.DRM(samples).test(null, **options)


@pytest.mark.parametrize("size", [1, 2, 4, 5, 7, 8])
@pytest.mark.parametrize("p", [0.1, 0.25, 0.5])
def test_tiny_sample_holds_exact_level_against_large_one(size, p):
    """The large sample fixes the common quantile at 0, so the tiny one's count below 0 is binomial."""
    large = np.arange(2000) - 2000 * p + 0.5
    level = 0.0
    for count in range(size + 1):
        tiny = np.where(np.arange(size) < count, -5e4, 5e4) + np.arange(size)
        result = drm.DRM([tiny, large]).test(f"quantile[0, {p}] == quantile[1, {p}]", engine="newton")
        level += stats.binom.pmf(count, size, p) * (result.pvalue <= 0.05)
    assert level <= 0.08
