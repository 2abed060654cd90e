"""Spells in whole periods, and which starts and horizons they can support."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdur import limits
from jaxdur.core.weighting import Histories, Timing
from jaxdur.data.formulas import standardised
from jaxdur.engine.problem import Cells, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.exact_times import within_periods
from jaxdur.estimators.weighting.settings import DynamicIpw

_LONGEST_DEFAULT_HORIZON = 12
# With fewer starters or controls than this, intervals are too narrow.
ENOUGH_SPELLS = 30


@dataclass(frozen=True)
class PeriodData:
    """Distinct spells, those longest at risk of treatment first. Periods are counted from `first`, the first start."""

    histories: Histories
    cells: Cells
    weights: np.ndarray  # rescaled by `scale`, to sum to the number of people
    people: np.ndarray
    scale: float
    design: np.ndarray
    censoring_design: np.ndarray | None
    names: list[str]
    covariates: np.ndarray  # in their own units, without padding
    timing: Timing | None
    exposure: np.ndarray | None  # the share of its last period of waiting in which a spell could start
    first: int
    starts: np.ndarray
    horizon: int
    versus: int  # beyond every period, when the comparison is with no treatment

    @property
    def periods(self) -> int:
        return int(self.starts[-1]) + self.horizon

    @cached_property
    def waiting_until(self) -> np.ndarray:
        return np.minimum(self.histories.last, self.histories.start)

    def reach(self, period: int) -> int:
        return len(self.waiting_until) - bisect_left(self.waiting_until[::-1], period)

    def followed(self, start: int) -> np.ndarray:
        return start + np.arange(self.horizon)


def period_data(study: Study[DynamicIpw]) -> PeriodData:
    args, exited = study.args, study.spells.exited
    last = _in_periods(study, args.time, study.spells.time)
    start = _in_periods(study, args.treated_at, study.starts_of(args.treated_at))
    if (late := np.isfinite(start) & (start > last)).any():
        row = np.argmax(late)
        problem = (
            f"starts after the spell's end (first in period {start[row]:g}, for a spell that ends in period "
            f"{last[row]:g})"
        )
        study.table.reject(
            args.treated_at, late, problem, "Leave it empty where treatment did not start during the spell."
        )
    starts, horizon = _starts_and_horizon(study, last, start)
    first, beyond = int(starts[0]), int(starts[-1] - starts[0]) + horizon + 1
    limits.require(
        beyond, limits.PERIODS, "The number of periods followed", "Group durations into wider periods with period."
    )
    ends, begins = (np.clip(values - first, -1, beyond).astype(np.int32) for values in (last, start))
    histories = Histories(ends, begins, exited)
    own = study.design(args.covariates, "covariates")
    design = standardised(own, "covariates").values
    within = within_periods(study, last, start)
    censoring = (
        None if args.censoring is None else standardised(study.design(args.censoring, "censoring"), "censoring").values
    )
    extra = [] if censoring is None or args.censoring == args.covariates else list(censoring.T)
    order = -np.minimum(histories.last, histories.start)
    cell, spell = distinct_rows([order, *histories, *within, *design.T, *extra], len(last))
    length, scale = bucket(len(spell)), float(study.people.count.sum() / study.people.mass.sum())
    cells = Cells(cell[:, None], length)
    design = _with_constant(design, spell, length)
    if censoring is not None:
        censoring = design if args.censoring == args.covariates else _with_constant(censoring, spell, length)
    return PeriodData(
        histories=Histories(
            *(pad(values[spell], length, fill) for values, fill in zip(histories, (-1, -1, False), strict=True))
        ),
        cells=cells,
        weights=cells.totals(study.people.mass) * scale,
        people=cells.totals(study.people.count),
        scale=scale,
        design=design,
        censoring_design=censoring,
        names=own.names,
        covariates=np.take(own.values, spell, axis=0),
        timing=Timing(*(pad(each[spell], length, 0) for each in within[1:])) if within else None,
        exposure=pad(within[0][spell], length, 0) if within else None,
        first=first,
        starts=(starts - first).astype(np.int32),
        horizon=horizon,
        versus=beyond + 1 if args.versus is None else args.versus - first,
    )


def _with_constant(covariates: np.ndarray, rows: np.ndarray, length: int) -> np.ndarray:
    design = np.zeros((length, 1 + covariates.shape[1]))
    design[: len(rows), 0], design[: len(rows), 1:] = 1, covariates[rows]
    return design


def _in_periods(study: Study[DynamicIpw], column: str, values: np.ndarray) -> np.ndarray:
    if study.args.period is not None:
        return np.maximum(study.clock.interval_number(values, study.args.period), 1)
    cure = "Periods are numbered 1, 2, 3 and so on. To group durations into periods, give their width as period."
    study.table.reject(column, (values != np.round(values)) | (values < 1), "is not a whole period from 1", cure)
    return values


def _starts_and_horizon(study: Study[DynamicIpw], last: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, int]:
    """By default, the starts with enough starters and with enough controls throughout, for up to twelve periods."""
    args, treated = study.args, np.isfinite(start)
    seen, which = np.unique(start[treated], return_inverse=True)
    starters = np.bincount(which, study.people.count[treated])
    if not len(seen):
        raise DataError(f"Nobody starts treatment in column {args.treated_at!r}, so there is no effect to estimate.")
    if args.versus is not None and args.versus not in seen:
        raise DataError(f"Nobody starts treatment in period {args.versus}, so versus has no comparison group.")
    # The last period in which enough controls are at risk, or any at all in a small sample.
    until = np.minimum(last, start - 1) if args.versus is None else np.where(start == args.versus, last, 0)
    order = np.argsort(-until)
    people = np.cumsum(study.people.count[order] * (until[order] > 0))
    crowded = until[order][np.searchsorted(people, min(ENOUGH_SPELLS, np.ceil(people[-1] / 10)))]
    if args.starts is None:
        ends = seen + (args.horizon or _LONGEST_DEFAULT_HORIZON) - 1
        possible = (seen < (args.versus or np.inf)) & (ends <= crowded)
        possible = possible if possible.any() else seen == seen[0]
        choices = (possible & (starters >= least) for least in (ENOUGH_SPELLS, 10, 0))
        starts = seen[next(each for each in choices if each.any())]
    else:
        starts = np.unique(args.starts)
        if (empty := np.setdiff1d(starts, seen)).size:
            listed = ", ".join(f"{period:g}" for period in empty)
            if len(empty) == len(starts):
                raise DataError(
                    f"Nobody starts treatment in period {listed}. Starts occur from {seen[0]:g} to {seen[-1]:g}."
                )
            study.warn(f"Nobody starts treatment in period {listed}, so there is no effect for that start.")
            starts = np.intersect1d(starts, seen)
    if args.versus is not None and args.versus <= starts[-1]:
        raise DataError(
            f"versus={args.versus} must be a later period than every start, of which the last is {starts[-1]:g}."
        )
    return starts.astype(int), args.horizon or int(np.clip(crowded - starts[-1] + 1, 1, _LONGEST_DEFAULT_HORIZON))
