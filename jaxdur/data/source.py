"""What a reader is asked for, and what it returns."""

import importlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import pandas as pd

from jaxdur.errors import DataError

# Says where a row, counted from zero, is in the user's own terms.
Locate = Callable[[int], str]
Opener = Callable[[], IO[bytes]]


@dataclass(frozen=True)
class Request:
    columns: Sequence[str]
    labels: Collection[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_only: bool = False  # to check that the columns are there, without reading them
    warnings: list[str] = field(default_factory=list)


class Source(NamedTuple):
    """The requested columns under the requested names, with rows numbered from zero."""

    frame: pd.DataFrame
    locate: Locate
    value_labels: Mapping[str, Mapping[Any, str]] = {}


def numbered_row(row: int) -> str:
    return f"row {row + 1}"


def needs(module: str, purpose: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"Reading {purpose} needs {module}. Install jaxdur's {extra} extra, or: pip install {module}"
        ) from None
