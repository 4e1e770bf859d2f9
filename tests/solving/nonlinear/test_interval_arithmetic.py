import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from mpmath import iv, mp

from drmcvx.solving.nonlinear.interval_arithmetic import Interval, IntervalEvaluator, NoIntervalRuleError

x, y = sympy.symbols("x y", real=True)
EXPRESSIONS = [
    x * y - x / 3,
    x**2 - y**3,
    x / y + y**-2,
    sympy.sqrt(x) * sympy.log(y),
    x ** sympy.Rational(-3, 2),
    x**y,
    2**x,
    sympy.exp(x * y) - sympy.pi,
    sympy.sin(x) * sympy.cos(3 * y),
    sympy.atan(x) + sympy.tanh(y),
    abs(x - y) * sympy.sign(x),
    sympy.Max(x, y, 1) - sympy.Min(x, 2 * y),
    sympy.Max(x, y).diff(x),
]
endpoints = st.one_of(st.floats(-30, 30), st.integers(-3, 3).map(float))


def make_evaluator(first, second):
    return IntervalEvaluator({x: Interval(*np.sort(first)[:, None]), y: Interval(*np.sort(second)[:, None])})


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=str)
@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.tuples(endpoints, endpoints), st.tuples(endpoints, endpoints))
def test_bounds_contain_exact_values(expression, first, second):
    evaluator = make_evaluator(first, second)
    bounds = evaluator.evaluate(expression)
    with mp.workdps(60):
        exact = sympy.lambdify([x, y], expression, "mpmath")
        for a in [*first, np.mean(first)]:
            for b in [*second, np.mean(second)]:
                try:
                    value = exact(mp.mpf(a), mp.mpf(b))
                except ZeroDivisionError:
                    value = mp.nan
                if isinstance(value, mp.mpc) or not mp.isfinite(value):
                    assert not evaluator.smooth[0]
                else:
                    assert not evaluator.undefined[0] or min(a, b) <= 0
                    assert evaluator.undefined[0] or bounds.low[0] <= value <= bounds.high[0]


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos", "sqrt"])
@pytest.mark.parametrize("endpoints", [(0.1, 0.2), (1, 2), (3, 7), (40, 41)])
def test_bounds_match_mpmath(name, endpoints):
    actual = make_evaluator(endpoints, endpoints).evaluate(getattr(sympy, name)(x))
    expected = getattr(iv, name)(iv.mpf(list(endpoints)))
    assert actual.low[0] <= float(expected.a)
    assert float(expected.b) <= actual.high[0]
    assert (actual.low[0], actual.high[0]) == pytest.approx(
        (float(expected.a), float(expected.b)), rel=1e-13, abs=1e-15
    )


def test_rounding_is_outward():
    """In floats 1 + 1e-17 is 1, so an interval that was rounded to nearest would lose the small term."""
    assert make_evaluator((1, 1), (1e-17, 1e-17)).evaluate(x + y).high[0] > 1


@pytest.mark.parametrize("expression", [1 / x, sympy.log(x), sympy.sqrt(x), abs(x), sympy.Max(x, 0), x**y])
def test_singularities_are_not_smooth(expression):
    for first, smooth in [((-1, 1), False), ((0, 1), False), ((0.5, 1), True)]:
        evaluator = make_evaluator(first, (1, 2))
        evaluator.evaluate(expression)
        assert evaluator.smooth[0] == smooth


def test_undefined_outside_domain():
    evaluator = make_evaluator((-2, -1), (1, 3))
    assert evaluator.evaluate(x**y).contains(-8)[0]  # (-2)**3 is defined.
    assert not evaluator.undefined[0]
    evaluator.evaluate(sympy.sqrt(x))
    assert evaluator.undefined[0]


def test_overflow_gives_valid_bounds():
    bounds = make_evaluator((800, 900), (0, 1)).evaluate(sympy.exp(x) - 1)
    assert 1e300 < bounds.low[0] < np.inf == bounds.high[0]


def test_unsupported_function_raises():
    with pytest.raises(NoIntervalRuleError, match="erf"):
        make_evaluator((0, 1), (0, 1)).evaluate(sympy.erf(x))
