"""The statistics behind kernel hazards: choose a bandwidth, then smooth."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdur.core.accumulate import safe_ratio, take_rows
from jaxdur.core.arrays import AnyArray
from jaxdur.core.bandwidths import ErrorOperators, cross_validation, mean_squared_error
from jaxdur.core.kernels import Kernel, Support, kernel_weights, kernel_window, squared
from jaxdur.core.smoothing import occurrence_over_exposure, smooth, smooth_exposure
from jaxdur.core.survival import hazard_increments
from jaxdur.engine.compiling import program
from jaxdur.estimators.common.risk_sets import split_cells


class ErrorSearch(NamedTuple):
    """What the estimated mean squared error needs. `slot` and `scale` turn weight at risk into people, on `grid`."""

    candidates: AnyArray
    pilot_bandwidth: AnyArray
    grid: AnyArray
    slot: AnyArray
    scale: AnyArray
    operators: ErrorOperators
    averaging: AnyArray  # [points]
    blending: AnyArray  # [queries, points]: smooths the local choices


class ValidationSearch(NamedTuple):
    """What cross-validation needs: bins on a lattice, and each slot's observed exits with their squared weights."""

    candidates: AnyArray
    support: Support
    bin_times: AnyArray
    bin_of_slot: AnyArray
    counted: AnyArray
    exits: AnyArray
    squared_exits: AnyArray


Search = ErrorSearch | ValidationSearch


class HazardArrays(NamedTuple):
    times: AnyArray
    support: Support
    at: AnyArray  # [queries]
    bandwidth: AnyArray  # [queries]: the bandwidths themselves, or with a search the factor on its choice
    search: Search | None


@dataclass(frozen=True)
class HazardStatistic:
    """The hazard at each query, then the bandwidth used there.

    With `exposure`, exits and time at risk are smoothed apart and then divided, as a conditional hazard needs.
    """

    kernel: Kernel
    span: int
    local: bool = False
    exposure: Literal["lattice", "continuous"] | None = None

    def __call__(self, arrays: HazardArrays, weights: Array) -> tuple[Array, Array]:
        exits, at_risk = split_cells(weights)
        bandwidth = arrays.bandwidth[:, None]
        if arrays.search is not None:
            bandwidth = self._admissible(arrays, bandwidth * self._choose(arrays, exits, at_risk))
        hazard = jnp.maximum(self.hazard(arrays, exits, at_risk, arrays.at[:, None], bandwidth), 0)
        return jnp.concatenate([hazard, jnp.broadcast_to(bandwidth, hazard.shape)]), at_risk.max(axis=0) > 0

    def hazard(self, arrays: HazardArrays, exits: Array, at_risk: Array, at: AnyArray, bandwidth: AnyArray) -> Array:
        """Before negative values are set to zero."""
        window = kernel_window(self.kernel, arrays.support, at, bandwidth)
        if self.exposure is None:
            return smooth(arrays.times, hazard_increments(exits, at_risk), window, self.span)
        if self.exposure == "lattice":
            points = jnp.diff(arrays.times, prepend=arrays.times[0]) > 0
            exposure = smooth(arrays.times, at_risk * (points * arrays.support.step)[:, None], window, self.span)
        else:
            exposure = smooth_exposure(arrays.times, at_risk, arrays.times[0], window, self.span)
        return occurrence_over_exposure(smooth(arrays.times, exits, window, self.span), exposure)

    def criterion(self, arrays: HazardArrays, exits: Array, at_risk: Array) -> Array:
        """[candidates, replicates], averaged over time."""
        search = arrays.search
        if isinstance(search, ValidationSearch):
            return self._cross_validation(search, exits, at_risk)
        assert search is not None
        return jnp.einsum("p,bpr->br", search.averaging, self._errors(arrays, search, exits, at_risk))

    def _choose(self, arrays: HazardArrays, exits: Array, at_risk: Array) -> Array:
        search = arrays.search
        assert search is not None
        if not (self.local and isinstance(search, ErrorSearch)):
            return _best(search.candidates, self.criterion(arrays, exits, at_risk))[None]
        best = _best(search.candidates, self._errors(arrays, search, exits, at_risk))
        return jnp.clip(search.blending @ best, search.candidates[0], search.candidates[-1])

    @staticmethod
    def _admissible(arrays: HazardArrays, bandwidth: AnyArray) -> Array:
        return jnp.maximum(bandwidth, 2 * arrays.support.step)

    def _errors(self, arrays: HazardArrays, search: ErrorSearch, exits: Array, at_risk: Array) -> Array:
        window = kernel_window(self.kernel, arrays.support, search.grid[:, None], search.pilot_bandwidth)
        pilot = jnp.maximum(smooth(arrays.times, hazard_increments(exits, at_risk), window), 0)
        people = jnp.maximum(take_rows(at_risk, search.slot) * search.scale[:, None], 1)
        return mean_squared_error(search.operators, pilot, people)

    def _cross_validation(self, search: ValidationSearch, exits: Array, at_risk: Array) -> Array:
        increments = hazard_increments(exits, at_risk)
        typical = safe_ratio(search.squared_exits, search.exits)[:, None]
        # Every copy of a resampled spell must be left out together. Their squared weights are not known once spells
        # share a cell; this is exact for a cell of one spell and at the observed weights, and unbiased otherwise.
        change = exits - search.exits[:, None]
        own = search.squared_exits[:, None] + 2 * typical * change + change**2
        others = safe_ratio(exits**2 - own, at_risk * jnp.where(at_risk > 1.001 * typical, at_risk - typical, 0))
        binned = partial(jax.ops.segment_sum, segment_ids=search.bin_of_slot, num_segments=len(search.bin_times))
        sums = binned(increments), binned(increments**2 - others)
        return cross_validation(
            self.kernel, search.support, search.bin_times, *sums, search.counted, search.candidates, self.span
        )


def _best(candidates: AnyArray, criterion: AnyArray) -> Array:
    """The smallest candidate that minimises `criterion` over its first axis. XLA's `argmin` is far slower."""
    shaped = candidates.reshape((-1,) + (1,) * (criterion.ndim - 1))
    return jnp.where(criterion == criterion.min(axis=0), shaped, candidates[-1]).min(axis=0)


@dataclass(frozen=True)
class CriterionStatistic:
    hazard: HazardStatistic

    def __call__(self, arrays: HazardArrays, weights: Array) -> tuple[Array, Array]:
        exits, at_risk = split_cells(weights)
        return self.hazard.criterion(arrays, exits, at_risk), at_risk.max(axis=0) > 0


@program(0)
def binomial_variance(statistic: HazardStatistic, arrays: HazardArrays, bandwidth: Array, variances: Array) -> Array:
    """Σ weight² · the variance of each increment, for every query."""
    window = kernel_window(statistic.kernel, arrays.support, arrays.at[:, None], bandwidth[:, None])
    return jnp.maximum(smooth(arrays.times, variances[:, None], squared(window), statistic.span)[:, 0], 0)


@program(0)
def weights_at(kernel: Kernel, support: Support, times: Array, at: Array, bandwidth: Array) -> Array:
    return kernel_weights(kernel_window(kernel, support, at, bandwidth), times)


@program(0)
def cell_gradient(statistic: HazardStatistic, arrays: HazardArrays, cells: Array, at: Array, bandwidth: Array) -> Array:
    """The derivative of one hazard with respect to each cell's weight, at a fixed bandwidth."""
    query = at.reshape(1, 1), bandwidth.reshape(1, 1)
    return jax.grad(lambda weights: statistic.hazard(arrays, *split_cells(weights[:, None]), *query)[0, 0])(cells)
