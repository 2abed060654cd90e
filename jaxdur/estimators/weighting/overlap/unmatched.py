"""The warning that starters are followed while no control is like them, with the categories to leave out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from jaxdur.core.exact.weighting import StepTimes
from jaxdur.data.design.columns import Design
from jaxdur.data.design.subsets import (
    BEYOND_CHANCE,
    CUTS_SPELLS,
    Subsets,
    Variables,
    cell_numbers,
    crossings,
    filter_and_caution,
    numbered_cells,
)
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.overlap.categories import CellRows
from jaxdur.estimators.weighting.prepare import PeriodData
from jaxdur.estimators.weighting.settings import DynamicIpw
from jaxdur.estimators.weighting.support import controls_in

# The bias is at most the share without controls. It is tolerated up to the standard error of a survival of one half.
_ALONE_ERRORS, _ALONE_SHARE = 0.5, 0.01
# So few controls cannot stand for a category that has slopes of its own, or that another variable divides.
_FEW_CONTROLS = 2


def warn_of_starters_without_controls(
    study: Study[DynamicIpw], data: PeriodData, weights: pd.DataFrame, treated: list[np.ndarray]
) -> None:
    """`treated` has the cells of each start's treated that common support keeps."""
    starters, versus = weights.groupby("start").treated.transform("max").clip(lower=1), study.args.versus
    alone = weights[weights.share_without_controls > np.maximum(_ALONE_ERRORS / starters**0.5, _ALONE_SHARE)]
    if alone.empty:
        return
    start, time, horizon = int(alone.start.iloc[0]), int(alone.time.iloc[0]), (alone.time - alone.start).min()
    by_versus = versus is not None and time >= int(versus)
    cause = "a category has run out of controls" + f" or nobody in it starts in period {versus}" * by_versus
    shorter = f"a horizon of at most {horizon:g}" if horizon else "shorter periods and horizons"
    trim = " If their controls all started treatment, a lower trim may do." * (
        study.args.support == "trim" and not by_versus and not study.args.pooled
    )
    search, of_start = _Search(study, data), dict(zip(data.starts.tolist(), treated, strict=True))
    pairs = (alone[["start", "time"]].to_numpy(int) - data.first).tolist()
    found = [search.blamed(own, period, of_start[own]) for own, period in pairs]
    cure = _cure(Subsets.union(each for each, _ in found), Subsets.union(large for _, large in found), shorter)
    study.warn(
        f"In period {time}, {alone.share_without_controls.iloc[0]:.0%} of the starters of period {start} are still "
        f"followed although no control is like them, as when {cause}. They are then compared with unlike spells, "
        f"which biases the effect unless those controls all exited. {cure}{trim}"
    )


def _cure(blamed: Subsets, large: Subsets, shorter: str) -> str:
    if not blamed:
        return f"Use {shorter}. If a covariate holds codes, write it in C() to have its categories named."
    who = f"Over all starts and periods, it concerns {' and '.join(blamed.named)}."
    if blamed.cut_spells:
        return f"{who} Use {shorter}. {CUTS_SPELLS}"
    return f"{who} {filter_and_caution(large, blamed.without(large))} You can also use {shorter}."


@dataclass(frozen=True)
class _Search:
    study: Study[DynamicIpw]
    data: PeriodData

    @cached_property
    def _design(self) -> Design:
        return self.data.terms.design.with_flags_as_categories()

    @cached_property
    def _rows(self) -> CellRows:
        return CellRows(self.study, self.data)

    @cached_property
    def _ends(self) -> StepTimes:
        return self.data.step_times or StepTimes(self.data.histories.last, self.data.histories.start)

    @cached_property
    def _numbers(self) -> dict[Variables, np.ndarray]:
        """The coarsest come first, so that a region is named and not each of its towns."""
        sizes = {name: len(each.levels) for name, each in self._design.categories.items()}
        order = sorted(crossings(self._design.origins), key=lambda own: (len(own), sizes[own[0]]))
        return {variables: cell_numbers(self._design, variables) for variables in order}

    def blamed(self, start: int, period: int, treated: np.ndarray) -> tuple[Subsets, Subsets]:
        """For each starter without controls, whichever of its categories or cells has the fewest controls left.

        Also those among them that are too large to have run out by chance.
        """
        treated = treated[self.data.histories.last[treated] >= period]
        alone = self.data.without_controls[treated, period]
        candidates = list(self._candidates(start, period, treated, alone))
        found, unnamed = [Subsets(self._design, {})], alone.copy()
        for most, (variables, numbers, controls) in product(range(_FEW_CONTROLS + 1), candidates):
            explained = unnamed & (controls <= most)
            cells = numbered_cells(self._design, variables, np.unique(numbers[explained]))
            found.append(Subsets(self._design, {variables: cells}))
            unnamed &= ~explained
        blamed, people = Subsets.union(found), self.data.people
        at_risk = np.flatnonzero(self.data.histories.waiting_in(start))
        left = people[self._controls(start, period)[1]].sum() / people[at_risk].sum()
        return blamed, self._rows.holding(blamed, at_risk, start, BEYOND_CHANCE / left if left else np.inf)

    def _controls(self, seen_in: int, period: int) -> tuple[int, np.ndarray]:
        """The period's last step and its controls, or the first if the last has none."""
        data = self.data
        for step in (period,) if data.steps is None else (data.steps.opens[period + 1] - 1, data.steps.opens[period]):
            controls = controls_in(data.histories, self._ends, data.versus, seen_in, period, step) & (data.people > 0)
            if controls.any():
                break
        return step, controls

    def _candidates(
        self, start: int, period: int, treated: np.ndarray, alone: np.ndarray
    ) -> Iterator[tuple[Variables, np.ndarray, np.ndarray]]:
        """Each starter's cell and its controls. They count as infinite if most starters in the cell are matched."""
        for read_in in [start] if self.data.selection.columns is None else [start, period]:
            rows, (step, controls) = self._rows[read_in], self._controls(read_in, period)
            matched = ~alone & (self._ends.last[treated] >= step)
            for variables, numbers in self._numbers.items() if controls.any() else ():
                own, of_controls = numbers[rows[treated]], numbers[rows[controls]]
                are_most = _occurrences(own, own[matched]) > _occurrences(own, own[alone])
                yield variables, own, np.where(are_most, np.inf, _occurrences(own, of_controls))


def _occurrences(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    among = np.sort(among)
    return np.searchsorted(among, values, "right") - np.searchsorted(among, values)
