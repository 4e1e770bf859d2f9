"""Influences against finite differences, and the sandwich against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import drmcvx as drm

SIZES = (7, 9, 8)
TEXTS = [
    "beta[2, 1] - beta[1, 0]",
    "log(mean[1] / mean[0])",
    "var[2]",
    "gini[1] - gini[0]",
    "cdf[1, 3]",
    "auc[0, 2]",
    "youden[0, 2]",
    "cutoff[0, 2]",
]


def fit_and_estimate(samples, null, **options):
    fit = drm.DRM(samples, "x, log(x)", **options).fit(null, engine="newton")
    return fit, [fit.estimate(text, interval="wald") for text in TEXTS]


@pytest.mark.parametrize("null", [None, "beta[1, 1] == 0"])
def test_robust_errors_match_finite_differences(null):
    rng = np.random.default_rng(1)
    samples = [rng.gamma(3 + k, size=size) for k, size in enumerate(SIZES)]
    weights, cluster, step = rng.uniform(1, 3, sum(SIZES)), rng.permutation(sum(SIZES)) % 20, 1e-4

    def split(array):
        return np.split(array, np.cumsum(SIZES)[:-1])

    def values(factors):
        fit, estimates = fit_and_estimate(samples, null, sampling_weights=split(weights * factors))
        return np.r_[fit.theta, [result.estimate for result in estimates]]

    # Scaling a cluster's weights moves a quantity by that cluster's total influence.
    totals = [values(1 + step * (cluster == g)) - values(1 - step * (cluster == g)) for g in range(20)]
    expected = 20 * np.cov(np.transpose(totals) / (2 * step))
    fit, estimates = fit_and_estimate(samples, null, sampling_weights=split(weights), cluster=split(cluster))
    assert_allclose(fit.cov, expected[:6, :6], rtol=1e-4, atol=1e-8)
    assert_allclose([result.se**2 for result in estimates], np.diag(expected)[6:], rtol=1e-4)
    assert fit.cdf_se(1, 3) == pytest.approx(estimates[4].se)


@given(seed=st.integers(0, 10**6), clusters=st.sampled_from([20, 60, 300]))
def test_beta_sandwich_matches_logistic_regression(seed, clusters):
    rng = np.random.default_rng(seed)
    group, cluster = np.repeat([0, 1], [120, 180]), rng.permutation(300) % clusters
    x = rng.normal(size=300) + rng.normal(size=clusters)[cluster] + 0.5 * group
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": cluster, "use_correction": False}}
    reference = sm.Logit(group, np.column_stack([x**0, x, x**2])).fit(disp=0, tol=1e-12, **robust)
    model = drm.DRM(np.split(x, [120]), "x, x**2", cluster=np.split(cluster, [120]))
    expected = reference.cov_params()[1:, 1:] * clusters / (clusters - 1)
    assert_allclose(model.fit(engine="newton").cov[1:, 1:], expected, rtol=1e-5, atol=1e-12)
    wald = reference.params[1:] @ np.linalg.solve(expected, reference.params[1:])
    assert model.test(method="wald", engine="newton").statistic == pytest.approx(wald, rel=1e-5)
