"""Linear constraints on beta and on quantities of the populations, together.

The unknowns are the stacked beta followed by the quantities. With two entries of beta and the quantities
(mean[a], mean[b]), the constraint ``mean[b] - mean[a] == 0.3`` is the row (0, 0, -1, 1), with rhs 0.3.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drmcvx.language.linear import ConstraintRows, RowEchelonForm
from drmcvx.language.quantities import ESTIMATE, Quantity, format_usage
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text

CONSTRAINABLE_KINDS = ("mean", "cdf", "quantile")
"""The kinds that a null may constrain. A mean and a value of the CDF are linear in a population's
probabilities, and a quantile at level p equals x where the CDF at x equals p."""


@dataclass(frozen=True, eq=False)
class MomentConstraints:
    """Independent `equalities`, and `inequalities` (>=), on the stacked beta followed by the `quantities`."""

    quantities: tuple[Quantity, ...]
    equalities: ConstraintRows
    inequalities: ConstraintRows

    @classmethod
    def from_rows(
        cls, quantities: Sequence[Quantity], equalities: ConstraintRows, inequalities: ConstraintRows
    ) -> MomentConstraints:
        """Return the constraints without the rows that the equalities imply. A contradiction is an error."""
        echelon = RowEchelonForm(equalities)
        return cls(
            tuple(quantities), equalities[echelon.independent_rows], echelon.filter_inequalities(inequalities)
        )

    @property
    def size(self) -> int:
        """The length of the stacked beta, which is also the column of the first quantity."""
        return self.equalities.matrix.shape[1] - len(self.quantities)

    @property
    def rows(self) -> ConstraintRows:
        """The equalities followed by the inequalities."""
        return self.equalities + self.inequalities

    @property
    def referenced_quantities(self) -> list[Quantity]:
        """The quantities that have a coefficient in some row."""
        has_coefficient = self.rows.matrix[:, self.size :].any(axis=0)
        return [self.quantities[j] for j in np.flatnonzero(has_coefficient)]

    @property
    def quantile_columns(self) -> np.ndarray:
        """A mask over the unknowns, which is true for the quantiles."""
        return np.array([False] * self.size + [quantity.kind == "quantile" for quantity in self.quantities])

    def find_quantile_rows(self, rows: ConstraintRows) -> np.ndarray:
        """Return a mask over `rows`, which is true for those that contain a quantile."""
        return np.asarray(rows.matrix[:, self.quantile_columns].any(axis=1))

    def select_beta_rows(self, rows: ConstraintRows) -> ConstraintRows:
        """Return those of `rows` that contain no quantity, as constraints on the stacked beta alone."""
        has_quantity = rows.matrix[:, self.size :].any(axis=1)
        beta_rows = rows.where(~has_quantity)
        return ConstraintRows(beta_rows.matrix[:, : self.size], beta_rows.rhs, beta_rows.names)

    def remap_quantities(
        self, renamed: Sequence[Quantity], quantities: Sequence[Quantity]
    ) -> tuple[ConstraintRows, ConstraintRows]:
        """Return the equalities and the inequalities with columns for another list of `quantities`.

        Quantity j becomes ``renamed[j]``, which must be in that list. Where two become the same one,
        their coefficients add.
        """
        beta_columns = list(range(self.size))
        quantity_columns = [self.size + quantities.index(quantity) for quantity in renamed]
        old_from_new = np.eye(self.size + len(quantities))[beta_columns + quantity_columns]
        return self.equalities.change_variables(old_from_new), self.inequalities.change_variables(
            old_from_new
        )

    def extend_quantities(self, quantities: Sequence[Quantity]) -> MomentConstraints:
        """Return the same constraints with columns for `quantities`, a superset of the current list."""
        equalities, inequalities = self.remap_quantities(self.quantities, quantities)
        return MomentConstraints(tuple(quantities), equalities, inequalities)

    @cached_property
    def _echelon(self) -> RowEchelonForm:
        return RowEchelonForm(self.equalities)

    def find_unimplied_rows(self, rows: ConstraintRows) -> list[str]:
        """Return the names of those `rows` that, read as equalities, do not follow from `equalities`."""
        reduced = self._echelon.reduce_rows(rows)
        not_implied = reduced.matrix.any(axis=1) | (reduced.rhs != 0)
        return list(reduced.where(not_implied).names)

    def check_kinds(self) -> None:
        """Reject a constraint on quantities for which there is no likelihood ratio test."""
        for quantity in self.referenced_quantities:
            if quantity.kind not in CONSTRAINABLE_KINDS:
                supported = ", ".join(map(format_usage, CONSTRAINABLE_KINDS))
                raise DRMError(
                    f"A likelihood ratio is for {supported} and beta.",
                    remedy=f"For {quantity}, use " + ESTIMATE + ", which gives an interval and a p-value.",
                )
        rows = self.rows
        is_quantile = self.quantile_columns
        for row, name in zip(rows.matrix, rows.names, strict=True):
            if row[is_quantile].any() and row[~is_quantile].any():
                raise DRMError(
                    f"In {truncate_text(name)!r}, compare a quantile with a number or with other quantiles.",
                    remedy="To compare one with a mean, a CDF value or beta, use " + ESTIMATE + ".",
                )
