"""A result on one screen."""

import textwrap
from typing import Any

import pandas as pd

from jaxdur.errors import plural
from jaxdur.results import figures, text
from jaxdur.results.metadata import Metadata
from jaxdur.results.panel import Panel
from jaxdur.results.printing.digest import Digest
from jaxdur.results.printing.tables import WIDTH, Table
from jaxdur.results.wording import shortened

HEIGHT = 40
_MOST_TESTS = 3
_WARNING_LINES = 10


def tables_within(
    lines: int, estimates: pd.DataFrame, diagnostics: dict[str, Any], metadata: Metadata, panels: list[Panel]
) -> list[Table]:
    """Curves get fewer points, and then the last tables go."""
    times = next((panel.round_times for panel in panels if panel.round_times), [])
    for points in (7, 5, 4, 3):
        tables = Digest(estimates, diagnostics, metadata, times, points).tables()
        if _height(tables) <= lines:
            return tables
    while len(tables) > 1 and _height(tables) > lines:
        tables.pop()
    return [tables[0]._replace(rows=tables[0].rows[: lines - 1 - len(_wrapped(tables[0].note))]), *tables[1:]]


def _height(tables: list[Table]) -> int:
    return sum(1 + len(table.rows) + len(_wrapped(table.note)) for table in tables)


def _wrapped(sentence: str) -> list[str]:
    return textwrap.wrap(text.format_cell(sentence), WIDTH)


def findings(diagnostics: dict[str, Any], metadata: Metadata) -> list[str]:
    """The main tests and facts, as sentences."""
    tests, lines = diagnostics.get("tests", pd.DataFrame()), []
    # With groups, each has tests of its own, which would be too many.
    if len(tests) and (len(diagnostics["groups"]) == 1 or tests.columns[0] == "test"):
        tests = tests[~tests["test"].str.startswith("proportional hazards:") & tests["p_value"].notna()]
        if tests["test"].str.endswith("apart from fixed effects").any():
            tests = tests[tests["test"] != "proportional hazards"]
        for row in tests.drop_duplicates("test", keep=False).head(_MOST_TESTS).to_dict("records"):
            value = "< 0.001" if row["p_value"] < 0.001 else f"= {row['p_value']:.3f}"
            lines.append(f"{shortened(row['test'], 70)}, p {value}")
    lines = [f"{'Tests' if len(lines) > 1 else 'Test'}: {'; '.join(lines)}."] if lines else []
    if "take_up_assigned" in diagnostics:
        lines.append(
            "Take-up: {take_up_assigned:.1%} of those assigned, {take_up_control:.1%} of the controls.".format_map(
                diagnostics
            )
        )
    if "hazard_ratio_low" in diagnostics and not metadata["arguments"].get("hazard_ratio"):
        ends = figures.interval(diagnostics["hazard_ratio_low"], diagnostics["hazard_ratio_high"], 3)
        lines.append(f"Hazard ratio between the arms had nobody switched: {diagnostics['hazard_ratio']:.3f} {ends}.")
    return lines + diagnostics.get("notes", [])


def one_screen(
    estimates: pd.DataFrame,
    diagnostics: dict[str, Any],
    metadata: Metadata,
    panels: list[Panel],
    warnings: bool = True,
    rest: str = "tidy() and summary() have",
) -> str:
    top = [line for sentence in text.heading(metadata, diagnostics) for line in _wrapped(sentence)][:5]
    bottom = [line for sentence in findings(diagnostics, metadata) for line in _wrapped(sentence)][:7]
    warned = [line for warning in diagnostics["warnings"] if warnings for line in _wrapped(f"Warning: {warning}")]
    if len(warned) > _WARNING_LINES:
        warned[_WARNING_LINES - 1 :] = [f"... diagnostics['warnings'] has all {len(diagnostics['warnings'])} in full."]
    plots = f" Plots: {', '.join(panel.kind for panel in panels)}." if panels else ""
    bottom += warned + _wrapped(f"{rest} {'all ' * (len(estimates) > 2)}{plural(len(estimates), 'row')}.{plots}")
    tables = tables_within(HEIGHT - len(top) - len(bottom) - 1, estimates, diagnostics, metadata, panels)
    return "\n".join(
        [*top, *(line for table in tables for line in ("", *table.lines(), *_wrapped(table.note))), "", *bottom]
    )
