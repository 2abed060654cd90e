"""Curves with their intervals and bands, and the numbers at risk under survival curves."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxdur.results.panel import Panel
from jaxdur.results.plotting.scene import Scene, Series, has, plain
from jaxdur.results.wording import shortened

_STEP_TERMS = ("survival", "cumulative_hazard", "incidence")
_DENSE = 20
_MOST_AT_RISK = 10
_ROW_POINTS = 13


def is_survival_curve(scene: Scene, panel: Panel) -> bool:
    return scene.metadata["estimator"] == "kaplan_meier" and panel.table == "estimates"


def draw_curve(ax: Axes, scene: Scene, panel: Panel, series: Series, shaded: bool) -> Line2D:
    rows, flipped = (
        series.rows.sort_values(panel.x, kind="stable"),
        scene.complement and panel.y_label.startswith("Survival"),
    )
    flipped = flipped and not panel.horizontal_lines
    if is_survival_curve(scene, panel):
        steps = scene.of_group("steps", series) if panel.kind in _STEP_TERMS else None
        if flipped:
            rows = _flipped(rows, "estimate")
            steps = None if steps is None else steps.assign(survival=1 - steps["survival"])
        return _survival(
            ax,
            scene,
            panel,
            series._replace(rows=rows),
            steps,
            shaded,
            0.0 if flipped or panel.kind != "survival" else 1.0,
        )
    origin = 0.0 if flipped and panel.origin is not None else panel.origin
    rows = _from_origin(_flipped(rows, panel.y) if flipped else rows, panel, origin)
    dotted, stepped = panel.style == "points" or len(rows) == 1, panel.style == "step"
    style = "steps-mid" if panel.kind == "overlap" else "steps-post" if stepped else "default"
    look = series.point | ({"linestyle": "-", "linewidth": 0.8} if len(rows) > 1 else {}) if dotted else series.line
    (line,) = ax.plot(rows[panel.x], rows[panel.y], drawstyle=style, **look)
    if shaded:
        _uncertainty(ax, rows, panel.x, series, "bars" if dotted else "steps" if stepped else "lines")
    return line


def _flipped(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    pairs = {column: column} | {
        f"{kind}_{a}": f"{kind}_{b}" for kind in ("conf", "band") for a, b in (("low", "high"), ("high", "low"))
    }
    return rows.assign(**{name: 1 - rows[other] for name, other in pairs.items() if name in rows})


def _from_origin(rows: pd.DataFrame, panel: Panel, origin: float | None) -> pd.DataFrame:
    if origin is None or rows[panel.x].iloc[0] < 0:
        return rows
    first = dict.fromkeys((panel.y, "conf_low", "conf_high", "band_low", "band_high"), origin) | {panel.x: 0.0}
    columns = [name for name in first if name == panel.x or has(rows, name) or name == panel.y]
    return pd.concat([pd.DataFrame([first])[columns], rows[columns]], ignore_index=True)


def _survival(
    ax: Axes, scene: Scene, panel: Panel, series: Series, steps: pd.DataFrame | None, shaded: bool, origin: float
) -> Line2D:
    """The line has every step, whatever times were reported. Those alone have intervals."""
    whole, rows = scene.arguments["at"] is None, series.rows
    if whole or steps is not None:
        curve = rows if whole or steps is None else steps.rename(columns={panel.kind: "estimate"})[["time", "estimate"]]
        curve = _from_origin(curve, panel, origin)
        (line,) = ax.plot(curve["time"], curve["estimate"], drawstyle="steps-post", **series.line)
    if not whole and (len(rows) < _DENSE or steps is None):
        (points,) = ax.plot(rows["time"], rows["estimate"], **series.point)
        line = points if steps is None else line
    if shaded:
        _uncertainty(
            ax,
            curve if whole else rows,
            "time",
            series,
            "steps" if whole else "bars" if len(rows) < _DENSE else "lines",
        )
    if scene.censored and steps is not None:
        marked = steps[np.diff(steps["censored"], prepend=0) > 0]
        ax.plot(marked["time"], marked[panel.kind], "|", color=series.colour, markersize=6, markeredgewidth=0.7)
    return line


def _uncertainty(ax: Axes, rows: pd.DataFrame, x: str, series: Series, style: str) -> None:
    if has(rows, "conf_low") and style == "bars":
        ax.vlines(rows[x], rows["conf_low"], rows["conf_high"], color=series.colour, linewidth=1.2)
    elif has(rows, "conf_low"):
        step: Literal["post"] | None = "post" if style == "steps" else None
        ax.fill_between(
            rows[x], rows["conf_low"], rows["conf_high"], color=series.colour, alpha=0.2, linewidth=0, step=step
        )
    for edge in ("band_low", "band_high") if has(rows, "band_low") else ():
        look = {"linestyle": "none", "marker": "_"} if style == "bars" else {"linestyle": ":", "linewidth": 0.9}
        ax.plot(
            rows[x], rows[edge], color=series.colour, drawstyle="steps-post" if style == "steps" else "default", **look
        )


def risk_rows(scene: Scene, panel: Panel, count: int) -> int:
    """How many lines the table of numbers at risk takes."""
    wanted = scene.at_risk and panel.kind in _STEP_TERMS and panel.ticks and "steps" in scene.tables
    return count + 1 if wanted and count <= _MOST_AT_RISK else 0


def draw_risk_table(ax: Axes, scene: Scene, panel: Panel, everyone: list[Series]) -> None:
    def write(text: str, x: float, row: int, **look: object) -> None:
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points", "annotation_clip": False}
        offset = (-24 if look.get("ha") == "right" else 0, -46 - _ROW_POINTS * row)
        ax.annotate(text, (x, 0), offset, **place | {"fontsize": "small", "ha": "center", "va": "center"} | look)  # type: ignore[arg-type]

    ax.set_xticks(panel.ticks)
    write("Number at risk", 0, 0, fontweight="bold")
    for row, series in enumerate(everyone, 1):
        steps = scene.of_group("steps", series)
        assert steps is not None
        write(plain(shortened(series.label, 24)), 0, row, ha="right", color=series.colour)
        for tick, count in steps.set_index("time")["at_risk"].reindex(panel.ticks, fill_value=0).items():
            write(f"{count:,}", tick, row, gid="at_risk")
