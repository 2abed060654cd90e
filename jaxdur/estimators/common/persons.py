"""From start–stop rows to the rows that an estimator reads, with the checks on each person's sequence of them."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxdur.data.elapsed import ENDED
from jaxdur.data.roles import Role
from jaxdur.data.start_stop import Sequences
from jaxdur.data.table import Table
from jaxdur.errors import plural
from jaxdur.estimators.common.settings import Settings, StartStop
from jaxdur.estimators.common.study import Study

S = TypeVar("S", bound=Settings)

_OF_THE_ROW = ("time", "entry", "event", "id")


def _columns(args: StartStop, without: tuple[str, ...]) -> list[str]:
    return list(
        dict.fromkeys(column for name, uses in args.uses().items() if name not in without for column, _ in uses)
    )


def without_idle_splits(table: Table, args: StartStop, exited: np.ndarray) -> Table:
    """Rows between which nothing changes become one, so that where a file splits them cannot matter."""
    if args.id is None or args.entry is None:
        return table
    rows = Sequences(table, args.id, table.codes(args.id), table.numbers(args.entry), table.numbers(args.time))
    if args.observed_until is not None:
        unseen = rows.marked(rows.pairs[1]) & ~table.flags(ENDED) & (rows.entry >= rows.time)
        if unseen.any():
            return without_idle_splits(table.take(~unseen), args, exited[~unseen])
    starts = [
        column
        for name, uses in args.uses().items()
        for column, role in uses
        if role is Role.DURATION and args.declared()[name].may_be_empty
    ]
    filled = {column: rows.filled_in(column) for column in starts}
    # A treatment that starts in a row which was left out is not seen to start, and is no mistake in the data.
    for column, _ in args.uses().get("treated_at", []):
        filled[column] = np.where(filled[column] > rows.cut_off_at(), np.inf, filled[column])
    rows = replace(rows, table=table.with_numbers(**filled))
    first, last = rows.ends(rows.alike(_columns(args, _OF_THE_ROW), rows.adjacent & ~exited[rows.pairs[0]]))
    return rows.table.with_numbers(**{args.entry: rows.entry[first]}).take(last == np.arange(len(last)))


def with_persons(study: Study[S]) -> Study[S]:
    args, spells = study.args, study.spells
    if not isinstance(args, StartStop) or args.id is None:
        return study
    entry = np.zeros(len(spells.time)) if spells.entry is None else spells.entry
    rows = Sequences(study.table, args.id, study.table.codes(args.id), entry, spells.time)
    _check(rows, args, spells.exited[rows.pairs[0]], spells.entry is not None)
    if args.event is None and rows.adjacent.any():
        study.warn(
            f"Without event, the end of every row is an exit, also of the {plural(rows.adjacent.sum(), 'row')} that "
            "the same person's next row follows at once. If those only mark a change, name the exits in event."
        )
    study = replace(study, spells=replace(spells, person=rows.person, continued=rows.marked(rows.pairs[0])))
    if args.changing is not None and rows.adjacent.any():
        for column in _columns(args, _OF_THE_ROW + args.changing):
            rows.require_constant(column, f"Only {' and '.join(args.changing)} can change here.", rows.adjacent)
        first, last = rows.ends(rows.adjacent)
        study = replace(study, spells=replace(study.spells, entry=entry[first]), earlier=rows.earlier(last))
        study = study.take(last == np.arange(len(last)))
    spells, people = study.spells, study.people
    if spells.entry is not None and not spells.entry.any():
        spells = replace(spells, entry=None)
    if not np.any(spells.continued):
        return replace(study, spells=replace(spells, person=None, continued=None))
    if people.cluster is None:
        people = replace(people, cluster=spells.person, copies=people.count)
    return replace(study, spells=spells, people=people)


def _check(rows: Sequences, args: StartStop, after_exit: np.ndarray, has_entry: bool) -> None:
    rows.refuse_overlaps(has_entry)
    if not args.recurrent:
        cure = "Mark an exit in a spell's last row alone, and give each of a person's spells an id of its own."
        rows.reject(after_exit, "rows go on after the exit", cure)
    for column, _ in (use for name in ("counts", "cluster", "bootstrap") for use in args.uses().get(name, [])):
        rows.require_constant(column, "A person is resampled whole, so give it one value in all of their rows.")
