"""What an effect in the transformed duration means for quantiles of the duration (Bijwaard 2008, equation 3)."""

import numpy as np
import pandas as pd

from jaxdur.core.ranks.scores import transform
from jaxdur.data.design.columns import Design
from jaxdur.errors import DataError, suggest
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.ranks.compute import Equations, Linearised, regress, square_root
from jaxdur.estimators.ranks.prepare import RankData
from jaxdur.estimators.ranks.trial import time_in_pieces

_SURVIVAL = np.arange(95, 4, -1) / 100
_DRAWS = 2000
_ANCHORS = 8


def reference_person(design: Design, mass: np.ndarray, profile: dict[str, list[float] | None] | None) -> np.ndarray:
    """Zero for a 0/1 covariate and the mean for any other, unless `profile` says otherwise."""
    values = np.where(np.isin(design.values.dense, (0, 1)).all(axis=0), 0, mass @ design.values / mass.sum())
    for name, stated in (profile or {}).items():
        if name not in design.names:
            raise DataError(f"profile: there is no covariate {name!r}. {suggest(name, design.names)}")
        if stated is None or len(stated) != 1:
            raise DataError(f"profile needs one value for {name!r}, as in {name}=1.")
        values[design.names.index(name)] = stated[0]
    return values


def quantile_effects(
    study: Study[Settings], equations: Equations, parameters: np.ndarray, state: Linearised, person: np.ndarray
) -> pd.DataFrame:
    """For each survival level that the Kaplan–Meier curve of U reaches: the durations, and dt(1) / dt(0).

    Intervals are percentiles over normal draws of the parameters and of that curve, with their joint covariance.
    """
    data, curve = equations.data, _Curve(equations, parameters)
    levels = _SURVIVAL[-np.log(_SURVIVAL) <= curve.hazard[-1]]
    logs = curve.quantile(hazards := -np.log(levels))
    columns = {name: values[0] for name, values in _durations(data, parameters[None], logs[None], person).items()}
    if not len(levels) or not np.isfinite(state.covariance).all():
        return pd.DataFrame({"survival": levels, **columns})
    # The curve's error changes slowly along it, so it is computed at a few levels.
    anchors, size = np.unique(np.linspace(0, len(levels) - 1, _ANCHORS).round().astype(int)), len(parameters)
    slope = regress(
        lambda point: _Curve(equations, point).at(logs[anchors]), parameters, state.covariance, data.points, 10
    )[1]
    joint = data.covariance(np.vstack([state.influence, curve.influence(logs[anchors])]))
    explained = joint[size:, :size] @ np.linalg.pinv(joint[:size, :size], hermitian=True)
    left = np.diag(joint[size:, size:] - explained @ joint[:size, size:])
    variance, *moves = (np.interp(hazards, hazards[anchors], each) for each in (left, *(slope + explained).T))
    draws = np.random.default_rng(0).normal(size=(_DRAWS, size + 1))
    change = draws[:, 1:] @ square_root(joint[:size, :size])
    noise = draws[:, :1] * np.sqrt(np.maximum(variance, 0)) + change @ np.array(moves)
    drawn = _durations(data, parameters + change, curve.quantile(hazards - noise), person)
    tails = [(1 - study.args.level) / 2, (1 + study.args.level) / 2]
    for name, prefix in (("effect", "conf"), ("untreated", "untreated"), ("treated", "treated")):
        low, high = np.quantile(drawn[name], tails, axis=0, method="inverted_cdf")
        high = np.where(np.isinf(high), np.nan, high)  # beyond the curve's end
        columns |= {f"{prefix}_low": np.minimum(low, columns[name]), f"{prefix}_high": np.maximum(high, columns[name])}
    return pd.DataFrame({"survival": levels, **columns})


class _Curve:
    """Minus the log of the Kaplan–Meier curve of log U."""

    def __init__(self, equations: Equations, parameters: np.ndarray) -> None:
        self.data, self.spells = equations.data, transform(equations.data.paths, parameters)
        self.ranking = equations.ranking(self.spells)
        self.hazard = -np.cumsum(np.log(np.maximum(1 - self.ranking.increments, 1e-12)))

    def at(self, logs: np.ndarray) -> np.ndarray:
        return np.append(0, self.hazard)[np.searchsorted(self.ranking.log_times, logs, side="right")]

    def quantile(self, hazards: np.ndarray) -> np.ndarray:
        """Infinite beyond the curve's end."""
        return np.append(self.ranking.log_times, np.inf)[np.searchsorted(self.hazard, hazards)]

    def influence(self, logs: np.ndarray) -> np.ndarray:
        """[logs, cells]: of each cell's weight on the curve there."""
        slot, weights = np.asarray(self.ranking.slot), self.data.point_weights
        per_exit = ratio(np.ones(1), np.bincount(slot, weights, len(self.hazard))[::-1].cumsum()[::-1])
        drift = np.cumsum(per_exit * self.ranking.increments)
        whole = self.spells.exited * per_exit[slot] - drift[slot]
        ends = np.searchsorted(self.ranking.log_times, logs, side="right") - 1
        return np.vstack([self.data.by_cell(np.where(slot <= end, whole, -drift[end])[None]) for end in ends])


def _durations(data: RankData, parameters: np.ndarray, logs: np.ndarray, person: np.ndarray) -> dict[str, np.ndarray]:
    """Each [draws, levels], from parameters [draws, parameters] and the quantiles of log U."""
    paths = data.paths
    effects, coefficients, baseline = np.split(parameters, np.cumsum([len(paths.effect_pieces), len(person)]), axis=1)
    untreated = np.exp(np.clip(baseline @ paths.baseline_pieces, -200, 200))
    untreated /= (untreated @ paths.typical)[:, None]
    target = data.unit * np.exp(
        np.minimum(logs - (coefficients @ person)[:, None], np.where(logs < np.inf, 200, np.inf))
    )
    durations, rates = [], []
    for rate in (untreated, untreated * np.exp(np.clip(effects @ paths.effect_pieces, -200, 200))):
        at_starts = rate @ time_in_pieces(data.starts, 0, data.starts).T
        piece = (at_starts[:, None, 1:] < target[..., None]).sum(axis=-1)
        rates.append(np.take_along_axis(rate, piece, axis=1))
        durations.append(data.starts[piece] + (target - np.take_along_axis(at_starts, piece, axis=1)) / rates[-1])
    return {"untreated": durations[0], "treated": durations[1], "effect": rates[0] / rates[1]}
