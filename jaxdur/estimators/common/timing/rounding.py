"""Exits that were recorded in whole steps, and the other times that do not go with them."""

import numpy as np

from jaxdur.data.elapsed import OBSERVED_FOR
from jaxdur.data.time.dates import Calendar
from jaxdur.data.time.lattice import Lattice, as_fraction
from jaxdur.engine.problem import People
from jaxdur.errors import plural
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study

_NOTABLE_TIES = 0.2
_NOTABLE_ROUNDING = 0.02  # of the exits that follow a start, or of the exposures
_NOTABLE_ERRORS = 0.5
_NOTABLE_SHARE = 0.01
_STRAY_SPELLS = 2
_SURELY_SOME = 20  # expected exits
_IF_ROWS_FOLLOW = "A person's row before then ends at the rounded time, and takes over the exit of an emptied one. "


def grouped_model(study: Study[Settings], step: float | None = None) -> str:
    """The model to advise for exits in intervals. It takes no recurrent events."""
    return "mph with grouped" + (f"={step:g}" if step else "") + " on each person's first exit" * study.recurrent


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


def counts_calendar_steps(study: Study[Settings]) -> bool:
    """Whether durations are differences of dates that name only a month or a week."""
    if study.args.origin is None or (lattice := study.exit_lattice) is None:
        return False
    return Calendar.of(study.table.unit, study.table.dates(study.args.origin)).is_one_period(lattice.step)


def warn_of_a_short_first_interval(study: Study[Settings], width: float | None, cuts: list[float] | None) -> None:
    """A spell begins anywhere in its first calendar month, and so is at risk for half of it on average."""
    if width is None or any(np.isclose(cuts or [], width)) or not counts_calendar_steps(study):
        return
    study.warn(
        "The dates name only a month or a week. A spell begins somewhere within the first, so its first interval is "
        "shorter than the others, which biases the baseline, frailty and the coefficients. Use a piecewise baseline "
        f"with {width:g} among its cuts."
    )


def coarse_lattice(study: Study[Settings]) -> Lattice | None:
    """The steps that exits lie on, if their ties are heavy enough to move an estimate by a fifth of its error."""
    spells, count = study.spells, study.people.count
    if (lattice := study.exit_lattice) is None:
        return None
    sets = RiskSets.of(spells, People(np.ones(len(count)), count))
    exits = sets.exit_totals(count)
    tied = np.maximum(exits - 1, 0) @ sets.increments / 2
    return lattice if tied > _NOTABLE_TIES * np.sqrt(exits.sum()) else None


def moves_log_durations(study: Study[Settings], lattice: Lattice) -> bool:
    """Whether rounding up to the steps would move the exits' mean log duration, on which a Weibull's shape rests.

    That happens even where ties are light, since an exit on the first day may lie anywhere in it.
    """
    steps, count = lattice.steps(study.spells.time[study.spells.exited]), study.people.count[study.spells.exited]
    if lattice.position(0) % 1:
        return False
    # The mean of log(k / t) for t in (k − 1, k] is one in the first step, and close to 1 / (2k − 1) in the others.
    moved = np.average(1 / np.maximum(2 * steps - 1, 1), weights=count)
    return bool(moved > max(_NOTABLE_SHARE, _NOTABLE_ERRORS / np.sqrt(count.sum())))


def warn_of_rounded_starts(study: Study[Settings], column: str, start: np.ndarray, grouped: float | None) -> None:
    """A spell cannot start a treatment at the very end of the interval in which it left, unless that was rounded up."""
    spells, count = study.spells, study.people.count
    exits = count * (spells.exited & np.isfinite(start))
    coinciding = exits @ ((start == recorded_interval(study, grouped)[1]) & (start > 0))
    if coinciding <= max(_NOTABLE_ROUNDING * exits.sum(), _STRAY_SPELLS):
        if grouped is not None:
            _tell_of_starts_at_openings(study, column, start, grouped)
        return
    width, model = grouped, ""
    if width is None:
        if (lattice := study.exit_lattice) is None:
            return
        width, model = lattice.step, f", and use a model with grouped={lattice.step:g}"
        if study.recurrent:
            model = f", and use {grouped_model(study, width)}"
        if (spells.time[spells.exited] == 0).any():
            study.warn(
                f"In {plural(coinciding, 'spell')}, {column!r} equals the exit, and some exits are at zero, so both "
                f"seem to be rounded down. That biases the effect. Add {width:g} to the exits and to the end of "
                f"observation, give the starts as durations with {width / 2:g} added{model}."
            )
            return
    study.warn(
        f"In {plural(coinciding, 'spell')}, {column!r} is the end of the interval of the exit, so the starts seem "
        f"to be rounded up. A treatment acts after its start, which then biases the effect. Subtract {width / 2:g} "
        f"from the starts, to put each in the middle of its interval{model}. That removes most of the bias."
    )


def _tell_of_starts_at_openings(study: Study[Settings], column: str, start: np.ndarray, width: float) -> None:
    """Starts that were rounded down look like those that really open an interval, unless the dates have no day."""
    later = start[np.isfinite(start) & (start > 0)]
    if len(np.unique(later)) < 2 or (Lattice(as_fraction(width)).steps(later) % 1).any():
        return
    (study.warn if counts_calendar_steps(study) else study.note)(
        f"The starts in {column!r} are taken to lie at the very beginning of their intervals. If they were rounded "
        f"down, that biases the effect downwards. Give them as durations with {width / 2:g} added, to put each in the "
        "middle of its interval."
    )


def warn_of_finer_starts(study: Study[Settings], column: str, start: np.ndarray) -> None:
    """Whoever starts late in a month has survived most of it, which durations in whole months do not show."""
    lattice, count = study.exit_lattice, study.people.count
    begun = np.isfinite(start) & (start > 0)
    if lattice is None or not begun.any():
        return
    if np.average(_place_in_step(lattice, start[begun]) > 0, weights=count[begun]) > 0.5:
        study.warn(
            f"Exits lie whole steps of {lattice.step:g} apart, but the starts in {column!r} lie between those steps. "
            "If exits were recorded in intervals, those who start in one have survived a part of it, which biases "
            f"the effect. Use {grouped_model(study)}, or exact exits if you have them."
        )


def warn_of_finer_times(study: Study[Settings], entries: bool = True) -> None:
    """For estimators that take exits as exact. They count a row as at risk for all of a step, or for none of it.

    `entries` is false for one that does not use the step in which a row enters.
    """
    spells, lattice = study.spells, study.exit_lattice
    if lattice is None:
        return
    seen = f"Exits lie whole steps of {lattice.step:g} apart, but"
    otherwise = f"Or use {grouped_model(study, lattice.step)}, or pass time_step=0 if the exits are exact."
    if entries and spells.entry is not None and _miscounts_exits(study, lattice, spells.entry, spells.entry > 0):
        study.warn(
            f"{seen} rows enter between those steps. If exits were rounded up, such a row counts as at risk before it "
            "was, which biases the estimates and can look like an effect. Round the entries up to whole steps, and "
            f"leave out the rows that this empties. {_IF_ROWS_FOLLOW * (spells.person is not None)}{otherwise}"
        )
    censored = spells.censored
    if OBSERVED_FOR in study.table.columns:
        # The exits of a step that observed_until cuts short are lost along with its time at risk.
        censored &= spells.time < study.clock.settle(study.table.numbers(OBSERVED_FOR))
    if _miscounts_exits(study, lattice, spells.time, censored, np.ones(len(censored), bool)):
        study.warn(
            f"{seen} spells are censored between those steps. If exits were rounded up, the time at risk of such a "
            "spell in its last step is lost, which makes hazards too high. Round the censored durations to the nearest "
            f"step, which removes most of that bias. {otherwise}"
        )


def warn_of_exposures_within_steps(study: Study[Settings], exposure: np.ndarray) -> None:
    """For cohorts, in which an exit counts as exposed if its recorded duration is at the exposure or after it."""
    spells, lattice = study.spells, study.exit_lattice
    if lattice is None or leaving_in_a_step(study, lattice.step) < 2 * _NOTABLE_SHARE:
        return
    step, reached = lattice.step, np.isfinite(exposure) & (exposure > 0)
    if not (spells.time[spells.exited] < step).any():
        study.note(
            f"Exits lie whole steps of {step:g} apart, and one recorded at t0 counts as after t0. If durations were "
            f"rounded up, it came before, which dilutes the effects: subtract {step:g} from the durations of exits."
        )
    elif reached.any() and (_place_in_step(lattice, exposure[reached]) > 0).mean() > _NOTABLE_ROUNDING:
        study.warn(
            f"Exits count completed steps of {step:g}, but exposures lie between those steps. An exit later in such a "
            "step then counts as not exposed, which dilutes the effects. Round the exposures down to whole steps, and "
            "leave out the spells that are exposed after t0 but within its step."
        )


def leaving_in_a_step(study: Study[Settings], step: float) -> float:
    """The average exit rate, times the step."""
    spells, mass = study.spells, study.people.mass
    exposure = mass @ (spells.time if spells.entry is None else spells.time - spells.entry)
    return float(mass @ spells.exited * step / exposure) if exposure > 0 else 0.0


def _place_in_step(lattice: Lattice, times: np.ndarray) -> np.ndarray:
    """The share of its step that lies before each time. Exits may be dated mid-step, so whole steps from zero are 0."""
    place, from_zero = (np.round(each(times), 6) % 1 for each in (lattice.position, lattice.steps))
    return np.where(from_zero > 0, place, 0)


def _miscounts_exits(
    study: Study[Settings], lattice: Lattice, times: np.ndarray, rows: np.ndarray, among: np.ndarray | None = None
) -> bool:
    """Whether the exits expected between the `times` of `rows` and the steps before them are enough to matter.

    They are set against the exits expected `among` some rows, by default the same ones, which may be a group that is
    compared. The sum over the steps is the largest squared bias, in errors, of any contrast of those rows' hazards.
    """
    count = study.people.count
    if not (miscounted := count[rows] * _place_in_step(lattice, times[rows])).any():
        return False
    sets = RiskSets.of(study.spells, People(np.ones(len(count)), count))
    closing = lattice.time(np.ceil(lattice.position(times[rows])))
    slot = sets.slot(closing + lattice.step / 2)
    miscounted *= sets.times[slot] > closing - lattice.step / 2
    exits = sets.increments * np.bincount(slot, miscounted, len(sets.times))
    expected = sets.increments * sets.risk_totals(count * (rows if among is None else among))
    visible = exits @ ratio(exits, expected) > _NOTABLE_ERRORS**2
    return bool(visible and exits.sum() > _NOTABLE_SHARE * expected[exits > 0].sum())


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
