"""A Cox model's refit in replicates."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core import cox
from jaxdur.core.solvers import maximise, tolerance_for
from jaxdur.engine.problem import Part
from jaxdur.engine.shapes import bucket
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.proportional.cox_compute import CoxFit

_TOLERANCE = 1e-5
# Without ties in the data, only the copies of a row are tied in a replicate. Beyond this many exits that is negligible.
_MANY_EXITS = 4096


class CoxArrays(NamedTuple):
    sample: cox.CoxSample
    start: np.ndarray
    inverse_information: np.ndarray
    basis: np.ndarray
    scale: np.ndarray
    rare_exits: np.ndarray


@dataclass(frozen=True)
class CoxStatistic:
    slots: int
    efron: bool
    heavy = True

    def __call__(self, arrays: CoxArrays, weights: Array) -> tuple[Array, Array]:
        weights, listed = weights * arrays.scale, arrays.rare_exits >= 0
        exits = cox.exits_of(arrays.sample, weights, self.slots)
        parameters, converged = maximise(
            lambda point: (None, cox.score(arrays.sample, exits, weights, point, self.efron)),
            jnp.repeat(arrays.start[:, None], weights.shape[1], axis=1),
            arrays.inverse_information,
            tolerance_for(len(weights), _TOLERANCE),
            100,
        )
        # A replicate that draws no exit at a dummy's rare value would put its coefficient at infinity.
        finite = ((weights[arrays.rare_exits] * listed[..., None]).sum(axis=1) > 0) | ~listed[:, :1]
        return jnp.where(finite, arrays.basis @ parameters, jnp.nan), converged & (exits.weight.sum(axis=0) > 0)


def cox_part(fit: CoxFit, efron: bool, weighted: bool) -> Part:
    data, ties = fit.partial.data, fit.partial.ties
    sample = cox.CoxSample(
        design=data.design.T,
        place=(2 * data.last + data.exited).astype(np.int32),
        entered=None if data.entered is None else data.entered.astype(np.int32),
        people=ratio(data.people, data.weights) if weighted else None,
    )
    arrays = CoxArrays(
        sample=sample,
        start=fit.partial.parameters,
        inverse_information=fit.inverse_information,
        basis=data.basis,
        scale=np.array(data.scale),
        rare_exits=data.rare_exits,
    )
    statistic = CoxStatistic(bucket(len(data.times)), efron and (bool(ties.gone.any()) or len(ties.slot) < _MANY_EXITS))
    footprint = 4 * data.cells.size + 8 * statistic.slots + 6 * len(data.names) ** 2
    return Part(statistic, arrays, data.cells, np.arange(len(data.names)), footprint)
