"""A column of labels, kept as its distinct labels and a code for each row, as in R's factors.

Files and data frames share these rules for which spellings are one label, and for crossing columns.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from drmcvx.data.cell_text import format_option_and_flag, make_similarity_key, normalize_text, quote_cell
from drmcvx.data.labels import sort_labels
from drmcvx.utils.exceptions import DRMError

NO_LABEL = -1
"""The code of a row whose label is missing. As an index, it selects an entry appended after the labels."""


@dataclass(frozen=True)
class Factor:
    """Row i has the label ``labels[codes[i]]``, or none where its code is `NO_LABEL`."""

    labels: list[Hashable]
    codes: np.ndarray

    @property
    def has_label(self) -> np.ndarray:
        """Whether each row has a label."""
        return self.codes != NO_LABEL

    def get_label(self, row: int) -> Hashable:
        """Return the label of a row that has one."""
        return self.labels[int(self.codes[row])]

    def find_first_row(self, code: int) -> int:
        """Return the index of the first row that has this `code`."""
        return int(np.argmax(self.codes == code))

    def expand_to_rows(self, label_values: Sequence[object], *, missing: object) -> np.ndarray:
        """Return for each row the entry of `label_values` for its label, and `missing` if it has none."""
        return np.array([*label_values, missing])[self.codes]

    def to_array(self) -> np.ndarray:
        """Return the label of each row, or None, as an array of objects."""
        return np.fromiter([*self.labels, None], dtype=object)[self.codes]

    def count_labels(self) -> np.ndarray:
        """Return how many rows have each label."""
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    def take(self, index: np.ndarray | slice) -> Factor:
        """Return the rows at `index`. Every label stays, even one that is left with no row."""
        return Factor(self.labels, self.codes[index])

    def rename_labels(self, names: Sequence[Hashable], order: Iterable[Hashable] | None = None) -> Factor:
        """Return the factor with label k called ``names[k]``, or missing if that is None.

        Equal names become one label. The labels come in the given `order`, or else in that of `names`.
        """
        labels = [name for name in dict.fromkeys(names if order is None else order) if name is not None]
        if labels == list(names):
            return Factor(labels, self.codes)
        code_by_label = {label: code for code, label in enumerate(labels)}
        new_codes = [code_by_label.get(name, NO_LABEL) for name in names]
        dtype = np.min_scalar_type(-len(labels) - 1)
        return Factor(labels, np.array([*new_codes, NO_LABEL], dtype=dtype)[self.codes])

    def normalize_labels(self, missing: Collection[str] = ("",)) -> Factor:
        """Return the factor with invisible characters stripped from labels, and `missing` ones removed."""
        names = [normalize_text(label) if isinstance(label, str) else label for label in self.labels]
        return self.rename_labels([None if name in missing else name for name in names])

    def sort_labels(self) -> Factor:
        """Return the factor with its labels sorted."""
        return self.rename_labels(self.labels, sort_labels(self.labels))

    def resolve_similar_labels(self, similar_labels: str | None) -> Factor:
        """Resolve labels such as "Oak" and "oak": "merge" into the most frequent, "keep" both, or raise."""
        if similar_labels == "keep":
            return self
        keys = [make_similarity_key(label) if isinstance(label, str) else label for label in self.labels]
        if len(set(keys)) == len(keys):
            return self
        most_frequent: dict[object, Hashable] = {}
        for k in np.argsort(-self.count_labels(), kind="stable"):
            label = self.labels[k]
            if keys[k] not in most_frequent:
                most_frequent[keys[k]] = label
            elif similar_labels is None:
                raise DRMError(
                    f"The labels {quote_cell(most_frequent[keys[k]])} and {quote_cell(label)} "
                    "may be one group or two.",
                    remedy="For one, give "
                    + format_option_and_flag("similar_labels", "merge")
                    + "; for two, "
                    + format_option_and_flag("similar_labels", "keep")
                    + ".",
                )
        return self.rename_labels([most_frequent[key] for key in keys])

    def split_row_indices(self, mask: np.ndarray) -> list[np.ndarray]:
        """Return for each label the indices of its rows where `mask` is true."""
        # Key 0 gathers the other rows. NumPy sorts the smallest types by radix, in linear time.
        keys = self.codes.astype(np.min_scalar_type(len(self.labels)))
        keys += 1  # NO_LABEL has wrapped round to the largest key, and now wraps back to 0.
        keys[~mask] = 0
        order = np.argsort(keys, kind="stable")
        starts = np.searchsorted(keys[order], np.arange(1, len(self.labels) + 1, dtype=keys.dtype))
        return np.split(order, starts)[1:]


def cross_factors(factors: Sequence[Factor]) -> Factor:
    """Return a label such as "kiln:I" for each combination that occurs, ordered by the first factor first."""
    result, *others = factors
    for other in others:
        label_count = len(other.labels)
        is_complete = result.has_label & other.has_label
        combinations = result.codes.astype(np.int64) * label_count + other.codes
        unique_combinations, inverse = np.unique(combinations[is_complete], return_inverse=True)
        codes = np.full(len(is_complete), NO_LABEL)
        codes[is_complete] = inverse
        pairs = [
            (result.labels[k // label_count], other.labels[k % label_count])
            for k in unique_combinations.tolist()
        ]
        labels: list[Hashable] = [f"{first}:{second}" for first, second in pairs]
        if len(set(labels)) < len(labels):  # "a:b" with "c" would collide with "a" with "b:c".
            labels = [f"{first!r}:{second!r}" for first, second in pairs]
        result = Factor(labels, codes)
    return result
