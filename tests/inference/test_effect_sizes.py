"""The effect sizes of `pairwise`. Their coverage is measured by examples/effect_coverage.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmcvx as drm

EFFECT = ["auc", "auc_low", "auc_high"]


def make_gamma_samples(sizes=(60, 60, 60)):
    rng = np.random.default_rng(2)
    return [rng.gamma(2 + k, size=size) for k, size in enumerate(sizes)]


def get_note_kinds(table):
    return [note.kind for note in table.attrs["notes"]]


def compute_wilson_interval(auc, variance, critical_value):
    """Return `auc` and the roots p of (auc - p)^2 = critical_value^2 variance p (1 - p) / (auc (1 - auc))."""
    ratio = critical_value**2 * variance / (auc * (1 - auc))
    return [auc, *np.sort(np.roots([1 + ratio, -2 * auc - ratio, auc**2]))]


def from_t_interval(first, second, confidence=0.95):
    """The effect size for values of 0 and 1, from Student's interval for the difference of their means."""
    low, high = stats.ttest_ind(1.0 * second, 1.0 * first).confidence_interval(confidence)
    return compute_wilson_interval((1 + (high + low) / 2) / 2, ((high - low) / 4) ** 2, 1)


@pytest.mark.parametrize("pool", [True, False])
def test_binary_auc_matches_proportion_difference(pool):
    model = drm.DRM([[0, 1]] * 3, "x", counts=[[30, 10], [15, 25], [5, 5]])
    expected = from_t_interval(np.arange(40) < 10, np.arange(40) < 25, confidence=0.9)
    table = model.pairwise(confidence=0.9, pool=pool, calibration="asymptotic")
    assert_allclose(table[EFFECT].iloc[0], expected, rtol=1e-6)


def test_auc_matches_mann_whitney():
    samples = [np.repeat([1, 2, 5], counts) for counts in [(9, 5, 3), (4, 8, 6), (2, 3, 12)]]
    for row in drm.DRM(samples, "x, x**2").pairwise().itertuples():
        first, second = samples[row.first], samples[row.second]
        assert row.auc == pytest.approx(stats.mannwhitneyu(second, first)[0] / len(first) / len(second))


@pytest.mark.parametrize("basis", ["auto", "x**2"])
def test_variance_matches_brunner_munzel_for_any_basis(basis):
    samples = make_gamma_samples()
    auc = stats.mannwhitneyu(samples[1], samples[0]).statistic / 60**2
    variance = ((auc - 0.5) / stats.brunnermunzel(samples[0], samples[1]).statistic) ** 2
    expected = compute_wilson_interval(auc, variance, stats.t.ppf(0.975, 118))
    assert_allclose(drm.DRM(samples, basis).pairwise()[EFFECT].iloc[0], expected, rtol=1e-6)


def test_informative_strata_narrow_interval():
    samples = [np.sort(sample) for sample in make_gamma_samples((60, 60))]
    strata = [np.arange(60) // 20, 3 + np.arange(60) // 20]
    widths = [
        np.ptp(drm.DRM(samples, "x", **design).pairwise()[EFFECT].iloc[0])
        for design in ({}, {"strata": strata})
    ]
    assert widths[1] < 0.6 * widths[0]


@pytest.mark.parametrize("pool", [True, False])
def test_clustered_auc_matches_t_interval(pool):
    rng = np.random.default_rng(0)
    ones = rng.binomial(10, [[0.3], [0.5], [0.6]], size=(3, 12))
    samples = [(np.arange(10) < each[:, None]).ravel().astype(float) for each in ones]
    cluster = [12 * k + np.repeat(np.arange(12), 10) for k in range(3)]
    expected = from_t_interval(ones[0] / 10, ones[1] / 10)
    table = drm.DRM(samples, "x", cluster=cluster).pairwise(pool=pool)
    assert_allclose(table[EFFECT].iloc[0], expected, rtol=1e-6)


def test_sampling_weights_match_counts_in_estimate_only():
    weights = [np.where(sample > 3, 40, 10) for sample in make_gamma_samples()]
    weighted = drm.DRM(make_gamma_samples(), "x, log(x)", sampling_weights=weights).pairwise()
    counted = drm.DRM(make_gamma_samples(), "x, log(x)", counts=weights).pairwise()
    assert_allclose(weighted["auc"], counted["auc"], atol=2e-3)
    assert np.all(weighted["auc_high"] - weighted["auc_low"] > 4 * (counted["auc_high"] - counted["auc_low"]))


def test_separated_pair_gets_wilson_interval_of_smaller_sample():
    with pytest.warns(drm.SeparationWarning):
        table = drm.DRM([range(12), range(100, 130)]).pairwise()
    expected = stats.binomtest(12, 12).proportion_ci(method="wilson")
    assert_allclose(table[EFFECT].iloc[0], [1, *expected])


def test_censored_values_count_as_tied():
    samples = [np.repeat([0.1, 0.2, 1, 2], counts) for counts in [(5, 4, 5, 3), (1, 3, 8, 6)]]
    table = drm.DRM(samples, "x", censor_below=0.5).pairwise()
    tied = [np.maximum(sample, 0.5) for sample in samples]
    assert table["auc"][0] == pytest.approx(stats.mannwhitneyu(tied[1], tied[0])[0] / 17 / 18)
    assert "censored-as-ties" in get_note_kinds(table)


def test_vectors_have_no_effect_size():
    table = drm.DRM(list(np.random.default_rng(0).normal(size=(3, 50, 2))), "x1, x2").pairwise()
    assert table[EFFECT].isna().all(axis=None)
    assert table["pvalue"].notna().all()
    assert "no-effect-size" in get_note_kinds(table)


def test_invalid_confidence_raises():
    with pytest.raises(drm.DRMError, match="confidence must be"):
        drm.DRM(make_gamma_samples(), "x").pairwise(confidence=95)
