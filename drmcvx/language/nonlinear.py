"""Nonlinear equations g(beta) = 0, as NumPy functions for g and for its Jacobian.

sympy differentiates each equation once, when the hypothesis is parsed.
"""

from collections.abc import Sequence

import numpy as np
import sympy

from drmcvx.language.numeric import compile_expression
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError


class NonlinearConstraint:
    """The function g, from the stacked beta to one value for each equation.

    Attributes
    ----------
    expressions : tuple of sympy expressions
        The entries of g.
    names : tuple of str
        Each equation as the user wrote it.
    symbols : tuple of sympy symbols
        The m * d entries of the stacked beta, in order.
    columns : list of int
        The indices of those entries of beta that appear in some equation.
    symbolic_jacobian : sympy matrix, shape (equations, m * d)
        The Jacobian of g, which `jacobian` evaluates.
    """

    def __init__(
        self, expressions: Sequence[sympy.Expr], names: Sequence[str], symbols: Sequence[sympy.Symbol]
    ) -> None:
        _check_size(expressions)
        self.expressions = tuple(expressions)
        self.names = tuple(names)
        self.symbols = tuple(symbols)

        symbol_indices = {symbol: index for index, symbol in enumerate(symbols)}
        self._functions = [compile_expression(expression, symbol_indices) for expression in expressions]
        derivatives = {
            (row, symbol_indices[symbol]): expression.diff(symbol)
            for row, expression in enumerate(expressions)
            for symbol in expression.free_symbols
        }
        self.columns = sorted({column for _, column in derivatives})
        self.symbolic_jacobian = sympy.ImmutableSparseMatrix(len(expressions), len(symbols), derivatives)
        self._derivatives = {
            index: compile_expression(derivative, symbol_indices)
            for index, derivative in self.symbolic_jacobian.todok().items()
        }

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the expressions, since the closures that evaluate them cannot be pickled."""
        return NonlinearConstraint, (self.expressions, self.names, self.symbols)

    def __len__(self) -> int:
        return len(self.expressions)

    def value(self, beta: np.ndarray) -> np.ndarray:
        """Return g(beta), with shape (equations,). An entry is NaN where its equation is undefined."""
        with np.errstate(all="ignore"):
            return np.array([function(beta) for function in self._functions], dtype=float)

    def jacobian(self, beta: np.ndarray) -> np.ndarray:
        """Return the Jacobian G of g, with shape (equations, m * d).

        For many points at once, `beta` has shape (m * d, points) and G has shape (points, equations, m * d).
        """
        batch_shape = np.shape(beta)[1:]
        jacobian = np.zeros((*batch_shape, len(self), len(self.symbols)))
        with np.errstate(all="ignore"):
            for (row, column), derivative in self._derivatives.items():
                jacobian[..., row, column] = derivative(beta)
        return jacobian


def _check_size(expressions: Sequence[sympy.Expr]) -> None:
    """Reject equations that are too slow to differentiate: each tree is traversed once for each symbol."""
    size = 0
    for expression in expressions:
        nodes = list(sympy.preorder_traversal(expression))
        size += len(nodes) * len(expression.free_symbols)
    if size > limits.NONLINEAR_SIZE:
        raise DRMError(
            f"The nonlinear equations have size {size:,} (terms times parameters), and the limit is "
            f"{limits.NONLINEAR_SIZE:,}.",
            remedy="Simplify them.",
        )
