"""Results as text to read, and as CSV and JSON for other programs."""

import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxdur.results.metadata import Metadata

_SHOWN_TABLES = ("groups", "tests")
_MOST_GROUPS = 40
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def heading(metadata: Metadata, diagnostics: dict[str, Any]) -> list[str]:
    arguments = metadata["arguments"]
    level, bootstrap = f"{100 * arguments['level']:g}%", arguments["bootstrap"]
    if metadata["estimator"] == "monte_carlo":
        return [
            f"{metadata['title']}: {arguments['samples']:,} samples of {arguments['n']:,} spells",
            arguments["design"],
        ]
    lines = [f"{metadata['title']}: {diagnostics['rows_used']:,} rows"]
    if "exits" in diagnostics.get("groups", ()) and metadata["estimator"] not in ("bootstrap", "influence"):
        lines[0] += f", {diagnostics['groups']['exits'].sum():,} exits"
    if moved := diagnostics.get("durations_moved"):
        step = diagnostics["time_step"]
        lines.append(
            f"Storage had rounded {moved:,} durations, which were put back "
            + (f"on steps of {step:.6g}" if step else "in their ties")
        )
    lines[0] += f", tied to people by {arguments['id']}" if arguments.get("id") else ""
    if bootstrap is None and metadata["estimator"] == "bandwidth_search" and not arguments.get("bands"):
        return lines
    if bootstrap is None:
        clusters = f", clustered by {arguments['cluster']}" if arguments.get("cluster") else ""
        return [*lines, f"{level} intervals from analytic standard errors{clusters}"]
    design = "".join(f", {key} {bootstrap[key]}" for key in ("cluster", "strata") if bootstrap[key] is not None)
    return [
        *lines,
        f"{level} {bootstrap['interval']} intervals from {bootstrap['replicates']:,} bootstrap replicates "
        f"({bootstrap['scheme']}{design}, seed {bootstrap['seed']}), "
        f"of which {diagnostics['failed_replicates']:,} failed",
    ]


def summary(estimates: pd.DataFrame, diagnostics: dict[str, Any], metadata: Metadata, rows: int | None) -> str:
    shown = thinned(estimates, [*metadata["arguments"].get("by", []), "term"], rows)
    blocks = ["\n".join(heading(metadata, diagnostics))]
    blocks += [_fitted(diagnostics[name]) for name in _SHOWN_TABLES if np.size(diagnostics.get(name, ()))]
    blocks += diagnostics.get("notes", [])
    blocks.append(as_text(shown))
    if len(shown) < len(estimates):
        blocks[-1] += f"\n({len(shown)} of {len(estimates):,} rows; tidy() has them all)"
    if rows is not None and diagnostics["warnings"]:
        blocks.append("\n".join(f"Warning: {warning}" for warning in diagnostics["warnings"]))
    return "\n\n".join(blocks)


def _fitted(table: pd.DataFrame) -> str:
    """A table that is wider than it is long reads better on its side."""
    text = as_text(table.head(_MOST_GROUPS))
    if len(table) <= 6 and len(text.splitlines()[0]) > 100:
        return table.astype(object).map(format_cell).rename(columns=format_cell).T.to_string(header=False)
    return text + (f"\n(and {len(table) - _MOST_GROUPS:,} more)" if len(table) > _MOST_GROUPS else "")


def thinned(estimates: pd.DataFrame, keys: list[str], rows: int | None) -> pd.DataFrame:
    if rows is None or len(estimates) <= rows:
        return estimates
    curves = list(estimates.groupby(keys, sort=False, dropna=False).indices.values())
    each = max(3, rows // max(1, sum(len(curve) > 1 for curve in curves)))
    picked = np.concatenate([curve[np.linspace(0, len(curve) - 1, each).round().astype(int)] for curve in curves])
    return estimates.iloc[np.unique(picked)[: 4 * rows]]


def format_cell(value: object) -> str:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:,.0f}" if math.isfinite(value) and 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return "" if value is None or value is pd.NA else _CONTROL.sub(" ", str(value))


def as_text(table: pd.DataFrame) -> str:
    lines = table.astype(object).map(format_cell).rename(columns=format_cell).to_string(index=False).splitlines()
    return "\n".join(line.rstrip() for line in lines)


def as_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.rename(columns=_inert)
    for name in table.columns[[kind.kind == "O" for kind in table.dtypes]]:
        table[name] = table[name].map(_inert)
    return table.to_csv(index=False, lineterminator="\n")


def _inert(value: object) -> object:
    return (
        f"'{value}"
        if isinstance(value, str) and _FORMULA_START.match(value) and not _NUMBER.fullmatch(value)
        else value
    )


def as_json(table: pd.DataFrame) -> str:
    """One object per row. JSON has no missing or infinite numbers, so they become null and "Infinity"."""

    def plain(value: object) -> object:
        if isinstance(value, float) and math.isinf(value):
            return "Infinity" if value > 0 else "-Infinity"
        return None if pd.isna(value) else value

    rows = ({key: plain(value) for key, value in row.items()} for row in table.to_dict("records"))
    return "[\n" + ",\n".join(json.dumps(row, default=str) for row in rows) + "\n]\n"
