"""From a call's data and settings to its study: read, filter, count from dates, and put everything on one clock."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxdur.data.elapsed import ENDED, OBSERVED_FOR, counts_months_in_days, refuse_dates, with_durations
from jaxdur.data.loading import Loaded, complete_rows, load_table, lookalikes, unused_categories
from jaxdur.data.roles import DURATIONS, Role, roles_by_column
from jaxdur.data.schema import Schema
from jaxdur.data.source import Request
from jaxdur.data.spells import check_event_values, read_counts, read_exits, read_spells, read_weights
from jaxdur.data.table import Table
from jaxdur.data.time.clock import Durations
from jaxdur.engine.problem import People
from jaxdur.errors import DataError, plural
from jaxdur.estimators.common.analysis import Facts
from jaxdur.estimators.common.persons import with_persons, without_idle_splits
from jaxdur.estimators.common.settings import CompetingExits, DelayedEntry, Settings, StartStop
from jaxdur.estimators.common.study import Study, describe

S = TypeVar("S", bound=Settings)
_IF_OPEN = (
    "If such spells are still open, they are censored: fill in a value that is no exit, such as 0 or 'open'. "
    "Leaving them out would make spells look too short."
)


def open_study(data: object, settings: S) -> tuple[Study[S], Facts, str]:
    """Also returns an account of the rows and the clock, and a hash of the values."""
    table, rows, warnings = _load(data, settings)
    # That column follows from the others, and stored work is identified by a hash without it.
    digest = table.without(OBSERVED_FOR).digest()
    args, table = settings.with_derived_durations(table)
    (exited, wanted), used = _exits(table, args), len(table)
    if isinstance(args, StartStop) and args.id is not None:
        table = without_idle_splits(table, args, exited)
        exited, wanted = _exits(table, args)
    people = _people(table, args)
    timeline = _durations(table, args, exited, people).on_clock(args.time_step)
    table = table.with_numbers(**timeline.columns)
    spells = read_spells(table, args.time, exited, args.entry if isinstance(args, DelayedEntry) else None)
    placed: dict[str, Any] = {name: _placed(value, timeline.keywords) for name, value in _timed(args).items()}
    spells = replace(spells, wanted=wanted)
    study = Study(
        table=table, spells=spells, people=people, args=replace(args, **placed), warnings=warnings, clock=timeline.clock
    )
    _warn_of_labels(study)
    people = (study := with_persons(study)).people
    if not (people.mass > 0).all():
        _refuse_empty_groups(study)
        study, rows["rows_of_zero_weight"] = study.take(people.mass > 0), int((people.mass == 0).sum())
    return study, {**rows, "rows_used": used - rows.get("rows_of_zero_weight", 0), **timeline.facts}, digest


def request_for(settings: Settings, columns: Sequence[str] = ()) -> Request:
    return Request(columns=columns, encoding=settings.encoding, delimiter=settings.delimiter, sheet=settings.sheet)


def _roles(settings: Settings) -> dict[str, set[Role]]:
    return roles_by_column(use for uses in settings.uses().values() for use in uses)


def _load(data: object, settings: Settings) -> Loaded:
    roles, kinds = _roles(settings), settings.declared()
    checked_later = _may_mark_an_open_spell(settings)
    filled = {
        column
        for name, uses in settings.uses().items()
        for column, _ in uses
        if not kinds[name].may_be_empty and name not in checked_later
    }
    schema = Schema(
        roles=roles,
        may_be_empty=roles.keys() - filled | ({settings.time} if settings.observed_until is not None else set()),
        dated=settings.origin is not None,
        unit=settings.unit,
        date_format=settings.date_format,
        decimal=settings.decimal,
    )
    cautions = {} if settings.event is None or settings.observed_until is not None else {settings.event: _IF_OPEN}
    loaded = load_table(data, request_for(settings), schema, settings.where, settings.missing, cautions)
    durations = {column: own for column, own in roles.items() if own & DURATIONS}
    if settings.origin is None:
        refuse_dates(loaded.table, durations)
    else:
        loaded = _counted_from_dates(loaded, settings, durations)
    if settings.event is None or "event" not in checked_later:
        return loaded
    loaded = loaded._replace(table=_open_on_the_last_day(loaded.table, settings.event, settings.time))
    empty = loaded.table.is_missing(settings.event) & _needs_a_reason(loaded.table, settings)
    return complete_rows(loaded, {settings.event: empty}, settings.missing, cautions)


def _may_mark_an_open_spell(settings: Settings) -> set[str]:
    """The keywords whose columns a register leaves empty for as long as a spell goes on."""
    if settings.origin is not None:
        return {"time", "event"}
    return {"event"} if _person_with_reasons(settings) else set()


def _person_with_reasons(settings: Settings) -> str | None:
    """The column of ids, if the rows that it ties together have reasons for exit and not a flag."""
    return settings.id if isinstance(settings, StartStop) and settings.has_event_codes else None


def _counted_from_dates(loaded: Loaded, settings: Settings, durations: Mapping[str, set[Role]]) -> Loaded:
    assert settings.origin is not None
    if settings.observed_until is None and settings.event is not None:
        # An exit without a date is a missing value. Any other spell without an end is open, and must not be dropped.
        if (undated := loaded.table.is_missing(settings.time)).any():
            undated = undated & _exits(loaded.table, settings)[0]
        loaded = complete_rows(loaded, {settings.time: undated}, settings.missing, {})
    entry = settings.entry if isinstance(settings, DelayedEntry) else None
    table = with_durations(
        loaded.table, settings.origin, settings.time, durations, settings.observed_until, entry, loaded.warnings
    )
    if not counts_months_in_days(loaded.table, settings.origin, settings.time):
        return loaded._replace(table=table)
    caution = (
        f"The dates name only a month, but are counted in {table.unit}. Spells of as many months then get different "
        "durations, which biases comparisons at a given duration. Pass unit='months'."
    )
    return loaded._replace(table=table, warnings=[*loaded.warnings, caution])


def _open_on_the_last_day(table: Table, event: str, time: str) -> Table:
    """Some registers give an open spell the last day of observation as its end, and no reason."""
    if OBSERVED_FOR not in table.columns:
        return table
    still_open = table.is_missing(event) & (table.numbers(time) == table.numbers(OBSERVED_FOR))
    return table.with_numbers(**{ENDED: table.flags(ENDED) & ~still_open})


def _needs_a_reason(table: Table, settings: Settings) -> np.ndarray:
    """The rows with which a spell was seen to end."""
    ended = table.flags(ENDED) if ENDED in table.columns else np.ones(len(table), bool)
    if (column := _person_with_reasons(settings)) is None:
        return ended
    person, time = table.codes(column), table.numbers(settings.time)
    latest = np.full(person.max() + 1, -np.inf)
    np.maximum.at(latest, person, np.where(ended, time, np.inf))
    return ended & (time == latest[person]) & ~_followed_in_the_source(table, column, settings)


def _followed_in_the_source(table: Table, person: str, settings: Settings) -> np.ndarray:
    """The rows after which the same person has another, although that one may have been left out."""
    source = table.readable_rows(person)
    ends = table.as_dates.get(settings.time, table.columns[settings.time]).values
    own, people = ends.iloc[source.positions], source.codes(person)
    followed, is_open = np.zeros(len(ends), bool), own.isna().to_numpy()
    followed[source.positions] = (own < own.groupby(people).transform("max")).to_numpy(bool, na_value=False)
    if settings.origin is not None:
        followed[source.positions] |= np.isin(people, people[is_open]) & ~is_open
    return followed[table.positions]


def _exits(table: Table, args: Settings) -> tuple[np.ndarray, np.ndarray | None]:
    """Exits of any kind; and with competing ones, those under study."""
    competing = args.competing if isinstance(args, CompetingExits) else None
    values = args.event_value or (competing and [1])
    if args.event is None and competing is not None:
        raise DataError("competing names values of the event column, so it needs event.")
    if args.event is not None and values:
        check_event_values(table, args.event, values, "event_value")
    wanted = read_exits(table, args.event, values or None)
    if args.event is None or competing is None:
        return wanted, None
    check_event_values(table, args.event, competing, "competing")
    others = read_exits(table, args.event, competing)
    cure = "Name the exits under study in event_value (1 by default), and only the others in competing."
    table.reject(args.event, wanted & others, "is both the exit under study and a competing one", cure)
    return wanted | others, wanted


def _people(table: Table, args: Settings) -> People:
    people = People(read_weights(table, args.weights), read_counts(table, args.counts))
    design = (args.cluster, None) if args.bootstrap is None else (args.bootstrap.cluster, args.bootstrap.strata)
    cluster, stratum = (None if name is None else table.codes(name) for name in design)
    return replace(people, cluster=cluster, stratum=stratum)


def _timed(args: Settings) -> dict[str, object]:
    return {name: getattr(args, name) for name, kind in args.declared().items() if kind.timed}


def _numbers_in(value: object) -> list[float]:
    if isinstance(value, list):
        return [number for item in value for number in _numbers_in(item)]
    return [value] if isinstance(value, float) and math.isfinite(value) else []


def _placed(value: object, places: Mapping[float, float]) -> object:
    if isinstance(value, list):
        return [_placed(item, places) for item in value]
    return places.get(value, value) if isinstance(value, float) else value


def _durations(table: Table, args: Settings, exited: np.ndarray, people: People) -> Durations:
    roles, timed = _roles(args), _timed(args)
    others = [column for column, own in roles.items() if own & DURATIONS and column != args.time]
    return Durations(
        columns={args.time: table.numbers(args.time)} | {name: table.numbers(name, never=True) for name in others},
        exited=exited,
        counts=people.count * (people.weight > 0),
        limits=[name for name in others if Role.CENSORING in roles[name]],
        keywords=set(_numbers_in(list(timed.values()))),
        widths=_numbers_in([value for name, value in timed.items() if args.declared()[name].width]),
    )


def _warn_of_labels(study: Study[Settings]) -> None:
    table, args = study.table, study.args
    for column in sorted(table.columns):
        if not (pair := lookalikes(table, column)):
            continue
        if isinstance(args, StartStop) and column == args.id:  # A result keeps its warnings, and must name nobody.
            study.warn(
                f"Column {column!r} has ids that differ only in case, spaces or zeros. If they are one, recode them."
            )
        else:
            study.warn(f"Column {column!r} has both {pair[0]!r} and {pair[1]!r}. If they are one group, recode them.")
    for column in args.by if args.where is None else ():
        if unused := unused_categories(table, column):
            study.warn(f"Column {column!r} has no rows in the categories {unused}, so they get no estimate.")


def _refuse_empty_groups(study: Study[Settings]) -> None:
    args = study.args
    for label, rows in study.table.groups(args.by):
        if not study.people.mass[rows].any():
            columns = " and ".join(repr(name) for name in (args.weights, args.counts) if name)
            raise DataError(
                f"{f'Group {describe(label)}' if label else 'The sample'} is empty: its weight in {columns} is zero in "
                f"all {plural(len(rows), 'row')}. Correct the weights, or leave the group out with where."
            )
