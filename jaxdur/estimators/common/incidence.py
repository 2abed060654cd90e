"""The cumulative incidence of one kind of exit among several: Σ S(t−) dΛ(t) (Aalen and Johansen 1978)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdur.estimators.common.risk_sets import RiskSets, Running


@dataclass(frozen=True)
class Incidence:
    """A wanted exit adds the survival before it. Any exit at u takes away a share of F(t) − F(u)."""

    sets: RiskSets

    @cached_property
    def _before(self) -> np.ndarray:
        return np.append(1, self.sets.survival[:-1])

    @cached_property
    def curve(self) -> np.ndarray:
        return np.cumsum(self._before * self.sets.of_wanted.increments)

    def running(self, slot: np.ndarray) -> Running:
        sets, ones, shares = self.sets, np.ones(len(slot)), self.sets.log_survival_slopes
        others = Running(sets, self.curve * shares, slot, ones), Running(sets, shares, slot, -self.curve[slot])
        return Running(sets, self._before, slot, ones, wanted=True, plus=others)

    @property
    def variance(self) -> np.ndarray:
        """The infinitesimal jackknife's, in each slot. A row's influence is a − F(t) · b, with running sums a and b."""
        sets, shares = self.sets, self.sets.log_survival_slopes
        terms = (sets.of_wanted, self._before), (sets, self.curve * shares), (sets, shares)
        (own, other, second), (own_drift, other_drift, second_drift) = zip(
            *((each.influence(slopes), each.jump_and_drift(slopes)[1]) for each, slopes in terms), strict=True
        )
        first, first_drift = own + other, own_drift + other_drift
        a, b = sets.running_squares(first, first_drift), sets.running_squares(second, second_drift)
        both = sets.running_squares(first + second, first_drift + second_drift)
        return np.maximum(a - self.curve * (both - a - b) + self.curve**2 * b, 0)
