"""The influence of clusters on a running sum over time, for its variance at every time in one pass."""

from typing import NamedTuple

import numpy as np


def restarted(running: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Running sums, begun again in each of the sorted groups."""
    opens = np.flatnonzero(np.diff(group)) + 1
    return running - np.repeat(np.append(0, running[opens - 1]), np.diff(opens, prepend=0, append=len(group)))


class RunningInfluence(NamedTuple):
    """A unit's influence in a slot is a − b · drift, where a and b change as its rows enter and leave.

    `unit`, `slot`, `a` and `b` list those changes. `drift` has one entry for each slot.
    """

    unit: np.ndarray
    slot: np.ndarray
    a: np.ndarray
    b: np.ndarray
    drift: np.ndarray

    def _running(self, changes: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(self.slot, changes, len(self.drift)))

    def variance(self) -> np.ndarray:
        order = np.argsort(self.unit.astype(np.int64) * len(self.drift) + self.slot)
        a, b = np.empty((2, len(order)))
        a[order], b[order] = (restarted(np.cumsum(each[order]), self.unit[order]) for each in (self.a, self.b))
        squares, products = self._running(self.a * (2 * a - self.a)), self._running(a * b - (a - self.a) * (b - self.b))
        return np.maximum(
            squares - 2 * self.drift * products + self.drift**2 * self._running(self.b * (2 * b - self.b)), 0
        )
