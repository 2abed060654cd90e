"""Choosing the reader for a path or a frame. A file's first bytes decide, not its name."""

import bz2
import gzip
import io
import lzma
import os
import struct
import sys
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from jaxdur.data.files import arrow_files, folders, frames, packages
from jaxdur.data.files.delimited import read_delimited
from jaxdur.data.files.excel import read_excel
from jaxdur.data.files.rds import read_rds
from jaxdur.data.files.stamps import Stamp
from jaxdur.data.source import Opener, Request, Source
from jaxdur.errors import DataError

_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: io.BufferedReader(pa.input_stream(stream, compression="zstd")),
}
_BINARY: dict[bytes, Callable[[Opener, str, Request], Source]] = {
    b"PAR1": arrow_files.read_parquet,
    b"ARROW1": arrow_files.read_feather,
    b"<stata_dta>": packages.read_stata,
    b"HEADER RECORD*******LIB": packages.read_sas_transport,
    bytes(12) + b"\xc2\xea\x81\x60": packages.read_sas,
    b"$FL2": packages.read_spss,
    b"$FL3": packages.read_spss,
    b"\xd0\xcf\x11\xe0": read_excel,
    b"PK\x03\x04": read_excel,
    b"X\n\0\0\0": read_rds,
    b"RDX2\nX\n": read_rds,
    b"RDX3\nX\n": read_rds,
    # Stata before version 13 begins with its format's number, the byte order and a one.
    **{bytes([release, order, 1]): packages.read_stata for release in range(104, 116) for order in (1, 2)},
}
_DAMAGE = (OSError, EOFError, pa.ArrowException, zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error)
_UNREADABLE = (*_DAMAGE, ValueError, KeyError, IndexError, pd.errors.EmptyDataError)


def read(data: object, request: Request) -> Source:
    if not isinstance(data, str | os.PathLike):
        return frames.read_frame(data, request)
    before = Stamp.of(path := Path(data).expanduser())
    try:
        return _read_path(data, path, request)
    finally:  # Readers open a file more than once, and a change is also the cause of any error that they meet.
        if before.files and before.is_outdated():
            raise DataError(f"{os.fspath(data)} changed while it was read. Wait until it is complete, and try again.")


def _read_path(data: str | os.PathLike[str], path: Path, request: Request) -> Source:
    try:
        if os.fspath(data) == "-":
            name = "standard input"
            opener = _unpacked(partial(io.BytesIO, sys.stdin.buffer.read()), name)
        elif path.is_dir():
            return folders.read_parquet_folder(path, request)
        else:
            name, opener = path.name, _unpacked(_opener(path), path.name)
        with opener() as stream:
            head = stream.read(32)
        reader = next((reader for magic, reader in _BINARY.items() if head.startswith(magic)), read_delimited)
        return reader(opener, name, request)
    except DataError:
        raise
    except _UNREADABLE as error:
        reason = getattr(error, "strerror", None) or str(error).rstrip(".") or "it is damaged"
        raise DataError(f"Cannot read {os.fspath(data)}: {reason}. Check the path and the file.") from None


def _opener(path: Path) -> Opener:
    with path.open("rb") as stream:
        if not stream.seekable():  # a pipe, which can be read only once
            return partial(io.BytesIO, stream.read())
    return lambda: path.open("rb")


def _unpacked(opener: Opener, name: str) -> Opener:
    with opener() as stream:
        head = stream.read(8)
    for magic, decompress in _COMPRESSED.items():
        if head.startswith(magic):
            with opener() as stream:
                packed = stream.read()
            return lambda: decompress(io.BytesIO(packed))
    if not head.startswith(b"PK\x03\x04"):
        return opener
    with opener() as stream:
        archive = zipfile.ZipFile(io.BytesIO(stream.read()))
    members = [each for each in archive.namelist() if not each.startswith("__MACOSX") and not each.endswith("/")]
    if "xl/workbook.xml" in members:
        return opener
    if len(members) != 1:
        raise DataError(
            f"{name} holds {len(members)} files ({', '.join(members[:5])}). Unpack the one with the spells."
        )
    if archive.getinfo(members[0]).flag_bits & 1:
        raise DataError(f"{name} is encrypted. Unpack it first.")
    return partial(archive.open, members[0])
