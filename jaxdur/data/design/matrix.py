"""The algebra of a design matrix on the host. No operation but `expanded` writes out a block of dummies."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from jaxdur.core.arrays import AnyArray
from jaxdur.core.regression.design import CodedMatrix

_BLOCK_VALUES = 2**16  # so that a block of rows stays in the cache


class Matrix(CodedMatrix[np.ndarray]):
    """It multiplies with NumPy's arrays from either side. `matrix[rows]` takes rows, and `select` takes columns."""

    __array_ufunc__ = None  # so that `array @ matrix` is left to this class

    @classmethod
    def of(cls, values: np.ndarray) -> "Matrix":
        """From dense `values` [rows, columns]."""
        rows, width = values.shape
        no_codes, no_amounts = np.empty((rows, 0), np.int32), np.empty((rows, 0))
        return cls(np.asarray(values, float), no_codes, no_amounts, tuple(range(width)), width)

    @classmethod
    def coded(cls, codes: np.ndarray, amounts: np.ndarray, width: int) -> "Matrix":
        """Row i has `amounts[i]` in the column `codes[i]`, or nothing if that is negative."""
        entries = np.where(codes >= 0, amounts, 0.0)[:, None]
        return cls(np.empty((len(codes), 0)), np.maximum(codes, 0).astype(np.int32)[:, None], entries, (), width)

    @classmethod
    def beside(cls, *parts: "Matrix | np.ndarray") -> "Matrix":
        """Side by side. An array is one column or several."""
        matrices = [each if isinstance(each, Matrix) else cls.of(np.column_stack([each])) for each in parts]
        offsets = np.cumsum([0, *(each.width for each in matrices)]).tolist()
        placed = list(zip(matrices, offsets, strict=False))
        return cls(
            dense=np.hstack([each.dense for each in matrices]),
            codes=np.hstack([each.codes + offset for each, offset in placed]),
            amounts=np.hstack([each.amounts for each in matrices]),
            places=tuple(place + offset for each, offset in placed for place in each.places),
            width=offsets[-1],
        )

    def __getitem__(self, rows: AnyArray | slice) -> "Matrix":
        arrays = self.dense, self.codes, self.amounts
        if isinstance(rows, np.ndarray) and rows.dtype != bool:  # `take` copies rows several times as fast.
            dense, codes, amounts = (np.take(each, rows, axis=0) for each in arrays)
        else:
            dense, codes, amounts = (each[rows] for each in arrays)
        return Matrix(dense, codes, amounts, self.places, self.width)

    def select(self, columns: Sequence[int] | np.ndarray) -> "Matrix":
        """These columns, in this order. Only a dense one may be named twice."""
        columns = np.asarray(columns, np.intp)
        stored, renumbered = np.full(self.width, -1), np.full(self.width, -1, np.int32)
        stored[self.positions], renumbered[columns] = np.arange(len(self.places)), np.arange(len(columns))
        places = np.flatnonzero(stored[columns] >= 0)
        dense = np.take(self.dense, stored[columns[places]], axis=1)
        if len(places) == len(columns):
            return Matrix.of(dense)
        codes = renumbered[self.codes]
        terms = (codes >= 0).any(axis=0)
        codes, amounts = codes[:, terms], self.amounts[:, terms]
        return Matrix(dense, np.maximum(codes, 0), amounts * (codes >= 0), tuple(places.tolist()), len(columns))

    def padded(self, length: int) -> "Matrix":
        """With rows of zeros up to that many."""
        more = ((0, length - len(self)), (0, 0))
        dense, codes, amounts = (np.pad(each, more) for each in (self.dense, self.codes, self.amounts))
        return Matrix(dense, codes, amounts, self.places, self.width)

    def expanded(self) -> np.ndarray:
        if self.is_dense:
            return self.dense
        values = self.entries.toarray()
        values[:, self.positions] = self.dense
        return values

    def keys(self) -> Iterator[np.ndarray]:
        """Vectors that are all equal in two rows only if the rows are."""
        for part in (self.dense, self.codes, self.amounts):
            yield from part.T

    def differs(self, other: "Matrix") -> np.ndarray:
        """Which rows differ from those of another selection from the same matrix."""
        return (self.dense != other.dense).any(axis=1) | self._entries_differ(other).any(axis=1)

    def changing_columns(self, other: "Matrix") -> np.ndarray:
        """Which columns belong to a term in which any row `differs`."""
        changing = np.zeros(self.width, bool)
        terms = self._entries_differ(other).any(axis=0)
        changing[self.codes[:, terms][self.amounts[:, terms] != 0]] = True
        changing[self.positions] = (self.dense != other.dense).any(axis=0)
        return changing

    def _entries_differ(self, other: "Matrix") -> np.ndarray:
        return (self.amounts != other.amounts) | ((self.codes != other.codes) & (self.amounts != 0))

    @cached_property
    def entries(self) -> sparse.csr_array:
        """The coded terms alone. It shares their arrays."""
        starts = np.arange(len(self) + 1, dtype=np.int32) * self.codes.shape[1]
        return sparse.csr_array((self.amounts.ravel(), self.codes.ravel(), starts), (len(self), self.width))

    @cached_property
    def _transposed_entries(self) -> sparse.csc_array:
        return self.entries.T

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        if self.is_dense:
            return self.dense @ coefficients
        product = self.entries @ coefficients
        product += self.dense @ coefficients[self.positions]
        return product

    def indices(self, coefficients: np.ndarray) -> np.ndarray:
        """`coefficients @ matrix.T`: [models, rows], from the coefficients [models, columns]."""
        if self.is_dense:
            return coefficients @ self.dense.T
        indices = coefficients[:, self.positions] @ self.dense.T
        for codes, amounts in zip(self.codes.T, self.amounts.T, strict=True):
            looked_up = np.take(coefficients, codes, axis=1, mode="clip")
            indices += np.multiply(looked_up, amounts, out=looked_up)
        return indices

    def __rmatmul__(self, values: np.ndarray) -> np.ndarray:
        if self.is_dense:
            return values @ self.dense
        product = (self._transposed_entries @ values.T).T
        product[..., self.positions] = values @ self.dense
        return product

    def squared(self) -> "Matrix":
        """Entry by entry."""
        return replace(self, dense=self.dense**2, amounts=self.amounts**2)

    def largest(self) -> np.ndarray:
        """The largest magnitude in each column."""
        largest = np.zeros(self.width)
        np.maximum.at(largest, self.codes.ravel(), np.abs(self.amounts.ravel()))
        for rows in self._blocks():
            largest[self.positions] = np.maximum(largest[self.positions], np.abs(self.dense[rows]).max(axis=0))
        return largest

    def _blocks(self) -> Iterator[slice]:
        size = max(_BLOCK_VALUES // max(len(self.places), 1), 1024)
        return (slice(first, first + size) for first in range(0, len(self), size))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X′ diag(weights) X."""
        of_dense, signed = np.zeros((len(self.places),) * 2), bool((weights < 0).any())
        for rows in self._blocks():
            if signed:
                of_dense += self.dense[rows].T * weights[rows] @ self.dense[rows]
            else:  # A matrix times its own transpose takes half the work.
                scaled = self.dense[rows] * np.sqrt(weights[rows, None])
                of_dense += scaled.T @ scaled
        if self.is_dense:
            return of_dense
        weighted, gram = replace(self, amounts=self.amounts * weights[:, None]), np.zeros((self.width,) * 2)
        crossed = weighted.entries.T @ self.dense
        gram[:, self.positions], gram[self.positions] = crossed, crossed.T
        gram[np.ix_(self.positions, self.positions)] = of_dense
        for one, other in combinations_with_replacement(range(self.codes.shape[1]), 2):
            products = weighted.amounts[:, one] * self.amounts[:, other]
            if one == other:
                gram[np.diag_indices(self.width)] += np.bincount(self.codes[:, one], products, self.width)
            else:
                np.add.at(gram, (self.codes[:, one], self.codes[:, other]), products)
                np.add.at(gram, (self.codes[:, other], self.codes[:, one]), products)
        return gram

    def quadratic(self, square: np.ndarray) -> np.ndarray:
        """x′ square x for each row x. The square is symmetric."""
        values, with_dense = np.zeros(len(self)), square[:, self.positions]
        for rows in self._blocks():
            dense = self.dense[rows]
            moved = dense @ with_dense[self.positions]
            if not self.is_dense:
                moved += 2 * (self[rows].entries @ with_dense)
            values[rows] = np.einsum("ij,ij->i", moved, dense)
        for codes, amounts in zip(self.codes.T, self.amounts.T, strict=True):
            values += amounts * (square[codes[:, None], self.codes] * self.amounts).sum(axis=1)
        return values

    def row_products(self, table: np.ndarray, which: np.ndarray) -> np.ndarray:
        """[rows, k]: row i times each of the vectors `table[which[i]]`, which is [k, columns]."""
        products = np.einsum("ij,ikj->ik", self.dense, np.take(table[..., self.positions], which, axis=0))
        for codes, amounts in zip(self.codes.T, self.amounts.T, strict=True):
            products += amounts[:, None] * table[which, :, codes]
        return products

    def combined(self, links: sparse.sparray) -> np.ndarray | sparse.csr_array:
        """`links @ matrix`, which is sparse if there are codes."""
        of_dense = links @ self.dense
        if self.is_dense:
            return of_dense
        count, width = of_dense.shape
        layout = np.tile(self.positions, count), np.arange(count + 1) * width
        placed = sparse.csr_array((of_dense.ravel(), *layout), (count, self.width))
        return placed + sparse.csr_array(links @ self.entries)

    def totals(self, group: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        """[size, columns]: the weighted sum of the rows in each group."""
        of_dense = grouping(group, weights, size) @ self.dense
        if self.is_dense:
            return of_dense
        cells = group.astype(np.intp)[:, None] * self.width + self.codes
        totals = np.bincount(cells.ravel(), (self.amounts * weights[:, None]).ravel(), size * self.width)
        totals = totals.reshape(size, self.width).astype(float, copy=False)
        totals[:, self.positions] = of_dense
        return totals


def grouping(group: np.ndarray, weights: np.ndarray, size: int) -> sparse.csc_array:
    """[size, rows]: its product with any values is their weighted sum in each group."""
    return sparse.csc_array((weights, group, np.arange(len(group) + 1)), (size, len(group)))


def as_array(values: np.ndarray | sparse.sparray) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.toarray()
