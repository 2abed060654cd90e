"""What an estimator hands to the engine.

Rows of data add their weights to *cells*, which are all that a statistic reads. Rows that add the same amounts to
the same cells are interchangeable, so the engine merges them into *units* and draws one weight per unit.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

# (arrays, weights [cells, replicates]) -> (estimates [outputs, replicates], ok [replicates]).
# It must be hashable, and equal to another only if both compute the same thing: it is the key of the compiled program.
Statistic = Callable[[Any, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class People:
    """The sampling design, one entry per row."""

    weight: np.ndarray
    count: np.ndarray
    cluster: np.ndarray | None = None
    stratum: np.ndarray | None = None

    @property
    def mass(self) -> np.ndarray:
        return self.weight * self.count

    @property
    def squared_mass(self) -> np.ndarray:
        return self.weight**2 * self.count


@dataclass(frozen=True)
class Cells:
    """Row i adds `share[i, k]` times its weight to cell `index[i, k]`. An index of −1 adds to none."""

    index: np.ndarray
    size: int
    share: np.ndarray | float = 1.0

    def totals(self, mass: np.ndarray) -> np.ndarray:
        amounts = np.broadcast_to(mass[:, None] * self.share, self.index.shape)
        return np.bincount(self.index.ravel() + 1, amounts.ravel(), self.size + 1)[1:]


@dataclass(frozen=True)
class Part:
    """One statistic on one set of cells.

    `outputs` picks the estimates that are not padding. `footprint` is roughly how many numbers the statistic holds
    per replicate, for sizing chunks. On a CPU, a chunk has at least `least_chunk` replicates if memory allows.
    """

    statistic: Statistic
    arrays: Any
    cells: Cells
    outputs: np.ndarray
    footprint: int
    least_chunk: int = 8


@dataclass(frozen=True)
class Sample:
    """Rows that are resampled together, and the statistics that read them."""

    people: People
    parts: Sequence[Part]

    @property
    def outputs(self) -> int:
        return sum(len(part.outputs) for part in self.parts)


def distinct_rows(columns: Iterable[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in sorted order. Returns each row's number, and one row for each number."""
    codes, size = np.zeros(length, np.int64), 1
    for column in columns:
        if length == 0 or (column == column[0]).all():
            continue
        values, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
        if size * len(levels) >= 2**62:
            codes, seen = pd.factorize(codes, sort=True)
            size = len(seen)
        codes, size = codes * len(levels) + values, size * len(levels)
    codes, seen = pd.factorize(codes, sort=True)
    example = np.empty(len(seen), np.int64)
    example[codes] = np.arange(length)
    return codes, example
