"""Products with a design matrix. On a CPU, a library call on a narrow one spends most of its time repacking it."""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.platforms import by_platform, each

MOST_UNROLLED = 12


def linear_index(matrix: AnyArray, coefficients: Array) -> Array:
    """`matrix @ coefficients`, also for a stack of coefficients. Written out, it fuses with what follows."""
    design, width = jnp.asarray(matrix), matrix.shape[-1]
    if 0 < width <= MOST_UNROLLED:
        return reduce(jnp.add, (design[..., k, None] * coefficients[..., k, None, :] for k in range(width)))
    return each(lambda own: design @ own, coefficients) if coefficients.ndim == 3 else design @ coefficients


def design_sums(design: AnyArray, values: Array) -> Array:
    """`design.T @ values`. XLA generates its own code for a vector times a matrix."""
    written_out = 0 < design.shape[1] <= MOST_UNROLLED
    return by_platform(design.T, values, cpu=_row_by_row if written_out else jnp.matmul, default=jnp.matmul)


def _row_by_row(matrix: AnyArray, values: Array) -> Array:
    rows, values = lax.optimization_barrier((matrix, values))
    return jnp.stack([row @ values for row in rows])
