"""One survival curve: its estimates, with analytic errors and intervals."""

from functools import cached_property

import numpy as np

from jaxdur.engine.intervals import critical_value
from jaxdur.engine.problem import Part, Sample
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import POSITIVE, PROBABILITY, Block, Fit
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.programs import CurveArrays, CurveStatistic
from jaxdur.estimators.curves.settings import KaplanMeier

_SLACK = 1000 * np.finfo(float).eps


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


def fit_curve(study: Study[KaplanMeier], at: np.ndarray) -> Fit:
    args, sets = study.args, RiskSets.of(study.spells, study.people)
    curve = SurvivalCurve(sets, study.spells.time.max(), study.weighted, args.level)
    if curve.ends_early:
        study.warn(
            f"Everyone at risk exits at {sets.times[np.argmax(curve.survival == 0)]:g}, before later spells enter, so "
            "survival is zero from there on. Condition on a later duration by raising the early entry times."
        )
    horizon = curve.last_time if args.restricted_mean is None else args.restricted_mean
    if horizon > curve.known_until:
        raise DataError(
            f"restricted_mean={horizon:g} is beyond the last time at risk. Use {curve.last_time:g} or less."
        )
    median, mean = curve.median(), curve.restricted_mean(horizon)
    blocks = [curve.survival_at(at), curve.cumulative_hazard_at(at)]
    length = bucket(len(at))
    outputs = [np.arange(len(at)), length + np.arange(len(at))]
    for offset, (wanted, block) in enumerate([(args.median, median), (args.restricted_mean is not None, mean)]):
        if wanted:
            blocks.append(block)
            outputs.append(np.array([2 * length + offset]))
    arrays = CurveArrays(sets.padded_times, pad(sets.slot(at).astype(np.int32), length), np.array(float(horizon)))
    part = Part(
        CurveStatistic(len(blocks) > 2), arrays, sets.cells, np.concatenate(outputs), 5 * sets.size + 2 * length
    )
    facts = {"median": float(median.estimate[0]), "restricted_mean": float(mean.estimate[0]), "horizon": float(horizon)}
    return Fit(blocks, Sample(study.people, [part]), facts)
