"""Data on which a fitted polynomial misleads. The page must agree with the samples, and with itself."""

import re

import numpy as np
import pytest

import drmcvx as drm

pytestmark = pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")


def make_outlier_samples():
    return {
        "old": [11, 13, 14, 16, 17, 18, 19, 21, 22, 24, 26, 29, 33, 3000],
        "new": [6, 8, 10, 12, 15, 20, 23, 27, 30, 34, 38, 42, 47, 55],
    }


def make_small_third_samples():
    rng = np.random.default_rng(0)
    return {"a": rng.normal(10, 1, 1000), "b": rng.normal(10, 3, 1000), "c": rng.normal(10, 1, 7)}


def make_distant_samples():
    rng = np.random.default_rng(0)
    return {label: rng.lognormal(mean, 1, 300) for label, mean in [("a", 0), ("b", -0.7), ("c", 3.5)]}


def make_capped_samples():
    rng = np.random.default_rng(0)
    return {"free": rng.normal(5, 1, 1000), "capped": rng.normal(5, 1, 1000).clip(max=5.84)}


def make_separated_samples():
    return {"a": [1, 2, 3], "b": [4, 5, 6]}


@pytest.mark.parametrize(
    "make_samples",
    [
        make_outlier_samples,
        make_small_third_samples,
        make_distant_samples,
        make_capped_samples,
        make_separated_samples,
    ],
)
def test_tables_match_the_samples_and_the_sentences(report, make_samples):
    samples = make_samples()
    page = report(drm.DRM(samples), p=[0.5, 0.95])
    for label, sample in samples.items():
        expected = {
            "Mean": np.mean(sample),
            "Median": np.quantile(sample, 0.5, method="inverted_cdf"),
            "95th percentile": np.quantile(sample, 0.95, method="inverted_cdf"),
        }
        for heading, value in expected.items():
            cell = page.cells[label, heading]
            assert cell.value == pytest.approx(value, rel=0.03)
            assert cell.interval[0] <= cell.value <= cell.interval[1]

    findings = {row: cell.text for (row, heading), cell in page.cells.items() if heading == "Finding"}
    for row, finding in findings.items():
        second, first = row.split(" against ")
        difference = page.cells[row, "Mean difference"]
        assert difference.value == pytest.approx(np.mean(samples[second]) - np.mean(samples[first]), rel=0.05)
        assert difference.interval[0] < difference.value < difference.interval[1]
        if finding in ("Higher", "Lower"):
            assert (difference.value > 0) == (finding == "Higher")
        if page.headline.startswith("The data do not show"):
            assert finding == "No clear difference"
            assert difference.interval[0] < 0 < difference.interval[1]
    for text, label in re.findall(r"([\d.,]+) for group “(\w+)”", page.evidence):
        assert text == page.cells[label, "Mean"].text
    assert not re.search("model|basis|formula", page.front)


def test_outlier_stays_in_its_own_group(report):
    page = report(drm.DRM(make_outlier_samples()))
    assert page.cells["new", "Mean"].text == "26"
    assert page.cells["new", "Mean"].interval[1] < 55
    assert page.cells["new against old", "Mean difference"].value == -207


def test_small_third_group_does_not_hide_a_difference(report):
    page = report(drm.DRM(make_small_third_samples()))
    assert page.headline == "The groups differ, mainly in spread."
    assert page.cells["b against a", "Finding"].text == "Different"


def test_distant_group_does_not_affect_a_stated_null(report):
    page = report(drm.DRM(make_distant_samples()), null="mean[a] == mean[b]")
    assert page.verdict.startswith("The data reject")
    assert "p &lt; 0.0001" in page.verdict
    assert page.headline == "Group “c” has the highest values, and “b” the lowest."


def test_three_against_three_has_the_permutation_pvalue(report):
    page = report(drm.DRM(make_separated_samples()))
    assert page.cells["b against a", "Finding"] == ("No clear difference", "p = 0.1")  # 2 of 20 splits.
    assert "only a guide" not in page.front
    # The interval for the difference of means excludes zero, so the headline must not speak for the data.
    assert page.cells["b against a", "Mean difference"].interval[0] > 0
    assert page.headline == "The overall test does not show that the groups differ."


def test_large_groups_are_not_called_small(report):
    rng = np.random.default_rng(0)
    samples = [rng.normal(size=size) for size in (633, 700, 750, 800, 850, 900, 950, 976)]
    assert not re.search(r"\b(are small|few)\b", report(drm.DRM(samples)).front)
