"""Standard errors of CDFs and quantiles, against the published formula, closed forms and simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import mnlogit, quadratic
from scipy import stats

import drmcvx as drm


def compute_published_covariance(samples, population_indices, indicators, levels=None, q=quadratic):
    """Chen and Liu's covariance of F_r over the events `inside`, term by term, at statsmodels' fit."""
    x, P = np.concatenate(samples), mnlogit(samples, q)[0].predict()
    n, Q = len(x), np.column_stack([np.ones(len(x)), q(x)])
    rho = np.array([len(sample) for sample in samples]) / n
    H = P[:, :, None] * (np.eye(len(rho)) - P[:, None, :])
    U = np.einsum("irt,ia,ib->ratb", H[:, 1:, 1:], Q, Q).reshape((len(rho) - 1) * Q.shape[1], -1) / n
    B = [
        (H[event, r, 1:].T @ Q[event]).ravel() / n
        for r, event in zip(population_indices, indicators, strict=True)
    ]
    if levels is None:
        levels = [
            P[event, r].sum() / (n * rho[r]) for r, event in zip(population_indices, indicators, strict=True)
        ]
    cov = np.empty((len(population_indices),) * 2)
    for a, b in np.ndindex(cov.shape):
        r, s = population_indices[a], population_indices[b]
        gain = H[indicators[a] & indicators[b], r, s].sum() / n - B[a] @ np.linalg.solve(U, B[b])
        own = (r == s) * (min(levels[a], levels[b]) - levels[a] * levels[b]) / rho[r]
        cov[a, b] = (own - gain / (rho[r] * rho[s])) / n
    return cov


def cdf_scale(table):
    """The covariance of `table`, with the densities taken out."""
    entries = zip(table.population, table.estimate, table.bandwidth, strict=True)
    density = [table.fit.pdf(label, x, bandwidth=width) for label, x, width in entries]
    return table.cov * np.outer(density, density)


@pytest.mark.parametrize("decimals", [1, 9])
def test_cdf_se_is_the_published_formula(normals, decimals):
    samples, x = [sample.round(decimals) for sample in normals], np.array([0.5, -1.3, 0.5, 0, 1.2])
    fit = drm.DRM(samples, "normal").fit()
    for k in range(3):
        expected = np.diag(compute_published_covariance(samples, [k] * len(x), fit.pooled <= x[:, None]))
        assert_allclose(fit.cdf_se(k, x) ** 2, expected, rtol=1e-5)
        assert fit.cdf_se(k, [-np.inf, fit.pooled.max()]).tolist() == [0, 0]


def test_joint_cdf_se_is_the_published_formula():
    rng = np.random.default_rng(4)
    samples, corners = [rng.normal(shift, 1, (70, 2)) for shift in (0, 0.6)], rng.normal(0.5, 0.5, (70, 2))
    fit = drm.DRM(samples, "x1, x2").fit()
    indicators = (fit.pooled <= corners[:, None]).all(axis=2)
    expected = np.diag(compute_published_covariance(samples, [1] * 10, indicators[-10:], q=lambda x: x))
    assert_allclose(fit.cdf_se(1, corners)[-10:] ** 2, expected, rtol=1e-5)


@pytest.mark.parametrize("interpolate", [False, True])
def test_drmdel_covariance_matches_published_formula(normal_model, normals, interpolate):
    table = normal_model.fit().quantiles([0.2, 0.7], interpolate=interpolate, formula="drmdel")
    expected = compute_published_covariance(
        normals, table.population, table.fit.pooled <= table.estimate[:, None], table.p
    )
    assert_allclose(cdf_scale(table), expected, rtol=1e-4, atol=1e-10)


def test_split_covariance_matches_published_formula_at_exact_levels(normal_model, normals):
    fit, x = normal_model.fit(), np.array([-0.6, 0.3])
    table = fit.quantiles({k: fit.cdf(k, x) for k in range(3)})
    expected = compute_published_covariance(normals, table.population, fit.pooled <= np.tile(x, 3)[:, None])
    assert_allclose(cdf_scale(table), expected, rtol=1e-4, atol=1e-10)


@given(
    seed=st.integers(0, 10**6),
    decimals=st.sampled_from([0, 1, 9]),
    p=st.lists(st.floats(0.001, 0.999), min_size=1, max_size=4),
)
def test_split_covariances_are_positive_and_binomial_under_equality(seed, decimals, p):
    rng = np.random.default_rng(seed)
    model = drm.DRM([rng.normal(0, 2, size).round(decimals) for size in (15, 30, 55)], "x")
    free, equal = (
        cdf_scale(model.fit(null, engine="newton").quantiles(p, interval="woodruff"))
        for null in (None, "F[0] == F[1] == F[2]")
    )
    assert np.linalg.eigvalsh(free)[0] > -1e-12 * free.max()
    assert (
        np.diag(free) <= np.tile(p, 3) * (1 - np.tile(p, 3)) / np.repeat([15, 30, 55], len(p)) * 1.0001
    ).all()
    assert_allclose(equal, np.tile(np.minimum.outer(p, p) - np.outer(p, p), (3, 3)) / 100, atol=1e-13)


def test_saturated_model_has_binomial_errors():
    fit = drm.DRM([[0] * 30 + [1] * 10, [0] * 20 + [1] * 30], "x").fit()
    assert [fit.cdf_se(k, 0) ** 2 for k in (0, 1)] == pytest.approx([0.75 * 0.25 / 40, 0.4 * 0.6 / 50])


def test_equal_populations_act_as_one_merged_sample(normal_model, normals):
    tied, x = normal_model.fit("F[1] == F[2]"), np.array([-1, 0, 0.8])
    expected = compute_published_covariance(
        [normals[0], np.concatenate(normals[1:])], [1] * 3, tied.pooled <= x[:, None]
    )
    for k in (1, 2):
        assert_allclose(tied.cdf_se(k, x) ** 2, np.diag(expected), rtol=1e-5)


def test_nonlinear_null_errors_match_linearization(normal_model):
    curved = normal_model.fit("beta[1, 0] * beta[2, 0] == -0.5")
    a, b = curved.beta[1][0], curved.beta[2][0]
    tangent = normal_model.fit(drm.LinearHypothesis([b, 0, a, 0], 2 * a * b))
    assert_allclose(curved.cdf_se(2, [-1, 0]), tangent.cdf_se(2, [-1, 0]), rtol=1e-4)


def test_errors_under_a_linear_null_match_simulation():
    rng, runs = np.random.default_rng(0), 400
    estimates, variances = np.empty((2, runs))
    for i in range(runs):
        samples = [rng.normal(mean, 1, 80) for mean in (0, 0.5, 1)]
        fit = drm.DRM(samples, "x").fit(drm.LinearHypothesis([2, -1]), engine="newton")
        estimates[i], variances[i] = fit.cdf(1, 0.5), fit.cdf_se(1, 0.5) ** 2
    low, high = stats.chi2.ppf([0.0005, 0.9995], runs - 1) / (runs - 1)
    assert low < estimates.var(ddof=1) / variances.mean() < high


def test_only_a_binding_inequality_removes_the_errors(normal_model):
    free, slack, binding = (normal_model.fit(null) for null in (None, "beta[1, 0] >= -5", "beta[1, 0] <= 0"))
    assert slack.cdf_se(1, 0) == pytest.approx(free.cdf_se(1, 0), rel=1e-5)
    assert np.isnan(binding.cdf_se(1, 0))
    for interval in ("wald", "woodruff"):
        table = binding.quantiles(0.5, interval=interval)
        assert np.isfinite(table.estimate).all()
        assert np.isnan([table.se, table.low, table.high]).all()
        assert "An inequality binds" in table.summary()
    with pytest.raises(drm.DRMError, match="An inequality binds"):
        table.pairwise()
