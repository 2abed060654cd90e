"""Exits that were recorded in whole steps, and the other times that do not go with them."""

import numpy as np

from jaxdur.data.elapsed import OBSERVED_FOR
from jaxdur.data.time.lattice import Lattice, as_fraction
from jaxdur.engine.problem import People
from jaxdur.errors import plural
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study

_NOTABLE_TIES = 0.2
_NOTABLE_ROUNDING = 0.02  # of the exits that follow a start
_STRAY_SPELLS = 2
_SURELY_SOME = 20  # expected exits


def recorded_interval(study: Study[Settings], width: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Where each spell's end lies. It is one point, except for an exit on grouped data."""
    time, exited = study.spells.time, study.spells.exited
    if width is None:
        return time, time
    cure = "With grouped, an exit in the first interval is recorded above zero: add the width to completed intervals."
    study.table.reject(study.args.time, exited & (time == 0), "has an exit at zero", cure)
    number = study.clock.interval_number(time, width)
    opening, closing = (np.where(exited, study.clock.settle(edge * width), time) for edge in (number - 1, number))
    return opening, closing


def coarse_lattice(study: Study[Settings]) -> Lattice | None:
    """The steps that exits lie on, if their ties are heavy enough to move an estimate by a fifth of its error."""
    spells, count = study.spells, study.people.count
    if (lattice := study.exit_lattice) is None:
        return None
    sets = RiskSets.of(spells, People(np.ones(len(count)), count))
    exits = sets.exit_totals(count)
    tied = np.maximum(exits - 1, 0) @ sets.increments / 2
    return lattice if tied > _NOTABLE_TIES * np.sqrt(exits.sum()) else None


def warn_of_rounded_starts(study: Study[Settings], column: str, start: np.ndarray, grouped: float | None) -> None:
    """A spell cannot start a treatment at the very end of the interval in which it left, unless that was rounded up."""
    spells, count = study.spells, study.people.count
    exits = count * (spells.exited & np.isfinite(start))
    coinciding = exits @ ((start == recorded_interval(study, grouped)[1]) & (start > 0))
    if coinciding <= max(_NOTABLE_ROUNDING * exits.sum(), _STRAY_SPELLS):
        return
    width, model = grouped, ""
    if width is None:
        if (lattice := study.exit_lattice) is None:
            return
        width, model = lattice.step, f", and use a model with grouped={lattice.step:g}"
    study.warn(
        f"In {plural(coinciding, 'spell')}, {column!r} is the end of the interval of the exit, so the starts seem "
        f"to be rounded up. A treatment acts after its start, which then biases the effect. Subtract {width / 2:g} "
        f"from the starts, to put each in the middle of its interval{model}. That removes most of the bias."
    )


def warn_of_finer_starts(study: Study[Settings], column: str, start: np.ndarray) -> None:
    """Whoever starts late in a month has survived most of it, which durations in whole months do not show."""
    lattice, count = study.exit_lattice, study.people.count
    begun = np.isfinite(start) & (start > 0)
    if lattice is None or not begun.any():
        return
    places = np.round(lattice.position(start[begun]) % 1, 6) % 1
    if len(np.unique(places)) > 2 and np.average(places > 0, weights=count[begun]) > 0.5:
        study.warn(
            f"Exits lie whole steps of {lattice.step:g} apart, but the starts in {column!r} lie between those steps. "
            "If exits were recorded in intervals, those who start in one have survived a part of it, which biases "
            "the effect. Use mph with grouped, or exact exits if you have them."
        )


def warn_of_unseen_last_intervals(study: Study[Settings], width: float | None) -> None:
    """An exit that is dated at the end of its interval is lost if observed_until falls before that."""
    if width is None or OBSERVED_FOR not in study.table.columns:
        return
    spells, count, limit = study.spells, study.people.count, study.table.numbers(OBSERVED_FOR)
    steps = Lattice(as_fraction(width))
    last = steps.position(limit)
    reached = steps.position(spells.time) > np.floor(last)
    exposure = count @ steps.steps(spells.time if spells.entry is None else spells.time - spells.entry)
    expected = (count @ spells.exited) * (count @ (reached * (last % 1)))
    if expected > _SURELY_SOME * exposure and not (reached & spells.exited).any():
        study.warn(
            "No exit lies in an interval that observed_until cuts short, so exits seem to be dated at the end of their "
            "interval. Open spells then count as at risk where no exit could be seen, which biases the estimates. Give "
            f"durations instead of dates, and round all censoring down to whole steps of {width:g}."
        )
