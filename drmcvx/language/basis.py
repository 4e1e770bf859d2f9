"""The basis q(x) of the density ratio model, dF_k(x) = exp(alpha_k + beta_k' q(x)) dF_0(x).

A user declares it as text, as the name of a family, as sympy expressions or as a Python function.
`make_basis` turns any of these into a `Basis`, which evaluates the d terms on arrays of observations.
For scalar data, a formula may also use z, the pooled normal score of x (see `normal_scores.py`).
"""

import ast
import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike

from drmcvx.language import expression_parser
from drmcvx.language.callables import BasisFunction
from drmcvx.language.normal_scores import NormalScore
from drmcvx.language.numeric import compile_expression
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.messages import format_option, join_messages
from drmcvx.utils.type_aliases import BasisLike

FAMILIES = {
    "beta": "log(x), log(1 - x)",
    "exponential": "x",
    "gamma": "x, log(x)",
    "lognormal": "log(x), log(x)**2",
    "normal": "x, x**2",
    "pareto": "log(x)",
    "poisson": "x",
}
"""For each exponential family, the basis under which its members obey the model: its sufficient statistic."""

SCORE = sympy.Symbol("z")

_ONLY_PUNCTUATION = re.compile(r"[\s,()\[\]]*")


class Basis:
    """The function q, from observations of shape (n,) or (n, dimension) to an (n, d) array.

    It is made either from sympy `expressions` or from a Python `function`.

    Attributes
    ----------
    terms : tuple of str
        The name of each of the d terms.
    dimension : int
        The number of variables in one observation.
    expressions : tuple of sympy expressions, or None
        The formula of each term. A basis made from a function has none.
    uses_score, only_score : bool
        Whether any formula has z, and whether the formulas have nothing else.
    score : NormalScore or None
        The function z(x). A basis that uses z gets it from the data of its model.
    automatic : bool
        Whether the data chose the terms, and not the user.
    sample_counts : tuple of int
        For the automatic basis, the number of samples in each degree of the test of equality.
    """

    automatic = False
    sample_counts: tuple[int, ...] = ()

    def __init__(
        self,
        terms: Sequence[str],
        dimension: int,
        expressions: Sequence[sympy.Expr] | None = None,
        function: BasisFunction | None = None,
        score: NormalScore | None = None,
    ) -> None:
        if not terms:
            raise DRMError("The basis is empty.", remedy="Give at least one term, such as 'x'.")
        if len(terms) > limits.BASIS_TERMS:
            raise DRMError(
                f"The basis has {len(terms)} terms and the limit is {limits.BASIS_TERMS}.",
                remedy="Use fewer.",
            )
        self.terms = tuple(terms)
        self.dimension = dimension
        self.expressions = None if expressions is None else tuple(expressions)
        self._function = function
        self.score = score
        symbols = {symbol for expression in self.expressions or () for symbol in expression.free_symbols}
        self.uses_score = SCORE in symbols
        self.only_score = symbols == {SCORE}
        symbol_indices = {symbol: j for j, symbol in enumerate(_make_symbols(dimension))}
        self._term_functions = [
            compile_expression(expression, symbol_indices) for expression in self.expressions or ()
        ]

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the expressions, since the closures that evaluate them cannot be pickled."""
        return Basis, (self.terms, self.dimension, self.expressions, self._function, self.score)

    def with_score(self, score: NormalScore | None) -> Basis:
        """Return the same terms, with z standing for `score`."""
        return Basis(self.terms, self.dimension, self.expressions, self._function, score)

    def __len__(self) -> int:
        return len(self.terms)

    def __repr__(self) -> str:
        return ", ".join(self.terms)

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """Return q(x) with shape (n, d), as a user would write it."""
        return self.rows(np.asarray(x, dtype=float)).T

    def rows(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return q(x) with shape (d, n), in the precision of `x`, and in `out` if that is given.

        An entry is NaN or infinite where its term is undefined. `check_finite` turns that into an error.
        """
        if out is None:
            out = np.empty((len(self), len(x)), dtype=x.dtype)
        if self._function is not None:
            out[:] = self._function(x).T
            return out
        variables = [x] if x.ndim == 1 else list(x.T)
        if self.uses_score:
            variables.append(self._compute_scores(x))
        with np.errstate(all="ignore"):
            for row, term_function in zip(out, self._term_functions, strict=True):
                row[:] = term_function(variables)
        return out

    def _compute_scores(self, x: np.ndarray) -> np.ndarray:
        if self.score is None:
            raise DRMError(
                "The basis uses z, the normal score of pooled samples, and here there are no samples.",
                remedy="Write the basis in x, or plan from the fit of a pilot study.",
            )
        return self.score(x).astype(x.dtype, copy=False)

    def check_unchanged(self) -> None:
        """Raise `DRMError` if a Python function's values have changed since the basis was made.

        Call this before resampling. Otherwise each replicate would count the error as a failed fit, and the
        user would never see its cause.
        """
        if self._function is not None:
            self._function.check_unchanged()

    def check_finite(self, rows: np.ndarray, x: np.ndarray, locate: Callable[[int], str]) -> None:
        """Raise an error for the first undefined entry of ``rows = self.rows(x)``.

        ``locate(i)`` returns the location of the observation ``x[i]``, for the message.
        """
        for term, row in zip(self.terms, rows, strict=True):
            if not np.isfinite(row).all():
                raise _make_undefined_term_error(term, x, np.flatnonzero(~np.isfinite(row)), locate)


def _make_undefined_term_error(
    term: str, x: np.ndarray, undefined: np.ndarray, locate: Callable[[int], str]
) -> DRMError:
    """Return the error for a `term` that is not finite at the observations ``x[undefined]``."""
    first = int(undefined[0])
    cause = f"Basis term {term} is not finite at x = {x[first].tolist()} ({locate(first)})"
    if len(undefined) > 1:
        cause += f" and at {len(undefined) - 1} more observations"
    cause += "."
    if "log" in term:
        cause += " A logarithm needs positive values."

    remedies: list[str] = []
    if x.ndim == 1 and np.all(x[undefined] == 0):
        remedies.append("For true zeros give " + format_option("zeros", True) + ",")
        remedies.append("and for values under a limit of detection " + format_option("censor_below") + ".")
    remedies.append("Choose a basis defined on all the data, or shift or rescale the data.")
    return DRMError(cause, remedy=join_messages(remedies))


class _Term(NamedTuple):
    """One term of a basis: the name that results show, and its formula."""

    name: str
    expression: sympy.Expr


def make_basis(specification: BasisLike | Basis, x: np.ndarray) -> Basis:
    """Return the basis for data like `x`, from text, a family name, sympy expressions or a function."""
    dimension = 1 if x.ndim == 1 else x.shape[1]
    if isinstance(specification, Basis):
        if specification.dimension != dimension:
            raise DRMError(
                f"The basis is for {specification.dimension}-dimensional data; this has {dimension}.",
                remedy="Give the basis as text, in these data's variables.",
            )
        return specification
    if isinstance(specification, str):
        return _parse_basis(specification, dimension)
    if isinstance(specification, sympy.Expr) and not specification.is_Matrix:
        specification = [specification]
    if isinstance(specification, list | tuple | sympy.MatrixBase | sympy.Tuple):
        terms = [term for item in specification for term in _parse_item(item, dimension)]
        return _build_from_terms(terms, dimension)
    if callable(specification):
        function = BasisFunction(specification, x)
        return Basis([f"q{j}" for j in range(function.column_count)], dimension, function=function)
    raise DRMError(
        f"A basis is text such as 'x, x**2', a family name ({', '.join(FAMILIES)}), sympy expressions "
        f"or a callable, not {type(specification).__name__}."
    )


def _build_from_terms(terms: list[_Term], dimension: int) -> Basis:
    return Basis([term.name for term in terms], dimension, [term.expression for term in terms])


def _parse_item(item: object, dimension: int) -> list[_Term]:
    """Return the terms in one item of a list, which is a sympy expression or text with one term or more."""
    if isinstance(item, str):
        basis = _parse_basis(item, dimension)
        return list(map(_Term, basis.terms, basis.expressions or (), strict=False))
    if not isinstance(item, sympy.Expr):
        raise DRMError(f"Basis term {truncate_text(repr(item))} is neither text nor a sympy expression.")
    # The user's symbol x may carry assumptions, and sympy would then take it for another symbol than ours.
    substitutions = {symbol: _get_symbol(symbol.name, dimension) for symbol in item.free_symbols}
    return [_Term(str(item), item.xreplace(substitutions))]


@functools.lru_cache(maxsize=128)  # A simulation reads the same text for every replicate.
def _parse_basis(text: str, dimension: int) -> Basis:
    """Return the basis for the name of a family, or for terms that are separated by commas."""
    expression_parser.check_length(text)
    family = text.strip().lower()
    if family in FAMILIES:
        if dimension > 1:
            raise DRMError(
                f"The {family} family is for scalar data.", remedy=f"Write the basis in x1 to x{dimension}."
            )
        text = FAMILIES[family]
    if _ONLY_PUNCTUATION.fullmatch(text):
        return _build_from_terms([], dimension)  # This raises the error for an empty basis.

    def resolve_name(node: ast.Name | ast.Subscript) -> expression_parser.Vector:
        if isinstance(node, ast.Subscript):
            raise arithmetic.make_error(
                "a basis has no subscripts", remedy="Write x1, x2, ... for vector data."
            )
        return [_get_symbol(node.id, dimension)]

    arithmetic = expression_parser.ExpressionBuilder(text, resolve_name)
    tree = expression_parser.parse_syntax_tree(text, original=text)
    nodes = tree.elts if isinstance(tree, ast.Tuple | ast.List) else [tree]
    terms = []
    for node in nodes:
        expressions = [expression_parser.to_sympy(entry) for entry in arithmetic.build_vector(node)]
        if len(expressions) == 1:
            terms.append(_Term(_format_term(node), expressions[0]))
        else:  # A vector, such as x**(1, 2), gives a term for each entry.
            terms += [_Term(str(expression), expression) for expression in expressions]
    return _build_from_terms(terms, dimension)


def _format_term(node: ast.expr) -> str:
    """Return a term in the user's operand order, which sympy would not keep, with normalized spacing."""
    return ast.unparse(node).replace(" ** ", "**").replace(" * ", "*").replace(" / ", "/")


def _make_symbols(dimension: int) -> list[sympy.Symbol]:
    """Return the symbols of one observation: x and z for scalar data, and x1, x2, ... for vectors."""
    names = ["x", SCORE.name] if dimension == 1 else [f"x{j + 1}" for j in range(dimension)]
    # With real=True, sympy would rewrite sqrt(x)**2 and the like by slow reasoning on assumptions.
    return [sympy.Symbol(name) for name in names]


def _get_symbol(name: str, dimension: int) -> sympy.Symbol:
    """Return the symbol of this `name`, or raise an error that lists the names allowed."""
    symbols_by_name = {symbol.name: symbol for symbol in _make_symbols(dimension)}
    if dimension == 1 and name == "x1":
        name = "x"
    if name in symbols_by_name:
        return symbols_by_name[name]
    if name.lower() == "auto":
        raise DRMError(
            "The automatic basis is chosen from samples, and cannot be mixed with other terms.",
            remedy="Here, name the terms, such as 'x, x**2'.",
        )
    if dimension == 1:
        remedy = f"Write it in x or its normal score z, or name a family: {', '.join(FAMILIES)}."
    else:
        remedy = f"Write it in {', '.join(symbols_by_name)}."
    raise DRMError(f"The basis uses {truncate_text(name)!r}.", remedy=remedy)
