"""Who is treated when, and the pieces of a baseline."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from jaxdur.data.elapsed import OBSERVED_FOR
from jaxdur.data.formulas import Design
from jaxdur.data.time.lattice import Lattice, as_fraction
from jaxdur.engine.problem import People
from jaxdur.errors import DataError, plural
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study

_NOTABLE_TIES = 0.2
_NOTABLE_ROUNDING = 0.02  # of the exits that follow a start
_STRAY_SPELLS = 2
_SURELY_SOME = 20  # expected exits


class Treatment(NamedTuple):
    """It acts on (start, until]. A start of infinity is never."""

    column: str
    start: np.ndarray
    until: np.ndarray

    def acts_at(self, time: np.ndarray) -> np.ndarray:
        return ((self.start < time) | (self.start == 0)) & (time <= self.until)


def read_treatments(
    study: Study[Settings], treated: list[str], treated_at: list[str], until: float | str | None, grouped: float | None
) -> list[Treatment]:
    table = study.table
    starts = {name: np.where(table.flags(name), 0, np.inf) for name in treated}
    for name in treated_at:
        starts[name] = study.starts_of(name)
        cure = "Leave it empty where treatment was not seen to start during the spell."
        late = np.isfinite(starts[name]) & (starts[name] > recorded_interval(study, grouped)[1])
        table.reject(name, late, f"is after the spell's end in {study.args.time!r}", cure)
    if until is not None and not starts:
        raise DataError("treated_until ends a treatment, so it needs treated or treated_at.")
    ends = table.durations(until, never=True) if isinstance(until, str) else np.full(len(table), until or np.inf)
    for name in treated_at:
        _check_ends(study, name, starts[name], until, ends)
        if grouped is None:
            warn_of_finer_starts(study, name, starts[name])
        _warn_of_rounded_starts(study, name, starts[name], grouped)
    _warn_of_unseen_last_intervals(study, grouped)
    return [Treatment(name, start, ends) for name, start in starts.items()]


def _check_ends(
    study: Study[Settings], column: str, start: np.ndarray, until: float | str | None, ends: np.ndarray
) -> None:
    """One number for everyone closes a window, as for a bonus, which some may miss. It cannot be missed by all."""
    begun = np.isfinite(start)
    early = begun & (ends < start)
    if isinstance(until, str):
        cure = "Count it from the start of the spell, and not from that of the treatment."
        study.table.reject(until, early, f"is before the treatment's start in {column!r}", cure)
    elif early.any():
        cure = "It is counted from the start of the spell. For a course of that length, give each end in a column."
        problem = f"treated_until={until:g} is before the treatment's start in {column!r}"
        if early[begun].all():
            raise DataError(f"{problem} in every row. {cure}")
        study.warn(f"{problem} in {plural(early.sum(), 'row')}, which therefore count as never treated. {cure}")


def _warn_of_rounded_starts(study: Study[Settings], column: str, start: np.ndarray, grouped: float | None) -> None:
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


def _warn_of_unseen_last_intervals(study: Study[Settings], width: float | None) -> None:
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


def checked_cuts(
    study: Study[Settings], cuts: list[float] | None, argument: str, width: float | None, merge: bool
) -> np.ndarray:
    """The inner edges. Each piece must hold an exit, or its level cannot be estimated."""
    edges, (_, end) = np.unique(cuts or []), recorded_interval(study, width)
    if (idle := edges >= end.max()).any():
        study.warn(
            f"{argument}: no spell lasts beyond {end.max():g}, so the cuts from {edges[idle][0]:g} on are unused."
        )
    edges = edges[~idle]
    if not study.spells.exited.any():
        raise DataError(f"There are no exits in column {study.args.event!r}, so there is nothing to estimate from.")
    hint = "" if width is None else f" On grouped data, cut at multiples of {width:g}."
    return with_exits(study, edges, end[study.spells.exited], f"{argument}: there are no exits in", merge, hint)


def with_exits(
    study: Study[Settings], cuts: np.ndarray, exits: np.ndarray, problem: str, merge: bool, hint: str = ""
) -> np.ndarray:
    """The cuts that leave an exit in every piece, if they may be merged. `problem` precedes the others' names."""
    filled = np.bincount(np.searchsorted(cuts, exits), minlength=len(cuts) + 1) > 0
    if filled.all():
        return cuts
    empty = ", ".join(name for name, kept in zip(piece_names(study, cuts), filled, strict=True) if not kept)
    if not merge or not filled.any():
        raise DataError(f"{problem} {empty}. Remove a cut to merge the piece, or pass merge_empty=True.{hint}")
    study.warn(f"{problem} {empty}, so these are merged with their neighbours.")
    return cuts[np.flatnonzero(filled)[1:] - 1]


def coarse_lattice(study: Study[Settings]) -> Lattice | None:
    """The steps that exits lie on, if their ties are heavy enough to move an estimate by a fifth of its error."""
    spells, count = study.spells, study.people.count
    if (lattice := study.exit_lattice) is None:
        return None
    sets = RiskSets.of(spells, People(np.ones(len(count)), count))
    exits = sets.exit_totals(count)
    tied = np.maximum(exits - 1, 0) @ sets.increments / 2
    return lattice if tied > _NOTABLE_TIES * np.sqrt(exits.sum()) else None


def piece_names(study: Study[Settings], cuts: np.ndarray) -> list[str]:
    return [f"({a:g}, {b:g}{']' if b < np.inf else ')'}" for a, b in pairwise([0, *study.clock.shown(cuts), np.inf])]


def baseline_terms(study: Study[Settings], cuts: np.ndarray) -> list[str]:
    return [f"baseline{name}" for name in piece_names(study, cuts)]


def compared_rows(design: Design, treatments: Iterable[Treatment] = ()) -> Iterator[tuple[str, np.ndarray]]:
    """The rows on either side of each treatment, and of each covariate with only two values."""
    sides = ((each.column, np.isfinite(each.start)) for each in treatments)
    for name, rows in chain(sides, _dummies(design)):
        yield f"those with {name!r}", rows
        yield f"those without {name!r}", ~rows


def _dummies(design: Design) -> Iterator[tuple[str, np.ndarray]]:
    for name, column in zip(design.names, design.values.T, strict=True):
        if ((high := column == column.max()) | (column == column.min())).all():
            yield name, high


def effect_terms(treatments: list[Treatment]) -> list[str]:
    return ["effect"] if len(treatments) == 1 else [f"effect[{each.column}]" for each in treatments]
