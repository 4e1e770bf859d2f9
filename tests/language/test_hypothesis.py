import pickle

import cvxpy as cp
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from oracles import slsqp

import drmcvx as drm
from drmcvx.language.hypothesis import parse_beta_hypothesis
from drmcvx.language.parameters import Parameters

FORMS = [
    lambda model: "2*beta[1] + beta[2] == (0.5, 0)",
    lambda model: "beta[2][0] = 0.5 - 2*beta[1, 0] and -beta[2, 1]/2 == beta[1, 1] + beta[0, 1]",
    lambda model: [2 * model.beta[1] + model.beta[2] == np.array([0.5, 0])],
    lambda model: cp.vstack([model.beta[1], model.beta[2]]).T @ np.array([2, 1]) == np.array([0.5, 0]),
    lambda model: sympy.Eq(2 * model.symbols[1] + model.symbols[2], sympy.Matrix([0.5, 0])),
    lambda model: drm.LinearHypothesis([[2, 0, 1, 0], [0, 2, 0, 1]], [0.5, 0]),
    lambda model: [
        "2*beta[1, 0] + beta[2, 0] == 0.5",
        2 * model.beta[1][1] == -model.beta[2][1],
        drm.LinearHypothesis([2, 2, 1, 1], 0.5),
        4 * model.symbols[1][1] + 2 * model.symbols[2][1],
    ],
]


@pytest.mark.parametrize("form", FORMS)
def test_all_input_formats_give_same_fit(normals, normal_model, form):
    result = normal_model.test(form(normal_model))
    assert result.df == 2
    assert result.null_fit.loglik == pytest.approx(
        slsqp(normals, lambda b: 2 * b[1] + b[2] - [0.5, 0]), abs=1e-7
    )


def test_fully_specified_null_leaves_alpha_free(normals, normal_model):
    result = normal_model.test("beta[1] == (0.5, 0.1); beta[2] == -1")
    expected = slsqp(normals, lambda b: (b[1:] - [[0.5, 0.1], [-1, -1]]).ravel())
    assert (result.df, result.null_fit.loglik) == (4, pytest.approx(expected, abs=1e-7))
    assert result.null_fit.beta[1].tolist() == [0.5, 0.1]


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_rank_is_invariant_to_redundancy_and_scale(seed, rank):
    rng = np.random.default_rng(seed)
    core = np.linalg.qr(rng.normal(size=(6, rank)))[0].T
    mixing = np.linalg.qr(rng.normal(size=(rank + 3, rank)))[0]
    matrix = 10.0 ** rng.uniform(-9, 9, (rank + 3, 1)) * (mixing @ core)
    units = 10.0 ** rng.uniform(-9, 9, 6)
    null = drm.LinearHypothesis(matrix * units, matrix @ rng.normal(size=6))
    assert parse_beta_hypothesis(null, Parameters(range(3), 3)).df == rank


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_df_is_invariant_to_units(normals, unit):
    model = drm.DRM([unit * sample for sample in normals], "x, x**2")
    assert model.test("F[0] == F[1] == F[2] == F[0]").df == 4
    assert model.test("beta[1, 0] + beta[1, 1] == 0; beta[1, 0] - beta[1, 1] == 0; F[1] == F[0]").df == 2
    with pytest.raises(drm.DRMError):
        model.test(f"beta[1, 1] == {unit**-2}; beta[1, 1] == {1.001 * unit**-2}")


def test_contradiction_error_names_only_conflicting_rows(normal_model):
    with pytest.raises(drm.DRMError) as raised:
        normal_model.test("beta[1, 0] == 1; beta[2, 1] == 5; beta[2, 0] == 2; beta[1, 0] == beta[2, 0]")
    assert "'beta[1, 0] == 1', 'beta[2, 0] == 2', 'beta[1, 0] == beta[2, 0]'" in str(raised.value)
    assert "== 5" not in str(raised.value)


@pytest.mark.parametrize(
    ("text", "index"),
    [
        ("F[2007]", 1),
        ("F['2007']", 1),
        ("F[007]", 2),
        ("F[7]", 3),
        ('F["No. 2"]', 4),
        ("F[No. 2]", 4),
        ('F["a; b, and [c]"]', 5),
        ("F[ Åre ]", 6),
        ("F[lambda]", 7),
    ],
)
def test_labels_in_text(text, index):
    parameters = Parameters(["base", 2007, "007", "7", "No. 2", "a; b, and [c]", "Åre", "lambda"], 1)
    rows = parse_beta_hypothesis(f"{text} == F[base]", parameters).equalities
    assert rows.matrix.tolist() == [np.eye(7)[index - 1].tolist()]


@pytest.mark.parametrize(
    "null",
    [
        "F[1] == ",
        "F[1]",
        "beta[1] != beta[2]",
        "F[1] >= F[2]",
        "F[1] == F[2] or F[0] == F[1]",
        "F[1] == F[2] # ; F[0] == F[1]",
        "alpha[1] == 0",
        "beta[1, 2] == 0",
        "beta[1, -1] == 0",
        "beta[0, 0] == 1",
        "beta[1, 0] >= 1; beta[1, 0] <= 0",
        "beta[1, 0]**2 <= 1",
        " ; ",
        sympy.Symbol("b"),
        cp.Variable(2) == 0,
    ],
)
def test_invalid_hypothesis_raises(normal_model, null):
    with pytest.raises(drm.DRMError):
        normal_model.fit(null)


@pytest.mark.parametrize(
    ("null", "expected_pattern"),
    [
        ("F[1] == F[9]", "'9'.*0, 1, 2"),
        ("beta[1] == (1, 2, 3)", "2 and 3"),
        (False, "sympy.Eq"),
        (3, r"\bint\b"),
        (drm.LinearHypothesis([1, 0, 0]), "3 columns"),
    ],
)
def test_invalid_hypothesis_error_names_value(normal_model, null, expected_pattern):
    with pytest.raises(drm.DRMError, match=expected_pattern):
        normal_model.test(null)


def test_symbols_require_same_baseline(normals, normal_model):
    b = normal_model.symbols
    null = sympy.Eq(b[0], b[1])
    same = drm.DRM(normals, "normal").test(pickle.loads(pickle.dumps(null)))
    assert same.null_fit.loglik == pytest.approx(slsqp(normals, lambda beta: beta[1]), abs=1e-6)
    with pytest.raises(drm.DRMError, match="baseline\\b.* 2"):
        drm.DRM(normals, "normal", baseline=2).test(null)


def test_boolean_array_hypothesis_raises(normal_model):
    beta = normal_model.fit().beta
    with pytest.raises(drm.DRMError, match="model.beta"):
        normal_model.test([beta[1] == beta[2]])
