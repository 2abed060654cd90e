"""The few tables that answer an analysis's question: what a result shows when it is printed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdur.results import figures, inference, wording
from jaxdur.results.metadata import Metadata
from jaxdur.results.printing.layouts import LAYOUTS, Layout
from jaxdur.results.printing.tables import WIDTH, Section, Table, lettered, narrowed, side_by_side
from jaxdur.results.text import format_cell

_LONGEST_GROUP = 16
_ALONG = {"time": "at", "horizon": "within", "start": "t0 =", "bandwidth": "bandwidth", "share": "share"}


@dataclass(frozen=True)
class Digest:
    """`points` is the number of rows for a curve. A regression gets four times as many."""

    estimates: pd.DataFrame
    diagnostics: dict[str, Any]
    metadata: Metadata
    round_times: list[float]
    points: int

    @property
    def groups(self) -> list[str]:
        return wording.group_columns(self.diagnostics, self.metadata)

    @property
    def layout(self) -> Layout:
        return LAYOUTS[self.metadata["estimator"]]

    def tables(self) -> list[Table]:
        name = self.metadata["estimator"]
        if name == "monte_carlo":
            return [self._study()]
        if name not in LAYOUTS:
            return [self._coefficients()]
        present = set(self.estimates["term"])
        if self.layout.periods and self.estimates["start"].nunique() == 1:
            present.remove("effect")
        leads = {term: title for term, title in self.layout.leads.items() if term in present}
        sections = [self._section(*lead) for lead in (leads or {"cumulative_hazard": "Cumulative hazard"}).items()]
        runs: list[list[Section]] = []
        curves = 1 + ("incidence" in leads)
        for section in [*sections[:curves], *self._facts(), *sections[curves:]]:
            if runs and list(runs[-1][0].series) == list(section.series):
                runs[-1].append(section)
            else:
                runs.append([section])
        return [side_by_side(run, self.metadata["arguments"]["level"]) for run in runs]

    def _facts(self) -> Iterator[Section]:
        facts, terms = self.diagnostics["groups"], set(self.estimates["term"])
        titles = {"median": "Median", "restricted_mean": "Restricted mean"} if "horizon" in facts else {}
        titles |= {name: name.replace("_", " ").capitalize() for name in facts if name.startswith("best_bandwidth")}
        for name in (name for name in titles if name not in terms):
            # The first release gave each group a horizon of its own.
            if name != "restricted_mean" or facts["horizon"].nunique() == 1:
                label = f"to {facts['horizon'].iloc[0]:.6g}" if name == "restricted_mean" else ""
                rows = self._split(facts, self.groups)
                yield Section(
                    titles[name], {k: pd.DataFrame({"estimate": [v[name].iloc[0]]}, [label]) for k, v in rows.items()}
                )

    def _split(self, rows: pd.DataFrame, keys: list[str]) -> dict[str, pd.DataFrame]:
        if not keys:
            return {"": rows}
        series: dict[str, pd.DataFrame] = {}
        for values, own in rows.groupby(keys, sort=False, dropna=False):
            label = wording.series_label(keys, values, self.groups)
            series[label + "′" * sum(known.rstrip("′") == label for known in series)] = own
            if len(series) > WIDTH // 4:
                break
        return series

    def _section(self, term: str, title: str) -> Section:
        layout, rows = self.layout, self.estimates[self.estimates["term"] == term]
        rows = rows.drop(
            columns=[key for key in _ALONG if key in rows and key not in self.groups and rows[key].isna().all()]
        )
        keys = [key for key in rows.columns[: rows.columns.get_loc("estimate")] if key not in ("term", *self.groups)]
        if layout.between is None and "horizon" in keys:
            keys = [key for key in keys if key != "time"]
            if "t0" in title:
                rows, keys = rows[rows["horizon"] == rows["horizon"].min()], [key for key in keys if key != "horizon"]
        but_bandwidth = [key for key in keys if key != "bandwidth"]
        if layout.between == "lines" and not rows.duplicated([*self.groups, *but_bandwidth]).any():
            keys = but_bandwidth
        keys = [key for key in keys if key != "start" or rows[key].nunique() > 1 or layout.periods]
        order = ["horizon", "start"] if layout.periods else ["time", "start", "horizon", "share", "bandwidth"]
        along = next((key for key in order if key in keys), None)
        others = [key for key in keys if key != along and rows[key].notna().any()]
        series = self._split(rows, self.groups + others)
        if along is None:
            return Section(title, {label: own.iloc[:1].set_axis([""]) for label, own in series.items()})
        places, note = self._places(rows[along].to_numpy(float), along), ""
        to_word, at_word = ("to period", "period") if layout.periods else ("to", _ALONG[along])
        word = to_word if "mean" in term else at_word
        word = "=" if along == "start" and title.endswith("t0") else word
        for label, own in series.items():
            series[label], approximate = self._at(own, along, places)
            series[label].index, note = [f"{word} {place:.6g}" for place in places], note or approximate
        return Section(title, series, note)

    def _places(self, reported: np.ndarray, along: str) -> np.ndarray:
        reported = np.unique(reported)
        if len(reported) <= self.points:
            return reported
        if along == "time" and self.metadata["arguments"].get("at") is None:
            rounded = np.array(self.round_times or figures.round_times(0, reported[-1]))
            if (inside := (rounded >= reported[0]) & (rounded <= reported[-1]) & (rounded > 0)).sum() > 1:
                reported = rounded[inside]
        return reported[np.unique(np.linspace(0, len(reported) - 1, self.points).round().astype(int))]

    def _at(self, rows: pd.DataFrame, along: str, places: np.ndarray) -> tuple[pd.DataFrame, str]:
        """A series at `places`, with a note if that is not exact."""
        rows, between, note = rows.sort_values(along).drop_duplicates(along), self.layout.between, ""
        values, times = rows.loc[:, "estimate":].set_axis(rows[along]), rows[along].to_numpy(float)
        found = values.reindex(places)
        if between == "lines" and not np.isin(places, times).all():
            found = values.apply(lambda column: pd.Series(np.interp(places, times, column, np.nan, np.nan), places))
            note = "Hazards are interpolated between the reported times."
        elif between == "steps" and along == "time" and self.metadata["arguments"]["at"] is None:
            found = values.reindex(places, method="ffill")
            found.loc[places < times[0], "estimate"] = float(rows["term"].iloc[0] == "survival")
            found.loc[places > times[-1]] = np.nan
            if any("distinct durations" in warning for warning in self.diagnostics["warnings"]):
                note = "Each value is that of the last reported time up to its own."
        counts = self.diagnostics.get("steps", self.diagnostics.get("at_risk"))
        if along == "time" and counts is not None and "difference" not in rows["term"].iloc[0]:
            own = counts[(counts[self.groups] == rows[self.groups].iloc[0]).all(axis=1)] if self.groups else counts
            found["at_risk"] = own.drop_duplicates("time").set_index("time")["at_risk"].reindex(places)
        return found, note

    def _coefficients(self) -> Table:
        table, metadata = self.estimates, self.metadata
        table = pd.concat(
            [
                table,
                inference.tests(table, metadata).add_prefix(" "),
                inference.ratios(table, metadata).add_prefix(" "),
            ],
            axis=1,
        )
        ratio, level = table.columns[-3], f"{100 * metadata['arguments']['level']:g}%"
        # Long baselines would push the other groups' coefficients out.
        minor = table["term"].str.startswith("baseline(") & (metadata["estimator"] in inference.REGRESSIONS)
        table = table[~minor] if not minor.all() and (minor.sum() > 4 or self.groups) else table
        shown, rows = table.head(4 * self.points), []
        has_ratios = bool(shown[ratio].notna().any())
        for row in shown.to_dict("records"):
            places = figures.decimals([row["std_error"]], [row["estimate"]])
            term = (
                row["term"]
                if pd.isna(row.get("start", np.nan)) or "start" in self.groups
                else f"{row['term']} from {row['start']:g}"
            )
            term += f" ({row['key']})" if row.get("key") and "key" not in self.groups else ""
            cells = [figures.number(row[key], places) for key in ("estimate", "std_error")]
            cells += [figures.number(row[" z"], 2), figures.p_value(row[" p_value"])]
            ends = figures.interval(row["conf_low"], row["conf_high"], places)
            if not pd.isna(row[ratio]):
                places = figures.decimals([row["std_error"] * row[ratio]], [row[ratio]])
                ends = figures.interval(row[" ratio_low"], row[" ratio_high"], places)
            elif has_ratios and row["term"].startswith("baseline"):
                ends = ""
            group = wording.series_label(self.groups, [row[key] for key in self.groups], self.groups)
            rows.append([group, format_cell(term), *cells, figures.number(row[ratio], places), ends])
        names, key = lettered(list(dict.fromkeys(row[0] for row in rows)), _LONGEST_GROUP)
        rows = [[names[row[0]], *row[1:]] for row in rows]
        header = ["", "", "estimate", "std. error", "z", "p", ratio.strip().replace("_", " "), f"{level} interval"]
        columns = [
            figures.on_the_point(each) if k in (2, 3, 6) else list(each)
            for k, each in enumerate(zip(*rows, strict=True))
        ]
        kept = [k for k, column in enumerate(columns) if any(column)]
        rows = [[row[k] for k in kept] for row in [header, *zip(*columns, strict=True)]]
        left = len(self.estimates) - len(shown)
        return narrowed(
            Table(rows, labels=1 + (0 in kept), note=key + f" Not shown: {left:,} more terms." * bool(left))
        )

    def _study(self) -> Table:
        table = (
            self.estimates[self.estimates["truth"].notna()] if self.estimates["truth"].notna().any() else self.estimates
        )
        keys = list(table.columns[: table.columns.get_loc("truth")])
        measures = ["truth", "bias", "spread", "mean_std_error"]
        shown, rows = table.head(4 * self.points), [["", "truth", "bias", "spread", "mean error", "coverage"]]
        for row in shown.to_dict("records"):
            places = figures.decimals([row["spread"]])
            label = wording.series_label(keys, [row[key] for key in keys], keys)
            rows.append(
                [label, *(figures.number(row[key], places) for key in measures), figures.number(row["coverage"], 3)]
            )
        left = len(self.estimates) - len(shown)
        return narrowed(Table(rows, note=f"Not shown: {left:,} more rows." * bool(left)))
