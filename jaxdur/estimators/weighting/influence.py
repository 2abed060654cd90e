"""Each spell's influence on the exit rates of dynamic weighting: directly, and through every logit that it is in."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from jaxdur.core.weighting import log_weight_slopes
from jaxdur.engine.influence.slopes import AtCells, blocks
from jaxdur.engine.threads import in_parallel
from jaxdur.estimators.common.logits import Fitted
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.comparison import Comparison
from jaxdur.estimators.weighting.prepare import PeriodData


def own_slopes(each: Comparison, totals: np.ndarray) -> np.ndarray:
    """[both arms' periods followed, rows]: the derivative of the exit rates, with the weights as fixed."""
    rates, shares = ratio(totals[:, 0], totals[:, 1])[..., None], ratio(np.ones(1), totals[:, 1])[..., None]
    slopes = np.empty((2, *each.exits.shape))
    for arm, weights in enumerate(each.weights):
        np.multiply(
            np.where(each.exits, (1 - rates[arm]) * shares[arm], -rates[arm] * shares[arm]), weights, out=slopes[arm]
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
        return 2 * self.data.horizon + 2

    def _design(self, model: int) -> np.ndarray:
        return self.data.design if model == 0 or self.data.censoring_design is None else self.data.censoring_design

    def _log_slopes(self, each: Comparison) -> Iterator[tuple[int, int, int, np.ndarray]]:
        """A model, an arm, the lag of the model's period, and the slopes of the log factors in its index."""
        period, versus = each.periods[:, None], self.data.versus
        yield 0, 1, 0, log_weight_slopes(each.start, period, versus, each.index, each.waited)
        if each.leaving:
            treated, waiting = (expit(index) * (period > each.start) for index in each.leaving)
            yield from (
                (1, 0, 1, treated),
                (1, 1, 1, treated * (period > versus)),
                (2, 1, 1, waiting * (period <= versus)),
            )

    @cached_property
    def _through_scores(self) -> list[np.ndarray]:
        """For each model, [periods, 1 + covariates, outputs]: the derivative of the rates in its scores."""
        horizon, outputs = self.data.horizon, len(self.comparisons) * self.width
        moves = [np.zeros((*model.coefficients.shape, outputs)) for model in self.models]

        def add_start(number: int) -> None:
            whole, totals = self.comparisons[number], self.totals[number]
            for cells in blocks(np.arange(self.data.reach(whole.start)), 8 * self.width):
                each = replace(whole, cells=cells)
                terms = (own_slopes(each, totals) * self.data.weights[cells]).reshape(2, horizon, -1)
                for model, arm, lag, slopes in self._log_slopes(each):
                    design = self._design(model)[cells[0] : cells[-1] + 1]
                    first, followed = number * self.width + arm * horizon, np.flatnonzero(terms[arm].any(axis=1))
                    for k in range(lag, end := followed.max(initial=-1) + 1):
                        later = terms[arm, k:end] * slopes[k]
                        moves[model][each.periods[k] - lag, :, first + k : first + end] += (later @ design).T

        list(in_parallel(add_start, range(len(self.comparisons)), self.data.cells.size))
        return [model.solved(each) for model, each in zip(self.models, moves, strict=True)]

    def select(self, outputs: np.ndarray) -> AtCells:
        through = [each[..., outputs] for each in self._through_scores]
        places = [np.full(self.data.cells.size, -1) for _ in self.models]
        for place, model in zip(places, self.models, strict=True):
            used = np.flatnonzero(model.logits.risks.design[:, 0])
            place[model.logits.risks.cell[used]] = used

        def at_cells(cells: np.ndarray) -> np.ndarray:
            slopes = np.zeros((len(self.comparisons), self.width, len(cells)))
            for number in np.unique(outputs // self.width):
                each, totals = self.comparisons[number], self.totals[number]
                if count := np.searchsorted(cells, self.data.reach(each.start)):
                    each = replace(each, cells=cells[:count])
                    slopes[number, :-2, :count], slopes[number, -2:, :count] = own_slopes(each, totals), each.starters
            values = slopes.reshape(-1, len(cells))[outputs]
            for number, (model, place, solved) in enumerate(zip(self.models, places, through, strict=True)):
                design = self._design(number)[cells]
                residuals = model.residuals(np.maximum(place[cells], 0), design) * (place[cells] >= 0)
                for period in np.flatnonzero(residuals.any(axis=1)):
                    moved = np.flatnonzero(solved[period].any(axis=0))
                    count = len(cells) - np.argmax(residuals[period, ::-1] != 0)
                    values[moved, :count] += solved[period][:, moved].T @ design[:count].T * residuals[period, :count]
            return values.T * self.data.scale

        return at_cells
