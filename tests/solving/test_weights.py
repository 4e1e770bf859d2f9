"""A weight on each row: against repeated rows, and against a binomial GLM of statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import dual, mnlogit, quadratic, slsqp, three_normals
from scipy import special

import drmcvx as drm
from drmcvx.solving.conic import compression

ENGINES = ["conic", "conic-full", "newton"]


def make_count_table(seed):
    samples, rng = three_normals(seed, (30, 25, 20)), np.random.default_rng(seed)
    counts = [rng.integers(1, 6, len(sample)) for sample in samples]
    return samples, counts, list(map(np.repeat, samples, counts, strict=True))


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.3, 30.0]))
def test_value_and_derivatives_are_those_of_repeated_rows(seed, scale):
    (samples, counts, repeated), theta = (
        make_count_table(seed),
        scale * np.random.default_rng(seed).normal(size=6),
    )
    model, (value, gradient) = drm.DRM(samples, "x, x**2", counts=counts), dual(theta, repeated)
    assert model.loglik(theta) == pytest.approx(value, rel=1e-12, abs=1e-10)
    np.testing.assert_allclose(model.score(theta), gradient, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(model.hessian(theta), drm.DRM(repeated, "x, x**2").hessian(theta), atol=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("scale", [1, 5_000_000])
def test_the_maximum_is_that_of_repeated_rows(engine, scale):
    samples, counts, repeated = make_count_table(0)
    fit = drm.DRM(samples, "x, x**2", counts=[scale * each for each in counts]).fit(engine=engine)
    expected, maximum = mnlogit(repeated)
    assert fit.loglik / scale == pytest.approx(maximum, abs=1e-11)
    assert fit.gap <= max(1e-8, 3e-15 * scale * sum(map(len, repeated)))
    np.testing.assert_allclose(fit.theta[2:], expected.params[1:].T.ravel(), atol=1e-7)


@pytest.mark.parametrize("scale", [1, 5_000_000])
@pytest.mark.parametrize(
    ("null", "equal", "above"),
    [
        ("beta[1, 0] <= 0; beta[2, 1] == 0.1", lambda b: b[2, 1] - 0.1, lambda b: -b[1, 0]),
        ("beta[1, 0] * beta[2, 0] == 0.5", lambda b: b[1, 0] * b[2, 0] - 0.5, None),
    ],
)
def test_constraints(scale, null, equal, above):
    samples, counts, repeated = make_count_table(1)
    fit = drm.DRM(samples, "x, x**2", counts=[scale * each for each in counts]).fit(null)
    assert fit.loglik / scale == pytest.approx(slsqp(repeated, equal, above, starts=6), abs=1e-7)


def test_full_problem_with_counts():
    samples, counts, repeated = make_count_table(2)
    problem = drm.DRM(samples, "x, x**2", counts=counts).problem()
    assert problem.solve(solver="CLARABEL") == pytest.approx(mnlogit(repeated)[1], abs=1e-5)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(ENGINES))
def test_weights_that_span_ten_orders_of_magnitude(seed, engine):
    samples, rng = three_normals(seed, (200, 200, 1))[:2], np.random.default_rng(seed)
    weights = 10 ** rng.uniform(-10, 0, 400)
    weights /= weights.mean()
    fit = drm.DRM(samples, "x, x**2", sampling_weights=np.split(weights, 2)).fit(engine=engine)
    design, group = sm.add_constant(quadratic(np.concatenate(samples))), np.repeat([0, 1], 200)
    glm = sm.GLM(group, design, sm.families.Binomial(), freq_weights=weights).fit(tol=1e-13)
    totals, logits = np.bincount(group, weights), (2 * group - 1) * (design @ glm.params)
    assert fit.loglik == pytest.approx(
        weights @ special.log_expit(logits) - totals @ np.log(totals / 400), abs=1e-8
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_separated_counts(engine):
    with pytest.warns(drm.SeparationWarning):
        fit = drm.DRM([[1, 2], [2, 3]], "x", counts=[[10**8, 3], [1, 10**9]]).fit(engine=engine)
    sizes = np.array([10**8 + 3, 10**9 + 1])
    expected = -sizes @ np.log(sizes / sizes.sum()) + 3 * np.log(3 / 4) + np.log(1 / 4)
    assert fit.loglik == pytest.approx(expected, abs=1e-6)


def test_rare_zero_has_separate_node():
    rng = np.random.default_rng(0)
    samples = [np.append(rng.normal(k, 1, 3000), np.zeros(k + 1)) for k in range(2)]
    likelihood = drm.DRM(samples, "x", zeros=True)._analysis.likelihood
    nodes = compression.compress(likelihood, 50)
    at_zero = np.isclose(nodes.points, likelihood.points[:, -1:]).all(axis=0)
    assert nodes.weights[at_zero].tolist() == [3]
