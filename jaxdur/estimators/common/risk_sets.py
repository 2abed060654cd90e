"""Spells as cells of exits and withdrawals in time order, and analytic variances of what is computed from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from jaxdur.core import survival
from jaxdur.data.spells import Spells
from jaxdur.engine.influence.slopes import AtCells, Slopes
from jaxdur.engine.problem import Cells, People
from jaxdur.engine.shapes import bucket, pad


def split_cells(weights: Array) -> tuple[Array, Array]:
    """Exits and the weight at risk, per slot, from the weights of `RiskSets.cells`."""
    exits, withdrawals = weights.reshape(2, -1, weights.shape[-1])
    return exits, survival.at_risk(exits, withdrawals)


@dataclass(frozen=True)
class RiskSets:
    """Slot 0 precedes every exit and has none. Row i is at risk in the slots after `entered[i]`, through `last[i]`.

    Censored spells between the same two slots share a cell, since no estimate can tell them apart.
    """

    times: np.ndarray
    last: np.ndarray
    entered: np.ndarray | None
    exited: np.ndarray
    people: People

    @classmethod
    def of(cls, spells: Spells, people: People, slots: np.ndarray | None = None, origin: float = 0.0) -> "RiskSets":
        """`slots` must hold the time of every exit; by default it holds no others."""
        slots = np.unique(spells.time[spells.exited]) if slots is None else slots
        entered = None if spells.entry is None else np.searchsorted(slots, spells.entry, side="right")
        last = np.searchsorted(slots, spells.time, side="right")
        return cls(times=np.append(origin, slots), last=last, entered=entered, exited=spells.exited, people=people)

    @property
    def size(self) -> int:
        """The number of slots, with padding."""
        return bucket(len(self.times))

    @property
    def padded_times(self) -> np.ndarray:
        return pad(self.times, self.size)

    @cached_property
    def cells(self) -> Cells:
        leaves = np.where(self.exited, self.last, self.size + self.last)
        if self.entered is None:
            return Cells(leaves[:, None], 2 * self.size)
        enters = np.where(self.entered > 0, self.size + self.entered, -1)
        return Cells(np.column_stack([leaves, enters]), 2 * self.size, np.array([1.0, -1.0]))

    def slot(self, at: np.ndarray, side: Literal["left", "right"] = "right") -> np.ndarray:
        """The last slot at or before each time; with side "left", strictly before."""
        return np.searchsorted(self.times[1:], at, side=side)

    def exit_totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.last, values * self.exited, len(self.times))

    def risk_totals(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over the rows at risk in each slot."""
        leaving = np.bincount(self.last, values, len(self.times))
        if self.entered is not None:
            leaving = leaving - np.bincount(self.entered, values, len(self.times))
        return np.cumsum(leaving[::-1])[::-1]

    @cached_property
    def at_risk(self) -> np.ndarray:
        return np.where(self.people_at_risk > 0, self.risk_totals(self.people.mass), 0)

    @cached_property
    def people_at_risk(self) -> np.ndarray:
        return self.risk_totals(self.people.count * (self.people.weight > 0))

    @cached_property
    def increments(self) -> np.ndarray:
        leaving = self.exit_totals(self.people.count * (self.people.weight > 0))
        emptied = (leaving == self.people_at_risk) & (leaving > 0)
        return np.where(emptied, 1, ratio(self.exit_totals(self.people.mass), self.at_risk))

    @property
    def survival(self) -> np.ndarray:
        return np.cumprod(1 - self.increments)

    @property
    def increment_variance(self) -> np.ndarray:
        """Binomial variances. With equal weights the increments are uncorrelated, so these are all it takes."""
        return ratio(self.increments * (1 - self.increments), self.at_risk)

    def influence(self, slopes: np.ndarray) -> np.ndarray:
        """The derivative of Σ slopes · increments with respect to each row's weight."""
        jump, drift = self.jump_and_drift(slopes)
        return self.exited * jump[self.last] - drift[self.last] + self._at_entry(drift)

    def variance(self, slopes: np.ndarray) -> float:
        """The infinitesimal jackknife variance of Σ slopes · increments: Greenwood's, if the weights are equal."""
        return float(self.people.squared_mass @ self.influence(slopes) ** 2)

    def running_variance(self, slopes: np.ndarray) -> np.ndarray:
        """`variance` with the sum stopped at each slot in turn, in linear time."""
        mass = self.people.squared_mass
        _, drift = self.jump_and_drift(slopes)
        gone = np.cumsum(np.bincount(self.last, mass * self.influence(slopes) ** 2, len(self.times)))
        entry = self._at_entry(drift)
        weight, first, second = (
            self.risk_totals(mass * entry**k) - np.bincount(self.last, mass * entry**k, len(self.times))
            for k in range(3)
        )
        return np.maximum(gone + drift**2 * weight - 2 * drift * first + second, 0)

    @property
    def log_survival_slopes(self) -> np.ndarray:
        """The derivative of −log S with respect to each increment; zero where S falls to zero, and stays there."""
        return ratio(np.ones(len(self.times)), 1 - self.increments)

    def jump_and_drift(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jump = ratio(slopes, self.at_risk)
        return jump, np.cumsum(jump * self.increments)

    def _at_entry(self, values: np.ndarray) -> np.ndarray:
        return np.zeros(len(self.last)) if self.entered is None else values[self.entered]


class Running(NamedTuple):
    """Outputs that move as `factor` times Σ slopes · increments, summed through the slots `stop`."""

    sets: RiskSets
    slopes: np.ndarray
    stop: np.ndarray
    factor: np.ndarray

    def select(self, outputs: np.ndarray) -> AtCells:
        (jump, drift), stop = self.sets.jump_and_drift(self.slopes), self.stop[outputs]
        factor, stopped = self.factor[outputs], -drift[stop]

        def at_cells(cells: np.ndarray) -> np.ndarray:
            slot = np.minimum(cells % self.sets.size, len(jump) - 1)
            whole = jump[slot] * (cells < self.sets.size) - drift[slot]
            return factor * np.where(slot[:, None] <= stop, whole[:, None], stopped)

        return at_cells

    def on(self, cells: Cells) -> Slopes:
        """`cells` are those of the risk sets, for any rows."""
        return Slopes(cells, len(self.stop), self.select)

    def weighted_sums(self, weights: np.ndarray) -> np.ndarray:
        """[outputs, columns]: the derivatives summed over cells with `weights` [cells, columns], in linear time."""
        jump, drift = (each[:, None] for each in self.sets.jump_and_drift(self.slopes))
        exits, withdrawals = weights.reshape(2, self.sets.size, -1)[:, : len(jump)]
        later = (leaving := exits + withdrawals).sum(axis=0) - leaving.cumsum(axis=0)
        return self.factor[:, None] * (np.cumsum(exits * jump - leaving * drift, axis=0) - drift * later)[self.stop]


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Zero where the denominator is not positive."""
    return np.divide(
        numerator, denominator, out=np.zeros(np.broadcast(numerator, denominator).shape), where=denominator > 0
    )
