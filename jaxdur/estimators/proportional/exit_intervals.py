"""Where a grouped exit lies, given what else was or was not seen within its interval.

An *interruption* is a start of treatment, an end that was reached, a new row or a censoring, at an exact time. An exit
lies after the interruptions that its spell shows, and before those that it would have shown had it lasted.
"""

from functools import reduce

import numpy as np

from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.ends import Ends, end_of_observation
from jaxdur.estimators.common.timing.rounding import recorded_interval
from jaxdur.estimators.common.timing.treatments import Treatment

_HARDLY_ANY = 0.02
_HEAP = 10  # people
# The average chance that an exit late in its interval would have been interrupted. A Weibull is the most sensitive.
_NOTABLE, _NOTABLE_FOR_FRAILTY = 0.03, 0.12


def exit_intervals(
    study: Study[Settings], treatments: list[Treatment], width: float | None, ends: Ends
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `recorded_interval`, but narrowed. Also the chance that an exit in its second half was not interrupted."""
    spells, (whole, closing) = study.spells, recorded_interval(study, width)
    if width is None:
        return whole, closing, np.ones(len(whole))
    entry = np.zeros(len(whole)) if spells.entry is None else spells.entry
    opening = np.maximum(whole, entry)
    limit = np.minimum(end_of_observation(study, ends.observation), _end_of_follow_up(study, whole))
    closing = np.where(limit > opening, np.minimum(closing, limit), closing)
    # Each kind of interruption: from when a row may meet it, and when it did.
    kinds = [(entry, np.where(spells.exited | (spells.time >= limit), np.inf, spells.time))]
    for each in treatments:
        opening = np.where(each.start < closing, np.maximum(opening, each.start), opening)
        kinds.append((entry, each.start))
        if isinstance(ends.treatment, str) and _ends_were_reached(study, ends.treatment, each, opening, closing):
            opening = np.where(each.until < closing, np.maximum(opening, each.until), opening)
            kinds.append((np.maximum(entry, each.start), each.until))
    if (opening > (whole if spells.person is not None else np.maximum(whole, entry))).any():
        study.note(
            "A start of treatment or a new row within an exit's interval is taken to show that the spell lasted until "
            "then. Leave out starts that were only planned, since they would make the exit look later than it was."
        )
    return (
        opening,
        closing,
        _late_chance(study, [np.array(kind) / width for kind in kinds], opening / width, closing / width),
    )


def _late_chance(
    study: Study[Settings], kinds: list[np.ndarray], opening: np.ndarray, closing: np.ndarray
) -> np.ndarray:
    """The chance of no interruption falls exponentially across an interval. Times are in intervals.

    One step down at the middle stands in for that curve, with the height that gives it the same mean position. The
    rates that decide it depend on the time at risk, and so on where the exits lie, which a second round allows for.
    """
    mass, length, middle = study.people.mass, closing - opening, (opening + closing) / 2

    def interruptions(end: np.ndarray) -> np.ndarray:
        return reduce(np.add, (_interruption_rate(mass, low, happens, end) for low, happens in kinds)) * length

    if not (rate := interruptions(middle)).any():
        return np.ones(len(middle))
    of_exits = _rate(mass, kinds[0][0], middle, study.spells.exited) * length
    earlier = _before_middle(interruptions(middle - length * _before_middle(rate + of_exits)))
    return np.maximum((1 - 4 * earlier) / (1 + 4 * earlier), 0)


def _before_middle(rate: np.ndarray) -> np.ndarray:
    """By how much the mean of the density exp(−rate · s), for s from 0 to 1, is below one half."""
    safe = np.maximum(rate, 1e-3)
    return np.where(rate > 1e-3, 1 / 2 - 1 / safe - np.exp(-safe) / np.expm1(-safe), rate / 12)


def warn_of_interruptions(study: Study[Settings], late: np.ndarray, with_frailty: bool, weibull: bool) -> None:
    exits = study.people.mass * study.spells.exited
    if (interrupted := exits @ (1 - late)) <= _NOTABLE * exits.sum():
        return
    if weibull or (with_frailty and interrupted > _NOTABLE_FOR_FRAILTY * exits.sum()):
        biased, cure = ("a Weibull's shape", ", or else a piecewise baseline") if weibull else ("the frailty", "")
        study.warn(
            "Many starts, censorings or new rows lie within the intervals of grouped. The exits that came before one "
            f"can be placed only approximately, which biases {biased}, and with it the coefficients. Use narrower "
            f"intervals if you have them{cure}."
            + " Give the end of observation in observed_until."
            * (study.args.observed_until is None)
        )
    else:
        study.note(
            "Exits are placed within their intervals by the average rate of starts, censorings and new rows. If that "
            "rate depends on a covariate, as with a short-lived state, its coefficient keeps a small bias."
        )


def _end_of_follow_up(study: Study[Settings], opening: np.ndarray) -> float:
    """The duration at which many spells are censored and beyond which none is seen, or infinity."""
    spells, count = study.spells, study.people.count
    last = opening.max()
    return float(last) if count @ (~spells.exited & (spells.time == last)) >= _HEAP else np.inf


def _interruption_rate(mass: np.ndarray, low: np.ndarray, happens: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each row, the rate μ of one kind of interruption in the interval of its `end`, if it was still open to it.

    Times are in intervals. An interruption at the share p of an interval counts 6 p (1 − p) times, in proportion to
    how far it moves the exits' mean position. That is once on average, and not at all on an edge.
    """
    high = np.minimum(happens, end)
    share = np.round(high, 9) % 1
    counted = 6 * share * (1 - share) * (low < happens) * (happens <= end)
    if not counted.any():
        return np.zeros(len(mass))
    return _rate(mass, np.minimum(low, high), high, counted) * (low < end) * (end < happens)


def _rate(mass: np.ndarray, low: np.ndarray, high: np.ndarray, events: np.ndarray) -> np.ndarray:
    """For each row, the events per time at risk in the interval of its `high`. Rows have their `events` there."""
    number, size = np.round(high, 9).astype(int), int(high.max()) + 2
    return ratio(np.bincount(number, mass * events, size), time_in_intervals(mass, low, high, size))[number]


def time_in_intervals(mass: np.ndarray, low: np.ndarray, high: np.ndarray, size: int) -> np.ndarray:
    """The weighted time from `low` to `high` that lies in each of `size` intervals. Times are in intervals."""
    number, share = np.divmod(np.round([low, high], 9), 1)
    number = number.astype(int)
    passed = np.cumsum(np.bincount(number[0], mass, size) - np.bincount(number[1], mass, size))
    return passed + np.bincount(number[1], mass * share[1], size) - np.bincount(number[0], mass * share[0], size)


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
