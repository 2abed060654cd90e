"""Logits for an event in each period among those at risk of it, refitted for a chunk of replicates.

Rows are sorted by their last period at risk, latest first, so that each risk set lies in the leading rows. They are
read in blocks that stay in the cache, and only as many blocks as the period needs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdur.core.solvers import maximise

# An index that stands for a probability of zero.
NEVER = -200.0
_TOLERANCE = 1e-3


class Risks(NamedTuple):
    """Row i is at risk from period `first[i]` to `last[i]`, and has the event in the last one if it `happens`."""

    design: Any  # [rows, 1 + covariates], with ones first
    cell: Any  # [rows]: where its weight is
    first: Any
    last: Any
    happens: Any
    reach: Any  # [periods]: how many leading rows hold the period's risk set


class Logits(NamedTuple):
    """Fits at the observed weights: one per period, or a single one of the period effects and then the slopes."""

    risks: Risks
    start: Any  # [fits, parameters]
    inverse_information: Any  # [fits, parameters, parameters]


def over_blocks(
    visit: Callable[[Any, Callable[[Any], Any]], Any], total: Any, rows: int, reach: Array, size: int
) -> Any:
    """Fold `visit(total, cut)` over the blocks that cover `reach` rows; `cut` slices a block from an array or tree."""
    size = next(block for block in (size >> k for k in range(size.bit_length())) if rows % block == 0)

    def step(number: Array, running: Any) -> Any:
        cut = partial(
            lax.dynamic_slice_in_dim, start_index=number * size, slice_size=size, allow_negative_indices=False
        )
        return visit(running, partial(jax.tree.map, cut))

    return lax.fori_loop(0, (reach + size - 1) // size, step, total)


def _gradient(risks: Risks, weights: Array, period: Array, coefficients: Array, size: int) -> Array:
    def visit(total: Array, cut: Callable[[Any], Any]) -> Array:
        design, first, last, happens, block = cut((risks.design, risks.first, risks.last, risks.happens, weights))
        at_risk, event = (first <= period) & (last >= period), happens & (last == period)
        residual = event[:, None] - at_risk[:, None] / (1 + jnp.exp(-(design @ coefficients)))
        return total + design.T @ (block * residual)

    return over_blocks(visit, jnp.zeros_like(coefficients), len(weights), risks.reach[period], size)


def refit_logits(logits: Logits, cell_weights: Array, pooled: bool, size: int) -> tuple[Array, Array]:
    """Coefficients [periods, 1 + covariates, replicates], and whether each fit converged, [periods, replicates].

    A period in which a replicate has no event gets a probability of zero.
    """
    risks, replicates = logits.risks, cell_weights.shape[1]
    weights, periods = cell_weights[risks.cell] * risks.design[:, :1], jnp.arange(len(risks.reach))
    ending = jnp.where(risks.happens, risks.last, -1)
    occurs = jax.ops.segment_sum(weights, ending, len(periods), mode="drop") > 0

    def by_period(period: Array) -> tuple[Array, Array]:
        start = jnp.repeat(logits.start[period][:, None], replicates, axis=1)
        gradient = lambda point: (None, _gradient(risks, weights, period, point, size) * occurs[period])  # noqa: E731
        return maximise(gradient, start, logits.inverse_information[period], _TOLERANCE)

    def spread(parameters: Array) -> Array:
        effects, slopes = parameters[: len(periods), None], parameters[None, len(periods) :]
        return jnp.concatenate([effects, jnp.repeat(slopes, len(periods), axis=0)], axis=1)

    def together(parameters: Array) -> tuple[None, Array]:
        each = (
            lax.map(lambda both: _gradient(risks, weights, *both, size), (periods, spread(parameters)))
            * occurs[:, None]
        )
        return None, jnp.concatenate([each[:, 0], each[:, 1:].sum(axis=0)])

    if pooled:
        start = jnp.repeat(logits.start.T, replicates, axis=1)
        parameters, converged = maximise(together, start, logits.inverse_information[0], _TOLERANCE)
        coefficients, converged = spread(parameters), jnp.broadcast_to(converged, occurs.shape)
    else:
        coefficients, converged = lax.map(by_period, periods)
    never = jnp.zeros_like(coefficients[0, :, :1]).at[0].set(NEVER)
    return jnp.where(occurs[:, None], coefficients, never), converged


def index_range(risks: Risks, cell_weights: Array, coefficients: Array, size: int) -> Array:
    """[2, periods, replicates]: the range of the index that those with and without the event have in common."""
    drawn = (cell_weights[risks.cell] * risks.design[:, :1]) > 0

    def one_period(period: Array) -> Array:
        def visit(highest: Array, cut: Callable[[Any], Any]) -> Array:
            design, last, happens, present = cut((risks.design, risks.last, risks.happens, drawn))
            index, event = design @ coefficients[period], happens & (last == period)
            groups = [present & group[:, None] for group in (event, ~event & (last >= period))]
            extremes = [jnp.where(group, sign * index, -jnp.inf).max(axis=0) for sign in (-1, 1) for group in groups]
            return jnp.maximum(highest, jnp.stack(extremes))

        empty = jnp.full((4, drawn.shape[1]), -jnp.inf, coefficients.dtype)
        highest = over_blocks(visit, empty, len(drawn), risks.reach[period], size)
        reach = jnp.where(jnp.isfinite(highest[0]), highest.reshape(2, 2, -1).min(axis=1), jnp.inf)
        return jnp.stack([-reach[0], reach[1]])

    return lax.map(one_period, jnp.arange(len(risks.reach))).swapaxes(0, 1)
