"""Which devices there are, and how many replicates each takes at once."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Device

from jaxdur import limits
from jaxdur._process import Runtime
from jaxdur.errors import DataError, DeviceError

_CPU_BUDGET = 2**30
_DEVICE_SHARE = 0.5
# On a CPU, a chunk is fastest while an array of weights stays in the cache.
_CPU_WEIGHTS = 2**20
_LARGEST_CPU_CHUNK = 512
_MOST_THREADS = 16
LARGEST_CHUNK = 4096
# The threads that a GPU runs in step.
_WARP = 32
_DRIVER_FILES = (Path("/proc/driver/nvidia/version"), Path("/dev/nvidiactl"))
# XLA says it in the status, or under INTERNAL and UNKNOWN in the words of CUDA, cuBLAS or its own allocators.
_OUT_OF_MEMORY = re.compile(
    r"RESOURCE_EXHAUSTED|out.of.memory|failed to allocate|ALLOC_FAILED|bad_alloc", re.IGNORECASE
)
_stand_ins: list[str] = []
# jaxdur's programs broadcast, mix types, mark failures with NaN and copy arrays from the host, whatever the user
# forbids in their own. Left to itself, a GPU would also multiply float32 matrices with a ten-bit mantissa.
_OWN_SETTINGS = {
    "enable_x64": True,
    "default_matmul_precision": "highest",
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "disable_jit": False,
    "debug_nans": False,
    "debug_infs": False,
    "transfer_guard": "allow",
}


def jax_setting(name: str) -> Any:
    """None if this version of JAX has no such setting."""
    return getattr(jax.config, f"jax_{name}", None)


@contextmanager
def own_settings() -> Iterator[None]:
    """The settings under which jaxdur computes. They hold in this thread alone, and only until the block ends."""
    with ExitStack() as stack:
        for name, value in _OWN_SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


@contextmanager
def computing_on(device: Device | None) -> Iterator[None]:
    """None is the host. JAX's runtime then starts only if a program has to be compiled, and runs that on the CPU."""
    allowed = (jax_setting("platforms") or "cpu").split(",")
    with own_settings(), jax.default_device(device or ("cpu" if "cpu" in allowed else None)):
        yield


def local_devices(kind: str | None) -> list[Device]:
    """The devices of one kind, or JAX's default ones. Asking for them starts JAX's runtime."""
    if Runtime.lost_in_fork:
        raise DeviceError(
            "This process is a fork of one in which JAX was running, and JAX would hang in it. Start your workers "
            "with multiprocessing.get_context('spawn'), or fork them before the first bootstrap or model with "
            "frailty. One process already uses all cores for a bootstrap."
        )
    Runtime.started_by_jaxdur = True
    try:
        return jax.local_devices(backend=kind)
    except (RuntimeError, AssertionError) as error:  # JAX asserts that some platform of JAX_PLATFORMS is there.
        reason = _why_no_gpu() if kind == "gpu" else str(error)
        allowed = jax_setting("platforms")
        raise DeviceError(
            f"JAX finds no {kind or 'usable'} device here. "
            + (f"It says: {reason} " if reason else "")
            + (f"JAX_PLATFORMS allows only {allowed!r}, so unset it or add to it. " if allowed else "")
            + "For an NVIDIA GPU, install jaxdur's cuda extra, or cuda12 for a V100 or an older driver, and check with "
            "'jaxdur devices'; or use device 'cpu'."
        ) from error


def _why_no_gpu() -> str:
    """JAX keeps the reason under the name of the backend that failed."""
    try:
        jax.local_devices(backend="cuda")
    except (RuntimeError, AssertionError) as error:
        return str(error) and str(error).rstrip(". ") + "."
    return ""


def unused_gpu(kind: str | None) -> list[str]:
    """A warning, if nobody chose the CPU that JAX has fallen back on."""
    chosen = kind or jax_setting("platforms") or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if chosen or not any(map(Path.exists, _DRIVER_FILES)) or local_devices(None)[0].platform != "cpu":
        return []
    return [
        f"This machine has an NVIDIA driver, but JAX runs on the CPU. It says: {_why_no_gpu()} Install jaxdur's cuda "
        "extra, or cuda12 for a V100 or an older driver; or pass device 'cpu'."
    ]


def current() -> Device:
    default = jax_setting("default_device")
    return default if isinstance(default, Device) else local_devices(default)[0]


def platform(device: Device) -> str:
    return _stand_ins[-1] if _stand_ins else device.platform


def accelerator() -> Device | None:
    """The device of `computing_on`, unless it is a CPU or the host."""
    if not isinstance(jax_setting("default_device"), Device) and not _stand_ins:
        return None
    return None if platform(device := current()) == "cpu" else device


@contextmanager
def shaped_for(name: str) -> Iterator[None]:
    """Every thread treats the devices that are here as that platform's, so that a CPU can run a GPU's branches."""
    _stand_ins.append(name)
    try:
        yield
    finally:
        _stand_ins.pop()


def is_out_of_memory(error: Exception) -> bool:
    """JAX's dispatch in C++ turns the runtime's error into a ValueError."""
    raised_by_jax = isinstance(error, RuntimeError | ValueError) and not isinstance(error, DataError)
    return isinstance(error, MemoryError) or (raised_by_jax and bool(_OUT_OF_MEMORY.search(str(error))))


@contextmanager
def memory_needed_for(what: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            raise
        raise MemoryError(f"The device has no room for {what}. Free it of other work, or use device 'cpu'.") from error


def describe(devices: list[Device]) -> str:
    """Without any, the work was done on the host."""
    if not devices:
        return "cpu"
    first = devices[0]
    name = first.platform if first.device_kind == first.platform else f"{first.platform} ({first.device_kind})"
    return name if len(devices) == 1 else f"{len(devices)} × {name}"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def reuse_freed_memory() -> None:
    """Without this, each temporary array may be fresh pages, and faulting them in can take longer than the work.

    glibc returns large blocks to the system until it has seen a larger one freed (up to 32 MB); then it keeps them.
    """
    np.empty(31 * 2**20, np.uint8)


def memory_budget(device: Device) -> int:
    """Bytes that the chunks in flight on this device may take."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return int(limit * _DEVICE_SHARE) if limit else _CPU_BUDGET


def cpu_chunk_size(device: Device, footprint: int, widest: int, least: int = 8) -> int:
    """A power of two that depends on the problem's size alone."""
    in_cache = max(least, _CPU_WEIGHTS // max(widest, footprint // 8))
    fitting = min(memory_budget(device) // (2 * 8 * footprint), _LARGEST_CPU_CHUNK, in_cache)
    return 1 << max(fitting, 1).bit_length() - 1


def even_chunk_size(replicates: int, devices: int, fitting: int) -> int:
    """The size, of at most `fitting`, that gives every device the same number of nearly full chunks."""
    step = _WARP if fitting >= 8 * _WARP else 1
    rounds = -(-replicates // (devices * max(min(fitting, LARGEST_CHUNK) // step * step, 1)))
    return -(-replicates // (devices * rounds * step)) * step


def stated_chunk_size(device: Device, stated: int, replicates: int, footprint: int) -> int:
    """A CPU that runs out of memory does not say so, but is killed."""
    size = min(stated, max(replicates, LARGEST_CHUNK))
    if device.platform == "cpu" and hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limits.require(size, max(memory // (8 * footprint), 1), "chunk_size", "So many would not fit. Leave it out.")
    return size


def chunks_in_flight(devices: list[Device], chunk_bytes: int) -> int:
    """Loops over time use one core each, so a CPU runs a chunk per core. One more is being copied back meanwhile."""
    fitting = max(1, memory_budget(devices[0]) // chunk_bytes)
    if platform(devices[0]) == "cpu":
        return max(len(devices), min(cores() + 1, _MOST_THREADS, fitting))
    return len(devices) * min(2, fitting)
