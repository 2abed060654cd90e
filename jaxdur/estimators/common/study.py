"""The checked data and arguments that every estimator starts from."""

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np

from jaxdur import limits
from jaxdur.data.design.columns import Category, Design, with_moves
from jaxdur.data.design.formulas import Covariates
from jaxdur.data.elapsed import ENDED
from jaxdur.data.spells import Spells
from jaxdur.data.start_stop import Earlier
from jaxdur.data.table import Table
from jaxdur.data.time.clock import Clock
from jaxdur.data.time.lattice import Lattice
from jaxdur.engine.design import clusters_holding, few_clusters
from jaxdur.engine.problem import People, distinct_rows
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Fit
from jaxdur.estimators.common.settings import Settings

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

S = TypeVar("S", bound=Settings)
_GROUPS_TO_JUDGE_BY = 4
S_co = TypeVar("S_co", bound=Settings, covariant=True)
Holder = TypeVar("Holder", bound="DataclassInstance")


@dataclass(frozen=True)
class Episodes:
    """`table` has each spell's last row and then the earlier ones, in order. Those end at `until`."""

    table: Table
    spell: np.ndarray  # of every row
    until: np.ndarray

    @property
    def spells(self) -> int:
        return len(self.spell) - len(self.until)

    @cached_property
    def number(self) -> np.ndarray:
        """Of each row within its spell, from zero."""
        earlier, places = self.spell[self.spells :], np.arange(len(self.until))
        first = np.maximum.accumulate(np.where(np.diff(earlier, prepend=-1) != 0, places, 0))
        return np.append(np.bincount(earlier, minlength=self.spells), places - first)

    @cached_property
    def entry(self) -> np.ndarray:
        """Where each row follows another, and zero for a first one."""
        ends = self.by_number(np.append(np.zeros(self.spells), self.until), 0)
        return np.where(self.number > 0, ends[self.number - 1, self.spell], 0)

    def rows_at(self, times: np.ndarray) -> list[np.ndarray]:
        """Each spell's row just after each of the times."""
        ends = self.by_number(np.append(np.full(self.spells, np.inf), self.until), np.inf)
        rows, spells = self.by_number(np.arange(len(self.spell)), 0), np.arange(self.spells)
        return [rows[(ends <= time).sum(axis=0), spells] for time in times]

    def by_number(self, values: np.ndarray, fill: np.ndarray | float) -> np.ndarray:
        """From [rows, ...] to [rows of a spell, spells, ...]."""
        size = (self.number.max() + 1, self.spells, *values.shape[1:])
        cure = "Let the covariates change less often, as once a month."
        limits.require(prod(size), limits.WORKING_VALUES // 4, "Spells × the most rows of a spell × columns", cure)
        spread = np.full(size, fill, values.dtype)
        spread[self.number, self.spell] = values
        return spread


@dataclass(frozen=True)
class Whole:
    """All the rows of a study that is fitted in groups. They decide what is a category, and which one is the base."""

    table: Table
    by: list[str]
    spells: np.ndarray | None  # as in `with_moves`
    found: dict[str, dict[str, Category]] = field(default_factory=dict)
    found_flags: dict[str, dict[str, Category]] = field(default_factory=dict)

    def categories(self, covariates: Covariates, formula: str) -> dict[str, Category]:
        if formula not in self.found:
            self.found[formula] = with_moves(covariates.categories(self.table), self.spells)
        return self.found[formula]

    def flags(self, covariates: Covariates, formula: str) -> dict[str, Category]:
        if formula not in self.found_flags:
            flags = covariates.flags(self.table, self.categories(covariates, formula))
            self.found_flags[formula] = with_moves(flags, self.spells)
        return self.found_flags[formula]

    def in_all_groups(self, label: str) -> list[str]:
        """The literals of those categories of a variable that every group has."""
        category = next(each[label] for each in self.found.values() if label in each)
        pairs = distinct_rows([self._group, category.codes], len(self._group))[1]
        return [category.literals[k] for k in np.flatnonzero(np.bincount(category.codes[pairs]) > self._group.max())]

    @cached_property
    def _group(self) -> np.ndarray:
        return distinct_rows(map(self.table.codes, self.by), len(self.table))[0]


@dataclass(frozen=True)
class Study(Generic[S_co]):
    """All the rows, or one group's. Rows of zero weight are already gone.

    For an estimator that takes whole spells, a spell's row is its last, and any others are in `earlier`.
    """

    table: Table
    spells: Spells
    people: People
    args: S_co
    warnings: list[str]
    clock: Clock = field(default_factory=Clock)
    label: dict[str, object] = field(default_factory=dict)
    earlier: Earlier | None = None
    notes: list[str] = field(default_factory=list)
    whole: Whole | None = None
    bases: dict[tuple[str, str], str] = field(default_factory=dict)  # by group and variable, as designs find them

    @property
    def analytic(self) -> bool:
        """Whether analytic standard errors will be reported."""
        return self.args.bootstrap is None

    @property
    def clustered(self) -> bool:
        return self.people.cluster is not None

    @property
    def robust(self) -> bool:
        """Whether a likelihood's information would misstate the errors. One exit a person leaves it right."""
        return self.weighted or self.people.shared_cluster is not None or self.recurrent

    @property
    def recurrent(self) -> bool:
        return self.spells.continued is not None and bool((self.spells.continued & self.spells.exited).any())

    @property
    def weighted(self) -> bool:
        return self.args.weighted

    @cached_property
    def exit_lattice(self) -> Lattice | None:
        """The equal steps that the exits lie on, if any."""
        exited = self.spells.exited
        return self.clock.exit_lattice(self.spells.time[exited], self.people.count[exited])

    def take(self, rows: np.ndarray) -> Self:
        return replace(select_rows(self, rows), table=self.table.take(rows))

    def groups(self, without: str | None = None) -> list[Self]:
        if not (by := [column for column in self.args.by if column != without]):
            return [self]
        episodes = self.episodes()
        whole = self.whole or Whole(self.table if episodes is None else episodes.table, by, self._histories(episodes))
        return [replace(self.take(rows), label=label, whole=whole) for label, rows in self.table.groups(by)]

    def _histories(self, episodes: Episodes | None) -> np.ndarray | None:
        """For each row of a design, one row of the same history. None if a filter may take rows out one by one."""
        if episodes is not None:
            return episodes.spell
        if (person := self.spells.person) is None or not self.args.has_frailty:
            return None
        _, first, which = np.unique(person, return_index=True, return_inverse=True)
        return first[which]

    def design(
        self, formula: str | None, argument: str, episodes: Episodes | None = None, taken: Container[str] = ()
    ) -> Design:
        """Of the study's rows, or of all those in `episodes`. No column gets a name that is `taken`."""
        formula = formula or "1"
        covariates, table, counts = Covariates(formula, argument), self.table, self.people.count
        exited = self.spells.exited
        if episodes is not None:
            table, counts, exited = episodes.table, counts[episodes.spell], exited[episodes.spell]
        typos = covariates.typos(table)
        messages = [*typos.values(), *covariates.doubts(table)]
        if any(column == self.args.time for column, _ in covariates.uses) and self._looks_ahead:
            messages.append(
                f"Column {self.args.time!r} is the duration itself, but {argument} uses it. The outcome then explains "
                "itself, which biases all estimates. Leave it out. For an effect that changes over time, split the "
                "spells into start–stop rows at fixed durations, and use the period of each row."
            )
        self.warnings.extend([each for each in messages if each not in self.warnings])
        of_all = None if self.whole is None else self.whole.categories(covariates, formula)
        usual = None if of_all is None else {label: each.levels for label, each in of_all.items()}

        def again() -> Design:
            return covariates.design(table, counts, usual, exited).apart_from(taken)

        design, spells = again(), self._histories(episodes) if self.whole is None else self.whole.spells
        self.bases.update({(describe(self.label), label): each.levels[0] for label, each in design.categories.items()})
        if self.whole is None:
            categories, flags = with_moves(design.categories, spells), with_moves(design.flags, spells)
        else:  # A filter serves all groups, so the whole sample says what is a flag and where spells move.
            whole = self.whole.categories(covariates, formula) | self.whole.flags(covariates, formula)
            categories, flags = (
                {label: each._replace(moving=whole[label].moving) for label, each in own.items() if label in whole}
                for own in (design.categories, design.flags)
            )
        return replace(
            design,
            categories=categories,
            flags=flags,
            where=self.args.where,
            is_group=bool(self.label),
            keeps_histories=spells is not None,
            typos=typos,
            again=again,
        )

    @property
    def _looks_ahead(self) -> bool:
        """Whether any row is at risk at an exit before its own end. Rows that are split at every exit are not."""
        spells, exits = self.spells, np.unique(self.spells.time[self.spells.exited])
        return bool((np.searchsorted(exits, spells.at_risk_after, "right") < np.searchsorted(exits, spells.time)).any())

    def episodes(self) -> Episodes | None:
        """None if every spell has one row."""
        if self.earlier is None or not (own := np.isin(self.earlier.last, self.table.positions)).any():
            return None
        order = np.argsort(positions := self.table.positions)
        spell = order[np.searchsorted(positions, self.earlier.last[own], sorter=order)]
        table = replace(self.table, rows=np.concatenate([positions, self.earlier.position[own]]))
        return Episodes(table, np.append(np.arange(len(order)), spell), self.earlier.until[own])

    def strata(self, columns: list[str] | None) -> np.ndarray | None:
        """A number for each combination of the columns' values."""
        return distinct_rows(map(self.table.codes, columns), len(self.table))[0] if columns else None

    def starts_of(self, column: str) -> np.ndarray:
        """Durations at which something begins: infinite if it does not by observed_until, or only in a later row."""
        values, goes_on = self.table.durations(column, never=True), self.spells.continued
        if self.args.origin is not None:
            goes_on = ~self.table.flags(ENDED) | (False if goes_on is None else goes_on)
        return values if goes_on is None else np.where(goes_on & (values > self.spells.time), np.inf, values)

    def warn(self, message: str) -> None:
        if (text := self.about(message)) not in self.warnings:
            self.warnings.append(text)

    def warn_of_few_clusters(self, sides: Iterable[tuple[str, np.ndarray]]) -> bool:
        """Whether a side of a comparison has few, however many there are in all. `sides` names and marks their rows."""
        if self.people.shared_cluster is None or few_clusters(self.people):
            return False
        few = [(name, count) for name, rows in sides if (count := clusters_holding(self.people, rows))]
        if few:
            listed = ", ".join(f"{name} in {count}" for name, count in few[:3]) + " and others" * (len(few) > 3)
            self.warn(
                f"Some of those compared lie in few clusters, in effect: {listed}. Clustered errors and tests of such "
                "comparisons are too small, and with one cluster they mean nothing."
            )
        return bool(few)

    def note(self, *messages: str) -> None:
        """Cautions that follow from the method or hold for most such data, and so are printed but are no warnings."""
        self.notes.extend(each for each in messages if each not in self.notes)

    def about(self, message: str) -> str:
        return f"In group {describe(self.label)}: {message}" if self.label else message


def select_rows(holder: Holder, rows: np.ndarray) -> Holder:
    """A copy of a dataclass with its arrays, and those of its spells and people, cut to `rows`."""
    changes: dict[str, object] = {}
    for name, value in vars(holder).items():
        if isinstance(value, np.ndarray):
            changes[name] = value[rows]
        elif isinstance(value, Spells | People):
            changes[name] = select_rows(value, rows)
    return replace(holder, **changes)


def describe(label: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in label.items())


def fit_groups(groups: list[Study[S]], fit: Callable[[Study[S]], Fit]) -> list[Fit]:
    fits, rows = list[Fit](), 0
    for group in groups:
        try:
            _check_clusters(group)
            fitted = fit(group)
        except DataError as error:
            raise DataError(group.about(str(error))) from None
        count, person = group.people.count, group.spells.person
        spells = count if person is None else count[np.unique(person, return_index=True)[1]]
        sizes = {"spells": int(spells.sum()), "exits": int(count[group.spells.exited].sum())}
        # Groups mostly have as many rows as each other, so the first few show where it would end.
        rows += fitted.rows
        expected = rows if len(fits) < _GROUPS_TO_JUDGE_BY else rows * len(groups) / (len(fits) + 1)
        cure = "Use fewer groups in by, or report fewer times."
        limits.require(expected, limits.ESTIMATES, "The number of estimates, over all groups,", cure)
        fits.append(replace(fitted, label=group.label, facts=sizes | fitted.facts))
    return fits


def _check_clusters(group: Study[Settings]) -> None:
    if not group.label or (cluster := group.people.cluster) is None:
        return
    if group.analytic and np.ptp(cluster) == 0:
        raise DataError("All its rows are in one cluster, so there is no variance to measure. Use finer clusters.")
    for warning in set(few_clusters(group.people)) - set(group.warnings):
        group.warn(warning)
