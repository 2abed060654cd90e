"""A compiled program takes hundreds of a process's memory maps. When Linux allows no more, XLA aborts the process."""

from pathlib import Path


def share_in_use() -> float:
    """Zero on a system that does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0
