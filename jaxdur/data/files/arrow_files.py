"""Parquet and Feather files, and anything else that hands out its columns as an Arrow table."""

import base64
import importlib.util
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from jaxdur.data.files.arrow_columns import (
    DIGITS,
    FROM_DUCKDB,
    SORTED,
    as_categories,
    parquet_intervals,
    piece_of,
    raw_column,
)
from jaxdur.data.files.names import find_columns, simplified
from jaxdur.data.source import Opener, Request, Source, for_arrow, numbered_row
from jaxdur.errors import DataError


class Columns(NamedTuple):
    """`select` reads the columns with some of the names in `header`."""

    header: Sequence[str]
    select: Callable[[list[str]], pa.Table]
    schema: pa.Schema | None = None


def read_columns(columns: Columns, source: str, request: Request) -> Source:
    names = {name: columns.header[place] for name, place in find_columns(request, columns.header, source).items()}
    if request.header_only:
        return Source({}, numbered_row)
    table = columns.select(sorted(set(names.values())))
    return Source(
        {name: raw_column([piece_of(table, own)], name, numbered_row, request.warnings) for name, own in names.items()},
        numbered_row,
    )


def read_parquet(opener: Opener, source: str, request: Request) -> Source:
    return read_columns(_with_range_index(parquet_columns(opener, source)), source, request)


def parquet_columns(opener: Opener, source: str) -> Columns:
    import pyarrow.parquet as parquet

    def select(names: list[str]) -> pa.Table:
        with for_arrow(opener) as stream:
            file = parquet.ParquetFile(stream)
            return _as_written(file.read(names), file)

    try:
        with for_arrow(opener) as stream:
            schema = parquet.read_schema(stream)
    except pa.ArrowNotImplementedError as error:
        return _by_polars("read_parquet", opener, source, error)
    return Columns(schema.names, select, schema)


def read_feather(opener: Opener, source: str, request: Request) -> Source:
    import pyarrow.feather as feather

    def select(names: list[str]) -> pa.Table:
        with for_arrow(opener) as stream:
            return feather.read_table(stream, names)

    try:
        with for_arrow(opener) as stream:
            schema = pa.ipc.open_file(stream).schema
        columns = _with_range_index(Columns(schema.names, select, schema))
    except pa.ArrowNotImplementedError as error:
        columns = _by_polars("read_ipc", opener, source, error)
    except TypeError as error:  # from pandas, which writes such a file and cannot read it
        raise DataError(
            f"Cannot read {source} ({error}). It probably has categories of intervals, as pandas.cut makes them. Give "
            "them labels, and write it again."
        ) from None
    return read_columns(columns, source, request)


def _with_range_index(columns: Columns) -> Columns:
    """Of a named index such as 1, 2, 3, pandas stores only the ends."""
    noted = ((columns.schema and columns.schema.pandas_metadata) or {}).get("index_columns", [])
    index = next((each for each in noted if isinstance(each, dict) and isinstance(each["name"], str)), None)
    if index is None or simplified(index["name"]) in map(simplified, columns.header):
        return columns

    def select(names: list[str]) -> pa.Table:
        table = columns.select([name for name in names if name != index["name"]] or list(columns.header[:1]))
        if index["name"] not in names:
            return table
        if len(values := np.arange(index["start"], index["stop"], index["step"])) != len(table):
            raise DataError(f"The index {index['name']!r} no longer fits the rows. Write it as a column.")
        return table.append_column(index["name"], pa.array(values))

    return Columns([*columns.header, index["name"]], select, columns.schema)


def _as_written(table: pa.Table, file: Any) -> pa.Table:
    """Arrow restores neither a Parquet file's intervals, nor its categories unless they are text."""
    intervals = {each.path for each in file.schema if str(each.logical_type) == "Interval"}
    written = (file.metadata.metadata or {}).get(b"ARROW:schema")
    fields = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written))) if written else []
    categories = {each.name: each.type.ordered for each in fields if pa.types.is_dictionary(each.type)}
    for place, (name, cells) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if name in intervals:
            table = table.set_column(place, name, parquet_intervals(cells))
        elif name in categories and not pa.types.is_dictionary(cells.type) and cells.null_count < len(cells):
            cells = as_categories(cells, categories[name])
            table = table.set_column(place, pa.field(name, cells.type, metadata=SORTED), cells)
    return table


def _by_polars(reader: str, opener: Opener, source: str, error: Exception) -> Columns:
    """Polars writes 128-bit integers in a way that makes the whole file unreadable to Arrow."""
    if "64 bits" not in str(error):
        raise error
    if importlib.util.find_spec("polars") is None:
        raise DataError(f"{source} has 128-bit integers that only Polars can read. Install it: pip install polars")
    with opener() as stream:
        frame = getattr(importlib.import_module("polars"), reader)(stream.read())
    return frame_columns(nw.from_native(frame))


def frame_columns(frame: "nw.DataFrame[Any] | nw.LazyFrame[Any]") -> Columns:
    """Of a frame of Polars, DuckDB or another library that Narwhals knows. A lazy one computes only those selected."""
    types = frame.collect_schema()

    def select(names: list[str]) -> pa.Table:
        # Arrow has no such integers, and DuckDB would hand over the largest ones as negative.
        wide = [name for name in names if types[name] in (nw.Int128, nw.UInt128)]
        if isinstance(frame, nw.DataFrame) and frame.implementation.is_polars() and not wide:
            # A query would use Polars' threads, and hang in a forked process.
            table = frame.to_native()[names].to_arrow()
        else:
            chosen = [nw.nth(types.names().index(name)) for name in names]
            chosen = [each.cast(nw.String) if name in wide else each for name, each in zip(names, chosen, strict=True)]
            table = frame.lazy().select(*chosen).collect().to_arrow()
        for place, name in enumerate(names):
            if name in wide:
                table = table.set_column(place, pa.field(name, table[name].type, metadata=DIGITS), table[name])
            elif types[name] == nw.Duration and frame.implementation.is_duckdb():
                table = table.set_column(place, pa.field(name, table[name].type, metadata=FROM_DUCKDB), table[name])
            elif types[name] == nw.Enum and not (kind := table[name].type).ordered:  # It compares by its order.
                cells = table[name].cast(pa.dictionary(kind.index_type, kind.value_type, True))
                # DuckDB also makes one of a category that has no order in pandas, and so is sorted.
                labels = cells.chunks[0].dictionary.to_pylist() if cells.chunks else []
                notes = SORTED if frame.implementation.is_duckdb() and labels == sorted(labels) else None
                table = table.set_column(place, pa.field(name, cells.type, metadata=notes), cells)
        return table

    return Columns(types.names(), select)
