"""Words for the categories and columns that move along some direction, such as one that leads to infinity."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.data.design.columns import NOTICEABLE, Design, Origin, listing

_MOST_IN_A_CURE = 40
# Spells that are far out share the blame with those that fall short of them by less than this share.
_NEARLY = 0.1
# Some variables, and cells of them as [cells, variables].
_Cells = tuple[tuple[str, ...], np.ndarray]


class Culprits(NamedTuple):
    """Words for the columns and categories at fault, and a sentence that says what to write instead."""

    named: str
    cure: str

    @property
    def sentences(self) -> str:
        """To follow the statement of a problem."""
        return f" That is due to {self.named}. {self.cure}" if self.named else ""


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
    named, conditions, cures, found = list[str](), list[str](), list[str](), list[_Cells]()
    if any(each.is_dummy if far else each.cell for each in others):
        whole = design if design.again is None else design.again()
        direction = direction * [each.is_dummy or not far for each in design.origins]
        coefficients = dict(zip(design.names, direction, strict=True))
        move = whole.values @ np.array([coefficients.get(name, 0.0) for name in whole.names])
        harmless = _harmless(design, move, None if rising is None else rising @ direction, rise)
        moving = [each for each in design.origins if each.is_dummy] if far else others
        found, is_all = _cells_apart(design, moving, np.nan_to_num(move - harmless), rising)
        for variables, cells in found:
            named.append(_named(design, variables, cells))
            conditions += [_condition(design, variables, cells)] * (len(cells) <= _MOST_IN_A_CURE)
        if named:
            is_all = is_all and not far
            others = [each for each in others if each.name not in whole.names or not (is_all or each.is_dummy)]
    if conditions and len(conditions) == len(named):
        where = " and ".join([f"({design.where})"] * bool(design.where) + conditions)
        rows = "such rows out of all groups" if design.is_group else "those rows out"
        cures.append(f"Leave {rows} with where={json.dumps(where, ensure_ascii=False)}{_besides(design, found)}")
    elif named:
        cures.append("Merge the small categories, or leave their term out.")
    if others:
        named.append(listing([repr(each.name) for each in others]))
        # A main effect moves with its interaction if the cell at fault is in a base category.
        terms = {each.term: set(each.term.split(":")) for each in others}
        highest = listing([repr(term) for term, own in terms.items() if not any(own < each for each in terms.values())])
        numbers = listing([repr(name) for name in dict.fromkeys(name for each in others for name in each.numbers)])
        extreme = (
            f"Leave out the extreme values of {numbers or highest} with where, or bring them in, as by taking logs."
        )
        plain = f"Leave out {highest}. If that is a confounder, also leave out the spells that it sets apart."
        cures.append(extreme if far and not all(each.is_dummy for each in others) else plain)
    return Culprits(" and ".join(named), " ".join(cures))


def _besides(design: Design, found: list[_Cells]) -> str:
    """The end of the sentence that gives the filter. Merging the only two categories would drop a confounder."""
    whole = {variables[0]: cells for variables, cells in found if len(variables) == 1}
    if spent := [name for name, cells in whole.items() if len(cells) == len(design.categories[name].levels) - 1]:
        return f", and take {listing(spent)} out of the formula."
    if spent := [":".join(variables) for variables, _ in found if {*variables} <= design.flags.keys()]:
        return f", and take the interaction {listing(spent)} out of the formula."
    rebased = (f" Without its base, {name} needs another." for name in whole if "base=" in name and 0 in whole[name])
    return f", or merge those categories.{''.join(rebased)}"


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
) -> tuple[list[_Cells], bool]:
    """Whole categories first, and then cells of interactions. Also whether that names all."""
    crossed = dict.fromkeys(tuple(name for name, _ in each.cell) for each in moving if each.cell)
    codes = {name: design.categories[name].codes for variables in crossed for name in variables}
    apart = (np.abs(move) if rising is None else move) > NOTICEABLE * np.abs(move).max()
    unnamed, found = apart.copy(), []
    for name, present in {} if rising is None else _present(design, rising):
        unnamed &= present[design.categories[name].codes]
    for variables in sorted(dict.fromkeys([*((name,) for name in codes), *crossed]), key=len):
        shape = [len(design.categories[name].levels) for name in variables]
        cell = np.ravel_multi_index([codes[name] for name in variables], shape)
        if len(whole := np.setdiff1d(cell[unnamed], cell[~apart])):
            unnamed &= ~np.isin(cell, whole)
            found.append((variables, np.column_stack(np.unravel_index(whole, shape))))
    return found, not unnamed.any()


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


def _named(design: Design, variables: tuple[str, ...], cells: np.ndarray) -> str:
    levels = [design.categories[name].levels for name in variables]
    if len(variables) == 1:
        names = listing([repr(levels[0][k]) + " (the base)" * int(k == 0) for k in cells[:, 0]])
        return f"the {'category' if len(cells) == 1 else 'categories'} {names} of {variables[0]}"
    names = listing([" × ".join(repr(own[k]) for own, k in zip(levels, cell, strict=True)) for cell in cells])
    return f"the {'cell' if len(cells) == 1 else 'cells'} {names} of {':'.join(variables)}"


def _condition(design: Design, variables: tuple[str, ...], cells: np.ndarray) -> str:
    categories = [design.categories[name] for name in variables]
    if len(variables) == 1:
        return f"{categories[0].expression} not in [{', '.join(categories[0].literals[k] for k in cells[:, 0])}]"
    each = (
        " and ".join(f"{own.expression} == {own.literals[k]}" for own, k in zip(categories, cell, strict=True))
        for cell in cells
    )
    return " and ".join(f"not ({one})" for one in each)
