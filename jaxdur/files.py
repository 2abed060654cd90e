"""Writing files so that a crash or a full disk never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A stream whose contents replace `path` once they are whole and on disk."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():  # a device or a pipe, which must not be renamed over
        with target.open("wb") as stream:
            yield stream
        return
    target = target.resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def is_within(path: Path, place: Path) -> bool:
    """Whether `path` is that file, under any name, or lies in that folder."""
    path, place = path.expanduser().resolve(), place.expanduser().resolve()
    return path.is_relative_to(place) or (path.exists() and place.exists() and path.samefile(place))
