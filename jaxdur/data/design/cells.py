"""A category's slopes on a variable that lies far from zero, as the year does, nearly repeat its dummy."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxdur.data.design.columns import Design, Origin
from jaxdur.data.design.matrix import Matrix
from jaxdur.errors import DataError

# A column is far from zero if its mean is this many of its standard deviations.
FAR_FROM_ZERO = 30
CENTRING = "Subtract a typical value from its variable, as in I(year - 2020)."
# What may be left of a column that others explain exactly, as a share of it: if it is far from zero, and if not.
_ROUNDING, _FILE_ROUNDING = 1e-14, 1e-5
# A power may be lost if the lower ones leave less than this share of it.
_HIDDEN = 1e-8
# Beyond this many deviations, sums of squares have too few digits left.
_VERY_FAR = 10_000
# Rows × columns that are written out, where that is safer and where it is needed.
_CHEAP, _AFFORDABLE = 5_000_000, 100_000_000


def far_from_zero(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """Which columns are, in the rows where they are not zero. A dummy is not."""
    present = replace(matrix, dense=1.0 * (matrix.dense != 0), amounts=1.0 * (matrix.amounts != 0))
    count, total, squares = (weights @ each for each in (present, matrix, matrix.squared()))
    return (total**2 > (1 - FAR_FROM_ZERO**-2) * count * squares) & (np.abs(squares - count) > 1e-9 * count)


def within_cells(matrix: Matrix, weights: np.ndarray, origins: list[Origin]) -> tuple[Matrix, sparse.sparray | None]:
    """Each coded column less what the earlier ones of its cell explain, and the matrix that leads there, if any."""
    numbers, width, codes = dict[object, int](), matrix.width, matrix.codes
    cell = np.array([numbers.setdefault(each.cell or k, len(numbers)) for k, each in enumerate(origins)], int)
    if codes.shape[1] < 2 or len(numbers) == width:
        return matrix, None
    amounts, mixing = matrix.amounts.copy(), sparse.eye_array(width, format="csr")
    least = np.where(far_from_zero(matrix, weights), _ROUNDING, _FILE_ROUNDING) ** 2 * (weights @ matrix.squared())
    for term, (code, own) in enumerate(zip(codes.T, amounts.T, strict=True)):
        for earlier in [*range(term)] * 2:  # The second pass removes what rounding left in the first.
            other = amounts[:, earlier] * ((cell[codes[:, earlier]] == cell[code]) & (codes[:, earlier] < code))
            squares, partner = np.bincount(code, weights * other**2, width), np.zeros(width, int)
            slopes = np.bincount(code, weights * other * own, width) / np.where(squares > 0, squares, np.inf)
            partner[code[other != 0]] = codes[other != 0, earlier]
            own -= slopes[code] * other
            mixing -= mixing @ sparse.csr_array((slopes, (partner, np.arange(width))), (width, width))
        own *= (np.bincount(code, weights * own**2, width) > least)[code]
    return Matrix(matrix.dense, codes, amounts, matrix.places, width), mixing


def needs_writing_out(design: Design, mixed: Matrix, weights: np.ndarray) -> bool:
    """Whether slopes are still far from zero after `within_cells`, because their cell has no dummy, as in a stratum.

    Dense columns can be centred within strata and made orthogonal to all others, which codes cannot.
    """
    terms = []
    for codes, amounts in zip(design.values.codes.T, design.values.amounts.T, strict=True):
        present = amounts[amounts != 0]
        if len(present) and 0 < FAR_FROM_ZERO * present.std() < abs(present.mean()):
            terms.append((np.unique(codes[amounts != 0]), abs(present.mean()) / present.std()))
    if not terms:
        return False
    far, size = far_from_zero(mixed, weights), len(mixed) * mixed.width
    slopes = Counter(design.origins[k].cell for columns, _ in terms for k in columns)
    left = [(design.origins[k], distance) for columns, distance in terms for k in columns[far[columns]]]
    needed = [origin for origin, distance in left if distance > _VERY_FAR or slopes[origin.cell] > 1]
    if needed and size > _AFFORDABLE:
        raise _too_far(needed[0])
    return bool(needed) or (bool(left) and size <= _CHEAP)


def refuse_lost_powers(design: Design, aliased: Mapping[int, np.ndarray]) -> None:
    """A high power of the year differs from the lower ones only in digits that are lost, and so looks aliased.

    It really is if its cell has too few distinct values, or if its partners are too few to hide it in rounding.
    `aliased` gives each column's partners.
    """
    values, origins, suspects = design.values, design.origins, {}
    for column, partners in aliased.items():
        slopes = [origins[k] for k in partners if not origins[k].is_dummy]
        if origins[column].cell and slopes and all(each.cell == origins[column].cell for each in slopes):
            suspects[column] = len(slopes)
    if not suspects:
        return
    far, used = far_from_zero(values, design.counts), values[design.counts > 0].select(list(suspects))
    entries = sparse.csc_array(used.combined(sparse.eye_array(len(used), format="csr")))
    entries.eliminate_zeros()
    for (column, lower), own in zip(suspects.items(), np.split(entries.data, entries.indptr[1:-1]), strict=True):
        degree = lower + 1
        if far[column] and len(np.unique(own)) > degree and (own.std() / abs(own.mean()) / degree) ** degree < _HIDDEN:
            raise _too_far(origins[column])


def _too_far(origin: Origin) -> DataError:
    return DataError(f"{origin.term!r} varies too little for its size to be told apart from other columns. {CENTRING}")
