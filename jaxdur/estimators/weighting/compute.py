"""The logits of treatment and censoring, and both arms' survival curves for each start."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logit

from jaxdur.core.regression import maximise
from jaxdur.core.regression.logits import BLOCK_ROWS, NEVER
from jaxdur.core.weighting import WAITING, trimmed
from jaxdur.engine.influence.slopes import Slopes, jacobian_of
from jaxdur.engine.problem import Part
from jaxdur.engine.threads import in_parallel
from jaxdur.errors import DataError
from jaxdur.estimators.common.regression.logits import Fitted, fit_logits, risks_of
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.alternatives import CurveSlopes, select_fixed, within_blocks
from jaxdur.estimators.weighting.arms import (
    Curves,
    slopes_differ,
    stacked,
)
from jaxdur.estimators.weighting.comparison import Comparison, from_sums
from jaxdur.estimators.weighting.drop_out.models import Censoring
from jaxdur.estimators.weighting.influence import WeightedRates
from jaxdur.estimators.weighting.overlap.certainty import all_start, check_separations
from jaxdur.estimators.weighting.prepare import PeriodData, trim_bounds
from jaxdur.estimators.weighting.programs import CHUNK, DynamicArrays, DynamicStatistic
from jaxdur.estimators.weighting.settings import DynamicIpw
from jaxdur.estimators.weighting.support import beyond_separation


class _Start(NamedTuple):
    observed: np.ndarray
    totals: np.ndarray
    sums: np.ndarray
    tables: dict[str, pd.DataFrame]
    treated: np.ndarray
    fixed: CurveSlopes | None


def weighted_curves(study: Study[DynamicIpw], data: PeriodData) -> Curves:
    args = study.args
    treatment, trim = _treatment_model(study, data), logit(trim_bounds(args))
    censoring = [_censoring_model(study, data, each) for each in data.censoring]
    check_separations(study, data, [each.separations for each in (treatment, *censoring)])
    by_later_periods = args.method == "ipw" and data.supported_until != WAITING and not args.pooled
    # Under a lower bound, the separated who still wait would be removed without their likes, so by their outcome.
    if args.support == "trim" and trim[0] == -np.inf and by_later_periods:
        unscored = beyond_separation(data.histories, data.selection, data.people > 0, treatment)
        data = replace(data, histories=data.histories._replace(unscored=unscored))
    for event, model in zip(("starting", "censoring", "censoring"), (treatment, *censoring), strict=False):
        if model.pooled and model.slopes_differ(data.weights, data.squared_weights):
            study.warn(slopes_differ(event))
    anyone = treatment.coefficients[:, 0] != NEVER
    bounds = trimmed(trim, anyone)
    if args.support == "minmax":
        bounds = data.common_range(anyone, lambda cells, period: data.design[cells] @ treatment.coefficients[period])
    comparisons = [
        Comparison(
            data=data,
            start=int(start),
            method=args.method,
            scores=treatment.coefficients,
            censoring=[c.coefficients for c in censoring],
            bounds=bounds,
        )
        for start in data.starts
    ]

    def one_start(comparison: Comparison) -> _Start:
        each = replace(comparison)  # so that the arrays which it caches are let go
        curves, slopes = each.curves(), None
        if args.method != "ipw":
            averages, slopes = within_blocks(each, args.blocks if args.method == "blocking" else None)
            curves = np.where(np.isnan(curves), np.nan, averages)
        return _Start(
            observed=np.append(curves, each.sums[-1]),
            totals=each.totals,
            sums=each.sums,
            tables=each.arms.tables(),
            treated=each.arms.treated,
            fixed=slopes,
        )

    starts = list(in_parallel(one_start, comparisons, data.cells.size))
    observed, fixed = np.array([each.observed for each in starts]), [each.fixed for each in starts if each.fixed]
    if fixed:
        jacobian, select = sparse.eye_array(observed.size, format="csr"), partial(select_fixed, data, fixed)
    else:
        formula = partial(from_sums, horizon=data.horizon)
        jacobian = sparse.csr_array(sparse.block_diag([jacobian_of(formula, each.sums) for each in starts]))
        select = partial(
            WeightedRates(data, comparisons, [each.totals for each in starts], [treatment, *censoring]).select
        )
    return Curves(
        observed=observed,
        slopes=Slopes(data.cells, jacobian.shape[1], select),
        jacobian=jacobian,
        part=None if study.analytic else _part(study, data, treatment, censoring, trim),
        tables=stacked([each.tables for each in starts]),
        area=(args.period or 1.0) * np.pad(np.repeat([1, -1], data.horizon), (0, observed.shape[1] - 2 * data.horizon)),
        treated=[each.treated for each in starts],
    )


def _treatment_model(study: Study[DynamicIpw], data: PeriodData) -> Fitted:
    histories, until, needed = data.histories, data.waiting_until, data.modelled_periods(study.args.method)
    starting = (histories.start <= histories.last) & np.isin(until, np.flatnonzero(needed))
    seen_from = histories.first_step(np.arange(data.periods + 1))
    risks = risks_of(data.design, seen_from, until, starting, data.periods, data.selection.columns)
    risks = risks._replace(reach=risks.reach * needed)

    fitted = fit_logits(risks, data.weights, data.selection.reach, study.args.pooled, {*data.starts, data.versus})
    for period in (each.period for each in fitted.separations):
        if (histories.start[histories.waiting_in(period)] == period).all():
            raise DataError(all_start(period + data.first))
    return fitted


def _censoring_model(study: Study[DynamicIpw], data: PeriodData, model: Censoring) -> Fitted:
    """Censoring comes last in a period, so its risk set is those who did not exit in it."""
    (first, stop, happens), design = model.stays, model.design
    risks = risks_of(design.values, first, stop - 1 + happens, happens, data.periods, design.columns)
    return fit_logits(risks, data.weights, design.reach, study.args.pooled, ())


def _part(
    study: Study[DynamicIpw], data: PeriodData, treatment: Fitted, censoring: list[Fitted], trim: np.ndarray
) -> Part:
    args, blocking = study.args, study.args.method == "blocking"
    arrays = DynamicArrays(
        histories=data.histories,
        design=data.design,
        censoring_design=data.censoring_design,
        treatment=treatment.logits,
        censoring=(censoring[0].logits, censoring[1].logits) if censoring else None,
        starts=data.starts,
        reach=np.array([data.reach(start) for start in data.starts], np.int32),
        starters=data.starters,
        versus=np.array(data.versus, np.int32),
        supported_until=np.array(data.supported_until, np.int32),
        trim=trim,
        scale=np.array(data.scale),
    )
    statistic = DynamicStatistic(data.horizon, args.pooled, args.support, args.blocks if blocking else None)
    parameters = treatment.logits.start.shape[1]
    footprint = (
        data.cells.size * (6 if blocking else 2 + len(censoring))
        + BLOCK_ROWS * data.periods
        + arrays.starters.shape[1] * data.horizon * 2
        + maximise.footprint(parameters)
    )
    outputs = np.arange(len(data.starts) * (data.curves * data.horizon + 1))
    return Part(statistic, arrays, data.cells, outputs, footprint, CHUNK)
