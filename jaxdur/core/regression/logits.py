"""Logits for an event in each period among those at risk of it, refitted for a chunk of replicates.

Rows are sorted by their last period at risk, latest first, so that each risk set lies in the leading rows. A CPU
reads them in blocks that stay in the cache, and only as many blocks as the period needs.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Annotated, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.exponential import logistic
from jaxdur.core.fast.platforms import by_platform, each
from jaxdur.core.regression.design import AnyMatrix, design_sums, linear_index
from jaxdur.core.regression.maximise import maximise, tolerance_for

# An index that stands for a probability of zero.
NEVER = -200.0
BLOCK_ROWS = 1024
_TOLERANCE = 1e-3


Tree = TypeVar("Tree")


class Cut(Protocol):
    """Slices one block of rows from every array in a tree."""

    def __call__(self, tree: Tree, /) -> Tree: ...


class Risks(NamedTuple):
    """Row i is at risk from period `first[i]` to `last[i]`, and has the event in the last one if it `happens`.

    A covariate that changes has a column of the design for each period, and `columns` lists those of each logit.
    """

    design: Annotated[AnyMatrix, "rows 1+covariates"]  # with ones first
    cell: Annotated[np.ndarray, "rows"]  # where its weight is
    first: Annotated[np.ndarray, "rows"]
    last: Annotated[np.ndarray, "rows"]
    happens: Annotated[np.ndarray, "rows"]
    reach: Annotated[np.ndarray, "periods"]  # how many leading rows hold the period's risk set
    columns: Annotated[np.ndarray, "periods parameters"] | None = None


class Logits(NamedTuple):
    """Fits at the observed weights: one per period, or a single one of the period effects and then the slopes."""

    risks: Risks
    start: Annotated[AnyArray, "fits parameters"]
    inverse_information: Annotated[AnyArray, "fits parameters parameters"]


def over_blocks(
    visit: Callable[[Tree, Cut], Tree], total: Tree, rows: int, reach: AnyArray, size: int, begin: AnyArray | int = 0
) -> Tree:
    """Fold `visit(total, cut)` over the blocks that cover rows `begin` to `reach`. An accelerator has one block."""
    size = next(block for block in (size >> k for k in range(size.bit_length())) if rows % block == 0)

    def step(number: Array, running: Tree) -> Tree:
        cut = partial(
            lax.dynamic_slice_in_dim, start_index=number * size, slice_size=size, allow_negative_indices=False
        )
        return visit(running, partial(jax.tree.map, cut))

    def in_blocks(empty: Tree) -> Tree:
        return lax.fori_loop(begin // size, (reach + size - 1) // size, step, empty)

    return by_platform(total, cpu=in_blocks, default=lambda empty: visit(empty, lambda tree: tree))


def expected_sums(risks: Risks, weights: Array, period: Array, coefficients: Array, size: int) -> Array:
    """Σ weight · probability · design over a period's risk set. The gradient is the events' own sums less this.

    A single column of `coefficients` serves all replicates, at a fraction of the cost.
    """

    def visit(total: Array, cut: Cut) -> Array:
        design, first, last, block = cut((risks.design, risks.first, risks.last, weights))
        at_risk = (first <= period) & (last >= period)
        chance = logistic(linear_index(design, coefficients))
        if chance.shape[1] == 1:
            return total + design_sums(design.scaled(at_risk * chance[:, 0]), block)
        return total + design_sums(design.scaled(at_risk), block * chance)

    empty = jnp.zeros((len(coefficients), weights.shape[1]), weights.dtype)
    return over_blocks(visit, empty, len(weights), risks.reach[period], size)


def _over_events(
    risks: Risks,
    period: Array,
    visit: Callable[[Array, AnyMatrix, Array], Array],
    total: Array,
    weights: Array,
    size: int,
) -> Array:
    """Fold `visit(total, design, weights)` over a period's events, which lie among the last rows of its risk set."""

    def events(running: Array, cut: Cut) -> Array:
        design, last, happens, block = cut((risks.design, risks.last, risks.happens, weights))
        return visit(running, design, block * (happens & (last == period))[:, None])

    return over_blocks(
        events, total, len(weights), risks.reach[period], size // 8, (risks.last > period).sum(dtype=risks.reach.dtype)
    )


def refit_logits(
    logits: Logits, cell_weights: Array, pooled: bool, size: int, strict: bool = False
) -> tuple[Array, Array]:
    """Coefficients [periods, 1 + covariates, replicates], and whether each fit converged, [periods, replicates].

    A period in which a replicate has no event gets a probability of zero. A category without one gets nearly that:
    only the probabilities are used, so an infinite coefficient is no failure. `strict` is for a use that magnifies
    small errors, as the range of the scores does.
    """
    risks, replicates = logits.risks, cell_weights.shape[1]
    weights, periods = cell_weights[risks.cell] * risks.design.dense[:, :1], jnp.arange(len(risks.reach))
    empty = jnp.zeros((risks.design.width, replicates), weights.dtype)

    def add_sums(sums: Array, design: AnyMatrix, block: Array) -> Array:
        return sums + design_sums(design, block)

    events = each(lambda k: _over_events(risks, k, add_sums, empty, weights, size), periods)
    occurs = events[:, 0] > 0

    def widened(period: Array, coefficients: Array) -> Array:
        if risks.columns is None:
            return coefficients
        return jnp.zeros((len(empty), coefficients.shape[1]), empty.dtype).at[risks.columns[period]].set(coefficients)

    def gradient(period: Array, coefficients: Array) -> Array:
        sums = events[period] - expected_sums(risks, weights, period, widened(period, coefficients), size)
        return (sums if risks.columns is None else sums[risks.columns[period]]) * occurs[period]

    def fit(number: Array | int, slope: Callable[[Array], Array]) -> tuple[Array, Array]:
        start, inverse = logits.start[number][:, None], logits.inverse_information[number]
        columns = jnp.repeat(start, replicates, axis=1)
        # An estimate feels one combination of the coefficients, and so a share of the error in them all.
        tolerance = tolerance_for(0 if strict else len(weights), _TOLERANCE, 0.2 * len(start) ** 0.5)
        return maximise(lambda at: (None, slope(at)), columns, inverse, tolerance, at_start=(None, slope(start)))[:2]

    def spread(parameters: Array) -> Array:
        effects, slopes = parameters[: len(periods), None], parameters[None, len(periods) :]
        return jnp.concatenate([effects, jnp.repeat(slopes, len(periods), axis=0)], axis=1)

    def together(parameters: Array) -> Array:
        sums = each(lambda both: gradient(*both), (periods, spread(parameters)))
        return jnp.concatenate([sums[:, 0], sums[:, 1:].sum(axis=0)])

    if pooled:
        parameters, converged = fit(0, together)
        coefficients, converged = spread(parameters), jnp.broadcast_to(converged, occurs.shape)
    else:
        coefficients, converged = each(lambda period: fit(period, partial(gradient, period)), periods)
    coefficients = jax.vmap(widened)(periods, coefficients)
    never = jnp.zeros_like(coefficients[0, :, :1]).at[0].set(NEVER)
    return jnp.where(occurs[:, None], coefficients, never), converged


def index_range(risks: Risks, cell_weights: Array, coefficients: Array, size: int) -> Array:
    """[2, periods, replicates]: the range of the index that those with and without the event have in common."""
    weights = cell_weights[risks.cell] * risks.design.dense[:, :1]
    empty = jnp.full((2, weights.shape[1]), -jnp.inf, coefficients.dtype)

    def one_period(period: Array) -> Array:
        def widen(highest: Array, design: AnyMatrix, block: Array) -> Array:
            index = linear_index(design, coefficients[period])
            return jnp.maximum(
                highest, jnp.stack([_largest(jnp.where(block > 0, x, -jnp.inf)) for x in (-index, index)])
            )

        def others(highest: Array, cut: Cut) -> Array:
            design, first, last, happens, block = cut((risks.design, risks.first, risks.last, risks.happens, weights))
            return widen(highest, design, block * ((first <= period) & (last >= period + happens))[:, None])

        events = _over_events(risks, period, widen, empty, weights, size)
        shared = jnp.minimum(events, over_blocks(others, empty, len(weights), risks.reach[period], size))
        return jnp.where(jnp.isfinite(events), shared, jnp.inf) * jnp.array([[-1], [1]])

    return each(one_period, jnp.arange(len(risks.reach))).swapaxes(0, 1)


def _largest(values: Array) -> Array:
    """The maximum over rows. Folding them first fuses into one pass, which XLA's own reduction does not."""
    return reduce(jnp.maximum, jnp.split(values, 16)).max(axis=0)
