"""A trial's spells in the form that the rank scores read, with the checks that both estimators share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from jaxdur import limits
from jaxdur.core.ranks import Paths, Spread, Transformed, Weighting, spread_weights, transform
from jaxdur.engine.influence.sums import unit_links
from jaxdur.engine.problem import Cells, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError, plural
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.treatments import (
    Treatment,
    checked_cuts,
    coarse_lattice,
    read_treatments,
    recorded_interval,
    with_exits,
)
from jaxdur.estimators.ranks.settings import RankSettings

Ranked = TypeVar("Ranked", bound=RankSettings)

_MOSTLY = 0.9
_LEAST_PAIRS = 2048
# A piece that keeps less of its exits than this has been recensored away.
LEAST_KEPT = 0.05
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Trial:
    """A spell ends at `time`, or if its exit is grouped, after `opening` and by `time`."""

    study: Study[RankSettings]
    opening: np.ndarray
    time: np.ndarray
    assigned: np.ndarray
    treatment: Treatment | None
    censor_at: np.ndarray | None

    @property
    def until(self) -> float:
        return self.study.args.treated_until or np.inf

    @property
    def treated_share(self) -> np.ndarray:
        """The share of each spell, up to the treatment's end, that was spent in treatment."""
        assert self.treatment is not None
        end = np.minimum(self.time, self.until)
        later = np.divide(end - np.minimum(self.treatment.start, end), end, out=np.zeros(len(end)), where=end > 0)
        return np.where(self.treatment.start == 0, 1, later)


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


def read_trial(study: Study[RankSettings]) -> Trial:
    args, (opening, time) = study.args, recorded_interval(study, study.args.grouped)
    if args.treated is not None and args.treated_at is not None:
        raise DataError("Give treated or treated_at, not both.")
    treated, treated_at = ([name] if name else [] for name in (args.treated, args.treated_at))
    treatments = read_treatments(study, treated, treated_at, args.treated_until, args.grouped)
    trial = Trial(study=study, opening=opening, time=time, assigned=np.zeros(len(time)), treatment=None, censor_at=None)
    if not treatments:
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
    trial = replace(trial, time=time, assigned=assigned.astype(float), treatment=treatments[0], censor_at=limit)
    if not trial.treated_share.any():
        raise DataError(
            f"Column {treatments[0].column!r} shows nobody in treatment, so there is no effect to estimate."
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
    cure = "No spell can outlast the time at which it would have been censored: correct one of the two."
    study.table.reject(
        study.args.time, (opening > limit) | ((opening == limit) & (opening < time)), "is beyond censor_at", cure
    )
    if exited.any() and np.ptp(limit) > 0 and (limit[exited] <= time[exited]).mean() > _MOSTLY:
        raise DataError(
            f"censor_at={stated!r} equals the durations of the exits, so any effect would recensor them away. Give the "
            "time at which each spell would have been censored had it lasted, or pass recensor=False."
        )
    if early := (~exited & (time < limit)).sum():
        study.warn(
            f"{plural(early, 'spell')} ended by censoring before censor_at. The estimate is consistent only if such "
            "drop-out is unrelated to the transformed duration."
        )
    return limit


@dataclass(frozen=True)
class RankData:
    """Distinct spells, with the observed weight and squared weight of each. `starts` are those of the pieces."""

    paths: Paths
    cells: Cells
    spell: np.ndarray  # a row of the data for each cell that is not padding
    weights: np.ndarray
    squared_weights: np.ndarray
    starts: np.ndarray
    unit: float
    clusters: sparse.csr_array | None  # [clusters, cells]: the weights
    exit_pieces: np.ndarray  # [pieces of the effect and of the baseline, patterns]: which hold each pattern's exit

    @property
    def points(self) -> int:
        return len(self.paths.pattern)

    @cached_property
    def point_weights(self) -> np.ndarray:
        return np.asarray(spread_weights(self.paths, self.weights))

    @property
    def cell_of_point(self) -> np.ndarray:
        return np.arange(self.points) if self.paths.spread is None else np.asarray(self.paths.spread.cell)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Each row's averages over the points of a cell."""
        if (spread := self.paths.spread) is None:
            return values
        return np.array([np.bincount(spread.cell, row * spread.share, len(self.weights)) for row in values])

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """From `influence` [estimates, cells], added up within clusters if there are any."""
        if self.clusters is None:
            return influence * self.squared_weights @ influence.T
        return (totals := self.clusters @ influence.T).T @ totals

    def keeps_exits(self, spells: Transformed) -> bool:
        """Whether recensoring leaves exits in every piece. Where it does not, a score is zero for want of data."""
        if self.paths.potential is None:
            return True
        if len(self.exit_pieces) == 1:
            return bool(self.point_weights @ spells.exited > 0)
        kept, everyone = (
            np.bincount(self.paths.pattern, self.point_weights * each, len(self.paths.exited))
            for each in (spells.exited, 1)
        )
        return bool((self.exit_pieces @ kept > LEAST_KEPT * self.exit_pieces @ everyone).all())

    def weighting(self, efficient: bool = False) -> Weighting:
        """A piece's indicator is the difference of two thresholds' indicators."""
        effects = self.paths.effect_pieces.copy()
        if len(effects) and not efficient:
            # As in both papers, the last effect's weight is the instrument throughout, also once treatment is over.
            effects[-1, effects[-1].argmax() :] = 1
        loadings = [np.diff(pieces, axis=1, prepend=0) for pieces in (effects, self.paths.baseline_pieces)]
        used = np.abs(np.vstack(loadings)).any(axis=0) | (self.starts == 0)
        before = time_in_pieces(self.starts, 0, self.starts[used]) / self.unit
        assigned = np.average(self.paths.assigned, weights=self.point_weights)
        return Weighting(before, loadings[0][:, used], loadings[1][:, used], assigned_share=np.array(assigned))

    def exits_recensored(self, study: Study[RankSettings], parameters: np.ndarray) -> int:
        kept = self.by_cell(np.asarray(transform(self.paths, parameters).exited)[None])[0, self.cells.index[:, 0]]
        return round(study.people.count @ (study.spells.exited * (1 - 1.0 * kept)))


def time_in_pieces(starts: np.ndarray, low: np.ndarray | float, high: np.ndarray) -> np.ndarray:
    """[durations, pieces], stored by piece: products with so few columns are several times faster that way."""
    ends = np.append(starts[1:], np.inf)
    return np.maximum(np.minimum(high, ends[:, None]) - np.maximum(low, starts[:, None]), 0).T


def _spread_points(
    grouped: np.ndarray, people: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A quadrature over each grouped exit's interval: for each point its cell, its share and its place.

    Points come in pairs about the interval's middle, and a cell gets them in proportion to its people. Cells of one
    `group` differ only in their covariates, and are staggered so that together they fill the interval evenly.
    """
    exits = people[grouped].sum()
    pairs = np.ceil(people / exits * max(_LEAST_PAIRS, 8 * np.sqrt(exits))).astype(int)
    count = np.where(grouped, 2 * pairs, 1)
    cell = np.repeat(np.arange(len(count)), count)
    number = np.arange(len(cell)) - (np.cumsum(count) - count)[cell]
    stagger = (0.5 + _GOLDEN * (np.arange(len(group)) - np.searchsorted(group, group))) % 1
    from_middle = (number // 2 + stagger[cell]) / count[cell]
    earlier = np.where(grouped[cell], 0.5 + from_middle * (-1) ** number, 0)
    length = bucket(len(cell))
    return pad(cell.astype(np.int32), length), pad(1 / count[cell], length, 0), pad(earlier, length)


def rank_data(trial: Trial, covariates: np.ndarray, cuts: np.ndarray, effect_cuts: np.ndarray) -> RankData:
    """The last baseline piece is the reference, as in Bijwaard (2008)."""
    time, exited, people = trial.time, trial.study.spells.exited, trial.study.people
    starts = np.unique([0, *cuts, *effect_cuts, *[trial.until] * (trial.until < np.inf)])
    start = time if trial.treatment is None else np.minimum(trial.treatment.start, time)
    limit = time if trial.censor_at is None else trial.censor_at
    pattern, example = distinct_rows([time, trial.opening, exited, start, limit], len(time))
    cell, spell = distinct_rows([pattern, trial.assigned, *covariates.T], len(time))
    cure = "Use fewer cuts, or grouped durations."
    limits.require(3 * len(example) * len(starts), limits.WORKING_VALUES, "Distinct spells × pieces", cure)
    example, cells = pad(example, bucket(len(example))), Cells(cell[:, None], bucket(len(spell)))
    unit = (
        float(np.quantile(time, 0.5, method="inverted_cdf", weights=people.count * (time > 0))) if time.any() else 1.0
    )
    effects = 0 if trial.treatment is None else len(effect_cuts) + 1
    effect_pieces = (np.searchsorted(effect_cuts, starts, "right") == np.arange(effects)[:, None]) & (
        starts < trial.until
    )
    ends, opening, start = time[example], trial.opening[example], start[example]
    rows, spread = pad(spell, cells.size), None
    if (trial.opening < time).any():
        grouped = (trial.opening < time)[spell]
        place, share, earlier = _spread_points(
            grouped, np.bincount(cell, people.count), 2 * pattern[spell] + trial.assigned[spell]
        )
        rows, later = spell[place], np.maximum(start, opening)
        spread = Spread(
            cell=place,
            share=share,
            earlier=earlier,
            untreated=time_in_pieces(starts, opening, later) / unit,
            treated=time_in_pieces(starts, later, ends) / unit,
        )
    paths = Paths(
        covariates=np.ascontiguousarray(covariates[rows].T),
        assigned=trial.assigned[rows],
        pattern=pattern[rows].astype(np.int32),
        untreated=time_in_pieces(starts, 0, start) / unit,
        treated=time_in_pieces(starts, start, ends) / unit,
        potential=None if trial.censor_at is None else time_in_pieces(starts, 0, limit[example]) / unit,
        exited=exited[example],
        effect_pieces=effect_pieces.astype(float),
        baseline_pieces=(np.searchsorted(cuts, starts, "right") == np.arange(len(cuts))[:, None]).astype(float),
        typical=time_in_pieces(starts, 0, np.array([unit]))[0] / unit,
        spread=spread,
    )
    held = [
        np.searchsorted(each, ends) == np.arange(len(each) + 1)[:, None] for each in (effect_cuts, cuts) if len(each)
    ]
    return RankData(
        paths=paths,
        cells=cells,
        spell=spell,
        weights=cells.totals(people.mass),
        squared_weights=cells.totals(people.squared_mass),
        starts=starts,
        unit=unit,
        clusters=None if people.cluster is None else unit_links(people, [cells])[0],
        exit_pieces=1.0 * exited[example] * (np.vstack(held) if held else np.ones((1, len(ends)))),
    )


def checked_effect_cuts(trial: Trial, stated: list[float] | None) -> np.ndarray:
    study = trial.study
    if stated is None:
        return np.empty(0)
    if trial.treatment is None:
        raise DataError("effect_cuts divide a treatment's effect, so they need treated or treated_at.")
    merge = study.args.merge_empty
    cuts = checked_cuts(study, stated, "effect_cuts", study.args.grouped, merge)
    treated_exits = trial.time[study.spells.exited & trial.treatment.acts_at(trial.time)]
    return with_exits(study, cuts, treated_exits, "effect_cuts: nobody exits while in treatment in", merge)
