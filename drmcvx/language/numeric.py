"""A sympy expression as a NumPy function.

sympy's own `lambdify` writes Python source and runs it, which a user's text must never reach. So this
module traverses the expression tree, and builds for each node a closure that calls its children's closures.
That covers all that text can express, and its derivatives. Only what a programmer builds in sympy beyond
that, such as `Piecewise` or a special function, goes to `lambdify`, and then without the names of its
symbols.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy

from drmcvx.utils.exceptions import DRMError

type Values = np.ndarray | Sequence[np.ndarray]
"""A number or an array for each symbol."""

type SymbolIndices = Mapping[sympy.Symbol, int]
"""The index of each symbol among the `Values`."""

type NumericFunction = Callable[[Values], np.ndarray | np.float64]

_UNARY_FUNCTIONS: dict[type, Callable] = {
    sympy.Abs: np.abs,
    sympy.atan: np.arctan,
    sympy.cos: np.cos,
    sympy.exp: np.exp,
    sympy.log: np.log,
    sympy.sign: np.sign,
    sympy.sin: np.sin,
    sympy.tanh: np.tanh,
}
_VARIADIC_FUNCTIONS: dict[type, Callable] = {
    sympy.Add: operator.add,
    sympy.Mul: operator.mul,
    sympy.Max: np.maximum,
    sympy.Min: np.minimum,
}


def compile_expression(expression: sympy.Expr, symbol_indices: SymbolIndices) -> NumericFunction:
    """Return a function that evaluates `expression` from ``values[symbol_indices[symbol]]`` for each symbol.

    >>> x, y = sympy.symbols("x y")
    >>> float(compile_expression(x**2 + y, {x: 0, y: 1})(np.array([3.0, 1.0])))
    10.0
    """
    if expression.is_Symbol:
        return operator.itemgetter(symbol_indices[expression])
    if not expression.free_symbols:
        return _compile_constant(expression)
    if expression.is_Pow:
        return _compile_power(expression, symbol_indices)
    if expression.func is sympy.log and len(expression.args) == 2:  # An unevaluated log(x, base).
        argument, base = expression.args
        return compile_expression(sympy.log(argument) / sympy.log(base), symbol_indices)
    if expression.func in _UNARY_FUNCTIONS and len(expression.args) == 1:
        outer = _UNARY_FUNCTIONS[expression.func]
        inner = compile_expression(expression.args[0], symbol_indices)
        return lambda values: outer(inner(values))
    if expression.func in _VARIADIC_FUNCTIONS:
        combine = _VARIADIC_FUNCTIONS[expression.func]
        parts = [compile_expression(part, symbol_indices) for part in expression.args]
        return lambda values: functools.reduce(combine, (part(values) for part in parts))
    if expression.func in (sympy.Heaviside, sympy.DiracDelta):
        return _compile_singularity(expression, symbol_indices)
    return _compile_with_lambdify(expression, symbol_indices)


def _compile_constant(expression: sympy.Expr) -> NumericFunction:
    """Return the function for an expression without symbols. A complex number gives NaN."""
    try:
        constant = np.float64(float(expression))
    except TypeError:
        constant = np.float64("nan")
    return lambda values: constant


def _compile_power(expression: sympy.Pow, symbol_indices: SymbolIndices) -> NumericFunction:
    """Return the function for ``base ** exponent``."""
    base = compile_expression(expression.base, symbol_indices)
    if not expression.exp.is_Number:
        exponent = compile_expression(expression.exp, symbol_indices)
        return lambda values: base(values) ** exponent(values)
    # Given a plain Python number, NumPy uses its fast routines for squares and square roots.
    number = float(expression.exp)
    power = int(number) if number.is_integer() else number
    return lambda values: base(values) ** power


def _compile_singularity(expression: sympy.Expr, symbol_indices: SymbolIndices) -> NumericFunction:
    """Return the function for Heaviside or DiracDelta, which arise when max, min or abs is differentiated."""
    argument = compile_expression(expression.args[0], symbol_indices)
    if expression.func is sympy.DiracDelta:  # It is zero everywhere but at the kink itself.
        return lambda values: np.zeros_like(argument(values))
    value_at_zero = compile_expression(expression.args[1], symbol_indices)
    return lambda values: np.heaviside(argument(values), value_at_zero(values))


def _compile_with_lambdify(expression: sympy.Expr, symbol_indices: SymbolIndices) -> NumericFunction:
    """Return the function for any other expression. It gives NaN where the value is complex."""
    # A symbol's name may contain a user's label, so each is replaced by a dummy before code is generated.
    dummies = {symbol: sympy.Dummy(real=True) for symbol in expression.free_symbols}
    indices = [symbol_indices[symbol] for symbol in dummies]
    cause = f"Cannot evaluate {expression} numerically."
    remedy = "Write it with functions that NumPy or SciPy has."
    try:
        function = sympy.lambdify(list(dummies.values()), expression.xreplace(dummies), ["scipy", "numpy"])
    except (NotImplementedError, ValueError, TypeError) as error:
        raise DRMError(cause, remedy=remedy) from error

    def evaluate(values: Values) -> np.ndarray:
        try:
            result = function(*(np.asarray(values[index], dtype=float) for index in indices))
        except (NameError, TypeError) as error:
            raise DRMError(cause, remedy=remedy) from error
        return np.where(np.imag(result) == 0, np.real(result), np.nan)

    return evaluate
