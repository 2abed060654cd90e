"""Compiled programs on disk, so that a new process neither traces nor compiles them again.

JAX's own cache would still trace and lower, and turning it on would change the user's settings.
"""

import hashlib
import importlib
import os
import pickle
import platform
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled

from jaxdur._process import IMPORTED_SOURCE, source_files
from jaxdur.engine.devices import jax_setting
from jaxdur.files import replacing

LARGEST_BYTES = 256 * 2**20
_SUFFIX = ".program"
_DIGEST_BYTES = 32


def _serialiser() -> ModuleType:
    """It is experimental, so it is imported only where a failure means no more than compiling again."""
    return importlib.import_module("jax.experimental.serialize_executable")


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can have written it. Where files have no such owner, as on Windows, nobody can tell."""
    return hasattr(os, "getuid") and status.st_uid == os.getuid() and not status.st_mode & 0o022


def _source_is_as_imported() -> bool:
    """After an upgrade, this process runs old code, or a mixture, while the files hold the new."""
    return bool(IMPORTED_SOURCE) and source_files() == IMPORTED_SOURCE


def folder() -> Path | None:
    """None if the cache is turned off or cannot be used. Programs are code, so only the user may write there."""
    stated = os.environ.get("JAXDUR_CACHE", "")
    if stated.lower() in ("0", "off", "false", "no") or jax_setting("enable_compilation_cache") is False:
        return None
    try:
        path = Path(stated or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdur") / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


@cache
def _setting() -> str:
    """All that a program depends on besides its arguments: the source, the compiler and the processor."""
    source = hashlib.sha256(b"".join(Path(path).read_bytes() for path, *_ in IMPORTED_SOURCE)).hexdigest()
    features = ""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return repr([source, versions, platform.machine(), features or platform.node(), os.environ.get("XLA_FLAGS")])


def path_for(description: str, device: jax.Device) -> Path | None:
    if (place := folder()) is None:
        return None
    try:
        key = repr([_setting(), description, device.device_kind, device.client.platform_version])
    except (OSError, AttributeError):
        return None
    return place / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX) if _source_is_as_imported() else None


def load(path: Path, device: jax.Device) -> Compiled | None:
    try:
        serialiser = _serialiser()
        with path.open("rb") as stream:
            # The open file is asked, since its folder may have been exchanged for another since it was checked.
            if not _is_private(os.fstat(stream.fileno())):
                return None
            stored = stream.read()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() != stored[:_DIGEST_BYTES]:
            return None
        code, inputs, outputs = pickle.loads(zlib.decompress(stored[_DIGEST_BYTES:]))
        compiled = serialiser.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:  # Whatever is wrong with it, compiling again is the cure.
        return None
    with suppress(OSError):
        path.touch()
    return compiled


def store(path: Path, compiled: Compiled) -> None:
    """Then removes the programs that were used longest ago, down to the largest size."""
    if not _source_is_as_imported():  # Tracing may have imported modules.
        return
    with suppress(Exception):
        payload = zlib.compress(pickle.dumps(_serialiser().serialize(compiled)), 1)
        with replacing(path) as stream:
            os.fchmod(stream.fileno(), 0o600)
            stream.write(hashlib.sha256(payload).digest() + payload)
        files = sorted(((each.stat(), each) for each in path.parent.glob(f"*{_SUFFIX}")), key=lambda f: -f[0].st_mtime)
        for size, (_, each) in zip(np.cumsum([status.st_size for status, _ in files]), files, strict=True):
            if size > LARGEST_BYTES:
                each.unlink(missing_ok=True)
