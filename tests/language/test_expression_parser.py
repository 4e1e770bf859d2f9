"""Text is never executed, and every text gives a result or a DRMError."""

import contextlib
import re

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from drmcvx import DRMError
from drmcvx.language.basis import make_basis
from drmcvx.language.hypothesis import parse_beta_hypothesis
from drmcvx.language.parameters import Parameters

X = np.array([0.5, 1.5, 4.0])
PARAMETERS = Parameters(["a", "b", 3], 2)
TOKENS = [
    *re.split(
        " ", "x x1 F beta [ ] ( ) , ; and == = >= < + - * / ** ^ 0 1 2 9 1e308 1e-320 .5 1j a b 3 ' pi"
    ),
    *re.split(
        " ", 'log exp sqrt abs max beta[b] beta[3,1] F[a] F[b] _1_ " \\ \0 \n é : . lambda not None {} @'
    ),
]


def make_expression_strategy(leaves):
    constants = ["0", "1", "-1", "2", "0.5", "9", "99", "1e300", "1e-300", "(1, 2)"]
    functions = st.sampled_from(["log", "exp", "sqrt", "abs", "sin", "tanh", "atan", "log1p", "-"])
    return st.recursive(
        st.sampled_from(leaves) | st.sampled_from(constants),
        lambda inner: (
            st.builds("({}{}{})".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner)
            | st.builds("{}({})".format, functions, inner)
            | st.builds("{}({}, {})".format, st.sampled_from(["max", "min"]), inner, inner)
        ),
        max_leaves=8,
    )


def check_parses_or_raises(text):
    with contextlib.suppress(DRMError):
        basis = make_basis(text, X)
        assert basis(X).shape == (3, len(basis))
    with contextlib.suppress(DRMError):
        null = parse_beta_hypothesis(text, PARAMETERS)
        assert null.jacobian(np.full(4, 0.3)).shape == (len(null.value(np.full(4, 0.3))), 4)


@settings(max_examples=400)
@given(st.text(max_size=30) | st.lists(st.sampled_from(TOKENS), max_size=14).map(" ".join))
def test_arbitrary_text_parses_or_raises(text):
    check_parses_or_raises(text)


@settings(max_examples=300)
@given(
    make_expression_strategy(["x"])
    | make_expression_strategy(["beta[b, 0]", "beta[3]", "beta[a, 1]"]).map("{} == 1".format)
)
def test_arbitrary_arithmetic_parses_or_raises(text):
    check_parses_or_raises(text)


@pytest.mark.parametrize(
    "code",
    [
        "open({path!r}, 'w')",
        "__import__('pathlib').Path({path!r}).touch()",
        "(lambda: open({path!r}, 'w'))()",
        "[open({path!r}, 'w') for x in (1,)]",
        "f'{{open({path!r}, chr(119))}}'",
    ],
)
def test_code_is_not_executed(tmp_path, code):
    text = code.format(path=str(tmp_path / "ran"))
    with pytest.raises(DRMError):
        make_basis(text, X)
    with pytest.raises(DRMError):
        parse_beta_hypothesis(f"beta[b] == {text}", PARAMETERS)
    assert not list(tmp_path.iterdir())


def test_label_is_not_executed():
    parameters = Parameters(["a", "1/0 + exit()"], 1)
    null = parse_beta_hypothesis(sympy.erf(parameters.symbols["1/0 + exit()"][0]), parameters)
    assert null.jacobian(np.zeros(1)) == pytest.approx(2 / np.sqrt(np.pi))
