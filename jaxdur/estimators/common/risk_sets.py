"""Spells as cells of exits and withdrawals in time order, and analytic variances of what is computed from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from jaxdur.core import survival
from jaxdur.data.spells import Spells
from jaxdur.engine.influence.running import RunningInfluence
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

    Censored spells between the same two slots share a cell, since no estimate can tell them apart. The cells are
    the exits, the withdrawals, and if some exits are `wanted`, those apart from the others.
    """

    times: np.ndarray
    last: np.ndarray
    entered: np.ndarray | None
    exited: np.ndarray
    people: People
    wanted: np.ndarray | None = None

    @classmethod
    def of(cls, spells: Spells, people: People, slots: np.ndarray | None = None, origin: float = 0.0) -> "RiskSets":
        """`slots` must hold the time of every exit; by default it holds no others."""
        slots = np.unique(spells.time[spells.exited]) if slots is None else slots
        entered = None if spells.entry is None else np.searchsorted(slots, spells.at_risk_after, "right")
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
        leaves, size = np.where(self.exited, self.last, self.size + self.last), 2 * self.size
        if self.wanted is not None:
            leaves, size = leaves + size * (self.wanted & self.exited), 3 * self.size
        if self.entered is None:
            return Cells(leaves[:, None], size)
        enters = np.where(self.entered > 0, self.size + self.entered, -1)
        return Cells(np.column_stack([leaves, enters]), size, np.array([1.0, -1.0]))

    @cached_property
    def of_wanted(self) -> "RiskSets":
        """The same risk sets, with the other exits as censoring."""
        return replace(self, exited=self.exited & np.asarray(self.wanted), wanted=None)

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
    def exits(self) -> np.ndarray:
        return self.exit_totals(self.people.mass)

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
        return np.where(emptied, 1, ratio(self.exits, self.at_risk))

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
        return self.running_squares(self.influence(slopes), self.jump_and_drift(slopes)[1])

    def clustered_running_variance(self, slopes: np.ndarray) -> np.ndarray:
        """`running_variance`, with the influences added up within clusters."""
        jump, drift = self.jump_and_drift(slopes)
        entered = np.zeros_like(self.last) if self.entered is None else self.entered
        rows = np.flatnonzero(entered < self.last)
        entered, last, mass = entered[rows], self.last[rows], self.people.cluster_mass[rows]
        return RunningInfluence(
            unit=np.tile(np.asarray(self.people.cluster)[rows], 2),
            slot=np.append(entered + 1, last),
            a=np.append(mass * drift[entered], mass * (self.exited[rows] * jump[last] - drift[last])),
            b=np.append(mass, -mass),
            drift=drift,
        ).variance()

    def running_squares(self, influence: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """`running_variance`, from the rows' whole `influence` and the `drift` of those still at risk."""
        mass = self.people.squared_mass
        gone = np.cumsum(np.bincount(self.last, mass * influence**2, len(self.times)))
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


@dataclass(frozen=True)
class Running:
    """Outputs that move as `factor` times Σ slopes · increments, summed through the slots `stop`, and as all of `plus`.

    With `wanted`, the increments are those of the wanted exits alone.
    """

    sets: RiskSets
    slopes: np.ndarray
    stop: np.ndarray
    factor: np.ndarray
    wanted: bool = False
    plus: tuple["Running", ...] = ()

    @property
    def _jump_and_drift(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.sets.of_wanted if self.wanted else self.sets).jump_and_drift(self.slopes)

    def select(self, outputs: np.ndarray) -> AtCells:
        (jump, drift), stop = self._jump_and_drift, self.stop[outputs]
        factor, stopped, others = self.factor[outputs], -drift[stop], [each.select(outputs) for each in self.plus]

        def at_cells(cells: np.ndarray) -> np.ndarray:
            slot, kind = np.minimum(cells % self.sets.size, len(jump) - 1), cells // self.sets.size
            whole = jump[slot] * (kind == 2 if self.wanted else kind != 1) - drift[slot]
            own = factor * np.where(slot[:, None] <= stop, whole[:, None], stopped)
            return sum((each(cells) for each in others), own)

        return at_cells

    def on(self, cells: Cells) -> Slopes:
        """`cells` are those of the risk sets, for any rows."""
        return Slopes(cells, len(self.stop), self.select)

    def weighted_sums(self, weights: np.ndarray) -> np.ndarray:
        """[outputs, columns]: the derivatives summed over cells with `weights` [cells, columns], in linear time."""
        jump, drift = (each[:, None] for each in self._jump_and_drift)
        kinds = weights.reshape(-1, self.sets.size, weights.shape[1])[:, : len(jump)]
        exits, leaving = kinds[2] if self.wanted else kinds[::2].sum(axis=0), kinds.sum(axis=0)
        later = leaving.sum(axis=0) - leaving.cumsum(axis=0)
        own = self.factor[:, None] * (np.cumsum(exits * jump - leaving * drift, axis=0) - drift * later)[self.stop]
        return sum((each.weighted_sums(weights) for each in self.plus), own)


class Stacked(NamedTuple):
    """Strata one after another on one axis, so that risk sets form within them. Each takes up `span` places on it."""

    spells: Spells
    times: np.ndarray
    span: int

    @classmethod
    def of(cls, spells: Spells, stratum: np.ndarray) -> "Stacked":
        columns = [spells.time] if spells.entry is None else [spells.time, spells.entry]
        times, ranks = np.unique(np.concatenate(columns), return_inverse=True)
        base, ranks = stratum * (len(times) + 1), 1 + ranks.reshape(len(columns), -1)
        entry = base if spells.entry is None else base + ranks[1] * (spells.entry > 0)
        return cls(replace(spells, time=1.0 * (base + ranks[0]), entry=1.0 * entry), times, len(times) + 1)

    def stratum_and_time(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stratum, rank = np.divmod(places.astype(int), self.span)
        return stratum, self.times[rank - 1]


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Zero where the denominator is not positive."""
    return np.divide(
        numerator, denominator, out=np.zeros(np.broadcast(numerator, denominator).shape), where=denominator > 0
    )
