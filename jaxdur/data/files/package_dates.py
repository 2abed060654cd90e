"""Stata, SAS and SPSS store a date as a number, and only its display format says so."""

import re

import numpy as np
import pandas as pd

from jaxdur.data.source import Raw
from jaxdur.data.time.dates import Dates, Grain

_EPOCH = np.datetime64("1960-01-01", "us")
_SECONDS_IN_DAY = 86_400
_STATA = re.compile(r"%-?(?:t([cCdwmqh])|(d))")
_SAS_DATE = re.compile(
    r"(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|MONTH|MONNAME|QTRR?|YEAR|JULIAN"
    r"|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|(B|E|IS)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|MY|WDX|WKX))\d*\.?\d*"
)
_SAS_MOMENT = re.compile(r"(DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|(B|E|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*)\d*\.?\d*")
_SAS_SPAN = re.compile(r"(TIME|HHMM|TOD|(B|E|IS)8601TM)\d*\.?\d*")
_SPSS_MOMENT = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)\d*\.?\d*")
_SPSS_SPAN = re.compile(r"[DM]?TIME\d*\.?\d*")
# The months that began just after a leap second, which Stata's %tC counts.
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "M8[us]",
)


def stata_dates(numbers: pd.Series, display: str) -> Raw | None:
    if not (match := _STATA.match(display)):
        return None
    kind, values = match[1] or match[2], numbers.to_numpy(float)
    if kind in "cC":
        moments = _EPOCH + _spans(values / 1000)
        leaps = np.sort(_AFTER_LEAP_SECONDS) + _spans(np.arange(1.0, len(_AFTER_LEAP_SECONDS) + 1))
        return _raw(moments - (kind == "C") * _spans(1.0 * np.searchsorted(leaps, moments, "right")), numbers)
    if kind == "d":
        return _raw(_EPOCH + _spans(values * _SECONDS_IN_DAY), numbers)
    if kind == "w":
        years, weeks = np.divmod(np.floor(values), 52)
        return _raw(_months(12 * years) + _spans(7 * _SECONDS_IN_DAY * weeks), numbers, "week")
    return _raw(_months(np.floor(values) * {"m": 1, "q": 3, "h": 6}[kind]), numbers, "month")


def sas_dates(numbers: pd.Series, display: str) -> Raw | None:
    values, display = numbers.to_numpy(float), display.upper()
    if _SAS_DATE.fullmatch(display):
        return _shown(
            _EPOCH + _spans(values * _SECONDS_IN_DAY), numbers, re.match(r"MONYY|YYMON|MMYY|YYMM(?!DD)|YYQ", display)
        )
    if _SAS_MOMENT.fullmatch(display):
        return _raw(_EPOCH + _spans(values), numbers)
    return Raw(pd.Series(_spans(values))) if _SAS_SPAN.fullmatch(display) else None


def spss_dates(numbers: pd.Series, display: str) -> Raw | None:
    spans = numbers.to_numpy(float)
    if _SPSS_MOMENT.fullmatch(display):
        return _shown(np.datetime64("1582-10-14", "us") + _spans(spans), numbers, re.match("MOYR|QYR", display))
    return Raw(pd.Series(_spans(spans))) if _SPSS_SPAN.fullmatch(display) else None


def _spans(seconds: np.ndarray) -> np.ndarray:
    """To the millisecond, which is as far as a float of seconds since 1582 can be trusted."""
    return np.round(seconds * 1000).astype("m8[ms]").astype("m8[us]")


def _months(since_epoch: np.ndarray) -> np.ndarray:
    return (_EPOCH.astype("M8[M]") + since_epoch.astype("m8[M]")).astype("M8[us]")


def _shown(moments: np.ndarray, numbers: pd.Series, as_months: object) -> Raw:
    """A format that shows months may hide days."""
    monthly = as_months and Dates.of(pd.Series(moments)).all_begin("M")
    return _raw(moments, numbers, "month" if monthly else None)


def _raw(moments: np.ndarray, numbers: pd.Series, grain: Grain | None = None) -> Raw:
    return Raw(pd.Series(moments), numbers=numbers, grain=grain)
