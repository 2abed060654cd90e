"""One start's treated and controls at the observed weights: the checks on them, and the tables that describe them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxdur.engine.influence.slopes import Slopes
from jaxdur.engine.problem import Part
from jaxdur.engine.threads import cached
from jaxdur.errors import DataError
from jaxdur.estimators.common.balance import balance_table, overlap_table
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.prepare import PeriodData
from jaxdur.results.labels import labelled


class Curves(NamedTuple):
    """What the estimator finds for all starts, in whole periods or in exact time."""

    observed: np.ndarray  # [starts, outputs]: both arms' curves of each kind come first, and the starters' weight last
    slopes: Slopes
    jacobian: sparse.csr_array  # from the outputs of `slopes` to `observed`
    part: Part | None  # None without a bootstrap
    tables: dict[str, pd.DataFrame]
    area: np.ndarray  # the factors on a start's outputs that give its effect on the restricted mean
    treated: list[np.ndarray]  # as in `Arms`


def stacked(tables: list[dict[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    return {name: pd.concat([each[name] for each in tables], ignore_index=True) for name in tables[0]}


def slopes_differ(event: str) -> str:
    return (
        f"pooled=True gives all periods the same slopes, but the covariates' effects on {event} change over time, so "
        "the effects are only approximate. Pass pooled=False."
    )


@dataclass(frozen=True, kw_only=True)
class Arms:
    """Lists hold the treated and then the controls. Weights are factors on a cell's own weight."""

    data: PeriodData
    start: int
    rows: slice | np.ndarray  # the leading cells that are at risk at the start
    members: list[np.ndarray]  # in the start period
    kept: np.ndarray  # by common support
    weights: list[np.ndarray]  # [periods followed, rows]
    balancing: np.ndarray  # the weights with which the controls resemble the treated at the start
    score: np.ndarray  # the chance of a start in the period, for someone who does not leave in it

    def require_both(self, ended: np.ndarray) -> None:
        """`ended` [arms, periods followed] says where nobody is at risk although the curve has not reached zero."""
        start = self.start + self.data.first
        removed = "" if self.kept.all() else f" Common support removed {self.counts['removed']:,} spells: see support."
        if ended[0, 0]:
            raise DataError(f"No one who starts treatment in period {start} is on the common support.{removed}")
        if ended[1].any():
            followed = int(np.argmax(ended[1]))
            cure = f"Use a horizon of at most {followed}, or earlier starts." if followed else "Leave this start out."
            raise DataError(
                f"The control group for the start in period {start} is exhausted in period {start + followed}: none "
                f"is still at risk. {cure}{removed}"
            )

    @cached
    def treated(self) -> np.ndarray:
        """The cells of the starters that common support keeps."""
        return np.flatnonzero(self.members[0] & self.kept)

    @cached
    def counts(self) -> dict[str, int]:
        people = self.data.people[self.rows]
        treated, controls = (int(people @ arm) for arm in self.members)
        lost = [int(people @ (arm & ~self.kept)) for arm in self.members]
        return {
            "treated": treated,
            "controls": controls,
            "removed": sum(lost),
            "treated_removed": lost[0],
            "controls_removed": lost[1],
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        mass, start = self.data.weights[self.rows], {"start": self.start + self.data.first}
        treated, controls = self.weights
        total, squared = controls @ mass, self.data.squared_weights[self.rows]
        by_period = {
            "time": self.data.followed(self.start) + self.data.first,
            "treated": (treated > 0) @ self.data.people[self.rows],
            "controls": (controls > 0) @ self.data.people[self.rows],
            "effective_size": ratio(total**2, controls**2 @ squared),
            "largest_weight": controls.max(axis=1),
            "largest_share": ratio((controls * squared / mass).max(axis=1), total),
            "share_without_controls": self._share_without_controls(),
        }
        before = [arm * mass for arm in self.members]
        after = [before[0] * self.kept, self.balancing * mass]
        tables = {
            "support": pd.DataFrame([self.counts]),
            "weights": pd.DataFrame(by_period),
            "balance": balance_table(
                self.data.terms.design.names, self.data.covariates.at(self.start, self.rows), before, after
            ),
            "overlap": overlap_table(self.score, before),
            "removed": self._removed_means(before[0]),
        }
        return {name: labelled(start, table) for name, table in tables.items()}

    def _share_without_controls(self) -> np.ndarray:
        """Of the treated who are kept: those who are still at risk in each period, while no control is like them."""
        data, cells = self.data, self.treated
        mass = data.weights[cells]
        return ratio(mass @ data.without_controls[cells][:, data.followed(self.start)], mass.sum())

    def _removed_means(self, treated: np.ndarray) -> pd.DataFrame:
        """Of the covariates, among the treated who are removed and those who are kept. Empty if none is removed."""
        sides = {"removed": treated * ~self.kept, "kept": treated * self.kept}
        rows = np.flatnonzero(treated)
        means = {
            name: ratio(side[rows] @ self.data.covariates.at(self.start, rows), side.sum())
            for name, side in sides.items()
        }
        table = pd.DataFrame({"covariate": pd.Series(self.data.terms.design.names, dtype=object), **means})
        return table if sides["removed"].any() else table[:0]
