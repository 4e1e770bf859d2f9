"""One iteration of sequential linearization, in the user's own beta, for inspection and for solving by hand.

This is the unmodified method. linearization.py runs the same iterations in working coordinates, with
safeguards.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy

from drmcvx.language import latex
from drmcvx.language.formulas import build_equation_matrix
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.utils.exceptions import DRMError

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """The null g(beta) = 0, replaced by its linearization g(b) + J(b) (beta - b) = 0 at a point b.

    `DRM.linearize` makes it.

    Attributes
    ----------
    equations : sympy matrix, shape (equations, 1)
        The function g. Any linear equalities come first.
    jacobian : sympy matrix, shape (equations, m * d)
        Its Jacobian J, with a column for each of the `symbols`.
    symbols : tuple of sympy symbols
        The entries of the stacked beta, which leaves out the baseline.
    at : ndarray, shape (m * d,)
        The point b.
    problem : cvxpy.Problem
        The DEL's maximum under the linearized null. After a solve, ``model.beta[label].value`` is its
        solution.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> model = DRM([[1, 2, 4, 7], [3, 5, 6, 9], [2, 3, 8, 8]], basis="x")
    >>> model.linearize("beta[1] * beta[2] == 1", at=[2, 3])
    g(beta) = [[beta[1, 0]*beta[2, 0] - 1]]
    J(beta) = [[beta[2, 0], beta[1, 0]]]
    At b = [2. 3.]:
    g(b) = [5.]
    J(b) = [[3. 2.]]
    """

    equations: sympy.ImmutableMatrix
    jacobian: sympy.ImmutableMatrix
    symbols: tuple[sympy.Symbol, ...]
    at: np.ndarray
    _model: Model = field(kw_only=True)
    _null: Hypothesis = field(kw_only=True)

    @cached_property
    def problem(self) -> cp.Problem:
        import cvxpy as cp

        from drmcvx.likelihood.formulation import as_named_constant
        from drmcvx.solving.conic.engine import build_full_problem

        model = self._model
        null = self._null
        theta = model.parameters.theta
        inequality_part = replace(null, equalities=null.equalities[[]], nonlinear=None)
        base_problem = build_full_problem(
            model.likelihood, theta, model.region(inequality_part), inequality_part
        )

        beta = cp.vec(theta[:, 1:] @ as_named_constant("T", model.coordinates.transform).T, order="C")
        g = as_named_constant("g", null.value(self.at))
        J = as_named_constant("J", null.jacobian(self.at))
        b = as_named_constant("b", self.at)
        return cp.Problem(base_problem.objective, [g + J @ (beta - b) == 0, *base_problem.constraints])

    def __repr__(self) -> str:
        lines = [
            f"g(beta) = {self.equations.tolist()}",
            f"J(beta) = {self.jacobian.tolist()}",
            f"At b = {self.at}:",
            f"g(b) = {self._null.value(self.at)}",
            f"J(b) = {self._null.jacobian(self.at)}",
        ]
        return "\n".join(lines)

    def _repr_latex_(self) -> str:
        value = _round_for_display(self._null.value(self.at))
        jacobian = _round_for_display(self._null.jacobian(self.at))
        step = sympy.latex(sympy.Matrix(self.symbols) - _round_for_display(self.at), order="old")
        return latex.format_display_math(
            [
                r"g(\beta) = " + sympy.latex(self.equations),
                r"J(\beta) = " + sympy.latex(self.jacobian),
                rf"g(b) + J(b)\,(\beta - b) = {sympy.latex(value)} + {sympy.latex(jacobian)} {step} = 0",
            ]
        )


def linearize(model: Model, null: Hypothesis, at: object) -> Linearization:
    """Return the linearization of `null` at the stacked beta `at`."""
    if null.moment_constraints is not None or not null.df:
        raise DRMError(
            "Only equations in beta can be linearized, and this null has "
            + ("none." if null.moment_constraints is None else "means, CDFs or quantiles."),
            remedy="It is convex as it stands: model.problem gives its cvxpy problem.",
        )
    parameters = model.parameters
    point = _validate_stacked_beta(at, parameters.size)
    if not (np.isfinite(null.value(point)).all() and np.isfinite(null.jacobian(point)).all()):
        raise DRMError(
            "The null, or its Jacobian, is not defined at the point where it is to be linearized.",
            remedy="Give another point as `at`.",
        )
    equations = build_equation_matrix(null, parameters)
    jacobian = equations.jacobian(parameters.stacked)
    return Linearization(equations, jacobian, tuple(parameters.stacked), point, _model=model, _null=null)


def _validate_stacked_beta(at: object, size: int) -> np.ndarray:
    """Return a copy of `at` as a vector, or raise unless it has `size` finite numbers."""
    expected = f"`at` must be a Fit, or the stacked beta: {size} numbers, without the baseline's zeros."
    try:
        point = np.array(at, dtype=float).ravel()
    except TypeError, ValueError:
        raise DRMError(expected) from None
    if len(point) != size:
        raise DRMError(f"{expected} It has {len(point)}.")
    if not np.isfinite(point).all():
        raise DRMError(
            "The point to linearize at is not finite, as happens when samples are separated.",
            remedy="Give finite numbers as `at`.",
        )
    return point


def _round_for_display(numbers: np.ndarray) -> sympy.Matrix:
    """Return `numbers` as a sympy matrix that shows four digits."""
    return sympy.Matrix(numbers).applyfunc(lambda number: sympy.Float(number, 4) if number else sympy.S.Zero)
