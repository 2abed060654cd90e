"""Where a grouped exit lies, given what else was or was not seen within its interval.

An *interruption* is a start of treatment, an end that was reached, a new row or a censoring, at an exact time. An exit
lies after the interruptions that its spell shows, and before those that it would have shown had it lasted.
"""

from typing import NamedTuple, Self

import numpy as np

from jaxdur.data.elapsed import OBSERVED_FOR
from jaxdur.data.table import Table
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.treatments import Treatment, recorded_interval

_HARDLY_ANY = 0.02
_NOTABLE_LOSS = 0.01
# Even if all who stay are interrupted, evenly over the interval, the exits before that lie a third of the way in.
_MOST_LOST = 1 / 3


class Ends(NamedTuple):
    """What the user stated of when observation and treatment end, each as a number or a column."""

    observation: str | float | None = None
    treatment: str | float | None = None

    @classmethod
    def of(cls, table: Table, censor_at: str | float | None, treated_until: str | float | None) -> Self:
        return cls(censor_at or (OBSERVED_FOR if OBSERVED_FOR in table.columns else None), treated_until)


def exit_intervals(
    study: Study[Settings],
    treatments: list[Treatment],
    width: float | None,
    ends: Ends,
    with_frailty: bool,
    weibull: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """As `recorded_interval`, but narrowed."""
    spells, (whole, closing) = study.spells, recorded_interval(study, width)
    if width is None:
        return whole, closing
    entry = np.zeros(len(whole)) if spells.entry is None else spells.entry
    opening, limit = np.maximum(whole, entry), end_of_observation(study, ends.observation)
    closing = np.where(limit > opening, np.minimum(closing, limit), closing)
    # Each kind of interruption: from when a row may meet it, and when it did.
    kinds = [(entry, np.where(spells.exited | (spells.time >= limit), np.inf, spells.time))]
    for each in treatments:
        opening = np.where(each.start < closing, np.maximum(opening, each.start), opening)
        kinds.append((entry, each.start))
        if isinstance(ends.treatment, str) and _ends_were_reached(study, ends.treatment, each, opening, closing):
            opening = np.where(each.until < closing, np.maximum(opening, each.until), opening)
            kinds.append((np.maximum(entry, each.start), each.until))
    if (opening > whole).any():
        study.note(
            "A start of treatment or a new row within an exit's interval is taken to show that the spell lasted until "
            "then. Leave out starts that were only planned, since they would make the exit look later than it was."
        )
    length, middle = closing - opening, (opening + closing) / 2
    rate = sum(_interruption_rate(study.people.mass, *(np.array([*kind, middle]) / width)) for kind in kinds)
    lost, exits = np.minimum(rate * length / width / 6, _MOST_LOST), study.people.mass * spells.exited
    if weibull:
        # Its shape rests on the exits' log durations. From zero, those fall by μ / 4 on average, for any usual shape.
        lost = np.where(opening == 0, -np.expm1(-1.5 * lost), lost)
    notable = exits @ lost > _NOTABLE_LOSS * exits.sum()
    if notable and (with_frailty or weibull):
        biased, cure = ("the frailty", "") if with_frailty else ("a Weibull's shape", ", or else a piecewise baseline")
        study.warn(
            "Many starts, censorings or new rows lie within the intervals of grouped. The exits that came before one "
            f"can be placed only approximately, which biases {biased}, and with it the coefficients. Use narrower "
            f"intervals if you have them{cure}. Give the end of observation in observed_until."
        )
    elif notable:
        study.note(
            "Exits are placed within their intervals by the average rate of starts, censorings and new rows. If that "
            "rate depends on a covariate, as with a short-lived state, its coefficient keeps a small bias."
        )
    return opening, closing - length * lost


def end_of_observation(study: Study[Settings], stated: str | float | None) -> np.ndarray:
    """Infinite where it is not known for the spells that ended before it."""
    if isinstance(stated, str):
        return study.clock.settle(study.table.numbers(stated))
    return np.full(len(study.table), stated or np.inf)


def _interruption_rate(mass: np.ndarray, low: np.ndarray, happens: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each row, the rate μ of one kind of interruption in the interval of its `end`, if it was still open to it.

    Times are in intervals. An exit that came before any such interruption lies μ / 12 of an interval before the middle
    on average, so taking μ / 6 off its interval removes the likelihood's bias to first order. An interruption at the
    share p of an interval counts 6 p (1 − p) times, which is once on average and not at all on an edge.
    """
    high = np.minimum(happens, end)
    low, size = np.minimum(low, high), int(end.max()) + 2
    number, share = np.divmod(np.round([low, high], 9), 1)
    number, counted = number.astype(int), 6 * share[1] * (1 - share[1]) * (low < happens) * (happens <= end)
    if not counted.any():
        return np.zeros(len(mass))
    passed = np.cumsum(np.bincount(number[0], mass, size) - np.bincount(number[1], mass, size))
    exposure = passed + np.bincount(number[1], mass * share[1], size) - np.bincount(number[0], mass * share[0], size)
    rate = np.bincount(number[1], mass * counted, size) / np.maximum(exposure, 1e-300)
    return rate[number[1]] * (low < end) * (end < happens)


def _ends_were_reached(
    study: Study[Settings], column: str, treatment: Treatment, opening: np.ndarray, closing: np.ndarray
) -> bool:
    """Rather than planned, in which case some would lie beyond the exits."""
    exits = study.people.count * (study.spells.exited & (treatment.start < closing))
    inside, beyond = (opening < treatment.until) & (treatment.until < closing), treatment.until > closing
    if not exits @ inside:
        return False
    if exits @ beyond <= _HARDLY_ANY * (exits @ inside):
        study.warn(
            f"No treatment in {column!r} outlasts the interval of its spell's exit. If the exit's own time stands "
            "there for a treatment that it cut short, the effect is biased: leave such ends empty. If the spells "
            "did reach all of these ends, give start–stop rows instead."
        )
        return False
    if reached := exits @ (beyond & np.isfinite(treatment.until)) <= _HARDLY_ANY * (exits @ beyond):
        study.note(f"No end in {column!r} lies beyond its spell, so each is taken to be one that the spell reached.")
    return bool(reached)
