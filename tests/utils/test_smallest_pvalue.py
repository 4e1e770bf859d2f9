import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from drmcvx.utils.distributions.min_pvalue import compute_min_pvalue_logcdf, interpolate_min_pvalue_cdf


@pytest.mark.parametrize("p", [0.9, 0.05, 1e-4, 1e-200])
def test_steps_of_two_are_the_arrivals_of_a_poisson_process(p):
    a, b, c = stats.chi2.isf(p / np.sqrt([1, 2, 3]), [2, 4, 6]) / 2
    # The first test to reject is the first, the second or the third.
    exact = math.exp(-a) + a * math.exp(-b) + (a * b - a**2 / 2) * math.exp(-c)
    assert compute_min_pvalue_logcdf(math.log(p), [2, 4, 6]) == pytest.approx(math.log(exact), abs=1e-8)


@pytest.mark.parametrize("dfs", [(1, 2), (3, 4), (9, 18), (59, 118)])
def test_two_tests_agree_with_direct_integration(dfs):
    first, second = stats.chi2.isf(0.01 / np.sqrt([1, 2]), dfs)
    later, _ = integrate.quad(
        lambda s: stats.chi2.pdf(s, dfs[0]) * stats.chi2.sf(second - s, dfs[1] - dfs[0]), 0, first
    )
    assert math.exp(compute_min_pvalue_logcdf(math.log(0.01), dfs)) == pytest.approx(0.01 + later, rel=1e-6)


def test_eight_tests_agree_with_simulation():
    dfs = np.arange(1, 9)
    sums = np.cumsum(np.random.default_rng(0).standard_normal((400_000, 8)) ** 2, axis=1)
    rate = np.mean((sums >= stats.chi2.isf(0.02 / np.sqrt(dfs), dfs)).any(axis=1))
    assert math.exp(compute_min_pvalue_logcdf(math.log(0.02), list(dfs))) == pytest.approx(rate, abs=0.0012)


@given(st.floats(-25, 16), st.integers(1, 100), st.integers(1, 8))
def test_tail_is_between_p_and_bonferroni_bound(t, step, count):
    log_p = -math.exp(t)
    actual = compute_min_pvalue_logcdf(log_p, [step * j for j in range(1, count + 1)])
    assert log_p - 1e-7 <= actual <= min(log_p + math.log(count) + 1e-8, 0)


def test_vectorized_tails_match_scalar_tails():
    pvalues = np.array([1e-100, 1e-5, 0.03, 0.5, 0.999, 1.0])
    singly = [math.exp(compute_min_pvalue_logcdf(math.log(p), [1, 2, 3])) for p in pvalues]
    assert interpolate_min_pvalue_cdf(pvalues, [1, 2, 3]) == pytest.approx(singly, rel=1e-7, abs=0)
    np.testing.assert_array_equal(interpolate_min_pvalue_cdf(np.array([0, np.nan]), [1, 2, 3]), [0, np.nan])
