"""Which categories may be left out after the fact, when their spells were separated or had no controls.

A small category runs out by chance, when its controls happen to leave early and its starters to stay. Leaving out
just those selects on the outcome. A large one would run out in any sample, so leaving it out selects nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdur.data.design.subsets import Subsets
from jaxdur.estimators.common.study import Episodes, Study
from jaxdur.estimators.weighting.covariates import openings
from jaxdur.estimators.weighting.prepare import PeriodData
from jaxdur.estimators.weighting.settings import DynamicIpw


@dataclass(frozen=True)
class CellRows:
    """Finds a row of the designs for each of the data's cells, as a period begins."""

    study: Study[DynamicIpw]
    data: PeriodData

    @cached_property
    def _spells(self) -> np.ndarray:
        spells, cell = np.zeros(self.data.cells.size, int), self.data.cells.index[:, 0]
        spells[cell] = np.arange(len(cell))
        return spells

    @cached_property
    def _episodes(self) -> Episodes | None:
        return self.study.episodes()

    def __getitem__(self, period: int) -> np.ndarray:
        if self._episodes is None:
            return self._spells
        return self._episodes.rows_at(openings(self.study, np.array([self.data.first + period])))[0][self._spells]

    def holding(self, subsets: Subsets, cells: np.ndarray, period: int, least: float) -> Subsets:
        """Those of the subsets in which these cells have at least so many people."""
        return subsets.holding(self[period][cells], self.data.people[cells], least)
