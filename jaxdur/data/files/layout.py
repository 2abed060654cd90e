"""Working out how a text file is laid out: its encoding, its delimiter and where its header is."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxdur.data.files.names import simplified
from jaxdur.data.source import HEAD_ROWS, Request, Source
from jaxdur.errors import DataError

_DELIMITERS = (",", "\t", ";", "|", " ")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Layout(NamedTuple):
    delimiter: str
    header: list[str]
    header_lines: int  # lines up to and including the header
    sample: list[list[str]]


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark or the zero bytes of UTF-16 reveal."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record that is not blank, with the number of its last line."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for record in reader:
        if len(record) > 1 or (record and record[0].strip()):
            yield reader.line_num, record


def find_layout(text: str, request: Request, source: str) -> Layout:
    """The header is the first record that names most of the wanted columns, under whichever delimiter shows it."""
    wanted, lines = {simplified(name) for name in request.columns}, io.StringIO(text, newline="")
    best: tuple[tuple[int, bool, bool], Layout] | None = None
    for delimiter in [request.delimiter] if request.delimiter else _DELIMITERS:
        try:
            lines.seek(0)
            found = list(islice(records(lines, delimiter), HEAD_ROWS))
        except csv.Error:
            continue
        if not found:
            raise DataError(f"{source} is empty. It needs a header line and a line for each spell.")
        usual_width = Counter(len(record) for _, record in reversed(found)).most_common(1)[0][0]
        for position, (line, record) in enumerate(found):
            # Under a header of one name, spaces are part of the values, unless R's quotation marks show row names.
            if delimiter == " " != request.delimiter and len(record) == 1 and f'"{record[0]}"' not in text:
                continue
            fills_width = sum(bool(cell.strip()) for cell in record) >= max(usual_width - 1, min(usual_width, 2))
            score = (len(wanted & {simplified(cell) for cell in record}), usual_width > 1, fills_width)
            if best is None or score > best[0]:
                best = score, Layout(delimiter, record, line, [cells for _, cells in found[position + 1 :]])
    if best is None:
        raise DataError(f"{source} cannot be read as a table of text. Look for a quotation mark that is never closed.")
    return _with_unnamed_column(best[1])


def _with_unnamed_column(layout: Layout) -> Layout:
    """Rows one longer than the header end in a spare delimiter, or begin with R's row names."""
    rows = [row for row in layout.sample[:-1] or layout.sample if any(row)]
    if not rows or any(len(row) != len(layout.header) + 1 for row in rows):
        return layout
    if not any(row[-1].strip() for row in rows):
        return layout._replace(header=[*layout.header, ""])
    names = [row[0] for row in rows]
    # A decimal comma in a comma-separated file also lengthens every row, so row names must look the part.
    if len(set(names)) == len(names) and (layout.delimiter != "," or names[0] == "1"):
        return layout._replace(header=["", *layout.header])
    return layout


def warn_of_guessed_encoding(found: Source, source: str, request: Request) -> None:
    for name, (cells, *_) in found.columns.items():
        if isinstance(cells, pd.Series):
            cells = pa.array(cells if cells.dtype.kind == "O" else [], pa.string())
        if len(accented := cells.filter(pc.match_substring_regex(cells, r"[^\x00-\x7f\x{a0}€£]"))):
            request.warnings.append(
                f"{source} is not UTF-8, so it was read as Windows-1252. If {accented[0].as_py()!r} in column {name!r} "
                "looks wrong, name the file's encoding, as in encoding='cp1250'."
            )
            return
