import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from statsmodels.duration.hazard_regression import PHReg

from drmcvx.model_selection.classical_tests.batches import run_classical_test_batch


@st.composite
def generate_data_sets(draw):
    sizes = draw(st.lists(st.integers(5, 14), min_size=2, max_size=4))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shifts = np.repeat(rng.uniform(0, 1.5, len(sizes)), sizes)
    x = (1 + shifts + rng.gamma(3, size=(2, sum(sizes)))).round(draw(st.sampled_from([0, 1, 12])))
    return x, sizes, [np.split(row, np.cumsum(sizes)[:-1]) for row in x]


@given(generate_data_sets())
def test_each_row_agrees_with_scipy(data):
    x, sizes, sample_lists = data
    for name, test in {"anova": stats.f_oneway, "kruskal-wallis": stats.kruskal}.items():
        expected = [test(*samples) for samples in sample_lists]
        np.testing.assert_allclose(
            np.transpose(run_classical_test_batch(name, x, sizes)), expected, atol=1e-10
        )
    for samples, statistic, pvalue in zip(
        sample_lists, *run_classical_test_batch("anderson-darling", x, sizes), strict=True
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The p-value is capped or floored.
            expected = stats.anderson_ksamp(samples, variant="midrank")
        assert statistic == pytest.approx(expected.statistic, abs=1e-10)
        assert pvalue == pytest.approx({0.25: np.inf, 0.001: -np.inf}.get(expected.pvalue, expected.pvalue))


@given(generate_data_sets())
def test_cox_agrees_with_statsmodels(data):
    x, sizes, _ = data
    model = PHReg(x[1], np.repeat(np.eye(len(sizes))[:, 1:], sizes, axis=0), ties="efron")
    zero = np.zeros(len(sizes) - 1)
    optimum = optimize.minimize(lambda b: -model.loglike(b), zero, jac=lambda b: -model.score(b), tol=1e-7)
    statistics, pvalues = run_classical_test_batch("cox", x, sizes)
    assert statistics[1] == pytest.approx(2 * (-optimum.fun - model.loglike(zero)), abs=1e-6)
    assert pvalues == pytest.approx(stats.chi2.sf(statistics, len(zero)))


@pytest.mark.parametrize("name", ["anova", "kruskal-wallis", "anderson-darling", "cox"])
def test_degenerate_row_does_not_affect_other_rows(name):
    x = np.array([[2.0] * 6, [1, 3, 5, 2, 4, 7], [1, 3, np.inf, 2, 4, 7]])
    assert np.isnan(run_classical_test_batch(name, x, [3, 3])).tolist() == [[True, False, True]] * 2


def test_anova_is_nan_for_constant_samples():
    assert np.isnan(run_classical_test_batch("anova", np.array([[1.0, 2.0]]), [1, 1])).all()
