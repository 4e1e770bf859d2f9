"""Preprocessing of moment constraints: the identifiability check, and the merging of equal populations.

If two populations are equal, so are their means, and a constraint that says so again is redundant. Left in,
it would count as a degree of freedom and make the problem singular. So equal populations are merged into
classes, and each quantity is renamed to that of the first population in its class.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from drmcvx.language.hypothesis import Hypothesis, make_equality_hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.quantities import Quantity, make_quantity
from drmcvx.likelihood.model import Model
from drmcvx.solving.moments.support import get_support
from drmcvx.utils.exceptions import DRMError


def extract_beta_hypothesis(statement: MomentConstraints) -> Hypothesis:
    """Return the equalities of `statement` that name no quantity, as a hypothesis for the DEL."""
    return Hypothesis(
        "", statement.select_beta_rows(statement.equalities), ConstraintRows.make_empty(statement.size)
    )


def check_identified(model: Model, statement: MomentConstraints) -> None:
    """Raise `DRMError` if the data are vectors, or if `statement` names a quantity that is censored."""
    samples = model.samples
    if samples.dimension > 1:
        raise DRMError(
            f"{statement.referenced_quantities[0]} needs scalar data, "
            f"and these have {samples.dimension} columns.",
            remedy="Fit one column alone, or state the hypothesis in beta.",
        )
    low, high = samples.censoring.limits
    for named_quantity in statement.referenced_quantities:
        if named_quantity.kind == "mean" and samples.censoring.has_limits:
            raise make_unidentified_error(named_quantity)
        if named_quantity.kind == "cdf" and not low <= (named_quantity.argument or 0.0) < high:
            raise make_unidentified_error(named_quantity)


def make_unidentified_error(named_quantity: Quantity) -> DRMError:
    """Return the error for a quantity that censoring leaves unidentified."""
    return DRMError(
        f"{named_quantity} rests on values past a limit of detection, which the data do not identify.",
        remedy="Ask about a CDF value or a quantile between the limits.",
    )


def reduce_constraints(model: Model, statement: MomentConstraints) -> ReducedConstraints:
    """Return `statement` with all the populations merged that it forces to be equal."""
    singleton_classes = tuple(range(len(model.samples)))
    return ReducedConstraints(model, statement, singleton_classes).merge_equal_populations()


class RemappedConstraints(NamedTuple):
    """The parts of the constraints, with each population replaced by the representative of its class."""

    quantities: list[Quantity]
    equalities: ConstraintRows
    inequalities: ConstraintRows


@dataclass(frozen=True, eq=False)
class ReducedConstraints:
    """A `statement` in which population `classes[k]` represents population k and all that equal it."""

    model: Model
    linear_constraints: MomentConstraints
    classes: tuple[int, ...]

    def remap_constraints(self, statement: MomentConstraints) -> RemappedConstraints:
        """Return the quantities, equalities and inequalities of `statement`, in these classes' names."""
        labels = self.model.samples.labels
        names = [
            make_quantity(
                labels, original.kind, [self.classes[k] for k in original.populations], original.argument
            )
            for original in statement.quantities
        ]
        distinct = list(dict.fromkeys(names))
        equalities, inequalities = statement.remap_quantities(names, distinct)
        return RemappedConstraints(distinct, equalities, inequalities)

    def merge_populations(self, group: Sequence[int]) -> ReducedConstraints:
        """Return this with the populations of `group` equal too. Raise `DRMError` if they cannot be."""
        statement = self.linear_constraints
        equalities = ConstraintRows.make_empty(self._column_count)
        for k in group[1:]:
            equalities += self._make_equal_beta_rows(group[0], k)
        stricter = MomentConstraints(
            statement.quantities, equalities + statement.equalities, statement.inequalities
        )

        merged_classes = {self.classes[k] for k in group}
        classes = tuple(
            min(merged_classes) if representative in merged_classes else representative
            for representative in self.classes
        )
        coarser = replace(self, classes=classes)
        return replace(
            coarser, linear_constraints=MomentConstraints.from_rows(*coarser.remap_constraints(stricter))
        )

    def merge_equal_populations(self) -> ReducedConstraints:
        """Return the same set of distributions, with every pair merged that must be equal."""
        for pair in self._find_candidate_pairs():
            if self._forces_equal(*pair):
                return self.merge_populations(pair).merge_equal_populations()
        return self

    def iter_branches(self) -> Iterator[ReducedConstraints]:
        """Yield the parts of this set in which more populations are equal, at no cost in degrees of freedom.

        Contrasts between equal populations have rank at most d for each one after the first. So a statement
        with that many has such a branch, and with more, its rank is lower there than anywhere else.
        """
        groups: list[Sequence[int]] = list(self._find_candidate_pairs())
        if len(self._named_classes) > 2:
            groups.append(self._named_classes)
        for group in groups:
            try:
                branch = self.merge_populations(group)
                if len(branch.linear_constraints.equalities) > len(self.linear_constraints.equalities):
                    continue
                branch = branch.merge_equal_populations()
            except DRMError:  # The statement says that these populations differ.
                continue
            yield branch

    @property
    def _column_count(self) -> int:
        """The number of the statement's columns: the stacked beta, and then the quantities."""
        return self.linear_constraints.size + len(self.linear_constraints.quantities)

    @property
    def _named_classes(self) -> list[int]:
        """The classes that have a quantity in the statement."""
        return sorted(
            {named_quantity.populations[0] for named_quantity in self.linear_constraints.quantities}
        )

    def _find_candidate_pairs(self) -> list[tuple[int, int]]:
        """Return the pairs of classes that may have the d constraints between them that make them equal."""
        statement = self.linear_constraints
        beta_row_count = np.count_nonzero(statement.equalities.matrix[:, : statement.size].any(axis=1))
        required_count = len(self.model.basis) - beta_row_count
        pairs = combinations(self._named_classes, 2)
        return [(a, b) for a, b in pairs if len(self._find_matching_quantities(a, b)) >= required_count]

    def _find_matching_quantities(self, a: int, b: int) -> list[tuple[int, int]]:
        """Return the pair of indices of each quantity that is named for both `a` and `b`."""

        def index_quantities(k: int) -> dict[tuple[str, float | None], int]:
            quantities = enumerate(self.linear_constraints.quantities)
            return {
                (named_quantity.kind, named_quantity.argument): j
                for j, named_quantity in quantities
                if k in named_quantity.populations
            }

        indices_of_b = index_quantities(b)
        return [
            (index, indices_of_b[key]) for key, index in index_quantities(a).items() if key in indices_of_b
        ]

    def _make_equal_beta_rows(self, a: int, b: int) -> ConstraintRows:
        """Return the rows that say that `a` and `b` have the same beta."""
        return make_equality_hypothesis(self.model.parameters, a, b).equalities.pad_columns(
            self._column_count
        )

    def _implies(self, rows: ConstraintRows) -> bool:
        return not self.linear_constraints.find_unimplied_rows(rows)

    def _forces_equal(self, a: int, b: int) -> bool:
        """Return whether the statement makes `a` and `b` the same distribution.

        It may say so of their betas. If the basis orders the populations, one equal mean or one equal CDF
        value is enough too, as each is then strictly monotone in beta.
        """
        if self._implies(self._make_equal_beta_rows(a, b)):
            return True
        support = get_support(self.model)
        columns = np.eye(self._column_count)[self.linear_constraints.size :]
        for i, j in self._find_matching_quantities(a, b):
            named_quantity = self.linear_constraints.quantities[i]
            # Outside the data, every population's CDF is 0 or 1.
            varies = named_quantity.argument is None or 0 < support.cut(named_quantity.argument) < len(
                support.x
            )
            difference = ConstraintRows(columns[[i]] - columns[[j]], np.zeros(1), ("",))
            if (
                named_quantity.kind != "quantile"
                and varies
                and self._implies(difference)
                and support.is_stochastically_ordered
            ):
                return True
        return False
