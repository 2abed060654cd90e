"""Drawing a result's panels with Matplotlib."""

import os
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import ColorType

from jaxdur.errors import DataError, suggest
from jaxdur.files import replacing
from jaxdur.results.panel import Panel
from jaxdur.results.text import format_cell

FIGURE: dict[str, Any] = {"figsize": (7.5, 4.6), "layout": "constrained"}
_MOST_IN_LEGEND = 12
_MOST_WITH_INTERVALS = 6


def draw(
    panels: list[Panel],
    kind: str | None,
    tables: dict[str, Any],
    metadata: dict[str, Any],
    ax: Axes | None,
    path: str | os.PathLike[str] | None,
) -> Axes:
    by_kind = {panel.kind: panel for panel in panels}
    if kind is not None and kind not in by_kind:
        raise DataError(f"This result has no plot {kind!r}. {suggest(kind, by_kind)}")
    panel = panels[0] if kind is None else by_kind[kind]
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(**FIGURE)[1]
    table = tables[panel.table]
    _draw_panel(ax, panel, table[table["term"].isin(panel.terms)] if panel.terms else table, metadata)
    if path is not None:
        with replacing(path) as stream:
            ax.get_figure(root=True).savefig(stream, format=Path(path).suffix[1:] or "png", dpi=150)  # type: ignore[union-attr]
    return ax


def _plain(text: str) -> str:
    """Matplotlib reads what lies between dollar signs as mathematics."""
    return format_cell(text).replace("$", r"\$")


def _draw_panel(ax: Axes, panel: Panel, table: pd.DataFrame, metadata: dict[str, Any]) -> None:
    if panel.style == "forest" and "start" in table:
        table = table.assign(
            term=[t if pd.isna(s) else f"{t} from {s:g}" for t, s in zip(table["term"], table["start"], strict=True)]
        )
    keys = [key for key in [*metadata["arguments"].get("by", []), *panel.series] if key in table]
    series = list(table.groupby(keys, sort=False, dropna=False)) if keys else [((), table)]
    cycle = mpl.rcParams["axes.prop_cycle"].by_key()["color"]
    many = len(series) > len(cycle)
    colours = (
        mpl.colormaps["viridis"](np.linspace(0, 0.9, len(series)))
        if many
        else cycle[len(ax.lines) % len(cycle) :] + cycle
    )
    entries: list[tuple[Artist, str]] = []
    shaded = len(series) <= _MOST_WITH_INTERVALS
    for number, (values, rows) in enumerate(series):
        if panel.style == "forest":
            handle = _forest(
                ax, panel, rows, list(dict.fromkeys(table[panel.x])), colours[number], number / len(series)
            )
        else:
            handle = _curve(ax, panel, rows.sort_values(panel.x, kind="stable"), colours[number], shaded)
        if keys:
            entries.append((handle, _label(keys, values)))
    entries = entries[:: -(-len(entries) // _MOST_IN_LEGEND) or 1]
    level = f"{100 * metadata['arguments']['level']:g}%"
    if shaded and panel.style in ("line", "step"):
        if _has(table, "conf_low"):
            entries.append((Patch(color="grey", alpha=0.3, linewidth=0), f"{level} interval"))
        if _has(table, "band_low"):
            entries.append((Line2D([], [], color="grey", linestyle=":", linewidth=1), f"{level} simultaneous band"))
    for height in panel.horizontal_lines:
        (ax.axvline if panel.style == "forest" else ax.axhline)(height, color="0.4", linewidth=0.7, zorder=0)
    ax.set(xlabel=_plain(panel.x_label), ylabel=_plain(panel.y_label), title=_plain(metadata["title"]))
    ax.spines[["top", "right"]].set_visible(False)
    if entries:
        # Labels are set afterwards, because a legend drops those that begin with an underscore.
        legend = ax.legend([handle for handle, _ in entries], ["."] * len(entries), frameon=False, fontsize="small")
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label)


def _label(keys: list[str], values: tuple[object, ...]) -> str:
    parts = (v if isinstance(v, str) else f"{key} = {format_cell(v)}" for key, v in zip(keys, values, strict=True))
    return _plain(", ".join(parts))


def _has(table: pd.DataFrame, column: str) -> bool:
    return column in table and bool(table[column].notna().any())


def _curve(ax: Axes, panel: Panel, rows: pd.DataFrame, colour: ColorType, shaded: bool) -> Line2D:
    stepped = panel.style == "step"
    from_origin = panel.origin is not None and rows[panel.x].iloc[0] >= 0

    def column(name: str) -> np.ndarray:
        values = rows[name].to_numpy(float)
        return np.concatenate([[0 if name == panel.x else panel.origin], values]) if from_origin else values

    x, style = column(panel.x), "steps-post" if stepped else "default"
    dotted = panel.style == "points" or len(x) == 1
    (line,) = ax.plot(x, column(panel.y), color=colour, drawstyle=style, marker="o" if dotted else None, markersize=4)
    if shaded and _has(rows, "conf_low"):
        low, high = column("conf_low"), column("conf_high")
        if dotted:
            ax.vlines(x, low, high, color=colour, linewidth=1)
        else:
            ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0, step="post" if stepped else None)
    if shaded and _has(rows, "band_low"):
        for edge in ("band_low", "band_high"):
            ax.plot(x, column(edge), color=colour, drawstyle=style, linestyle=":", linewidth=0.9)
    return line


def _forest(ax: Axes, panel: Panel, rows: pd.DataFrame, names: list[str], colour: ColorType, offset: float) -> Line2D:
    height = -np.array([names.index(name) for name in rows[panel.x]]) - 0.6 * offset
    (line,) = ax.plot(rows[panel.y].to_numpy(), height, "o", color=colour, markersize=4)
    if _has(rows, "conf_low"):
        ax.hlines(height, rows["conf_low"], rows["conf_high"], color=colour, linewidth=1)
    ax.set_yticks(-np.arange(len(names)), [_plain(name) for name in names])
    return line
