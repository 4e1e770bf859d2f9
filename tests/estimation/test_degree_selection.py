import numpy as np
import pytest

import drmcvx as drm


def make_shifted_samples(size, *means):
    rng = np.random.default_rng(0)
    return [rng.normal(mean, 1, size) for mean in means]


def test_small_overlap_lowers_degree():
    samples = make_shifted_samples(1000, 0, 5, 10)
    result = drm.DRM(samples).test()
    assert 2 <= len(result.terms) < 6
    assert (result.difference, result.fit.gap < 1e-8) == ("level", True)
    assert result.fit.quantile(1, 0.5) == pytest.approx(np.median(samples[1]), abs=0.02)


@pytest.mark.parametrize(
    ("size", "means", "degree"), [(1000, (0, 2), 6), (1000, (0, 0.3, 50), 6), (9000, (0, 2), 8)]
)
def test_wide_overlap_or_separation_keeps_degree(size, means, degree):
    assert len(drm.DRM(make_shifted_samples(size, *means)).terms) == degree
