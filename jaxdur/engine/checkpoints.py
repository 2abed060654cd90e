"""Finished ranges of replicates or samples on disk, one file each. See docs/formats.md."""

import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxdur.errors import DataError, NewerFormat
from jaxdur.files import PARTIAL_SUFFIX, replacing

VERSION = 1


class Checkpoints:
    """`fingerprint` stands for the data and every setting that the values depend on."""

    def __init__(self, folder: Path, fingerprint: str, tell: Callable[[str], None]) -> None:
        self.folder, self.fingerprint, self.tell = folder, fingerprint, tell

    def save(self, first: int, values: np.ndarray) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(self.folder / f"{first:09}-{first + values.shape[1]:09}.npz") as stream:
            np.savez(stream, version=VERSION, fingerprint=self.fingerprint, first=first, values=values)

    def load(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each range's first number and its values [rows, range]. Damaged files are removed, to be computed again."""
        for leftover in self.folder.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        for path in sorted(self.folder.glob("[0-9]*-[0-9]*.npz")):
            try:
                with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
                    if (version := int(file["version"])) <= VERSION:
                        fingerprint, first, values = str(file["fingerprint"]), int(file["first"]), file["values"]
            except PermissionError:
                raise
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, NotImplementedError, RuntimeError):
                self.tell(f"The checkpoint {path} is damaged, so its range is computed again.")
                path.unlink()
                continue
            if version > VERSION:
                raise NewerFormat(f"The checkpoint {path} is from a newer jaxdur. Upgrade to use it.")
            if fingerprint != self.fingerprint:
                raise DataError(
                    f"The checkpoints in {self.folder} are from other data or settings. Use another folder or name; "
                    "for a job, --replace sets them aside."
                )
            yield first, values
