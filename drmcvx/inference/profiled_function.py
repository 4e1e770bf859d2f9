"""Parsing of the function of a profile interval, from text, sympy, cvxpy or coefficients."""

from typing import Any

import numpy as np
import sympy

from drmcvx.inference.smooth_function import convert_beta_symbols
from drmcvx.language import relation_parser
from drmcvx.language.hypothesis import extract_linear_row
from drmcvx.language.linear import ConstraintRows, LinearHypothesis
from drmcvx.language.parameters import Parameters
from drmcvx.language.quantities import Quantity, find_quantities
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import make_dual_message


def parse_linear_function(function: Any, parameters: Parameters) -> tuple[ConstraintRows, list[Quantity]]:
    """Return one row and the quantities, such that the function is ``matrix @ (beta, quantities) - rhs``."""
    if isinstance(function, str | sympy.Expr | sympy.MatrixBase):
        row, quantities = _from_sympy(function, parameters)
    elif hasattr(function, "is_affine"):
        row, quantities = _from_cvxpy(function, parameters)
    else:
        matrix = LinearHypothesis(function).A
        row = ConstraintRows(matrix, np.zeros(len(matrix)), ("c'beta",) * len(matrix))
        quantities = []

    shape = (1, parameters.size + len(quantities))
    if row is None or row.matrix.shape != shape or not np.isfinite(np.append(row.matrix, row.rhs)).all():
        raise DRMError(
            "A profile interval is for one linear function of beta, means and CDF values, such as "
            f"'beta[2, 0] - beta[1, 0]' or its {parameters.size} coefficients on the stacked beta, or for "
            "one quantile or the difference of two.",
            remedy="For other functions, use "
            + make_dual_message("fit.estimate", "the estimate command")
            + ".",
        )
    if not row.matrix.any():
        raise DRMError(
            "That function is constant, as the baseline's beta is zero.", remedy="Name another population."
        )
    return row, quantities


def _from_sympy(function: Any, parameters: Parameters) -> tuple[ConstraintRows | None, list[Quantity]]:
    """Parse text or a sympy object. The row is None unless that is one linear expression."""
    if isinstance(function, str):
        entries = relation_parser.parse_expression(function, parameters)
    else:
        function = convert_beta_symbols(function, parameters)
        entries = list(function) if function.is_Matrix else [function]
    quantities = find_quantities(sympy.Tuple(*entries))
    if len(entries) != 1:
        return None, quantities
    return extract_linear_row(entries[0], str(function), parameters, quantities), quantities


def _from_cvxpy(function: Any, parameters: Parameters) -> tuple[ConstraintRows | None, list[Quantity]]:
    """Parse a cvxpy expression. The row is None unless it is affine."""
    from drmcvx.language.convex.expression import StackedBetaExpression

    quantities: list[Quantity] = []
    restated = StackedBetaExpression(function, parameters, quantities)  # This appends to `quantities`.
    if not function.is_affine():
        return None, quantities
    return restated.to_rows(restated.node), quantities
