"""Frames in memory, and the Arrow family of files."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxdur.data.files.names import find_columns
from jaxdur.data.source import Opener, Request, Source, numbered_row
from jaxdur.errors import DataError


def read_frame(data: Any, request: Request) -> Source:
    if isinstance(data, pd.DataFrame):
        positions = find_columns(request.columns, list(data.columns), "the data")
        columns = {name: data.iloc[:, i].reset_index(drop=True) for name, i in positions.items()}
        return Source(pd.DataFrame(columns, copy=False), lambda row: f"the row with index {data.index[row]}")
    if hasattr(data, "collect_schema"):  # Polars, lazy or not
        return _from_arrow(
            data.collect_schema().names(),
            lambda names: data.lazy().select(names).collect().to_arrow(),
            "the data",
            request,
        )
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        table = pa.table(data)
        return _from_arrow(table.column_names, table.select, "the data", request)
    raise DataError(f"The data must be a DataFrame, an Arrow table or the path of a file, not {type(data).__name__}.")


def read_parquet(opener: Opener, source: str, request: Request) -> Source:
    import pyarrow.parquet as parquet

    with opener() as stream:
        file = parquet.ParquetFile(stream)
        return _from_arrow(file.schema_arrow.names, file.read, source, request)


def read_feather(opener: Opener, source: str, request: Request) -> Source:
    import pyarrow.feather as feather

    with opener() as stream:
        return _from_arrow(
            pa.ipc.open_file(stream).schema.names, lambda names: feather.read_table(stream, names), source, request
        )


def _from_arrow(
    header: Sequence[str], select: Callable[[list[str]], pa.Table], source: str, request: Request
) -> Source:
    positions = find_columns(request.columns, header, source)
    if request.header_only:
        return Source(pd.DataFrame(), numbered_row)
    table = select(sorted({header[i] for i in positions.values()}))
    return Source(
        pd.DataFrame({name: _series(table[header[i]]) for name, i in positions.items()}, copy=False), numbered_row
    )


def _series(column: pa.ChunkedArray) -> pd.Series:
    # An unordered dictionary lists its labels as they were met, which is no order to report groups in.
    if pa.types.is_dictionary(column.type) and not column.type.ordered:
        column = column.cast(column.type.value_type)
    return column.to_pandas(date_as_object=False)
