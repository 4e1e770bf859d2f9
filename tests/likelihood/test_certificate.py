"""The gap is an upper bound everywhere, is finite near the maximum, and rejects suboptimal points.

The true maxima come from statsmodels, SLSQP or a closed form. A bound is tested from both sides, so neither
an infinite gap nor a gap of zero can pass.
"""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import mnlogit, slsqp, three_normals
from scipy import special

import drmcvx as drm
from drmcvx.likelihood.certificate import compute_gap
from drmcvx.likelihood.tolerances import compute_effective_tolerance, is_within_tolerance
from drmcvx.solving.acceptance import maximize_likelihood
from drmcvx.solving.problem import OptimizationProblem
from drmcvx.solving.separation import find_limit_problem
from drmcvx.utils.exceptions import SolverError

CONSTRAINTS = {
    "free": (None, None, None),
    "equalities": ("beta[1] == beta[2]", lambda b: b[1] - b[2], None),
    "inequalities": ("beta[2, 0] >= 0; beta[1, 0] <= 5", None, lambda b: [b[2, 0], 5 - b[1, 0]]),
    "both": (
        "beta[1, 1] == 0.2; beta[2, 0] >= -0.8; beta[1, 0] <= 0.6",
        lambda b: b[1, 1] - 0.2,
        lambda b: [b[2, 0] + 0.8, 0.6 - b[1, 0]],
    ),
}


def build_problem_and_maximizer(samples, null=None, basis="x, x**2"):
    model = drm.DRM(samples, basis)
    problem = OptimizationProblem(
        model._analysis.likelihood, model._analysis.region(model._constraints(null))
    )
    return problem, model.fit(null)._record.solution.state.theta


def perturb_point(problem, theta, scale, seed=0):
    """A feasible point about `scale` away from `theta`, with its certificate."""
    return problem.certify_point(
        theta + scale * np.random.default_rng(seed).normal(size=len(theta)), "a test"
    )


class FixedPointEngine:
    """An engine that proposes the one point that it was given."""

    separation_check_iteration = 0

    def __init__(self, theta):
        self.theta = theta

    def generate_iterates(self, problem):
        yield problem.certify_point(self.theta, "a test")


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.floats(-7, 0), st.booleans())
def test_gap_bounds_shortfall(seed, exponent, is_heavy_tailed):
    rng = np.random.default_rng(seed)
    samples = (
        [rng.standard_t(3, 60) + shift for shift in (0, 0.5, 1)] if is_heavy_tailed else three_normals(seed)
    )
    iterate = perturb_point(*build_problem_and_maximizer(samples), 10.0**exponent, seed)
    shortfall = mnlogit(samples)[1] - iterate.state.value
    assert shortfall <= iterate.certificate.gap + 1e-12
    if exponent < -4:
        assert iterate.certificate.gap <= 2.1 * max(shortfall, 1e-12)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.floats(-5, -1), st.sampled_from(["equalities", "inequalities", "both"]))
def test_gap_bounds_shortfall_under_constraints(seed, exponent, kind):
    samples = three_normals(seed)
    null, equalities, inequalities = CONSTRAINTS[kind]
    iterate = perturb_point(*build_problem_and_maximizer(samples, null), 10.0**exponent, seed)
    shortfall = slsqp(samples, equalities, inequalities) - iterate.state.value
    assert shortfall <= iterate.certificate.gap + 1e-9
    if exponent < -3:
        assert iterate.certificate.gap <= 2.1 * shortfall + 1e-8


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_only_maximizer_is_accepted(kind):
    samples = three_normals()
    null, equalities, inequalities = CONSTRAINTS[kind]
    problem, theta = build_problem_and_maximizer(samples, null)
    maximum = slsqp(samples, equalities, inequalities)
    suboptimal = perturb_point(problem, theta, 3e-4)
    assert 1e-7 < maximum - suboptimal.state.value <= suboptimal.certificate.gap + 1e-10 < 0.1
    with pytest.raises(SolverError):
        maximize_likelihood(problem, FixedPointEngine(suboptimal.state.theta), 1e-8)
    assert maximize_likelihood(problem, FixedPointEngine(theta), 1e-8).state.value == pytest.approx(
        maximum, abs=1e-8
    )


def test_point_just_inside_active_inequality_is_rejected():
    """It is the best point of a slightly smaller region, so only the slackness detects it."""
    samples = three_normals()
    problem, _ = build_problem_and_maximizer(samples, "beta[2, 0] >= 0")
    _, inside = build_problem_and_maximizer(samples, "beta[2, 0] >= 1e-6")
    iterate = problem.certify_point(inside, "a test")
    shortfall = slsqp(samples, above=lambda b: b[2, 0]) - iterate.state.value
    assert shortfall > 1e-5
    assert iterate.certificate.gap == pytest.approx(shortfall, rel=1e-3)
    with pytest.raises(SolverError):
        maximize_likelihood(problem, FixedPointEngine(inside), 1e-8)


def test_gap_allows_for_hessian_that_shrinks_along_step():
    """Towards a rare event the Hessian shrinks, so half the decrement is less than the shortfall."""
    samples = [np.array([0.0] * 50 + [1.0] * 50), np.array([0.0] * 98 + [1.0] * 2)]
    problem, theta = build_problem_and_maximizer(samples, basis="x")
    iterate = problem.certify_point(0.97 * theta, "a test")
    shortfall = mnlogit(samples, lambda x: x)[1] - iterate.state.value
    assert iterate.certificate.decrement / 2 < shortfall <= iterate.certificate.gap < 1.5 * shortfall


def test_gap_is_infinite_for_infeasible_dual_point():
    assert compute_gap(1.0, 0.5, 0.25) == 1.0
    assert compute_gap(1e-20, np.array([1.01, np.nan]), 0.0).tolist() == [math.inf] * 2


def test_gap_with_outlier():
    """The outlier's delta is huge, so the bound comes from a DEL that masks its vanishing term."""
    rng = np.random.default_rng(0)
    samples = [rng.normal(0, 1, 40), np.append(rng.normal(1, 1, 40), 300.0)]
    problem, theta = build_problem_and_maximizer(samples, basis="x")
    iterate = problem.certify_point(theta * (1 + 2e-3), "a test")
    shortfall = slsqp(samples, q=lambda x: x[:, None]) - iterate.state.value
    assert 1e-5 < shortfall <= iterate.certificate.gap < 2 * shortfall


class TestSeparatedSamples:
    """The third sample lies above the others, which overlap. Its terms vanish in the limit."""

    samples = (*three_normals(sizes=(30, 30, 30))[:2], 50 + np.arange(10.0))

    @property
    def supremum(self):
        return mnlogit(self.samples[:2], lambda x: x)[1] - special.xlogy([60, 10], [6 / 7, 1 / 7]).sum()

    def build_problem(self):
        model = drm.DRM(self.samples, "x")
        return OptimizationProblem(
            model._analysis.likelihood, model._analysis.region(model._constraints(None))
        )

    def get_solution(self):
        with pytest.warns(drm.SeparationWarning):
            return drm.DRM(self.samples, "x").fit()._record.solution

    def test_gap_bounds_supremum(self):
        limit = find_limit_problem(self.build_problem()).problem
        suboptimal = perturb_point(limit, self.get_solution().state.theta, 1e-3)
        shortfall = self.supremum - suboptimal.state.value
        assert 1e-7 < shortfall <= suboptimal.certificate.gap < 2.1 * shortfall

    def test_suboptimal_point_is_rejected(self):
        theta = self.get_solution().state.theta
        with pytest.raises(SolverError):
            maximize_likelihood(self.build_problem(), FixedPointEngine(1.001 * theta), 1e-8)
        accepted = maximize_likelihood(self.build_problem(), FixedPointEngine(theta), 1e-8)
        assert accepted.unbounded is not None
        assert accepted.state.value == pytest.approx(self.supremum, abs=1e-8)


@pytest.mark.parametrize("slope", [30, 50, 300])
def test_large_theta_under_separation_is_not_interior(slope):
    """Its value is the supremum to many digits, but separated samples have no estimate."""
    model = drm.DRM([[-3, -2, -1], [1, 2, 3]], "x")
    problem = OptimizationProblem(
        model._analysis.likelihood, model._analysis.region(model._constraints(None))
    )
    theta = np.array([0.0, slope])
    assert problem.certify_point(theta, "a test").state.value == pytest.approx(6 * math.log(2), abs=1e-5)
    assert not problem.certify_point(theta, "a test").certificate.is_interior
    assert maximize_likelihood(problem, FixedPointEngine(theta), 1e-8).unbounded is not None


def test_tolerance_grows_only_with_roundoff_error():
    assert compute_effective_tolerance(1e-8, 10**6, 1e-9) == 1e-8
    assert compute_effective_tolerance(1e-8, 10**8, 1e-7) == 2e-7
    assert compute_effective_tolerance(1e-8, 100, 1e-3) == 1e-8


def test_tolerance_comparison_is_elementwise_and_rejects_nan():
    gaps = np.array([1e-8, 1.1e-8, 1.9e-7, np.inf, np.nan])
    roundoff_errors = np.array([0, 0, 1e-7, 0, 0])
    assert is_within_tolerance(gaps, 1e-8, 10**8, roundoff_errors).tolist() == [
        True,
        False,
        True,
        False,
        False,
    ]


def test_gap_includes_roundoff_error(normal_model):
    assert normal_model.fit().gap >= 240 * np.finfo(float).eps
    assert normal_model.fit("all equal").gap == pytest.approx(0, abs=1e-12)
