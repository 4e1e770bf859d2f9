import copy
import json
import math
import pickle
import subprocess
import sys
import tracemalloc

import joblib
import numpy as np
import oracles
import pytest
import sympy
from scipy import special, stats

import drmcvx as drm
from drmcvx.planning.simulation.worker import Worker

NORMALS = [stats.norm(), stats.norm(0.3), stats.norm(0, 1.3)]
SIZES = [30, 25, 35]


def simulate(populations=NORMALS, sizes=SIZES, basis="x, x**2", *null, **options):
    return drm.simulate(populations, sizes, basis, *null, **{"n_replicates": 6, "rng": 0} | options)


def assert_rate(study, exact, level=0.05):
    assert abs(study.rejection_rate(level) - exact) < 4 * math.sqrt(exact * (1 - exact) / study.n_replicates)


@pytest.fixture(scope="module")
def design():
    return drm.Design(stats.norm(), "x", [[0.5], [1.0]], [2, 1, 1], labels=["a", "b", "c"])


def test_statistics_match_mnlogit():
    study = simulate(n_replicates=450, calibration="asymptotic")
    for i in (0, 199, 200, 449):
        assert study.statistics[i] == pytest.approx(
            2 * oracles.mnlogit(list(study.samples(i).values()))[1], abs=2e-8
        )
    assert study.pvalues == pytest.approx(stats.chi2.sf(study.statistics, 4))
    assert (study.df, study.n_single, len(set(study.statistics))) == (4, 0, 450)


def test_a_long_basis_agrees_with_slsqp():
    """The setting of the paper's section 5.5.1 whose error rate differs from the printed one."""
    populations = [
        stats.gamma(2),
        stats.gamma(4, scale=1 / 3),
        stats.lognorm(1),
        stats.weibull_min(2, scale=3),
    ]
    study = simulate(populations, [60, 30, 40, 90], "log(x), sqrt(x), x, x**2", "beta[1] == (2, 0, -2, 0)")

    def q(x):
        return np.column_stack([np.log(x), np.sqrt(x), x, x**2])

    for i in range(3):
        samples = list(study.samples(i).values())
        null = oracles.slsqp(samples, lambda beta: beta[1] - [2, 0, -2, 0], q=q)
        assert study.statistics[i] == pytest.approx(2 * (oracles.slsqp(samples, q=q) - null), abs=1e-6)


def test_methods_share_draws():
    study = simulate([stats.gamma(2), stats.gamma(2.5), stats.gamma(3)], basis="gamma", methods="all")
    assert study.methods == ("delr", "wald", "score", "anova", "kruskal-wallis", "anderson-darling", "cox")
    for i in range(3):
        for row in drm.DRM(study.samples(i), "gamma").compare(engine="newton").itertuples():
            actual = study[row.test].statistics[i], study[row.test].pvalues[i]
            assert actual == pytest.approx((row.statistic, row.pvalue), rel=1e-6, nan_ok=True)


def test_classical_tests_use_samples_in_null():
    study = simulate(NORMALS, SIZES, "x", "F[0] == F[2]", methods="anova")
    samples = study.samples(4)
    assert study.pvalues[4] == pytest.approx(stats.ttest_ind(samples[0], samples[2]).pvalue)


def test_t_test_power_matches_noncentral_f():
    study = simulate([stats.Normal(), stats.Normal(mu=0.5)], [20, 30], methods="anova", n_replicates=10_000)
    assert_rate(study, stats.ncf.sf(stats.f.isf(0.05, 1, 48), 1, 48, 0.25 * 20 * 30 / 50))


def test_binary_delr_power_matches_enumeration():
    ones = np.indices((41, 51)).reshape(2, -1)
    table = np.array([ones, [[40], [50]] - ones])
    expected = table.sum(axis=1, keepdims=True) * [[40], [50]] / 90
    g = 2 * np.sum(special.xlogy(table, table) - special.xlogy(table, expected), axis=(0, 1))
    exact = np.sum(
        stats.binom.pmf(ones, [[40], [50]], [[0.4], [0.6]]).prod(axis=0)[g >= stats.chi2.isf(0.05, 1)]
    )
    assert_rate(
        simulate([stats.bernoulli(0.4), stats.bernoulli(0.6)], [40, 50], "x", n_replicates=5000), exact
    )


@pytest.mark.parametrize(
    ("null", "alternative"), [(None, "0 <= beta[1] <= beta[2]"), ("0 <= beta[1] <= beta[2]", None)]
)
def test_ordered_tests_hold_their_level(null, alternative):
    study = simulate([stats.norm()] * 3, [100] * 3, "x", null, alternative=alternative, n_replicates=2000)
    assert_rate(study, 0.05)
    for i in range(4):
        result = drm.DRM(study.samples(i), "x").test(null, alternative=alternative)
        assert (study.pvalues[i], study.df) == pytest.approx((result.pvalue, result.df), abs=1e-7)


def test_simulated_chi_bar_weights_match_simple_order(monkeypatch):
    monkeypatch.setattr("drmcvx.utils.distributions.chi_bar_square.DRAW_COUNT", 10_000)
    order = "0 <= beta[1] <= beta[2] <= beta[3] <= beta[4]"
    study = simulate([stats.norm()] * 5, [20] * 5, "x", alternative=order, n_replicates=40)
    # With equal sizes the weights are Stirling numbers of the first kind, over 5!.
    exact = stats.chi2.sf(study.statistics[:, None], [1, 2, 3, 4]) @ [50, 35, 10, 1] / 120
    assert study.pvalues == pytest.approx(np.where(study.statistics > 0, exact, 1), abs=0.02)  # 4 errors.


@pytest.mark.parametrize("calibration", ["bootstrap", "permutation"])
def test_resampled_pvalues_match_drm_test(calibration):
    options = {"calibration": calibration, "n_resamples": 399}
    study = simulate(NORMALS, SIZES, "x", "F[0] == F[1]", methods=["wald", "delr"], n_replicates=3, **options)
    assert study.pvalues * 400 == pytest.approx(np.round(study.pvalues * 400))
    for i in range(3):
        result = drm.DRM(study.samples(i), "x").test("F[0] == F[1]", rng=0, engine="newton", **options)
        assert study["delr"].pvalues[i] == pytest.approx(
            result.pvalue, abs=4 * math.sqrt(2) * result.pvalue_se
        )


def test_study_independent_of_hypothesis_syntax(design):
    def statistics(null):
        return drm.simulate(design, 120, null=null, n_replicates=4, rng=0).statistics

    b, beta = design.symbols, design.variables
    for null in (
        [2 * beta["b"] == beta["c"]],
        lambda beta: [2 * beta["b"] == beta["c"]],
        sympy.Eq(2 * b["b"][0], b["c"][0]),
        drm.LinearHypothesis([2, -1]),
    ):
        assert statistics(null) == pytest.approx(statistics("2*beta[b] == beta[c]"), abs=2e-8)


def test_nonlinear_null_is_fitted_individually(design):
    null = "beta[b, 0] * beta[c, 0] == 0.5"
    study = drm.simulate(design, 200, null=null, n_replicates=2, rng=0)
    assert study.statistics[1] == pytest.approx(drm.DRM(study.samples(1), "x").test(null).statistic)
    assert study.n_single == 2
    assert "local optimum" in study.summary()


def test_design_draws_apply_shift(design):
    study = drm.simulate(design, 8000, shift={"c": [-2]}, n_replicates=1, rng=0)
    assert (study.labels, study.sizes) == (("a", "b", "c"), (4000, 2000, 2000))
    for sample, mean in zip(study.samples(0).values(), [0, 0.5, -1], strict=True):
        assert stats.kstest(sample, stats.norm(mean).cdf).pvalue > 1e-4


def test_mapping_accepts_mixed_distribution_types():
    mixture = stats.Mixture([stats.Normal(mu=-2), stats.Normal(mu=2)])
    populations = {"old": stats.uniform(0, 3), "new": stats.Normal(mu=1), "mixed": mixture}
    samples = simulate(populations, {"mixed": 500, "new": 600, "old": 700}, n_replicates=2).samples(1)
    assert [len(sample) for sample in samples.values()] == [700, 600, 500]
    assert all(
        stats.kstest(samples[label], distribution.cdf).pvalue > 1e-4
        for label, distribution in populations.items()
    )


def test_vector_data():
    populations = [stats.multivariate_normal([0, 0]), stats.multivariate_normal([0.5, 0])]
    study = simulate(populations, [30, 40], "x1, x2", methods="all")
    assert study.methods == ("delr", "wald", "score")
    assert study.statistics[5] == pytest.approx(
        2 * oracles.mnlogit(list(study.samples(5).values()), lambda x: x)[1]
    )


def test_draws_independent_of_engine_methods_and_length():
    expected = simulate(n_replicates=300).statistics[:6]
    conic = simulate(engine="conic")
    assert conic.n_single == 6
    assert conic.statistics == pytest.approx(expected, abs=2e-8)
    assert simulate(methods=["anova", "DELR"])["delr"].statistics == pytest.approx(expected, abs=2e-8)


def test_worker_process_results_are_identical(design):
    runs = [
        lambda n_jobs: simulate(
            [stats.Normal(), *NORMALS[1:]], basis=lambda x: x, n_replicates=450, n_jobs=n_jobs
        ),
        lambda n_jobs: drm.simulate(
            design, 100, calibration="bootstrap", n_resamples=19, n_replicates=12, rng=0, n_jobs=n_jobs
        ),
    ]
    for run in runs:
        assert run(2).to_dict() == run(None).to_dict()


class LossyCopyDistribution:
    """A distribution whose copies lose its mean."""

    def __init__(self, mean=0):
        self.mean = mean

    def rvs(self, size, random_state):
        return random_state.normal(self.mean, size=size)

    def __reduce__(self):
        return LossyCopyDistribution, ()


@pytest.mark.parametrize(
    "distribution",
    [stats.Normal(mu=1, sigma=1), 2 * stats.Normal(mu=0.5, sigma=0.5), LossyCopyDistribution(1)],
)
def test_parallel_power_for_each_distribution_type(distribution):
    study = simulate([stats.Normal(), distribution], [30, 30], "x", n_replicates=500, n_jobs=2)
    assert_rate(study, 0.968)  # That of the t test.


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_copy_reproduces_draws_or_raises(duplicate):
    distribution = stats.Normal(mu=5, sigma=2)
    mixture = stats.Mixture([distribution, stats.Normal(mu=9, sigma=1)])
    study = simulate([distribution, mixture], [20, 20])
    assert np.array_equal(*(list(instance.samples(3).values()) for instance in (study, duplicate(study))))
    design = duplicate(drm.Design(distribution, "x", [[0]], [1, 1]))
    assert design.with_proportions([1, 3]).beta_information == pytest.approx(4 * 3 / 16)
    with pytest.raises(drm.DRMError, match="no longer give the draws"):
        duplicate(simulate([distribution, LossyCopyDistribution(1)], [20, 20])).samples(0)

    fickle = stats.norm(5, 2)
    fickle.__reduce_ex__ = lambda protocol: (stats.norm, ())
    with pytest.raises(drm.DRMError, match="changed by pickling"):
        duplicate(drm.Design(fickle, "x", [[0]], [1, 1]))


def test_dask_results_are_identical():
    distributed = pytest.importorskip("distributed")
    # The scheduler and the worker each open a status port, which must stay on loopback too.
    cluster = distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with (
        cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as tasks,
        joblib.parallel_config(backend="dask"),
    ):
        study = simulate(n_replicates=650, n_jobs=-1)
    assert tasks.data
    assert study.to_dict() == simulate(n_replicates=650).to_dict()


def test_separated_and_failed_replicates_are_counted_and_shown():
    with pytest.warns(drm.DRMWarning, match="Wald gave no answer in .* are separated"):
        study = simulate(
            [stats.norm(), stats.norm(2)], [5, 5], "x", methods=["delr", "wald"], n_replicates=20
        )
    apart = [study.samples(i)[0].max() < study.samples(i)[1].min() for i in range(20)]
    assert study.separated.tolist() == np.isnan(study["wald"].statistics).tolist() == apart
    assert study.statistics[apart] == pytest.approx(20 * math.log(2))
    assert (study.n_failed, study["wald"].n_failed) == (0, sum(apart))
    assert study["wald"].rejection_rate(0.999) <= 1 - np.mean(apart)
    assert f"20 ({sum(apart)} separated)" in study.summary()


def test_rate_is_nan_when_all_replicates_fail():
    study = simulate(methods="cox")
    assert math.isnan(study.rejection_rate())
    assert "positive data" in study.summary()


def test_anderson_darling_bounds_count_in_rate_only():
    study = simulate([stats.norm(), stats.norm(5)], [20, 20], methods="anderson-darling")
    assert np.isnan(study.pvalues).all()
    assert (study.rejection_rate(0.001), study.n_failed) == (1, 0)
    assert study.table(0.5).rejection_rate.isna().all()
    with pytest.raises(drm.DRMError, match="covers levels"):
        study.rejection_rate(0.0005)


def test_rates_standard_errors_and_output_formats():
    study = simulate(methods=["delr", "wald"], n_replicates=200, calibration="asymptotic")
    count = int(np.sum(study.statistics >= stats.chi2.isf(0.1, 4)))
    interval = stats.beta.ppf([0.025, 0.975], [count, count + 1], [201 - count, 200 - count])
    error = math.sqrt(count * (200 - count) / 200**3)
    assert study.table(0.1).loc["delr"].tolist() == pytest.approx([count / 200, error, *interval, 0, "DELR"])
    fields = json.loads(json.dumps(study.to_dict(), allow_nan=False))
    assert fields["methods"]["wald"]["rejection_rate"] == study["wald"].rejection_rate(0.05)
    assert (pickle.loads(pickle.dumps(study)).samples(7)[1] == study.samples(7)[1]).all()
    assert "<table>" in study._repr_html_()
    for call in (lambda: study["cox"], lambda: study.samples(200), lambda: study.rejection_rate(5)):
        with pytest.raises(drm.DRMError):
            call()


def test_interrupted_study_warns(monkeypatch):
    calls, work = iter(range(9)), Worker.__call__

    def interrupted(*arguments):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(Worker, "__call__", interrupted)
    with pytest.warns(drm.DRMWarning, match="Interrupted"):
        study = simulate(n_replicates=1000)
    assert "Interrupted after 200 of 1,000" in study.summary()
    assert study.rejection_rate() == np.mean(study.pvalues <= 0.05)


def test_memory_excludes_replicate_data():
    def peak(count):
        tracemalloc.start()
        try:
            simulate(n_replicates=count, calibration="asymptotic")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    small = peak(400)
    assert peak(4400) - small < 4000 * 150  # A replicate's data alone take 720 bytes.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"populations": stats.norm()}, "list of SciPy distributions"),
        ({"populations": [stats.gamma] * 3}, "family of distributions"),
        ({"populations": [stats.Normal] * 3}, "family of distributions"),
        ({"populations": [stats.norm(0, -1)] * 3}, "invalid parameters"),
        ({"populations": [stats.norm([0, 1])] * 3}, "arrays for parameters"),
        ({"populations": [np.arange(5.0)] * 3}, "make a Design"),
        ({"populations": [*NORMALS[:2], stats.multivariate_normal([0, 0])]}, "same columns"),
        ({"sizes": 90}, "Only a Design"),
        ({"sizes": [30, 30]}, "each of the 3"),
        ({"sizes": [30, 30, 0.5]}, "whole numbers"),
        ({"basis": "auto, x"}, "cannot be mixed"),
        ({"basis": "log(x)"}, "not finite"),
        ({"null": "F[1] == F[7]"}, "7"),
        ({"null": "F[1] == F[1]"}, "nothing to test"),
        ({"null": "0 <= beta[1, 0] <= 1"}, "must be a cone"),
        ({"null": "beta[1, 0] == 0", "methods": "anova"}, "Leave it out"),
        ({"alternative": "beta[1] >= 0", "methods": "wald"}, "method='delr'"),
        ({"alternative": "beta[1] >= 0", "engine": "newton"}, "newton engine"),
        ({"alternative": "beta[1] >= 0", "calibration": "bootstrap"}, "Leave out alternative"),
        ({"null": "beta[1, 0] == 0", "calibration": "permutation"}, "not exchangeable"),
        ({"calibration": "exact"}, "calibration must be"),
        ({"methods": "sign"}, "must be one of"),
        ({"methods": []}, "must be one of"),
        ({"shift": [1, 1]}, "beta of a Design"),
        ({"n_replicates": 0}, "n_replicates"),
        ({"n_jobs": 1.5}, "n_jobs"),
        ({"rng": "seed"}, "rng"),
        ({"solver": "none such"}, "solver"),
    ],
)
def test_invalid_arguments_raise(options, message):
    with pytest.raises(drm.DRMError, match=message):
        simulate(**options)


def test_worker_avoids_heavy_imports():
    code = "import sys, drmcvx.planning.simulation.worker; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"scipy.optimize", "scipy.stats", "pandas", "cvxpy"} & set(loaded.split())


def test_only_pilot_design_has_pilot_note():
    pilot = drm.DRM(list(np.random.default_rng(0).normal(size=(2, 40))), "x").fit().design()
    stated = drm.Design(stats.norm(), "x", [0.3], [1, 1])
    for design, expected in [(pilot, 1), (stated, 0)]:
        study = drm.simulate(design, [40, 40], n_replicates=4, rng=0)
        assert [note.kind for note in study.notes].count("pilot-populations") == expected
