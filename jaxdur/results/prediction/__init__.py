"""Survival and hazards for covariate profiles, from the models that a result stores."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxdur import limits
from jaxdur.data.time.clock import Clock
from jaxdur.engine.intervals import critical_value
from jaxdur.errors import DataError, EstimationWarning, plural
from jaxdur.results.labels import labelled
from jaxdur.results.metadata import Metadata
from jaxdur.results.prediction.cox_model import CoxModel
from jaxdur.results.prediction.mixed_model import MixedModel
from jaxdur.results.prediction.profiles import (
    Curves,
    Fitted,
    Profiles,
    Reading,
    Relation,
    profiles_of,
    read_profiles,
    strata_of,
)

_DEFAULT_TIMES = 50
_CLEAR_ERRORS, _CLEAR_SHARE = 4, 0.05
_NOTABLE_GROWTH = 1.2
_ABSURD = 1e25
# For each kind of caution, the first profile that it concerns, and its text.
_Cautions = dict[str, tuple[int, str]]


@contextmanager
def _without_options() -> Iterator[None]:
    """Profiles are read by the code that reads the data, whose cures may name an option of the analysis."""
    try:
        yield
    except DataError as error:
        if not re.search(r"with where\b|date_format=|decimal=", str(error)):
            raise
        raise DataError(
            f"{error} That option belongs to the analysis, and not to predict. So change the profiles themselves, and "
            "write any dates as in 2020-12-31."
        ) from None


@_without_options()
def predict(diagnostics: dict[str, Any], metadata: Metadata, profiles: object, at: object) -> pd.DataFrame:
    if metadata["estimator"] not in ("cox", "mph"):
        raise DataError(f"predict is for cox and mph, and this is a result of {metadata['estimator']}.")
    if "models" not in diagnostics:
        raise DataError("This result was saved by jaxdur 0.1, without its model. Run the analysis again to predict.")
    arguments, tables, cautions = metadata["arguments"], [], dict[str, str]()
    models = [
        CoxModel.of(each) if metadata["estimator"] == "cox" else MixedModel(**each) for each in diagnostics["models"]
    ]
    reading, known = Reading(**models[0].reading), np.concatenate([model.times for model in models])
    asked = _times(at, known.max())
    _require_room(len(models) * _stated_rows(profiles), asked)
    table, _, doubts = read_profiles(profiles, arguments, reading)
    _require_room(len(models) * len(table), asked)
    clock = Clock.restored(reading.clock, known)
    times = np.maximum.accumulate(clock.place(asked, known))
    if diagnostics.get("recurrent") or "recurrent" in diagnostics.get("groups", ()):
        cautions["recurrent"] = (
            "The events are recurrent, so the cumulative hazard is their expected number. The term survival is the "
            "chance of none only if earlier events say nothing of later ones. For that chance, fit first events alone."
        )
    if any(model.thin for model in models):
        cautions["thin"] = (
            "Some coefficients rest on few clusters or people, as the fit's warning says. Intervals are far too narrow "
            "for a profile that depends on them, such as one in a town that is both a fixed effect and a cluster. "
            "For those, use cox with the categories in stratify, or fit without cluster."
        )
    for group, model in enumerate(models):
        label = {name: diagnostics["groups"][name].iloc[group] for name in arguments["by"]}
        group_name = [f"{name} = {value}" for name, value in label.items()]
        try:
            stratum = strata_of(table, arguments.get("stratify") or [], getattr(model, "strata", []))
            own = profiles_of(table, arguments, model, stratum, clock, known)
        except DataError as error:
            raise DataError(f"In group {', '.join(group_name)}: {error}" if label else str(error)) from None
        if isinstance(model, CoxModel):
            curves, recent = model.curves(own, times)
            found = _gap_cautions(diagnostics.get("gaps"), label, stratum, times[-1])
            found |= _baseline_cautions(model, stratum, None if at is None else times[-1])
        else:
            curves, recent, found = model.curves(own, times), None, {}
        found |= _blank_the_unknown(model, own, curves, times)
        found |= {} if recent is None else _average_caution(curves.hazard, recent, asked)
        for kind, (number, text) in found.items():
            cautions.setdefault(kind, f"For {', '.join([f'profile {number}', *group_name])}: {text}")
        tables.append(labelled(label, _rows(curves, asked, critical_value(arguments["level"]))))
    for caution in [*doubts, *cautions.values()]:
        warnings.warn(caution, EstimationWarning, stacklevel=4)
    return pd.concat(tables, ignore_index=True)


def _stated_rows(profiles: object) -> int:
    """As far as that is known without reading them, or spelling out a range."""
    if isinstance(profiles, Mapping):
        return max(map(_length, profiles.values()), default=1)
    return 1 if isinstance(profiles, pd.Series) else _length(profiles)


def _length(values: object) -> int:
    if isinstance(values, range):
        return max((values.stop - values.start) // values.step, 0)
    is_array = isinstance(values, np.ndarray | pd.Index | pd.Series | pd.DataFrame) and values.ndim > 0
    return len(cast(Sized, values)) if is_array or isinstance(values, list | tuple) else 1


def _require_room(profiles: int, times: np.ndarray) -> None:
    limits.require(profiles * len(times), limits.PREDICTIONS, "Profiles × times", "Ask for fewer.")


def _blank_the_unknown(model: Fitted, profiles: Profiles, curves: Curves, times: np.ndarray) -> _Cautions:
    cautions, cumulative = {}, curves.cumulative_hazard[0]
    far = (absurd := cumulative > _ABSURD) | (np.isnan(cumulative) & isinstance(model, MixedModel))
    for estimate, error in curves:
        estimate[absurd], error[far] = np.inf, np.nan
    for number in np.flatnonzero(far.any(axis=1))[:1]:
        cautions["far"] = int(number), "Its hazard is too large to compute. Check its values and their units."
    for relation in (Relation(**each) for each in model.relations):
        unknown = times >= relation.broken_from(profiles)[:, None]
        if (broken := unknown[:, -1]).any():
            curves.hazard[:, unknown] = curves.cumulative_hazard[:, unknown] = np.nan
            cause = (
                "It needs a coefficient that is infinite, as for a category without exits, or at a time when only such "
                "categories are at risk"
                if relation.infinite
                else "Nobody at risk had this combination of values, so it needs a column in diagnostics['aliased']"
            )
            text = f"{cause}. Predictions are therefore missing for {plural(broken.sum(), 'profile')} in all."
            cautions["infinite" if relation.infinite else "aliased"] = int(broken.argmax()), text
    return cautions


def _gap_cautions(
    gaps: pd.DataFrame | None, label: Mapping[str, object], stratum: np.ndarray, last: float
) -> _Cautions:
    if gaps is None:
        return {}
    own = gaps[(gaps[list(label)] == pd.Series(label, dtype=object)).all(axis=1) & (gaps.low < last)]
    cautions = {}
    for kind, some in (("late", own[own.low == 0]), ("gap", own[own.low > 0])):
        for number in np.flatnonzero(np.isin(stratum, some.stratum))[:1]:
            low, high = some.loc[some.stratum == stratum[number], ["low", "high"]].to_numpy()[0]
            text = (
                f"Nobody is at risk from {low:g} until later spells enter at {high:g}. The baseline misses the exits "
                f"in that time, so survival beyond {low:g} is too high. Predict up to there, or use mph."
                if low
                else f"Nobody enters before {high:g}, so the curves are those of people who last until then."
            )
            cautions[kind] = int(number), text
    return cautions


def _baseline_cautions(model: CoxModel, stratum: np.ndarray, last: float | None) -> _Cautions:
    cautions, ends = {}, np.array(model.last_time)[stratum]
    for number in np.flatnonzero(ends < (last or 0))[:1]:
        text = f"Nobody is followed beyond {ends[number]:g}, so later predictions are missing. mph can extrapolate."
        cautions["beyond"] = int(number), text
    for number in np.flatnonzero(~np.isin(stratum, model.steps.stratum))[:1]:
        text = "Its stratum has no exits, so survival is one, with no error. Merge that stratum with another."
        cautions["no exits"] = int(number), text
    for number in np.flatnonzero(np.isin(stratum, model.thin_strata))[:1]:
        text = "Its stratum lies in only a few clusters, so its intervals are likely to be too narrow."
        cautions["few clusters"] = int(number), text
    if model.dependence is None and model.steps.growth.median() > _NOTABLE_GROWTH:
        text = "This result was saved by jaxdur 0.2, so robust errors of the hazard may be too large. Fit it again."
        cautions["format 2"] = 0, text
    return cautions


def _average_caution(hazard: np.ndarray, recent: np.ndarray, times: np.ndarray) -> _Cautions:
    (whole, whole_error), (late, late_error) = hazard, recent
    bound = np.maximum(_CLEAR_ERRORS * np.maximum(whole_error, late_error), _CLEAR_SHARE * whole)
    if not (differs := np.abs(late - whole) > bound).any():
        return {}
    number = int(differs.any(axis=1).argmax())
    place = np.flatnonzero(differs[number])[-1]
    text = (
        f"The hazard at {times[place]:g} is the average since {times[place - 1] if place else 0:g}, and it "
        f"changes within that stretch. For the hazard near {times[place]:g}, add a time shortly before it to at. "
        "Survival and the cumulative hazard are not affected."
    )
    return {"average": (number, text)}


def _times(at: object, last: float) -> np.ndarray:
    if at is None:
        return np.linspace(0, last, _DEFAULT_TIMES + 1)[1:]
    limits.require(_length(at), limits.GRID_POINTS, "The length of at", "Use a coarser grid.")
    given = np.asarray(at)
    if given.dtype.kind not in "iuf" or not given.size or not (np.isfinite(given) & (given >= 0)).all():
        raise DataError(f"at must be one or more durations, as numbers from zero on, not {at!r}.")
    return np.unique(given.astype(float))


def _rows(curves: Curves, times: np.ndarray, z: float) -> pd.DataFrame:
    """Intervals are symmetric in the log of a hazard."""
    terms, profiles = ["survival", *curves._fields], curves.hazard.shape[1]
    values = np.empty((4, profiles, len(terms), len(times)))
    for place, (estimate, error) in enumerate(curves, 1):
        factor = np.exp(np.minimum(z * error / np.where(estimate > 0, estimate, 1), 300))
        values[:, :, place] = estimate, error, estimate / factor, estimate * factor
    survival, high, low = np.exp(-values[[0, 2, 3], :, 1])
    values[:, :, 0] = survival, survival * values[1, :, 1], low, high
    keys = {
        "profile": np.repeat(np.arange(profiles), len(terms) * len(times)),
        "term": pd.Series(terms).array[np.tile(np.repeat(np.arange(len(terms)), len(times)), profiles)],
        "time": np.tile(times, profiles * len(terms)),
    }
    numbers = dict(zip(("estimate", "std_error", "conf_low", "conf_high"), values.reshape(4, -1), strict=True))
    return pd.DataFrame(keys | numbers, copy=False)
