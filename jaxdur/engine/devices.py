"""Which devices there are, and how many replicates each takes at once."""

import os

import jax
import numpy as np
from jax import Device

from jaxdur.errors import DataError

_CPU_BUDGET = 2**30
_DEVICE_SHARE = 0.5
# On a CPU, a chunk is fastest while an array of weights stays in the cache.
_CPU_WEIGHTS = 2**20
_LARGEST_CPU_CHUNK = 512
_MOST_THREADS = 16
_LARGEST_CHUNK = 4096


def local_devices(kind: str | None) -> list[Device]:
    """The devices of one kind, or JAX's default ones."""
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        raise DataError(
            f"JAX finds no {kind or 'usable'} device here. For an NVIDIA GPU, install jaxdur with its cuda extra and "
            "check with 'jaxdur devices'; or use device 'cpu'."
        ) from None


def describe(devices: list[Device]) -> str:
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


def chunk_size(device: Device, footprint: int, widest: int, least: int = 8) -> int:
    """A power of two that depends on the problem's size and the kind of device, and on nothing else."""
    fitting = min(memory_budget(device) // (2 * 8 * footprint), _LARGEST_CHUNK)
    if device.platform == "cpu":
        fitting = min(fitting, _LARGEST_CPU_CHUNK, max(least, _CPU_WEIGHTS // max(widest, footprint // 8)))
    return 1 << max(fitting, 1).bit_length() - 1


def chunks_in_flight(devices: list[Device], chunk_bytes: int) -> int:
    """Loops over time use one core each, so a CPU runs a chunk per core. One more is being copied back meanwhile."""
    fitting = max(1, memory_budget(devices[0]) // chunk_bytes)
    if devices[0].platform == "cpu":
        return max(len(devices), min(cores() + 1, _MOST_THREADS, fitting))
    return len(devices) * min(2, fitting)
