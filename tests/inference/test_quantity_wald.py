"""Wald's statistic for quantities, which gives the p-value where the DELR statistic is bracketed."""

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.inference.quantity_wald import compute_quantity_wald

BINARY = drm.DRM([[0] * 30 + [1] * 10, [0] * 20 + [1] * 20], "x")
FIRST_VARIANCE = 0.25 * 0.75 / 40
SECOND_VARIANCE = 0.5 * 0.5 / 40


@pytest.mark.parametrize(
    ("null", "alternative", "expected"),
    [
        ("mean[0] == mean[1]", None, 0.25**2 / (FIRST_VARIANCE + SECOND_VARIANCE)),
        ("mean[0] >= 0.4; mean[1] >= 0.4", None, 0.15**2 / FIRST_VARIANCE),
        ("mean[0] == 0.4; mean[1] == 0.4", "mean[0] >= 0.4; mean[1] >= 0.4", 0.1**2 / SECOND_VARIANCE),
        ("mean[0] == 0.4; cdf[0, 0] == 0.6", None, 0.15**2 / FIRST_VARIANCE),
        ("beta[1] == 0", None, np.log(3) ** 2 / (1 / 30 + 1 / 10 + 1 / 20 + 1 / 20)),
    ],
)
def test_statistic_of_a_saturated_model_is_the_binomial_one(null, alternative, expected):
    statements = (BINARY._constraints(hypothesis).linear_constraints for hypothesis in (null, alternative))
    assert compute_quantity_wald(BINARY.fit()._fitted, *statements) == pytest.approx(expected)


@pytest.mark.parametrize(
    "hypothesis", [{"null": "mean[0] == mean[1]"}, {"alternative": "mean[0] >= mean[1]"}]
)
def test_distant_sample_does_not_remove_the_power(hypothesis):
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.lognormal(mean, 1, 300) for mean in (0, -0.7, 3.5)], "lognormal")
    result = model.test(**hypothesis, engine="newton")
    lower, upper = result.statistic_bounds
    assert lower < stats.chi2.isf(0.05, 1) < upper
    assert stats.chi2.sf(upper, 1) / 2 <= result.pvalue < 0.001
