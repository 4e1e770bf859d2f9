"""A hypothesis in one standard form, whichever way it was declared.

A user may declare it as text, sympy relations, cvxpy constraints, a `LinearHypothesis`, or a list that mixes
them. `parse_hypothesis` classifies every constraint by its mathematical form: a linear equality, a linear
inequality, a nonlinear equality, or another convex constraint. The solvers and the tests see only the
resulting `Hypothesis`, so the result does not depend on the input format.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from drmcvx.language import relation_parser
from drmcvx.language.linear import ConstraintRows, LinearHypothesis
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.nonlinear import NonlinearConstraint
from drmcvx.language.parameters import Parameters
from drmcvx.language.quantities import ESTIMATE, Quantity, find_quantities
from drmcvx.language.reference_evaluator.declared import (
    AllEqualConstraint,
    DeclaredConstraint,
    MatrixConstraint,
    SympyConstraint,
)
from drmcvx.language.reference_evaluator.text import TextConstraint
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.messages import make_dual_message
from drmcvx.utils.type_aliases import HypothesisLike

if TYPE_CHECKING:
    from drmcvx.language.convex.constraints import ConvexConstraint

ALL_EQUAL = "all equal"


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Constraints on the stacked beta, (beta_1, ..., beta_m), for the basis as the user wrote it.

    Attributes
    ----------
    text : str
        The hypothesis as text, for display in results.
    equalities : ConstraintRows
        ``matrix @ beta == rhs``, with independent rows.
    inequalities : ConstraintRows
        ``matrix @ beta >= rhs``.
    nonlinear : NonlinearConstraint or None
        ``g(beta) == 0``.
    convex : tuple
        The cvxpy constraints that are not affine.
    joint : MomentConstraints or None
        It is None unless the hypothesis refers to a quantity, such as a mean. Then it holds all the linear
        constraints, on beta and the quantities jointly, while the two fields above hold those on beta alone.
    """

    text: str
    equalities: ConstraintRows
    inequalities: ConstraintRows
    nonlinear: NonlinearConstraint | None = None
    convex: tuple[ConvexConstraint, ...] = ()
    moment_constraints: MomentConstraints | None = None
    _declared: tuple[DeclaredConstraint, ...] = field(default=(), init=False)

    def with_declared_constraints(self, constraints: Sequence[DeclaredConstraint]) -> Hypothesis:
        """Return this hypothesis, with the declared `constraints` from which it was compiled."""
        copy = replace(self)
        object.__setattr__(copy, "_declared", tuple(constraints))  # The dataclass is frozen.
        return copy

    @property
    def declared_constraints(self) -> tuple[DeclaredConstraint, ...]:
        """The constraints as the user declared them, against which every fit is checked.

        A hypothesis derived by `dataclasses.replace` has a different feasible set, and so has none.
        """
        return self._declared

    @property
    def linear_constraints(self) -> MomentConstraints:
        """All the linear constraints, whether or not they name quantities."""
        if self.moment_constraints is not None:
            return self.moment_constraints
        return MomentConstraints((), self.equalities, self.inequalities)

    @property
    def df(self) -> int:
        """The number of equalities, which is the paper's q. The linear ones are independent."""
        nonlinear = 0 if self.nonlinear is None else len(self.nonlinear)
        return len(self.linear_constraints.equalities) + nonlinear

    @property
    def has_inequalities(self) -> bool:
        """Whether there is any inequality, linear or convex."""
        return len(self.linear_constraints.inequalities) > 0 or len(self.convex) > 0

    @property
    def is_affine(self) -> bool:
        """Whether it consists only of linear equalities on beta."""
        return self.nonlinear is None and self.moment_constraints is None and not self.has_inequalities

    @property
    def is_free(self) -> bool:
        """Whether it constrains nothing."""
        return self.is_affine and self.df == 0

    def value(self, beta: np.ndarray) -> np.ndarray:
        """Return g(beta), which is zero where the equalities on beta hold. The linear ones come first."""
        linear = self.equalities.matrix @ beta - self.equalities.rhs
        if self.nonlinear is None:
            return linear
        return np.concatenate([linear, self.nonlinear.value(beta)])

    def jacobian(self, beta: np.ndarray) -> np.ndarray:
        """Return the Jacobian G of `value`, with shape (equalities on beta, m * d)."""
        if self.nonlinear is None:
            return self.equalities.matrix
        return np.vstack([self.equalities.matrix, self.nonlinear.jacobian(beta)])

    def require_restriction(self) -> None:
        """Reject, as the null of a test, a hypothesis that constrains nothing."""
        if self.is_free:
            raise DRMError(
                f"The hypothesis {truncate_text(self.text)!r} holds for every beta, "
                "so there is nothing to test.",
                remedy="Check its labels, remembering that the baseline's beta is zero.",
            )


def make_unrestricted_hypothesis(parameters: Parameters) -> Hypothesis:
    """Return the hypothesis that constrains nothing."""
    return Hypothesis(
        "none", ConstraintRows.make_empty(parameters.size), ConstraintRows.make_empty(parameters.size)
    )


def make_equality_hypothesis(parameters: Parameters, a: int, b: int) -> Hypothesis:
    """Return the hypothesis F_a == F_b, which is beta_a - beta_b == 0. Here `a` and `b` are indices."""
    text = f"F[{parameters.labels[a]}] == F[{parameters.labels[b]}]"
    identity = np.eye(parameters.m + 1)
    contrast = (identity[a] - identity[b])[1:]  # The baseline's beta is zero, and has no columns.
    matrix = np.kron(contrast, np.eye(parameters.d))
    equalities = ConstraintRows(matrix, np.zeros(parameters.d), (text,) * parameters.d)
    return Hypothesis(text, equalities, ConstraintRows.make_empty(parameters.size))


def make_linear_hypothesis(text: str, statement: MomentConstraints) -> Hypothesis:
    """Return the hypothesis that consists of the linear constraints in `statement`."""
    return Hypothesis(
        text,
        equalities=statement.select_beta_rows(statement.equalities),
        inequalities=statement.select_beta_rows(statement.inequalities),
        moment_constraints=statement if statement.referenced_quantities else None,
    )


def parse_hypothesis(declared: HypothesisLike | Hypothesis, parameters: Parameters) -> Hypothesis:
    """Return the standard form of text, sympy, cvxpy constraints, a `LinearHypothesis`, or a list of those.

    None, like the text "all equal", says that all the populations are equal.
    """
    if isinstance(declared, Hypothesis):
        return declared
    if declared is None:
        all_equal = Hypothesis(
            ALL_EQUAL, _make_zero_beta_rows(parameters), ConstraintRows.make_empty(parameters.size)
        )
        return all_equal.with_declared_constraints([AllEqualConstraint()])
    items = list(_flatten(declared))
    builder = _HypothesisBuilder(parameters)
    for item in items:
        builder.add(item)
    return builder.build().with_declared_constraints(
        [_make_declared_constraint(item, parameters) for item in items]
    )


def _make_declared_constraint(item: Any, parameters: Parameters) -> DeclaredConstraint:
    """Return one declared item, untranslated, in a form that can be evaluated on a fit."""
    if isinstance(item, str) and item.strip().lower() == ALL_EQUAL:
        return AllEqualConstraint()
    if isinstance(item, str):
        return TextConstraint(item, parameters.labels, parameters.terms)
    if isinstance(item, sympy.Basic | sympy.MatrixBase):
        return SympyConstraint(
            sympy.ImmutableMatrix(item) if item.is_Matrix else item, tuple(map(str, parameters.labels))
        )
    if isinstance(item, LinearHypothesis):
        return MatrixConstraint(item.A.copy(), item.c.copy())
    from drmcvx.language.reference_evaluator.constraints import (
        CvxpyConstraint,  # This imports cvxpy, which is slow.
    )

    return CvxpyConstraint(item, list(parameters.variables.values()), parameters.quantities)


def parse_beta_hypothesis(declared: HypothesisLike | Hypothesis, parameters: Parameters) -> Hypothesis:
    """Parse a hypothesis as `parse_hypothesis` does, for a caller that supports constraints on beta only."""
    hypothesis = parse_hypothesis(declared, parameters)
    if hypothesis.moment_constraints is not None:
        supported_calls = make_dual_message(
            "a model's test, fit, profile_interval and problem", "drmcvx test, fit and interval"
        )
        first = hypothesis.moment_constraints.referenced_quantities[0]
        raise DRMError(
            f"The hypothesis names {first}. Only " + supported_calls + " take means, CDFs and quantiles.",
            remedy="Here, state it in F or beta.",
        )
    return hypothesis


def _make_zero_beta_rows(parameters: Parameters) -> ConstraintRows:
    """Return the equalities which say that every population equals the baseline."""
    size = parameters.size
    return ConstraintRows(np.eye(size), np.zeros(size), (ALL_EQUAL,) * size)


def _flatten(declared: object) -> Iterator[object]:
    """Yield the items of nested lists and tuples, or `declared` itself if it is neither."""
    if isinstance(declared, list | tuple):
        for item in declared:
            yield from _flatten(item)
    else:
        yield declared


class _HypothesisBuilder:
    """Collects the constraints of one hypothesis by type.

    A linear row has a column for each entry of beta, and one for each of the `quantities` seen so far.
    Earlier rows may therefore have fewer columns than later ones, and `build` pads them all.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.names: list[str] = []
        self.quantities: list[Quantity] = []
        self.equalities: list[ConstraintRows] = []
        self.inequalities: list[ConstraintRows] = []
        self.nonlinear: dict[sympy.Expr, str] = {}  # Each g of an equation g == 0, with its name.
        self.convex: list[ConvexConstraint] = []

    def add(self, item: object) -> None:
        """Add the constraints that one declared item states."""
        if isinstance(item, str) and item.strip().lower() == ALL_EQUAL:
            self.names.append(ALL_EQUAL)
            self.equalities.append(_make_zero_beta_rows(self.parameters))
        elif isinstance(item, str):
            for relation in relation_parser.parse_relations(item, self.parameters):
                self._add_relation(relation)
        elif isinstance(item, sympy.Basic | sympy.MatrixBase):
            for relation in relation_parser.convert_sympy_relation(item, self.parameters):
                self._add_relation(relation)
        elif isinstance(item, LinearHypothesis):
            self._add_matrix(item)
        else:
            self._add_cvxpy(item)

    def _add_relation(self, relation: relation_parser.Relation) -> None:
        self.names.append(relation.name)
        referenced_quantities = find_quantities(relation.expression)
        self.quantities += [quantity for quantity in referenced_quantities if quantity not in self.quantities]

        row = extract_linear_row(relation.expression, relation.name, self.parameters, self.quantities)
        if row is not None and relation.equality:
            self.equalities.append(row)
        elif row is not None:
            self.inequalities.append(row)
        elif referenced_quantities:
            raise DRMError(
                f"{truncate_text(relation.name)!r} is not linear in {referenced_quantities[0]}.",
                remedy="Multiply it out, as in mean[b] == 1.2 * mean[a], or use " + ESTIMATE + ".",
            )
        elif not relation.equality:
            raise DRMError(
                f"{truncate_text(relation.name)!r} is a nonlinear inequality.",
                remedy="If its set is convex, state it as a cvxpy constraint on model.beta.",
            )
        elif -relation.expression not in self.nonlinear:  # g == 0 and -g == 0 are one equation.
            self.nonlinear[relation.expression] = relation.name

    def _add_matrix(self, item: LinearHypothesis) -> None:
        parameters = self.parameters
        rows, columns = item.A.shape
        if columns != parameters.size:
            raise DRMError(
                f"A has {columns} columns, but the stacked beta has {parameters.size} entries: "
                f"{parameters.d} terms for each of the {parameters.m} populations after the baseline."
            )
        self.names.append("A @ beta == c" if rows == 1 else f"A @ beta == c ({rows} rows)")
        self.equalities.append(ConstraintRows(item.A, item.c, tuple(f"row {i} of A" for i in range(rows))))

    def _add_cvxpy(self, item: object) -> None:
        """Add a cvxpy constraint, and those that its atoms' domains imply, such as x >= 0 for log(x)."""
        _check_is_cvxpy_constraint(item)
        from drmcvx.language.convex.constraints import ConvexConstraint  # This imports cvxpy, which is slow.

        converted = ConvexConstraint(item, self.parameters, self.quantities)
        implied = [ConvexConstraint(part, self.parameters, self.quantities) for part in converted.implied]
        self.names.append(converted.name)
        for constraint in [converted, *implied]:
            if not constraint.residual.is_affine():
                self.convex.append(constraint)
            elif constraint.equality:
                self.equalities.append(constraint.to_rows(constraint.residual))
            else:  # The constraint is residual <= 0, and inequality rows are >=.
                self.inequalities.append(constraint.to_rows(-constraint.residual))

    def build(self) -> Hypothesis:
        """Return the hypothesis, after checking that its constraints are consistent and supported."""
        column_count = self.parameters.size + len(self.quantities)
        equalities = _stack_rows(self.equalities, column_count)
        inequalities = _stack_rows(self.inequalities, column_count)
        statement = MomentConstraints.from_rows(self.quantities, equalities, inequalities)
        statement.check_kinds()
        if statement.referenced_quantities and (self.nonlinear or self.convex):
            raise DRMError(
                "A hypothesis on means, CDFs or quantiles can be combined with linear constraints only.",
                remedy="Leave out the others.",
            )
        nonlinear = None
        if self.nonlinear:
            nonlinear = NonlinearConstraint(
                list(self.nonlinear), list(self.nonlinear.values()), self.parameters.stacked
            )
        text = "; ".join(dict.fromkeys(self.names)) or "none"
        return replace(
            make_linear_hypothesis(text, statement), nonlinear=nonlinear, convex=tuple(self.convex)
        )


def _check_is_cvxpy_constraint(item: object) -> None:
    """Raise if `item` is not a cvxpy constraint, with specific messages for two common mistakes."""
    if isinstance(item, bool | np.bool_):
        raise DRMError(
            f"The hypothesis is the Python value {item}: == between sympy objects compares them at once.",
            remedy="Write sympy.Eq(left, right).",
        )
    if isinstance(item, np.ndarray) and item.dtype == bool:
        raise DRMError(
            "The hypothesis compares numbers, such as those in fit.beta or design.beta.",
            remedy="Write constraints in model.beta or design.variables, or as text.",
        )
    import cvxpy as cp

    if not isinstance(item, cp.Constraint):
        raise DRMError(
            "A hypothesis is text, cvxpy constraints on model.beta, sympy relations in model.symbols or a "
            f"LinearHypothesis, not {type(item).__name__}."
        )


def _stack_rows(parts: list[ConstraintRows], column_count: int) -> ConstraintRows:
    """Stack `parts` into one set of rows with `column_count` columns. Raise if any entry is not finite."""
    parts = [ConstraintRows.make_empty(column_count), *parts]  # NumPy cannot stack an empty list.
    matrix = np.vstack([part.pad_columns(column_count).matrix for part in parts])
    rhs = np.concatenate([part.rhs for part in parts])
    names = tuple(name for part in parts for name in part.names)
    is_finite = np.isfinite(matrix).all(axis=1) & np.isfinite(rhs)
    if not is_finite.all():
        name = names[np.flatnonzero(~is_finite)[0]]
        raise DRMError(
            f"The constraint {truncate_text(name)!r} holds a number that is not finite and real.",
            remedy="Correct it.",
        )
    return ConstraintRows(matrix, rhs, names)


def extract_linear_row(
    expression: sympy.Expr, name: str, parameters: Parameters, quantities: Sequence[Quantity] = ()
) -> ConstraintRows | None:
    """Return the row with ``expression = matrix @ (beta, quantities) - rhs``, or None if it is not linear."""
    columns = parameters.symbol_indices | {
        quantity: parameters.size + j for j, quantity in enumerate(quantities)
    }
    with np.errstate(all="ignore"):  # The caller reports a number that is not finite.
        form = _extract_affine_form(expression, columns, column_count=parameters.size + len(quantities))
    if form is None:
        return None
    coefficients = form[:CONSTANT_INDEX]
    constant = form[CONSTANT_INDEX]
    return ConstraintRows(coefficients[None, :], np.array([-constant]), (name,))


CONSTANT_INDEX = -1
"""An affine form is an array of the coefficients of the unknowns, with the constant term at this index."""


def _extract_affine_form(
    node: sympy.Expr, columns: dict[sympy.Symbol, int], column_count: int
) -> np.ndarray | None:
    """Return the affine form of `node`, or None if it has none. `columns` gives each unknown's index.

    A constant and an unknown are affine. So is a sum of affine terms, and a product of constants with one
    affine factor. Nothing is expanded, since expansion can be very slow.
    """
    form = np.zeros(column_count + 1)
    if not node.free_symbols:
        value = complex(node) if node.is_finite else complex("nan")
        form[CONSTANT_INDEX] = value.real if value.imag == 0 else np.nan
        return form
    if node in columns:
        form[columns[node]] = 1.0
        return form

    nonconstant_arguments = [argument for argument in node.args if argument.free_symbols]
    if not (node.is_Add or (node.is_Mul and len(nonconstant_arguments) == 1)):
        return None
    parts = []
    for argument in node.args:
        part = _extract_affine_form(argument, columns, column_count)
        if part is None:
            return None
        parts.append(part)
    if node.is_Add:
        return np.sum(parts, axis=0)
    product = np.ones(column_count + 1)
    for argument, part in zip(node.args, parts, strict=True):
        product *= part if argument.free_symbols else part[CONSTANT_INDEX]
    return product
