"""Plots with a row for each term: coefficients, and the balance of covariates."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxdur.results.panel import Panel
from jaxdur.results.plotting.scene import Series, has, plain
from jaxdur.results.wording import shortened

_BALANCED = 0.1
_MOST_TERMS = 150


def named(panel: Panel, rows: pd.DataFrame) -> pd.DataFrame:
    """Effects that change over time are told apart by their starts."""
    if panel.style != "forest" or "start" not in rows:
        return rows
    return rows.assign(
        term=[t if pd.isna(s) else f"{t} from {s:g}" for t, s in zip(rows["term"], rows["start"], strict=True)]
    )


def legible(panel: Panel, rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """As many terms as fit, and words for the title if that is not all. A formula's categories are the first to go."""
    if panel.style not in ("forest", "balance") or (count := rows[panel.x].nunique()) <= _MOST_TERMS:
        return rows, ""
    if panel.style == "balance":
        terms = rows.sort_values("before", key=abs, ascending=False)[panel.x].drop_duplicates()
    else:
        terms = (
            rows[panel.x].drop_duplicates().sort_values(key=lambda t: t.str.contains("[T.", regex=False), kind="stable")
        )
    return rows[rows[panel.x].isin(terms[:_MOST_TERMS])], f" ({_MOST_TERMS} of {count:,} terms)"


def draw_dots(ax: Axes, panel: Panel, everyone: list[Series]) -> list[tuple[Artist, str]]:
    """Returns the legend's entries."""
    rows = pd.concat([series.rows for series in everyone]).sort_index()
    if panel.style == "balance":
        rows = rows.sort_values("before", key=abs, ascending=False)
    places, entries = {name: -k for k, name in enumerate(dict.fromkeys(rows[panel.x]))}, list[tuple[Artist, str]]()
    for number, series in enumerate(everyone):
        rows, look = series.rows, series.point
        height = rows[panel.x].map(places).to_numpy(float) - 0.7 * (number - (len(everyone) - 1) / 2) / len(everyone)
        if panel.style == "balance":
            ax.plot(rows["before"], height, markerfacecolor="none", markeredgewidth=0.7, **look)
        entries.append((ax.plot(rows[panel.y], height, **look)[0], series.label))
        for place, estimate in zip(height, rows[panel.y], strict=True):
            if np.isinf(estimate):  # An arrow at the edge points to it.
                edge, arrow = (1, ">") if estimate > 0 else (0, "<")
                ax.plot(edge, place, arrow, color=series.colour, clip_on=False, transform=ax.get_yaxis_transform())
        if has(rows, "conf_low"):
            ax.hlines(height, rows["conf_low"], rows["conf_high"], color=series.colour, linewidth=1.2)
    ax.set_yticks(-np.arange(len(places)), [plain(shortened(str(name), 44)) for name in places])
    ax.set_ylim(0.3 - len(places), 0.7)
    if panel.style == "balance":
        ax.axvspan(-_BALANCED, _BALANCED, color="0.93", zorder=0)
        ax.grid(axis="y", color="0.9", linewidth=0.5)
        for label, face in (("Before weighting", "none"), ("After weighting", "grey")):
            entries.append((Line2D([], [], color="grey", marker="o", markerfacecolor=face, linestyle="none"), label))
    return entries
