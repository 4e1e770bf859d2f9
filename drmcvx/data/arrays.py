"""Samples from Python's own containers: lists, mappings and arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drmcvx.data.censoring import Censoring
from drmcvx.data.check_policy import CheckPolicy
from drmcvx.data.input_checks.values import check_array_orientation, check_copied_rows, check_missing_codes
from drmcvx.data.labels import is_keyed, to_index_dict, to_label_dict
from drmcvx.data.samples import Samples
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.type_aliases import Label


def as_samples(
    data: Any, censoring: Censoring | None = None, *, skip_checks: object = (), **row_arguments: object
) -> Samples:
    """Return `data` as `Samples`. It is a mapping or Series of samples by label, a list, or a table.

    The samples of a list have the labels 0, 1, .... `row_arguments` has the counts, sampling weights,
    clusters and strata, each None or shaped like `data`.

    The input checks are not run on an instance of `Samples`.
    """
    checks = CheckPolicy.from_argument(skip_checks)
    row_arguments = {name: value for name, value in row_arguments.items() if value is not None}
    if isinstance(data, Samples):
        return _add_options(data, censoring, row_arguments)
    if hasattr(data, "columns") or type(data).__name__.endswith("GroupBy"):
        return _read_table(data, censoring, row_arguments, checks)
    check_array_orientation(data, checks)
    arrays = to_label_dict(_to_collection(data))
    options: dict[str, Any] = {
        name: _align_with_samples(name, value, arrays) for name, value in row_arguments.items()
    }
    samples = Samples(list(arrays), list(arrays.values()), censoring=censoring, **options)
    _run_input_checks(arrays, samples, censoring or Censoring(), checks)
    return samples


def _run_input_checks(
    arrays: Mapping[Label, Any], samples: Samples, censoring: Censoring, checks: CheckPolicy
) -> None:
    """Check the values in `arrays`. Those in `samples` have been clipped to the limits already."""
    matrices = [np.asarray(array, dtype=float).reshape(-1, samples.dimension) for array in arrays.values()]
    bounds = np.cumsum([0, *map(len, matrices)])

    def locate_row(row: int) -> str:
        index = int(np.searchsorted(bounds, row, side="right")) - 1
        return f"position {row - bounds[index]} of sample {samples.labels[index]!r}"

    for values in np.concatenate(matrices).T:
        check_missing_codes(values, None, locate_row, exempt=censoring.limits, checks=checks)
    if samples.counts is None and samples.cluster is None:
        check_copied_rows(matrices, checks, across_samples=False)  # [x, x] is a deliberate sanity check.


def _to_collection(data: Any) -> Any:
    """Return `data` as a list of samples, or unchanged if it has keys. Raise for anything else."""
    if isinstance(data, str | bytes | set | frozenset) or not np.iterable(data):
        raise DRMError(
            "The samples must be a list of arrays or a mapping from label to array, not "
            f"{type(data).__name__}.",
            remedy="For a file, use drmcvx.read_samples.",
        )
    if not is_keyed(data):
        data = list(data)
    if not isinstance(data, Mapping) and np.isscalar(next(iter(data), None)):
        raise DRMError(
            "This is a single sample of numbers.", remedy="Give a list of two or more samples: [x0, x1]."
        )
    return data


def _add_options(
    samples: Samples, censoring: Censoring | None, row_arguments: Mapping[str, object]
) -> Samples:
    """Return `samples` with options that they were not read with."""
    options: dict[str, Any] = {
        name: _align_with_samples(name, value, samples) for name, value in row_arguments.items()
    }
    duplicate_options = [name for name in options if getattr(samples, name) is not None]
    if censoring:
        options["censoring"] = censoring
        if samples.censoring:
            duplicate_options.append("censoring")
    if duplicate_options:
        raise DRMError(
            f"These samples were read with their {duplicate_options[0]}.",
            remedy="Give that either to read_samples or to DRM, but not to both.",
        )
    return samples.take(range(len(samples)), **options) if options else samples


def _read_table(
    table: object, censoring: Censoring | None, row_arguments: Mapping[str, object], checks: CheckPolicy
) -> Samples:
    """Return the samples of a groupby, or of a table with one population to a column."""
    from drmcvx.data.dataframe import read_frame

    remedy = "To name columns, use DRM.from_frame(frame, value=..., group=..., basis=...)."
    if row_arguments:
        raise DRMError(f"For a table, {format_list(row_arguments)} must be among its columns.", remedy=remedy)
    try:
        return read_frame(table, censoring=censoring, skip_checks=checks.skipped)
    except DRMError as error:
        error.add_note(remedy)
        raise


def _align_with_samples(name: str, value: Any, samples: Mapping[Label, object]) -> list[Any]:
    """Return an array for each of `samples`, from a mapping by label or from a list in their order."""
    labels = list(samples)
    parts = []
    if isinstance(value, Mapping) or (is_keyed(value) and len(value) == len(labels)):
        parts_by_index = to_index_dict(value, labels, name)
        parts = [parts_by_index[k] for k in sorted(parts_by_index)]
    elif np.iterable(value) and not isinstance(value, str):
        parts = list(value)
    if len(parts) != len(labels):
        raise DRMError(
            f"{name} must be shaped like the samples, with an array for each of: {format_list(labels)}.",
            remedy="To name a column, use DRM.from_frame or read_samples.",
        )
    for (label, sample), part in zip(samples.items(), parts, strict=True):
        if _have_different_indexes(sample, part):
            raise DRMError(
                f"Sample {label!r} and its {name} are Series with different indexes, so their rows may not "
                "match.",
                remedy="Align them, or give arrays.",
            )
    return parts


def _have_different_indexes(first: Any, second: Any) -> bool:
    """Return whether both are pandas objects, and their indexes differ. A list's `index` is only a method."""
    are_indexed = all(hasattr(getattr(value, "index", None), "equals") for value in (first, second))
    return are_indexed and not first.index.equals(second.index)
