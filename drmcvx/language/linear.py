"""Linear constraints on the stacked beta: their rank, and whether they are consistent.

A test's degrees of freedom are the number of independent equalities, so this rank must be right whatever the
units of the data. It is computed by Gauss-Jordan elimination.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list

CANCELLATION_TOLERANCE = 1e-11
"""A sum this small relative to its terms counts as zero. It allows for the roundoff of many eliminations."""


class LinearHypothesis:
    """The hypothesis ``A @ beta == c``.

    Parameters
    ----------
    A : array_like, shape (rows, m * d)
        Its columns follow the stacked beta: the d terms of the first population after the baseline,
        then those of the next.
    c : array_like, shape (rows,), optional
        A scalar broadcasts. The default is zero.

    Examples
    --------
    >>> LinearHypothesis([1, 0, -1, 0]).A.shape
    (1, 4)
    """

    def __init__(self, A: ArrayLike, c: ArrayLike = 0.0) -> None:
        try:
            dense = A.toarray() if hasattr(A, "toarray") else A
            self.A = np.array(dense, dtype=float, ndmin=2)
            self.c = np.broadcast_to(np.array(c, dtype=float).ravel(), len(self.A)).copy()
        except (TypeError, ValueError) as error:
            raise DRMError(
                f"A must be a matrix of numbers, and c one number for each row of A ({error})."
            ) from None
        if self.A.ndim != 2 or not (np.isfinite(self.A).all() and np.isfinite(self.c).all()):
            raise DRMError("A must be a matrix, and A and c must hold finite numbers only.")

    def __repr__(self) -> str:
        return f"LinearHypothesis({self.A.tolist()}, {self.c.tolist()})"


@dataclass(frozen=True, eq=False)
class ConstraintRows:
    """Linear constraints, ``matrix @ beta == rhs`` or ``matrix @ beta >= rhs``. The caller tracks which.

    ``rows[[0, 2]]`` selects rows, and ``rows + others`` stacks two sets.

    Attributes
    ----------
    matrix : ndarray, shape (rows, unknowns)
    rhs : ndarray, shape (rows,)
    names : tuple of str
        For each row, the source text of its constraint, which error messages quote.
    """

    matrix: np.ndarray
    rhs: np.ndarray
    names: tuple[str, ...]

    @classmethod
    def make_empty(cls, column_count: int) -> ConstraintRows:
        """Return an empty set of constraints on `column_count` unknowns."""
        return cls(np.empty((0, column_count)), np.empty(0), ())

    def __len__(self) -> int:
        return len(self.rhs)

    def __getitem__(self, index: Sequence[int]) -> ConstraintRows:
        indices = list(index)
        return ConstraintRows(self.matrix[indices], self.rhs[indices], tuple(self.names[i] for i in indices))

    def __add__(self, other: ConstraintRows) -> ConstraintRows:
        matrix = np.vstack([self.matrix, other.matrix])
        rhs = np.concatenate([self.rhs, other.rhs])
        return ConstraintRows(matrix, rhs, self.names + other.names)

    def where(self, mask: ArrayLike) -> ConstraintRows:
        """Return the rows for which `mask` is true."""
        return self[np.flatnonzero(mask).tolist()]

    def change_variables(self, matrix: np.ndarray) -> ConstraintRows:
        """Return the same constraints on new unknowns u, where ``beta = matrix @ u``."""
        product = self.matrix @ matrix
        term_magnitudes = np.abs(self.matrix) @ np.abs(matrix)
        return ConstraintRows(
            _clip_cancelled_sums(product, np.abs(product) + term_magnitudes), self.rhs, self.names
        )

    def pad_columns(self, column_count: int) -> ConstraintRows:
        """Return the same constraints on `column_count` unknowns. Zero columns are appended."""
        padding = column_count - self.matrix.shape[1]
        return ConstraintRows(np.pad(self.matrix, [(0, 0), (0, padding)]), self.rhs, self.names)


def _clip_cancelled_sums(sums: np.ndarray, term_magnitudes: np.ndarray) -> np.ndarray:
    """Return `sums`, with an exact zero for each that is only roundoff relative to `term_magnitudes`."""
    return np.where(np.abs(sums) <= CANCELLATION_TOLERANCE * term_magnitudes, 0.0, sums)


class RowEchelonForm:
    """Equalities in reduced row echelon form. The constructor raises an error if they are inconsistent.

    The rows are taken in turn, and from each we subtract the multiples of the earlier rows that eliminate
    their pivot columns. If a coefficient is left, the row is independent, and is kept. If ``0 == 0`` is left,
    the earlier rows imply it. If ``0 == c`` is left for another c, they contradict it.

    An entry counts as zero when it is roundoff relative to the terms that cancelled in it. Unlike a threshold
    on singular values, that rule ignores the scale of rows and columns, and so the units of the data.

    Parameters
    ----------
    rows : ConstraintRows
        The equalities.
    scale : ndarray, optional
        The typical size of each unknown. It affects only the choice of pivots.

    Attributes
    ----------
    matrix, rhs : ndarray
        The reduced equalities, ``matrix @ beta == rhs``.
    pivots : list of int
        The column of each reduced row's leading 1.
    kept : list of int
        The indices of the given rows that are independent of those before them.
    """

    def __init__(self, rows: ConstraintRows, scale: np.ndarray | None = None) -> None:
        column_count = rows.matrix.shape[1]
        if scale is None:
            column_maxima = np.abs(rows.matrix).max(axis=0, initial=0.0)
            scale = 1 / np.where(column_maxima > 0, column_maxima, 1.0)
        self._input_rows = rows
        self.pivots: list[int] = []
        self.independent_rows: list[int] = []

        # A row of the tableau is [coefficients | right-hand side | sources]. The sources say what multiple
        # of each kept row went into it, so that an error can name just the rows that contradict each other.
        max_rank = min(column_count, len(rows))
        self._tableau = np.zeros((max_rank, column_count + 1 + max_rank))
        self._coefficients = slice(0, column_count)
        self._rhs = column_count
        self._sources = slice(column_count + 1, None)

        for i in range(len(rows)):
            row = self._reduce(rows.matrix[i], rows.rhs[i])
            if row[self._coefficients].any():
                self._add_pivot_row(i, row, scale)
            elif row[self._rhs] != 0:
                sources = [self.independent_rows[j] for j in np.flatnonzero(row[self._sources])]
                raise make_contradiction_error(rows[[*sources, i]].names)

        rank = len(self.independent_rows)
        self.matrix = self._tableau[:rank, self._coefficients]
        self.rhs = self._tableau[:rank, self._rhs]

    def _reduce(self, coefficients: np.ndarray, rhs: float) -> np.ndarray:
        """Return a constraint as a row of the tableau, less the multiples that clear the pivot columns."""
        row = np.zeros(self._tableau.shape[1])
        row[self._coefficients] = coefficients
        row[self._rhs] = rhs
        active_pivots = np.flatnonzero(row[self.pivots])
        if not len(active_pivots):
            return row
        factors = row[self.pivots][active_pivots]
        previous_rows = self._tableau[active_pivots]
        term_magnitudes = np.abs(row) + np.abs(factors) @ np.abs(previous_rows)
        return _clip_cancelled_sums(row - factors @ previous_rows, term_magnitudes)

    def _add_pivot_row(self, i: int, row: np.ndarray, scale: np.ndarray) -> None:
        """Add `row`, which is the given row `i` once reduced, and clear its pivot column in the others."""
        rank = len(self.independent_rows)
        row[self._sources][rank] = 1.0
        pivot = int(np.argmax(np.abs(row[self._coefficients]) * scale))
        row /= row[pivot]

        to_clear = np.flatnonzero(self._tableau[:, pivot])
        if len(to_clear):
            previous_rows = self._tableau[to_clear]
            multiples = np.outer(previous_rows[:, pivot], row)
            term_magnitudes = np.abs(previous_rows) + np.abs(multiples)
            self._tableau[to_clear] = _clip_cancelled_sums(previous_rows - multiples, term_magnitudes)

        self._tableau[rank] = row
        self.pivots.append(pivot)
        self.independent_rows.append(i)

    def reduce_rows(self, rows: ConstraintRows) -> ConstraintRows:
        """Return `rows` with these equalities substituted in. A row that they imply becomes 0 == 0."""
        reduced = np.zeros((len(rows), self._tableau.shape[1]))
        for i in range(len(rows)):
            reduced[i] = self._reduce(rows.matrix[i], rows.rhs[i])
        return ConstraintRows(reduced[:, self._coefficients], reduced[:, self._rhs], rows.names)

    def filter_inequalities(self, inequalities: ConstraintRows) -> ConstraintRows:
        """Return the `inequalities` (>=) that these equalities do not imply. Raise if they violate one."""
        reduced = self.reduce_rows(inequalities)
        is_nontrivial = reduced.matrix.any(axis=1)
        violated = np.flatnonzero(~is_nontrivial & (reduced.rhs > 0))  # These read 0 >= rhs, with rhs > 0.
        if len(violated):
            first = violated[0]
            column_mask = inequalities.matrix[first] != 0
            related = self._input_rows.where(self._input_rows.matrix[:, column_mask].any(axis=1))
            raise make_contradiction_error([*related.names, inequalities.names[first]])
        return inequalities.where(is_nontrivial)


def make_contradiction_error(names: Sequence[str]) -> DRMError:
    """Return the error for constraints, given by their `names`, that cannot hold together."""
    unique_names = [repr(name) for name in dict.fromkeys(names)]
    if len(unique_names) == 1:
        return DRMError(
            f"The constraint {format_list(unique_names)} contradicts itself, so it cannot be met.",
            remedy="Correct it, remembering that the baseline's beta is zero.",
        )
    return DRMError(
        f"These constraints contradict each other: {format_list(unique_names)}.",
        remedy="Remove or correct one.",
    )
