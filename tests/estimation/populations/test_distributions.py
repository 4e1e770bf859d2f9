"""Weights, moments, CDFs, quantiles and densities, against statsmodels, NumPy and SciPy."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import mnlogit
from scipy import stats

import drmcvx as drm


@pytest.fixture(scope="module")
def fit(normal_model):
    return normal_model.fit()


@pytest.fixture(scope="module")
def masses(normals):
    return mnlogit(normals)[0].predict().T / np.array([[len(sample)] for sample in normals])


@pytest.fixture(scope="module")
def planar():
    rng = np.random.default_rng(3)
    samples = [rng.normal(shift, 1, (60, 2)) for shift in (0, 0.5)]
    return samples, drm.DRM(samples, "x1, x2")


def test_weights_match_scaled_logistic_probabilities(fit, normals, masses):
    assert_array_equal(fit.pooled, np.concatenate(normals))
    assert_allclose([fit.weights(k) for k in range(3)], masses, rtol=1e-5)


def test_normal_basis_reproduces_each_sample_mean_and_variance(fit, normals):
    for k, sample in enumerate(normals):
        assert (fit.mean(k), fit.var(k)) == pytest.approx((sample.mean(), sample.var()), abs=1e-7)


def test_moments_are_accurate_at_large_offset(normals):
    far = drm.DRM([sample + 1e9 for sample in normals], "x").fit("F[0] == F[1] == F[2]")
    assert far.var(1) == pytest.approx(np.concatenate(normals).var(), rel=1e-6)


def test_cdf_and_quantile_match_weighted_sample(fit, masses):
    x, p = np.array([[-np.inf, -9, -1], [fit.pooled[5], 9, np.inf]]), np.linspace(0, 1, 41)
    for k, weights in enumerate(masses):
        assert_allclose(fit.cdf(k, x), (fit.pooled <= x[..., None]) @ weights, atol=1e-7)
        assert_array_equal(
            fit.quantile(k, p[:-1]), np.quantile(fit.pooled, p[:-1], weights=weights, method="inverted_cdf")
        )
        assert fit.quantile(k, 1) == fit.pooled.max()
    assert type(fit.cdf("1", 0)) is type(fit.quantile(1, 0.5)) is type(fit.pdf(1, 0)) is float
    assert [method(0, []).shape for method in (fit.cdf, fit.cdf_se, fit.pdf, fit.quantile)] == [(0,)] * 4


@pytest.mark.parametrize("engine", ["conic", "newton"])
@pytest.mark.parametrize("sizes", [(30, 70), (7, 11, 3), (333, 333, 334)])
def test_equal_populations_have_the_pooled_order_statistics(sizes, engine):
    rng, n = np.random.default_rng(0), sum(sizes)
    null = " == ".join(f"F[{k}]" for k in range(len(sizes)))
    fit = drm.DRM([rng.gamma(3, size=size) for size in sizes], "gamma").fit(null, engine=engine)
    ordered, p = np.sort(fit.pooled), np.arange(1, n + 1) / n
    for k in range(len(sizes)):
        assert_array_equal(fit.quantile(k, p), ordered)
        assert_array_equal(fit.quantile(k, p[:-1] + 1e-11), ordered[1:])
        assert_allclose(fit.quantile(k, p - 0.5 / n, interpolate=True)[1:], (ordered[1:] + ordered[:-1]) / 2)


@pytest.mark.parametrize("engine", ["conic", "newton"])
@given(zeros=st.lists(st.integers(1, 39), min_size=2, max_size=3))
def test_saturated_fit_matches_empirical_quantile(zeros, engine):
    fit = drm.DRM([[0] * count + [1] * (40 - count) for count in zeros], "x").fit(engine=engine)
    for k, count in enumerate(zeros):
        assert fit.quantile(k, [count / 40, count / 40 + 1e-5]).tolist() == [0, 1]


def test_interpolation_merges_ties():
    fit = drm.DRM([[1, 2, 2, 2], [2, 2, 4, 8]], "x").fit("F[0] == F[1]")
    assert_allclose(
        fit.cdf(0, [0.9, 1, 1.5, 2, 3, 9], interpolate=True), np.array([0, 1, 3.5, 6, 6.5, 8]) / 8
    )
    assert_allclose(fit.quantile(0, np.array([0.5, 3.5, 6, 7.5]) / 8, interpolate=True), [1, 1.5, 2, 6])


@given(seed=st.integers(0, 10**6), decimals=st.sampled_from([0, 1, 9]), p=st.floats(1e-3, 1 - 1e-3))
def test_quantile_inverts_the_cdf(seed, decimals, p):
    rng = np.random.default_rng(seed)
    fit = drm.DRM([rng.normal(mean, 2, 40).round(decimals) for mean in (0, 1)], "x").fit(engine="newton")
    step, smooth = fit.quantile(1, p), fit.quantile(1, p, interpolate=True)
    assert fit.cdf(1, np.nextafter(step, -np.inf)) < p <= fit.cdf(1, step) + 1e-8
    assert smooth <= step
    assert fit.cdf(1, smooth, interpolate=True) == pytest.approx(max(p, fit.cdf(1, fit.pooled.min())))
    assert_array_equal(fit.quantile(1, fit.cdf(1, fit.pooled)), fit.pooled)


def test_shift_is_added_to_the_cdf(fit, masses):
    order = np.argsort(fit.pooled)
    reached = np.cumsum(masses[1][order]) - 0.02 >= 0.05
    assert fit.quantile(1, 0.05, cdf_shift=-0.02) == fit.pooled[order][reached][0]


def test_pdf_is_the_weighted_kernel_sum_even_in_the_far_tail(fit, masses):
    x = np.array([0.3, -2, 0.3, 6, 11, np.inf])
    expected = stats.norm.pdf(x[:, None], fit.pooled, 0.25) @ masses[1]
    assert_allclose(fit.pdf(1, x, bandwidth=0.25), expected, rtol=1e-5)
    assert 0 < expected[4] < 1e-100


def test_default_bandwidth(fit, normals, masses):
    order = np.argsort(fit.pooled)
    low, high = np.interp([0.25, 0.75], np.cumsum(masses[2][order]), fit.pooled[order])
    width = 1.06 * 240**-0.2 * min(normals[2].std(), (high - low) / 1.34)
    assert fit.pdf(2, 0.1) == pytest.approx(stats.norm.pdf(0.1, fit.pooled, width) @ masses[2], rel=1e-6)


def test_default_bandwidth_handles_zero_interquartile_range():
    fit = drm.DRM([[0] * 18 + [1, 3], [0] * 17 + [1, 2, 2]], "x").fit("F[0] == F[1]")
    width = 1.06 * 40**-0.2 * fit.pooled.std()
    assert fit.pdf(0, 0.5) == pytest.approx(stats.norm.pdf(0.5, fit.pooled, width).mean())


def test_separated_samples_keep_their_own_distributions():
    with pytest.warns(drm.SeparationWarning):
        fit = drm.DRM([[1, 1, 1], [5, 6, 7, 8]], "x").fit()
    assert_allclose(fit.weights(1), [0, 0, 0, 0.25, 0.25, 0.25, 0.25])
    assert fit.quantile(1, [0, 0.5, 1]).tolist() == [5, 6, 8]
    assert fit.quantile(0, 1) == 1
    assert np.isnan(fit.cdf_se(1, 6))
    with pytest.raises(drm.DRMError, match="all its mass on one value"):
        fit.pdf(0, 1)


def test_vector_data(planar):
    samples, model = planar
    fit, weights = model.fit(), mnlogit(samples, lambda x: x)[0].predict()[:, 1] / 60
    assert_allclose(fit.mean(1), samples[1].mean(axis=0), atol=1e-7)
    assert_allclose(fit.var(1), np.cov(fit.pooled.T, aweights=weights, ddof=0), atol=1e-6)
    inside = (fit.pooled[:, 0] <= 0.2) & (fit.pooled[:, 1] <= 1)
    assert fit.cdf(1, [0.2, 1]) == pytest.approx(weights @ inside, abs=1e-7)
    assert fit.cdf(1, [[-9, 0], [np.inf, np.inf]]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.quantile(0, 0.5), "Scalar data are needed for quantiles"),
        (lambda fit: fit.quantiles(0.5), "Scalar data are needed for quantiles"),
        (lambda fit: fit.pdf(0, [0, 0]), "Scalar data"),
        (lambda fit: fit.cdf(0, [0, 0], interpolate=True), "Scalar data"),
        (lambda fit: fit.cdf(0, 0.5), r"shape \(2,\)"),
        (lambda fit: fit.cdf_se(0, [1, 2, 3]), r"shape \(2,\)"),
    ],
)
def test_scalar_only_methods_reject_vector_data(planar, call, message):
    with pytest.raises(drm.DRMError, match=message):
        call(planar[1].fit())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.weights("oak"), "The labels are"),
        (lambda fit: fit.quantile(0, 5), "write 0.05"),
        (lambda fit: fit.quantile(0, "0.5"), "real number"),
        (lambda fit: fit.cdf(0, [1, np.nan]), "missing value"),
        (lambda fit: fit.cdf(0, None), "missing value"),
        (lambda fit: fit.cdf(0, 1j), "real number"),
        (lambda fit: fit.cdf(0, [[1], [1, 2]]), "real number"),
        (lambda fit: fit.cdf(0, 1, interpolate="no"), "True or False"),
        (lambda fit: fit.pdf(0, 1, bandwidth=0), "positive number"),
        (lambda fit: fit.pdf(0, 1, bandwidth="scott"), "positive number"),
        (lambda fit: fit.quantile(0, 0.05, cdf_shift=True), "must be a number"),
        (lambda fit: fit.quantile(0, 0.05, cdf_shift=0.1), "does not cross"),
    ],
)
def test_bad_arguments(fit, call, message):
    with pytest.raises(drm.DRMError, match=message):
        call(fit)


def test_fit_with_cached_values_pickles(fit):
    assert fit.quantile(1, 0.3) == pickle.loads(pickle.dumps(fit)).quantile(1, 0.3)


def test_blocked_sums_match_with_bounded_memory():
    rng, n = np.random.default_rng(0), 100_000
    fit = drm.DRM([rng.normal(size=n // 2), rng.normal(size=n // 2)], "x").fit(
        "F[0] == F[1]", engine="newton"
    )
    x = np.linspace(-3, 3, 101)
    tracemalloc.start()
    density, se, table = fit.pdf(0, x, bandwidth=0.5), fit.cdf_se(1, x), fit.quantiles(0.3, bandwidth=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * len(x) / 4
    assert_allclose(density[::25], stats.norm.pdf(x[::25, None], fit.pooled, 0.5).mean(axis=1), rtol=1e-12)
    level = stats.ecdf(fit.pooled).cdf.evaluate(x)
    assert_allclose(se, np.sqrt(level * (1 - level) / n), rtol=1e-9)
    height = stats.norm.pdf(table.estimate[0], fit.pooled, 0.5).mean()
    assert_allclose(table.cov, 0.3 * 0.7 / n / height**2, rtol=1e-9)
