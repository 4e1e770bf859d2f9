import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from drmcvx import Design, DRMError


@pytest.mark.parametrize(
    ("first", "second", "basis", "beta"),
    [
        (stats.norm(), stats.Normal(mu=1.5, sigma=0.5), "normal", [6, -1.5]),
        (stats.norm(), stats.norm(1), "x, x**2, x**3", [1, 0, 0]),
        (stats.lognorm(1), stats.lognorm(0.5, scale=np.e), "lognormal", [4, -1.5]),
        (stats.uniform(), stats.beta(2, 0.5), "beta", [1, -0.5]),
        (stats.pareto(3), stats.pareto(2), "pareto", [1]),
        (stats.expon(), stats.weibull_min(2), "log(x), x, x**2", [1, 1, -1]),
        (stats.poisson(2), stats.poisson(6), "poisson", [np.log(3)]),
        (stats.bernoulli(0.5), stats.bernoulli(0.75), "x", [np.log(3)]),
    ],
)
def test_beta_matches_closed_form(first, second, basis, beta):
    design = Design.from_distributions({"old": first, "new": second}, basis, {"new": 0.25, "old": 0.75})
    assert (design.labels, design.proportions.tolist()) == (("old", "new"), [0.75, 0.25])
    np.testing.assert_allclose(design.beta["new"], beta, atol=1e-9)


@given(st.lists(st.tuples(st.floats(0.2, 30), st.floats(0.2, 5)), min_size=2, max_size=4))
def test_gamma_tilts_are_differences_of_shape_and_rate(pairs):
    populations = [stats.gamma(shape, scale=1 / rate) for shape, rate in pairs]
    design = Design.from_distributions(populations, "gamma", [1] * len(pairs))
    for k, (shape, rate) in enumerate(pairs):
        np.testing.assert_allclose(design.beta[k], [pairs[0][1] - rate, shape - pairs[0][0]], atol=1e-9)


@pytest.mark.parametrize(
    ("first", "second", "basis", "pattern"),
    [
        (stats.norm(), stats.norm(0, 1.001), "x", "basis .* population 1"),
        (stats.norm(), stats.t(200), "normal", "basis .* population 1"),
        (stats.poisson(0.001), stats.nbinom(1, 0.999), "x, x**2", "basis .* population 1"),
        (stats.expon(), stats.expon(loc=1), "x", r"\[1, inf\] and \[0, inf\]"),
        (stats.poisson(2), stats.gamma(2), "x", "discrete"),
        (stats.uniform(0, 3), stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3])), "x", "Population 1"),
    ],
)
def test_distributions_outside_model_raise(first, second, basis, pattern):
    with pytest.raises(DRMError, match=pattern):
        Design.from_distributions([first, second], basis, [1, 1])
