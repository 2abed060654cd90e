"""Cox's (1972) partial likelihood at the observed weights, with Efron's (1977) or Breslow's (1974) rule for ties.

In each slot, let R be the sum of weight × risk over those at risk, and E that over its exits. The log likelihood is

    Σ over exits of w β′x  −  Σ over terms of v · log(R − g E).

Efron's rule has a term for each of d tied exits, with g = 0, 1/d, 2/d and so on, and their mean weight for v. Breslow's
has one, with g = 0 and their whole weight. `jaxdur.core.regression.cox` has the same for replicates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdur.data.design.matrix import Matrix, as_array
from jaxdur.engine.covering import Sums, needs_rescaling
from jaxdur.engine.threads import cached, in_parallel
from jaxdur.estimators.cox.prepare import CoxData

# Efron's sums have a term for each exit. Where counts make that more than this, neighbouring terms are taken together.
_MOST_TERMS = 2_000_000
# Subtracting late entries may cost a risk set this factor of its precision.
_MOST_LOST = 1e6
_BLOCK_VALUES = 2**22
# Some columns of the design, or combinations of them [columns, combinations].
Columns = slice | np.ndarray


class Ties(NamedTuple):
    """Terms of the likelihood: each has its slot, a weight, and the share of the slot's exits that have `gone`."""

    slot: np.ndarray
    weight: np.ndarray
    gone: np.ndarray
    exits: np.ndarray  # their weight in each slot
    tied: np.ndarray  # their number
    exit_cells: np.ndarray

    @classmethod
    def of(cls, data: CoxData, efron: bool) -> "Ties":
        exits, tied = (
            np.bincount(data.last, each * data.exited, len(data.times)) for each in (data.weights, data.people)
        )
        terms = np.minimum(tied, max(64, _MOST_TERMS // len(tied)) if efron else 1).astype(int)
        slot = np.repeat(np.arange(len(terms)), terms)
        gone = (np.arange(len(slot)) - (np.cumsum(terms) - terms)[slot] + 0.5) / terms[slot] - 0.5 / tied[slot]
        return cls(
            slot, exits[slot] / terms[slot], gone * efron, exits, tied, np.flatnonzero(data.exited & (data.weights > 0))
        )


@dataclass(frozen=True)
class Partial:
    """The partial likelihood at `parameters`. A `factor` weights each slot's part in a score or in the information.

    All that belongs to a slot is relative to exp(`sums.shift`).
    """

    data: CoxData
    ties: Ties
    parameters: np.ndarray

    @cached
    def index(self) -> np.ndarray:
        return self.data.design @ self.parameters

    @cached
    def sums(self) -> Sums:
        layout = self.data.covering
        may_subtract = layout.subtracts and not needs_rescaling(self.index)
        if may_subtract and self.lost_digits(quick := Sums(layout, self.index)) < _MOST_LOST:
            return quick
        return Sums(layout.exact, self.index)

    def lost_digits(self, sums: Sums) -> float:
        """The largest factor by which what a risk set's running sum has passed through exceeds the set itself."""
        gross = sums.from_positions(abs(sums.entries) @ self.data.weights)[1:]
        return float((gross / np.maximum(sums.over_rows(self.data.weights)[1:], 1e-100)).max())

    @cached
    def _exit_index(self) -> np.ndarray:
        cells = self.ties.exit_cells
        return self.index[cells] - self.sums.shift[self.data.last[cells]]

    def at_exits(self, values: np.ndarray) -> sparse.csr_array:
        """[slots, cells], with these values of the exits."""
        cells, slots = self.ties.exit_cells, len(self.data.times)
        starts = np.searchsorted(self.data.last[cells], np.arange(slots + 1))
        return sparse.csr_array((values, cells, starts), (slots, len(self.data.last)))

    @cached
    def exit_risks(self) -> sparse.csr_array:
        return self.at_exits(np.exp(self._exit_index))

    @cached
    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        """R and E."""
        exiting = self.exit_risks @ self.data.weights
        return np.maximum(self.sums.over_rows(self.data.weights), exiting), exiting

    @cached
    def _denominators(self) -> np.ndarray:
        at_risk, exiting = self._totals
        return at_risk[self.ties.slot] - self.ties.gone * exiting[self.ties.slot]

    @cached
    def informative(self) -> np.ndarray:
        """False where one exit has all of its slot's risk. Its terms cancel, but a far value would leave noise."""
        at_risk, exiting = self._totals
        return (np.diff(self.exit_risks.indptr) > 1) | (exiting < at_risk * (1 - 1e-14))

    def _by_slot(self, power: int) -> np.ndarray:
        """For each slot, Σ v · gᵏ / (R − g E) ** power, with k from zero to `power`."""
        ties, terms, sums = self.ties, self.ties.weight / self._denominators**power, []
        for _ in range(power + 1):
            sums.append(np.bincount(ties.slot, terms, len(ties.exits)))
            terms = terms * ties.gone
        return np.array(sums)

    @cached
    def first(self) -> np.ndarray:
        """The hazard's increments, and how much of them an exit is spared."""
        return self._by_slot(1)

    @cached
    def second(self) -> np.ndarray:
        return self._by_slot(2)

    @cached
    def value(self) -> float:
        of_exits = self.data.weights[self.ties.exit_cells] @ self._exit_index
        return float(of_exits - self.ties.weight @ np.log(self._denominators))

    def expected(self, factor: np.ndarray | float) -> np.ndarray:
        """Each cell's expected exits."""
        increments, spared = factor * self.informative * self.first
        return self.sums.over_slots(increments) - self.exit_risks.T @ spared

    def martingale(self, factor: np.ndarray | float) -> np.ndarray:
        return self.data.exited * (factor * self.informative)[self.data.last] - self.expected(factor)

    @cached
    def gradient(self) -> np.ndarray:
        return self.data.weights * self.martingale(1.0) @ self.data.design

    @cached
    def information(self) -> np.ndarray:
        return self.information_by(1.0)

    @cached_property
    def moments(self) -> "Moments":
        return Moments(self)

    def information_by(self, factor: np.ndarray | float) -> np.ndarray:
        moments, (none, once, twice) = self.moments, (factor * self.informative * self.second)[..., None]

        def of_means(columns: slice) -> np.ndarray:
            at_risk, exiting = moments.of(columns)
            on_exiting = None if exiting is None else twice * exiting - once * at_risk
            return moments.transposed(mixed(none, at_risk, once, exiting), on_exiting)

        total = self.data.design.gram(self.data.weights * self.expected(factor))
        total -= by_columns(of_means, len(total), len(self.sums.layout.slot))
        return (total + total.T) / 2


class Moments:
    """The derivatives of R and E in the coefficients, [slots, columns]. They are never all held if they are many."""

    def __init__(self, partial: Partial) -> None:
        self.sums, weighted = partial.sums, sparse.diags_array(partial.data.weights)
        self._entering = _Totals(partial.data.design, self.sums.entries @ weighted)
        # Only Efron's rule for tied exits needs E.
        self._exiting = _Totals(partial.data.design, partial.exit_risks @ weighted) if partial.ties.gone.any() else None

    def of(self, columns: Columns) -> tuple[np.ndarray, np.ndarray | None]:
        at_risk = self.sums.from_positions(self._entering.of(columns))
        return at_risk, None if self._exiting is None else self._exiting.of(columns)

    def transposed(self, on_at_risk: np.ndarray, on_exiting: np.ndarray | None) -> np.ndarray:
        """[all columns, any]: the sum over slots of both moments, times these values."""
        total = self._entering.transposed(self.sums.to_positions(on_at_risk))
        return total if self._exiting is None or on_exiting is None else total + self._exiting.transposed(on_exiting)


class _Totals:
    """`links @ design`, with its coded columns apart and sparse unless it is small."""

    def __init__(self, design: Matrix, links: sparse.sparray) -> None:
        self._places, self._dense, self._coded = design.positions, links @ design.dense, None
        if design.is_dense:
            return
        if links.shape[0] * design.width > _BLOCK_VALUES:
            self._coded = sparse.csc_array(links @ design.entries)
            return
        link = links.tocoo()
        coded = Matrix(np.empty((len(design), 0)), design.codes, design.amounts, (), design.width)
        dense, self._dense = self._dense, coded[link.col].totals(link.row, link.data, links.shape[0])
        self._dense[:, self._places] = dense

    def of(self, columns: Columns) -> np.ndarray:
        if self._coded is None:
            return taken(self._dense, columns)
        if not isinstance(columns, slice):
            return self._coded @ columns + self._dense @ columns[self._places]
        values = self._coded[:, columns].toarray(order="C")
        inside = (self._places >= columns.start) & (self._places < columns.stop)
        values[:, self._places[inside] - columns.start] = self._dense[:, inside]
        return values

    def transposed(self, values: np.ndarray) -> np.ndarray:
        if self._coded is None:
            return self._dense.T @ values
        total = self._coded.T @ values
        total[self._places] = self._dense.T @ values
        return total


def mixed(one: np.ndarray, at_risk: np.ndarray, other: np.ndarray, exiting: np.ndarray | None) -> np.ndarray:
    """Of the `Moments`: `one` times the first, less the `other` times the second."""
    return one * at_risk if exiting is None else one * at_risk - other * exiting


def taken(matrix: np.ndarray | sparse.sparray, columns: Columns) -> np.ndarray:
    return as_array(matrix[:, columns]) if isinstance(columns, slice) else matrix @ columns


def by_columns(function: Callable[[slice], np.ndarray], width: int, height: int) -> np.ndarray:
    """Side by side, for as many columns at a time as keep arrays of that `height` small."""
    step = max(_BLOCK_VALUES // height, 4)
    runs = [slice(first, min(first + step, width)) for first in range(0, width, step)]
    return np.hstack(list(in_parallel(function, runs, height * (len(runs) > 1))))
