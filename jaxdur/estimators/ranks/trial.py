"""Who was assigned, treated and censored when, with the checks that both rank estimators share."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from jaxdur.data.design.columns import Design
from jaxdur.data.elapsed import OBSERVED_FOR
from jaxdur.errors import DataError, plural
from jaxdur.estimators.common.regression.cautions import warn_of_other_bases, warn_of_split_strata
from jaxdur.estimators.common.study import Episodes, Study
from jaxdur.estimators.common.timing.pieces import checked_cuts, with_exits
from jaxdur.estimators.common.timing.rounding import coarse_lattice, recorded_interval, warn_of_a_short_first_interval
from jaxdur.estimators.common.timing.treatments import Treatment, read_treatments, require_treated
from jaxdur.estimators.ranks.settings import RankSettings

Ranked = TypeVar("Ranked", bound=RankSettings)

_MOSTLY = 0.9


@dataclass(frozen=True)
class Trial:
    """A spell ends at `time`, or if its exit is grouped, after `opening` and by `time`.

    The treatment's times are [episodes, spells]. With a `share`, it acts for that share of them.
    """

    study: Study[RankSettings]
    opening: np.ndarray
    time: np.ndarray
    assigned: np.ndarray
    treatment: Treatment | None
    censor_at: np.ndarray | None
    share: np.ndarray | None = None
    episodes: Episodes | None = None

    @property
    def until(self) -> float:
        """When the treatment stops acting for everyone."""
        until = self.study.args.treated_until
        return np.inf if until is None or isinstance(until, str) else until

    @property
    def history(self) -> list[np.ndarray]:
        """All that tells one spell's treatment from another's."""
        times = () if self.treatment is None else (*self.treatment.start, *self.treatment.until)
        return [np.minimum(each, self.time) for each in times] + ([] if self.share is None else [self.share])

    def time_treated(
        self, starts: np.ndarray, low: np.ndarray | float, high: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """`time_in_pieces`, while these spells were in treatment."""
        if self.treatment is None:
            return time_in_pieces(starts, high, high)
        episodes = zip(self.treatment.start[:, rows], self.treatment.until[:, rows], strict=True)
        spent = reduce(np.add, (time_in_pieces(starts, np.maximum(low, a), np.minimum(high, b)) for a, b in episodes))
        return spent if self.share is None else spent * self.share[rows, None]

    @cached_property
    def treated_share(self) -> np.ndarray:
        """The share of each spell, up to the treatment's end, that was spent in treatment."""
        assert self.treatment is not None
        end, start = np.minimum(self.time, self.until), self.treatment.start
        spent = np.maximum(np.minimum(self.treatment.until, end) - start, 0).sum(axis=0)
        share = np.divide(spent, end, out=1.0 * (start == 0).any(axis=0), where=end > 0)
        return np.where(share > 1 - 1e-12, 1, share) if self.share is None else self.share

    def design(self) -> Design:
        """Of each spell's last row, and then of the earlier ones. Each column has a slope in the rank equations."""
        taken = () if self.treatment is None else ("effect", *["hazard_ratio"] * bool(self.study.args.hazard_ratio))
        design = self.study.design(self.study.args.covariates, "covariates", self.episodes, taken)
        warn_of_other_bases(self.study, design)
        warn_of_split_strata(self.study, self.study.strata(self.study.args.stratify))
        return design.expanded("covariates", "Put a variable with many categories in stratify.")

    def fixed_part(self, design: Design) -> Design:
        """For each spell, the columns of `design` that change within no spell."""
        if self.episodes is None:
            return design
        changing = design.values.changing_columns(design.values[self.episodes.spell])
        return design.take(slice(len(self.time))).select(np.flatnonzero(~changing))


def with_grouping(study: Study[Ranked]) -> Study[Ranked]:
    """Heavy ties make the rank score a few large steps, and its root sticks to one with a false, tiny error."""
    if study.args.grouped is not None or (lattice := coarse_lattice(study)) is None:
        return study
    seen = f"Exits lie whole steps of {lattice.step:g} apart and are heavily tied"
    if lattice.position(0) % 1 == 0 and study.spells.time[study.spells.exited].min() > 0:
        study.warn(
            f"{seen}, so each is taken to lie in the step up to its duration, as with grouped={lattice.step:g}. "
            "Pass that to say so, or time_step=0 if they are exact."
        )
        return replace(study, args=replace(study.args, grouped=lattice.step))
    study.warn(
        f"{seen}, so the estimate may stick to a jump of the rank score, with too small an error. Pass "
        f"grouped={lattice.step:g}, after adding that to the durations if they count completed steps."
    )
    return study


def _read_treatment(
    study: Study[RankSettings], episodes: Episodes | None
) -> tuple[Treatment | None, np.ndarray | None]:
    args, table = study.args, study.table
    if sum(each is not None for each in (args.treated, args.treated_at, args.treated_share)) > 1:
        raise DataError("Give treated or treated_at, not both; or instead of either, treated_share.")
    if args.treated_share is not None:
        if args.cuts or args.treated_until or getattr(args, "effect_cuts", None) or episodes is not None:
            raise DataError(
                "treated_share does not say when the treatment was taken, so it cannot go with cuts, effect_cuts, "
                "treated_until or start–stop rows. Give treated_at and treated_until instead."
            )
        share, cure = table.numbers(args.treated_share), "Give the time on treatment divided by the spell's length."
        table.reject(args.treated_share, (share < 0) | (share > 1 + 1e-6), "is not from 0 to 1", cure)
        always = np.zeros((1, len(share)))
        return Treatment(args.treated_share, always, always + np.inf), np.minimum(share, 1)
    treated, treated_at = ([name] if name else [] for name in (args.treated, args.treated_at))
    warn_of_a_short_first_interval(study, args.grouped, args.cuts)
    if not (found := read_treatments(study, treated, treated_at, args.treated_until, args.grouped)):
        return None, None
    column, start, until = found[0]
    until = until if isinstance(args.treated_until, str) else np.full(len(start), np.inf)
    if episodes is None or args.treated is None:
        return Treatment(column, start[None], until[None]), None
    taken = episodes.by_number(episodes.table.flags(column), False)
    ends = episodes.by_number(np.append(until, episodes.until), np.inf)
    return Treatment(
        column, np.where(taken, episodes.by_number(episodes.entry, 0), np.inf), np.minimum(ends, until)
    ), None


def read_trial(study: Study[RankSettings]) -> Trial:
    args, (opening, time), episodes = study.args, recorded_interval(study, study.args.grouped), study.episodes()
    if study.spells.entry is not None:
        cure = (
            "A transformed duration needs the whole spell, so entry cannot be late here. Give each spell's rows from "
            "zero on, without gaps."
        )
        study.table.reject(
            str(args.id or args.entry), study.spells.entry > 0, "has a spell that is not seen whole", cure
        )
    treatment, share = _read_treatment(study, episodes)
    trial = Trial(
        study=study,
        opening=opening,
        time=time,
        assigned=np.zeros(len(time)),
        treatment=None,
        censor_at=None,
        share=share,
        episodes=episodes,
    )
    if treatment is None:
        if args.hazard_ratio:
            raise DataError("hazard_ratio compares the arms of a trial, so it needs assigned and a treatment.")
        if args.assigned is not None:
            raise DataError(
                "assigned needs treated or treated_at. For intention to treat, name the same column in both."
            )
        return trial
    if args.assigned is None:
        raise DataError("A treatment needs its instrument: name the 0/1 column of random assignment in assigned.")
    assigned = study.table.flags(args.assigned)
    if assigned.all() or not assigned.any():
        raise DataError(f"Column {args.assigned!r} is {int(assigned[0])} in every row, so one arm is empty.")
    limit = _potential_censoring(study, opening)
    time = time if limit is None else np.minimum(time, limit)
    trial = replace(trial, time=time, assigned=assigned.astype(float), treatment=treatment, censor_at=limit)
    require_treated(treatment.column, trial.treated_share)
    if len(shares := trial.treated_share[study.spells.exited]) and not shares.any():
        study.warn(
            f"No spell that had {treatment.column!r} exits, so the data show only the sign of its effect. The estimate "
            "and its error mean nothing. Check that column, and that all exits were recorded."
        )
    return trial


def _potential_censoring(study: Study[RankSettings], opening: np.ndarray) -> np.ndarray | None:
    stated, time, exited = study.args.censor_at, study.spells.time, study.spells.exited
    if not study.args.recensor:
        if not exited.all():
            study.warn(
                "Without recensoring, censoring on the transformed scale depends on the treatment taken. That biases "
                "the effect unless it is near zero or few spells are censored."
            )
        return None
    if stated is None:
        if exited.all():
            return None
        if (time[~exited] < time.max()).any():
            raise DataError(
                "Recensoring needs the duration at which each spell would have been censored, also for those that "
                "ended earlier. Pass it as censor_at: a number, or a column. If it is unknown, pass recensor=False."
            )
        stated = time.max()
    limit = study.table.durations(stated) if isinstance(stated, str) else np.full(len(time), float(stated))
    if stated == OBSERVED_FOR and not exited[time == time.max()].all():
        limit = np.minimum(limit, time.max())  # Follow-up may also end at one duration, as when benefits run out.
    cure = "No spell can outlast the time at which it would have been censored: correct one of the two."
    study.table.reject(
        study.args.time, (opening > limit) | ((opening == limit) & (opening < time)), "is beyond censor_at", cure
    )
    if exited.any() and np.ptp(limit) > 0 and (limit[exited] <= time[exited]).mean() > _MOSTLY:
        raise DataError(
            f"censor_at={stated!r} equals the durations of the exits, so any effect would recensor them away. Give the "
            "time at which each spell would have been censored had it lasted, or pass recensor=False."
        )
    if early := study.people.count @ (~exited & (time < limit)):
        study.warn(
            f"{plural(early, 'spell')} ended by censoring before censor_at. Such drop-out cannot be recensored, so it "
            "biases the effect where people choose their treatment, even if it is purely random."
        )
    return limit


def time_in_pieces(starts: np.ndarray, low: np.ndarray | float, high: np.ndarray) -> np.ndarray:
    """[durations, pieces], stored by piece: products with so few columns are several times faster that way."""
    ends = np.append(starts[1:], np.inf)
    return np.maximum(np.minimum(high, ends[:, None]) - np.maximum(low, starts[:, None]), 0).T


def checked_effect_cuts(trial: Trial, stated: list[float] | None) -> np.ndarray:
    study = trial.study
    if stated is None:
        return np.empty(0)
    if trial.treatment is None:
        raise DataError("effect_cuts divide a treatment's effect, so they need treated or treated_at.")
    merge = study.args.merge_empty
    cuts = checked_cuts(study, stated, "effect_cuts", study.args.grouped, merge)
    treated_exits = trial.time[
        study.spells.exited & trial.treatment.acts_at(trial.time).any(axis=0) & (trial.time <= trial.until)
    ]
    return with_exits(study, cuts, treated_exits, "effect_cuts: nobody exits while in treatment in", merge)
