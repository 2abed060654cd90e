"""Array types. A shape is written as in `Annotated[Array, "times replicates"]`, with "..." for any further axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import TYPE_CHECKING

import jax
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


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Decorates a public function, which broadcasts and mixes types even where its caller has JAX forbid that."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class _ActiveLibrary:
    def __getattr__(self, name: str) -> object:
        return getattr(np if is_on_host() else jnp, name)


xp = jnp
if not TYPE_CHECKING:
    xp = _ActiveLibrary()
