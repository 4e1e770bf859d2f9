"""The normal score z as a name in a basis, and the degree of the automatic basis."""

import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import drmcvx as drm
from drmcvx.language.normal_scores import NormalScore

RNG = np.random.default_rng(0)
TIED = [RNG.gamma(shape, size=size).round(1) + 0.1 for shape, size in ((2, 60), (3, 70), (2, 50))]


def compute_expected_scores(samples):
    pooled = np.concatenate(samples)
    z = stats.norm.ppf((stats.rankdata(pooled) - 0.5) / len(pooled))
    return np.split(z, np.cumsum([len(sample) for sample in samples])[:-1])


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 4)), min_size=1, max_size=20))
def test_weights_are_repeated_values_with_their_midranks(rows):
    x, counts = np.array(rows, dtype=float).T
    repeated = np.repeat(x, counts.astype(int))
    assert_allclose(NormalScore(x)(x), compute_expected_scores([x])[0], atol=1e-12)
    assert_allclose(NormalScore(x, counts / 7)(repeated), compute_expected_scores([repeated])[0], atol=1e-12)


@pytest.mark.parametrize("engine", ["conic", "conic-full", "newton"])
def test_z_is_an_ordinary_basis_on_the_scores(engine):
    fit = drm.DRM(TIED, "z, z**2").fit(engine=engine)
    assert_allclose(fit.theta, drm.DRM(compute_expected_scores(TIED), "x, x**2").fit().theta, atol=1e-6)
    assert fit.gap < 1e-8


def test_score_combines_with_x_and_accepts_sympy():
    columns = [np.column_stack(pair) for pair in zip(TIED, compute_expected_scores(TIED), strict=True)]
    expected = drm.DRM(columns, "x1, x2**2").fit().loglik
    x, z = sympy.symbols("x z", real=True)
    assert drm.DRM(TIED, [x, z**2]).fit().loglik == pytest.approx(expected, abs=1e-7)


def test_the_plain_problem_and_a_copy_have_the_same_maximum():
    model = drm.DRM(TIED)
    assert model.problem().solve(solver="CLARABEL") == pytest.approx(model.fit().loglik, abs=1e-5)
    assert pickle.loads(pickle.dumps(model)).test().pvalue == pytest.approx(model.test().pvalue)


@pytest.mark.parametrize("options", [{"zeros": True}, {"censor_below": 0}])
def test_score_excludes_censored_values(options):
    unseen = [10, 30, 5]
    samples = [np.append(sample, np.zeros(count)) for sample, count in zip(TIED, unseen, strict=True)]
    table = [unseen, [len(sample) for sample in TIED]]
    compute_g_statistic = stats.chi2_contingency(table, lambda_="log-likelihood").statistic
    expected = compute_g_statistic + drm.DRM(compute_expected_scores(TIED), "x, x**2").test().statistic
    assert drm.DRM(samples, "z, z**2", **options).test().statistic == pytest.approx(expected, abs=1e-6)


def test_sampling_weights_enter_the_score():
    weights = [RNG.integers(1, 5, len(sample)) for sample in TIED]
    weighted = drm.DRM(TIED, "z, z**2", sampling_weights=weights).fit()
    repeated = drm.DRM(
        compute_expected_scores(list(map(np.repeat, TIED, weights, strict=True))), "x, x**2"
    ).fit()
    assert_allclose(weighted.theta, repeated.theta, atol=1e-6)


@pytest.mark.parametrize(("size", "degree"), [(3, 1), (10, 2), (50, 3), (100, 4), (1000, 6), (20_000, 8)])
def test_the_degree_is_about_the_fourth_root_of_the_smallest_size(size, degree):
    model = drm.DRM([RNG.normal(size=size), RNG.normal(size=2 * size)])
    assert model.automatic
    assert model.terms == ("z", *(f"z**{j}" for j in range(2, degree + 1)))


@pytest.mark.parametrize(
    ("counts", "degree"), [([500, 500], 1), ([300, 400, 300], 2), ([700, 290, 9, 1], 2), ([998, 1, 1], 1)]
)
def test_few_or_rare_values_limit_the_degree(counts, degree):
    assert len(drm.DRM([range(len(counts))] * 2, counts=[counts] * 2).terms) == degree


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: drm.DRM([np.eye(3), np.eye(3)]), "Name a basis, such as basis='x1, x2, x3'"),
        (lambda: drm.DRM([np.eye(3), np.eye(3)], "z"), "Write it in x1, x2, x3"),
        (lambda: drm.DRM([[2, 2], [2, 2]]), "nothing to fit"),
        (lambda: drm.DRM(TIED, "auto, x"), "cannot be mixed"),
        (lambda: drm.Design(stats.norm(), "z", [[1]], [1, 1]), "no samples"),
        (lambda: drm.Design(stats.norm(), "auto", [[1]], [1, 1]), "chosen from samples"),
        (lambda: drm.Design(TIED[0], "z", [[1]], [1, 1]), "no samples"),
    ],
)
def test_invalid_input_is_rejected(make, message):
    with pytest.raises(drm.DRMError, match=message):
        make()


def test_cutoff_error_is_independent_of_adjacent_value_gap():
    rng = np.random.default_rng(1)
    for _ in range(5):
        samples = [rng.normal(mean, 1, 400) for mean in (0, 1)]
        errors = [drm.DRM(samples, basis).fit(engine="newton").estimate("cutoff[0, 1]").se for basis in "zx"]
        assert errors[0] == pytest.approx(errors[1], rel=0.2)
