"""How a smoothed hazard varies: its influence function at a fixed bandwidth, and limits for when exits are few."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdur.core import polynomials
from jaxdur.core.arrays import AnyArray, on_host, xp
from jaxdur.core.kernels import Window, kernel_weights, kernel_window, squared
from jaxdur.core.smoothing import smooth
from jaxdur.engine.influence.slopes import AtCells, blocks
from jaxdur.estimators.common.analysis import Limits
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.hazards.programs import HazardArrays, HazardStatistic
from jaxdur.estimators.hazards.roughness import effective_people

# ∫K³ / ∫K² of a local parabola's kernel is about this share of the weight at its own point, also at a boundary.
_SKEW_PER_WEIGHT = 0.7
# A running sum over more slots × outputs than this is held at every so many slots, with straight lines between.
_TABLE_VALUES = 2**22


class Spread(NamedTuple):
    """Of independent spells. A true hazard that is d higher adds `skew` · d to the variance."""

    variance: np.ndarray
    skew: np.ndarray


@dataclass(frozen=True)
class KernelSums:
    """`arrays` hold the bandwidths themselves."""

    sets: RiskSets
    statistic: HazardStatistic
    arrays: HazardArrays

    def _window(self, outputs: np.ndarray) -> Window:
        at, bandwidth = self.arrays.at[outputs], self.arrays.bandwidth[outputs]
        return kernel_window(self.statistic.kernel, self.arrays.support, at, bandwidth)

    @on_host()
    def spread(self, count: int) -> Spread:
        sets, window = self.sets, self._window(np.arange(count)[:, None])
        variances = ratio(sets.exit_totals(sets.people.squared_mass) * (1 - sets.increments), sets.at_risk**2)
        if count * len(variances) <= _TABLE_VALUES // 8:  # Running moments of a squared parabola lose some digits.
            variance = kernel_weights(window, xp.asarray(sets.times)) ** 2 @ variances
        else:
            variance = smooth(sets.times, xp.asarray(variances[:, None]), squared(window), self.statistic.span)[:, 0]
        own_weight = np.asarray(kernel_weights(window, window.at))[:, 0]
        people = effective_people(sets, np.asarray(window.at[:, 0]))
        return Spread(np.maximum(variance, 0), _SKEW_PER_WEIGHT * own_weight / people)

    @on_host()
    def select(self, outputs: np.ndarray) -> AtCells:
        """An exit adds its own weight, and time at risk takes away that of the exits which it dilutes."""
        sets, window = self.sets, self._window(outputs)
        stride = -(-len(sets.times) * len(outputs) // _TABLE_VALUES)
        exits, pieces, sums = sets.exit_totals(sets.people.mass), [], np.zeros((2, len(outputs)))
        for first in blocks(np.arange(0, len(sets.times), stride), stride * len(outputs)):
            slots = np.arange(first[0], min(first[-1] + stride, len(sets.times)))
            weights = self._weights(window, slots)
            exposed = self._exposed(window, slots, weights)
            pieces.append(np.add.reduceat(exposed, first - first[0]))
            sums += exits[slots] @ weights, sets.at_risk[slots] @ exposed
        steps, per_exit, per_exposure = np.concatenate(pieces), ratio(np.ones(1), sets.at_risk), np.ones(1)
        if self.statistic.exposure is not None:
            per_exit, per_exposure = np.ones(len(per_exit)), ratio(np.ones(1), sums[1])
            steps *= sums[0] * per_exposure**2
        drift = np.cumsum(steps, axis=0)

        @on_host()
        def at_cells(cells: np.ndarray) -> np.ndarray:
            slot = np.minimum(cells % sets.size, len(sets.times) - 1)
            jump = self._weights(window, slot) * (per_exit[slot] * (cells < sets.size))[:, None] * per_exposure
            ahead = (np.minimum(slot // stride * stride + stride, len(sets.times)) - 1 - slot) / stride
            return jump - drift[slot // stride] + ahead[:, None] * steps[slot // stride]

        return at_cells

    def _weights(self, window: Window, slots: np.ndarray) -> np.ndarray:
        return np.asarray(kernel_weights(window, xp.asarray(self.sets.times[slots, None])))

    def _exposed(self, window: Window, slots: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sets = self.sets
        if self.statistic.exposure is None:
            return weights * ratio(sets.increments[slots], sets.at_risk[slots])[:, None]
        if self.statistic.exposure == "lattice":
            return weights * (self.arrays.support.step * (slots > 0))[:, None]
        edges = np.clip(sets.times[np.append(max(slots[0] - 1, 0), slots), None], window.left, window.right)
        integral = polynomials.antiderivative(window.polynomial)
        values: AnyArray = -window.bandwidth * polynomials.evaluate(integral, (window.at - edges) / window.bandwidth)
        return np.diff(values, axis=0)


def skewed_limits(centre: np.ndarray, terms: Sequence[tuple[np.ndarray | float, Spread]]) -> Limits:
    """For a function of hazards, each with its slope in it.

    A hazard's own limits are the values from which it is z errors away, like Wilson's for a share. They are combined
    as in Zou and Donner (2008).
    """

    def limits(error: np.ndarray, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        own, sides = np.zeros(len(centre)), np.zeros((2, len(centre)))
        for slope, (variance, skew) in terms:
            shift, reach = slope * z**2 * skew / 2, np.abs(slope) * z * np.sqrt(variance + (z * skew / 2) ** 2)
            own, sides = own + slope**2 * variance, sides + np.square([reach - shift, reach + shift])
        below, above = np.sqrt(
            np.where(error**2 < own, sides * ratio(error**2, own), sides + z**2 * np.abs(error**2 - own))
        )
        return centre - below, centre + above

    return limits
