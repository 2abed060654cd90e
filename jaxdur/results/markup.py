"""Results as HTML, for notebooks and reports. Everything that comes from the user is escaped."""

from html import escape
from typing import Any

import pandas as pd

from jaxdur.results import text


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


def estimates_html(estimates: pd.DataFrame, metadata: dict[str, Any], rows: int) -> str:
    shown = text.thinned(estimates, [*metadata["arguments"].get("by", []), "term"], rows)
    return table_html(shown) + note(f"{len(shown):,} of {len(estimates):,} rows.") * (len(shown) < len(estimates))


def warnings_html(warnings: list[str]) -> str:
    return "".join(
        f'<p class="warning tex2jax_ignore mathjax_ignore"><b>Warning:</b> {escape(w)}</p>' for w in warnings
    )


def notebook_html(estimates: pd.DataFrame, diagnostics: dict[str, Any], metadata: dict[str, Any]) -> str:
    title, *details = text.heading(metadata, diagnostics)
    tests = [table_html(diagnostics["tests"], 20)] if len(diagnostics.get("tests", ())) else []
    parts = [
        f"<b>{escape(title)}</b>",
        *map(note, [*details, *diagnostics.get("notes", [])]),
        warnings_html(diagnostics["warnings"]),
    ]
    return f"<div>{''.join([*parts, estimates_html(estimates, metadata, 24), *tests])}</div>"
