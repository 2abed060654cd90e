"""Results as HTML, for notebooks and reports. Everything that comes from the user is escaped."""

from collections.abc import Sequence
from html import escape
from typing import Any

import pandas as pd

from jaxdur.results import text
from jaxdur.results.metadata import Metadata
from jaxdur.results.panel import Panel
from jaxdur.results.printing import screen


def table_html(table: pd.DataFrame, rows: int | None = None) -> str:
    shown = table if rows is None else table.head(rows)
    # The class keeps a notebook's MathJax from reading dollar signs in labels as mathematics.
    html = (
        shown.astype(object)
        .map(text.format_cell)
        .to_html(index=False, border=0, escape=True, classes="tex2jax_ignore mathjax_ignore")
    )
    return html + note(f"The first {len(shown):,} of {len(table):,} rows.") * (len(shown) < len(table))


def note(message: str) -> str:
    return f'<p class="note tex2jax_ignore mathjax_ignore">{escape(message)}</p>'


def estimates_html(estimates: pd.DataFrame, metadata: Metadata, rows: int) -> str:
    shown = text.thinned(estimates, [*metadata["arguments"].get("by", []), "term"], rows)
    return table_html(shown) + note(f"{len(shown):,} of {len(estimates):,} rows.") * (len(shown) < len(estimates))


def warnings_html(warnings: list[str]) -> str:
    return "".join(
        f'<p class="warning tex2jax_ignore mathjax_ignore"><b>Warning:</b> {escape(w)}</p>' for w in warnings
    )


def digest_html(estimates: pd.DataFrame, diagnostics: dict[str, Any], metadata: Metadata, panels: list[Panel]) -> str:
    title, *details = text.heading(metadata, diagnostics)
    parts = [f'<b class="tex2jax_ignore mathjax_ignore">{escape(title)}</b>', *map(note, details)]
    for table in screen.tables_within(screen.HEIGHT, estimates, diagnostics, metadata, panels):
        parts += [cells_html(table.rows, table.headers, table.labels), note(table.note) * bool(table.note)]
    parts += [*map(note, screen.findings(diagnostics, metadata)), warnings_html(diagnostics["warnings"])]
    return f"<div>{''.join(parts)}</div>"


def cells_html(rows: list[list[str]], headers: int, labels: int, footers: int = 0, notes: Sequence[str] = ()) -> str:
    """The first `labels` columns are text. Trailing spaces keep their width, which is that of a digit."""

    def row_html(row: list[str], tag: str) -> str:
        styles = [
            "text-align: left; white-space: pre" if k < labels else "text-align: right; white-space: pre"
            for k in range(len(row))
        ]
        cells = (cell.rstrip() + "\u2007" * (len(cell) - len(cell.rstrip())) for cell in row)
        return (
            "<tr>"
            + "".join(f'<{tag} style="{s}">{escape(c)}</{tag}>' for s, c in zip(styles, cells, strict=True))
            + "</tr>\n"
        )

    end = len(rows) - footers
    head = "".join(row_html(row, "th") for row in rows[:headers])
    body, foot = ("".join(row_html(row, "td") for row in part) for part in (rows[headers:end], rows[end:]))
    for note in notes:
        foot += f'<tr><td colspan="{len(rows[0])}" style="text-align: left">{escape(note)}</td></tr>\n'
    return (
        f'<table class="tex2jax_ignore mathjax_ignore">\n<thead>\n{head}</thead>\n<tbody>\n{body}</tbody>\n'
        + f"<tfoot>\n{foot}</tfoot>\n" * bool(foot)
        + "</table>\n"
    )
