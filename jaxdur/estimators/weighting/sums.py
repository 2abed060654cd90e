"""Weighted exits and spells at risk in a chunk of replicates, for the treated and for the controls."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdur.core import weighting
from jaxdur.core.accumulate import computed_once
from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.exponential import exp
from jaxdur.core.fast.products import MOST_UNROLLED, design_sums, linear_index


class Rows(NamedTuple):
    histories: weighting.Histories
    timing: weighting.Timing | None
    design: AnyArray
    censoring_design: AnyArray | None
    weights: Array

    def masks(self, periods: Array, versus: AnyArray, arm: int) -> Array:
        """[periods, each kind of exits and then at risk, rows]"""
        at_risk = weighting.arms_at_risk(self.histories, periods, versus, self.timing)[arm]
        exits = [at_risk * each for each in self.histories.exits(periods)]
        return jnp.stack([*exits, at_risk], axis=1).astype(self.weights.dtype)


class Models(NamedTuple):
    """Coefficients are [periods, 1 + covariates, replicates]. Without common support there are no `bounds`."""

    versus: AnyArray
    scores: Array
    censoring: list[Array]
    bounds: AnyArray | None

    def _kept(self, weights: Array, index: Array, periods: Array) -> Array:
        assert self.bounds is not None
        return weights * weighting.on_support(
            index, self.bounds[:, periods], periods <= jnp.maximum(self.versus, periods[0])
        )

    def treated_sums(self, rows: Rows, periods: Array) -> Array:
        """[periods followed, exits and at risk, replicates], and last their number and their total earliness."""
        weights, masks = rows.weights, rows.masks(periods, self.versus, 0)
        if self.bounds is not None:
            weights = self._kept(weights, linear_index(rows.design, self.scores[periods]), periods)
        early = weights if rows.timing is None else weights * rows.timing.earliness[:, None]
        size = jnp.stack([weights.sum(axis=0), *[early.sum(axis=0)] * (masks.shape[1] - 1)])[None]
        if rows.censoring_design is None:
            return jnp.concatenate([masks @ weights, size])
        odds = exp(linear_index(rows.censoring_design, self.censoring[0][jnp.maximum(periods - 1, 0)]))
        factors = jnp.cumprod(1 + odds * (periods > periods[0])[:, None, None], axis=0)
        return jnp.concatenate([masks @ (_finite(factors) * weights), size])

    def add_controls(self, total: Array, rows: Rows, followed: Array) -> Array:
        """To `total` [starts, periods followed, exits and at risk, replicates]. The starts share each period's work."""
        periods, dtype = jnp.arange(len(self.scores)), rows.weights.dtype
        index, histories = linear_index(rows.design, self.scores), rows.histories
        masks = rows._replace(histories=histories._replace(first=None)).masks(periods, self.versus, 1)
        if rows.design.shape[1] <= MOST_UNROLLED:
            index = computed_once(index, self.versus >= weighting.WAITING)
        present = jnp.where(masks[:, -1].any(axis=1), 1 + periods, 0).max()

        def factor(start: Array | int, period: Array) -> Array:
            earlier = [each[jnp.maximum(period - 1, 0)] for each in self.censoring]
            leaving = [rows.censoring_design @ each for each in earlier if rows.censoring_design is not None]
            waited = rows.timing and weighting.period_shares(rows.histories, rows.timing, period)[:, None].astype(dtype)
            own = histories.controls_start(self.versus)[:, None]
            return _finite(weighting.weight_factors(start, period, self.versus, index[period], leaving, own, waited)[1])

        shared, outside = None, None
        if self.bounds is not None:
            low, high = self.bounds
            outside = ((index.min(axis=1) < low) | (index.max(axis=1) > high)).any(axis=1)
            outside &= (periods <= self.versus) | (self.versus == weighting.WAITING)
        if len(followed) > 1:
            shared = lax.fori_loop(1, present, lambda k, done: done.at[k].set(factor(-1, k)), jnp.zeros_like(index))

        def one_start(number: Array, sums: Array) -> Array:
            own, weights = followed[number], rows.weights
            if outside is not None:  # With trimming, most blocks have nobody outside the support.
                weights = lax.cond(outside[own].any(), lambda: self._kept(weights, index[own], own), lambda: weights)

            def one_period(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                running = _finite(carry[1] * (factor(-1, own[k]) if shared is None else shared[own[k]]))
                return carry[0].at[number, k].add(design_sums(masks[own[k]].T, running)), running

            weights = (
                weights * factor(own[0], own[0]) * ((histories.start > own[0]) & histories.seen_in(own[0]))[:, None]
            )
            sums = sums.at[number, 0].add(design_sums(masks[own[0]].T, weights))
            return lax.fori_loop(1, jnp.minimum(present - own[0], len(own)), one_period, (sums, weights))[0]

        return lax.fori_loop(0, (followed[:, 0] < present).sum(), one_start, total)


def _finite(weights: AnyArray) -> Array:
    """A weight may overflow where the spell is not in the arm or not drawn, and zero times that is NaN."""
    return jnp.minimum(weights, jnp.sqrt(jnp.finfo(weights.dtype).max))
