"""A category's slopes on a variable that lies far from zero, as the year does, nearly repeat its dummy."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxdur.data.design.columns import Origin
from jaxdur.data.design.matrix import Matrix

# A column is far from zero if its mean is this many of its standard deviations.
FAR_FROM_ZERO = 30
# What may be left of a column that others explain exactly, as a share of it: if it is far from zero, and if not.
_ROUNDING, _FILE_ROUNDING = 1e-14, 1e-5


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
