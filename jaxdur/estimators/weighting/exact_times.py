"""Durations that are finer than the periods, placed on the steps of the clock."""

from typing import NamedTuple

import numpy as np

from jaxdur.core.exact.weighting import StepTimes
from jaxdur.core.weighting import Histories
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.settings import DynamicIpw

# Continuous time is cut into this many steps a period. No start or exit then moves by more than one of them.
_MOST_STEPS = 512


def _closing(study: Study[DynamicIpw], periods: np.ndarray) -> np.ndarray:
    return study.clock.settle(periods * (study.args.period or 1))


def period_of(study: Study[DynamicIpw], times: np.ndarray) -> np.ndarray:
    return np.maximum(study.clock.interval_number(times, study.args.period or 1), 1)


def _last_recorded(study: Study[DynamicIpw], periods: np.ndarray) -> np.ndarray:
    """The last time in each period that the data can show, which for months of 30.4 days is a whole day."""
    closing, lattice = _closing(study, periods), study.clock.lattice
    return closing if lattice is None else lattice.time(np.floor(lattice.position(closing)))


def _recorded_times(study: Study[DynamicIpw]) -> np.ndarray:
    began = study.starts_of(study.args.treated_at)
    return np.append(study.spells.time, began[np.isfinite(began)])


def is_finer_than_periods(study: Study[DynamicIpw]) -> bool:
    if study.args.period is None:
        return False
    times = _recorded_times(study)
    return bool((times != _closing(study, period_of(study, times))).any())


def last_whole_period(study: Study[DynamicIpw]) -> np.ndarray:
    """The last period to whose end each spell lasted."""
    time = study.spells.time
    period = period_of(study, time)
    return period - (time < _last_recorded(study, period))


class Steps(NamedTuple):
    """The times at which something happens in the periods that are analysed, and the end of each period."""

    times: np.ndarray
    opens: np.ndarray  # [periods + 1]: each period's first step
    last_recorded: np.ndarray  # [periods]: the step at which a spell must be at risk to show the period's end

    @classmethod
    def of(cls, study: Study[DynamicIpw], periods: np.ndarray) -> "Steps":
        recorded = np.unique(_recorded_times(study))
        edges = np.searchsorted(period_of(study, recorded), np.append(periods, periods[-1] + 1))
        ends = np.column_stack([_last_recorded(study, periods), _closing(study, periods)])
        each = []
        for first, last, own_ends in zip(edges, edges[1:], ends, strict=False):
            own = recorded[first:last]
            every = max(-(-len(own) // _MOST_STEPS), 1)
            # A period that is shorter than the clock's step may have no time that the data can show.
            shown = own_ends[period_of(study, own_ends) == period_of(study, own_ends[1])]
            each.append(np.union1d(own[every - 1 :: every], shown))
        times, opens = np.concatenate(each), np.cumsum([0, *map(len, each)])
        return cls(times, opens, np.maximum(np.searchsorted(times, ends[:, 0]), opens[:-1]))

    def of_spells(self, study: Study[DynamicIpw], histories: Histories) -> StepTimes:
        def placed(times: np.ndarray, period: np.ndarray) -> np.ndarray:
            return np.where(period < 0, -1, np.searchsorted(self.times, times)).astype(np.int32)

        began = study.starts_of(study.args.treated_at)
        return StepTimes(last=placed(study.spells.time, histories.last), start=placed(began, histories.start))
