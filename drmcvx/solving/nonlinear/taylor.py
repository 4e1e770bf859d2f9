"""The linearization of the constraints on a box, with bounds on its remainder.

By Taylor's theorem, at the point d from the centre c of a box,

    g(c + d) = g(c) + J(c) d + d' H d / 2,

where H is the Hessian of g at some point of the box. Sequential linearization drops the last term. Here it
is bounded: sympy gives H as a formula, and interval arithmetic bounds that formula over the box.

Denominators are cleared first, so that a / b == 2 becomes a - 2 b == 0. That removes the poles, and can only
add points to the null set, so a bound for the cleared equations is a bound for the user's.

In the subscripts of `einsum`, b is a box, e is an equation, and j and k are coordinates of w (see
reduced_space.py).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from drmcvx.language.nonlinear import NonlinearConstraint
from drmcvx.solving.nonlinear.interval_arithmetic import Interval, IntervalEvaluator, round_outward
from drmcvx.solving.nonlinear.reduced_space import AffineMap


class TaylorExpansion(NamedTuple):
    """For each box and equation, g(c + d) = value + jacobian d + d' hessian d / 2, up to an error.

    The error is at most ``roundoff_error + |d|' hessian_radius |d| / 2``. All of this holds only on the boxes
    that are `smooth`, and the arrays are zero on the others. A box is `excluded` if g cannot be zero on it.
    """

    value: np.ndarray  # (boxes, equations)
    jacobian: np.ndarray  # (boxes, equations, k)
    hessian: np.ndarray  # (boxes, equations, k, k)
    hessian_radius: np.ndarray  # (boxes, equations, k, k)
    roundoff_error: np.ndarray  # (boxes, equations)
    smooth: np.ndarray  # (boxes,)
    excluded: np.ndarray  # (boxes,)


class TaylorModel:
    """The equations g = 0 with their gradients and Hessians. `entries` maps w to the entries of beta."""

    def __init__(self, g: NonlinearConstraint, entries: AffineMap) -> None:
        self.entries = entries
        self.symbols = [g.symbols[column] for column in g.columns]

        # sympy rounds products of floats, so each float is replaced by a symbol with an interval value.
        floats = set().union(*(expression.atoms(sympy.Float) for expression in g.expressions))
        placeholders = {number: _make_placeholder(number) for number in sorted(floats)}
        self.constants = {
            symbol: round_outward(float(number), float(number))
            for number, symbol in placeholders.items()
            if symbol.is_Dummy
        }
        self.values = [_clear_denominators(expression.xreplace(placeholders)) for expression in g.expressions]

        self.gradients = [value.diff(symbol) for value in self.values for symbol in self.symbols]
        symbol_count = len(self.symbols)
        self.pairs = np.triu_indices(symbol_count)
        self.hessians = [
            self.gradients[equation * symbol_count + i].diff(self.symbols[j])
            for equation in range(len(g))
            for i, j in zip(*self.pairs, strict=True)
        ]

    def expand(self, centres: np.ndarray, half_widths: np.ndarray) -> TaylorExpansion:
        """Return Taylor's expansion on each box. Raise `NoIntervalRuleError` if g cannot be bounded."""
        box_count = len(centres)
        equation_count = len(self.values)
        symbol_count = len(self.symbols)
        matrix = self.entries.matrix

        # The centres are evaluated as boxes whose width is their roundoff error.
        centre_evaluator = self._make_evaluator(centres, np.zeros_like(half_widths))
        value = _bound_expressions(centre_evaluator, self.values)
        gradient = _bound_expressions(centre_evaluator, self.gradients)

        box_evaluator = self._make_evaluator(centres, half_widths)
        value_range = _bound_expressions(box_evaluator, self.values)
        excluded = box_evaluator.undefined | ~value_range.contains(0).all(axis=1)
        hessian_range = _bound_expressions(box_evaluator, self.hessians)

        smooth = box_evaluator.smooth & _is_finite(value) & _is_finite(gradient) & _is_finite(hessian_range)

        def mask_nonsmooth(array: np.ndarray, *shape: int) -> np.ndarray:
            return np.where(smooth[:, None], array, 0.0).reshape(box_count, equation_count, *shape)

        def to_symmetric(triangle: np.ndarray) -> np.ndarray:
            square = np.empty((box_count, equation_count, symbol_count, symbol_count))
            rows, columns = self.pairs
            square[:, :, rows, columns] = mask_nonsmooth(triangle, len(rows))
            square[:, :, columns, rows] = square[:, :, rows, columns]
            return square

        # The chain rule takes the derivatives from the entries of beta to w.
        jacobian = mask_nonsmooth(gradient.midpoint, symbol_count) @ matrix
        hessian = matrix.T @ to_symmetric(hessian_range.midpoint) @ matrix
        hessian_radius = np.abs(matrix).T @ to_symmetric(hessian_range.radius) @ np.abs(matrix)
        gradient_error = mask_nonsmooth(gradient.radius, symbol_count) @ np.abs(matrix)
        roundoff_error = mask_nonsmooth(value.radius) + np.einsum("bek,bk->be", gradient_error, half_widths)
        expansion = TaylorExpansion(
            mask_nonsmooth(value.midpoint),
            jacobian,
            hessian,
            hessian_radius,
            roundoff_error,
            smooth,
            excluded,
        )
        return expansion._replace(excluded=excluded | _is_nonzero_on_box(expansion, half_widths))

    def _make_evaluator(self, centres: np.ndarray, half_widths: np.ndarray) -> IntervalEvaluator:
        low, high = self.entries.compute_range(centres, half_widths)
        ranges = {symbol: Interval(low[:, j], high[:, j]) for j, symbol in enumerate(self.symbols)}
        return IntervalEvaluator(ranges | self.constants)


def _clear_denominators(expression: sympy.Expr) -> sympy.Expr:
    """Return `expression` without its denominators. It is zero wherever `expression` is.

    A power is kept intact unless its exponent is a rational number, whose sign is known. sympy would take
    x**(-y) for 1 / x**y, which is never zero, although x**(-y) is zero at x = 0 if y is negative.
    """
    masked_powers = {
        power: sympy.Dummy() for power in expression.atoms(sympy.Pow) if not power.exp.is_Rational
    }
    numerator = _extract_numerator(expression.xreplace(masked_powers))
    return numerator.xreplace({symbol: power for power, symbol in masked_powers.items()})


def _extract_numerator(expression: sympy.Expr) -> sympy.Expr:
    """Return the numerator of `expression`, less the factors that it shares with the denominator.

    Such a factor is not zero anywhere on the null, so keeping it would add a spurious branch.
    """
    numerator, denominator = expression.as_numer_denom()
    if not denominator.free_symbols:
        return numerator
    in_denominator = sympy.factor_terms(denominator).as_powers_dict()
    factors = sympy.Mul.make_args(sympy.factor_terms(numerator))
    return sympy.Mul(*(factor for factor in factors if factor.as_base_exp()[0] not in in_denominator))


def _make_placeholder(number: sympy.Float) -> sympy.Expr:
    """Return an exact integer for an integral `number`, such as the exponent 2.0, or else a new symbol."""
    if float(number).is_integer():
        return sympy.Integer(float(number))  # A number with more digits may lie just below the integer.
    return sympy.Dummy(real=True)


def _bound_expressions(evaluator: IntervalEvaluator, expressions: Sequence[sympy.Expr]) -> Interval:
    """Return bounds with a row for each box, and a column for each of `expressions`."""
    low = np.empty((len(evaluator.smooth), len(expressions)))
    high = np.empty_like(low)
    for j, expression in enumerate(expressions):
        low[:, j], high[:, j] = evaluator.evaluate(expression)
    return Interval(low, high)


def _is_finite(bounds: Interval) -> np.ndarray:
    """Return, for each box, whether all its `bounds` are finite."""
    return (np.isfinite(bounds.low) & np.isfinite(bounds.high)).all(axis=1)


def _is_nonzero_on_box(expansion: TaylorExpansion, half_widths: np.ndarray) -> np.ndarray:
    """Return, for each box, whether some |g(c)| exceeds the maximum change of g within the box."""
    linear = np.einsum("bek,bk->be", np.abs(expansion.jacobian), half_widths)
    max_hessian = np.abs(expansion.hessian) + expansion.hessian_radius
    quadratic = np.einsum("bejk,bj,bk->be", max_hessian, half_widths, half_widths) / 2
    max_change = linear + quadratic + expansion.roundoff_error
    return (np.abs(expansion.value) > round_outward(max_change, max_change).high).any(axis=1)
