"""Durations counted from dates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxdur.data.cells import spelled
from jaxdur.data.roles import Role
from jaxdur.data.schema import Type
from jaxdur.data.table import Table
from jaxdur.data.time.dates import SERIAL_CURE, SERIAL_DAYS, Calendar, looks_like_date, read_date
from jaxdur.data.time.rounding import Storage, as_single
from jaxdur.errors import DataError

ENDED = "(ended while observed)"
OBSERVED_FOR = "(time until observed_until)"
_CORRECT = "Correct the dates, or leave such rows out."


def refuse_dates(table: Table, columns: Iterable[str]) -> None:
    for name in columns:
        if table.type_of(name) is Type.DATE:
            raise DataError(
                f"Column {name!r} holds dates. Give a number of days or weeks, or name the column of start dates in "
                "origin."
            )


def with_durations(
    table: Table,
    origin: str,
    end: str,
    others: Mapping[str, set[Role]],
    until: object,
    entry: str | None,
    warnings: list[str],
) -> Table:
    """Replace `end`, and those of `others` that hold dates, by the time since `origin`.

    Adds the column ENDED, and with a last day `until` the column OBSERVED_FOR.
    """
    start = table.dates(origin)
    table.reject(origin, start.is_open, "stands for no date", _CORRECT)
    dated = {name: table.dates(name) for name in (end, *others) if table.type_of(name) is Type.DATE}
    calendar = Calendar.of(table.unit, start, *([dated[end]] if end in dated else []))
    durations = {}
    for name, dates in dated.items():
        durations[name] = np.where(dates.is_open, np.nan, calendar.between(start, dates))
        if name == entry:  # A spell that begins after the register opened is seen from its start.
            durations[name] = np.maximum(durations[name], 0)
        elif Role.EXPOSURE not in others.get(name, ()):
            table.reject(name, durations[name] < 0, f"is before {origin!r}", _CORRECT)
    if end not in dated:
        durations[end] = _numbers_beside_dates(table, end, needed=bool(dated) or until is not None)
    for name in sorted(others.keys() - {end, *dated}):
        # As durations they would lie beyond every spell, and a treatment would seem never to start.
        beyond = table.holds_serial_dates(name) and not np.nanmax(durations[end], initial=0) > SERIAL_DAYS[0]
        is_a_code = table.values(name).nunique() == 1 and not table.is_missing(name).any()  # It may stand for never.
        if beyond and not is_a_code:
            table.dates(name)
        elif beyond:
            warnings.append(
                f"Column {name!r} is {spelled(float(table.numbers(name)[0]))} in every row, and is taken as a duration "
                f"that no spell reaches. {SERIAL_CURE}"
            )
    if until is None:
        cure = (
            "Give the last day of observation in observed_until, to censor such spells there. If they did end, on a "
            "day that is not known, leave them out with where."
        )
        table.reject(end, table.is_missing(end), "is missing", f"That marks an open spell. {cure}")
        table.reject(end, np.isnan(durations[end]), "marks an open spell", cure)
        return table.with_numbers(**durations, **{ENDED: np.ones(len(table), bool)})
    ends = dated.get(end, start)
    last = read_date(until, "observed_until")
    whole_day = last.all_begin("D")
    timed = not (start.all_begin("D") and ends.all_begin("D"))
    closing = calendar.last_observed(last, timed) if whole_day else last
    closing = closing.take(np.zeros(len(table), int))
    limit = calendar.between(start, replace(closing, offset=closing.offsets_beside(ends)))
    table.reject(origin, limit < 0, "is after observed_until", "Leave such rows out with where.")
    ended = durations[end] < limit if whole_day and timed else durations[end] <= limit
    durations[end] = np.where(ended, durations[end], limit)
    for name in others:
        if Role.CENSORING in others[name] and name != end:
            durations[name] = np.fmin(durations[name] if name in dated else table.numbers(name), limit)
    return table.with_numbers(**durations, **{ENDED: ended, OBSERVED_FOR: limit})


def counts_months_in_days(table: Table, origin: str, end: str) -> bool:
    """Whether both columns hold whole months, of unequal length in the table's unit."""
    if table.unit in ("months", "years") or table.type_of(end) is not Type.DATE:
        return False
    start = table.dates(origin)
    return start.all_begin("M") and Calendar.of("months", start, table.dates(end)).grain == "month"


def _numbers_beside_dates(table: Table, end: str, needed: bool) -> np.ndarray:
    """Durations may stand beside dates. Numbers that could be a package's dates may not."""
    numbers = table.numbers(end, never=True)
    serial = bool((numbers[np.isfinite(numbers)] > SERIAL_DAYS[0]).all())
    if table.type_of(end) is not Type.SPAN and (serial or not needed):
        table.dates(end)
    return np.where(np.isinf(numbers), np.nan, numbers)


def until_moments(
    table: Table, column: str, moments: Sequence[str | float], argument: str
) -> tuple[np.ndarray, list[float]]:
    """The time from each row's date, or calendar time, to the first of `moments`; and from each other one to it."""
    numbers = table.exact_numbers(column)
    as_numbers = [checked for moment in moments if (checked := _calendar_time(moment)) is not None]
    if table.type_of(column) is not Type.DATE or (numbers is not None and len(as_numbers) == len(moments)):
        if len(as_numbers) < len(moments):
            word = next(moment for moment in moments if _calendar_time(moment) is None)
            if not str(word).isdigit():
                raise DataError(
                    f"{argument} must be a number here, not {word!r}: dates need a column of dates in inflow."
                )
        first, *others = map(float, moments)
        times = table.numbers(column)
        if Storage.of(np.unique(times)).single:  # In float32, the difference shows the clock how exact it is.
            first, times = float(np.float32(first)), as_single(times)
        return first - times, [float(moments[0]) - other for other in others]
    start = table.dates(column)
    table.reject(column, start.is_open, "stands for no date", _CORRECT)
    calendar, (date, *dates) = Calendar.of(table.unit, start), (read_date(moment, argument) for moment in moments)
    return calendar.between(start, date), [float(calendar.between(other, date)[0]) for other in dates]


def _calendar_time(moment: str | float) -> float | None:
    """A number, unless it is a date such as 20201231."""
    try:
        return None if looks_like_date(spelled(number := float(moment))) else number
    except ValueError:
        return None
