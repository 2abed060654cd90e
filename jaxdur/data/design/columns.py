"""A design's columns with where each came from, so that a message can name a covariate and its category."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdur import limits
from jaxdur.data.design.matrix import Matrix

# The categories of each variable that has any, the base first.
Levels = Mapping[str, list[str]]
_MOST_NAMED = 5
_MOST_IN_A_CURE = 40
# A column takes part in a direction if it moves the index by this share of the most that any does.
NOTICEABLE = 1e-3


class Origin(NamedTuple):
    """A column is `generated` if a term with categories gave rise to it. `level` is its category in a main effect."""

    name: str
    term: str
    degree: int = 1
    generated: bool = False
    level: int | None = None


class Category(NamedTuple):
    """One variable's categories, the base first. `literals` spell them for `where`, which reads `expression`."""

    levels: list[str]
    exits: np.ndarray
    expression: str
    literals: list[str]
    usual_base: str  # that of the whole sample, of which these rows may be one group


class Culprits(NamedTuple):
    """Words for the columns and categories at fault, and a sentence that says what to write instead."""

    named: str
    cure: str

    @property
    def sentences(self) -> str:
        """To follow the statement of a problem."""
        return f" That is due to {self.named}. {self.cure}" if self.named else ""


@dataclass(frozen=True)
class Design:
    """Columns without an intercept, the number of people in each row, and the filter that the rows have passed."""

    origins: list[Origin]
    values: Matrix
    counts: np.ndarray
    categories: Mapping[str, Category] = field(default_factory=dict)
    where: str | None = None

    @cached_property
    def names(self) -> list[str]:
        return [each.name for each in self.origins]

    @property
    def levels(self) -> dict[str, list[str]]:
        return {label: each.levels for label, each in self.categories.items()}

    def take(self, rows: np.ndarray | slice) -> "Design":
        return replace(self, values=self.values[rows], counts=self.counts[rows])

    def select(self, columns: np.ndarray) -> "Design":
        return replace(self, origins=[self.origins[k] for k in columns], values=self.values.select(columns))

    def after(self, origins: list[Origin], values: np.ndarray) -> "Design":
        """With these columns [rows, origins] put first."""
        return replace(self, origins=origins + self.origins, values=Matrix.beside(values, self.values))

    def followed_by(self, name: str, values: np.ndarray) -> "Design":
        """With a last column, which is the aliased one if the others explain it."""
        origin = Origin(name, name, degree=1 + max((each.degree for each in self.origins), default=0))
        return replace(self, origins=[*self.origins, origin], values=Matrix.beside(self.values, values))

    def expanded(self, argument: str, cure: str) -> "Design":
        """With a dense column for each category, for a method that needs every column by itself."""
        width = len(self.origins)
        limits.require(width, limits.EXPANDED_COLUMNS, f"The number of columns in {argument}", cure)
        limits.require(width * len(self.values), limits.WORKING_VALUES, f"Rows × columns in {argument}", cure)
        return replace(self, values=Matrix.of(self.values.expanded()))

    def culprits(self, moves: np.ndarray, side: int = 0) -> Culprits:
        """`moves` says how far each column moves the index along some direction, as one that leads to infinity.

        Of a term's categories, those are at fault that move apart from most exits, and the base may be one of them.
        With a `side` of 1 or −1, only those count that move up or down.
        """
        least, named, conditions = NOTICEABLE * np.abs(moves).max(initial=0), list[str](), list[str]()
        main = [k for k, each in enumerate(self.origins) if each.level is not None]
        for term in dict.fromkeys(self.origins[k].term for k in main):
            category, own = self.categories[term], [k for k in main if self.origins[k].term == term]
            by_level = np.zeros(len(category.levels))
            by_level[np.array([self.origins[k].level for k in own])] = moves[own]
            by_level -= np.quantile(by_level, 0.5, weights=category.exits + 1e-9, method="inverted_cdf")
            if len(apart := np.flatnonzero((side * by_level if side else np.abs(by_level)) > least)):
                levels = listing([repr(category.levels[k]) + " (the base)" * int(k == 0) for k in apart])
                named.append(f"the {'category' if len(apart) == 1 else 'categories'} {levels} of {term}")
                literals = ", ".join(category.literals[k] for k in apart)
                conditions += [f"{category.expression} not in [{literals}]"] * (len(apart) <= _MOST_IN_A_CURE)
        others = [each for each, move in zip(self.origins, moves, strict=True) if abs(move) > least]
        others = [each for each in others if each.level is None]
        cures = []
        if conditions and len(conditions) == len(named):
            conditions = [f"({self.where})"] * bool(self.where) + conditions
            cures.append(f'Leave those rows out with where="{" and ".join(conditions)}", or merge those categories.')
        elif named:
            cures.append("Merge the small categories, or leave their term out.")
        if others:
            named.append(listing([repr(each.name) for each in others]))
            # A main effect moves with its interaction if the cell at fault is in a base category.
            terms = {each.term: set(each.term.split(":")) for each in others}
            highest = [repr(term) for term, own in terms.items() if not any(own < each for each in terms.values())]
            cures.append(f"Leave out {listing(highest)}.")
        return Culprits(" and ".join(named), " ".join(cures))


def listing(items: Sequence[str]) -> str:
    more = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
