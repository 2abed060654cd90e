"""One survival curve: its estimates, with analytic errors and intervals."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxdur.engine.influence.slopes import Influence
from jaxdur.engine.influence.sums import errors_of
from jaxdur.engine.intervals import critical_value
from jaxdur.engine.problem import Part, Sample
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import POSITIVE, PROBABILITY, Block, Fit
from jaxdur.estimators.common.risk_sets import RiskSets, Running, ratio
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.programs import CurveArrays, CurveStatistic
from jaxdur.estimators.curves.propensity import Weighted
from jaxdur.estimators.curves.settings import KaplanMeier

_SLACK = 1000 * np.finfo(float).eps


class Estimated(NamedTuple):
    """Rows with errors that take spells as independent and weights as known, and how they move with the increments."""

    block: Block
    running: Running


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
    def error(self) -> np.ndarray:
        """Of survival, in each slot."""
        slopes = self.sets.log_survival_slopes
        if self.robust:
            return self.survival * np.sqrt(self.sets.running_variance(slopes))
        return self.survival * np.sqrt(np.cumsum(slopes**2 * self.sets.increment_variance))

    def survival_at(self, at: np.ndarray) -> Estimated:
        block, slot = self._block("survival", at, self.survival, self.error), self.sets.slot(at)
        block = replace(block, bounds=PROBABILITY, limits=partial(_log_log_limits, block.estimate))
        return Estimated(block, self._survival_in(slot))

    def _survival_in(self, slot: np.ndarray) -> Running:
        return Running(self.sets, self.sets.log_survival_slopes, slot, -self.survival[slot])

    def cumulative_hazard_at(self, at: np.ndarray) -> Estimated:
        sets, ones = self.sets, np.ones(len(self.survival))
        variance = sets.running_variance(ones) if self.robust else np.cumsum(ratio(sets.increments, sets.at_risk))
        block = self._block("cumulative_hazard", at, np.cumsum(sets.increments), np.sqrt(variance))
        block = replace(block, bounds=POSITIVE, limits=partial(_log_limits, block.estimate))
        return Estimated(block, Running(sets, ones, sets.slot(at), np.ones(len(at))))

    def _block(self, term: str, at: np.ndarray, values: np.ndarray, error: np.ndarray) -> Block:
        slot, known = self.sets.slot(at), at <= self.known_until
        values, error = (np.where(known, column[slot], np.nan) for column in (values, error))
        return Block(term, values, error, {"time": at}, curve=True)

    def median(self, error_of: Callable[[Running, np.ndarray], np.ndarray] = lambda _, own: own) -> Estimated:
        """The interval is Brookmeyer and Crowley's (1982); the error is the one that its width implies.

        `error_of` gives the whole error of survival at the median, and the errors around it grow alike.
        """
        slot, estimate = np.array([np.argmax(self.survival <= 0.5 + _SLACK)]), self._crossing(self.survival)
        running = self._survival_in(slot)
        whole = error_of(running, self.error[slot])
        edges = _log_log_limits(
            self.survival, self.error * np.where(whole > 0, ratio(whole, self.error[slot]), 1), self.z
        )
        low, high = (self._crossing(np.where(self.survival > 0, edge, np.nan)) for edge in edges)
        error = (high - (low := np.fmin(low, estimate))) / (2 * self.z)
        block = Block("median", estimate, error, interval=(low, high), bounds=POSITIVE, open_ended=True)
        return Estimated(block, running._replace(factor=running.factor * ratio(error, whole)))

    def _crossing(self, curve: np.ndarray) -> np.ndarray:
        reached, passed = self.sets.times[curve <= 0.5 + _SLACK], self.sets.times[curve < 0.5 - _SLACK]
        return np.array([np.nan if not len(reached) else (reached[0] + (passed if len(passed) else reached)[0]) / 2])

    def restricted_mean(self, horizon: float) -> Estimated:
        areas = np.diff(np.minimum(self.sets.times, horizon), append=horizon) * self.survival
        remaining = np.cumsum(areas[::-1])[::-1]
        slopes = remaining * self.sets.log_survival_slopes
        variance = self.sets.variance(slopes) if self.robust else slopes**2 @ self.sets.increment_variance
        block = Block("restricted_mean", remaining[:1], np.sqrt([variance]), {"horizon": horizon}, bounds=(0, horizon))
        return Estimated(block, Running(self.sets, slopes, np.array([len(slopes) - 1]), -np.ones(1)))


def _log_log_limits(survival: np.ndarray, error: np.ndarray, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    logs = np.log(np.where((survival > 0) & (survival < 1), survival, 1))
    reach = np.minimum(z * ratio(error, -survival * logs), 700)
    return survival ** np.exp(reach), survival ** np.exp(-reach)


def _log_limits(hazard: np.ndarray, error: np.ndarray, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    factor = np.exp(z * ratio(error, hazard))
    return hazard / factor, hazard * factor


class Curve(NamedTuple):
    fit: Fit
    running: list[Running]


def fit_curve(study: Study[KaplanMeier], at: np.ndarray, score: Weighted | None) -> Curve:
    """With a `score`, the study is one of its arms."""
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

    def influence(running: list[Running]) -> Influence:
        if score is None:
            return Influence(study.people, [each.on(sets.cells) for each in running])
        return Influence(score.study.people, [score.slopes(study, each) for each in running])

    def error_of(running: Running, own: np.ndarray) -> np.ndarray:
        if study.clustered:
            return errors_of(influence([running]))
        return own if score is None else np.sqrt(np.maximum(own**2 + score.covariance(*[(study, running)] * 2), 0))

    def allowing(rows: Estimated) -> Block:
        if not study.analytic or rows.block.interval is not None:
            return rows.block
        return replace(
            rows.block, std_error=None if study.clustered else error_of(rows.running, np.asarray(rows.block.std_error))
        )

    median, mean = (
        curve.median(error_of) if study.analytic and args.median else curve.median(),
        curve.restricted_mean(horizon),
    )
    rows, length = [curve.survival_at(at), curve.cumulative_hazard_at(at)], bucket(len(at))
    outputs = [np.arange(len(at)), length + np.arange(len(at))]
    for offset, (wanted, summary) in enumerate([(args.median, median), (args.restricted_mean is not None, mean)]):
        if wanted:
            rows.append(summary)
            outputs.append(np.array([2 * length + offset]))
    arrays = CurveArrays(sets.padded_times, pad(sets.slot(at).astype(np.int32), length), np.array(float(horizon)))
    part = Part(CurveStatistic(len(rows) > 2), arrays, sets.cells, np.concatenate(outputs), 5 * sets.size + 2 * length)
    facts = {
        "median": float(median.block.estimate[0]),
        "restricted_mean": float(mean.block.estimate[0]),
        "horizon": float(horizon),
    }
    running = [each.running for each in rows]
    fit = Fit(list(map(allowing, rows)), Sample(study.people, [part]), facts, influence=influence(running))
    return Curve(fit, running)
