"""Tables of text that fit the width of a screen."""

from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.results import figures
from jaxdur.results.wording import shortened

WIDTH = 100
_VALUES = ["estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high", "at_risk"]
# What to show of each series, from the most that may fit to the least.
_CHOICES = [
    ("estimate", "std_error", "conf", "band", "at_risk"),
    ("estimate", "conf", "band", "at_risk"),
    ("estimate", "conf", "at_risk"),
    ("estimate", "std_error", "at_risk"),
]
_LONGEST_HEADING = 14

Cells = dict[str, list[str]]


class Table(NamedTuple):
    """The first `headers` rows are headings, and the first `labels` columns are text."""

    rows: list[list[str]]
    headers: int = 1
    labels: int = 1
    note: str = ""

    def lines(self) -> list[str]:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        aligned = (
            (cell.ljust(widths[k]) if k < self.labels else cell.rjust(widths[k]) for k, cell in enumerate(row))
            for row in self.rows
        )
        return ["  ".join(row).rstrip() for row in aligned]

    @property
    def fits(self) -> bool:
        return max(map(len, self.lines())) <= WIDTH


class Section(NamedTuple):
    """One term: for each series, its rows indexed by their labels."""

    title: str
    series: dict[str, pd.DataFrame]
    note: str = ""

    def places(self) -> list[str]:
        return list(next(iter(self.series.values())).index)

    def stubs(self) -> list[str]:
        return _under(self.title, self.places())

    def cells(self) -> dict[str, Cells]:
        series = {label: rows.reindex(columns=_VALUES).astype(float) for label, rows in self.series.items()}
        everyone = pd.concat(series.values())
        places = figures.decimals(everyone["std_error"], everyone["estimate"])
        return {label: _cells(rows, places) for label, rows in series.items()}


def _under(title: str, places: list[str]) -> list[str]:
    """The title stands once, before the first place."""
    return [f"{' ' * len(title) if k else title} {place}".rstrip() for k, place in enumerate(places)]


def _cells(rows: pd.DataFrame, places: int) -> Cells:
    cells = {key: [figures.number(value, places) for value in rows[key]] for key in _VALUES[:2]}
    cells["estimate"] = [cell or "–" for cell in cells["estimate"]]
    for key in ("conf", "band"):
        cells[key] = [
            figures.interval(low, high, places) for low, high in rows[[f"{key}_low", f"{key}_high"]].to_numpy()
        ]
    return cells | {"at_risk": ["" if np.isnan(value) else f"{value:,.0f}" for value in rows["at_risk"]]}


def lettered(labels: list[str], longest: int) -> tuple[dict[str, str], str]:
    """If any label is longer, letters stand for them all. Also returns the key."""
    if max(map(len, labels)) <= longest or len(labels) > len(ascii_uppercase):
        return {label: label for label in labels}, ""
    letters = dict(zip(labels, ascii_uppercase, strict=False))
    return letters, "; ".join(f"{letter}: {shortened(label, 60)}" for label, letter in letters.items()) + "."


def side_by_side(sections: list[Section], level: float) -> Table:
    """As much about each series as the width allows. Many series get one column each."""
    labels, each = list(sections[0].series), [section.cells() for section in sections]
    cells = {
        label: {key: [cell for own in each for cell in own[label][key]] for key in _CHOICES[0]} for label in labels
    }
    stubs = [stub for section in sections for stub in section.stubs()]
    headings = {"estimate": "estimate", "std_error": "std. error", "at_risk": "at risk"}
    headings |= {"conf": f"{100 * level:g}% interval", "band": f"{100 * level:g}% band"}
    note = " ".join(dict.fromkeys(section.note for section in sections))
    names, key = lettered(labels, _LONGEST_HEADING)
    for wanted in _CHOICES:
        keys, columns = [key for key in wanted if any(any(own[key]) for own in cells.values())], [["", "", *stubs]]
        for label, own in cells.items():
            for name in keys:
                values = figures.on_the_point(own[name]) if name in _VALUES[:2] else own[name]
                columns.append([names[label] * (name == "estimate"), headings[name], *values])
        rows = [list(row) for row in zip(*columns, strict=True)][0 if any(labels) else 1 :]
        if (table := Table(rows, 1 + any(labels), note=f"{key} {note}".strip())).fits:
            return table
    places = [place for section in sections for place in section.places()]
    return _stacked(stubs, places, cells, note)


def _stacked(stubs: list[str], places: list[str], cells: dict[str, Cells], note: str) -> Table:
    for count in range(len(cells), 0, -1):
        shown = list(cells.values())[:count]
        names, key = lettered(list(cells)[:count], max((WIDTH - max(map(len, stubs))) // count - 2, 1))
        rows = [["", *names.values()]]
        for k, stub in enumerate(stubs):
            rows.append([stub, *(own["estimate"][k] + " " for own in shown)])
            errors = [f"({own['std_error'][k]})" if own["std_error"][k] else "" for own in shown]
            rows += [["", *errors]] * any(errors)
        counted = [k for k in range(len(stubs)) if any(own["at_risk"][k] for own in shown)]
        for k, stub in zip(counted, _under("Number at risk", [places[k] for k in counted]), strict=True):
            rows.append([stub, *(own["at_risk"][k] + " " for own in shown)])
        notes = [key, note, "Standard errors are in brackets." * any(any(own["std_error"]) for own in shown)]
        notes.append(f"These are the first {count} of the groups or series." * (count < len(cells)))
        if (table := Table(rows, note=" ".join(filter(None, notes)))).fits:
            break
    return table


def narrowed(table: Table) -> Table:
    for most in range(60, 6, -2):
        rows = [
            [shortened(cell, most) if k < table.labels else cell for k, cell in enumerate(row)] for row in table.rows
        ]
        if (narrow := table._replace(rows=rows, note=table.note.strip())).fits:
            break
    return narrow
