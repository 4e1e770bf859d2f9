"""A user's cvxpy expression or constraint, restated on one variable that contains the stacked beta.

An expression is defined by its numeric value. cvxpy also has gradients, which are wrong where an atom
broadcasts, and a conic form, which rounds exponents. So the rows of an affine expression are read from its
values, and an expression is rejected if the solver would see another function than the values show.
"""

import re

import cvxpy as cp
import numpy as np

from drmcvx.language.linear import ConstraintRows
from drmcvx.language.parameters import Parameters
from drmcvx.language.quantities import Quantity
from drmcvx.language.relation_parser import MAX_NAME_LENGTH
from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.formatting import truncate_text

PROBE_MAGNITUDE = 2.0**200
"""An affine function is evaluated at this magnitude, so that its constant causes no cancellation error."""

COPY_TOLERANCE = 1e-12
"""A correct copy of an expression differs from it by roundoff at most."""

CONIC_TOLERANCE = 1e-3
"""Rounded exponents and the solver's tolerance explain a smaller relative difference in the conic form."""


type Node = cp.Expression | cp.Constraint


def substitute(node: Node, replacements: dict[int, cp.Expression]) -> Node:
    """Return a copy of `node` with ``replacements[id(part)]`` for each such part. No variable may be left."""
    if id(node) in replacements:
        return replacements[id(node)]
    if isinstance(node, cp.Parameter):
        if node.value is None:
            raise DRMError(f"The cvxpy parameter {node.name()} has no value.", remedy="Set one first.")
        return cp.Constant(np.array(node.value))  # A copy, so that later changes do not affect a fit.
    if isinstance(node, cp.Variable):
        raise DRMError(
            f"The constraint uses a cvxpy variable ({node.name()}) that is not this model's.",
            remedy="Write it in model.beta alone, or add it to model.problem() and solve that yourself.",
        )
    if not node.args:
        return node
    copy = node.copy([substitute(part, replacements) for part in node.args])
    has_lost_keepdims = isinstance(node, cp.Expression) and copy.shape != node.shape  # As norm1's copy does.
    return cp.reshape(copy, node.shape, order="F") if has_lost_keepdims else copy


def flatten(value: object) -> np.ndarray:
    """Return a number, an array or a sparse matrix as a vector, column by column as cvxpy orders entries."""
    dense = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    return np.ravel(dense, order="F")


def evaluate(node: cp.Expression, node_values: dict[int, np.ndarray]) -> np.ndarray:
    """Return the value of `node`, given ``node_values[id(part)]`` for the parts that hold its variables.

    No variable's value is set, because the user's variables are shared. Long doubles give a long double, or
    a `TypeError` if an atom would round them.
    """
    if id(node) in node_values:
        return node_values[id(node)]
    if not node.args:
        return node.value
    parts = [evaluate(part, node_values) for part in node.args]
    value = node.numeric(parts)
    has_long_double = any(np.asarray(part).dtype.type is np.longdouble for part in parts)
    if has_long_double and np.asarray(value).dtype.type is not np.longdouble:
        raise TypeError(f"{type(node).__name__} does not keep long doubles.")
    # Some atoms, such as upper_tri, give a value that does not have their declared shape.
    return value if np.shape(value) == node.shape else np.reshape(value, node.shape, order="F")


def try_solve(problem: cp.Problem) -> bool:
    """Solve a small auxiliary problem, and return whether an optimum was found."""
    for variable in problem.variables():
        variable.value = None  # cvxpy cannot compile cvar once its variables have values.
    try:
        with suppress_warnings():
            problem.solve(cp.CLARABEL)
    except cp.SolverError:
        return False
    return problem.status == cp.OPTIMAL


class StackedBetaExpression:
    """A cvxpy expression or constraint in ``model.beta``, restated on a variable for the stacked beta.

    If it refers to means or CDF values, they are appended to the list `quantities`, and all the entries of
    that list follow beta in the variable.

    Attributes
    ----------
    beta : cvxpy Variable
        The new variable.
    node : cvxpy expression or constraint
        What the user wrote, in terms of `beta`.
    name : str
        Its printed form, with the user's labels.
    referenced_quantities : list of Quantity
        The quantities that it contains.
    probe_point : ndarray
        A value of `beta` with distinct entries, at which an error is unlikely to cancel.
    """

    def __init__(self, node: Node, parameters: Parameters, quantities: list[Quantity]) -> None:
        variable_ids = set(map(id, node.variables()))
        self.referenced_quantities = [
            quantity for quantity, variable in parameters.quantities.items() if id(variable) in variable_ids
        ]
        quantities += [quantity for quantity in self.referenced_quantities if quantity not in quantities]
        size = parameters.size + len(quantities) if self.referenced_quantities else parameters.size
        self.beta = cp.Variable(size)
        self.probe_point = np.random.default_rng(0).uniform(0.5, 1, size)

        # cvxpy's == makes a constraint, so its objects are looked up by id.
        self._indices: dict[int, slice | int] = {}
        for k, beta_k in enumerate(_get_nonbaseline_betas(parameters)):
            self._indices[id(beta_k)] = slice(k * parameters.d, (k + 1) * parameters.d)
        for quantity in self.referenced_quantities:
            self._indices[id(parameters.get_variable(quantity))] = parameters.size + quantities.index(
                quantity
            )

        self._original = node
        self.node = substitute(node, {key: self.beta[index] for key, index in self._indices.items()})
        self.name = _format_node(node, parameters, self.referenced_quantities)

    def evaluate_at(self, expression: cp.Expression, beta: np.ndarray) -> np.ndarray:
        """Return `expression` at `beta`, as a vector in the precision of `beta`. It is NaN if undefined."""
        with np.errstate(all="ignore"):
            try:
                return flatten(evaluate(expression, {id(self.beta): beta})).astype(beta.dtype)
            except ValueError, TypeError:  # An eigenvalue of a matrix that contains NaN, for example.
                return np.full(expression.size, np.nan)

    def to_rows(self, expression: cp.Expression) -> ConstraintRows:
        """Return the rows for which an affine `expression` equals ``matrix @ beta - rhs``."""
        self.check_consistency(expression, self.probe_point)
        axes = PROBE_MAGNITUDE * np.eye(self.beta.size)
        with np.errstate(all="ignore"):
            changes = [
                self.evaluate_at(expression, axis) - self.evaluate_at(expression, -axis) for axis in axes
            ]
        rhs = -self.evaluate_at(expression, np.zeros(self.beta.size))
        return ConstraintRows(np.column_stack(changes) / (2 * PROBE_MAGNITUDE), rhs, (self.name,) * len(rhs))

    def check_consistency(self, expression: cp.Expression, beta: np.ndarray) -> None:
        """Reject a convex `expression` that cvxpy cannot handle, or evaluates inconsistently at `beta`."""
        if expression.is_complex():
            raise DRMError(f"{self.name} is complex.", remedy="State its real and imaginary parts apart.")
        if any(np.isnan(flatten(constant.value)).any() for constant in expression.constants()):
            raise DRMError(f"{self.name} holds a number that is not finite and real.", remedy="Correct it.")
        remedy = "Write it with other atoms, or give their arguments equal shapes of at most two dimensions."
        try:
            with suppress_warnings(), np.errstate(all="ignore"):
                is_consistent = self._matches_original(beta) and self._matches_conic_form(expression, beta)
        except Exception as error:  # cvxpy fails in many ways on shapes that an atom does not expect.
            raise DRMError(
                f"cvxpy fails on {self.name} ({truncate_text(str(error))}).", remedy=remedy
            ) from error
        if not is_consistent:
            raise DRMError(f"cvxpy gives {self.name} one value and its solver another.", remedy=remedy)

    def _matches_original(self, beta: np.ndarray) -> bool:
        """Return whether what the user wrote and its restatement have the same values at `beta`."""
        variable_values = {key: beta[index] for key, index in self._indices.items()}
        for original_side, substituted_side in zip(
            _get_sides(self._original), _get_sides(self.node), strict=True
        ):
            original = flatten(evaluate(original_side, variable_values))
            copy = flatten(evaluate(substituted_side, {id(self.beta): beta}))
            if not np.allclose(original, copy, rtol=COPY_TOLERANCE, atol=0, equal_nan=True):
                return False
        return True

    def _matches_conic_form(self, expression: cp.Expression, beta: np.ndarray) -> bool:
        """Return whether the solver's least upper bound on `expression` at `beta` is its value there."""
        value = self.evaluate_at(expression, beta)
        if not np.isfinite(value).all():
            return True
        bound = cp.Variable(expression.shape)
        if not try_solve(cp.Problem(cp.Minimize(cp.sum(bound)), [expression <= bound, self.beta == beta])):
            return True  # A solve that fails shows no disagreement.
        difference = np.abs(flatten(bound.value) - value).max()
        return bool(difference <= CONIC_TOLERANCE * (1 + np.abs(value).max()))


def _get_nonbaseline_betas(parameters: Parameters) -> list[cp.Expression]:
    return list(parameters.variables.values())[1:]


def _get_sides(node: Node) -> list[cp.Expression]:
    """Return the arguments of a constraint, or a list that contains just the expression."""
    return [node] if isinstance(node, cp.Expression) else node.args


def _format_node(node: Node, parameters: Parameters, referenced_quantities: list[Quantity]) -> str:
    """Return `node` much as the user wrote it, in ``beta[label]`` rather than in the working variable."""
    # The labels go in last, in place of @0, @1, ..., so that the substitutions below cannot alter them.
    placeholders = {
        id(beta_k): cp.Variable(parameters.d, name=f"beta[@{k}]")
        for k, beta_k in enumerate(_get_nonbaseline_betas(parameters))
    }
    placeholders |= {
        id(variable): variable for variable in map(parameters.get_variable, referenced_quantities)
    }
    text = " ".join(str(substitute(node, placeholders)).split())
    text = re.sub(r"Promote\(([^(),]+), \([\d, ]*\)\)", r"\1", text)  # This is a broadcast scalar.
    text = text.replace("PnormApprox", "norm")
    text = re.sub(r"(?<=beta\[)@(\d+)", lambda match: str(parameters.labels[int(match[1]) + 1]), text)
    return truncate_text(text, MAX_NAME_LENGTH)
