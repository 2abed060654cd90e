"""The exact rank score at the observed weights: its value, its variance, its slope and its root.

This runs in NumPy, whose sort is an order of magnitude faster than XLA's on a CPU.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdur.core import ranks
from jaxdur.estimators.rank_data import RankData
from jaxdur.estimators.risk_sets import ratio

# The score is a step function, so its slope is measured over these multiples of a standard error.
_REACHES = (1.0, 2.0)
_LONGEST_REACH = 0.5
_NEWTON_ROUNDS = 30
_POLISH_BUDGET = 2_000_000


@dataclass(frozen=True)
class Equations:
    data: RankData
    weighting: ranks.Weighting

    def score(self, parameters: np.ndarray) -> np.ndarray:
        spells = ranks.transform(self.data.paths, parameters)
        clock = ranks.exact_clock(spells, self.data.weights)
        return ranks.score(self.data.paths, self.weighting, spells, clock, self.data.weights)

    def contributions(self, parameters: np.ndarray) -> np.ndarray:
        """[scores, cells]: the score's derivative with respect to each weight, ∫ (W − W̄) dM̂. They sum to the score."""
        paths, weights = self.data.paths, self.data.weights
        spells = ranks.transform(paths, parameters)
        clock, size, total = ranks.exact_clock(spells, weights), len(weights), np.zeros(())
        at_risk = _from_end(np.bincount(clock.slot, weights, size))
        for term in ranks.terms(paths, self.weighting, spells):
            rows = (term.loadings.shape[1], size)
            centred = np.broadcast_to(
                term.amount * ranks.residuals(paths, self.weighting, spells, clock, term), rows
            ).copy()
            shape = ranks.shape_on(clock, self.weighting, term)
            arms = [weights] if term.shape is None else [weights * (1 - paths.assigned), weights * paths.assigned]
            for row, amount in enumerate(np.broadcast_to(term.amount, rows)):
                opening = None if term.log_threshold is None else clock.slot_of(term.log_threshold[row])
                sums = (_risk_sums(clock.slot, opening, amount * arm) * g for arm, g in zip(arms, shape.T, strict=True))
                mean = ratio(np.sum(list(sums), axis=0), at_risk)
                centred[row] -= spells.exited * mean[clock.slot] - np.cumsum(mean * clock.increments)[clock.slot]
            total = total + term.loadings @ centred
        return total

    def variance(self, contributions: np.ndarray) -> np.ndarray:
        return contributions * self.data.squared_weights @ contributions.T


def _from_end(values: np.ndarray) -> np.ndarray:
    return values[::-1].cumsum()[::-1]


def _risk_sums(slot: np.ndarray, opening: np.ndarray | None, amounts: np.ndarray) -> np.ndarray:
    """For each slot, the sum over spells whose threshold lies before it and that are still at risk in it."""
    leaving = np.bincount(slot, amounts, len(slot))
    if opening is not None:
        leaving -= np.bincount(np.minimum(opening, slot) + 1, amounts, len(slot) + 1)[1:]
    return _from_end(leaving)


def slope(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Central differences along the principal axes of `covariance`."""
    variances, axes = np.linalg.eigh(covariance)
    lengths = np.clip(np.sqrt(np.abs(variances)), 1e-6, _LONGEST_REACH)
    columns = [
        sum(r * (function(point + r * step) - function(point - r * step)) for r in _REACHES) / length
        for step, length in zip((axes * lengths).T, lengths, strict=True)
    ]
    return np.array(columns).T @ axes.T / (2 * np.square(_REACHES).sum())


class Linearised(NamedTuple):
    """The equations around a point."""

    parameters: np.ndarray
    score: np.ndarray
    slope: np.ndarray
    contributions: np.ndarray
    precision: np.ndarray  # the inverse of the score's variance
    covariance: np.ndarray

    @property
    def size(self) -> float:
        """S′Ω⁻¹S, which does not depend on the covariates' units."""
        return float(self.score @ self.precision @ self.score)

    @property
    def inverse_slope(self) -> np.ndarray:
        return np.linalg.pinv(self.slope)


def linearise(equations: Equations, parameters: np.ndarray, covariance: np.ndarray) -> Linearised:
    contributions, derivative = equations.contributions(parameters), slope(equations.score, parameters, covariance)
    variance, inverse = equations.variance(contributions), np.linalg.pinv(derivative)
    score, precision = contributions @ equations.data.weights, np.linalg.pinv(variance, hermitian=True)
    return Linearised(parameters, score, derivative, contributions, precision, inverse @ variance @ inverse.T)


def solve(equations: Equations, start: np.ndarray, covariance: np.ndarray) -> Linearised:
    """Minimise S′Ω⁻¹S: Newton steps on secant slopes, then a search among the steps of the score near the root."""
    state = linearise(equations, start, covariance)
    for _ in range(_NEWTON_ROUNDS):
        parameters = _descend(equations, state)
        moved = parameters - state.parameters
        distance = moved @ np.linalg.pinv(state.covariance, hermitian=True) @ moved
        state = linearise(equations, parameters, state.covariance)
        if distance < 1:
            break
    parameters = _polish(equations, state)
    return state._replace(parameters=parameters, score=equations.score(parameters))


def _descend(equations: Equations, state: Linearised) -> np.ndarray:
    inverse, damping = state.inverse_slope, 1.0
    for _ in range(10):
        step = -inverse @ state.score
        trial = state.parameters + damping * step / max(np.abs(step).max(), 1)
        moved = state._replace(parameters=trial, score=equations.score(trial))
        state, damping = (moved, damping) if moved.size < state.size else (state, damping / 2)
        if state.size < 1e-4:
            break
    return state.parameters


def _polish(equations: Equations, state: Linearised) -> np.ndarray:
    """Random restarts of a Newton step. Large samples get fewer, since their score is nearly smooth."""
    rng, inverse, size = np.random.default_rng(0), state.inverse_slope, len(state.parameters)
    root = square_root(state.covariance)
    for radius in np.geomspace(0.3, 0.003, min(20 * size, max(4, _POLISH_BUDGET // len(equations.data.weights)))):
        if state.size < 1e-5 * size:
            break
        trial = state.parameters + min(radius, 3 * state.size**0.5) * root @ rng.normal(size=size) / size**0.5
        for _ in range(2):
            moved = state._replace(parameters=trial, score=equations.score(trial))
            state = moved if moved.size < state.size else state
            trial = trial - rng.uniform(0.3, 1) * inverse @ moved.score
    return state.parameters


def square_root(covariance: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 1e-24))
