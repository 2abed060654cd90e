"""The exact rank score at the observed weights: its value, its variance, its slope and its root.

Without an accelerator this runs in NumPy, whose sort is an order of magnitude faster than XLA's on a CPU.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdur.core.arrays import AnyArray
from jaxdur.core.ranks import scores as ranks
from jaxdur.engine.threads import in_parallel
from jaxdur.estimators.ranks import exact_score
from jaxdur.estimators.ranks.prepare import RankData

_LONGEST_REACH = 0.5
_NEWTON_ROUNDS = 30
_MOST_STALLS = 4
_NEAR_ROOT = 0.01
# S′Ω⁻¹S per equation above which a minimum is not taken for a root.
_ROOT_SIZE = 0.1
_EVALUATION_BUDGET = 2_000_000
# From here on a search bins instead of sorting, so finely that it moves a root by under a hundredth of its error.
MANY_POINTS = 100_000
_SEARCH_BINS = 2**16
_EXACT_STEPS = 3


@dataclass(frozen=True)
class Equations:
    data: RankData
    weighting: ranks.Weighting
    exact: bool = False

    def score(self, parameters: np.ndarray) -> np.ndarray:
        return self._score_and_exits(parameters)[0]

    def admissible_score(self, parameters: np.ndarray) -> np.ndarray | None:
        """None where recensoring has emptied a piece."""
        score, exited = self._score_and_exits(parameters)
        return score if self.data.keeps_exits(exited) else None

    def ranking(self, spells: ranks.Transformed) -> ranks.Ranking:
        logs, weights = np.asarray(spells.log_duration), self.data.point_weights
        if self.exact or len(logs) < MANY_POINTS:
            return ranks.exact_ranking(logs, spells.exited, weights)
        return ranks.rounded_ranking(logs, spells.exited, weights, _SEARCH_BINS)

    # A search may try points so far out that durations overflow. It takes a score that is not finite as no root.
    @np.errstate(all="ignore")
    def _score_and_exits(self, parameters: np.ndarray) -> tuple[np.ndarray, AnyArray]:
        data = self.data
        if data.placed is not None:
            return data.placed.score(self.weighting, parameters)
        ranking = self.ranking(spells := ranks.transform(data.paths, parameters))
        return np.asarray(ranks.score(data.paths, self.weighting, spells, ranking, data.point_weights)), spells.exited

    @np.errstate(all="ignore")
    def contributions(self, parameters: np.ndarray) -> np.ndarray:
        """[scores, cells]: the score's derivative with respect to each weight."""
        data = self.data
        if data.placed is not None:
            return data.by_cell(data.placed.contributions(self.weighting, parameters))
        ranking = self.ranking(spells := ranks.transform(data.paths, parameters))
        return data.by_cell(
            np.asarray(exact_score.contributions(data.paths, self.weighting, spells, ranking, data.point_weights))
        )

    def variance(self, contributions: np.ndarray) -> np.ndarray:
        """Of independent spells. A search uses this, so that naming clusters moves no estimate."""
        return contributions * self.data.squared_weights @ contributions.T


def regress(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, covariance: np.ndarray, cells: int, thrift: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The level and slope of a step function, by regression on random points about a standard error away.

    A root often lies on a jump, where differences along one axis at a time would see that jump in every direction.
    Large samples get fewer points, since their score is nearly smooth.
    """
    size, (variances, axes) = len(point), np.linalg.eigh(covariance)
    pairs = int(np.clip(_EVALUATION_BUDGET // (cells * thrift), size + 1, 16 + 6 * size))
    draws = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs, size)))[0] * np.sqrt(pairs)
    lengths = np.clip(np.sqrt(np.abs(variances)), 1e-6, _LONGEST_REACH)
    # The symmetric root does not depend on the order or signs of the axes.
    steps = draws @ (axes * lengths @ axes.T)
    ahead, behind = np.split(np.array(list(in_parallel(function, point + np.vstack([steps, -steps]), cells))), 2)
    return (ahead + behind).mean(axis=0) / 2, np.linalg.lstsq(steps, (ahead - behind) / 2)[0].T


class Linearised(NamedTuple):
    """The equations around a point."""

    parameters: np.ndarray
    score: np.ndarray
    smoothed: np.ndarray
    slope: np.ndarray
    contributions: np.ndarray
    precision: np.ndarray  # the inverse of the score's variance
    covariance: np.ndarray

    @property
    def size(self) -> float:
        """S′Ω⁻¹S, which does not depend on the covariates' units."""
        return float(self.score @ self.precision @ self.score) if np.isfinite(self.score).all() else np.inf

    @property
    def is_regular(self) -> bool:
        """Whether Ω is invertible. Where it is not, some equation holds whatever the data say."""
        variance = self.contributions @ self.contributions.T
        spread = np.sqrt(np.diag(variance))
        return bool(spread.min() > 1e-9 and np.linalg.eigvalsh(variance / np.outer(spread, spread))[0] > 1e-9)

    @property
    def is_root(self) -> bool:
        return self.is_regular and self.size < _ROOT_SIZE * len(self.parameters)

    @property
    def influence(self) -> np.ndarray:
        """[parameters, cells]"""
        return -self.inverse_slope @ self.contributions

    @property
    def inverse_slope(self) -> np.ndarray:
        return np.linalg.pinv(self.slope)


def linearise(equations: Equations, parameters: np.ndarray, covariance: np.ndarray) -> Linearised:
    contributions = equations.contributions(parameters)
    level, slope = regress(equations.score, parameters, covariance, equations.data.points)
    variance, inverse = equations.variance(contributions), np.linalg.pinv(slope)
    score, precision = contributions @ equations.data.weights, np.linalg.pinv(variance, hermitian=True)
    return Linearised(
        parameters=parameters,
        score=score,
        smoothed=level,
        slope=slope,
        contributions=contributions,
        precision=precision,
        covariance=inverse @ variance @ inverse.T,
    )


def solve(equations: Equations, start: np.ndarray, covariance: np.ndarray) -> Linearised:
    """Minimise S′Ω⁻¹S: Newton steps on regression slopes, then a search among the score's own steps.

    A descent can stall on a jump. The smoothed score has none, so its Newton step leads away from there.
    """
    state = best = linearise(equations, start, covariance)
    stalls, enough = 0, _NEAR_ROOT * len(start)
    for _ in range(_NEWTON_ROUNDS):
        moved = _descend(equations, state)
        if moved.size > max(enough, 0.8 * state.size):
            stalls += 1
            jumps = (
                _moved(equations, state, state.parameters + share * _step(state, state.smoothed)) for share in (1, 0.25)
            )
            moved = _descend(equations, next((each for each in jumps if each.size < np.inf), moved))
        step = moved.parameters - state.parameters
        distance = step @ np.linalg.pinv(state.covariance, hermitian=True) @ step
        if not (state := linearise(equations, moved.parameters, state.covariance)).is_regular:
            break
        best = state if state.size < max(best.size, enough) else best
        if (state.size <= enough and distance < 9) or stalls == _MOST_STALLS:
            break
    return _polish(equations, best) if equations.data.points < MANY_POINTS else exact_root(equations, best)


def _step(state: Linearised, score: np.ndarray) -> np.ndarray:
    step = -state.inverse_slope @ score
    return step / max(np.abs(step).max(), 1)


def _moved(equations: Equations, state: Linearised, parameters: np.ndarray) -> Linearised:
    score = equations.admissible_score(parameters)
    return state._replace(parameters=parameters, score=np.full(len(state.score), np.inf) if score is None else score)


def _descend(equations: Equations, state: Linearised) -> Linearised:
    damping = 1.0
    for _ in range(10):
        moved = _moved(equations, state, state.parameters + damping * _step(state, state.score))
        state, damping = (moved, damping) if moved.size < state.size else (state, damping / 2)
        if state.size < (1e-4 if equations.data.points < MANY_POINTS else _NEAR_ROOT / 4):
            break
    return state


def exact_root(equations: Equations, state: Linearised) -> Linearised:
    """In a large sample the score is smooth enough for plain Newton steps."""
    exact = replace(equations, exact=True)
    best = state = _moved(exact, state, state.parameters)
    for _ in range(_EXACT_STEPS):
        if not 1e-4 < state.size < np.inf:
            break
        state = _moved(exact, state, state.parameters + _step(state, state.score))
        best = state if state.size < best.size else best
    return best


def _polish(equations: Equations, state: Linearised) -> Linearised:
    """Newton steps from random points near the best so far."""
    rng, size, root = np.random.default_rng(0), len(state.parameters), square_root(state.covariance)
    tries = int(np.clip(_EVALUATION_BUDGET // equations.data.points, 4, 12 * size))
    for radius in np.geomspace(0.3, 0.003, tries):
        if state.size < 1e-5 * size:
            break
        trial = state.parameters + min(radius, 3 * state.size**0.5) * root @ rng.normal(size=size) / size**0.5
        for _ in range(3):
            moved = _moved(equations, state, trial)
            if moved.size == np.inf:
                break
            state = moved if moved.size < state.size else state
            trial = trial + rng.uniform(0.3, 1) * _step(state, moved.score)
    return state


def square_root(covariance: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 1e-24)) @ axes.T
