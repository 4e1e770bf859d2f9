"""The default p-value for small samples, unequal samples, and nulls about some of the populations."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import mnlogit
from scipy import stats

import drmcvx as drm

pytestmark = pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")

PAIR = "F[0] == F[1]"


def draw_normals(*sizes, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=size) for size in sizes]


def compute_scores(samples):
    pooled = np.concatenate(samples)
    scores = stats.norm.ppf((stats.rankdata(pooled) - 0.5) / len(pooled))
    return np.split(scores, np.cumsum([len(sample) for sample in samples])[:-1])


def compute_log_likelihood(samples, degree):
    return mnlogit(samples, lambda z: np.column_stack([z**power for power in range(1, degree + 1)]))[1]


@pytest.mark.parametrize("basis", ["auto", "x"])
def test_separated_triples_get_exact_pvalue(basis):
    result = drm.DRM([[1, 2, 3], [4, 5, 6]], basis).test()
    assert result.pvalue == pytest.approx(0.1)
    assert (result.calibration, result.n_resamples, result.pvalue_se) == ("permutation", 20, None)


@pytest.mark.parametrize("size", [1, 2, 7, 10, 20, 400])
def test_separated_samples_get_probability_of_separation(size):
    result = drm.DRM([range(size), range(size, 2 * size)]).test(engine="newton")
    assert result.log_pvalue == pytest.approx(math.log(2) - math.log(math.comb(2 * size, size)), abs=1e-9)


def test_enumeration_matches_independent_fits():
    samples = [[0.1, 1.9, 3.5], [0.7, 1.1, 2.8, 4.0, 9.0]]
    pooled = np.concatenate(samples)
    statistics = []
    for first in itertools.combinations(range(8), 3):
        permuted = [pooled[list(first)], np.delete(pooled, first)]
        statistics.append(drm.DRM(permuted, "x").test(calibration="asymptotic", engine="newton").statistic)
    expected = np.mean(np.array(statistics) >= statistics[0] - 1e-6)
    assert drm.DRM(samples, "x").test().pvalue == pytest.approx(expected)


def test_tied_binary_samples_match_fisher_exact_test():
    result = drm.DRM([[0, 1], [0, 1]], counts=[[6, 1], [2, 5]]).test()
    assert result.pvalue == pytest.approx(stats.fisher_exact([[6, 1], [2, 5]]).pvalue)


def test_large_counts_beside_small_sample_match_binomial_test():
    result = drm.DRM([[0, 1], [0, 1]], counts=[[5 * 10**6, 5 * 10**6], [1, 6]]).test(engine="newton")
    assert result.pvalue == pytest.approx(stats.binomtest(6, 7).pvalue, abs=4 * result.pvalue_se)


def test_random_permutations_ignore_row_order_and_follow_rng():
    samples = draw_normals(4, 6, 7)
    result = drm.DRM(samples).test()
    assert result.pvalue_se > 0
    assert drm.DRM([sample[::-1] for sample in samples[::-1]]).test().pvalue == result.pvalue
    pvalues = [drm.DRM(samples).test(rng=seed).pvalue for seed in (1, 2, 3, 1)]
    assert pvalues[0] == pvalues[-1]
    assert len(set(pvalues)) > 1


@pytest.mark.parametrize("calibration", [None, "asymptotic", "permutation"])
def test_small_sample_keeps_degree_of_others(calibration):
    rng = np.random.default_rng(0)
    samples = [rng.normal(10, 1, 1000), rng.normal(10, 3, 1000), rng.normal(10, 1, 7)]
    options = {"n_resamples": 39, "rng": 0} if calibration == "permutation" else {}
    result = drm.DRM(samples).test(calibration=calibration, **options)
    assert result.pvalue <= (1 / 40 if options else 1e-100)
    assert result.difference == "spread"
    assert [test.df for test in result.degrees] == [2, 3, 4, 5, 6, 7]


def test_increments_use_samples_that_support_them():
    samples = draw_normals(60, 5, 12, 50)
    first, _, small, last = scores = compute_scores(samples)
    increments = [compute_log_likelihood(scores, 1)]
    for degree, included in [(2, [first, small, last]), (3, [first, last])]:
        increments.append(
            compute_log_likelihood(included, degree) - compute_log_likelihood(included, degree - 1)
        )
    result = drm.DRM(samples).test()
    assert_allclose([test.statistic for test in result.degrees], 2 * np.cumsum(increments), atol=1e-6)
    assert (result.statistic, result.df) == (result.degrees[-1].statistic, 6)


def test_many_groups_lower_degree_to_parameter_limit():
    assert drm.DRM(draw_normals(*[300] * 170)).terms == ("z", "z**2", "z**3", "z**4")


def test_automatic_pair_ignores_other_samples():
    samples = draw_normals(40, 30)
    expected = drm.DRM(samples).test()
    model = drm.DRM([*samples, [1e3, 2e3]])
    assert model.test(PAIR).pvalue == pytest.approx(expected.pvalue)
    assert model.pairwise()["pvalue"][0] == pytest.approx(expected.pvalue)
    assert model.compare(pairwise=True)["pvalue"][0] == pytest.approx(expected.pvalue)
    with pytest.raises(drm.DRMError):
        model.pairwise(pool=True)


def test_automatic_groups_combine_by_fisher_method():
    samples = draw_normals(20, 30, 4, 5)
    pvalues = [drm.DRM(group).test().pvalue for group in (samples[:2], samples[2:])]
    result = drm.DRM(samples).test("F[0] == F[1]; F[2] == F[3]")
    assert result.pvalue == pytest.approx(stats.combine_pvalues(pvalues).pvalue)


def test_constant_pair_has_pvalue_one():
    table = drm.DRM([[3, 3], [3, 3, 3], [1, 2, 5]]).pairwise()
    assert table.loc[0, ["statistic", "pvalue", "auc"]].tolist() == [0, 1, 0.5]


@pytest.mark.parametrize(("size", "expected"), [(5, "permutation"), (30, "bartlett"), (80, "asymptotic")])
def test_named_basis_is_corrected_below_size_rule(size, expected):
    samples = draw_normals(size, size, size)
    model = drm.DRM(samples, "x, x**2")
    result = model.test()
    paper_pvalue = pytest.approx(stats.chi2.sf(2 * mnlogit(samples)[1], 4))
    assert result.calibration == expected
    assert result.asymptotic_pvalue == paper_pvalue
    assert result.to_dict()["asymptotic_pvalue"] == paper_pvalue
    assert model.test(calibration="asymptotic").pvalue == paper_pvalue
    assert model.compare()["pvalue"][0] == pytest.approx(result.pvalue)
    assert not result.notes


def test_pair_is_corrected_beyond_300_parameters():
    model = drm.DRM(draw_normals(*[14] * 102), "x, x**2")
    assert model.test(PAIR, engine="newton").calibration in ("bartlett", "permutation")
    assert model.test(PAIR, engine="newton", calibration="bartlett").bartlett_factor > 1


def test_misfit_third_sample_does_not_affect_pvalue():
    rng = np.random.default_rng(0)
    samples = [rng.normal(size=100), rng.normal(size=100), rng.normal(0, 0.2, 400)]
    expected = pytest.approx(drm.DRM(samples[:2], "x").test(calibration="bartlett").pvalue)
    model = drm.DRM(samples, "x")
    assert model.test(PAIR).pvalue == expected
    assert model.pairwise()["pvalue"][0] == expected
    assert [note.kind for note in model.test(PAIR).notes] == ["unpooled-pvalue"]


@pytest.mark.parametrize(
    ("sizes", "basis", "null"),
    [
        ([5, 5, 5], "x", None),
        ([25, 25, 25], "x, x**2", None),
        ([20, 20, 90], "x", PAIR),
        ([12, 15, 20], "x, x**2", PAIR),
        ([100, 7, 300], "auto", None),
        ([30, 100, 5], "auto", PAIR),
    ],
)
def test_simulate_follows_default_test(sizes, basis, null):
    populations = [stats.norm(), stats.norm(), stats.norm(0, 0.7)]
    study = drm.simulate(populations, sizes, basis, null, n_replicates=6, rng=0)
    expected = [drm.DRM(study.samples(index), basis).test(null, engine="newton").pvalue for index in range(6)]
    assert_allclose(study.pvalues, expected, rtol=1e-4)
