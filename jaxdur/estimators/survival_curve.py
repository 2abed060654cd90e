"""One survival curve: its statistic, and its estimates with analytic errors and intervals."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core import survival as core
from jaxdur.core.accumulate import take_rows
from jaxdur.engine.intervals import critical_value
from jaxdur.estimators.analysis import POSITIVE, PROBABILITY, Block
from jaxdur.estimators.risk_sets import RiskSets, ratio, split_cells

_SLACK = 1000 * np.finfo(float).eps


class CurveArrays(NamedTuple):
    times: np.ndarray
    reported: np.ndarray
    horizon: np.ndarray


@dataclass(frozen=True)
class CurveStatistic:
    """Survival and the cumulative hazard at the reported slots, then the median and restricted mean if wanted."""

    summaries: bool

    def __call__(self, arrays: CurveArrays, weights: Array) -> tuple[Array, Array]:
        exits, at_risk = split_cells(weights)
        increments = core.hazard_increments(exits, at_risk)
        survival, times = core.product_limit(increments), jnp.asarray(arrays.times)
        outputs = [
            take_rows(curve, jnp.asarray(arrays.reported)) for curve in (survival, core.nelson_aalen(increments))
        ]
        if self.summaries:
            outputs.append(core.median_duration(times, survival)[None])
            outputs.append(core.restricted_mean(times, survival, jnp.asarray(arrays.horizon))[None])
        return jnp.concatenate(outputs), jnp.ones(len(at_risk), at_risk.dtype) @ at_risk > 0


class SurvivalCurve:
    """With `robust`, variances are the infinitesimal jackknife's; otherwise Greenwood's and Aalen's."""

    def __init__(self, sets: RiskSets, last_time: float, robust: bool, level: float) -> None:
        self.sets, self.last_time, self.robust, self.z = sets, last_time, robust, critical_value(level)
        self.survival = sets.survival
        self.known_until = np.inf if self.survival[-1] == 0 else last_time

    @property
    def ends_early(self) -> bool:
        return bool(self.survival[-1] == 0 and self.sets.times[np.argmax(self.survival == 0)] < self.last_time)

    @cached_property
    def log_error(self) -> np.ndarray:
        """The standard error of log S in each slot."""
        slopes = self.sets.log_survival_slopes
        if self.robust:
            return np.sqrt(self.sets.running_variance(slopes))
        return np.sqrt(np.cumsum(slopes**2 * self.sets.increment_variance))

    @cached_property
    def log_log_interval(self) -> tuple[np.ndarray, np.ndarray]:
        inside = (self.survival > 0) & (self.survival < 1)
        reach = self.z * ratio(self.log_error, -np.log(np.where(inside, self.survival, 1)))
        reach = np.minimum(reach, 700)
        return self.survival ** np.exp(reach), self.survival ** np.exp(-reach)

    def survival_at(self, at: np.ndarray) -> Block:
        return self._block("survival", at, self.survival, self.survival * self.log_error, self.log_log_interval)

    def cumulative_hazard_at(self, at: np.ndarray) -> Block:
        sets = self.sets
        hazard = np.cumsum(sets.increments)
        aalen = np.cumsum(ratio(sets.increments, sets.at_risk))
        error = np.sqrt(sets.running_variance(np.ones(len(hazard))) if self.robust else aalen)
        factor = np.exp(self.z * ratio(error, hazard))
        return self._block("cumulative_hazard", at, hazard, error, (hazard / factor, hazard * factor))

    def _block(
        self, term: str, at: np.ndarray, values: np.ndarray, error: np.ndarray, interval: tuple[np.ndarray, np.ndarray]
    ) -> Block:
        slot, known = self.sets.slot(at), at <= self.known_until
        values, error, low, high = (np.where(known, column[slot], np.nan) for column in (values, error, *interval))
        bounds = PROBABILITY if term == "survival" else POSITIVE
        return Block(term, values, error, {"time": at}, (low, high), bounds, curve=True)

    def median(self) -> Block:
        """The interval is Brookmeyer and Crowley's (1982); the error is the one that its width implies."""
        low, high = (self._crossing(np.where(self.survival > 0, edge, np.nan)) for edge in self.log_log_interval)
        estimate = self._crossing(self.survival)
        low = np.fmin(low, estimate)
        return Block("median", estimate, (high - low) / (2 * self.z), interval=(low, high), bounds=POSITIVE)

    def _crossing(self, curve: np.ndarray) -> np.ndarray:
        reached, passed = self.sets.times[curve <= 0.5 + _SLACK], self.sets.times[curve < 0.5 - _SLACK]
        return np.array([np.nan if not len(reached) else (reached[0] + (passed if len(passed) else reached)[0]) / 2])

    def restricted_mean(self, horizon: float) -> Block:
        areas = np.diff(np.minimum(self.sets.times, horizon), append=horizon) * self.survival
        remaining = np.cumsum(areas[::-1])[::-1]
        slopes = remaining * self.sets.log_survival_slopes
        variance = self.sets.variance(slopes) if self.robust else slopes**2 @ self.sets.increment_variance
        return Block("restricted_mean", remaining[:1], np.sqrt([variance]), {"horizon": horizon}, bounds=(0, horizon))
