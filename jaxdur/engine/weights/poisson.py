"""Poisson draws of any mean from one random word and one table look-up (Walker's alias method).

`jax.random.poisson` rejects in a loop and costs about a microsecond a draw on a CPU; this costs a few nanoseconds.
Probabilities are exact to 2⁻³².
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core.accumulate import take_rows
from jaxdur.engine.shapes import pad

_TAIL_DEVIATIONS = 6.5
_MOST_ENTRIES = 2**23
_SMALLEST_TABLE = 2**20


class PoissonTables(NamedTuple):
    """A unit's draw is the sum of one draw per layer. There is one layer unless the means are many and huge."""

    entries: np.ndarray  # a threshold in the high bits, an alias in the low ones
    offset: np.ndarray  # [layers, units]: where the unit's table begins
    mask: np.ndarray  # [layers, units]: its width less one
    lowest: np.ndarray  # [layers, units]: the count that its first entry stands for


def poisson_tables(means: np.ndarray) -> PoissonTables:
    layers = means[None, :] if _extent(np.unique(means))[1].sum() <= _MOST_ENTRIES else _round_layers(means)
    distinct, which = np.unique(layers, return_inverse=True)
    lowest, width = _extent(distinct)
    offset, blocks, used = np.zeros(len(distinct), np.uint32), [], 0
    for size in np.unique(width):
        chosen = width == size
        offset[chosen] = used + size * np.arange(chosen.sum())
        blocks.append(_alias_entries(_quantised_probabilities(distinct[chosen], lowest[chosen], int(size))))
        used += len(blocks[-1])
    entries = pad(np.concatenate(blocks), max(_SMALLEST_TABLE, 1 << (used - 1).bit_length()), 0)
    count_type = np.int32 if means.max() < 2**30 else np.int64
    return PoissonTables(entries, offset[which], (width - 1).astype(np.uint32)[which], lowest.astype(count_type)[which])


def poisson_counts(tables: PoissonTables, words: Array) -> Array:
    """Counts [units, replicates] from uniform 32-bit words [layers · units, replicates]."""
    offset, mask, lowest = (jnp.asarray(x).reshape(-1, 1) for x in tables[1:])
    slot = words & mask
    entry = take_rows(jnp.asarray(tables.entries), offset + slot)
    counts = lowest + jnp.where((words | mask) < (entry | mask), slot, entry & mask).astype(lowest.dtype)
    layers = jnp.split(counts, len(tables.offset))
    return sum(layers[1:], layers[0])


def _extent(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    reach = _TAIL_DEVIATIONS * np.sqrt(means)
    lowest = np.floor(np.maximum(means - reach, 0))
    return lowest, 2 ** np.ceil(np.log2(means + reach + 8 - lowest)).astype(np.int64)


def _round_layers(means: np.ndarray) -> np.ndarray:
    """Split each mean into round numbers, which many units share, and a small rest."""
    layers, rest = [], means
    while rest.max() >= 64:
        mantissa, exponent = np.frexp(rest)
        layers.append(np.where(rest >= 64, np.ldexp(np.floor(mantissa * 16), exponent - 4), 0))
        rest = rest - layers[-1]
    return np.stack([*layers, rest])


def _quantised_probabilities(means: np.ndarray, lowest: np.ndarray, width: int) -> np.ndarray:
    """[tables, width] whole numbers that sum to 2³² in each table."""
    with np.errstate(divide="ignore"):
        log_ratios = np.log(means[:, None] / (lowest[:, None] + np.arange(1, width)))
    log_mass = np.pad(np.cumsum(log_ratios, axis=1), ((0, 0), (1, 0)))
    running = np.cumsum(np.exp(log_mass - log_mass.max(axis=1, keepdims=True)), axis=1)
    return np.diff(np.round(running / running[:, -1:] * 2**32).astype(np.int64), axis=1, prepend=0)


def _alias_entries(mass: np.ndarray) -> np.ndarray:
    """Fill each light entry from the heavy ones in order; a heavy one that this leaves short is filled by the next.

    Shortfalls and surpluses balance exactly within a table, so one sweep serves all tables at once.
    """
    width = mass.shape[1]
    capacity, mass = 2**32 // width, mass.ravel()
    threshold, alias = np.minimum(mass, capacity), np.arange(mass.size)
    light, heavy = np.flatnonzero(mass < capacity), np.flatnonzero(mass > capacity)
    shortfall = capacity - mass[light]
    needed, spare = np.cumsum(shortfall), np.cumsum(mass[heavy] - capacity)
    alias[light] = heavy[np.searchsorted(spare, needed - shortfall, side="right")]
    overdrawn = needed[np.searchsorted(needed, spare, side="left")] - spare
    threshold[heavy] -= overdrawn
    alias[heavy[overdrawn > 0]] = heavy[np.flatnonzero(overdrawn > 0) + 1]
    return (threshold % capacity * width + alias % width).astype(np.uint32)
