"""Quantities of the populations, such as ``mean[a]`` and ``quantile[a, 0.05]``, as sympy symbols.

This module only defines the symbols, which a hypothesis can use alongside the entries of beta. Their values
and standard errors come from `estimation/populations`.

Three of them compare two populations. `auc` is the area under the ROC curve, `youden` is the largest distance
by which the first CDF lies above the second, and `cutoff` is the x at which it does so.
"""

from collections.abc import Sequence
from typing import NamedTuple

import sympy

from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import make_dual_message
from drmcvx.utils.type_aliases import Label

ESTIMATE = make_dual_message("fit.estimate", "drmcvx estimate")
"""The call that error messages recommend for a function of quantities with no likelihood ratio test."""


class QuantitySignature(NamedTuple):
    """A quantity's subscripts: `label_count` labels, and then a number if `argument` names one."""

    label_count: int
    argument: str = ""


QUANTITY_KINDS = {
    "mean": QuantitySignature(label_count=1),
    "var": QuantitySignature(label_count=1),
    "gini": QuantitySignature(label_count=1),
    "cdf": QuantitySignature(label_count=1, argument="x"),
    "quantile": QuantitySignature(label_count=1, argument="p"),
    "median": QuantitySignature(label_count=1),  # This is short for quantile[label, 0.5].
    "auc": QuantitySignature(label_count=2),
    "youden": QuantitySignature(label_count=2),
    "cutoff": QuantitySignature(label_count=2),
}


def format_usage(kind: str) -> str:
    """Return how a quantity of this kind is written.

    >>> format_usage("quantile"), format_usage("auc")
    ('quantile[label, p]', 'auc[label, label]')
    """
    parts = ["label"] * QUANTITY_KINDS[kind].label_count
    if QUANTITY_KINDS[kind].argument:
        parts.append(QUANTITY_KINDS[kind].argument)
    return f"{kind}[{', '.join(parts)}]"


class Quantity(sympy.Symbol):
    """A sympy symbol that represents a quantity of one or two populations.

    Attributes
    ----------
    kind : str
        One of `QUANTITY_KINDS`, but never "median", which is a "quantile".
    populations : tuple of int
        The indices of the populations, with 0 for the baseline.
    argument : float or None
        The x of a CDF, or the p of a quantile.
    """

    __slots__ = ("argument", "kind", "populations")
    kind: str
    populations: tuple[int, ...]
    argument: float | None

    def __new__(cls, name: str, kind: str, populations: tuple[int, ...], argument: float | None) -> Quantity:
        # Symbol.__new__ returns one cached object for each name. __xnew__ makes a new one.
        symbol: Quantity = sympy.Symbol.__xnew__(cls, name, real=True)
        symbol.kind = kind
        symbol.populations = populations
        symbol.argument = argument
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[object, ...], dict[str, object]]:
        """Return the arguments from which pickle reconstructs the symbol."""
        return (self.name, self.kind, self.populations, self.argument), {}

    def _hashable_content(self) -> tuple[object, ...]:
        """Return what sympy compares to decide equality. The name already holds the kind and the argument."""
        return (*super()._hashable_content(), self.populations)


def make_quantity(
    labels: Sequence[Label], kind: str, populations: Sequence[int], argument: float | None = None
) -> Quantity:
    """Return the symbol for a quantity of the `populations`, which are indices among the `labels`.

    >>> make_quantity(["a", "b"], "quantile", [1], 0.05)
    quantile[b, 0.05]
    >>> make_quantity(["a", "b"], "median", [0])
    quantile[a, 0.5]
    """
    if kind == "median":
        return make_quantity(labels, "quantile", populations, 0.5)
    parts = [str(labels[k]) for k in populations]
    if argument is not None:
        argument = float(argument) + 0.0  # Adding zero turns -0.0 into 0.0.
        parts.append(repr(argument).removesuffix(".0"))
    name = f"{kind}[{', '.join(parts)}]"
    if argument is not None and QUANTITY_KINDS[kind].argument == "p" and not 0 < argument < 1:
        raise DRMError(f"In {name}, the level must lie strictly between 0 and 1.", remedy="Write 5% as 0.05.")
    return Quantity(name, kind, tuple(populations), argument)


def find_quantities(expression: sympy.Basic) -> list[Quantity]:
    """Return the quantities in `expression`, sorted by name."""
    return sorted((symbol for symbol in expression.free_symbols if isinstance(symbol, Quantity)), key=str)
