import itertools
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import mnlogit, three_normals
from scipy import stats
from statsmodels.stats.multitest import multipletests

import drmcvx as drm
from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf
from drmcvx.utils.distributions.multiple_testing import adjust_log_pvalues


def test_wald(normals, normal_model):
    logit, _ = mnlogit(normals)
    theta, cov = logit.params.T.ravel(), logit.cov_params()
    rows = np.array([[0, 2, 0, 0, 1, 0], [0, 0, 2, 0, 0, 1]])
    g = rows @ theta - 0.1
    result = normal_model.test("2*beta[1] + beta[2] == 0.1", method="wald")
    assert result.statistic == pytest.approx(g @ np.linalg.solve(rows @ cov @ rows.T, g), rel=1e-6)
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 2))

    slope = np.array([0, theta[4], 0, 0, theta[1], 0])
    expected = (theta[1] * theta[4] + 1) ** 2 / (slope @ cov @ slope)
    assert normal_model.test("beta[1,0]*beta[2,0] == -1", method="wald").statistic == pytest.approx(
        expected, rel=1e-5
    )


def test_score(normals, normal_model):
    full, (reduced, _) = mnlogit(normals)[0].model, mnlogit(normals, lambda x: x[:, None])
    theta = np.vstack([reduced.params, [0, 0]]).T.ravel()
    expected = -full.score(theta) @ np.linalg.solve(full.hessian(theta), full.score(theta))
    result = normal_model.test("beta[1, 1] == beta[2, 1] == 0", method="score")
    assert result.statistic == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("adjust", "name"), [("bonferroni",) * 2, ("holm",) * 2, ("bh", "fdr_bh")])
def test_pairwise(adjust, name):
    samples = three_normals(3, (20, 25, 15))
    expected = []
    for a, b in itertools.combinations(range(3), 2):
        merged = [np.append(samples[a], samples[b]), samples[3 - a - b]]
        expected.append(2 * (mnlogit(samples)[1] - mnlogit(merged)[1]))
    table = drm.DRM(dict(zip("abc", samples, strict=True)), "x, x**2").pairwise(
        adjust, calibration="asymptotic"
    )
    assert list(table["first"] + table["second"]) == ["ab", "ac", "bc"]
    np.testing.assert_allclose(table["statistic"], expected, atol=1e-7)
    np.testing.assert_allclose(
        table["adjusted_pvalue"], multipletests(stats.chi2.sf(expected, 2), method=name)[1], rtol=1e-6
    )


@given(st.lists(st.floats(1e-200, 1), min_size=1, max_size=8))
def test_adjustments(pvalues):
    for adjust, name in [("bonferroni",) * 2, ("holm",) * 2, ("bh", "fdr_bh")]:
        expected = multipletests(pvalues, method=name)[1]
        np.testing.assert_allclose(np.exp(adjust_log_pvalues(np.log(pvalues), adjust)), expected, rtol=1e-12)
    assert adjust_log_pvalues(np.log(pvalues), "none").tolist() == np.log(pvalues).tolist()


@given(st.floats(0, 6), st.integers(1, 200))
def test_small_pvalues_are_accurate(exponent, df):
    with mpmath.workdps(40):
        expected = mpmath.log(mpmath.gammainc(df / 2, 10**exponent / 2, regularized=True))
    assert compute_chi_square_logsf(10**exponent, df) == pytest.approx(float(expected), rel=1e-12, abs=1e-12)


def test_pvalue_underflow():
    result = drm.DRM(three_normals(0, (9000, 9000, 9000))[::2], "x, x**2").test()
    assert result.pvalue == 0
    assert result.log_pvalue == pytest.approx(-result.statistic / 2)  # Exact on 2 degrees of freedom.
    assert f"e{math.floor(-result.statistic / 2 / math.log(10))} " in result.summary()


def test_small_sample_note(normal_model):
    assert "fewer than 80 observations for 2," in normal_model.test(calibration="asymptotic").summary()
    assert not normal_model.test("F[0] == F[1]").notes
