"""From cells of text to numbers, flags and time spans, in the ways that people write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxdur.data.time.rounding import shortest_decimals

MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL", "null", "<NA>"]
NOT_AVAILABLE = "#N/A"
# What programs leave behind when they turn a missing value into text.
_LEFTOVERS = ["", ".", "NaN", "nan", "NaT", "<NA>"]
_STATA_MISSING = r"^\.[a-z]$"
_SPREADSHEET_ERROR = r"^(#[\p{Lu}¡¿][\p{Lu}/_0]+[!?]|#NV|#N/[BD]|#{3,}|Err:\d{3})$"
_FLAG_WORDS = ({"yes": 1, "y": 1, "no": 0, "n": 0}, {"true": 1, "t": 1, "false": 0, "f": 0})
_FLAG_SPELLINGS = _FLAG_WORDS[0] | _FLAG_WORDS[1] | {"1": 1, "0": 0, "1.0": 1, "0.0": 0}
_CURRENCY = re.compile(r"[$€£¥]")
_WITH_UNIT = r"^[<>~≤≥]?\s*[+-]?[\d.,]+\s*(%|\p{L}{1,8}\.?)?$|^(\p{L}{2,3}\.?\s+|[$€£¥]\s*)[+-]?[\d.,]+$"
_SPAN = r"^([+-]?[\d.]+ days?(,? \+?[\d:.]+)?|\d+:\d\d:\d\d(\.\d+)?)$"


def _number_pattern(decimal: str, thousands: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)"
    return rf"^[+-]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|[iI]nf)$"


_THOUSANDS = {".": ", '\u00a0\u202f", ",": ". '\u00a0\u202f"}
_PATTERNS = {decimal: _number_pattern(decimal, thousands) for decimal, thousands in _THOUSANDS.items()}


class Numbers(NamedTuple):
    """For each distinct text. `ambiguous` marks those in which a mark could separate decimals or thousands."""

    values: np.ndarray
    ambiguous: np.ndarray


@dataclass(frozen=True)
class Text:
    """A column's distinct cells, and which of them each row has. The last is the empty one.

    `given` holds the cells that the source has as numbers, and NaN for the rest.
    """

    written: pa.Array
    codes: np.ndarray
    given: np.ndarray

    @classmethod
    def of(cls, cells: pd.Series | pa.ChunkedArray) -> "Text":
        if isinstance(cells, pa.ChunkedArray):
            coded = pc.dictionary_encode(cells.cast(pa.large_string()).combine_chunks())
            written, codes = coded.dictionary, coded.indices.fill_null(-1).to_numpy()
            given = np.full(len(written), np.nan)
        else:
            codes, levels = pd.factorize(cells)
            plain = levels.tolist()
            written = pa.array([spelled(level) for level in plain], pa.large_string())
            given = np.array([level if isinstance(level, Real | Decimal) else np.nan for level in plain], float)
        written = pa.concat_arrays([written, pa.array([""], pa.large_string())])
        return cls(written, np.where(codes < 0, len(given), codes), np.append(given, np.nan))

    @cached_property
    def trimmed(self) -> pa.Array:
        return pc.utf8_trim_whitespace(self.written)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.written))

    @cached_property
    def missing(self) -> np.ndarray:
        """As a number, a flag or a date."""
        return self.among([*MISSING, NOT_AVAILABLE]) | self.matches(_STATA_MISSING)

    def missing_label(self, typed: bool) -> np.ndarray:
        """A text file's reader has already taken out the spellings of a missing value that have no quotation marks."""
        padded = _mask(pc.not_equal(self.written, self.trimmed)) & self.among(MISSING)
        return self.among([*(_LEFTOVERS if typed else [""]), NOT_AVAILABLE]) | padded

    def among(self, texts: list[str]) -> np.ndarray:
        return _mask(pc.is_in(self.trimmed, pa.array(texts, pa.large_string())))

    def matches(self, pattern: str) -> np.ndarray:
        return _mask(pc.match_substring_regex(self.trimmed, pattern))

    def mostly(self, holds: np.ndarray) -> bool:
        """Whether it holds in at least half of the rows that are filled."""
        return bool(0 < self.counts[~self.missing].sum() <= 2 * self.counts[holds & ~self.missing].sum())

    def filled(self, most: int | None = None) -> list[str]:
        return self.trimmed.filter(~self.missing)[:most].to_pylist()

    def series(self, missing: np.ndarray, trim: bool = True) -> pd.Series:
        texts = pc.if_else(missing, pa.scalar(None, pa.large_string()), self.trimmed if trim else self.written)
        return texts.take(self.codes).to_pandas()

    @property
    def spreadsheet_errors(self) -> np.ndarray:
        return self.matches(_SPREADSHEET_ERROR)

    @property
    def amounts(self) -> np.ndarray:
        """Numbers, also with a unit or a sign such as > beside them."""
        return self.matches(_WITH_UNIT)

    @property
    def stray_quotes(self) -> np.ndarray:
        """Labels that another one equals but for quotation marks at their ends."""
        bare = pc.utf8_trim(self.trimmed, "\"'“”„‘’")
        return _mask(pc.and_(pc.not_equal(bare, self.trimmed), pc.is_in(bare, self.trimmed))) & ~self.among(["'"])

    def flags(self) -> np.ndarray:
        """1, 0, or NaN for a cell that is neither."""
        found = pc.index_in(pc.utf8_lower(self.trimmed), pa.array(list(_FLAG_SPELLINGS), pa.large_string()))
        return np.array([*_FLAG_SPELLINGS.values(), np.nan])[found.fill_null(-1).to_numpy()]

    @property
    def is_flag(self) -> bool:
        """N beside F is no flag, although each alone could be one."""
        words = {text.lower() for text in self.filled(50)} - {"0", "1"}
        return bool(words) and any(words <= family.keys() for family in _FLAG_WORDS)

    def spans(self) -> np.ndarray:
        texts = pc.if_else(self.matches(_SPAN), self.trimmed, pa.scalar(None, pa.large_string()))
        return pd.to_timedelta(texts.to_pylist(), errors="coerce").to_numpy().astype("m8[us]")

    @property
    def holds_spans(self) -> bool:
        return self.mostly(self.matches(_SPAN))

    def numbers(self, decimal: str | None, usual: str) -> Numbers:
        """`decimal` is the user's mark. Without one, it is the mark under which most cells are numbers."""
        texts = pc.replace_substring(self.trimmed, "\u2212", "-")
        if signs := set(_CURRENCY.findall("".join(texts.filter(self.matches(_CURRENCY.pattern)).to_pylist()))):
            texts = pc.replace_substring_regex(texts, rf"\s*[{min(signs)}]\s*", "")
            decimal = decimal or ("." if signs <= {"$", "£"} and usual == "." and self._read(texts, ".")[1] else None)
        marks = [decimal] if decimal else [usual, ".,".replace(usual, "")]
        readings = {mark: self._read(texts, mark)[0] for mark in marks}
        mark = max(marks, key=lambda each: self.counts[~np.isnan(readings[each])].sum())
        values, others = readings[mark], readings[".,".replace(mark, "") if len(marks) == 2 else mark]
        differing = ~np.isnan(values) & ~np.isnan(others) & (values != others)
        as_thousands = differing & ~self.matches(re.escape(mark))
        evidence = self.counts[~np.isnan(values) & np.isnan(others)].sum()
        # One 3,5 among cells such as 1.125 is a slip, and does not make thousands of them.
        shown = self.matches(r"\d\.\d{3}[.,]\d").any() or (usual == "," and evidence >= self.counts[as_thousands].sum())
        trusted = evidence > 0 and (mark == "." or shown)
        return Numbers(values, as_thousands & (not trusted))

    def _read(self, texts: pa.Array, decimal: str) -> tuple[np.ndarray, bool]:
        """The numbers, and whether every filled cell is one."""
        valid = pc.if_else(pc.match_substring_regex(texts, _PATTERNS[decimal]), texts, pa.scalar(None, texts.type))
        bare = pc.replace_substring(pc.replace_substring_regex(valid, f"[{_THOUSANDS[decimal]}]", ""), decimal, ".")
        values = np.where(np.isnan(self.given), bare.cast(pa.float64()).to_numpy(zero_copy_only=False), self.given)
        return values, not np.isnan(values[~self.missing]).any()

    def spells_its_numbers(self, values: np.ndarray) -> bool:
        """Whether the numbers lose nothing of the spelling, as they would of 007, 4.10 or twenty digits."""
        texts = [re.sub(r"^(-?)\.", r"\g<1>0.", text.replace(",", ".")) for text in self.filled()]
        numbers = values[~self.missing].tolist()
        usual = all(text in (spelled(number), repr(number)) for text, number in zip(texts, numbers, strict=True))
        return usual and len(set(numbers)) == len(set(texts))


def spelled(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def are_long(numbers: np.ndarray | pd.Series | pa.ChunkedArray | float) -> bool:
    """Whether any is so large that a float cannot hold all of its digits, as with an identifier."""
    sizes = np.abs(
        numbers.to_numpy(float, na_value=np.nan) if isinstance(numbers, pd.Series) else np.asarray(numbers, float)
    )
    return bool(((sizes >= 2**53) & (sizes < np.inf)).any())


def flag_value(text: str) -> int | None:
    return (_FLAG_WORDS[0] | _FLAG_WORDS[1]).get(text.strip().lower())


def flag_places(levels: Sequence[object]) -> dict[str, int]:
    """If these are the two values of a flag: the place among them of each of its spellings, in lower case."""
    words = [str(level).strip().lower() for level in levels]
    for family in ({"0": 0, "1": 1} | each for each in _FLAG_WORDS):
        if sorted(values := [family.get(word, -1) for word in words]) == [0, 1]:
            return {word: values.index(value) for word, value in _FLAG_SPELLINGS.items()}
    return {}


def decimal_mark_in(cells: list[str]) -> str | None:
    """The decimal mark, if the cells that can be read in only one way agree on it."""
    text = pc.utf8_trim_whitespace(pa.array(cells, pa.string()))
    point, comma = (pc.match_substring_regex(text, _PATTERNS[mark]) for mark in ".,")
    seen = [mark for mark, a, b in ((".", point, comma), (",", comma, point)) if pc.any(pc.and_not(a, b)).as_py()]
    return seen[0] if len(seen) == 1 else None


def cast_cells(cells: pa.ChunkedArray | pa.Array, *kinds: pa.DataType) -> pd.Series | None:
    """The quick way, for a column in which every cell is plainly of one of these types."""
    for kind in kinds:
        try:
            pc.cast(cells.slice(0, 100), kind)  # Failing is slow, so fail on a few cells where that will do.
            return pc.cast(cells, kind).to_pandas()
        except pa.ArrowInvalid:
            continue
    return None


def _mask(truths: pa.Array) -> np.ndarray:
    return truths.to_numpy(zero_copy_only=False)


def arrow_series(column: pa.ChunkedArray) -> pd.Series:
    # As floats, long identifiers would merge.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()} if column.null_count else {}
    return column.to_pandas(date_as_object=False, types_mapper=exact.get)


def widened(values: pd.Series) -> pd.Series:
    """Float32 is Stata's default type. Widened bit by bit, its 0.1 would lie just after the 0.1 that a user types."""
    if values.dtype.kind != "f":
        return values
    numbers = values.to_numpy(float, na_value=np.nan)
    return pd.Series(shortest_decimals(numbers) if values.dtype.itemsize == 4 else numbers, copy=False)
