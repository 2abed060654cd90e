"""Durations that are finer than the periods.

Whoever starts late in a month has survived most of it, and the controls have not. So time within a period is measured
by how many of its starts, and of its exits, have come.
"""

from typing import Literal

import numpy as np

from jaxdur.data.spells import Spells
from jaxdur.engine.problem import People
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.settings import DynamicIpw

_SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


def within_periods(study: Study[DynamicIpw], last: np.ndarray, start: np.ndarray) -> list[np.ndarray]:
    """Each row's exposure to a start and its `Timing`; or nothing, where whole periods say all there is to know."""
    args, time, exited = study.args, study.spells.time, study.spells.exited
    began, treated = study.starts_of(args.treated_at), np.isfinite(start)
    cure = "Leave it empty where treatment did not start during the spell."
    study.table.reject(args.treated_at, treated & (began > time), "starts after the spell's end", cure)
    if args.period is None:
        return []
    people = People(np.ones(len(time)), study.people.count)
    waited, period = np.minimum(time, began), np.minimum(last, start)
    entry, waiting = study.spells.entry, Spells(waited, treated)
    if entry is not None:
        waiting = Spells(
            waited, treated & ((began > entry) | (entry == 0)), np.where(entry > 0, np.minimum(entry, waited), -1)
        )
    starts, exits = (_Progress(study, RiskSets.of(each, people)) for each in (waiting, Spells(time, exited, entry)))
    offered, followed = starts.by(waited, period), np.where(exited, 1, exits.by(time, last))
    if (offered[~treated] == 1).all() and (followed == 1).all():
        return []
    if args.method != "ipw":
        study.warn(
            f"{args.method} takes everyone to start at the beginning of a period, which flatters the treatment. Use "
            "shorter periods, or method='ipw'."
        )
        return []
    exposure = np.where(treated, (offered + starts.by(waited, period, "left")) / 2, offered)
    # A control stands for starts that are spread over its time in the period.
    share = np.clip(followed, 1e-6, 1 - 1e-12)
    for_controls = np.where(followed == 1, 1, 1 + (1 - share) / share * np.log1p(-share))
    passed = np.where(treated, exits.by(waited, period, "left"), 0)
    before, group = np.where(start == last, passed, 0), np.unique(start, return_inverse=True)[1]
    left = (np.bincount(group, people.count * (1 - passed)) / np.bincount(group, people.count))[group]
    from_start = np.where(treated, np.where(followed == 1, 1, ratio(followed - before, 1 - before)), for_controls)
    return [
        exposure,
        np.where(treated, 1, offered),
        followed,
        from_start,
        np.where(left > 0, ratio(1 - passed, left), 1),
    ]


class _Progress:
    """How much of each period's cumulative hazard has passed."""

    def __init__(self, study: Study[DynamicIpw], sets: RiskSets) -> None:
        self.sets, self.running = sets, np.cumsum(-np.log1p(-np.minimum(sets.increments, 0.99)))
        self.periods = np.maximum(study.clock.interval_number(sets.times[1:], study.args.period or 1), 1)

    def by(self, times: np.ndarray, period: np.ndarray, side: Literal["left", "right"] = "right") -> np.ndarray:
        """One in a period without any."""
        opening, closing = (self.running[np.searchsorted(self.periods, period, each)] for each in _SIDES)
        reached = self.running[self.sets.slot(times, side)]
        return np.where(closing > opening, ratio(reached - opening, closing - opening), 1)
