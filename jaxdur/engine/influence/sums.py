"""Covariances as sums of outer products of influences, which are first added up within clusters.

Units are visited in blocks, so that memory never holds all of them for all estimates.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from jaxdur.engine.influence.slopes import Influence, Slopes, blocks
from jaxdur.engine.problem import Cells, People, distinct_rows
from jaxdur.engine.threads import in_parallel

# Variances alone are computed for this many estimates at a time.
_BATCH = 256


def unit_links(people: People, parts: Sequence[Cells], clusters: int | None = None) -> list[sparse.csr_array]:
    """For each part, [units, cells]: the factors that turn the cells' influences into those of independent units.

    People who add to the same cells have the same influence, so they merge into one unit.
    """
    distinct = list({id(cells): cells for cells in parts}.values())
    rows: slice | np.ndarray
    if people.cluster is not None:
        rows, unit, amount = slice(None), people.cluster, people.cluster_mass
        units = int(unit.max()) + 1 if clusters is None else clusters
    else:
        traits = [cells.index.T for cells in distinct] + [
            np.transpose(c.share) for c in distinct if np.ndim(c.share) == 2
        ]
        merged, rows = distinct_rows((column for each in traits for column in each), len(people.weight))
        amount = np.sqrt(np.bincount(merged, people.squared_mass))
        unit, units = np.arange(len(amount)), len(amount)
    links = {}
    for cells in distinct:
        index = cells.index[rows]
        amounts, used = np.broadcast_to(cells.share, cells.index.shape)[rows] * amount[:, None], index >= 0
        places = np.broadcast_to(unit[:, None], index.shape)[used], index[used]
        links[id(cells)] = sparse.csr_array((amounts[used], places), shape=(units, cells.size))
    return [links[id(cells)] for cells in parts]


def _finite(values: np.ndarray) -> np.ndarray:
    """What is infinite becomes missing, which passes through products without raising a floating-point warning."""
    return values if np.isfinite(values).all() else np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True)
class _Units:
    """Samples that share their independent units."""

    samples: Sequence[Influence]

    @cached_property
    def parts(self) -> list[tuple[Slopes, sparse.csr_array]]:
        found = [int(each.people.cluster.max()) + 1 for each in self.samples if each.people.cluster is not None]
        return [
            pair
            for each in self.samples
            for pair in zip(
                each.parts,
                unit_links(each.people, [part.cells for part in each.parts], max(found, default=None)),
                strict=True,
            )
        ]

    def _influences(self, outputs: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From a run of units to their influences, [units, outputs]."""
        ends = np.cumsum([0, *(part.outputs for part, _ in self.parts)])
        places = np.searchsorted(outputs, ends)
        wanted = [
            (slice(low, high), part.select(outputs[low:high] - first), links)
            for (part, links), first, low, high in zip(self.parts, ends, places, places[1:], strict=False)
            if low < high
        ]

        def of_block(units: np.ndarray) -> np.ndarray:
            totals = np.zeros((len(units), len(outputs)), order="F")
            for columns, at_cells, links in wanted:
                block = links[units[0] : units[-1] + 1].tocoo()
                cells, place = np.unique(block.col, return_inverse=True)
                compact = sparse.csc_array((block.data, (block.row, place)), shape=(len(units), len(cells)))
                if len(cells) == len(units) == block.nnz and (block.row == place).all():  # Each unit is one cell.
                    own = at_cells(cells) * block.data[:, None]
                    if own.shape == totals.shape:
                        return _finite(own)
                    totals[:, columns] = own
                    continue
                for chunk in blocks(np.arange(len(cells)), columns.stop - columns.start):
                    totals[:, columns] += compact[:, chunk[0] : chunk[-1] + 1] @ at_cells(cells[chunk])
            return _finite(totals)

        return of_block

    def _summed(self, summary: Callable[[np.ndarray], np.ndarray], width: int) -> np.ndarray:
        pieces = blocks(np.arange(self.parts[0][1].shape[0]), width)
        return reduce(np.add, in_parallel(summary, pieces, max(links.nnz for _, links in self.parts)))

    def products(self, outputs: np.ndarray) -> np.ndarray:
        influences = self._influences(outputs)

        def of_block(units: np.ndarray) -> np.ndarray:
            block = influences(units)
            return block.T @ block

        return self._summed(of_block, len(outputs))

    def squares(self, outputs: np.ndarray, mapping: sparse.csr_array) -> np.ndarray:
        """Of the rows of `mapping`. An average over many outputs gathers them a batch at a time."""
        batches = [slice(first, first + _BATCH) for first in range(0, len(outputs), _BATCH)]
        terms = [(mapping[:, batch], self._influences(outputs[batch])) for batch in batches]

        def of_block(units: np.ndarray) -> np.ndarray:
            return (reduce(np.add, (own @ influences(units).T for own, influences in terms)) ** 2).sum(axis=1)

        return self._summed(of_block, _BATCH)


class Linearisation:
    """The estimates of several samples, in order, and then the `contrasts` [more rows, those estimates] of them.

    Samples are independent, unless they have clusters, which may reach across them. One that stands alone may be given
    by its covariance. An influence that is not finite makes the errors of the estimates that rest on it missing, and no
    others, since all products with the mapping are sparse.
    """

    def __init__(self, samples: Sequence[Influence | np.ndarray], contrasts: sparse.csr_array | None = None) -> None:
        maps = [each.mapping if isinstance(each, Influence) else sparse.eye_array(len(each)) for each in samples]
        mapping = sparse.block_diag(maps, format="csr")
        self._mapping = sparse.csr_array(
            mapping if contrasts is None else sparse.vstack([mapping, contrasts @ mapping])
        )
        self._mapping.eliminate_zeros()
        shared = [each for each in samples if isinstance(each, Influence) and each.people.cluster is not None]
        self._sources = [_Units([each]) if isinstance(each, Influence) else _finite(each) for each in samples]
        self._ends = np.cumsum([0, *(each.shape[1] for each in maps)])
        if len(shared) == len(samples):
            self._sources, self._ends = [_Units(shared)], self._ends[[0, -1]]

    def _pieces(
        self, rows: np.ndarray
    ) -> Iterator[tuple[_Units | np.ndarray, np.ndarray, np.ndarray, sparse.csr_array]]:
        """For each source that `rows` depend on: which of them do, on which of its outputs, and how."""
        mapping = self._mapping[rows]
        for number in np.unique(np.searchsorted(self._ends, mapping.indices, "right") - 1):
            own = mapping[:, self._ends[number] : self._ends[number + 1]]
            touched, outputs = np.flatnonzero(np.diff(own.indptr)), np.unique(own.indices)
            yield self._sources[number], touched, outputs, own[touched][:, outputs]

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        total = np.zeros((len(rows), len(rows)))
        for source, touched, outputs, mapping in self._pieces(rows):
            products = source.products(outputs) if isinstance(source, _Units) else source[np.ix_(outputs, outputs)]
            total[np.ix_(touched, touched)] += mapping @ (mapping @ products).T
        return (total + total.T) / 2

    def errors(self, rows: np.ndarray) -> np.ndarray:
        # Rows that read the same outputs share a batch.
        own = self._mapping[rows].sorted_indices()
        order = np.argsort(np.append(own.indices, 0)[np.maximum(own.indptr[1:] - 1, 0)], kind="stable")
        variances, rows = np.zeros(len(rows)), rows[order]
        for first in range(0, len(rows), _BATCH):
            for source, touched, outputs, mapping in self._pieces(rows[first : first + _BATCH]):
                if isinstance(source, _Units):
                    squares = source.squares(outputs, mapping)
                else:
                    squares = (mapping * (mapping @ source[np.ix_(outputs, outputs)])).sum(axis=1)
                variances[order[first + touched]] += squares
        return np.sqrt(np.maximum(variances, 0))


def errors_of(influence: Influence) -> np.ndarray:
    return Linearisation([influence]).errors(np.arange(influence.mapping.shape[0]))


def covariance_by_row(people: People, values: np.ndarray) -> np.ndarray:
    """From each row's influence on a few estimates, [estimates, rows]."""
    if people.cluster is None:
        return values * people.squared_mass @ values.T
    totals = np.array([np.bincount(people.cluster, row * people.cluster_mass) for row in values])
    return totals @ totals.T
