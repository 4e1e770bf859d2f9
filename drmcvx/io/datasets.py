"""Formats with typed columns: Parquet, read by pyarrow, and Stata, SPSS and SAS, read by pyreadstat."""

import io
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from drmcvx.data.dataframe import convert_to_pandas, copy_index_levels
from drmcvx.data.table import Table
from drmcvx.io.source import check_table_size, convert_library_errors, get_row_limit
from drmcvx.io.spss_weight import find_portable_weight, find_system_weight
from drmcvx.utils.exceptions import DRMError


class DatasetFormat(NamedTuple):
    """A format's `name`, the regular expression of its `signature`, and its reader."""

    name: str
    signature: bytes
    read_table: Callable[[bytes], Table]


def detect_dataset_format(content: bytes) -> DatasetFormat | None:
    """Return the format of `content`, or None if it is none of these."""
    return next((each for each in _FORMATS if re.match(each.signature, content, re.DOTALL)), None)


def read_dataset(content: bytes, dataset_format: DatasetFormat) -> Table:
    """Return the table in `content`, with its rows numbered from 1."""
    with convert_library_errors(f"a {dataset_format.name} file"):
        table = dataset_format.read_table(content)
    if table.frame.empty:
        raise DRMError("The file is empty: it has no rows of data.")
    frame = table.frame.set_axis(pd.RangeIndex(1, len(table) + 1))
    return replace(table, frame=frame, is_file=True, decimal_hint=None)


def _read_parquet(content: bytes) -> Table:
    try:
        from pyarrow.parquet import read_metadata, read_table
    except ImportError:
        raise DRMError(
            "Reading Parquet files requires pyarrow.",
            remedy="In your checkout of drmcvx, run: pip install '.[parquet]'",
        ) from None
    metadata = read_metadata(io.BytesIO(content))
    check_table_size(metadata.num_rows, metadata.num_columns)
    # datetime.date ends at the year 9999, and an invalid date in an unused column must not raise.
    frame = convert_to_pandas(read_table(io.BytesIO(content)), date_as_object=False)
    return Table(copy_index_levels(frame, list(frame.index.names)))


def _read_with_pyreadstat(function_name: str, content: bytes) -> tuple[Table, Any]:
    """Return the table, with NaN for the codes that the file declares missing, and pyreadstat's metadata."""
    import pyreadstat

    def read(**arguments: object) -> Any:
        return getattr(pyreadstat, function_name)(io.BytesIO(content), **arguments)

    # SAS transport and SPSS portable files do not record their number of rows.
    _, metadata = read(metadataonly=True)
    check_table_size(metadata.number_rows or 0, metadata.number_columns)
    row_limit = get_row_limit(metadata.number_columns)
    try:
        frame, metadata = read(row_limit=row_limit)
    except OverflowError, ValueError:  # An invalid date in an unused column must not raise.
        frame, metadata = read(row_limit=row_limit, disable_datetime_conversion=True)
    check_table_size(*frame.shape)
    single_precision = [name for name, kind in metadata.readstat_variable_types.items() if kind == "float"]
    frame = frame.astype({name: "float32" for name in single_precision if frame[name].dtype.kind == "f"})
    value_labels = {
        frame.columns.get_loc(name): labels for name, labels in metadata.variable_value_labels.items()
    }
    return Table(frame, value_labels=value_labels), metadata


def _read_unweighted(function_name: str, content: bytes) -> Table:
    return _read_with_pyreadstat(function_name, content)[0]


def _read_spss_system(content: bytes) -> Table:
    table, metadata = _read_with_pyreadstat("read_sav", content)
    numeric_columns = [
        j for j, kind in enumerate(metadata.readstat_variable_types.values()) if kind != "string"
    ]
    index = find_system_weight(content)
    return replace(table, weight_column=None if index is None else numeric_columns[index])


def _read_spss_portable(content: bytes) -> Table:
    table = _read_unweighted("read_por", content)
    name = find_portable_weight(content)
    return replace(table, weight_column=None if name is None else table.names.index(name))


_FORMATS = [
    DatasetFormat("Parquet", rb"PAR1[\0-\x1f]", _read_parquet),
    DatasetFormat("Stata", rb"<stata_dta>|[f-s][\x01\x02]\x01", partial(_read_unweighted, "read_dta")),
    DatasetFormat("SPSS", rb"\$FL[23]", _read_spss_system),
    DatasetFormat("SPSS", rb".{0,200}SPSS PORT FILE.{200,500}SPSSPORT", _read_spss_portable),
    DatasetFormat(
        "SAS", rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf", partial(_read_unweighted, "read_sas7bdat")
    ),
    DatasetFormat(
        "SAS", rb"HEADER RECORD\*{7}LIB(?:RARY|V8  ) HEADER", partial(_read_unweighted, "read_xport")
    ),
]
