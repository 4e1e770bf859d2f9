from contextlib import nullcontext, suppress
from itertools import product
from unittest.mock import create_autospec

import cvxpy as cp
import numpy as np
import pytest
from oracles import slsqp

import drmcvx as drm
from drmcvx.language.convex import constraints

SIGNS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
SETS = {
    "ball": (lambda b: cp.norm(b[1]) <= 0.2, lambda b: 0.04 - b[1] @ b[1]),
    "slack": (lambda b: cp.norm(b[1]) <= 100, lambda b: 1e4 - b[1] @ b[1]),
    "corner": (lambda b: cp.norm1(b[1]) <= 0.1, lambda b: 0.1 - SIGNS @ b[1]),
    "box": (lambda b: cp.norm_inf(b[2]) <= 0.3, lambda b: 0.3 + np.append(b[2], -b[2])),
    "point": (lambda b: cp.norm(b[1]) <= 0, lambda b: np.append(b[1], -b[1])),
    "log": (lambda b: cp.log(b[2][0]) >= -2, lambda b: b[2, 0] - np.exp(-2)),
    "domain of a cube": (
        lambda b: cp.power(b[1] - 0.8, 3) <= 0.008,
        lambda b: np.append(b[1] - 0.8, 1 - b[1]),
    ),
    "domain of a root": (
        lambda b: cp.power(b[1] - 0.8, 1.5) <= 0.008,
        lambda b: np.append(b[1] - 0.8, 0.84 - b[1]),
    ),
    "domain of a reciprocal": (lambda b: cp.inv_pos(b[1][0] - 1) <= 5, lambda b: b[1, 0] - 1.2),
    "domain of entropy": (lambda b: cp.entr(b[1][0] - 0.8) >= 0, lambda b: [b[1, 0] - 0.8, 1.8 - b[1, 0]]),
    "second-order cone": (lambda b: cp.SOC(b[1][0], b[2]), lambda b: b[1, 0] - np.hypot(*b[2])),
    "exponential cone": (
        lambda b: cp.ExpCone(b[1][0], cp.Constant(1.0), b[2][0] + 1.5),
        lambda b: b[2, 0] + 1.5 - np.exp(b[1, 0]),
    ),
    "power cone": (
        lambda b: cp.PowCone3D(b[1][0], b[1][1], b[2][0], 0.25),
        lambda b: [b[1, 0] * b[1, 1] ** 3 - b[2, 0] ** 4, *b[1]],
    ),
    "longer power cone": (
        lambda b: cp.PowConeND(b[1], b[2][0], np.array([0.5, 0.5])),
        lambda b: [b[1, 0] * b[1, 1] - b[2, 0] ** 2, *b[1]],
    ),
    "semidefinite": (
        lambda b: cp.bmat([[b[1][0], b[2][0]], [b[2][0], b[1][1]]]) >> 0,
        lambda b: [b[1, 0] * b[1, 1] - b[2, 0] ** 2, *b[1]],
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_convex_sets(normals, normal_model, name):
    constraint, above = SETS[name]
    fit = normal_model.fit(constraint(normal_model.beta))
    assert fit.loglik == pytest.approx(slsqp(normals, above=above, starts=3), abs=1e-6)
    assert 0 <= fit.gap <= 1e-8
    assert np.isnan(fit.cov).all() == (name != "slack")


@pytest.mark.parametrize("name", ["ball", "corner"])
def test_the_compute_cvxpy_gradient_is_used_without_extended_precision(
    normals, normal_model, monkeypatch, name
):
    monkeypatch.setattr(constraints, "_HAS_EXTENDED_PRECISION", False)
    gradient_spy = create_autospec(
        method := constraints.ConvexConstraint._compute_cvxpy_gradient, side_effect=method
    )
    monkeypatch.setattr(constraints.ConvexConstraint, "_compute_cvxpy_gradient", gradient_spy)
    constraint, above = SETS[name]
    fit = normal_model.fit(constraint(normal_model.beta))
    assert fit.loglik == pytest.approx(slsqp(normals, above=above, starts=3), abs=1e-7)
    gradient_spy.assert_called()


def test_mixed_with_text(normals, normal_model):
    b = normal_model.beta
    fit = normal_model.fit([cp.sum_squares(b[1] - b[2]) <= 0.5, "beta[1, 1] == 0"])
    expected = slsqp(normals, lambda b: b[1, 1], lambda b: 0.5 - np.sum((b[1] - b[2]) ** 2))
    assert fit.loglik == pytest.approx(expected, abs=1e-6)


def test_bound_prevents_separation():
    model = drm.DRM([[1, 2, 3], [4, 5, 6]], "x")
    assert model.fit(cp.norm(model.beta[1]) <= 2).beta[1] == pytest.approx([2])
    with pytest.raises(drm.SolverError, match="separated"):
        model.fit(cp.exp(-model.beta[1][0]) <= 2)


def test_invalid_constraints_raise(normal_model):
    b = normal_model.beta
    with pytest.raises(drm.DRMError, match="cannot be met"):
        normal_model.fit([cp.norm(b[1]) <= 1, b[1][0] == 2])
    with pytest.raises(drm.DRMError, match="not convex"):
        normal_model.fit(cp.norm(b[1]) >= 1)
    with pytest.raises(drm.DRMError, match="linear constraints throughout"):
        normal_model.test(cp.norm(b[1]) <= 1)


def stack(b):
    return cp.vstack([b[1], b[2]])


ALL_SIGNS = np.array(list(product([1, -1], repeat=4)))
ATOMS = {
    "broadcast row": (
        lambda b: cp.sum(cp.maximum(stack(b), b[2])) <= -3,
        lambda b: [-3 - x - y - b[2].sum() for x in b[1:, 0] for y in b[1:, 1]],
    ),
    "broadcast sum": (
        lambda b: cp.sum(cp.exp(stack(b) + b[1])) <= 3,
        lambda b: 3 - np.exp(b[1:] + b[1]).sum(),
    ),
    "affine broadcast": (lambda b: stack(b) + b[1] <= -0.2, lambda b: np.ravel(-0.2 - b[1:] - b[1])),
    "column shape": (
        lambda b: cp.upper_tri(cp.vstack([cp.hstack([b[1], b[2]])] * 4))[:2] <= np.array([-0.3, 0.2]),
        lambda b: [-0.3 - b[1, 1], -0.3 - b[2, 0]],
    ),
    "cummax": (lambda b: cp.cummax(b[1]) <= [0.3, -0.1], lambda b: -0.1 - b[1]),
    "axis": (
        lambda b: cp.log_sum_exp(stack(b), axis=0) <= [0.3, 0.5],
        lambda b: np.exp([0.3, 0.5]) - np.exp(b[1:]).sum(axis=0),
    ),
    "keepdims": (
        lambda b: cp.norm1(stack(b), axis=1, keepdims=True) + stack(b) <= 0.3,
        lambda b: np.ravel([0.3 - b[k, j] - SIGNS @ b[k] for k in (1, 2) for j in (0, 1)]),
    ),
    "fractional count": (
        lambda b: cp.sum_largest(b[1], 1.5) <= -0.3,
        lambda b: -0.3 - np.array([[1, 0.5], [0.5, 1]]) @ b[1],
    ),
    "rounded exponent": (
        lambda b: cp.sum(cp.power(b[1] + 2, np.pi)) <= 12,
        lambda b: 12 - np.sum(np.abs(b[1] + 2) ** np.pi),
    ),
    "curved corner": (
        lambda b: cp.sum(cp.abs(stack(b))) + cp.sum_squares(stack(b)) <= 0.2,
        lambda b: 0.2 - ALL_SIGNS @ b[1:].ravel() - np.sum(b**2),
    ),
    "singular value": (
        lambda b: cp.sigma_max(stack(b)) <= 0.5,
        lambda b: 0.5 - np.linalg.svd(b, compute_uv=False),
    ),
}


@pytest.mark.parametrize("name", ATOMS)
def test_atoms_with_broadcasting_axes_and_kinks(normals, normal_model, monkeypatch, name):
    wrong = property(lambda atom: {x: np.ones((x.size, atom.size)) for x in atom.variables()})
    monkeypatch.setattr(cp.atoms.atom.Atom, "grad", wrong)  # No answer may rest on it.
    constraint, above = ATOMS[name]
    fit = normal_model.fit(constraint(normal_model.beta))
    assert fit.loglik == pytest.approx(slsqp(normals, above=above, starts=3), abs=1e-7)
    assert fit.loglik < normal_model.fit().loglik - 0.1


@pytest.mark.filterwarnings("ignore:The problem includes expressions")
def test_fit_matches_full_problem():
    rng = np.random.default_rng(2)
    model = drm.DRM([rng.gamma(s, 1 / r, 40) for s, r in [(3, 2), (2, 2), (4, 2.5), (6, 2.5)]], "x, log(x)")
    b = model.beta
    for constraint in [
        cp.sum(cp.maximum(cp.vstack([b[2], b[3]]), b[1])) <= 0.5,
        cp.norm(b[1]) + cp.norm(b[2]) + cp.norm(b[3]) <= 0.5,  # Two of the norms end at their tips.
    ]:
        plain = cp.Problem(model.problem().objective, [constraint]).solve(cp.CLARABEL)
        assert model.fit(constraint).loglik == pytest.approx(plain, abs=1e-6)


def test_gap_includes_violation_of_small_set():
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.gamma(shape, 500, 300) for shape in (3, 6)], "x, log(x)")
    fit = model.fit(cp.norm(model.beta[1]) <= 1e-6)
    score = model.score(fit.theta)[1:]  # On a ball, the maximiser lies along its own gradient.
    exact = model.fit(drm.LinearHypothesis(np.eye(2), 1e-6 * score / np.hypot(*score)), engine="newton")
    assert abs(fit.loglik - exact.loglik) <= fit.gap + exact.gap


@pytest.mark.parametrize("centre", [1.01, 2, 100])
def test_feasible_set_far_from_data(penguins_csv, centre):
    model = drm.DRM(drm.read_samples(penguins_csv, value="body_mass_g", group="species"), "x, log(x)")
    edge = model.fit(f"beta[Chinstrap, 0] == {centre - 1}")
    # 100 lies so far out that the DEL has no curvature left to certify with.
    with suppress(drm.SolverError) if centre == 100 else nullcontext():
        fit = model.fit(cp.square(model.beta["Chinstrap"][0] - centre) <= 1)
        assert fit.loglik == pytest.approx(edge.loglik, abs=2e-8)


def test_large_constant_preserves_accuracy(normal_model):
    b = normal_model.beta
    fit = normal_model.fit(0.1 * b[1][0] + 2.0**40 == 0.3 * b[2][0] + 2.0**40)
    assert fit.beta[1][0] == pytest.approx(3 * fit.beta[2][0], rel=1e-12)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda b: b[1] + 1j * b[2] == 0, "complex"),
        (lambda b: cp.norm(b[1]) <= np.nan, "not finite"),
        (lambda b: cp.cummax(stack(b), axis=None) <= 1, "cvxpy fails"),
    ],
)
def test_unsupported_cvxpy_constraint_raises(normal_model, constraint, message):
    with pytest.raises(drm.DRMError, match=message):
        normal_model.fit(constraint(normal_model.beta))


def test_atom_inconsistent_with_conic_form_raises(normal_model, monkeypatch):
    monkeypatch.setattr(cp.exp, "numeric", lambda self, values: 2 * np.exp(values[0]))
    with pytest.raises(drm.DRMError, match="its solver another"):
        normal_model.fit(cp.exp(normal_model.beta[1][0]) <= 1)


@pytest.mark.parametrize(("atom", "bound"), [(cp.normNuc, 1), (cp.sigma_max, 0.5)])
def test_kink_in_singular_values_with_large_samples(atom, bound):
    rng = np.random.default_rng(2)
    model = drm.DRM([rng.gamma(s, 1 / r, 2000) for s, r in [(3, 2), (2, 2), (4, 2.5), (6, 2.5)]], "x, log(x)")
    constraint = atom(cp.vstack([model.beta[k] for k in (1, 2, 3)])) <= bound
    fit = model.fit([constraint])
    # At the maximum over a norm's ball, the gradient's dual norm times the radius is its product with beta.
    beta, gradient = (vector[3:].reshape(3, 2) for vector in (fit.theta, model.score(fit.theta)))
    dual = np.linalg.norm(gradient, 2 if atom is cp.normNuc else "nuc")
    assert fit.gap < 1e-8
    assert np.sum(beta * gradient) == pytest.approx(bound * dual, rel=1e-6)
