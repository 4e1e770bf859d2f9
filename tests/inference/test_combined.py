"""The automatic basis's test of equality, and its other defaults."""

import math
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import mnlogit
from scipy import stats

import drmcvx as drm
from drmcvx.inference import degrees
from drmcvx.utils.distributions.min_pvalue import compute_min_pvalue_logcdf

RNG = np.random.default_rng(1)
SAMPLES = [RNG.normal(0, 1, 50), RNG.normal(0.3, 1, 60), RNG.normal(0, 1.3, 70)]
BASES = ["z", "z, z**2", "z, z**2, z**3"]
CLUSTERS = [np.arange(len(sample)) // 2 + 100 * k for k, sample in enumerate(SAMPLES)]


def compute_min_penalized_pvalue(tests):
    return min(each.pvalue * math.sqrt(degree) for degree, each in enumerate(tests, start=1))


def test_degree_tests_match_logistic_regression():
    pooled = np.concatenate(SAMPLES)
    z = np.split(stats.norm.ppf((stats.rankdata(pooled) - 0.5) / len(pooled)), [50, 110])
    result = drm.DRM(SAMPLES).test()
    expected = [2 * mnlogit(z, lambda z, j=j: np.vander(z, j + 1)[:, :-1])[1] for j in (1, 2, 3)]
    assert_allclose([each.statistic for each in result.degrees], expected, atol=1e-6)
    assert (result.statistic, result.df) == (pytest.approx(expected[-1]), 6)


@pytest.mark.parametrize(
    ("data", "options", "calibration"),
    [
        ({}, {}, "bartlett"),
        ({}, {"calibration": "asymptotic"}, "asymptotic"),
        ({}, {"method": "wald"}, "asymptotic"),
        ({}, {"method": "score", "engine": "conic-full"}, "asymptotic"),
        ({"censor_below": -1}, {}, "bartlett"),
        ({"cluster": CLUSTERS}, {}, "rao-scott"),
        ({"sampling_weights": [1 + sample**2 for sample in SAMPLES]}, {"method": "wald"}, "rao-scott"),
    ],
)
def test_combined_pvalue_uses_min_pvalue_distribution(data, options, calibration):
    result = drm.DRM(SAMPLES, **data).test(**options)
    named = [
        drm.DRM(SAMPLES, basis, **data).test(**options | {"calibration": calibration}) for basis in BASES
    ]
    assert result.calibration == calibration
    assert_allclose([each.pvalue for each in result.degrees], [each.pvalue for each in named], rtol=1e-5)
    expected = compute_min_pvalue_logcdf(
        math.log(compute_min_penalized_pvalue(named)), [each.df for each in named]
    )
    assert result.pvalue == pytest.approx(math.exp(expected), rel=1e-5)
    assert named[-1].degrees is named[-1].difference is None


def test_pvalue_is_invariant_to_scale_and_hypothesis_syntax():
    expected = pytest.approx(drm.DRM(SAMPLES).test().pvalue, rel=1e-6)
    assert drm.DRM([-np.exp(5 * sample) for sample in SAMPLES], baseline=2).test().pvalue == expected
    assert drm.DRM(SAMPLES).test("F[2] == F[1] == F[0]").pvalue == expected
    assert drm.DRM(SAMPLES).compare()["pvalue"][0] == expected


def test_counts_are_repeated_rows():
    counts = RNG.integers(5, 30, (3, 7))
    values = [np.arange(7)] * 3
    for options in ({}, {"calibration": "permutation", "n_resamples": 99, "rng": 0}):
        table = drm.DRM(values, counts=counts, zeros=True).test(**options)
        rows = drm.DRM(list(map(np.repeat, values, counts, strict=True)), zeros=True).test(**options)
        assert table.pvalue == pytest.approx(rows.pvalue, rel=1e-6)


def test_pair_test_uses_subset_score_and_degree():
    samples = [*SAMPLES[:2], SAMPLES[2][:12]]
    expected = [drm.DRM(pair).test().pvalue for pair in combinations(samples, 2)]
    assert_allclose(drm.DRM(samples).pairwise(pool=False)["pvalue"], expected, rtol=1e-5)


def test_hypothesis_on_beta_is_corrected():
    model = drm.DRM(SAMPLES)
    null = "2 * beta[1] == beta[2]"
    expected = drm.DRM(SAMPLES, BASES[-1]).test(null, calibration="bartlett").pvalue
    assert model.test(null).pvalue == pytest.approx(expected)
    assert model.test("F[0] == F[1] == F[2]", alternative="F[0] == F[1]").calibration == "bartlett"


def test_coefficient_hypothesis_adds_automatic_terms_note():
    model = drm.DRM(SAMPLES)
    assert "automatic-terms" in [note.kind for note in model.test("beta[1, 0] == 0").notes]
    assert not model.test("2 * beta[1] == beta[2]").notes


@pytest.mark.parametrize(
    ("other", "options", "kind"),
    [
        (lambda x: x + 2, {}, "level"),
        (lambda x: 2 * x, {}, "spread"),
        (lambda x: stats.gamma.ppf(stats.norm.cdf(x), 1) - 1, {}, "shape"),
        (lambda x: np.where(np.arange(len(x)) % 2, x, 0), {"zeros": True}, "zeros"),
        (lambda x: np.where(np.arange(len(x)) % 2, x, 5), {"censor_above": 2}, "censoring"),
    ],
)
def test_difference_classification(other, options, kind):
    x = stats.norm.ppf((np.arange(300) + 0.5) / 300)
    result = drm.DRM([np.append(x, [0, 0, 0]), other(x)], **options).test(engine="newton")
    assert result.difference == result.to_dict()["difference"] == kind
    assert "mainly in" in result.summary()


def test_summary_omits_insignificant_difference():
    assert "mainly" not in drm.DRM([SAMPLES[0], SAMPLES[0] + 0.01]).test().summary()


@pytest.mark.parametrize("calibration", ["permutation", "bootstrap"])
def test_resampled_pvalue_matches_asymptotic(calibration):
    model = drm.DRM(SAMPLES)
    result = model.test(calibration=calibration, n_resamples=600, rng=0)
    assert result.pvalue == pytest.approx(model.test().pvalue, abs=4 * result.pvalue_se)
    assert (result.calibration, result.n_failed, len(result.degrees)) == (calibration, 0, 3)


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_cluster_permutation_matches_enumeration():
    rows = np.random.default_rng(2).normal(0, [[1]] * 3 + [[2]] * 3, (6, 15))

    def permuted(first, n_resamples):
        sides = [list(first), [k for k in range(6) if k not in first]]
        model = drm.DRM(
            [rows[side].ravel() for side in sides], cluster=[np.repeat(side, 15) for side in sides]
        )
        return model.test(calibration="permutation", n_resamples=n_resamples, rng=0, engine="newton")

    assignments = [(0, *others) for others in combinations(range(1, 6), 2)]
    smallest = np.array([compute_min_penalized_pvalue(permuted(first, 1).degrees) for first in assignments])
    for index in (0, 5):
        result = permuted(assignments[index], 999)
        assert result.pvalue == pytest.approx(
            np.mean(smallest <= smallest[index]), abs=3 * result.pvalue_se + 1e-3
        )


def test_quadrature_matches_full_data(monkeypatch):
    samples = [RNG.gamma(shape, size=3000) for shape in (2, 2.2)]
    on_rows = drm.DRM(samples, censor_below=0.5).test()
    monkeypatch.setattr(degrees, "MIN_ROWS_FOR_QUADRATURE", 0)
    monkeypatch.setattr(degrees, "get_lower_degree_models", None)
    on_nodes = drm.DRM(samples, censor_below=0.5).test()
    assert_allclose(on_nodes.degrees, on_rows.degrees, rtol=1e-6)


def test_inaccurate_quadrature_is_rejected(monkeypatch):
    samples = [RNG.normal(0, sd, 1000) for sd in (1, 3)]
    expected = [(each.statistic, each.divisor) for each in drm.DRM(samples).test().degrees]
    monkeypatch.setattr(degrees, "MIN_ROWS_FOR_QUADRATURE", 0)
    monkeypatch.setattr(degrees.bartlett, "NODE_COUNT", 12)
    actual = [(each.statistic, each.divisor) for each in drm.DRM(samples).test().degrees]
    assert_allclose(actual, expected, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"calibration": "permutation", "n_resamples": 19, "rng": 0}])
def test_summary_names_samples_of_higher_degrees(options):
    rng = np.random.default_rng(0)
    sizes = {"a": 60, "b": 5, "c": 12, "d": 50}
    summary = (
        drm.DRM({label: rng.normal(size=size) for label, size in sizes.items()}).test(**options).summary()
    )
    assert "1 (the basis) from all the samples" in summary
    assert "2 from only the larger samples (a, c, d)" in summary
    assert "3 from only the larger samples (a, d)" in summary
    assert "DEL, " not in summary


def test_summary_of_balanced_samples_has_both_maxima():
    summary = drm.DRM(SAMPLES).test().summary()
    assert ("DEL, free" in summary, "DEL, null" in summary, "Degrees" in summary) == (True, True, False)
