import math
from itertools import combinations

import numpy as np
import oracles
import pytest
from scipy import special, stats

import drmcvx as drm
from drmcvx.inference.constraints import find_equivalence_classes
from drmcvx.inference.resampling.bootstrap import Bootstrap
from drmcvx.inference.resampling.monte_carlo import compute_monte_carlo_pvalue
from drmcvx.inference.resampling.permutation import Permutation


def compute_g_statistic(ones, sizes):
    """For binary data the DELR statistic is the G-test's."""
    table = np.array([ones, np.subtract(sizes, ones)])
    expected = np.outer(table.sum(axis=1), sizes) / sum(sizes)
    return 2 * np.sum(special.xlogy(table, table) - special.xlogy(table, expected))


def make_binary_model(ones, sizes):
    return drm.DRM([[1] * k + [0] * (n - k) for k, n in zip(ones, sizes, strict=True)], "x")


def assert_near(result, exact):
    assert abs(result.pvalue - exact) < 4 * math.sqrt(exact * (1 - exact) / result.n_resamples)


def test_permutation_matches_hypergeometric_distribution():
    sizes, ones = (30, 30), (11, 17)  # Equal sizes make each mirror image a tie.
    observed = compute_g_statistic(ones, sizes)
    extreme = [k for k in range(29) if compute_g_statistic((k, 28 - k), sizes) > observed - 1e-9]
    result = make_binary_model(ones, sizes).test(calibration="permutation", n_resamples=3999, rng=0)
    assert result.statistic == pytest.approx(observed)
    assert_near(result, stats.hypergeom(60, 28, 30).pmf(extreme).sum())


def test_permutation_matches_full_enumeration():
    x = np.array([1.0, 2, 3, 4, 8, 2, 5, 6, 8, 9, 11])
    # With q = x and fixed pooled data, R depends on one sample's sum alone. Its two ends are separated.
    splits = {round(x[list(rows)].sum(), 9): list(rows) for rows in combinations(range(11), 5)}
    ends = (min(splits), max(splits))

    def statistic(total):
        samples = [x[splits[total]], np.delete(x, splits[total])]
        return math.inf if total in ends else 2 * oracles.mnlogit(samples, lambda x: x)[1]

    observed = statistic(round(x[:5].sum(), 9))
    extreme = {total: statistic(total) > observed - 1e-9 for total in splits}
    exact = np.mean([extreme[round(sum(values), 9)] for values in combinations(x, 5)])
    assert_near(drm.DRM([x[:5], x[5:]], "x").test(calibration="permutation", n_resamples=2999, rng=0), exact)


def test_bootstrap_matches_null_binomial_distribution():
    sizes, ones = (30, 24), (10, 13)
    observed = compute_g_statistic(ones, sizes)
    first, second = (stats.binom(n, 23 / 54).pmf(np.arange(n + 1)) for n in sizes)
    exact = sum(
        first[a] * second[b]
        for a, b in np.ndindex(31, 25)
        if compute_g_statistic((a, b), sizes) > observed - 1e-9
    )
    assert_near(make_binary_model(ones, sizes).test(calibration="bootstrap", n_resamples=3999, rng=0), exact)


def test_bootstrap_draws_satisfy_nonzero_null():
    model = make_binary_model((10, 13), (30, 24))
    times = Bootstrap(model.fit("beta[1] == -1")._record)(4000, np.random.default_rng(0)).multiplicities
    log_odds = special.logit(times.mean(axis=0) @ model.samples.pooled / model.sizes)
    assert log_odds[1] - log_odds[0] == pytest.approx(-1, abs=0.04)  # Four standard errors.


def test_permutation_restricted_to_equal_populations():
    model = drm.DRM(list(np.random.default_rng(0).normal(size=(5, 4))), "x")
    null = model._constraints("beta[2] == 0; 2*beta[1] == 2*beta[4]")
    shuffle = Permutation(model._analysis, find_equivalence_classes(model._analysis.parameters, null))
    times = shuffle(200, np.random.default_rng(0)).multiplicities
    assert (times.sum(axis=1) == 1).all()
    sources = [set((np.flatnonzero(row_counts) // 4).tolist()) for row_counts in times.sum(axis=0)]
    assert sources == [{0, 2}, {1, 4}, {0, 2}, {3}, {1, 4}]


def test_pvalue_counts_observed_ties_and_failures():
    pvalue, error = compute_monte_carlo_pvalue(2.0, np.array([0.5, 1.999, 2 - 1e-9, 3.0, np.nan, 0, 0, 0, 0]))
    assert (pvalue, error) == pytest.approx((0.4, math.sqrt(0.4 * 0.6 / 9)))


def test_pvalue_is_positive():
    result = drm.DRM(oracles.three_normals(), "x").test(calibration="bootstrap", n_resamples=99, rng=0)
    assert (result.pvalue, result.n_resamples, result.n_separated, result.n_failed) == (0.01, 99, 0, 0)
    assert "Monte Carlo error" in result.summary()


@pytest.mark.parametrize("calibration", ["bootstrap", "permutation"])
def test_resamples_independent_of_engine(calibration):
    model = drm.DRM(list(np.random.default_rng(0).normal(size=(2, 25))), "x")
    options = {"calibration": calibration, "n_resamples": 14, "rng": 5}
    assert len({model.test(engine=engine, **options).pvalue for engine in (None, "newton", "conic")}) == 1


def test_bootstrap_supports_nonlinear_null():
    model = drm.DRM(oracles.three_normals(), "x")
    result = model.test("beta[1, 0] * beta[2, 0] == 1", calibration="bootstrap", n_resamples=3, rng=0)
    assert (result.pvalue, result.n_failed) == (0.25, 0)


def test_separated_and_failed_resamples_are_counted():
    model = drm.DRM([[1, 2, 4], [3, 5, 6]], "x")
    with pytest.warns(drm.DRMWarning, match="gave no statistic"):
        result = model.test(method="wald", calibration="permutation", n_resamples=39, rng=0)
    assert 0 < result.n_separated == result.n_failed < 15  # Two splits in twenty are separated.
    assert result.pvalue >= (1 + result.n_failed) / 40
    assert f"{result.n_failed} separated, {result.n_failed} failed" in result.summary()


@pytest.mark.parametrize(
    ("null", "options", "message"),
    [
        ("beta[1, 0] == 0", {"calibration": "permutation"}, "not exchangeable"),
        ("F[1] == F[2]; beta[1, 0] == 0", {"calibration": "permutation"}, "not exchangeable"),
        ("beta[1] == (0.5, 0)", {"calibration": "permutation"}, "not exchangeable"),
        ("F[1] == F[2]; beta[1, 0]**2 == 1", {"calibration": "permutation"}, "not exchangeable"),
        ("beta[1, 0] >= 0", {"calibration": "bootstrap"}, "null with an inequality"),
        (None, {"calibration": "bootstrap", "alternative": "beta[1] >= 0"}, "Leave out alternative"),
        (None, {"calibration": "bootstrap", "n_resamples": 0}, "n_resamples"),
        (None, {"calibration": "bootstrap", "n_jobs": 0}, "n_jobs"),
        (None, {"calibration": "bootstrap", "rng": -1}, "rng"),
    ],
)
def test_invalid_arguments_raise(null, options, message):
    with pytest.raises(drm.DRMError, match=message):
        drm.DRM(oracles.three_normals(), "x, x**2").test(null, **options)
