"""Feasible convex constraints get a certified answer, however far from the data or small their set is."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special

import drmcvx as drm
from drmcvx.solving.acceptance import maximize_likelihood
from drmcvx.solving.active_set import maximize_on_active_set
from drmcvx.solving.newton.engine import NewtonEngine
from drmcvx.solving.problem import OptimizationProblem


@pytest.mark.parametrize(
    ("value", "basis"), [("flipper_length_mm", "x"), ("body_mass_g", "x"), ("body_mass_g", "x, x**2")]
)
def test_distant_feasible_set_gives_fit_on_boundary(penguins, value, basis):
    model = drm.DRM.from_frame(penguins, value, "species", basis)
    fit = model.fit([cp.square(model.beta["Chinstrap"][0] - 100) <= 1])
    assert fit.gap <= 1e-8
    assert fit.beta["Chinstrap"][0] == pytest.approx(99, abs=1e-9)
    assert fit.loglik == pytest.approx(model.fit("beta[Chinstrap, 0] == 99").loglik, abs=2e-8)


def test_distant_bound_matches_root_finding_on_intercept(penguins):
    frame = penguins[penguins.species != "Gentoo"].dropna(subset="body_mass_g")
    x = frame.body_mass_g.to_numpy() - 3700
    second = (frame.species == "Chinstrap").to_numpy()
    proportion = second.mean()

    def compute_loss(alpha):
        scores = alpha + 99 * x
        return np.logaddexp(np.log(1 - proportion), np.log(proportion) + scores).sum() - scores[second].sum()

    def compute_derivative(alpha):
        return special.expit(special.logit(proportion) + alpha + 99 * x).sum() - second.sum()

    expected = -compute_loss(optimize.brentq(compute_derivative, -1e6, 1e6, xtol=1e-10))
    fit = drm.DRM.from_frame(frame, "body_mass_g", "species", "x").fit("beta[Chinstrap, 0] >= 99")
    assert fit.loglik == pytest.approx(expected, abs=1e-7)


def test_wrong_active_set_is_rejected(normal_model):
    model = normal_model._analysis

    def build_problem_and_boundary_point(null):
        problem = OptimizationProblem(model.likelihood, model.region(normal_model._constraints(null)))
        start = normal_model.fit(["beta[1, 0] == -1", "beta[1, 1] == 0", "beta[2] == 0"])._fitted.solution
        return problem, start.state.theta

    def solve_on_active_set(problem, theta):
        return maximize_on_active_set(
            problem, theta, lambda face: maximize_likelihood(face, NewtonEngine(), 1e-8)
        )

    problem, theta = build_problem_and_boundary_point("beta[1, 0] <= -1")
    assert solve_on_active_set(problem, theta).state.value == pytest.approx(
        normal_model.fit("beta[1, 0] <= -1").loglik, abs=1e-8
    )

    # The face's maximum violates the second inequality.
    problem, theta = build_problem_and_boundary_point("beta[1, 0] <= -1; beta[2, 1] <= 1e-3")
    assert normal_model.fit("beta[1, 0] == -1").beta[2][1] > 1e-3
    assert solve_on_active_set(problem, theta) is None

    # On a constraint that is inactive at the maximum, the gradient may still point outward elsewhere.
    value = normal_model.fit().beta[1][0] - 0.05
    problem, _ = build_problem_and_boundary_point(f"beta[1, 0] >= {value}")
    theta = normal_model.fit(f"beta[1, 0] == {value}")._fitted.solution.state.theta
    (normal,) = problem.region.A_ineq
    has_outward_gradient = []
    for perturbation in np.random.default_rng(0).normal(0, 0.5, (12, len(theta))):
        perturbed = theta + perturbation - normal * (normal @ perturbation)
        has_outward_gradient.append(normal @ model.likelihood.evaluate(perturbed).gradient < 0)
        assert solve_on_active_set(problem, perturbed) is None
    assert any(has_outward_gradient)


def test_small_group_lasso_on_large_samples():
    rng = np.random.default_rng(3)
    model = drm.DRM([rng.gamma(3 + 2 * k, 1, 10_000) for k in range(3)], "x, log(x), x**2")
    fit = model.fit([cp.norm(model.beta[1]) + cp.norm(model.beta[2]) <= 0.01])
    assert fit.gap <= 1e-8
    assert np.abs(fit.beta[1]).max() < 1e-10
    reference = model.fit([model.beta[1] == 0, cp.norm(model.beta[2]) <= 0.01], tol=1e-6)
    assert fit.loglik == pytest.approx(reference.loglik, abs=1e-6)


def test_error_suggests_attainable_tolerance():
    rng = np.random.default_rng(12)
    model = drm.DRM([rng.gamma(3 + 2 * k, 1, 3000) for k in range(2)], "x, log(x), x**2")
    ball = [cp.sum_squares(model.beta[1]) <= 1e-8]
    with pytest.raises(drm.SolverError) as error:
        model.fit(ball, tol=1e-10)
    tol = float(error.value.remedy.split("=")[1].rstrip("."))
    assert model.fit(ball, tol=tol).gap <= tol
