"""The checked data and arguments that every estimator starts from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np

from jaxdur.data.elapsed import ENDED
from jaxdur.data.formulas import Covariates, Design
from jaxdur.data.spells import Spells
from jaxdur.data.table import Table
from jaxdur.data.time.clock import Clock
from jaxdur.engine.design import few_clusters
from jaxdur.engine.problem import People
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Fit
from jaxdur.estimators.common.settings import Settings

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

S = TypeVar("S", bound=Settings)
S_co = TypeVar("S_co", bound=Settings, covariant=True)
Holder = TypeVar("Holder", bound="DataclassInstance")


@dataclass(frozen=True)
class Study(Generic[S_co]):
    """All the rows, or one group's. Rows of zero weight are already gone."""

    table: Table
    spells: Spells
    people: People
    args: S_co
    warnings: list[str]
    clock: Clock = field(default_factory=Clock)
    label: dict[str, object] = field(default_factory=dict)

    @property
    def analytic(self) -> bool:
        """Whether analytic standard errors will be reported."""
        return self.args.bootstrap is None

    @property
    def clustered(self) -> bool:
        return self.people.cluster is not None

    @property
    def weighted(self) -> bool:
        return self.args.weighted

    def take(self, rows: np.ndarray) -> Self:
        return replace(select_rows(self, rows), table=self.table.take(rows))

    def groups(self, without: str | None = None) -> list[Self]:
        if not (by := [column for column in self.args.by if column != without]):
            return [self]
        return [replace(self.take(rows), label=label) for label, rows in self.table.groups(by)]

    def design(self, formula: str | None, argument: str) -> Design:
        return Covariates(formula or "1", argument).design(self.table, self.people.count)

    def starts_of(self, column: str) -> np.ndarray:
        """Durations at which something begins: infinite if it is never seen to, also after observed_until."""
        values = self.table.durations(column, never=True)
        if self.args.origin is None:
            return values
        return np.where(~self.table.flags(ENDED) & (values > self.spells.time), np.inf, values)

    def warn(self, message: str) -> None:
        if (text := self.about(message)) not in self.warnings:
            self.warnings.append(text)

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
    fits = []
    for group in groups:
        try:
            _check_clusters(group)
            fitted = fit(group)
        except DataError as error:
            raise DataError(group.about(str(error))) from None
        count = group.people.count
        sizes = {"spells": int(count.sum()), "exits": int(count[group.spells.exited].sum())}
        fits.append(replace(fitted, label=group.label, facts=sizes | fitted.facts))
    return fits


def _check_clusters(group: Study[Settings]) -> None:
    if not group.label or (cluster := group.people.cluster) is None:
        return
    if group.analytic and np.ptp(cluster) == 0:
        raise DataError("All its rows are in one cluster, so there is no variance to measure. Use finer clusters.")
    for warning in set(few_clusters(group.people)) - set(group.warnings):
        group.warn(warning)
