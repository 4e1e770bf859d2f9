import numpy as np
import pytest
from scipy import stats

import drmcvx as drm


def test_endpoints_are_at_rejection_boundary(normal_model):
    table = normal_model.fit().quantiles({1: 0.25}, interval="likelihood", confidence=0.9)
    (low,), (high,), x = table.low, table.high, np.sort(normal_model.fit().pooled)
    values = [x[x < low][-1], low, high, x[x > high][0]]
    statistics = np.array(
        [normal_model.test(f"quantile[1, 0.25] == {value:.17g}").statistic for value in values]
    )
    assert (statistics > stats.chi2.ppf(0.9, 1)).tolist() == [True, False, False, True]
    assert "90% likelihood" in table.summary()


def test_unsupported_intervals_raise(normal_model, normals):
    with pytest.raises(drm.DRMError, match="free fit"):
        normal_model.fit("F[0] == F[1]").quantiles(0.5, interval="likelihood")
    table = drm.DRM(normals, "x", censor_below=-1).fit().quantiles({0: [0.02, 0.5]}, interval="likelihood")
    assert np.isnan(table.low).tolist() == [True, False]
