"""Dates in the usual spellings, and durations counted from them. Day and month are never guessed."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdur.data.table import Table
from jaxdur.errors import DataError

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
ENDED = "(ended while observed)"

_CLOCK = r"(?:[ T:](?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?))?"
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?([ T].*)?|(1[89]|2\d)\d\d[01]\d[0-3]\d")
_YEAR_LAST = re.compile(rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?(?P<year>\d{{4}}){_CLOCK}")
_DAY_NAME = re.compile(rf"(?P<day>\d\d?)\.?[- /]?(?P<month>[A-Za-z]{{3,9}})\.?[- /,]*(?P<year>\d{{4}}){_CLOCK}")
_NAME_DAY = re.compile(rf"(?P<month>[A-Za-z]{{3,9}})\.? (?P<day>\d\d?),? (?P<year>\d{{4}}){_CLOCK}")
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905


def holds_dates(table: Table, column: str) -> bool:
    values = table.frame[column][~table.is_missing(column)]
    if values.dtype.kind in "iuf":
        return bool(len(values)) and bool(values.between(18000101, 29991231).all())
    return values.dtype.kind == "M" or (
        values.dtype.kind == "O" and pd.to_numeric(values[:100].astype(str), errors="coerce").isna().any()
    )


def read_dates(table: Table, columns: Sequence[str], date_format: str | None) -> dict[str, np.ndarray]:
    """Days since 1970, and NaN where a cell is empty. The columns are taken to order day and month alike."""
    coded = {name: pd.factorize(table.frame[name].mask(table.is_missing(name))) for name in columns}
    texts = {
        name: [_text(level) for level in levels] for name, (_, levels) in coded.items() if levels.dtype.kind != "M"
    }
    day_first = None if date_format else _day_first(texts)
    days = {}
    for name, (codes, levels) in coded.items():
        moments = (
            _parse(texts[name], date_format, day_first) if name in texts else pd.DatetimeIndex(levels).tz_localize(None)
        )
        days[name] = np.append(_days(moments), np.nan)[codes]
        cure = "Correct it, or give the spelling as in date_format='%d/%m/%y'."
        table.reject(name, np.isnan(days[name]) & (codes >= 0), "is not a date", cure)
    return days


def read_date(value: object, argument: str) -> float:
    text = _text(value)
    if _YEAR_LAST.fullmatch(text) or np.isnan(days := _days(_parse([text], None, None))[0]):
        raise DataError(f"{argument} must be a date written as 2020-12-31, not {value!r}.")
    return float(days)


def _text(value: object) -> str:
    return f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value).strip()


def _days(moments: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((moments - pd.Timestamp(0)) / pd.Timedelta(days=1), float)


def _day_first(texts: dict[str, list[str]]) -> bool | None:
    found = [
        (name, match) for name, column in texts.items() for text in column if (match := _YEAR_LAST.fullmatch(text))
    ]
    first, second = ([m[0] for _, m in found if int(m[part]) > 12] for part in ("first", "second"))
    unclear = [(name, m[0]) for name, m in found if int(m["first"]) != int(m["second"])]
    if bool(first) == bool(second) and unclear:
        seen = f"both {first[0]!r} and {second[0]!r} occur" if first else f"{unclear[0][1]!r} reads either way"
        raise DataError(
            f"Column {unclear[0][0]!r} does not show whether the day or the month comes first: {seen}. Say which, "
            "as in date_format='%d/%m/%Y'."
        )
    return bool(first)


def _parse(texts: list[str], date_format: str | None, day_first: bool | None) -> pd.DatetimeIndex:
    stated = pd.to_datetime(texts, format=date_format, errors="coerce", utc=True) if date_format else None
    usual = pd.to_datetime([_iso(text, day_first) for text in texts], format="ISO8601", errors="coerce", utc=True)
    return (usual if stated is None else stated.where(stated.notna(), usual)).tz_localize(None)


def _iso(text: str, day_first: bool | None) -> str | None:
    if _YEAR_FIRST.fullmatch(text):
        return re.sub(r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-", text)
    if (match := _YEAR_LAST.fullmatch(text)) and day_first is not None:
        day, month = map(int, match.group("first", "second")[:: 1 if day_first else -1])
    elif match := _DAY_NAME.fullmatch(text) or _NAME_DAY.fullmatch(text):
        day = int(match["day"])
        month = next((k + 1 for k, name in enumerate(_MONTHS) if name.startswith(match["month"].lower())), 0)
    else:
        return None
    return f"{match['year']}-{month:02}-{day:02} {match['clock'] or ''}".strip()


def with_durations(
    table: Table, origin: str, end: str, others: Sequence[str], unit: str, until: object, date_format: str | None
) -> Table:
    """Replace `end`, and those of `others` that hold dates, by the time since `origin`. Adds the column ENDED."""
    others = [name for name in others if name != end and holds_dates(table, name)]
    days = read_dates(table, [origin, end, *others], date_format)
    table.reject(end, days[end] < days[origin], f"is before {origin!r}", "Correct the dates, or leave such rows out.")
    last = np.inf if until is None else read_date(until, "observed_until")
    table.reject(origin, days[origin] > last, "is after observed_until", "Leave such rows out with where.")
    ended = days[end] <= last
    columns = {end: np.where(ended, days[end], last), **{name: days[name] for name in others}}
    for name in others:
        table.reject(
            name, days[name] < days[origin], f"is before {origin!r}", "Correct the dates, or leave such rows out."
        )
    durations = {name: (values - days[origin]) / DAYS_IN[unit] for name, values in columns.items()}
    return replace(table, frame=table.frame.assign(**durations, **{ENDED: ended}))
