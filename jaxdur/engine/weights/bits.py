"""Random bits that are a function of the seed, the stream, the replicate and the position, and of nothing else.

Each replicate reads its own stretch of the SplitMix64 sequence (Steele, Lea and Flood 2014). On a CPU these
bits take under half the time of JAX's fastest generator.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core.accumulate import computed_once

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Chunk(NamedTuple):
    key: np.uint64
    replicates: np.ndarray


def stream_key(seed: int, stream: int) -> np.uint64:
    return np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(1, np.uint64)[0]


def splitmix(state: Array | np.uint64, position: Array | np.ndarray) -> Array:
    """Output number `position`, counted from zero, of the generator that is seeded with `state`."""
    bits = state + (jnp.asarray(position, jnp.uint64) + 1) * _GOLDEN
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31


def random_bits(chunk: Chunk, count: int, purpose: Array | int = 0) -> Array:
    """Uniform 64-bit words [count, replicates]. Words for different purposes are independent."""
    states = splitmix(splitmix(chunk.key, jnp.asarray(purpose)), chunk.replicates)
    states = computed_once(states, jnp.asarray(chunk.replicates[0]) < np.uint32(2**32 - 1))
    return splitmix(states, jnp.arange(count)[:, None])


def uniform(chunk: Chunk, count: int, purpose: Array | int) -> Array:
    """Floats strictly between 0 and 1."""
    return ((random_bits(chunk, count, purpose) >> 12).astype(jnp.int64) + np.float64(0.5)) / 2**52


def halves(bits: Array) -> Array:
    """Two 32-bit words from each 64-bit one, in consecutive rows."""
    shifts = np.array([0, 32], np.uint64)[:, None]
    return (bits[:, None] >> shifts).astype(jnp.uint32).reshape(-1, bits.shape[1])
