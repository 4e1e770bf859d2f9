"""The unknowns of a hypothesis on beta: sympy symbols and cvxpy expressions, by label.

There are m + 1 populations and d basis terms. The baseline is population 0, and its beta is zero. The
*stacked beta* is the vector (beta_1, ..., beta_m), of length m * d, and every constraint is stated on it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy

from drmcvx.data.labels import ByLabel
from drmcvx.language import latex
from drmcvx.language.quantities import Quantity
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.type_aliases import Label

if TYPE_CHECKING:
    import cvxpy as cp


def check_parameter_count(population_count: int, d: int) -> None:
    """Reject a model whose theta is too long. Each population but the baseline has an alpha and d betas."""
    parameter_count = (population_count - 1) * (d + 1)
    if parameter_count > limits.PARAMETERS:
        raise DRMError(
            f"{population_count} populations and {d} basis terms make {parameter_count:,} parameters, "
            f"and the limit is {limits.PARAMETERS:,}.",
            remedy="Merge groups or shorten the basis.",
        )


class _BetaSymbol(sympy.Symbol):
    """The symbol for one entry of beta.

    beta is measured from the baseline, so the same name means another number under another baseline. The
    symbol therefore stores its baseline, and a model can reject the symbols of a model with another.
    `subscript` is its label and term in LaTeX, for a notebook.
    """

    __slots__ = ("baseline", "subscript")
    baseline: str
    subscript: str

    def __new__(cls, name: str, baseline: str, subscript: str) -> _BetaSymbol:
        # Symbol.__new__ returns one cached object for each name. __xnew__ makes a new one.
        symbol: _BetaSymbol = sympy.Symbol.__xnew__(cls, name, real=True)
        symbol.baseline = baseline
        symbol.subscript = subscript
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[str, ...], dict[str, object]]:
        """Return the arguments from which pickle reconstructs the symbol."""
        return (self.name, self.baseline, self.subscript), {}

    def _hashable_content(self) -> tuple[object, ...]:
        """Return what sympy compares to decide whether two symbols are equal.

        sympy's cache swaps equal symbols freely, so without the subscript one could show another's term.
        """
        return (*super()._hashable_content(), self.baseline, self.subscript)

    def _latex(self, printer: object) -> str:
        return r"\beta_{" + self.subscript + "}"


class _Symbols(ByLabel[sympy.ImmutableMatrix]):
    """Each population's beta as a sympy vector. A notebook shows them as formulas."""

    def _repr_latex_(self) -> str:
        vectors = (
            rf"\beta_{{{latex.format_upright(label)}}} = {sympy.latex(beta)}" for label, beta in self.items()
        )
        return latex.format_display_math([r",\quad ".join(vectors)])


class Parameters:
    """The unknowns of one model, as sympy symbols and as cvxpy expressions.

    The solver does not work in the user's basis, which may be badly scaled, but in working coordinates. The
    cvxpy variable `theta` is in those, and ``beta_k = transform @ working_beta_k``. So a problem that a user
    extends with constraints on beta stays well conditioned.

    Attributes
    ----------
    labels : tuple
        The labels of the populations, with the baseline first.
    m, d, size : int
        The number of populations after the baseline, the number of basis terms, and their product.
    terms : tuple of str
        The names of the basis terms, which a hypothesis may use in place of their numbers.
    transform : ndarray, shape (d, d)
        The matrix from a population's working beta to its beta.
    quantities : dict
        The cvxpy variable of each mean or CDF value that the user has requested so far.
    """

    def __init__(
        self, labels: Sequence[Label], d: int, transform: np.ndarray | None = None, terms: Sequence[str] = ()
    ) -> None:
        check_parameter_count(len(labels), d)
        self.labels = tuple(labels)
        self.m = len(labels) - 1
        self.d = d
        self.size = self.m * d
        self.terms = tuple(terms)
        self.transform = np.eye(d) if transform is None else transform
        self.quantities: dict[Quantity, cp.Variable] = {}

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle without the cvxpy variables, so that a worker process need not import cvxpy."""
        return Parameters, (self.labels, self.d, self.transform, self.terms)

    @cached_property
    def stacked(self) -> list[sympy.Symbol]:
        """The m * d sympy symbols of the stacked beta."""
        baseline, *others = map(str, self.labels)
        terms = [latex.format_basis_term(term) for term in self.terms] or [str(j) for j in range(self.d)]
        return [
            _BetaSymbol(f"beta[{label}, {j}]", baseline, latex.format_upright(label) + r",\," + term)
            for label in others
            for j, term in enumerate(terms)
        ]

    def find_symbol(self, symbol: sympy.Basic) -> sympy.Symbol | None:
        """Return this model's symbol for the same entry of beta as `symbol`, or None if it has none.

        So one sympy hypothesis serves all the models and designs that share its labels and its baseline. A
        `Quantity` is returned as it is: only the package creates one, from the model's own labels.
        """
        if isinstance(symbol, Quantity):
            return symbol
        if isinstance(symbol, _BetaSymbol) and symbol.baseline == str(self.labels[0]):
            return next((candidate for candidate in self.stacked if candidate.name == symbol.name), None)
        return None

    def format_entry_name(self, index: int) -> str:
        """Return the name of an entry of the stacked beta, with its basis term in place of its number."""
        population, term = divmod(index, self.d)
        return f"beta[{self.labels[population + 1]}, {self.terms[term]}]"

    @cached_property
    def symbol_indices(self) -> dict[sympy.Symbol, int]:
        """The index of each symbol in the stacked beta."""
        return {symbol: index for index, symbol in enumerate(self.stacked)}

    def get_beta_symbols(self, k: int) -> list[sympy.Expr]:
        """Return the d symbols of beta_k. For the baseline, k = 0, they are zeros."""
        if k == 0:
            return [sympy.S.Zero] * self.d
        return self.stacked[(k - 1) * self.d : k * self.d]

    @cached_property
    def symbols(self) -> ByLabel[sympy.ImmutableMatrix]:
        """Each population's beta as a sympy vector. It is exposed as ``model.symbols``."""
        return _Symbols(
            self.labels, (sympy.ImmutableMatrix(self.get_beta_symbols(k)) for k in range(self.m + 1))
        )

    @cached_property
    def theta(self) -> cp.Variable:
        """The cvxpy variable, of shape (m, d + 1). Each row is an intercept followed by the working beta."""
        import cvxpy as cp

        return cp.Variable((self.m, self.d + 1), name="theta")

    @cached_property
    def variables(self) -> ByLabel[cp.Expression]:
        """Each population's beta as a cvxpy expression in `theta`. It is exposed as ``model.beta``."""
        import cvxpy as cp

        baseline = cp.Constant(np.zeros(self.d))
        others = [self.transform @ self.theta[k, 1:] for k in range(self.m)]
        return ByLabel(self.labels, [baseline, *others])

    def get_variable(self, quantity: Quantity) -> cp.Variable:
        """Return the cvxpy variable for a mean or a CDF value. It is cached."""
        import cvxpy as cp

        if quantity not in self.quantities:
            self.quantities[quantity] = cp.Variable(name=quantity.name)
        return self.quantities[quantity]
