"""Arithmetic text, converted to sympy by traversing its syntax tree with an allow-list.

The text is never executed. `parse` asks Python only for the syntax tree, and `ExpressionBuilder` builds sympy
expressions from the few kinds of node that it allows. Every value is a vector, such as ``(6, -1.5)``, and a
scalar is a vector of length one.

Arithmetic on constants is done in floats, so ``9**9**9`` is an error at once, where sympy would try to write
out its digits.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import NamedTuple

import sympy

from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.formatting import truncate_text

type Value = float | sympy.Expr
"""A constant is a float. Anything that contains a symbol is a sympy expression."""

type Vector = list[Value]

EXACT_INTEGER_LIMIT = 10**6
"""Integers below this stay exact. An exact root of a longer one would make sympy factorise it."""

ERROR_CONTEXT_LENGTH = 12
"""An error quotes this much of the text from where it is malformed, which is enough to locate the error."""


class Operation(NamedTuple):
    """An operator or function that text may use, in one version for constants and one for expressions."""

    float_function: Callable[..., Value]
    sympy_function: Callable[..., sympy.Expr]
    arity: int = 1


FUNCTIONS = {
    "abs": Operation(abs, sympy.Abs),
    "atan": Operation(math.atan, sympy.atan),
    "cos": Operation(math.cos, sympy.cos),
    "exp": Operation(math.exp, sympy.exp),
    "log": Operation(math.log, sympy.log),
    "log10": Operation(math.log10, lambda x: sympy.log(x) / math.log(10)),
    "log1p": Operation(math.log1p, lambda x: sympy.log(1 + x)),
    "log2": Operation(math.log2, lambda x: sympy.log(x) / math.log(2)),
    "max": Operation(max, lambda a, b: sympy.Max(a, b, evaluate=False), arity=2),
    "min": Operation(min, lambda a, b: sympy.Min(a, b, evaluate=False), arity=2),
    "sin": Operation(math.sin, sympy.sin),
    "sqrt": Operation(math.sqrt, sympy.sqrt),
    "tanh": Operation(math.tanh, sympy.tanh),
}
_FUNCTION_ALIASES = {"Abs": "abs", "Max": "max", "Min": "min", "ln": "log"}

_ADD = Operation(operator.add, operator.add, arity=2)
_SUBTRACT = Operation(operator.sub, operator.sub, arity=2)
_MULTIPLY = Operation(operator.mul, operator.mul, arity=2)
_DIVIDE = Operation(operator.truediv, operator.truediv, arity=2)
_POWER = Operation(operator.pow, operator.pow, arity=2)
_OPERATORS = {ast.Add: _ADD, ast.Sub: _SUBTRACT, ast.Mult: _MULTIPLY, ast.Div: _DIVIDE, ast.Pow: _POWER}

_OPERATOR_ALIASES = str.maketrans(
    {"^": "**", "−": "-", "×": "*", "≥": ">=", "≤": "<=", "²": "**2", "³": "**3"}
)
"""Typographic operators, and their Python equivalents."""

_SINGLE_EQUALS_SIGN = re.compile(r"(?<![=<>!])=(?!=)")


def check_length(text: str) -> None:
    """Reject text so long that parsing it could exhaust time or memory."""
    if len(text) > limits.TEXT_LENGTH:
        raise DRMError(
            f"The text has {len(text):,} characters and the limit is {limits.TEXT_LENGTH:,}.",
            remedy="Build something this long in Python, from sympy expressions or a matrix.",
        )


def parse_syntax_tree(text: str, original: str) -> ast.expr:
    """Return the syntax tree of `text`. Errors quote `original`, which is what the user wrote."""
    source = _SINGLE_EQUALS_SIGN.sub("==", text.translate(_OPERATOR_ALIASES))
    source = " ".join(source.split())
    if "#" in source:  # Python would skip the rest as a comment, and with it part of the hypothesis.
        raise DRMError(f"Cannot read {truncate_text(original)!r}: remove the '#'.")
    _check_brackets(source)
    try:
        with suppress_warnings():
            return ast.parse(source, mode="eval").body
    except RecursionError, MemoryError:
        raise _make_operation_limit_error() from None
    except (SyntaxError, ValueError) as error:
        column = getattr(error, "offset", None)  # Python counts it from 1.
        location = ""
        if text == original and column and column <= len(source):
            start = column - 1
            location = f" near {source[start : start + ERROR_CONTEXT_LENGTH]!r}"
        raise DRMError(
            f"Cannot read {truncate_text(original)!r}: it is malformed{location}.",
            remedy="Check the brackets and commas, and write every product with '*', as in 2*x.",
        ) from None


def _check_brackets(source: str) -> None:
    """Reject brackets that are nested too deep, before Python's parser recurses on them."""
    depth = 0
    for character in source:
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if depth > limits.NESTING:
            raise DRMError(
                f"Brackets are nested more than {limits.NESTING} deep.", remedy="Simplify the text."
            )


def _make_operation_limit_error() -> DRMError:
    return DRMError(
        f"The text chains more than {limits.OPERATIONS} operations.", remedy="Split or simplify it."
    )


def normalize_spelling(text: str) -> str:
    """Return `text` without spaces and with Python's operators, so that equivalent spellings are equal."""
    return "".join(text.translate(_OPERATOR_ALIASES).split())


def to_sympy(value: Value) -> sympy.Expr:
    """Return `value` as a sympy expression. A small integral float becomes an exact integer."""
    if not isinstance(value, float):
        return value
    if value.is_integer() and abs(value) < EXACT_INTEGER_LIMIT:
        return sympy.Integer(int(value))
    return sympy.Float(value)


def broadcast(left: Vector, right: Vector, original: str) -> list[tuple[Value, Value]]:
    """Pair the entries of two vectors. A vector of length one is paired with every entry of the other."""
    if len(left) == 1:
        left = left * len(right)
    elif len(right) == 1:
        right = right * len(left)
    if len(left) != len(right):
        raise DRMError(
            f"{truncate_text(original)!r} combines vectors of lengths {len(left)} and {len(right)}.",
            remedy="Give one entry for each basis term.",
        )
    return list(zip(left, right, strict=True))


class ExpressionBuilder:
    """Converts a syntax tree to a vector of values.

    Parameters
    ----------
    original : str
        What the user wrote, for errors to quote.
    parse_leaf : callable
        Returns the value of a name or a subscript: ``x`` in a basis, or ``beta[a]`` in a hypothesis.
    """

    def __init__(self, original: str, parse_leaf: Callable[[ast.Name | ast.Subscript], Vector]) -> None:
        self.original = original
        self.parse_leaf = parse_leaf

    def make_error(self, reason: str, *, remedy: str | None = None) -> DRMError:
        """Return the error that says why the text cannot be parsed."""
        return DRMError(f"Cannot read {truncate_text(self.original)!r}: " + reason + ".", remedy=remedy)

    def build_vector(self, node: ast.expr, depth: int = 0, nesting: int = 0) -> Vector:
        """Return the value of `node`. The cases below are the allow-list, and all else is rejected.

        `depth` counts all the operations above this node, and `nesting` only the functions and powers.
        """
        _check_depth(depth, nesting)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return [self._evaluate_constant(float, value)]
            case ast.Name(id="pi"):
                return [math.pi]
            case ast.Name() | ast.Subscript():
                return self.parse_leaf(node)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.build_vector(operand, depth + 1, nesting)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return [-entry for entry in self.build_vector(operand, depth + 1, nesting)]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                inner_nesting = nesting + 1 if isinstance(op, ast.Pow) else nesting
                sides = [self.build_vector(side, depth + 1, inner_nesting) for side in (left, right)]
                return self._apply_elementwise(_OPERATORS[type(op)], sides)
            case ast.Tuple(elts=elements) | ast.List(elts=elements) if elements:
                return [
                    entry for element in elements for entry in self.build_vector(element, depth + 1, nesting)
                ]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                function = self._get_function(name, len(arguments))
                inputs = [self.build_vector(argument, depth + 1, nesting + 1) for argument in arguments]
                return self._apply_elementwise(function, inputs)
        raise self.make_error(
            f"only numbers, + - * / ** and the functions {', '.join(FUNCTIONS)} are allowed here"
        )

    def _get_function(self, name: str, argument_count: int) -> Operation:
        """Return the function of this `name`, if it is allowed and takes `argument_count` arguments."""
        name = _FUNCTION_ALIASES.get(name, name)
        if name not in FUNCTIONS:
            raise self.make_error(
                f"{truncate_text(name)} is not a known function", remedy=f"Use {', '.join(FUNCTIONS)}."
            )
        function = FUNCTIONS[name]
        if argument_count != function.arity:
            expected = "one argument" if function.arity == 1 else "two arguments"
            raise self.make_error(f"{name} takes {expected}")
        return function

    def _apply_elementwise(self, operation: Operation, inputs: list[Vector]) -> Vector:
        """Apply `operation` to each entry of one vector, or to each pair of entries of two."""
        if operation.arity == 1:
            return [self._apply(operation, entry) for entry in inputs[0]]
        left, right = inputs
        return [self._apply(operation, a, b) for a, b in broadcast(left, right, self.original)]

    def _apply(self, operation: Operation, *arguments: Value) -> Value:
        """Apply `operation` to scalars."""
        if operation is _POWER and isinstance(arguments[1], float):
            self._check_exponent(arguments[1])
        if all(isinstance(argument, float) for argument in arguments):
            return self._evaluate_constant(operation.float_function, *arguments)
        if operation is _DIVIDE and arguments[1] == 0:
            raise self.make_error("it divides by zero")
        result = operation.sympy_function(*map(to_sympy, arguments))
        if not result.free_symbols:  # The symbols cancelled, as in x - x.
            return self._evaluate_constant(float, result)
        if operation in (_ADD, _SUBTRACT):
            return result
        return self._bound_constants(result)

    def _bound_constants(self, expression: sympy.Expr) -> sympy.Expr:
        """Check the numbers inside `expression`, and return it with long fractions rounded to floats.

        sympy merges powers of powers and multiplies coefficients out, so an expression can hold numbers far
        larger than any that were typed.
        """
        for power in expression.atoms(sympy.Pow):
            if power.exp.is_Number:
                self._check_exponent(self._evaluate_constant(float, power.exp))
        for atom in expression.atoms():
            if not atom.is_Symbol:
                self._evaluate_constant(float, atom)  # This raises unless the number is finite and real.
        rounded = {
            fraction: sympy.Float(float(fraction))
            for fraction in expression.atoms(sympy.Rational)
            if max(abs(fraction.numerator), fraction.denominator) >= EXACT_INTEGER_LIMIT
        }
        return expression.xreplace(rounded)

    def _evaluate_constant(self, function: Callable[..., Value], *arguments: Value) -> float:
        """Return ``function(*arity)``, which must be a finite real number."""
        try:
            value = float(function(*arguments))
        except ArithmeticError, ValueError, TypeError:
            value = math.nan
        if not math.isfinite(value):
            raise self.make_error(
                "a constant in it is not a finite real number", remedy="Check its powers, logs and divisions."
            )
        return value

    def _check_exponent(self, exponent: float) -> None:
        if abs(exponent) > limits.EXPONENT:
            raise self.make_error(
                f"the exponent {exponent:g} is past the limit of {limits.EXPONENT}",
                remedy="Use a smaller one.",
            )


def _check_depth(depth: int, nesting: int) -> None:
    """Reject a tree so deep that sympy would be slow on it, or would exceed the recursion limit."""
    if depth > limits.OPERATIONS:
        raise _make_operation_limit_error()
    if nesting > limits.NESTING:
        raise DRMError(
            f"Functions and powers are nested more than {limits.NESTING} deep.", remedy="Simplify the text."
        )
