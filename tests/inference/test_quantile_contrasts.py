import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drmcvx as drm

P = [0.1, 0.3, 0.5, 0.9]


def test_equal_populations_are_not_rejected_by_noise():
    rng = np.random.default_rng(329)
    result = (
        drm.DRM([rng.normal(size=500), rng.normal(size=500)], "x")
        .fit()
        .quantiles([0.05, 0.5, 0.95], interval="wald")
        .test()
    )
    assert result.df == 1
    assert result.pvalue > 0.05
    assert "only 1 of the 3 contrasts" in result.summary()


@given(seed=st.integers(0, 10**6), m=st.integers(1, 3), basis=st.sampled_from(["x", "x, x**2"]))
def test_rank_is_at_most_m_d_for_any_row_basis(seed, m, basis):
    rng = np.random.default_rng(seed)
    table = (
        drm.DRM(list(rng.normal(size=(m + 1, 150))), basis).fit(engine="newton").quantiles(P, interval="wald")
    )
    contrasts = np.kron(np.diff(np.eye(m + 1), axis=0), np.eye(len(P)))
    default, mixed = (
        table.test(),
        table.test(rng.normal(size=(len(contrasts) + 1, len(contrasts))) @ contrasts),
    )
    assert default.df == mixed.df == m * len(table.terms)
    assert mixed.statistic == pytest.approx(default.statistic, rel=1e-6, abs=1e-9)


def test_unequal_population_null_keeps_rank(normals):
    table = drm.DRM(normals[:2], "x").fit().quantiles(P, interval="wald")
    assert table.test(np.kron([-1, 1], np.eye(4)), 0.5).df == 4
