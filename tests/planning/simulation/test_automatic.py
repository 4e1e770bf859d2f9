"""A study with z or the automatic basis matches `DRM.test` on each replicate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmcvx as drm

NORMALS = [stats.norm(), stats.norm(), stats.norm(0.3, 1.3)]
COUNTS = [stats.poisson(0.9)] * 3  # Their degree is 2 in some replicates and 3 in others.
SIZES = [45, 50, 60]


@pytest.mark.parametrize(
    ("populations", "basis", "options"),
    [
        (NORMALS, None, {}),
        (COUNTS, None, {}),
        (COUNTS, "auto", {"null": "F[0] == F[1]"}),
        (NORMALS, "auto", {"calibration": "asymptotic"}),
        (COUNTS, "z, z**2", {}),
        ([stats.lognorm(1)] * 3, "x, x**2", {"calibration": "bartlett"}),
        (NORMALS, "x, z**2", {"calibration": "bartlett"}),
    ],
)
def test_scores_and_degree_are_per_replicate(populations, basis, options):
    methods = ["delr"] if options else ["delr", "wald", "score"]
    study = drm.simulate(populations, SIZES, basis, methods=methods, n_replicates=12, rng=0, **options)
    models = [drm.DRM(study.samples(i), basis or "auto") for i in range(12)]
    for method in methods:
        results = [model.test(method=method, engine="newton", **options) for model in models]
        assert_allclose(study[method].pvalues, [result.pvalue for result in results], rtol=1e-5)
        assert_allclose(study[method].statistics, [result.statistic for result in results], rtol=1e-5)
    if populations is COUNTS and models[0].automatic:
        assert {len(model.terms) for model in models} == {2, 3}


def test_small_sample_level():
    study = drm.simulate([stats.cauchy()] * 3, [10, 12, 15], n_replicates=3000, rng=0)
    assert (study.terms, study.calibration) == (("z", "z**2"), "bartlett")
    assert 0.035 < study.rejection_rate(0.05) < 0.065


def test_resampled_pvalues_approximate_asymptotic():
    common = {"n_replicates": 4, "rng": 0}
    resampled = drm.simulate(NORMALS, SIZES, calibration="permutation", n_resamples=199, **common)
    assert_allclose(resampled.pvalues, drm.simulate(NORMALS, SIZES, **common).pvalues, atol=0.12)


def test_pilot_with_zeros_selects_basis_at_planned_size():
    rng = np.random.default_rng(0)
    pilot = drm.DRM([rng.gamma(2, size=30) * (rng.random(30) < 0.7) for _ in range(2)], zeros=True)
    study = drm.simulate(pilot.fit().design(), [90, 90], n_replicates=3, rng=0)
    assert study.terms == ("z", "z**2", "z**3", "x != 0")
    expected = [drm.DRM(study.samples(i), zeros=True).test().pvalue for i in range(3)]
    assert_allclose(study.pvalues, expected, rtol=1e-5)


def test_degree_mismatch_counts_as_failed_replicate():
    with pytest.warns(drm.DRMWarning, match="Name the terms"):
        drm.simulate(COUNTS, SIZES, null="beta[1, 0] == 0", n_replicates=12, rng=0)
