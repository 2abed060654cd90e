"""A trial's spells in the form that the rank scores read."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdur import limits
from jaxdur.core.arrays import AnyArray
from jaxdur.core.ranks.changing import Changes, drops
from jaxdur.core.ranks.scores import Paths, Spread, Strata, Weighting, changes_seen, spread_weights, transform
from jaxdur.engine import devices
from jaxdur.engine.influence.sums import unit_links
from jaxdur.engine.problem import Cells, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.ranks.exact_score import Placed
from jaxdur.estimators.ranks.grouped import spread_points
from jaxdur.estimators.ranks.settings import RankSettings
from jaxdur.estimators.ranks.trial import Trial, time_in_pieces

# A piece that keeps less of its exits than this has been recensored away.
LEAST_KEPT = 0.05
# Recensoring allows for the moves of this share of the spells whose covariate moves. One mistyped value must not count.
_USUAL_MOVES = 0.95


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
    placed: Placed | None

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

    def keeps_exits(self, exited: AnyArray) -> bool:
        """Whether recensoring leaves exits in every piece. Where it does not, a score is zero for want of data."""
        if self.paths.potential is None:
            return True
        if len(self.exit_pieces) == 1:
            return bool(self.point_weights @ exited > 0)
        kept, everyone = (
            np.bincount(self.paths.pattern, self.point_weights * each, len(self.paths.exited)) for each in (exited, 1)
        )
        return bool((self.exit_pieces @ kept > LEAST_KEPT * self.exit_pieces @ everyone).all())

    def keeps_treated_exits(self, others: np.ndarray, effect: float) -> bool:
        """Whether recensoring leaves enough of the exits that followed some treatment to say anything of its effect."""
        treated = self.point_weights * (self.paths.exited & (self.paths.treated > 0).any(axis=1))[self.paths.pattern]
        return bool(treated @ transform(self.paths, np.append(effect, others)).exited >= LEAST_KEPT * treated.sum())

    def exits_after_changes(self, parameters: np.ndarray) -> np.ndarray:
        """For each covariate that changes, the share of the exits after a change that the score counts as such."""
        changes = self.paths.changes
        assert changes is not None
        spells, weights = transform(self.paths, parameters), self.point_weights * self.paths.exited[self.paths.pattern]
        real = drops(1 + changes.gaps) != 0
        counted = (real & (spells.log_duration > changes_seen(changes, spells))[:, None]).any(axis=0) & spells.exited
        everyone = real.any(axis=0) @ weights
        return np.divide(counted @ weights, everyone, out=np.ones(len(everyone)), where=everyone > 0)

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


def _strata(stratum: np.ndarray) -> Strata:
    limits.require(stratum.max() + 1, limits.CATEGORIES, "The number of strata in stratify", "Use coarser ones.")
    return Strata(np.arange(stratum.max() + 1, dtype=np.int32), stratum.astype(np.int32))


def _usual_rise(values: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """For each column of `values` [rows of a spell, spells, columns]: a high quantile of the spells' largest rises."""
    rises = (values - np.minimum.accumulate(values)).max(axis=0).T
    return np.array(
        [
            np.quantile(own, _USUAL_MOVES, method="inverted_cdf", weights=mass * (own > 0)) if own.any() else 0
            for own in rises
        ]
    )


class _Changing(NamedTuple):
    columns: np.ndarray
    gaps: np.ndarray  # [changes, spells, changing covariates]
    times: np.ndarray  # [changes, spells]
    extremes: np.ndarray
    moves: np.ndarray

    @classmethod
    def of(cls, trial: Trial, covariates: np.ndarray) -> "_Changing | None":
        if (episodes := trial.episodes) is None:
            return None
        gaps = covariates - covariates[episodes.spell]
        if not (columns := gaps.any(axis=0)).any():
            return None
        times = episodes.by_number(np.append(trial.time, episodes.until), trial.time)
        values, gaps = covariates[:, columns], episodes.by_number(gaps[:, columns], 0)
        return cls(
            columns=np.eye(len(columns))[:, columns],
            gaps=gaps[:-1],
            times=times[:-1],
            extremes=np.array([values.min(axis=0), values.max(axis=0)]),
            moves=np.array([sign * _usual_rise(sign * gaps, trial.study.people.mass) for sign in (-1, 1)]),
        )

    @property
    def traits(self) -> list[np.ndarray]:
        return [*self.times, *(column for gaps in self.gaps for column in gaps.T)]

    def in_pieces(
        self, trial: Trial, starts: np.ndarray, unit: float, rows: np.ndarray, earlier: np.ndarray
    ) -> Changes:
        """A point that is `earlier` than its interval's end loses that share of every stretch within the interval.

        Moving the exit behind the changes that it reached would make those spells look longer than the rest.
        """
        cure = "Use fewer cuts, or let the covariates change less often."
        limits.require(
            4 * len(self.times) * len(rows) * len(starts), limits.WORKING_VALUES, "Changes × spells × pieces", cure
        )
        times, share = self.times[:, rows], earlier[:, None]
        settled = np.minimum(times, trial.opening[rows])

        def stacked(by_change: Iterable[np.ndarray]) -> np.ndarray:
            """Stored by piece, as `time_in_pieces` is."""
            return np.array([each.T for each in by_change]).swapaxes(1, 2) / unit

        def shortened(time_until: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            pairs = zip(times, settled, strict=True)
            return stacked((1 - share) * time_until(a) + share * time_until(b) for a, b in pairs)

        spent = stacked(time_in_pieces(starts, 0, each) for each in times)
        treated = np.zeros(len(trial.time), bool) if trial.treatment is None else trial.treated_share > 0
        return Changes(
            columns=self.columns,
            gaps=np.ascontiguousarray(self.gaps[:, rows].swapaxes(1, 2)),
            spent=spent,
            lived=shortened(lambda end: time_in_pieces(starts, 0, end)) if earlier.any() else spent,
            treated=shortened(lambda end: trial.time_treated(starts, 0, end, rows)),
            treatable=np.isin(trial.assigned, trial.assigned[treated])[rows],
            extremes=self.extremes,
            moves=self.moves,
        )


def rank_data(trial: Trial, covariates: np.ndarray, cuts: np.ndarray, effect_cuts: np.ndarray) -> RankData:
    """`covariates` has the rows of `Trial.design`. The last baseline piece is the reference, as in Bijwaard (2008)."""
    time, exited, people = trial.time, trial.study.spells.exited, trial.study.people
    starts = np.unique([0, *cuts, *effect_cuts, *[trial.until] * (trial.until < np.inf)])
    limit, stratum = time if trial.censor_at is None else trial.censor_at, trial.study.strata(trial.study.args.stratify)
    changing, covariates = _Changing.of(trial, covariates), covariates[: len(time)]
    pattern, example = distinct_rows([time, trial.opening, exited, *trial.history, limit], len(time))
    traits = [*covariates.T, *([] if stratum is None else [stratum]), *([] if changing is None else changing.traits)]
    cell, spell = distinct_rows([pattern, trial.assigned, *traits], len(time))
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
    ends, opening = time[example], trial.opening[example]
    rows, spread, earlier = pad(spell, cells.size), None, np.zeros(cells.size)
    if (trial.opening < time).any():
        place, share, earlier = spread_points(trial, cell, spell)
        rows, within = spell[place], trial.time_treated(starts, opening, ends, example)
        spread = Spread(
            cell=place,
            share=share,
            earlier=earlier,
            untreated=(time_in_pieces(starts, opening, ends) - within) / unit,
            treated=within / unit,
        )
    treated = trial.time_treated(starts, 0, ends, example)
    paths = Paths(
        covariates=np.ascontiguousarray(covariates[rows].T),
        assigned=trial.assigned[rows],
        pattern=pattern[rows].astype(np.int32),
        untreated=(time_in_pieces(starts, 0, ends) - treated) / unit,
        treated=treated / unit,
        potential=None if trial.censor_at is None else time_in_pieces(starts, 0, limit[example]) / unit,
        exited=exited[example],
        effect_pieces=effect_pieces.astype(float),
        baseline_pieces=(np.searchsorted(cuts, starts, "right") == np.arange(len(cuts))[:, None]).astype(float),
        typical=time_in_pieces(starts, 0, np.array([unit]))[0] / unit,
        spread=spread,
        changes=changing and changing.in_pieces(trial, starts, unit, rows, earlier),
        strata=None if stratum is None else _strata(stratum[rows]),
    )
    held = [
        np.searchsorted(each, ends) == np.arange(len(each) + 1)[:, None] for each in (effect_cuts, cuts) if len(each)
    ]
    weights, device = cells.totals(people.mass), devices.accelerator()
    return RankData(
        paths=paths,
        cells=cells,
        spell=spell,
        weights=weights,
        placed=device and Placed.on(device, paths, np.asarray(spread_weights(paths, weights))),
        squared_weights=cells.totals(people.squared_mass),
        starts=starts,
        unit=unit,
        clusters=None if people.cluster is None else unit_links(people, [cells])[0],
        exit_pieces=1.0 * exited[example] * (np.vstack(held) if held else np.ones((1, len(ends)))),
    )
