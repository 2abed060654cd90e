"""Excel workbooks. Cells keep the types that the sheet gives them."""

import datetime
import io
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Protocol

import pandas as pd

from jaxdur.data.cells import spelled
from jaxdur.data.files.names import find_columns, simplified
from jaxdur.data.source import FOOT_ROWS, Opener, Raw, Request, Source, named_totals, needs, numbered_row
from jaxdur.errors import DataError, suggest

_HEADER_ROWS = 50
_Rows = list[Sequence[object]]


class _Book(Protocol):
    sheets: list[str]

    def rows(self, sheet: str, most: int | None) -> _Rows: ...
    def uncomputed(self, sheet: str, columns: Collection[int]) -> tuple[int, int] | None: ...


@contextmanager
def _sheet_needed(sheet: str) -> Iterator[None]:
    """A sheet is parsed only as its rows are read, by whichever XML library is installed."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"its sheet {sheet!r} is damaged ({error})") from None


class _Xlsx:
    def __init__(self, content: bytes) -> None:
        self.open = partial(needs("openpyxl", "Excel workbooks", "excel").load_workbook, read_only=True)
        self.content, self.book = content, self.open(io.BytesIO(content), data_only=True)
        self.sheets: list[str] = [sheet.title for sheet in self.book.worksheets]
        self.blank: set[tuple[int, int]] = set()

    def rows(self, sheet: str, most: int | None) -> _Rows:
        with _sheet_needed(sheet):
            return self._rows(sheet, most)

    def _rows(self, sheet: str, most: int | None) -> _Rows:
        self.book[sheet].reset_dimensions()  # Some programs write them wrong.
        rows: _Rows = []
        self.blank = set()
        for number, cells in enumerate(islice(self.book[sheet].iter_rows(), most)):
            rows.append([cell.value for cell in cells])
            stored = (k for k, cell in enumerate(cells) if cell.value is None and hasattr(cell, "row"))
            self.blank.update((number, k) for k in stored if cells[k].data_type == "n")
        return rows

    def uncomputed(self, sheet: str, columns: Collection[int]) -> tuple[int, int] | None:
        """A formula has no value until a spreadsheet program has saved it, and would read as an empty cell."""
        if not (blank := sorted(place for place in self.blank if place[1] in columns)):
            return None
        formulas = self.open(io.BytesIO(self.content))[sheet]
        formulas.reset_dimensions()
        rows = list(formulas.iter_rows(values_only=True))
        return next(((row, column) for row, column in blank if rows[row][column] is not None), None)


class _Xls:
    def __init__(self, content: bytes) -> None:
        self.xlrd = needs("xlrd", "Excel workbooks", "excel")
        self.book = self.xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
        self.sheets: list[str] = self.book.sheet_names()

    def rows(self, sheet: str, most: int | None) -> _Rows:
        rows = islice(self.book.sheet_by_name(sheet).get_rows(), most)
        return [[self._value(cell.ctype, cell.value) for cell in cells] for cells in rows]

    def _value(self, kind: int, value: object) -> object:
        if kind == self.xlrd.XL_CELL_DATE:
            return self.xlrd.xldate_as_datetime(value, self.book.datemode)
        if kind == self.xlrd.XL_CELL_ERROR:
            return self.xlrd.error_text_from_code[value]
        return bool(value) if kind == self.xlrd.XL_CELL_BOOLEAN else value

    def uncomputed(self, sheet: str, columns: Collection[int]) -> None:
        return None


def read_excel(opener: Opener, source: str, request: Request) -> Source:
    with opener() as stream:
        content = stream.read()
    try:
        book: _Book = _Xlsx(content) if content.startswith(b"PK") else _Xls(content)
    except DataError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise ValueError(f"it is not a workbook that can be opened ({error})") from None
    sheet, header_row = _find_header(book, source, request)
    place, rows = f"sheet {sheet!r} of {source}", book.rows(sheet, header_row + 1 if request.header_only else None)
    positions = find_columns(request, _texts(rows[header_row]), place)
    if request.header_only:
        return Source({}, numbered_row)
    if found := book.uncomputed(sheet, positions.values()):
        name = next(name for name, position in positions.items() if position == found[1])
        raise DataError(
            f"Column {name!r} has a formula without a value in row {found[0] + 1} of {place}. Open the workbook in a "
            "spreadsheet program, and save it."
        )
    numbers = [number for number in range(header_row + 1, len(rows)) if any(_texts(rows[number]))]
    body = [rows[number] for number in numbers]
    columns = {
        name: Raw(pd.Series([_cell(row[i]) if i < len(row) else None for row in body], dtype=object), typed=False)
        for name, i in positions.items()
    }
    totals = named_totals(len(body), body[-FOOT_ROWS:], body)
    return Source(columns, lambda row: f"row {numbers[row] + 1} of {place}", totals=totals)


def _cell(value: object) -> object:
    if isinstance(value, datetime.time):  # a time span of under a day
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    return (value.strip() or None) if isinstance(value, str) else value


def _texts(cells: Sequence[object]) -> list[str]:
    return ["" if cell is None else spelled(cell).strip() for cell in cells]


def _find_header(book: _Book, source: str, request: Request) -> tuple[str, int]:
    if request.sheet is not None and request.sheet not in book.sheets:
        raise DataError(f"{source} has no sheet {request.sheet!r}. {suggest(request.sheet, book.sheets)}")
    wanted, best = {simplified(name) for name in request.columns}, {}
    for sheet in [request.sheet] if request.sheet else book.sheets:
        rows = map(_texts, book.rows(sheet, _HEADER_ROWS))
        scores = [(len(wanted & set(map(simplified, row))), sum(map(bool, row)), -k) for k, row in enumerate(rows)]
        if scores:
            best[sheet] = max(scores)
    if not best:
        raise DataError(f"{source} is empty. It needs a header row and a row for each spell.")
    if len(complete := [sheet for sheet, score in best.items() if score[0] == len(wanted)]) > 1:
        raise DataError(f"Several sheets of {source} have these columns: {', '.join(complete)}. Name one with sheet.")
    sheet = max(best, key=best.__getitem__)
    return sheet, -best[sheet][2]
