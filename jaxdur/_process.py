"""What this process began with. It is imported first, so that it notices an upgrade or a fork that comes later."""

import os
import sys
from collections.abc import Iterator

PACKAGE = os.path.dirname(os.path.abspath(__file__))


def source_files() -> list[tuple[str, int, int]]:
    """The path, size and time of the last change of each module. Empty if they cannot be listed, as in a ZIP file."""

    def within(folder: str) -> Iterator[tuple[str, int, int]]:
        for entry in os.scandir(folder):
            if entry.name.endswith(".py"):
                yield entry.path, entry.stat().st_size, entry.stat().st_mtime_ns
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from within(entry.path)

    try:
        return sorted(within(PACKAGE))
    except OSError:
        return []


IMPORTED_SOURCE = source_files()


class Runtime:
    """JAX's runtime has threads, which a forked process does not inherit. It would wait for them for ever."""

    started_by_jaxdur = False
    lost_in_fork = False


def _after_fork() -> None:
    # Only a private part of JAX knows whether the user's own code has started it, and that part may move.
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    Runtime.lost_in_fork = Runtime.started_by_jaxdur or bool(started)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
