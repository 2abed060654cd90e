"""Several results side by side."""

import re
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from jaxdur.errors import DataError, suggest
from jaxdur.results.result import Result
from jaxdur.results.text import format_cell

_VALUES = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")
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


def compare(
    results: Mapping[str, Result] | Sequence[Result],
    *,
    format: str = "text",
    terms: Iterable[str] | None = None,
    intervals: bool = False,
    digits: int = 3,
) -> str:
    """A table with one column per result, as "text", "markdown" or "latex" (for the booktabs package).

    Each cell is an estimate with its standard error, or with `intervals` its interval. `terms` picks the rows.
    """
    if format not in _WRITERS:
        raise DataError(f"Unknown format {format!r}. {suggest(format, _WRITERS)}")
    named = dict(results) if isinstance(results, Mapping) else {f"({k})": each for k, each in enumerate(results, 1)}
    if not named or not all(isinstance(each, Result) for each in named.values()) or not 0 <= digits <= 15:
        raise DataError("compare needs a list of results or a mapping from names to them, and digits from 0 to 15.")
    tables = [result.tidy() for result in named.values()]
    wanted = None if terms is None else [terms] if isinstance(terms, str) else list(terms)
    known = list(dict.fromkeys(term for table in tables for term in table["term"]))
    for term in set(wanted or ()) - set(known):
        raise DataError(f"No result has the term {term!r}. {suggest(term, known)}")
    own_keys = [_keys(result, table) for result, table in zip(named.values(), tables, strict=True)]
    keys = list(dict.fromkeys(key for each in own_keys for key in each))
    cells: dict[tuple[str, ...], list[str]] = {}
    for column, (table, own) in enumerate(zip(tables, own_keys, strict=True)):
        for row in (table if wanted is None else table[table["term"].isin(wanted)]).to_dict("records"):
            label = tuple(_label(row[key]) if key in own else "" for key in keys)
            cells.setdefault(label, [""] * len(tables))[column] = _cell(row, intervals, digits)
    used = [k for k in range(len(keys)) if any(label[k] for label in cells)]
    header = [format_cell(name) for name in [*(keys[k] for k in used), *named]]
    rows = [[*(label[k] for k in used), *values] for label, values in cells.items()]
    rows.append(["Rows", *[""] * (len(used) - 1), *(f"{each.diagnostics['rows_used']:,}" for each in named.values())])
    return _WRITERS[format](header, rows, len(used))


def _keys(result: Result, table: pd.DataFrame) -> list[str]:
    """A bandwidth identifies a row only on a grid of them."""
    keys = [name for name in table.columns[: table.columns.get_loc("estimate")] if name not in ("truth", "samples")]
    others = [name for name in keys if name != "bandwidth"]
    return keys if table.duplicated(others).any() else others


def _label(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) and not pd.isna(value) else format_cell(value)


def _cell(row: dict[str, float], intervals: bool, digits: int) -> str:
    estimate, error, low, high = (row.get(name, float("nan")) for name in _VALUES[:4])
    if pd.isna(estimate):
        return ""
    beside = f" [{low:.{digits}f}, {high:.{digits}f}]" if intervals else f" ({error:.{digits}f})"
    return f"{estimate:.{digits}f}" + ("" if pd.isna(low if intervals else error) else beside)


def _text(header: list[str], rows: list[list[str]], labels: int) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (
        "  ".join(
            (str.ljust if k < labels else str.rjust)(cell, width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in [header, ["-" * width for width in widths], *rows]
    )
    return "\n".join(line.rstrip() for line in lines) + "\n"


def _markdown(header: list[str], rows: list[list[str]], labels: int) -> str:
    def line(cells: list[str], text_until: int) -> str:
        escaped = (re.sub(r"([\\`*_\[\]<>|&$~!])", r"\\\1", c) if k < text_until else c for k, c in enumerate(cells))
        return f"| {' | '.join(escaped)} |\n"

    rule = "|:--" * labels + "|--:" * (len(header) - labels) + "|\n"
    return line(header, len(header)) + rule + "".join(line(row, labels) for row in rows)


def _latex(header: list[str], rows: list[list[str]], labels: int) -> str:
    def line(cells: list[str], text_until: int) -> str:
        escaped = (
            "".join(_LATEX.get(c, c) for c in cell) if k < text_until else cell.replace("-", "$-$")
            for k, cell in enumerate(cells)
        )
        return " & ".join(escaped) + r" \\"

    body = [line(row, labels) for row in rows]
    opening = [
        rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(header) - labels)}}}",
        r"\toprule",
        line(header, len(header)),
    ]
    return (
        "\n".join([*opening, r"\midrule", *body[:-1], r"\midrule", body[-1], r"\bottomrule", r"\end{tabular}"]) + "\n"
    )


_WRITERS = {"text": _text, "markdown": _markdown, "latex": _latex}
