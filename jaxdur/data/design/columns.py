"""A design's columns with where each came from, so that a message can name a covariate and its category."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdur import limits
from jaxdur.data.design.matrix import Matrix

# The categories of each variable that has any, the base first.
Levels = Mapping[str, list[str]]
_MOST_NAMED = 5
# To follow any advice to change the formula for the sake of one group.
OTHER_GROUPS = " The formula serves all groups, so if the others need that, fit this one in a call of its own."
# A column takes part in a direction if it moves the index by this share of the most that any does.
NOTICEABLE = 1e-3


class Origin(NamedTuple):
    """A column is `generated` if a term with categories gave rise to it. It is zero outside its `cell`."""

    name: str
    term: str
    degree: int = 1
    generated: bool = False
    cell: tuple[tuple[str, int], ...] = ()  # variables, each with the number of a category
    numbers: tuple[str, ...] = ()  # its other variables

    @property
    def is_dummy(self) -> bool:
        return len(self.cell) == self.degree


class Category(NamedTuple):
    """One variable's categories, the base first. `literals` spell them for `where`, which reads `expression`.

    `codes` and `exits` are those of all the rows that the design was made from.
    """

    levels: list[str]
    codes: np.ndarray
    exits: np.ndarray
    expression: str
    literals: list[str]
    usual: list[str]  # the levels of the whole sample, of which these rows may be one group
    moving: frozenset[str] = frozenset()  # the levels that some spell of the whole sample enters or leaves


def with_moves(categories: Mapping[str, Category], spells: np.ndarray | None) -> dict[str, Category]:
    """`spells` has, for all rows of a spell, the same one of them. It is None if moves do not matter."""

    def moving(category: Category) -> frozenset[str]:
        codes, one = category.codes, category.codes[spells]
        return frozenset(category.levels[k] for k in np.union1d(codes[codes != one], one[codes != one]))

    return {label: each if spells is None else each._replace(moving=moving(each)) for label, each in categories.items()}


@dataclass(frozen=True)
class Design:
    """Columns without an intercept, the number of people in each row, and the filter that the rows have passed."""

    origins: list[Origin]
    values: Matrix
    counts: np.ndarray
    categories: Mapping[str, Category] = field(default_factory=dict)
    flags: Mapping[str, Category] = field(default_factory=dict)  # the numeric variables that are 0 or 1
    where: str | None = None
    is_group: bool = False  # of several, to all of which a filter would apply
    strata: np.ndarray | None = None  # of its first rows, if the model has a constant for each
    # Of its first rows, if only some of them are fitted, so that a filter chosen by their exits would select.
    expected_exits: np.ndarray | None = None
    keeps_histories: bool = False  # whether spells have several rows, which a filter must not part
    typos: Mapping[str, str] = field(default_factory=dict)  # as in `Covariates.typos`
    again: Callable[[], "Design"] | None = None  # makes it anew, with all its first rows and columns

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

    def apart_from(self, taken: Container[str]) -> "Design":
        """A column that is named like one of the result's own terms gets the formula's other spelling of it."""
        origins = [each._replace(name=f"I({each.name})") if each.name in taken else each for each in self.origins]
        return replace(self, origins=origins)

    def with_flags_as_categories(self) -> "Design":
        origins = [
            each._replace(cell=tuple(sorted([*each.cell, *((name, 1) for name in each.numbers if name in self.flags)])))
            for each in self.origins
        ]
        return replace(self, origins=origins, categories={**self.categories, **self.flags})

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


def listing(items: Sequence[str]) -> str:
    more = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
