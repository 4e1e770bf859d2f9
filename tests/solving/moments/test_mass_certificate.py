"""The certificate of a moment problem, on deliberately suboptimal points. The true maxima come from SLSQP."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mass_oracle import best_on_masses

import drmcvx as drm
from drmcvx.solving.conic.solver import PrimalDual, Solver
from drmcvx.solving.moments.acceptance import is_feasible, is_global_maximum, solve_relaxation
from drmcvx.solving.moments.branch_and_bound import find_best_box
from drmcvx.solving.moments.lagrangian import LagrangianState, evaluate_lagrangian
from drmcvx.solving.moments.maximizer import MomentMaximizer
from drmcvx.solving.moments.newton_engine import MomentNewtonEngine
from drmcvx.solving.options import Options

TOL = 1e-8
ORACLE_ERROR = 1e-8

rng = np.random.default_rng(3)
SAMPLES = [rng.gamma(4, 0.3, 14), rng.gamma(5, 0.3, 11)]

NULLS = {
    "mean[1] == 1.2": {"equal": lambda x, p, beta: [p[1] @ x - 1.2]},
    "cdf[0, 1.3] == 0.4": {"equal": lambda x, p, beta: [p[0] @ (x <= 1.3) - 0.4]},
    "mean[0] >= 1.6": {"above": lambda x, p, beta: [p[0] @ x - 1.6]},
}


def true_maximum(**constraints):
    return best_on_masses(SAMPLES, lambda x: x[:, None], **constraints)


def maximize_under(null):
    model = drm.DRM(SAMPLES, "x")
    maximizer = MomentMaximizer(
        model._analysis, model._constraints(null).linear_constraints, Options("newton")
    )
    return maximizer.maximum(searching=False, local=True)[0]


class Case(NamedTuple):
    optimum: LagrangianState
    truth: float

    def moved(self, theta=0.0, multipliers=0.0):
        best = self.optimum
        return evaluate_lagrangian(best.program, best.theta + theta, best.multipliers + multipliers)


@cache
def case(null):
    return Case(maximize_under(null).point, true_maximum(**NULLS[null]))


@pytest.mark.parametrize("null", NULLS)
def test_optimum_is_accepted(null):
    optimum, truth = case(null)
    assert is_global_maximum(optimum, TOL)
    assert optimum.bound == pytest.approx(truth, abs=ORACLE_ERROR)


@pytest.mark.parametrize("null", NULLS)
@pytest.mark.parametrize("length", [0.002, 0.05])
def test_suboptimal_theta_is_rejected_with_valid_bound(null, length):
    """In half of the directions the curvature falls, and the quadratic model alone would be too low."""
    truth = case(null).truth
    for angle in np.linspace(0, 2 * np.pi, 8, endpoint=False):
        poor = case(null).moved(theta=length * np.array([np.cos(angle), np.sin(angle)]))
        shortfall = truth - poor.value
        assert shortfall > 100 * TOL
        assert truth - ORACLE_ERROR <= poor.bound <= truth + shortfall
        assert not is_global_maximum(poor, TOL)


@given(st.sampled_from(list(NULLS)), st.integers(0, 10**6), st.floats(-3, 1))
def test_bound_is_never_below_maximum(null, seed, exponent):
    optimum, truth = case(null)
    rng = np.random.default_rng(seed)
    theta = optimum.theta + 10**exponent * rng.normal(size=2)
    multipliers = optimum.multipliers + 10**exponent * rng.normal(size=3) / 10
    point = evaluate_lagrangian(optimum.program, theta, optimum.program.shift_into_cone(multipliers))
    assert point is None or point.bound >= truth - ORACLE_ERROR


@pytest.mark.parametrize("null", NULLS)
def test_distant_theta_has_infinite_bound(null):
    assert case(null).moved(theta=np.array([1.0, 1.0])).bound == math.inf


@pytest.mark.parametrize("null", NULLS)
def test_infeasible_masses_are_rejected(null):
    """The free fit is stationary in theta, so its gap is closed. Only its infeasibility gives it away."""
    program = case(null).optimum.program
    free = evaluate_lagrangian(program, program.origin, program.unconstrained_multipliers)
    assert free.value > case(null).truth + 0.1
    assert free.bound == pytest.approx(free.value, abs=TOL)
    assert not is_global_maximum(free, TOL)


def test_feasibility_is_needed_both_in_standard_errors_and_in_absolute_terms():
    optimum = case("mean[1] == 1.2").optimum
    n = optimum.program.total_weight
    slightly_off = replace(optimum, slack=optimum.slack + n * np.array([0, 0, 5e-7]))
    assert is_feasible(slightly_off, TOL)
    assert not is_feasible(slightly_off, 1e-12)
    far_off = replace(optimum, slack=optimum.slack + n * np.array([0, 0, 1e-3]))
    assert not is_feasible(far_off, 1.0)


def test_wrong_sign_multiplier_has_infinite_bound():
    """The fit on the boundary of a slack inequality is feasible and stationary, but is not the maximum."""
    boundary = maximize_under("mean[1] == 1.2").point
    program = maximize_under("mean[1] >= 1.2").point.program
    sign = np.sign(program.matrix[-1, -1] * boundary.program.matrix[-1, -1])
    poor = evaluate_lagrangian(program, boundary.theta, boundary.multipliers * [1, 1, sign])
    assert poor.value < true_maximum(above=lambda x, p, beta: [p[1] @ x - 1.2]) - 0.1
    assert np.abs(poor.gradient).max() < 1e-6
    assert poor.bound == math.inf


def test_local_maximum_is_not_certified_global():
    """So far from the data some h_r is negative, and the relaxation is loose."""
    null = "mean[1] == 0.8"
    found = maximize_under(null)
    truth = true_maximum(equal=lambda x, p, beta: [p[1] @ x - 0.8], starts=2)
    assert is_feasible(found.point, TOL)
    assert not is_global_maximum(found.point, TOL)
    fit = drm.DRM(SAMPLES, "x").fit(null)
    assert fit.local
    assert fit.loglik - 1e-6 <= truth <= fit.loglik + fit.gap < math.inf


@pytest.mark.parametrize("null", NULLS)
def test_unconverged_engine_returns_no_solution(null):
    class StopsShort:
        source = "a test"

        def generate_iterates(self, start):
            yield case(null).moved(theta=np.array([0.002, 0.0]))

    program = case(null).optimum.program
    base_loglik = drm.DRM(SAMPLES, "x").fit().loglik
    assert solve_relaxation(program, StopsShort(), tol=TOL, base_loglik=base_loglik) is None


@pytest.mark.parametrize("answer", [None, 0.0, 0.7])
def test_solver_output_is_certified_independently(monkeypatch, answer):
    """Nor does the conic engine, once it is named, turn to Newton's method."""

    def solve(self, problem, variable, constraints, **options):
        return None if answer is None else PrimalDual(np.full(variable.size, answer), np.full(3, answer))

    monkeypatch.setattr(Solver, "solve_with_multipliers", solve)
    monkeypatch.setattr(MomentNewtonEngine, "generate_iterates", None)
    with pytest.raises(drm.SolverError, match="No answer passed the certificate"):
        drm.DRM(SAMPLES, "x").fit("mean[1] == 1.2", engine="conic")


def test_loglik_above_bound_raises(monkeypatch):
    original = MomentMaximizer.maximum

    def lower_the_bound(self, **options):
        maximum, ranges = original(self, **options)
        return replace(maximum, bound=maximum.bound - 1e-5), ranges

    monkeypatch.setattr(MomentMaximizer, "maximum", lower_the_bound)
    with pytest.raises(drm.SolverError, match="exceeds the upper bound"):
        drm.DRM(SAMPLES, "x").fit("mean[1] == 1.2")


@given(st.integers(0, 10**6), st.sampled_from([0, 3, 1000]))
def test_truncated_search_returns_valid_bound(seed, budget):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(9, 6))
    noise = rng.exponential(size=(9, 6))

    def split(box):
        """A box here is an array of places among the values."""
        return None if box.size == 1 else np.array_split(box, 2, axis=int(np.argmax(box.shape)))

    def bound(box):
        """The relaxation is loose by an amount that misleads the search, and is exact at a point."""
        return values.flat[box].max() + np.ptp(noise.flat[box])

    box, elsewhere = find_best_box(np.arange(54).reshape(9, 6), split, bound, budget)
    assert max(bound(box), elsewhere) >= values.max()
    if budget == 1000:
        assert bound(box) == values.max()
