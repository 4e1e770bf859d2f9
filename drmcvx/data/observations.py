"""`Observations`: a table in long form, with parsed values. Both layouts are converted to it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drmcvx.data.columns import ColumnRoles
from drmcvx.data.factors import Factor
from drmcvx.data.table import Table
from drmcvx.utils.notes import Note


@dataclass(frozen=True)
class Observations:
    """One entry in each array for each observation, including the incomplete ones.

    Attributes
    ----------
    groups : Factor
        The population of each observation.
    values : ndarray, shape (n, dimension)
        NaN where missing. A censored value holds its own limit, or NaN if it states none.
    sides : ndarray, shape (n, dimension)
        `BELOW`, `EXACT` or `ABOVE`.
    counts, sampling_weights : ndarray of shape (n,), or None
    source_rows : ndarray or None
        For a wide table, the row position of each observation. None for a long table.
    """

    table: Table
    columns: ColumnRoles[int]
    groups: Factor
    values: np.ndarray
    sides: np.ndarray
    counts: np.ndarray | None
    sampling_weights: np.ndarray | None
    source_rows: np.ndarray | None
    unit: str | None
    notes: tuple[Note, ...]

    @cached_property
    def is_complete(self) -> np.ndarray:
        """Whether each observation has a group and all its values."""
        is_present = ~np.isnan(self.values) | self.sides.astype(bool)
        return self.groups.has_label & is_present.all(axis=1)

    @cached_property
    def indices_by_group(self) -> list[np.ndarray]:
        """For each population, the indices of its complete observations."""
        dtype = np.int32 if len(self.values) < 2**31 else np.int64
        return [indices.astype(dtype) for indices in self.groups.split_row_indices(self.is_complete)]

    @cached_property
    def values_by_group(self) -> list[np.ndarray]:
        """For each population, its complete observations."""
        return [self.values.take(indices, axis=0) for indices in self.indices_by_group]

    def get_table_rows[Index: (int, np.ndarray)](self, indices: Index) -> Index:
        """Return the row positions, in `table`, of the observations at `indices`."""
        return indices if self.source_rows is None else self.source_rows[indices]

    def get_row_name(self, index: int) -> Hashable:
        """Return the row number in the file, or the frame's index entry, of one observation."""
        return self.table.frame.index[self.get_table_rows(index)]

    def align_factor(self, factor: Factor) -> Factor:
        """Return a `factor` over the table's rows as a factor over the observations."""
        return factor if self.source_rows is None else factor.take(self.source_rows)
