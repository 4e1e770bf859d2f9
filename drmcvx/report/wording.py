"""Plain-language text for group names, percentiles and p-values."""

import numbers
from collections.abc import Sequence

from drmcvx.data.samples import Samples
from drmcvx.utils.formatting import truncate_text

ADJUSTMENT_NAMES = {"holm": "Holm's", "bonferroni": "Bonferroni's", "bh": "Benjamini and Hochberg's"}

MIN_DISPLAYED_PVALUE = 1e-4
"""A smaller p-value is shown as this bound. The technical section has its digits."""

MAX_LISTED_GROUPS = 4
"""A sentence gives a count in place of a longer list of groups."""

ORDINAL_SUFFIXES = {"1": "st", "2": "nd", "3": "rd"}


class Names:
    """The names of the measurement and the groups, from the columns that `samples` were read from.

    Attributes
    ----------
    measurement : str
        The value column, or "values".
    group_noun : str
        The group column if there is exactly one, or "group".
    """

    def __init__(self, samples: Samples) -> None:
        self.labels = samples.labels
        self.dimension = samples.dimension
        self.value_column = format_list(samples.columns)
        self.group_column = format_list(samples.group_columns)
        self.measurement = self.value_column or "values"
        self.group_noun = self.group_column if len(samples.group_columns) == 1 else "group"

    def format_label(self, index: int) -> str:
        """Return a group's label. It is quoted unless it is a number, as it may be a word such as "no"."""
        label = self.labels[index]
        if isinstance(label, numbers.Real) or str(label).isdecimal():
            return str(label)
        return f"“{truncate_text(str(label))}”"

    def format_group(self, index: int) -> str:
        """Return a group's label after the name of its column, as in "Quality 1"."""
        return f"{self.group_noun} {self.format_label(index)}"

    def format_groups(self, indices: Sequence[int]) -> str:
        """Return several groups, as in "Quality 1, 2 and 3"."""
        if len(indices) > MAX_LISTED_GROUPS:
            return f"{len(indices):,} groups"
        noun = "groups" if self.group_noun == "group" and len(indices) > 1 else self.group_noun
        return f"{noun} {format_list([self.format_label(index) for index in indices])}"

    def format_comparative(self, comparative: str) -> str:
        """Return the measurement with "higher" or "lower", as in "a higher MOR"."""
        return f"a {comparative} {self.value_column}" if self.value_column else f"{comparative} values"

    @property
    def difference_clause(self) -> str:
        """The clause which says that the groups differ, such as "MOR differs by Quality"."""
        if not self.value_column:
            return "the groups differ"
        if not self.group_column:
            return f"the groups differ in {self.value_column}"
        verb = "differs" if self.dimension == 1 else "differ"
        return f"{self.value_column} {verb} by {self.group_column}"

    @property
    def title(self) -> str:
        """The default title of the page, such as "MOR by Quality"."""
        if self.value_column and self.group_column:
            return f"{self.value_column} by {self.group_column}"
        return f"A comparison of {len(self.labels)} groups"


def format_list(items: Sequence[str]) -> str:
    """Join `items` with commas and a final "and".

    >>> format_list(["a", "b", "c"])
    'a, b and c'
    """
    if len(items) <= 1:
        return "".join(items)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def capitalize(text: str) -> str:
    """Capitalize the first letter of `text`, unless its first word is a name such as "pH" or "dose_mg".

    >>> capitalize("species A"), capitalize("pH 7")
    ('Species A', 'pH 7')
    """
    first_word, _, _ = text.partition(" ")
    if first_word.isascii() and first_word.isalpha() and first_word.islower():
        return text[0].upper() + text[1:]
    return text


def format_percent(probability: float) -> str:
    """Return a level, a confidence or a quantile's probability as a percentage, with all its digits."""
    return f"{100 * probability:.10g}%"


def format_percentile(p: float) -> str:
    """Return the plain-language name of the `p` quantile.

    >>> [format_percentile(p) for p in (0.01, 0.025, 0.11, 0.5)]
    ['1st percentile', '2.5th percentile', '11th percentile', 'median']
    """
    if p == 0.5:
        return "median"
    rank = f"{100 * p:.10g}"
    is_irregular = rank.isdecimal() and rank not in ("11", "12", "13")
    suffix = ORDINAL_SUFFIXES.get(rank[-1], "th") if is_irregular else "th"
    return f"{rank}{suffix} percentile"


def format_pvalue(pvalue: float, level: float) -> str:
    """Return `pvalue` to two digits, or to more if rounding would move it to `level` or across it.

    >>> format_pvalue(0.03217, 0.05), format_pvalue(0.05012, 0.05), format_pvalue(1e-9, 0.05)
    ('p = 0.032', 'p = 0.0501', 'p < 0.0001')
    """
    if pvalue < MIN_DISPLAYED_PVALUE <= level:
        return f"p < {MIN_DISPLAYED_PVALUE:g}"
    for digits in range(2, 17):
        text = f"{pvalue:.{digits}g}"
        if (float(text) - level) * (pvalue - level) > 0:
            return f"p = {text}"
    return f"p = {pvalue:g}"
