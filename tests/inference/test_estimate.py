import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drmcvx as drm


@pytest.fixture(scope="module")
def fit(normal_model):
    return normal_model.fit()


def test_saturated_model_matches_sample_estimates():
    rng = np.random.default_rng(0)
    a, b = rng.choice([1.0, 2, 5], 60), rng.choice([1.0, 2, 5], 90, p=[0.2, 0.3, 0.5])
    fit, wins = drm.DRM([a, b], "x, x**2").fit(), (np.sign(b - a[:, None]) + 1) / 2
    expected = {
        "mean[1] - mean[0]": (b.mean() - a.mean(), a.var() / 60 + b.var() / 90),
        "log(mean[1])": (np.log(b.mean()), b.var() / 90 / b.mean() ** 2),
        "var[0]": (a.var(), np.var((a - a.mean()) ** 2) / 60),
        "cdf[1, 2]": (np.mean(b <= 2), np.var(b <= 2) / 90),
        "auc[0, 1]": (wins.mean(), wins.mean(axis=1).var() / 60 + wins.mean(axis=0).var() / 90),
    }
    for text, (value, variance) in expected.items():
        actual, distribution = (
            fit.estimate(text, confidence=0.9, null=0.5, interval="wald"),
            stats.norm(value, variance**0.5),
        )
        assert (actual.estimate, actual.se**2) == pytest.approx((value, variance), rel=1e-6)
        assert (actual.low, actual.high) == pytest.approx(distribution.interval(0.9), rel=1e-6)
        assert actual.pvalue == pytest.approx(2 * min(distribution.cdf(0.5), distribution.sf(0.5)), rel=1e-4)
    assert fit.estimate("gini[0]").estimate == pytest.approx(np.abs(a - a[:, None]).mean() / (2 * a.mean()))


@pytest.mark.parametrize(
    ("table_interval", "interval"), [(None, None), ("wald", "wald"), ("woodruff", "studentized")]
)
def test_estimate_matches_pairwise(fit, table_interval, interval):
    pair = fit.quantiles({0: 0.5, 1: 0.5}, interval=table_interval).pairwise().iloc[0]
    actual = fit.estimate("median[1] - median[0]", interval=interval)
    assert (actual.estimate, actual.se, actual.pvalue) == pytest.approx(
        (pair.difference, pair.se, pair.pvalue)
    )
    assert fit.estimate("beta[2, x**2]").se == pytest.approx(fit.beta_se[2][1])
    assert json.loads(json.dumps(actual.to_dict()))["low"] == pytest.approx(pair.low)


def test_the_cutoff_of_one_term_is_minus_alpha_over_beta(normals):
    for basis in ("x", lambda x: x):
        fit = drm.DRM(normals[:2], basis).fit()
        (alpha, beta), actual = fit.theta, fit.estimate("cutoff[0, 1]")
        slope = np.array([-1 / beta, alpha / beta**2])
        assert (actual.estimate, actual.se**2) == pytest.approx((-alpha / beta, slope @ fit.cov @ slope))
    assert "Name the lower population first" in fit.estimate("cutoff[1, 0]").notes[0]


@pytest.mark.parametrize("text", ["mean[1] - mean[0]", "beta[1, 0]", "auc[0, 1]"])
def test_constrained_quantity_has_no_test(normal_model, text):
    actual = normal_model.fit("F[0] == F[1]").estimate(text)
    assert np.isnan([actual.se, actual.pvalue]).all()
    assert "do not move this estimate" in actual.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [("beta[1]", "one number"), (3, "one number"), ("beta[0, 0]", "constant"), ("gini[0]", "negative")],
)
def test_invalid_arguments_raise(fit, text, message):
    with pytest.raises(drm.DRMError, match=message):
        fit.estimate(text)


def test_reference_studies(reference_dir, studies):
    for case in studies["estimates"]:
        frame = pd.read_csv(reference_dir / "data" / case["file"])
        fit = drm.DRM.from_frame(frame, case["value"], case["group"], case["basis"], case["baseline"]).fit()
        for text, expected in case["estimates"].items():
            actual = fit.estimate(text, interval="wald")
            assert {"estimate": actual.estimate, "se": actual.se} == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("scale", ["1e200", "1e-200"])
def test_standard_error_scales_beyond_variance_range(fit, scale):
    name = f"mean[{list(fit.beta)[1]}]"
    assert fit.estimate(f"{scale} * {name}").se / float(scale) == pytest.approx(fit.estimate(name).se)


@pytest.mark.parametrize(
    ("text", "is_tested"),
    [
        ("mean[1] - mean[0]", True),
        ("log(var[1] / var[0])", True),
        ("mean[1] / mean[0] - 1", True),
        ("quantile[2, 0.5] - (quantile[0, 0.5] + quantile[1, 0.5]) / 2", True),
        ("auc[0, 1] - 0.5", True),
        ("beta[1, 0]", True),
        ("mean[1] / mean[0]", False),
        ("mean[1]", False),
        ("auc[0, 1]", False),
        ("exp(beta[1, 0])", False),
        ("quantile[1, 0.75] - quantile[1, 0.25]", False),
    ],
)
def test_only_differences_default_to_zero_null(normals, text, is_tested):
    fit = drm.DRM([sample + 10 for sample in normals], "x, x**2").fit()
    actual = fit.estimate(text, interval="wald")
    assert ("p-value" in actual.summary()) == is_tested
    expected = fit.estimate(text, null=0, interval="wald").pvalue if is_tested else None
    assert actual.to_dict()["pvalue"] == expected
    assert "(against 1)" in fit.estimate(text, null=1, interval="wald").summary()


@pytest.mark.parametrize("null", [-1.0, 0.1, 2.0])
@pytest.mark.parametrize("clustered", [False, True])
def test_one_sided_wald_tests_and_intervals(normals, null, clustered):
    cluster = [np.arange(len(sample)) % 30 for sample in normals] if clustered else None
    fit = drm.DRM(normals, "x", cluster=cluster).fit()
    greater = fit.estimate("mean[1]", null=null, alternative="greater", interval="wald")
    less = fit.estimate("mean[1]", null=null, alternative="less", interval="wald")
    distribution = stats.t(29, null, less.se) if clustered else stats.norm(null, less.se)
    assert greater.log_pvalue == pytest.approx(distribution.logsf(less.estimate), rel=1e-8)
    assert less.log_pvalue == pytest.approx(distribution.logcdf(less.estimate), rel=1e-8)
    margin = distribution.ppf(0.95) - null
    assert (greater.low, greater.high) == pytest.approx((less.estimate - margin, np.inf))
    assert (less.low, less.high) == pytest.approx((-np.inf, less.estimate + margin))


def test_one_sided_test_requires_null_value(normals):
    with pytest.raises(drm.DRMError, match="Give null"):
        drm.DRM(normals, "x").fit().estimate("mean[1] / mean[0]", alternative="less")


def test_reversed_marker_adds_note():
    rng = np.random.default_rng(0)
    fit = drm.DRM({"healthy": rng.normal(1, 1, 80), "ill": rng.normal(0, 1, 80)}, "x").fit()
    (hint,) = [note for note in fit.estimate("youden[healthy, ill]").notes if note.kind == "reversed-marker"]
    swapped = fit.estimate("youden[ill, healthy]")
    assert "youden[ill, healthy]" in hint.remedy
    assert f"{swapped.estimate:.3g}" in hint.cause
    assert "reversed-marker" not in [note.kind for note in swapped.notes]


@pytest.mark.parametrize(("rows_in_each", "noted"), [(1, True), (2, False)])
def test_singleton_clusters_add_note(rows_in_each, noted):
    samples = list(np.random.default_rng(0).normal(size=(2, 60)))
    cluster = list(np.arange(120).reshape(2, 60) // rows_in_each)
    notes = drm.DRM(samples, "x", cluster=cluster).test().notes
    assert ("single-row-clusters" in [note.kind for note in notes]) == noted
