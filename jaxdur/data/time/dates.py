"""Dates in the usual spellings, and the exact time between them. Day and month are never guessed."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from jaxdur.errors import DataError

# A date that stands for its whole month or, in Stata's calendar of 52 a year, its whole week.
Grain = Literal["month", "week"]

DAY = np.timedelta64(86_400_000_000, "us")
DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
FEW_DATES = 12
_PERIODS_IN = {("month", "months"): 1, ("month", "years"): 12, ("week", "weeks"): 1}

_TIME = r"(?:(?:[ T:]|, )(?P<time>\d\d?:\d\d.*))?"
_DAY, _MONTH, _NAME, _YEAR = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)", r"(?P<month>[A-Za-z]{3,9})\.?", r"(?P<year>\d{4})"
_YEAR_LAST = re.compile(rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}{_TIME}")
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}(?:[ T](?P<time>.*))?",
        r"(?P<year>(?:1[89]|2\d|99)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_DAY}\.?[- /]?{_NAME}[- /,]*{_YEAR}{_TIME}",
        rf"{_NAME} {_DAY},? {_YEAR}{_TIME}",
        r"(?P<year>(?:1[89]|2\d)\d\d)(?:[-/]|[mM])(?P<month>0?[1-9]|1[0-2])",
        rf"(?P<month>0?[1-9]|1[0-2])/{_YEAR}",
        rf"{_NAME}[- ]?{_YEAR}",
        rf"{_YEAR}-?[qQ](?P<quarter>[1-4])",
        rf"{_YEAR}w(?P<week>[0-4]?\d|5[0-2])",
    )
]
_SHORT_YEAR = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?[- ]?[A-Za-z]{3}[- ]?\d\d")
_HALF_DAY = re.compile(r"(\d\d?)(:[\d:.]+) ?([ap])m", re.IGNORECASE)
_OFFSET = re.compile(r"(.*?) ?(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)")
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905


@dataclass(frozen=True)
class Dates:
    """What the wall clock showed, and how far ahead of UTC it was: NaT where that is unknown."""

    wall: np.ndarray
    offset: np.ndarray
    zone: datetime.tzinfo | None = None
    grain: Grain | None = None

    @classmethod
    def of(cls, values: pd.Series, grain: Grain | None = None) -> "Dates":
        moments = pd.DatetimeIndex(values)
        wall = moments.tz_localize(None).to_numpy().astype("M8[us]")
        if moments.tz is None:
            return cls(wall, np.full(len(wall), "NaT", "m8[us]"), None, grain)
        return cls(wall, wall - moments.tz_convert(None).to_numpy().astype("M8[us]"), moments.tz, grain)

    def take(self, rows: np.ndarray | slice) -> "Dates":
        return replace(self, wall=self.wall[rows], offset=self.offset[rows])

    @property
    def seen(self) -> np.ndarray:
        """The moments that are neither missing nor open."""
        return self.wall[~np.isnat(self.wall) & ~self.is_open]

    @cached_property
    def is_open(self) -> np.ndarray:
        """Dates such as 9999-12-31, which databases write for an end that has not come."""
        far = ["2079-06-06", "2099-01-01", "2099-12-31", "2100-01-01", "2100-12-31", "2199-12-31", "2200-01-01"]
        day = self.wall.astype("M8[D]")
        return (day >= np.datetime64("2250-01-01")) | np.isin(day, np.array(far, "M8[D]"))

    def all_begin(self, period: Literal["D", "M"]) -> bool:
        """Whether every date is the first moment of its day, or of its month."""
        return bool((self.seen == self.seen.astype(f"M8[{period}]")).all())

    def in_zone(self, zone: str) -> "Dates":
        """The same moments on its clocks. Times without a zone are taken to be on them already."""
        known = ~np.isnat(self.offset) & ~self.is_open
        moments = pd.DatetimeIndex(np.where(known, self.wall - self.offset, np.datetime64("NaT")), tz="UTC")
        there = Dates.of(moments.tz_convert(zone))
        return Dates(np.where(known, there.wall, self.wall), there.offset, there.zone, self.grain)

    def hours_of_foreign_midnights(self) -> list[str]:
        """The times of day, if they are in UTC and are what midnight is in one other zone, in summer and in winter."""
        known = ~np.isnat(self.offset)
        if not known.any() or self.offset[known].view(np.int64).any() or len(self.seen) < FEW_DATES:
            return []
        minutes = np.sort(pd.unique((self.seen - self.seen.astype("M8[D]")) / np.timedelta64(1, "m")))
        is_one_zone = len(minutes) == 1 or (len(minutes) == 2 and np.ptp(minutes) in (60, 23 * 60))
        # Noon is a usual way to store a day, and is on that day nearly everywhere.
        if not is_one_zone or (minutes % 15).any() or minutes.tolist() in ([0], [12 * 60]):
            return []
        return [f"{each // 60:02.0f}:{each % 60:02.0f}" for each in minutes]

    def offsets_beside(self, other: "Dates") -> np.ndarray:
        """A time without a zone is read in that of the time that it is compared with."""
        unknown = np.isnat(self.offset)
        if not unknown.any() or other.zone is None:
            return np.where(unknown, other.offset, self.offset)
        wall = pd.DatetimeIndex(np.where(self.is_open, np.datetime64("NaT"), self.wall))
        placed = wall.tz_localize(other.zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
        return np.where(unknown, Dates.of(placed).offset, self.offset)


def exact_span(start: Dates, end: Dates) -> np.ndarray:
    shift = end.offsets_beside(start) - start.offsets_beside(end)
    return end.wall - start.wall - np.where(np.isnat(shift), np.timedelta64(0), shift)


def in_unit(spans: np.ndarray, unit: str) -> np.ndarray:
    return spans.astype("m8[us]") / (DAY * DAYS_IN[unit])


@dataclass(frozen=True)
class Calendar:
    """Counts the time between dates in `unit`: exactly, or in the whole days, weeks or months that they stand for."""

    unit: str
    grain: Grain | Literal["day"] | None

    @classmethod
    def of(cls, unit: str, *columns: Dates) -> "Calendar":
        """A handful of dates may all be midnights or firsts of a month by chance, so it takes a dozen to show that."""
        grains = {each.grain for each in columns if len(each.seen)}
        if len(grains) == 1 and (columns[0].grain, unit) in _PERIODS_IN:
            return cls(unit, columns[0].grain)
        if not all(each.all_begin("D") for each in columns):
            return cls(unit, None)
        if len(pd.unique(np.concatenate([each.seen for each in columns]))) < FEW_DATES:
            return cls(unit, None)
        if ("month", unit) in _PERIODS_IN and all(each.all_begin("M") for each in columns):
            return cls(unit, "month")
        offsets = np.concatenate([each.offset[~np.isnat(each.offset) & ~each.is_open] for each in columns])
        zones = {str(each.zone) for each in columns if each.zone is not None}
        one_place = len(zones) < 2 and (not len(offsets) or np.ptp(offsets) <= np.timedelta64(1, "h"))
        return cls(unit, "day" if one_place else None)

    def is_one_period(self, length: float) -> bool:
        """Whether it counts whole months or weeks, and `length` in its unit is one of them."""
        return self.grain in ("month", "week") and abs(length * _PERIODS_IN[self.grain, self.unit] - 1) < 1e-9

    def between(self, start: Dates, end: Dates) -> np.ndarray:
        if self.grain in ("month", "week"):
            return (self._periods(end) - self._periods(start)) / _PERIODS_IN[self.grain, self.unit]
        by_wall = self.grain == "day" and end.all_begin("D")
        return in_unit(end.wall - start.wall if by_wall else exact_span(start, end), self.unit)

    def last_observed(self, day: Dates, timed: bool) -> Dates:
        """When a spell is censored that lasts through `day`: at its end if there are times of day, or else on it."""
        if self.grain in ("month", "week"):
            return replace(day, wall=self._period_of(day.wall)[1])
        return replace(day, wall=day.wall + DAY) if timed else day

    def _period_of(self, wall: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The number of each moment's month or week, when that begins, and when the next does."""
        if self.grain == "month":
            month = wall.astype("M8[M]")
            return month.astype(float), month.astype("M8[us]"), (month + 1).astype("M8[us]")
        year = np.where(np.isnat(wall), np.datetime64(0, "us"), wall).astype("M8[Y]")
        week = np.minimum(np.nan_to_num((wall - year) / (7 * DAY)).astype(int), 51)
        begin = year + week * 7 * DAY
        return 52.0 * year.astype(int) + week, begin, np.where(week == 51, year + 1, begin + 7 * DAY)

    def _periods(self, dates: Dates) -> np.ndarray:
        number, begin, end = self._period_of(dates.wall)
        return number + (dates.wall - begin) / (end - begin)


# Spreadsheets and statistical packages store a date as a number of days in this range.
SERIAL_DAYS = (10_000, 80_000)
SERIAL_CURE = (
    "Such a number is probably a serial date, as a spreadsheet shows one that has lost its format: 43831 is "
    "2020-01-01 there, but Stata and R count from other days. Format the column as dates, and save it again."
)


def are_serial_dates(numbers: np.ndarray) -> bool:
    """Whether all that are known could be. A spreadsheet stores 9999-12-31, for an open end, as 2958465."""
    known = numbers[np.isfinite(numbers) & (numbers != 2_958_465)]
    return bool(len(known) and ((known > SERIAL_DAYS[0]) & (known < SERIAL_DAYS[1])).all())


def looks_like_date(text: str) -> bool:
    return bool(_SHORT_YEAR.fullmatch(text)) or _parts(text, True) is not None


def day_order(texts: Iterable[str]) -> tuple[bool | None, str]:
    """Whether the day comes first in dates such as 01/02/2020; or None, and why that is unclear."""
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    first, second = ([match[0] for match in found if 12 < int(match[part]) <= 31] for part in ("first", "second"))
    unclear = [match[0] for match in found if int(match["first"]) != int(match["second"])]
    if bool(first) != bool(second) or not unclear:
        return bool(first), ""
    return None, f"both {first[0]!r} and {second[0]!r} occur" if first else f"{unclear[0]!r} reads either way"


def shows_day_order(text: str) -> bool:
    return (match := _YEAR_LAST.fullmatch(text)) is not None and max(int(match["first"]), int(match["second"])) > 12


def needs_day_order(text: str) -> bool:
    return bool(_YEAR_LAST.fullmatch(text))


def parse_dates(texts: Sequence[str], date_format: str | None, day_first: bool | None) -> Dates:
    """NaT where a text is no date."""
    wall, offset = np.full(len(texts), "NaT", "M8[us]"), np.full(len(texts), "NaT", "m8[us]")
    grains: set[Grain | None] = set()
    for row, text in enumerate(texts):
        if found := _by_format(text, date_format) or _by_spelling(text, day_first):
            moment, grain = found
            wall[row], grains = moment.replace(tzinfo=None), grains | ({grain} if moment.year < 9999 else set())
            if moment.tzinfo is not None:
                offset[row] = moment.utcoffset()
    return Dates(wall, offset, None, grains.pop() if len(grains) == 1 else None)


def read_date(value: object, argument: str) -> Dates:
    text = f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value).strip()
    if np.isnat((date := parse_dates([text], None, None)).wall[0]):
        raise DataError(f"{argument} must be a date written as 2020-12-31, not {value!r}.")
    return date


def _by_format(text: str, date_format: str | None) -> tuple[datetime.datetime, Grain | None] | None:
    if date_format is None:
        return None
    try:
        if date_format in ("ISO8601", "mixed"):
            return pd.to_datetime(text, format=date_format).to_pydatetime(), None
        return datetime.datetime.strptime(text, date_format), None if re.search("%[djUVWcx]", date_format) else "month"
    except (ValueError, re.error):
        return None


def _parts(text: str, day_first: bool | None) -> dict[str, str] | None:
    if match := _YEAR_LAST.fullmatch(text):
        day, month = match.group("first", "second") if day_first else match.group("second", "first")
        return None if day_first is None else match.groupdict() | {"day": day, "month": month}
    if not (match := next(filter(None, (each.fullmatch(text) for each in _SPELLINGS)), None)):
        return None
    parts = match.groupdict()
    if not (name := parts.get("month", "").lower()).isalpha():
        return parts
    number = next((k for k, month in enumerate(_MONTHS, 1) if month.startswith(name)), None)
    return None if number is None else parts | {"month": str(number)}


def _by_spelling(text: str, day_first: bool | None) -> tuple[datetime.datetime, Grain | None] | None:
    if (parts := _parts(text, day_first)) is None:
        return None
    try:
        if (year := int(parts["year"])) == 9999:
            return datetime.datetime(9999, 12, 31), None
        if "week" in parts:
            return datetime.datetime(year, 1, 1) + datetime.timedelta(weeks=int(parts["week"]) - 1), "week"
        month = 3 * int(parts["quarter"]) - 2 if "quarter" in parts else int(parts["month"])
        date = datetime.date(year, month, int(parts.get("day", 1)))
        return datetime.datetime.combine(date, _time_of_day(parts.get("time"))), None if "day" in parts else "month"
    except ValueError:
        return None


def _time_of_day(text: str | None) -> datetime.time:
    text, zone = (text or "00").strip(), None
    if match := _OFFSET.fullmatch(text):
        minutes = (60 * int(match[3] or 0) + int(match[4] or 0)) * (-1 if match[2] == "-" else 1)
        text, zone = match[1], datetime.timezone(datetime.timedelta(minutes=minutes))
    if match := _HALF_DAY.fullmatch(text):
        text = f"{int(match[1]) % 12 + 12 * (match[3].lower() == 'p')}{match[2]}"
    return datetime.time.fromisoformat(re.sub(r"^\d:", r"0\g<0>", text)).replace(tzinfo=zone)
