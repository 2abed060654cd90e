"""The rates of starting and censoring, and both arms' curves for each start, in exact time."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxdur.core.exact.weighting import ENDINGS, Rates, StepTimes, arm_outputs
from jaxdur.core.weighting import arms_at_risk, trimmed
from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.influence.slopes import Slopes
from jaxdur.engine.threads import in_parallel
from jaxdur.errors import DataError
from jaxdur.estimators.common.regression.separation import CERTAIN, Blame, Separation, are_few, blamed
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.arms import (
    Arms,
    Curves,
    slopes_differ,
    stacked,
)
from jaxdur.estimators.weighting.drop_out.models import Censoring
from jaxdur.estimators.weighting.exact.influence import Arm, ExactSlopes, walks
from jaxdur.estimators.weighting.exact.programs import exact_part
from jaxdur.estimators.weighting.exact.rates import Fitted, Rate, fit_rate
from jaxdur.estimators.weighting.exact.segments import Segments
from jaxdur.estimators.weighting.exact.walk import Setting
from jaxdur.estimators.weighting.exact_times import Steps
from jaxdur.estimators.weighting.likelihood import Stays, Weights
from jaxdur.estimators.weighting.overlap.certainty import all_start, check_separations
from jaxdur.estimators.weighting.prepare import PeriodData, trim_bounds
from jaxdur.estimators.weighting.settings import DynamicIpw


class _Start(NamedTuple):
    arms: list[Arm]
    observed: np.ndarray
    tables: dict[str, pd.DataFrame]
    treated: np.ndarray


def exact_curves(study: Study[DynamicIpw], data: PeriodData) -> Curves:
    steps, times, args = data.steps, data.step_times, study.args
    assert steps is not None and times is not None
    rates = [_starting(study, data, steps, times), *(_censoring(study, data, steps, each) for each in data.censoring)]
    _check(study, data, rates)
    with np.errstate(divide="ignore"):
        trim = -np.log1p(-trim_bounds(args))
    anyone = np.add.reduceat(rates[0].baseline, steps.opens[:-1]) > 0
    bounds = np.asarray(trimmed(trim, anyone))
    if args.support == "minmax":
        bounds = data.common_range(anyone, lambda cells, period: rates[0].over_periods(cells, np.array([period]))[0])
    setting = Setting(data, times, rates, Segments.of(steps, rates, data.weights, data.versus), bounds)
    starts = list(in_parallel(partial(_one_start, setting, steps), data.starts.tolist(), data.cells.size))
    slopes, order = ExactSlopes(setting, [each.arms for each in starts]), _order(data)
    outputs = (slopes.width * np.arange(len(starts))[:, None] + order).ravel()
    return Curves(
        observed=np.array([each.observed[order] for each in starts]),
        slopes=Slopes(data.cells, len(outputs), slopes.select),
        jacobian=sparse.eye_array(len(outputs), format="csr")[outputs],
        part=None if study.analytic else exact_part(setting, args.pooled, args.support, trim),
        tables=stacked([each.tables for each in starts])
        | {"start_windows": _windows_table(study, data, steps, rates[0])},
        area=np.append(np.zeros(data.curves * data.horizon), [1, -1, 0]),
        treated=[each.treated for each in starts],
    )


def _order(data: PeriodData) -> np.ndarray:
    """From each arm's outputs in turn to both arms' curves of each kind, both areas, and the starters' weight."""
    arms = np.arange(data.curves * data.horizon + 2).reshape(2, -1)
    curves = arms[:, :-1].reshape(2, -1, data.horizon).swapaxes(0, 1)
    return np.concatenate([curves.ravel(), arms[:, -1], [arms.size]])


def _starting(study: Study[DynamicIpw], data: PeriodData, steps: Steps, times: StepTimes) -> Rate:
    first, count = data.histories.first_step(steps.opens), len(steps.times)
    starting = (times.start >= first) & np.isin(data.histories.start, np.flatnonzero(data.modelled_periods("ipw")))
    stays = Stays(first, np.clip(np.minimum(times.last + 1, times.start), 0, count), starting)
    rate = fit_rate(stays, data.selection, Weights(data.weights, data.squared_weights), steps.opens, study.args.pooled)
    for window in rate.windows:
        if window.everyone_leaves:
            raise DataError(all_start(window.period + data.first))
    return rate


def _censoring(study: Study[DynamicIpw], data: PeriodData, steps: Steps, model: Censoring) -> Rate:
    weights = Weights(data.weights, data.squared_weights)
    return fit_rate(model.stays, model.design, weights, steps.opens, study.args.pooled)


def _check(study: Study[DynamicIpw], data: PeriodData, rates: list[Rate]) -> None:
    named = list(zip(rates, ("starting", "censoring", "censoring"), strict=False))
    check_separations(study, data, [list(_separations(data, rate, name)) for rate, name in named])
    for rate, name in named:
        if rate.wrongly_pooled:
            study.warn(slopes_differ(name))
        _warn_of_shifts(study, data, rate, name)


def _separations(data: PeriodData, rate: Rate, name: str) -> Iterator[Separation]:
    """As in whole periods, more spells count as few in a period that is only followed."""
    first, stop, happens = rate.stays
    central = {*data.starts.tolist(), data.versus} if name == "starting" else set()
    for period in sorted({each.period for each in rate.windows if each.baseline.any()}):
        own = [each for each in rate.windows if each.period == period]
        cells = np.flatnonzero((first < own[-1].closes) & (stop + happens > np.maximum(first, own[0].opens)))
        events = cells[happens[cells] & (stop[cells] < own[-1].closes)]
        certain = events[rate.over_periods(events, np.array([period]))[0] > CERTAIN]
        spells, at_risk = float(data.people[certain].sum()), None if period in central else data.people[cells].sum()
        # A search that is on its way to infinity may run out of steps. The separation is then the cause to name.
        if (few := are_few(spells, data.people[events].sum(), at_risk)) and not all(each.converged for each in own):
            raise DataError(
                f"The model of {name} did not converge in period {period + data.first}. Use pooled=True, wider periods "
                "or fewer covariates."
            )
        if len(certain):
            windows, totals = rate.totals(np.array([period]))
            highest, others = (totals.T * rate.risks(certain, windows)).argmax(axis=0), np.setdiff1d(events, certain)
            blames = [b for k in np.unique(highest) for b in _blamed(rate, own[k], certain[highest == k], others)]
            yield Separation(period, blames, certain, spells, few)


def _blamed(rate: Rate, window: Fitted, certain: np.ndarray, others: np.ndarray) -> list[Blame]:
    slopes, drift = (np.append(-window.centre @ each, each) for each in (window.slopes, window.drift))
    # The baseline takes up any constant, so the drift is measured from the events that are not certain.
    if len(others):
        drift[0] -= np.median(rate.design.at(window.period, others) @ drift)
    return blamed(rate.design.at(window.period, certain), slopes, drift)


def _warn_of_shifts(study: Study[DynamicIpw], data: PeriodData, rate: Rate, name: str) -> None:
    """Windows make the model right for covariates that are categories. For others it must still be log-linear."""
    periods = [each.period for each in rate.windows]
    split = [period for period, following in pairwise(periods) if period == following]
    if misfits := [each.period for each in rate.windows if not each.proportional]:
        problem = "One model cannot follow that"
        cure = "Pass pooled=False, which fits parts of a period apart." if rate.pooled else "Use a shorter period."
    elif (misfits := split) and _has_continuous(rate.design.at(split[0], data.weights > 0)):
        problem = "The period is fitted in parts, but such a rate is rarely log-linear in a continuous covariate"
        cure = (
            "If a continuous covariate sets the day, add its square, as in I(age**2), and see whether the effects "
            "move. If only categories set it, you may ignore this."
        )
    else:
        return
    study.warn(
        f"Within period {misfits[0] + data.first}, the covariates shift when {name} happens, and not only how often. "
        f"{problem}, so the effects are only approximate. {cure}"
    )


def _has_continuous(design: Matrix) -> bool:
    """Whether a column takes more than two values."""
    coded = zip(design.codes.T, design.amounts.T, strict=True)
    if any(len(np.unique(amounts)) > 1 + len(np.unique(codes)) for codes, amounts in coded):
        return True
    return any(len(np.unique(column)) > 2 for column in design.dense.T)


def _one_start(setting: Setting, steps: Steps, start: int) -> _Start:
    data, span = setting.data, setting.span(start)
    rows, periods = slice(data.reach(start)), data.followed(start)
    sums, starters = np.zeros((2, ENDINGS * span.length + 1, 2)), np.zeros((span.length, 1))
    weights, kept = np.zeros((2, data.horizon, rows.stop)), np.zeros(rows.stop, bool)
    score, balancing = np.zeros((2, rows.stop))
    for walk in walks(setting, start, True):
        sums[0] += walk.sums()
        weights[0][:, walk.cells] = walk.by_period()
        mass = data.weights[walk.cells] * walk.counted
        starters[:, 0] += np.bincount(walk.times.start - span.first_step, mass, span.length)
    for walk in walks(setting, start, False):
        sums[1] += walk.sums()
        weights[1][:, walk.cells], kept[walk.cells] = walk.by_period(), walk.kept
        score[walk.cells] = -np.expm1(-walk.rate_by_period[0])
        balancing[walk.cells] = _stands_for(setting.rates[0], start, walk.cells) * walk.counted
    members = [np.asarray(arm[0, rows]) for arm in arms_at_risk(data.histories, periods[:1], data.periods)]
    described = Arms(
        data=data,
        start=start,
        rows=rows,
        members=members,
        kept=kept,
        weights=list(weights),
        balancing=balancing * members[1],
        score=score,
    )
    if not starters.any():
        described.require_both(np.ones((2, 1), bool))
    arms = [_arm(setting, start, own, starters) for own in sums]
    at_risk = np.array([np.asarray(arm.rates.at_risk)[:, 0] > 0 for arm in arms])
    alive = np.array([arm.outputs[: data.horizon] > 1e-9 for arm in arms])
    described.require_both(alive & ~np.logical_or.reduceat(at_risk, steps.opens[periods] - span.first_step, axis=1))
    unknown = np.logical_or.accumulate(alive & ~at_risk[:, steps.last_recorded[periods] - span.first_step], axis=1)
    missing = np.column_stack([np.tile(unknown, data.curves // 2), unknown[:, -1]])
    observed = np.append(np.where(missing, np.nan, [arm.outputs for arm in arms]), starters.sum())
    return _Start(arms, observed, described.tables(), described.treated)


def _arm(setting: Setting, start: int, sums: np.ndarray, starters: np.ndarray) -> Arm:
    span, remaining, count = setting.span(start), np.zeros_like(starters), 0.0
    rates = Rates.of(span, sums[..., None])
    for step, (new, rate) in enumerate(zip(starters[:, 0].tolist(), rates.exits[:, 0].tolist(), strict=True)):
        remaining[step] = count = (count + new) * (1 - rate)
    survival, incidence, area = arm_outputs(span, rates, starters, remaining)
    outputs = [survival, area] if setting.data.histories.wanted is None else [survival, incidence, area]
    return Arm(span, rates, starters, remaining, np.concatenate(outputs)[:, 0])


def _stands_for(rate: Rate, period: int, cells: np.ndarray) -> np.ndarray:
    """How many like it started in the period while each cell was waiting."""
    total = np.zeros(len(cells))
    for number, window in enumerate(rate.windows):
        if window.period == period:
            waited = np.append(0, np.cumsum(window.baseline))[
                rate.stays.within(window.opens, window.closes, cells).stop
            ]
            total += waited * rate.risks(cells, slice(number, number + 1))[0]
    return np.expm1(np.minimum(total, CERTAIN))


def _windows_table(study: Study[DynamicIpw], data: PeriodData, steps: Steps, rate: Rate) -> pd.DataFrame:
    """The stretches (low, high] of time that have a model of starting of their own."""
    edges = np.append((data.first - 1) * (study.args.period or 1), steps.times)
    rows = [(w.period + data.first, edges[w.opens], edges[w.closes]) for w in rate.windows if w.baseline.any()]
    return pd.DataFrame(rows, columns=["period", "low", "high"])
