"""Some categories and cells of interactions, in words and as a filter that leaves them out."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxdur.data.design.columns import Design, Origin, listing

_LONGEST_FILTER = 3000  # characters, which hold about 500 codes of towns
Variables = tuple[str, ...]
CUTS_SPELLS = "Do not use where: spells move in and out of those rows, so it would cut them short."
# It is no chance if so many spells of a category all do the same, or if none of so many that were to be expected does.
BEYOND_CHANCE = 10
BY_SIZE = "Leave out all categories below some size, or merge those that are known to have like prospects."


@dataclass(frozen=True)
class Subsets:
    """`cells` has the numbers of the categories as [cells, variables]. The `design` counts its flags as categories."""

    design: Design
    cells: Mapping[Variables, np.ndarray]

    @classmethod
    def union(cls, parts: Iterable["Subsets"]) -> "Subsets":
        """Of formulas on the same rows. A cell is not listed if one of its categories is."""
        first, *others = parts
        categories, flags, cells = dict(first.design.categories), dict(first.design.flags), dict(first.cells)
        for each in others:
            categories |= each.design.categories
            flags |= each.design.flags
            for variables, own in each.cells.items():
                cells[variables] = np.unique(np.vstack([cells.get(variables, own), own]), axis=0)
        for variables in [each for each in cells if len(each) > 1]:
            listed = [np.isin(cells[variables][:, k], cells.get((name,), [])) for k, name in enumerate(variables)]
            cells[variables] = cells[variables][~np.any(listed, axis=0)]
        origins = list(dict.fromkeys(origin for each in (first, *others) for origin in each.design.origins))
        ordered = {variables: cells[variables] for variables in sorted(cells, key=len) if len(cells[variables])}
        return cls(replace(first.design, origins=origins, categories=categories, flags=flags), ordered)

    def holding(self, rows: np.ndarray | slice, people: np.ndarray, least: float) -> "Subsets":
        """Those in which these rows, with so many people in each, add up to at least `least`."""

        def are_large(variables: Variables) -> np.ndarray:
            totals = pd.Series(people).groupby(cell_numbers(self.design, variables)[rows]).sum()
            return totals.reindex(self._numbers(variables), fill_value=0).to_numpy() >= least

        return self._only(are_large)

    def without(self, other: "Subsets") -> "Subsets":
        def are_absent(variables: Variables) -> np.ndarray:
            return ~np.isin(self._numbers(variables), other._numbers(variables) if variables in other.cells else [])

        return self._only(are_absent)

    def _only(self, chosen: Callable[[Variables], np.ndarray]) -> "Subsets":
        kept = {variables: cells[chosen(variables)] for variables, cells in self.cells.items()}
        return Subsets(self.design, {variables: cells for variables, cells in kept.items() if len(cells)})

    def _numbers(self, variables: Variables) -> np.ndarray:
        return np.ravel_multi_index(tuple(self.cells[variables].T), _shape(self.design, variables))

    def __bool__(self) -> bool:
        return bool(self.cells)

    @property
    def named(self) -> list[str]:
        return [self._named(variables, cells) for variables, cells in self.cells.items()]

    @cached_property
    def rows(self) -> np.ndarray:
        """Whether each row that the design was made from is in one of them."""
        return np.any([np.isin(cell_numbers(self.design, each), self._numbers(each)) for each in self.cells], axis=0)

    @property
    def cut_spells(self) -> bool:
        """Whether spells move in or out of them. A filter would then censor those spells by their covariates."""
        categories = self.design.categories
        return any(
            categories[name].levels[k] in categories[name].moving
            for variables, cells in self.cells.items()
            for name, own in zip(variables, cells.T, strict=True)
            for k in own
        )

    def leave_out(self, called: str = "those rows") -> str | None:
        """A sentence with the filter, unless that is too long to read, leaves no rows or cuts spells short."""
        conditions = [self._condition(variables, cells) for variables, cells in self.cells.items()]
        if sum(map(len, conditions)) > _LONGEST_FILTER or self.rows.all() or self.cut_spells:
            return None
        where = " and ".join([f"({self.design.where})"] * bool(self.design.where) + conditions)
        of_groups = " of all groups" * self.design.is_group
        return f"Leave {called} out{of_groups} with where={json.dumps(where, ensure_ascii=False)}{self._besides()}"

    def _besides(self) -> str:
        """The end of the sentence that gives the filter."""
        design, whole = self.design, {each[0]: cells for each, cells in self.cells.items() if len(each) == 1}
        if spent := [name for name, cells in whole.items() if len(cells) == len(design.categories[name].usual) - 1]:
            are_crossed = any(each.degree > 1 and {*spent} & dict(each.cell).keys() for each in design.origins)
            return f", and take {listing(spent)} out of the formula{', with all interactions of it' * are_crossed}."
        if of_flags := [variables for variables in self.cells if {*variables} <= design.flags.keys()]:
            if of_flags[0] not in crossings(design.origins):
                return f", and take one of {listing(of_flags[0])} out of the formula."
            return f", and take the interaction {listing([':'.join(each) for each in of_flags])} out of the formula."
        rebased = (
            f" Without its base, {name} needs another." for name in whole if "base=" in name and 0 in whole[name]
        )
        return "." + "".join(rebased)

    def _named(self, variables: Variables, cells: np.ndarray) -> str:
        levels = [self.design.categories[name].levels for name in variables]
        if len(variables) == 1:
            names = listing([repr(levels[0][k]) + " (the base)" * int(k == 0) for k in cells[:, 0]])
            return f"the {'category' if len(cells) == 1 else 'categories'} {names} of {variables[0]}"
        names = listing([" × ".join(repr(own[k]) for own, k in zip(levels, cell, strict=True)) for cell in cells])
        return f"the {'cell' if len(cells) == 1 else 'cells'} {names} of {':'.join(variables)}"

    def _condition(self, variables: Variables, cells: np.ndarray) -> str:
        categories = [self.design.categories[name] for name in variables]
        if len(variables) == 1:
            return f"{categories[0].expression} not in [{', '.join(categories[0].literals[k] for k in cells[:, 0])}]"
        each = (
            " and ".join(f"{own.expression} == {own.literals[k]}" for own, k in zip(categories, cell, strict=True))
            for cell in cells
        )
        return " and ".join(f"not ({one})" for one in each)


def filter_and_caution(large: Subsets, small: Subsets) -> str:
    """The cure, where the `small` ones may have been singled out by their outcomes."""
    sentences = []
    if large:
        sentences.append((large.leave_out(" and ".join(large.named)) if small else large.leave_out()) or BY_SIZE)
    if small:
        sentences.append(
            f"Do not leave just {'the others' if large else 'those'} out with where: with so few spells, they stand "
            "out by how those happened to go, and that choice would bias the effect."
        )
    return " ".join(dict.fromkeys(sentences + [BY_SIZE] * bool(small)))


def crossings(origins: Iterable[Origin]) -> list[Variables]:
    """The variables whose categories these columns tell apart: each alone, and then as they are crossed."""
    crossed = dict.fromkeys(tuple(name for name, _ in each.cell) for each in origins if each.cell)
    return sorted(dict.fromkeys([*((name,) for variables in crossed for name in variables), *crossed]), key=len)


def cell_numbers(design: Design, variables: Variables) -> np.ndarray:
    """One for each row that the design was made from."""
    return np.ravel_multi_index([design.categories[name].codes for name in variables], _shape(design, variables))


def numbered_cells(design: Design, variables: Variables, numbers: np.ndarray) -> np.ndarray:
    """From `cell_numbers` to [cells, variables]."""
    return np.column_stack(np.unravel_index(numbers, _shape(design, variables)))


def _shape(design: Design, variables: Variables) -> list[int]:
    return [len(design.categories[name].levels) for name in variables]
