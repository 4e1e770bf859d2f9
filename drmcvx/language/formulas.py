"""A hypothesis as sympy formulas, for display. They are built from the form that the solver receives."""

from collections.abc import Sequence

import sympy

from drmcvx.language import latex
from drmcvx.language.hypothesis import ALL_EQUAL, Hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.parameters import Parameters


def build_equation_matrix(hypothesis: Hypothesis, parameters: Parameters) -> sympy.ImmutableMatrix:
    """Return g, the column that is zero where the equalities on beta hold. The linear ones come first."""
    linear = [left - right for left, right in _build_row_sides(hypothesis.equalities, parameters.stacked)]
    nonlinear = () if hypothesis.nonlinear is None else hypothesis.nonlinear.expressions
    return sympy.ImmutableMatrix([*linear, *nonlinear])


class HypothesisText(str):
    """A hypothesis as the user wrote it. It is a plain string, which a notebook displays as formulas."""

    hypothesis: Hypothesis
    parameters: Parameters

    def __new__(cls, hypothesis: Hypothesis, parameters: Parameters) -> HypothesisText:
        text = super().__new__(cls, hypothesis.text)
        text.hypothesis = hypothesis
        text.parameters = parameters
        return text

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle and copy the string only."""
        return str, (self.hypothesis.text,)

    def _repr_latex_(self) -> str:
        return latex.format_display_math(_format_constraints(self.hypothesis, self.parameters))


def _format_constraints(hypothesis: Hypothesis, parameters: Parameters) -> list[str]:
    """Return a line of LaTeX for each constraint."""
    if hypothesis.text == ALL_EQUAL:
        return [" = ".join("F_{" + latex.format_upright(label) + "}" for label in parameters.labels)]
    statement = hypothesis.linear_constraints
    unknowns = [*parameters.stacked, *statement.quantities]
    relations = [
        sympy.Eq(*sides, evaluate=False) for sides in _build_row_sides(statement.equalities, unknowns)
    ]
    relations += [
        sympy.Ge(*sides, evaluate=False) for sides in _build_row_sides(statement.inequalities, unknowns)
    ]
    if hypothesis.nonlinear is not None:
        for expression in hypothesis.nonlinear.expressions:
            constant, remainder = expression.as_coeff_Add()
            relations.append(sympy.Eq(remainder, -constant, evaluate=False))

    names = {quantity: latex.format_upright(quantity.name) for quantity in statement.quantities}
    lines = [sympy.latex(relation, symbol_names=names) for relation in relations]
    return lines + [latex.format_upright(constraint.name) for constraint in hypothesis.convex]


def _build_row_sides(
    rows: ConstraintRows, unknowns: Sequence[sympy.Symbol]
) -> list[tuple[sympy.Expr, sympy.Expr]]:
    """Return the left and the right side of each row."""
    sides = []
    for row, constant in zip(rows.matrix, rows.rhs, strict=True):
        terms = (
            _to_sympy_number(factor) * unknown
            for factor, unknown in zip(row, unknowns, strict=True)
            if factor
        )
        sides.append((sympy.Add(*terms), _to_sympy_number(constant)))
    return sides


def _to_sympy_number(value: float) -> sympy.Number:
    """Return `value` for sympy, which would show the float 2 as 2.0, and 1 times x as 1.0 x."""
    if value.is_integer():
        return sympy.Integer(int(value))
    return sympy.Float(value)
