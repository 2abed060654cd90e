"""A design matrix that keeps categories as codes.

A block of dummies has one entry in each row. So its product with coefficients is a look-up, and the product with its
transpose is a sum by category. Neither costs more for 2,000 categories than for ten.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core.accumulate import look_up
from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast import products

Values = TypeVar("Values", bound=AnyArray, covariant=True)


@dataclass(frozen=True, eq=False)
class CodedMatrix(Generic[Values]):
    """A matrix of `width` columns. Those at `places` are stored in `dense`.

    Each other term has one entry in each row: `amounts` is its value, and `codes` is the column that it lies in. A row
    of the base category has an amount of zero. `jaxdur.data.design.matrix.Matrix` adds the algebra of the host.
    """

    dense: Annotated[Values, "rows dense"]
    codes: Annotated[Values, "rows terms"]
    amounts: Annotated[Values, "rows terms"]
    places: tuple[int, ...]
    width: int

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls, ["dense", "codes", "amounts"], ["places", "width"])

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: AnyArray | slice) -> Self:
        return jax.tree.map(lambda values: values[rows], self)

    @property
    def is_dense(self) -> bool:
        return len(self.places) == self.width

    @property
    def positions(self) -> np.ndarray:
        """`places`, as an index."""
        return np.array(self.places, np.int32)

    def scaled(self, factors: AnyArray) -> Self:
        """With each row multiplied by its factor."""
        return replace(self, dense=self.dense * factors[:, None], amounts=self.amounts * factors[:, None])  # type: ignore[arg-type]


AnyMatrix = CodedMatrix[AnyArray]


def between(before: AnyArray, matrix: AnyMatrix, after: AnyArray) -> AnyMatrix:
    """With further dense columns on either side."""
    first, width = before.shape[1], before.shape[1] + matrix.width
    places = (*range(first), *(first + place for place in matrix.places), *range(width, width + after.shape[1]))
    dense = jnp.hstack([before, matrix.dense, after])
    return replace(matrix, dense=dense, codes=matrix.codes + first, places=places, width=width + after.shape[1])


def linear_index(matrix: AnyMatrix, coefficients: Annotated[Array, "... columns replicates"]) -> Array:
    """`matrix @ coefficients`, also for a stack of coefficients."""
    if matrix.is_dense:
        return products.linear_index(matrix.dense, coefficients)
    index = products.linear_index(matrix.dense, coefficients[..., matrix.positions, :])
    by_column = jnp.moveaxis(coefficients, -2, 0)
    for codes, amounts in zip(matrix.codes.T, matrix.amounts.T, strict=True):
        index += jnp.moveaxis(look_up(by_column, codes), 0, -2) * amounts[:, None]
    return index


def design_sums(matrix: AnyMatrix, values: Annotated[Array, "rows replicates"]) -> Array:
    """`matrix.T @ values`."""
    of_dense = products.design_sums(matrix.dense, values)
    if matrix.is_dense:
        return of_dense
    sums = jnp.zeros((matrix.width, values.shape[1]), values.dtype).at[matrix.positions].set(of_dense)
    for codes, amounts in zip(matrix.codes.T, matrix.amounts.T, strict=True):
        sums = sums.at[codes].add(values * amounts[:, None], mode="promise_in_bounds")
    return sums
