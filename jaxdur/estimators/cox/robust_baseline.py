"""Robust variances of sums of a Cox baseline's steps, at known coefficients, in the form that `Baseline` describes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from jaxdur.engine.covering import Covering, Sums, running_sums
from jaxdur.engine.threads import cached
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.cox.likelihood import Partial
from jaxdur.results.prediction.cox_model import level_of

# A risk beyond e to this power is all or nothing of a risk set already, and its square must not overflow.
LARGEST_INDEX = 100.0
# These bound the number of spans: by the covariances to store, and by the influences to work them out from.
MOST_STORED = 2**18
_MOST_INFLUENCES = 2**20
_FEW_SPANS = 6


def jumps(partial: Partial) -> sparse.csr_array:
    """[slots, cells]: what an exit's weight adds to its slot's increment, apart from its being at risk."""
    exits = partial.at_exits(np.ones(len(partial.ties.exit_cells)))
    per_exit = sparse.diags_array(ratio(partial.first[0], partial.ties.exits))
    return per_exit @ exits + sparse.diags_array(partial.second[1]) @ partial.exit_risks


def robust_variances(
    partial: Partial, links: sparse.csr_array, logs: np.ndarray, strata: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The steps' columns and the `dependence`, if each step is multiplied by exp(`logs`)."""
    clipped = _Clipped(partial.data, partial.ties, partial.parameters)
    stretches, logs = _Stretches(clipped, links), logs - clipped.usual
    columns, dependence = _dependence(stretches, logs, strata)
    # A stratum's residuals sum to zero. So if it is a single unit, only the plain variance is known.
    alone = np.bincount(stretches.owners_strata, minlength=strata) == 1
    dependence[alone], own = 0, alone[stretches.stratum]
    columns["excess"][own] = ratio(ratio(stretches.variance, stretches.hazard), stretches.hazard)[own]
    return columns | {"growth": np.where(own, 1, _growth(stretches, logs))}, dependence


@dataclass(frozen=True)
class _Clipped(Partial):
    """With all slots on one scale, which the squares of sums over time need."""

    @cached
    def index(self) -> np.ndarray:
        return np.clip(self._whole_index - self.usual[self.data.last], -LARGEST_INDEX, LARGEST_INDEX)

    @cached
    def _whole_index(self) -> np.ndarray:
        return self.data.design @ self.parameters

    @cached
    def usual(self) -> np.ndarray:
        """For each slot, the median index of the exits in its block. It is far out if a base category has no exits."""
        block, exits = self.data.covering.block, self.ties.exit_cells
        medians = pd.Series(self._whole_index[exits]).groupby(block[self.data.last[exits]]).median()
        return medians.reindex(block, fill_value=0.0).to_numpy()

    @cached
    def sums(self) -> Sums:
        return Sums(self.data.covering.exact, self.index, rescale=False)


class _Stretches:
    """A unit's time, cut wherever one of its cells enters or leaves. A stretch is from slot `first` through `last`.

    Its `risk` is fixed. So the unit's influence on each step is minus that times the step's `variance`, and it may
    `jump` at an exit in the last. A stretch `goes_on` if the next belongs to the same unit and stratum.
    """

    def __init__(self, clipped: _Clipped, links: sparse.csr_array) -> None:
        data, link = clipped.data, links.tocoo()
        live, slots = data.last[link.col] > 0, len(data.times)
        unit, cell, amount = link.row[live].astype(np.int64), link.col[live], link.data[live]
        keys = unit * slots + np.array([data.entered[cell], data.last[cell]])
        points, (opens, closes) = (found := np.unique(keys, return_inverse=True))[0], found[1].reshape(2, -1)
        # Stretch k ends at point k. One that no cell covers is a gap, or lies between two units.
        risk = Sums(Covering.of(opens, closes, len(points))).over_rows(amount * np.exp(clipped.index[cell]))
        jump = np.bincount(closes, amount * jumps(clipped).sum(axis=0)[cell], len(points))
        covered = np.flatnonzero(risk[1:] > 0) + 1
        self.risk, self.jump = risk[covered], jump[covered]
        self.first, self.last = points[covered - 1] % slots + 1, points[covered] % slots
        self.stratum, self.hazard, self.variance = np.append(0, data.stratum[1:]), clipped.first[0], clipped.second[0]
        self.sums = Sums(Covering.of(self.first - 1, self.last, slots))
        same_unit = np.diff(points[covered] // slots, append=-1) == 0
        self.goes_on = same_unit & (np.diff(data.stratum[self.last], append=-1) == 0)
        self.squared_risk = self.sums.over_rows(self.risk**2)

    def increments(self, scale: np.ndarray) -> np.ndarray:
        """How much each slot adds to the sum of the units' squared influences on the cumulative hazard."""
        sums, risk, jump, variance = self.sums, self.risk, self.jump * scale[self.last], self.variance * scale
        after = running_sums(jump - risk * sums.over_slots(variance), self.goes_on)
        before = np.append(0, (after * self.goes_on)[:-1])
        with_influence = sums.over_rows(risk * before) - sums.over_rows_of_earlier(risk**2, variance)
        falling = variance * (variance * self.squared_risk - 2 * with_influence)
        return falling + np.bincount(self.last, jump * (2 * after - jump), len(scale))

    def relative_variances(self) -> np.ndarray:
        """Of each step by itself, over its square."""
        jump, falling = self.jump / self.hazard[self.last], ratio(self.variance, self.hazard)
        at_exits = np.bincount(self.last, jump * (jump - 2 * falling[self.last] * self.risk), len(falling))
        return at_exits + falling**2 * self.squared_risk

    def influences(self, scale: np.ndarray, span: np.ndarray, spans: int) -> np.ndarray:
        """[units within strata, spans]: on the sum over each span of the steps times their `scale`."""
        owner, variance = np.cumsum(np.append(0, ~self.goes_on[:-1])), self.variance * scale
        group, size = self.stratum * spans + span, (owner[-1] + 1) * spans
        so_far, from_here = (running_sums(variance, np.diff(group, append=-1) == 0, way) for way in (False, True))
        low, high = (owner * spans + span[each] for each in (self.first, self.last))
        in_last = so_far[self.last] - np.where(low == high, (so_far - variance)[self.first], 0)
        total = np.bincount(high, self.jump * scale[self.last] - self.risk * in_last, size)
        total -= np.bincount(low, self.risk * from_here[self.first] * (low < high), size)
        if (long := high - low > 1).any():
            throughout = Sums(Covering.of(low[long] + 1, high[long], size + 1)).over_rows(self.risk[long])[1:]
            masses = np.bincount(group, variance, (self.stratum[-1] + 1) * spans).reshape(-1, spans)
            total -= throughout * masses[self.owners_strata].ravel()
        return total.reshape(-1, spans)

    @property
    def owners_strata(self) -> np.ndarray:
        return self.stratum[self.last[~self.goes_on]]


def _growth(stretches: _Stretches, logs: np.ndarray) -> np.ndarray:
    """The robust variance of each cumulative hazard over the plain one."""
    stratum = stretches.stratum
    within, growth = np.append(False, np.diff(stratum[1:], append=-1) == 0), np.zeros(len(logs))
    # Each sum is taken relative to its largest steps. Nearly always, one level serves all.
    highest = np.append(0, pd.Series(level_of(logs[1:])).groupby(stratum[1:]).cummax())
    for level in np.unique(highest[1:]):
        scale = np.exp(np.minimum(logs - level, LARGEST_INDEX))
        robust = np.maximum(running_sums(stretches.increments(scale), within), 0)
        own = highest == level
        growth[own] = ratio(robust[own], running_sums(stretches.variance * scale**2, within)[own])
    return growth


def _dependence(stretches: _Stretches, logs: np.ndarray, strata: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Sums over whole spans get their exact variance. With few enough steps, each is a span of its own."""
    stratum, owners = stretches.stratum[1:], stretches.owners_strata
    steps = np.bincount(stratum, minlength=strata)
    most = min(np.sqrt(max(MOST_STORED / strata, _FEW_SPANS**2)), max(_MOST_INFLUENCES / len(owners), _FEW_SPANS))
    spans = int(min(steps.max(), most))
    span = (np.arange(len(stratum)) - (np.cumsum(steps) - steps)[stratum]) * spans // steps[stratum]
    group, size = stratum * spans + span, strata * spans
    heights = pd.Series(logs[1:] + np.log(stretches.hazard[1:]))
    share = np.exp(heights - heights.groupby(group).transform("max")).to_numpy()
    share = share / np.bincount(group, share)[group]
    influences = stretches.influences(np.append(0, share / stretches.hazard[1:]), np.append(0, span), spans)
    places = (owners[:, None] * spans + np.arange(spans)).ravel()
    by_stratum = sparse.csr_array((influences.ravel(), places, spans * np.arange(len(owners) + 1)), (len(owners), size))
    dependence = (by_stratum.T @ influences).reshape(strata, spans, spans)
    own, diagonal = stretches.relative_variances()[1:], np.einsum("sii->si", dependence)
    between = diagonal.ravel() - np.bincount(group, own * share**2, size)
    pairs = 1 - np.bincount(group, share**2, size)
    diagonal[:] = (between / np.where(pairs > 1e-8, pairs, np.inf)).reshape(strata, spans)
    return {"span": np.append(0, span), "excess": np.append(0, own - diagonal.ravel()[group])}, dependence
