"""Who is treated when."""

from typing import NamedTuple

import numpy as np

from jaxdur.errors import DataError, plural
from jaxdur.estimators.common.settings import Settings, Treatments
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.rounding import (
    recorded_interval,
    warn_of_finer_starts,
    warn_of_rounded_starts,
    warn_of_unseen_last_intervals,
)


class Treatment(NamedTuple):
    """It acts on (start, until]. A start of infinity is never."""

    column: str
    start: np.ndarray
    until: np.ndarray

    @property
    def changes(self) -> list[np.ndarray]:
        """Those of `start` and `until` that are later than zero, and finite, for any spell."""
        return [time for time in (self.start, self.until) if ((time > 0) & (time < np.inf)).any()]

    def acts_at(self, time: np.ndarray) -> np.ndarray:
        return ((self.start < time) | (self.start == 0)) & (time <= self.until)


def read_treatments(
    study: Study[Settings], treated: list[str], treated_at: list[str], until: float | str | None, grouped: float | None
) -> list[Treatment]:
    table = study.table
    starts = {name: np.where(table.flags(name), 0, np.inf) for name in treated}
    for name in treated_at:
        starts[name] = study.starts_of(name)
        cure = "Leave it empty where treatment was not seen to start during the spell."
        late = np.isfinite(starts[name]) & (starts[name] > recorded_interval(study, grouped)[1])
        table.reject(name, late, f"is after the spell's end in {study.args.time!r}", cure)
    if until is not None and not starts:
        raise DataError("treated_until ends a treatment, so it needs treated or treated_at.")
    ends = table.durations(until, never=True) if isinstance(until, str) else np.full(len(table), until or np.inf)
    for name in treated_at:
        _check_ends(study, name, starts[name], until, ends)
        if grouped is None:
            warn_of_finer_starts(study, name, starts[name])
        warn_of_rounded_starts(study, name, starts[name], grouped)
    warn_of_unseen_last_intervals(study, grouped)
    return [Treatment(name, start, ends) for name, start in starts.items()]


def regression_treatments(study: Study[Treatments], grouped: float | None) -> list[Treatment]:
    args = study.args
    treatments = read_treatments(study, args.treated or [], args.treated_at or [], args.treated_until, grouped)
    for each in treatments:
        require_treated(each.column, np.isfinite(each.start))
    return treatments


def require_treated(column: str, treated: np.ndarray) -> None:
    if not treated.any():
        raise DataError(f"Column {column!r} shows nobody in treatment, so there is no effect to estimate.")


def _check_ends(
    study: Study[Settings], column: str, start: np.ndarray, until: float | str | None, ends: np.ndarray
) -> None:
    """One number for everyone closes a window, as for a bonus, which some may miss. It cannot be missed by all."""
    begun = np.isfinite(start)
    early = begun & (ends < start)
    if isinstance(until, str):
        cure = "Count it from the start of the spell, and not from that of the treatment."
        study.table.reject(until, early, f"is before the treatment's start in {column!r}", cure)
    elif early.any():
        cure = "It is counted from the start of the spell. For a course of that length, give each end in a column."
        problem = f"treated_until={until:g} is before the treatment's start in {column!r}"
        if early[begun].all():
            raise DataError(f"{problem} in every row. {cure}")
        study.warn(f"{problem} in {plural(early.sum(), 'row')}, which therefore count as never treated. {cure}")


def effect_terms(treatments: list[Treatment]) -> list[str]:
    return ["effect"] if len(treatments) == 1 else [f"effect[{each.column}]" for each in treatments]
