import numpy as np
import pytest

import drmcvx as drm


@pytest.mark.parametrize("null", ["cdf[0, 2] == 0.999", "quantile[0, 0.99] == 1", "mean[0] == 0.5"])
def test_distant_null_is_rejected_with_clusters(null):
    rng = np.random.default_rng(1)
    samples = [rng.gamma(2, 1, 30), rng.gamma(3, 1, 30)]
    model = drm.DRM(samples, "x", cluster=rng.integers(0, 30, (2, 30)).tolist())
    assert model.test(null).pvalue < 1e-3
    assert model.profile_interval("cdf[0, 2]")[1] < 0.9
