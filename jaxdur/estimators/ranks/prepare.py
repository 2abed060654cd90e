"""A trial's spells in the form that the rank scores read, with the checks that both estimators share."""

from dataclasses import dataclass

import numpy as np

from jaxdur import limits
from jaxdur.core.ranks import Paths, Weighting, transform
from jaxdur.engine.problem import Cells, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError, plural
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.treatments import Treatment, checked_cuts, piece_names, read_treatments, recorded_interval
from jaxdur.estimators.ranks.settings import RankSettings


@dataclass(frozen=True)
class Trial:
    """`time` has a grouped exit at the middle of its interval."""

    study: Study[RankSettings]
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


def read_trial(study: Study[RankSettings]) -> Trial:
    args, time = study.args, study.clock.settle(np.mean(recorded_interval(study, study.args.grouped), axis=0))
    if args.treated is not None and args.treated_at is not None:
        raise DataError("Give treated or treated_at, not both.")
    treated, treated_at = ([name] if name else [] for name in (args.treated, args.treated_at))
    treatments = read_treatments(study, treated, treated_at, args.treated_until, args.grouped)
    if not treatments:
        if args.assigned is not None:
            raise DataError(
                "assigned needs treated or treated_at. For intention to treat, name the same column in both."
            )
        return Trial(study=study, time=time, assigned=np.zeros(len(time)), treatment=None, censor_at=None)
    if args.assigned is None:
        raise DataError("A treatment needs its instrument: name the 0/1 column of random assignment in assigned.")
    assigned = study.table.flags(args.assigned)
    if assigned.all() or not assigned.any():
        raise DataError(f"Column {args.assigned!r} is {int(assigned[0])} in every row, so one arm is empty.")
    trial = Trial(
        study=study,
        time=time,
        assigned=assigned.astype(float),
        treatment=treatments[0],
        censor_at=_potential_censoring(study, time),
    )
    if not trial.treated_share.any():
        raise DataError(
            f"Column {treatments[0].column!r} shows nobody in treatment, so there is no effect to estimate."
        )
    return trial


def _potential_censoring(study: Study[RankSettings], time: np.ndarray) -> np.ndarray | None:
    stated, exited = study.args.censor_at, study.spells.exited
    if stated is None:
        if exited.all():
            return None
        if (time[~exited] < time.max()).any():
            raise DataError(
                "Recensoring needs the duration at which each spell would have been censored, also for those that "
                "ended earlier. Pass it as censor_at: a number, or a column."
            )
        stated = time.max()
    limit = study.table.durations(stated) if isinstance(stated, str) else np.full(len(time), float(stated))
    cure = "No spell can outlast the time at which it would have been censored: correct one of the two."
    study.table.reject(study.args.time, time > limit, "is beyond censor_at", cure)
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

    def weighting(self, efficient: bool = False) -> Weighting:
        """A piece's indicator is the difference of two thresholds' indicators."""
        effects = self.paths.effect_pieces.copy()
        if len(effects) and not efficient:
            # As in both papers, the last effect's weight is the instrument throughout, also once treatment is over.
            effects[-1, effects[-1].argmax() :] = 1
        loadings = [np.diff(pieces, axis=1, prepend=0) for pieces in (effects, self.paths.baseline_pieces)]
        used = np.abs(np.vstack(loadings)).any(axis=0) | (self.starts == 0)
        before = time_in_pieces(self.starts, 0, self.starts[used]) / self.unit
        return Weighting(before, loadings[0][:, used], loadings[1][:, used])

    def exits_recensored(self, study: Study[RankSettings], parameters: np.ndarray) -> int:
        kept = transform(self.paths, parameters).exited[self.cells.index[:, 0]]
        return int(study.people.count[study.spells.exited & ~kept].sum())


def time_in_pieces(starts: np.ndarray, low: np.ndarray | float, high: np.ndarray) -> np.ndarray:
    ends = np.append(starts[1:], np.inf)
    return np.maximum(np.minimum(high[:, None], ends) - np.maximum(np.reshape(low, (-1, 1)), starts), 0)


def rank_data(trial: Trial, covariates: np.ndarray, cuts: np.ndarray, effect_cuts: np.ndarray) -> RankData:
    """The last baseline piece is the reference, as in Bijwaard (2008)."""
    time, exited, people = trial.time, trial.study.spells.exited, trial.study.people
    starts = np.unique([0, *cuts, *effect_cuts, *[trial.until] * (trial.until < np.inf)])
    start = time if trial.treatment is None else np.minimum(trial.treatment.start, time)
    limit = time if trial.censor_at is None else trial.censor_at
    pattern, example = distinct_rows([time, exited, start, limit], len(time))
    cell, spell = distinct_rows([pattern, trial.assigned, *covariates.T], len(time))
    cure = "Use fewer cuts, or grouped durations."
    limits.require(3 * len(example) * len(starts), limits.WORKING_VALUES, "Distinct spells × pieces", cure)
    example, rows = pad(example, bucket(len(example))), pad(spell, bucket(len(spell)))
    unit = (
        float(np.quantile(time, 0.5, method="inverted_cdf", weights=people.count * (time > 0))) if time.any() else 1.0
    )
    effects = 0 if trial.treatment is None else len(effect_cuts) + 1
    effect_pieces = (np.searchsorted(effect_cuts, starts, "right") == np.arange(effects)[:, None]) & (
        starts < trial.until
    )
    paths = Paths(
        covariates=np.ascontiguousarray(covariates[rows].T),
        assigned=trial.assigned[rows],
        pattern=pattern[rows].astype(np.int32),
        untreated=time_in_pieces(starts, 0, start[example]) / unit,
        treated=time_in_pieces(starts, start[example], time[example]) / unit,
        potential=None if trial.censor_at is None else time_in_pieces(starts, 0, limit[example]) / unit,
        exited=exited[example],
        effect_pieces=effect_pieces.astype(float),
        baseline_pieces=(np.searchsorted(cuts, starts, "right") == np.arange(len(cuts))[:, None]).astype(float),
        typical=time_in_pieces(starts, 0, np.array([unit]))[0] / unit,
    )
    cells = Cells(cell[:, None], len(rows))
    return RankData(
        paths=paths,
        cells=cells,
        spell=spell,
        weights=cells.totals(people.mass),
        squared_weights=cells.totals(people.squared_mass),
        starts=starts,
        unit=unit,
    )


def checked_effect_cuts(trial: Trial, stated: list[float] | None) -> np.ndarray:
    study = trial.study
    if stated is None:
        return np.empty(0)
    if trial.treatment is None:
        raise DataError("effect_cuts divide a treatment's effect, so they need treated or treated_at.")
    cuts = checked_cuts(study, stated, "effect_cuts", study.args.grouped)
    treated_exits = trial.time[study.spells.exited & trial.treatment.acts_at(trial.time)]
    for name, count in zip(
        piece_names(study, cuts),
        np.bincount(np.searchsorted(cuts, treated_exits), minlength=len(cuts) + 1),
        strict=True,
    ):
        if count == 0:
            raise DataError(f"effect_cuts: nobody exits while in treatment in {name}. Remove a cut to merge the piece.")
    return cuts
