"""Tables of quantiles: their Wald and Woodruff intervals, notes and Wald tests."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

import drmcvx as drm


@pytest.fixture(scope="module")
def fit(normal_model):
    return normal_model.fit()


@pytest.fixture(scope="module")
def table(fit):
    return fit.quantiles([0.2, 0.5], confidence=0.9, interval="wald")


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    return drm.DRM([rng.poisson(mean, 300) for mean in (3, 4)], "x").fit()


@pytest.fixture(scope="module")
def case(reference, reference_dir):
    expected = reference["drmdel_five_gammas"]
    frame = pd.read_csv(reference_dir / "data" / "five_gammas.csv")
    p = {}
    for label, each in zip(expected["quantile_population"], expected["quantile_p"], strict=True):
        p.setdefault(label, []).append(each)
    return drm.DRM.from_frame(frame, "x", "sample", "x, log(x)").fit(), p, expected


class TestDrmdel:
    def test_quantiles(self, case):
        fit, p, expected = case
        step = [
            float(f"{x:.11g}") for x in fit.quantiles(p, interval="wald").estimate
        ]  # The file holds eleven digits.
        assert step == expected["quantile_step"]
        smooth = fit.quantiles(p, interpolate=True, interval="wald")
        assert_allclose(smooth.estimate, expected["quantile_interpolated"], rtol=0, atol=1e-5)
        assert_allclose(smooth.bandwidth, expected["quantile_bandwidth"], rtol=0, atol=1e-5)

    def test_cdfs(self, case):
        fit, _, expected = case
        for label, x in expected["cdf_at"].items():
            for name, interpolate in (("cdf_step", False), ("cdf_interpolated", True)):
                actual = fit.cdf(label, x, interpolate=interpolate)
                assert_allclose(actual, expected[name][label], rtol=0, atol=1e-5)

    def test_every_covariance_by_its_formula(self, case):
        fit, p, expected = case
        table = fit.quantiles(p, interpolate=True, formula="drmdel", interval="wald")
        assert_allclose(table.cov * sum(fit.sizes), expected["quantile_cov_times_n"], rtol=0.01)
        pvalue = expected["pvalue_equal_5pct_quantiles_1_2"]
        assert table.test([0, 0, 1, -1, 0]).pvalue == pytest.approx(pvalue, rel=0.01)
        assert table.pairwise()["pvalue"].item() == pytest.approx(pvalue, rel=0.01)

    def test_the_default_formula_on_the_scale_of_the_variances(self, case):
        fit, p, expected = case
        reference = np.array(expected["quantile_cov_times_n"])
        difference = fit.quantiles(p, interpolate=True, interval="wald").cov * sum(fit.sizes) - reference
        assert np.abs(difference / np.sqrt(np.outer(np.diag(reference), np.diag(reference)))).max() < 0.01


def test_layout_and_wald_intervals(table, fit):
    assert table.population == (0, 0, 1, 1, 2, 2)
    assert_array_equal(table.estimate, np.ravel([fit.quantile(k, [0.2, 0.5]) for k in range(3)]))
    assert_allclose([table.low, table.high], stats.norm.interval(0.9, table.estimate, table.se))
    assert list(table.to_frame()) == ["population", "p", "estimate", "se", "low", "high"]
    assert table.notes == ()
    assert "90% Wald" in table.summary()
    plain = json.loads(json.dumps(table.to_dict(), allow_nan=False))
    assert (plain["quantiles"][3]["population"], plain["quantiles"][3]["se"]) == ("1", table.se[3])


def test_options_by_label(fit):
    table = fit.quantiles({"2": 0.3, 0: [0.5, 0.1]}, bandwidth={2: 0.7}, cdf_shift={0: -0.05})
    assert table.population == (2, 0, 0)
    assert table.bandwidth[0] == 0.7 != table.bandwidth[1]
    moved = fit.quantiles({0: [0.55, 0.15]})
    assert_allclose([table.estimate[1:], table.se[1:]], [moved.estimate, moved.se])
    assert "shifted" in table.summary()


def test_woodruff_intervals_under_equality_are_order_statistics(normal_model):
    table = normal_model.fit("F[0] == F[1] == F[2]").quantiles({1: [0.01, 0.3]}, interval="woodruff")
    ordered = np.sort(table.fit.pooled)
    ranks = np.ceil(stats.norm.interval(0.95, 240 * 0.3, np.sqrt(240 * 0.3 * 0.7))).astype(int)
    assert [table.low[1], table.high[1]] == ordered[ranks - 1].tolist()
    assert table.low[0] == -np.inf
    assert table.to_dict()["quantiles"][0]["low"] is None


@given(scale=st.sampled_from([1e-9, 1.0, 1e12]), offset=st.floats(-100, 100))
def test_a_change_of_units_changes_no_test(normals, table, scale, offset):
    fit = drm.DRM([(sample + offset) * scale for sample in normals], "normal").fit(engine="newton")
    moved = fit.quantiles([0.2, 0.5], interval="wald")
    assert_allclose(moved.se, table.se * scale, rtol=1e-5)
    assert moved.test().statistic == pytest.approx(table.test().statistic, rel=1e-5)


def test_estimates_far_from_zero_show_enough_digits(normals):
    table = drm.DRM([sample + 1e7 for sample in normals], "x").fit().quantiles({1: 0.5})
    displayed = float(table.summary().splitlines()[-1].split()[2])
    assert abs(displayed - table.estimate[0]) < table.se[0] / 100


@pytest.mark.parametrize(("adjust", "reference"), [("holm",) * 2, ("bonferroni",) * 2, ("bh", "fdr_bh")])
def test_pairwise(table, adjust, reference):
    pairs = table.pairwise(adjust)
    a, b = np.array([(0, 2), (0, 4), (2, 4), (1, 3), (1, 5), (3, 5)]).T
    contrasts = np.eye(6)[b] - np.eye(6)[a]
    difference, se = contrasts @ table.estimate, np.sqrt(np.diag(contrasts @ table.cov @ contrasts.T))
    assert pairs[["p", "first", "second"]].iloc[4].tolist() == [0.5, 0, 2]
    assert_allclose(pairs[["low", "high"]].T, stats.norm.interval(0.9, difference, se))
    assert_allclose(pairs["pvalue"], stats.chi2.sf((difference / se) ** 2, 1))
    assert_allclose(pairs["adjusted_pvalue"], multipletests(pairs["pvalue"], method=reference)[1])


@given(seed=st.integers(0, 10**6), rank=st.integers(1, 6), extra=st.integers(0, 4))
def test_a_linear_hypothesis_counts_independent_rows_only(table, seed, rank, extra):
    rng = np.random.default_rng(seed)
    A, c = rng.normal(size=(rank, 6)), rng.normal(size=rank)
    residual = A @ table.estimate - c
    statistic = residual @ np.linalg.solve(A @ table.cov @ A.T, residual)
    mixing = np.vstack([np.diag(10.0 ** rng.integers(-8, 8, rank)), rng.integers(-2, 3, (extra, rank))])
    result = table.test(mixing @ A, mixing @ c)
    assert (result.statistic, result.df) == (pytest.approx(statistic), rank)
    assert result.pvalue == pytest.approx(stats.chi2.sf(statistic, rank), rel=1e-6, abs=1e-300)


def test_the_default_hypothesis_is_equality_at_each_probability(table):
    result = table.test()
    spelled = table.test(np.kron([[1, -1, 0], [0, 1, -1]], np.eye(2)))
    assert (result.statistic, result.df) == (pytest.approx(spelled.statistic), 4)
    assert "4 degrees of freedom" in result.summary()
    assert result.to_dict()["df"] == 4


def test_constrained_quantiles_are_not_tested(normal_model, normals):
    tied = normal_model.fit("F[1] == F[2]").quantiles(0.3, interval="wald")
    merged = (
        drm.DRM([normals[0], np.concatenate(normals[1:])], "normal")
        .fit()
        .quantiles(0.3, interval="wald")
        .test()
    )
    assert (tied.test().statistic, tied.test().df) == (pytest.approx(merged.statistic, rel=1e-5), 1)
    pairs = tied.pairwise()
    assert pairs["pvalue"].isna().tolist() == [False, False, True]
    assert "has no test" in pairs.attrs["notes"][-1]
    with pytest.raises(drm.DRMError, match="nothing to test"):
        tied.test([0, 1, -1])
    with pytest.raises(drm.DRMError, match="cannot hold"):
        tied.test([[1, -1, 0], [0, 1, -1]], [0, 0.2])


def test_heavy_ties_warn_only_for_wald(counts):
    with pytest.warns(drm.DRMWarning):
        table = counts.quantiles(0.5, interval="wald")
    for notes in (table.notes, table.pairwise().attrs["notes"], table.test().notes):
        assert [note.kind for note in notes] == ["heavy-ties"]
    for interval in (None, "woodruff"):
        table = counts.quantiles(0.5, interval=interval, interpolate=True)
        assert table.notes == ()
        assert (table.low <= stats.poisson.median([3, 4])).all()
        assert (stats.poisson.median([3, 4]) <= table.high).all()


def test_sparse_tail_is_noted_only_for_wald(fit):
    assert [note.kind for note in fit.quantiles(0.97, interval="wald").notes] == ["few-in-tail"]
    with pytest.warns(drm.DRMWarning):
        fit.quantiles(0.001, interval="wald")
    assert fit.quantiles([0.001, 0.97]).notes == ()


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_unrepresentable_variance_raises(normals, scale):
    with pytest.raises(drm.DRMError, match="Rescale"):
        drm.DRM([np.exp(sample) * scale for sample in normals], "log(x)").fit().quantiles(0.5)


def test_negative_drmdel_variance_is_reported():
    fit = drm.DRM([range(20), np.arange(180) / 9 + 0.01], "x").fit("F[0] == F[1]")
    with pytest.warns(drm.DRMWarning):
        table = fit.quantiles({0: 0.0051, 1: 0.5}, formula="drmdel", interval="wald")
    assert table.notes[0].kind == "no-standard-errors"
    assert np.isnan(table.se).tolist() == [True, False]
    with pytest.raises(drm.DRMError, match="no standard error"):
        table.test([1, -1])


def test_a_quantile_in_a_gap_of_the_data_has_no_standard_error():
    sample = np.append(np.linspace(0, 1, 20), np.linspace(100, 101, 20))
    fit = drm.DRM([sample, sample + 0.01], "x").fit("F[0] == F[1]")
    table = fit.quantiles(40.5 / 80, interpolate=True, bandwidth=0.5)
    assert table.notes[-1].kind == "no-standard-errors"
    assert np.isnan(table.se).all()


def test_separated_samples_get_point_estimates_only():
    with pytest.warns(drm.SeparationWarning):
        table = drm.DRM([[1, 1, 1], [5, 6, 7, 8]], "x").fit().quantiles(0.5, interval="wald")
    assert table.estimate.tolist() == [1, 6]
    assert np.isnan(table.cov).all()
    with pytest.raises(drm.DRMError, match="separated"):
        table.test()


@pytest.mark.parametrize(
    ("p", "options", "message"),
    [
        (0, {}, "strictly between"),
        ([], {}, "flat list"),
        ({}, {}, "flat list"),
        ([[0.1, 0.2]], {}, "flat list"),
        ({1: 0.5, "1": 0.2}, {}, "twice"),
        ({7: 0.5}, {}, "The labels are"),
        (np.linspace(0.1, 0.9, 700), {}, "limited to 2,000"),
        (0.5, {"confidence": 95}, "between 0 and 1"),
        (0.5, {"interval": "exact"}, "one of"),
        (0.5, {"formula": None}, "one of"),
        (0.5, {"bandwidth": {1: -1}}, "positive"),
    ],
)
def test_invalid_requests_raise(fit, p, options, message):
    with pytest.raises(drm.DRMError, match=message):
        fit.quantiles(p, **options)


@pytest.mark.parametrize(
    ("A", "c", "message"),
    [
        ([1, -1], 0, "2 columns and there are 6"),
        ([0] * 6, 0, "A is zero"),
        (None, 1, "Give both"),
        ([[1, 0, 0, 0, 0, 0]] * 2, [0, 1e-6], "contradict"),
        ([[1, 0, 0, 0, 0, 0], [0] * 6], [0, 1], "row of A is zero"),
        ("q[0] == q[1]", 0, "matrix of numbers"),
    ],
)
def test_invalid_hypotheses_raise(table, A, c, message):
    with pytest.raises(drm.DRMError, match=message):
        table.test(A, c)


def test_pairs_need_a_shared_probability(fit):
    with pytest.raises(drm.DRMError, match="share a probability"):
        fit.quantiles({0: 0.2, 1: 0.5}).pairwise()


def test_a_fit_has_the_quantiles_that_its_hypothesis_states():
    rng = np.random.default_rng(1)
    model = drm.DRM([rng.gamma(2, 1, 30).round(1), rng.gamma(3, 1, 35).round(1)], "x")
    fit = model.fit("quantile[0, 0.5] == 2.05")
    assert fit.quantile(0, 0.5) == fit.quantile(0, 0.5, interpolate=True) == 2.05
    assert fit.quantiles(0.5).estimate[0] == fit.estimate("quantile[0, 0.5]").estimate == 2.05
    fit = drm.DRM(model.samples, "x, x**2").fit("quantile[0, 0.5] == quantile[1, 0.5]")
    assert fit.quantile(0, 0.5) == fit.quantile(1, 0.5)


def test_likelihood_interval_rejects_shift(fit):
    with pytest.raises(drm.DRMError, match="cannot use cdf_shift"):
        fit.quantiles(0.5, interval="likelihood", cdf_shift=0.2)
