import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from drmcvx import Design, LinearHypothesis


@given(st.integers(0, 2**32), st.sampled_from(["normal", "gamma", "poisson", "sample"]))
def test_theorem_3_pooling_never_lowers_noncentrality(seed, family):
    rng = np.random.default_rng(seed)
    baseline, basis, d = {
        "normal": (stats.norm(), "normal", 2),
        "gamma": (stats.gamma(2), "gamma", 2),
        "poisson": (stats.poisson(4), "x", 1),
        "sample": (rng.normal(size=(60, 2)), "x1, x2, x1*x2", 3),
    }[family]
    m = rng.integers(2, 6)
    constrained_count = rng.integers(1, m)
    beta, c = rng.uniform(-1, 0.4, size=(m, d)), rng.normal(size=(m, d))
    c[constrained_count:] = 0
    proportions = rng.integers(1, 20, size=m + 1)
    rows = rng.normal(size=(rng.integers(1, constrained_count * d + 1), constrained_count * d))
    rhs = rows @ beta[:constrained_count].ravel()

    padded = LinearHypothesis(np.pad(rows, [(0, 0), (0, (m - constrained_count) * d)]), rhs)
    result = Design(baseline, basis, beta, proportions).pooling(padded, c=c)
    subset_design = Design(baseline, basis, beta[:constrained_count], proportions[: constrained_count + 1])
    expected = subset_design.local_power(LinearHypothesis(rows, rhs), c=c[:constrained_count]).noncentrality
    assert result.subset_labels == tuple(range(constrained_count + 1))
    assert result.subset_noncentrality == pytest.approx(expected, rel=1e-8)
    assert result.pooled_noncentrality >= expected * (1 - 1e-9)


@pytest.mark.parametrize(("approximation", "expected"), [("local", "local"), (None, "fixed")])
def test_observations_saved_equalize_noncentrality(normals, approximation, expected):
    null, shift = "beta[1] == (6, -1.5)", [0.2, 0.2]
    result = normals.pooling(null, shift={1: shift}, n=400, approximation=approximation)
    subset_design = Design(stats.norm(), "normal", [[6, -1.5]], [2, 1])
    rate = subset_design.local_power(null, shift=shift, n=300, approximation=expected).noncentrality / 300
    assert (300 + result.observations_saved) * rate == pytest.approx(result.pooled_noncentrality)
    assert result.efficiency > 1


def test_equality_with_baseline_has_unit_efficiency():
    design = Design(stats.norm(), "normal", [[1, -1], [0, 0]], [1, 1, 1], labels=["a", "b", "c"])
    result = design.pooling("F[a] == F[c]", c={"c": [1, 1]})
    assert (result.subset_labels, result.efficiency) == (("a", "c"), pytest.approx(1))


def test_subset_includes_population_with_zero_jacobian_column():
    design = Design(stats.norm(), "x", [0, 1], [1, 1, 1])
    result = design.pooling("beta[1] * beta[2] == 0", c=[1, 0])
    assert (result.subset_labels, result.efficiency) == ((0, 1, 2), 1)
    assert result.notes[0].kind == "nothing-to-pool"
