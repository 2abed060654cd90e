"""Keeping 32-bit copies of the user's arrays out of a trace in 64 bits.

JAX 0.10 converts a NumPy array once, and reuses that for as long as any trace holds it, whatever the precision. So
after a trial under the user's own `jit`, their statistic would read a rounded copy that misses their later edits.
"""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import jax

# Those that were made in 64-bit mode, so from narrow arrays, or that clearing does not remove.
_known = WeakValueDictionary[int, Any]()


@contextmanager
def without_narrow_copies() -> Iterator[None]:
    """They must go first, since a trace that fails on one holds it for ever. Clearing costs time, so it is rare."""
    if _narrow_arrays().keys() - _known.keys():
        jax.clear_caches()
        gc.collect()
    try:
        yield
    finally:
        _known.update(_narrow_arrays())


def _narrow_arrays() -> dict[int, Any]:
    """Only a private part of JAX has their type, and that part may move."""
    if (kind := getattr(sys.modules.get("jax._src.literals"), "TypedNdArray", None)) is None:
        return {}
    return {id(each): each for each in gc.get_referrers(kind) if type(each) is kind and each.dtype.itemsize == 4}
