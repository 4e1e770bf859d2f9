"""The small-sample distribution for hypotheses on means."""

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm

RNG = np.random.default_rng(0)
SAMPLES = [RNG.normal(1, 3, 8), RNG.normal(0, 1, 30)]


def test_asymptotic_calibration_keeps_the_chi_square():
    model = drm.DRM(SAMPLES, "normal")
    default = model.test("mean[0] == mean[1]", engine="newton")
    asymptotic = model.test("mean[0] == mean[1]", engine="newton", calibration="asymptotic")
    assert (default.calibration, asymptotic.calibration) == ("small-sample", "asymptotic")
    assert asymptotic.pvalue == pytest.approx(stats.chi2.sf(default.statistic, 1))
    assert default.pvalue > asymptotic.pvalue
    assert not default.notes


@pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")
def test_separated_sample_gets_students_distribution():
    x = np.arange(10.0)  # A sample on its own support, with a kurtosis under 3, has n - 1 degrees of freedom.
    result = drm.DRM([x, x + 100], "x").test("mean[0] == 4", engine="newton")
    assert result.pvalue == pytest.approx(stats.f.sf(result.statistic * 9 / 10, 1, 9))


@pytest.mark.parametrize("size", [500, 1_001])
def test_correction_vanishes_in_large_samples(size):
    model = drm.DRM(list(np.random.default_rng(1).normal(size=(2, size))), "normal")
    result = model.test("mean[0] == mean[1] + 0.1", engine="newton")
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 1), rel=0.03)


def test_pvalue_does_not_depend_on_units_or_baseline():
    expected = drm.DRM(SAMPLES, "normal").test("mean[0] == mean[1]", engine="newton").pvalue
    model = drm.DRM([1e3 * sample + 5 for sample in SAMPLES], "normal", baseline=1)
    assert model.test("mean[0] == mean[1]", engine="newton").pvalue == pytest.approx(expected, rel=1e-5)


def test_interval_inverts_the_corrected_test():
    model = drm.DRM(SAMPLES, "normal")
    for end in model.profile_interval("mean[0] - mean[1]", engine="newton"):
        assert model.test(f"mean[0] - mean[1] == {end}", engine="newton").pvalue == pytest.approx(
            0.05, rel=1e-4
        )
