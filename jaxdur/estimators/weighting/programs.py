"""The statistics of dynamic weighting and blocking. Each gives both arms' curves, and the treated, by start."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdur.core import weighting
from jaxdur.core.accumulate import cumulative_sum, safe_ratio
from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.platforms import each
from jaxdur.core.regression.design import AnyMatrix, linear_index
from jaxdur.core.regression.logits import BLOCK_ROWS, NEVER, Logits, index_range, over_blocks, refit_logits
from jaxdur.estimators.weighting.sums import Models, Rows

# Controls whose odds add up to less than this share of the treated do not resemble them at all.
LEAST_OVERLAP = 1e-3
# The products with the design are bound by memory unless they serve this many replicates at once.
CHUNK = 32


class DynamicArrays(NamedTuple):
    histories: weighting.Histories
    design: AnyMatrix
    censoring_design: AnyMatrix | None
    treatment: Logits
    censoring: tuple[Logits, Logits] | None  # of the treated and the not yet treated
    starts: np.ndarray
    reach: np.ndarray  # [starts]: the leading rows that are at risk at each
    starters: np.ndarray  # [starts, rows]: the cells of the treated, padded with −1
    versus: np.ndarray
    supported_until: np.ndarray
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
        scores, converged = refit_logits(
            arrays.treatment, weights, self.pooled, BLOCK_ROWS, self.support == "minmax" or self.blocks is not None
        )
        ok, censoring = converged.all(axis=0), list[Array]()
        for logits in arrays.censoring or ():
            coefficients, converged = refit_logits(logits, weights, self.pooled, BLOCK_ROWS)
            ok, censoring = ok & converged.all(axis=0), [*censoring, coefficients]
        bounds = weighting.trimmed(arrays.trim, scores[:, 0] != NEVER)
        if self.support == "minmax":
            bounds = index_range(arrays.treatment.risks, weights, scores, BLOCK_ROWS)

        if self.blocks is None:
            return self._weighted(arrays, weights, scores, censoring, bounds).reshape(-1, weights.shape[1]), ok

        def one_start(number: Array) -> Array:
            periods = arrays.starts[number] + jnp.arange(self.horizon)
            return self._blocked(
                arrays, weights, periods, scores[periods[0]], bounds[:, periods[:1]], arrays.starters[number]
            )

        return lax.map(one_start, jnp.arange(len(arrays.starts))).reshape(-1, weights.shape[1]), ok

    def _weighted(
        self, arrays: DynamicArrays, weights: Array, scores: Array, censoring: list[Array], bounds: AnyArray
    ) -> Array:
        """[starts, outputs, replicates]. The few treated of each start are summed apart from the controls of all."""
        followed = arrays.starts[:, None] + jnp.arange(self.horizon)
        models = Models(
            arrays.versus, scores, censoring, bounds if self.support is not None else None, arrays.supported_until
        )
        rows = Rows(arrays.histories, arrays.design, arrays.censoring_design, weights)

        def treated_sums(start: tuple[Array, Array]) -> Array:
            periods, starters = start
            own = jax.tree.map(lambda values: values[starters], rows)
            return models.treated_sums(own._replace(weights=own.weights * (starters >= 0)[:, None]), periods)

        treated = each(treated_sums, (followed, arrays.starters))
        empty = jnp.zeros((*followed.shape, *treated.shape[2:]), weights.dtype)
        controls = over_blocks(
            lambda total, cut: models.add_controls(total, cut(rows), followed),
            empty,
            len(weights),
            arrays.reach[0],
            BLOCK_ROWS // 4,
        )

        def outputs(treated: Array, controls: Array) -> Array:
            size, treated = treated[-1, 0], treated[:-1]
            survival = [
                weighting.survival_from(treated[:, 0], treated[:, -1]),
                _followed(controls[:, 0], controls[:, -1]),
            ]
            incidence = [
                weighting.incidence_from(own, safe_ratio(sums[:, 1], sums[:, -1])) + 0 * own
                for own, sums in zip(survival, (treated, controls), strict=True)
                if arrays.histories.wanted is not None
            ]
            curves, overlap = (
                jnp.concatenate(survival + incidence),
                (size > 0) & (controls[0, -1] > LEAST_OVERLAP * size),
            )
            return jnp.concatenate([jnp.where(overlap, curves, jnp.nan), size[None]])

        return jax.vmap(outputs)(treated, controls)

    def _blocked(
        self, arrays: DynamicArrays, weights: Array, periods: Array, scores: Array, bounds: AnyArray, starters: Array
    ) -> Array:
        assert self.blocks is not None
        histories, index, start = arrays.histories, linear_index(arrays.design, scores), periods[0]
        treated = histories.start == start
        end = jnp.where(treated, histories.last, jnp.minimum(histories.last, histories.start - 1))
        weights = weights * ((end >= start) & histories.seen_in(start))[:, None]
        weights = weights * weighting.on_support(index[None], bounds, jnp.ones(1, bool))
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
