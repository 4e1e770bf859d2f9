"""The values of the sides of a hypothesis in text, from its syntax tree. The text is never executed."""

import ast
import operator
import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from drmcvx.data.labels import find_label_index
from drmcvx.language.reference_evaluator.declared import ConstraintSides, FitValues
from drmcvx.utils.exceptions import suppress_warnings

_LABEL = r"""\s*+(?:"([^"]*+)"\s*+|'([^']*+)'\s*+|([^\[\],]*+))(?=[,\]])"""
_LABELLED = re.compile(
    rf"\b(F|beta|mean|median|cdf|quantile)\s*\[{_LABEL}"
    rf"|\b(?:var|gini|auc|youden|cutoff)\s*\[{_LABEL}(?:,{_LABEL})?\]"
)

OPERATOR_ALIASES = {"^": "**", "²": "**2", "³": "**3", "−": "-", "×": "*", "≤": "<=", "≥": ">="}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in ["cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt", "tanh"]
    },
    **dict.fromkeys(["abs", "Abs"], np.abs),
    **dict.fromkeys(["max", "Max"], np.maximum),
    **dict.fromkeys(["min", "Min"], np.minimum),
    "atan": np.arctan,
    "ln": np.log,
}

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


@dataclass(frozen=True, eq=False)
class TextConstraint:
    """The hypothesis `text`, for a model with these `labels` and basis `terms`."""

    text: str
    labels: tuple[Hashable, ...]
    terms: tuple[str, ...]

    def evaluate_sides(self, values: FitValues) -> Iterator[ConstraintSides]:
        for clause in self._clauses:
            operands = [self._evaluate_node(node, values) for node in [clause.left, *clause.comparators]]
            for relation, (left, right) in zip(clause.ops, pairwise(operands), strict=True):
                if isinstance(relation, ast.Lt | ast.LtE):
                    yield ConstraintSides(right, left, equality=False)
                else:
                    yield ConstraintSides(left, right, equality=isinstance(relation, ast.Eq))

    @cached_property
    def _clauses(self) -> list[Any]:
        """The syntax tree of each chain of comparisons, with indices in place of the labels."""
        source = _normalize_operators(_LABELLED.sub(self._replace_label, self.text))
        clauses = [" ".join(clause.split()) for clause in re.split(r";|\band\b", source)]
        with suppress_warnings():
            return [ast.parse(clause, mode="eval").body for clause in clauses if clause]

    def _replace_label(self, match: re.Match[str]) -> str:
        name, double_quoted, single_quoted, bare = match.groups()[:4]
        if name is None:  # No null can constrain such a quantity, so it cancels, and its value is arbitrary.
            return "(1)"
        label = bare.strip() if bare is not None else double_quoted or single_quoted or ""
        return f"{name}[{find_label_index(self.labels, label)}"

    def _evaluate_node(self, node: ast.expr, values: FitValues) -> Any:
        """Return a number or a vector. Unknowns are long doubles, to limit cancellation error."""
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id="pi"):
                return np.float64(np.pi)
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self._evaluate_node(operand, values))
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](
                    self._evaluate_node(left, values), self._evaluate_node(right, values)
                )
            case ast.Tuple(elts=entries) | ast.List(elts=entries):
                return np.hstack([self._evaluate_node(entry, values) for entry in entries])
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return FUNCTIONS[name](*(self._evaluate_node(argument, values) for argument in arguments))
        return np.asarray(self._evaluate_subscript(node, values), dtype=np.longdouble)

    def _evaluate_subscript(self, node: Any, values: FitValues) -> np.ndarray | float:
        """Return the value of a subscript, such as ``beta[1, 0]``, ``beta[1][0]`` or ``cdf[2, 0.5]``."""
        subscripts: list[Any] = []
        while isinstance(node, ast.Subscript):
            inner = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
            subscripts = [*inner, *subscripts]
            node = node.value
        label, *others = subscripts
        k = label.value
        if node.id in ("F", "beta"):
            return np.asarray(values.beta[k, self._parse_term_index(others[0])] if others else values.beta[k])
        if node.id == "median":
            return values.quantity("quantile", k, 0.5)
        argument = float(np.ravel(self._evaluate_node(others[0], values))[0]) if others else None
        return values.quantity(node.id, k, argument)

    def _parse_term_index(self, node: ast.expr) -> int:
        """Return the index of a basis term, from its number or its name."""
        literal = node.value if isinstance(node, ast.Constant) else None
        if isinstance(literal, int):
            return literal
        name = literal if isinstance(literal, str) else ast.unparse(node)
        spellings = ["".join(_normalize_operators(term).split()) for term in [name, *self.terms]]
        return spellings[1:].index(spellings[0])


def _normalize_operators(text: str) -> str:
    """Return `text` with Python's operators in place of their typographic aliases."""
    for alias, spelling in OPERATOR_ALIASES.items():
        text = text.replace(alias, spelling)
    return re.sub(r"[<>!=]?=", lambda match: "==" if match[0] == "=" else match[0], text)
