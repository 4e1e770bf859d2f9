"""The survey design: counts, sampling weights, clusters and strata.

Each is given as one array for each sample. The functions here validate the arrays and concatenate them in
the order of the observations. Arrays, data frames and files all use these checks.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.data.cell_text import format_option_and_flag, quote_cell
from drmcvx.data.factors import Factor, cross_factors
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.type_aliases import Label

type RowLocator = Callable[[int], str]
"""A function from the index of a pooled row to its location, such as "row 7, in sample 'a'"."""

MAX_TOTAL_COUNT = 2.0**53  # A float represents every integer up to this.

_MISSING_NAME_REMEDIES = {
    "cluster": "Fill it in, give the row a cluster of its own, or leave it out.",
    "stratum": "Fill it in, or leave the row out.",
}


def check_shapes(name: str, parts: Sequence[ArrayLike], lengths: Mapping[Label, int]) -> None:
    """Raise `DRMError` unless the `parts` of the argument `name` have one entry for each row of each sample.

    The name of a cluster or of a stratum may take several columns, which are then crossed.
    """
    shapes = [_get_shape(part) for part in parts]
    may_have_columns = name in ("cluster", "strata")
    columns = shapes[0][1:2] if may_have_columns and all(shapes[0]) else ()
    for (label, length), shape in zip(lengths.items(), shapes, strict=True):
        if shape != (length, *columns):
            raise DRMError(
                format_option(name) + f" needs one entry for each of the {length:,} rows of sample {label!r}."
            )


def _get_shape(part: ArrayLike) -> tuple[int, ...]:
    try:
        return np.shape(part)
    except ValueError:  # The rows have different lengths.
        return ()


def pool_counts(parts: Sequence[ArrayLike], locate: RowLocator) -> np.ndarray:
    """Return how often each row was observed, as nonnegative integer-valued floats."""
    counts = _pool_nonnegative_values("counts", parts, locate)
    is_fraction = counts != counts.round()
    if is_fraction.any():
        row = int(is_fraction.argmax())
        raise DRMError(
            f"The count at {locate(row)} is {counts[row]:.15g}, which is not a whole number.",
            remedy="For survey weights, use " + format_option_and_flag("sampling_weights") + ".",
        )
    if counts.sum() > MAX_TOTAL_COUNT:
        raise DRMError(
            f"The counts add to {counts.sum():.3g}, which is too large to be held exactly.",
            remedy="Check the column.",
        )
    return counts


def pool_weights(parts: Sequence[ArrayLike], locate: RowLocator) -> np.ndarray:
    """Return the sampling weight of each row, as floats that are finite and not negative."""
    return _pool_nonnegative_values("sampling_weights", parts, locate)


def _pool_nonnegative_values(name: str, parts: Sequence[ArrayLike], locate: RowLocator) -> np.ndarray:
    noun = name.removesuffix("s").replace("_", " ")
    try:
        if any(np.asarray(part).dtype.kind in "cmM" for part in parts):
            raise TypeError("complex numbers and times")
        values = np.concatenate([np.ma.filled(np.ma.asarray(part, dtype=float), np.nan) for part in parts])
    except TypeError, ValueError, OverflowError:
        raise DRMError(
            format_option(name) + " must be real numbers, with none missing.", remedy="Convert them first."
        ) from None

    is_missing = np.isnan(values)
    if is_missing.any():
        row = int(is_missing.argmax())
        raise DRMError(f"The {noun} is missing at {locate(row)}.", remedy="Fill it in, or leave the row out.")
    is_invalid = (values < 0) | np.isinf(values)
    if is_invalid.any():
        row = int(is_invalid.argmax())
        raise DRMError(
            f"The {noun} at {locate(row)} is {values[row]:.15g}, which is negative or infinite.",
            remedy="Correct it.",
        )
    return values


def pool_identifiers(noun: str, parts: Sequence[ArrayLike], locate: RowLocator) -> Factor:
    """Return the "cluster" or the "stratum" of each row. Equal names match across samples."""
    if np.ndim(parts[0]) == 1:
        names = _factorize(parts)
    else:
        import pandas as pd

        tables = [pd.DataFrame(part) for part in parts]  # type: ignore[arg-type]
        column_count = tables[0].shape[1]
        names = cross_factors(
            [_factorize([table.iloc[:, j] for table in tables]) for j in range(column_count)]
        )
    if names.codes.min() < 0:
        row = int(names.codes.argmin())
        raise DRMError(f"The {noun} is missing at {locate(row)}.", remedy=_MISSING_NAME_REMEDIES[noun])
    return names


def _factorize(parts: Sequence[ArrayLike]) -> Factor:
    """Return the entries of all the `parts` as labels, in order of appearance. Blank text is missing."""
    import pandas as pd

    columns = [pd.Series(part, copy=False) for part in parts]
    if len({column.dtype for column in columns}) > 1:
        columns = [column.astype(object) for column in columns]
    codes, names = pd.factorize(pd.concat(columns, ignore_index=True))
    labels = names.tolist()
    if names.dtype.kind not in "biuf":
        blank = [code for code, name in enumerate(labels) if isinstance(name, str) and not name.strip()]
        codes[np.isin(codes, blank)] = -1
    return Factor(labels, np.asarray(codes))


def count_sample_clusters(codes: np.ndarray, bounds: np.ndarray, labels: Sequence[Label]) -> tuple[int, ...]:
    """Return the number of clusters in each sample. Raise if it is 1: a between-cluster variance needs 2."""
    cluster_counts = tuple(int(np.count_nonzero(np.bincount(part))) for part in np.split(codes, bounds[1:-1]))
    if min(cluster_counts) < 2:
        subject = f"Sample {labels[cluster_counts.index(1)]!r} lies in" if codes.any() else "The data are"
        raise DRMError(
            f"{subject} a single cluster, so a difference between populations cannot be told from one "
            "between clusters.",
            remedy="Name a finer cluster, or collect more clusters.",
        )
    return cluster_counts


def check_nested(cluster: np.ndarray, strata: Factor, locate: RowLocator) -> None:
    """Raise `DRMError` if a cluster has rows in more than one stratum."""
    _, first_rows = np.unique(cluster, return_index=True)
    first_of_cluster = first_rows[cluster]
    is_mismatch = strata.codes != strata.codes[first_of_cluster]
    if not is_mismatch.any():
        return
    row = int(is_mismatch.argmax())
    first = int(first_of_cluster[row])
    raise DRMError(
        f"One cluster lies in stratum {quote_cell(strata.get_label(first))} ({locate(first)}) and in stratum "
        f"{quote_cell(strata.get_label(row))} ({locate(row)}), but a cluster belongs to one stratum.",
        remedy="If the clusters are numbered afresh in each stratum, cross the two columns, as in "
        + make_dual_message("cluster=['stratum', 'psu']", "--cluster stratum,psu")
        + ".",
    )


def check_stratum_sizes(names: Sequence[Hashable], clusters: np.ndarray, unit: str) -> None:
    """Raise `DRMError` if a stratum has one `unit`. `clusters` has the count for each of `names`."""
    singleton_strata = [quote_cell(names[h]) for h in np.flatnonzero(clusters < 2).tolist()]
    if not singleton_strata:
        return
    subject = (
        f"Stratum {singleton_strata[0]} has"
        if len(singleton_strata) == 1
        else f"The strata {format_list(singleton_strata, 6)} each have"
    )
    raise DRMError(
        f"{subject} a single {unit} among the rows that are used, and a variance within a stratum needs two.",
        remedy="Merge such a stratum with a similar one, or leave out "
        + format_option("strata")
        + ", which usually errs towards larger standard errors.",
    )
