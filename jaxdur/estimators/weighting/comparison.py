"""Dynamic weights at the observed data: common support, and the matching estimator."""

from dataclasses import dataclass

import jax
import numpy as np
from scipy.special import expit

from jaxdur.core import weighting
from jaxdur.core.arrays import AnyArray
from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.threads import cached
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.arms import Arms
from jaxdur.estimators.weighting.prepare import PeriodData


def _running_product(factors: np.ndarray) -> np.ndarray:
    """Kept finite, since it may overflow for a spell that is not at risk, and zero times infinity is NaN."""
    np.minimum(factors, 1e100, out=factors)
    for k in range(1, len(factors)):
        np.minimum(factors[k] * factors[k - 1], 1e100, out=factors[k])
    return factors


def exit_rates(totals: np.ndarray) -> np.ndarray:
    """[kinds of exit, arms, periods followed], from `Comparison.totals`."""
    return ratio(totals[:, :-1], totals[:, -1:]).swapaxes(0, 1)


def from_sums(sums: np.ndarray, horizon: int) -> np.ndarray:
    """From columns of `Comparison.sums` to the curves and the number of treated."""
    rates = sums[:-1].reshape(-1, 2, horizon, sums.shape[1]).swapaxes(0, 2)
    survival = np.cumprod(1 - rates[:, :, :1], axis=0)
    curves = np.concatenate([survival, weighting.incidence_from(survival, rates[:, :, 1:])], axis=2)
    return np.concatenate([curves.swapaxes(0, 2).reshape(-1, sums.shape[1]), sums[-1:]])


@dataclass(frozen=True)
class Comparison:
    """Those who start treatment in one period against their controls. Arrays are [periods followed, rows]."""

    data: PeriodData
    start: int
    method: str
    scores: np.ndarray
    censoring: list[np.ndarray]
    bounds: AnyArray
    cells: np.ndarray | None = None  # by default all that are at risk at the start

    @cached
    def rows(self) -> slice | np.ndarray:
        if self.cells is None:
            return slice(self.data.reach(self.start))
        unbroken = len(self.cells) and self.cells[-1] - self.cells[0] == len(self.cells) - 1
        return slice(self.cells[0], self.cells[-1] + 1) if unbroken else self.cells

    @cached
    def periods(self) -> np.ndarray:
        return self.data.followed(self.start)

    @cached
    def histories(self) -> weighting.Histories:
        return jax.tree.map(lambda values: values[self.rows], self.data.histories)

    @cached
    def design(self) -> Matrix:
        return self.data.design[self.rows]

    @cached
    def leaving(self) -> list[np.ndarray]:
        """The index of censoring at the end of the period before, for the treated and the not yet treated."""
        design, earlier = self.data.censoring_design, np.maximum(self.periods - 1, 0)
        return [design[self.rows].indices(c[earlier]) for c in self.censoring if design is not None]

    @cached
    def controls_start(self) -> AnyArray:
        return self.histories.controls_start(self.data.versus)

    @cached
    def exits(self) -> list[np.ndarray]:
        return list(map(np.asarray, self.histories.exits(self.periods)))

    @cached
    def totals(self) -> np.ndarray:
        """[treated and controls, each kind of exits and then at risk, periods followed]"""
        mass = self.data.weights[self.rows]
        return np.array([[*(weight * each @ mass for each in self.exits), weight @ mass] for weight in self.weights])

    @cached
    def index(self) -> np.ndarray:
        return self.design.indices(self.scores[self.periods])

    @cached
    def kept(self) -> np.ndarray:
        counted = self.periods <= max(self.data.supported_until if self.method == "ipw" else 0, self.start)
        bounds, unscored = self.bounds[:, self.periods, None], self.histories.unscored_in(self.periods)
        return np.asarray(weighting.on_support(self.index[..., None], bounds, counted, unscored))[:, 0]

    @cached
    def at_risk(self) -> list[np.ndarray]:
        arms = weighting.arms_at_risk(self.histories, self.periods, self.data.versus)
        return [np.asarray(arm) for arm in arms]

    @cached
    def members(self) -> list[np.ndarray]:
        """The treated and the controls in the start period."""
        return [
            np.asarray(arm[0]) for arm in weighting.arms_at_risk(self.histories, self.periods[:1], self.data.versus)
        ]

    @cached
    def weights(self) -> list[np.ndarray]:
        """Of the treated and of the controls, as factors on a cell's own weight."""
        factors: list[AnyArray | float] = [
            1.0,
            self._matched() if self.method == "matching" else np.exp(np.minimum(self.index[0], 200)),
        ]
        if self.method == "ipw":
            with np.errstate(over="ignore", invalid="ignore"):
                both = weighting.weight_factors(
                    self.start,
                    self.periods[:, None],
                    self.data.versus,
                    self.index,
                    [*self.leaving],
                    self.controls_start,
                )
                factors = [1.0 if factor is None else _running_product(np.asarray(factor)) for factor in both]
        return [arm * self.kept * factor for arm, factor in zip(self.at_risk, factors, strict=True)]

    def _matched(self) -> np.ndarray:
        """Nearest neighbours on the score, with replacement. Equally near controls share the match."""
        treated, controls = (arm & self.kept for arm in self.members)
        score, mass = np.round(expit(self.index[0]), 13), self.data.weights[self.rows]
        levels, which = np.unique(score[controls], return_inverse=True)
        factor = np.zeros(len(score))
        if len(levels):
            nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, score[treated])
            factor[controls] = (np.bincount(nearest, mass[treated], len(levels)) / np.bincount(which, mass[controls]))[
                which
            ]
        return factor

    @cached
    def starters(self) -> np.ndarray:
        return self.members[0] & self.kept

    @cached
    def sums(self) -> np.ndarray:
        """Both arms' rates of each kind of exit, then the weight of the starters."""
        return np.append(exit_rates(self.totals), self.starters @ self.data.weights[self.rows])

    def curves(self) -> np.ndarray:
        """[curves, periods followed]. Those of the treated are missing once they are all censored."""
        curves = np.ones((self.data.curves, len(self.periods)))
        if self.sums[-1] > 0:
            curves = from_sums(self.sums[:, None], len(self.periods))[:-1].reshape(curves.shape)
        ended = (self.totals[:, -1] == 0) & (curves[:2] > 1e-12)
        self.arms.require_both(ended)
        return np.where(np.tile(ended, (len(curves) // 2, 1)), np.nan, curves)

    @cached
    def arms(self) -> Arms:
        return Arms(
            data=self.data,
            start=self.start,
            rows=self.rows,
            members=self.members,
            kept=self.kept,
            weights=self.weights,
            balancing=self.weights[1][0],
            score=expit(self.index[0]),
        )
