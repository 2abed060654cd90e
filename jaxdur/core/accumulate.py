"""Running sums and products along the first axis, each platform in the way that suits it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdur.core.arrays import AnyArray, Scalar, is_on_host, xp
from jaxdur.core.fast.platforms import by_platform


def cumulative_sum(values: ArrayLike, reverse: bool = False) -> Array:
    """Running sum over the first axis, from the end if `reverse`."""
    if is_on_host():
        return xp.cumsum(xp.flip(values, 0), axis=0)[::-1] if reverse else xp.cumsum(values, axis=0)
    return by_platform(
        jnp.asarray(values),
        cpu=lambda x: accumulate_in_place(x, jnp.add, reverse),
        default=partial(lax.cumsum, axis=0, reverse=reverse),
    )


def cumulative_product(values: ArrayLike) -> Array:
    """Running product over the first axis."""
    if is_on_host():
        return xp.cumprod(values, axis=0)
    return by_platform(
        jnp.asarray(values),
        cpu=lambda x: accumulate_in_place(x, jnp.multiply, False),
        default=partial(lax.cumprod, axis=0),
    )


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def accumulate_in_place(values: Array, combine: Callable[[Array, Array], Array], reverse: bool) -> Array:
    """A loop over rows. On a CPU it beats XLA's own `cumsum` several times over, and `lax.scan` by one buffer."""
    length = values.shape[0]
    if length < 2:
        return values

    def step(count: Array, running: Array) -> Array:
        index = length - 1 - count if reverse else count
        row = partial(lax.dynamic_index_in_dim, running, axis=0, allow_negative_indices=False)
        combined = combine(row(index), row(index + 1 if reverse else index - 1))
        return lax.dynamic_update_index_in_dim(running, combined, index, 0, allow_negative_indices=False)

    return lax.fori_loop(1, length, step, values)


@accumulate_in_place.defjvp
def _differentiate(
    combine: Callable[[Array, Array], Array], reverse: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """Transposing the loop would copy the whole array at every step, so derivatives take XLA's own route."""
    builtin = partial(lax.cumsum if combine is jnp.add else lax.cumprod, axis=0, reverse=reverse)
    return accumulate_in_place(primals[0], combine, reverse), jax.jvp(builtin, primals, tangents)[1]


def within_runs(values: Array, carried: AnyArray, reverse: bool = False, largest: bool = False) -> Array:
    """A running sum that is multiplied by `carried[k]` as it passes between k and k + 1. Zero starts it anew.

    With `largest` it is a running maximum, which any other factor leaves as it is.
    """
    length, arriving = len(values), carried if reverse else jnp.roll(carried, 1, axis=0)

    def joined(before: Array, factor: Array, own: Array) -> Array:
        return jnp.where(factor > 0, jnp.maximum(before, own), own) if largest else before * factor + own

    def step(count: Array, running: Array) -> Array:
        index = length - 1 - count if reverse else count
        row = partial(lax.dynamic_index_in_dim, axis=0, allow_negative_indices=False)
        combined = joined(row(running, index + 1 if reverse else index - 1), row(arriving, index), row(running, index))
        return lax.dynamic_update_index_in_dim(running, combined, index, 0, allow_negative_indices=False)

    def at_once(given: Array) -> Array:
        return lax.associative_scan(lambda a, b: (a[0] * b[0], joined(a[1], *b)), (arriving, given), reverse)[1]

    return by_platform(values, cpu=partial(lax.fori_loop, 1, length, step), default=at_once)


def take_rows(values: Array, rows: AnyArray) -> Array:
    """`values[rows]` for rows known to be in range."""
    if is_on_host():
        return values[rows]
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def totals_by(values: Array, group: AnyArray, size: int) -> Array:
    """The sums of the rows of `values` [rows, replicates] in each of `size` groups."""
    if is_on_host():
        return xp.stack([xp.bincount(group, column, size) for column in values.T], axis=1)
    return jax.ops.segment_sum(values, group, size)


def computed_once(values: AnyArray, always: AnyArray) -> Array:
    """`values`, behind a branch on a condition that is `always` true but that the compiler cannot decide.

    On a CPU, XLA would fuse their formula into each use and compute it again there. It removes optimisation barriers
    before it fuses, but it cannot see through a branch.
    """
    return by_platform(values, cpu=partial(lax.cond, always, lambda same: same, jnp.zeros_like), default=jnp.asarray)


def look_up(table: AnyArray, rows: AnyArray) -> Array:
    """`take_rows` from a table that is computed once, and not again for every row."""
    return take_rows(computed_once(table, rows.ravel()[0] >= 0), rows)


def positions(ordered: AnyArray, values: AnyArray, side: str = "left") -> Array:
    """`searchsorted`, which an accelerator does in one kernel only if its loop is written out."""
    search = partial(jnp.searchsorted, side=side)
    return by_platform(ordered, values, cpu=search, default=partial(search, method="scan_unrolled"))


def safe_ratio(numerator: AnyArray, denominator: Scalar) -> Array:
    """The ratio, and zero (with a zero gradient) where the denominator is not positive."""
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), 0)
