import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmcvx as drm
from drmcvx.estimation.populations.log_ratios import compute_log_ratio_curve
from drmcvx.fit import populations_of


@pytest.mark.parametrize("zeros", [(0, 10), (10, 0)])
def test_sample_with_no_zero_has_a_finite_ratio(zeros):
    rng = np.random.default_rng(0)
    seen = [rng.gamma(2, 1, 30), rng.gamma(3, 1, 30)]
    with pytest.warns(drm.SeparationWarning):
        fit = drm.DRM(
            [np.r_[x, np.zeros(n)] for x, n in zip(seen, zeros, strict=True)], "x", zeros=True
        ).fit()
    x, ratio, se = (each[1:] for each in compute_log_ratio_curve(populations_of(fit), 1, 9))
    # The ratio of the seen values, times that of two independent binomial shares: 3/4 of 40, and 1.
    plain, terms = drm.DRM(seen, "x").fit(), np.array([np.ones(8), x])
    assert_allclose(ratio, plain.theta @ terms + np.log((30 + zeros[0]) / (30 + zeros[1])), atol=1e-5)
    assert_allclose(se**2, np.diag(terms.T @ plain.cov @ terms) + 0.25 / 30, rtol=1e-4)
