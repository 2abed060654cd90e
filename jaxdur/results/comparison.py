"""Several results side by side."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdur.errors import DataError, suggest
from jaxdur.results import figures, inference
from jaxdur.results.result import Result
from jaxdur.results.text import format_cell
from jaxdur.results.writers import WRITERS, Layout

_P_VALUE = "(p)"
_STARS = {"***": 0.01, "**": 0.05, "*": 0.1}
_STARS_NOTE = "* p < 0.1, ** p < 0.05, *** p < 0.01"
_COUNTS: dict[str, Callable[[Result], object]] = {
    "rows": lambda result: result.diagnostics["rows_used"],
    "spells": lambda result: _total(result, "spells"),
    "exits": lambda result: _total(result, "exits"),
    "clusters": lambda result: result.diagnostics.get("clusters"),
    "replicates": lambda result: None if result.replicates is None else len(result.replicates),
}


def compare(
    results: Mapping[str, Result] | Sequence[Result],
    *,
    format: str = "text",
    terms: Iterable[str] | None = None,
    intervals: bool = False,
    digits: int = 3,
    stars: bool = False,
    ratios: bool = False,
    labels: Mapping[str, str] | None = None,
    counts: Iterable[str] = ("rows",),
    notes: Iterable[str] = (),
) -> str:
    """A table with one column per result, as "text", "markdown", "html" or "latex" (for the booktabs package).

    Parameters
    ----------
    terms
        The terms to show. By default all.
    intervals
        Show intervals instead of standard errors.
    digits
        Number of decimals. A row gets more where its error would be shown as zero.
    stars
        Mark p-values below 0.1, 0.05 and 0.01.
    ratios
        Show coefficients as hazard ratios or time ratios, with intervals.
    labels
        Names to show for terms. These terms come first, in this order.
    counts
        The last rows: any of rows, spells, exits, clusters and replicates.
    notes
        Lines of text under the table.
    """
    if format not in WRITERS:
        raise DataError(f"Unknown format {format!r}. {suggest(format, WRITERS)}")
    named = dict(results) if isinstance(results, Mapping) else {f"({k})": each for k, each in enumerate(results, 1)}
    if not named or not all(isinstance(each, Result) for each in named.values()) or not 0 <= digits <= 15:
        raise DataError("compare needs a list of results or a mapping from names to them, and digits from 0 to 15.")
    tables, labels = [_table(result, ratios) for result in named.values()], dict(labels or {})
    known, wanted = list(dict.fromkeys(term for table in tables for term in table["term"])), _listed(terms)
    for term in {*wanted, *labels} - set(known):
        raise DataError(f"No result has the term {term!r}. {suggest(term, known)}")
    for name in set(counts := _listed(counts)) - set(_COUNTS):
        raise DataError(f"Unknown count {name!r}. {suggest(name, _COUNTS)}")
    keys, found = _matched_rows([table if terms is None else table[table["term"].isin(wanted)] for table in tables])
    place, order = keys.index("term"), {term: k for k, term in enumerate(labels)}
    used = [k for k in range(len(keys)) if any(label[k] for label in found)]
    rows = []
    for label in sorted(found, key=lambda label: order.get(label[place], len(order))):
        stub = [format_cell(labels.get(label[k], label[k])) if k == place else label[k] for k in used]
        rows.append(stub + _cells(found[label], intervals or ratios, digits, stars))
    for name in counts:
        values = (_COUNTS[name](result) for result in named.values())
        rows.append([name.capitalize(), *[""] * (len(used) - 1), *("" if v is None else f"{v:,}" for v in values)])
    header = [format_cell(name) for name in [*(keys[k] for k in used), *named]]
    remarks = [*map(format_cell, _listed(notes)), *(_ratio_notes(named) if ratios else ()), *[_STARS_NOTE] * stars]
    return WRITERS[format](
        Layout(header=header, rows=rows, labels=len(used), footers=len(counts), notes=remarks, starred=stars)
    )


def _matched_rows(tables: list[pd.DataFrame]) -> tuple[list[str], dict[tuple[str, ...], list[dict[str, float]]]]:
    """The columns that identify a row, and for each value of them every table's row, which may be empty."""
    own_keys = [_keys(table) for table in tables]
    keys = list(dict.fromkeys(key for each in own_keys for key in each))
    found: dict[tuple[str, ...], list[dict[str, float]]] = {}
    for column, (table, own) in enumerate(zip(tables, own_keys, strict=True)):
        for row in table.to_dict("records"):
            label = tuple(_label(row[key]) if key in own else "" for key in keys)
            found.setdefault(label, [{}] * len(tables))[column] = row
    return keys, found


def _ratio_notes(named: Mapping[str, Result]) -> list[str]:
    """A hazard ratio above one and a time ratio below one mean the same, so a reader must be told which is which."""
    kinds: dict[str, list[str]] = {}
    for name, result in named.items():
        if kind := inference.ratio_name(result.metadata):
            kinds.setdefault(f"{kind.replace('_', ' ').capitalize()}s", []).append(format_cell(name))
    return [f"{kind}: {'; '.join(names)}." for kind, names in kinds.items()]


def _listed(names: Iterable[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(() if names is None else names)


def _total(result: Result, name: str) -> int | None:
    groups = result.diagnostics.get("groups", {})
    return int(groups[name].sum()) if name in groups else None


def _table(result: Result, ratios: bool) -> pd.DataFrame:
    table = result.tidy()
    table[_P_VALUE] = inference.tests(table, result.metadata)["p_value"]
    if ratios:
        values = inference.ratios(table, result.metadata)
        chosen = values.iloc[:, 0].notna()
        table.loc[chosen, ["estimate", "conf_low", "conf_high"]] = values[chosen].to_numpy()
        table.loc[chosen, "std_error"] *= table["estimate"]
    return table


def _keys(table: pd.DataFrame) -> list[str]:
    """A bandwidth identifies a row only on a grid of them."""
    keys = [name for name in table.columns[: table.columns.get_loc("estimate")] if name not in ("truth", "samples")]
    others = [name for name in keys if name != "bandwidth"]
    return keys if table.duplicated(others).any() else others


def _label(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) and not pd.isna(value) else format_cell(value)


def _cells(rows: list[dict[str, float]], intervals: bool, digits: int, stars: bool) -> list[str]:
    errors = [row.get("std_error", np.nan) for row in rows]
    if hidden := [error for error in errors if error > 1e-15 and round(error, digits) == 0]:
        digits = figures.decimals([min(hidden)])
    cells = []
    for row, error in zip(rows, errors, strict=True):
        estimate, low, high, p = (row.get(name, np.nan) for name in ("estimate", "conf_low", "conf_high", _P_VALUE))
        mark = next((mark for mark, level in _STARS.items() if stars and p < level), "")
        beside = f" [{low:.{digits}f}, {high:.{digits}f}]" if intervals else f" ({error:.{digits}f})"
        shown = f"{estimate:.{digits}f}{mark}" + ("" if pd.isna(low if intervals else error) else beside)
        cells.append("" if pd.isna(estimate) else shown)
    return cells
