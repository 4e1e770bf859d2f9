"""Comparisons of quantiles, against a brute-force search that shares no code with drmcvx."""

import math
from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import drmcvx as drm

pytestmark = pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")

CHAIN = "quantile[a, 0.5] <= quantile[b, 0.5] <= quantile[c, 0.5]"


def make_saturated_model(x, counts):
    """With a term for each value but one, each population has free masses of its own."""
    return drm.DRM(dict.fromkeys("abc", x), "x, x**2", counts=dict(zip("abc", counts, strict=True)))


def compute_binomial_cost(successes, n, p):
    return 2 * (special.rel_entr(successes, n * p) + special.rel_entr(n - successes, n * (1 - p)))


def compute_quantile_cost(x, counts, p, value):
    """Return the multinomial likelihood ratio statistic for F(value-) <= p <= F(value). One side binds."""
    if not x[0] <= value <= x[-1]:
        return math.inf
    n = sum(counts)
    below = sum(count for each, count in zip(x, counts, strict=True) if each < value)
    up_to = sum(count for each, count in zip(x, counts, strict=True) if each <= value)
    if below > n * p:
        return compute_binomial_cost(below, n, p)
    return compute_binomial_cost(up_to, n, p) if up_to < n * p else 0.0


def test_chained_comparison_shares_middle_quantile():
    model = make_saturated_model([1.0, 2, 3], [[10, 10, 80], [25, 25, 50], [40, 40, 20]])
    result = model.test(CHAIN)
    assert result.statistic == pytest.approx(compute_binomial_cost(20, 100, 0.5), abs=1e-7)
    assert round(result.statistic, 3) == 38.549
    assert not result.local
    assert np.all(np.diff([result.null_fit.quantile(label, 0.5) for label in "abc"]) >= 0)
    assert model.test("median[a] == median[b] == median[c]", alternative=CHAIN).pvalue == 1


VALUES = [Fraction(k, 10) for k in (1, 2, 4)]
GRID = [Fraction(k, 40) for k in range(4, 17)]  # Every vertex of the statements below lies on it.
STATEMENTS = {
    "{a} <= {b} <= {c}": lambda a, b, c: a <= b <= c,
    "{a} >= {b}; {c} >= {b}": lambda a, b, c: a >= b and c >= b,
    "{a} == {b} >= {c}": lambda a, b, c: a == b >= c,
    "{a} == 0.5 * {b}": lambda a, b, c: 2 * a == b,
    "{a} - {b} == 0.3": lambda a, b, c: a - b == Fraction(3, 10),
    "{a} - {b} == 0.05; {b} >= {c}": lambda a, b, c: a - b == Fraction(1, 20) and b >= c,
    "{a} + 0.1 <= {b} <= {c} - 0.1": lambda a, b, c: a + Fraction(1, 10) <= b <= c - Fraction(1, 10),
    "{a} + {c} == 2 * {b}": lambda a, b, c: a + c == 2 * b,
    "{a} + {b} == 0.5; {a} - {b} == 0.1": lambda a, b, c: (a, b) == (Fraction(3, 10), Fraction(2, 10)),
    "0.15 <= {a} <= {b} <= 0.3; {c} == 2 * {a}": lambda a, b, c: (
        Fraction(3, 20) <= a <= b <= Fraction(3, 10) and c == 2 * a
    ),
}


@cache
def enumerate_solutions(statement):
    return [point for point in product(GRID, repeat=3) if STATEMENTS[statement](*point)]


@pytest.mark.parametrize("statement", STATEMENTS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_tied_data_match_brute_force_search(statement, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 15, (3, 3)).tolist()
    levels = rng.choice([0.3, 0.5, 0.5, 0.75], 3)
    costs = [
        {value: compute_quantile_cost(VALUES, own, p, value) for value in GRID}
        for own, p in zip(counts, levels, strict=True)
    ]
    expected = min(costs[0][a] + costs[1][b] + costs[2][c] for a, b, c in enumerate_solutions(statement))

    model = make_saturated_model([float(value) for value in VALUES], counts)
    names = {label: f"quantile[{label}, {p}]" for label, p in zip("abc", levels, strict=True)}
    fit = model.fit(statement.format(**names), engine="newton")
    assert 2 * (model.fit(engine="newton").loglik - fit.loglik) == pytest.approx(expected, abs=1e-6)
    assert not fit.local


@pytest.fixture(scope="module")
def strengths():
    rng = np.random.default_rng(2)
    return {"old": rng.gamma(20, 2.5, 20), "new": rng.gamma(20, 2.4, 15)}


@pytest.mark.parametrize(("factor", "shift"), [(0.8, 0), (1, 6)])
def test_ratio_or_a_difference_takes_the_best_pair_of_values(strengths, factor, shift):
    """The likelihood changes only where one of the two quantiles passes an observation."""
    model = drm.DRM(strengths, "log(x)")
    x = np.concatenate(list(strengths.values()))
    pairs = [*zip(x, factor * x + shift, strict=True), *zip((x - shift) / factor, x, strict=True)]
    expected = min(
        model.test(f"median[old] == {old}; median[new] == {new}", engine="newton").statistic
        for old, new in pairs
        if 38 < old < 58
    )
    result = model.test(f"median[new] == {factor} * median[old] + {shift}")
    assert (result.statistic, result.df) == (pytest.approx(expected, abs=1e-7), 1)
    assert result.statistic > 1
    fit = result.null_fit
    assert fit.quantile("new", 0.5) == pytest.approx(factor * fit.quantile("old", 0.5) + shift, rel=1e-12)


def test_median_is_the_quantile_at_a_half(strengths):
    model = drm.DRM(strengths, "log(x)")
    long = "quantile[new, 0.5]"
    assert model.test("median[new] == 50").statistic == model.test(f"{long} == 50").statistic
    assert model.test(f"median[new] == 50; {long} == 50").df == 1
    assert tuple(model.profile_interval("median[new]")) == tuple(model.profile_interval(long))
    assert model.fit().estimate("median[new] / 2").se == model.fit().estimate(f"{long} / 2").se
    with pytest.raises(drm.DRMError, match=r"write median\[label\]"):
        model.test("median[new, 0.5] == 50")


def test_censored_quantile_may_lie_anywhere_past_its_limit():
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.gamma(2, 1, 60), rng.gamma(6, 1, 60)], "x", censor_below=2.5)
    assert model.test("median[0] <= median[1]").statistic == 0
    for null in ["median[1] - median[0] == 4.5", "median[0] == 1"]:  # Either may well be true.
        with pytest.raises(drm.DRMError, match="limit of detection"):
            model.test(null)


@pytest.mark.parametrize(
    "null", ["median[old] == median[new] + 100", "median[old] + 9 <= median[new] <= median[old]"]
)
def test_infeasible_quantile_values(strengths, null):
    with pytest.raises(drm.DRMError, match="outside what the data allow"):
        drm.DRM(strengths, "log(x)").fit(null)
