"""A trial's spells in the form that the rank scores read, with the checks that both estimators share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdur import limits
from jaxdur.core.ranks import Paths, Weighting, transform
from jaxdur.engine.problem import Cells, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError, plural
from jaxdur.estimators.study import Study
from jaxdur.estimators.treatments import Treatment, read_treatments, recorded_interval

_WEAK_BELOW = 10


@dataclass(frozen=True)
class Trial:
    """`time` has a grouped exit at the middle of its interval."""

    study: Study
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


def read_trial(study: Study) -> Trial:
    args, time = study.args, np.mean(recorded_interval(study), axis=0)
    if args.treated is not None and args.treated_at is not None:
        raise DataError("Give treated or treated_at, not both.")
    treatments = read_treatments(study)
    if not treatments:
        if args.assigned is not None:
            raise DataError(
                "assigned needs treated or treated_at. For intention to treat, name the same column in both."
            )
        return Trial(study, time, np.zeros(len(time)), None, None)
    if args.assigned is None:
        raise DataError("A treatment needs its instrument: name the 0/1 column of random assignment in assigned.")
    assigned = study.table.flags(args.assigned)
    if assigned.all() or not assigned.any():
        raise DataError(f"Column {args.assigned!r} is {int(assigned[0])} in every row, so one arm is empty.")
    trial = Trial(study, time, assigned.astype(float), treatments[0], _potential_censoring(study, time))
    if not trial.treated_share.any():
        raise DataError(
            f"Column {treatments[0].column!r} shows nobody in treatment, so there is no effect to estimate."
        )
    return trial


def _potential_censoring(study: Study, time: np.ndarray) -> np.ndarray | None:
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
    study.table.reject(study.args.time, time > limit * (1 + 1e-6), "is beyond censor_at", cure)
    if early := (~exited & (time < limit * (1 - 1e-6))).sum():
        study.warn(
            f"{plural(early, 'spell')} ended by censoring before censor_at. The estimate is consistent only if such "
            "drop-out is unrelated to the transformed duration."
        )
    return np.maximum(limit, time)


def take_up_facts(trial: Trial) -> dict[str, Any]:
    if trial.treatment is None:
        return {}
    people, share, facts, difference, variance = trial.study.people, trial.treated_share, {}, 0.0, 0.0
    for name, arm, sign in (("assigned", trial.assigned == 1, 1), ("control", trial.assigned == 0, -1)):
        facts[f"take_up_{name}"] = float(np.average(share[arm] > 0, weights=people.mass[arm]))
        mean = np.average(share[arm], weights=people.mass[arm])
        difference += sign * mean
        variance += people.squared_mass[arm] @ (share[arm] - mean) ** 2 / people.mass[arm].sum() ** 2
    strength = float(difference**2 / variance) if variance > 0 else np.inf if difference else 0.0
    if strength < _WEAK_BELOW:
        trial.study.warn(
            f"The instrument is weak: assignment barely moves treatment (F = {strength:.1f}, below {_WEAK_BELOW}). "
            "Trust the interval that inverts the rank test rather than the standard error."
        )
    return facts | {"instrument_f": strength}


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

    def exits_recensored(self, study: Study, parameters: np.ndarray) -> int:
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
    unit = float(np.median(time[time > 0])) if time.any() else 1.0
    effects = 0 if trial.treatment is None else len(effect_cuts) + 1
    effect_pieces = (np.searchsorted(effect_cuts, starts, "right") == np.arange(effects)[:, None]) & (
        starts < trial.until
    )
    paths = Paths(
        np.ascontiguousarray(covariates[rows].T),
        trial.assigned[rows],
        pattern[rows].astype(np.int32),
        time_in_pieces(starts, 0, start[example]) / unit,
        time_in_pieces(starts, start[example], time[example]) / unit,
        None if trial.censor_at is None else time_in_pieces(starts, 0, limit[example]) / unit,
        exited[example],
        effect_pieces.astype(float),
        (np.searchsorted(cuts, starts, "right") == np.arange(len(cuts))[:, None]).astype(float),
        time_in_pieces(starts, 0, np.array([unit]))[0] / unit,
    )
    cells = Cells(cell[:, None], len(rows))
    return RankData(paths, cells, spell, cells.totals(people.mass), cells.totals(people.squared_mass), starts, unit)
