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
_PROBED = 20_000


@dataclass(frozen=True)
class People:
    """The sampling design, one entry per row.

    With `copies`, a cluster is just the rows of one person, and stands for that many independent people.
    """

    weight: np.ndarray
    count: np.ndarray
    cluster: np.ndarray | None = None
    stratum: np.ndarray | None = None
    copies: np.ndarray | None = None

    @property
    def shared_cluster(self) -> np.ndarray | None:
        """The clusters, if they tie people together, and not merely the rows of each person."""
        return self.cluster if self.copies is None else None

    @property
    def mass(self) -> np.ndarray:
        return self.weight * self.count

    @property
    def squared_mass(self) -> np.ndarray:
        return self.weight**2 * self.count

    @property
    def cluster_mass(self) -> np.ndarray:
        """The factor on each row's influence, before those of a cluster are added up and squared."""
        return self.mass if self.copies is None else self.weight * np.sqrt(self.count)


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
        if size > length / 4:  # Rows that are already told apart need not be sorted again.
            column = np.where(np.bincount(codes)[codes] > 1, column, column[0])
        values, levels = _ranks(column)
        codes, size = codes * levels + values, size * levels
        if size >= length:
            codes, size = (codes, size) if size == levels else _ranks(codes)
            if size == length:
                break
    else:
        codes, size = _ranks(codes)
    example = np.empty(size, np.int64)
    example[codes] = np.arange(length)
    return codes, example


def _ranks(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Among the distinct values, and how many those are: by counting, sorting or hashing, whichever is fastest."""
    if values.dtype.kind in "bi" and len(values) and int(values.max()) - int(values.min()) <= 4 * len(values):
        shifted = values.astype(np.int64) - values.min()
        seen = np.cumsum(np.bincount(shifted) > 0)
        return seen[shifted] - 1, int(seen[-1])
    some = values[:: max(len(values) // _PROBED, 1)]
    if values.dtype.kind in "fi" and len(some) >= _PROBED and len(np.unique(some)) > len(some) / 3:
        levels, codes = np.unique(values, return_inverse=True)
    else:
        codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    return codes, len(levels)
