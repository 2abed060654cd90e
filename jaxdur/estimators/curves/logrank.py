"""The log-rank test that groups share one hazard."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxdur.data.spells import Spells
from jaxdur.engine.problem import People
from jaxdur.estimators.common.hypotheses import Test, chi_squared_test, test_table
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.settings import KaplanMeier

_MOST_VALUES = 50_000_000
Rows = TypeVar("Rows", Spells, People)


def logrank_test(study: Study[KaplanMeier], groups: list[Study[KaplanMeier]]) -> pd.DataFrame:
    robust = study.weighted or study.people.cluster is not None
    rows = len(study.table) if robust else len(np.unique(study.spells.time[study.spells.exited]))
    if len(groups) * max(rows, len(groups) * 50) > _MOST_VALUES:
        study.warn(f"The log-rank test was left out: {len(groups):,} groups are too many for data of this size.")
        return test_table([])
    name = "log-rank" if study.args.logrank == "equal" else f"log-rank ({study.args.logrank})"
    spells, people = [group.spells for group in groups], [group.people for group in groups]
    return test_table([compare_hazards(name, spells, people, study.weighted, study.args.logrank)])


def compare_hazards(name: str, spells: list[Spells], people: list[People], weighted: bool, time_weights: str) -> Test:
    """The variance is the hypergeometric one, or with weights or clusters that of the score residuals."""
    pooled, robust = RiskSets.of(_joined(spells), _joined(people)), weighted or people[0].cluster is not None
    sets = [RiskSets.of(*group, pooled.times[1:]) for group in zip(spells, people, strict=True)]
    share = np.array([ratio(each.at_risk, pooled.at_risk) for each in sets])
    weight, exits = _time_weights(pooled, time_weights), pooled.exit_totals(pooled.people.mass)
    score = (np.array([each.exit_totals(each.people.mass) for each in sets]) - share * exits) @ weight
    if robust:
        variance = _robust_variance(pooled, sets, share, weight)
    else:
        spread = weight**2 * exits * ratio(pooled.at_risk - exits, pooled.at_risk - 1)
        variance = np.diag(share @ spread) - (share * spread) @ share.T
    return chi_squared_test(name, score, variance)


def _joined(parts: list[Rows]) -> Rows:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    joined: list[Any] = [None if column[0] is None else np.concatenate(column) for column in columns]
    return type(parts[0])(*joined)


def _time_weights(pooled: RiskSets, name: str) -> np.ndarray:
    if name == "peto":
        return np.append(1, pooled.survival[:-1])
    return pooled.at_risk ** {"equal": 0, "gehan": 1, "tarone-ware": 0.5}[name]


def _robust_variance(pooled: RiskSets, sets: list[RiskSets], share: np.ndarray, weight: np.ndarray) -> np.ndarray:
    residuals = []
    for number, each in enumerate(sets):
        jump = ((np.arange(len(sets)) == number)[:, None] - share).T * weight[:, None]
        drift = np.cumsum(jump * pooled.increments[:, None], axis=0)
        at_entry = 0 if each.entered is None else drift[each.entered]
        residuals.append(each.exited[:, None] * jump[each.last] - drift[each.last] + at_entry)
    if pooled.people.cluster is None:
        stacked = np.concatenate(residuals)
        return (stacked.T * np.concatenate([each.people.squared_mass for each in sets])) @ stacked
    totals = np.zeros((pooled.people.cluster.max() + 1, len(sets)))
    for residual, each in zip(residuals, sets, strict=True):
        np.add.at(totals, np.asarray(each.people.cluster), residual * each.people.mass[:, None])
    return totals.T @ totals
