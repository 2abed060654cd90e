"""The logits of treatment and censoring, and both arms' survival curves for each start."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logit

from jaxdur.core.logits import BLOCK_ROWS
from jaxdur.core.weighting import WAITING, trimmed
from jaxdur.engine.influence.slopes import Slopes, jacobian_of
from jaxdur.engine.problem import Part
from jaxdur.engine.shapes import bucket, pad
from jaxdur.engine.threads import in_parallel
from jaxdur.errors import DataError
from jaxdur.estimators.common.logits import Fitted, fit_logits, risks_of
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.alternatives import CurveSlopes, select_fixed, within_blocks
from jaxdur.estimators.weighting.comparison import Comparison, common_range, from_sums
from jaxdur.estimators.weighting.influence import WeightedRates
from jaxdur.estimators.weighting.prepare import PeriodData
from jaxdur.estimators.weighting.programs import DynamicArrays, DynamicStatistic
from jaxdur.estimators.weighting.settings import DynamicIpw

# The products with the design are bound by memory unless they serve this many replicates at once.
_CHUNK = 32


class Curves(NamedTuple):
    observed: np.ndarray  # [starts, curves + size]
    slopes: Slopes
    jacobian: sparse.csr_array  # from the outputs of `slopes` to `observed`
    part: Part
    tables: dict[str, pd.DataFrame]


class _Start(NamedTuple):
    observed: np.ndarray
    totals: np.ndarray
    sums: np.ndarray
    tables: dict[str, pd.DataFrame]
    fixed: CurveSlopes | None


def weighted_curves(study: Study[DynamicIpw], data: PeriodData) -> Curves:
    args = study.args
    treatment, censoring, trim = _treatment_model(study, data), _censoring_models(study, data), _trim(study, data)
    bounds = (
        common_range(data, treatment.coefficients)
        if args.support == "minmax"
        else trimmed(trim, treatment.coefficients[:, 0])
    )
    squared = data.cells.totals(study.people.squared_mass) * data.scale**2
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
            observed=np.append(curves, each.sums[-2]),
            totals=each.totals,
            sums=each.sums,
            tables=each.tables(squared),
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
        part=_part(study, data, treatment, censoring, trim),
        tables={
            name: pd.concat([each.tables[name] for each in starts], ignore_index=True) for name in starts[0].tables
        },
    )


def _seen_from(data: PeriodData) -> np.ndarray:
    return np.zeros_like(data.histories.last) if data.histories.first is None else np.maximum(data.histories.first, 0)


def _treatment_model(study: Study[DynamicIpw], data: PeriodData) -> Fitted:
    histories, until = data.histories, data.waiting_until
    # Later periods play no part in matching and blocking, nor after the comparison group's own start.
    needed = (
        np.arange(data.periods) <= data.versus
        if study.args.method == "ipw" and data.versus != WAITING
        else np.isin(np.arange(data.periods), data.starts)
    )
    needed &= np.isin(np.arange(data.periods), [data.followed(start) for start in data.starts])
    starting = (histories.start <= histories.last) & np.isin(until, np.flatnonzero(needed))
    risks = risks_of(
        data.design, _seen_from(data), until, starting, data.periods, data.exposure, data.selection.columns
    )
    risks = risks._replace(reach=risks.reach * needed)

    def separated(period: int) -> str:
        number, waiting = period + data.first, (until >= period) & histories.seen_in(period)
        if (histories.start[waiting] == period).all():
            return (
                f"The control group is exhausted in period {number}: all who are at risk start treatment. Stop "
                "before it."
            )
        return (
            f"Perfect separation in period {number}: the covariates predict exactly who starts treatment, among "
            "some or all of those at risk. Use pooled=True, wider periods or fewer covariates."
        )

    return fit_logits(risks, data.weights, study.args.pooled, separated, study.warn, {*data.starts, data.versus})


def _censoring_models(study: Study[DynamicIpw], data: PeriodData) -> list[Fitted]:
    """Censoring comes last in a period, so its risk set is those who did not exit in it."""
    if data.censoring is None:
        return []
    histories, models = data.histories, []
    stayed, censored = histories.last - histories.exited, ~histories.exited & (histories.last < data.periods - 1)
    waiting = np.minimum(stayed, histories.start - 1)
    for name, first, last, happens in (
        ("treated", np.maximum(histories.start, _seen_from(data)), stayed, censored),
        ("not yet treated", _seen_from(data), waiting, censored & (histories.start > histories.last)),
    ):

        def separated(period: int, name: str = name) -> str:
            return (
                f"Perfect separation in period {period + data.first}: censoring of the {name} is certain for some or "
                "all of them. Use pooled=True, a shorter horizon or fewer covariates in censoring."
            )

        risks = risks_of(data.censoring.values, first, last, happens, data.periods, columns=data.censoring.columns)
        models.append(fit_logits(risks, data.weights, study.args.pooled, separated, study.warn, ()))
    return models


def _trim(study: Study[DynamicIpw], data: PeriodData) -> np.ndarray:
    bounds = [0, *(study.args.trim or [0.9])][-2:] if study.args.support == "trim" else [0, 1]
    if bounds[0] >= bounds[1] or len(study.args.trim or []) > 2:
        raise DataError("trim must be an upper bound on the score, or a lower and then an upper one.")
    scores = np.array(bounds, float)
    with np.errstate(divide="ignore"):
        return logit(scores) if data.timing is None else np.log(-np.log1p(-scores))


def _part(
    study: Study[DynamicIpw], data: PeriodData, treatment: Fitted, censoring: list[Fitted], trim: np.ndarray
) -> Part:
    args, blocking = study.args, study.args.method == "blocking"
    starters = [
        np.flatnonzero((data.histories.start == start) & data.histories.seen_in(start)) for start in data.starts
    ]
    arrays = DynamicArrays(
        histories=data.histories,
        timing=data.timing,
        design=data.design,
        censoring_design=data.censoring_design,
        treatment=treatment.logits,
        censoring=(censoring[0].logits, censoring[1].logits) if censoring else None,
        starts=data.starts,
        reach=np.array([data.reach(start) for start in data.starts], np.int32),
        starters=np.array([pad(each, bucket(max(map(len, starters))), -1) for each in starters]),
        versus=np.array(data.versus, np.int32),
        trim=trim,
        scale=np.array(data.scale),
    )
    statistic = DynamicStatistic(data.horizon, args.pooled, args.support, args.blocks if blocking else None)
    parameters = treatment.logits.start.shape[1]
    footprint = (
        data.cells.size * (6 if blocking else 2 + len(censoring))
        + BLOCK_ROWS * data.periods
        + arrays.starters.shape[1] * data.horizon * 2
        + 6 * parameters**2
    )
    outputs = np.arange(len(data.starts) * (data.curves * data.horizon + 1))
    return Part(statistic, arrays, data.cells, outputs, footprint, _CHUNK)
