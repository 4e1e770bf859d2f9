"""A design from a weighted pilot study simulates weighted data."""

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm


@pytest.fixture(scope="module")
def design():
    """N(0, 1) and N(0.5, 1), each sampled half a unit lower, with weight exp(x / 2)."""
    quantiles = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    samples = [np.random.default_rng(0).permutation(quantiles) + mean - 0.5 for mean in (0, 0.5)]
    weights = [np.exp((sample - sample.mean()) / 2) for sample in samples]
    return drm.DRM(samples, "x", sampling_weights=weights).fit(engine="newton").design()


def test_weighted_draws_have_population_means(design):
    study = drm.simulate(design, [20_000, 20_000], n_replicates=1, rng=0)
    pairs = zip(study.samples(0).values(), study.sampling_weights(0).values(), (0, 0.5), strict=True)
    for sample, weights, mean in pairs:
        assert np.average(sample, weights=weights) == pytest.approx(mean, abs=0.03)
        assert sample.mean() == pytest.approx(mean - 0.5, abs=0.03)


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
@pytest.mark.parametrize("basis", ["x", "auto"])
@pytest.mark.parametrize("calibration", [None, "asymptotic"])
@pytest.mark.parametrize("clusters", [{}, {"cluster_size": 3, "correlation": 0.2}])
def test_replicate_matches_weighted_test(design, basis, calibration, clusters):
    study = drm.simulate(design, [60, 75], basis, calibration=calibration, n_replicates=2, rng=0, **clusters)
    model = drm.DRM(
        study.samples(1), basis, sampling_weights=study.sampling_weights(1), cluster=study.cluster
    )
    expected = model.test(calibration=calibration, engine="newton")
    assert (study.pvalues[1], study.calibration) == (
        pytest.approx(expected.pvalue, 1e-5),
        expected.calibration,
    )


def test_unweighted_competitor_is_refused(design):
    with pytest.raises(drm.DRMError):
        drm.simulate(design, [60, 60], methods="anova")


def test_unweighted_study_has_no_weights():
    assert drm.simulate([stats.norm()] * 2, [30, 30], "x", n_replicates=1, rng=0).sampling_weights(0) is None
