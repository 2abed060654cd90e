"""The Laguerre series for the density of the transformed durations, and the efficient weights that follow from it.

Bijwaard (2008), equations (13) to (20). The density is a e^(−au) P(au)² for a polynomial P of unit norm.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Laguerre
from numpy.polynomial.laguerre import laggauss, lagval
from scipy.optimize import minimize

from jaxdur.core.ranks.scores import LOG_ZERO, Weighting, transform
from jaxdur.engine.shapes import pad
from jaxdur.estimators.ranks.prepare import RankData
from jaxdur.estimators.ranks.trial import Trial

_quadrature = cache(laggauss)
_GRID_POINTS = 512
_FEWEST_EXITS = 50
# The slope of a series swings wildly among the last exits.
_TRUSTED_EXITS = 0.9


class Series(NamedTuple):
    rate: float
    coefficients: np.ndarray

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def log_density(self, u: np.ndarray) -> np.ndarray:
        value = lagval(self.rate * u, self.coefficients)
        return np.log(self.rate / (self.coefficients @ self.coefficients) * value**2 + 1e-300) - self.rate * u

    def log_survival(self, u: np.ndarray) -> np.ndarray:
        """Gauss–Laguerre quadrature is exact here, and its terms are all positive."""
        nodes, weights = _quadrature(len(self.coefficients))
        values = lagval(self.rate * u[:, None] + nodes, self.coefficients)
        return np.log(values**2 @ weights / (self.coefficients @ self.coefficients)) - self.rate * u

    def log_density_slope(self, u: np.ndarray) -> np.ndarray:
        polynomial = Laguerre(self.coefficients)
        return self.rate * (2 * polynomial.deriv()(self.rate * u) / polynomial(self.rate * u) - 1)

    def log_hazard_slope(self, u: np.ndarray) -> np.ndarray:
        return self.log_density_slope(u) + np.exp(self.log_density(u) - self.log_survival(u))


def fit_series(u: np.ndarray, exits: np.ndarray, censored: np.ndarray, degree: int) -> list[Series]:
    """Maximum likelihood on numbers of exits and censorings at `u`: the best by AIC up to each degree from zero on.

    A polynomial with a root among the data would give unbounded weights, so such fits are passed over.
    """

    def series(parameters: np.ndarray) -> Series:
        return Series(float(np.exp(np.clip(parameters[0], -30, 30))), np.append(1, parameters[1:]))

    def loss(parameters: np.ndarray) -> float:
        fitted = series(parameters)
        return -float(exits @ fitted.log_density(u) + censored @ fitted.log_survival(u)) / exits.sum()

    best = np.log([exits.sum() / ((exits + censored) @ u)])
    score, exponential, fits = loss(best), best[0], [series(best)]
    for order in range(1, degree + 1):
        starts = [np.pad(best, (0, order + 1 - len(best)))]
        starts += [np.r_[exponential + shift, tilt, np.zeros(order - 1)] for shift, tilt in ((0.5, -0.3), (-0.5, 0.3))]
        for start in starts:
            found = minimize(loss, start, method="BFGS", options={"gtol": 1e-4})
            fitted = series(found.x)
            values = Laguerre(fitted.coefficients)(fitted.rate * u)
            if (values.min() > 0 or values.max() < 0) and found.fun + order / exits.sum() < score:
                best, score = found.x, found.fun + order / exits.sum()
        fits.append(series(best))
    return fits


def efficient_weightings(trial: Trial, data: RankData, parameters: np.ndarray, degree: int) -> dict[int, Weighting]:
    """The derivative of the log hazard of U given covariates and arm, for each degree that improves a series."""
    spells = transform(data.paths, parameters)
    logs = spells.log_duration[spells.exited & (spells.log_duration > LOG_ZERO)]
    low, trusted, high = np.quantile(logs, [0.001, _TRUSTED_EXITS, 0.999])
    log_grid = np.linspace(low - 1e-3, high + 1e-3, _GRID_POINTS)
    u, point = np.exp(log_grid), np.searchsorted((log_grid[1:] + log_grid[:-1]) / 2, spells.log_duration)
    exited = spells.exited & (spells.log_duration <= log_grid[-1])
    people = data.point_weights * data.weights.sum() / data.squared_weights.sum()

    def fit(rows: np.ndarray) -> list[Series]:
        exits, censored = (np.bincount(point, people * rows * kind, _GRID_POINTS) for kind in (exited, ~exited))
        return fit_series(u, exits, censored, degree)

    pooled, share, arms = fit(np.ones(len(point))), np.zeros(len(point)), {}
    if trial.treatment is not None:
        share = pad(trial.treated_share[data.spell], len(data.weights))[data.cell_of_point]
    for arm in np.unique(data.paths.assigned).astype(int):
        rows = data.paths.assigned == arm
        states = [rows & (share == state) for state in (0, 1)]
        # Where treatment can start during a spell there are no fixed states, and the arm's average stands in.
        fixed = (states[0] | states[1])[rows].all() and min(people @ (s & exited) for s in states) >= _FEWEST_EXITS
        arms[arm] = float(np.average(share[rows], weights=people[rows])), [fit(s) for s in states if fixed]
    weightings, fits = {}, [pooled, *(each for _, by_state in arms.values() for each in by_state)]
    for order in sorted({series.degree for each in fits for series in each}):
        shapes = np.zeros((2, 2, 2, _GRID_POINTS))
        for arm, (take_up, by_state) in arms.items():
            shapes[:, :, arm] = _shapes(u, np.exp(trusted), pooled[order], take_up, [each[order] for each in by_state])
        weightings[order] = data.weighting(efficient=True)._replace(log_grid=log_grid, shapes=shapes)
    return weightings


def _shapes(u: np.ndarray, trusted: float, pooled: Series, take_up: float, by_state: list[Series]) -> np.ndarray:
    """[treatment 2, level and slope 2, points] for one arm. Levels are constant beyond `trusted`.

    With p(u) the chance of a treatment state among exits at u and q = p κ′/κ + p′, a parameter that acts from the
    transformed time m on has the weight p + (u − m) q, summed over the states in which it acts.
    """
    held = np.minimum(u, trusted)
    chance, change = np.full(len(u), take_up), np.zeros(len(u))
    if by_state:
        untreated, treated = by_state
        log_odds = np.log(take_up / (1 - take_up)) + treated.log_density(held) - untreated.log_density(held)
        chance = (1 + np.tanh(log_odds / 2)) / 2
        change = chance * (1 - chance) * (treated.log_density_slope(held) - untreated.log_density_slope(held))
    p = np.stack([1 - chance, chance])
    q = (p * pooled.log_hazard_slope(held) + np.stack([-change, change])) * held / u
    return np.stack([p + u * q, q], axis=1)
