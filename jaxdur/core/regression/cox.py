"""The score of Cox's (1972) partial likelihood, for a chunk of replicates.

With the risk r = exp(β′x), it is Σ w x (exit − r Λ) over the rows, where Λ sums the baseline's increments over the
slots in which the row is at risk. Both sums follow the layout of `jaxdur.engine.covering`, and so keep their digits.
`jaxdur.estimators.cox.likelihood` has the same at the observed weights.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdur.core.accumulate import computed_once, cumulative_sum, look_up, safe_ratio, within_runs
from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.exponential import exp
from jaxdur.core.regression.design import AnyMatrix, design_sums, linear_index

# The index of a row that is not drawn.
_ABSENT = -1e30


class CoxSample(NamedTuple):
    """Rows are in order of `place`. The last four fields are those of a `Covering`, or None if they are trivial."""

    design: Annotated[AnyMatrix, "rows covariates"]
    place: Annotated[AnyArray, "rows"]  # twice the last slot, and one more for an exit
    tied: Annotated[AnyArray, "slots"] | None  # the number of exits in the data, for Efron's rule
    closes: Annotated[AnyArray, "rows"] | None
    opens: Annotated[AnyArray, "rows"] | None
    goes_on: Annotated[AnyArray, "positions"] | None
    slot: Annotated[AnyArray, "positions"] | None


@dataclass(frozen=True)
class CoxModel:
    """If `rescaled`, each sum is taken relative to its largest risk, so that no index is too large for it."""

    slots: int
    rescaled: bool


def _totals(values: Array, places: AnyArray, size: int, ordered: bool = False) -> Array:
    return jax.ops.segment_sum(values, places, size, indices_are_sorted=ordered, mode="promise_in_bounds")


def _by_slot(sample: CoxSample, values: Array, slots: int) -> tuple[Array, Array]:
    """Sums over the rows that are censored in each slot, and over those that exit."""
    sums = _totals(values, sample.place, 2 * slots, ordered=True)
    return sums[0::2], sums[1::2]


def exits_of(sample: CoxSample, weights: Array, slots: int) -> Array:
    return _by_slot(sample, weights, slots)[1]


def score(model: CoxModel, sample: CoxSample, exits: Array, weights: Array, coefficients: Array) -> Array:
    """[covariates, replicates]. A row that is drawn twice is not tied with itself, which would bias small risk sets."""
    index = linear_index(sample.design, coefficients)
    expected = (_expected_by_slots if sample.slot is None else _expected_by_runs)(model, sample, exits, weights, index)
    return design_sums(sample.design, weights * (sample.place % 2)[:, None] - expected)


def _running(sample: CoxSample, values: Array, reverse: bool = False) -> Array:
    if sample.goes_on is None:
        return cumulative_sum(values, reverse)
    return within_runs(values, sample.goes_on[:, None].astype(values.dtype), reverse)


def _expected_by_slots(model: CoxModel, sample: CoxSample, exits: Array, weights: Array, index: Array) -> Array:
    """Each row's expected exits, where the positions are the slots. A late entry is subtracted."""
    risk = computed_once(weights * exp(index), sample.place[0] >= 0)
    censored, exiting = _by_slot(sample, risk, model.slots)
    changes = censored + exiting
    if sample.opens is not None:
        changes -= _totals(risk, sample.opens, model.slots)
    increments, spared = _increments(sample, exits, exiting, _running(sample, changes, reverse=True))
    hazard = _running(sample, increments)
    exposure = look_up(jnp.stack([hazard, hazard - spared], axis=1).reshape(2 * model.slots, -1), sample.place)
    if sample.opens is not None:
        exposure -= look_up(hazard, sample.opens)
    return risk * exposure


def _expected_by_runs(model: CoxModel, sample: CoxSample, exits: Array, weights: Array, index: Array) -> Array:
    """The same for any layout that subtracts nothing."""
    assert sample.closes is not None and sample.goes_on is not None and sample.slot is not None
    ends = [sample.closes] if sample.opens is None else [sample.closes, sample.opens]
    size, last, always = len(sample.slot), sample.place // 2, sample.place[0] >= 0
    carried, to_slots = sample.goes_on[:, None].astype(index.dtype), jnp.ones((size, 1), index.dtype)
    if model.rescaled:
        index = jnp.where(weights > 0, index, _ABSENT)
        top = jnp.full((size, index.shape[1]), _ABSENT, index.dtype)
        for end in ends:
            top = top.at[end].max(index)
        top = within_runs(top, carried, reverse=True, largest=True)
        shift = jnp.full((model.slots, index.shape[1]), _ABSENT, index.dtype).at[sample.slot].max(top)
        carried = carried * jnp.exp(jnp.minimum(jnp.roll(top, -1, axis=0) - top, 0))
        to_slots = jnp.exp(top - shift[sample.slot])
        # The index may be computed anew for each use, and then differ in its last bits from the top that it set.
        index = computed_once(index, always)
        *risks, at_last = (
            weights * jnp.exp(jnp.minimum(index - own, 1)) for own in (*(top[end] for end in ends), shift[last])
        )
    else:
        at_last = computed_once(weights * exp(index), always)
        risks = [at_last] * len(ends)
    changes = sum((_totals(risk, end, size) for risk, end in zip(risks, ends, strict=True)), jnp.zeros_like(to_slots))
    at_risk = _totals(within_runs(changes, carried, reverse=True) * to_slots, sample.slot, model.slots)
    increments, spared = _increments(sample, exits, _by_slot(sample, at_last, model.slots)[1], at_risk)
    hazard = within_runs(increments[sample.slot] * to_slots, carried)
    expected = -at_last * look_up(spared, last) * (sample.place % 2)[:, None]
    return sum((risk * look_up(hazard, end) for risk, end in zip(risks, ends, strict=True)), expected)


def _increments(sample: CoxSample, exits: Array, exiting: Array, at_risk: Array) -> tuple[Array, Array]:
    """Of the baseline, and how much of each a row that exits in it is spared."""
    at_risk = jnp.maximum(at_risk, exiting)
    breslow = safe_ratio(exits, at_risk)
    if sample.tied is None:
        return breslow, jnp.zeros_like(breslow)
    share = jnp.maximum(safe_ratio(exiting, at_risk), 1e-12)
    tied = jnp.asarray(sample.tied)[:, None]
    factor = computed_once(jnp.where(tied > 1, efron_factor(tied, share), 1), sample.place[0] >= 0)
    return breslow * factor, breslow * (factor - 1) / share


def efron_factor(tied: Array, share: Array) -> Array:
    """Σ 1 / (d − share · l) over l < d, for d `tied` exits that have this share of the risk (Efron 1977).

    The sum is a difference of two digamma functions. Their series is right to five digits wherever someone is left.
    """
    low = 1 + tied * (1 - share) / share
    near, far = 1 / (low + 0.5), 1 / (low + 0.5 + tied)
    series = (far**2 - near**2) * (1 / 24 - 7 / 960 * (far**2 + near**2))
    return (tied / low / (low + tied) + jnp.log1p(tied * near) + series) / share
