import pickle

import numpy as np
import pytest
import sympy
from latex2mathml.converter import convert
from oracles import slsqp

import drmcvx as drm

NULL = "beta[1,0]*beta[2,1] == beta[1,1]*beta[2,0]"


def test_linearize_returns_sympy_matrices(normal_model):
    (a, b), (c, d) = normal_model.symbols[1], normal_model.symbols[2]
    step = normal_model.linearize(NULL + "; beta[1,0] == 2*beta[2,0] + 0.5")
    assert step.equations == sympy.Matrix([a - 2 * c - 0.5, a * d - b * c])
    assert step.jacobian == sympy.Matrix([[1, 0, -2, 0], [d, -c, -b, a]])
    assert step.symbols == (a, b, c, d)
    assert step.at == pytest.approx(normal_model.fit().theta[2:])


def test_linearized_problem_matches_slsqp(normals):
    model = drm.DRM(normals, "x, x**2")
    step = model.linearize("beta[1,0]*beta[2,0] == 1; beta[1,1] >= 0.2", at=[2, 0, 3, 0])
    expected = slsqp(normals, lambda b: 5 + 3 * (b[1, 0] - 2) + 2 * (b[2, 0] - 3), lambda b: b[1, 1] - 0.2)
    assert step.problem.solve() == pytest.approx(expected, abs=1e-5)
    assert 3 * model.beta[1].value[0] + 2 * model.beta[2].value[0] == pytest.approx(7, abs=1e-6)


def test_repeated_linearization_converges(normals):
    model = drm.DRM(normals, "x, x**2")
    at = model.fit()
    for _ in range(8):
        value = model.linearize(NULL, at=at).problem.solve()
        at = np.concatenate([model.beta[1].value, model.beta[2].value])
    assert value == pytest.approx(slsqp(normals, lambda b: np.linalg.det(b[1:]), starts=5), abs=1e-5)
    assert value == pytest.approx(model.fit(NULL).loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("null", "at"),
    [
        (NULL, [1, 2, 3]),
        (NULL, "fit"),
        (NULL, [1, 2, 3, np.nan]),
        ("log(beta[1,0]) == 0", [-1, 0, 0, 0]),
        ("beta[1,0] >= 0", None),
        ("mean[1] == 0", None),
    ],
)
def test_linearize_rejects_invalid_input(normal_model, null, at):
    with pytest.raises(drm.DRMError):
        normal_model.linearize(null, at=at)


def test_linearize_rejects_fit_of_different_parametrization(normals, normal_model):
    for other in (drm.DRM(normals, "x, x**2", baseline=1), drm.DRM(normals, "x**2, x")):
        with pytest.raises(drm.DRMError):
            normal_model.linearize(NULL, at=other.fit())


def test_latex_escapes_labels_and_terms(normals):
    model = drm.DRM(dict(zip(["old", "new", r"$\evil{}_%"], normals, strict=True)), "x, x**2")
    new, special = model.symbols["new"], model.symbols[r"$\evil{}_%"]
    assert sympy.latex(new[1]) == r"\beta_{\mathrm{new},\,\mathrm{x{}^{2}}}"
    null = sympy.Eq(new[0] * special[0], 1)
    displayed = [model.symbols, model.linearize(null), model.test(null).null, model.fit(null).hypothesis]
    for item in displayed:
        formula = item._repr_latex_()
        assert r"\beta_{\mathrm{\$\backslash{}evil\{\}\_\%},\,\mathrm{x}}" in formula
        assert "<math" in convert(formula[1:-1])
    assert model.test().null._repr_latex_().count("F_{") == 3
    assert pickle.loads(pickle.dumps(displayed[2])) == displayed[2] == model.test(null).to_dict()["null"]


def test_symbols_are_reusable_across_models(normals):
    first, second = drm.DRM(normals, "x"), drm.DRM(normals, "x**3")
    products = [model.symbols[1][0] * model.symbols[2][0] for model in (first, second)]
    assert ["^{3}" in sympy.latex(product) for product in products] == [False, True]
    null = sympy.Eq(first.symbols[1][0], 0.1)
    assert second.test(null).statistic == second.test("beta[1,0] == 0.1").statistic
    assert second.fit().estimate(products[0]).estimate == second.fit().estimate(products[1]).estimate


def test_history_is_tuple_with_table_repr(normal_model):
    fit = normal_model.fit(NULL)
    history = fit.history
    assert isinstance(history, tuple)
    assert history[-1].loglik == history.to_frame()["loglik"].iloc[-1] == fit.loglik
    assert len(repr(history).splitlines()) == history._repr_html_().count("<tr>") == len(history) + 1
    assert repr(pickle.loads(pickle.dumps(history))) == repr(history)
    assert normal_model.fit().history == ()
