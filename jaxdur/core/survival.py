"""Risk sets and the product limit.

Time runs along the first axis, one slot per distinct time. Any further axes are replicates.
"""

from functools import reduce
from typing import Annotated

from jax import Array, lax

from jaxdur.core.accumulate import computed_once, cumulative_product, cumulative_sum, safe_ratio
from jaxdur.core.arrays import Scalar, usual_promotion, xp

Curve = Annotated[Array, "times ..."]
Times = Annotated[Array, "times"]

_BLOCK = 16


@usual_promotion()
def at_risk(exits: Curve, withdrawals: Curve) -> Curve:
    """The weight at risk in each slot.

    `withdrawals` is the weight that is at risk in a slot and, without exiting, not in the next one, less the weight
    that enters between the two. So at a tied time exits come before censorings, and a spell is at risk on
    (entry, time].
    """
    return cumulative_sum(exits + withdrawals, reverse=True)


@usual_promotion()
def hazard_increments(exits: Curve, at_risk: Curve) -> Curve:
    """Exits over the weight at risk, and zero where nobody is at risk."""
    return safe_ratio(exits, xp.where(at_risk >= exits, at_risk, exits))


@usual_promotion()
def product_limit(increments: Curve) -> Curve:
    """Kaplan–Meier: P(T > t) at each slot."""
    return cumulative_product(1 - increments)


def nelson_aalen(increments: Curve) -> Curve:
    """The cumulative hazard at each slot."""
    return cumulative_sum(increments)


def aalen_johansen(survival: Curve, increments: Curve) -> Curve:
    """The cumulative incidence of one kind of exit, from its own `increments` and the `survival` from all kinds."""
    return cumulative_sum(xp.concatenate([xp.ones_like(survival[:1]), survival[:-1]]) * increments)


def curves_at(exits: Curve, withdrawals: Curve, slots: Array) -> tuple[Curve, Curve, Array]:
    """Survival and the cumulative hazard at a few of many `slots`, and whether anyone is at risk at all.

    Only a product and a sum are kept for each block of slots, so that no whole curve is written or looped over.
    """
    exits, withdrawals = (each.reshape(-1, _BLOCK, each.shape[-1]) for each in (exits, withdrawals))
    leaving = reduce(xp.add, (exits[:, k] + withdrawals[:, k] for k in range(_BLOCK)))
    later = xp.pad(cumulative_sum(leaving, reverse=True)[1:], ((0, 1), (0, 0)))

    def within(exits: Array, withdrawals: Array, present: Array, last: Array | int) -> Array:
        """As one complex number, which makes XLA compute both in one pass."""
        staying, hazard = xp.ones_like(present), xp.zeros_like(present)
        for k in reversed(range(_BLOCK)):
            present = present + exits[:, k] + withdrawals[:, k]
            increment = hazard_increments(exits[:, k], present) * (k <= last)
            staying, hazard = staying * (1 - increment), hazard + increment
        return lax.complex(staying, hazard)

    whole, block = within(exits, withdrawals, later, _BLOCK), slots // _BLOCK
    whole = xp.pad(computed_once(whole, slots[0] >= 0), ((1, 0), (0, 0)), constant_values=1)
    part = within(exits[block], withdrawals[block], later[block], (slots % _BLOCK)[:, None])
    staying, hazard = cumulative_product(whole.real), cumulative_sum(whole.imag)
    return staying[block] * part.real, hazard[block] + part.imag, (hazard[-1] > 0) | (later[0] + leaving[0] > 0)


@usual_promotion()
def median_duration(times: Times, survival: Curve, last_time: Scalar | None = None) -> Array:
    """The first time at which survival is at most one half, or NaN if it never is.

    Where the curve rests at exactly one half, the middle of that stretch is taken, as by `quantile` in R's survival. A
    stretch that the curve never leaves ends at `last_time`, the longest duration, and without that counts as one point.
    """
    return quantile_duration(times, survival, 0.5, last_time)


def quantile_duration(times: Times, survival: Curve, share: Array | float, last_time: Scalar | None = None) -> Array:
    """`median_duration` for any `share` that has left."""
    slack = 1000 * xp.finfo(survival.dtype).eps
    reached, passed = survival <= 1 - share + slack, survival < 1 - share - slack
    first = times[xp.argmax(reached, axis=0)]
    last = xp.where(passed.any(axis=0), times[xp.argmax(passed, axis=0)], first if last_time is None else last_time)
    return xp.where(reached.any(axis=0), (first + last) / 2, xp.nan)


@usual_promotion()
def restricted_mean(times: Times, survival: Curve, horizon: Array) -> Array:
    """The area under the survival curve from zero to `horizon`."""
    edges = xp.clip(times, 0, horizon)
    return edges[0] + xp.tensordot(xp.diff(edges, append=horizon), survival, axes=1)
