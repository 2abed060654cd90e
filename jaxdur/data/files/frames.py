"""Frames in memory, and the Arrow family of files."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxdur.data.cells import arrow_series
from jaxdur.data.files.names import find_columns
from jaxdur.data.source import FOOT_ROWS, HEAD_ROWS, Opener, Raw, Request, Source, for_arrow, named_totals, numbered_row
from jaxdur.errors import DataError


def read_frame(data: Any, request: Request) -> Source:
    if isinstance(data, pd.DataFrame):
        positions = find_columns(request, list(data.columns), request.frame_name)
        columns = {name: Raw(data.iloc[:, i].reset_index(drop=True)) for name, i in positions.items()}
        texts = [data.index, *(values.array for _, values in data.items() if values.dtype.kind == "O")]
        foot, head = (
            list(zip(*(each[rows] for each in texts), strict=True))
            for rows in (slice(-FOOT_ROWS, None), slice(HEAD_ROWS))
        )
        totals = named_totals(len(data), foot, head)
        return Source(columns, lambda row: f"the row with index {data.index[row]}", totals=totals)
    if hasattr(data, "collect_schema"):  # Polars, lazy or not
        return _from_arrow(
            data.collect_schema().names(),
            lambda names: data.lazy().select(names).collect().to_arrow(),
            request.frame_name,
            request,
        )
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        table = pa.table(data)
        return _from_arrow(table.column_names, table.select, request.frame_name, request)
    raise DataError(f"The data must be a DataFrame, an Arrow table or the path of a file, not {type(data).__name__}.")


def read_parquet(opener: Opener, source: str, request: Request) -> Source:
    import pyarrow.parquet as parquet

    with for_arrow(opener) as stream:
        file = parquet.ParquetFile(stream)
        return _from_arrow(file.schema_arrow.names, file.read, source, request)


def read_parquet_folder(path: Path, request: Request) -> Source:
    """The files of a folder as one table. Folders named key=value give a column, whose type its text must show."""
    import pyarrow.dataset as arrow_dataset

    files = [str(file) for file in sorted(path.rglob("*")) if _is_part(file, path)]
    if not files:
        raise DataError(f"{path.name} is a folder without Parquet files. Name the file with the spells.")
    found = partial(arrow_dataset.dataset, files, format="parquet", partition_base_dir=str(path))
    stored = pa.unify_schemas([part.physical_schema for part in found().get_fragments()], promote_options="permissive")
    folders = (part for file in files for part in Path(file).relative_to(path).parts[:-1] if "=" in part)
    keys = [key for key in dict.fromkeys(part.partition("=")[0] for part in folders) if key not in stored.names]
    texts = pa.schema([(key, pa.string()) for key in keys])
    dataset = found(schema=pa.schema([*stored, *texts]), partitioning=arrow_dataset.partitioning(texts, flavor="hive"))
    source = _from_arrow(dataset.schema.names, dataset.to_table, path.name, request)
    positions = find_columns(request, dataset.schema.names, path.name)
    for name, raw in source.columns.items():
        source.columns[name] = raw._replace(typed=positions[name] < len(stored))
    return source


def _is_part(file: Path, folder: Path) -> bool:
    hidden = any(part.startswith((".", "_")) and "=" not in part for part in file.relative_to(folder).parts)
    if hidden or not file.is_file():
        return False
    with file.open("rb") as stream:
        return file.suffix == ".parquet" or stream.read(4) == b"PAR1"


def read_feather(opener: Opener, source: str, request: Request) -> Source:
    import pyarrow.feather as feather

    with for_arrow(opener) as stream:
        return _from_arrow(
            pa.ipc.open_file(stream).schema.names, lambda names: feather.read_table(stream, names), source, request
        )


def _from_arrow(
    header: Sequence[str], select: Callable[[list[str]], pa.Table], source: str, request: Request
) -> Source:
    positions = find_columns(request, header, source)
    if request.header_only:
        return Source({}, numbered_row)
    table = select(sorted({header[i] for i in positions.values()}))
    return Source({name: Raw(arrow_series(table[header[i]])) for name, i in positions.items()}, numbered_row)
