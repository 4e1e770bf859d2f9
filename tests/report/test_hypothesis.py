import re

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm


def make_grid(mean, sd=1, size=100):
    return stats.norm(mean, sd).ppf((np.arange(size) + 0.5) / size)


@pytest.fixture(scope="module")
def model():
    return drm.DRM({"a": make_grid(10), "b": make_grid(10.26), "c": make_grid(12)})


@pytest.mark.parametrize(
    ("null", "is_rejected", "claim", "effect"),
    [
        ("mean[a] == mean[c]", True, "mean of group “a” equals the mean of group “c”", "2.00 lower than"),
        ("mean[c] == mean[a]", True, "mean of group “c” equals the mean of group “a”", "2.00 higher than"),
        ("mean[c] - mean[a] == 2.1", False, "“a” plus 2.1", "below the stated 2.1"),
        ("mean[c] == 1.1 * mean[a]", True, "1.1 times the mean", "1.00 higher than 1.1 times"),
        ("mean[a] <= 9", True, "“a” is at most 9", "is 10.00 (95% range: 9.80 to 10.20), above the stated 9"),
        ("quantile[a, 0.25] == 10", True, "25th percentile of group “a” equals 10", "below the stated 10"),
        ("cdf[a, 10] == 0.55", False, "proportion of group “a” at or below 10", "is 0.50 "),
        ("F[a] == F[c]", True, "groups “a” and “c” have the same distribution", "2.00 higher than"),
        ("all equal", True, "groups “a”, “b” and “c” have the same distribution", "2.00 higher than"),
    ],
)
def test_null_is_answered_with_direction_and_size(report, model, *, null, is_rejected, claim, effect):
    page = report(model, null=null)
    assert page.verdict.startswith("The data reject" if is_rejected else "The data do not reject")
    assert claim in page.verdict
    assert effect in page.effect
    assert ("does not prove" in page.effect) != is_rejected


def test_difference_in_spread_is_given_a_size(report):
    # The interquartile range of a normal distribution is 1.349 standard deviations.
    page = report(
        drm.DRM({"a": make_grid(0, size=400), "b": make_grid(0, sd=2, size=400)}), null="F[a] == F[b]"
    )
    assert "mainly in spread" in page.effect
    assert "spans 2.70 for group “b”, and 1.35 for group “a”" in page.effect


def test_effect_size_matches_the_table(report, model):
    page = report(model, null="mean[c] == mean[b]")
    cell = page.cells["c against b", "Mean difference"]
    assert f"is {cell.text.removeprefix('+')} higher" in page.effect
    assert cell.detail in page.effect


def test_alternative_without_null_tests_its_boundary(report, model):
    # Welch's one-sided p-value is 0.034, so the two-sided 95% interval includes zero.
    page = report(model, alternative="mean[b] >= mean[a]")
    assert page.verdict.startswith("The data support the alternative that the mean of group “b” is higher")
    assert "(p = 0.03" in page.verdict
    assert "The range includes 0, but the test is one-sided." in page.effect

    page = report(model, alternative="mean[a] >= mean[c]")
    assert page.verdict.startswith("The data do not show that the mean of group “a” is higher")
    assert "2.00 lower than" in page.effect


def test_null_with_alternative(report, model):
    page = report(model, null="mean[a] == 9.5", alternative="mean[a] >= 9.5")
    assert "equals 9.5, when the alternative is that the mean of group “a” is higher than 9.5" in page.verdict
    assert page.verdict.startswith("The data reject")


def test_nulls_on_beta(report):
    # For unit variances and the basis x, beta is the difference of the means.
    model = drm.DRM({"a": make_grid(0), "b": make_grid(0.5), "c": make_grid(1)}, "x")
    assert "beta[c, x] is 1.0" in report(model, null="beta[c] == 2").effect
    page = report(model, null="beta[b] * beta[c] == 2", engine=None)
    assert "beta[b] * beta[c] == 2" in page.verdict
    size = re.search(r"the left side is ([\d.]+) lower than the right", page.effect)[1]
    assert float(size) == pytest.approx(2 - 0.5 * 1, abs=0.05)


@pytest.mark.parametrize("option", ["null", "alternative"])
def test_invalid_hypothesis_is_an_error(report, model, option):
    with pytest.raises(drm.DRMError):
        report(model, **{option: "mean[x] >= mean[y]"})
