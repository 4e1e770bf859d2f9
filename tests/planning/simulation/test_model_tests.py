import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drmcvx as drm
from drmcvx.planning.simulation.model_tests import ModelTests
from drmcvx.solving.options import Options

METHODS = ["delr", "wald", "score"]


def run_model_tests(sets, null=None, methods=METHODS, basis="x, x**2", alternative=None, **options):
    model = drm.DRM(sets[0], basis)
    analysis, declared = model._analysis, model._constraints(null or "all equal")
    start, larger = (
        np.zeros(analysis.likelihood.parameter_count),
        alternative and model._constraints(alternative),
    )
    statistics = ModelTests(analysis, declared, methods, Options(**options), start, alternative=larger)
    return statistics.run_tests(np.array([np.concatenate(samples) for samples in sets]))


def assert_matches_individual_tests(actual, sets, null=None, methods=METHODS, basis="x, x**2", **options):
    for i, samples in enumerate(sets):
        model = drm.DRM(samples, basis)
        results = [model.test(null, method=method, calibration="asymptotic", **options) for method in methods]
        assert actual.statistics[i] == pytest.approx(
            [result.statistic for result in results], rel=1e-7, abs=3e-8
        )
        assert actual.pvalues[i] == pytest.approx([result.pvalue for result in results], abs=1e-6)


@settings(max_examples=15)
@given(
    st.integers(0, 2**32),
    st.sampled_from([None, "F[1] == F[2]", "beta[1] == (0.5, 0.1)", "beta[1, 0] + beta[2, 0] == 0"]),
)
def test_batch_matches_individual_fits(seed, null):
    sets = [oracles.three_normals(seed + i, (40, 30, 35)) for i in range(2)]
    actual = run_model_tests(sets, null)
    assert not actual.fitted_alone.any()
    assert_matches_individual_tests(actual, sets, null, engine="newton")


@pytest.mark.parametrize(
    ("null", "alternative"),
    [
        (None, "0 <= beta[1, 0] <= beta[2, 0]"),
        (None, "beta[1] >= 0; F[2] == F[0]"),
        ("beta[1, 0] == 0", "beta[1, 0] <= 0"),
        (None, "F[1] == F[2]"),
        ("0 <= beta[1, 0] <= beta[2, 0]", None),
        ("beta[1, 1] == 0; beta[2, 0] >= 0", None),
    ],
)
def test_ordered_tests_in_a_batch_equal_conic_fits(null, alternative):
    sets = list(np.random.default_rng(0).normal(size=(6, 3, 40)))
    actual = run_model_tests(sets, null, ["delr"], alternative=alternative)
    assert not actual.fitted_alone.any()
    assert_matches_individual_tests(actual, sets, null or "all equal", ["delr"], alternative=alternative)


def test_statistics_agree_with_mnlogit():
    sets = [oracles.three_normals(seed) for seed in range(3)]
    for actual, samples in zip(run_model_tests(sets).statistics, sets, strict=True):
        fit, maximum = oracles.mnlogit(samples)
        slopes, flat = [1, 2, 4, 5], fit.params.ravel(order="F")
        wald = flat[slopes] @ np.linalg.solve(fit.cov_params()[np.ix_(slopes, slopes)], flat[slopes])
        at_null = np.array([np.log(80 / 90), 0, 0, np.log(70 / 90), 0, 0])
        score = fit.model.score(at_null) @ np.linalg.solve(
            -fit.model.hessian(at_null), fit.model.score(at_null)
        )
        assert actual == pytest.approx([2 * maximum, wald, score], rel=1e-8)


def test_uncertified_replicates_fall_back_to_conic_engine():
    sets = [[[1.0, 2, 4, 7], [3, 5, 6, 9]], [[1, 2, 3, 4], [5, 6, 7, 8]], [[1, 1, 1, 1], [1, 1, 1, 1]]]
    actual = run_model_tests(sets, methods=["wald", "delr"], basis="x")
    assert actual.fitted_alone.tolist() == [False, True, True]
    assert actual.separated.tolist() == [False, True, False]
    assert np.isnan(actual.statistics).tolist() == [[False, False], [True, False], [True, True]]
    assert actual.statistics[1, 1] == pytest.approx(16 * np.log(2))


@pytest.mark.parametrize("options", [{"engine": "conic"}, {"engine": "conic-full"}, {"solver": "CLARABEL"}])
def test_explicit_conic_engine_disables_batching(options):
    sets = [oracles.three_normals(seed, (30, 20, 25)) for seed in range(2)]
    actual = run_model_tests(sets, methods=["delr"], **options)
    assert actual.fitted_alone.all()
    assert actual.statistics[:, 0] == pytest.approx(
        [2 * oracles.mnlogit(samples)[1] for samples in sets], abs=2e-8
    )


def test_large_offset_preserves_precision():
    sets = [oracles.three_normals(seed) for seed in range(3)]
    actual = run_model_tests([[x + 3000 for x in samples] for samples in sets], methods=["delr"])
    assert actual.statistics[:, 0] == pytest.approx(
        [2 * oracles.mnlogit(samples)[1] for samples in sets], abs=1e-8
    )


def test_callable_basis_is_evaluated_per_data_set():
    def basis(x):
        return np.abs(x - np.median(x))

    sets = [[x + seed for x in oracles.three_normals(seed)] for seed in range(3)]
    expected = [2 * oracles.mnlogit(samples, basis)[1] for samples in sets]
    assert run_model_tests(sets, methods=["delr"], basis=basis).statistics[:, 0] == pytest.approx(
        expected, abs=2e-8
    )
