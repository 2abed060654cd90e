"""Weighted exits and spells at risk in a chunk of replicates, for the treated and for the controls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdur.core import weighting
from jaxdur.core.accumulate import computed_once
from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.platforms import by_platform
from jaxdur.core.fast.products import MOST_UNROLLED, design_sums
from jaxdur.core.regression.design import AnyMatrix, linear_index


class Rows(NamedTuple):
    histories: weighting.Histories
    design: AnyMatrix
    censoring_design: AnyMatrix | None
    weights: Array

    def masks(self, periods: Array, versus: AnyArray, arm: int) -> Array:
        """[periods, each kind of exits and then at risk, rows]"""
        at_risk = weighting.arms_at_risk(self.histories, periods, versus)[arm]
        exits = [at_risk * each for each in self.histories.exits(periods)]
        return jnp.stack([*exits, at_risk], axis=1).astype(self.weights.dtype)


class Models(NamedTuple):
    """Coefficients are [periods, 1 + covariates, replicates]. Without common support there are no `bounds`."""

    versus: AnyArray
    scores: Array
    censoring: list[Array]
    bounds: AnyArray | None
    supported_until: AnyArray

    def kept(self, rows: Rows, index: Array, periods: Array) -> Array:
        assert self.bounds is not None
        counted, unscored = (
            periods <= jnp.maximum(self.supported_until, periods[0]),
            rows.histories.unscored_in(periods),
        )
        return rows.weights * weighting.on_support(index, self.bounds[:, periods], counted, unscored)

    def treated_sums(self, rows: Rows, periods: Array) -> Array:
        """[periods followed, exits and at risk, replicates], and last a row with their number."""
        weights, masks = rows.weights, rows.masks(periods, self.versus, 0)
        if self.bounds is not None:
            weights = self.kept(rows, linear_index(rows.design, self.scores[periods]), periods)
        size = jnp.broadcast_to(weights.sum(axis=0), (1, masks.shape[1], weights.shape[1]))
        if rows.censoring_design is None:
            return jnp.concatenate([masks @ weights, size])
        odds = weighting.odds_from(linear_index(rows.censoring_design, self.censoring[0][jnp.maximum(periods - 1, 0)]))
        factors = jnp.cumprod(1 + odds * (periods > periods[0])[:, None, None], axis=0)
        return jnp.concatenate([masks @ (_finite(factors) * weights), size])

    def add_controls(self, total: Array, rows: Rows, followed: Array) -> Array:
        """To `total` [starts, periods followed, exits and at risk, replicates]."""
        index, periods = linear_index(rows.design, self.scores), jnp.arange(len(self.scores))
        masks = rows._replace(histories=rows.histories._replace(first=None)).masks(periods, self.versus, 1)
        if len(rows.design.places) <= MOST_UNROLLED:
            index = computed_once(index, self.versus >= weighting.WAITING)
        controls = _Controls(self, rows, index, masks)
        return by_platform(total, followed, cpu=controls.added_in_turn, default=controls.added_at_once)


class _Controls(NamedTuple):
    """The index and the masks of every period, whose work the starts share."""

    models: Models
    rows: Rows
    index_by_period: Array
    masks: Array

    def factor(self, start: Array | int, period: Array) -> Array:
        rows, versus, index = self.rows, self.models.versus, self.index_by_period[period]
        earlier = [each[jnp.maximum(period - 1, 0)] for each in self.models.censoring]
        leaving = [linear_index(rows.censoring_design, each) for each in earlier if rows.censoring_design is not None]
        own = rows.histories.controls_start(versus)[:, None]
        return _finite(weighting.weight_factors(start, period, versus, index, leaving, own)[1])

    def supported(self, periods: Array) -> Array:
        return self.models.kept(self.rows, self.index_by_period[periods], periods)

    def at_start(self, weights: Array, start: Array) -> Array:
        histories = self.rows.histories
        return weights * self.factor(start, start) * ((histories.start > start) & histories.seen_in(start))[:, None]

    def added_at_once(self, total: Array, followed: Array) -> Array:
        """All starts together, in a loop over the periods followed whose length the compiler knows."""

        def one_start(own: Array) -> Array:
            def one_period(weights: Array, period: Array) -> tuple[Array, Array]:
                weights = _finite(weights * self.factor(-1, period))
                return weights, self.masks[period] @ weights

            first = self.at_start(self.rows.weights if self.models.bounds is None else self.supported(own), own[0])
            return jnp.concatenate([(self.masks[own[0]] @ first)[None], lax.scan(one_period, first, own[1:])[1]])

        return total + jax.vmap(one_start)(followed)

    def added_in_turn(self, total: Array, followed: Array) -> Array:
        """Only the starts and periods in which some of these rows are present."""
        index, masks, until = self.index_by_period, self.masks, self.models.supported_until
        periods, shared, outside = jnp.arange(len(index)), None, None
        present = jnp.where(masks[:, -1].any(axis=1), 1 + periods, 0).max()
        if self.models.bounds is not None:
            low, high = self.models.bounds
            outside = ((index.min(axis=1) < low) | (index.max(axis=1) > high)).any(axis=1)
            outside &= (periods <= until) | (until == weighting.WAITING)
        if len(followed) > 1:
            shared = lax.fori_loop(
                1, present, lambda k, done: done.at[k].set(self.factor(-1, k)), jnp.zeros_like(index)
            )

        def one_start(number: Array, sums: Array) -> Array:
            own, weights = followed[number], self.rows.weights
            if outside is not None:  # With trimming, most blocks have nobody outside the support.
                weights = lax.cond(outside[own].any(), lambda: self.supported(own), lambda: weights)

            def one_period(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                running = _finite(carry[1] * (self.factor(-1, own[k]) if shared is None else shared[own[k]]))
                return carry[0].at[number, k].add(design_sums(masks[own[k]].T, running)), running

            weights = self.at_start(weights, own[0])
            sums = sums.at[number, 0].add(design_sums(masks[own[0]].T, weights))
            return lax.fori_loop(1, jnp.minimum(present - own[0], len(own)), one_period, (sums, weights))[0]

        return lax.fori_loop(0, (followed[:, 0] < present).sum(), one_start, total)


def _finite(weights: AnyArray) -> Array:
    """A weight may overflow where the spell is not in the arm or not drawn, and zero times that is NaN."""
    return jnp.minimum(weights, jnp.sqrt(jnp.finfo(weights.dtype).max))
