"""CSV and its relatives, as people really save them."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterator
from functools import reduce
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from jaxdur.data.cells import MISSING, are_long, cast_cells, decimal_mark_in
from jaxdur.data.files.layout import Layout, find_layout, marked_encoding, records, warn_of_guessed_encoding
from jaxdur.data.files.names import find_columns
from jaxdur.data.source import FOOT_ROWS, HEAD_ROWS, Opener, Raw, Request, Source, for_arrow, named_totals, numbered_row
from jaxdur.errors import DataError, plural

_HEAD_BYTES = 2**20
_TAIL_BYTES = 2**16
_GUESSED_ENCODING = "cp1252"
_MISSING = frozenset(MISSING)
# Python's reader does not say which cells had quotation marks, so those that need them are marked beforehand.
_QUOTED = "\ue000"
_QUOTED_MISSING = re.compile(f'(?<!")"({"|".join(map(re.escape, filter(None, MISSING)))})"(?!")')


def read_delimited(open_bytes: Opener, source: str, request: Request) -> Source:
    with open_bytes() as stream:
        head = stream.read(_HEAD_BYTES)
    stated = marked_encoding(head) or request.encoding
    if stated is None and b"\0" in head:
        raise DataError(
            f"{source} holds zero bytes, so it is neither text nor in another format that jaxdur reads. Save it as CSV."
        )
    for encoding in [stated] if stated else ["utf-8", _GUESSED_ENCODING]:
        try:
            found = _TextFile(open_bytes, source, encoding, head, request).read()
        except UnicodeError:
            continue
        if encoding == _GUESSED_ENCODING and not stated:
            warn_of_guessed_encoding(found, source, request)
        return found
    raise DataError(f"{source} is not valid {stated or 'UTF-8'} text. Name its encoding, as in encoding='cp1250'.")


class _TextFile:
    def __init__(self, open_bytes: Opener, source: str, encoding: str, head: bytes, request: Request) -> None:
        self.open_bytes, self.source, self.encoding, self.request = open_bytes, source, encoding, request
        self.layout: Layout = find_layout(codecs.getincrementaldecoder(encoding)().decode(head), request, source)
        self.quoted = b'"' in head
        self.foot: deque[list[str]] = deque()

    def read(self) -> Source:
        positions = find_columns(self.request, self.layout.header, self.source)
        if self.request.header_only:
            return Source({}, numbered_row)
        spelt = {position for name, position in positions.items() if name not in self.request.plain}
        table = self._cells(sorted(set(positions.values())), spelt)
        kept = self._filled_rows(table)
        if kept is not None:
            table = table.take(kept)

        def locate(row: int) -> str:
            line, _ = next(islice(self._records(), row if kept is None else int(kept[row]), None))
            return f"row {row + 1} (line {line} of the file)"

        cells = {name: table[str(i)] for name, i in positions.items()}
        columns = {name: Raw(each if each.type == pa.string() else each.to_pandas()) for name, each in cells.items()}
        foot = [record for record in self.foot if any(cell.strip(" \t\x1a") for cell in record)][-FOOT_ROWS:]
        totals = named_totals(len(table), foot[-len(table) :], self.layout.sample) if len(table) else {}
        return Source(columns, locate, self._usual_decimal_mark(), totals)

    def _usual_decimal_mark(self) -> str:
        if self.layout.delimiter == ",":
            return "."
        seen = decimal_mark_in([cell for row in self.layout.sample for cell in row])
        return seen or ("," if self.layout.delimiter == ";" else ".")

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        with io.TextIOWrapper(self.open_bytes(), self.encoding, newline="") as lines:
            try:
                yield from (
                    item
                    for item in records(map(_mark_quoted, lines), self.layout.delimiter)
                    if item[0] > self.layout.header_lines
                )
            except csv.Error:
                raise DataError(f"{self.source} has a quotation mark that is never closed. Remove it.") from None

    def _cells(self, positions: list[int], spelt: Collection[int]) -> pa.Table:
        """The columns at `positions`, named by position. They are text if `spelt`, or unless floats hold them."""
        spaced_quotes = self.quoted and self._has_spaced_quotes()
        if self.layout.delimiter != " " and len(self.layout.header) > 1 and not spaced_quotes:
            numeric = [i for i in positions if i not in spelt and self._begins_with_numbers(i)]
            for numbers in [numeric, []] if numeric else [[]]:
                try:
                    table = self._cells_by_arrow(positions, numbers)
                    if not any(are_long(table[str(i)]) for i in numbers):
                        return table
                except pa.ArrowInvalid:
                    pass  # In the end, the slow reader either copes or names the line.
        return self._cells_by_record(positions)

    def _begins_with_numbers(self, position: int) -> bool:
        cells = [
            row[position] for row in self.layout.sample[:-1] if position < len(row) and row[position] not in _MISSING
        ]
        return self._usual_decimal_mark() == "." and cast_cells(pa.array(cells, pa.string()), pa.float64()) is not None

    def _has_spaced_quotes(self) -> bool:
        with io.TextIOWrapper(self.open_bytes(), self.encoding) as text:
            return f'{self.layout.delimiter} "' in text.read(2**16)

    def _cells_by_arrow(self, positions: list[int], numbers: list[int]) -> pa.Table:
        names = [str(i) for i in range(len(self.layout.header))]
        wanted = [names[i] for i in positions]
        with for_arrow(self.open_bytes) as stream:
            table = arrow_csv.read_csv(
                stream,
                arrow_csv.ReadOptions(
                    skip_rows=self.layout.header_lines,
                    column_names=names,
                    encoding="utf8" if self.encoding.startswith("utf-8") else self.encoding,
                ),
                arrow_csv.ParseOptions(delimiter=self.layout.delimiter, newlines_in_values=self.quoted or not numbers),
                arrow_csv.ConvertOptions(
                    include_columns=wanted,
                    column_types={names[i]: pa.float64() if i in numbers else pa.string() for i in positions},
                    null_values=MISSING,
                    strings_can_be_null=True,
                    quoted_strings_can_be_null=False,
                ),
            )
        self._check_quotes(len(table))
        return table

    def _check_quotes(self, rows: int) -> None:
        """Arrow lets stray quotation marks swallow rows without an error. Then there are more lines than rows."""
        marks, breaks, tail = 0, 0, b""
        with self.open_bytes() as stream:
            for block in iter(lambda: stream.read(_HEAD_BYTES), b""):
                codes = np.frombuffer(block, np.uint8)
                marks += int(np.count_nonzero(codes == ord('"')))
                breaks += int(np.count_nonzero(codes == ord("\n")) or np.count_nonzero(codes == ord("\r")))
                tail = tail[-_TAIL_BYTES:] + block[-_TAIL_BYTES:] if len(block) < _TAIL_BYTES else block[-_TAIL_BYTES:]
        lines = breaks + (not tail.rstrip(b"\0").endswith((b"\n", b"\r")))
        wide = self.encoding.startswith(("utf-16", "utf-32"))
        if wide or marks % 2 or (marks and lines != rows + self.layout.header_lines):
            self._cells_by_record([])
            return
        last_lines = tail.decode(self.encoding, "replace").splitlines()[1:][-HEAD_ROWS:]
        self.foot = deque(record for _, record in records(last_lines, self.layout.delimiter))

    def _cells_by_record(self, positions: list[int]) -> pa.Table:
        width = len(self.layout.header)
        columns: list[list[str | None]] = [[] for _ in positions]
        self.foot = deque(maxlen=HEAD_ROWS)
        for line, record in self._records():
            if record[-1].endswith(("\n", "\r")) and record[-1].count(self.layout.delimiter) >= max(width - 1, 1):
                began = line - len(record[-1].splitlines()) + 1
                raise DataError(
                    f"Line {began} of {self.source} opens a quotation mark that is never closed. Remove it."
                )
            lines = self.layout.delimiter.join(record).splitlines()
            if len(lines) > 1 and all(each.count(self.layout.delimiter) >= max(width - 1, 1) for each in lines if each):
                raise DataError(
                    f"Line {line - len(lines) + 1} of {self.source} opens a quotation mark that only line {line} "
                    "closes, so the rows between would be read as one cell. Remove both marks."
                )
            if any(cell.strip() for cell in record[width:]) or (len(record) < width and self._lacks_cells(record)):
                raise DataError(
                    f"Line {line} of {self.source} has {plural(len(record), 'field')} where the header has {width}: "
                    f"{self.layout.delimiter.join(record)[:80]!r}. Mend or remove that line; a value that contains "
                    "the delimiter needs quotation marks."
                )
            for column, position in zip(columns, positions, strict=True):
                cell = record[position] if position < len(record) else ""
                column.append(None if cell in _MISSING else cell.replace(_QUOTED, ""))
            self.foot.append(record)
        return pa.table({str(i): pa.array(column, pa.string()) for i, column in zip(positions, columns, strict=True)})

    def _lacks_cells(self, record: list[str]) -> bool:
        named_later = any(name.strip() for name in self.layout.header[len(record) :])
        return named_later and any(cell.strip(" \t\x1a") for cell in record)

    def _filled_rows(self, table: pa.Table) -> np.ndarray | None:
        """Rows with anything in any column, or None if that is all of them. Spreadsheets save empty rows as ',,,'."""
        if not _blank(table.column(0)).any() or not reduce(np.logical_and, map(_blank, table.columns)).any():
            return None
        return np.flatnonzero([any(cell.strip(" \t\x1a") for cell in record) for _, record in self._records()])


def _blank(cells: pa.ChunkedArray) -> np.ndarray:
    if cells.type != pa.string():
        return cells.is_null().to_numpy()
    return pc.fill_null(pc.equal(pc.utf8_trim(cells, " \t"), ""), True).to_numpy()


def _mark_quoted(line: str) -> str:
    return _QUOTED_MISSING.sub(f'"{_QUOTED}\\1"', line) if '"' in line else line
