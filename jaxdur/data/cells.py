"""From cells of text to numbers, in the ways that people write them."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxdur.data.source import Locate
from jaxdur.errors import DataError

MISSING = ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"]
_STATA_MISSING = r"^\.[a-z]$"
_FLAGS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}


def _number_pattern(decimal: str, thousands: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)"
    return rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


_THOUSANDS = {".": ", '\u00a0\u202f", ",": ". '\u00a0\u202f"}
_PATTERNS = {decimal: _number_pattern(decimal, thousands) for decimal, thousands in _THOUSANDS.items()}


def tidy_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed, with every spelling of a missing value as null."""
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(cells, pa.array(MISSING)), pa.scalar(None, cells.type), cells)


def typed_column(
    name: str, cells: pa.ChunkedArray, decimal: str | None, usual: str | None, locate: Locate, labels: bool = False
) -> pd.Series:
    """Numbers if every cell is one, and text otherwise.

    `decimal` is the user's decimal mark. Without one, a column that reads differently under the two marks takes
    `usual`, the mark that the rest of the file implies. As `labels`, codes such as 007 stay text.
    """
    if labels and pc.any(pc.match_substring_regex(pc.unique(cells), r"^\s*0\d")).as_py():
        return tidy_text(cells).to_pandas()
    if (decimal or usual) == "." and (numbers := _plain_numbers(cells)) is not None:
        return numbers.to_pandas()
    cells = tidy_text(cells)
    distinct = pc.unique(cells)
    signed = pc.replace_substring(distinct, "\u2212", "-")
    signed = pc.if_else(pc.match_substring_regex(signed, _STATA_MISSING), pa.scalar(None, signed.type), signed)
    marks = [decimal] if decimal else [".", ","]
    readings = {mark: numbers for mark in marks if (numbers := _numbers(signed, mark)) is not None}
    if not readings:
        return cells.to_pandas()
    if len(readings) == 2 and not readings["."].equals(readings[","]):
        example = distinct[pc.index(pc.not_equal(readings["."], readings[","]), True).as_py()].as_py()
        if usual is None or usual not in example:
            raise DataError(
                f"Column {name!r} has {example!r} in {locate(pc.index(cells, example).as_py())}, where the mark could "
                "separate decimals or thousands. Name the decimal mark: decimal='.' or decimal=','."
            )
        readings = {usual: readings[usual]}
    return pc.take(next(iter(readings.values())), pc.index_in(cells, distinct)).to_pandas()


def decimal_mark_in(cells: list[str]) -> str | None:
    """The decimal mark, if the cells that can be read in only one way agree on it."""
    text = pc.utf8_trim_whitespace(pa.array(cells, pa.string()))
    point, comma = (pc.match_substring_regex(text, _PATTERNS[mark]) for mark in ".,")
    seen = [mark for mark, a, b in ((".", point, comma), (",", comma, point)) if pc.any(pc.and_not(a, b)).as_py()]
    return seen[0] if len(seen) == 1 else None


def flag_value(cell: object) -> object:
    return _FLAGS.get(cell.strip().lower(), cell) if isinstance(cell, str) else cell


def _plain_numbers(cells: pa.ChunkedArray | pa.Array) -> pa.ChunkedArray | pa.Array | None:
    for kind in (pa.int64(), pa.float64()):
        try:
            pc.cast(cells.slice(0, 100), kind)  # Failing is slow, so fail on a few cells where that will do.
            return pc.cast(cells, kind)
        except pa.ArrowInvalid:
            continue
    return None


def _numbers(cells: pa.Array, decimal: str) -> pa.Array | None:
    if pc.any(pc.invert(pc.match_substring_regex(cells, _PATTERNS[decimal]))).as_py():
        return None
    bare = pc.replace_substring_regex(cells, f"[{_THOUSANDS[decimal]}]", "")
    return _plain_numbers(pc.replace_substring(bare, decimal, "."))
