"""The files of Stata, SAS and SPSS, through ReadStat.

pandas has readers too, but it turns a transport file's zeros into 5e-79 and loses column names of some SAS files.
"""

import io
from functools import partial

import pandas as pd

from jaxdur.data.files.names import find_columns
from jaxdur.data.source import Opener, Request, Source, numbered_row

_TRANSPORT_RECORD = 80


def _read(function: str, opener: Opener, source: str, request: Request) -> Source:
    import pyreadstat

    reader = partial(getattr(pyreadstat, function), encoding=request.encoding, dates_as_pandas_datetime=True)
    with opener() as opened:
        # ReadStat seeks back and forth, which a compressed stream does slowly or not at all.
        stream = opened if isinstance(getattr(opened, "raw", None), io.FileIO) else io.BytesIO(opened.read())
        if function == "read_xport" and stream.seek(0, io.SEEK_END) % _TRANSPORT_RECORD:
            raise ValueError("it is cut short")
        try:
            stream.seek(0)
            about = reader(stream, metadataonly=True)[1]
            positions = find_columns(request.columns, about.column_names, source)
            if request.header_only:
                return Source(pd.DataFrame(), numbered_row)
            names = {name: about.column_names[i] for name, i in positions.items()}
            stream.seek(0)
            frame, about = reader(stream, usecols=list(set(names.values())))
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise ValueError(f"it is damaged, or its text needs an encoding such as 'cp1252' ({error})") from None
    columns = {name: _tidied(frame[own], about.readstat_variable_types[own]) for name, own in names.items()}
    labels = {
        name: about.variable_value_labels[own] for name, own in names.items() if own in about.variable_value_labels
    }
    return Source(pd.DataFrame(columns), numbered_row, labels)


def _tidied(values: pd.Series, stored_as: str) -> pd.Series:
    if stored_as == "string":
        return values.str.strip()
    values = pd.to_numeric(values) if values.dtype == object and stored_as.startswith("int") else values
    return values.astype("float32") if stored_as == "float" and values.dtype.kind == "f" else values


read_stata = partial(_read, "read_dta")
read_sas = partial(_read, "read_sas7bdat")
read_sas_transport = partial(_read, "read_xport")
read_spss = partial(_read, "read_sav")
