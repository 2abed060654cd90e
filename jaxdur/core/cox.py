"""The score of Cox's (1972) partial likelihood, for a chunk of replicates."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdur.core.accumulate import computed_once, cumulative_sum, look_up, safe_ratio
from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.exponential import exp
from jaxdur.core.fast.products import design_sums, linear_index


class CoxSample(NamedTuple):
    """A row is at risk in the slots after `entered`, through its last. Rows are in order of `place`."""

    design: Annotated[AnyArray, "rows covariates"]
    place: Annotated[AnyArray, "rows"]  # twice the last slot, and one more for an exit
    entered: Annotated[AnyArray, "rows"] | None
    people: Annotated[AnyArray, "rows"] | None  # per unit of weight, unless that is one


class Exits(NamedTuple):
    weight: Annotated[Array, "slots replicates"]
    people: Annotated[Array, "slots replicates"]


def _by_slot(sample: CoxSample, values: Array, slots: int) -> tuple[Array, Array]:
    """Sums over the rows that are censored in each slot, and over those that exit."""
    sums = jax.ops.segment_sum(values, sample.place, 2 * slots, indices_are_sorted=True, mode="promise_in_bounds")
    return sums[0::2], sums[1::2]


def exits_of(sample: CoxSample, weights: Array, slots: int) -> Exits:
    weight = _by_slot(sample, weights, slots)[1]
    return Exits(
        weight, weight if sample.people is None else _by_slot(sample, weights * sample.people[:, None], slots)[1]
    )


def score(sample: CoxSample, exits: Exits, weights: Array, coefficients: Array, efron: bool) -> Array:
    """[covariates, replicates]. Weights act as repeated rows."""
    slots, always = len(exits.weight), sample.place[0] >= 0
    risk = computed_once(weights * exp(linear_index(sample.design, coefficients)), always)
    censored, exiting = _by_slot(sample, risk, slots)
    if sample.entered is None:
        at_risk = cumulative_sum(censored + exiting, reverse=True)
    else:
        # The risk of those who have yet to enter is taken away again, which float32 cannot do for a small risk set.
        wide = risk.astype(jnp.float64)
        entering = jax.ops.segment_sum(wide, sample.entered, slots, mode="promise_in_bounds")
        at_risk = cumulative_sum(sum(_by_slot(sample, wide, slots)) - entering, reverse=True).astype(risk.dtype)
    at_risk = jnp.maximum(at_risk, exiting)
    if efron:
        increments = computed_once(efron_increments(exits, exiting, at_risk), always)
        spared = safe_ratio(at_risk * increments - exits.weight, exiting)
    else:
        increments, spared = safe_ratio(exits.weight, at_risk), jnp.zeros_like(at_risk)
    hazard = cumulative_sum(increments)
    exposure = look_up(jnp.stack([hazard, hazard - spared], axis=1).reshape(2 * slots, -1), sample.place)
    if sample.entered is not None:
        exposure -= look_up(hazard, sample.entered)
    return design_sums(sample.design, weights * (sample.place % 2)[:, None] - risk * exposure)


def efron_increments(exits: Exits, exiting: Array, at_risk: Array) -> Array:
    """The mean weight of d tied exits, times Σ 1 / (at_risk − exiting · l / d) over l < d (Efron 1977).

    The sum is a difference of two digamma functions. Their series is right to five digits wherever someone is left.
    """
    tied, per_risk = exits.people, safe_ratio(jnp.ones_like(exiting), exiting)
    low = 1 + tied * (at_risk - exiting) * per_risk
    near, far = 1 / (low + 0.5), 1 / (low + 0.5 + tied)
    series = (far**2 - near**2) * (1 / 24 - 7 / 960 * (far**2 + near**2))
    return exits.weight * per_risk * (tied / (low * (low + tied)) + jnp.log1p(tied * near) + series)
