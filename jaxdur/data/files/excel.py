"""Excel workbooks."""

import io
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxdur.data.cells import typed_column
from jaxdur.data.files.names import find_columns, simplified
from jaxdur.data.source import Opener, Request, Source, needs, numbered_row
from jaxdur.errors import DataError, suggest

_HEADER_ROWS = 50


def read_excel(opener: Opener, source: str, request: Request) -> Source:
    with opener() as stream:
        content = stream.read()
    engine = "openpyxl" if content.startswith(b"PK") else "xlrd"
    needs(engine, "Excel workbooks", "excel")
    try:
        book = pd.ExcelFile(io.BytesIO(content), engine=engine)
    except Exception as error:  # Each engine has errors of its own.
        raise ValueError(f"it is not a workbook that can be opened ({error})") from None
    with book:
        sheet, header_row = _find_header(book, source, request)
        place = f"sheet {sheet!r} of {source}"
        cells = _cells(book, sheet, header_row + 1 if request.header_only else None)
    positions = find_columns(request.columns, list(cells.iloc[header_row]), place)
    if request.header_only:
        return Source(pd.DataFrame(), numbered_row)
    body = cells.iloc[header_row + 1 :]
    body = body[(body != "").any(axis=1)]

    def locate(row: int) -> str:
        return f"row {body.index[row] + 1} of {place}"

    columns = {
        name: typed_column(
            name,
            pa.chunked_array([body.iloc[:, i].tolist()], pa.string()),
            request.decimal,
            ".",
            locate,
            name in request.labels,
        )
        for name, i in positions.items()
    }
    return Source(pd.DataFrame(columns), locate)


def _cells(book: Any, sheet: str, rows: int | None) -> pd.DataFrame:
    """As text, so that they are typed as a text file's would be."""
    cells = pd.read_excel(book, sheet, header=None, nrows=rows, dtype=object, na_filter=False)
    return cells.map(lambda cell: str(cell).strip())


def _find_header(book: Any, source: str, request: Request) -> tuple[str, int]:
    if request.sheet is not None and request.sheet not in book.sheet_names:
        raise DataError(f"{source} has no sheet {request.sheet!r}. {suggest(request.sheet, book.sheet_names)}")
    wanted, best = {simplified(name) for name in request.columns}, {}
    for sheet in [request.sheet] if request.sheet else book.sheet_names:
        rows = _cells(book, sheet, _HEADER_ROWS).to_numpy()
        scores = [(len(wanted & set(map(simplified, row))), sum(map(bool, row)), -k) for k, row in enumerate(rows)]
        if scores:
            best[sheet] = max(scores)
    if not best:
        raise DataError(f"{source} is empty. It needs a header row and a row for each spell.")
    if len(complete := [sheet for sheet, score in best.items() if score[0] == len(wanted)]) > 1:
        raise DataError(f"Several sheets of {source} have these columns: {', '.join(complete)}. Name one with sheet.")
    sheet = max(best, key=best.__getitem__)
    return sheet, -best[sheet][2]
