"""The result of the user's own test in plain language: the verdict, and the direction and size of the effect.

A linear constraint is read as ``left - right == constant`` (or >=), where `left` holds the terms with
positive coefficients. Its effect size is the estimate of ``left - right``. A hypothesis that only equates
whole distributions is described by its groups, and its effect size is a difference of means.
"""

import math
from typing import NamedTuple

import numpy as np
import sympy

from drmcvx.inference.constraints import find_equivalence_classes
from drmcvx.inference.result import DIFFERENCES
from drmcvx.language.hypothesis import Hypothesis, parse_hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.quantities import Quantity
from drmcvx.model import analysis_of
from drmcvx.report.estimates import Estimates
from drmcvx.report.rounding import IntervalEstimate, format_constant
from drmcvx.report.wording import format_list, format_percent, format_percentile, format_pvalue
from drmcvx.utils.formatting import truncate_text

MAX_DESCRIBED_CONSTRAINTS = 3
"""A hypothesis with more linear constraints is quoted as it was typed."""

MAX_EFFECT_SIZES = 6
MAX_QUOTED_LENGTH = 200

STRICT_RELATIONS = {"is at least": "is higher than", "is at most": "is lower than"}

type Terms = dict[sympy.Symbol, float]


class Constraint(NamedTuple):
    """``left - right`` compared with `constant`. `relation` is "equals", "is at least" or "is at most"."""

    left: Terms
    right: Terms
    relation: str = "equals"
    constant: float = 0.0

    @property
    def function(self) -> sympy.Expr:
        """``left - right``, with integer coefficients where possible, as the tables' functions have."""
        terms = self.left | {symbol: -factor for symbol, factor in self.right.items()}
        return sympy.Add(*(symbol * (int(c) if c.is_integer() else c) for symbol, c in terms.items()))


class StatedHypothesis:
    """The text for `Analysis.stated_test`.

    Attributes
    ----------
    is_rejected : bool
        Whether the test rejects the null at the report's level.
    alternative : Hypothesis or None
        The alternative, if one was given.
    has_boundary_null : bool
        Whether the null is the boundary of the alternative's inequalities, because no null was given.
    hypothesis : Hypothesis
        The alternative if `has_boundary_null`, and otherwise the null.
    """

    def __init__(self, estimates: Estimates) -> None:
        analysis = estimates.analysis
        assert analysis.stated_test is not None
        self.test = analysis.stated_test
        self.names = analysis.names
        self.options = options = analysis.options
        self.estimates = estimates
        self.parameters = analysis_of(analysis.model).parameters
        self.is_rejected = self.test.pvalue <= options.level

        self.hypothesis = parse_hypothesis(options.null, self.parameters)
        self.alternative = None
        self.has_boundary_null = False
        if options.alternative is not None:
            self.alternative = parse_hypothesis(options.alternative, self.parameters)
            if options.null is None and len(self.alternative.linear_constraints.inequalities) > 0:
                self.has_boundary_null = True
                self.hypothesis = self.alternative

    def format_verdict(self) -> str:
        """Return one sentence that says whether the data reject the null."""
        pvalue = format_pvalue(self.test.pvalue, self.options.level)
        claim = self._describe_hypothesis(self.hypothesis)
        if self.has_boundary_null:
            verb = "support the alternative" if self.is_rejected else "do not show"
            if any(note.kind == "contradicted-alternative" for note in self.test.notes):
                verb = "contradict the alternative"
            return f"The data {verb} that {claim} ({pvalue})."
        if self.alternative is not None:
            claim += f", when the alternative is that {self._describe_hypothesis(self.alternative)}"
        verb = "reject" if self.is_rejected else "do not reject"
        return f"The data {verb} the hypothesis that {claim} ({pvalue})."

    def format_evidence(self) -> str:
        """Return the sentences that give the direction and the size of the departure from the null."""
        hypothesis = self.hypothesis
        if equal_groups := self._find_equal_groups(hypothesis):
            sentences = [self._describe_group_difference(indices) for indices in equal_groups]
            if self.is_rejected and self.test.difference is not None:
                sentences.append(f"The groups differ mainly {DIFFERENCES[self.test.difference]}.")
                if self.test.difference == "spread":
                    sentences += map(self._describe_spreads, equal_groups)
        else:
            constraints = self._read_constraints(hypothesis)
            sentences = [self._describe_effect(constraint) for constraint in constraints[:MAX_EFFECT_SIZES]]
            if len(constraints) > MAX_EFFECT_SIZES:
                sentences.append(f"Those are {MAX_EFFECT_SIZES} of its {len(constraints):,} constraints.")
            sentences += self._describe_nonlinear_effects()
            if len(constraints) == 1 and _is_linear(hypothesis):
                sentences.append(self._explain_disagreement(constraints[0]))
        if not self.is_rejected:
            conclusion = "the alternative is false" if self.has_boundary_null else "the hypothesis is true"
            sentences.append(f"The test does not prove that {conclusion}.")
        return " ".join(filter(None, sentences))

    def _find_equal_groups(self, hypothesis: Hypothesis) -> list[list[int]]:
        """Return the sets of populations that `hypothesis` equates, if it states nothing else."""
        classes = find_equivalence_classes(self.parameters, hypothesis)
        if classes is None:
            return []
        groups = [np.flatnonzero(classes == first).tolist() for first in np.unique(classes)]
        return [indices for indices in groups if len(indices) > 1]

    def _read_constraints(self, hypothesis: Hypothesis) -> list[Constraint]:
        """Return the linear constraints of `hypothesis`."""
        statement = hypothesis.linear_constraints
        symbols = [*self.parameters.stacked, *statement.quantities]
        return [
            *_split_rows(statement.equalities, symbols, is_equality=True),
            *_split_rows(statement.inequalities, symbols, is_equality=False),
        ]

    def _describe_hypothesis(self, hypothesis: Hypothesis) -> str:
        """Return a clause that states `hypothesis`."""
        if equal_groups := self._find_equal_groups(hypothesis):
            subjects = map(self.names.format_groups, equal_groups)
            return format_list([f"{subject} have the same distribution" for subject in subjects])
        constraints = self._read_constraints(hypothesis)
        if not _is_linear(hypothesis) or not 0 < len(constraints) <= MAX_DESCRIBED_CONSTRAINTS:
            return truncate_text(hypothesis.text, MAX_QUOTED_LENGTH)
        clauses = []
        for constraint in constraints:
            relation = constraint.relation
            if hypothesis is self.alternative and len(constraints) == 1:  # Equality belongs to the null.
                relation = STRICT_RELATIONS.get(relation, relation)
            left, right = self._describe_sides(constraint)
            if right and constraint.constant:
                operator = "plus" if constraint.constant > 0 else "minus"
                right += f" {operator} {format_constant(abs(constraint.constant))}"
            clauses.append(f"{left} {relation} {right or format_constant(constraint.constant)}")
        return ", and ".join(clauses)

    def _describe_group_difference(self, indices: list[int]) -> str:
        """Compare the two of these populations whose means are farthest apart, or else their medians."""
        estimates = self.estimates
        if not estimates.analysis.is_scalar:
            return ""
        symbols = [estimates.make_symbol(index, None if estimates.has_means else 0.5) for index in indices]
        order = np.argsort([estimates.evaluate_symbol(symbol) for symbol in symbols])
        first, second = sorted([order[0], order[-1]])
        constraint = Constraint({symbols[second]: 1.0}, {symbols[first]: 1.0})
        sentence = self._describe_effect(constraint)
        if sentence and self._is_contradicted_by_interval(constraint):
            sentence += " The test compares whole distributions, and not this difference alone."
        return sentence

    def _describe_spreads(self, indices: list[int]) -> str:
        """Give the largest and the smallest interquartile range of these populations."""
        fit = self.estimates.fit
        spreads = {index: float(np.ptp(fit.quantile(fit.labels[index], [0.25, 0.75]))) for index in indices}
        if any(map(math.isnan, spreads.values())):  # A quartile is censored.
            return ""
        order = sorted(indices, key=spreads.__getitem__)
        largest, smallest = (
            f"{IntervalEstimate(spreads[index]).format_value()} for {self.names.format_group(index)}"
            for index in (order[-1], order[0])
        )
        return f"The middle half of the values spans {largest}, and {smallest}."

    def _describe_effect(self, constraint: Constraint) -> str:
        """Return the estimate of ``left - right`` and its interval as a sentence, if it is finite."""
        estimate = self.estimates.estimate_function(constraint.function)
        if not math.isfinite(estimate.value):
            return ""
        left, right = self._describe_sides(constraint)
        if left.startswith("the "):
            left = "T" + left[1:]
        position = _select_by_sign(estimate.value - constraint.constant, "above", "below", "equal to")
        comparison = f"{position} the stated {format_constant(constraint.constant)}"
        if not right:
            return f"{left} is {estimate.format_value()}{self._format_interval(estimate)}, {comparison}."
        sentence = self._describe_difference(left, right, estimate)
        return f"{sentence} That difference is {comparison}." if constraint.constant else sentence

    def _describe_nonlinear_effects(self) -> list[str]:
        """Return a sentence for each nonlinear equation, on the difference between its two sides."""
        nonlinear = self.hypothesis.nonlinear
        if nonlinear is None:
            return []
        estimates = map(self.estimates.estimate_nonlinear_function, nonlinear.expressions)
        return [
            self._describe_difference(f"In {truncate_text(name)}, the left side", "the right", estimate)
            for name, estimate in zip(nonlinear.names, estimates, strict=True)
            if math.isfinite(estimate.value)
        ]

    def _describe_difference(self, left: str, right: str, estimate: IntervalEstimate) -> str:
        size = estimate.format_value().removeprefix("\N{MINUS SIGN}")
        comparative = _select_by_sign(estimate.value, f"{size} higher than", f"{size} lower than", "equal to")
        return f"{left} is {comparative} {right}{self._format_interval(estimate, is_difference=True)}."

    def _format_interval(self, estimate: IntervalEstimate, *, is_difference: bool = False) -> str:
        interval = estimate.format_interval(signed=is_difference)
        if interval is None:
            return " (the data give no range)"
        name = "range of the difference" if is_difference else "range"
        return f" ({format_percent(self.options.two_sided_confidence)} {name}: {interval})"

    def _is_contradicted_by_interval(self, constraint: Constraint) -> bool:
        """Return whether the test and the two-sided interval disagree on the null value of `constraint`."""
        estimate = self.estimates.estimate_function(constraint.function)
        return not math.isnan(estimate.low) and estimate.excludes(constraint.constant) != self.is_rejected

    def _explain_disagreement(self, constraint: Constraint) -> str:
        """Return the reason why the test and the interval disagree, or an empty string if they agree."""
        if not self._is_contradicted_by_interval(constraint):
            return ""
        is_one_sided = self.alternative is not None or constraint.relation != "equals"
        test = "one-sided" if is_one_sided else f"at the {format_percent(self.options.level)} level"
        verb = "includes" if self.is_rejected else "leaves out"
        return f"The range {verb} {format_constant(constraint.constant)}, but the test is {test}."

    def _describe_sides(self, constraint: Constraint) -> tuple[str, str]:
        """Return the text of `constraint.left` and of `constraint.right`, which may be empty."""
        left, right = (
            " plus ".join(self._describe_term(symbol, factor) for symbol, factor in terms.items())
            for terms in (constraint.left, constraint.right)
        )
        return left, right

    def _describe_term(self, symbol: sympy.Symbol, factor: float) -> str:
        prefix = "" if factor == 1 else f"{format_constant(factor)} times "
        if not isinstance(symbol, Quantity):
            return prefix + self.parameters.format_entry_name(self.parameters.symbol_indices[symbol])
        group = self.names.format_group(symbol.populations[0])
        match symbol.kind, symbol.argument:
            case "mean", None:
                return f"{prefix}the mean of {group}"
            case "quantile", float(p):
                return f"{prefix}the {format_percentile(p)} of {group}"
            case "cdf", float(x):
                return f"{prefix}the proportion of {group} at or below {format_constant(x)}"
        return prefix + str(symbol)


def _is_linear(hypothesis: Hypothesis) -> bool:
    return hypothesis.nonlinear is None and not hypothesis.convex


def _split_rows(rows: ConstraintRows, symbols: list[sympy.Symbol], *, is_equality: bool) -> list[Constraint]:
    """Return a `Constraint` for each of `rows`, whose columns correspond to `symbols`."""
    constraints = []
    for row, constant in zip(rows.matrix.tolist(), rows.rhs.tolist(), strict=True):
        positive = {symbol: factor for symbol, factor in zip(symbols, row, strict=True) if factor > 0}
        negative = {symbol: -factor for symbol, factor in zip(symbols, row, strict=True) if factor < 0}
        if positive:
            relation = "equals" if is_equality else "is at least"
            constraints.append(Constraint(positive, negative, relation, constant))
        else:
            constraints.append(Constraint(negative, {}, "equals" if is_equality else "is at most", -constant))
    return constraints


def _select_by_sign(value: float, positive: str, negative: str, zero: str) -> str:
    if value == 0:
        return zero
    return positive if value > 0 else negative
