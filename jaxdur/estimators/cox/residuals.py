"""The score residuals of Lin and Wei (1989), from which robust errors are made.

A cell's residual is its score per unit of weight: x times its martingale residual, less the risk set's mean at its
exit, plus its expected exits in each slot times the mean there. With many columns, all of them would not fit in memory.
So they are given by their products with a few combinations of the columns, and by those of their transpose.
"""

import numpy as np
from scipy import sparse

from jaxdur.engine.influence.slopes import AtCells
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.cox.likelihood import Columns, Partial, mixed, taken


class Residuals:
    """Summed within units by `links` [units, cells]. `factor` weights each slot's part."""

    def __init__(self, partial: Partial, factor: np.ndarray | float, links: sparse.csr_array) -> None:
        self._partial, self.units = partial, links.shape[0]
        own = partial.data.design.scaled(partial.martingale(factor)).combined(links)
        self._own = own if isinstance(own, np.ndarray) else own.tocsc()
        exits = partial.at_exits(np.ones(len(partial.ties.exit_cells)))
        parts = [partial.sums.entries, exits, *[partial.exit_risks] * bool(partial.ties.gone.any())]
        self._links = [sparse.csr_array(links @ each.T) for each in parts]
        factor = factor * partial.informative
        self._first = ratio(factor * partial.first, partial.ties.exits)[..., None]
        self._second = (factor * partial.second)[..., None]

    @property
    def height(self) -> int:
        """Of the largest array that a product needs."""
        return max(self.units, len(self._partial.sums.layout.slot))

    def _tables(self, columns: Columns) -> list[np.ndarray]:
        (whole, spared), (none, once, twice) = self._first, self._second
        at_risk, exiting = self._partial.moments.of(columns)
        while_at_risk = self._partial.sums.to_positions(mixed(none, at_risk, once, exiting))
        tables = [while_at_risk, mixed(-whole, at_risk, -spared, exiting)]
        return tables if exiting is None else [*tables, twice * exiting - once * at_risk]

    def times(self, columns: Columns) -> np.ndarray:
        """[units, columns]"""
        product = taken(self._own, columns).copy()
        for links, table in zip(self._links, self._tables(columns), strict=True):
            product += links @ table
        return product

    def at_units(self, combinations: np.ndarray) -> AtCells:
        """`times`, for a few units at a time."""
        tables = self._tables(combinations)
        own = self._own if isinstance(self._own, np.ndarray) else self._own.tocsr()
        factors = [(own, combinations), *zip(self._links, tables, strict=True)]
        return lambda units: np.sum([links[units] @ table for links, table in factors], axis=0)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """[all columns, any]: the sum over units of their residuals times their `values`."""
        (whole, spared), (none, once, twice) = self._first, self._second
        entering, exits, *of_ties = (links.T @ values for links in self._links)
        at_risk = self._partial.sums.from_positions(entering)
        on_at_risk, on_exiting = none * at_risk - whole * exits, None
        for exit_risks in of_ties:
            on_at_risk -= once * exit_risks
            on_exiting = spared * exits + twice * exit_risks - once * at_risk
        return self._own.T @ values + self._partial.moments.transposed(on_at_risk, on_exiting)
