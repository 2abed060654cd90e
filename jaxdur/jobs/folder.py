"""A job's output folder: its lock, its record of the run, and its results. See docs/formats.md."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jaxdur.errors import DataError, NewerFormat
from jaxdur.files import PARTIAL_SUFFIX, replacing

FORMAT = "jaxdur-run"
VERSION = 1


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The operating system holds the lock, so it goes when the process does, however that ends."""
    path.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise DataError(f"Another run is using {path}. Wait for it, or choose another folder.") from None
    try:
        for leftover in path.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        yield
    finally:
        lock.release()


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def record_path(self) -> Path:
        return self.path / "run.json"

    @property
    def table_path(self) -> Path:
        return self.path / "results.csv"

    def result_path(self, name: str) -> Path:
        return self.path / f"{name}.jaxdur"

    def checkpoint_path(self, name: str) -> Path:
        return self.path / "checkpoints" / name

    def read_record(self) -> dict[str, Any]:
        try:
            record = json.loads(self.record_path.read_bytes())
            known, version = record["format"] == FORMAT, int(record["version"])
        except (OSError, ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise DataError(
                f"{self.path} has no readable run.json, so it is not the folder of a job. See 'jaxdur run'."
            )
        if version > VERSION:
            raise NewerFormat(f"{self.record_path} is from a newer jaxdur. Upgrade to use it.")
        return record

    def write_record(self, record: dict[str, object]) -> None:
        with replacing(self.record_path) as stream:
            stream.write(json.dumps({"format": FORMAT, "version": VERSION, **record}, indent=1, default=str).encode())

    def set_aside(self, *paths: Path) -> Path:
        """Move what exists of `paths` into a new folder, which is returned."""
        target = self.path / "replaced" / f"{time.strftime('%Y%m%d-%H%M%S')}-{time.time_ns() % 10**9:09}"
        for path in filter(Path.exists, paths):
            (moved := target / path.relative_to(self.path)).parent.mkdir(parents=True, exist_ok=True)
            path.rename(moved)
        return target
