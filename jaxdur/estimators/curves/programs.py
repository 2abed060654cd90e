"""The statistics of survival curves, plain and weighted by a propensity score."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdur.core import survival as core
from jaxdur.core.accumulate import take_rows
from jaxdur.core.arrays import AnyArray, namespace
from jaxdur.core.logits import BLOCK_ROWS, Logits, refit_logits
from jaxdur.engine.plan import Links, cell_weights
from jaxdur.engine.problem import Statistic
from jaxdur.estimators.common.risk_sets import split_cells

_SPARSELY_REPORTED = 256


class CurveArrays(NamedTuple):
    times: np.ndarray
    reported: np.ndarray
    horizon: np.ndarray


@dataclass(frozen=True)
class CurveStatistic:
    """Survival and the cumulative hazard at the reported slots, then the median and restricted mean if wanted."""

    summaries: bool

    def __call__(self, arrays: CurveArrays, weights: Array) -> tuple[Array, Array]:
        if self.summaries or len(arrays.times) < _SPARSELY_REPORTED * len(arrays.reported):
            return self._whole_curves(arrays, weights)
        return lax.platform_dependent(arrays, weights, cpu=self._reported_alone, default=self._whole_curves)

    @staticmethod
    def _reported_alone(arrays: CurveArrays, weights: Array) -> tuple[Array, Array]:
        exits, withdrawals = weights.reshape(2, -1, weights.shape[-1])
        survival, hazard, seen = core.curves_at(exits, withdrawals, jnp.asarray(arrays.reported))
        return jnp.concatenate([survival, hazard]), seen

    def _whole_curves(self, arrays: CurveArrays, weights: Array) -> tuple[Array, Array]:
        exits, at_risk = split_cells(weights)
        increments = core.hazard_increments(exits, at_risk)
        survival, times = core.product_limit(increments), jnp.asarray(arrays.times)
        outputs = [
            take_rows(curve, jnp.asarray(arrays.reported)) for curve in (survival, core.nelson_aalen(increments))
        ]
        if self.summaries:
            # A curve that never falls to a half has not failed: its median lies beyond the data.
            median = core.median_duration(times, survival)
            outputs.append(jnp.where(jnp.isnan(median), jnp.inf, median)[None])
            outputs.append(core.restricted_mean(times, survival, jnp.asarray(arrays.horizon))[None])
        return jnp.concatenate(outputs), jnp.ones(len(at_risk), at_risk.dtype) @ at_risk > 0


class PropensityArrays(NamedTuple):
    logits: Logits
    treated: np.ndarray
    scale: np.ndarray
    links: list[Links]
    curves: list[CurveArrays]


@dataclass(frozen=True)
class PropensityStatistic:
    """Refits the score, then hands each arm's weights to the statistic of its curve."""

    curves: tuple[tuple[Statistic, int], ...]
    for_treated: bool
    heavy = True

    def __call__(self, arrays: PropensityArrays, weights: Array) -> tuple[Array, Array]:
        coefficients, converged = refit_logits(arrays.logits, weights * arrays.scale, False, BLOCK_ROWS)
        index = arrays.logits.risks.design @ coefficients[0]
        weighted = jnp.where(weights > 0, weights * arm_factor(index, arrays.treated[:, None], self.for_treated), 0)
        results = [
            statistic(curve, cell_weights(links, cells, weighted))
            for (statistic, cells), links, curve in zip(self.curves, arrays.links, arrays.curves, strict=True)
        ]
        return jnp.concatenate([estimates for estimates, _ in results]), converged[0] & results[0][1] & results[1][1]


def arm_factor(index: AnyArray, treated: AnyArray, for_treated: bool) -> AnyArray:
    xp = namespace(index)
    odds = xp.exp(xp.where(treated, -index, index))
    return xp.where(treated, 1, odds) if for_treated else 1 + odds
