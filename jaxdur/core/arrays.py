"""Array types. A shape is written as in `Annotated[Array, "times replicates"]`, with "..." for any further axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = Array | np.ndarray
Scalar = AnyArray | float


def namespace(array: AnyArray) -> ModuleType:
    """For functions that compute in NumPy when they are given NumPy arrays."""
    return np if isinstance(array, np.ndarray) else jnp


_ON_HOST = ContextVar("on_host", default=False)


@contextmanager
def on_host() -> Iterator[None]:
    """Within it, code that is written with `xp` runs in NumPy. For one set of weights that beats compiling it."""
    token = _ON_HOST.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ON_HOST.reset(token)


def is_on_host() -> bool:
    return _ON_HOST.get()


class _ActiveLibrary:
    def __getattr__(self, name: str) -> object:
        return getattr(np if is_on_host() else jnp, name)


xp = jnp
if not TYPE_CHECKING:
    xp = _ActiveLibrary()
