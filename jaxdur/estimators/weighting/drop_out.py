"""Censoring of the treated that depends on how long ago they started, as when people drop out of a course early."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from jaxdur.core.exact.weighting import StepTimes
from jaxdur.core.weighting import Histories
from jaxdur.estimators.common.hypotheses import misfit_shows, whitening
from jaxdur.estimators.weighting.covariates import ByPeriod
from jaxdur.estimators.weighting.likelihood import Profile, Stays, Weights, Window, maximum

# Those who started longer ago than this many periods count as alike.
MOST_LAGS = 12
_LEAST_EXPECTED = 5


def until_censored(histories: Histories, times: StepTimes, opens: np.ndarray) -> tuple[Stays, Stays]:
    """Of the treated, and of those not yet treated. Censoring in the very last step changes no curve.

    `opens` has each period's first step. In whole periods, the steps are the periods.
    """
    seen, steps = histories.first_step(opens), opens[-1]
    censored = ~histories.exited & (times.last >= seen) & (times.last < steps - 1)
    treated = times.start <= times.last
    return (
        Stays(np.maximum(times.start, seen), np.clip(times.last, 0, steps), censored & treated),
        Stays(seen, np.clip(np.minimum(times.last, times.start), 0, steps), censored & ~treated),
    )


def depends_on_lag(
    treated: Stays, start: np.ndarray, design: ByPeriod, weights: Weights, opens: np.ndarray, lags: int
) -> bool:
    """By a score test of adding indicators of the *lag*, the number of periods since the start, to the `design`.

    Those of different lags differ in their covariates too, so each period's slopes are fitted first.
    """
    if not treated.happens.any():
        return False
    score, variance = np.zeros(lags), np.zeros((lags, lags))
    for period, (first, last) in enumerate(pairwise(opens.tolist())):
        plain, cells = Window.of(treated, design, weights, period, first, last)
        if not len(plain.events):
            continue
        fitted = maximum([plain], ridge=weights.one_person)
        lag = np.where(start[cells] < 0, lags, period - start[cells])
        wider = replace(plain, covariates=np.column_stack([lag[:, None] == np.arange(lags), plain.covariates]))
        profile = Profile(wider, np.append(np.zeros(lags), fitted.profiles[0].slopes))
        own, shared = np.hsplit(profile.information[:lags], [lags])
        score += profile.scores.sum(axis=0)[:lags]
        variance += own - shared @ fitted.inverse_information @ shared.T
    total, squared = weights.mass @ treated.happens, weights.squared @ treated.happens
    compared = np.diag(variance) * total / squared >= _LEAST_EXPECTED
    independent = score[compared] @ whitening(variance[np.ix_(compared, compared)])
    return misfit_shows(independent @ independent / total, len(independent), total**2 / squared)


def with_lags(design: ByPeriod, start: np.ndarray, periods: int, lags: int) -> tuple[ByPeriod, ByPeriod]:
    """The designs of the treated, with an indicator for each lag, and of the rest. They share their `values`."""
    width = design.values.shape[1]
    columns = np.tile(np.arange(width), (periods, 1)) if design.columns is None else design.columns
    # A column for each start, and a last one of zeros for the lags that reach back before the first.
    values = np.column_stack([design.values, start[:, None] == np.arange(periods), np.zeros(len(start))])
    started = np.arange(periods)[:, None] - np.arange(lags)
    of_lags = width + np.where(started >= 0, started, periods)
    return ByPeriod(values, np.hstack([columns, of_lags]).astype(np.int32)), ByPeriod(values, columns.astype(np.int32))
