"""Finished ranges of replicates or samples on disk, one file each. See docs/formats.md."""

import io
import json
import re
import time
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from textwrap import shorten
from typing import NamedTuple

import numpy as np

from jaxdur._version import REVISION
from jaxdur.errors import Conflict, NewerFormat
from jaxdur.files import PARTIAL_SUFFIX, replacing

VERSION = 2
# A replicate gives a row no weight with a chance of 0.37, so a changed row escapes this many once in 160,000 times.
_PROBES = 12
_DAMAGE = (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, NotImplementedError, RuntimeError)


class StoredRange(NamedTuple):
    """`values` are [rows, range]."""

    path: Path
    revision: int
    fingerprint: str
    first: int
    values: np.ndarray
    settings: dict[str, object]


class Checkpoints:
    """`fingerprint` stands for the data and every setting that the values depend on. `settings` spells them out."""

    def __init__(
        self, folder: Path, fingerprint: str, tell: Callable[[str], None], settings: Mapping[str, object] | None = None
    ) -> None:
        self.folder, self.fingerprint, self.tell, self.settings = folder, fingerprint, tell, dict(settings or {})

    def save(self, first: int, values: np.ndarray) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(self.folder / f"{first:09}-{first + values.shape[1]:09}.npz") as stream:
            np.savez(
                stream,
                version=VERSION,
                revision=REVISION,
                fingerprint=self.fingerprint,
                first=first,
                values=values,
                settings=json.dumps(self.settings, default=str),
            )

    def load(self, compute: Callable[[list[int]], Mapping[int, np.ndarray]]) -> list[tuple[int, np.ndarray]]:
        """Each range's first number and its values. `compute` gives pieces, to check those of another revision."""
        found = list(self._files())
        if foreign := self._foreign(found):
            raise Conflict(
                f"The checkpoints in {self.folder} are from other data or settings"
                f"{changes(foreign[0].settings, self.settings)}. Use another folder or name; for a job, --replace "
                "sets them aside."
            )
        older = [each for each in found if each.revision != REVISION]
        if _are_same_work(older, compute):
            for each in older:  # With this work's fingerprint, they need not be checked again.
                self.save(each.first, each.values)
        else:
            aside = self._set_aside([each.path for each in older])
            self.tell(
                f"The checkpoints in {self.folder} are from another version of jaxdur, and differ from what this one "
                f"computes. They are kept in {aside}, and computed again."
            )
            found = [each for each in found if each.revision == REVISION]
        return [(each.first, each.values) for each in found]

    def _set_aside(self, paths: list[Path]) -> Path:
        aside = self.folder / f"replaced-{time.time_ns()}"
        aside.mkdir(exist_ok=True)
        for path in paths:
            path.rename(aside / path.name)
        return aside

    def are_foreign(self) -> bool:
        return bool(self._foreign(self._files()))

    def _foreign(self, found: Iterable[StoredRange]) -> list[StoredRange]:
        """Another revision may read the same data differently, so only this one's fingerprints can tell."""
        return [each for each in found if each.revision == REVISION and each.fingerprint != self.fingerprint]

    def _files(self) -> Iterator[StoredRange]:
        """Damaged ones are set aside, to be computed again."""
        for leftover in self.folder.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        for path in sorted(self.folder.glob("[0-9]*-[0-9]*.npz")):
            # An error in reading may pass, as on a network drive. It ends the run, and says nothing about the file.
            content = path.read_bytes()
            try:
                stored = _parsed(path, content)
            except NewerFormat:
                raise
            except _DAMAGE:
                aside = self._set_aside([path])
                self.tell(f"The checkpoint {path} is damaged, so its range is computed again. It is kept in {aside}.")
            else:
                yield stored


def _parsed(path: Path, content: bytes) -> StoredRange:
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        if (version := int(file["version"])) > VERSION:
            raise NewerFormat(f"The checkpoint {path} is from a newer jaxdur. Upgrade to use it.")
        return StoredRange(
            path=path,
            revision=1 if version == 1 else int(file["revision"]),
            fingerprint=str(file["fingerprint"]),
            first=int(file["first"]),
            values=file["values"],
            settings=json.loads(str(file.get("settings", "{}"))),
        )


def changes(then: Mapping[str, object], now: Mapping[str, object]) -> str:
    """The settings that differ, in brackets, or nothing if none is known to."""
    then, now = json.loads(json.dumps([dict(then), dict(now)], default=str))
    labels = {each.pop("labels_hash", None) for each in (then, now)} - {None}
    found = list(_differences(then, now, ""))
    if not found and len(labels) > 1:
        found = ["its rows have other labels, or another order"]
    return f" ({'; '.join(found)})" if found else ""


def _differences(then: object, now: object, name: str) -> Iterator[str]:
    if isinstance(then, dict) and isinstance(now, dict):
        if name and then.keys() == now.keys() and list(then) != list(now):
            yield f"the order of {name} was {', '.join(then)} and is now {', '.join(now)}"
        for key in (key for key in now | then if name or (key in then and key in now)):
            yield from _differences(then.get(key), now.get(key), f"{name}.{key}" if name else key)
    elif then != now and name == "data_hash":
        yield "the values that it reads from the data have changed, or their types, or the order of their categories"
    elif then != now:
        yield f"{name} was {_shown(then)} and is now {_shown(now)}"


def _shown(value: object) -> str:
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    return "not set" if value is None else shorten(re.sub(r"(?<=\d)\.0\b", "", repr(value)), 200, placeholder=" ...")


def _are_same_work(ranges: list[StoredRange], compute: Callable[[list[int]], Mapping[int, np.ndarray]]) -> bool:
    probes = list(_probes(ranges))
    computed = compute(sorted({number for number, _ in probes})) if probes else {}
    return all(_agree(stored, computed[number]) for number, stored in probes)


def _probes(ranges: list[StoredRange]) -> Iterator[tuple[int, np.ndarray]]:
    """The first pieces under each fingerprint, the last of each file, and one of each way in which pieces failed.

    Earlier releases gave some different work one fingerprint, so no file vouches for another.
    """
    seen, failures = Counter[str](), dict[bytes, tuple[int, np.ndarray]]()
    for each in ranges:
        pieces = list(enumerate(each.values.T, each.first))
        yield from pieces[: max(_PROBES - seen[each.fingerprint], 0)] + pieces[-1:]
        seen[each.fingerprint] += len(pieces)
        failures |= {np.isfinite(values).tobytes(): (number, values) for number, values in pieces}
    yield from list(failures.values())[:_PROBES]


def _agree(stored: np.ndarray, computed: np.ndarray) -> bool:
    """But for the last digits, which differ between machines too."""
    return stored.shape == computed.shape and np.allclose(stored, computed, rtol=1e-10, atol=1e-13, equal_nan=True)
