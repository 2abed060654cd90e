"""From Arrow's types to pandas', so that a column means what it did where it was made."""

import json
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxdur.data.cells import arrow_series, spelled
from jaxdur.data.source import Locate, Raw
from jaxdur.errors import DataError

# Notes on a field: that its text holds whole numbers, and that its intervals come straight from DuckDB.
DIGITS, FROM_DUCKDB = {b"jaxdur": b"digits"}, {b"jaxdur": b"duckdb"}
_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
_PARQUET_INTERVAL = np.dtype([("months", "<u4"), ("days", "<u4"), ("milliseconds", "<u4")])


class Piece(NamedTuple):
    """A column, or what one file of a folder holds of it.

    A dictionary is `declared` if it lists categories in an order that somebody chose, and not as they were met.
    """

    cells: pa.ChunkedArray
    declared: bool = False
    notes: Mapping[bytes, bytes] = {}

    def unknown_extension(self, name: bytes) -> dict[str, str] | None:
        """The settings of one of pandas' own types. Arrow knows those only once pandas has handed it one."""
        is_one = self.notes.get(b"ARROW:extension:name") == name
        return json.loads(self.notes[b"ARROW:extension:metadata"]) if is_one else None


def pandas_categories(schema: pa.Schema) -> dict[str, bool]:
    """The columns that pandas wrote as categories, each with whether they were ordered."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {
        each.get("field_name", each["name"]): bool((each.get("metadata") or {}).get("ordered"))
        for each in columns
        if each["pandas_type"] == "categorical"
    }


def piece_of(table: pa.Table, name: str) -> Piece:
    field = table.schema.field(name)
    if not pa.types.is_dictionary(field.type) or any(b"_PL_CATEGORICAL" in key for key in field.metadata or ()):
        return Piece(table[name], notes=field.metadata or {})
    # Whoever encodes labels as they are met cannot know their number, and takes wide codes. R and DuckDB know it.
    narrow = field.type.index_type.bit_width < 32
    return Piece(
        table[name], field.type.ordered or narrow or name in pandas_categories(table.schema), field.metadata or {}
    )


def as_categories(cells: pa.ChunkedArray, ordered: bool = False) -> pa.ChunkedArray:
    """A dictionary in the order of its values."""
    values = cells.unique().drop_null().sort()
    codes = pc.index_in(cells, values).combine_chunks()
    return pa.chunked_array([pa.DictionaryArray.from_arrays(codes, values, ordered=ordered)])


def parquet_intervals(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow leaves those of a Parquet file as twelve bytes each."""
    array = cells.combine_chunks()
    stored = _records(array, _PARQUET_INTERVAL)
    fields = stored["months"], stored["days"], stored["milliseconds"].astype(np.int64) * 10**6
    records = pa.py_buffer(np.rec.fromarrays(fields, dtype=_INTERVAL).tobytes())
    valid = array.is_valid().buffers()[1]
    return pa.chunked_array([pa.Array.from_buffers(pa.month_day_nano_interval(), len(array), [valid, records])])


def raw_column(pieces: Sequence[Piece], name: str, locate: Locate, warnings: list[str]) -> Raw:
    """The pieces one after the other. Raises `pa.ArrowException` if their types do not go together."""
    filled = [each for each in pieces if each.cells.null_count < len(each.cells)] or pieces[:1]
    if all(pa.types.is_dictionary(each.cells.type) for each in filled):
        return Raw(_categorical(pieces, filled, name))
    # An empty column has whatever type its writer guessed.
    kind = _plain(filled[0].cells).type
    plain = [pa.nulls(len(c), kind) if c.null_count == len(c) else _plain(c) for c, *_ in pieces]
    cells = pa.concat_tables([pa.table([each], [name]) for each in plain], promote_options="permissive")[name]
    if cells.type == pa.month_day_nano_interval():
        spans, has_months = _spans(cells.combine_chunks())
        if has_months.any():
            _account_for_months(name, locate(int(has_months.argmax())), filled[0].notes == FROM_DUCKDB, warnings)
        return Raw(spans)
    if filled[0].notes == DIGITS or (pa.types.is_decimal(cells.type) and cells.type.scale == 0):
        return _whole_numbers(cells)
    if period := filled[0].unknown_extension(b"pandas.period"):
        ordinals = cells.fill_null(pd.NaT.value).to_numpy()
        return Raw(pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=period["freq"])))
    return Raw(arrow_series(cells))


def _whole_numbers(cells: pa.ChunkedArray) -> Raw:
    """Of up to 128 bits. Those that need more than 64 keep their digits, as in a text file."""
    try:
        return Raw(arrow_series(cells.cast(pa.int64())))
    except pa.ArrowInvalid:
        return Raw(cells.cast(pa.string()))


def _plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(cells.type):
        chunks = [_plain(pa.chunked_array([each.dictionary])).take(each.indices) for each in cells.chunks]
        return pa.chunked_array([chunk for each in chunks for chunk in each.chunks] or [pa.nulls(0)])
    if pa.types.is_run_end_encoded(cells.type):
        return pc.run_end_decode(cells)
    return cells.cast(pa.large_string()) if pa.types.is_string_view(cells.type) else cells


def _records(array: pa.Array, layout: np.dtype) -> np.ndarray:
    return np.frombuffer(array.buffers()[1] or b"", layout, len(array), array.offset * layout.itemsize)


def _spans(array: pa.Array) -> tuple[pd.Series, np.ndarray]:
    """With months of 30 days. Also returns the rows that have any."""
    records, known = _records(array, _INTERVAL), array.is_valid().to_numpy(zero_copy_only=False)
    days = 30 * records["months"].astype(np.int64) + records["days"]
    spans = days.astype("m8[D]") + (records["nanoseconds"] // 1000).astype("m8[us]")
    return pd.Series(np.where(known, spans, np.timedelta64("NaT"))), known & (records["months"] != 0)


def _account_for_months(name: str, place: str, from_duckdb: bool, warnings: list[str]) -> None:
    """DuckDB itself makes a month of every 30 days when it takes a time span from pandas."""
    found = f"Column {name!r} holds an interval of months in {place}"
    cure = "Subtract one date from the other instead of using age(), or name the dates in origin and time."
    if not from_duckdb:
        raise DataError(f"{found}, and months differ in length. {cure}")
    warnings.append(
        f"{found}. A month is taken as 30 days, as DuckDB takes it. That is exact for time spans that it got from "
        f"pandas, but not for months of the calendar. {cure}"
    )


def _categorical(pieces: Sequence[Piece], filled: Sequence[Piece], name: str) -> pd.Series:
    def labels(chunk: pa.DictionaryArray) -> pd.Index:
        if interval := filled[0].unknown_extension(b"pandas.interval"):
            return pd.IntervalIndex.from_arrays(*map(np.asarray, chunk.dictionary.flatten()), interval["closed"])
        values = arrow_series(_plain(pa.chunked_array([chunk.dictionary])))
        return pd.Index(values.map(spelled) if pa.types.is_binary(chunk.type.value_type) else values)

    chunks = [chunk for each in pieces for chunk in each.cells.chunks]
    own = {k: labels(chunk) for k, chunk in enumerate(chunks) if chunk.null_count < len(chunk)}
    lists = [each.dropna().unique() for each in own.values()] or [pd.Index([], dtype=str)]
    if len({each.dtype.kind == "O" for each in lists}) > 1:
        raise pa.ArrowTypeError("some categories are text and some are not")
    declared = all(each.declared for each in filled)
    ordered = declared and all(each.cells.type.ordered for each in filled)
    categories = lists[0].append(lists[1:]).unique()
    if declared and (order := _common_order(lists, categories)) is not None:
        categories = categories[order]
    elif ordered:
        raise DataError(
            f"The parts of column {name!r} do not agree on one order of its categories. Give each part the same "
            "list of categories, and write it again."
        )
    else:
        categories = categories.sort_values()
    codes = [np.empty(0, int)]
    for k, chunk in enumerate(chunks):
        places = np.append(categories.get_indexer(own[k]), -1) if k in own else None
        codes.append(
            np.full(len(chunk), -1) if places is None else places[chunk.indices.cast("int64").fill_null(-1).to_numpy()]
        )
    values = pd.Series(pd.Categorical.from_codes(np.concatenate(codes), categories, ordered))
    return values if declared else values.cat.remove_unused_categories()


def _common_order(lists: list[pd.Index], categories: pd.Index) -> list[int] | None:
    """The one order that fits all the lists, if there is exactly one."""
    if all(each.is_monotonic_increasing for each in lists):
        return list(categories.argsort())
    steps = {step for each in lists for step in pairwise(categories.get_indexer(each).tolist())}
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(categories)), ()))
    for before, after in steps:
        sorter.add(after, before)
    try:
        order = list(sorter.static_order())
    except CycleError:
        return None
    return order if steps.issuperset(pairwise(order)) else None
