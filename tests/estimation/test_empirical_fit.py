"""With no basis named, a fit's populations are the samples' own."""

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm

pytestmark = pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")


@pytest.fixture(scope="module")
def samples():
    rng = np.random.default_rng(0)
    return [np.minimum(rng.normal(size=80), 0.8), np.append(rng.normal(size=40), 3000), rng.normal(50, 1, 6)]


def test_point_estimates_match_sample_statistics(samples):
    fit = drm.DRM(samples).fit()
    for k, x in enumerate(samples):
        assert (fit.mean(k), fit.var(k), fit.cdf(k, 0.5)) == pytest.approx(
            (x.mean(), x.var(), np.mean(x <= 0.5))
        )
        assert fit.quantile(k, [0.05, 0.5, 0.9]) == pytest.approx(
            np.quantile(x, [0.05, 0.5, 0.9], method="inverted_cdf")
        )
        assert fit.pdf(k, 0.3, bandwidth=0.4) == pytest.approx(stats.norm.pdf(0.3, x, 0.4).mean())
    expected = np.quantile(samples[1], 0.3, method="interpolated_inverted_cdf")
    assert fit.quantile(1, 0.3, interpolate=True) == pytest.approx(expected)


def test_default_bandwidth_ignores_other_samples(samples):
    densities = [drm.DRM(samples[:count]).fit().pdf(0, [0, 1]) for count in (2, 3)]
    assert densities[0] == pytest.approx(densities[1])


def test_standard_errors_exist_beside_separated_sample(samples):
    fit = drm.DRM(samples).fit()
    share = np.mean(samples[0] <= 0)
    assert fit.cdf_se(0, 0) == pytest.approx(np.sqrt(share * (1 - share) / 80))
    assert fit.estimate("mean[2]").se == pytest.approx(samples[2].std() / np.sqrt(6))


def test_auc_is_mann_whitney_statistic(samples):
    expected = stats.mannwhitneyu(samples[1], samples[0]).statistic / (80 * 41)
    assert drm.DRM(samples).fit().estimate("auc[0, 1]").estimate == pytest.approx(expected)


def test_weighted_mean_has_sandwich_error(samples):
    weights = [np.linspace(1, 3, len(x)) for x in samples]
    estimate = drm.DRM(samples, sampling_weights=weights).fit().estimate("mean[0]")
    mean = np.average(samples[0], weights=weights[0])
    scores = weights[0] * (samples[0] - mean) / weights[0].sum()
    assert (estimate.estimate, estimate.se) == pytest.approx((mean, np.sqrt(127 / 126 * scores @ scores)))


def test_equal_populations_pool_their_own_samples(samples):
    fit = drm.DRM(samples).fit("F[0] == F[1]")
    assert (fit.mean(0), fit.mean(2)) == pytest.approx(
        (np.concatenate(samples[:2]).mean(), samples[2].mean())
    )


def test_constrained_fit_moves_only_named_population(samples):
    fit = drm.DRM(samples).fit("mean[0] == 0.2; median[0] == 0.3")
    assert (fit.mean(0), fit.quantile(0, 0.5), fit.mean(1)) == pytest.approx((0.2, 0.3, samples[1].mean()))
    assert fit.weights(0)[80:].sum() == 0
    assert np.isnan(fit.beta[1]).all()
    with pytest.raises(drm.DRMError):
        fit.design()


def test_beta_still_comes_from_polynomial(samples):
    fit = drm.DRM(samples[:2]).fit()
    assert fit.estimate("beta[1, 0]").estimate == pytest.approx(fit.beta[1][0])
    with pytest.raises(drm.DRMError):
        fit.estimate("beta[1, 0] - mean[1]")
