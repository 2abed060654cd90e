"""Where a CPU and an accelerator want different programs.

A CPU is fastest in loops over pieces that stay in its cache. An accelerator pays for every kernel that it launches, and
the host waits for it at every branch, so it gets whole arrays and straight code.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

Value = TypeVar("Value")

_PLATFORM = ContextVar[str | None]("platform", default=None)


@contextmanager
def traced_for(platform: str) -> Iterator[None]:
    """Within it, only that platform's branches are traced."""
    token = _PLATFORM.set(platform)
    try:
        yield
    finally:
        _PLATFORM.reset(token)


def by_platform(*arguments: Any, cpu: Callable[..., Value], default: Callable[..., Value]) -> Value:
    """Under a user's own `jit` the platform is not known yet, so both are traced."""
    if (platform := _PLATFORM.get()) is None:
        return lax.platform_dependent(*arguments, cpu=cpu, default=default)
    return (cpu if platform == "cpu" else default)(*arguments)


def each(function: Callable[[Any], Value], stacked: Any) -> Value:
    """`function` along the first axis: in turn on a CPU, and otherwise all at once."""
    return by_platform(stacked, cpu=partial(lax.map, function), default=jax.vmap(function))
