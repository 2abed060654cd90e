"""Survival and hazards for covariate profiles, from the models that a result stores."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdur import limits
from jaxdur.data.formulas import Covariates
from jaxdur.data.loading import load_table
from jaxdur.data.roles import Role, roles_by_column
from jaxdur.data.schema import Schema
from jaxdur.data.source import Request
from jaxdur.data.table import Table, matching_labels
from jaxdur.engine.intervals import critical_value
from jaxdur.errors import DataError, EstimationWarning, suggest
from jaxdur.results.labels import labelled
from jaxdur.results.metadata import Metadata
from jaxdur.results.models import CoxModel, Curves, MixedModel, Path

_DEFAULT_TIMES = 50
_CLEAR_ERRORS, _CLEAR_SHARE = 4, 0.05


def predict(diagnostics: dict[str, Any], metadata: Metadata, profiles: object, at: object) -> pd.DataFrame:
    if metadata["estimator"] not in ("cox", "mph"):
        raise DataError(f"predict is for cox and mph, and this is a result of {metadata['estimator']}.")
    if "models" not in diagnostics:
        raise DataError("This result was saved by jaxdur 0.1, without its model. Run the analysis again to predict.")
    arguments, tables = metadata["arguments"], []
    kind = CoxModel if metadata["estimator"] == "cox" else MixedModel
    models, table = [kind(**stored) for stored in diagnostics["models"]], _read(profiles, arguments)
    times = _times(at, max(np.max(model.last_time) for model in models))
    limits.require(len(models) * len(table) * len(times), limits.GRID_POINTS, "Profiles × times", "Ask for fewer.")
    cautions = dict[str, str]()
    if diagnostics.get("recurrent") or "recurrent" in diagnostics.get("groups", ()):
        cautions["recurrent"] = (
            "The events are recurrent, so the cumulative hazard is their expected number. The term survival is the "
            "chance of none only if earlier events say nothing of later ones. For that chance, fit first events alone."
        )
    for group, model in enumerate(models):
        label = {name: diagnostics["groups"][name].iloc[group] for name in arguments["by"]}
        for number, path in enumerate(_paths(table, arguments, model)):
            curves = model.curves(path, times)
            rows = _rows(curves, times, critical_value(arguments["level"]))
            tables.append(labelled(label, labelled({"profile": number}, rows)))
            if isinstance(model, CoxModel):
                whose = ", ".join([f"profile {number}", *(f"{name} = {value}" for name, value in label.items())])
                found = _gap_cautions(diagnostics.get("gaps"), {**label, "stratum": path.stratum}, times[-1])
                found |= {} if "average" in cautions else _average_caution(model, path, times, curves)
                cautions = {kind: f"For {whose}: {text}" for kind, text in found.items()} | cautions
    for caution in cautions.values():
        warnings.warn(caution, EstimationWarning, stacklevel=3)
    return pd.concat(tables, ignore_index=True)


def _gap_cautions(gaps: pd.DataFrame | None, whose: Mapping[str, object], last: float) -> dict[str, str]:
    if gaps is None:
        return {}
    own, cautions = gaps[(gaps[list(whose)] == pd.Series(whose, dtype=object)).all(axis=1) & (gaps.low < last)], {}
    for high in own.high[own.low == 0]:
        cautions["late"] = f"Nobody enters before {high:g}, so the curves are those of people who last until then."
    for low, high in own[own.low > 0][["low", "high"]].to_numpy()[:1]:
        cautions["gap"] = (
            f"Nobody is at risk from {low:g} until later spells enter at {high:g}. The baseline misses the exits in "
            f"that time, so survival beyond {low:g} is too high. Predict up to there, or use mph."
        )
    return cautions


def _average_caution(model: CoxModel, path: Path, times: np.ndarray, curves: Curves) -> dict[str, str]:
    (whole, whole_error), (late, late_error) = curves.hazard, model.recent_hazard(path, times)
    bound = np.maximum(_CLEAR_ERRORS * np.maximum(whole_error, late_error), _CLEAR_SHARE * whole)
    if not (differs := np.abs(late - whole) > bound).any():
        return {}
    place = np.flatnonzero(differs)[-1]
    return {
        "average": f"The hazard at {times[place]:g} is the average since {times[place - 1] if place else 0:g}, and it "
        f"changes within that stretch. For the hazard near {times[place]:g}, add a time shortly before it to at. "
        "Survival and the cumulative hazard are not affected."
    }


def _times(at: object, last: float) -> np.ndarray:
    if at is None:
        return np.linspace(0, last, _DEFAULT_TIMES + 1)[1:]
    given = np.asarray(at)
    if given.dtype.kind not in "iuf" or not given.size or not (np.isfinite(given) & (given >= 0)).all():
        raise DataError(f"at must be one or more durations, as numbers from zero on, not {at!r}.")
    return np.unique(given.astype(float))


def _read(profiles: object, arguments: Mapping[str, Any]) -> Table:
    until = [each for each in [arguments["treated_until"]] if isinstance(each, str)]
    moments = [*(arguments["treated_at"] or []), *until]
    uses = Covariates(arguments["covariates"] or "1", "covariates").uses + [(name, Role.DURATION) for name in moments]
    uses += [(name, Role.FLAG) for name in arguments["treated"] or []]
    uses += [(name, Role.LABEL) for name in arguments.get("stratify") or []]
    if isinstance(profiles, Mapping | pd.Series):
        lists = any(np.ndim(value) for _, value in profiles.items())
        profiles = dict(profiles) if lists else [dict(profiles)]
    if isinstance(profiles, dict | list):
        try:
            profiles = pd.DataFrame(profiles)
        except ValueError:
            raise DataError("profiles must give each column one value, or as many as the others.") from None
    if not uses:
        profiles, uses = pd.DataFrame({"any": [0]}), [("any", Role.NUMBER)]
    schema = Schema(roles=roles_by_column(uses), may_be_empty=moments, unit=arguments["unit"])
    if isinstance(profiles, pd.DataFrame) and (absent := [name for name in moments if name not in profiles]):
        raise DataError(f"profiles needs the column {absent[0]!r}, as a duration. None there means never.")
    return load_table(profiles, Request([]), schema, None, "error", {}).table


def _paths(table: Table, arguments: Mapping[str, Any], model: CoxModel | MixedModel) -> Iterator[Path]:
    ones, until = np.ones(len(table)), arguments["treated_until"]
    covariates = Covariates(arguments["covariates"] or "1", "covariates", model.levels).design(table, ones).values
    starts = [np.where(table.flags(name), 0, np.inf) for name in arguments["treated"] or []]
    starts += [table.durations(name, never=True) for name in arguments["treated_at"] or []]
    ends = table.durations(until, never=True) if isinstance(until, str) else ones * (until or np.inf)
    labels = [table.labelled(name) for name in arguments.get("stratify") or []]
    for row, values in enumerate(covariates):
        own = np.array([each[row] for each in starts])
        edges = np.unique([0, *own, ends[row], np.inf])
        treated = (own <= edges[:-1, None]) & (edges[:-1, None] < ends[row])
        stratum = _stratum(model.strata, [each.iloc[row] for each in labels]) if isinstance(model, CoxModel) else 0
        yield Path(edges, np.hstack([treated, np.tile(values, (len(treated), 1))]), stratum)


def _stratum(strata: list[list[str]], labels: list[object]) -> int:
    matches = (set(matching_labels(*pair)) for pair in zip(zip(*strata, strict=True), labels, strict=True))
    for number in set(range(len(strata))).intersection(*matches):
        return number
    name = ", ".join(map(str, labels))
    raise DataError(f"The model has no stratum {name!r}. {suggest(name, map(', '.join, strata))}")


def _rows(curves: Curves, times: np.ndarray, z: float) -> pd.DataFrame:
    """Intervals are symmetric in the log of a hazard."""
    terms = {}
    for term, (estimate, error) in curves._asdict().items():
        factor = np.exp(np.minimum(z * error / np.where(estimate > 0, estimate, 1), 300))
        terms[term] = np.array([estimate, error, estimate / factor, estimate * factor])
    survival, _, high, low = np.exp(-terms["cumulative_hazard"])
    terms = {"survival": np.array([survival, survival * curves.cumulative_hazard[1], low, high]), **terms}
    values = zip(("estimate", "std_error", "conf_low", "conf_high"), np.hstack(list(terms.values())), strict=True)
    return pd.DataFrame(
        {"term": np.repeat(list(terms), len(times)), "time": np.tile(times, len(terms)), **dict(values)}
    )
