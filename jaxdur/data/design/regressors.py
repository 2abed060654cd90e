"""The columns of a design that a model can estimate, on a scale that suits a solver.

A column is *aliased* if a constant and the columns before it explain it exactly. A generated column that is aliased is
left out, since no formula can omit it alone. A column that the user wrote is an error.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxdur.data.design.cells import (
    CENTRING,
    FAR_FROM_ZERO,
    far_from_zero,
    needs_writing_out,
    refuse_lost_powers,
    within_cells,
)
from jaxdur.data.design.columns import NOTICEABLE, OTHER_GROUPS, Design, Origin, listing
from jaxdur.data.design.culprits import Culprits, culprits
from jaxdur.data.design.matrix import Matrix, as_array, grouping
from jaxdur.data.time.rounding import as_single
from jaxdur.errors import DataError

# Where `Regressors.relation` differs by more than this, a row breaks it.
RELATION_TOLERANCE = 1e-3
# Powers of the year break a relation only in their last digits, so its terms are made this large.
_FAR_RELATION = 1e7
# As shares of a column's variance.
_NEARLY_EXPLAINED = 1e-3
_EXPLAINED = 1e-10
# A value is far if it lies this many typical deviations from its column's median.
_FAR = 50
# Among values of an ordinary size, what is below this share of the largest is rounding noise.
_NOISE, _ORDINARY = 1e-8, 1e4
# A term that moves the index by less than this share of the most that any does only tilts a separating line.
_TILT = 0.05
_SAMPLED_ROWS = 2000
_BLOCK = 128


class Aliased(NamedTuple):
    """`relation` weights the design's columns so that their sum is constant. `partners` are the others in it."""

    column: int
    relation: np.ndarray
    partners: np.ndarray


class LeftOut(NamedTuple):
    origin: Origin
    partners: list[str]


class Scaling(NamedTuple):
    """Standardised columns are (columns − `centre`) @ `basis`, so `basis` maps their coefficients to the design's.

    A coded column is mixed only with those of its own cell, which keeps it sparse.
    """

    centre: np.ndarray
    basis: np.ndarray

    def applied(self, matrix: Matrix) -> Matrix:
        own = matrix.positions
        dense = (matrix.dense - self.centre[own]) @ self.basis[np.ix_(own, own)]
        amounts = matrix.amounts * np.diag(self.basis)[codes := matrix.codes]
        for earlier, term in combinations(range(codes.shape[1]), 2):
            one, other = codes[:, earlier], codes[:, term]
            amounts[:, term] += matrix.amounts[:, earlier] * self.basis[one, other] * (one < other)
        return replace(matrix, dense=dense, amounts=amounts)


class Terms(NamedTuple):
    """What it takes to put a direction of the standardised coefficients into words. The `design` has no rows."""

    design: Design
    centre: np.ndarray
    basis: np.ndarray
    reach: np.ndarray

    def moved(self, directions: np.ndarray) -> np.ndarray:
        """Which of the design's coefficients move along any of the `directions` [columns, directions].

        Each is set against the most that it could move, since a dummy moves 2,000 times as far as its slope on the
        year. It also counts if it moves the index about as far as any other does.
        """
        moves, longest = np.abs(self.basis @ directions), np.abs(directions.T * self.reach).max(axis=1, initial=0)
        possible = (np.abs(self.basis) / self.reach).max(axis=1, initial=0)[:, None] * longest
        sizes = np.where([each.is_dummy for each in self.design.origins], 1, self.reach / np.diag(self.basis))
        of_index = sizes[:, None] * moves
        return ((moves > NOTICEABLE * possible) | (of_index > NOTICEABLE * of_index.max(axis=0, initial=0))).any(axis=1)

    def culprits(self, direction: np.ndarray, rising: np.ndarray | None = None, rise: float | None = None) -> Culprits:
        """As the function, but in standardised columns. Entries beyond those of the design are ignored."""
        width, main = len(self.reach), direction
        if rising is not None:
            if rise is None:  # Every coefficient moves such spells, and a few move them far.
                main = np.where((parts := rising * direction) > parts.max(initial=0) / 2, direction, 0)
            rising = self.centre + np.linalg.solve(self.basis.T, rising[:width])
        found = culprits(self.design, self.basis @ direction[:width], self.moved(main[:width, None]), rising, rise)
        if rise is None:
            return found
        # Where one covariate separates the spells, any other can tilt the dividing line a little.
        parts = dict(zip(self.design.names, np.abs(direction[:width] * self.reach), strict=True))
        least = _TILT * max((parts[each.name] for each in found.columns), default=0)
        terms = {each.term for each in found.columns if parts[each.name] >= least}
        return replace(found, columns=[each for each in found.columns if each.term in terms])


@dataclass(frozen=True, kw_only=True)
class Regressors:
    """`design` has the columns `kept` of the `whole` one, and `values` has them standardised.

    Each group has its own `centres` [groups, dense columns]. `reach` is the largest value in each standardised column,
    far values apart. `relation` is a combination of the whole design's columns that is constant in each group, so a row
    with another value in it lies outside what the model can say.
    """

    whole: Design
    kept: np.ndarray
    design: Design
    values: Matrix
    centres: np.ndarray
    basis: np.ndarray
    reach: np.ndarray
    shares: np.ndarray  # of the rows, in which far ones count for little
    left_out: list[LeftOut]
    relation: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        """The covariance of the standardised columns."""
        mean = self.shares @ self.values
        return self.values.gram(self.shares) - np.outer(mean, mean)

    @property
    def scaling(self) -> Scaling:
        """Without groups."""
        centre = np.zeros(self.values.width)
        centre[self.values.positions] = self.centres[0]
        return Scaling(centre, self.basis)

    @property
    def terms(self) -> Terms:
        return Terms(self.design.take(np.arange(0)), *self.scaling, self.reach)


def regressors(design: Design, argument: str, groups: np.ndarray | None = None, within: str = "") -> Regressors:
    """With `groups`, the model has a constant for each, and `within` says in words what they are.

    Rows whose count is zero play no part.
    """
    return _regressors(_Selection.of(design), argument, groups, within)


def without_aliased(found: Regressors, aliased: list[Aliased], argument: str, within: str) -> Regressors:
    """For columns that only a model shows to be aliased. Their relations may differ in value between times."""
    selection = _Selection(found.whole, found.kept, found.design, found.left_out, found.relation)
    return _regressors(selection.without(aliased, argument, within), argument, None, "")


class _Selection(NamedTuple):
    whole: Design
    kept: np.ndarray
    design: Design
    left_out: list[LeftOut]
    relation: np.ndarray

    @classmethod
    def of(cls, design: Design) -> "_Selection":
        return cls(design, np.arange(len(design.origins)), design, [], np.zeros(len(design.origins)))

    def without(self, aliased: list[Aliased], argument: str, within: str) -> "_Selection":
        design, left_out, relation = self.design, list(self.left_out), self.relation.copy()
        # With unrelated weights, a row cannot break several relations in ways that cancel.
        weights = np.random.default_rng(len(left_out)).uniform(1, 2, len(aliased))
        far, sizes = far_from_zero(design.values, design.counts), design.values.largest()
        for each, weight in zip(aliased, weights, strict=True):
            origin, partners = design.origins[each.column], [design.names[k] for k in each.partners]
            if not origin.generated:
                if typos := [design.typos[name] for name in origin.numbers if name in design.typos]:
                    raise DataError(typos[0])
                cure = f" A high power may only look collinear. {CENTRING}" if partners and far[each.column] else ""
                if partners and any(
                    origin.name in other.term.split(":") for other in design.origins if other.generated
                ):
                    cure += f" To keep its interactions, write them with : and not with *, which adds {origin.name!r}."
                raise DataError(
                    _refusal(argument, origin.name, partners, within) + cure + OTHER_GROUPS * design.is_group
                )
            left_out.append(LeftOut(origin, partners))
            magnified = max(_FAR_RELATION / (np.abs(each.relation) @ sizes), 1) if far[each.column] else 1
            relation[self.kept] += weight * magnified * each.relation
        refuse_lost_powers(design, {each.column: each.partners for each in aliased})
        others = np.setdiff1d(np.arange(len(self.kept)), [each.column for each in aliased])
        return _Selection(self.whole, self.kept[others], design.select(others), left_out, relation)


def _refusal(argument: str, name: str, partners: list[str], within: str) -> str:
    if partners:
        others = listing([repr(each) for each in partners])
        return f"{argument}: {name!r} is collinear with {others}{f' {within}' * bool(within)}. Leave one of them out."
    if within:
        return f"{argument}: the model does not depend on {name!r}, which is constant {within}. Leave it out."
    return f"{argument}: {name!r} is constant in the rows used. Leave it out."


def _regressors(selection: _Selection, argument: str, groups: np.ndarray | None, within: str) -> Regressors:
    while isinstance(found := _standardised(selection, groups), list):
        selection = selection.without(found, argument, within)
    return found


def priority(origins: list[Origin]) -> np.ndarray:
    """Of collinear columns, the last in this order is the aliased one.

    A town's size thus gives an error beside the towns' dummies, and does not take the place of one of them.
    """
    return np.argsort([2 * each.degree + (not each.generated) for each in origins], kind="stable")


def _standardised(selection: _Selection, groups: np.ndarray | None) -> Regressors | list[Aliased]:
    design, width = selection.design, len(selection.kept)
    matrix, places = design.values, design.values.positions
    group = np.zeros(len(matrix), np.int32) if groups is None else groups
    centred, centres, damping = _centred(design, group)
    shares = design.counts * damping**2 / (design.counts @ damping**2)
    unmixed, (centred, of_cells) = centred, within_cells(centred, shares, design.origins)
    if needs_writing_out(design, centred, shares):
        return _standardised(selection._replace(design=replace(design, values=Matrix.of(matrix.expanded()))), groups)
    second = centred.gram(shares)

    def in_design(values: np.ndarray) -> np.ndarray:
        return values if of_cells is None else of_cells @ values

    def aliased(columns: Iterable[int], relations: np.ndarray) -> list[Aliased]:
        sizes = np.sqrt(shares @ unmixed.squared())
        return [_aliased(k, relation, sizes) for k, relation in zip(columns, in_design(relations).T, strict=True)]

    scale = np.sqrt(np.maximum(np.diag(second) - (shares @ centred) ** 2, 0))
    size = np.sqrt(np.diag(second)) * 1e5
    size[places] = np.abs(centres).max(axis=0)
    if len(constant := np.flatnonzero(scale <= 1e-12 * size)):
        return aliased(constant.tolist(), 1.0 * (np.arange(width)[:, None] == constant))
    basis, order = np.diag(1 / scale), priority(design.origins)
    correlation = second[np.ix_(places, places)] / np.outer(scale[places], scale[places])
    mixing = np.eye(len(places))
    if len(places) > 1 and np.linalg.eigvalsh(correlation)[0] < _NEARLY_EXPLAINED:
        weighted = centred.dense * np.sqrt(shares)[:, None] / scale[places]
        magnified = np.hypot(size, scale)[places] / scale[places]
        # Columns that were rounded for a file miss an exact relation by a little, unless they are powers of one.
        least = np.where(magnified > FAR_FROM_ZERO, 1e-11 * magnified, 1e-5)
        crossed = np.array([each.generated or each.degree > 1 for each in design.origins])
        least[(crossed & far_from_zero(matrix, shares))[places]] = 1e-11
        mixing, exact = _residual_basis(weighted, least, np.argsort(np.argsort(order)[places]))
        basis[np.ix_(places, places)] = mixing / scale[places, None]
        if exact:
            return aliased(places[exact], basis[:, places[exact]])
    if is_mixed := (mixing != np.eye(len(places))).any():
        values = Scaling(np.zeros(width), basis).applied(centred)
    else:
        # Rounded, so that the order of the rows changes no bit of what a search on a step function sees.
        scale = as_single(scale)
        if groups is None and matrix.is_dense:
            centres = np.round(centres / scale[places] * 2**20) / 2**20 * scale[places]
            np.subtract(matrix.dense, centres, out=centred.dense)
        np.divide(centred.dense, scale[places], out=centred.dense)
        values, basis = replace(centred, amounts=centred.amounts / scale[matrix.codes]), np.diag(1 / scale)
    if not values.is_dense:
        gram = None if is_mixed else second / np.outer(scale, scale)
        if dependent := dependent_within(values, shares, group, order, gram):
            return aliased(dependent, basis @ np.column_stack(list(dependent.values())))
    return Regressors(
        whole=selection.whole,
        kept=selection.kept,
        design=design,
        values=values,
        centres=centres,
        basis=in_design(basis),
        reach=(values if damping.min() == 1 else values.scaled(damping)).largest(),
        shares=shares,
        left_out=selection.left_out,
        relation=selection.relation,
    )


def _aliased(column: int, relation: np.ndarray, scale: np.ndarray) -> Aliased:
    partners = np.flatnonzero(np.abs(relation * scale) > 1e-4 * abs(relation[column] * scale[column]))
    return Aliased(column, relation, partners[partners != column])


def _centred(design: Design, group: np.ndarray) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """The dense columns less their groups' means, those means, and the factor that brings each row's far values in.

    Far rows count for little in the means and spreads, or one code such as −9999 would set the scale for all. The
    zeros of an interaction are never far, although they lie 2,000 from the years of its own category.
    """
    matrix, counts = design.values, design.counts
    size, used = int(group.max()) + 1, counts > 0
    anchors = _typical_rows(matrix.dense, np.flatnonzero(used), group, size)
    dense = matrix.dense - (anchors if size == 1 else anchors[group])
    damping = 1.0 * used
    for values, centre in ((dense, True), (matrix.amounts, False)):
        sampled = np.abs(values[:: len(values) // _SAMPLED_ROWS + 1])
        largest = Matrix.of(values).largest()
        for k, (column, some, most) in enumerate(zip(values.T, sampled.T, largest, strict=True)):
            if most > 0 and not (some.any() and most < _FAR / 2 * np.median(some[some > 0])):
                inside = matrix.dense[:, k] != 0 if centre and design.origins[matrix.places[k]].degree > 1 else True
                np.minimum(damping, _damping(column, counts, centre), out=damping, where=inside)
    links = grouping(group, counts * damping**2, size)
    means = links @ dense / np.maximum(links.sum(axis=1), 1e-300)[:, None]
    dense -= means if size == 1 else means[group]
    return replace(matrix, dense=dense), anchors + means, damping


def _typical_rows(values: np.ndarray, rows: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """[groups, columns]: the median of a few rows in each. Subtracting it is exact where a column is constant."""
    rows = rows if size == 1 else rows[np.argsort(group[rows], kind="stable")]
    lengths, few = np.bincount(group[rows], minlength=size), 101 if size < 100 else 5
    picks = (np.cumsum(lengths) - lengths)[:, None] + (lengths[:, None] * (np.arange(few) + 0.5) / few).astype(int)
    return np.median(values[rows[np.minimum(picks, len(rows) - 1)]], axis=1)


def _damping(column: np.ndarray, counts: np.ndarray, centre: bool) -> np.ndarray:
    def median(values: np.ndarray, weights: np.ndarray) -> float:
        return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

    deviation = np.abs(column - median(column, counts) if centre else column)
    # In a column that is mostly constant, rounding must not pass for its typical deviation.
    noise = _NOISE * largest if (largest := deviation.max()) < _ORDINARY else 0
    varying = counts * (deviation > np.maximum(1e-13 * np.abs(column), noise))
    if not varying.any():
        return np.ones(len(column))
    bound = _FAR * median(deviation, varying)
    return bound / np.maximum(deviation, bound)


def _residual_basis(weighted: np.ndarray, least: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """A column that earlier ones nearly explain, such as year³, keeps only what they do not.

    Also returns those that are explained exactly, whose columns of the basis hold their relation. Those are the
    ones of which less is left than their `least`.
    """
    width = weighted.shape[1]
    triangle = np.asarray(np.linalg.qr(np.pad(weighted, ((0, max(width - len(weighted), 0)), (0, 0))), mode="r"))
    mixing, exact = np.eye(width), []
    units, of_columns = np.zeros((2, width, width))  # orthonormal columns, and how to make them from the given ones
    for k in order.tolist():
        residual, relation = triangle[:, k].copy(), np.eye(1, width, k)[0]
        for _ in range(2):  # The second pass removes what rounding left in the first.
            slopes = units.T @ residual
            residual -= units @ slopes
            relation -= of_columns @ slopes
        left = np.linalg.norm(residual)
        if left < least[k]:
            mixing[:, k] = relation
            exact.append(k)
            continue
        units[:, k], of_columns[:, k] = residual / left, relation / left
        if left**2 < _NEARLY_EXPLAINED:
            mixing[:, k] = of_columns[:, k]
    return mixing, exact


def dependent_within(
    values: Matrix, weights: np.ndarray, group: np.ndarray, order: np.ndarray, gram: np.ndarray | None = None
) -> dict[int, np.ndarray]:
    """`dependent_columns`, beside a constant for each group. Pass the columns' `gram` matrix if it is at hand."""
    gram = values.gram(weights) if gram is None else gram
    sizes = np.maximum(np.bincount(group, weights), 1e-300)
    totals = values.combined(grouping(group, weights / np.sqrt(sizes)[group], len(sizes)))
    totals = as_array(totals) if len(sizes) <= values.width else totals  # A sparse product is slow on a few full rows.
    return dependent_columns(gram - as_array(totals.T @ totals), np.diag(gram), order)


def dependent_columns(gram: np.ndarray, squares: np.ndarray, order: np.ndarray) -> dict[int, np.ndarray]:
    """Each column that those before it in the `order` explain, with the combination of columns that is zero.

    This is Cholesky's factorisation, which passes over a column once almost nothing is left of its sum of `squares`.
    """
    gram, least = gram[np.ix_(order, order)], _EXPLAINED * squares[order]
    factor, kept = np.zeros_like(gram), np.zeros(len(gram), bool)
    for first in range(0, len(gram), _BLOCK):
        block = slice(first, first + _BLOCK)
        left = gram[first:, block] - factor[first:, :first] @ factor[block, :first].T
        for k, column in enumerate(left.T, first):
            column = column[k - first :] - factor[k:, first:k] @ factor[k, first:k]
            if column[0] > least[k]:
                factor[k:, k], kept[k] = column / np.sqrt(column[0]), True
    if kept.all():
        return {}
    relations = np.zeros((len(gram), (~kept).sum()))
    relations[order[~kept], np.arange(relations.shape[1])] = 1
    triangle, explained = factor[np.ix_(kept, kept)].T, factor[np.ix_(~kept, kept)].T
    relations[order[kept]] = -solve_triangular(triangle, explained)
    return dict(zip(order[~kept].tolist(), relations.T, strict=True))
