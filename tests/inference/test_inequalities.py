import numpy as np
import pytest
from oracles import mnlogit, slsqp
from scipy import stats

import drmcvx as drm
from drmcvx.utils.distributions import chi_bar_square

# Level probabilities of the simple order with equal weights: Stirling numbers of the first kind over k!.
LEVELS = {3: [2, 3, 1], 4: [6, 11, 6, 1], 6: [120, 274, 225, 85, 15, 1]}


def evaluate_linear_basis(x):
    return x[:, None]


@pytest.mark.parametrize("k", LEVELS)
def test_simple_order(k):
    rng = np.random.default_rng(k)
    samples = [rng.normal(-0.1 * j, 1, 40) for j in range(k)]
    result = drm.DRM(samples, "x").test(alternative=" >= ".join(f"beta[{j}]" for j in range(k)))
    assert result.statistic == pytest.approx(
        2 * slsqp(samples, above=lambda b: -np.diff(b[:, 0]), q=evaluate_linear_basis), abs=1e-6
    )
    weights = np.divide(LEVELS[k], sum(LEVELS[k]))
    pvalue = weights[1:] @ stats.chi2.sf(result.statistic, np.arange(1, k))
    assert "(chi-bar-square" in result.summary()
    if k <= 4:
        assert (*result.weights, result.pvalue, result.pvalue_se) == pytest.approx((*weights, pvalue, None))
    else:
        assert np.all(np.abs(result.weights - weights) < 4 * np.sqrt(weights / chi_bar_square.DRAW_COUNT))
        assert abs(result.pvalue - pvalue) < 4 * result.pvalue_se


def test_inequality_null_reverses_weights():
    rng = np.random.default_rng(0)
    samples = [rng.normal(0.3 * j, 1, 40) for j in range(3)]
    result = drm.DRM(samples, "x").test("beta[0] >= beta[1] >= beta[2]")
    ordered = slsqp(samples, above=lambda b: -np.diff(b[:, 0]), q=evaluate_linear_basis)
    assert result.statistic == pytest.approx(
        2 * (mnlogit(samples, evaluate_linear_basis)[1] - ordered), abs=1e-6
    )
    assert result.weights == pytest.approx([1 / 6, 1 / 2, 1 / 3])


def test_one_sided_tests(normal_model):
    both = normal_model.test("beta[1, 0] == 0")
    right = normal_model.test("beta[1, 0] == 0", alternative="beta[1, 0] >= 0")
    assert right.pvalue == pytest.approx(both.pvalue / 2) == normal_model.test("beta[1, 0] <= 0").pvalue
    wrong = normal_model.test("beta[1, 0] == 0", alternative="beta[1, 0] <= 0")
    assert (wrong.statistic, wrong.pvalue) == (0, 1)


def test_parameters_left_free_add_degrees_of_freedom(normal_model):
    result = normal_model.test("all equal", alternative="beta[1, 0] >= 0")
    assert result.weights.tolist() == [0, 0, 0, 0.5, 0.5]
    assert normal_model.test("beta[1, 0] >= 0; beta[2] == 0").weights.tolist() == [0, 0, 0.5, 0.5]


def test_nested_equalities_are_chi_square(normals, normal_model):
    result = normal_model.test(alternative="beta[1, 1] == beta[2, 1] == 0")
    assert (result.statistic, result.df) == (pytest.approx(2 * mnlogit(normals, evaluate_linear_basis)[1]), 2)
    assert (result.calibration, result.weights) == ("asymptotic", None)


def test_implied_inequalities_do_not_change_result():
    rows = np.array([[1.0, 0], [0, 2], [1, 1], [3, 0]])
    weights, exact = chi_bar_square.compute_binding_weights(rows, np.random.default_rng(0))
    assert exact
    assert weights == pytest.approx([0.25, 0.5, 0.25])


@pytest.mark.parametrize(
    ("null", "alternative", "message"),
    [
        ("0 <= beta[1, 0] <= 1", None, "must be a cone"),
        ("beta[1, 0] == 0", "beta[1, 0] >= -1", "each inequality of the alternative"),
        ("beta[1, 0] == 0", "beta[2, 0] >= 0", "each inequality of the alternative"),
        ("beta[1, 0] >= 1", "beta[1, 0] >= 0", "free model only"),
        ("beta[1, 0] == 0", "beta[1, 0] == 0", "same set"),
        ("beta[1, 0]**2 == 1; beta[2, 0] >= 0", None, "linear constraints throughout"),
    ],
)
def test_unsupported_hypotheses_raise(normal_model, null, alternative, message):
    with pytest.raises(drm.DRMError, match=message):
        normal_model.test(null, alternative=alternative)
