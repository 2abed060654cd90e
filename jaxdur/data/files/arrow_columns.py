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

from jaxdur.data.cells import arrow_series, spelled, widened
from jaxdur.data.source import Locate, Raw
from jaxdur.errors import DataError

# Notes on a field: that its text holds whole numbers, and that its intervals come straight from DuckDB, and that
# its categories were sorted because their order was not stored.
DIGITS, FROM_DUCKDB, SORTED = {b"jaxdur": b"digits"}, {b"jaxdur": b"duckdb"}, {b"jaxdur": b"sorted"}
_EXTENSION, _SETTINGS = b"ARROW:extension:name", b"ARROW:extension:metadata"
_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
_PARQUET_INTERVAL = np.dtype([("months", "<u4"), ("days", "<u4"), ("milliseconds", "<u4")])


class Piece(NamedTuple):
    """A column, or what one file of a folder holds of it.

    A dictionary is `declared` if it lists categories in an order that somebody chose, and not as they were met. With
    `lost_order`, they were ordered in pandas and are no longer.
    """

    cells: pa.ChunkedArray
    declared: bool = False
    lost_order: bool = False
    notes: Mapping[bytes, bytes] = {}

    def pandas_type(self, name: bytes) -> dict[str, str] | None:
        """The settings of one of pandas' own types, if the column has that."""
        return json.loads(self.notes[_SETTINGS]) if self.notes.get(_EXTENSION) == name else None


def pandas_categories(schema: pa.Schema) -> dict[str, bool]:
    """The columns that pandas wrote as categories, each with whether they were ordered."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {
        each.get("field_name", each["name"]): bool((each.get("metadata") or {}).get("ordered"))
        for each in columns
        if each["pandas_type"] == "categorical"
    }


def piece_of(table: pa.Table, name: str) -> Piece:
    cells, notes = _stored(table[name], table.schema.field(name).metadata or {})
    was_ordered = pandas_categories(table.schema).get(name)
    if not pa.types.is_dictionary(cells.type) or any(b"_PL_CATEGORICAL" in key for key in notes):
        return Piece(cells, notes=notes)
    if was_ordered and not cells.type.ordered:
        return Piece(cells, lost_order=True, notes=notes)
    # Whoever encodes labels as they are met cannot know their number, and takes wide codes. R and DuckDB know it.
    narrow = cells.type.index_type.bit_width < 32
    return Piece(cells, cells.type.ordered or narrow or was_ordered is not None, notes=notes)


def _stored(cells: pa.ChunkedArray, notes: Mapping[bytes, bytes]) -> tuple[pa.ChunkedArray, Mapping[bytes, bytes]]:
    """Arrow knows pandas' own types only once pandas has handed it one. This is how it holds them until then."""
    is_coded = pa.types.is_dictionary(cells.type)
    kind = cells.type.value_type if is_coded else cells.type
    if not isinstance(kind, pa.ExtensionType) or not kind.extension_name.startswith("pandas.") or not cells.chunks:
        return cells, notes
    chunks = [
        pa.DictionaryArray.from_arrays(each.indices, each.dictionary.storage, ordered=cells.type.ordered)
        if is_coded
        else each.storage
        for each in cells.chunks
    ]
    return pa.chunked_array(chunks), {
        _EXTENSION: kind.extension_name.encode(),
        _SETTINGS: kind.__arrow_ext_serialize__(),
    }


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
    if len(periods := {(each.pandas_type(b"pandas.period") or {}).get("freq") for each in filled} - {None}) > 1:
        raise DataError(
            f"The parts of column {name!r} hold periods of {' and '.join(sorted(map(str, periods)))}. "
            "Give it one length of period."
        )
    if any(pa.types.is_dictionary(each.cells.type) for each in filled):
        values, is_guessed = _categorical(pieces, filled, name)
        if values.cat.categories.dtype.kind == "O" and any(each.lost_order for each in filled):
            warnings.append(
                f"The categories of column {name!r} were ordered, but the names of folders do not keep an order. They "
                "are now in the order of the alphabet. To keep theirs, do not partition by this column."
            )
            return Raw(values)
        if is_guessed:
            warnings.append(
                f"The categories of column {name!r} are ordered, but its parts list too few of them to settle the "
                "order. They are now in that of the alphabet. To keep theirs, give each part the whole list."
            )
        lost = any(each.lost_order or (each.notes == SORTED and values.cat.ordered) for each in filled)
        return Raw(values, lost="order" if lost else None)
    # An empty column has whatever type its writer guessed.
    kind = _plain(filled[0].cells).type
    plain = [pa.nulls(len(c), kind) if c.null_count == len(c) else _plain(c) for c, *_ in pieces]
    if len(kinds := {each.type for each in plain}) > 1:
        plain = [_as_printed(each, any(map(pa.types.is_floating, kinds))) for each in plain]
    cells = pa.concat_tables([pa.table([each], [name]) for each in plain], promote_options="permissive")[name]
    if cells.type == pa.month_day_nano_interval():
        spans, has_months = _spans(cells.combine_chunks())
        if has_months.any():
            _account_for_months(name, locate(int(has_months.argmax())), filled[0].notes == FROM_DUCKDB, warnings)
        return Raw(spans)
    if filled[0].notes == DIGITS or (pa.types.is_decimal(cells.type) and cells.type.scale == 0):
        return _whole_numbers(cells)
    if period := filled[0].pandas_type(b"pandas.period"):
        ordinals = cells.fill_null(pd.NaT.value).to_numpy()
        return Raw(pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=period["freq"])))
    return Raw(arrow_series(cells))


def _as_printed(cells: pa.ChunkedArray, beside_floats: bool) -> pa.ChunkedArray | pa.Array:
    """As Arrow turns a float32 or a decimal into a double, one part's 0.3 would not be the other's."""
    if beside_floats and pa.types.is_decimal(cells.type):
        return cells.cast(pa.string()).cast(pa.float64())
    return pa.array(widened(cells.to_pandas())) if cells.type == pa.float32() else cells


def _whole_numbers(cells: pa.ChunkedArray) -> Raw:
    """Of up to 128 bits. Those that need more than 64 keep their digits, as in a text file."""
    try:
        return Raw(arrow_series(cells.cast(pa.int64())))
    except pa.ArrowInvalid:
        return Raw(cells.cast(pa.string()))


def _plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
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


def _categorical(pieces: Sequence[Piece], filled: Sequence[Piece], name: str) -> tuple[pd.Series, bool]:
    """A piece that holds the same labels plainly takes the categories of the others.

    Also returns whether ordered text was sorted for want of an order.
    """
    chunks = [(_labels_and_codes(chunk, each), each.declared) for each in pieces for chunk in each.cells.chunks]
    lists = [(labels.dropna().unique(), declared) for (labels, codes), declared in chunks if (codes >= 0).any()]
    if len({labels.dtype.kind == "O" for labels, _ in lists}) > 1:
        raise pa.ArrowTypeError("some categories are text and some are not")
    first, *others = [labels for labels, _ in lists] or [pd.Index([], dtype=str)]
    categories, stated = first.append(others).unique(), [labels for labels, declared in lists if declared]
    ordered = any(each.declared and each.cells.type.ordered for each in filled)
    order = _common_order(stated, categories) if stated else None
    is_unsettled = ordered and bool(stated) and order is None
    if is_unsettled and not all(each.is_monotonic_increasing for each in stated):
        raise DataError(
            f"The parts of column {name!r} do not agree on one order of its categories. Give each part the same "
            "list of categories, and write it again."
        )
    categories = categories.sort_values() if order is None else categories[order]
    places = [np.append(categories.get_indexer(labels), -1)[codes] for (labels, codes), _ in chunks]
    values = pd.Series(pd.Categorical.from_codes(np.concatenate([np.empty(0, int), *places]), categories, ordered))
    values = values if stated else values.cat.remove_unused_categories()
    return values, is_unsettled and categories.inferred_type == "string"


def _labels_and_codes(chunk: pa.Array, piece: Piece) -> tuple[pd.Index, np.ndarray]:
    if chunk.null_count == len(chunk):
        return pd.Index([]), np.full(len(chunk), -1)
    coded = chunk if pa.types.is_dictionary(chunk.type) else chunk.dictionary_encode()
    codes = coded.indices.cast("int64").fill_null(-1).to_numpy()
    if interval := piece.pandas_type(b"pandas.interval"):
        return pd.IntervalIndex.from_arrays(*map(np.asarray, coded.dictionary.flatten()), interval["closed"]), codes
    values = arrow_series(_plain(pa.chunked_array([coded.dictionary])))
    if period := piece.pandas_type(b"pandas.period"):
        return pd.PeriodIndex.from_ordinals(values, freq=period["freq"]), codes
    return pd.Index(values.map(spelled) if pa.types.is_binary(coded.type.value_type) else values), codes


def _common_order(lists: list[pd.Index], categories: pd.Index) -> list[int] | None:
    """The one order that fits all the lists, if there is exactly one."""
    steps = {step for each in lists for step in pairwise(categories.get_indexer(each).tolist())}
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(categories)), ()))
    for before, after in steps:
        sorter.add(after, before)
    try:
        order = list(sorter.static_order())
    except CycleError:
        return None
    return order if steps.issuperset(pairwise(order)) else None
