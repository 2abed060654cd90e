"""Noticing that the files of the data have changed, without reading them."""

import os
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from jaxdur.data.files.folders import listing


@dataclass(frozen=True)
class Stamp:
    """`files` is empty for what cannot be read twice, or not at all."""

    path: Path | None
    files: dict[Path, os.stat_result]

    @classmethod
    def of(cls, path: Path | None) -> "Stamp":
        try:
            files = [] if path is None else listing(path).parts if path.is_dir() else [path] * path.is_file()
            return cls(path, {file: file.stat() for file in files})
        except (OSError, ValueError, KeyError, IndexError, pa.ArrowException):  # Reading it will say why.
            return cls(path, {})

    def is_outdated(self) -> bool:
        now = Stamp.of(self.path).files
        return now.keys() != self.files.keys() or any(_was_written(then, now[f]) for f, then in self.files.items())


def _was_written(then: os.stat_result, now: os.stat_result) -> bool:
    """A copy can keep the time of writing, but not that of any change. A new mode, owner or link also moves that."""
    if (then.st_size, then.st_mtime_ns) != (now.st_size, now.st_mtime_ns):
        return True
    upkeep = [(each.st_mode, each.st_uid, each.st_gid, each.st_nlink) for each in (then, now)]
    return then.st_ctime_ns != now.st_ctime_ns and (then.st_ino != now.st_ino or upkeep[0] == upkeep[1])
