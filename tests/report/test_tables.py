import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drmcvx as drm


@pytest.fixture(scope="module")
def skewed():
    rng = np.random.default_rng(0)
    return {"a": rng.lognormal(3, 1, 80), "b": rng.lognormal(3.6, 1, 70)}


@pytest.mark.parametrize("basis", ["auto", "x, log(x)"])
def test_intervals_are_the_library_defaults(report, skewed, basis):
    model = drm.DRM(skewed, basis)
    cells = report(model, p=0.5).cells
    medians = model.fit().quantiles({"b": 0.5})
    # With x in the basis, the fitted means are the sample means too.
    assert cells["b", "Mean"].text == f"{skewed['b'].mean():.0f}"
    assert cells["b against a", "Mean difference"].text == f"{skewed['b'].mean() - skewed['a'].mean():+.0f}"
    assert cells["b", "Median"].interval == pytest.approx((medians.low[0], medians.high[0]), abs=0.5)
    assert cells["b", "Mean"].interval == pytest.approx(model.profile_interval("mean[b]"), abs=0.5)
    expected = model.profile_interval("mean[b] - mean[a]")
    assert cells["b against a", "Mean difference"].interval == pytest.approx(expected, abs=0.5)


def test_interval_option_selects_the_quantile_intervals(report, skewed):
    model = drm.DRM(skewed, "x, log(x)")
    expected = model.fit().quantiles({"b": 0.9}, interval="wald")
    cell = report(model, p=0.9, interval="wald").cells["b", "90th percentile"]
    assert cell.interval == pytest.approx((expected.low[0], expected.high[0]), abs=0.5)


def test_each_mean_has_its_own_precision(report):
    rng = np.random.default_rng(0)
    samples = {"low": rng.gamma(4, 0.085, 50), "mid": rng.gamma(1, 30, 50), "high": rng.gamma(1, 44, 50)}
    page = report(drm.DRM(samples))
    for label, sample in samples.items():
        assert page.cells[label, "Mean"].value == pytest.approx(sample.mean(), rel=0.02)
        median = np.quantile(sample, 0.5, method="inverted_cdf")
        assert page.cells[label, "Median"].value == pytest.approx(median, rel=0.03)
    assert f"from {page.cells['low', 'Mean'].text} for" in page.evidence


def test_p_adds_percentile_differences(report, skewed):
    model = drm.DRM(skewed)
    assert ("b against a", "Median difference") not in report(model).cells
    cells = report(model, p=[0.25, 0.5]).cells
    for p, heading in [(0.25, "25th percentile difference"), (0.5, "Median difference")]:
        first, second = (np.quantile(sample, p, method="inverted_cdf") for sample in skewed.values())
        expected = model.profile_interval(f"quantile[b, {p}] - quantile[a, {p}]")
        assert cells["b against a", heading].value == pytest.approx(second - first, abs=0.5)
        assert cells["b against a", heading].interval == pytest.approx(expected, abs=0.5)


def test_percentile_differences_need_a_shared_probability(report, normals):
    cells = report(drm.DRM(normals), p={0: [0.25, 0.5], 1: 0.5, 2: 0.75}).cells
    differences = {key for key, cell in cells.items() if re.search("(ile|ian) diff", key[1]) and cell.text}
    assert differences == {("1 against 0", "Median difference")}


def test_confidence_with_side_sets_only_the_tolerance_limits(report, skewed):
    model = drm.DRM(skewed)
    default = report(model, p=0.05).cells
    page = report(model, p=0.05, confidence=0.75, side="lower")
    changed = {heading for (row, heading), cell in page.cells.items() if cell != default[row, heading]}
    assert changed == {"5th percentile"}
    # The 75% lower limit is the largest order statistic that lies below the quantile with that probability.
    rank = max(rank for rank in range(1, 70) if stats.binom.sf(rank - 1, 70, 0.05) >= 0.75)
    limit = np.sort(skewed["b"])[rank - 1]
    displayed, _ = page.cells["b", "5th percentile"].interval
    assert limit - 0.1 < displayed <= limit
    assert "lower tolerance limit, with 75% confidence" in page.front
    assert "true mean with 95% confidence" in page.front


def test_confidence_without_side_sets_every_interval(report, skewed):
    model = drm.DRM(skewed)
    wide = report(model, p=0.5).cells
    narrow = report(model, p=0.5, confidence=0.5).cells
    for key in wide:
        if key[1] not in ("Count", "Finding"):
            assert np.ptp(narrow[key].interval) < np.ptp(wide[key].interval), key


@pytest.mark.parametrize(("side", "required_size"), [("lower", 59), ("both", 72)])
def test_unbounded_end_is_explained_with_the_required_size(report, normals, side, required_size):
    # Wilks' rule: 0.95 ** 59 < 0.05 < 0.95 ** 58, and 0.95 ** 72 < 0.025 < 0.95 ** 71.
    model = drm.DRM([normals[0][: required_size - 1], normals[1][:required_size]])
    page = report(model, p=0.05, side=side)
    assert page.cells["0", "5th percentile"].interval[0] == -math.inf
    assert math.isfinite(page.cells["1", "5th percentile"].interval[0])
    assert f"{required_size} for the 5th percentile" in page.front
    assert "left open" in page.front


@pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")
def test_groups_of_one_to_seven(report):
    rng = np.random.default_rng(0)
    samples = {size: rng.normal(10, 1, size).round(2) for size in (1, 2, 3, 7)}
    page = report(drm.DRM(samples), p=0.5)
    assert page.cells["1", "Median"].value == samples[1][0]
    assert not re.search(r"\d", page.cells["1", "Mean"].detail)
    assert not re.search(r"\d", page.cells["7 against 1", "Mean difference"].detail)
    # The extremes of 7 values miss the median with probability 2 / 2**7, and the next pair with 16 / 2**7.
    assert page.cells["7", "Median"].interval == (samples[7].min(), samples[7].max())
    assert page.cells["3", "Median"].interval == (-math.inf, math.inf)
    assert not re.search(r"\b(nan|inf)\b", page.front, re.IGNORECASE)


@pytest.mark.parametrize("zeros", [False, True])
def test_proportion_of_zeros(report, skewed, zeros):
    samples = {"a": np.append(skewed["a"], np.zeros(20)), "b": np.append(skewed["b"], np.zeros(70))}
    cells = report(drm.DRM(samples, zeros=zeros), p=0.75).cells
    assert (cells["a", "Zeros"].text, cells["b", "Zeros"].text) == ("20%", "50%")


def test_censored_data_have_a_proportion_and_no_means(report):
    lead = np.append(np.linspace(0.1, 9, 100), np.linspace(0.55, 12, 100))
    frame = pd.DataFrame({"site": np.repeat(["up", "down"], 100), "lead": lead.clip(min=2)})
    frame["remark"] = np.where(lead <= 2, "<", "")
    page = report(drm.DRM.from_frame(frame, "lead", "site", censored="remark"), p=[0.05, 0.5])
    assert page.cells["up", "5th percentile"] == ("≤ 2", "censored")
    assert page.cells["up against down", "5th percentile difference"] == ("", "censored")
    assert page.cells["up", "Censored ≤\N{NO-BREAK SPACE}2"].text == f"{np.mean(lead[:100] <= 2):.0%}"
    assert not re.search(r"\|Mean\||Mean difference|\|mean\||n/a", page.front)
    assert "|std. dev.|" not in page.back


def test_how_often_higher_is_the_mann_whitney_proportion(report):
    a = np.repeat([1, 2, 3], [50, 30, 20])
    b = np.repeat([1, 2, 3], [20, 30, 50])
    cell = report(drm.DRM({"a": a, "b": b})).cells["b against a", "How often higher"]
    assert cell.value == pytest.approx(stats.mannwhitneyu(b, a).statistic / 100, abs=0.51)


def test_auc_near_one_half_gets_decimals(report):
    counts = [[50_000, 50_000], [49_200, 50_800]]  # The AUC is 0.5 + (0.508 - 0.5) / 2.
    cell = report(drm.DRM([[0, 1], [0, 1]], counts=counts)).cells["1 against 0", "How often higher"]
    assert cell.value == 50.4
    assert 50 < cell.interval[0] < cell.interval[1] < 51


def test_labels_that_the_hypothesis_syntax_cannot_quote(report, normals):
    labels = ["""5' 2", [short]""", "b; c"]
    cells = report(drm.DRM(dict(zip(labels, normals, strict=False))), p=0.5).cells
    for heading in ("Mean difference", "Median difference"):
        assert np.isfinite(cells[f"{labels[1]} against {labels[0]}", heading].interval).all()
