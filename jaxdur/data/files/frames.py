"""Frames in memory, and the lazy ones that compute their columns when asked."""

import sys
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
import pyarrow as pa
from narwhals.exceptions import DuplicateError

from jaxdur.data.files.arrow_columns import as_categories, pandas_categories, piece_of, raw_column
from jaxdur.data.files.arrow_files import Columns, frame_columns, read_columns
from jaxdur.data.files.folders import account_for_absence
from jaxdur.data.files.names import find_columns, simplified
from jaxdur.data.source import FOOT_ROWS, HEAD_ROWS, Raw, Request, Source, named_totals, numbered_row
from jaxdur.errors import DataError


def read_frame(data: Any, request: Request) -> Source:
    """The columns are copies. A result may compute from them later, when the user has edited the frame."""
    source = _read(data, request)
    for name, raw in source.columns.items():
        if isinstance(raw.cells, pd.Series):
            source.columns[name] = raw._replace(cells=raw.cells.copy())
    return source


def _read(data: Any, request: Request) -> Source:
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data, request)
    if (datasets := sys.modules.get("pyarrow.dataset")) and isinstance(data, datasets.Dataset):
        _check_fragments(data, request)
        return read_columns(Columns(data.schema.names, partial(_from_dataset, data)), request.frame_name, request)
    if datasets and isinstance(data, datasets.Scanner):
        data = data.to_table()
    if (dask := sys.modules.get("dask.dataframe")) and isinstance(data, dask.DataFrame):
        return _from_dask(data, request)
    if not isinstance(data, pa.Table) and (frame := _known_to_narwhals(data, request.frame_name)) is not None:
        return read_columns(frame_columns(frame), request.frame_name, request)
    if (
        hasattr(data, "__arrow_c_stream__")
        and not isinstance(data, pa.ChunkedArray)
        and not nw.dependencies.is_into_series(data)
    ):
        table = data if isinstance(data, pa.Table) else pa.table(data)
        _doubt_former_categories(table.schema, request)
        return read_columns(Columns(table.column_names, table.select), request.frame_name, request)
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}".removeprefix("builtins.")
    raise DataError(f"The data must be a DataFrame, an Arrow table or the path of a file, not {kind}.")


def _known_to_narwhals(data: Any, source: str) -> "nw.DataFrame[Any] | nw.LazyFrame[Any] | None":
    try:
        frame = nw.from_native(data, pass_through=True)
    except DuplicateError as error:
        raise DataError(f"Several columns of {source} have one name. Rename all but one of them. {error}") from None
    return frame if isinstance(frame, nw.DataFrame | nw.LazyFrame) else None


def _from_dask(data: Any, request: Request) -> Source:
    if data.index.name in request.columns and data.index.name not in data.columns:
        data = data.reset_index()
    chosen = data.iloc[:, sorted(set(find_columns(request, list(data.columns), request.frame_name).values()))]
    if request.header_only:
        return Source({}, numbered_row)
    try:
        return _from_pandas(chosen.compute(), request)
    except TypeError as error:
        if "ordered Categoricals" not in str(error):
            raise
        names = " or ".join(map(repr, chosen.select_dtypes("category").columns))
        raise DataError(
            f"Dask cannot join the parts of column {names}, whose ordered categories differ. Give each part the same "
            "list of categories, or pass the path of the folder."
        ) from None


def _from_pandas(data: pd.DataFrame, request: Request) -> Source:
    def locate(row: int) -> str:
        return f"the row with index {data.index[row]}"

    def raw(name: str, values: pd.Series) -> Raw:
        if isinstance(values.dtype, pd.ArrowDtype):
            return raw_column([piece_of(pa.table([pa.array(values)], [name]), name)], name, locate, request.warnings)
        values = values.sparse.to_dense() if isinstance(values.dtype, pd.SparseDtype) else values
        return Raw(values.reset_index(drop=True))

    present = {simplified(str(name)) for name in data.columns}
    if levels := [name for name in data.index.names if name in request.columns and simplified(name) not in present]:
        data = data.assign(**{name: data.index.get_level_values(name) for name in levels})
    positions = find_columns(request, list(data.columns), request.frame_name)
    texts = [data.index, *(values.array for _, values in data.items() if values.dtype.kind == "O")]
    foot, head = (
        list(zip(*(each[rows] for each in texts), strict=True)) for rows in (slice(-FOOT_ROWS, None), slice(HEAD_ROWS))
    )
    columns = {name: raw(name, data.iloc[:, place]) for name, place in positions.items()}
    return Source(columns, locate, totals=named_totals(len(data), foot, head))


def _from_dataset(dataset: Any, names: list[str]) -> pa.Table:
    """It gives categories as plain values if they are numbers, or the names of folders."""
    try:
        table = dataset.to_table(names)
    except (pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        raise DataError(
            f"Arrow cannot give the parts of the dataset one type ({error}). Pass the path of the folder instead."
        ) from None
    for name in pandas_categories(dataset.schema).keys() & set(names):
        cells = table[name]
        could_be = not pa.types.is_dictionary(cells.type) and not pa.types.is_floating(cells.type)
        if could_be and cells.null_count < len(cells):
            table = table.set_column(names.index(name), name, as_categories(cells))
    return table


def _doubt_former_categories(schema: pa.Schema, request: Request) -> None:
    """Either Arrow has read categories of numbers as plain ones, or the user has replaced the column."""
    former = pandas_categories(schema).keys() & set(request.columns)
    request.warnings.extend(
        f"Column {each.name!r} was a category in pandas, but this table holds plain numbers, and they are taken as "
        "such. To keep the categories of a Parquet file, pass its path."
        for each in schema
        if each.name in former and (pa.types.is_integer(each.type) or pa.types.is_floating(each.type))
    )


def _how_held(kind: pa.DataType) -> tuple[object, ...]:
    """Between types that differ in this, Arrow changes values without a word."""
    return kind == pa.float32(), kind == pa.bool_(), pa.types.is_temporal(kind), bool(getattr(kind, "tz", None))


def _check_fragments(dataset: Any, request: Request) -> None:
    """A dataset takes its columns from its first file, with their types, and leaves them empty where they lack."""
    try:
        schemas = {getattr(each, "path", ""): each.physical_schema for each in dataset.get_fragments()}
    except ValueError:  # One that is filtered does not show its files.
        return
    headers = {path: each.names for path, each in schemas.items()}
    for place in find_columns(request, dataset.schema.names, request.frame_name).values():
        name = dataset.schema.names[place]
        lacking = [path for path, header in headers.items() if name not in header]
        if len(lacking) < len(headers):  # Otherwise it comes from the names of folders.
            account_for_absence(name, lacking, headers, request)
        types = {each.field(name).type for each in schemas.values() if name in each.names} - {pa.null()}
        if len(set(map(_how_held, types))) > 1:
            request.warnings.append(
                f"The parts of the dataset hold column {name!r} as {' and '.join(sorted(map(str, types)))}, and Arrow "
                "changes values when it gives them one type. Pass the path of the folder instead."
            )
