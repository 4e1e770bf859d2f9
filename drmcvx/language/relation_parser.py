"""Hypothesis text and sympy relations, as expressions that are compared with zero.

Text is parsed in three steps. Take ``F[No. 2] == F[ctrl]; beta[ctrl, 0] <= 1``.

1. Each label is replaced by a placeholder for its index, because labels such as ``007``, ``No. 2`` and
   ``"a; b"`` are not Python. This gives ``F[_2_] == F[_1_]; beta[_1_, 0] <= 1``.
2. The text is split into clauses at each ``;`` and ``and``.
3. `syntax` parses each clause, and each comparison gives one `Relation` for each entry of its vectors. The
   second clause gives ``1 - beta[ctrl, 0] >= 0``.
"""

import ast
import re
from dataclasses import dataclass
from itertools import pairwise

import sympy

from drmcvx.data.labels import find_label_index
from drmcvx.language import expression_parser
from drmcvx.language.parameters import Parameters
from drmcvx.language.quantities import QUANTITY_KINDS, Quantity, format_usage, make_quantity
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list, truncate_text
from drmcvx.utils.messages import format_option

# A label is in double quotes, in single quotes, or bare. A comma or a closing bracket follows it. The
# possessive quantifier *+ never backtracks, so no input can make the match slow.
_LABEL = r"""\s*+("[^"]*+"\s*+|'[^']*+'\s*+|[^\[\],]*+)(?=[,\]])"""
_TWO_LABEL_NAMES = "|".join(name for name, kind in QUANTITY_KINDS.items() if kind.label_count == 2)
_LABELLED_NAMES = "|".join(["F", "beta", *QUANTITY_KINDS])
_NAME_AND_LABELS = re.compile(
    rf"\b(?:({_TWO_LABEL_NAMES})\s*\[{_LABEL},{_LABEL}|({_LABELLED_NAMES})\s*\[{_LABEL})"
)
_QUOTED = re.compile(r"""^(?:"([^"]*)"|'([^']*)')$""")
_PLACEHOLDER = re.compile(r"\b_(\d+)_\b")

# A line break is no separator: "a == b\n - c" must not become two clauses.
_SEPARATOR = re.compile(r";|\band\b")

_SCIPY_ALTERNATIVE = re.compile(r"greater|less|two.sided", re.IGNORECASE)
"""The values of `alternative` in scipy.stats, which get a specific error message."""

_TWO_SIDED_REMEDY = "For a two-sided test, leave out " + format_option("alternative") + "."

MAX_NAME_LENGTH = 200
"""A constraint from sympy or cvxpy is named by its printed form, truncated to about two lines."""


@dataclass(frozen=True)
class Relation:
    """``expression == 0`` if `equality` is true, and else ``expression >= 0``. The user wrote `name`."""

    expression: sympy.Expr
    equality: bool
    name: str


def parse_relations(text: str, parameters: Parameters) -> list[Relation]:
    """Return the relations that the text of a hypothesis states."""
    relations = []
    for clause in _SEPARATOR.split(_replace_labels(text, parameters)):
        if clause.strip():
            relations += _ClauseParser(clause, parameters).parse()
    if not relations:
        raise DRMError("The hypothesis is empty.", remedy="State one, such as F[a] == F[b].")
    return relations


def parse_expression(text: str, parameters: Parameters) -> list[sympy.Expr]:
    """Return the entries of an expression in beta and quantities, such as ``beta[2, 0] - beta[1, 0]``."""
    clause = _ClauseParser(_replace_labels(text, parameters), parameters)
    return [expression_parser.to_sympy(entry) for entry in clause.arithmetic.build_vector(clause.tree)]


def _replace_labels(text: str, parameters: Parameters) -> str:
    """Return `text` with ``_k_`` in place of the label of the population at index k."""
    expression_parser.check_length(text)
    outside_labels = _NAME_AND_LABELS.sub("", text)
    if _PLACEHOLDER.search(outside_labels):  # It would be mistaken for a label's placeholder.
        raise DRMError(
            f"Cannot read {truncate_text(text)!r}.",
            remedy="Write parameters as beta[label] or beta[label, term].",
        )

    def replace_match(match: re.Match[str]) -> str:
        name, *labels = (group.strip() for group in match.groups() if group is not None)
        unquoted = [_QUOTED.sub(r"\1\2", label) for label in labels]
        placeholders = [f"_{find_label_index(parameters.labels, label)}_" for label in unquoted]
        return f"{name}[{', '.join(placeholders)}"

    return _NAME_AND_LABELS.sub(replace_match, text)


class _ClauseParser:
    """One clause of a hypothesis, parsed from `text` that has placeholders for its labels.

    Its `name` has the labels restored, for display in errors and results.
    """

    def __init__(self, text: str, parameters: Parameters) -> None:
        self.parameters = parameters
        self.name = _PLACEHOLDER.sub(lambda match: str(parameters.labels[int(match[1])]), text.strip())
        self.tree = expression_parser.parse_syntax_tree(text, original=self.name)
        self.arithmetic = expression_parser.ExpressionBuilder(self.name, self._parse_leaf)

    def parse(self) -> list[Relation]:
        """Return a relation for each entry of each comparison. ``a == b == c`` is two comparisons."""
        comparison = self._get_comparison()
        relations = []
        for operator, (left, right) in zip(
            comparison.ops, pairwise(self._parse_sides(comparison)), strict=True
        ):
            if not isinstance(operator, ast.Eq | ast.GtE | ast.Gt | ast.LtE | ast.Lt):
                raise self.arithmetic.make_error("the relations are ==, >= and <=")
            # A strict inequality has the same supremum of the likelihood, so < is read as <=.
            sign = -1 if isinstance(operator, ast.LtE | ast.Lt) else 1
            for a, b in expression_parser.broadcast(left, right, self.name):
                difference = sign * (expression_parser.to_sympy(a) - expression_parser.to_sympy(b))
                relations.append(Relation(difference, equality=isinstance(operator, ast.Eq), name=self.name))
        return relations

    def _get_comparison(self) -> ast.Compare:
        """Return the tree if it is a comparison, and otherwise raise an error that shows the syntax."""
        if isinstance(self.tree, ast.Compare):
            if any(isinstance(operator, ast.NotEq) for operator in self.tree.ops):
                raise self.arithmetic.make_error("the relations are ==, >= and <=", remedy=_TWO_SIDED_REMEDY)
            return self.tree
        if _SCIPY_ALTERNATIVE.fullmatch(self.name):
            raise self.arithmetic.make_error(
                "write a one-sided alternative as an inequality, such as beta[b, 0] >= 0",
                remedy=_TWO_SIDED_REMEDY,
            )
        raise self.arithmetic.make_error(
            "state relations such as F[a] == F[b], and join them with ';' or 'and'"
        )

    def _parse_sides(self, comparison: ast.Compare) -> list[expression_parser.Vector]:
        """Return the value of each side. In ``F[a] == F[b]``, and only there, F[a] stands for beta[a]."""
        sides = [comparison.left, *comparison.comparators]
        labels = [side.slice for side in sides if isinstance(side, ast.Subscript) and _is_distribution(side)]
        only_equalities = all(isinstance(operator, ast.Eq) for operator in comparison.ops)
        if len(labels) == len(sides) and only_equalities:
            return [self._parse_beta(label) for label in labels]
        return [self.arithmetic.build_vector(side) for side in sides]

    def _parse_leaf(self, node: ast.Name | ast.Subscript) -> expression_parser.Vector:
        """Return the value of a name or a subscript in a hypothesis."""
        match node:
            # beta[label, term]
            case ast.Subscript(value=ast.Name(id="beta"), slice=ast.Tuple(elts=[label, term])):
                return [self._parse_beta_entry(label, term)]
            # beta[label][term]
            case ast.Subscript(value=ast.Subscript(value=ast.Name(id="beta"), slice=label), slice=term):
                return [self._parse_beta_entry(label, term)]
            # beta[label]
            case ast.Subscript(value=ast.Name(id="beta"), slice=ast.Name() as label):
                return self._parse_beta(label)
            # mean[label], quantile[label, p] and the like
            case ast.Subscript(value=ast.Name(id=kind), slice=subscript) if kind in QUANTITY_KINDS:
                subscripts = subscript.elts if isinstance(subscript, ast.Tuple) else [subscript]
                return [self._parse_quantity(kind, subscripts)]
        raise self._make_unknown_name_error(node)

    def _make_unknown_name_error(self, node: ast.Name | ast.Subscript) -> DRMError:
        """Return the error for a name or a subscript that is not defined, with the likely correction."""
        head = node.value if isinstance(node, ast.Subscript) else node
        name = head.id if isinstance(head, ast.Name) else None
        if name in QUANTITY_KINDS:
            return self.arithmetic.make_error(f"write {format_usage(name)}")
        if name == "F" and isinstance(node, ast.Subscript):
            return self.arithmetic.make_error(
                "F is only for F[a] == F[b]", remedy="Write anything else with beta."
            )
        if name == "alpha":
            return self.arithmetic.make_error(
                "alpha is a normalising constant and stays free", remedy="Constrain beta."
            )
        syntax_help = (
            "Write parameters as beta[label] or beta[label, term], and quantities as "
            f"{', '.join(map(format_usage, QUANTITY_KINDS))}"
        )
        if name is None:
            return self.arithmetic.make_error(syntax_help)
        return self.arithmetic.make_error(f"{truncate_text(name)} is not known", remedy=syntax_help + ".")

    def _parse_population_index(self, label: ast.expr) -> int:
        """Return the index of the population that a placeholder stands for."""
        if isinstance(label, ast.Name) and _PLACEHOLDER.fullmatch(label.id):
            return int(label.id.strip("_"))
        raise self.arithmetic.make_error("put a label that holds commas or brackets in quotes")

    def _parse_beta(self, label: ast.expr) -> expression_parser.Vector:
        """Return the d entries of one population's beta."""
        return list(self.parameters.get_beta_symbols(self._parse_population_index(label)))

    def _parse_beta_entry(self, label: ast.expr, term: ast.expr) -> expression_parser.Value:
        j = self._parse_term_index(term)
        return self._parse_beta(label)[j]

    def _parse_term_index(self, term: ast.expr) -> int:
        """Return the index of a basis term, given its number or its name. The name may be in quotes."""
        d = self.parameters.d
        names = self.parameters.terms
        literal = term.value if isinstance(term, ast.Constant) else None
        if type(literal) is int and literal < d:  # isinstance would let True and False through.
            return literal
        spelling = expression_parser.normalize_spelling(
            literal if isinstance(literal, str) else ast.unparse(term)
        )
        known_spellings = [expression_parser.normalize_spelling(name) for name in names]
        if spelling in known_spellings:
            return known_spellings.index(spelling)
        reason = f"the basis has {d} terms, so a term's index is a number from 0 to {d - 1}"
        if names:
            reason += f", or its name: {format_list(names, most=40)}"
        raise self.arithmetic.make_error(reason)

    def _parse_quantity(self, kind: str, subscripts: list[ast.expr]) -> Quantity:
        """Return the quantity for ``kind[subscripts]``: its labels, and then a number if it takes one."""
        signature = QUANTITY_KINDS[kind]
        labels = subscripts[: signature.label_count]
        numbers = [
            entry
            for node in subscripts[signature.label_count :]
            for entry in self.arithmetic.build_vector(node)
        ]
        expected_count = 1 if signature.argument else 0
        all_constant = all(isinstance(number, float) for number in numbers)
        if len(labels) != signature.label_count or len(numbers) != expected_count or not all_constant:
            reason = f"write {format_usage(kind)}"
            if signature.argument:
                reason += f", with a number for {signature.argument}"
            raise self.arithmetic.make_error(reason)
        populations = [self._parse_population_index(label) for label in labels]
        return make_quantity(self.parameters.labels, kind, populations, *numbers)


def _is_distribution(node: ast.Subscript) -> bool:
    """Return whether `node` is ``F[...]``."""
    return isinstance(node.value, ast.Name) and node.value.id == "F"


def convert_sympy_relation(item: sympy.Basic, parameters: Parameters) -> list[Relation]:
    """Return the relations in a sympy relation, a conjunction of them, or an expression g, meaning g == 0."""
    if isinstance(item, sympy.And):
        return [relation for part in item.args for relation in convert_sympy_relation(part, parameters)]
    # sympy evaluates some relations on construction. They become 0 == 0, or the contradiction 1 == 0.
    if item is sympy.true or item is sympy.false:
        constant = sympy.S.Zero if item is sympy.true else sympy.S.One
        return [Relation(constant, equality=True, name=f"a sympy relation that is always {item}")]

    name = truncate_text(str(item), MAX_NAME_LENGTH)
    is_inequality = hasattr(item, "gts")  # These have a greater side, gts, and a lesser side, lts.
    if is_inequality:
        difference = item.gts - item.lts
    elif isinstance(item, sympy.Equality):
        difference = item.lhs - item.rhs
        name = truncate_text(f"{item.lhs} == {item.rhs}", MAX_NAME_LENGTH)
    elif isinstance(item, sympy.Expr | sympy.MatrixBase):
        difference = item
        name = f"{name} == 0"
    else:
        raise DRMError(f"{name} is not a hypothesis.", remedy="Use sympy.Eq, >= or <=.")
    difference = substitute_model_symbols(difference, parameters)
    entries = difference if difference.is_Matrix else [difference]
    return [Relation(entry, equality=not is_inequality, name=name) for entry in entries]


def substitute_model_symbols(expression: sympy.Basic, parameters: Parameters) -> sympy.Basic:
    """Return `expression` in this model's symbols. Raise if it contains any symbol that is not in beta."""
    replacements = {symbol: parameters.find_symbol(symbol) for symbol in expression.free_symbols}
    unknown_names = sorted(str(symbol) for symbol in replacements if replacements[symbol] is None)
    if unknown_names:
        raise DRMError(
            f"{unknown_names[0]} is not a parameter of this model, whose baseline is "
            f"{parameters.labels[0]!r}.",
            remedy="Take symbols from this model's own model.symbols.",
        )
    return expression.xreplace(
        {symbol: replacement for symbol, replacement in replacements.items() if replacement != symbol}
    )
