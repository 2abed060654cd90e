"""Spells in whole periods, and which starts and horizons they can support."""

from dataclasses import dataclass

import numpy as np

from jaxdur import limits
from jaxdur.core.weighting import Histories
from jaxdur.data.formulas import standardised
from jaxdur.engine.problem import Cells, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.settings import DynamicIpw

_LONGEST_DEFAULT_HORIZON = 12
_FEWEST_DEFAULT_STARTERS = 10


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
    first: int
    starts: np.ndarray
    horizon: int
    versus: int  # beyond every period, when the comparison is with no treatment

    @property
    def periods(self) -> int:
        return int(self.starts[-1]) + self.horizon

    @property
    def waiting_until(self) -> np.ndarray:
        return np.minimum(self.histories.last, self.histories.start)

    def reach(self, period: int) -> int:
        return int((self.waiting_until >= period).sum())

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
    design, names = _design(study, args.covariates, "covariates")
    censoring = None if args.censoring is None else _design(study, args.censoring, "censoring")[0]
    extra = [] if censoring is None or args.censoring == args.covariates else list(censoring.T)
    order = -np.minimum(histories.last, histories.start)
    cell, spell = distinct_rows([order, *histories, *design.T, *extra], len(last))
    length, scale = bucket(len(spell)), float(study.people.count.sum() / study.people.mass.sum())
    cells = Cells(cell[:, None], length)
    design = pad(design[spell], length, 0)
    if censoring is not None:
        censoring = design if args.censoring == args.covariates else pad(censoring[spell], length, 0)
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
        names=names,
        first=first,
        starts=(starts - first).astype(np.int32),
        horizon=horizon,
        versus=beyond + 1 if args.versus is None else args.versus - first,
    )


def _design(study: Study[DynamicIpw], formula: str | None, argument: str) -> tuple[np.ndarray, list[str]]:
    design = study.design(formula, argument)
    return np.column_stack([np.ones(len(study.table)), standardised(design, argument)[0]]), design.names


def _in_periods(study: Study[DynamicIpw], column: str, values: np.ndarray) -> np.ndarray:
    if study.args.period is not None:
        return np.maximum(study.clock.interval_number(values, study.args.period), 1)
    cure = "Periods are numbered 1, 2, 3 and so on. To group durations into periods, give their width as period."
    study.table.reject(column, (values != np.round(values)) | (values < 1), "is not a whole period from 1", cure)
    return values


def _starts_and_horizon(study: Study[DynamicIpw], last: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, int]:
    """By default, the starts with ten or more people, for up to twelve periods while all have spells to follow."""
    args, treated = study.args, np.isfinite(start)
    seen, which = np.unique(start[treated], return_inverse=True)
    starters = np.bincount(which, study.people.count[treated])
    if not len(seen):
        raise DataError(f"Nobody starts treatment in column {args.treated_at!r}, so there is no effect to estimate.")
    if args.versus is not None and args.versus not in seen:
        raise DataError(f"Nobody starts treatment in period {args.versus}, so versus has no comparison group.")
    if args.starts is None:
        possible = (seen < (args.versus or np.inf)) & (
            seen + (args.horizon or _LONGEST_DEFAULT_HORIZON) - 1 <= last.max()
        )
        possible = possible if possible.any() else seen == seen[0]
        enough = possible & (starters >= _FEWEST_DEFAULT_STARTERS)
        starts = seen[enough if enough.any() else possible]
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
    waiting = np.minimum(last, start - 1).max() if args.versus is None else last[start == args.versus].max()
    return starts.astype(int), args.horizon or int(np.clip(waiting - starts[-1] + 1, 1, _LONGEST_DEFAULT_HORIZON))
