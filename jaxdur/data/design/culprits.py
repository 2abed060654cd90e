"""Words for the categories and columns that move along some direction, such as one that leads to infinity."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxdur.data.design.columns import NOTICEABLE, OTHER_GROUPS, Design, Origin, listing
from jaxdur.data.design.subsets import (
    BEYOND_CHANCE,
    CUTS_SPELLS,
    Subsets,
    cell_numbers,
    crossings,
    filter_and_caution,
    numbered_cells,
)

# Spells that are far out share the blame with those that fall short of them by less than this share.
_NEARLY = 0.1
_MOST_DUMMIES = 30  # whose cells can be numbered


@dataclass(frozen=True)
class Culprits:
    """The categories at fault, the other columns that must go, and those whose `extreme` values alone are at fault.

    If leaving out the `subsets` could select on the outcome, only the `large` ones may go.
    """

    subsets: Subsets
    columns: list[Origin]
    extreme: list[Origin]
    large: Subsets | None = None

    @classmethod
    def union(cls, parts: Sequence["Culprits"]) -> "Culprits":
        """Of formulas on the same rows."""
        columns = dict.fromkeys(origin for each in parts for origin in each.columns)
        extreme = dict.fromkeys(origin for each in parts for origin in each.extreme if origin not in columns)
        return cls(Subsets.union(each.subsets for each in parts), list(columns), list(extreme))

    @property
    def named(self) -> str:
        others = listing([repr(each.name) for each in (*self.columns, *self.extreme)])
        return " and ".join(filter(None, [*self.subsets.named, others]))

    @property
    def cure(self) -> str:
        """What to write instead."""
        cures = [self._cure_of_categories] if self.subsets else []
        if self.columns:
            cures.append(
                f"Leave out {_highest(self.columns)}. If that is a confounder, also leave out just the rows that it "
                f"sets apart.{OTHER_GROUPS * self.subsets.design.is_group}"
            )
        if any(each.degree == 1 and not each.cell for each in self.columns):
            cures.append("If a column holds codes, write it in C() to have the category named.")
        if self.extreme:
            numbers = listing([repr(name) for name in dict.fromkeys(n for each in self.extreme for n in each.numbers)])
            cures.append(
                f"Leave out the extreme values of {numbers or _highest(self.extreme)} with where, or bring them in, as "
                "by taking logs."
            )
        if (self.columns or self.extreme) and self.subsets.design.keeps_histories:
            cures.append(
                "But leave out no rows or spells by a covariate that changes within spells, since that would bias the "
                "estimates."
            )
        return " ".join(cures)

    @property
    def if_spells_pause(self) -> str:
        """To end the cure where the spells at fault do not exit."""
        return " If nobody can leave in that state, take its time out of the durations." * self.subsets.cut_spells

    @property
    def _cure_of_categories(self) -> str:
        design, rows = self.subsets.design, self.subsets.rows
        terms = listing([":".join(variables) for variables in self.subsets.cells])
        if rows.all():
            return (
                f"Every spell is in one of them, so leave {terms} out of the formula. If that is a confounder, these "
                f"data cannot give the effect.{OTHER_GROUPS * design.is_group}"
            )
        censored = next(iter(design.categories.values())).exits == 0
        if np.array_equal(rows, censored) and sum(map(len, self.subsets.cells.values())) == 1:
            return (
                f"Those are just the censored spells. If {terms} describes how spells ended, leave it out of the "
                f"formula. Otherwise, {self._cure_by_rows[0].lower()}{self._cure_by_rows[1:]}"
            )
        return self._cure_by_rows

    @property
    def _cure_by_rows(self) -> str:
        if self.subsets.cut_spells:
            return f"Merge those categories with others only if they are known to have like prospects. {CUTS_SPELLS}"
        large = self.subsets if self.large is None else self.large
        return filter_and_caution(large, self.subsets.without(large))

    @property
    def sentences(self) -> str:
        """To follow the statement of a problem."""
        return f" That is due to {self.named}. {self.cure}" if self.named else ""


def _highest(columns: list[Origin]) -> str:
    """A main effect moves with its interaction if the cell at fault is in a base category."""
    terms = {each.term: set(each.term.split(":")) for each in columns}
    return listing([repr(term) for term, own in terms.items() if not any(own < each for each in terms.values())])


def culprits(
    design: Design,
    direction: np.ndarray,
    moved: np.ndarray,
    rising: np.ndarray | None = None,
    rise: float | None = None,
) -> Culprits:
    """`direction` changes the coefficients that are `moved`. Spells that move unlike most exits are named.

    If some are known to be at fault by rising, `rising` has their mean columns, and `rise` says how far those rise.
    Without a `rise` they are only far out, and their covariates need not go.
    """
    design, far = design.with_flags_as_categories(), rising is not None and rise is None
    others = [design.origins[k] for k in np.flatnonzero(moved)]
    found = Subsets(design, {})
    if any(each.is_dummy if far else each.cell for each in others):
        whole = design if design.again is None else design.again()
        direction = direction * [each.is_dummy or not far for each in design.origins]
        coefficients = dict(zip(design.names, direction, strict=True))
        move = whole.values @ np.array([coefficients.get(name, 0.0) for name in whole.names])
        harmless = _harmless(design, move, None if rising is None else rising @ direction, rise)
        moving = [each for each in design.origins if each.is_dummy] if far else others
        found, is_all = _cells_apart(design, moving, np.nan_to_num(move - harmless), rising)
        if found:
            is_all = is_all and not far
            others = [each for each in others if each.name not in whole.names or not (is_all or each.is_dummy)]
    are_extreme = far and not all(each.is_dummy for each in others)
    large = None if design.expected_exits is None else found.holding(slice(None), design.expected_exits, BEYOND_CHANCE)
    return Culprits(found, [] if are_extreme else others, others if are_extreme else [], large)


def _harmless(design: Design, move: np.ndarray, at_fault: float | None, rise: float | None) -> np.ndarray | float:
    """The move that earns no blame. `at_fault` is the mean move of the spells that are known to be at fault."""
    if at_fault is None:
        return _usual(design, move)
    if rise is None:
        return at_fault - _NEARLY * (at_fault - _usual(design, move))
    return at_fault - rise


def _usual(design: Design, move: np.ndarray) -> np.ndarray:
    """The median among the exits of each row's stratum."""
    exited = next(iter(design.categories.values())).exits > 0
    stratum = np.zeros(len(move), int) if design.strata is None else design.strata
    return pd.Series(move).where(exited | ~exited.any()).groupby(stratum).transform("quantile", 0.5, "lower").to_numpy()


def _cells_apart(
    design: Design, moving: list[Origin], move: np.ndarray, rising: np.ndarray | None
) -> tuple[Subsets, bool]:
    """Whole categories first, and then cells of interactions. Also whether that names all."""
    apart = (np.abs(move) if rising is None else move) > NOTICEABLE * np.abs(move).max()
    unnamed, found = apart.copy(), {}
    for name, present in {} if rising is None else _present(design, rising):
        unnamed &= present[design.categories[name].codes]
    # Dummies that were made by hand have a base too, in which all are zero.
    flags = tuple(sorted({name for each in moving for name, _ in each.cell}))
    by_hand = 1 < len(flags) <= _MOST_DUMMIES and all(each.is_dummy and not each.generated for each in moving)
    for variables in [*crossings(moving), *[flags] * by_hand]:
        cell = cell_numbers(design, variables)
        if len(whole := np.setdiff1d(cell[unnamed], cell[~apart])):
            unnamed &= ~np.isin(cell, whole)
            found[variables] = numbered_cells(design, variables, whole)
    return Subsets(design, found), not unnamed.any()


def _present(design: Design, means: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Which categories may occur among spells with these mean columns. Those without a column share what is left."""
    shares = defaultdict[str, dict[int, float]](dict)
    for origin, mean in zip(design.origins, means, strict=True):
        if origin.is_dummy and origin.degree == 1:
            shares[origin.cell[0][0]][origin.cell[0][1]] = mean
    for name, own in shares.items():
        everyone = np.full(len(design.categories[name].levels), 1 - sum(own.values()))
        everyone[list(own)] = list(own.values())
        yield name, everyone > 1e-8
