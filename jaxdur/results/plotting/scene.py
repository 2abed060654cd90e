"""What a plot draws: a panel's series, each with its label, colour and line."""

import re
import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.typing import ColorType

from jaxdur.results import wording
from jaxdur.results.metadata import Metadata
from jaxdur.results.panel import Panel
from jaxdur.results.text import format_cell

# Okabe and Ito's, for colour-blind readers, with a darker yellow. Dark and light alternate, and dashes differ too.
PALETTE = ["#0072B2", "#E69F00", "#000000", "#56B4E9", "#D55E00", "#009E73", "#CC79A7", "#8C8C1A"]
_DASHES = [(), (5, 2), (7, 2, 1.5, 2), (2.5, 1.5), (10, 2), (5, 1.5, 1.5, 1.5, 1.5, 1.5), (3, 3), (9, 2, 3, 2)]
_MARKERS = "osD^vPX*"
# Whatever their order in a table, the treated have the second colour.
_TREATED = ("treated", "assigned", "hazard_treated", "survival_treated", "naive_effect")


class Series(NamedTuple):
    label: str
    rows: pd.DataFrame
    group: dict[str, object]
    colour: ColorType
    pattern: int

    @property
    def line(self) -> dict[str, Any]:
        dashes = _DASHES[self.pattern % len(_DASHES)]
        return {"color": self.colour, "linestyle": (0, dashes) if dashes else "-", "linewidth": 1.6}

    @property
    def point(self) -> dict[str, Any]:
        return {
            "color": self.colour,
            "marker": _MARKERS[self.pattern % len(_MARKERS)],
            "markersize": 4.5,
            "linestyle": "none",
        }


def plain(text: object, width: int = 0) -> str:
    """Matplotlib reads what lies between dollar signs as mathematics. With a `width`, long text takes two lines."""
    text = format_cell(text)
    if len(text) > width > 0:
        first, *rest = textwrap.wrap(text, width)
        last = " ".join(rest)
        text = f"{first}\n{last if len(last) <= width else '…' + last[1 - width :]}"
    return text.replace("$", r"\$")


def has(table: pd.DataFrame, column: str) -> bool:
    return column in table and bool(table[column].notna().any())


@dataclass(frozen=True, kw_only=True)
class Scene:
    panels: list[Panel]
    tables: dict[str, Any]
    metadata: Metadata
    at_risk: bool
    censored: bool
    complement: bool

    @property
    def arguments(self) -> dict[str, Any]:
        return self.metadata["arguments"]

    @cached_property
    def groups(self) -> list[str]:
        return wording.group_columns(self.tables, self.metadata)

    def panel(self, kind: str) -> Panel | None:
        return next((panel for panel in self.panels if panel.kind == kind), None)

    def rows(self, panel: Panel) -> pd.DataFrame:
        table = self.tables[panel.table]
        return table[table["term"].isin(panel.terms)] if panel.terms else table

    def series(self, panel: Panel, rows: pd.DataFrame, drawn: int = 0) -> list[Series]:
        """A group's colour is that of its place among all groups. Without groups, `drawn` colours are taken."""
        groups = [key for key in self.groups if key in rows]
        others = [key for key in panel.series if key in rows and key not in groups]
        others = [key for key in others if rows[key].nunique() > 1 or key in ("term", "side")]
        if not groups + others:
            return [Series("", rows, {}, PALETTE[drawn % len(PALETTE)], drawn)]
        everyone = list(self.tables["groups"][groups].drop_duplicates().itertuples(False, None)) if groups else [()]
        kinds = list(rows[others].drop_duplicates().itertuples(False, None)) if others else [()]
        kinds.sort(key=lambda values: any(value in _TREATED for value in values))
        count, found = len(everyone) if groups else len(kinds), []
        colours = PALETTE if count <= len(PALETTE) else mpl.colormaps["cividis"](np.linspace(0, 0.9, count))
        for values, own in rows.groupby(groups + others, sort=False, dropna=False):
            group = _place(everyone, values[: len(groups)])
            kind = _place(kinds, values[len(groups) :])
            label = wording.series_label(groups + others, values, groups)
            pattern = (kind if others else group) * (count <= len(PALETTE) or bool(groups and others))
            found.append(
                Series(label, own, dict(zip(groups, values, strict=False)), colours[group if groups else kind], pattern)
            )
        return found

    def of_group(self, name: str, series: Series) -> pd.DataFrame | None:
        if (table := self.tables.get(name)) is None or not series.group:
            return table
        return table[(table[list(series.group)] == pd.Series(series.group)).all(axis=1)]

    def x_label(self, panel: Panel) -> str:
        if self.metadata["estimator"] == "dynamic_ipw" and panel.x in ("time", "horizon"):
            return wording.periods(
                "Periods into the spell" if panel.x == "time" else "Periods since the start", self.arguments
            )
        timed = {
            "time": "Duration",
            "horizon": "Time since exposure",
            "start": "Duration at exposure",
            "bandwidth": "Bandwidth",
        }
        return wording.in_unit(timed[panel.x], self.arguments) if panel.x in timed else panel.x_label

    def y_label(self, panel: Panel) -> str:
        if panel.kind == "survival_difference" and (reference := self.arguments.get("reference")):
            return f"Difference in survival from {wording.series_label(self.groups, reference, self.groups)}"
        if re.fullmatch(r"(Baseline h|H)azard|.* (the|comparison) hazard", panel.y_label):
            return wording.per_unit(panel.y_label, self.arguments)
        return panel.y_label


def _place(known: list[tuple[object, ...]], values: tuple[object, ...]) -> int:
    """A missing value is not equal to itself."""
    return known.index(values) if values in known else list(map(str, known)).index(str(values))
