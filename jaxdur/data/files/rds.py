"""R's data frames, from saveRDS or save, through rdata. No R code in the file is run."""

import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdur.data.files.names import find_columns
from jaxdur.data.source import Opener, Raw, Request, Source, needs, numbered_row
from jaxdur.errors import DataError, plural

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
# Two threads that each put the warning filters back could leave all warnings off.
_FILTERS = threading.Lock()
_Attributes = Mapping[str, Any]


def read_rds(opener: Opener, source: str, request: Request) -> Source:
    rdata = needs("rdata", "R's files", "r")
    with opener() as stream:
        content = stream.read()
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
    try:
        with _FILTERS, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes without a constructor, such as a tibble's
            parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
            found = rdata.conversion.convert(parsed, constructors, default_encoding=request.encoding)
    except Exception as error:  # rdata has no errors of its own.
        raise ValueError(f"it is damaged, or holds an R object that cannot be converted ({error})") from None
    objects = list(found.values()) if content.startswith(b"RD") else [found]
    if len(frames := [each for each in objects if isinstance(each, _Frame)]) != 1:
        raise DataError(
            f"{source} holds {plural(len(frames), 'data frame')}. Save the one with the spells with saveRDS."
        )
    header, columns = list(frames[0]), list(frames[0].values())
    positions = find_columns(request, header, source)
    return Source({name: _raw(columns[i]) for name, i in positions.items()}, numbered_row)


class _Frame(dict[str, object]):
    """Its columns stay as they are until they are asked for."""


def _raw(column: object) -> Raw:
    if isinstance(column, Raw):
        return column
    if isinstance(column, np.ma.MaskedArray):
        return Raw(pd.Series(np.ma.filled(column.astype(float), np.nan)))
    return Raw(pd.Series(column))


def _times(values: np.ndarray, seconds: float) -> np.ndarray:
    """R writes an open end as an infinite date."""
    counted = np.minimum(_raw(values).cells.to_numpy(float) * seconds, 253_402_214_400)
    return np.round(counted * 1e6).astype("m8[us]")


def _moments(values: np.ndarray, attributes: _Attributes) -> Raw:
    moments = pd.Series(np.datetime64(0, "us") + _times(values, 1)).dt.tz_localize("UTC")
    zone = str(next(iter(attributes.get("tzone", ())), ""))
    return Raw(moments.dt.tz_convert(zone) if zone else moments)


def _labelled(values: np.ndarray, attributes: _Attributes) -> Raw:
    """haven's columns, with the value labels of Stata or SPSS."""
    labels = attributes.get("labels")
    names = [] if labels is None else next(iter(labels.coords.values())).values.tolist()
    return _raw(values)._replace(
        value_labels=dict(zip(np.asarray(labels).tolist(), names, strict=True)) if names else {}
    )


_CLASSES: dict[str, Callable[[Any, _Attributes], object]] = {
    "data.frame": lambda columns, _: _Frame(columns),
    "Date": lambda days, _: Raw(pd.Series(np.datetime64(0, "us") + _times(days, _SECONDS["days"]))),
    "POSIXct": _moments,
    "difftime": lambda values, attributes: Raw(pd.Series(_times(values, _SECONDS[attributes["units"][0]]))),
    "haven_labelled": _labelled,
    "integer64": lambda bits, _: Raw(pd.Series(bits.view(np.int64), dtype="Int64").replace(-(2**63), pd.NA)),
}
