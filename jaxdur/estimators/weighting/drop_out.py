"""Censoring of the treated that depends on how long ago they started, as when people drop out of a course early."""

import numpy as np

from jaxdur.core.exact.weighting import StepTimes
from jaxdur.core.weighting import Histories
from jaxdur.engine.problem import People
from jaxdur.estimators.common.hypotheses import misfit_shows
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.covariates import ByPeriod

# Those who started longer ago than this many periods count as alike.
MOST_LAGS = 12
_LEAST_EXPECTED = 5


def depends_on_lag(histories: Histories, times: StepTimes, opens: np.ndarray, people: People) -> bool:
    """By a log-rank test of censoring between the treated of each *lag*, the number of periods since their start.

    `opens` has each period's first step. In whole periods, the steps are the periods.
    """
    steps, first = opens[-1], np.maximum(times.start, histories.first_step(opens))
    censored = ~histories.exited & (times.last < steps - 1)
    stop = np.minimum(times.last + ~histories.exited, steps)
    rows = np.flatnonzero((histories.start >= 0) & (first < stop))
    start, mass, censored = histories.start[rows], people.mass[rows], censored[rows]
    if not censored.any():
        return False

    def by_start_and_step(step: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(start * (steps + 1) + step, amounts, len(opens) * (steps + 1)).reshape(len(opens), -1)

    at_risk = np.cumsum(by_start_and_step(first[rows], mass) - by_start_and_step(stop[rows], mass), axis=1)[:, :-1]
    observed = by_start_and_step(stop[rows] - 1, mass * censored)[:, :-1]
    chance = ratio(observed.sum(axis=0), at_risk.sum(axis=0))
    period = np.repeat(np.arange(len(opens) - 1), np.diff(opens))
    lag = np.clip(period - np.arange(len(opens))[:, None], 0, MOST_LAGS).ravel()
    excess, variance = (
        np.bincount(lag, each.ravel()) for each in (observed - at_risk * chance, at_risk * chance * (1 - chance))
    )
    total, squared = mass @ censored, people.squared_mass[rows] @ censored
    compared = variance * total / squared >= _LEAST_EXPECTED
    statistic = (excess[compared] ** 2 / variance[compared]).sum()
    return compared.sum() > 1 and misfit_shows(statistic / total, compared.sum() - 1, total**2 / squared)


def with_lags(design: ByPeriod, start: np.ndarray, periods: int, lags: int) -> tuple[ByPeriod, ByPeriod]:
    """The designs of the treated, with an indicator for each lag, and of the rest. They share their `values`."""
    width = design.values.shape[1]
    columns = np.tile(np.arange(width), (periods, 1)) if design.columns is None else design.columns
    # A column for each start, and a last one of zeros for the lags that reach back before the first.
    values = np.column_stack([design.values, start[:, None] == np.arange(periods), np.zeros(len(start))])
    started = np.arange(periods)[:, None] - np.arange(lags)
    of_lags = width + np.where(started >= 0, started, periods)
    return ByPeriod(values, np.hstack([columns, of_lags]).astype(np.int32)), ByPeriod(values, columns.astype(np.int32))
