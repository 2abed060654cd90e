"""The statistics of dynamic weighting and blocking. Each gives both survival curves, and the treated, by start."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdur.core import weighting
from jaxdur.core.accumulate import cumulative_sum
from jaxdur.core.arrays import AnyArray
from jaxdur.core.logits import BLOCK_ROWS, Cut, Logits, index_range, over_blocks, refit_logits
from jaxdur.core.products import design_sums, linear_index

# Controls whose odds add up to less than this share of the treated do not resemble them at all.
_LEAST_OVERLAP = 1e-3


class DynamicArrays(NamedTuple):
    histories: weighting.Histories
    timing: weighting.Timing | None
    design: np.ndarray
    censoring_design: np.ndarray | None
    treatment: Logits
    censoring: tuple[Logits, Logits] | None  # of the treated and the not yet treated
    starts: np.ndarray
    reach: np.ndarray  # [starts]: the leading rows that are at risk at each
    starters: np.ndarray  # [starts, rows]: the cells of the treated, padded with −1; for blocking alone
    versus: np.ndarray
    trim: np.ndarray  # bounds on the index
    scale: np.ndarray


@dataclass(frozen=True)
class DynamicStatistic:
    """With `blocks`, the estimator of Crépon and others; otherwise Vikström's."""

    horizon: int
    pooled: bool
    support: str | None
    blocks: int | None
    heavy = True

    def __call__(self, arrays: DynamicArrays, weights: Array) -> tuple[Array, Array]:
        weights = weights * arrays.scale
        scores, converged = refit_logits(arrays.treatment, weights, self.pooled, BLOCK_ROWS)
        ok, censoring = converged.all(axis=0), list[Array]()
        for logits in arrays.censoring or ():
            coefficients, converged = refit_logits(logits, weights, self.pooled, BLOCK_ROWS)
            ok, censoring = ok & converged.all(axis=0), [*censoring, coefficients]
        bounds = weighting.trimmed(arrays.trim, scores[:, 0])
        if self.support == "minmax":
            bounds = index_range(arrays.treatment.risks, weights, scores, BLOCK_ROWS)

        def one_start(number: Array) -> Array:
            periods = arrays.starts[number] + jnp.arange(self.horizon)
            if self.blocks is not None:
                return self._blocked(
                    arrays, weights, periods, scores[periods[0]], bounds[:, periods[:1]], arrays.starters[number]
                )
            earlier = [coefficients[jnp.maximum(periods - 1, 0)] for coefficients in censoring]
            return self._weighted(
                arrays, weights, periods, scores[periods], earlier, bounds[:, periods], arrays.reach[number]
            )

        return lax.map(one_start, jnp.arange(len(arrays.starts))).reshape(-1, weights.shape[1]), ok

    def _weighted(
        self,
        arrays: DynamicArrays,
        weights: Array,
        periods: Array,
        scores: Array,
        censoring: list[Array],
        bounds: AnyArray,
        reach: Array,
    ) -> Array:
        largest = jnp.sqrt(jnp.finfo(weights.dtype).max)

        def visit(total: Array, cut: Cut) -> Array:
            histories, timing, design, censoring_design, block = cut(
                (arrays.histories, arrays.timing, arrays.design, arrays.censoring_design, weights)
            )
            index = linear_index(design, scores)
            if self.support is not None:
                block = block * weighting.on_support(index, bounds, periods <= arrays.versus)
            at_risk = jnp.stack(weighting.arms_at_risk(histories, periods, arrays.versus, timing), axis=1)
            exits = histories.exited & (histories.last == periods[:, None])
            masks = jnp.stack([at_risk * exits[:, None], at_risk], axis=2).astype(block.dtype)

            def one_period(k: Array, carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
                sums, running = carry
                leaving = [
                    censoring_design @ coefficients[k] for coefficients in censoring if censoring_design is not None
                ]
                waited = timing and weighting.period_shares(histories, timing, periods[k])[:, None].astype(block.dtype)
                factors = weighting.weight_factors(periods[0], periods[k], arrays.versus, index[k], leaving, waited)
                # A weight may overflow where the spell is not in the arm or not drawn, and zero times that is NaN.
                running = [
                    before if factor is None else jnp.minimum(before * jnp.minimum(factor, largest), largest)
                    for before, factor in zip(running, factors, strict=True)
                ]
                return sums.at[k].add(
                    jnp.stack([design_sums(masks[k, arm].T, running[arm]) for arm in range(2)])
                ), running

            # The last row of the sums holds the size of the treated group.
            total = total.at[-1, 0, 0].add((histories.start == periods[0]).astype(block.dtype) @ block)
            followed = jnp.where(at_risk.any(axis=(1, 2)), 1 + jnp.arange(self.horizon), 0).max()
            return lax.fori_loop(0, followed, one_period, (total, [block, block]))[0]

        empty = jnp.zeros((self.horizon + 1, 2, 2, weights.shape[1]), weights.dtype)
        sums = over_blocks(visit, empty, len(weights), reach, BLOCK_ROWS // 4)
        treated, controls = sums[:-1].swapaxes(0, 1)
        size, untreated = sums[-1, 0, 0], _followed(controls[:, 0], controls[:, 1])
        curves = jnp.concatenate([weighting.survival_from(treated[:, 0], treated[:, 1]), untreated])
        return jnp.concatenate(
            [jnp.where((size > 0) & (controls[0, 1] > _LEAST_OVERLAP * size), curves, jnp.nan), size[None]]
        )

    def _blocked(
        self, arrays: DynamicArrays, weights: Array, periods: Array, scores: Array, bounds: AnyArray, starters: Array
    ) -> Array:
        assert self.blocks is not None
        histories, index, start = arrays.histories, arrays.design @ scores, periods[0]
        treated = histories.start == start
        end = jnp.where(treated, histories.last, jnp.minimum(histories.last, histories.start - 1))
        weights = weights * (end >= start)[:, None] * weighting.on_support(index[None], bounds, jnp.ones(1, bool))
        ordered, mass = lax.sort([index[starters], weights[starters] * (starters >= 0)[:, None]], dimension=0)
        running = cumulative_sum(mass)
        shares = jnp.arange(1, self.blocks, dtype=mass.dtype)[:, None, None] / self.blocks
        edges = jnp.take_along_axis(ordered, (running < shares * running[-1] * (1 - 1e-9)).sum(axis=1), axis=0)
        # An edge at the highest treated score would leave the controls above it without a treated block.
        highest = jnp.where(mass > 0, ordered, -jnp.inf).max(axis=0)
        block = sum(index > edge + 1e-9 for edge in jnp.where(edges < highest - 1e-9, edges, jnp.inf))
        exited = histories.exited & (histories.last == end)
        place = jnp.clip(end - start, 0, self.horizon)[:, None], exited[:, None] * 1, treated[:, None] * 1, block
        totals = jnp.zeros((self.horizon + 1, 2, 2, self.blocks, weights.shape[1]), weights.dtype)
        totals = totals.at[*place, jnp.arange(weights.shape[1])].add(weights)
        exits, at_risk = totals[:-1, 1], cumulative_sum(totals.sum(axis=1), reverse=True)[:-1]
        size = at_risk[0, 1]
        curves = jnp.concatenate(
            [weighting.survival_from(exits[:, 1], at_risk[:, 1]), _followed(exits[:, 0], at_risk[:, 0])]
        )
        return jnp.concatenate(
            [jnp.where(size > 0, curves * size, 0).sum(axis=1) / size.sum(axis=0), size.sum(axis=0)[None]]
        )


def _followed(exits: Array, at_risk: Array) -> Array:
    """Missing once the controls have run out without all exiting."""
    survival = weighting.survival_from(exits, at_risk)
    return jnp.where((jnp.cumsum(at_risk <= 0, axis=0) > 0) & (survival > 1e-12), jnp.nan, survival)
