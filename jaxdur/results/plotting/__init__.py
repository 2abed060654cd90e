"""Drawing a result's panels with Matplotlib."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxdur.errors import DataError, suggest
from jaxdur.files import replacing
from jaxdur.results.panel import Panel
from jaxdur.results.plotting import curves, dots
from jaxdur.results.plotting.scene import Scene, Series, has, plain

_MOST_IN_LEGEND = 12
_MOST_WITH_INTERVALS = 4
_MOST_MULTIPLES = 12
_FROM_ZERO = ("survival", "hazard", "hazards")
# What stands beside the first plot in each paper's main figure.
_BESIDE = {"policy_discontinuity": "hazard_ratio", "dynamic_iv": "before", "two_stage_rank": "coefficients"}

Entries = list[tuple[Artist, str]]


class _View(NamedTuple):
    panel: Panel
    rows: pd.DataFrame
    title: str = ""


def draw(scene: Scene, kind: str | None, ax: Axes | None, path: str | os.PathLike[str] | None) -> Axes:
    """A new figure is pyplot's, and so can be shown, unless it is saved."""
    if (panel := scene.panels[0] if kind is None else scene.panel(kind)) is None:
        raise DataError(f"This result has no plot {kind!r}. {suggest(str(kind), (each.kind for each in scene.panels))}")
    if ax is None:
        ax = _new_figure(scene, _views(scene, panel, main=kind is None), managed=path is None)
    else:
        entries = _draw_view(ax, scene, _View(panel, scene.rows(panel), scene.metadata["title"]))
        _legend(ax, entries)
    if path is not None:
        with replacing(path) as stream:
            _figure_of(ax).savefig(stream, format=Path(path).suffix[1:] or "png", dpi=150)
    return ax


def _figure_of(ax: Axes) -> Figure:
    return ax.figure.figure


def _views(scene: Scene, panel: Panel, main: bool) -> list[_View]:
    name, rows = scene.metadata["estimator"], scene.rows(panel)
    if name == "dynamic_ipw" and "start" in panel.series and panel.style != "balance":
        starts, views = rows["start"].unique(), []
        if panel.horizontal_lines and len(starts) > 1:
            average = replace(panel, x="horizon", terms=[f"average_{panel.terms[0]}"], series=[])
            views, panel = [_View(average, scene.rows(average), "Average over the starts")], replace(panel, x="horizon")
        chosen = np.unique(np.linspace(0, len(starts) - 1, _MOST_MULTIPLES - len(views)).round().astype(int))
        return views + [
            _View(panel, rows[rows["start"] == start], f"Start in period {start:g}") for start in starts[chosen]
        ]
    if main and name == "dynamic_iv" and not scene.groups and not panel.series and (naive := scene.panel("naive")):
        panel, rows = naive, scene.rows(naive)
        rows = rows.assign(**{key: rows[key].where(rows["term"] == "effect") for key in rows.loc[:, "conf_low":]})
    beside = scene.panel(_BESIDE.get(name, "")) if main else None
    return [_View(panel, rows), *([_View(beside, scene.rows(beside))] if beside and beside != panel else [])]


def _new_figure(scene: Scene, views: list[_View], managed: bool) -> Axes:
    (panel, rows, title), alike = views[0], bool(views[0].title)
    columns = min(len(views), {4: 2, 5: 3, 6: 3, 9: 3}.get(len(views), 4))
    lines, count = -(-len(views) // columns), len(scene.series(panel, rows))
    size = [7.5, 4.6] if len(views) == 1 else [max(3.0 * columns + 0.5, 9.0), 3.8 if lines == 1 else 2.3 * lines + 0.9]
    size[1] += 0.19 * curves.risk_rows(scene, panel, count)
    if panel.style in ("forest", "balance"):
        size[1] = 1.7 + rows[panel.x].nunique() * max(0.24, 0.09 * min(count, 8) * (panel.style == "forest"))
        size[1] = min(max(size[1], 2.8), 40)
    if managed:
        import matplotlib.pyplot as plt

    figure = (plt.figure if managed else Figure)(figsize=(size[0], size[1]), layout="constrained")
    axes, entries = list[Axes](), dict[str, Artist]()
    for number, view in enumerate(views):
        shared = axes[0] if axes and alike else None
        axes.append(figure.add_subplot(lines, columns, number + 1, sharey=shared))
        own = _draw_view(
            axes[-1],
            scene,
            view
            if len(views) > 1
            else view._replace(title=" ".join([scene.metadata["title"], f"({title.lower()})" * alike]).strip()),
        )
        entries = {label: handle for handle, label in own} | entries if number == 0 or not entries else entries
    if alike and len(views) > 1:
        figure.supxlabel(axes[0].get_xlabel(), fontsize="medium")
        figure.supylabel(axes[0].get_ylabel(), fontsize="medium")
        for ax in axes:
            ax.xaxis.label.set_visible(False)
            ax.yaxis.label.set_visible(False)
            ax.title.set_fontsize("medium")
    if len(views) > 1:
        figure.suptitle(plain(scene.metadata["title"]))
    listed = [(handle, label) for label, handle in entries.items()]
    crowded = len(listed) > 4 or max(map(len, entries), default=0) > 28 or panel.style in ("forest", "balance")
    if listed and (crowded or len(views) > 2):
        figure.set_figwidth(size[0] + 0.6 + 0.065 * min(max(map(len, entries)), 30))
    _legend(axes[0], listed, figure if crowded or len(views) > 2 else None)
    return axes[0]


def _draw_view(ax: Axes, scene: Scene, view: _View) -> Entries:
    panel, (rows, shown) = view.panel, dots.legible(view.panel, dots.named(view.panel, view.rows))
    drawn = sum(line.get_gid() == "series" for line in ax.lines)
    everyone, upright = scene.series(panel, rows, drawn), panel.style not in ("forest", "balance")
    entries: Entries = []
    if len(rows):
        entries = _curves(ax, scene, panel, rows, everyone) if upright else dots.draw_dots(ax, panel, everyone)
    for line, _ in entries:
        line.set_gid("series")
    for height in panel.horizontal_lines:
        (ax.axhline if upright else ax.axvline)(height, color="0.4", linewidth=0.7, zorder=0)
    y_label = scene.y_label(panel)
    if scene.complement and y_label.startswith("Survival"):
        y_label = y_label.replace("Survival", "Share that has left")
    ax.set(xlabel=plain(scene.x_label(panel)), ylabel=plain(y_label, 44), title=plain(view.title + shown))
    ax.spines[["top", "right"]].set_visible(False)
    if upright and len(rows) and (rows[panel.x] % 1 == 0).all() and rows[panel.x].nunique() > 1:
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if panel.kind in _FROM_ZERO and len(rows) and rows[panel.y].min() >= 0 and not panel.horizontal_lines:
        ax.update_datalim([(rows[panel.x].iloc[0], 0)], updatex=False)
        ax.autoscale_view()
    if panel.kind == "quantiles" and not ax.xaxis_inverted():
        ax.invert_xaxis()
    if curves.risk_rows(scene, panel, len(everyone)):
        curves.draw_risk_table(ax, scene, panel, everyone)
    return [(handle, label) for handle, label in entries if label]


def _curves(ax: Axes, scene: Scene, panel: Panel, rows: pd.DataFrame, everyone: list[Series]) -> Entries:
    shaded, level = len(everyone) <= _MOST_WITH_INTERVALS, f"{100 * scene.arguments['level']:g}%"
    before = len(ax.collections)
    entries: Entries = [(curves.draw_curve(ax, scene, panel, each, shaded), each.label) for each in everyone]
    entries = entries[:: -(-len(entries) // _MOST_IN_LEGEND) or 1]
    bars = all(hasattr(each, "get_segments") for each in ax.collections[before:])
    if shaded and has(rows, "conf_low"):
        bar = Line2D([], [], color="grey", marker="|", markersize=10, linestyle="none")
        entries.append((bar if bars else Patch(color="grey", alpha=0.3, linewidth=0), f"{level} interval"))
    if shaded and has(rows, "band_low"):
        edge = Line2D(
            [], [], color="grey", linestyle="none" if bars else ":", marker="_" if bars else None, linewidth=1
        )
        entries.append((edge, f"{level} simultaneous band"))
    return entries


def _legend(ax: Axes, entries: Entries, beside: Figure | None = None) -> None:
    if not entries:
        return
    handles, blanks = [handle for handle, _ in entries], ["."] * len(entries)
    if beside is not None and len(beside.axes) > 1:
        legend = beside.legend(
            handles, blanks, loc="outside right center", frameon=False, fontsize="small", handlelength=3
        )
    else:
        place, anchor = ("best", None) if beside is None else ("upper left", (1.01, 1))
        legend = ax.legend(
            handles, blanks, loc=place, bbox_to_anchor=anchor, frameon=False, fontsize="small", handlelength=3
        )  # type: ignore[call-overload]
    # Labels are set afterwards, because a legend drops those that begin with an underscore.
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(plain(label, 30))
