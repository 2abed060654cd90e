"""Dynamic weights at the observed data: common support, diagnostics, and the matching estimator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxdur.core import weighting
from jaxdur.core.arrays import AnyArray
from jaxdur.core.logits import NEVER
from jaxdur.data.spells import Spells
from jaxdur.engine.problem import People
from jaxdur.errors import DataError
from jaxdur.estimators.common.balance import balance_table, overlap_table
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.weighting.prepare import PeriodData
from jaxdur.results.labels import labelled


def common_range(data: PeriodData, coefficients: np.ndarray) -> np.ndarray:
    """[2, periods]: the indexes that both the starters and the rest reach. A period without starters sets no bound."""
    bounds = np.tile([[-np.inf], [np.inf]], len(coefficients))
    for period, each in enumerate(coefficients):
        rows = slice(data.reach(period))
        index, starting = data.design[rows] @ each, data.histories.start[rows] == period
        if each[0] != NEVER and not starting.all():
            groups = index[starting], index[~starting]
            bounds[:, period] = max(map(np.min, groups)), min(map(np.max, groups))
    return bounds


@dataclass(frozen=True)
class Comparison:
    """Those who start treatment in one period against their controls. Arrays are [periods followed, rows]."""

    data: PeriodData
    start: int
    method: str
    scores: np.ndarray
    censoring: list[np.ndarray]
    bounds: AnyArray

    @cached_property
    def rows(self) -> slice:
        return slice(self.data.reach(self.start))

    @cached_property
    def periods(self) -> np.ndarray:
        return self.data.followed(self.start)

    @cached_property
    def histories(self) -> weighting.Histories:
        return weighting.Histories(*(values[self.rows] for values in self.data.histories))

    @cached_property
    def index(self) -> np.ndarray:
        return self.scores[self.periods] @ self.data.design[self.rows].T

    @cached_property
    def kept(self) -> np.ndarray:
        counted = self.periods <= (self.data.versus if self.method == "ipw" else self.start)
        return np.asarray(weighting.on_support(self.index[..., None], self.bounds[:, self.periods, None], counted))[
            :, 0
        ]

    @cached_property
    def at_risk(self) -> list[np.ndarray]:
        return [np.asarray(arm) for arm in weighting.arms_at_risk(self.histories, self.periods, self.data.versus)]

    @cached_property
    def weights(self) -> list[np.ndarray]:
        """Of the treated and of the controls, as factors on a cell's own weight."""
        factors: list[AnyArray | float] = [
            1.0,
            self._matched() if self.method == "matching" else np.exp(self.index[0]),
        ]
        if self.method == "ipw":
            design, earlier = self.data.censoring_design, np.maximum(self.periods - 1, 0)
            leaving = [c[earlier] @ design[self.rows].T for c in self.censoring if design is not None]
            with np.errstate(over="ignore", invalid="ignore"):
                both = weighting.weight_factors(
                    self.start, self.periods[:, None], self.data.versus, self.index, leaving
                )
                factors = [1.0 if factor is None else factor.cumprod(axis=0) for factor in both]
        return [np.where(arm & self.kept, factor, 0) for arm, factor in zip(self.at_risk, factors, strict=True)]

    def _matched(self) -> np.ndarray:
        """Nearest neighbours on the score, with replacement. Equally near controls share the match."""
        treated, controls = (arm[0] & self.kept for arm in self.at_risk)
        score, mass = np.round(expit(self.index[0]), 13), self.data.weights[self.rows]
        levels, which = np.unique(score[controls], return_inverse=True)
        factor = np.zeros(len(score))
        if len(levels):
            nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, score[treated])
            factor[controls] = (np.bincount(nearest, mass[treated], len(levels)) / np.bincount(which, mass[controls]))[
                which
            ]
        return factor

    def curves(self) -> np.ndarray:
        """[treated and untreated, periods followed]. The treated curve is missing once they are all censored."""
        mass, exits = (
            self.data.weights[self.rows],
            self.histories.exited & (self.histories.last == self.periods[:, None]),
        )
        curves = np.array([weighting.survival_from(weight * exits @ mass, weight @ mass) for weight in self.weights])
        ended = np.array([weight @ mass == 0 for weight in self.weights]) & (curves > 1e-12)
        start = self.start + self.data.first
        removed = "" if self.kept.all() else f" Common support removed {self.removed['removed']:,} spells: see support."
        if ended[0, 0]:
            raise DataError(f"No one who starts treatment in period {start} is on the common support.{removed}")
        if ended[1].any():
            followed = int(np.argmax(ended[1]))
            cure = f"Use a horizon of at most {followed}, or earlier starts." if followed else "Leave this start out."
            raise DataError(
                f"The control group for the start in period {start} is exhausted in period {start + followed}: none "
                f"is still at risk. {cure}{removed}"
            )
        return np.where(ended, np.nan, curves)

    def greenwood_variances(self, people: People) -> np.ndarray:
        """For matching, with a control that is matched twice counted as one spell of twice the weight."""
        cell, variances = self.data.cells.index[:, 0], []
        for weight, arm in zip(self.weights, self.at_risk, strict=True):
            rows = np.flatnonzero(np.append(weight[0], 0)[np.minimum(cell, len(weight[0]))] > 0)
            end = arm.sum(axis=0)[cell[rows]] - 1
            exited = self.histories.exited[cell[rows]] & (self.histories.last[cell[rows]] == self.start + end)
            matched = People(people.weight[rows] * weight[0, cell[rows]], people.count[rows])
            sets = RiskSets.of(Spells(end, exited), matched, np.arange(len(self.periods)))
            variances.append((sets.survival**2 * sets.running_variance(sets.log_survival_slopes))[1:])
        return np.array(variances)

    @cached_property
    def removed(self) -> dict[str, int]:
        people = self.data.people[self.rows]
        treated, controls = (int(people @ arm[0]) for arm in self.at_risk)
        lost = [int(people @ (arm[0] & ~self.kept)) for arm in self.at_risk]
        return {
            "treated": treated,
            "controls": controls,
            "removed": sum(lost),
            "treated_removed": lost[0],
            "controls_removed": lost[1],
        }

    def tables(self, squared_weights: np.ndarray) -> dict[str, pd.DataFrame]:
        mass, start = self.data.weights[self.rows], {"start": self.start + self.data.first}
        treated, controls = self.weights
        total = controls @ mass
        by_period = {
            "time": self.periods + self.data.first,
            "treated": (treated > 0) @ self.data.people[self.rows],
            "controls": (controls > 0) @ self.data.people[self.rows],
            "effective_size": ratio(total**2, controls**2 @ squared_weights[self.rows]),
            "largest_weight": controls.max(axis=1),
            "largest_share": ratio((controls * squared_weights[self.rows] / mass).max(axis=1), total),
        }
        arms = [arm[0] * mass for arm in self.at_risk]
        balance = balance_table(
            self.data.names, self.data.design[self.rows, 1:], arms, [treated[0] * mass, controls[0] * mass]
        )
        tables = {"support": pd.DataFrame([self.removed]), "weights": pd.DataFrame(by_period), "balance": balance}
        tables["overlap"] = overlap_table(expit(self.index[0]), arms)
        return {name: labelled(start, table) for name, table in tables.items()}
