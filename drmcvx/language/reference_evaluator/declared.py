"""Declared constraints: the items of a hypothesis as the user wrote them, which evaluate their own two sides.

The solver sees a hypothesis only after compilation. A declared constraint is evaluated without it, so
estimation/feasibility.py can check that a fit is feasible for what the user wrote.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import sympy


class FitValues(Protocol):
    """The values that a hypothesis refers to. `beta` has a row for each population, the baseline's first."""

    @property
    def beta(self) -> np.ndarray: ...

    def quantity(self, kind: str, k: int, argument: float | None) -> float:
        """Return the "mean", a value of the "cdf", or a "quantile" of the population at index k.

        The `argument` is the point at which the cdf is evaluated, or the level of the quantile.
        """


class ConstraintSides(NamedTuple):
    """The values in ``left == right`` or, if not an `equality`, ``left >= right``. They broadcast."""

    left: np.ndarray | float
    right: np.ndarray | float
    equality: bool


class DeclaredConstraint(Protocol):
    """One item of a hypothesis. The number and shapes of its sides do not depend on the values."""

    def evaluate_sides(self, values: FitValues) -> Iterator[ConstraintSides]: ...


@dataclass(frozen=True)
class AllEqualConstraint:
    """Every population has the baseline's beta."""

    def evaluate_sides(self, values: FitValues) -> Iterator[ConstraintSides]:
        yield ConstraintSides(values.beta[1:], values.beta[0], equality=True)


@dataclass(frozen=True, eq=False)
class MatrixConstraint:
    """``A @ beta == c``, for the stacked beta: the rows after the baseline's, concatenated."""

    A: np.ndarray
    c: np.ndarray

    def evaluate_sides(self, values: FitValues) -> Iterator[ConstraintSides]:
        yield ConstraintSides(self.A @ values.beta[1:].ravel(), self.c, equality=True)


@dataclass(frozen=True, eq=False)
class SympyConstraint:
    """A sympy relation, a conjunction of them, or an expression that is constrained to zero.

    Each symbol is named "beta[label, term]", where the term is an index in the basis. `labels` holds the
    populations' labels in order, as the text that those names use.
    """

    expression: sympy.Basic
    labels: tuple[str, ...]

    def evaluate_sides(self, values: FitValues) -> Iterator[ConstraintSides]:
        substitutions = {}
        for symbol in self.expression.free_symbols:
            subscript = symbol.name.removeprefix("beta[").removesuffix("]")
            label, _, term = subscript.rpartition(", ")  # The label may have a comma of its own.
            substitutions[symbol] = sympy.Float(values.beta[self.labels.index(label), int(term)])

        relations = self.expression.args if isinstance(self.expression, sympy.And) else [self.expression]
        for relation in relations:
            if relation is sympy.true:
                continue
            if not isinstance(relation, sympy.Rel):
                yield ConstraintSides(_evaluate(relation, substitutions), 0.0, equality=True)
                continue
            left, right = (_evaluate(side, substitutions) for side in relation.args)
            if relation.rel_op in ("<", "<="):
                yield ConstraintSides(right, left, equality=False)
            else:
                yield ConstraintSides(left, right, equality=relation.rel_op == "==")


def _evaluate(expression: sympy.Basic, substitutions: dict[sympy.Symbol, sympy.Float]) -> np.ndarray:
    """Return the entries of an expression or a matrix at these `substitutions`, with NaN where not real."""
    entries = []
    for entry in expression if expression.is_Matrix else [expression]:
        try:
            entries.append(float(entry.xreplace(substitutions)))
        except TypeError, ValueError, ArithmeticError:
            entries.append(math.nan)
    return np.array(entries)
