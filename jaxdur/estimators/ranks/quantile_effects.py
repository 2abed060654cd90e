"""What an effect in the transformed duration means for quantiles of the duration (Bijwaard 2008, equation 3)."""

import numpy as np
import pandas as pd

from jaxdur.core.ranks import exact_ranking, transform
from jaxdur.data.formulas import Design
from jaxdur.errors import DataError, suggest
from jaxdur.estimators.ranks.prepare import RankData, time_in_pieces

_SURVIVAL = np.arange(95, 4, -1) / 100


def reference_person(design: Design, profile: dict[str, list[float] | None] | None) -> np.ndarray:
    """Zero for a 0/1 covariate and the mean for any other, unless `profile` says otherwise."""
    values = np.where(np.isin(design.values, (0, 1)).all(axis=0), 0, design.values.mean(axis=0))
    for name, stated in (profile or {}).items():
        if name not in design.names:
            raise DataError(f"profile: there is no covariate {name!r}. {suggest(name, design.names)}")
        if stated is None or len(stated) != 1:
            raise DataError(f"profile needs one value for {name!r}, as in {name}=1.")
        values[design.names.index(name)] = stated[0]
    return values


def quantile_effects(data: RankData, parameters: np.ndarray, person: np.ndarray) -> pd.DataFrame:
    """For each survival level that the Kaplan–Meier curve of U reaches: the durations, and dt(1) / dt(0)."""
    spells, effects = transform(data.paths, parameters), len(data.paths.effect_pieces)
    ranking = exact_ranking(spells.log_duration, spells.exited, data.weights)
    slot = np.searchsorted(-np.cumprod(1 - ranking.increments), -_SURVIVAL)
    reached = slot < len(ranking.log_times)
    target = data.unit * np.exp(ranking.log_times[slot[reached]] - person @ parameters[effects : effects + len(person)])
    durations, rates = [], []
    for rate in (spells.untreated_rate, spells.treated_rate):
        at_starts = time_in_pieces(data.starts, 0, data.starts) @ rate
        piece = np.searchsorted(at_starts[1:], target)
        durations.append(data.starts[piece] + (target - at_starts[piece]) / rate[piece])
        rates.append(rate[piece])
    columns = {"untreated": durations[0], "treated": durations[1], "effect": rates[0] / rates[1]}
    return pd.DataFrame({"survival": _SURVIVAL[reached], **columns})
