"""Each spell's influence on the exit rates of dynamic weighting: directly, and through every logit that it is in."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from jaxdur.core.weighting import log_weight_slopes
from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.influence.slopes import AtCells, blocks
from jaxdur.engine.threads import in_parallel
from jaxdur.estimators.common.regression.logits import Fitted
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.comparison import Comparison, exit_rates
from jaxdur.estimators.weighting.prepare import PeriodData


def own_slopes(each: Comparison, totals: np.ndarray) -> np.ndarray:
    """[curves × periods followed, rows]: the derivative of the exit rates, with the weights as fixed."""
    slopes, shares = np.empty((len(each.exits), 2, *each.exits[0].shape)), ratio(np.ones(1), totals[:, -1, :, None])
    for own, exits, rates in zip(slopes, each.exits, exit_rates(totals)[..., None], strict=True):
        for arm, weights in enumerate(each.weights):
            np.multiply(
                np.where(exits, (1 - rates[arm]) * shares[arm], -rates[arm] * shares[arm]), weights, out=own[arm]
            )
    return slopes.reshape(-1, slopes.shape[-1])


@dataclass(frozen=True)
class WeightedRates:
    """For each start, the outputs are its `Comparison.sums`.

    Common support is taken as fixed. `models` are the logits of treatment and then of censoring.
    """

    data: PeriodData
    comparisons: list[Comparison]
    totals: list[np.ndarray]
    models: list[Fitted]

    @property
    def width(self) -> int:
        return self.data.curves * self.data.horizon + 1

    def _design(self, model: int) -> Matrix:
        return self.data.design if model == 0 or self.data.censoring_design is None else self.data.censoring_design

    def _log_slopes(self, each: Comparison) -> Iterator[tuple[int, int, int, np.ndarray]]:
        """A model, an arm, the lag of the model's period, and the slopes of the log factors in its index."""
        period, versus = each.periods[:, None], self.data.versus
        yield 0, 1, 0, log_weight_slopes(each.start, period, versus, each.index)
        if each.leaving:
            treated, waiting = (expit(index) * (period > each.start) for index in each.leaving)
            yield from (
                (1, 0, 1, treated),
                (1, 1, 1, treated * (period > each.controls_start)),
                (2, 1, 1, waiting * (period <= each.controls_start)),
            )

    def _through_scores(self, number: int) -> list[np.ndarray]:
        """For one start and each model, the derivative of the outputs in its scores."""
        whole, horizon = self.comparisons[number], self.data.horizon
        moves = [np.zeros((horizon, model.coefficients.shape[1], self.width)) for model in self.models]
        for cells in blocks(np.arange(self.data.reach(whole.start)), 8 * self.width):
            each = replace(whole, cells=cells)
            terms = (own_slopes(each, self.totals[number]) * self.data.weights[each.rows]).reshape(
                -1, horizon, len(cells)
            )
            for model, arm, lag, slopes in self._log_slopes(each):
                design = self._design(model)[each.rows]
                for curve in range(arm, len(terms), 2):
                    own, first = terms[curve], curve * horizon
                    for k in range(lag, end := np.flatnonzero(own.any(axis=1)).max(initial=-1) + 1):
                        moves[model][k - lag, :, first + k : first + end] += (own[k:end] * slopes[k] @ design).T
        return [model.solved(whole.start, each) for model, each in zip(self.models, moves, strict=True)]

    @cached_property
    def _solved(self) -> list[list[np.ndarray]]:
        return list(in_parallel(self._through_scores, range(len(self.comparisons)), self.data.cells.size))

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """For each model, every cell's row in it, or −1."""
        places = [np.full(self.data.cells.size, -1) for _ in self.models]
        for place, model in zip(places, self.models, strict=True):
            used = np.flatnonzero(model.logits.risks.design.dense[:, 0])
            place[model.logits.risks.cell[used]] = used
        return places

    def select(self, outputs: np.ndarray) -> AtCells:
        numbers, which = np.unique(outputs // self.width, return_inverse=True)
        solved, places, starts = self._solved, self._places, self.data.starts[numbers]
        first, last = (0, None) if self.models[0].pooled else (starts[0], starts[-1] + self.data.horizon)

        def at_cells(cells: np.ndarray) -> np.ndarray:
            slopes = np.zeros((len(numbers), self.width, len(cells)))
            for own, number, start in zip(slopes, numbers, starts, strict=True):
                if count := np.searchsorted(cells, self.data.reach(start)):
                    each = replace(self.comparisons[number], cells=cells[:count])
                    own[:-1, :count], own[-1, :count] = own_slopes(each, self.totals[number]), each.starters
            for k, (model, place) in enumerate(zip(self.models, places, strict=True)):
                design, rows = self._design(k)[cells], place[cells]
                residuals = model.residuals(np.maximum(rows, 0), design, slice(first, last)) * (rows >= 0)
                for own, number, start in zip(slopes, numbers, starts, strict=True):
                    if model.pooled:
                        own += model.pooled_scores(design, residuals, solved[number][k])
                    else:
                        _add_scores(own, solved[number][k], design, residuals[start - first :])
            return slopes[which, outputs % self.width].T * self.data.scale

        return at_cells


def _add_scores(slopes: np.ndarray, solved: np.ndarray, design: Matrix, residuals: np.ndarray) -> None:
    """A period's logit moves only later rates, and only the leading cells are still in it."""
    for moves, residual in zip(solved, residuals, strict=False):
        if len(moved := np.flatnonzero(moves.any(axis=0))) and residual.any():
            outputs, rows = slice(moved[0], moved[-1] + 1), slice(len(residual) - np.argmax(residual[::-1] != 0))
            slopes[outputs, rows] += design[rows].indices(moves[:, outputs].T) * residual[rows]
