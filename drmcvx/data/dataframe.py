"""Samples from an in-memory table: a pandas, polars or Arrow table, or a groupby."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from drmcvx.data.builder import build_samples
from drmcvx.data.censoring import Censoring
from drmcvx.data.check_policy import CheckPolicy
from drmcvx.data.columns import ColumnRoles
from drmcvx.data.labels import MAX_DISTINCT_LABELS, check_population_count
from drmcvx.data.options import TableOptions
from drmcvx.data.samples import Samples
from drmcvx.data.table import Table, UnnamedKey
from drmcvx.utils.exceptions import DRMError


def read_frame(
    source: Any,
    value: object = None,
    group: object = None,
    *,
    only: object = None,
    omit: object = None,
    counts: object = None,
    cluster: object = None,
    strata: object = None,
    sampling_weights: object = None,
    censored: object = None,
    censoring: Censoring | None = None,
    drop_beyond_limit: bool = False,
    levels: object = None,
    missing: object = None,
    decimal: str | None = None,
    similar_labels: str | None = None,
    skip_checks: object = (),
) -> Samples:
    """Return the samples in `source`. `DRM.from_frame` documents the arguments."""
    frame, keys, selection = _convert_source(source)
    if keys and group is not None:
        raise DRMError("A groupby has its groups already.", remedy="Omit group.")
    arguments = (value, keys or group, counts, sampling_weights, cluster, strata, censored)
    names = ColumnRoles(*(_list_names(argument, frame) for argument in arguments))
    if value is None and selection:
        names = replace(names, value=[name for name in selection if name not in names.used])
    options = TableOptions.from_arguments(
        names=names,
        censoring=censoring or Censoring(),
        checks=CheckPolicy.from_argument(skip_checks),
        only=only,
        omit=omit,
        levels=levels,
        missing=missing,
        decimal=decimal,
        similar_labels=similar_labels,
        drop_beyond_limit=drop_beyond_limit,
    )
    return build_samples(Table(copy_index_levels(frame, names.used)), options)


def convert_to_pandas(source: Any, **arrow_options: bool) -> pd.DataFrame:
    """Return an Arrow or polars table as a DataFrame. Integers with nulls stay exact."""
    if not type(source).__module__.startswith(("pyarrow", "polars")):
        return pd.DataFrame(source.to_pandas())
    try:
        return pd.DataFrame(source.to_pandas(integer_object_nulls=True, **arrow_options))
    except ImportError:  # polars converts through pyarrow, which is optional.
        return pd.DataFrame({column.name: _convert_polars_column(column) for column in source})


def copy_index_levels(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Return `frame` with a column for each index level in `names`, unless a column has that name."""
    frame = frame.copy(deep=False)
    for name in frame.index.names:
        if name is not None and name in names and name not in frame.columns:
            frame[name] = frame.index.get_level_values(name)
    return frame


def _convert_polars_column(column: Any) -> pd.Series:
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True))
    return pd.Series(
        column.to_list(), dtype=object if column.dtype.is_integer() and column.has_nulls() else None
    )


def _list_names(argument: object, frame: pd.DataFrame) -> list[Hashable]:
    """Return an argument as a list of column names. A tuple is one name if a column has it."""
    is_list = isinstance(argument, list | pd.Index) or (isinstance(argument, tuple) and argument not in frame)
    if isinstance(argument, np.ndarray):
        is_list = argument.dtype.kind in "OU" and all(name in frame for name in argument)
    names = list(argument) if is_list else [] if argument is None else [argument]  # type: ignore[call-overload]
    for name in names:
        if not isinstance(name, Hashable):
            raise DRMError(f"Give the name of a column, not a {type(name).__name__}.")
    return names


def _convert_source(source: Any) -> tuple[pd.DataFrame, list[Hashable], list[Hashable]]:
    """Return a DataFrame and, for a groupby, the names of its key columns and of its selected columns."""
    if isinstance(source, DataFrameGroupBy | SeriesGroupBy):
        return _convert_pandas_groupby(source)
    if isinstance(source, pd.DataFrame | pd.Series):
        return pd.DataFrame(source), [], []
    if hasattr(source, "to_pandas"):
        return convert_to_pandas(source), [], []
    if type(source).__module__.startswith("polars") and type(source).__name__ == "GroupBy":
        return *_convert_polars_groupby(source), []
    raise DRMError(
        f"from_frame needs a pandas, polars or Arrow table, or a groupby, not {type(source).__name__}."
    )


def _convert_pandas_groupby(
    grouped: DataFrameGroupBy | SeriesGroupBy,
) -> tuple[pd.DataFrame, list[Hashable], list[Hashable]]:
    frame = pd.DataFrame(grouped.obj).copy(deep=False)
    selection = list(pd.DataFrame(grouped.head(0)).columns)
    has_selection = isinstance(grouped, SeriesGroupBy) or len(selection) < frame.shape[1]
    sizes = grouped.size()
    if isinstance(sizes, pd.DataFrame):  # With as_index=False the sizes are the last column.
        *key_names, size_name = sizes.columns
        sizes = sizes.set_index(key_names)[size_name]
    index = sizes.index[sizes > 0]  # An unobserved category has a size but no group number.
    codes, _ = pd.factorize(grouped.ngroup(), sort=True)
    keys: list[Hashable] = []
    for level, name in enumerate(index.names):
        key = pd.Series(index.get_level_values(level)).reindex(codes).array
        # A derived key, as in frame.groupby(frame.v > 0), has the name of a column that must be kept.
        is_derived = name in frame and not _has_same_entries(frame[name][codes >= 0], key[codes >= 0])
        if name is None or name in keys or is_derived:
            name = UnnamedKey(f"key {level + 1}")
        if name not in frame:
            frame[name] = key
        keys.append(name)
    return frame, keys, selection if has_selection else []


def _has_same_entries(column: pd.Series, key: Any) -> bool:
    return column.dropna().tolist() == key.dropna().tolist()


def _convert_polars_groupby(grouped: Any) -> tuple[pd.DataFrame, list[Hashable]]:
    import polars as pl

    sizes = grouped.len(name="group size")
    if len(sizes) > MAX_DISTINCT_LABELS:
        check_population_count(len(sizes))
    keys = sizes.columns[:-1]
    parts = [
        part.with_columns(
            pl.lit(entry, sizes.schema[name]).alias(name) for name, entry in zip(keys, key, strict=True)
        )
        for key, part in grouped
    ]
    return convert_to_pandas(pl.concat(parts) if parts else sizes), keys
