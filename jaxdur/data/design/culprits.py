"""Words for the categories and columns that move along some direction, such as one that leads to infinity."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdur.data.design.columns import NOTICEABLE, Design, Origin, listing

_MOST_IN_A_CURE = 40
# For each set of variables, how far the index moves in each of their cells.
_Tables = dict[tuple[str, ...], np.ndarray]


class Culprits(NamedTuple):
    """Words for the columns and categories at fault, and a sentence that says what to write instead."""

    named: str
    cure: str

    @property
    def sentences(self) -> str:
        """To follow the statement of a problem."""
        return f" That is due to {self.named}. {self.cure}" if self.named else ""


def culprits(design: Design, moves: np.ndarray, rising: np.ndarray | None = None, far: bool = False) -> Culprits:
    """`moves` says how far each column moves the index. Those cells are at fault that move apart from most exits.

    If some spells are known to be at fault by rising, `rising` has their mean columns. If they are only `far` out,
    their covariates need not go.
    """
    least = NOTICEABLE * np.abs(moves).max(initial=0)
    moving = [(each, move) for each, move in zip(design.origins, moves, strict=True) if abs(move) > least]
    named, conditions, cures = list[str](), list[str](), list[str]()
    for variables, cells in _cells_apart(design, _tables(design, moving), least, rising):
        named.append(_named(design, variables, cells))
        conditions += [_condition(design, variables, cells)] * (len(cells) <= _MOST_IN_A_CURE)
    if conditions and len(conditions) == len(named):
        where = " and ".join([f"({design.where})"] * bool(design.where) + conditions)
        cures.append(f'Leave those rows out with where="{where}", or merge those categories.')
    elif named:
        cures.append("Merge the small categories, or leave their term out.")
    if others := [each for each, _ in moving if not each.is_dummy or not named]:
        named.append(listing([repr(each.name) for each in others]))
        # A main effect moves with its interaction if the cell at fault is in a base category.
        terms = {each.term: set(each.term.split(":")) for each in others}
        highest = listing([repr(term) for term, own in terms.items() if not any(own < each for each in terms.values())])
        extreme = f"Leave out the extreme values of {highest} with where, or bring them in, as by taking logs."
        cures.append(extreme if far else f"Leave out {highest}.")
    return Culprits(" and ".join(named), " ".join(cures))


def _tables(design: Design, moving: list[tuple[Origin, float]]) -> _Tables:
    tables: _Tables = {}
    for origin, move in moving:
        if origin.is_dummy:
            variables, cell = zip(*origin.cell, strict=True)
            if variables not in tables:
                tables[variables] = np.zeros([len(design.categories[name].levels) for name in variables])
            tables[variables][cell] += move
    return tables


def _cells_apart(
    design: Design, tables: _Tables, least: float, rising: np.ndarray | None
) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    """Whole categories first, and then cells of interactions, as [cells, variables]."""
    if not tables:
        return
    codes = {name: design.categories[name].codes for variables in tables for name in variables}
    move = np.sum([table[tuple(codes[name] for name in variables)] for variables, table in tables.items()], axis=0)
    move -= np.quantile(move, 0.5, weights=design.categories[next(iter(codes))].exits + 1e-9, method="inverted_cdf")
    apart = (np.abs(move) if rising is None else move) > least
    unnamed = apart.copy()
    for name, present in {} if rising is None else _present(design, rising):
        unnamed &= present[design.categories[name].codes]
    for variables in sorted(dict.fromkeys([*((name,) for name in codes), *tables]), key=len):
        shape = [len(design.categories[name].levels) for name in variables]
        cell = np.ravel_multi_index([codes[name] for name in variables], shape)
        if len(found := np.setdiff1d(cell[unnamed], cell[~apart])):
            unnamed &= ~np.isin(cell, found)
            yield variables, np.column_stack(np.unravel_index(found, shape))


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
