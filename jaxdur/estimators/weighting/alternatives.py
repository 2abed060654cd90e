"""Matching and blocking at the observed data. Their errors take the matches and the blocks as given."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdur.core.weighting import survival_from
from jaxdur.engine.influence.slopes import AtCells
from jaxdur.errors import DataError
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.comparison import Comparison
from jaxdur.estimators.weighting.prepare import PeriodData

# From cells that are at risk at the start to [treated curve + untreated curve + size, cells].
CurveSlopes = Callable[[np.ndarray], np.ndarray]


def _blocks_of(each: Comparison, treated: np.ndarray, count: int) -> np.ndarray:
    """By quantiles of the score among the treated. The highest score is no edge, or no treated would lie above it."""
    scores, order = each.index[0][treated > 0], np.argsort(each.index[0][treated > 0])
    running = np.cumsum(treated[treated > 0][order])
    edges = scores[order][np.searchsorted(running, np.arange(1, count) / count * running[-1] * (1 - 1e-9))]
    return np.searchsorted(np.unique(edges[edges < scores.max() - 1e-9]) + 1e-9, each.index[0])


def within_blocks(each: Comparison, count: int | None) -> tuple[np.ndarray, CurveSlopes]:
    """Both curves, as averages over `count` blocks by their numbers of treated. Matching has a single block."""
    mass, horizon = each.data.weights[each.rows], len(each.periods)
    treated = each.members[0] & each.kept
    factors = [weight[0] if count is None else 1.0 * each.kept for weight in each.weights]
    block = np.zeros(len(mass), int) if count is None else _blocks_of(each, treated * mass, count)
    sizes = np.bincount(block, treated * mass)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(block, row * mass, len(sizes)) for row in values])

    weights = [arm * factor for arm, factor in zip(each.at_risk, factors, strict=True)]
    exits, at_risk = (np.array([summed(weight * which) for weight in weights]) for which in (each.exits[0], 1))
    curves = np.array([survival_from(*pair) for pair in zip(exits, at_risk, strict=True)])
    for period in np.flatnonzero(((at_risk[1] == 0) & (curves[1] > 1e-12) & (sizes > 0)).any(axis=1)):
        start = each.start + each.data.first
        raise DataError(
            f"The controls of a block are exhausted in period {start + period}, for the start in period {start}. "
            "Use fewer blocks or a shorter horizon."
        )
    average, rates = curves @ sizes / sizes.sum(), ratio(exits, at_risk)
    per_weight, bare = ratio(np.ones(1), at_risk - exits), replace(each)

    def slopes(cells: np.ndarray) -> np.ndarray:
        some, own = replace(bare, cells=cells), block[cells]
        terms = np.array([arm * factor[cells] for arm, factor in zip(some.at_risk, factors, strict=True)])
        within = np.cumsum(terms * (rates[..., own] - some.exits[0]) * per_weight[..., own], axis=1) * curves[..., own]
        values = (within * sizes[own] + treated[cells] * (curves[..., own] - average[..., None])) / sizes.sum()
        return np.vstack([values.reshape(2 * horizon, len(cells)), treated[cells]])

    return average, slopes


def select_fixed(data: PeriodData, slopes: list[CurveSlopes], outputs: np.ndarray) -> AtCells:
    width = 2 * data.horizon + 1
    numbers, which = np.unique(outputs // width, return_inverse=True)

    def at_cells(cells: np.ndarray) -> np.ndarray:
        values = np.zeros((len(numbers), width, len(cells)))
        for own, number in zip(values, numbers, strict=True):
            count = np.searchsorted(cells, data.reach(data.starts[number]))
            own[:, :count] = slopes[number](cells[:count])
        return values[which, outputs % width].T * data.scale

    return at_cells
