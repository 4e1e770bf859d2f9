"""The feasibility check raises on faults injected into compilation, and never on a correct fit."""

import ast
import pickle
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import drmcvx as drm
from drmcvx.estimation import feasibility
from drmcvx.language import expression_parser, hypothesis, reference_evaluator, relation_parser
from drmcvx.language.convex.constraints import ConvexConstraint
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.reference_evaluator import text
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.solving.moments import maximizer, translation
from drmcvx.solving.moments.quantiles import QuantileRows

VIOLATION_MESSAGE = "as it was written"


def make_model(scale=1.0, shift=0.0, basis="x, x**2"):
    rng = np.random.default_rng(0)
    return drm.DRM([shift + scale * rng.normal(k / 2, 1 + k / 5, 40) for k in range(3)], basis)


LINEAR = {
    "all equal": lambda m: "all equal",
    "F": lambda m: "F[1] == F[2]",
    "text": lambda m: "1e6 * beta[1, x] == 2e6 * beta[2][0]",
    "order": lambda m: "beta[1, 0] >= beta[2, 0] + 1",
    "matrix": lambda m: drm.LinearHypothesis([1, 0, -1, 0], 0.2),
    "sympy": lambda m: sympy.Eq(m.symbols[1], m.symbols[2]),
    "sympy order": lambda m: m.symbols[1][0] <= -1,
    "cvxpy": lambda m: [m.beta[1] == 2 * m.beta[2]],
    "cvxpy order": lambda m: [m.beta[1][0] >= 2],
    "mean": lambda m: "mean[1] - mean[0] == 0.1",
    "cvxpy mean": lambda m: [m.mean[1] <= 0.3],
    "cdf": lambda m: "cdf[0, 0.3] == 0.5",
    "cvxpy cdf": lambda m: [m.cdf(0, 0.3) == 0.5],
    "quantile": lambda m: "quantile[0, 0.25] == -0.3",
    "medians": lambda m: "median[1] == median[0] + 0.1",
}


@pytest.mark.parametrize("kind", LINEAR)
def test_perturbed_constraint_rows_raise(kind, monkeypatch):
    model = make_model()
    null = LINEAR[kind](model)
    model.fit(null)
    original = hypothesis._stack_rows

    def loosen_rows(parts, width):
        rows = original(parts, width)
        return replace(rows, rhs=rows.rhs - 1e-3 * np.abs(rows.matrix).max(axis=1))

    monkeypatch.setattr(hypothesis, "_stack_rows", loosen_rows)
    with pytest.raises(drm.SolverError, match=VIOLATION_MESSAGE):
        model.fit(null)


def make_wrapping_fault(owner, name, change):
    """Return a fault that passes the result of a function through `change`."""

    def inject(monkeypatch):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, **options: change(original(*args, **options)))

    return inject


def make_replacing_fault(owner, name, replacement):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, replacement)


def enlarge_ball(monkeypatch):
    original = ConvexConstraint.__init__
    monkeypatch.setattr(
        ConvexConstraint, "__init__", lambda self, given, *rest: original(self, given.expr <= 1e-3, *rest)
    )


FAULTS = {
    "a clause is dropped": (
        "F[0] == F[1]; beta[2, 0] == 0",
        make_wrapping_fault(relation_parser, "parse_relations", lambda r: r[:-1]),
    ),
    "a label finds its neighbour": (
        "F[0] == F[1]",
        make_wrapping_fault(relation_parser, "find_label_index", lambda k: 2 * k),
    ),
    "a term finds its neighbour": (
        "beta[1, x**2] == 0",
        make_wrapping_fault(relation_parser._ClauseParser, "_parse_term_index", lambda j: 1 - j),
    ),
    "an inequality is turned": (
        "beta[1, 0] <= -1",
        make_wrapping_fault(
            relation_parser,
            "parse_relations",
            lambda parsed: [replace(r, expression=-r.expression) for r in parsed],
        ),
    ),
    "a nonlinear equation moves": (
        "beta[1, 0] * beta[2, 0] == 1",
        make_wrapping_fault(
            relation_parser,
            "parse_relations",
            lambda parsed: [replace(r, expression=r.expression - 0.01) for r in parsed],
        ),
    ),
    "a function is misread": (
        "tanh(beta[1, 0]) == 0.7",
        lambda monkeypatch: monkeypatch.setitem(
            expression_parser.FUNCTIONS, "tanh", expression_parser.FUNCTIONS["atan"]
        ),
    ),
    "working coordinates are wrong": (
        "beta[1, 0] == 1",
        make_wrapping_fault(
            LinearConstraints, "from_rows", lambda region: replace(region, b_eq=1.01 * region.b_eq)
        ),
    ),
    "a convex set grows": (lambda m: [cp.norm(m.beta[2]) <= 0.1], enlarge_ball),
    "a CDF is cut one value late": (
        "cdf[0, 0.3] == 0.5",
        make_wrapping_fault(
            translation,
            translation.get_feature.__name__,
            lambda feature: feature._replace(cut=feature.cut + 1),
        ),
    ),
    "a mean is another population's": (
        "mean[0] == 0.3",
        make_wrapping_fault(
            translation, translation.get_feature.__name__, lambda feature: feature._replace(population=1)
        ),
    ),
    "a box is taken for settled": (
        "median[0] >= median[1] >= median[2]",
        make_replacing_fault(QuantileRows, "split", lambda *_: None),
    ),
    "a quantile is not held": (
        "quantile[0, 0.25] == -0.2",
        lambda monkeypatch: monkeypatch.setattr(
            maximizer,
            "build_program",
            lambda model, given, _, **rest: translation.build_program(model, given, [], **rest),
        ),
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_injected_fault_raises(name, monkeypatch):
    model = make_model()
    null, inject = FAULTS[name]
    if callable(null):
        null = null(model)
    inject(monkeypatch)
    with pytest.raises(drm.SolverError, match=VIOLATION_MESSAGE):
        model.fit(null)


@pytest.mark.parametrize(
    ("null", "alternative"),
    [("F[0] == F[2]", "beta[2, 0] <= 0"), ("mean[0] == mean[2]", "mean[2] <= mean[0]")],
)
def test_alternative_fit_is_checked(null, alternative, monkeypatch):
    def reverse_inequalities(parsed):
        return [
            relation if relation.equality else replace(relation, expression=-relation.expression)
            for relation in parsed
        ]

    make_wrapping_fault(relation_parser, "parse_relations", reverse_inequalities)(monkeypatch)
    with pytest.raises(drm.SolverError, match=VIOLATION_MESSAGE):
        make_model().test(null, alternative=alternative)


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_separated_fit_is_checked_on_finite_entries(monkeypatch):
    x = np.arange(8.0)
    model = drm.DRM([x, x + 1.5, x + 100], "x")
    for null in ["beta[2, 0] >= 1e6", "beta[2, 0] >= beta[1, 0] >= 2", "beta[1, 0] == 1", "mean[1] == 5"]:
        assert model.fit(null).separated
    make_wrapping_fault(
        hypothesis, "_stack_rows", lambda rows: ConstraintRows(rows.matrix, rows.rhs - 0.01, rows.names)
    )(monkeypatch)
    for null in ["beta[1, 0] >= 2", "beta[1, 0] == 1", "mean[1] == 5"]:
        with pytest.raises(drm.SolverError, match=VIOLATION_MESSAGE):
            model.fit(null)


@settings(max_examples=20)
@given(
    scale=st.sampled_from([1e-8, 1.0, 1e8]),
    shift=st.sampled_from([0.0, 30.0, 1e4]),
    factor=st.sampled_from([1e-12, 1.0, 1e12]),
    tol=st.sampled_from([1e-8, 1e-2]),
    null=st.sampled_from(
        [
            "{f} * beta[2] == {f} * beta[1]",
            "{f} * (beta[1, 0] + 2 * {c} * beta[1, 1]) == {f} * 0.1 / {s}",
            "{f} * beta[1, 1] >= {f} / {s}**2",
            "{f} * mean[1] == {f} * ({c} + 0.4 * {s})",
            "{f} * (mean[1] - mean[0]) <= 0; cdf[2, {c}] == 0.3",
            "{f} * (quantile[1, 0.3] - {c}) == {f} * 0.9 * (quantile[0, 0.3] - {c})",
        ]
    ),
)
def test_check_is_invariant_to_scaling(scale, shift, factor, tol, null):
    null = null.format(f=factor, s=scale, c=shift * scale)
    fit = make_model(scale, shift * scale).fit(null, tol=tol)
    assert fit.gap <= tol or fit.local


def test_reference_evaluator_accepts_informal_syntax():
    rng = np.random.default_rng(1)
    labels = ["No. 2", "a; b and c", "x[1], y", 7.0, "β = (1"]
    model = drm.DRM(
        {label: rng.gamma(3, 1, 30) * (np.arange(30) > 4) for label in labels}, "x, log(x)", zeros=True
    )
    fit = model.fit(
        """F[ No. 2 ] = F[a; b and c];; beta["x[1], y"][log( x )] ≥ 2^−1 and beta['7', x != 0] == pi − 3;
        beta[β = (1] == [0.1, (0.2, -0.1)] ; 2×beta[7, "x"] < +ln(1.1)² + var[7] - var[7]"""
    )
    assert fit.beta["β = (1"] == pytest.approx([0.1, 0.2, -0.1])
    assert fit.beta["x[1], y"][1] >= 0.5 - 1e-12


def test_reference_evaluator_supports_all_parser_functions():
    assert set(text.FUNCTIONS) == {*expression_parser.FUNCTIONS, *expression_parser._FUNCTION_ALIASES}
    assert str.maketrans(text.OPERATOR_ALIASES) == expression_parser._OPERATOR_ALIASES
    for name, function in expression_parser.FUNCTIONS.items():
        arguments = [0.3, 0.7][: function.arity]
        assert text.FUNCTIONS[name](*arguments) == pytest.approx(
            function.float_function(*arguments), rel=1e-14
        )


def test_check_imports_no_compiler_module():
    files = [Path(feasibility.__file__), *Path(reference_evaluator.__file__).parent.glob("*.py")]
    nodes = [node for file in files for node in ast.parse(file.read_text(encoding="utf-8")).body]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    allowed = ("drmcvx.utils", "drmcvx.language.reference_evaluator", "drmcvx.data.labels")
    assert {name for name in modules if name.startswith("drmcvx") and not name.startswith(allowed)} == set()


CONES = {
    "soc": lambda b: cp.SOC(cp.Constant(0.1), b),
    "psd": lambda b: cp.bmat([[0.1, b[0]], [b[0], 0.1]]) >> 0,
    "exp": lambda b: cp.ExpCone(b[0], cp.Constant(1.0), b[1] + 0.5),
    "power": lambda b: cp.PowCone3D(b[1] + 0.01, cp.Constant(0.1), b[0], 0.3),
    "power nd": lambda b: cp.PowConeND(cp.hstack([b[1] + 0.01, 0.1]), b[0], np.array([0.3, 0.7])),
    "domain": lambda b: cp.power(-b[0], 3) <= 1,
    "edge": lambda b: cp.sqrt(-b[0]) + b[1] >= -1,
}


@pytest.mark.parametrize("name", CONES)
def test_cone_constraint_accepts_constrained_fit_and_rejects_free_fit(name):
    model = make_model()
    fit = model.fit([CONES[name](model.beta[2])])
    free = model.fit()
    assert fit.loglik < free.loglik - 0.1
    with pytest.raises(drm.SolverError, match=VIOLATION_MESSAGE):
        replace(free._fitted, hypothesis=fit._fitted.hypothesis)


def test_declared_constraint_survives_parameter_change_and_pickling():
    model = make_model()
    radius = cp.Parameter(value=0.1)
    fit = model.fit([cp.norm(model.beta[2]) <= radius])
    radius.value = 0.01
    fitted = pickle.loads(pickle.dumps(fit._fitted))
    assert replace(fitted).loglik == fit.loglik
    with pytest.raises(drm.SolverError, match=VIOLATION_MESSAGE):
        replace(model.fit()._fitted, hypothesis=fitted.hypothesis)
