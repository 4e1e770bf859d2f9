"""With zeros or a limit, R is a binomial likelihood ratio plus the DELR of the values seen in full."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import mnlogit
from scipy import stats

import drmcvx as drm


def compute_log_basis(x):
    return np.log(x)[:, None]


def compute_g_statistic(table):
    return stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic


def make_zero_inflated_samples(seed=0, zeros=(10, 25, 15)):
    rng = np.random.default_rng(seed)
    return [np.r_[np.zeros(count), rng.lognormal(0.2 * k, size=70)] for k, count in enumerate(zeros)]


@given(
    seed=st.integers(0, 10**6),
    options=st.sampled_from(
        [{"zeros": True}, {"censor_below": 0.5}, {"censor_below": 0.5, "censor_above": 2}]
    ),
)
def test_the_statistic_has_two_parts(seed, options):
    samples, low, high = (
        make_zero_inflated_samples(seed),
        options.get("censor_below", 0),
        options.get("censor_above", np.inf),
    )
    table = np.array([[np.sum(x <= low), np.sum((x > low) & (x < high)), np.sum(x >= high)] for x in samples])
    table = table[:, table.any(axis=0)]
    expected = (
        compute_g_statistic(table)
        + 2 * mnlogit([x[(x > low) & (x < high)] for x in samples], compute_log_basis)[1]
    )
    result = drm.DRM(samples, "log(x)", **options).test()
    assert (result.statistic, result.df) == (pytest.approx(expected, abs=1e-6), 2 * table.shape[1])


def test_basis_is_not_evaluated_at_zero():
    def strict(x):
        assert x.all()
        return np.log(x)

    assert drm.DRM(make_zero_inflated_samples(), strict, zeros=True).test().statistic == pytest.approx(
        drm.DRM(make_zero_inflated_samples(), "log(x)", zeros=True).test().statistic
    )
    with pytest.raises(drm.DRMError, match="zeros=True.*censor_below"):
        drm.DRM(make_zero_inflated_samples(), "log(x)")


def test_means_and_quantiles_include_the_zeros():
    samples = make_zero_inflated_samples()
    fit = drm.DRM(samples, "x", zeros=True).fit()
    assert (fit.mean(1), fit.cdf(1, 0)) == pytest.approx((samples[1].mean(), 25 / 95))
    assert fit.quantile(1, 0.2) == fit.quantile(1, 0.2, interpolate=True) == 0
    assert fit.quantiles({1: 0.2}).notes[-1].kind == "no-standard-errors"
    grid = np.linspace(-5, 40, 5000)
    assert np.trapezoid(fit.pdf(1, grid), grid) == pytest.approx(70 / 95, rel=1e-4)


@pytest.mark.parametrize("zeros", [(10, 0, 15), (0, 25, 15)])
def test_a_sample_with_no_zero_separates_along_the_indicator_alone(zeros):
    samples = make_zero_inflated_samples(zeros=zeros)
    with pytest.warns(drm.SeparationWarning, match="marks that class"):
        result = drm.DRM(samples, "log(x)", zeros=True).test()
    theirs, maximum = mnlogit([x[x > 0] for x in samples], compute_log_basis)
    assert result.statistic == pytest.approx(compute_g_statistic([zeros, [70] * 3]) + 2 * maximum)
    assert_allclose(
        [result.fit.beta[1][0], result.fit.beta_se[1][0]], [theirs.params[1, 0], theirs.bse[1, 0]], 1e-5
    )
    assert np.isnan(result.fit.beta[1][1])
    assert result.fit.estimate("mean[1] - mean[0]").se > 0


def test_inapplicable_censoring_adds_note_and_no_term():
    result = drm.DRM(make_zero_inflated_samples(zeros=(0, 0)), "log(x)", zeros=True, censor_above=1e9).test()
    assert (result.df, len(result.notes)) == (1, 2)


def test_estimates_in_censored_range_are_nan():
    samples = make_zero_inflated_samples()
    fit = drm.DRM(samples, "log(x)", censor_below=0.5, censor_above=3).fit()
    hidden = [fit.mean(0), fit.var(0), *fit.cdf(0, [0.4, 3]), *fit.quantile(0, [0.05, 0.99]), fit.pdf(0, 0.4)]
    hidden += [
        fit.cdf_se(0, 0.4),
        *(fit.estimate(text).estimate for text in ("gini[0]", "auc[0, 1]", "var[1]")),
    ]
    assert np.isnan(hidden).all()
    assert fit.cdf(0, [0.5, 2.99999], interpolate=True) == pytest.approx(
        [np.mean(samples[0] <= x) for x in (0.5, 3)]
    )
    assert "not identified" in fit.notes[0]
    table = fit.quantiles({0: [0.05, 0.6]})
    assert np.isnan([table.estimate, table.se, table.low]).tolist() == [[True, False]] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zeros": 1}, "True or False"),
        ({"censor_below": [1, 2]}, "one finite number"),
        ({"censor_below": 2, "censor_above": 1}, "less than"),
        ({"zeros": True, "censor_below": 0.5}, "Leave out zeros"),
        ({"censor_below": 1e9}, "Every value"),
    ],
)
def test_invalid_input_is_rejected(options, message):
    with pytest.raises(drm.DRMError, match=message):
        drm.DRM(make_zero_inflated_samples(), "x", **options)


def test_the_reference_study(reference_dir, studies):
    (case,) = studies["zeros"]
    frame = pd.read_csv(reference_dir / "data" / case["file"])
    result = drm.DRM.from_frame(frame, case["value"], case["group"], case["basis"], zeros=True).test()
    assert (result.statistic, result.df) == pytest.approx((case["statistic"], case["df"]), abs=1e-6)
    ((text, expected),) = case["estimates"].items()
    actual = result.fit.estimate(text)
    assert {"estimate": actual.estimate, "se_of_log": actual.se / actual.estimate} == pytest.approx(
        expected, rel=1e-5
    )
