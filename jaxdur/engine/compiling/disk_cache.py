"""Compiled programs on disk, so that a new process neither traces nor compiles them again.

JAX's own cache would still trace and lower, and turning it on would change the user's settings.
"""

import hashlib
import os
import pickle
import platform
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxdur.files import replacing

LARGEST_BYTES = 256 * 2**20
_SUFFIX = ".program"
_DIGEST_BYTES = 32


def jax_setting(name: str) -> Any:
    """JAX adds its settings as it is imported, so type checkers do not know them."""
    return getattr(jax.config, f"jax_{name}")


def folder() -> Path | None:
    """None if the cache is turned off or cannot be used. Programs are code, so only the user may write there."""
    stated = os.environ.get("JAXDUR_CACHE", "")
    if stated.lower() in ("0", "off", "false", "no") or not jax_setting("enable_compilation_cache"):
        return None
    try:
        path = Path(stated or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdur") / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    foreign = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if foreign else path


@cache
def _setting() -> str:
    """All that a program depends on besides its arguments: the source, the compiler and the processor."""
    package = Path(__file__).parents[2]
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))).hexdigest()
    features = ""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return repr([source, versions, platform.machine(), features or platform.node(), os.environ.get("XLA_FLAGS")])


def path_for(description: str, device: jax.Device) -> Path | None:
    if (place := folder()) is None:
        return None
    key = repr([_setting(), description, device.device_kind, device.client.platform_version])
    return place / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)


def load(path: Path, device: jax.Device) -> Compiled | None:
    try:
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() != stored[:_DIGEST_BYTES]:
            return None
        code, inputs, outputs = pickle.loads(zlib.decompress(stored[_DIGEST_BYTES:]))
        compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:  # Whatever is wrong with it, compiling again is the cure.
        return None
    with suppress(OSError):
        path.touch()
    return compiled


def store(path: Path, compiled: Compiled) -> None:
    """Then removes the programs that were used longest ago, down to the largest size."""
    with suppress(Exception):
        payload = zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1)
        with replacing(path) as stream:
            stream.write(hashlib.sha256(payload).digest() + payload)
        files = sorted(((each.stat(), each) for each in path.parent.glob(f"*{_SUFFIX}")), key=lambda f: -f[0].st_mtime)
        for size, (_, each) in zip(np.cumsum([status.st_size for status, _ in files]), files, strict=True):
            if size > LARGEST_BYTES:
                each.unlink(missing_ok=True)
