"""What a reader is asked for, and what it returns."""

import importlib
import io
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import IO, Literal, NamedTuple

import pandas as pd
import pyarrow as pa

from jaxdur.data.time.dates import Grain
from jaxdur.errors import DataError

# Says where a row, counted from zero, is in the user's own terms.
Locate = Callable[[int], str]
Opener = Callable[[], IO[bytes]]
# What a format could not keep of a column: its type, in the names of folders, or the order of categories of numbers.
Lost = Literal["type", "order"]

FOOT_ROWS = 3
HEAD_ROWS = 200
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totaa?l[et]?|sum|summe|summa|somme|(ins)?gesamt(ergebnis)?|i alt|yhteensä|razem)"
    r"( général| general)?( ?\(.*\))? ?:?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Request:
    columns: Sequence[str]
    plain: Collection[str] = ()  # those that may come as numbers, whatever their spelling
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    frame_name: str = "the data"  # in messages, for what is no file
    header_only: bool = False  # to check that the columns are there, without reading them
    warnings: list[str] = field(default_factory=list)


class Raw(NamedTuple):
    """A column as its file holds it.

    Arrow strings are text whose type the file does not know, with null for an unquoted spelling of a missing value.
    A package's dates come with the `numbers` that it stores for them.
    """

    cells: pd.Series | pa.ChunkedArray
    value_labels: Mapping[float | str, str] = {}
    numbers: pd.Series | None = None
    grain: Grain | None = None
    typed: bool = True  # False where numbers may have been entered as text
    lost: Lost | None = None


class Source(NamedTuple):
    """The requested columns under the requested names, with rows numbered from zero.

    `usual_decimal` is the mark that the file as a whole implies. `totals` are the last rows that are named as such.
    """

    columns: dict[str, Raw]
    locate: Locate
    usual_decimal: str = "."
    totals: Mapping[int, str] = {}


def numbered_row(row: int) -> str:
    return f"row {row + 1}"


def for_arrow(opener: Opener) -> IO[bytes] | pa.NativeFile:
    """A file on disk is opened by Arrow itself.

    Its threads may let go of a Python stream only while the interpreter exits, which then aborts the process.
    """
    stream = opener()
    if not isinstance(raw := getattr(stream, "raw", None), io.FileIO):
        return stream
    with stream:
        return pa.OSFile(os.fsencode(str(raw.name)))


def needs(module: str, purpose: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"Reading {purpose} needs {module}. Install jaxdur's {extra} extra, or: pip install {module}"
        ) from None


def named_totals(rows: int, foot: Sequence[Sequence[object]], head: Sequence[Sequence[object]]) -> dict[int, str]:
    """Of the whole rows at the `foot`, those with a word such as Total that no earlier row has in that column."""
    head = head[: max(rows - len(foot), 0)]
    return {
        rows - len(foot) + offset: cell.strip()
        for offset, record in enumerate(foot)
        for place, cell in enumerate(record)
        if isinstance(cell, str) and _TOTAL.fullmatch(cell.strip())
        if not any(isinstance(other[place], str) and other[place] == cell for other in head if place < len(other))
    }
