"""The values of the sides of a cvxpy constraint, from each atom's own NumPy formula.

Nothing here sets a variable or calls a solver: the user's variables are shared, and may contain a solution.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as cones

from drmcvx.language.reference_evaluator.declared import ConstraintSides, FitValues


class CvxpyConstraint:
    """A `constraint` in the expressions `betas`, one for each population, and the variables of `quantities`.

    Each key of `quantities` has a `kind`, `populations` and an `argument`.
    """

    def __init__(
        self, constraint: cp.Constraint, betas: Sequence[cp.Expression], quantities: Mapping[Any, cp.Variable]
    ) -> None:
        self._constraint = constraint
        self._betas = betas
        variable_ids = {variable.id for variable in constraint.variables()}
        self._quantities = {
            quantity: variable for quantity, variable in quantities.items() if variable.id in variable_ids
        }
        # The user may give a parameter another value later.
        self._parameters = [
            (parameter, _to_dense(parameter.value).copy()) for parameter in constraint.parameters()
        ]

    @cached_property
    def _domain(self) -> list[cp.Constraint]:
        """The atoms' domain constraints, such as x >= 0 for sqrt(x). As in cvxpy, only convex ones count."""
        parts = [part for side in self._constraint.args for part in side.domain]
        return [part for part in parts if part.variables() and part.is_dcp()]

    def evaluate_sides(self, values: FitValues) -> Iterator[ConstraintSides]:
        node_values = {id(beta): value for beta, value in zip(self._betas, values.beta, strict=True)}
        node_values |= {id(parameter): value for parameter, value in self._parameters}
        for quantity, variable in self._quantities.items():
            node_values[id(variable)] = np.array(
                values.quantity(quantity.kind, quantity.populations[0], quantity.argument)
            )

        domain = [_evaluate_constraint(part, node_values) for part in self._domain]
        yield from domain
        sides = _evaluate_constraint(self._constraint, node_values)
        if any(np.any(boundary.left < boundary.right) for boundary in domain if not boundary.equality):
            # Roundoff may put a correct solution just outside the domain, where the atoms are undefined. The
            # domain constraints then determine feasibility.
            is_finite = np.isfinite(sides.left - sides.right)
            sides = ConstraintSides(
                np.where(is_finite, sides.left, 0.0), np.where(is_finite, sides.right, 0.0), sides.equality
            )
        yield sides


def _to_dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _evaluate_node(node: cp.Expression, node_values: dict[int, np.ndarray]) -> np.ndarray:
    if id(node) in node_values:
        return node_values[id(node)]
    if not node.args:
        return _to_dense(node.value)
    try:
        value = _to_dense(node.numeric([_evaluate_node(argument, node_values) for argument in node.args]))
    except ValueError:  # Such as an eigenvalue of NaN.
        return np.full(node.shape, np.nan)
    return value.reshape(node.shape, order="F")


def _evaluate_constraint(constraint: cp.Constraint, node_values: dict[int, np.ndarray]) -> ConstraintSides:
    """Return the two sides of the relation that defines each kind of constraint."""
    first, *others = (_evaluate_node(side, node_values) for side in constraint.args)
    match constraint:
        case cones.Equality() | cones.Zero():
            return ConstraintSides(first, others[0] if others else 0.0, equality=True)
        case cones.Inequality() | cones.NonPos():
            return ConstraintSides(others[0] if others else 0.0, first, equality=False)
        case cones.NonNeg():
            return ConstraintSides(first, 0.0, equality=False)
        case cones.PSD():
            eigenvalues = np.linalg.eigvalsh(first + np.swapaxes(first, -1, -2))
            return ConstraintSides(eigenvalues[..., 0], 0.0, equality=False)
        case cones.SOC():
            axis = constraint.axis if others[0].ndim > 1 else None
            return ConstraintSides(first, np.asarray(np.linalg.norm(others[0], axis=axis)), equality=False)
    return _evaluate_cone(constraint, [first, *others], node_values)


def _evaluate_cone(
    cone: cp.Constraint, parts: list[np.ndarray], node_values: dict[int, np.ndarray]
) -> ConstraintSides:
    """Return the sides for an exponential or a power cone, stacked on those for the signs that it implies."""
    if isinstance(cone, cones.ExpCone):  # y exp(x / y) <= z, in a form that has a limit at y = 0.
        x, y, z = (part.ravel() for part in parts)
        bases = np.array([y, z])
        y, z = np.maximum(bases, np.finfo(float).tiny)
        left = y * (np.log(z) - np.log(y))
        right = x
    else:  # The product of bases ** powers is at least |z|.
        powers = _evaluate_node(cone.alpha, node_values)
        if isinstance(cone, cones.PowCone3D):
            bases = np.array([parts[0].ravel(), parts[1].ravel()])
            powers = np.array([powers.ravel(), 1 - powers.ravel()])
        else:
            bases, powers = (np.moveaxis(array, cone.axis, 0) for array in (parts[0], powers))
            bases = bases.reshape(len(bases), -1)
            powers = powers.reshape(bases.shape)
        left = np.prod(np.maximum(bases, 0.0) ** powers, axis=0)
        right = np.abs(parts[2 if isinstance(cone, cones.PowCone3D) else 1]).ravel()
    return ConstraintSides(np.append(left, bases), np.append(right, np.zeros(bases.size)), equality=False)
