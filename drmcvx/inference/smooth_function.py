"""The expression that `Fit.estimate` takes: a smooth function f of entries of beta and of quantities."""

from typing import NamedTuple

import numpy as np
import sympy

from drmcvx.language import relation_parser
from drmcvx.language.nonlinear import NonlinearConstraint
from drmcvx.language.parameters import Parameters
from drmcvx.language.quantities import Quantity, find_quantities
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text


class SmoothFunction(NamedTuple):
    """The arguments `symbols`, and f as a `formula` and as a `numeric` function of their values."""

    symbols: list[sympy.Symbol]
    formula: sympy.Expr
    numeric: NonlinearConstraint

    def evaluate(self, arguments: np.ndarray) -> np.ndarray:
        """Return f at `arguments`, whose first axis follows `symbols`. It is NaN where f is undefined."""
        return np.asarray(self.numeric.value(arguments)[0])

    @property
    def is_difference(self) -> bool:
        """Whether f is zero whenever the populations are equal. Only then is 0 the default null."""
        values_if_equal: dict[sympy.Symbol, sympy.Expr] = {}
        for symbol in self.symbols:
            if not isinstance(symbol, Quantity) or symbol.kind == "youden":
                values_if_equal[symbol] = sympy.S.Zero
            elif symbol.kind == "auc":
                values_if_equal[symbol] = sympy.S.Half
            else:  # One symbol for the quantity in every population.
                values_if_equal[symbol] = sympy.Symbol(f"{symbol.kind} {symbol.argument}", positive=True)
        return bool(self.formula.xreplace(values_if_equal).is_zero)


def get_kind(symbol: sympy.Symbol) -> str:
    """Return the kind of a quantity, or "beta" for an entry of beta."""
    return symbol.kind if isinstance(symbol, Quantity) else "beta"


def convert_beta_symbols(expression: sympy.Basic, parameters: Parameters) -> sympy.Basic:
    """Return `expression` with the model's own symbols for beta. Quantities are left as they are."""
    betas = expression.free_symbols - set(find_quantities(expression))
    return expression.xreplace(
        {beta: relation_parser.substitute_model_symbols(beta, parameters) for beta in betas}
    )


def parse_function(expression: object, parameters: Parameters) -> SmoothFunction:
    """Return the function that `expression` states, as text or in sympy."""
    entries = []
    if isinstance(expression, str):
        entries = relation_parser.parse_expression(expression, parameters)
    elif isinstance(expression, sympy.Expr) and not expression.is_Matrix:
        entries = [convert_beta_symbols(expression, parameters)]
    if len(entries) != 1:
        raise DRMError(
            "Give one number to estimate, as text: 'mean[b] - mean[a]', 'auc[a, b]' or 'beta[b, 0]'."
        )
    (formula,) = entries
    symbols = sorted(formula.free_symbols, key=str)
    if not symbols:
        raise DRMError(
            f"{truncate_text(str(expression))!r} is constant.",
            remedy="Check its labels: the baseline's beta is zero.",
        )
    return SmoothFunction(symbols, formula, NonlinearConstraint(entries, [str(expression)], symbols))
