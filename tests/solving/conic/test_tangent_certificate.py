"""The tangent planes' certificate, on deliberately suboptimal points. The true maxima come from SLSQP."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from oracles import slsqp

import drmcvx as drm
from drmcvx.solving.acceptance import make_solution
from drmcvx.solving.conic import tangent_planes
from drmcvx.solving.conic.tangent_planes import OuterApproximation
from drmcvx.solving.dispatch import solve
from drmcvx.solving.options import Options
from drmcvx.solving.problem import OptimizationProblem

TOL = 1e-8
RADIUS = 0.2


class Ball:
    """The hypothesis that beta[1] lies in a ball, which excludes the free fit."""

    def __init__(self, samples):
        self.public_model = drm.DRM(samples, "x, x**2")
        self.model = self.public_model._analysis
        self.constraint = cp.norm(self.public_model.beta[1]) <= RADIUS
        self.hypothesis = self.public_model._constraints(self.constraint)
        self.maximum = slsqp(samples, above=lambda b: RADIUS**2 - b[1] @ b[1])
        self.optimal_beta = self.public_model.fit(self.constraint).beta[1]

    def build_polyhedron(self):
        return OuterApproximation(
            OptimizationProblem(self.model.likelihood, self.model.region(self.hypothesis)), self.hypothesis
        )

    def solve_at(self, *, angle=0.0, scale=1.0):
        """The best fit with beta[1] rotated about the centre, and scaled, from its true optimum."""
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        beta = scale * RADIUS * rotation @ self.optimal_beta / np.linalg.norm(self.optimal_beta)
        return solve(self.model, self.public_model._constraints(self.public_model.beta[1] == beta), Options())


@pytest.fixture(scope="module")
def ball(normals):
    return Ball(normals)


def certify_iterate(polyhedron, iterate, tol):
    solution = make_solution(polyhedron.problem, iterate)
    return polyhedron.certify_solution(solution, polyhedron.compute_allowance(iterate), tol)


@pytest.mark.parametrize(("angle", "scale"), [(0, 0.999), (0, 0.9), (0.005, 1), (-0.005, 1), (0.01, 0.99)])
def test_suboptimal_point_is_rejected_with_valid_gap(ball, angle, scale):
    polyhedron = ball.build_polyhedron()
    iterate = polyhedron.certify_point(ball.solve_at(angle=angle, scale=scale).state.theta, "a test")
    shortfall = ball.maximum - iterate.state.value
    assert shortfall > 100 * TOL
    assert certify_iterate(polyhedron, iterate, TOL) is None
    assert shortfall <= certify_iterate(polyhedron, iterate, math.inf).gap < 20 * shortfall


def test_infeasible_point_is_rejected_at_any_tolerance(ball):
    infeasible = ball.solve_at(scale=1.001)
    assert infeasible.state.value > ball.maximum + 100 * TOL
    polyhedron = ball.build_polyhedron()
    polyhedron.add_planes(infeasible.state.theta)
    assert polyhedron.certify_solution(infeasible, 0.0, math.inf) is None


def test_gap_includes_increase_from_infeasibility(ball):
    infeasible = ball.solve_at(scale=1 + 1e-9)
    increase = infeasible.state.value - ball.solve_at().state.value
    polyhedron = ball.build_polyhedron()
    polyhedron.add_planes(infeasible.state.theta)
    assert infeasible.gap < increase <= polyhedron.certify_solution(infeasible, 0.0, TOL).gap


def test_wrong_normals_do_not_certify_suboptimal_point(ball, monkeypatch):
    """The plane is tilted until the point is optimal under it, and declares that error in its normal."""
    suboptimal = ball.solve_at(angle=0.01)
    polyhedron = ball.build_polyhedron()
    gradient = np.linalg.lstsq(polyhedron.to_beta.T, suboptimal.state.gradient, rcond=None)[0]
    (constraint,) = ball.hypothesis.convex
    original_cuts = type(constraint).iter_tangent_planes

    def compute_tilted_cuts(self, beta, direction):
        for planes in original_cuts(self, beta, direction):
            normal = -gradient[None] / np.linalg.norm(gradient)
            rows = replace(planes.rows, matrix=normal, rhs=normal @ beta)
            yield replace(planes, rows=rows, gradient_error=np.abs(normal - planes.rows.matrix))

    monkeypatch.setattr(type(constraint), "iter_tangent_planes", compute_tilted_cuts)
    iterate = polyhedron.certify_point(suboptimal.state.theta, "a test")
    shortfall = ball.maximum - iterate.state.value
    assert iterate.certificate.gap < TOL < shortfall / 100
    assert certify_iterate(polyhedron, iterate, TOL) is None
    assert shortfall <= certify_iterate(polyhedron, iterate, math.inf).gap < 1


def test_cutting_planes_replace_suboptimal_proposals(ball, monkeypatch):
    suboptimal = [ball.solve_at(scale=0.9).state.theta, ball.solve_at(angle=0.01).state.theta]
    monkeypatch.setattr(tangent_planes, "_generate_proposals", lambda *_: iter(suboptimal))
    fit = ball.public_model.fit(ball.constraint)
    assert fit.loglik == pytest.approx(ball.maximum, abs=2 * TOL)
    assert fit.gap <= TOL
