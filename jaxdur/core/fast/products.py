"""Products with a design matrix. On a CPU, a library call on a narrow one spends most of its time repacking it."""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxdur.core.arrays import AnyArray

MOST_UNROLLED = 12


def linear_index(matrix: AnyArray, coefficients: Array) -> Array:
    """`matrix @ coefficients`, also for a stack of coefficients. Written out, it fuses with what follows."""
    design, width = jnp.asarray(matrix), matrix.shape[-1]
    if 0 < width <= MOST_UNROLLED:
        return reduce(jnp.add, (design[..., k, None] * coefficients[..., k, None, :] for k in range(width)))
    return lax.map(lambda each: design @ each, coefficients) if coefficients.ndim == 3 else design @ coefficients


def design_sums(design: AnyArray, values: Array) -> Array:
    """`design.T @ values`. XLA generates its own code for a vector times a matrix."""
    if not 0 < design.shape[1] <= MOST_UNROLLED:
        return jnp.matmul(design.T, values)
    columns, values = lax.optimization_barrier((design.T, values))
    return jnp.stack([column @ values for column in columns])
