"""The statistics behind kernel hazards: choose a bandwidth, then smooth."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

from jax import Array

from jaxdur.core.accumulate import safe_ratio, take_rows, totals_by
from jaxdur.core.arrays import AnyArray, xp
from jaxdur.core.bandwidths import ErrorOperators, cross_validation, mean_squared_error
from jaxdur.core.kernels import Kernel, Support, kernel_window
from jaxdur.core.smoothing import occurrence_over_exposure, smooth, smooth_exposure
from jaxdur.core.survival import hazard_increments
from jaxdur.estimators.common.risk_sets import split_cells


class Steadying(NamedTuple):
    """What a local choice needs besides."""

    noise: AnyArray  # [candidates, points, grid]: from the hazard over the people at risk to the noise in a bias
    nearby: AnyArray  # [points, points]: averages errors over a small neighbourhood
    pooling: AnyArray  # [points, points]: and over a large one
    blending: AnyArray  # [queries, points]: smooths the choices
    widest: AnyArray  # [queries]


class ErrorSearch(NamedTuple):
    """What the estimated mean squared error needs. `slot` and `scale` turn weight at risk into people, on `grid`."""

    candidates: AnyArray
    pilot_bandwidth: AnyArray  # [grid]
    grid: AnyArray
    slot: AnyArray
    scale: AnyArray
    operators: ErrorOperators
    averaging: AnyArray  # [points]
    local: Steadying | None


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
    """The hazard at each query, then the bandwidth used there, then the one for its bias-corrected interval.

    With `exposure`, exits and time at risk are smoothed apart and then divided, as a conditional hazard needs.
    """

    kernel: Kernel
    span: int
    exposure: Literal["lattice", "continuous"] | None = None

    def __call__(self, arrays: HazardArrays, weights: Array) -> tuple[Array, Array]:
        exits, at_risk = split_cells(weights)
        bandwidths = [arrays.bandwidth[:, None]] * 2
        if arrays.search is not None:
            bandwidths = [
                self._admissible(arrays, bandwidths[0] * each) for each in self._choose(arrays, exits, at_risk)
            ]
        hazard = self.hazard(arrays, exits, at_risk, arrays.at[:, None], bandwidths[0])
        # A corrected estimate centres an interval, and cutting it off at zero would shift that.
        hazard = hazard if self.kernel.quadratic else xp.maximum(hazard, 0)
        return xp.concatenate(xp.broadcast_arrays(hazard, *bandwidths)), at_risk.max(axis=0) > 0

    def hazard(self, arrays: HazardArrays, exits: Array, at_risk: Array, at: AnyArray, bandwidth: AnyArray) -> Array:
        """Before negative values are set to zero."""
        window = kernel_window(self.kernel, arrays.support, at, bandwidth)
        if self.exposure is None:
            return smooth(arrays.times, hazard_increments(exits, at_risk), window, self.span)
        if self.exposure == "lattice":
            points = xp.diff(arrays.times, prepend=arrays.times[0]) > 0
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
        errors = mean_squared_error(search.operators, *self._pilot(arrays, search, exits, at_risk))
        return xp.matmul(search.averaging, errors)

    def _choose(self, arrays: HazardArrays, exits: Array, at_risk: Array) -> tuple[Array, Array]:
        """The bandwidth for the estimate, and the one for its interval."""
        search = arrays.search
        assert search is not None
        if not isinstance(search, ErrorSearch) or (local := search.local) is None:
            best = _best(search.candidates, self.criterion(arrays, exits, at_risk))[None]
            return best, best
        pilot, people = self._pilot(arrays, search, exits, at_risk)
        # Errors are pooled relative to a typical variance, so that thin data nearby do not outweigh the rest.
        middle, tiny = search.operators.variance[len(search.candidates) // 2], xp.finfo(pilot.dtype).tiny
        scale = 1 / xp.maximum(middle @ ((pilot + pilot.mean(axis=0) / 10) / people), tiny)
        operators = search.operators.bias, local.noise, search.operators.variance
        bias = (operators[0] @ pilot) ** 2 * scale
        noise, variance = (each @ (pilot / people) * scale for each in operators[1:])
        # The estimate believes only a bias that stands out from the pilot's noise, and on the log scale one sharp peak
        # does not narrow it far away. The interval believes all of the bias.
        believed = xp.maximum(local.nearby @ (bias - 2 * noise), 0) + local.nearby @ variance
        criteria = xp.log(xp.maximum(believed, tiny)), bias + variance
        logs = xp.log(search.candidates)
        bold, cautious = (xp.exp(local.blending @ _best(logs, local.pooling @ each)) for each in criteria)
        bold = xp.minimum(bold, local.widest[:, None])
        return bold, xp.minimum(bold, cautious)

    @staticmethod
    def _admissible(arrays: HazardArrays, bandwidth: AnyArray) -> Array:
        return xp.maximum(bandwidth, 2 * arrays.support.step)

    def _pilot(self, arrays: HazardArrays, search: ErrorSearch, exits: Array, at_risk: Array) -> tuple[Array, Array]:
        """The pilot hazard and the people at risk, each [grid, replicates]."""
        window = kernel_window(self.kernel, arrays.support, search.grid[:, None], search.pilot_bandwidth[:, None])
        pilot = xp.maximum(smooth(arrays.times, hazard_increments(exits, at_risk), window, self.span), 0)
        return pilot, xp.maximum(take_rows(at_risk, search.slot) * search.scale[:, None], 1)

    def _cross_validation(self, search: ValidationSearch, exits: Array, at_risk: Array) -> Array:
        increments = hazard_increments(exits, at_risk)
        typical = safe_ratio(search.squared_exits, search.exits)[:, None]
        # Every copy of a resampled spell must be left out together. Their squared weights are not known once spells
        # share a cell; this is exact for a cell of one spell and at the observed weights, and unbiased otherwise.
        change = exits - search.exits[:, None]
        own = search.squared_exits[:, None] + 2 * typical * change + change**2
        others = safe_ratio(exits**2 - own, at_risk * xp.where(at_risk > 1.001 * typical, at_risk - typical, 0))
        binned = partial(totals_by, group=search.bin_of_slot, size=len(search.bin_times))
        sums = binned(increments), binned(increments**2 - others)
        return cross_validation(
            self.kernel, search.support, search.bin_times, *sums, search.counted, search.candidates, self.span
        )


def is_least(criterion: AnyArray) -> AnyArray:
    """Along the first axis. On a lattice two bandwidths may give the same window, and rounding must not part them."""
    least = criterion.min(axis=0)
    return criterion <= least + 1e-11 * abs(least)


def _best(candidates: AnyArray, criterion: AnyArray) -> Array:
    """The smallest candidate that minimises `criterion` over its first axis. XLA's `argmin` is far slower."""
    shaped = candidates.reshape((-1,) + (1,) * (criterion.ndim - 1))
    return xp.where(is_least(criterion), shaped, candidates[-1]).min(axis=0)


@dataclass(frozen=True)
class CriterionStatistic:
    hazard: HazardStatistic

    def __call__(self, arrays: HazardArrays, weights: Array) -> tuple[Array, Array]:
        exits, at_risk = split_cells(weights)
        return self.hazard.criterion(arrays, exits, at_risk), at_risk.max(axis=0) > 0
