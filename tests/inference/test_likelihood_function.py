"""The likelihood intervals and tests of `Fit.estimate`."""

import math

import numpy as np
import pytest

import drmcvx as drm


@pytest.fixture(scope="module", params=["gamma", "auto"])
def model(request):
    rng = np.random.default_rng(0)
    return drm.DRM([rng.gamma(4, size=40), rng.gamma(5, size=50)], request.param)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(engine="newton")


@pytest.mark.parametrize(
    ("expression", "null"),
    [("mean[1] - mean[0]", 0.5), ("cdf[0, 4]", 0.4), ("median[1]", 4.2), ("median[1] - median[0]", 0.1)],
)
def test_default_matches_profile_interval_and_test(model, fit, expression, null):
    result = fit.estimate(expression, null=null)
    assert (result.interval, result.notes) == ("likelihood", fit.notes)
    assert (result.low, result.high) == pytest.approx(model.profile_interval(expression, engine="newton"))
    assert result.pvalue == pytest.approx(model.test(f"{expression} == {null}", engine="newton").pvalue)


@pytest.mark.parametrize("scale", [1, -1])
def test_ratio_of_means_ends_where_the_test_rejects(model, scale):
    signed = drm.DRM([scale * model.samples[0], scale * model.samples[1]], "x" if scale < 0 else "auto")
    fit = signed.fit(engine="newton")
    result = fit.estimate("mean[1] / mean[0]")
    assert result.low < result.estimate < result.high
    for end in (result.low, result.high):
        assert signed.test(f"mean[1] == {end!r} * mean[0]").pvalue == pytest.approx(0.05, abs=1e-5)
    one_sided = fit.estimate("mean[1] / mean[0]", null=result.low, alternative="greater", confidence=0.975)
    assert (one_sided.pvalue, one_sided.low) == pytest.approx((0.025, result.low), abs=1e-5)


def test_ratio_is_unbounded_if_the_denominator_may_be_zero():
    samples = [np.linspace(-1, 1.1, 30), np.linspace(0, 2, 30)]
    result = drm.DRM(samples).fit().estimate("mean[1] / mean[0]")
    assert (result.low, result.high) == (-math.inf, math.inf)


@pytest.mark.parametrize(
    ("denominator", "numerator"),
    [
        (
            [11, 13, 14, 16, 17, 18, 19, 21, 22, 24, 26, 29, 33, 3000],
            [6, 8, 10, 12, 15, 20, 23, 27, 30, 34, 38, 42, 47, 55],
        ),
        ([1, 2, 3], [4, 5, 6]),
        ([1, 2, 3], [-1, 8, 9, 10, 11, 12]),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")
def test_ratio_is_a_ray_if_the_denominator_has_one_sign(denominator, numerator, sign):
    model = drm.DRM([sign * np.array(denominator), numerator], skip_checks=["missing-code"])
    result = model.fit(engine="newton").estimate("mean[1] / mean[0]")
    finite_end, infinite_end = (result.low, result.high)[::sign]
    assert 0 < sign * finite_end < sign * result.estimate
    assert infinite_end == sign * math.inf
    assert model.test(f"mean[1] == {finite_end!r} * mean[0]").pvalue == pytest.approx(0.05, abs=1e-5)


def test_ratio_of_positive_samples_stops_at_zero():
    fit = drm.DRM([[4, 5, 6, 7, 8, 9, 10], [1, 1, 2, 2, 3, 4, 90]]).fit(engine="newton")
    assert fit.estimate("mean[1] / mean[0]").low == 0
    assert fit.estimate("log(mean[1] / mean[0])").low == -math.inf


@pytest.mark.parametrize("basis", ["auto", "x"])
def test_reciprocal_ratio_has_reciprocal_ends(basis):
    fit = drm.DRM(list(np.random.default_rng(4).lognormal(0, 1.5, (2, 15))), basis).fit(engine="newton")
    result = fit.estimate("mean[1] / mean[0]")
    reciprocal = fit.estimate("mean[0] / mean[1]")
    assert (result.low, 1 / result.high) == pytest.approx((1 / reciprocal.high, reciprocal.low))


def test_constant_denominator_scales_the_interval_of_the_numerator():
    model = drm.DRM([[2.0] * 10, np.random.default_rng(0).lognormal(size=15)])
    result = model.fit(engine="newton").estimate("mean[1] / mean[0]")
    assert (result.low, result.high) == pytest.approx(model.profile_interval("mean[1] / 2"), rel=1e-4)


@pytest.mark.parametrize(
    ("expression", "core", "transform"),
    [
        ("log(mean[1]) - log(mean[0])", "mean[1] / mean[0]", math.log),
        ("100 * (1 - mean[1] / mean[0])", "mean[1] / mean[0]", lambda t: 100 * (1 - t)),
        ("exp(-beta[1, 0])", "beta[1, 0]", lambda t: math.exp(-t)),
        ("sqrt(median[0])", "median[0]", math.sqrt),
        ("3 - 2 * median[0]", "median[0]", lambda t: 3 - 2 * t),
    ],
)
def test_monotone_transform_maps_the_interval(fit, expression, core, transform):
    expected = fit.estimate(core, null=1.1)
    result = fit.estimate(expression, null=transform(1.1))
    assert [result.low, result.high] == pytest.approx(sorted(map(transform, [expected.low, expected.high])))
    assert result.log_pvalue == pytest.approx(expected.log_pvalue)


def test_decreasing_transform_swaps_the_alternative(fit):
    expected = fit.estimate("mean[0]", null=3.5, alternative="greater")
    result = fit.estimate("-log(mean[0])", null=-math.log(3.5), alternative="less")
    assert (result.low, result.high) == pytest.approx((-math.inf, -math.log(expected.low)))
    assert result.pvalue == pytest.approx(expected.pvalue)


def test_separated_beta_has_one_finite_end():
    with pytest.warns(drm.SeparationWarning):
        fit = drm.DRM([[-2, -1], [1, 2]], "x").fit()
    result = fit.estimate("beta[1, 0]")
    assert -math.inf < result.low < result.high == math.inf


@pytest.mark.parametrize(
    ("hypothesis", "expression", "options"),
    [
        (None, "var[0]", {"interval": "likelihood"}),
        ("all equal", "mean[0]", {"interval": "likelihood"}),
        (None, "mean[0]", {"interval": "bca"}),
        (None, "exp(mean[0])", {"null": -1}),
    ],
)
def test_invalid_requests_raise(model, hypothesis, expression, options):
    with pytest.raises(drm.DRMError):
        model.fit(hypothesis, engine="newton").estimate(expression, **options)
