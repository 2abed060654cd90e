"""Writing files so that a crash or a full disk never leaves half of one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A stream whose contents replace `path` once they are whole and on disk. Who may read it stays as it was."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():  # a device or a pipe, which must not be renamed over
        with target.open("wb") as stream:
            yield stream
        return
    target = target.resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with _new_file(partial, like=target) as stream:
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


def _new_file(path: Path, like: Path) -> IO[bytes]:
    if not like.exists():
        return path.open("xb")
    # Whoever opened it while it was public could go on reading, so it begins as a private file.
    stream = open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    with suppress(OSError):  # Some file systems have no permissions, and it then stays as private as it can be.
        _share_like(path, like)
    return stream


def _share_like(path: Path, model: Path) -> None:
    status = model.stat()
    if hasattr(os, "chown"):
        with suppress(PermissionError):
            os.chown(path, status.st_uid, -1)
        try:
            os.chown(path, -1, status.st_gid)
        except PermissionError:  # What the model's group may do must not pass to another group.
            return path.chmod(status.st_mode & 0o707)
    shutil.copystat(model, path)  # It copies access control lists too.


def reserve(path: Path, like: Path) -> None:
    """Leave an empty file that is as private as one that was moved away, for `replacing` to replace."""
    _new_file(path, like).close()


def is_within(path: Path, place: Path) -> bool:
    """Whether `path` is that file, under any name, or lies in that folder."""
    path, place = path.expanduser().resolve(), place.expanduser().resolve()
    return path.is_relative_to(place) or (path.exists() and place.exists() and path.samefile(place))
