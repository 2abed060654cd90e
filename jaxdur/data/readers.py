"""Choosing the reader for a path or a frame."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxdur.data.delimited import read_delimited
from jaxdur.data.names import find_columns
from jaxdur.data.source import Request, Source, numbered_row
from jaxdur.errors import DataError


def read(data: Any, request: Request) -> Source:
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data, request)
    if not isinstance(data, str | os.PathLike):
        raise DataError(f"The data must be a DataFrame or the path of a file, not {type(data).__name__}.")
    path = Path(data).expanduser()
    try:
        with path.open("rb") as stream:
            magic = stream.read(4)
        if magic == b"PAR1":
            return _from_parquet(path, request)
        return read_delimited(lambda: path.open("rb"), path.name, request)
    except (OSError, pa.ArrowException) as error:
        reason = getattr(error, "strerror", None) or str(error).rstrip(".")
        raise DataError(f"Cannot read {os.fspath(data)}: {reason}. Check the path and the file.") from None


def _from_pandas(frame: pd.DataFrame, request: Request) -> Source:
    positions = find_columns(request.columns, list(frame.columns), "the data")
    columns = {name: frame.iloc[:, i].reset_index(drop=True) for name, i in positions.items()}
    index = frame.index
    return Source(pd.DataFrame(columns, copy=False), lambda row: f"the row with index {index[row]}")


def _from_parquet(path: Path, request: Request) -> Source:
    import pyarrow.parquet as parquet

    with parquet.ParquetFile(path) as file:
        header = file.schema_arrow.names
        positions = find_columns(request.columns, header, path.name)
        table = file.read(sorted({header[i] for i in positions.values()}))
    columns = {name: table[header[i]].to_pandas() for name, i in positions.items()}
    return Source(pd.DataFrame(columns, copy=False), numbered_row)
