"""The second stage of the two-stage rank estimator, with errors that allow for the first."""

from dataclasses import replace
from functools import cache

import numpy as np

from jaxdur.core.ranks.scores import Weighting
from jaxdur.core.regression.proportional import Model
from jaxdur.core.switching import Arms
from jaxdur.engine.plan import make_links
from jaxdur.engine.problem import Cells, Part
from jaxdur.engine.threads import in_parallel
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.proportional.compute import Proportional
from jaxdur.estimators.ranks.compute import MANY_POINTS, Equations, regress
from jaxdur.estimators.ranks.inversion import WIDE_GRID, ScoreCurve, principal_root
from jaxdur.estimators.ranks.prepare import rank_data
from jaxdur.estimators.ranks.programs import TwoStageArrays, TwoStageStatistic, choose_solver, footprint, rank_arrays
from jaxdur.estimators.ranks.settings import TwoStageRank
from jaxdur.estimators.ranks.trial import Trial

_SURELY_REJECTED = 6


def _handover(model: Model) -> np.ndarray:
    """The coefficients, and each baseline piece against the last."""
    parts = model.unpack(np.eye(sum(model.sizes)))
    return np.vstack([parts.coefficients, parts.baseline[:-1] - parts.baseline[-1]])


class SecondStage:
    """The rank score of the effect, with the first stage's parameters held at their estimates."""

    def __init__(self, trial: Trial, first: Proportional, first_cells: Cells, covariates: np.ndarray) -> None:
        self.first, self.first_cells, self.handover = first, first_cells, _handover(first.model)
        self.data = rank_data(trial, covariates, first.cuts, np.empty(0))
        self.equations = Equations(self.data, Weighting(np.zeros((1, 0)), np.ones((1, 1)), None))
        self.through_first_stage, self.slope = np.zeros(len(self.data.weights)), np.ones((1, 1))
        self.influence, self.information = self.through_first_stage[None] * np.nan, 1.0
        self.score = cache(lambda effect: float(self.equations.score(self.point(effect))[0]))
        # A generous bound on the score's standard deviation, for values of the effect that are far from a root.
        self.bound = float(np.sqrt(self.data.covariance(np.ones((1, len(self.data.weights))))[0, 0]))

    def point(self, effect: float) -> np.ndarray:
        return np.append(effect, self.handover @ self.first.maximum.parameters)

    def contributions(self, effect: float) -> np.ndarray:
        """The first stage's part is that at the estimate, until recensoring has taken half of the information.

        From there it shrinks with the rest. Held fixed, it would drown the score, and distant effects would pass.
        """
        own = self.equations.contributions(self.point(effect))
        return own + self.through_first_stage * min(2 * self._information(own) / self.information, 1)

    def _information(self, contributions: np.ndarray) -> float:
        return max(float(contributions[0] ** 2 @ self.data.weights), 1e-100)

    def standardised(self, effect: float) -> float:
        each = self.contributions(effect)
        variance = self.data.covariance(each).item()
        return float(each[0] @ self.data.weights / np.sqrt(variance)) if variance > 1e-20 else 0.0

    def root(self, study: Study[TwoStageRank]) -> float:
        if self.data.points < MANY_POINTS:
            return principal_root(ScoreCurve(self.standardised, self.data.points), study)
        list(in_parallel(self.score, {sign * effect for effect in WIDE_GRID for sign in (1, -1)}, self.data.points))
        return principal_root(ScoreCurve(self.score, self.data.points), study, 0.02 / self.bound)

    def exact_root(self, effect: float) -> float:
        """From the root of a large sample's binned score, by a Newton step."""
        if self.data.points < MANY_POINTS:
            return effect
        return effect - float(replace(self.equations, exact=True).score(self.point(effect))[0] / self.slope.item())

    def curve(self) -> ScoreCurve:
        def roughly_if_far(effect: float) -> float:
            far = abs(effect) in WIDE_GRID and abs(bounded := self.score(effect) / self.bound) > _SURELY_REJECTED
            return bounded if far else self.standardised(effect)

        curve = ScoreCurve(self.standardised if self.data.points < MANY_POINTS else roughly_if_far, self.data.points)
        curve.scan_widely()
        return curve

    def linearise(self, effect: float, error: float) -> float:
        """Sets the slope and the first stage's part in the score, from a first guess of the error that it returns."""
        point, first = self.point(effect), self.first
        own, spread = (
            self.equations.contributions(point),
            np.pad(self.handover @ first.covariance @ self.handover.T, (1, 0)),
        )
        self.information = self._information(own)
        for _ in range(3):
            spread[0, 0], last = error**2, error
            self.slope, sensitivity = np.split(
                regress(self.equations.score, point, spread, self.data.points)[1], [1], axis=1
            )
            through = np.append(first.influence_on(sensitivity @ self.handover), 0)[
                self.first_cells.index[self.data.spell]
            ]
            self.through_first_stage[: len(through)] = through.sum(axis=1)
            self.influence = -(own + self.through_first_stage) / np.copysign(
                max(abs(self.slope.item()), 1e-100), self.slope
            )
            error = np.sqrt(self.equations.variance(self.influence).item())
            if 0.7 < error / last < 1.4 or (self.data.points >= MANY_POINTS and 0.3 < error / last < 3):
                break
        return error

    def part(self, exact: bool, effect: float, error: float, outputs: int, arms: Arms | None) -> Part:
        first, solver, start = self.first, choose_solver(self.equations, exact), float(np.nan_to_num(effect))
        spread = np.array([[min(error, 1) ** 2 if np.isfinite(effect) else 1.0]])
        second = rank_arrays(solver, self.equations, self.point(start), self.slope, spread, self.contributions(start))
        rows = self.data.spell
        controls = make_links(self.first_cells, rows, np.arange(len(rows)), np.ones(len(rows)))
        arrays = TwoStageArrays(
            first=first.refit_arrays(), second=second, controls=controls, handover=self.handover, arms=arms
        )
        size = first.footprint + footprint(self.equations)
        return Part(TwoStageStatistic(first.model, solver), arrays, self.data.cells, np.arange(outputs), size)
