import math
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.stats.multitest import multipletests

import drmcvx as drm
from drmcvx.model_selection.classical_tests.single_dataset import run_classical_test
from drmcvx.utils.distributions.t_and_f import compute_f_logsf


def gammas(shapes=(3, 3.4, 4), sizes=(25, 30, 20), decimals=12):
    rng = np.random.default_rng(3)
    return [
        rng.gamma(shape, size=size).round(decimals) + 1 for shape, size in zip(shapes, sizes, strict=True)
    ]


def make_comparison_table(samples, basis="x", **options):
    return drm.DRM(samples, basis).compare(**options).set_index("test")


def run_scipy_anderson(samples):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The p-value is capped or floored.
        return stats.anderson_ksamp(samples, variant="midrank")


def run_reference_cox(samples, limit=np.inf):
    dummies = np.repeat(np.eye(len(samples))[:, 1:], list(map(len, samples)), axis=0)
    times = np.concatenate(samples)
    model = PHReg(times.clip(max=limit), dummies, status=times < limit, ties="efron")
    return 2 * (model.fit().llf - model.loglike(np.zeros(len(samples) - 1)))


@pytest.mark.parametrize("decimals", [12, 0], ids=["distinct", "ties"])
def test_rows_agree_with_scipy_and_statsmodels(decimals):
    samples = gammas(decimals=decimals)
    table = make_comparison_table(samples)
    expected = {
        "ANOVA": stats.f_oneway(*samples),
        "Kruskal-Wallis": stats.kruskal(*samples),
        "Anderson-Darling": (run_scipy_anderson(samples).statistic, run_scipy_anderson(samples).pvalue),
        "Cox": (run_reference_cox(samples), stats.chi2.sf(run_reference_cox(samples), 2)),
    }
    assert list(table.index) == ["DELR", "Wald", *expected]
    for name, expected_values in expected.items():
        assert table.loc[name, ["statistic", "pvalue"]].tolist() == pytest.approx(
            list(expected_values), rel=1e-9
        )
    assert table.loc["ANOVA", ["df", "df_denominator"]].tolist() == [2, 72]
    for name in ("DELR", "Wald"):
        assert table.loc[name, "pvalue"] == drm.DRM(samples, "x").test(method=name.lower()).pvalue


def test_two_samples_use_t_test():
    samples = gammas()[:2]
    row, expected = make_comparison_table(samples).loc["t"], stats.ttest_ind(*samples)
    assert [row.statistic, row.df, row.pvalue] == pytest.approx([expected.statistic, 53, expected.pvalue])


def test_t_statistic_precision_with_large_offset():
    samples = [np.array([1.0, 4, 2]), np.array([3.0, 7, 4, 5])]
    far = run_classical_test("ANOVA", [sample + 2.0**52 for sample in samples])
    assert far.statistic == pytest.approx(stats.ttest_ind(*samples).statistic, rel=1e-12)


@pytest.mark.parametrize(("shift", "bound"), [(0.001, "> 0.25"), (2.5, "< 0.001")])
def test_capped_anderson_darling_pvalue_is_a_bound(shift, bound):
    x = gammas()[1]
    row = make_comparison_table([x, x + shift]).loc["Anderson-Darling"]
    assert row.bound == bound
    assert np.isnan([row.pvalue, row.log_pvalue]).all()
    assert row.statistic == pytest.approx(run_scipy_anderson([x, x + shift]).statistic)


@pytest.mark.parametrize(
    ("adjust", "statsmodels_method"), [("holm", "holm"), ("bh", "fdr_bh"), ("bonferroni", "bonferroni")]
)
def test_pairs_are_adjusted_within_each_test(adjust, statsmodels_method):
    samples = gammas()
    table = make_comparison_table(samples, pairwise=True, adjust=adjust)
    pairs = [(0, 1), (0, 2), (1, 2)]
    for name, test in {"t": stats.ttest_ind, "Kruskal-Wallis": stats.kruskal}.items():
        rows, pvalues = table.loc[name], [test(samples[a], samples[b]).pvalue for a, b in pairs]
        assert list(zip(rows["first"], rows["second"], strict=True)) == pairs
        assert rows.pvalue.tolist() == pytest.approx(pvalues)
        assert rows.adjusted_pvalue.tolist() == pytest.approx(
            multipletests(pvalues, method=statsmodels_method)[1]
        )
    assert table.loc["DELR"].pvalue.tolist() == drm.DRM(samples, "x").pairwise().pvalue.tolist()


def test_adjustment_preserves_bounds():
    x = gammas()[1]
    rows = make_comparison_table([x, x + 0.001, x + 2.5], pairwise=True, adjust="bonferroni").loc[
        "Anderson-Darling"
    ]
    assert rows.adjusted_bound.tolist() == ["> 0.75", "< 0.003", "< 0.003"]
    assert rows.adjusted_pvalue.isna().all()


@pytest.mark.parametrize(
    ("name", "samples", "reason"),
    [
        ("Cox", [[-1, 2, 3], [1, 2, 4]], "positive data"),
        ("ANOVA", [[1, 1], [2, 2]], "No sample varies"),
        ("ANOVA", [[1e200, -1e200], [3e200, 1e200]], "Rescale"),
        ("Anderson-Darling", [[1, 2], [3]], "at least four"),
        ("Kruskal-Wallis", [[1, 1], [1, 1]], "are the same"),
    ],
)
def test_inapplicable_test_has_note(name, samples, reason):
    outcome = run_classical_test(name, [np.array(sample, dtype=float) for sample in samples])
    assert np.isnan([outcome.statistic, *outcome.log_pvalue_bounds]).all()
    assert reason in outcome.note


def test_vector_data_keep_their_rows():
    table = make_comparison_table(list(np.random.default_rng(0).normal(size=(2, 30, 2))), "x1, x2")
    assert table.pvalue.notna().tolist() == [True, True, False, False, False, False]
    assert table.note.iloc[2:].str.contains("scalar data").all()


def test_cox_needs_no_statsmodels(monkeypatch):
    monkeypatch.setitem(sys.modules, "statsmodels.duration.hazard_regression", None)
    assert make_comparison_table(gammas()).loc["Cox", "statistic"] == pytest.approx(
        run_reference_cox(gammas())
    )


def test_separated_samples_use_suprema():
    with pytest.warns(drm.SeparationWarning):
        table = make_comparison_table([[1, 2, 3], [4, 5, 6, 7]])
    # In the limit each sample fails in an order of its own: 3! 4! orders in place of 7!.
    assert table.loc["Cox", "statistic"] == pytest.approx(2 * math.log(math.comb(7, 3)), abs=1e-8)
    assert table.loc["DELR", "statistic"] == pytest.approx(-2 * (3 * math.log(3 / 7) + 4 * math.log(4 / 7)))
    assert "supremum" in table.loc["Cox", "note"]
    assert "separated" in table.loc["Wald", "note"]


def test_cox_where_plain_newton_steps_overshoot():
    samples = [np.arange(3.0, 203.0), np.array([1.0, 2.0, 4.5])]
    model = PHReg(np.concatenate(samples), np.repeat([[0.0], [1.0]], [200, 3], axis=0))
    best = optimize.minimize_scalar(lambda b: -model.loglike(np.array([b])), bounds=(0, 10))
    assert run_classical_test("Cox", samples).statistic == pytest.approx(
        2 * (-best.fun - model.loglike(np.zeros(1)))
    )


@pytest.mark.parametrize(
    ("statistic", "df", "rest"), [(3.0, 2, 50), (900.0, 4, 5000), (1e9, 1, 200), (60.0, 40, 10**5)]
)
def test_f_log_tail_precision_past_underflow(statistic, df, rest):
    # The density's integral, scaled by its value at the statistic.
    distribution = stats.f(df, rest)
    top, width = distribution.logpdf(statistic), statistic / min(rest, df * statistic)
    area = integrate.quad(
        lambda t: math.exp(distribution.logpdf(statistic + width * t) - top), 0, 200, epsrel=1e-11
    )[0]
    expected = top + math.log(area * width)
    assert compute_f_logsf(statistic, df, rest) == pytest.approx(expected, rel=1e-10)


def test_pairwise_requires_bool():
    with pytest.raises(drm.DRMError, match="True or False"):
        drm.DRM(gammas(), "x").compare("F[0] == F[1]")


def test_lamellae_reference_values(reference_dir):
    import pandas as pd

    model = drm.DRM.from_frame(pd.read_csv(reference_dir / "data/lamellae.csv"), "MOR", "Quality", "x, x**2")
    table, samples = model.compare().set_index("test"), list(model.samples.values())
    assert table.loc["Cox", "statistic"] == pytest.approx(run_reference_cox(samples), rel=1e-9)
    assert table.loc["Anderson-Darling", "bound"] == "< 0.001"


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(2, 4), st.sampled_from([3, 40, 400]))
def test_counts_match_repeated_rows(seed, populations, most):
    rng = np.random.default_rng(seed)
    values = [np.r_[1, 9, rng.integers(1, 10, 6)] for _ in range(populations)]
    counts = [rng.integers(1, most, 8) for _ in values]
    samples = list(map(np.repeat, values, counts, strict=True))
    table = drm.DRM(values, "x", counts=counts).compare(engine="newton").set_index("method")
    expected = [
        stats.kruskal(*samples).statistic,
        run_scipy_anderson(samples).statistic,
        run_reference_cox(samples),
    ]
    assert table.statistic.iloc[3:].tolist() == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert table.pvalue["anova"] == pytest.approx(stats.f_oneway(*samples).pvalue, rel=1e-8)


def test_large_counts_preserve_precision():
    counts = np.array([[2e8, 3e8], [2e8 + 3e4, 3e8 - 3e4]])
    table = drm.DRM([[1, 2], [1, 2]], "x", counts=list(counts)).compare().set_index("method")
    pearson = stats.chi2_contingency(counts, correction=False).statistic
    assert table.statistic["kruskal-wallis"] == pytest.approx(pearson * (1 - 1e-9), rel=1e-9)
    assert table.statistic["anova"] ** 2 == pytest.approx(pearson, rel=1e-7)
    # Near b = 0 the statistic is score^2 / information. Efron's rule spreads the first 40% evenly.
    score = 3e4 / 2 * -math.log(0.6) / 0.4
    assert table.statistic["cox"] == pytest.approx(score**2 / (1e9 / 4), rel=1e-3)


@pytest.mark.parametrize("option", ["cluster", "sampling_weights"])
@pytest.mark.parametrize("pairwise", [False, True])
def test_survey_design_allows_only_robust_tests(option, pairwise):
    samples = gammas()
    model = drm.DRM(samples, "x", **{option: [1 + np.arange(len(sample)) % 22 for sample in samples]})
    table = model.compare(pairwise).iloc[:6]
    for row in table.iloc[:2].itertuples():
        result = model.test("F[0] == F[1]" if pairwise else None, method=row.method)
        assert (result.calibration, result.pvalue) == ("rao-scott", pytest.approx(row.pvalue))
    assert table.pvalue.iloc[2:].isna().all()
    assert table.note.iloc[2:].str.contains("independent|weights").all()


def test_censored_values_are_tied_or_right_censored():
    samples = gammas()
    table = drm.DRM(samples, "x", censor_below=2.5, censor_above=5.5).compare().set_index("method")
    clipped = [sample.clip(2.5, 5.5) for sample in samples]
    assert table.statistic["kruskal-wallis"] == pytest.approx(stats.kruskal(*clipped).statistic)
    assert table.statistic["cox"] == pytest.approx(run_reference_cox(clipped, 5.5))
    refused = table.loc[["anova", "anderson-darling"]]
    assert refused.pvalue.isna().all()
    assert refused.note.str.contains("censored").all()


def test_method_names_match_study():
    methods = drm.DRM(gammas()[:2], "x").compare()["method"].tolist()
    study = drm.simulate([stats.gamma(3)] * 2, [20, 20], basis="x", methods=methods, n_replicates=3, rng=0)
    assert study.table().index.tolist() == methods
