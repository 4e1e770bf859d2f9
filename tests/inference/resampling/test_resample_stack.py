"""Batched statistics must match `DRM.test` on each resample, expanded into a data set."""

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import drmcvx as drm
from drmcvx.inference.asymptotic import run_asymptotic_test
from drmcvx.inference.constraints import BetaConstraints
from drmcvx.inference.nested import fit_nested_models
from drmcvx.inference.resampling import calibration
from drmcvx.inference.resampling.monte_carlo import ResamplingOptions, compute_monte_carlo_pvalue
from drmcvx.inference.settings import Settings
from drmcvx.planning.simulation.model_tests import ModelTests
from drmcvx.solving.options import Options

METHODS = ["delr", "wald", "score"]
SIZES = (40, 36, 44)


def make_design_options(seed, names):
    rng = np.random.default_rng(seed)
    makers = {
        "counts": lambda k, n: rng.integers(1, 4, n),
        "sampling_weights": lambda k, n: rng.uniform(1, 4, n),
        "nested": lambda k, n: 100 * k + rng.integers(0, 12, n),
        "spanning": lambda k, n: rng.integers(0, 25, n),
    }
    return {
        "cluster" if name in ("nested", "spanning") else name: [
            makers[name](*item) for item in enumerate(SIZES)
        ]
        for name in names
    }


def draw_and_analyse(model, null, calibration_name, count, methods=METHODS, *, engine=None):
    """Return the resamples, their outcomes, and the null that they test."""
    fits = fit_nested_models(model._analysis, model._constraints(null or "all equal"), None, Options())
    work = calibration.make_null_resampler(fits, methods, Options(engine), calibration_name)
    data = work.draw(count, np.random.default_rng(0))
    return data, work.analyse(data), work.analyse.null


def is_regular(table):
    return not (table["separated"].any() or table["fitted_alone"].any())


def expand_resample(data, i):
    """Expand resample i to one row per observation, with a distinct ID for each copy of a cluster."""
    samples, lines = data.samples, []
    for multiplicities in data.multiplicities[i]:
        rows = np.repeat(np.arange(len(multiplicities)), multiplicities)
        lines.append({"samples": samples.pooled[rows]})
        if samples.sampling_weights is not None:
            lines[-1]["sampling_weights"] = samples.sampling_weights[rows]
        if samples.cluster is not None:
            clusters = samples.cluster[rows]
            lines[-1]["cluster"] = 1000 * clusters + np.arange(len(rows)) % data.copies[i, clusters]
    return {name: [line[name] for line in lines] for name in lines[0]}


@settings(max_examples=12)
@given(
    st.integers(0, 2**32),
    st.sets(st.sampled_from(["counts", "sampling_weights", "nested", "spanning"])),
    st.sampled_from([None, "F[1] == F[2]"]),
    st.booleans(),
)
def test_batched_statistics_honour_design_options(seed, names, null, permute):
    model = drm.DRM(oracles.three_normals(seed, SIZES), "x", **make_design_options(seed, sorted(names)))
    calibration_name = "permutation" if permute and "sampling_weights" not in names else "bootstrap"
    data, table, tested = draw_and_analyse(model, null, calibration_name, 2)
    assert is_regular(table)
    for i, row in enumerate(table):
        resample_model = drm.DRM(basis="x", **expand_resample(data, i))
        expected = [
            run_asymptotic_test(
                resample_model._analysis,
                tested,
                None,
                Settings(method=m, options=Options("newton"), calibration="asymptotic"),
            ).statistic
            for m in METHODS
        ]
        if (
            resample_model.samples.has_survey_design
        ):  # A resample's design effect is the mean of the sandwiches at its two fits.
            fits = fit_nested_models(resample_model._analysis, tested, None, Options("newton"))
            at_each = [
                BetaConstraints(fit, tested).influence.compute_robust_covariance()
                for fit in (fits.null_fit, fits.fit)
            ]
            expected /= np.trace(np.mean(at_each, axis=0)) / tested.df
        assert_allclose(row["statistics"], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("names", [["counts"], ["counts", "sampling_weights"], ["counts", "spanning"]])
def test_individual_fits_honour_design_options(names):
    model = drm.DRM(oracles.three_normals(0, SIZES), "x", **make_design_options(0, names))
    batched, single = (
        draw_and_analyse(model, "F[1] == F[2]", "bootstrap", 2, engine=e)[1] for e in (None, "conic")
    )
    assert (batched["fitted_alone"].tolist(), single["fitted_alone"].tolist()) == ([0, 0], [1, 1])
    assert_allclose(batched["statistics"], single["statistics"], rtol=1e-5)


def few_zeros():
    samples = [np.exp(x / 2) for x in oracles.three_normals(0, SIZES)]
    samples[0][0] = samples[1][0] = samples[2][0] = 0.0
    return samples


def test_resamples_without_zeros_have_the_binomial_and_the_positive_parts():
    data, table, _ = draw_and_analyse(drm.DRM(few_zeros(), "log(x)", zeros=True), None, "bootstrap", 60)
    x, zeros = data.samples.pooled, data.multiplicities @ (data.samples.pooled == 0)
    assert set(np.count_nonzero(zeros, axis=1)) == {0, 1, 2, 3}
    assert np.isfinite(table["statistics"]).all()
    assert is_regular(table)
    for times, actual, count in zip(data.multiplicities, table["statistics"][:, 0], zeros, strict=True):
        cells = np.array([count, SIZES - count])
        binomial = special.xlogy(cells, cells) - special.xlogy(
            cells, np.outer(cells.sum(axis=1), SIZES) / 120
        )
        positive = oracles.mnlogit(
            [np.repeat(x, multiplicities * (x > 0)) for multiplicities in times], np.log
        )[1]
        assert actual == pytest.approx(2 * (binomial.sum() + positive), abs=1e-7)


@pytest.mark.parametrize(
    ("null", "options"),
    [
        ("F[1] == F[2]", {"zeros": True}),
        ("beta[1, 0] == 1; beta[2, 1] == 0", {"censor_below": 0.01, "censor_above": 3.5}),
        (None, {"zeros": True, **make_design_options(0, ["spanning"])}),
    ],
)
def test_batches_and_single_fits_agree_at_the_boundary(null, options):
    model = drm.DRM(few_zeros(), "log(x)", **options)
    data, batched, _ = draw_and_analyse(model, null, "bootstrap", 60)
    assert np.isfinite(batched["statistics"]).all()
    assert is_regular(batched)
    chosen = np.unique(data.multiplicities @ (data.samples.pooled < 0.02) > 0, axis=0, return_index=True)[1][
        :4
    ]
    fits = fit_nested_models(model._analysis, model._constraints(null or "all equal"), None, Options())
    single = calibration.make_null_resampler(fits, METHODS, Options("conic"), "bootstrap").analyse(
        data[chosen]
    )
    assert_allclose(single["statistics"], batched["statistics"][chosen], rtol=1e-5, atol=1e-7)
    assert not single["separated"].any()


@pytest.mark.parametrize(
    ("null", "names"),
    [
        ("beta[1, 0] * beta[2, 0] == 0.02", []),
        ("beta[1, 0]**2 + beta[2, 0]**2 == 0.1; beta[1, 1] == 0", []),
        ("beta[1, 0] * beta[2, 1] == beta[2, 0] * beta[1, 1]", ["nested"]),
    ],
)
def test_nonlinear_batch_matches_individual_fits(null, names):
    samples = list(np.random.default_rng(1).normal(size=(3, 50)))  # Near where the branches meet.
    model = drm.DRM(
        [x[:n] for x, n in zip(samples, SIZES, strict=True)], "x, x**2", **make_design_options(0, names)
    )
    batched, single = (
        draw_and_analyse(model, null, "bootstrap", 2, ["delr"], engine=e)[1] for e in (None, "conic")
    )
    assert not batched["fitted_alone"].any()
    assert_allclose(batched["statistics"], single["statistics"], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("calibration_name", ["bartlett", "rao-scott"])
def test_model_tests_apply_calibration(calibration_name):
    sets = [oracles.three_normals(seed, SIZES) for seed in range(2)]
    options = make_design_options(0, ["spanning"] * (calibration_name == "rao-scott"))
    model = drm.DRM(sets[0], "x")
    null, start = model._constraints("F[1] == F[2]"), np.zeros(4)
    statistics = ModelTests(
        model._analysis, null, ["delr"], Options(), start, calibration=calibration_name, **options
    )
    actual = statistics.run_tests(np.array([np.concatenate(samples) for samples in sets]))
    results = [
        drm.DRM(samples, "x", **options).test("F[1] == F[2]", calibration=calibration_name)
        for samples in sets
    ]
    assert_allclose(actual.pvalues[:, 0], [result.pvalue for result in results], rtol=1e-6)
    assert not np.allclose(actual.pvalues, stats.chi2(1).sf(actual.statistics), rtol=1e-3, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_resample_statistics_match_default_test_scale(method):
    samples = list(np.random.default_rng(0).normal(size=(3, 44)))
    model = drm.DRM(
        [x[:n] for x, n in zip(samples, SIZES, strict=True)], "x", **make_design_options(0, ["nested"])
    )
    options = {"method": method, "engine": "newton"}
    fit = model.fit("all equal", engine="newton")._record
    table = calibration.resample_statistics(
        fit, [method], Options("newton"), ResamplingOptions("bootstrap", 199, 0)
    ).statistics
    pvalue = compute_monte_carlo_pvalue(model.test(**options).statistic, table[:, 0])[0]
    assert pvalue == model.test(calibration="bootstrap", n_resamples=199, rng=0, **options).pvalue
