"""The files of Stata, SAS and SPSS, through ReadStat.

pandas has readers too, but it turns a transport file's zeros into 5e-79 and loses column names of some SAS files.
"""

import codecs
import io
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import pandas as pd

from jaxdur.data.files.layout import warn_of_guessed_encoding
from jaxdur.data.files.names import find_columns
from jaxdur.data.files.package_dates import sas_dates, spss_dates, stata_dates
from jaxdur.data.source import Opener, Raw, Request, Source, numbered_row

_TRANSPORT_RECORD = 80
_ICONV_NAMES = {"iso8859-1": "iso-8859-1"}
_DATES = {"read_dta": stata_dates, "read_sas7bdat": sas_dates, "read_xport": sas_dates, "read_sav": spss_dates}


def _read(function: str, opener: Opener, source: str, request: Request) -> Source:
    import pyreadstat

    reader = partial(getattr(pyreadstat, function), disable_datetime_conversion=True)
    with opener() as opened:
        # ReadStat seeks back and forth, which a compressed stream does slowly or not at all.
        stream = opened if isinstance(getattr(opened, "raw", None), io.FileIO) else io.BytesIO(opened.read())
        if function == "read_xport" and stream.seek(0, io.SEEK_END) % _TRANSPORT_RECORD:
            raise ValueError("it is cut short")
        # A transport file does not say what its encoding is.
        guesses = ["cp1252", "iso-8859-1"] if function == "read_xport" and not request.encoding else []
        for encoding in [
            request.encoding and _ICONV_NAMES.get(codecs.lookup(request.encoding).name, request.encoding),
            *guesses,
        ]:
            try:
                found = _columns(partial(reader, stream, encoding=encoding), stream, _DATES[function], source, request)
            except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
                reason = str(error)
                continue
            if encoding in guesses:
                warn_of_guessed_encoding(found, source, request)
            return found
    raise ValueError(f"it is damaged, or its text needs an encoding such as 'cp1252' ({reason})")


def _columns(
    reader: Callable[..., Any],
    stream: IO[bytes],
    dated: Callable[[pd.Series, str], Raw | None],
    source: str,
    request: Request,
) -> Source:
    stream.seek(0)
    about = reader(metadataonly=True)[1]
    positions = find_columns(request, about.column_names, source)
    if request.header_only:
        return Source({}, numbered_row)
    names = {name: about.column_names[i] for name, i in positions.items()}
    stream.seek(0)
    frame, about = reader(usecols=list(set(names.values())))
    columns = {}
    for name, own in names.items():
        values = _tidied(frame[own], about.readstat_variable_types[own])
        dates = dated(values, about.original_variable_types.get(own) or "") if values.dtype.kind in "iuf" else None
        columns[name] = dates or Raw(values, about.variable_value_labels.get(own, {}))
    return Source(columns, numbered_row)


def _tidied(values: pd.Series, stored_as: str) -> pd.Series:
    if stored_as == "string":
        return values.str.strip()
    values = pd.to_numeric(values) if values.dtype == object else values
    return values.astype("float32") if stored_as == "float" and values.dtype.kind == "f" else values


read_stata = partial(_read, "read_dta")
read_sas = partial(_read, "read_sas7bdat")
read_sas_transport = partial(_read, "read_xport")
read_spss = partial(_read, "read_sav")
