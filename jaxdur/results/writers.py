"""A table of cells as text, Markdown, HTML or LaTeX. Labels and notes stay text in each."""

import re
from typing import NamedTuple

from jaxdur.results.markup import cells_html

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# The stars after an estimate, or their place. It is kept free, so that decimals line up.
_MARK = re.compile(r"(?<=\d)\**(?= [(\[])")


class Layout(NamedTuple):
    """The first `labels` columns are text, and the last `footers` rows are counts."""

    header: list[str]
    rows: list[list[str]]
    labels: int
    footers: int
    notes: list[str]
    starred: bool


def _text(table: Layout) -> str:
    def padded(row: list[str]) -> list[str]:
        return row[: table.labels] + [_MARK.sub(lambda found: found[0].ljust(3), cell) for cell in row[table.labels :]]

    table = table._replace(rows=list(map(padded, table.rows))) if table.starred else table
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    lines = (
        "  ".join((str.ljust if k < table.labels else str.rjust)(cell, widths[k]) for k, cell in enumerate(row))
        for row in [table.header, ["-" * width for width in widths], *table.rows]
    )
    return "\n".join([*(line.rstrip() for line in lines), *table.notes]) + "\n"


def _markdown(table: Layout) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~!])", r"\\\1", text)

    def line(cells: list[str], text_until: int) -> str:
        return (
            f"| {' | '.join(escaped(c) if k < text_until else c.replace('*', star) for k, c in enumerate(cells))} |\n"
        )

    star, rule = r"\*", "|:--" * table.labels + "|--:" * (len(table.header) - table.labels) + "|\n"
    notes = "".join("\n" + re.sub(r"^(\d*)([#+=.)-])", r"\1\\\2", escaped(note.strip())) + "\n" for note in table.notes)
    return line(table.header, len(table.header)) + rule + "".join(line(row, table.labels) for row in table.rows) + notes


def _html(table: Layout) -> str:
    return cells_html([table.header, *table.rows], 1, table.labels, table.footers, table.notes)


def _latex(table: Layout) -> str:
    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    def stars(found: re.Match[str]) -> str:
        return rf"$^{{{found[0]}\phantom{{{'*' * (3 - len(found[0]))}}}}}$".replace(r"\phantom{}", "")

    def line(cells: list[str], text_until: int) -> str:
        figures = (cell.replace("-", "$-$").replace("inf", r"{$\infty$}") for cell in cells)
        figures = (_MARK.sub(stars, cell) if table.starred else cell for cell in figures)
        return " & ".join([*map(escaped, cells[:text_until]), *list(figures)[text_until:]]) + r" \\"

    columns, body = len(table.header), [line(row, table.labels) for row in table.rows]
    if table.footers:
        body.insert(-table.footers, r"\midrule")
    # A long note is wrapped, so that it does not stretch the columns.
    notes = [
        rf"\multicolumn{{{columns}}}{{{'l' if len(note) < 60 else 'p{10cm}'}}}{{\footnotesize {escaped(note)}}} \\"
        for note in table.notes
    ]
    opening = [rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * (columns - table.labels)}}}", r"\toprule"]
    lines = [*opening, line(table.header, columns), r"\midrule", *body, r"\bottomrule", *notes, r"\end{tabular}"]
    return "\n".join(lines) + "\n"


WRITERS = {"text": _text, "markdown": _markdown, "html": _html, "latex": _latex}
