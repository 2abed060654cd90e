"""A Cox model's refit in replicates."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core.regression import cox
from jaxdur.core.regression.maximise import Probe, Status, footprint, maximise, tolerance_for
from jaxdur.engine.covering import Covering
from jaxdur.engine.problem import Part
from jaxdur.engine.shapes import bucket, pad
from jaxdur.estimators.common.regression.probes import rests_on_few_units
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.cox.compute import CoxFit
from jaxdur.estimators.cox.settings import Cox

_TOLERANCE = 1e-5
_MOST_STEPS = 200
# The largest index that leaves ample room for sums and quotients of risks, and how many errors a replicate may add.
_LARGEST_INDEX = {"float32": 25, "float64": 200}
_FAR_ERRORS = 6


class CoxArrays(NamedTuple):
    sample: cox.CoxSample
    start: np.ndarray
    inverse_information: np.ndarray
    basis: np.ndarray
    scale: np.ndarray
    probe: Probe | None


@dataclass(frozen=True)
class CoxStatistic:
    model: cox.CoxModel
    heavy = True

    def __call__(self, arrays: CoxArrays, weights: Array) -> tuple[Array, Array]:
        weights = weights * arrays.scale
        exits = cox.exits_of(arrays.sample, weights, self.model.slots)
        found = maximise(
            lambda point: (None, cox.score(self.model, arrays.sample, exits, weights, point)),
            jnp.repeat(arrays.start[:, None], weights.shape[1], axis=1),
            arrays.inverse_information,
            tolerance_for(len(weights), _TOLERANCE),
            _MOST_STEPS,
            probe=arrays.probe,
        )
        estimates, status = found.estimates(lambda parameters: arrays.basis @ parameters, arrays.probe)
        return estimates, (status != Status.FAILED) & (exits.sum(axis=0) > 0)


def cox_part(study: Study[Cox], fit: CoxFit) -> Part:
    partial, data, ties, precision = fit.partial, fit.partial.data, fit.partial.ties, study.args.precision
    basis, variances = data.regressors.basis, np.maximum(data.design.quadratic(fit.curvature.inverse), 0)
    leverage, probe = (data.exited + partial.expected(1.0)) * variances * data.scale, None
    if rests_on_few_units(study.people, data.cells, data.design, data.exited, leverage, data.covering.block[data.last]):
        probe = Probe(fit.curvature.root, np.linalg.norm(basis @ fit.curvature.root, axis=1))
    rescaled = bool((np.abs(partial.index) + _FAR_ERRORS * np.sqrt(variances)).max() > _LARGEST_INDEX[precision])
    # Where a replicate leaves a category's own slope infinite, its index runs much further than along a dummy.
    rescaled |= probe is not None and any(each.degree > 1 and not each.is_dummy for each in data.of_rows.origins)
    # Subtracting is quicker. It is safe where it cost the full sample few digits and no replicate strays far from that.
    safe = precision == "float64" and partial.sums.layout.subtracts and probe is None and not rescaled
    layout, slots = data.covering if safe else data.covering.exact, bucket(len(data.times))
    sample = cox.CoxSample(
        data.design,
        (2 * data.last + data.exited).astype(np.int32),
        pad(ties.tied, slots, 0) if ties.gone.any() else None,
        *_layout(layout, by_runs=rescaled or len(layout.slot) > layout.slots),
    )
    arrays = CoxArrays(sample, partial.parameters, fit.curvature.inverse, basis, np.array(data.scale), probe)
    size = (4 + 4 * rescaled) * (data.cells.size + len(layout.slot)) + 4 * slots + footprint(len(basis), _MOST_STEPS)
    return Part(CoxStatistic(cox.CoxModel(slots, rescaled)), arrays, data.cells, np.arange(len(basis)), size)


def _layout(layout: Covering, by_runs: bool) -> tuple[np.ndarray | None, ...]:
    """The last four fields of a `CoxSample`."""
    size, opens = bucket(len(layout.slot)), None if layout.opens is None else layout.opens.astype(np.int32)
    goes_on = pad(layout.goes_on, size, False)
    if by_runs:
        return layout.closes.astype(np.int32), opens, goes_on, pad(layout.slot.astype(np.int32), size, 0)
    return None, opens, goes_on if layout.block[-1] > 1 else None, None
