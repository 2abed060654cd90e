"""Sums between rows and the slots of time that they cover, which keep their digits.

Row i covers the slots after `entered[i]`, through `last[i]`. Two sums are needed: for each slot over the rows that
cover it, and for each row over its slots. A running sum that adds entries and subtracts exits gives both, but cancels:
one large value spoils slots that it does not cover. So nothing is subtracted here.

Slots that no row links lie in different *blocks*, as strata do. A row that covers its block from the beginning adds to
a running sum from the block's end. Any other row is cut in two at its *anchor*, the slot in it whose number has the
most factors of two. Each half adds to a running sum towards that anchor, which the rows of that anchor share. All
running sums lie end to end, as *runs* of *positions*. The first positions are the slots themselves.

`jaxdur.core.regression.cox` reads the same layout on a device.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

# Values are scaled by powers of e to this many, so that neither they nor their squares overflow.
_LEVEL = 64
_LONG_RUN = 256
_CACHED_VALUES = 2**15


@dataclass(frozen=True)
class Covering:
    """Slot 0 is covered by no row, and takes what a row has no use for.

    A row adds to the positions `closes` and `opens`. A position's sum `goes_on` from the next one, within a run. If
    the layout `subtracts`, the only runs are the blocks, and a row's value is taken away again where it `opens`.
    """

    slots: int
    closes: np.ndarray
    opens: np.ndarray | None
    goes_on: np.ndarray  # [positions]
    slot: np.ndarray  # [positions]
    subtracts: bool = False

    @classmethod
    def subtracting(cls, entered: np.ndarray, last: np.ndarray, slots: int) -> "Covering":
        """The cheapest layout. It is exact if no row enters its block late, and `opens` is then None."""
        live = entered < last
        spanning = np.bincount(entered[live] + 1, minlength=slots) - np.bincount(last[live], minlength=slots)
        goes_on = np.cumsum(spanning) > 0
        late = live & goes_on[entered]
        return cls(slots, last * live, entered * late if late.any() else None, goes_on, np.arange(slots), late.any())

    @classmethod
    def of(cls, entered: np.ndarray, last: np.ndarray, slots: int) -> "Covering":
        return cls.subtracting(entered, last, slots).exact

    @cached_property
    def exact(self) -> "Covering":
        """The layout that subtracts nothing."""
        if not self.subtracts:
            return self
        assert self.opens is not None
        rows = np.flatnonzero(self.opens)
        entered, last = self.opens[rows], self.closes[rows]
        shift = np.frexp(entered ^ last)[1] - 1
        anchor = last >> shift << shift
        # The runs from each anchor onwards come first, and then those that lead back from the slot before it.
        reach = np.zeros((2, self.slots), np.intp)
        np.maximum.at(reach[0], anchor, last - anchor + 1)
        np.maximum.at(reach[1], anchor, anchor - 1 - entered)
        lengths = reach.ravel()
        begins = self.slots + np.cumsum(lengths) - lengths
        run = np.repeat(np.arange(len(lengths)), lengths)
        along = self.slots + np.arange(len(run)) - begins[run]
        closes, opens = self.closes.copy(), np.zeros_like(self.opens)
        closes[rows] = begins[anchor] + last - anchor
        opens[rows] = np.where(anchor - 1 > entered, begins[self.slots + anchor] + anchor - 2 - entered, 0)
        return replace(
            self,
            closes=closes,
            opens=opens,
            goes_on=np.append(self.goes_on, along < lengths[run] - 1),
            slot=np.append(self.slot, np.where(run < self.slots, run + along, run - self.slots - 1 - along)),
            subtracts=False,
        )

    @property
    def block(self) -> np.ndarray:
        """Of each slot."""
        return np.append(0, np.cumsum(~self.goes_on[: self.slots - 1]))


class Sums:
    """Both sums, with each row weighted by exp(`index`), and each slot divided by exp(`shift`) to keep it in range.

    Values may have a second axis. Without an index, all weights are one.
    """

    def __init__(self, layout: Covering, index: np.ndarray | None = None, rescale: bool = True) -> None:
        self.layout, size = layout, len(layout.slot)
        ends = [layout.closes] if layout.opens is None else [layout.closes, layout.opens]
        index = np.zeros(len(layout.closes)) if index is None else index
        self.shift, self._carried, to_slots = np.zeros(layout.slots), 1.0 * layout.goes_on, np.ones(size)
        if rescale and needs_rescaling(index):
            top = _running_top(layout, ends, np.round(np.clip(index / _LEVEL, -1e9, 1e9)).astype(np.int64)) * _LEVEL
            self.shift = np.full(layout.slots, -np.inf)
            np.maximum.at(self.shift, layout.slot, top)
            self._carried *= np.exp(np.minimum(np.diff(top, append=0), 0))
            to_slots = np.exp(top - self.shift[layout.slot])
            risks = [np.exp(np.minimum(index - top[end], _LEVEL)) for end in ends]
        else:
            risks = [np.exp(index)] * len(ends)
        if layout.opens is not None:
            risks[1] = risks[1] * (layout.opens > 0) * (-1 if layout.subtracts else 1)
        values, places = (each[0] if len(ends) == 1 else np.column_stack(each).ravel() for each in (risks, ends))
        #: [positions, rows]
        self.entries = sparse.csc_array((values, places, np.arange(len(index) + 1) * len(ends)), (size, len(index)))
        self._to_slots = None
        if size > layout.slots:
            self._to_slots = sparse.csc_array((to_slots, layout.slot, np.arange(size + 1)), (layout.slots, size))

    def over_rows(self, values: np.ndarray) -> np.ndarray:
        """For each slot."""
        return self.from_positions(self.entries @ values)

    def over_slots(self, values: np.ndarray) -> np.ndarray:
        """For each row. The value of slot 0 must be zero."""
        return self.entries.T @ self.to_positions(values)

    def from_positions(self, totals: np.ndarray) -> np.ndarray:
        running = running_sums(totals, self._carried, reverse=True)
        return running if self._to_slots is None else self._to_slots @ running

    def to_positions(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `from_positions`."""
        return running_sums(values if self._to_slots is None else self._to_slots.T @ values, self._carried)

    def over_rows_of_earlier(self, values: np.ndarray, by_slot: np.ndarray) -> np.ndarray:
        """For each slot, the sum over its rows of the row's value times `by_slot`, summed over its earlier slots.

        It is for an exact layout without an index.
        """
        layout, goes_on = self.layout, self.layout.goes_on
        size, own = len(layout.slot), by_slot[layout.slot]
        onwards, prefix = np.bincount(layout.closes, values, size), running_sums(own, goes_on)
        totals = running_sums(onwards, goes_on, reverse=True) * np.append(0, (prefix * goes_on)[:-1])
        if layout.opens is not None:
            values = values * (layout.opens > 0)
            totals += running_sums(np.bincount(layout.closes, values * prefix[layout.opens], size), goes_on, True)
            backwards = running_sums(np.bincount(layout.opens, values, size), goes_on, reverse=True)
            totals += goes_on * np.append(running_sums(own * backwards, goes_on, reverse=True)[1:], 0)
        return np.bincount(layout.slot, totals, layout.slots)


def needs_rescaling(index: np.ndarray) -> bool:
    return bool(max(index.max(initial=0), -index.min(initial=0)) > _LEVEL)


def _running_top(layout: Covering, ends: list[np.ndarray], level: np.ndarray) -> np.ndarray:
    """The highest level among the rows in each position's sum."""
    lowest, top = level.min(), np.zeros(len(layout.slot), np.int64)
    for end in ends:
        np.maximum.at(top, end, level - lowest)
    # Each run is lifted above those that are met before it, so that one running maximum serves them all.
    lift = np.cumsum(~layout.goes_on[::-1]) * (top.max() + 1)
    return (np.maximum.accumulate(top[::-1] + lift) - lift)[::-1] + float(lowest)


def running_sums(values: np.ndarray, carried: np.ndarray, reverse: bool = False) -> np.ndarray:
    """Along the first axis. A sum is multiplied by `carried[k]` as it passes between k and k + 1."""
    breaks = np.flatnonzero(carried[:-1] != 1)
    if len(breaks) <= max(values.size // _LONG_RUN, 1) and not carried[breaks].any():
        sums, order = np.empty(values.shape), slice(None, None, -1 if reverse else 1)
        for given, own in zip(np.split(values, breaks + 1), np.split(sums, breaks + 1), strict=True):
            _accumulate(given[order], own[order])
        return sums
    # The recursion is a bidiagonal system of equations, which LAPACK solves in one pass however many runs it has.
    bands = np.asfortranarray([np.ones(len(carried)), -1.0 * carried])
    solved = lapack.dtbtrs(bands, values.reshape(len(values), -1), "L", "T" if reverse else "N", "U")[0]
    return np.ascontiguousarray(solved).reshape(values.shape)


def _accumulate(values: np.ndarray, sums: np.ndarray) -> None:
    """NumPy goes down one column after another, which is several times as fast within the cache."""
    size = max(_CACHED_VALUES * len(values) // max(values.size, 1), 64)
    for first in range(0, len(values), size):
        np.cumsum(values[first : first + size], axis=0, out=sums[first : first + size])
        if first:
            sums[first : first + size] += sums[first - 1]
