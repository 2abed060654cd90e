"""Durations, exits and weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxdur.data.elapsed import ENDED
from jaxdur.data.table import Table, matching_labels
from jaxdur.errors import DataError

_MOST_PEOPLE = 10**11


@dataclass(frozen=True)
class Spells:
    """A spell is at risk on (entry, time]. One that enters at zero, as all do if `entry` is None, is at risk there too.

    With competing exits, `exited` marks exits of any kind and `wanted` those under study. Where some people have
    several rows, `person` numbers them, and `continued` marks the rows that are not a person's last.
    """

    time: np.ndarray
    exited: np.ndarray
    entry: np.ndarray | None = None
    wanted: np.ndarray | None = None
    person: np.ndarray | None = None
    continued: np.ndarray | None = None

    @property
    def censored(self) -> np.ndarray:
        """The rows with which a person's observation ends without an exit."""
        return ~self.exited if self.continued is None else ~(self.exited | self.continued)

    @property
    def at_risk_after(self) -> np.ndarray:
        """The entry, or −1 for a spell that is seen from its start and so is at risk at zero."""
        return np.full(len(self.time), -1.0) if self.entry is None else np.where(self.entry > 0, self.entry, -1.0)

    def at_risk_at(self, time: float) -> np.ndarray:
        return (self.time >= time) & (self.at_risk_after < time)

    def gaps(self) -> np.ndarray:
        """[gaps, 2]: the stretches (low, high] with nobody at risk that an entry ends. The first may begin at 0."""
        if self.entry is None:
            return np.empty((0, 2))
        # Nobody is at risk from the k-th end to the entry after the k-th.
        low, high = np.append(0, np.sort(self.time))[:-1], np.sort(self.entry)
        return np.column_stack([low, high])[high > low * (1 + 1e-12)]


def read_exits(table: Table, event: str | None, event_value: Sequence[str | float] | None) -> np.ndarray:
    """Without an `event` column, every spell that ended while it was observed is an exit."""
    ended = table.flags(ENDED) if ENDED in table.columns else np.ones(len(table), bool)
    if event is None:
        return ended
    if event_value is not None:
        return ended & table.equals_any(event, event_value)
    cure = "Code an exit as 1 and censoring as 0, or name the values that are exits with event_value."
    return ended & table.flags(event, cure)


def read_spells(table: Table, time: str, exited: np.ndarray, entry: str | None = None) -> Spells:
    durations = table.durations(time)
    if entry is None:
        return Spells(durations, exited)
    entries = table.durations(entry)
    unseen = (entries >= durations) & (entries > 0)
    if ENDED in table.columns:
        cure = "Such rows were never seen at risk: leave them out with where, or choose a later observed_until."
        table.reject(entry, unseen & ~table.flags(ENDED), "is not before observed_until", cure)
    cure = "A spell is at risk after its entry and up to its end: correct these, or leave them out with where."
    table.reject(entry, unseen, f"is not before {time!r}", cure)
    return Spells(durations, exited, entries)


def check_event_values(table: Table, event: str, values: Sequence[str | float], keyword: str) -> None:
    """On all the rows that were read: a subgroup may well have no exits. A declared kind of exit may have none."""
    table = table.readable_rows(event)
    declared = table.columns[event].declared if keyword == "competing" else []
    for value in values:
        if not table.equals_any(event, [value]).any() and not matching_labels(declared, value):
            found = table.values_found(event)
            raise DataError(f"{keyword} {value!r} never occurs in column {event!r}. Choose from {found}.")


def read_weights(table: Table, column: str | None) -> np.ndarray:
    if column is None:
        return np.ones(len(table))
    weights = table.numbers(column)
    table.reject(column, weights < 0, "is negative", "A weight is zero or more: correct it.")
    return weights


def read_counts(table: Table, column: str | None) -> np.ndarray:
    counts = read_weights(table, column)
    if column is not None:
        cure = "counts are numbers of people; pass sampling weights as weights."
        table.reject(column, counts != np.round(counts), "is not a whole number", cure)
        table.reject(column, counts > _MOST_PEOPLE, f"is above {_MOST_PEOPLE:,}", cure)
    return counts
