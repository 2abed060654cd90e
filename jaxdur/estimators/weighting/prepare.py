"""Spells in whole periods, and which starts and horizons they can support."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jaxdur import limits
from jaxdur.core.exact.weighting import StepTimes
from jaxdur.core.weighting import WAITING, Histories
from jaxdur.data.design.matrix import Matrix
from jaxdur.data.design.regressors import Terms
from jaxdur.data.elapsed import ENDED
from jaxdur.engine.problem import Cells, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Facts
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.rounding import leaving_in_a_step, warn_of_finer_starts
from jaxdur.estimators.weighting.covariates import ByPeriod, read_covariates
from jaxdur.estimators.weighting.drop_out.models import (
    Censoring,
    Followed,
    censoring_models,
    warn_of_unmodelled_censoring,
)
from jaxdur.estimators.weighting.exact_times import Steps, is_finer_than_periods, last_whole_period, period_of
from jaxdur.estimators.weighting.likelihood import Weights
from jaxdur.estimators.weighting.settings import DynamicIpw
from jaxdur.estimators.weighting.support import unscored, without_controls

_LONGEST_DEFAULT_HORIZON = 12
_NOTABLE_BIAS = 0.005
_MANY_STARTS = 100
# With fewer starters or controls than this, intervals are too narrow.
ENOUGH_SPELLS = 30


@dataclass(frozen=True)
class PeriodData:
    """Distinct spells, those longest at risk of treatment first. Periods are counted from `first`, the first start."""

    histories: Histories
    without_controls: np.ndarray  # [cells, periods]: starters at risk while no control is like them
    cells: Cells
    weights: np.ndarray  # rescaled by `scale`, to sum to the number of people
    squared_weights: np.ndarray
    people: np.ndarray
    scale: float
    selection: ByPeriod
    censoring: list[Censoring]  # none, or of the treated and of those not yet treated, whose designs share their values
    terms: Terms
    censoring_terms: Terms
    covariates: ByPeriod  # in their own units, without padding
    steps: Steps | None  # where durations are finer than the periods
    step_times: StepTimes | None
    first: int
    starts: np.ndarray
    horizon: int
    versus: int  # beyond every period, when the comparison is with no treatment
    facts: Facts

    @property
    def design(self) -> Matrix:
        return self.selection.values

    @property
    def censoring_design(self) -> Matrix | None:
        return self.censoring[0].design.values if self.censoring else None

    @property
    def curves(self) -> int:
        """Of each start: survival in both arms, and then any incidence."""
        return 2 if self.histories.wanted is None else 4

    @property
    def periods(self) -> int:
        return int(self.starts[-1]) + self.horizon

    @property
    def supported_until(self) -> int:
        """The last period whose scores decide the common support, besides the start's own.

        Only survivors show later values of a covariate that changes, so trimming by those would select on the outcome.
        """
        return self.versus if self.selection.columns is None else WAITING

    @cached_property
    def waiting_until(self) -> np.ndarray:
        return np.minimum(self.histories.last, self.histories.start)

    def reach(self, period: int) -> int:
        return len(self.waiting_until) - bisect_left(self.waiting_until[::-1], period)

    def followed(self, start: int) -> np.ndarray:
        return start + np.arange(self.horizon)

    def modelled_periods(self, method: str) -> np.ndarray:
        """Later periods play no part in matching and blocking, nor after the comparison group's own start."""
        periods = np.arange(self.periods)
        if method != "ipw" or self.versus == WAITING:
            return np.isin(periods, self.starts)
        return (periods <= self.versus) & np.isin(periods, [self.followed(start) for start in self.starts])

    def common_range(self, anyone_starts: np.ndarray, score: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
        """[2, periods]: the scores that both the starters and the rest reach. `score` takes cells and a period."""
        bounds = np.tile([[-np.inf], [np.inf]], self.periods)
        for period in np.flatnonzero(anyone_starts).tolist():
            cells = np.flatnonzero(self.histories.waiting_in(period))
            scores, starting = score(cells, period), self.histories.start[cells] == period
            if not starting.all():
                groups = scores[starting], scores[~starting]
                bounds[:, period] = max(map(np.min, groups)), min(map(np.max, groups))
        return bounds

    @cached_property
    def starters(self) -> np.ndarray:
        """[starts, rows]: the cells of each start's treated, padded with −1."""
        cells = [np.flatnonzero((self.histories.start == s) & self.histories.seen_in(s)) for s in self.starts]
        return np.array([pad(each, bucket(max(map(len, cells))), -1) for each in cells])


def trim_bounds(args: DynamicIpw) -> np.ndarray:
    """The lowest and the highest chance of a start in a period that `support="trim"` keeps."""
    bounds = [0, *(args.trim or [0.9])][-2:] if args.support == "trim" else [0, 1]
    if bounds[0] >= bounds[1] or len(args.trim or []) > 2:
        raise DataError("trim must be an upper bound on the score, or a lower and then an upper one.")
    return np.array(bounds, float)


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
    entry, facts = study.spells.entry, {}
    seen_from = None if entry is None else 1 + study.clock.interval_number(entry, args.period or 1)
    if seen_from is not None:
        unused = {"treated_before_seen": start < seen_from, "seen_for_no_whole_period": last < seen_from}
        facts = {name: float(study.people.count[rows].sum()) for name, rows in unused.items()}
    exact = _in_exact_time(study)
    starts, horizon = _starts_and_horizon(study, last_whole_period(study) if exact else last, start, seen_from)
    study.warn_of_few_clusters(
        (f"the {name} of period {each}", rows)
        for each in starts
        for name, rows in (("starters", start == each), ("controls", (start > each) & (last >= each)))
    )
    first, beyond = int(starts[0]), int(starts[-1] - starts[0]) + horizon + 1
    limits.require(
        beyond, limits.PERIODS, "The number of periods followed", "Group durations into wider periods with period."
    )

    def counted(periods: np.ndarray) -> np.ndarray:
        return np.clip(periods - first, -1, beyond).astype(np.int32)

    histories = Histories(
        last=counted(last),
        start=counted(start),
        exited=exited,
        first=None if seen_from is None else counted(seen_from),
        wanted=study.spells.wanted,
    )
    periods = first + np.arange(beyond - 1)
    steps = Steps.of(study, periods) if exact else None
    step_times = steps and steps.of_spells(study, histories)
    terms, own, design = read_covariates(study, args.covariates, "covariates", periods)
    censoring_terms, censoring = terms, None
    if args.censoring not in (None, args.covariates):
        censoring_terms, _, censoring = read_covariates(study, args.censoring, "censoring", periods)
    if (returned := _after_gaps(study)) is not None and args.censoring is not None:
        censoring = (censoring or design).with_indicator(returned)
    traits = [*jax.tree.leaves([histories, step_times]), *design.values.keys()]
    traits += censoring.values.keys() if censoring else ()
    still_open = ~study.table.flags(ENDED) if args.censoring is not None and args.observed_until is not None else None
    traits += [] if still_open is None else [still_open]
    cell, spell = distinct_rows([-np.minimum(histories.last, histories.start), *traits], len(last))
    length, scale = bucket(len(spell)), float(study.people.count.sum() / study.people.mass.sum())
    cells, design = Cells(cell[:, None], length), design.with_constant(spell, length)
    distinct = jax.tree.map(lambda each: pad(each[spell], length, -(each.dtype != bool)), histories)
    step_times = jax.tree.map(lambda each: pad(each[spell], length, -1), step_times)
    weights = Weights(cells.totals(study.people.mass) * scale, cells.totals(study.people.squared_mass) * scale**2)
    versus = beyond + 1 if args.versus is None else WAITING if args.versus == "waiting" else int(args.versus) - first
    models, followed = [], Followed(starts - first, horizon, versus, steps.opens if steps else np.arange(beyond))
    censoring = censoring.with_constant(spell, length) if censoring else design
    if args.method == "ipw" and args.censoring != args.covariates:
        modelled = None if args.censoring is None else censoring
        warn_of_unmodelled_censoring(study, distinct, step_times, design, modelled, weights, followed.opens)
    if args.censoring is not None:
        still_open = None if still_open is None else pad(still_open[spell], length, False)
        models = censoring_models(study, distinct, step_times, censoring, weights, followed, still_open)
    elif args.versus == "waiting" and (~exited & (histories.last < beyond - 2)).any():
        study.note(
            "With versus='waiting', controls stay in after their own start. If the treated drop out at another rate "
            "than the rest, even at random, that biases the controls' curve. Pass censoring='1' to allow for it."
        )
    people = cells.totals(study.people.count)
    alone = np.zeros((length, beyond - 1), bool)
    # Only then are spells compared with those who go on waiting.
    if versus != WAITING:
        alone = without_controls(distinct, step_times, design, people > 0, followed)
        if args.method == "ipw" and not args.pooled and args.support is not None and design.columns is None:
            distinct = distinct._replace(unscored=unscored(distinct, design, people > 0, beyond - 1))
    return PeriodData(
        histories=distinct,
        without_controls=alone,
        cells=cells,
        weights=weights.mass,
        squared_weights=weights.squared,
        people=people,
        scale=scale,
        selection=design,
        censoring=models,
        terms=terms,
        censoring_terms=censoring_terms,
        covariates=own._replace(values=own.values[spell]),
        steps=steps,
        step_times=step_times,
        first=first,
        starts=(starts - first).astype(np.int32),
        horizon=horizon,
        versus=versus,
        facts=facts,
    )


def _after_gaps(study: Study[DynamicIpw]) -> np.ndarray | None:
    """Those who have come back. They are in no curve of an earlier start, so their drop-out must not dilute its own."""
    person, entry = study.spells.person, study.spells.entry
    if person is None or entry is None:
        return None
    np.minimum.at(first := np.full(person.max() + 1, np.inf), person, entry)
    if not (returned := entry > first[person]).any():
        return None
    study.note(
        "A gap between a person's rows censors them for all starts up to then, and they count again for later starts."
        + " If gaps depend on covariates, name those in censoring." * (study.args.censoring is None)
    )
    return returned


def _in_exact_time(study: Study[DynamicIpw]) -> bool:
    args, began = study.args, study.starts_of(study.args.treated_at)
    cure = "Leave it empty where treatment did not start during the spell."
    late = np.isfinite(began) & (began > study.spells.time)
    study.table.reject(args.treated_at, late, "starts after the spell's end", cure)
    warn_of_finer_starts(study, args.treated_at, began)
    if not is_finer_than_periods(study):
        _note_the_order_within_a_step(study, args.period or 1)
        return False
    if study.exit_lattice is not None:
        _note_the_order_within_a_step(study, study.exit_lattice.step)
    if args.method != "ipw":
        study.warn(
            f"{args.method} takes everyone to start at the beginning of a period, which flatters the treatment. Use "
            "shorter periods, or method='ipw'."
        )
    return args.method == "ipw"


def _note_the_order_within_a_step(study: Study[DynamicIpw], step: float) -> None:
    """Whole steps cannot show whether starts came first. If they did not, the bias is half a step's exits."""
    if (bias := leaving_in_a_step(study, step) / 2) > _NOTABLE_BIAS:
        study.note(
            f"Times are in whole steps of {step:g}, within which treatment is taken to start before anyone leaves. If "
            "starts really fell throughout a step, the treated had already survived a part of it, and the first "
            f"effects on survival are too high by about {bias:.2f}. In that case, pass exact times, "
            "with period."
        )


def _in_periods(study: Study[DynamicIpw], column: str, values: np.ndarray) -> np.ndarray:
    if study.args.period is not None:
        return period_of(study, values)
    cure = "Periods are numbered 1, 2, 3 and so on. To group durations into periods, give their width as period."
    study.table.reject(column, (values != np.round(values)) | (values < 1), "is not a whole period from 1", cure)
    return values


def _warn_of_daily_periods(study: Study[DynamicIpw], starts: int) -> None:
    args, cure = study.args, "Group them with period, as in period=30 for months"
    if args.origin is not None and args.unit == "days":
        study.warn(
            "Without period, each day is a period: it has its own start and its own logit, and the horizon counts "
            f"days. {cure}, or pass period=1 if that is what you mean."
        )
    elif starts > _MANY_STARTS and args.starts is None and args.horizon is None:
        study.warn(
            f"Treatment starts at {starts:,} different durations, and without period each is a start of its own, "
            f"followed for only {_LONGEST_DEFAULT_HORIZON} steps. {cure} of days, or pass period=1 to keep them."
        )


def _starts_and_horizon(
    study: Study[DynamicIpw], last: np.ndarray, start: np.ndarray, seen_from: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """By default, the starts with enough starters and with enough controls throughout, for up to twelve periods."""
    args, treated = study.args, np.isfinite(start) & (True if seen_from is None else start >= seen_from)
    versus = None if args.versus == "waiting" else args.versus
    seen, which = np.unique(start[treated], return_inverse=True)
    starters = np.bincount(which, study.people.count[treated])
    if not len(seen):
        raise DataError(f"Nobody starts treatment in column {args.treated_at!r}, so there is no effect to estimate.")
    if versus is not None and versus not in seen:
        raise DataError(f"Nobody starts treatment in period {versus}, so versus has no comparison group.")
    if args.period is None:
        _warn_of_daily_periods(study, len(seen))
    # The last period in which enough controls are at risk, or any at all in a small sample.
    until = np.minimum(last, start - 1) if versus is None else np.where(start == versus, last, 0)
    order = np.argsort(-until)

    def last_crowded(present: np.ndarray | bool) -> float:
        people = np.cumsum((study.people.count * (until > 0) * present)[order])
        return until[order][np.searchsorted(people, min(ENOUGH_SPELLS, np.ceil(people[-1] / 10)))]

    crowded = np.full(len(seen), last_crowded(True))
    if seen_from is not None:
        limits.require(len(seen), limits.PERIODS, "The number of start periods", "Group them with period.")
        crowded = np.array([last_crowded(seen_from <= each) for each in seen])
    if args.starts is None:
        ends = seen + (args.horizon or _LONGEST_DEFAULT_HORIZON) - 1
        possible = (seen < (versus or np.inf)) & (ends <= crowded)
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
    if versus is not None and versus <= starts[-1]:
        raise DataError(
            f"versus={versus} must be a later period than every start, of which the last is {starts[-1]:g}."
        )
    return starts.astype(int), args.horizon or int(
        np.clip((crowded - seen)[np.isin(seen, starts)].min() + 1, 1, _LONGEST_DEFAULT_HORIZON)
    )
