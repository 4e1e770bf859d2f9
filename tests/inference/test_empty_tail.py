"""A null beyond every observation has the probability of an empty tail as its p-value."""

import math

import numpy as np
import pytest

import drmcvx as drm

SAMPLES = list(np.random.default_rng(0).normal(size=(2, 28)))
EMPTY_TAIL = 0.95**28


@pytest.mark.parametrize(
    ("null", "expected"),
    [
        ("quantile[0, 0.95] == 5", EMPTY_TAIL),
        ("2 * quantile[1, 0.05] <= -10", EMPTY_TAIL),
        ("cdf[0, 5] <= 0.95", EMPTY_TAIL),
        ("cdf[1, -5] == 0.05; mean[0] == 0", EMPTY_TAIL),
        ("quantile[0, 0.5] == 5", 0.5**28),
        ("cdf[0, -5] - cdf[1, -5] == 0.05", EMPTY_TAIL),
        ("quantile[0, 0.95] - quantile[1, 0.95] == 20", EMPTY_TAIL + 0.05**28),
        ("quantile[0, 0.95] == 5; median[1] == 0", 2 * EMPTY_TAIL),
        ("cdf[0, 5] == 1.2", 0),
        ("cdf[0, -5] == 1.2", 0),
    ],
)
def test_pvalue_is_the_binomial_probability(null, expected):
    result = drm.DRM(SAMPLES, "x").test(null, engine="newton")
    assert result.statistic == math.inf
    assert result.pvalue == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("alternative", "expected"),
    [
        ("quantile[0, 0.95] <= 5", EMPTY_TAIL),
        ("quantile[0, 0.95] >= 5", 1),
        ("cdf[0, -5] <= 0.05", EMPTY_TAIL),
        ("cdf[0, -5] >= 0.05", 1),
        ("mean[0] >= 5", 1),
    ],
)
def test_one_sided_pvalue_depends_on_the_direction(alternative, expected):
    result = drm.DRM(SAMPLES, "x").test(alternative=alternative, engine="newton")
    assert (result.alternative, result.pvalue) == (alternative, pytest.approx(expected))


def test_copies_within_a_cluster_do_not_change_the_pvalue():
    model = drm.DRM(SAMPLES, "x", counts=[np.full(28, 5)] * 2, cluster=list(np.arange(56).reshape(2, -1)))
    assert model.test("quantile[0, 0.95] == 5").pvalue == pytest.approx(EMPTY_TAIL, rel=0.02)


@pytest.mark.parametrize("null", ["mean[1] == 100*mean[0]", "mean[1] >= 100*mean[0]"])
def test_mean_beyond_constant_samples_is_refused(null):
    with pytest.raises(drm.DRMError, match="a mean has no variance"):
        drm.DRM([[2.0] * 3, [3.0] * 3], "x").test(null)


def test_mean_beyond_tiny_samples_is_not_rejected_with_certainty():
    result = drm.DRM([[1.0, 2.0, 4.0], [1.5, 2.5, 3.0]], "x").test("mean[0] == 4.1", engine="newton")
    assert result.statistic == math.inf
    assert 0.01 < result.pvalue < 0.25  # Three values lie on one side of their median with probability 1/4.
