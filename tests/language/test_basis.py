import numpy as np
import pytest
import sympy
from scipy import special

import drmcvx as drm
from drmcvx.language.basis import make_basis

X = np.array([0.1, 0.4, 0.7])
x = sympy.Symbol("x", positive=True)


@pytest.mark.parametrize(
    ("basis", "columns"),
    [
        ("normal", [X, X**2]),
        (" Gamma ", [X, np.log(X)]),
        ("lognormal", [np.log(X), np.log(X) ** 2]),
        ("pareto", [np.log(X)]),
        ("exponential", [X]),
        ("poisson", [X]),
        ("beta", [np.log(X), np.log(1 - X)]),
        ("(x^2, -x**2/3, 2**x)", [X**2, -(X**2) / 3, 2**X]),
        ("sqrt(abs(x - 1)), max(x - 0.3, 0)", [np.sqrt(1 - X), [0, 0.1, 0.4]]),
        ("log10(x), sin(pi*x), 1/x", [np.log10(X), np.sin(np.pi * X), 1 / X]),
        ("x**(1, 2, 3)", [X, X**2, X**3]),
        (["x", "log(x)"], [X, np.log(X)]),
        (x**2, [X**2]),
        ([sympy.erf(x), sympy.Piecewise((1, x > 0.5), (0, True))], [special.erf(X), [0, 0, 1]]),
        (np.log, [np.log(X)]),
        (lambda v: np.column_stack([v, v > 0.2]), [X, [0, 1, 1]]),
    ],
)
def test_all_basis_specification_forms(basis, columns):
    np.testing.assert_allclose(make_basis(basis, X)(X), np.column_stack(columns), rtol=1e-14)


def test_vector_terms():
    points = np.array([[1.0, 2.0], [3.0, 5.0]])
    assert make_basis("x2, x1*x2", points)(points).tolist() == [[2, 2], [5, 15]]
    with pytest.raises(drm.DRMError, match="Write it in x1, x2"):
        make_basis("x", points)


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        ("x, log(x)", r"log\(x\) is not finite at x = 0.0 \(position 1 of sample 'b'\)"),
        ("x, 3", "3 is constant"),
        ("x, x - x", "constant"),
        ("x, x**2, 2*x + 1", r"2\*x \+ 1 is collinear with x on"),
        ("x, x**2, x**3, x**4, x**5", "only 5 distinct values"),
        ("", "empty"),
        ("2x", "malformed"),
        ("y", "uses 'y'"),
        ("gama", "name a family"),
        ("x[0]", "no subscripts"),
        ("erf(x)", "not a known function"),
        ("x/0", "divides by zero"),
        ("x*log(-1)", "not a finite real number"),
        (None, "not NoneType"),
        (lambda v: [v, v], r"shape \(2, 6\)"),
        (lambda v: v.missing, "basis function failed"),
    ],
)
def test_bad_bases(basis, message):
    with pytest.raises(drm.DRMError, match=message):
        drm.DRM({"a": [1, 2, 3], "b": [2, 0, 4]}, basis)


@pytest.mark.parametrize("at_zero", [0, 0.5, 1])
def test_a_step_takes_its_stated_value_on_the_threshold(at_zero):
    basis = make_basis([sympy.Heaviside(x - 0.4, at_zero)], X)
    assert basis(X).ravel().tolist() == [0, at_zero, 1]


def test_a_second_argument_is_never_ignored():
    assert make_basis([sympy.log(x, 2, evaluate=False)], X)(X).ravel() == pytest.approx(np.log2(X))
