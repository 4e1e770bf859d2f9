import json

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import mnlogit, quadratic
from scipy import stats

import drmcvx as drm
from drmcvx.model_selection import goodness_of_fit


def compute_expected_terms(samples, distance):
    x, probabilities = np.concatenate(samples), mnlogit(samples)[0].predict()
    below, terms = x <= x[:, None], []
    pooled = below.mean(axis=1)
    for k, sample in enumerate(samples):
        differences = stats.ecdf(sample).cdf.evaluate(x) - below @ probabilities[:, k] / len(sample)
        weights = np.divide(1, pooled * (1 - pooled), out=np.zeros(len(x)), where=pooled < 1)
        squares = len(sample) * differences**2
        terms.append({"ks": squares.max() ** 0.5, "cvm": squares.mean(), "ad": np.mean(squares * weights)})
    return [term[distance] for term in terms]


@pytest.mark.parametrize("decimals", [0, 9])
@pytest.mark.parametrize("distance", ["ad", "cvm", "ks"])
def test_statistic_and_resamples_match_definition(normals, distance, decimals, monkeypatch):
    samples, draws, draw = (
        [sample.round(decimals) for sample in normals],
        [],
        goodness_of_fit.Bootstrap.__call__,
    )
    monkeypatch.setattr(
        goodness_of_fit.Bootstrap, "__call__", lambda *args: draws.append(draw(*args)) or draws[-1]
    )
    result = drm.DRM(samples, "normal").goodness_of_fit(distance=distance, n_resamples=3, rng=0)
    assert_allclose(list(result.contributions.values()), compute_expected_terms(samples, distance), rtol=1e-5)
    resamples = [
        [np.repeat(np.concatenate(samples), counts) for counts in rows] for rows in draws[0].multiplicities
    ]
    expected = [sum(compute_expected_terms(resample, distance)) for resample in resamples]
    assert_allclose(result.null_distribution, expected, rtol=1e-5)
    assert result.pvalue == (1 + np.sum(np.array(expected) >= result.statistic)) / 4


def test_engines_bases_and_workers_agree(normal_model, normals):
    batched = normal_model.goodness_of_fit(n_resamples=6, rng=1).null_distribution
    unbatched = normal_model.goodness_of_fit(n_resamples=6, rng=1, engine="conic").null_distribution
    from_callable = drm.DRM(normals, quadratic).goodness_of_fit(n_resamples=6, rng=1).null_distribution
    assert_allclose([unbatched, from_callable], [batched] * 2, rtol=1e-5)
    serial = normal_model.goodness_of_fit(n_resamples=800, rng=1)
    with joblib.parallel_config("threading"):
        parallel = normal_model.goodness_of_fit(n_resamples=800, rng=1, n_jobs=2)
    assert_array_equal(serial.null_distribution, parallel.null_distribution)
    assert json.loads(json.dumps(serial.to_dict(), allow_nan=False))["n_resamples"] == 800
    assert "800 (0 separated, 0 failed)" in serial.summary()


def test_pvalues_are_uniform_under_model_and_small_under_wrong_basis():
    rng = np.random.default_rng(0)

    def simulate_pvalue(scale):
        model = drm.DRM([rng.normal(0, 1, 60), rng.normal(0.5, scale, 60)], "x")
        return model.goodness_of_fit(n_resamples=99, rng=rng, engine="newton").pvalue

    assert stats.kstest([simulate_pvalue(1) for _ in range(150)], "uniform").pvalue > 0.001
    assert max(simulate_pvalue(3) for _ in range(5)) <= 0.05


def test_separated_resamples_are_fitted_and_counted():
    result = drm.DRM([[1, 2, 3, 5], [4, 6, 7, 8]], "x").goodness_of_fit(n_resamples=20, rng=0)
    assert (result.n_separated > 2, result.n_failed) == (True, 0)
    assert np.isfinite(result.null_distribution).all()
    assert {"separated-resamples", "small-sample"} <= {note.kind for note in result.notes}


def test_failed_resamples_count_against_rejection():
    model = drm.DRM([[0] * 12 + [1], [0] * 12 + [2]], "x")  # Some resamples are all zeros.
    with pytest.warns(drm.DRMWarning, match="gave no statistic"):
        result = model.goodness_of_fit(n_resamples=30, rng=0)
    assert result.n_failed == np.isnan(result.null_distribution).sum() > 0
    assert result.pvalue >= (1 + result.n_failed) / 31


def test_partly_separated_fit_warns(normals):
    model = drm.DRM([normals[0], normals[1], normals[2] + 50], "x")
    with pytest.warns(drm.SeparationWarning):
        result = model.goodness_of_fit(n_resamples=3, rng=0)
    assert result.n_separated == 3
    assert result.contributions[2] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("samples", "basis", "options", "message"),
    [
        ([[0, 1, 1], [0, 0, 1]], "x", {}, "2 distinct"),
        ([[1, 2, 3], [5, 6, 7]], "x", {}, "separated"),
        ([np.eye(3), np.eye(3)], "x1", {}, "3 columns"),
        ([[1, 2, 4], [3, 5, 0]], "x", {"distance": "l2"}, "distance"),
        ([[1, 2, 4], [3, 5, 0]], "x", {"n_resamples": 0}, "n_resamples"),
        ([[1, 2, 4], [3, 5, 0]], "x", {"rng": "seed"}, "rng"),
    ],
)
def test_invalid_input_raises(samples, basis, options, message):
    with pytest.raises(drm.DRMError, match=message):
        drm.DRM(samples, basis).goodness_of_fit(**options)


def test_zeros_and_censored_values_add_no_distance():
    rng = np.random.default_rng(0)
    samples = [np.append(0.0, rng.lognormal(k / 3, size=59)) for k in range(2)]
    model = drm.DRM(samples, "log(x)", zeros=True, censor_above=4)
    result = model.goodness_of_fit(distance="ks", n_resamples=99, rng=0)
    # Each class has its own mass, so D_k is that of the uncensored values, on a larger n_k.
    uncensored = [x[(x > 0) & (x < 4)] for x in samples]
    uncensored_terms = (
        drm.DRM(uncensored, "log(x)").goodness_of_fit(distance="ks", n_resamples=1).contributions
    )
    assert result.statistic == pytest.approx(
        sum(uncensored_terms[k] * (len(uncensored[k]) / 60) ** 0.5 for k in range(2)), 1e-5
    )
    assert (result.n_failed, result.n_separated) == (0, 0)
