"""The statistics of survival curves, plain and weighted by a propensity score."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core import survival as core
from jaxdur.core.accumulate import take_rows
from jaxdur.core.arrays import AnyArray, namespace
from jaxdur.core.fast.platforms import by_platform, each
from jaxdur.core.regression.design import linear_index
from jaxdur.core.regression.logits import BLOCK_ROWS, Logits, refit_logits
from jaxdur.engine.plan import Links, cell_weights
from jaxdur.engine.problem import Statistic
from jaxdur.estimators.common.risk_sets import split_cells

_SPARSELY_REPORTED = 256


class CurveArrays(NamedTuple):
    times: np.ndarray
    reported: np.ndarray
    horizon: np.ndarray
    shares: np.ndarray | None = None  # of the quantiles
    last_time: np.ndarray | None = None  # at risk


@dataclass(frozen=True)
class CurveStatistic:
    """Survival, the cumulative hazard and any incidence at the reported slots; then the mean and quantiles."""

    competing: bool = False

    def size(self, arrays: CurveArrays) -> int:
        summaries = 0 if arrays.shares is None else 1 + len(arrays.shares)
        return (2 + self.competing) * len(arrays.reported) + summaries

    def __call__(self, arrays: CurveArrays, weights: Array) -> tuple[Array, Array]:
        densely = len(arrays.times) < _SPARSELY_REPORTED * len(arrays.reported)
        if densely or self.competing or arrays.shares is not None:
            return self._whole_curves(arrays, weights)
        return by_platform(arrays, weights, cpu=self._reported_alone, default=self._whole_curves)

    @staticmethod
    def _reported_alone(arrays: CurveArrays, weights: Array) -> tuple[Array, Array]:
        exits, withdrawals = weights.reshape(2, -1, weights.shape[-1])
        survival, hazard, seen = core.curves_at(exits, withdrawals, jnp.asarray(arrays.reported))
        return jnp.concatenate([survival, hazard]), seen

    def _whole_curves(self, arrays: CurveArrays, weights: Array) -> tuple[Array, Array]:
        if self.competing:
            others, withdrawals, wanted = jnp.split(weights, 3)
            weights = jnp.concatenate([others + wanted, withdrawals])
        exits, at_risk = split_cells(weights)
        increments = core.hazard_increments(exits, at_risk)
        survival, times = core.product_limit(increments), jnp.asarray(arrays.times)
        curves = [survival, core.nelson_aalen(increments)]
        if self.competing:
            curves.append(core.aalen_johansen(survival, core.hazard_increments(wanted, at_risk)))
        outputs = [take_rows(curve, jnp.asarray(arrays.reported)) for curve in curves]
        if arrays.shares is not None:
            outputs.append(core.restricted_mean(times, survival, jnp.asarray(arrays.horizon))[None])
            # A curve that never falls so far has not failed: its quantile lies beyond the data.
            quantiles = each(
                lambda share: core.quantile_duration(times, survival, share, arrays.last_time), arrays.shares
            )
            outputs.append(jnp.where(jnp.isnan(quantiles), jnp.inf, quantiles))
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
        index = linear_index(arrays.logits.risks.design, coefficients[0])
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
