"""Interval arithmetic: bounds on a sympy expression over many boxes at once.

Each operation maps intervals that contain its arguments to an interval that contains its result. A traversal
of the expression tree therefore bounds the expression on a box. Each result is widened by more than its
roundoff error, which is called outward rounding.

The tests compare this module with mpmath's interval arithmetic. mpmath evaluates one box at a time, and is
hundreds of times as slow as NumPy on the thousands of boxes that branch and bound needs.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import sympy

OUTWARD_MARGIN = 8 * np.finfo(float).eps
"""Twice the roundoff error of NumPy's functions, which is 4 ULP. That of arithmetic is 0.5 ULP."""

MIN_NORMAL_FLOAT = np.finfo(float).tiny
MAX_FLOAT = np.finfo(float).max


class NoIntervalRuleError(Exception):
    """The expression contains a function that has no interval rule. The argument is the function's name."""


class Interval(NamedTuple):
    """The numbers from `low` to `high`. Both are arrays, with an entry for each box."""

    low: np.ndarray
    high: np.ndarray

    @property
    def midpoint(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> np.ndarray:
        return (self.high - self.low) / 2

    def contains(self, number: float) -> np.ndarray:
        """Return whether `number` lies in the interval, for each box."""
        return (self.low <= number) & (number <= self.high)


def round_outward(low: np.ndarray | float, high: np.ndarray | float) -> Interval:
    """Return the interval from `low` to `high`, rounded outward. An endpoint that is NaN becomes infinite."""
    low = np.minimum(low, MAX_FLOAT)  # An endpoint that overflowed is only known to be very large.
    high = np.maximum(high, -MAX_FLOAT)
    low = low - (OUTWARD_MARGIN * np.abs(low) + MIN_NORMAL_FLOAT)
    high = high + (OUTWARD_MARGIN * np.abs(high) + MIN_NORMAL_FLOAT)
    return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))  # fmax and fmin ignore NaN.


class IntervalEvaluator:
    """Bounds on expressions over the same boxes, in which each symbol ranges over its interval in `ranges`.

    A bound contains the expression's value at every point of the box where the expression is defined.

    Attributes
    ----------
    smooth
        For each box, whether every evaluated expression is free of poles, kinks and domain boundaries.
    undefined
        For each box, whether some evaluated expression is defined nowhere on it.

    Examples
    --------
    >>> x = sympy.Symbol("x", real=True)
    >>> two_boxes = IntervalEvaluator({x: Interval(np.array([1.0, -1.0]), np.array([2.0, 2.0]))})
    >>> two_boxes.evaluate(1 / x).high.round(6), two_boxes.smooth
    (array([ 1., inf]), array([ True, False]))
    """

    def __init__(self, ranges: Mapping[sympy.Symbol, Interval]) -> None:
        self._cache: dict[sympy.Expr, Interval] = dict(ranges)
        shape = np.broadcast_shapes(*(np.shape(interval.low) for interval in ranges.values()))
        self.smooth = np.ones(shape, dtype=bool)
        self.undefined = np.zeros(shape, dtype=bool)

    def evaluate(self, expression: sympy.Expr) -> Interval:
        """Return bounds on `expression`. A subexpression that occurs several times is evaluated once."""
        if expression not in self._cache:
            with np.errstate(all="ignore"):
                self._cache[expression] = self._evaluate_node(expression)
        return self._cache[expression]

    def _evaluate_node(self, node: sympy.Expr) -> Interval:
        if node.is_Atom:
            return _bound_constant(node)
        if node.is_Pow and node.exp.is_Integer:
            return self._bound_integer_power(self.evaluate(node.base), int(node.exp))

        rules: dict[type, Callable[..., Interval]] = {
            sympy.Add: lambda *terms: functools.reduce(_add, terms),
            sympy.Mul: lambda *factors: functools.reduce(_multiply, factors),
            sympy.Pow: self._bound_power,
            sympy.exp: functools.partial(_bound_increasing, np.exp),
            sympy.atan: functools.partial(_bound_increasing, np.arctan),
            sympy.tanh: functools.partial(_bound_increasing, np.tanh),
            sympy.sin: functools.partial(_bound_sinusoid, np.sin, argmax=math.pi / 2),
            sympy.cos: functools.partial(_bound_sinusoid, np.cos, argmax=0.0),
            sympy.log: self._bound_log,
            sympy.Abs: self._bound_abs,
            sympy.Max: lambda *arguments: functools.reduce(self._bound_max, arguments),
            sympy.Min: lambda *arguments: _negate(functools.reduce(self._bound_max, map(_negate, arguments))),
            # The last three arise as derivatives of the three before.
            sympy.sign: self._bound_sign,
            sympy.Heaviside: self._bound_heaviside,
            sympy.DiracDelta: self._bound_dirac_delta,
        }
        if node.func not in rules:
            raise NoIntervalRuleError(node.func.__name__)
        return rules[node.func](*map(self.evaluate, node.args))

    def _bound_integer_power(self, base: Interval, exponent: int) -> Interval:
        if exponent < 0:
            return self._bound_integer_power(self._bound_reciprocal(base), -exponent)
        if exponent % 2 == 0:
            base = _bound_magnitude(base)
        return round_outward(base.low**exponent, base.high**exponent)

    def _bound_reciprocal(self, x: Interval) -> Interval:
        has_pole = x.contains(0)
        self.smooth &= ~has_pole
        return round_outward(np.where(has_pole, -np.inf, 1 / x.high), np.where(has_pole, np.inf, 1 / x.low))

    def _bound_power(self, base: Interval, exponent: Interval) -> Interval:
        """Return exp(exponent * log(base)). A negative base has a power only at an integer exponent.

        Where the box may contain such a point, the bounds are infinite.
        """
        may_be_integer = np.floor(exponent.high) >= exponent.low
        is_unbounded = may_be_integer & (base.low <= 0)
        self.smooth &= ~is_unbounded
        positive = Interval(np.where(is_unbounded, 1.0, base.low), np.where(is_unbounded, 1.0, base.high))
        power = _bound_increasing(np.exp, _multiply(exponent, self._bound_log(positive)))
        return Interval(
            np.where(is_unbounded, -np.inf, power.low), np.where(is_unbounded, np.inf, power.high)
        )

    def _bound_log(self, x: Interval, base: Interval | None = None) -> Interval:
        if base is not None:
            return _multiply(self._bound_log(x), self._bound_reciprocal(self._bound_log(base)))
        self.smooth &= x.low > 0
        self.undefined |= x.high < 0
        return round_outward(np.log(np.maximum(x.low, 0)), np.log(np.maximum(x.high, 0)))

    def _bound_abs(self, x: Interval) -> Interval:
        self.smooth &= ~x.contains(0)
        return _bound_magnitude(x)

    def _bound_max(self, x: Interval, y: Interval) -> Interval:
        self.smooth &= (x.high < y.low) | (y.high < x.low)
        return Interval(np.maximum(x.low, y.low), np.maximum(x.high, y.high))

    def _bound_sign(self, x: Interval) -> Interval:
        self.smooth &= ~x.contains(0)
        return Interval(np.sign(x.low), np.sign(x.high))

    def _bound_heaviside(self, x: Interval, at_zero: Interval) -> Interval:
        has_jump = x.contains(0)
        self.smooth &= ~has_jump
        value = np.where(x.low > 0, 1.0, 0.0)
        low = np.where(has_jump, np.minimum(at_zero.low, 0), value)
        high = np.where(has_jump, np.maximum(at_zero.high, 1), value)
        return Interval(low, high)

    def _bound_dirac_delta(self, x: Interval, order: Interval | None = None) -> Interval:
        """Return Dirac's delta or, given an `order`, its derivative. Both are zero except at zero."""
        self.smooth &= ~x.contains(0)
        magnitude = np.where(x.contains(0), np.inf, 0.0)
        return Interval(-magnitude, magnitude)


@functools.lru_cache(maxsize=1024)
def _bound_constant(number: sympy.Expr) -> Interval:
    if not (number.is_number and number.is_real):
        raise NoIntervalRuleError(str(number))
    return round_outward(float(number), float(number))


def _add(x: Interval, y: Interval) -> Interval:
    return round_outward(x.low + y.low, x.high + y.high)


def _multiply(x: Interval, y: Interval) -> Interval:
    """Return the hull of the endpoints' products. Zero times infinity is NaN, which fmin and fmax ignore."""
    products = [x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high]
    return round_outward(functools.reduce(np.fmin, products), functools.reduce(np.fmax, products))


def _negate(x: Interval) -> Interval:
    return Interval(-x.high, -x.low)


def _bound_magnitude(x: Interval) -> Interval:
    min_magnitude = np.where(x.contains(0), 0.0, np.minimum(np.abs(x.low), np.abs(x.high)))
    return Interval(min_magnitude, np.maximum(np.abs(x.low), np.abs(x.high)))


def _bound_increasing(function: np.ufunc, x: Interval) -> Interval:
    return round_outward(function(x.low), function(x.high))


def _bound_sinusoid(function: np.ufunc, x: Interval, *, argmax: float) -> Interval:
    """Bound a sinusoid with a maximum at `argmax`: its endpoint values, or 1 or -1 between them."""

    def contains_phase(point: float) -> np.ndarray:
        shifted = _add(x, round_outward(-point, -point))
        periods = round_outward(shifted.low / math.tau, shifted.high / math.tau)
        return np.floor(periods.high) >= periods.low

    low = np.where(contains_phase(argmax + math.pi), -1.0, np.minimum(function(x.low), function(x.high)))
    high = np.where(contains_phase(argmax), 1.0, np.maximum(function(x.low), function(x.high)))
    return round_outward(low, high)
