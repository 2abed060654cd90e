"""A folder of Parquet files as one table. A folder named key=value gives a column, whose type its text must show."""

import filecmp
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxdur.data.cells import arrow_series
from jaxdur.data.files.arrow_columns import Piece, as_categories, pandas_categories, piece_of, raw_column
from jaxdur.data.files.arrow_files import Columns, parquet_columns
from jaxdur.data.files.names import find_columns, simplified
from jaxdur.data.files.table_formats import Superseded, superseded_in
from jaxdur.data.source import Locate, Raw, Request, Source, numbered_row
from jaxdur.errors import DataError, plural

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_OF_DATA = {".csv", ".tsv", ".gz", ".zip", ".dta", ".sas7bdat", ".sav", ".rds", ".xlsx", ".feather", ".arrow", ".orc"}
_READERS = 4


class Listing(NamedTuple):
    parts: list[Path]
    skipped: list[Path]  # files of data in other formats


class _Part(NamedTuple):
    name: str
    stored: Columns
    keys: dict[str, str | None]

    @property
    def header(self) -> list[str]:
        return [*self.stored.header, *self.keys]


def listing(folder: Path) -> Listing:
    found, seen = Listing([], []), dict[Path, Path]()
    for file in _files(folder, superseded_in(_table_around(folder)), {}):
        if not _is_parquet(file):
            found.skipped.extend([file] if file.suffix.lower() in _OF_DATA else [])
        elif (other := seen.setdefault(file.resolve(), file)) != file:
            raise _counted_twice(file, other)
        else:
            found.parts.append(file)
    return found


def _table_around(folder: Path) -> Path:
    """A partition that is named on its own still belongs to its table."""
    folder = folder.resolve()
    while "=" in folder.name:
        folder = folder.parent
    return folder


def _files(folder: Path, superseded: Superseded | None, seen: dict[Path, Path]) -> Iterator[Path]:
    """In sorted order. Links are followed, as pandas and Arrow follow them."""
    if (other := seen.setdefault(folder.resolve(), folder)) != folder:
        raise _counted_twice(folder, other)
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "_")) and "=" not in path.name:
            continue
        linked = superseded_in(_table_around(path)) if path.is_symlink() and path.is_dir() else None
        if path.is_dir():
            yield from _files(path, linked or superseded_in(path) or superseded, seen)
        elif not path.exists():
            raise DataError(
                f"{path} is a link to {os.readlink(path)}, which is not there. Mend the link, or remove it."
            )
        elif path.is_file() and not (superseded and superseded(path)):
            yield path


def _counted_twice(path: Path, other: Path) -> DataError:
    return DataError(f"{path} and {other} are the same by a link, so their rows would count twice. Remove the link.")


def _is_parquet(file: Path) -> bool:
    if file.suffix.lower() in (".parquet", ".parq", ".pq"):
        return True
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _copies(files: list[Path]) -> Iterator[tuple[Path, Path]]:
    """Within one folder: a name such as a.parquet.bak beside a.parquet, or a file with the bytes of another."""
    known, of_size = set(files), dict[tuple[Path, int], Path]()
    for file in files:
        stem, ending, rest = file.name.partition(".parquet")
        other = of_size.setdefault((file.parent, file.stat().st_size), file)
        if rest and file.with_name(stem + ending) in known:
            yield file, file.with_name(stem + ending)
        elif other != file and filecmp.cmp(other, file, shallow=False):
            yield file, other


def read_parquet_folder(folder: Path, request: Request) -> Source:
    files, skipped = listing(folder)
    if not files:
        raise DataError(f"{folder.name} is a folder without Parquet files. Name the file with the spells.")
    if skipped:
        request.warnings.append(
            f"Only the Parquet files of {folder.name} are read, which leaves out {plural(len(skipped), 'file')} of "
            f"data, such as {skipped[0].relative_to(folder)}. If its rows belong to the table, convert it to Parquet."
        )
    for copy, original in islice(_copies(files), 1):
        request.warnings.append(
            f"{copy.relative_to(folder)} looks like a copy of {original.name}, and the rows of both are counted. If it "
            f"is one, move it out of {folder.name}."
        )
    with ThreadPoolExecutor(_READERS) as pool:
        parts = list(pool.map(partial(_part, folder), files))
        spellings = _spellings(parts, folder.name, request)
        if request.header_only:
            return Source({}, numbered_row)
        tables = list(pool.map(_selected, parts, spellings))
    ends = np.cumsum([len(table) for table in tables])

    def locate(row: int) -> str:
        number = int(np.searchsorted(ends, row, "right"))
        return f"row {row + 1 - ends[number] + len(tables[number])} of {parts[number].name}"

    columns = {
        name: _column(name, [own.get(name) for own in spellings], parts, tables, locate, request)
        for name in request.columns
    }
    return Source(columns, locate)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise ValueError(f"its part {name} is damaged or cannot be opened ({str(error).rstrip('.')})") from None


def _part(folder: Path, file: Path) -> _Part:
    relative = file.relative_to(folder)
    with _reading(str(relative)):
        stored = parquet_columns(lambda: file.open("rb"), str(relative))
    pairs = (map(unquote, each.split("=", 1)) for each in relative.parts[:-1] if "=" in each)
    keys = {key: None if value == _NO_VALUE else value for key, value in pairs if key not in stored.header}
    return _Part(str(relative), stored, keys)


def _spellings(parts: list[_Part], source: str, request: Request) -> list[dict[str, str]]:
    """For each part, its own name of each requested column that it has."""
    found = []
    for part in parts:
        loose = set(map(simplified, part.header))
        own = replace(request, columns=[name for name in request.columns if simplified(name) in loose])
        found.append({name: part.header[place] for name, place in find_columns(own, part.header, part.name).items()})
    headers = {part.name: part.header for part in parts}
    for name in request.columns:
        lacking = [part.name for part, own in zip(parts, found, strict=True) if name not in own]
        if len(lacking) == len(parts):
            find_columns(replace(request, columns=[name]), list(dict.fromkeys(chain(*headers.values()))), source)
        account_for_absence(name, lacking, headers, request)
    return found


def account_for_absence(name: str, lacking: list[str], headers: Mapping[str, Sequence[str]], request: Request) -> None:
    """A column may have been added in a later file. But where a file has another in its place, it may be renamed."""
    without = set(lacking)
    beside = {other for part, header in headers.items() if part not in without for other in header}
    for part in lacking:
        if others := [other for other in headers[part] if other not in beside]:
            raise DataError(
                f"The part {part} has no column {name!r}, as others do, and has {', '.join(map(repr, others[:5]))}, "
                f"as they do not. Name the columns alike in all parts, or add {name!r} to it, empty if need be."
            )
    if lacking:
        request.warnings.append(
            f"Column {name!r} is not in {plural(len(lacking), 'part')} of the data, such as {lacking[0]}. It is taken "
            "as empty in all their rows. If that is not meant, add it to them, or leave them out."
        )


def _selected(part: _Part, spellings: dict[str, str]) -> pa.Table:
    """It has the part's rows even if no requested column is stored in it."""
    with _reading(part.name):
        names = sorted(set(spellings.values()) - part.keys.keys()) or list(part.stored.header[:1])
        return part.stored.select(names)


def _column(
    name: str, spelled: list[str | None], parts: list[_Part], tables: list[pa.Table], locate: Locate, request: Request
) -> Raw:
    pieces, in_names = [], []
    for own, part, table in zip(spelled, parts, tables, strict=True):
        if own is None or own in part.keys:
            text = pa.scalar(None if own is None else part.keys[own], pa.string())
            pieces.append(Piece(pa.chunked_array([pa.repeat(text, len(table))])))
        else:
            pieces.append(piece_of(table, own))
        in_names += [] if own is None else [own in part.keys]
    if all(in_names):
        schema = next(part.stored.schema for own, part in zip(spelled, parts, strict=True) if own)
        cells = pa.chunked_array([chunk for each in pieces for chunk in each.cells.chunks])
        return _from_names(name, cells, schema or pa.schema([]), request)
    try:
        return raw_column(pieces, name, locate, request.warnings)
    except pa.ArrowException:
        types = {
            str(each.cells.type): part.name
            for each, part in zip(pieces, parts, strict=True)
            if each.cells.null_count < len(each.cells)
        }
        listed = ", ".join(f"{kind} in {part}" for kind, part in types.items())
        raise DataError(f"Column {name!r} has types that do not go together: {listed}. Give it one type.") from None


def _from_names(name: str, cells: pa.ChunkedArray, schema: pa.Schema, request: Request) -> Raw:
    """Only pandas notes in its files which type such a column had."""
    distinct = cells.unique().drop_null().to_pylist()
    if (
        all(re.fullmatch(r"(0|-?[1-9]\d*)(\.0)?", each) for each in distinct)
        and len({"." in each for each in distinct}) > 1
    ):
        cells = pc.replace_substring(cells, ".0", "")  # One part had whole numbers, and another the same as floats.
    ordered = {simplified(key): each for key, each in pandas_categories(schema).items()}.get(simplified(name))
    if ordered is None:
        noted = (schema.pandas_metadata or {}).get("columns", [])
        types = {simplified(str(each["name"])): each["pandas_type"] for each in noted}
        if {each.lower() for each in distinct} <= {"true", "false"} and types.get(simplified(name), "bool") == "bool":
            return Raw(arrow_series(cells.cast(pa.bool_())))
        is_number = types.get(simplified(name), "").startswith(("int", "uint", "float"))
        return Raw(arrow_series(cells), typed=False, lost=None if is_number else "type")
    if pc.all(pc.match_substring_regex(cells, r"^(0|-?[1-9]\d{0,17})$")).as_py():
        cells = cells.cast(pa.int64())
    return raw_column([Piece(as_categories(cells), lost_order=ordered)], name, numbered_row, request.warnings)
