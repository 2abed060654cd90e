"""One survival curve: its estimates, with analytic errors and intervals."""

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.engine.influence.slopes import Influence
from jaxdur.engine.intervals import critical_value
from jaxdur.engine.problem import Part, Sample
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import POSITIVE, PROBABILITY, Block, Fit
from jaxdur.estimators.common.at_risk import at_risk_table
from jaxdur.estimators.common.incidence import Incidence
from jaxdur.estimators.common.risk_sets import RiskSets, Running, ratio
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.prepare import Shared
from jaxdur.estimators.curves.programs import CurveArrays, CurveStatistic
from jaxdur.estimators.curves.propensity import Weighted
from jaxdur.estimators.curves.settings import KaplanMeier

_SLACK = 1000 * np.finfo(float).eps
_MOST_STEPS = 2000
_FEW_STEPS = 3
# A difference's interval must hold the steps that the quantile's own holds, and not end on them.
_PAST_THE_STEP = 1.1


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
        return Estimated(block, self.survival_in(slot))

    def survival_in(self, slot: np.ndarray) -> Running:
        return Running(self.sets, self.sets.log_survival_slopes, slot, -self.survival[slot])

    def cumulative_hazard_at(self, at: np.ndarray) -> Estimated:
        sets, ones = self.sets, np.ones(len(self.survival))
        variance = sets.running_variance(ones) if self.robust else np.cumsum(ratio(sets.increments, sets.at_risk))
        block = self._block("cumulative_hazard", at, np.cumsum(sets.increments), np.sqrt(variance))
        block = replace(block, bounds=POSITIVE, limits=partial(log_limits, block.estimate))
        return Estimated(block, Running(sets, ones, sets.slot(at), np.ones(len(at))))

    def _block(self, term: str, at: np.ndarray, values: np.ndarray, error: np.ndarray) -> Block:
        slot, known = self.sets.slot(at), at <= self.known_until
        values, error = (np.where(known, column[slot], np.nan) for column in (values, error))
        return Block(term, values, error, {"time": at}, curve=True)

    def incidence_at(self, at: np.ndarray) -> Estimated:
        incidence = Incidence(self.sets)
        block = self._block("incidence", at, incidence.curve, np.sqrt(incidence.variance))
        block = replace(block, bounds=PROBABILITY, limits=partial(_complement_limits, block.estimate))
        return Estimated(block, incidence.running(self.sets.slot(at)))

    def quantiles(self, term: str, shares: np.ndarray, survival_error: np.ndarray) -> Estimated:
        """The intervals are Brookmeyer and Crowley's (1982); an error is the one that its interval's width implies.

        `survival_error` is that of each slot, with all that the reported curve allows for.
        """
        slot = np.array([np.argmax(self.survival <= 1 - share + _SLACK) for share in shares])
        edges = np.where(self.survival > 0, _log_log_limits(self.survival, survival_error, self.z), np.nan)
        estimate, low, high = (np.array([self.crossing(curve, p) for p in shares]) for curve in (self.survival, *edges))
        low = np.fmin(low, estimate)
        # An interval of a few steps is lopsided by rounding, and half its width would make a difference look too sure.
        stepped = self.sets.slot(high) - self.sets.slot(low) <= _FEW_STEPS
        error = (
            np.where(stepped, _PAST_THE_STEP * np.maximum(high - estimate, estimate - low), (high - low) / 2) / self.z
        )
        index = {"share": shares} if term == "quantile" else {}
        block = Block(
            term, estimate, error, index, interval=(low, high), bounds=POSITIVE, open_ended=True, has_error=False
        )
        running = self.survival_in(slot)
        return Estimated(block, replace(running, factor=running.factor * ratio(error, survival_error[slot])))

    def crossing(self, curve: np.ndarray, share: float) -> float:
        """Where the curve rests at exactly that level, the middle of the stretch, which may end with the data."""
        reached, passed = self.sets.times[curve <= 1 - share + _SLACK], self.sets.times[curve < 1 - share - _SLACK]
        return float(reached[0] + (passed[0] if len(passed) else self.last_time)) / 2 if len(reached) else np.nan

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


def _complement_limits(share: np.ndarray, error: np.ndarray, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    low, high = _log_log_limits(1 - share, error, z)
    return 1 - high, 1 - low


def log_limits(hazard: np.ndarray, error: np.ndarray, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    factor = np.exp(np.minimum(z * ratio(error, hazard), 300))
    return hazard / factor, hazard * factor


class Curve(NamedTuple):
    fit: Fit
    running: list[Running]


def fit_curve(study: Study[KaplanMeier], at: np.ndarray, score: Weighted | None, shared: Shared) -> Curve:
    """With a `score`, the study is one of its arms."""
    recurrent = shared.recurrent
    args, sets = study.args, replace(RiskSets.of(study.spells, study.people), wanted=study.spells.wanted)
    curve = SurvivalCurve(sets, study.spells.time.max(), study.weighted, args.level)
    if recurrent:
        curve.known_until = curve.last_time
    elif curve.ends_early:
        study.warn(
            f"Everyone at risk exits at {sets.times[np.argmax(curve.survival == 0)]:g}, before later spells enter, so "
            "survival is zero from there on. Condition on a later duration by raising the early entry times."
        )
    _explain_gaps(study, curve)
    horizon = shared.horizon
    if horizon > curve.known_until:
        raise DataError(
            f"restricted_mean={horizon:g} is beyond the last time at risk. Use {curve.last_time:g} or less."
        )

    def influence(running: list[Running]) -> Influence:
        if score is None:
            return Influence(study.people, [each.on(sets.cells) for each in running])
        return Influence(score.study.people, [score.slopes(study, each) for each in running])

    def error_of(running: Running, own: np.ndarray) -> np.ndarray:
        return own if score is None else np.sqrt(np.maximum(own**2 + score.covariance(*[(study, running)] * 2), 0))

    @cache
    def survival_error() -> np.ndarray:
        """In every slot. With a bootstrap, the intervals of quantiles come from the replicates instead."""
        if not study.analytic:
            return curve.error
        own = curve.error
        if study.clustered:
            own = curve.survival * np.sqrt(sets.clustered_running_variance(sets.log_survival_slopes))
        return error_of(curve.survival_in(np.arange(len(own))), own)

    def allowing(rows: Estimated) -> Block:
        if not study.analytic or rows.block.interval is not None:
            return rows.block
        return replace(
            rows.block, std_error=None if study.clustered else error_of(rows.running, np.asarray(rows.block.std_error))
        )

    rows, length, mean = (
        [curve.survival_at(at), curve.cumulative_hazard_at(at)],
        bucket(len(at)),
        curve.restricted_mean(horizon),
    )
    rows += [] if sets.wanted is None else [curve.incidence_at(at)]
    outputs, after = [k * length + np.arange(len(at)) for k in range(len(rows))], len(rows) * length
    shares = np.array([0.5, *(args.quantiles or [])])
    if args.median:
        rows, outputs = (
            [*rows, curve.quantiles("median", shares[:1], survival_error())],
            [*outputs, np.array([after + 1])],
        )
    if args.restricted_mean is not None:
        rows, outputs = [*rows, mean], [*outputs, np.array([after])]
    if args.quantiles is not None:
        rows.append(curve.quantiles("quantile", shares[1:], survival_error()))
        outputs.append(after + 1 + np.arange(1, len(shares)))
    reported, summaries = pad(sets.slot(at).astype(np.int32), length), len(rows) * length > after
    arrays = CurveArrays(sets.padded_times, reported, np.array(float(horizon)))
    if summaries:
        arrays = arrays._replace(shares=shares, last_time=np.array(float(curve.last_time)))
    facts = {
        "median": curve.crossing(curve.survival, 0.5),
        "restricted_mean": float(mean.block.estimate[0]),
        "horizon": float(horizon),
    }
    if recurrent:
        rows, outputs, facts = rows[1:2], outputs[1:2], {}
    statistic, footprint = CurveStatistic(sets.wanted is not None), 5 * sets.cells.size // 2 + after
    part = Part(statistic, arrays, sets.cells, np.concatenate(outputs), footprint)
    running = [each.running for each in rows]
    tables = _tables(study, curve, at, shared)
    fit = Fit(list(map(allowing, rows)), Sample(study.people, [part]), facts, tables, influence=influence(running))
    return Curve(fit, running)


def _explain_gaps(study: Study[KaplanMeier], curve: SurvivalCurve) -> None:
    gaps = study.spells.gaps()
    if len(gaps) and gaps[0, 0] == 0 and not (study.spells.time == 0).any():
        study.note(
            study.about(f"Nobody enters before {gaps[0, 1]:g}, so the curve is that of those who last until then.")
        )
        gaps = gaps[1:]
    if len(gaps) and (study.recurrent or curve.survival[curve.sets.slot(gaps[0, 0])] > 0):
        low, high = gaps[0]
        study.warn(
            f"Nobody is at risk from {low:g} until later spells enter at {high:g}. The curve misses the exits in that "
            f"time, so nothing beyond {low:g} is reliable. Read it up to there, or keep only the later entrants."
        )


def _tables(study: Study[KaplanMeier], curve: SurvivalCurve, at: np.ndarray, shared: Shared) -> dict[str, pd.DataFrame]:
    """`steps` is the whole curve for a plot, with no more steps than one can show."""
    sets, marks = curve.sets, np.array(shared.ticks + shared.round_times + (study.args.at or [])[:_MOST_STEPS])
    seen = sets.times[np.isfinite(sets.times) & (sets.times >= 0)]
    times = np.unique(np.concatenate([_some(seen), marks[marks <= curve.last_time], [curve.last_time]]))
    if len(seen) < _MOST_STEPS:
        times = np.union1d(times, _some(np.unique(study.spells.time[~study.spells.exited])))
    counts, slot = at_risk_table(study, np.concatenate([at, times])), sets.slot(times)
    curves = {} if shared.recurrent else {"survival": curve.survival[slot]}
    curves["cumulative_hazard"] = np.cumsum(sets.increments)[slot]
    if sets.wanted is not None:
        curves["incidence"] = Incidence(sets).curve[slot]
    return {"at_risk": counts[: len(at)], "steps": counts[len(at) :].assign(**curves).reset_index(drop=True)}


def _some(times: np.ndarray) -> np.ndarray:
    return times[np.linspace(0, len(times) - 1, min(len(times), _MOST_STEPS)).round().astype(int)]
