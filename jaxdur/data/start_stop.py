"""Start–stop rows: the rows (entry, time] that a column of identifiers ties to each person."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.data.table import Table


class Earlier(NamedTuple):
    """The rows that precede the last one of a spell, in order. Rows are given by their positions in the source."""

    position: np.ndarray
    last: np.ndarray
    until: np.ndarray


@dataclass(frozen=True)
class Sequences:
    """Each person's rows in order of time. Pairs are those of a row and the same person's next."""

    table: Table
    id: str
    person: np.ndarray
    entry: np.ndarray
    time: np.ndarray

    @cached_property
    def order(self) -> np.ndarray:
        return np.lexsort([self.entry, self.person])

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        same = np.diff(self.person[self.order]) == 0
        return self.order[:-1][same], self.order[1:][same]

    @cached_property
    def adjacent(self) -> np.ndarray:
        (before, after), lasts = self.pairs, self.entry < self.time
        return (self.time[before] == self.entry[after]) & lasts[before] & lasts[after]

    def marked(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(rows, minlength=len(self.person)) > 0

    def alike(self, columns: Iterable[str], among: np.ndarray) -> np.ndarray:
        """For each pair, whether it is `among` those chosen and agrees in all the columns."""
        chosen = np.flatnonzero(among)
        for column in columns:
            if len(chosen):
                before, after = (self.table.labelled(column).array[rows[chosen]] for rows in self.pairs)
                equal = pd.array(before == after, dtype="boolean").to_numpy(bool, na_value=False)
                chosen = chosen[equal | (pd.isna(before) & pd.isna(after))]
        return np.bincount(chosen, minlength=len(among)) > 0

    def reject(self, pairs: np.ndarray, problem: str, cure: str) -> None:
        """Names the person and the later row of each pair."""
        self.table.reject(self.id, self.marked(self.pairs[1][pairs]), f"has a person whose {problem},", cure)

    def require_constant(self, column: str, cure: str, among: np.ndarray | None = None) -> None:
        among = np.ones(len(self.adjacent), bool) if among is None else among
        self.reject(among & ~self.alike([column], among), f"{column!r} changes", cure)

    def refuse_overlaps(self, has_entry: bool) -> None:
        cure = "Each row must begin where the one before it ends, or later: correct the times, or remove duplicates."
        if not has_entry:
            cure = "Name the column of the rows' starts in entry. For separate spells, pass cluster and not id."
        self.reject(self.time[self.pairs[0]] > self.entry[self.pairs[1]], "rows overlap", cure)

    def filled_in(self, column: str) -> np.ndarray:
        """A duration such as a treatment's start, which any of a person's rows may give, in all of them."""
        values, first = self.table.numbers(column, never=True), np.full(self.person.max() + 1, np.inf)
        np.minimum.at(first, self.person, values)
        cure = "Give one value for each person. For a treatment that comes and goes, use a 0/1 column in treated."
        differs = (values < np.inf) & (values != first[self.person])
        self.table.reject(self.id, differs, f"has a person with several values of {column!r},", cure)
        return first[self.person]

    def cut_off_at(self) -> np.ndarray:
        """The end of each person's last row, if other rows of theirs were left out, and otherwise infinity."""
        source, ends = self.table.readable_rows(self.id), np.zeros(self.person.max() + 1)
        if len(source) == len(self.table):
            return np.full(len(self.person), np.inf)
        left_out = source.labelled(self.id)[~np.isin(source.positions, self.table.positions)]
        np.maximum.at(ends, self.person, self.time)
        return np.where(self.table.labelled(self.id).isin(left_out), ends[self.person], np.inf)

    def ends(self, joined: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the first and the last row of its run, where `joined` pairs are in one run."""
        opens = ~self.marked(self.pairs[1][joined])[self.order]
        run = np.empty(len(opens), int)
        run[self.order] = np.cumsum(opens) - 1
        return self.order[opens][run], self.order[np.append(opens[1:], True)][run]

    def earlier(self, last: np.ndarray) -> Earlier:
        rows, positions = self.order[last[self.order] != self.order], self.table.positions
        return Earlier(positions[rows], positions[last[rows]], self.time[rows])
